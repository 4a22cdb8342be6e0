"""Any form of a sweep, on whatever device there is."""

from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep import engine
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.kernel import Tiling
from lrsga_jax._sweep.request import Request, checked_axes


def job_of(game, method, grid, tol, max_steps, **more):
    return build_job(Request(game, method, checked_axes(grid), Limits(tol, max_steps), **more).with_methods(method))


def swept(job, form, lanes=8):
    """The results, and the tiling that gave them. The tile is small, so its lanes are filled again and again."""
    tiling = Tiling(lanes, 4 * lanes, form)
    return engine.run_all(job, tiling=tiling), engine.kernel_of(job, 0, tiling).tiling
