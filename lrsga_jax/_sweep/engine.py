"""Runs any cells of a job on the local devices.

`running` is the one way to get results, whether for memory, for a store or for a replay. It deals each batch of
cells out into queues, and a pool of threads works through those with the kernel. The caller's thread turns finished
queues into results. The threads are some batches ahead of it, so they go on while it writes to a disk.
"""

import collections
import concurrent.futures
import contextlib
import dataclasses
import importlib
import operator
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import TypeAlias

import jax
import numpy as np

from lrsga_jax._common.checks import explaining_exhaustion, local_devices
from lrsga_jax._game.reason import Reason
from lrsga_jax._solve.solver import FIRST_AIMS, Aims
from lrsga_jax._sweep import plan
from lrsga_jax._sweep.dataset import Results, blank_results, results_of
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
    tested,
)
from lrsga_jax._sweep.lane import End, Runner

Report: TypeAlias = Callable[[int], None]  # told how many more runs have ended
Start: TypeAlias = Callable[
    [np.ndarray], Callable[[], Results]
]  # from cells to a function that waits for their results

_CALL_SECONDS = 0.5  # bounds the wait after Ctrl-C
_CALL_BYTES = 2**25  # tile size × bursts of one call, for steps that suddenly grow costly
_DEVICE_CALL_BYTES = 2**33  # the same on an accelerator
_BATCHES_AHEAD = 4


def _silent(runs: int) -> None:
    pass


def _heed(stop: threading.Event) -> None:
    if stop.is_set():
        raise concurrent.futures.CancelledError


def _submitted(pool: concurrent.futures.Executor, function: Callable, *args: object) -> concurrent.futures.Future:
    """A setting made by a context manager does not reach other threads. Idle lanes and diverging runs hold NaN."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call() -> object:
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            return function(*args)

    return pool.submit(call)


def queue_of(job: Job, variant: int, cells: np.ndarray, length: int) -> Queue:
    """Copies of the last run fill it up to the length."""
    padded = np.pad(cells, [(0, 0), (0, length - cells.shape[1])], "edge")
    starts = job.starts_at(padded)[:, : job.variants[variant].players.dimension]
    aims = Aims(*(np.full(length, aim, job.players.dtype) for aim in FIRST_AIMS))
    return Queue(job.points_at(padded), starts, aims, cells.shape[1])


def kernel_of(job: Job, variant: int, tiling: Tiling) -> Kernel:
    """With the tiling that suits the variant's step."""
    setup = job.variants[variant].setup
    runner = Runner(setup, job.variants[variant].track, fixed_cost=setup.build.shapes[0].fixed_cost)
    kernel = Kernel(runner, job.limits, tiling, job.record)
    example = queue_of(job, variant, np.zeros((len(job.shape), 1), int), 1)
    return dataclasses.replace(kernel, tiling=suited(kernel, example))


@dataclasses.dataclass
class _Worker:
    """A variant's kernel on one device. JAX compiles for each device, and the threads of one wait for the first."""

    kernel: Kernel
    device: jax.Device
    room: plan.Room
    lock: threading.Lock
    aside: concurrent.futures.Executor  # for work that can be done while XLA compiles, which leaves Python free
    need: plan.Footprint | None = None  # of the kernel, once that has been fitted into the room
    test_is_compiled: concurrent.futures.Future | None = None  # if these runs are tested

    def run(self, runs: Queue, run_bytes: int, report: Report, stop: threading.Event) -> Outcome:
        """The kernel stops the runs, and the test gives their status.

        Where `solve` would go on after a test that has failed, the run's state is gone. So it is repeated from its
        start with the closer aims, which take it past every point where it has paused before.
        """
        found = latest = jax.tree.map(np.array, self._stopped(runs, run_bytes, report, stop))
        rows = np.arange(runs.length)  # of the latest runs, among those found
        spent = np.zeros(runs.length, np.int32)  # evaluations, on the tests
        while True:
            aims, costs = self._test(runs, latest.end, stop)
            for array, new in zip(jax.tree.leaves(found), jax.tree.leaves(latest), strict=True):
                array[rows] = new
            spent[rows] += costs
            again = np.flatnonzero(latest.end.reason == Reason.RUNNING)
            if not len(again):
                found.end.evaluations[:] += spent
                return found
            rows = rows[again]
            padded = operator.itemgetter(np.resize(again, len(runs.starts)))
            runs = Queue._make([*jax.tree.map(padded, (runs.points, runs.starts, aims)), len(again)])
            latest = jax.tree.map(np.array, self._stopped(runs, run_bytes, _silent, stop))

    def _test(self, runs: Queue, end: End, stop: threading.Event) -> tuple[Aims, np.ndarray]:
        """Set the reasons in `end`. Gives each run's new aims, and the evaluations of its test."""
        kernel, need = self._fitted(runs)
        solver, problem = kernel.runner.setup.build.shapes
        aims = Aims(*(aim[: runs.length].copy() for aim in runs.aims))
        costs = np.zeros(runs.length, np.int32)
        if self.test_is_compiled:
            self.test_is_compiled.result()
            rows = np.flatnonzero(solver.awaits_test(problem, end.progress(None, aims), jax.device_get(kernel.limits)))
            with explaining_exhaustion(plan.MEMORY_ADVICE), self.room.reserved(need):
                for batch, reasons, closer, cost in tested(kernel, runs, end, rows):
                    _heed(stop)
                    end.reason[batch] = reasons
                    aims.residual[batch], aims.error[batch] = closer
                    costs[batch] = cost
        return aims, costs

    def _stopped(self, runs: Queue, run_bytes: int, report: Report, stop: threading.Event) -> Outcome:
        """In calls of about half a second, between which the sweep can be stopped.

        If an allocation fails, the queue starts again on half the lanes.
        """
        kernel, need = self._fitted(runs)
        call_bytes = _CALL_BYTES if self.room.is_shared else _DEVICE_CALL_BYTES
        most_bursts = call_bytes // max(kernel.tiling.lanes * run_bytes, 2**16)
        bursts = 1
        finished = 0
        try:
            with explaining_exhaustion(plan.MEMORY_ADVICE), self.room.reserved(need):
                tile, placed = jax.device_put((empty_tile(kernel, runs), runs), self.device)
                while finished < runs.length:
                    _heed(stop)
                    began = time.perf_counter()
                    tile = compiled_advance(kernel.tiling.form)(kernel, tile, placed, bursts)
                    report(int(tile.finished) - finished)
                    finished = int(tile.finished)
                    bursts = max(1, min(most_bursts, int(bursts * _CALL_SECONDS / (time.perf_counter() - began))))
                return outcome(kernel, tile, runs.length)
        except MemoryError:
            if kernel.tiling.lanes == 1:
                raise
        tile = placed = None  # which frees their memory
        report(-finished)
        self.kernel = plan.narrowed(kernel)
        return self._stopped(runs, run_bytes, report, stop)

    def _fitted(self, runs: Queue) -> tuple[Kernel, plan.Footprint]:
        """The widest kernel that fits. Asking for its needs compiles it."""
        with self.lock, explaining_exhaustion(plan.MEMORY_ADVICE):
            while self.need is None:
                self.kernel = jax.device_put(self.kernel, self.device)
                program = lowered(self.kernel, runs, jax.device_put(0, self.device).sharding)
                if self.kernel.runner.setup.build.shapes[0].is_tested(self.kernel.limits):
                    blank = outcome(self.kernel, empty_tile(self.kernel, runs), 1).end
                    batches = tested(self.kernel, runs, blank, np.arange(0))
                    self.test_is_compiled = _submitted(self.aside, next, batches)
                self.aside.submit(importlib.import_module, "xarray")  # the results need it
                need = plan.Footprint.of(program.compile())
                if (excess := self.room.excess(self.kernel.tiling.lanes, need)) > 1:
                    self.kernel = plan.narrowed(self.kernel, excess)
                else:
                    self.need = need
            return self.kernel, self.need


@contextlib.contextmanager
def running(job: Job, report: Report = _silent, tiling: Tiling | None = None) -> Iterator[Start]:
    """Gives the function that hands cells to the threads. Leaving the context stops their work."""
    devices = local_devices()
    threads = plan.thread_count()
    tiling = tiling or plan.plan_tiling(job, devices[0].platform)
    kernels = [kernel_of(job, variant, tiling) for variant in range(len(job.variants))]
    room = plan.Room(devices[0])
    aside = concurrent.futures.ThreadPoolExecutor(threads + 1)
    workers = [[_Worker(kernel, device, room, threading.Lock(), aside) for kernel in kernels] for device in devices]
    free: queue.SimpleQueue = queue.SimpleQueue()  # a thread takes one device's workers from here for each queue
    for thread in range(threads):
        free.put(workers[thread % len(devices)])
    stop = threading.Event()
    pool = concurrent.futures.ThreadPoolExecutor(threads)

    def work(variant: int, cells: np.ndarray) -> Outcome:
        mine = free.get()
        try:
            return mine[variant].run(queue_of(job, variant, cells, tiling.queue), job.run_bytes, report, stop)
        finally:
            free.put(mine)

    def start(cells: np.ndarray) -> Callable[[], Results]:
        tasks = [
            (variant, columns, _submitted(pool, work, variant, cells[:, columns]))
            for variant, its_columns in job.by_variant(cells)
            for columns in plan.dealt(its_columns, kernels[variant].tiling, len(devices), threads)
        ]

        def collect() -> Results:
            results = blank_results(job, cells.shape[1])
            for variant, columns, future in tasks:
                for name, rows in results_of(job, variant, future.result(), cells[:, columns]).items():
                    results[name][columns] = rows
            return results

        return collect

    try:
        yield start
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        aside.shutdown(cancel_futures=True)


def run_batches(
    job: Job, batches: Iterable[np.ndarray], report: Report = _silent, tiling: Tiling | None = None
) -> Generator[Results]:
    """Yield the results of each batch of cells, with a row for each cell. Closing the generator stops the work."""
    pending: collections.deque = collections.deque()
    with running(job, report, tiling) as start:
        for cells in batches:
            pending.append(start(cells))
            if len(pending) > _BATCHES_AHEAD:
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()


def run_all(job: Job, report: Report = _silent, tiling: Tiling | None = None) -> Results:
    """The results of the whole job, in memory and in the shape of its runs."""
    tiling = tiling or plan.plan_tiling(job, local_devices()[0].platform)
    length = plan.thread_count() * tiling.queue
    parts = [part for (part,) in plan.regions((job.size,), (length,))]
    batches = (np.array(np.unravel_index(np.r_[part], job.shape)) for part in parts)
    results = blank_results(job, job.size)
    with contextlib.closing(run_batches(job, batches, report, tiling)) as computed:
        for part, found in zip(parts, computed, strict=True):
            for name, rows in found.items():
                results[name][part] = rows
    return {name: rows.reshape(job.shape + rows.shape[1:]) for name, rows in results.items()}
