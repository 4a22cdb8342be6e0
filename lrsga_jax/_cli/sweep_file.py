"""From a sweep file to the arguments of `sweep`.

A TOML table is checked against a dict from each key that it may have to a *reader*, which is a function that checks the
value and converts it. Readers of inner tables call `_read_keys` in turn. An error collects the keys that it passes
through on its way out, so that the message gives the file, the line and the key of the mistake.

`sweep` deals the grid's names out to the functions that take them. But a file cannot wrap a game's function to hide one
of its defaults, as Python can. So the game gets only the names that it needs, and those that nothing else takes.
"""

import contextlib
import functools
import inspect
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lrsga_jax._cli.games import GAMES, as_game
from lrsga_jax._cli.starts import check_size, read_file
from lrsga_jax._cli.text import UNKNOWN, is_number, read_text
from lrsga_jax._common.checks import MOST_VALUES, checked_coordinates, suggestion, whole_number
from lrsga_jax._common.names import find, find_function, keywords, taking
from lrsga_jax._game.game import has_samples
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._sweep.observables import Record
from lrsga_jax._sweep.request import Axis, named_methods

Reader = Callable[[Any], Any]


def load_sweep_file(path: Path, say: Callable[[str], object] = lambda text: None) -> dict[str, Any]:
    """The arguments, and perhaps `theory`. `say` is told which column of a file of starts went to which coordinate."""
    source = read_text(path)
    try:
        table = tomllib.loads(source)
        if UNKNOWN in str(table):
            raise ValueError(f"{path} has letters in an unknown code page. Save it in UTF-8.")
        return _arguments(table, path.parent, say)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f'{path} is not valid TOML: {error}. Text needs "straight quotes", paths need / and not \\, '
            "numbers need a decimal point with a digit on each side, and true and false are in lower case."
        ) from None
    except _MistakeError as error:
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
        return find_function(_text(reference), folder, "name", {})

    readers: dict[str, Reader] = {
        "game": lambda reference: find(_text(reference), folder, "game", GAMES),
        "method": lambda given: named_methods(given, folder),
        "args": function,
        "metrics": function,
        "track": function,
        "record": _record,
        "tol": _tolerance,
        "max_steps": _whole,
        "refine": _flag,
        "theory": _flag,
        "seeds": lambda given: _wholes(given) if isinstance(given, list) else _whole(given, 1),
        # These are read below, once the methods and the game are known.
        "grid": _as_table,
        "starts": _as_table,
    }
    arguments = _read_keys({"method": "multi_lrsga", "grid": {}} | table, readers, "game")
    found = arguments["game"]
    methods = arguments["method"]
    grid = arguments["grid"]

    of_game = keywords(found if callable(found) else None)
    of_others = [*map(keywords, [*methods.values(), arguments.get("args")])]
    taken = [name for one in of_others for name in (grid if one.takes_any else one.known)]
    # A name that a method or `args` takes stays theirs, unless the game cannot do without it.
    for_game = [name for name in of_game.known if name in of_game.needed or name not in taken]
    with _at_key("grid"):
        axis_readers = {name: functools.partial(_axis, name) for name in taken + for_game}
        if misplaced := set(grid) & set(readers) - set(axis_readers):
            raise ValueError(f"{min(misplaced)} is no hyperparameter. Move it above [grid].")
        grid = _read_keys(grid, axis_readers, *(name for one in (*of_others, of_game) for name in one.needed))

    first_point = {name: grid[name].item(0) for name in for_game if name in grid}
    with _at_key("game"):
        game = as_game(table["game"], found, **first_point)
    # Its names have no defaults now, which tells `sweep` that they are meant for the game.
    parameters = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in first_point]
    arguments["game"] = taking(parameters, lambda **point: found(**point)) if parameters else game
    with _at_key("seeds"):
        if "seeds" in table and not has_samples(game):
            raise ValueError("the game has no sample, so seeds would change nothing. Build it with sample=.")
    if "starts" in table:
        with _at_key("starts"):
            arguments["starts"] = _read_starts(table["starts"], game.w0, folder, say)

    with _at_key("theory"):
        if arguments.get("theory") and any(len(grid.get(name, ())) < 2 for name in ("learning_rate", "tau")):
            raise ValueError("the theory is drawn over learning_rate and tau, so give each several values.")
    is_single = len(methods) == 1 and not isinstance(table.get("method"), dict)
    return arguments | {"grid": grid, "method": methods.popitem()[1] if is_single else methods}


def _flag(given: Any) -> bool:
    if (word := str(given).strip().lower()) not in ("true", "false"):
        raise ValueError(f"this must be true or false, but got {given!r}.")
    return word == "true"


def _tolerance(given: Any) -> float | None:
    if str(given).strip().lower() == "none":  # TOML has no null
        return None
    if _number(given) < 0:
        raise ValueError(f"this must be at least 0, but got {given!r}.")
    return _number(given)


def _axis(name: str, given: Any) -> np.ndarray:
    if isinstance(given, dict):
        return Axis.checked(name, _range(given)).values
    values = _listed(given)
    for value in values:
        if isinstance(value, str) and is_number(value):
            raise ValueError(f"{value!r} is text. Write numbers without quotes, and with a decimal point.")
    if all(type(value) is int for value in values) and len(set(values)) < len(values):
        raise ValueError(f"{values} repeats a value. List each once, and write decimal points, not decimal commas.")
    return Axis.checked(name, values).values


def _record(given: Any) -> np.ndarray:
    # A range is a spacing, and a logarithmic one crowds its first values onto the same steps.
    steps = np.unique(np.round(_range(given))) if isinstance(given, dict) else _wholes(given)
    return Record.checked(steps).steps


def _range(table: dict[str, Any]) -> np.ndarray:
    given = _read_keys(table, {"from": _number, "to": _number, "count": _whole, "scale": _text}, "from", "to", "count")
    spacing = given["from"], given["to"], whole_number(given["count"], "count", 1, MOST_VALUES)
    scale = given.get("scale", "linear").strip().lower()
    if scale == "linear":
        return np.linspace(*spacing)
    if scale != "log" or min(spacing) <= 0:
        raise ValueError('scale must be "linear" or "log", and "log" needs from and to above zero.')
    return np.geomspace(*spacing)


def _read_starts(table: Any, w0: PyTree, folder: Path, say: Callable[[str], object]) -> PyTree:
    """The starts, shaped as `w0` with a leading batch axis. `say` is told which column of a file went where."""
    players = Players.of(w0)
    size = players.dimension
    readers = {
        "points": lambda points: _points(points, size),
        "random": lambda random: _random(random, size),
        "plane": lambda plane: _plane(plane, np.asarray(players.flatten(w0))),
        "file": lambda file: read_file(folder / Path(_text(file)).expanduser(), w0, say),
    }
    found = _read_keys(table, readers)
    if len(found) != 1:
        raise ValueError("give exactly one of points, random, plane and file.")
    return players.unflatten(*found.values())


def _numbers(value: Any) -> list[float]:
    return [*map(_number, _listed(value))]


def _points(points: Any, size: int) -> np.ndarray:
    rows = [*map(_numbers, _listed(points))]
    for count, row in enumerate(rows or [[]], 1):
        if len(row) != size:
            raise ValueError(f"point {count} has {len(row)} numbers, but the game has {size} variables.")
    return np.array(rows)


def _random(table: Any, size: int) -> np.ndarray:
    given = _read_box(table, size, 1, seed=_whole)
    check_size(given["count"], size)
    generator = np.random.RandomState(given.get("seed", 0))  # NumPy keeps its stream fixed across versions
    return generator.uniform(given["low"], given["high"], (given["count"], size))


def _plane(table: Any, w0: np.ndarray) -> np.ndarray:
    given = _read_box(table, 2, 2, coordinates=_wholes)
    count = given["count"]
    coordinates = checked_coordinates(given.get("coordinates", [0, 1]), len(w0))
    if np.equal(given["low"], given["high"]).any():
        raise ValueError("low must be below high.")
    check_size(count**2, len(w0))
    starts = np.tile(w0, (count**2, 1))
    sides = np.broadcast_to(np.linspace(given["low"], given["high"], count), (count, 2))
    starts[:, coordinates] = np.stack(np.meshgrid(*sides.T, indexing="ij"), -1).reshape(-1, 2)
    return starts


def _read_box(table: Any, size: int, least: int, **others: Reader) -> dict[str, Any]:
    """The keys that `random` and `plane` share, for a box of `size` dimensions and a `count` of at `least` so many."""
    readers = {"count": lambda count: _whole(count, least), "low": _numbers, "high": _numbers} | others
    given = {"low": [-1.0], "high": [1.0]} | _read_keys(table, readers, "count")
    if {len(given["low"]), len(given["high"])} - {1, size}:
        raise ValueError(f"low and high must each be one number or a list of {size}.")
    if np.greater(given["low"], given["high"]).any():
        raise ValueError("low must be below high.")
    return given


class _MistakeError(ValueError):
    """A mistake in a TOML file. `keys` leads to it from the top."""

    keys: tuple[str, ...] = ()


@contextlib.contextmanager
def _at_key(key: str) -> Iterator[None]:
    """Blames errors on this key."""
    try:
        yield
    except (ValueError, TypeError) as error:
        mistake = _MistakeError(error)
        mistake.keys = (key, *getattr(error, "keys", ()))
        raise mistake from error


def _as_table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"this must be a table of keys and values, but got {value!r}.")
    return value


def _read_keys(table: Any, readers: Mapping[str, Reader], *needed: str) -> dict[str, Any]:
    """Each value of a table, as its reader gives it."""
    values = {}
    for key in dict.fromkeys([*_as_table(table), *needed]):
        with _at_key(key):
            if key not in table:
                raise ValueError("this key is missing.")
            if key not in readers:
                raise ValueError(f"unknown key. {suggestion(key, readers)}")
            values[key] = readers[key](table[key])
    return values


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"this must be text in quotes, but got {value!r}.")
    return value


def _number(value: Any) -> float:
    """It may be in quotes."""
    with contextlib.suppress(ValueError):
        if math.isfinite(found := float(str(value))):
            return found
    raise ValueError(f"this must be a finite number, but got {value!r}.")


def _whole(value: Any, least: int = 0) -> int:
    """Also as `1e4`, which is a float in TOML, and a natural way to write a count."""
    if isinstance(value, str) and re.search(r"\.\d{3}\s*$", value):
        raise ValueError(f"the mark in {value!r} may be for decimals or thousands. Write the digits alone.")
    return whole_number(_number(value), "this", least)


def _wholes(value: Any) -> list[int]:
    return [*map(_whole, _listed(value))]


def _listed(value: Any) -> list[Any]:
    """One value stands for a list of one."""
    return value if isinstance(value, list) else [value]
