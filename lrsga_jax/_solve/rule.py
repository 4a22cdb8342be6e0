"""The stopping rule, which `solve` and the sweep engine share.

The residual is tested after every step. The costlier test for a stall runs every `AUDIT_EVERY` steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.checks import MOST_STEPS, check_scalar, is_traced, whole_number
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._solve.result import Status
from lrsga_jax._solve.step import Iterate

AUDIT_EVERY = 32
_BLOW_UP = 1e8
_ROUNDING = 16  # spacings of w within which a run counts as standing still
_PATIENCE = 128
# When small coordinates still move beside a large one, they may be slow and not stuck.
_PATIENCE_MIXED_SCALES = 2048


class Limits(NamedTuple):
    tol: Any
    max_steps: Any

    @classmethod
    def checked(cls, tol: Any, max_steps: Any) -> "Limits":
        check_scalar(tol, "tol", least=0)
        if not is_traced(max_steps):
            max_steps = whole_number(max_steps, "max_steps", 0, MOST_STEPS)
        return cls(tol if is_traced(tol) else float(tol), max_steps)


class Progress(NamedTuple):
    steps: jax.Array
    residual: jax.Array
    first_residual: jax.Array
    ceiling: jax.Array  # the residual above which the run has diverged
    push: jax.Array  # the longest update since the last audit
    halted: jax.Array  # by an audit
    # From the last audit that saw the run get anywhere:
    anchor: jax.Array
    anchor_step: jax.Array
    best_residual: jax.Array
    best_push: jax.Array


def begin(iterate: Iterate) -> Progress:
    steps, residual, push = jnp.zeros((), jnp.int32), iterate.residual, iterate.update_length
    anchor = Players.of(iterate.w).flatten(iterate.w)
    ceiling = jnp.clip(_BLOW_UP * residual, _BLOW_UP, jnp.finfo(residual.dtype).max)
    return Progress(steps, residual, residual, ceiling, push, jnp.array(False), anchor, steps, residual, push)


def count_step(progress: Progress, iterate: Iterate) -> Progress:
    push = jnp.maximum(progress.push, iterate.update_length)
    return progress._replace(steps=progress.steps + 1, residual=iterate.residual, push=push)


def _is_bounded(progress: Progress) -> jax.Array:
    return progress.residual <= progress.ceiling  # false for NaN


def is_running(progress: Progress, limits: Limits) -> jax.Array:
    unfinished = (progress.residual > limits.tol) & (progress.steps < limits.max_steps)
    return unfinished & _is_bounded(progress) & ~progress.halted


def audit(progress: Progress, w: PyTree) -> Progress:
    """Halt a run that is not finite, or whose updates have long been lost in the rounding of w."""
    players = Players.of(w)
    point = players.flatten(w)
    rounding, drift = _ROUNDING * players.epsilon * jnp.abs(point), jnp.abs(point - progress.anchor)
    # Zero or growing updates are a schedule's doing. Long ones that lead back to the anchor are a cycle.
    lost = (progress.push > 0) & (progress.push <= jnp.minimum(progress.best_push, rounding.sum()))
    idle = lost & (drift.sum() <= rounding.sum()) & (progress.residual >= progress.best_residual)
    patience = jnp.where((drift <= rounding).all(), _PATIENCE, _PATIENCE_MIXED_SCALES)
    stalled = idle & (progress.steps - progress.anchor_step >= patience)
    near_floor = progress.push <= rounding.sum()
    return progress._replace(
        push=jnp.zeros_like(progress.push),
        halted=stalled | ~jnp.isfinite(point).all(),
        anchor=jnp.where(idle, progress.anchor, point),
        anchor_step=jnp.where(idle, progress.anchor_step, progress.steps),
        # Records are kept only near the floor, where noise breaks them ever more rarely.
        best_residual=jnp.where(near_floor, jnp.minimum(progress.best_residual, progress.residual), progress.residual),
        best_push=jnp.where(near_floor, jnp.maximum(progress.best_push, progress.push), 0),
    )


def status_of(progress: Progress, w: PyTree, limits: Limits, defined: jax.Array) -> jax.Array:
    """The status of a run that has ended at w, where its losses are `defined` or not."""
    finite = defined & _is_bounded(progress) & jnp.isfinite(Players.of(w).flatten(w)).all()
    unfinished = jnp.where(progress.halted, int(Status.STALLED), int(Status.MAX_STEPS))
    status = jnp.where(progress.residual <= limits.tol, int(Status.CONVERGED), unfinished)
    return jnp.where(finite, status, int(Status.DIVERGED)).astype(jnp.int8)
