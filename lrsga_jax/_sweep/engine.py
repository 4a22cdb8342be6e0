"""Schedules a job's chunks on the local devices.

How runs are cut into chunks, queues and lanes depends on the job and the kind of device alone, never on
the number of cores, devices or processes. That is why results do not depend on those either.
"""

import collections
import concurrent.futures
import functools
import math
import os
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from typing import Any

import jax
import numpy as np

from lrsga_jax._common.checks import device_memory
from lrsga_jax._store.layout import Chunks, Results
from lrsga_jax._sweep.dataset import variables
from lrsga_jax._sweep.job import Job, traced_values
from lrsga_jax._sweep.kernel import Kernel, Outcome, Queue, Tiling, compiled_advance, empty_tile

_CPU_TILE_BYTES = 2**18  # stays in a core's L2 cache
_LANES_LAST_BYTES = 2**11  # a larger run fills the vector units by itself
_CALL_BYTES = 2**25  # tile size × bursts of one call, which bounds the wait after Ctrl-C


def local_devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=getattr(chosen, "platform", chosen))


def _power_of_two(number: float) -> int:
    return 2 ** max(0, math.ceil(math.log2(max(number, 1))))


def plan_chunks(job: Job, platform: str) -> Chunks:
    """Chunks small enough that an interruption loses little and hosts share evenly."""
    runs, dimension = math.prod(job.shape), job.players.dimension
    least, work = (256, 2**28) if platform == "cpu" else (4096, 2**34)
    by_time = max(least, work // (dimension * max(1, job.limits.max_steps)), runs // 2**16)
    by_share = max(least // 8, runs // 8)
    return Chunks.of_about(min(by_time, by_share, 2**16, max(1, 2**22 // dimension)), job.shape)


def plan_tiling(job: Job, chunks: Chunks, platform: str) -> Tiling:
    runs = _power_of_two(math.prod(chunks.block))
    if platform != "cpu":
        lanes = min(runs, 2**14, _power_of_two(2**28 / job.run_bytes))
        return Tiling(lanes, runs, lanes_last=False)
    lanes = min(runs, 256, _power_of_two(max(_CPU_TILE_BYTES / job.run_bytes / 2, min(8, 2**24 / job.run_bytes))))
    return Tiling(lanes, min(runs, 4 * lanes), lanes_last=job.run_bytes <= _LANES_LAST_BYTES and lanes >= 8)


def _seats(tile_bytes: int) -> list[Any]:
    """A device for each worker thread. Small tiles run on one core, so a CPU gets a worker for each."""
    devices = local_devices()
    if devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = max(1, min(max(cores, len(devices)), device_memory() // (8 * tile_bytes)))
    return [devices[seat % len(devices)] for seat in range(count)]


def run_chunks(
    job: Job,
    chunks: Chunks,
    wanted: Iterable[int],
    report: Callable[[int], None] = lambda runs: None,
    tiling: Tiling | None = None,
    known: Callable[[int], tuple[np.ndarray, Results]] | None = None,
) -> Generator[tuple[int, Results], None, None]:
    """Yield each wanted chunk with its results, and `report` the runs as they finish.

    `known(chunk)` gives a mask of the chunk's runs that need no computing, and results that hold them.
    """
    tiling = tiling or plan_tiling(job, chunks, local_devices()[0].platform)
    tile_bytes = tiling.lanes * job.run_bytes
    bursts = max(1, _CALL_BYTES // max(tile_bytes, 2**16))
    seats, advance = _seats(tile_bytes), compiled_advance(tiling.lanes_last)
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in seats:
        free.put(device)
    stop, x64 = threading.Event(), jax.config.jax_enable_x64  # type: ignore[attr-defined]

    @functools.cache
    def kernel_on(device: Any, variant: int) -> Kernel:
        return jax.device_put(Kernel(job.programs[variant], tiling), device)

    def work(variant: int, indices: np.ndarray) -> Outcome:
        length = indices.shape[1]
        indices = np.pad(indices, [(0, 0), (0, tiling.queue - length)], "edge")
        runs = Queue(traced_values(job.axes, job.static, job.players, indices), job.starts[indices[-1]], length)
        device = free.get()
        try:
            with jax.enable_x64(x64):  # a setting made by a context manager does not reach other threads
                kernel, runs = kernel_on(device, variant), jax.device_put(runs, device)
                tile, finished = jax.device_put(empty_tile(kernel, runs, job.limits), device), 0
                while finished < length and not stop.is_set():
                    tile = advance(kernel, tile, runs, job.limits, bursts)
                    finished, before = int(tile.finished), finished
                    report(finished - before)
                return Outcome(*(np.asarray(values)[:length] for values in tile.outcomes))
        finally:
            free.put(device)

    def submit(chunk: int, is_known: np.ndarray) -> list[tuple[np.ndarray, concurrent.futures.Future[Outcome]]]:
        indices = np.mgrid[chunks.region(chunk)].reshape(len(chunks.shape), -1)
        variants = np.zeros(indices.shape[1], int)
        for axis in job.static:
            variants = variants * chunks.shape[axis] + indices[axis]
        tasks = []
        report(int(is_known.sum()))
        for variant in np.unique(variants[~is_known.ravel()]):
            members = np.flatnonzero((variants == variant) & ~is_known.ravel())
            for places in np.array_split(members, -(-len(members) // tiling.queue)):
                tasks.append((places, pool.submit(work, int(variant), indices[:, places])))
        return tasks

    def collect() -> tuple[int, Results]:
        chunk, tasks, results = pending.popleft()
        for places, future in tasks:
            for name, values in _results(future.result(), job.players.dimension).items():
                results[name].reshape(-1, *values.shape[1:])[places] = values
        return chunk, results

    pool = concurrent.futures.ThreadPoolExecutor(len(seats))
    pending: collections.deque[Any] = collections.deque()
    try:
        # The slow runs of a grid tend to lie at its two ends. Starting there leaves short ones for the finish.
        for chunk in sorted(wanted, key=lambda chunk: min(chunk, len(chunks) - 1 - chunk)):
            is_known, results = blank_chunk(job, chunks, chunk) if known is None else known(chunk)
            pending.append((chunk, submit(chunk, is_known), results))
            while sum(len(tasks) or 1 for _, tasks, _ in list(pending)[1:]) >= 4 * len(seats):
                yield collect()
        while pending:
            yield collect()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def blank_chunk(job: Job, chunks: Chunks, chunk: int) -> tuple[np.ndarray, Results]:
    """A mask in which none of a chunk's runs is known, and room for their results."""
    shape = tuple(part.stop - part.start for part in chunks.region(chunk))
    layout = variables(job).items()
    return np.zeros(shape, bool), {name: np.empty(shape + one.shape[len(shape) :], one.dtype) for name, one in layout}


def _results(outcome: Outcome, dimension: int) -> Results:
    with np.errstate(all="ignore"):
        shrinkage = np.log(outcome.residual.astype(float)) - np.log(outcome.first_residual.astype(float))
        rate = np.where(outcome.steps > 0, np.exp(shrinkage / outcome.steps), np.nan).astype(outcome.residual.dtype)
    flat = {"status": outcome.status, "steps": outcome.steps, "residual": outcome.residual, "rate": rate}
    return flat | {"w": outcome.w[:, :dimension]}  # less any multipliers
