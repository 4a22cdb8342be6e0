"""`refine=True`: run a map only where it changes.

Most of a fine map is smooth. So only a coarse lattice is run at first, which cuts the map into square *blocks*. A block
is split in four if the runs that it holds, on its border too, differ. That adds the corners of the four smaller blocks,
and so on down to single cells. A split also puts new runs on the borders of the neighbours, and if those differ the
neighbour is split in turn. So an edge that has been met once is followed to its end, but an island that lies between
the points of the first lattice is missed.

Runs differ if, from any start or seed, they end with another status, or converge in steps that are a quarter apart.
Over a plane of starts they also differ if they reach other points.
"""

import functools
import math
from typing import Any

import numpy as np

from lrsga_jax._game.points import plane_of
from lrsga_jax._jaxpr.batching import set_rows
from lrsga_jax._solve.solution import Status
from lrsga_jax._sweep.dataset import Results, blank_results
from lrsga_jax._sweep.engine import running
from lrsga_jax._sweep.job import Job

_STEPS_APART = 1.25  # a ratio
_ENDS_APART = 0.01  # of the plane's shorter side, as in `plot.basins`
_FEWEST_BLOCKS = 8  # along a side of the first lattice


def first_block(length: int) -> int:
    """The cells across a block of the first lattice: a power of two near the root of the side's length."""
    return 2 ** int(math.log2(max(1, min(length**0.5, length / _FEWEST_BLOCKS))))


def refined_dims(job: Job) -> list[str]:
    """The two longest numeric axes, or the starts if they fill a plane that has more cells.

    An axis that is too short for blocks, such as one over a few numbers of players, is run in full.
    """
    numeric = sorted((axis for axis in job.axes if axis.labels.dtype.kind in "fiu"), key=lambda axis: -len(axis.labels))
    cells = math.prod(len(axis.labels) for axis in numeric[:2])
    if not job.start_axes and len(job.starts) > cells and plane_of(job.starts) is not None:
        return ["start"]
    if cells == 1:
        raise ValueError("refine=True needs a grid with an axis of numbers, or starts that fill a plane. Drop it here.")
    return [numeric[0].name] + [axis.name for axis in numeric[1:2] if first_block(len(axis.labels)) > 1]


def run_refined(job: Job, bar: Any) -> Results:
    """The results of the whole job, in the shape of its runs. The progress bar grows with each round of splits."""
    numbers = _as_maps(job)
    shape = numbers.shape[:-1]
    block = first_block(min(shape[:-1]))
    results = blank_results(job, *job.shape)
    is_run = np.zeros(shape, bool)
    wanted = is_run.copy()
    wanted[np.ix_(*(_lattice(length, block) for length in shape[:-1]))] = True
    extremes = None  # of each cell's features: the features, followed by their negatives
    with running(job, bar.update) as start:
        while (is_new := wanted & ~is_run).any():
            cells = np.unravel_index(numbers[is_new].ravel(), job.shape)
            bar.total += len(cells[0])
            found = start(np.array(cells))()
            set_rows(results, cells, found)
            features = _features(job, found).reshape(is_new.sum(), -1)
            if extremes is None:
                extremes = np.full((*shape, 2 * features.shape[1]), np.nan, np.float32)
            extremes[is_new] = np.hstack([features, -features])
            is_run = wanted.copy()
            _split(wanted, extremes, block)
    return results


def _as_maps(job: Job) -> np.ndarray:
    """The runs' numbers, along the map's one or two sides in order, then the maps, and last the runs of a cell.

    Each value of the grid's other axes has a map of its own.
    """
    dims = job.refined
    numbers = np.arange(job.size).reshape(job.shape)
    places = [[*job.labels].index(dim) for dim in dims]
    numbers = np.moveaxis(numbers, places, range(len(places)))
    repeats = math.prod(job.shape[len(job.axes) :])
    if dims == ["start"]:
        numbers = numbers[plane_of(job.starts)]
        return numbers.reshape(*numbers.shape[:2], -1, repeats // len(job.starts))
    numbers = numbers[np.ix_(*(np.argsort(job.labels[dim]) for dim in dims))]
    return numbers.reshape(*numbers.shape[: len(dims)], -1, repeats)


def _features(job: Job, results: Results) -> np.ndarray:
    """Numbers for each run, in such units that runs differ where one of them does by more than 1."""
    of_success = [np.log(np.maximum(results["steps"], 1)) / math.log(_STEPS_APART)]
    if job.refined == ["start"]:
        sides = np.ptp(job.starts, axis=0)
        of_success += [*(results["w"] - job.starts[0]).T / (_ENDS_APART * sides[sides > 0].min())]
    return np.vstack([2 * results["status"], np.where(results["status"] == Status.CONVERGED, of_success, np.nan)]).T


def _lattice(length: int, block: int) -> np.ndarray:
    """The blocks' corners along a side. The last block may be shorter."""
    return np.r_[0 : length - 1 : block, length - 1]


def _split(wanted: np.ndarray, extremes: np.ndarray, largest: int) -> None:
    """In each block whose runs differ, of any size, mark the corners of its parts as `wanted`."""
    sides = wanted.ndim - 1
    for block in 2 ** np.arange(1, int(math.log2(largest)) + 1):
        parts = 3 if block == 2 else 2  # a block of two spans three cells, and a larger one two smaller blocks
        for side in range(sides):
            firsts = np.arange(0, extremes.shape[side] + 2 - parts, 2)
            extremes = functools.reduce(
                np.fmax, (extremes.take(firsts + part, side, mode="clip") for part in range(parts))
            )
        most, least_negated = np.split(extremes, 2, -1)
        *places, maps = np.nonzero((most + least_negated > 1).any(-1))
        for offsets in np.ndindex((3,) * sides):
            corners = np.array(places) * block + np.c_[[*offsets]] * (block // 2)
            wanted[*np.minimum(corners, np.c_[[*wanted.shape[:-1]]] - 1), maps] = True
