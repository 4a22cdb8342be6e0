"""The solver for an optimizer with rates, which takes every step that it proposes.

The optimizer gets F itself, and each point is projected onto the strategy sets. The run has converged when the natural
residual is within tol. It has stalled when its updates have long been lost in the rounding of x, which each review
tests against an anchor: the point at the last review that saw the run get anywhere.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from lrsga_jax._common.linear import is_large, norm, select
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.tally import added, constant_count, counted
from lrsga_jax._jaxpr.xla import computed_once
from lrsga_jax._optimizers.common import find_state
from lrsga_jax._optimizers.shaping import ShapingState
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.solver import REVIEW_EVERY, Limits, Observation, Progress, State, ended

_BLOW_UP = 1e8  # the growth of the residual at which a run has diverged
_ROUNDING = 16  # spacings of x within which a run counts as standing still
_PATIENCE = 128  # steps
# When small coordinates still move beside a large one, they may be slow and not stuck.
_PATIENCE_MIXED_SCALES = 2048


class _Work(NamedTuple):
    optimizer_state: optax.OptState
    gradient: PyTree


class _Watch(NamedTuple):
    ceiling: jax.Array
    longest_update: jax.Array  # since the last review, before rounding
    is_halted: jax.Array
    anchor: jax.Array
    anchor_step: jax.Array
    # Records, kept only near the precision's floor, where noise breaks them ever more rarely:
    least_residual: jax.Array
    record_update: jax.Array


def ceiling_for(first_residual: jax.Array) -> jax.Array:
    """The residual above which a run has diverged."""
    return jnp.clip(_BLOW_UP * first_residual, _BLOW_UP, jnp.finfo(first_residual.dtype).max)


def _let_through(update: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    """The size of an update, less what the projection took. At rest on a boundary, the whole of it stays long."""
    return jnp.minimum(jnp.abs(update), jnp.abs(new - old) + jnp.finfo(old.dtype).eps * jnp.abs(old))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RateSolver:
    init_optimizer: Program  # of `call_init`
    update: Program  # of `call_with_rates`

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        x = problem.project(x0)
        optimizer_state, evaluations = counted(self.init_optimizer, x)
        gradient = problem.gradient(x)
        residual, steps = norm(problem.residual(x, gradient)), jnp.zeros((), jnp.int32)
        watch = _Watch(
            ceiling=ceiling_for(residual),
            longest_update=jnp.zeros_like(residual),
            is_halted=jnp.array(False),
            anchor=problem.players.flatten(x),
            anchor_step=steps,
            least_residual=residual,
            record_update=jnp.zeros_like(residual),
        )
        progress = Progress(x=x, steps=steps, residual=residual, first_residual=residual, notes=watch)
        return State(progress, _Work(optimizer_state, gradient)), evaluations + 1

    def step(self, problem: Problem, state: State) -> tuple[State, ArrayLike]:
        progress, work = state
        (updates, optimizer_state), evaluations = counted(
            self.update, problem, work.gradient, work.optimizer_state, progress.x
        )
        if is_large(updates):  # both the new x and the update's length read it
            updates = computed_once(updates, progress.residual)
        x = problem.project(optax.apply_updates(progress.x, updates))
        gradient = problem.gradient(x)
        if problem.has_sets:
            updates = jax.tree.map(_let_through, updates, progress.x, x)
        length = sum(jnp.abs(leaf).astype(progress.residual.dtype).sum() for leaf in jax.tree.leaves(updates))
        progress = progress._replace(
            x=x,
            steps=progress.steps + 1,
            residual=norm(problem.residual(x, gradient)),
            notes=progress.notes._replace(longest_update=jnp.maximum(progress.notes.longest_update, length)),
        )
        return State(progress, _Work(optimizer_state, gradient)), added(jnp.int32(1), evaluations)

    def is_running(self, progress: Progress, limits: Limits) -> jax.Array:
        is_between = (progress.residual > limits.tol) & (progress.residual <= progress.notes.ceiling)  # not if NaN
        return is_between & (progress.steps < limits.max_steps) & ~progress.notes.is_halted

    def review(self, problem: Problem, progress: Progress, limits: Limits) -> tuple[Progress, ArrayLike]:
        watch, point = progress.notes, problem.players.flatten(progress.x)
        rounding, drift = _ROUNDING * problem.players.epsilon * jnp.abs(point), jnp.abs(point - watch.anchor)
        # Zero or growing updates are a schedule's doing. Long ones that lead back to the anchor are a cycle.
        is_near_floor = watch.longest_update <= rounding.sum()
        is_lost = is_near_floor & (watch.longest_update > 0) & (watch.longest_update <= watch.record_update)
        is_idle = is_lost & (drift.sum() <= rounding.sum()) & (progress.residual >= watch.least_residual)
        patience = jnp.where((drift <= rounding).all(), _PATIENCE, _PATIENCE_MIXED_SCALES)
        has_stalled = is_idle & (progress.steps - watch.anchor_step >= patience)
        least_residual = jnp.minimum(watch.least_residual, progress.residual)
        reviewed = watch._replace(
            longest_update=jnp.zeros_like(watch.longest_update),
            is_halted=has_stalled | ~jnp.isfinite(point).all(),
            anchor=jnp.where(is_idle, watch.anchor, point),
            anchor_step=jnp.where(is_idle, watch.anchor_step, progress.steps),
            least_residual=jnp.where(is_near_floor, least_residual, progress.residual),
            record_update=jnp.where(is_near_floor, jnp.maximum(watch.record_update, watch.longest_update), 0),
        )
        is_due = self.is_running(progress, limits) & (progress.steps % REVIEW_EVERY == 0)
        return progress._replace(notes=select(is_due, reviewed, watch)), 0

    def result(self, problem: Problem, state: State, limits: Limits) -> Solution:
        progress, watch = state.progress, state.progress.notes
        has_blown_up = ~(progress.residual <= watch.ceiling)
        solution = ended(problem, progress, progress.residual <= limits.tol, watch.is_halted, has_blown_up)
        shaping = find_state(state.work.optimizer_state, ShapingState)  # which only words the message
        return dataclasses.replace(solution, _rest=None if shaping is None else shaping.rest)

    def observe(self, problem: Problem, state: State) -> Observation:
        return Observation(state.progress.residual, state.work.optimizer_state)

    def update_length(self, progress: Progress) -> jax.Array:
        return progress.notes.longest_update

    def fixed_cost(self) -> int:
        count = constant_count(self.update.code)
        return 0 if count is None else count + 1

    def work_of_a_step(self, problem: Problem) -> int:
        return 0

    def is_brief(self, problem: Problem) -> bool:
        return False
