"""A second try for a game with own constraints, where play fails for want of unequal multipliers.

If two players own copies of one constraint, play moves both multipliers alike. So it can reach only one point of the
continuum of equilibria, and there may be none with such multipliers. Then least squares looks for a root from the
start, and the method goes on from there, so its own test still decides. If no root is found, the first failure stands.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from lrsga_jax._common.linear import norm, select
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._solve.least_squares import least_squares_root
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.solver import Limits, Observation, Progress, Solver, State

LARGEST = 400  # variables and multipliers. The search is dense, and Ctrl-C has to wait for its end.


class _Notes(NamedTuple):
    method: PyTree
    has_tried: jax.Array
    earlier_steps: jax.Array  # those of the first run and the search, or 0 while the first run goes on


def with_second_try(solver: Solver, problem: Problem) -> Solver:
    """For a solver that keeps all of its state in its progress."""
    is_owned = problem.constraints is not None and problem.constraints.has_owners
    is_possible = is_owned and problem.players.dimension <= LARGEST and problem.derivative is not Derivative.NONE
    return SecondTry(solver) if is_possible else solver


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SecondTry:
    solver: Solver

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        state, evaluations = self.solver.init(problem, x0)
        notes = _Notes(None, has_tried=jnp.array(False), earlier_steps=jnp.int32(0))
        return state._replace(progress=_outer(state.progress, notes)), evaluations

    def step(self, problem: Problem, state: State) -> tuple[State, ArrayLike]:
        notes = state.progress.notes
        state, evaluations = self.solver.step(problem, state._replace(progress=_inner(state.progress)))
        return state._replace(progress=_outer(state.progress, notes)), evaluations

    def is_running(self, progress: Progress, limits: Limits) -> jax.Array:
        return self.solver.is_running(_inner(progress), _left(progress, limits))

    def review(self, problem: Problem, progress: Progress, limits: Limits) -> tuple[Progress, ArrayLike]:
        reviewed, evaluations = self.solver.review(problem, _inner(progress), _left(progress, limits))
        progress = _outer(reviewed, progress.notes)
        status = self.result(problem, State(progress), limits).status
        # A run that has stalled at the limit of its precision has its answer.
        has_failed = (status != int(Status.CONVERGED)) & (problem.breach(progress.x)[0] > 0)
        is_wanted = has_failed & ~self.is_running(progress, limits) & (progress.steps < limits.max_steps)
        is_wanted &= ~progress.notes.has_tried

        def tried() -> tuple[Progress, jax.Array]:
            # Play has shown the sizes of the strategies, but its multipliers have run away.
            zeros = jnp.zeros_like(problem.split(progress.x)[1])
            start, end = (
                problem.players.flatten(problem.join(w, zeros)) for w in (problem.w0, problem.split(progress.x)[0])
            )
            root = least_squares_root(problem, start, jnp.fmax(jnp.abs(start), jnp.abs(end)), is_wanted)
            x = problem.players.unflatten(root.x)
            fresh = self.solver.init(problem, x)[0].progress
            fresh = fresh._replace(residual=norm(problem.residual(x, problem.gradient(x))))
            notes = progress.notes._replace(has_tried=jnp.array(True))
            again = _outer(fresh, notes._replace(earlier_steps=progress.steps - fresh.steps))
            return select(root.is_found, again, progress._replace(notes=notes)), root.evaluations + 1

        progress, searched = jax.lax.cond(is_wanted, tried, lambda: (progress, jnp.int32(0)))
        return progress, evaluations + searched

    def result(self, problem: Problem, state: State, limits: Limits) -> Solution:
        progress = state.progress
        solution = self.solver.result(problem, state._replace(progress=_inner(progress)), _left(progress, limits))
        return dataclasses.replace(solution, steps=progress.steps, _is_second_try=progress.notes.earlier_steps > 0)

    def observe(self, problem: Problem, state: State) -> Observation:
        return self.solver.observe(problem, state._replace(progress=_inner(state.progress)))

    def update_length(self, progress: Progress) -> jax.Array:
        return self.solver.update_length(_inner(progress))

    def fixed_cost(self) -> int:
        return self.solver.fixed_cost()

    def work_of_a_step(self, problem: Problem) -> int:
        return self.solver.work_of_a_step(problem)

    def is_brief(self, problem: Problem) -> bool:
        return self.solver.is_brief(problem)


def _inner(progress: Progress) -> Progress:
    """As the method sees it, which counts its steps from its last start."""
    return progress._replace(steps=progress.steps - progress.notes.earlier_steps, notes=progress.notes.method)


def _outer(progress: Progress, notes: _Notes) -> Progress:
    return progress._replace(steps=progress.steps + notes.earlier_steps, notes=notes._replace(method=progress.notes))


def _left(progress: Progress, limits: Limits) -> Limits:
    return limits._replace(max_steps=limits.max_steps - progress.notes.earlier_steps)
