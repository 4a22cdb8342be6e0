"""From a sweep file to the arguments of `sweep`.

Each key is checked and converted by itself first. Then the grid's names are dealt out to the functions that take them:
the methods, `args` and the game. An error gives the file, the line and the key of the mistake.
"""

import functools
import inspect
import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lrsga_jax._cli.games import GAMES, as_game
from lrsga_jax._cli.reading import (
    UNKNOWN,
    MistakeError,
    as_table,
    at_key,
    is_number,
    listed,
    number,
    read_keys,
    read_text,
    text,
    whole,
)
from lrsga_jax._cli.starts import read_starts
from lrsga_jax._common.checks import MOST_VALUES, whole_number
from lrsga_jax._common.names import as_known, find, find_function, for_method, keywords, taking
from lrsga_jax._game.game import has_samples
from lrsga_jax._optimizers.by_name import METHODS, Build, find_method
from lrsga_jax._sweep.grid import Axis, checked_seeds
from lrsga_jax._sweep.record import Record


def load_sweep_file(path: Path, say: Callable[[str], object] = lambda text: None) -> dict[str, Any]:
    """`say` is told which column of a file of starts went to which coordinate."""
    source = read_text(path)
    try:
        table = tomllib.loads(source)
        if UNKNOWN in str(table):
            raise ValueError(f"{path} has letters in an unknown code page. Save it in UTF-8.")
        return _arguments(table, path.parent, say)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path} is not valid TOML: {error}. Text needs "straight quotes", paths need / and not \\, '
            "and numbers need a decimal point with a digit on each side."
        ) from None
    except MistakeError as error:
        raise ValueError(f"{path}{_line_of(error.keys, source)}, {'.'.join(error.keys)}: {error}") from error


def _line_of(keys: Iterable[str], source: str) -> str:
    """`tomllib` keeps no places, so each key is looked for after the one that holds it."""
    code = re.sub(r"#.*", "", source)
    end = 0
    for key in keys:
        if found := re.compile(rf"(?<![\w-]){re.escape(key)}[\"']?[ \t]*[=.\]]").search(code, end):
            end = found.end()
    return f", line {len(code[:end].splitlines())}" if end else ""


def _arguments(table: dict[str, Any], folder: Path, say: Callable[[str], object]) -> dict[str, Any]:
    def function(reference: Any) -> Callable[..., Any]:
        return find_function(text(reference), folder, "name", {})

    readers: dict[str, Callable[[Any], Any]] = {
        "game": lambda reference: find(text(reference), folder, "game", GAMES),
        "method": lambda given: _methods(given, folder),
        "args": function,
        "metrics": function,
        "track": function,
        "record": _record,
        "tol": _tolerance,
        "max_steps": whole,
        "seeds": lambda given: [*map(whole, given)] if isinstance(given, list) else whole(given, 1),
        # These are read below, once the methods and the game are known.
        "grid": as_table,
        "starts": as_table,
    }
    arguments = read_keys({"method": "multi_lrsga", "grid": {}} | table, readers, "game")
    found = arguments["game"]
    methods = arguments["method"]

    of_game = keywords(found if callable(found) else None)
    of_args = keywords(arguments.get("args"))
    of_methods = [*map(keywords, methods.values())]
    takes_any = any(one.takes_any for one in of_methods)
    taken = [name for one in of_methods for name in one.known]
    # A name that a method takes stays theirs, unless the game cannot do without it.
    for_game = [name for name in of_game.known if name in of_game.needed or not (takes_any or name in taken)]
    with at_key("grid"):
        known = [*taken, *of_args.known, *for_game, *(arguments["grid"] if takes_any else ())]
        if misplaced := set(arguments["grid"]) & set(readers) - set(known):
            raise ValueError(f"{min(misplaced)} is no hyperparameter. Move it above [grid].")
        needed = [name for one in (*of_methods, of_args, of_game) for name in one.needed]
        axes = read_keys(arguments["grid"], {name: functools.partial(_axis, name) for name in known}, *needed)
    arguments["grid"] = {name: axis.values for name, axis in axes.items()}

    for_game = [name for name in for_game if name in axes]
    with at_key("game"):
        game = as_game(table["game"], found, **{name: axes[name].value(0) for name in for_game})
    # Its names have no defaults now, which tells `sweep` that they are meant for the game.
    arguments["game"] = taking(_parameters(for_game), lambda **point: found(**point)) if for_game else game
    with at_key("seeds"):
        if "seeds" in table and not has_samples(game):
            raise ValueError("the game has no sample, so seeds would change nothing. Build it with sample=.")
        checked_seeds(arguments.get("seeds"), has_samples(game), list(axes))
    if "starts" in table:
        with at_key("starts"):
            arguments["starts"] = read_starts(table["starts"], game.w0, folder, say)

    if len(methods) == 1 and not isinstance(table.get("method"), dict):
        return arguments | {"method": methods.popitem()[1]}
    with at_key("method"):
        if "optimizer" in (*axes, *of_args.known):
            raise ValueError(
                "these methods make an axis 'optimizer', and the grid or args has that name too. Rename it there."
            )

    def compared(optimizer: str, **point: Any) -> Any:
        return methods[optimizer](**for_method(methods[optimizer], [*of_args.known, *for_game], point))

    # It names all that any method names, or a name that `args` takes too would not reach it.
    parameters = _parameters(["optimizer", *taken], default=None)
    parameters += [inspect.Parameter("_others", inspect.Parameter.VAR_KEYWORD)] * takes_any
    return arguments | {"method": taking(parameters, compared), "grid": {"optimizer": [*methods]} | arguments["grid"]}


def _parameters(names: list[str], **default: Any) -> list[inspect.Parameter]:
    return [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, **default) for name in names]


def _methods(given: Any, folder: Path) -> dict[str, Build]:
    """By their labels, from one name, a list of names, or a table from labels to names."""
    if not given:
        raise ValueError("name at least one method.")
    names = given if isinstance(given, dict) else {as_known(text(name), METHODS): name for name in listed(given)}
    return {label: find_method(text(name), folder) for label, name in names.items()}


def _tolerance(given: Any) -> float | None:
    if str(given).strip().lower() == "none":  # TOML has no null
        return None
    if number(given) < 0:
        raise ValueError(f"this must be at least 0, but got {given!r}.")
    return number(given)


def _axis(name: str, given: Any) -> Axis:
    if isinstance(given, dict):
        return Axis.checked(name, _range(given))
    values = listed(given)
    for value in values:
        if isinstance(value, str) and is_number(value):
            raise ValueError(f"{value!r} is text. Write numbers without quotes, and with a decimal point.")
    if all(type(value) is int for value in values) and len(set(values)) < len(values):
        raise ValueError(f"{values} repeats a value. List each once, and write decimal points, not decimal commas.")
    return Axis.checked(name, values)


def _record(given: Any) -> np.ndarray:
    # A range is a spacing, and a logarithmic one crowds its first values onto the same steps.
    steps = np.unique(np.round(_range(given))) if isinstance(given, dict) else [*map(whole, listed(given))]
    return Record.checked(steps).steps


def _range(table: dict[str, Any]) -> np.ndarray:
    given = read_keys(table, {"from": number, "to": number, "count": whole, "scale": text}, "from", "to", "count")
    spacing = given["from"], given["to"], whole_number(given["count"], "count", 1, MOST_VALUES)
    scale = given.get("scale", "linear").strip().lower()
    if scale == "linear":
        return np.linspace(*spacing)
    if scale != "log" or min(spacing) <= 0:
        raise ValueError('scale must be "linear" or "log", and "log" needs from and to above zero.')
    return np.geomspace(*spacing)
