"""Any form of a sweep, on whatever device there is."""

import jax
import numpy as np

from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep import engine
from lrsga_jax._sweep.grid import checked_axes
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.kernel import Tiling
from lrsga_jax._sweep.plan import plan_chunks


def job_of(game, method, grid, tol, max_steps):
    return build_job(game, method, checked_axes(grid), None, Limits(tol, max_steps))


def swept(job, form, lanes=8):
    """The results, and the tiling that gave them. The tile is small, so its lanes are filled again and again."""
    tiling = Tiling(lanes, 4 * lanes, form)
    chunks = plan_chunks(job, "cpu")
    parts = [part for _, part in sorted(engine.run_chunks(job, chunks, range(len(chunks)), tiling=tiling))]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), engine.kernel_of(job, 0, tiling).tiling
