"""The `[starts]` table of a sweep file, as an array with one row of flat coordinates for each start.

Starts are held in memory, so their number is checked before they are generated or loaded.
"""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lrsga_jax._cli.reading import listed, number, read_keys, read_text, text, whole
from lrsga_jax._cli.starts_csv import read_csv
from lrsga_jax._common.checks import gigabytes, host_memory
from lrsga_jax._game.players import Players, PyTree

_MOST_NUMBERS = 10**8  # starts × variables
_BYTES_A_NUMBER = 48  # for six copies of the starts, on their way through the sweep and its figure


def read_starts(table: Any, w0: PyTree, folder: Path, say: Callable[[str], object]) -> PyTree:
    """The starts, shaped as `w0` with a leading batch axis. `say` is told which column of a file went where."""
    players = Players.of(w0)
    size = players.dimension
    readers = {
        "points": lambda points: _points(points, size),
        "random": lambda random: _random(random, size),
        "plane": lambda plane: _plane(plane, np.asarray(players.flatten(w0))),
        "file": lambda file: read_file(folder / Path(text(file)).expanduser(), w0, say),
    }
    found = read_keys(table, readers)
    if len(found) != 1:
        raise ValueError("give exactly one of points, random, plane and file.")
    return players.unflatten(*found.values())


def _numbers(value: Any) -> list[float]:
    return [*map(number, listed(value))]


def _points(points: Any, size: int) -> np.ndarray:
    rows = [*map(_numbers, listed(points))]
    for count, row in enumerate(rows or [[]], 1):
        if len(row) != size:
            raise ValueError(f"point {count} has {len(row)} numbers, but the game has {size} variables.")
    return np.array(rows)


def _random(table: Any, size: int) -> np.ndarray:
    given = read_keys(
        table, {"count": lambda n: whole(n, 1), "low": _numbers, "high": _numbers, "seed": whole}, "count"
    )
    _check_size(given["count"], size)
    generator = np.random.RandomState(given.get("seed", 0))  # NumPy keeps its stream fixed across versions
    low, high = _bounds(given, size)
    return generator.uniform(low, high, (given["count"], size))


def _plane(table: Any, w0: np.ndarray) -> np.ndarray:
    readers = {"count": lambda n: whole(n, 2), "low": _numbers, "high": _numbers, "coordinates": listed}
    given = read_keys(table, readers, "count")
    coordinates = [*map(whole, given.get("coordinates", [0, 1]))]
    if len(coordinates) != 2 or len(set(coordinates) & set(range(len(w0)))) != 2:
        raise ValueError(f"coordinates must be two different indices from 0 to {len(w0) - 1}.")
    low, high = _bounds(given, 2)
    if (low == high).any():
        raise ValueError("low must be below high.")
    _check_size(given["count"] ** 2, len(w0))
    starts = np.tile(w0, (given["count"] ** 2, 1))
    sides = np.linspace(low, high, given["count"]).T
    starts[:, coordinates] = np.stack(np.meshgrid(*sides, indexing="ij"), -1).reshape(-1, 2)
    return starts


def _bounds(given: dict[str, Any], size: int) -> list[np.ndarray]:
    bounds = given.get("low", [-1.0]), given.get("high", [1.0])
    if any(len(bound) not in (1, size) for bound in bounds):
        raise ValueError(f"low and high must each be one number or a list of {size}.")
    if np.greater(*bounds).any():
        raise ValueError("low must be below high.")
    return [np.broadcast_to(bound, size) for bound in bounds]


def read_file(path: Path, w0: PyTree, say: Callable[[str], object]) -> np.ndarray:
    """The starts of a `.npy` or CSV file."""
    names = [*_names(w0, 0)]
    if path.suffix.lower() == ".npy":
        starts = _read_npy(path, len(names))
        columns = tuple(range(len(names)))
    else:
        content = read_text(path, can_check=True)
        _check_size(min(content.count("\n"), len(content) // (2 * len(names))), len(names))
        flat = [f"w_{index}" for index in range(len(names) + 1)]
        try:
            starts, columns = read_csv(content, [names, [*_names(w0, 1)], flat[:-1], flat[1:]])
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}: {error}") from error
    reading = ", ".join(f"column {column + 1} is {name}" for column, name in zip(columns[:12], names, strict=False))
    say(f"Read {len(starts):,} start{'s' * (len(starts) > 1)} from {path}: {reading}{', …' * (len(names) > 12)}.")
    return starts


def _names(w0: PyTree, first: int) -> Iterator[str]:
    """Of the flat coordinates, such as `north`, `x[1]` or `w[0][1]`, where positions count from `first`."""
    for path, leaf in jax.tree.leaves_with_path(w0):
        keys = [getattr(key, "idx", jax.tree_util.keystr((key,), simple=True)) for key in path]
        for index in np.ndindex(np.squeeze(leaf).shape):
            name = "".join(f".{key}" if isinstance(key, str) else f"[{key + first}]" for key in [*keys, *index] or [0])
            yield name[1:] if name[0] == "." else f"w{name}"


def _read_npy(path: Path, size: int) -> np.ndarray:
    try:
        starts = np.atleast_2d(np.load(path, mmap_mode="r"))  # mapped, so that nothing is loaded before the checks
    except Exception as error:  # a damaged header fails in Python's parser, in many ways
        raise ValueError(f"Cannot read {path} as an array of numbers ({error}). Write it with numpy.save.") from error
    if starts.dtype.kind not in "fiu" or starts.shape[1:] != (size,) or not len(starts):
        raise ValueError(f"{path} must hold real numbers of shape (starts, {size}), not {starts.dtype}{starts.shape}.")
    _check_size(*starts.shape)
    return np.array(starts)


def _check_size(count: int, size: int) -> None:
    memory = host_memory()
    if count * size > (limit := min(_MOST_NUMBERS, memory // _BYTES_A_NUMBER)):
        raise ValueError(
            f"{count:,} starts of {size:,} variables are too many: with {gigabytes(memory)} of memory, the limit is "
            f"{limit:,} numbers. Use fewer, or split them over several sweeps."
        )
