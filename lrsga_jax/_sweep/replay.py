"""Knowing a sweep by its behaviour: a sample of the stored runs is made again, and must agree to rounding.

How far rounding can move a run is measured: a run that does not agree at once is repeated from nudged inputs.
"""

import contextlib
import dataclasses

import numpy as np

from lrsga_jax._sweep.engine import blank_chunk, run_chunks
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.store.layout import Chunks, Results
from lrsga_jax._sweep.store.store import Store
from lrsga_jax._sweep.track import at_end

_MOST_CHUNKS = 64
_MOST_RUNS = 2**12
_MOST_BYTES = 2**28  # of the sampled runs
_MOST_WORK = 2**31  # bytes of a run × steps, which take a CPU some seconds
_SLOW_SHARE = 1 / 32  # of the sampled steps, where their bytes say nothing of their time
_NUDGES = (4, -16, 64, -256)  # in roundings: what another compiler might do to a run, and more
_MARGIN = 30  # times the effect of the nudges
_ROUNDINGS = 64  # by which a number may always be off


def difference(job: Job, store: Store, has_slow_steps: bool) -> str | None:
    """What does not repeat, if anything."""
    if next(store.finished(), None) is None:
        return None
    with np.errstate(all="ignore"):
        cells, stored = _sample(job, store, has_slow_steps)
        return _difference_in_runs(job, store.chunks, cells, stored) or _difference_in_metrics(job, cells, stored)


def _sample(job: Job, store: Store, has_slow_steps: bool) -> tuple[np.ndarray, Results]:
    """The indices and the results of some finished runs, with a row for each."""
    random = np.random.default_rng(0)
    chunks = random.permutation([*store.finished()])[:_MOST_CHUNKS]
    quota = max(1, min(_MOST_RUNS, _MOST_BYTES // job.run_bytes) // len(chunks))
    indices = []
    parts = []
    for chunk in chunks:
        region = np.mgrid[store.chunks.region(chunk)].reshape(len(job.shape), -1).T
        indices.append(random.permutation(region)[:quota])
        parts.append(_take(store.read(chunk), tuple((indices[-1] - region[0]).T)))
    shuffled = random.permutation(sum(map(len, indices)))
    cells = np.concatenate(indices)[shuffled]
    stored = {name: np.concatenate([part[name] for part in parts])[shuffled] for name in parts[0]}

    steps = stored["steps"] + 1.0
    affordable = _MOST_WORK / (job.run_bytes + job.setups[0].data_size)
    if has_slow_steps:
        affordable = min(affordable, _SLOW_SHARE * steps.sum())
    is_chosen = np.cumsum(steps) <= affordable
    # Whatever it costs, each piece of code repeats its shortest run that is long enough to show the method.
    order = np.lexsort((steps, steps <= 3))
    _, firsts = np.unique(job.variants_at(cells[order].T), return_index=True)
    is_chosen[order[firsts]] = True
    return cells[is_chosen], _take(stored, is_chosen)


def _take(results: Results, index: np.ndarray | tuple[np.ndarray, ...]) -> Results:
    return {name: values[index] for name, values in results.items()}


def _replayed(job: Job, chunks: Chunks, cells: np.ndarray, nudge: int = 0) -> Results:
    """The runs at these indices, with their starts and the grid's floats moved by so many roundings."""
    shift = nudge * job.players.epsilon
    # Unevenly, so that the nudge leaves a line of symmetry too.
    starts = job.starts * (1 + shift * np.cos(np.arange(job.players.dimension)))
    axes = [
        dataclasses.replace(axis, labels=axis.labels * (1 + shift)) if axis.labels.dtype.kind == "f" else axis
        for axis in job.axes
    ]
    job = dataclasses.replace(job, starts=starts.astype(job.starts.dtype), axes=axes, metrics=None)
    positions, inside = np.divmod(cells, chunks.block)
    owners = np.ravel_multi_index(tuple(positions.T), chunks.counts)

    def all_others(chunk: int) -> tuple[np.ndarray, Results]:
        is_wanted, results = blank_chunk(job, chunks, chunk)
        is_wanted[tuple(inside[owners == chunk].T)] = True
        return ~is_wanted, results

    found: Results = {}
    with contextlib.closing(run_chunks(job, chunks, np.unique(owners).tolist(), known=all_others)) as finished:
        for chunk, results in finished:
            for name, rows in _take(results, tuple(inside[owners == chunk].T)).items():
                found.setdefault(name, np.empty((len(cells), *rows.shape[1:])))[owners == chunk] = rows
    return found


def _compared(job: Job, results: Results) -> Results:
    """What is compared of each run. No tracked value can have the name of another entry."""
    compared = {name: results[name].astype(float) for name in ("status", "steps", "residual", "w")}
    # The rate stands for the first residual, which is as sure in a chaotic run as in any other.
    first = compared["residual"] / results["rate"].astype(float) ** compared["steps"]
    compared["rate"] = np.where(compared["steps"] > 0, first, np.nan)
    for name in () if job.track is None else job.track.names:
        compared[name] = np.column_stack([results[name], results[at_end(name)]])
    return compared


def _largest(values: np.ndarray) -> np.ndarray:
    """The largest finite magnitude in each row."""
    return np.where(np.isfinite(values), np.abs(values), 0).reshape(len(values), -1).max(1)


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row. Numbers that are not finite count as equal to each other, and as far from all others."""
    is_apart = (np.isfinite(first) != np.isfinite(second)).reshape(len(first), -1).any(1)
    return np.where(is_apart, np.inf, _largest(first - second))


def _difference_in_runs(job: Job, chunks: Chunks, cells: np.ndarray, stored: Results) -> str | None:
    epsilon = job.players.epsilon
    stored = _compared(job, stored)
    found = _compared(job, _replayed(job, chunks, cells))
    gap = {name: _gap(found[name], stored[name]) for name in stored}
    for name in "residual", "rate":  # whether a norm near the largest float overflows is up to the compiler
        gap[name] = _largest(found[name] - stored[name])

    size = np.maximum(_largest(job.starts_at(cells.T)), _largest(stored["w"]))
    noise = {name: epsilon**0.5 * _largest(values) for name, values in stored.items()}
    noise["status"] = noise["steps"] = np.zeros(len(cells))
    noise["rate"] += 4 * epsilon * (stored["steps"] + found["steps"]) * _largest(stored["rate"])
    noise["residual"] = _ROUNDINGS * epsilon * (_largest(stored["rate"]) + _largest(stored["residual"]))
    noise["w"] = _ROUNDINGS * epsilon * size
    doubted = np.flatnonzero(np.any([gap[name] > noise[name] for name in gap], 0))
    if not len(doubted):
        return None

    found, gap, noise = (_take(rows, doubted) for rows in (found, gap, noise))
    nudged = [_compared(job, _replayed(job, chunks, cells[doubted], nudge)) for nudge in _NUDGES]
    spread = {name: np.max([_gap(one[name], found[name]) for one in nudged], 0) for name in gap}
    is_off = {name: gap[name] > _MARGIN * spread[name] + noise[name] for name in gap}
    half_the_digits = epsilon**0.5 * size[doubted]
    keeps_status = spread["status"] == 0

    # A run that rounding does not touch must agree in all.
    is_exact = (
        keeps_status & (spread["steps"] == 0) & (spread["residual"] + noise["residual"] < found["residual"] / 100)
    )
    is_wrong = is_exact & (is_off["status"] | is_off["steps"] | is_off["residual"] | is_off["w"])
    # One that ends in rounding, as is usual in float32, must still end at the same point.
    is_settled = keeps_status & (spread["steps"] <= 2 + found["steps"] / 50) & (spread["w"] <= half_the_digits)
    has_moved = gap["w"] > _MARGIN * spread["w"] + half_the_digits
    # Any other difference can be chance in a single run, and counts only in most of them.
    is_far = keeps_status & (has_moved | is_off["status"] | (gap["steps"] > 2 + 5 * spread["steps"]))
    most_are_far = is_far.sum() > max(min(2, len(cells) / 2), (keeps_status & ~is_exact).sum() / 2)
    if (is_off["rate"] | is_wrong | (is_settled & has_moved)).any() or most_are_far:
        return "the game, the method or the args function, which do not repeat the stored runs under these versions"

    for name in () if job.track is None else job.track.names:
        is_telling = is_settled & (gap["steps"] == 0) & (gap[name] > noise[name])
        if (is_telling & is_off[name]).sum() > is_telling.sum() / 2:
            return f"track, which gives other values of {name} along the stored runs"
    return None


def _difference_in_metrics(job: Job, cells: np.ndarray, stored: Results) -> str | None:
    """They are taken at the stored ends, so that chaotic runs count too."""
    if job.metrics is None:
        return None
    w = stored["w"].astype(float)
    precision = job.players.epsilon**0.5
    nudge = precision * np.cos(np.arange(w.shape[1])) * np.maximum(np.abs(w), 1)
    points = job.points_at(cells.T)
    found, *nudged = (job.metrics(points, w + sign * nudge, job.variants_at(cells.T)) for sign in (0, 1, -1))
    for name, values in found.items():
        noise = np.max([_gap(one[name], values) for one in nudged], 0) + precision * _largest(values)
        if (_gap(values, stored[name]) > noise).any():
            return "metrics, which gives other values at the stored points"
    return None
