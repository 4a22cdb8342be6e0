"""How a job's runs are cut into chunks, queues and lanes.

The shape of a tile can change the rounding. So it never depends on the chunks, or on the number of cores, devices
or processes. A run does not notice which others share its tile, so the rest may.
"""

import math
from collections.abc import Iterable

import jax

from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.kernel import Tiling
from lrsga_jax._sweep.store.layout import Chunks

_CPU_TILE_BYTES = 2**18  # stays in a core's L2 cache
_LANES_LAST_BYTES = 2**11  # a larger run fills the vector units by itself
_DEVICE_LANES = 2**18  # an A100 holds 221,184 threads at once
_DEVICE_TILE_BYTES = 2**30
_SHARES = 32  # a store may be resumed by more processes than made it
_LEAST_SHARE = 4  # runs that are worth a chunk's files when no process is waiting for work


def _power_of_two(number: float) -> int:
    return 2 ** max(0, math.ceil(math.log2(max(number, 1))))


def _most_results(job: Job) -> int:
    curves = 2 + (0 if job.track is None else len(job.track.names))
    return max(1, 2**22 // (job.players.dimension + (0 if job.record is None else curves * len(job.record.steps))))


def _by_time(job: Job, runs: int, platform: str) -> int:
    """As many runs as keep a device busy, and few enough that an interruption loses little."""
    least, work = (256, 2**28) if platform == "cpu" else (4096, 2**34)
    return max(least, work // (job.players.dimension * max(1, job.limits.max_steps)), runs // 2**16)


def _batch(job: Job, runs: int, platform: str) -> int:
    """The same, as a part of the sweep."""
    return min(
        _by_time(job, runs, platform), max(32 if platform == "cpu" else 512, runs // 8), 2**16, _most_results(job)
    )


def plan_chunks(job: Job, platform: str) -> Chunks:
    """Chunks of at most one batch, and enough of them for every process."""
    runs, workers = math.prod(job.shape), max(jax.process_count(), jax.device_count())
    share = max(_LEAST_SHARE, runs // _SHARES)
    if workers > 1:
        share = min(share, max(1, runs // (2 * workers)))
    return Chunks.of_about(min(_batch(job, runs, platform), share), job.shape)


def plan_tiling(job: Job, chunks: Chunks, platform: str, patient: bool = False) -> Tiling:
    """The largest tile worth having. `memory.py` shrinks it if the compiled program does not fit, and
    `kernel.suited` changes a form that does not suit the step.

    Lanes idle at the end of each queue. If no store waits for the results, the queues can be `patient`, and long.
    """
    if platform != "cpu":
        runs = _power_of_two(
            min(math.prod(chunks.shape), _by_time(job, math.prod(chunks.shape), platform), _most_results(job))
        )
        lanes = min(runs, _DEVICE_LANES, _power_of_two(_DEVICE_TILE_BYTES / job.run_bytes))
        return Tiling(lanes, min(runs, 4 * lanes), Form.FUSED)
    batches = Chunks.of_about(_batch(job, math.prod(chunks.shape), platform), chunks.shape)
    runs = _power_of_two(math.prod(batches.block))
    lanes = min(runs, 256, _power_of_two(max(_CPU_TILE_BYTES / job.run_bytes / 2, min(8, 2**24 / job.run_bytes))))
    longest = _power_of_two(min(math.prod(chunks.shape), 16 * lanes, _most_results(job)))
    return Tiling(
        lanes,
        longest if patient else min(runs, 4 * lanes),
        Form.LANES_LAST if job.run_bytes <= _LANES_LAST_BYTES and lanes >= 8 else Form.LANES_FIRST,
    )


def plan_queues(
    chunks: Chunks, wanted: Iterable[int], tiling: Tiling, devices: int, threads: int, patient: bool = False
) -> tuple[int, list[list[int]]]:
    """The most runs in a queue, and the groups of chunks that share queues, in the order of work.

    Small chunks are joined, as far as that leaves work for every device. Long queues are dealt out from one group,
    so that the threads get equal work.
    """

    def from_the_ends(group: list[int]) -> int:
        """The slow runs of a grid tend to lie at its two ends. Starting there leaves short ones for the finish."""
        return min(group[0], len(chunks) - 1 - group[-1])

    wanted = sorted(wanted, key=lambda chunk: from_the_ends([chunk]) if patient else chunk)
    runs = sum(map(chunks.size, wanted))
    length = max(1, min(tiling.queue, runs // devices, max(tiling.lanes, -(-runs // threads))))
    count = max(1, length * (threads if patient else 1) // math.prod(chunks.block))
    groups = [wanted[first : first + count] for first in range(0, len(wanted), count)]
    return length, groups if patient else sorted(groups, key=from_the_ends)
