"""The exact step or the implicit one, for an F whose derivative only a comparison of values can vouch for."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.linearization import Linearization, linearize
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve.claims import TestedSolver
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.solver import Limits, Progress, Solver, State

CHECK_EVALUATIONS = 6  # two differences and two products


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EitherSolver(TestedSolver):
    """A run holds the state of each solver that may be needed, and steps the chosen one."""

    is_exact: jax.Array
    solvers: dict[bool, Solver]  # by that flag

    @classmethod
    def of(cls, is_exact: jax.Array, exact: Solver, implicit: Solver) -> "EitherSolver":
        both = {False: implicit, True: exact}
        return cls(is_exact, both if is_traced(is_exact) else {bool(is_exact): both[bool(is_exact)]})

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        starts = {flag: solver.init(problem, x0)[0].progress for flag, solver in self.solvers.items()}
        methods = {flag: start.notes.method for flag, start in starts.items()}
        return State(_holding(next(iter(starts.values())), methods)), CHECK_EVALUATIONS

    def step(self, problem: Problem, state: State) -> tuple[State, ArrayLike]:
        methods = state.progress.notes.method

        def step_of(flag: bool) -> tuple[State, jax.Array]:
            (progress, _), evaluations = self.solvers[flag].step(
                problem, State(_holding(state.progress, methods[flag]))
            )
            return State(_holding(progress, methods | {flag: progress.notes.method})), jnp.int32(evaluations)

        if len(self.solvers) == 1:
            return step_of(*self.solvers)
        return jax.lax.cond(self.is_exact, lambda: step_of(True), lambda: step_of(False))

    def linearize(self, problem: Problem, progress: Progress, sizes: jax.Array) -> tuple[Linearization, int]:
        return linearize(problem, problem.players.flatten(progress.x), sizes)

    def result(self, problem: Problem, state: State, limits: Limits) -> Solution:
        return dataclasses.replace(super().result(problem, state, limits), _is_exact=self.is_exact)

    def work_of_a_step(self, problem: Problem) -> int:
        return max(solver.work_of_a_step(problem) for solver in self.solvers.values())


def _holding(progress: Progress, method: PyTree) -> Progress:
    return progress._replace(notes=progress.notes._replace(method=method))
