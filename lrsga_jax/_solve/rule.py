"""The stopping rule, which `solve` and the sweep engine share.

The residual is tested after every step. The costlier test for a stall runs every `AUDIT_EVERY` steps.
The implicit step judges its own run, so there the rule only sets its verdict beside `tol`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.checks import MOST_STEPS, check_scalar, is_traced, whole_number
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._optimizers.implicit.control import SETTLED, Verdict
from lrsga_jax._solve.result import Status
from lrsga_jax._solve.step import Iterate, Outlook

AUDIT_EVERY = 32
DEFAULT_TOL = 1e-6
_LOOSEST_DISTANCE = 1e-3
_BLOW_UP = 1e8
_ROUNDING = 16  # spacings of w within which a run counts as standing still
_PATIENCE = 128
# When small coordinates still move beside a large one, they may be slow and not stuck.
_PATIENCE_MIXED_SCALES = 2048


class Limits(NamedTuple):
    tol: Any
    max_steps: Any
    accepts_floor: Any = False  # whether the precision's floor counts as converged

    @classmethod
    def checked(cls, tol: Any, max_steps: Any) -> "Limits":
        if tol is None:
            return cls.checked(DEFAULT_TOL, max_steps)._replace(accepts_floor=True)
        check_scalar(tol, "tol", least=0)
        if not is_traced(max_steps):
            max_steps = whole_number(max_steps, "max_steps", 0, MOST_STEPS)
        return cls(tol if is_traced(tol) else float(tol), max_steps)


class Watch(NamedTuple):
    """What the audits keep."""

    ceiling: jax.Array  # the residual above which the run has diverged
    push: jax.Array  # the longest update since the last audit
    # From the last audit that saw the run get anywhere:
    anchor: jax.Array
    anchor_step: jax.Array
    best_residual: jax.Array
    best_push: jax.Array


class Progress(NamedTuple):
    steps: jax.Array  # −1 until the start has been evaluated
    residual: jax.Array
    first_residual: jax.Array
    halted: jax.Array  # by an audit
    view: Watch | Outlook


def begin(iterate: Iterate) -> Progress:
    steps, residual, push = jnp.zeros((), jnp.int32), iterate.residual, iterate.update_length
    if iterate.outlook is not None:
        return Progress(steps - 1, residual, residual, jnp.array(False), iterate.outlook)
    anchor = Players.of(iterate.w).flatten(iterate.w)
    ceiling = jnp.clip(_BLOW_UP * residual, _BLOW_UP, jnp.finfo(residual.dtype).max)
    return Progress(steps, residual, residual, jnp.array(False), Watch(ceiling, push, anchor, steps, residual, push))


def count_step(progress: Progress, iterate: Iterate) -> Progress:
    counted = progress._replace(steps=progress.steps + 1, residual=iterate.residual)
    if isinstance(watch := progress.view, Watch):
        return counted._replace(view=watch._replace(push=jnp.maximum(watch.push, iterate.update_length)))
    assert iterate.outlook is not None
    first = jnp.where(progress.steps < 0, iterate.residual, progress.first_residual)
    return counted._replace(first_residual=first, view=iterate.outlook)


def _is_bounded(progress: Progress) -> jax.Array:
    if isinstance(progress.view, Watch):
        return progress.residual <= progress.view.ceiling  # false for NaN
    return progress.view.verdict < int(Verdict.ESCAPED)


def _is_halted(progress: Progress) -> jax.Array:
    if isinstance(progress.view, Watch):
        return progress.halted
    return progress.halted | (progress.view.verdict >= int(Verdict.FLOOR))


def _has_converged(progress: Progress, limits: Limits) -> jax.Array:
    is_small = progress.residual <= limits.tol
    if isinstance(progress.view, Watch):
        return is_small
    distance, verdict = progress.view
    # A loose tol asks for a loose w too.
    is_near = (limits.tol > DEFAULT_TOL) & (
        distance <= jnp.minimum(limits.tol / DEFAULT_TOL * SETTLED, _LOOSEST_DISTANCE)
    )
    has_settled = is_near | ((verdict > int(Verdict.SEARCHING)) & (verdict <= int(Verdict.FLOOR)))
    return (is_small & has_settled) | (limits.accepts_floor & (verdict == int(Verdict.FLOOR)))


def is_running(progress: Progress, limits: Limits) -> jax.Array:
    unfinished = ~_has_converged(progress, limits) & (progress.steps < limits.max_steps)
    return unfinished & _is_bounded(progress) & ~_is_halted(progress)


def audit(progress: Progress, w: PyTree) -> Progress:
    """Halt a run that is not finite, or whose updates have long been lost in the rounding of w."""
    if not isinstance(watch := progress.view, Watch):
        return progress
    players = Players.of(w)
    point = players.flatten(w)
    rounding, drift = _ROUNDING * players.epsilon * jnp.abs(point), jnp.abs(point - watch.anchor)
    # Zero or growing updates are a schedule's doing. Long ones that lead back to the anchor are a cycle.
    lost = (watch.push > 0) & (watch.push <= jnp.minimum(watch.best_push, rounding.sum()))
    idle = lost & (drift.sum() <= rounding.sum()) & (progress.residual >= watch.best_residual)
    patience = jnp.where((drift <= rounding).all(), _PATIENCE, _PATIENCE_MIXED_SCALES)
    stalled = idle & (progress.steps - watch.anchor_step >= patience)
    near_floor = watch.push <= rounding.sum()
    watch = watch._replace(
        push=jnp.zeros_like(watch.push),
        anchor=jnp.where(idle, watch.anchor, point),
        anchor_step=jnp.where(idle, watch.anchor_step, progress.steps),
        # Records are kept only near the floor, where noise breaks them ever more rarely.
        best_residual=jnp.where(near_floor, jnp.minimum(watch.best_residual, progress.residual), progress.residual),
        best_push=jnp.where(near_floor, jnp.maximum(watch.best_push, watch.push), 0),
    )
    return progress._replace(halted=stalled | ~jnp.isfinite(point).all(), view=watch)


def status_of(progress: Progress, w: PyTree, limits: Limits, defined: jax.Array) -> jax.Array:
    """The status of a run that has ended at w, where its losses are `defined` or not."""
    finite = defined & _is_bounded(progress) & jnp.isfinite(Players.of(w).flatten(w)).all()
    unfinished = jnp.where(_is_halted(progress), int(Status.STALLED), int(Status.MAX_STEPS))
    status = jnp.where(_has_converged(progress, limits), int(Status.CONVERGED), unfinished)
    return jnp.where(finite, status, int(Status.DIVERGED)).astype(jnp.int8)
