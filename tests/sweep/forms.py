"""Any form of a sweep, on whatever device there is."""

from lrsga_jax._jaxpr.batching import rows_of
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep import engine
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.kernel import Tiling, empty_tile, suited
from lrsga_jax._sweep.request import Request, checked_axes


def job_of(game, method, grid, tol, max_steps, **more):
    return build_job(Request(game, method, checked_axes(grid), Limits(tol, max_steps), **more).with_methods(method))


def arguments_of(variant, tiling):
    """Those of `advance`."""
    return variant.runner, empty_tile(variant, tiling, rows_of(variant.example, None))


def swept(job, form, lanes=8):
    """The results, and the tiling that gave them. The tile is small, so its lanes are filled again and again."""
    tiling = Tiling(lanes, 4 * lanes, form)
    return engine.run_all(job, tiling=tiling), suited(job.variants[0], tiling)
