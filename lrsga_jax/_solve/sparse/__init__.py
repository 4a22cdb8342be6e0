"""The exact step on a sparse H, for trajectories, networks and markets over time.

The step, its controller and the test of stationarity are those of a dense H. Only the matrices differ: SciPy holds
them, so Python drives the run, and compiled code does what needs no matrix.

| file | job |
|---|---|
| `products`, `pattern`, `jacobian` | H from a few products: where its entries are, and the check of that |
| `ordering`, `factors`, `background`, `threads` | the cost of the factors, and the factors |
| `sets`, `units`, `model`, `interior` | the step on the linear model |
| `run`, `inverse` | the loop, and the equilibrium's derivative |
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.tally import added
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.solver import Limits, Observation, Progress, Solver, State
from lrsga_jax._solve.sparse import jacobian, ordering, pattern, run
from lrsga_jax._solve.sparse.threads import one_blas_thread


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseFirst:
    """A choice that waits for the run: the pattern needs numbers, and under `grad` the run is the first to see any.

    As a `Solver`, inside compiled code, it is the fallback.
    """

    fallback: Solver

    def run(
        self,
        problem: Problem,
        limits: Limits,
        multipliers: jax.Array | None,
        every: int | None,
        run_other: Callable[[Solver], Solution],
    ) -> Solution:
        """It records every so many steps. `run_other` starts afresh if the sparse step cannot be taken."""
        if is_traced((problem, limits, multipliers, jax.lax.full((), 0))):  # inside `jit`, even a constant is traced
            return run_other(self.fallback)
        jacobians = jacobian.Jacobians(jax.device_put(problem))
        try:
            with np.errstate(all="ignore"), one_blas_thread():
                return run.run(jacobians, limits, multipliers, every)
        except pattern.UnaffordableError as error:
            note = str(error)
        except MemoryError:
            note = ordering.TOO_COSTLY
        solution = run_other(self.fallback)
        evaluations = added(solution.evaluations, jacobians.products.evaluations)
        return dataclasses.replace(solution, evaluations=evaluations, _note=note)

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        return self.fallback.init(problem, x0)

    def step(self, problem: Problem, state: State) -> tuple[State, ArrayLike]:
        return self.fallback.step(problem, state)

    def is_running(self, progress: Progress, limits: Limits) -> jax.Array:
        return self.fallback.is_running(progress, limits)

    def review(self, problem: Problem, progress: Progress, limits: Limits) -> tuple[Progress, ArrayLike]:
        return self.fallback.review(problem, progress, limits)

    def result(self, problem: Problem, state: State, limits: Limits) -> Solution:
        return self.fallback.result(problem, state, limits)

    def observe(self, problem: Problem, state: State) -> Observation:
        return self.fallback.observe(problem, state)

    def update_length(self, progress: Progress) -> jax.Array:
        return self.fallback.update_length(progress)

    def fixed_cost(self) -> int:
        return 0

    def work_of_a_step(self, problem: Problem) -> int:
        return self.fallback.work_of_a_step(problem)

    def is_brief(self, problem: Problem) -> bool:
        return self.fallback.is_brief(problem)
