"""The solver for `implicit_lrsga`, alone or inside optax's wrappers.

That optimizer leads to trials and probes, and judges each evaluation in its next update. So the run stands at the last
point that it accepted, and the first "step" evaluates the start.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from lrsga_jax._common.linear import norm
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._optimizers.implicit import ImplicitLRSGAState
from lrsga_jax._optimizers.implicit.control import SETTLED, Verdict
from lrsga_jax._solve.optax_calls import call_update, find_state
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.solver import DEFAULT_TOL, Limits, Progress, State, ended

_LOOSEST_DISTANCE = 1e-3


class _Work(NamedTuple):
    optimizer_state: optax.OptState
    trial: PyTree  # where F is to be evaluated next


class _Outlook(NamedTuple):
    distance: jax.Array
    verdict: jax.Array


def update_implicitly(
    optimizer: optax.GradientTransformation, problem: Problem, gradient: PyTree, state: optax.OptState, x: PyTree
) -> tuple[PyTree, optax.OptState, ArrayLike]:
    projection = (lambda x: problem.project(x)) if problem.has_sets else None  # a jitted update hashes it
    return call_update(optimizer, gradient, state, x, projection_fn=projection)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ImplicitSolver:
    init_optimizer: Callable[..., tuple[optax.OptState, ArrayLike]]  # as `call_init`
    update: Callable[..., tuple[PyTree, optax.OptState, ArrayLike]]  # as `update_implicitly`
    is_dense: bool = dataclasses.field(metadata={"static": True})

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        x = problem.project(x0)
        optimizer_state, evaluations = self.init_optimizer(x)
        search, unknown = _own_state(optimizer_state).search, jnp.zeros((), problem.players.dtype)
        outlook = _Outlook(search.distance, search.verdict)
        progress = Progress(x=x, steps=jnp.int32(-1), residual=unknown, first_residual=unknown, notes=outlook)
        return State(progress, _Work(optimizer_state, jax.tree.map(jnp.copy, x))), evaluations

    def step(self, problem: Problem, state: State) -> tuple[State, ArrayLike]:
        progress, (optimizer_state, trial) = state
        is_defined, flatten = problem.is_defined(trial), problem.players.flatten
        gradient = jax.tree.map(lambda g: jnp.where(is_defined, g, jnp.nan), problem.gradient(trial))
        updates, optimizer_state, evaluations = self.update(problem, gradient, optimizer_state, trial)
        own = _own_state(optimizer_state)
        stayed = (own.count > 1) & (flatten(own.w) != flatten(trial)).any()
        residual = jnp.where(stayed, progress.residual, norm(problem.residual(trial, gradient)))
        progress = Progress(
            x=own.w,
            steps=progress.steps + 1,
            residual=residual,
            first_residual=jnp.where(progress.steps < 0, residual, progress.first_residual),
            notes=_Outlook(own.search.distance, own.search.verdict),
        )
        trial = problem.project(optax.apply_updates(trial, updates))
        return State(progress, _Work(optimizer_state, trial)), evaluations + 1

    def is_running(self, progress: Progress, limits: Limits) -> jax.Array:
        is_resting = progress.notes.verdict >= int(Verdict.FLOOR)
        return ~_has_converged(progress, limits) & ~is_resting & (progress.steps < limits.max_steps)

    def review(self, problem: Problem, progress: Progress, limits: Limits) -> tuple[Progress, ArrayLike]:
        return progress, 0

    def result(self, problem: Problem, state: State, limits: Limits) -> Solution:
        progress, verdict = state.progress, state.progress.notes.verdict
        is_resting, is_lost = verdict >= int(Verdict.FLOOR), verdict >= int(Verdict.ESCAPED)
        solution = ended(problem, progress, _has_converged(progress, limits), is_resting, is_lost)
        return dataclasses.replace(solution, _verdict=verdict)

    def update_length(self, progress: Progress) -> jax.Array:
        return jnp.full_like(progress.residual, jnp.nan)

    def work_of_a_step(self, problem: Problem) -> int:
        """Probes are cheap, and foretell nothing of the factorisations after them."""
        return problem.players.dimension**3 if self.is_dense else 0


def _own_state(state: optax.OptState) -> ImplicitLRSGAState:
    found = find_state(state, ImplicitLRSGAState)
    assert found is not None
    return found


def _has_converged(progress: Progress, limits: Limits) -> jax.Array:
    distance, verdict = progress.notes
    # A loose tol asks for a loose w too.
    loose_distance = jnp.minimum(limits.tol / DEFAULT_TOL * SETTLED, _LOOSEST_DISTANCE)
    is_near = (limits.tol > DEFAULT_TOL) & (distance <= loose_distance)
    has_settled = is_near | ((verdict > int(Verdict.SEARCHING)) & (verdict <= int(Verdict.FLOOR)))
    return ((progress.residual <= limits.tol) & has_settled) | (limits.accepts_floor & (verdict == int(Verdict.FLOOR)))
