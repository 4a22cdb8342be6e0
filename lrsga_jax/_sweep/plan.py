"""How many runs go together: into a tile, into a queue, and into a chunk of a store.

The width of a tile can change the rounding. So it never depends on the chunks, or on the number of cores, devices
or processes. A run does not notice which others share its tile, so all else may.
"""

import math

import jax
import numpy as np

from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.kernel import Tiling
from lrsga_jax._sweep.store.layout import Chunks

FEW_LANES = 8  # fewer do not fill a CPU's vector
_CPU_LANES = 256
_CPU_TILE_BYTES = 2**17  # with its temporaries, it stays in a core's L2 cache
_FEW_LANES_BYTES = 2**24  # what those may take, if even they are past the cache
_LANES_LAST_BYTES = 2**11  # a larger run fills the vector units by itself
_DEVICE_LANES = 2**18  # an A100 holds 221,184 threads at once
_DEVICE_TILE_BYTES = 2**30
_QUEUE_NUMBERS = 2**22  # of the results
_LARGEST_CHUNK = 2**16  # runs
_SHARES = 32  # a store may be resumed by more processes than made it
_LEAST_SHARE = 4  # runs that are worth a chunk's files when no process is waiting for work


def _power_of_two(number: float) -> int:
    return 2 ** math.ceil(math.log2(max(number, 1)))


def _most_results(job: Job) -> int:
    """The runs whose results a queue has room for."""
    curves = 2 + len(job.names_of("track"))
    recorded = 0 if job.record is None else curves * len(job.record.steps)
    return max(1, min(math.prod(job.shape), _QUEUE_NUMBERS // (job.players.dimension + recorded)))


def runs_at_stake(job: Job, platform: str) -> int:
    """As many runs as keep a core or a device busy, and few enough that an interruption loses little."""
    runs = math.prod(job.shape)
    work = job.players.dimension * max(1, job.limits.max_steps)  # of a run, at most
    wanted = min(max(256, 2**28 // work), max(32, runs // 8)) if platform == "cpu" else max(4096, 2**34 // work)
    return min(max(wanted, runs // _LARGEST_CHUNK), _most_results(job))


def plan_chunks(job: Job, platform: str) -> Chunks:
    """Enough of them for every process."""
    runs = math.prod(job.shape)
    share = max(_LEAST_SHARE, runs // _SHARES)
    if (workers := max(jax.process_count(), jax.device_count())) > 1:
        share = min(share, max(1, runs // (2 * workers)))
    return Chunks.of_about(min(runs_at_stake(job, platform), share, _LARGEST_CHUNK), job.shape)


def plan_tiling(job: Job, platform: str) -> Tiling:
    """The largest tile worth having, and a queue several times as long, since lanes idle at the end of each.

    `kernel.suited` changes a form that does not suit the step, and `memory.py` narrows a tile that does not fit.
    """
    runs = _power_of_two(runs_at_stake(job, platform))
    if platform != "cpu":
        lanes = min(runs, _DEVICE_LANES, _power_of_two(_DEVICE_TILE_BYTES / job.run_bytes))
        return Tiling(lanes, min(runs, 4 * lanes), Form.FUSED)
    fitting = max(_CPU_TILE_BYTES / job.run_bytes, min(FEW_LANES, _FEW_LANES_BYTES / job.run_bytes))
    lanes = min(runs, _CPU_LANES, _power_of_two(fitting))
    is_small = job.run_bytes <= _LANES_LAST_BYTES and lanes >= FEW_LANES
    queue = _power_of_two(min(16 * lanes, _most_results(job)))
    return Tiling(lanes, queue, Form.LANES_LAST if is_small else Form.LANES_FIRST)


def dealt(runs: np.ndarray, tiling: Tiling, devices: int, threads: int) -> list[np.ndarray]:
    """The runs, dealt out like cards into queues of equal work. Each device gets one, and each thread a full tile.

    The slow runs of a grid tend to lie at its two ends. A queue starts there, which leaves short ones for its finish.
    """
    tiles = math.ceil(len(runs) / tiling.lanes)
    count = max(math.ceil(len(runs) / tiling.queue), min(threads, tiles), min(devices, len(runs)))
    queues = (runs[first::count] for first in range(count))
    return [np.column_stack([queue, queue[::-1]]).ravel()[: len(queue)] for queue in queues]
