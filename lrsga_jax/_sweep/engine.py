"""Schedules a job's chunks on the local devices."""

import collections
import concurrent.futures
import dataclasses
import functools
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any

import jax
import numpy as np

from lrsga_jax._common.checks import explaining_exhaustion, local_devices, usable_cores
from lrsga_jax._sweep import memory
from lrsga_jax._sweep.dataset import results_of, variables
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.kernel import Kernel, Outcome, Queue, Tiling, compiled_advance, empty_tile, outcome, suited
from lrsga_jax._sweep.lane import Runner
from lrsga_jax._sweep.plan import plan_queues, plan_tiling
from lrsga_jax._sweep.store.layout import Chunks, Results

_CALL_SECONDS = 0.5  # bounds the wait after Ctrl-C
_CALL_BYTES = 2**25  # tile size × bursts of one call, for steps that suddenly grow costly
_DEVICE_CALL_BYTES = 2**33  # the same on an accelerator


def _worker_devices(devices: list[Any]) -> list[Any]:
    """A device for each worker thread. Small tiles run on one core, so a CPU gets a worker for each."""
    if devices[0].platform != "cpu":
        return devices
    return [devices[worker % len(devices)] for worker in range(max(usable_cores(), len(devices)))]


def kernel_of(job: Job, variant: int, tiling: Tiling) -> Kernel:
    """With the tiling that suits the variant's step."""
    setup = job.setups[variant]
    track = None if job.track is None else job.track.programs[variant]
    runner = Runner(setup, track, fixed_cost=setup.build.shapes[0].fixed_cost())
    kernel = Kernel(runner, job.limits, tiling, job.record)
    example = queue_of(job, variant, np.zeros((len(job.dims), 1), int), dataclasses.replace(tiling, queue=1))
    return dataclasses.replace(kernel, tiling=suited(kernel, example))


def queue_of(job: Job, variant: int, indices: np.ndarray, tiling: Tiling) -> Queue:
    length = indices.shape[1]
    indices = np.pad(indices, [(0, 0), (0, tiling.queue - length)], "edge")
    return Queue(job.points_at(indices), job.starts_at(indices)[:, : job.sizes[variant]], length)


class _Variant:
    """One of a job's setups, with the largest tile that is thought to fit. The threads share it."""

    def __init__(self, job: Job, index: int, tiling: Tiling, room: memory.Room, stop: threading.Event) -> None:
        self.job = job
        self.index = index
        self.room = room
        self.stop = stop
        kernel = kernel_of(job, index, tiling)
        self.tiling = kernel.tiling
        self.on_device = functools.cache(lambda device: jax.device_put(kernel, device))
        self.needs: dict[tuple[Tiling, Any], memory.Footprint] = {}
        # JAX compiles for each device, so the devices do that at once, and the threads of one wait for the first.
        self.locks = {device: threading.Lock() for device in local_devices()}

    def run(self, indices: np.ndarray, device: Any, report: Callable[[int], None]) -> list[Outcome]:
        """The outcomes of the runs at these indices, queue by queue."""
        outcomes: list[Outcome] = []
        done = reported = 0

        def count(finished: int) -> None:
            nonlocal reported
            report(max(0, done + finished - reported))  # a queue may be run twice
            reported = max(reported, done + finished)

        while done < indices.shape[1] and not self.stop.is_set():
            tiling = self.tiling
            kernel = dataclasses.replace(self.on_device(device), tiling=tiling)
            part = indices[:, done : done + tiling.queue]
            try:
                with explaining_exhaustion(memory.ADVICE):
                    runs = queue_of(self.job, self.index, part, tiling)
                    need = self._need(kernel, runs, device)
                    if (smaller := self.room.smaller(tiling, need)) is None:
                        with self.room.reserved(need):
                            outcomes.append(self._work(kernel, runs, device, count))
                        done += part.shape[1]
            except MemoryError:
                if tiling.lanes == 1:
                    raise
                smaller = memory.shrunk(tiling)
            if smaller is not None and smaller.lanes < self.tiling.lanes:
                self.tiling = smaller
        return outcomes

    def _need(self, kernel: Kernel, runs: Queue, device: Any) -> memory.Footprint:
        with self.locks[device]:
            if (kernel.tiling, device) not in self.needs:
                self.needs[kernel.tiling, device] = memory.footprint(kernel, runs, device)
            return self.needs[kernel.tiling, device]

    def _work(self, kernel: Kernel, runs: Queue, device: Any, count: Callable[[int], None]) -> Outcome:
        advance = compiled_advance(kernel.tiling.form)
        length = runs.length
        tile, runs = jax.device_put((empty_tile(kernel, runs), runs), device)
        call_bytes = _CALL_BYTES if device.platform == "cpu" else _DEVICE_CALL_BYTES
        most = call_bytes // max(kernel.tiling.lanes * self.job.run_bytes, 2**16)
        finished = 0
        bursts = 1
        while finished < length and not self.stop.is_set():
            began = time.perf_counter()
            tile = advance(kernel, tile, runs, bursts)
            finished = int(tile.finished)
            bursts = max(1, min(most, int(bursts * _CALL_SECONDS / (time.perf_counter() - began + 1e-9))))
            count(finished)
        return outcome(kernel, tile, length)


def run_chunks(
    job: Job,
    chunks: Chunks,
    wanted: Iterable[int],
    report: Callable[[int], None] = lambda runs: None,
    tiling: Tiling | None = None,
    known: Callable[[int], tuple[np.ndarray, Results]] | None = None,
    patient: bool = False,
) -> Generator[tuple[int, Results], None, None]:
    """Yield each wanted chunk with its results, and `report` the runs as they finish.

    `known(chunk)` gives a mask of the chunk's runs that need no computing, and results that hold them.
    If the caller is `patient`, chunks come later, and the whole is done sooner.
    """
    devices = local_devices()
    tiling = tiling or plan_tiling(job, chunks, devices[0].platform, patient)
    workers, room = _worker_devices(devices), memory.Room(devices[0])
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in workers:
        free.put(device)
    stop, x64 = threading.Event(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    variants = [_Variant(job, index, tiling, room, stop) for index in range(len(job.setups))]
    narrowest = min((variant.tiling for variant in variants), key=lambda tiling: tiling.lanes)
    length, groups = plan_queues(chunks, wanted, narrowest, len(devices), len(workers), patient)

    def work(variant: _Variant, indices: np.ndarray) -> list[Outcome]:
        device = free.get()
        try:
            # A setting made by a context manager does not reach other threads. Idle lanes and diverging runs hold NaN.
            with jax.enable_x64(x64), jax.debug_nans(False), jax.debug_infs(False):
                return variant.run(indices, device, report)
        finally:
            free.put(device)

    def submit(group: list[int]) -> None:
        parts = [blank_chunk(job, chunks, chunk) if known is None else known(chunk) for chunk in group]
        report(sum(int(is_known.sum()) for is_known, _ in parts))
        indices = np.hstack([np.mgrid[chunks.region(c)][:, ~part[0]] for c, part in zip(group, parts, strict=True)])
        codes, tasks = job.variants_at(indices), []
        for code in np.unique(codes):
            members = np.flatnonzero(codes == code)
            queues = -(-len(members) // length)
            for places in (members[first::queues] for first in range(queues)):
                tasks.append((code, places, pool.submit(work, variants[code], indices[:, places])))
        pending.append((group, tasks, parts, indices))

    def collect() -> Generator[tuple[int, Results], None, None]:
        group, tasks, parts, indices = pending.popleft()
        if tasks:
            order = np.argsort(np.concatenate([places for _, places, _ in tasks]), kind="stable")
            found = [results_of(job, code, _joined(future.result()), indices[:, some]) for code, some, future in tasks]
            ends = np.cumsum([np.count_nonzero(~is_known) for is_known, _ in parts])
            for name in found[0]:
                values = np.concatenate([results[name] for results in found])[order]
                for (is_known, results), new in zip(parts, np.split(values, ends[:-1]), strict=True):
                    results[name][~is_known] = new
        yield from zip(group, (results for _, results in parts), strict=True)

    pool = concurrent.futures.ThreadPoolExecutor(len(workers))
    pending: collections.deque[Any] = collections.deque()
    try:
        for group in groups:
            submit(group)
            while sum(len(tasks) or 1 for _, tasks, *_ in list(pending)[1:]) >= 4 * len(workers):
                yield from collect()
        while pending:
            yield from collect()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _joined(outcomes: list[Outcome]) -> Outcome:
    return jax.tree.map(lambda *columns: np.concatenate(columns), *outcomes)


def blank_chunk(job: Job, chunks: Chunks, chunk: int) -> tuple[np.ndarray, Results]:
    """A mask in which none of a chunk's runs is known, and room for their results."""
    shape = tuple(part.stop - part.start for part in chunks.region(chunk))
    layout = variables(job).items()
    return np.zeros(shape, bool), {name: np.empty(shape + one.shape[len(shape) :], one.dtype) for name, one in layout}
