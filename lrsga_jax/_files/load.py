"""From a sweep file to the arguments of `sweep`."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lrsga_jax._common.checks import gigabytes, host_memory, suggestion
from lrsga_jax._files.names import METHODS, find_function, find_game
from lrsga_jax._files.schema import Plane, Random, Range, Source, Starts
from lrsga_jax._files.tables import read_starts
from lrsga_jax._game.players import Players
from lrsga_jax._sweep.grid import Axis, check_run_count
from lrsga_jax._sweep.job import keywords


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
    check_run_count(math.prod(lengths) * len(says.method) * _generated_count(says.starts))
    with at("game"):
        game = find_game(says.game, folder)
    with at("method"):
        methods = {name: find_function(name, folder, "method", METHODS) for name in says.method}
    with at("args"):
        args = None if says.args is None else find_function(says.args, folder, "args", {})

    signatures = [keywords(function) for function in (*methods.values(), *filter(None, [args]))]
    known = list(dict.fromkeys(name for names, _, _ in signatures for name in names))
    grid: dict[str, Any] = {}
    for name, values in says.grid.items():
        with at("grid", name):
            if name not in known and not any(takes_any for *_, takes_any in signatures):
                misplaced = name in type(says).model_fields
                raise ValueError(
                    f"unknown hyperparameter. {'Move it above [grid].' if misplaced else suggestion(name, known)}"
                )
            grid[name] = Axis.checked(name, _values(values)).values
    if missing := [name for _, needed, _ in signatures for name in needed if name not in grid]:
        raise ValueError(f"{source.place('grid')}: {missing[0]!r} is missing. Give it one value or several.")

    starts, players = None, Players.of(game.w0)
    if says.starts is not None:
        with at("starts", *says.starts.model_fields_set):
            starts = players.unflatten(_starts(says.starts, players, np.asarray(players.flatten(game.w0)), folder))
    method = next(iter(methods.values()))
    if len(methods) > 1:
        grid, method = {"method": list(methods)} | grid, _one_of(methods)
    limits = {"tol": says.tol, "max_steps": says.max_steps}
    return {"game": game, "method": method, "grid": grid, "starts": starts, "args": args, **limits}


def _values(values: Range | list[Any]) -> Any:
    if isinstance(values, Range):
        return (np.geomspace if values.scale == "log" else np.linspace)(values.first, values.last, values.count)
    for value in values:
        with contextlib.suppress(ValueError):
            if isinstance(value, str) and math.isfinite(float(value.replace(",", "."))):
                raise TypeError(f"{value!r} is text. Write numbers without quotes, and with a decimal point.")
    return values


def _one_of(methods: dict[str, Callable[..., Any]]) -> Callable[..., Any]:
    def compared(method: str, **point: Any) -> Any:
        known, _, takes_any = keywords(methods[method])
        return methods[method](**{name: value for name, value in point.items() if takes_any or name in known})

    return compared


def _generated_count(starts: Starts | None) -> int:
    if starts is not None and starts.plane is not None:
        return starts.plane.count**2
    return starts.random.count if starts is not None and starts.random is not None else 1


def _bounds(interval: Random | Plane, size: int) -> tuple[np.ndarray, np.ndarray]:
    if any(isinstance(bound, list) and len(bound) != size for bound in (interval.low, interval.high)):
        raise ValueError(f"low and high must each be one number or a list of {size}.")
    low, high = np.broadcast_to(interval.low, size), np.broadcast_to(interval.high, size)
    if (low > high).any() or (isinstance(interval, Plane) and (low == high).any()):
        raise ValueError("low must be below high.")
    return low, high


def _starts(starts: Starts, players: Players, w0: np.ndarray, folder: Path) -> np.ndarray:
    size = len(w0)
    if (needed := _generated_count(starts) * size * 8) > host_memory() / 4:
        raise ValueError(f"these starts take {gigabytes(needed)}, and starts are held in memory. Use fewer.")
    if starts.file is not None:
        return read_starts(folder / Path(starts.file).expanduser(), size, [str(key) for key in players.keys or ()])
    if starts.random is not None:
        # NumPy keeps this generator's stream fixed across versions.
        random = np.random.RandomState(starts.random.seed)
        return random.uniform(*_bounds(starts.random, size), (starts.random.count, size))
    if starts.plane is not None:
        plane = starts.plane
        if len(set(plane.coordinates)) != 2 or not all(0 <= index < size for index in plane.coordinates):
            raise ValueError(f"coordinates must be two different indices from 0 to {size - 1}.")
        points = np.tile(w0, (plane.count**2, 1))
        lines = np.linspace(*_bounds(plane, 2), plane.count).T
        points[:, plane.coordinates] = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2)
        return points
    for number, point in enumerate(starts.points or [], 1):
        if len(point) != size:
            raise ValueError(f"point {number} has {len(point)} numbers, but the game has {size} variables.")
    return np.array(starts.points)
