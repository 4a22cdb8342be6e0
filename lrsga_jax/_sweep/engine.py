"""Runs a job's cells on the local devices.

Cells come in batches. A batch is dealt out into queues, and a thread works through each queue with the kernel: one
thread for each accelerator, or for each core of a CPU. The caller's thread turns finished queues into results.
"""

import collections
import concurrent.futures
import contextlib
import dataclasses
import importlib
import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from lrsga_jax._common.checks import explaining_exhaustion, local_devices, usable_cores
from lrsga_jax._sweep import memory
from lrsga_jax._sweep.dataset import blank_results, results_of
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.kernel import (
    Kernel,
    Outcome,
    Queue,
    Tiling,
    compiled_advance,
    empty_tile,
    lowered,
    outcome,
    suited,
)
from lrsga_jax._sweep.lane import Runner
from lrsga_jax._sweep.plan import dealt, plan_tiling, runs_at_stake
from lrsga_jax._sweep.store.layout import Chunks, Results

Report: TypeAlias = Callable[[int], None]  # told how many more runs have ended

_CALL_SECONDS = 0.5  # bounds the wait after Ctrl-C
_CALL_BYTES = 2**25  # tile size × bursts of one call, for steps that suddenly grow costly
_DEVICE_CALL_BYTES = 2**33  # the same on an accelerator
_BATCHES_AHEAD = 4


def _silent(runs: int) -> None:
    pass


def _thread_count() -> int:
    """A small tile runs on one core, so a CPU gets a thread for each."""
    devices = local_devices()
    return max(len(devices), usable_cores() if devices[0].platform == "cpu" else 1)


def queue_of(job: Job, variant: int, cells: np.ndarray, length: int) -> Queue:
    padded = np.pad(cells, [(0, 0), (0, length - cells.shape[1])], "edge")
    return Queue(
        job.points_at(padded), job.starts_at(padded)[:, : job.variants[variant].players.dimension], cells.shape[1]
    )


def kernel_of(job: Job, variant: int, tiling: Tiling) -> Kernel:
    """With the tiling that suits the variant's step."""
    setup = job.variants[variant].setup
    runner = Runner(setup, job.variants[variant].track, fixed_cost=setup.build.shapes[0].fixed_cost())
    kernel = Kernel(runner, job.limits, tiling, job.record)
    example = queue_of(job, variant, np.zeros((len(job.dims), 1), int), 1)
    return dataclasses.replace(kernel, tiling=suited(kernel, example))


class _Worker:
    """A variant's kernel on one device. JAX compiles for each device, and the threads of one wait for the first."""

    def __init__(self, kernel: Kernel, device: jax.Device, room: memory.Room, stop: threading.Event) -> None:
        self.kernel = kernel
        self.device = device
        self.room = room
        self.stop = stop
        self.need: memory.Footprint | None = None  # until the kernel has been fitted
        self.lock = threading.Lock()

    def run(self, runs: Queue, run_bytes: int, report: Report) -> Outcome | None:
        """`None` if the sweep has been stopped. If an allocation fails, the queue starts again on half the lanes."""
        reported = 0

        def tell(finished: int) -> None:
            nonlocal reported
            report(max(0, finished - reported))
            reported = max(reported, finished)

        while True:
            kernel, need = self._fitted(runs)
            try:
                with explaining_exhaustion(memory.ADVICE), self.room.reserved(need):
                    return self._worked_through(kernel, runs, run_bytes, tell)
            except MemoryError:
                if kernel.tiling.lanes == 1:
                    raise
                self.kernel = memory.narrowed(kernel)

    def _worked_through(self, kernel: Kernel, runs: Queue, run_bytes: int, tell: Report) -> Outcome | None:
        """In calls of about half a second, between which the sweep can be stopped."""
        tile, placed = jax.device_put((empty_tile(kernel, runs), runs), self.device)
        call_bytes = _CALL_BYTES if self.room.is_shared else _DEVICE_CALL_BYTES
        most_bursts = call_bytes // max(kernel.tiling.lanes * run_bytes, 2**16)
        bursts = 1
        while not self.stop.is_set():
            began = time.perf_counter()
            tile = compiled_advance(kernel.tiling.form)(kernel, tile, placed, bursts)
            tell(finished := int(tile.finished))
            if finished == runs.length:
                return outcome(kernel, tile, runs.length)
            bursts = max(1, min(most_bursts, int(bursts * _CALL_SECONDS / (time.perf_counter() - began))))
        return None

    def _fitted(self, runs: Queue) -> tuple[Kernel, memory.Footprint]:
        """The widest kernel that fits. Asking for its needs compiles it."""
        with self.lock, explaining_exhaustion(memory.ADVICE):
            while self.need is None:
                self.kernel = jax.device_put(self.kernel, self.device)
                program = lowered(self.kernel, runs, jax.device_put(0, self.device).sharding)
                if "xarray" not in sys.modules:  # the results need it, and XLA leaves Python free while it compiles
                    threading.Thread(target=importlib.import_module, args=["xarray"]).start()
                need = memory.Footprint.of(program.compile())
                if (excess := self.room.excess(self.kernel.tiling.lanes, need)) > 1:
                    self.kernel = memory.narrowed(self.kernel, excess)
                else:
                    self.need = need
            return self.kernel, self.need


class _Task(NamedTuple):
    """A queue that has been handed to the threads."""

    variant: int
    places: np.ndarray  # of its runs in their batch
    outcome: concurrent.futures.Future


def run_batches(
    job: Job, batches: Iterable[np.ndarray], report: Report = _silent, tiling: Tiling | None = None
) -> Generator[Results, None, None]:
    """Yield the results of each batch of cells, with a row for each cell. Closing the generator stops the work."""
    devices = local_devices()
    threads = _thread_count()
    tiling = tiling or plan_tiling(job, devices[0].platform)
    kernels = [kernel_of(job, variant, tiling) for variant in range(len(job.variants))]
    room = memory.Room(devices[0])
    stop = threading.Event()
    workers = {device: [_Worker(kernel, device, room, stop) for kernel in kernels] for device in devices}
    free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for thread in range(threads):
        free.put(devices[thread % len(devices)])
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work(variant: int, cells: np.ndarray) -> Outcome | None:
        device = free.get()
        try:
            # A setting made by a context manager does not reach other threads. Idle lanes and diverging runs hold NaN.
            with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
                return workers[device][variant].run(queue_of(job, variant, cells, tiling.queue), job.run_bytes, report)
        finally:
            free.put(device)

    def submit(cells: np.ndarray) -> list[_Task]:
        variants = job.variants_at(cells)
        return [
            _Task(variant, places, pool.submit(work, variant, cells[:, places]))
            for variant in np.unique(variants)
            for places in dealt(np.flatnonzero(variants == variant), kernels[variant].tiling, len(devices), threads)
        ]

    def collect(cells: np.ndarray, tasks: list[_Task]) -> Results:
        results = blank_results(job, cells.shape[1:])
        for task in tasks:
            for name, rows in results_of(job, task.variant, task.outcome.result(), cells[:, task.places]).items():
                results[name][task.places] = rows
        return results

    pool = concurrent.futures.ThreadPoolExecutor(threads)
    pending: collections.deque[tuple[np.ndarray, list[_Task]]] = collections.deque()
    try:
        for cells in batches:
            pending.append((cells, submit(cells)))
            if len(pending) > _BATCHES_AHEAD:
                yield collect(*pending.popleft())
        while pending:
            yield collect(*pending.popleft())
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def run_all(job: Job, report: Report = _silent, tiling: Tiling | None = None) -> Results:
    """The results of the whole job, in memory."""
    runs = math.prod(job.shape)
    tiling = tiling or plan_tiling(job, local_devices()[0].platform)
    length = _thread_count() * tiling.queue
    firsts = range(0, runs, length)
    batches = (np.array(np.unravel_index(np.arange(first, min(first + length, runs)), job.shape)) for first in firsts)
    results = blank_results(job, (runs,))
    with contextlib.closing(run_batches(job, batches, report, tiling)) as finished:
        for first, part in zip(firsts, finished, strict=True):
            for name, rows in part.items():
                results[name][first : first + length] = rows
    return {name: rows.reshape(*job.shape, *rows.shape[1:]) for name, rows in results.items()}


def run_chunks(
    job: Job,
    chunks: Chunks,
    wanted: Iterable[int],
    report: Report = _silent,
    tiling: Tiling | None = None,
    known: Callable[[int], tuple[np.ndarray, Results]] | None = None,
) -> Generator[tuple[int, Results], None, None]:
    """Yield each wanted chunk with its results, soon enough that an interruption loses little.

    `known(chunk)` gives a mask of the chunk's runs that need no computing, and results that hold them.
    """
    platform = local_devices()[0].platform
    at_stake = min(runs_at_stake(job, platform), 4 * plan_tiling(job, platform).lanes)
    count = max(1, _thread_count() * at_stake // math.prod(chunks.block))
    wanted = list(wanted)
    groups: collections.deque[dict[int, tuple[np.ndarray, Results]]] = collections.deque()

    def batches() -> Iterable[np.ndarray]:
        for first in range(0, len(wanted), count):
            group = {
                chunk: known(chunk) if known else blank_chunk(job, chunks, chunk)
                for chunk in wanted[first : first + count]
            }
            groups.append(group)
            report(sum(int(is_known.sum()) for is_known, _ in group.values()))
            yield np.hstack([np.mgrid[chunks.region(chunk)][:, ~is_known] for chunk, (is_known, _) in group.items()])

    with contextlib.closing(run_batches(job, batches(), report, tiling)) as finished:
        for found in finished:
            first = 0
            for chunk, (is_known, results) in groups.popleft().items():
                last = first + int((~is_known).sum())
                for name, rows in found.items():
                    results[name][~is_known] = rows[first:last]
                first = last
                yield chunk, results


def blank_chunk(job: Job, chunks: Chunks, chunk: int) -> tuple[np.ndarray, Results]:
    """A mask in which none of a chunk's runs is known, and room for their results."""
    shape = tuple(part.stop - part.start for part in chunks.region(chunk))
    return np.zeros(shape, bool), blank_results(job, shape)
