"""The exact step on a sparse H, for trajectories, networks and markets over time.

The step, its rules and the test of stationarity are those of a dense H. Here they run on NumPy's arrays, since SciPy
holds the matrices. So Python drives the run, and Ctrl-C ends it.

| file | job |
|---|---|
| `jacobian`, `pattern` | H from a few products: where its entries are, and the check of that |
| `ordering`, `factors`, `threads` | the cost of the factors, and the factors |
| `sets`, `search`, `interior` | the step on the linear model |
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from scipy import sparse

from lrsga_jax._game.jacobian import flat_gradient, has_true_derivative
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.reason import Reason
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve.exact import ExactSolver, first_progress
from lrsga_jax._solve.solution import Solution, Trace, solution_of
from lrsga_jax._solve.solver import Limits, Progress
from lrsga_jax._solve.sparse.factors import Sparse
from lrsga_jax._solve.sparse.jacobian import Jacobians
from lrsga_jax._solve.sparse.ordering import TOO_COSTLY
from lrsga_jax._solve.sparse.pattern import UnaffordableError
from lrsga_jax._solve.sparse.search import search
from lrsga_jax._solve.sparse.threads import one_blas_thread

LARGEST_ALWAYS_DENSE = 400  # variables, up to which a dense H in compiled code is no slower than a sparse one
NOTE = "The method was the exact step on a sparse H."
_SOLVER = ExactSolver()


def attempt(problem: Problem, limits: Limits, every: int | None, otherwise: Callable[[], Solution]) -> Solution:
    """The run on a sparse H, with a record every so many steps. If H is not worth that, the other run."""
    if problem.players.dimension <= LARGEST_ALWAYS_DENSE or any(problem.players.shardings):
        return otherwise()
    try:
        with np.errstate(all="ignore"), one_blas_thread():
            return _run(jax.device_put(problem), limits, every)
    except UnaffordableError as error:
        note = str(error)
    except MemoryError:
        note = TOO_COSTLY
    solution = otherwise()
    return dataclasses.replace(solution, _note=f"{solution._note} {note}")


def _run(problem: Problem, limits: Limits, every: int | None) -> Solution:
    start = np.asarray(_start.quick_to_compile()(problem), float)
    jacobians = Jacobians(problem, start)
    _check_derivative(problem, start)
    progress = first_progress(start, Sparse(sparse.csr_array((len(start),) * 2), jacobians.ordering))
    worst = -1
    records = []
    while progress.reason == Reason.RUNNING:
        progress = _SOLVER.advance(jacobians.sets, jacobians.linearize, search, progress, limits)
        if not _SOLVER.is_running(progress, limits):
            reason = _stopped.quick_to_compile()(problem, _for_jax(problem, progress), limits).reason
            progress = progress._replace(reason=np.int32(reason))
            if _SOLVER.awaits_test(problem, progress, limits):
                _check_derivative(problem, progress.x)
                local = progress.notes.model.local
                progress, worst = _SOLVER.test(
                    jacobians.sets, local, jacobians.gradient_at, progress, start, limits, is_exact=True
                )
        if every is not None and (progress.steps % every == 0 or progress.reason != Reason.RUNNING):
            record = _for_jax(problem, progress)
            records.append(Trace(record.steps, record.x, record.residual))
    trace = jax.tree.map(lambda *parts: np.stack(parts), *records) if records else None
    solution = _solution.quick_to_compile()(
        problem, _for_jax(problem, progress), np.int32(worst), np.int32(jacobians.evaluations)
    )
    return dataclasses.replace(solution, trace=jax.device_put(trace))


def _for_jax(problem: Problem, progress: Progress) -> Progress:
    players = problem.players
    return progress._replace(
        x=players.unflatten(progress.x), residual=progress.residual.astype(players.dtype), notes=None
    )


@Compiled
def _start(problem: Problem) -> jax.Array:
    return problem.players.flatten(problem.project(problem.join(problem.w0)))


_stopped = Compiled(_SOLVER.stopped)
_solution = Compiled(functools.partial(solution_of, note=NOTE))


@Compiled
def _is_true(problem: Problem, x: jax.Array) -> jax.Array:
    return has_true_derivative(flat_gradient(problem), problem.project_flat, x, abs(x), problem.players.epsilon)


def _check_derivative(problem: Problem, x: np.ndarray) -> None:
    """The step and its test both rest on JAX's H. Where that may be untrue, differences must vouch for it."""
    if problem.derivative is Derivative.DOUBTFUL and not _is_true(problem, x.astype(problem.players.dtype)):
        raise UnaffordableError
