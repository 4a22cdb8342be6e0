"""Knowing a sweep by its behaviour: a sample of the stored runs is made again, and must agree to rounding.

How far rounding can move a run depends on the run, so it is measured. A run that does not agree at once is repeated
from inputs that are nudged by a few roundings. A stored number is *off* if it lies much further from its replay than
the nudges have moved that.

The rule: the sweep is another one if a number is off in a single run where it is *sharp*, or in most of the runs in
which it differs at all. A number is sharp if the nudges leave it half of its digits, and leave the run its length. One
that is not, as at the end of a chaotic run, can be off by chance, but seldom is. The steps, the status and what is
tracked are never sharp: a run whose residual sinks into rounding, as is usual in float32, stops at a moment of luck.
"""

import dataclasses

import jax
import numpy as np

from lrsga_jax._sweep.engine import run_batches
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.observables import at_end
from lrsga_jax._sweep.store.layout import Results
from lrsga_jax._sweep.store.store import Store

_MOST_CHUNKS = 64
_MOST_RUNS = 2**12
_MOST_BYTES = 2**28  # of the sampled runs
_MOST_WORK = 2**31  # bytes of a run × steps, which take a CPU some seconds
_SLOW_SHARE = 1 / 32  # of the sampled steps, where their bytes say nothing of their time
_NUDGES = 4, -16, 256, -256  # in roundings: what another compiler might do to a run, and more
_OF_THE_STOP = "steps", "status"
_MARGIN = 8  # times the effect of the nudges


def differences(job: Job, store: Store, has_slow_steps: bool) -> list[str]:
    """What does not repeat, if anything."""
    finished = [*filter(store.is_finished, range(len(store.chunks)))]
    if not finished:
        return []
    with np.errstate(all="ignore"):
        names = _refuted(job, _sample(job, store, finished, has_slow_steps))
    if set(names) & {"rate", "w", *_OF_THE_STOP}:
        return ["the game, the method or the args function, which do not repeat the stored runs under these versions"]
    return [f"track or metrics, which gives other values of {name} for the stored runs" for name in names]


def _sample(job: Job, store: Store, finished: list[int], has_slow_steps: bool) -> Results:
    """The results of some finished runs, with a row for each, and their indices under the name "start"."""
    random = np.random.default_rng(0)
    chunks = random.permutation(finished)[:_MOST_CHUNKS]
    quota = max(1, min(_MOST_RUNS, _MOST_BYTES // job.run_bytes) // len(chunks))
    parts = []
    for region in map(store.chunks.region, chunks):
        results = {name: array[region] for name, array in store.arrays.items()}
        results["start"] = np.moveaxis(np.mgrid[region], 0, -1)
        chosen = random.permutation(np.argwhere(results["status"] >= 0))[:quota]
        parts.append(_take(results, tuple(chosen.T)))
    runs = jax.tree.map(lambda *rows: np.concatenate(rows), *parts)
    runs = _take(runs, random.permutation(len(runs["steps"])))

    steps = runs["steps"] + 1.0
    affordable = _MOST_WORK / (job.run_bytes + job.variants[0].setup.data_size)
    if has_slow_steps:
        affordable = min(affordable, _SLOW_SHARE * steps.sum())
    is_chosen = steps.cumsum() <= affordable
    # Whatever it costs, each piece of code repeats its shortest run that is long enough to show the method.
    order = np.lexsort((steps, steps <= 3))
    _, firsts = np.unique(job.variants_at(runs["start"][order].T), return_index=True)
    is_chosen[order[firsts]] = True
    return _take(runs, is_chosen)


def _replayed(job: Job, stored: Results, nudge: int) -> Results:
    """The same runs, with their starts and the grid's floats moved by so many roundings."""
    shift = nudge * job.players.epsilon
    uneven_shift = shift * np.cos(np.arange(job.players.dimension))  # so that it leaves a line of symmetry too
    axes = [
        dataclasses.replace(axis, labels=axis.labels * (1 + shift)) if axis.labels.dtype.kind == "f" else axis
        for axis in job.axes
    ]
    starts = (job.starts * (1 + uneven_shift)).astype(job.starts.dtype)
    nudged = dataclasses.replace(job, starts=starts, axes=axes)

    indices = stored["start"].T
    [results] = run_batches(nudged, [indices])
    # Metrics are taken at the stored ends, so that they are sharp in chaotic runs too.
    ends = stored["w"] + uneven_shift * np.maximum(abs(stored["w"]), 1)
    return _numbers(job, results | job.metrics_at(indices, ends))


def _numbers(job: Job, results: Results) -> Results:
    """What is compared, with a row for each run."""
    rows = {name: values.reshape(len(values), -1).astype(float) for name, values in results.items()}
    numbers = {name: rows[name] for name in ("w", *_OF_THE_STOP, *job.names_of("metrics"))}
    # The rate stands for the first residual, which is as sharp in a chaotic run as in any other.
    numbers["rate"] = rows["residual"] / rows["rate"] ** rows["steps"]
    for name in job.names_of("track"):
        numbers[name] = np.hstack([rows[name], rows[at_end(name)]])
    return numbers


def _refuted(job: Job, sample: Results) -> list[str]:
    """The names of the numbers that show the sweep to be another one."""
    epsilon = job.players.epsilon
    tracked = job.names_of("track")
    stored = _numbers(job, sample)
    found = _replayed(job, sample, 0)
    half_digits = {name: epsilon**0.5 * _largest(values) for name, values in stored.items()}
    half_digits["w"] += epsilon**0.5 * _largest(job.starts_at(sample["start"].T))
    # By so much a number may differ, even if no nudge moves it.
    floor = half_digits | {
        "steps": 2 + sample["steps"] / 50,
        "rate": 8 * epsilon * (8 + _largest(stored["steps"] + found["steps"])) * _largest(stored["rate"]),
    }
    gap = {name: _gap(stored[name], found[name]) for name in stored}
    gap["rate"] = _largest(stored["rate"] - found["rate"])  # whether a huge norm overflows is up to the compiler
    for name in tracked:  # a run of another length has other values to show
        gap[name][gap["steps"] > 0] = 0
    doubted = np.any([gap[name] > floor[name] for name in gap], 0)
    if not doubted.any():
        return []

    found, half_digits, floor, gap = (_take(rows, doubted) for rows in (found, half_digits, floor, gap))
    nudged = [_replayed(job, _take(sample, doubted), nudge) for nudge in _NUDGES]
    spread = {name: np.max([_gap(one[name], found[name]) for one in nudged], 0) for name in gap}

    def refutes(name: str) -> bool:
        is_off = gap[name] > floor[name] + _MARGIN * spread[name]
        is_sharp = (spread[name] <= half_digits[name]) & (spread["steps"] <= floor["steps"])
        if name not in (*_OF_THE_STOP, *tracked) and (is_off & is_sharp).any():
            return True
        # One or two runs are no majority, unless the sample is as small as that.
        return is_off.sum() > max((gap[name] > floor[name]).sum(), min(4, len(doubted))) / 2

    return [*filter(refutes, gap)]


def _take(results: Results, index: np.ndarray | tuple[np.ndarray, ...]) -> Results:
    return {name: values[index] for name, values in results.items()}


def _largest(rows: np.ndarray) -> np.ndarray:
    """The largest finite magnitude in each row."""
    return abs(rows).max(1, where=np.isfinite(rows), initial=0)


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row. Numbers that are not finite count as equal to each other, and as far from all others."""
    is_apart = (np.isfinite(first) != np.isfinite(second)).any(1)
    return np.where(is_apart, np.inf, _largest(first - second))
