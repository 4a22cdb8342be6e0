"""From a sweep file to the arguments of `sweep`."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lrsga_jax._cli._files.schema import Range, Source
from lrsga_jax._cli._files.starts import generated_count, make_starts
from lrsga_jax._cli.games import GAMES, as_game
from lrsga_jax._common.checks import MOST_VALUES, suggestion, whole_number
from lrsga_jax._common.names import as_known, find, find_function
from lrsga_jax._common.signatures import for_method, keywords, taking
from lrsga_jax._game.game import has_samples
from lrsga_jax._game.players import Players
from lrsga_jax._optimizers.by_name import METHODS, find_method
from lrsga_jax._sweep.curve import MOST_RECORDS, Record
from lrsga_jax._sweep.grid import Axis, check_run_count, checked_seeds


def load_sweep_file(path: Path, say: Callable[[str], object] | None = None) -> dict[str, Any]:
    """`say` is told which column of a starts file went to which coordinate."""
    source = Source(path)
    says, folder = source.says, path.parent

    @contextlib.contextmanager
    def at(*keys: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError) as error:
            raise ValueError(f"{source.place(*keys)}: {error}") from error

    lengths = (values.count if isinstance(values, Range) else len(values) for values in says.grid.values())
    points = math.prod(lengths) * len(says.method)
    check_run_count(points)
    with at("game"):
        found = find(says.game, folder, "game", GAMES)
    with at("method"):
        named = says.method if isinstance(says.method, dict) else {as_known(x, METHODS): x for x in says.method}
        methods = {label: find_method(name, folder) for label, name in named.items()}
    with at("args"):
        args = None if says.args is None else find_function(says.args, folder, "args", {})
    with at("metrics"):
        metrics = None if says.metrics is None else find_function(says.metrics, folder, "metrics", {})
    with at("track"):
        track = None if says.track is None else find_function(says.track, folder, "track", {})
    with at("record"):
        record = None if says.record is None else Record.checked(_steps(says.record)).steps

    of_game = keywords(found if callable(found) else None)
    signatures = [keywords(method) for method in methods.values()]
    of_methods = [name for names, _, _ in signatures for name in names]
    are_all_taken = any(takes_any for *_, takes_any in signatures)
    # A name that a method takes stays theirs, unless the game cannot do without it.
    for_game = [name for name in of_game.known if name in of_game.needed or not (name in of_methods or are_all_taken)]
    known = list(dict.fromkeys([*of_methods, *keywords(args).known, *for_game]))
    grid: dict[str, Any] = {}
    for name, values in says.grid.items():
        with at("grid", name):
            if name not in known and not are_all_taken:
                misplaced = name in type(says).model_fields
                raise ValueError(
                    f"unknown hyperparameter. {'Move it above [grid].' if misplaced else suggestion(name, known)}"
                )
            grid[name] = Axis.checked(name, _values(values)).values
    needed = (name for one in (*signatures, keywords(args), of_game) for name in one.needed)
    if missing := [name for name in needed if name not in grid]:
        raise ValueError(f"{source.place('grid')}: {missing[0]!r} is missing. Give it one value or several.")

    for_game = [name for name in for_game if name in grid]
    with at("game"):
        game = as_game(says.game, found, **{name: Axis.checked(name, grid[name]).value(0) for name in for_game})
    with at("seeds"):
        if says.seeds is not None and not has_samples(game):
            raise ValueError("the game has no sample, so seeds would change nothing. Build it with sample=.")
        checked_seeds(says.seeds, has_samples(game), list(grid))

    starts, players = None, Players.of(game.w0)
    if says.starts is not None:
        with at("starts", *says.starts.model_fields_set):
            w0 = np.asarray(players.flatten(game.w0))
            starts = players.unflatten(make_starts(says.starts, players, w0, folder, say))
    check_run_count(points * generated_count(says.starts))
    method = next(iter(methods.values()))
    if len(methods) > 1 or isinstance(says.method, dict):
        if "optimizer" in (*grid, *keywords(args).known):
            raise ValueError(
                f"{source.place('method')}: these methods make an axis 'optimizer', and the grid or args has that name "
                "too. Rename it there."
            )
        grid = {"optimizer": list(methods)} | grid
        method = _one_of(methods, [*keywords(args).known, *for_game])
    family: Any = game
    if for_game:
        # Without defaults, which says that these names are meant for the game.
        parameters = (inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in for_game)
        family = taking(parameters, lambda **point: found(**point))
    options = {"tol": says.tol, "max_steps": says.max_steps, "record": record, "metrics": metrics}
    options |= {"seeds": says.seeds, "track": track}
    return {"game": family, "method": method, "grid": grid, "starts": starts, "args": args, **options}


def _values(values: Range | list[Any]) -> Any:
    if isinstance(values, Range):
        whole_number(values.count, "count", 1, MOST_VALUES)
        return (np.geomspace if values.scale == "log" else np.linspace)(values.first, values.last, values.count)
    for value in values:
        with contextlib.suppress(ValueError):
            if isinstance(value, str) and math.isfinite(float(value.replace(",", "."))):
                raise TypeError(f"{value!r} is text. Write numbers without quotes, and with a decimal point.")
    if all(type(value) is int for value in values) and len(set(values)) < len(values):
        raise ValueError(f"{values} repeats a value. List each once, and write decimal points, not decimal commas.")
    return values


def _steps(steps: Range | list[int]) -> Any:
    if isinstance(steps, list):
        return steps
    if steps.count > MOST_RECORDS:
        raise ValueError(f"count may be at most {MOST_RECORDS:,}.")
    # A range is a spacing, and a logarithmic one crowds its first values onto the same steps.
    return np.unique(np.round(_values(steps)))


def _one_of(methods: dict[str, Callable[..., Any]], for_game: list[str]) -> Callable[..., Any]:
    def compared(optimizer: str, **point: Any) -> Any:
        return methods[optimizer](**for_method(methods[optimizer], for_game, point))

    # It names all that any of them names, or a name that `args` takes too would not reach it.
    names = dict.fromkeys(["optimizer", *(name for one in methods.values() for name in keywords(one).known)])
    named = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in names]
    others = inspect.Parameter("_others", inspect.Parameter.VAR_KEYWORD)
    takes_any = any(keywords(one).takes_any for one in methods.values())
    return taking([*named, others] if takes_any else named, compared)
