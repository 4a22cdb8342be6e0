"""How many runs go together: into a tile, into a queue, and into a chunk of a store.

A *tile* is the runs that take a step together, and a *queue* those that one thread works through. A *chunk* is a box in
the array of runs. It is the unit in which runs are shared among processes and stored.

The width of a tile can change the rounding. So it never depends on the chunks, or on the number of cores, devices
or processes. A run does not notice which others share its tile, so all else may.

A tile is planned from the size of a run's state and, on an accelerator, of F's largest array. All the temporaries may
take far more, which shows only once the kernel is compiled. So the tile is then narrowed until it fits the `Room`.
"""

import contextlib
import itertools
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from lrsga_jax._common import checks
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._jaxpr.equations import largest_array
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.kernel import Tiling

MEMORY_ADVICE = "A single run must fit: make the game's arrays smaller, or limit the method's with memory=."
_FEW_LANES = 8  # fewer do not fill a CPU's vector
_CPU_LANES = 256
_CPU_TILE_BYTES = 2**17  # with its temporaries, it stays in a core's L2 cache
_FEW_LANES_BYTES = 2**24  # what those may take, if even they are past the cache
_LANES_LAST_BYTES = 2**11  # a larger run fills the vector units by itself
_CPU_TEMPORARIES = 2**28  # bytes. A larger tile is no faster on a CPU, unless it has very few lanes.
_DEVICE_LANES = 2**18  # an A100 holds 221,184 threads at once
_DEVICE_TILE_BYTES = 2**30
# Fusing pays if it saves more seconds than it takes to compile. It saves about 19 kernels a step, and 1500 bytes a run
# and step. At 5 µs a kernel and 1.5 TB/s, which are estimates for an A100, that is:
_SAVED_A_STEP = 1e-4
_SAVED_A_RUNS_STEP = 1e-9
_FUSING_SECONDS = 5
_QUEUE_NUMBERS = 2**22  # of the results
_LARGEST_CHUNK = 2**16  # runs
_SHARES = 32  # a store may be resumed by more processes than made it
_LEAST_SHARE = 4  # runs that are worth a chunk's files when no process is waiting for work


def _power_of_two(number: float) -> int:
    return 2 ** math.ceil(math.log2(max(number, 1)))


def most_results(job: Job) -> int:
    """The runs whose results a queue has room for."""
    curves = 2 + len(job.names_of("track"))
    recorded = 0 if job.record is None else curves * len(job.record.steps)
    return max(1, min(job.size, _QUEUE_NUMBERS // (job.players.dimension + recorded)))


def _runs_at_stake(job: Job, platform: str) -> int:
    """As many runs as keep a core or a device busy, and few enough that an interruption loses little."""
    work = job.players.dimension * max(1, job.limits.max_steps)  # of a run, at most
    wanted = min(max(256, 2**28 // work), max(32, job.size // 8)) if platform == "cpu" else max(4096, 2**34 // work)
    return min(max(wanted, job.size // _LARGEST_CHUNK), most_results(job))


def plan_chunks(job: Job, platform: str) -> tuple[int, ...]:
    """The shape of a chunk, such that there are enough of them for every process."""
    share = max(_LEAST_SHARE, job.size // _SHARES)
    if (workers := max(jax.process_count(), jax.device_count())) > 1:
        share = min(share, job.size // (2 * workers))
    return chunk_shape(min(_runs_at_stake(job, platform), share, _LARGEST_CHUNK), job.shape)


def chunk_shape(runs: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """For chunks of at most so many runs, as equal as can be, and whole along the last dimensions."""
    sizes: tuple[int, ...] = ()
    for length in reversed(shape):
        parts = math.ceil(length / max(1, runs))
        sizes = math.ceil(length / parts), *sizes
        runs //= length
    return sizes


def regions(shape: tuple[int, ...], chunk: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Where each chunk of this shape lies, in C order. The last along a dimension may be shorter."""
    cuts = (pieces(range(length), size) for length, size in zip(shape, chunk, strict=True))
    return [tuple(slice(part.start, part.stop) for part in parts) for parts in itertools.product(*cuts)]


def cells_in(region: tuple[slice, ...]) -> np.ndarray:
    return np.mgrid[region].reshape(len(region), -1)


def pieces(items: Any, size: int) -> list:
    """In their order, and all but the last of this size."""
    return [items[first : first + size] for first in range(0, len(items), size)]


def thread_count() -> int:
    """One for each accelerator. A small tile runs on one core, so a CPU gets one for each of those."""
    devices = checks.local_devices()
    return max(len(devices), checks.usable_cores() if devices[0].platform == "cpu" else 1)


def runs_between_writes(job: Job, platform: str) -> int:
    """A stored sweep's batch. Its queues are shorter than they might be, so that results soon reach the disk."""
    return thread_count() * min(_runs_at_stake(job, platform), 4 * plan_tiling(job, platform).lanes)


def plan_tiling(job: Job, platform: str) -> Tiling:
    """The largest tile worth having, and a queue several times as long, since lanes idle at the end of each.

    `kernel.suited` changes a form that does not suit the step.
    """
    runs = _power_of_two(_runs_at_stake(job, platform))
    if platform != "cpu":
        numbers = max(largest_array(variant.runner.problem.game_gradient.code) for variant in job.variants)
        lane_bytes = job.run_bytes + numbers * job.players.dtype.itemsize
        lanes = min(runs, _DEVICE_LANES, _power_of_two(_DEVICE_TILE_BYTES / lane_bytes))
        saved = job.limits.max_steps * (_SAVED_A_STEP + job.size * _SAVED_A_RUNS_STEP)
        return Tiling(lanes, min(runs, 4 * lanes), Form.FUSED if saved > _FUSING_SECONDS else Form.PLAIN)
    fitting = max(_CPU_TILE_BYTES / job.run_bytes, min(_FEW_LANES, _FEW_LANES_BYTES / job.run_bytes))
    lanes = min(runs, _CPU_LANES, _power_of_two(fitting))
    is_small = job.run_bytes <= _LANES_LAST_BYTES and lanes >= _FEW_LANES
    queue = _power_of_two(min(16 * lanes, most_results(job)))
    return Tiling(lanes, queue, Form.LANES_LAST if is_small else Form.LANES_FIRST)


def dealt(runs: np.ndarray, tiling: Tiling, devices: int, threads: int) -> list[np.ndarray]:
    """The runs, dealt out like cards into queues of equal work. Each device gets one, and each thread a full tile.

    The slow runs of a grid tend to lie at its two ends. A queue starts there, which leaves short ones for its finish.
    """
    tiles = math.ceil(len(runs) / tiling.lanes)
    count = max(math.ceil(len(runs) / tiling.queue), min(threads, tiles), min(devices, len(runs)))
    queues = (runs[first::count] for first in range(count))
    return [np.column_stack([queue, queue[::-1]]).ravel()[: len(queue)] for queue in queues]


class Footprint(NamedTuple):
    """In bytes, by the compiler's analysis."""

    total: int
    temporaries: int

    @classmethod
    def of(cls, program: jax.stages.Compiled) -> "Footprint":
        analysis = program.memory_analysis()
        # JAX promises neither an analysis nor its fields. Without them, exhaustion still halves the tile.
        inputs, outputs, shared, temporaries = (
            getattr(analysis, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "alias", "temp")
        )
        return cls(inputs + outputs - shared + temporaries, temporaries)


def narrowed(tiling: Tiling, excess: float) -> Tiling:
    """With fewer lanes, by the power of two that covers `excess`."""
    lanes = max(1, tiling.lanes // _power_of_two(excess))
    form = Form.LANES_FIRST if tiling.form.is_for_cpu and lanes < _FEW_LANES else tiling.form
    return Tiling(lanes, tiling.queue, form)


class Room:
    """The memory of each accelerator, or that which all threads on a CPU share."""

    def __init__(self, device: jax.Device) -> None:
        self.is_shared = device.platform == "cpu"
        self.capacity = checks.device_memory(device)
        # The rest is for results, fragmentation and the user's own arrays.
        self.budget = max(1, self.capacity // 2 if self.is_shared else self.capacity * 3 // 4)
        self._taken = 0
        self._freed = threading.Condition()

    def excess(self, lanes: int, need: Footprint) -> float:
        """How many times too wide a tile is. A single lane may take more than the budget."""
        if lanes == 1 and need.total > self.capacity:
            raise MemoryError(
                f"One run of this sweep takes {checks.gigabytes(need.total)}, too large for the "
                f"{checks.gigabytes(self.capacity)} of memory here. {MEMORY_ADVICE}"
            )
        wasted = min(need.temporaries / _CPU_TEMPORARIES, lanes / _FEW_LANES) if self.is_shared else 0
        return min(lanes, max(need.total / self.budget, wasted))

    @contextlib.contextmanager
    def reserved(self, need: Footprint) -> Iterator[None]:
        """Threads wait for each other before their tiles shrink, since a tile's width can change the rounding."""
        size = need.total if self.is_shared else 0
        with self._freed:
            self._freed.wait_for(lambda: not self._taken or self._taken + size <= self.budget)
            self._taken += size
        try:
            yield
        finally:
            with self._freed:
                self._taken -= size
                self._freed.notify_all()
