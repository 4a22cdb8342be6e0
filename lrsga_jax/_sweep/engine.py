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
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import TypeAlias

import jax
import numpy as np

from lrsga_jax._common.checks import explaining_exhaustion, local_devices
from lrsga_jax._game.reason import Reason
from lrsga_jax._jaxpr.batching import Batched, rows_of, set_rows
from lrsga_jax._jaxpr.equations import largest_array
from lrsga_jax._solve.exact import has_brief_steps
from lrsga_jax._sweep import kernel, plan
from lrsga_jax._sweep.dataset import Outcome, Results, blank_results, results_of
from lrsga_jax._sweep.job import Job, Variant
from lrsga_jax._sweep.kernel import Tiling
from lrsga_jax._sweep.lane import Inputs, Runner

Report: TypeAlias = Callable[[int], None]  # told how many more runs have ended

_CALL_SECONDS = 0.5  # bounds the wait after Ctrl-C
_CALL_BYTES = 2**25  # tile size × bursts of one call, for steps that suddenly grow costly
_DEVICE_CALL_BYTES = 2**33  # the same on an accelerator
_TEST_WORK = 2**22  # of the runs that are tested in one call, which also bounds that wait
_BATCHES_AHEAD = 4


def _silent(runs: int) -> None:
    pass


def _submitted(pool: concurrent.futures.Executor, function: Callable, *args: object) -> concurrent.futures.Future:
    """A setting made by a context manager does not reach other threads. Idle lanes and diverging runs hold NaN."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call() -> object:
        with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
            return function(*args)

    return pool.submit(call)


class _Worker:
    """A variant's kernel on one device. JAX compiles for each device, and the threads of one wait for the first."""

    def __init__(
        self, variant: Variant, tiling: Tiling, device: jax.Device, room: plan.Room, stop: threading.Event
    ) -> None:
        self.limits = variant.runner.limits  # the host's copy
        self.variant = dataclasses.replace(variant, runner=jax.device_put(variant.runner, device))
        self.tiling = tiling  # the widest that may still fit
        self.room = room
        self.stop = stop
        self.lock = threading.Lock()
        self.kernels: dict[Tiling, tuple] = {}
        problem = variant.runner.problem
        size = problem.players.dimension
        work = size * largest_array(problem.game_gradient.code) + size**3  # of H and its factors
        self.tests_a_call = max(1, _TEST_WORK // work)
        self.test = Batched(Runner.after_test, problem.players.dtype, has_brief_steps(size, problem.game_gradient))

    def run(self, runs: Inputs, report: Report) -> Outcome:
        """The kernel stops the runs, and the test gives their status.

        Where `solve` would go on after a test that has failed, the run's state is gone. So it is repeated from its
        start with the closer aims, which take it past every point where it has paused before.
        """
        runner = self.variant.runner
        outcome = self._stopped(runs, report)
        end = outcome.end
        _, need = self._compiled(self.tiling, runs)  # which stands for the test's too
        spent = np.zeros_like(end.evaluations)  # on the tests
        is_open = np.ones(len(spent), bool)
        while True:
            progress = end.progress(None, runs.aims)
            rows = np.flatnonzero(is_open & runner.solver.awaits_test(runner.problem, progress, self.limits))
            for batch in plan.pieces(rows, self.tests_a_call):
                self._heed()
                self.test_is_compiled.result()
                with self.room.reserved(need):
                    reasons, aims, costs = self.test(runner, rows_of((runs, end), batch))
                set_rows((end.reason, runs.aims, spent), batch, (reasons, aims, spent[batch] + costs))
            is_open = end.reason == Reason.RUNNING
            if not is_open.any():
                end.evaluations[:] += spent
                return outcome
            set_rows(outcome, is_open, self._stopped(rows_of(runs, is_open), _silent))

    def _heed(self) -> None:
        if self.stop.is_set():
            raise concurrent.futures.CancelledError

    def _stopped(self, runs: Inputs, report: Report) -> Outcome:
        """On the widest tile that fits the room. If an allocation fails even so, the runs start again on half of it."""
        tiling = self.tiling
        advance, need = self._compiled(tiling, runs)
        if (excess := self.room.excess(tiling.lanes, need)) <= 1:
            try:
                with explaining_exhaustion(plan.MEMORY_ADVICE), self.room.reserved(need):
                    return self._advanced(advance, tiling, runs, report)
            except MemoryError:
                if tiling.lanes == 1:
                    raise
        self.tiling = plan.narrowed(tiling, max(excess, 2))
        return self._stopped(runs, report)

    def _compiled(self, tiling: Tiling, runs: Inputs) -> tuple[jax.stages.Compiled, plan.Footprint]:
        """XLA leaves Python free while it compiles, so other threads meanwhile prepare for the test and the results."""
        variant = self.variant
        with self.lock:
            if tiling not in self.kernels:
                lowered = kernel.traced(variant, tiling).lower()
                aside = concurrent.futures.ThreadPoolExecutor()
                if variant.runner.solver.is_tested(self.limits):
                    no_runs = rows_of((runs, kernel.empty_tile(variant, tiling, runs).ends), slice(0))
                    self.test_is_compiled = _submitted(aside, self.test, variant.runner, no_runs)
                aside.submit(importlib.import_module, "xarray")
                aside.shutdown(wait=False)
                advance = lowered.compile()
                self.kernels[tiling] = advance, plan.Footprint.of(advance)
            return self.kernels[tiling]

    def _advanced(self, advance: jax.stages.Compiled, tiling: Tiling, runs: Inputs, report: Report) -> Outcome:
        """In calls of about half a second, between which the sweep can be stopped."""
        call_bytes = _CALL_BYTES if self.room.is_shared else _DEVICE_CALL_BYTES
        most_bursts = call_bytes // max(tiling.lanes * self.variant.run_bytes, 2**16)
        tile = kernel.empty_tile(self.variant, tiling, runs)
        bursts = 1
        finished = 0
        try:
            while finished < len(runs.start):
                self._heed()
                began = time.perf_counter()
                tile = advance(self.variant.runner, tile._replace(bursts=bursts))
                report(int(tile.finished) - finished)
                finished = int(tile.finished)
                bursts = max(1, min(most_bursts, int(bursts * _CALL_SECONDS / (time.perf_counter() - began))))
        except Exception:
            report(-finished)  # these runs are lost
            raise
        return jax.tree.map(lambda rows: np.array(rows)[:finished], Outcome(tile.ends, tile.curves))


@contextlib.contextmanager
def running(
    job: Job, report: Report = _silent, tiling: Tiling | None = None
) -> Iterator[Callable[[np.ndarray], Callable[[], Results]]]:
    """Gives the function that hands cells to the threads, and returns one that waits for their results.

    Leaving the context stops their work.
    """
    devices = local_devices()
    threads = plan.thread_count()
    tiling = tiling or plan.plan_tiling(job, devices[0].platform)
    tilings = [kernel.suited(variant, tiling) for variant in job.variants]
    room = plan.Room(devices[0])
    stop = threading.Event()
    workers = [
        [_Worker(*pair, device, room, stop) for pair in zip(job.variants, tilings, strict=True)] for device in devices
    ]
    free: queue.SimpleQueue = queue.SimpleQueue()  # a thread takes one device's workers from here for each queue
    for thread in range(threads):
        free.put(workers[thread % len(devices)])
    pool = concurrent.futures.ThreadPoolExecutor(threads)

    def work(variant: int, cells: np.ndarray) -> Outcome:
        starts = job.starts_at(cells)[:, : job.variants[variant].players.dimension]
        mine = free.get()
        try:
            with explaining_exhaustion(plan.MEMORY_ADVICE):
                return mine[variant].run(Inputs.first(job.points_at(cells), starts), report)
        finally:
            free.put(mine)

    def start(cells: np.ndarray) -> Callable[[], Results]:
        tasks = [
            (variant, columns, _submitted(pool, work, variant, cells[:, columns]))
            for variant, its_columns in job.by_variant(cells)
            for columns in plan.dealt(its_columns, tilings[variant], len(devices), threads)
        ]

        def collect() -> Results:
            results = blank_results(job, cells.shape[1])
            for variant, columns, future in tasks:
                set_rows(results, columns, results_of(job, variant, future.result(), cells[:, columns]))
            return results

        return collect

    try:
        yield start
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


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
    regions = plan.regions(job.shape, plan.chunk_shape(plan.thread_count() * plan.most_results(job), job.shape))
    results = blank_results(job, *job.shape)
    with contextlib.closing(run_batches(job, map(plan.cells_in, regions), report, tiling)) as computed:
        for region, found in zip(regions, computed, strict=True):
            set_rows(results, tuple(plan.cells_in(region)), found)
    return results
