"""The solver that runs an optax optimizer: on the exact game, on samples of it, or as the implicit step.

The optimizer gets F itself, and each point is projected onto the strategy sets.

**On the exact game** a run has stalled when its updates have long been lost in the rounding of x. `terminate` tests
that against an *anchor*, which is the point where it last saw the run get anywhere.

**On samples** the status comes from the exact game, so a lucky draw is never `CONVERGED`. That game may cost a thousand
minibatches, so it is checked only now and then. At a constant rate a run ends in a cloud around the equilibrium, and so
it never counts as stalled.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from lrsga_jax._common.linear import Array, is_large, norm, select
from lrsga_jax._game import scaling
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.reason import Reason, first_of
from lrsga_jax._game.residual import Sets
from lrsga_jax._jaxpr.tally import added
from lrsga_jax._jaxpr.xla import computed_once
from lrsga_jax._optimizers.common import find_state
from lrsga_jax._optimizers.implicit import ImplicitLRSGAState
from lrsga_jax._optimizers.implicit.control import Course
from lrsga_jax._solve.solver import REVIEW_EVERY, Limits, Observation, Progress, Solver, State

_FLOOR = 0.5  # spacings of x. An update within that is the cue for the test.
_ROUNDING = 16  # spacings of x within which a run counts as standing still
_PATIENCE = 128  # steps
# When small coordinates still move beside a large one, they may be slow and not stuck.
_PATIENCE_MIXED_SCALES = 2048
_CAUTION = 3  # the implicit step's next move times this is taken for the distance that is left


class _Work(NamedTuple):
    optimizer_state: optax.OptState
    ahead: PyTree  # F at x on the exact game, nothing on samples, and the implicit step's next point


class Watch(NamedTuple):
    longest_update: jax.Array  # its 1-norm before rounding, since the last call of `terminate`
    anchor: jax.Array
    anchor_step: jax.Array
    # Records, kept only near the precision's floor, where noise breaks them ever more rarely:
    least_residual: jax.Array
    record_update: jax.Array


def _static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


def _residual(problem: Problem, x: PyTree, gradient: PyTree = None) -> jax.Array:
    return norm(problem.residual(x, problem.gradient(x) if gradient is None else gradient))


def _let_through(update: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
    """The size of an update, less what the projection took. At rest on a boundary, the whole of it stays long."""
    return jnp.minimum(abs(update), abs(new - old) + jnp.finfo(old.dtype).eps * abs(old))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OptaxSolver(Solver):
    # Both also give their evaluations of F.
    init_optimizer: Callable[..., tuple[optax.OptState, ArrayLike]]
    update: Callable[..., tuple[tuple[PyTree, optax.OptState], ArrayLike]]
    seed: ArrayLike | None = None  # of the samples, if the run is on samples
    check_every: int = _static(REVIEW_EVERY)  # steps, on samples
    fixed_cost: int = _static(0)

    has_rates = True

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        x = problem.project(x0)
        optimizer_state, evaluations = self.init_optimizer(x)
        gradient = problem.gradient(x)
        residual = _residual(problem, x, gradient)
        if self.seed is not None:  # its notes are the step that the residual belongs to
            return State(Progress.first(x, 0, residual, jnp.int32(0)), _Work(optimizer_state, None)), evaluations
        zero = jnp.zeros_like(residual)
        watch = Watch(zero, problem.players.flatten(x), jnp.int32(0), residual, zero)
        return State(Progress.first(x, 0, residual, watch), _Work(optimizer_state, gradient)), evaluations + 1

    def step(self, problem: Problem, state: State, limits: Limits) -> tuple[State, ArrayLike]:
        progress, work = state
        given = work.ahead if self.seed is None else (self.seed, progress.steps)
        (updates, optimizer_state), evaluations = self.update(problem, given, work.optimizer_state, progress.x)
        if is_large(updates):  # both the new x and the update's length read it
            updates = computed_once(updates, progress.residual)
        x = problem.project(optax.apply_updates(progress.x, updates))
        moved = progress._replace(x=x, steps=progress.steps + 1)
        if self.seed is not None:
            return State(moved, _Work(optimizer_state, None)), evaluations

        def one_norm(tree: PyTree) -> Array:
            return sum(abs(leaf).astype(progress.residual.dtype).sum() for leaf in jax.tree.leaves(tree))

        gradient = problem.gradient(x)
        length = one_norm(jax.tree.map(_let_through, updates, progress.x, x) if problem.has_sets else updates)
        watch = progress.notes._replace(longest_update=jnp.maximum(progress.notes.longest_update, length))
        moved = moved._replace(residual=_residual(problem, x, gradient), notes=watch)
        if limits.tol is None:  # an update of zero is a schedule's doing
            floor = _FLOOR * problem.players.epsilon * one_norm(x)
            moved = moved._replace(error=jnp.where(length > 0, length / floor, jnp.inf))
        return State(moved, _Work(optimizer_state, gradient)), added(jnp.int32(1), evaluations)

    def terminate(self, problem: Problem, progress: Progress, limits: Limits) -> Progress:
        point = problem.players.flatten(progress.x)
        # A run that has only paused is reviewed too, so that it goes on as one that has not.
        is_going = (progress.reason == Reason.RUNNING) & (progress.steps < limits.max_steps)
        is_review = is_going & (progress.steps % REVIEW_EVERY == 0)
        if self.seed is None:
            progress = select(is_review, _watched(progress, point, problem.players.epsilon), progress)
        else:
            progress = self._checked(problem, progress, limits)
        is_lost = is_review & ~jnp.isfinite(point).all()  # which F need not show
        return progress._replace(residual=jnp.where(is_lost, jnp.nan, progress.residual))

    def _checked(self, problem: Problem, progress: Progress, limits: Limits) -> Progress:
        """With the residual of the exact game, if that is due."""
        steps = progress.steps
        is_due = (steps % self.check_every == 0) | (steps >= limits.max_steps)

        def checked(now: Progress) -> Progress:
            return now._replace(residual=_residual(problem, now.x), notes=steps)

        def is_pending(now: Progress) -> jax.Array:
            return is_due & (now.notes != steps)

        if self.check_every == REVIEW_EVERY:  # as plain arithmetic, which a sweep can batch
            return select(is_due, checked(progress), progress)
        # Under `vmap` a branch alone would be computed at every call, and so it is in a loop of one turn at most.
        # From a loop alone, XLA would move the work on the data out, and do that at every call.
        return jax.lax.while_loop(
            is_pending, lambda now: jax.lax.cond(is_pending(now), checked, lambda now: now, now), progress
        )

    def observe(self, problem: Problem, state: State) -> Observation:
        residual = state.progress.residual if self.seed is None else _residual(problem, state.progress.x)
        return Observation(residual, state.work.optimizer_state)


def _watched(progress: Progress, point: jax.Array, epsilon: float) -> Progress:
    """Move the anchor if the run has got anywhere, and end a run that has long stood still."""
    watch = progress.notes
    rounding = _ROUNDING * epsilon * abs(point)
    drift = abs(point - watch.anchor)
    # Updates that grow, or are zero while F is not, are a schedule's doing. Long ones back to the anchor are a cycle.
    is_near_floor = watch.longest_update <= rounding.sum()
    is_lost = ((watch.longest_update > 0) | (progress.residual == 0)) & (watch.longest_update <= watch.record_update)
    is_idle = is_near_floor & is_lost & (drift.sum() <= rounding.sum()) & (progress.residual >= watch.least_residual)
    patience = jnp.where((drift <= rounding).all(), _PATIENCE, _PATIENCE_MIXED_SCALES)
    has_stalled = is_idle & (progress.steps - watch.anchor_step >= patience)
    watch = Watch(
        longest_update=jnp.zeros_like(watch.longest_update),
        anchor=jnp.where(is_idle, watch.anchor, point),
        anchor_step=jnp.where(is_idle, watch.anchor_step, progress.steps),
        least_residual=jnp.where(
            is_near_floor, jnp.minimum(watch.least_residual, progress.residual), progress.residual
        ),
        record_update=jnp.where(is_near_floor, jnp.maximum(watch.record_update, watch.longest_update), 0),
    )
    return progress._replace(reason=first_of({Reason.LOST: has_stalled}), notes=watch)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ImplicitAdapter(OptaxSolver):
    """For `implicit_lrsga`, alone or inside optax's wrappers.

    That optimizer leads to trials and probes, and judges each evaluation in its next update. So the run stands at the
    last point that it accepted, and the first "step" evaluates the start.

    It only guesses the rounding of F, and may rest too soon. So a run that goes on past its `FLOOR` wakes it.
    """

    is_dense: bool = _static(True)

    has_rates = False
    aim = 1e-7
    name = "implicit_lrsga"

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        x = problem.project(x0)
        optimizer_state, evaluations = self.init_optimizer(x)
        progress = Progress.first(x, -1, jnp.zeros((), problem.players.dtype), None)
        return State(progress, _Work(optimizer_state, jax.tree.map(jnp.copy, x))), evaluations

    def step(self, problem: Problem, state: State, limits: Limits) -> tuple[State, ArrayLike]:
        players = problem.players
        progress, (optimizer_state, trial) = state
        is_defined = problem.is_defined(trial)
        gradient = jax.tree.map(lambda g: jnp.where(is_defined, g, jnp.nan), problem.gradient(trial))
        (updates, optimizer_state), _ = self.update(problem, gradient, _woken(optimizer_state), trial)
        own = find_state(optimizer_state, ImplicitLRSGAState)
        assert own is not None
        now = own.continuation
        has_stayed = (own.count > 1) & (now.x != players.flatten(trial)).any()
        residual = jnp.where(has_stayed, progress.residual, _residual(problem, trial, gradient))
        allowed = scaling.allowed_without_rates(
            Sets.of(problem), now.x, now.course.start, now.units.variable, *self.aim_at(residual, limits)
        )
        # A damped step goes only the share η/(1 + η) of the way.
        error = _CAUTION * (1 + 1 / now.step.rate) * (abs(now.step.point - now.x) / allowed).max()
        error = jnp.where(now.step.is_found & ~has_stayed, error, jnp.inf)
        progress = progress.stepped(own.w, residual, error, now.course.reason)
        return State(progress, _Work(optimizer_state, problem.project(optax.apply_updates(trial, updates)))), 1

    def terminate(self, problem: Problem, progress: Progress, limits: Limits) -> Progress:
        return progress


def _woken(optimizer_state: optax.OptState) -> optax.OptState:
    """A run that rests at its `FLOOR` counts its quiet trials anew. The count towards `STUCK` goes on."""

    def woken(part: PyTree) -> PyTree:
        if not isinstance(part, Course):
            return part
        return select(part.reason == Reason.FLOOR, part._replace(reason=int(Reason.RUNNING), quiet=0), part)

    return jax.tree.map(woken, optimizer_state, is_leaf=lambda part: isinstance(part, Course))
