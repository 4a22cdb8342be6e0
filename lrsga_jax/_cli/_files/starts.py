"""From the `[starts]` table of a sweep file to rows of flat coordinates."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lrsga_jax._cli._files.coordinates import names_of
from lrsga_jax._cli._files.limits import check_starts
from lrsga_jax._cli._files.schema import Plane, Random, Starts
from lrsga_jax._cli._files.tables import read_starts
from lrsga_jax._game.players import Players


def generated_count(starts: Starts | None) -> int:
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


def make_starts(
    starts: Starts, players: Players, w0: np.ndarray, folder: Path, say: Callable[[str], object] | None
) -> np.ndarray:
    size = len(w0)
    if starts.file is not None:
        return read_starts(folder / Path(starts.file).expanduser(), size, names_of(players), say)
    if starts.random is not None:
        check_starts("this count", starts.random.count, size, "Lower it, or run several sweeps with different seeds.")
        # NumPy keeps this generator's stream fixed across versions.
        random = np.random.RandomState(starts.random.seed)
        return random.uniform(*_bounds(starts.random, size), (starts.random.count, size))
    if starts.plane is not None:
        plane = starts.plane
        if len(set(plane.coordinates)) != 2 or not all(0 <= index < size for index in plane.coordinates):
            raise ValueError(f"coordinates must be two different indices from 0 to {size - 1}.")
        check_starts("this plane", plane.count**2, size, "Lower its count, or cut it into several sweeps.")
        points = np.tile(w0, (plane.count**2, 1))
        lines = np.linspace(*_bounds(plane, 2), plane.count).T
        points[:, plane.coordinates] = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2)
        return points
    for number, point in enumerate(starts.points or [], 1):
        if len(point) != size:
            raise ValueError(f"point {number} has {len(point)} numbers, but the game has {size} variables.")
    return np.array(starts.points)
