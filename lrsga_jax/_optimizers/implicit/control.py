"""The controller of the implicit step: which trials to accept, the next η, when to measure again and when to rest."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

# A trial's error is the correction that its step would have needed, over the length of that step.
ACCEPTED = 0.7
ABSURD = 100.0  # so far off that the pair says nothing about H at w
AIMED_AT = 0.5
_AIMED_AT_LIMITED = 0.33  # here M stays wrong, and so the error does not fall as the run goes on
_SHRINK, _GROW, _SHRINK_IF_ABSURD = 0.3, 10.0, 0.25  # factors of η

SETTLED = 1e-7  # the distance from the equilibrium, relative to w, that counts as there
_WEAKEST = 1e-3  # the weakest slope, beside M's typical one, that a damped step is trusted to reveal
FAINT = 1e-14  # a residual this far below its peak has vanished, even if w has not settled
ESCAPE = 1e15  # the growth of w, or of F beside a pole, at which play has run away
_NEAR_ZERO = 1000  # a variable this far below its typical size is measured against that fraction of it
_GREW = 10  # the growth of w from which rounding alone is no excuse
ROUNDING = 4  # spacings within which a backward error is nothing but rounding

# How long to wait. All are fitted, and a run that was slow so far gets more time.
SHORT_WAIT, LONG_WAIT = 3, 8  # trials
_LOST, _DOUBTFUL = 5, 2  # rejections in a row
_STALE_AFTER, _STALE_AFTER_COSTS = 10, 3  # trials, and further trials for each evaluation that measuring M costs
_DRIFT, _DRIFT_COSTS, _DRIFT_LIMITED = 100, 8, 200  # evaluations
_STUCK, _STUCK_COSTS, _STUCK_IF_SLOW = 1000, 20, 2000  # evaluations
_LONG_AGO = -100


class Verdict(enum.IntEnum):
    """From `FLOOR` on, the optimizer rests at w."""

    SEARCHING = 0
    SETTLED = 1  # w is at a stationary point, and further steps only polish it
    DRIFTING = 2  # F has all but vanished, while w does not settle
    FLOOR = 3  # w is as stationary as the precision allows
    STUCK = 4
    ESCAPED = 5
    UNDEFINED = 6  # F is not finite at the start


class History(NamedTuple):
    """Counts of evaluations and of trials, and the records that show progress."""

    trials: jax.Array
    rejections: jax.Array  # in a row
    since_measured: jax.Array  # trials
    checked_at: jax.Array  # the trial of the last check; negative before the first
    idle: jax.Array  # trials since a record that were rejected or hardly moved
    record_at: jax.Array  # the evaluation of the last record
    faint_since: jax.Array  # the last evaluation at which the residual mattered or the distance set a record
    best_residual: jax.Array
    best_distance: jax.Array
    first_residual: jax.Array
    peak_residual: jax.Array
    first_size: jax.Array

    @classmethod
    def start(cls, count: jax.Array, residual: jax.Array, size: jax.Array) -> "History":
        return cls(
            trials=jnp.int32(0),
            rejections=jnp.int32(0),
            since_measured=jnp.int32(0),
            checked_at=jnp.int32(_LONG_AGO),
            idle=jnp.int32(0),
            record_at=count,
            faint_since=count,
            best_residual=residual,
            best_distance=jnp.full_like(residual, jnp.inf),
            first_residual=residual,
            peak_residual=residual,
            first_size=size,
        )


def next_rate(rate: jax.Array, error: jax.Array, is_limited: bool) -> jax.Array:
    aim = _AIMED_AT_LIMITED if is_limited else AIMED_AT
    factor = jnp.maximum(aim / jnp.maximum(error, aim / _GROW), _SHRINK)
    return rate * jnp.where(error < ABSURD, factor, _SHRINK_IF_ABSURD)


def distance_left(move: jax.Array, w: jax.Array, sizes: jax.Array, relative_rate: jax.Array) -> jax.Array:
    """From a step to the relative distance of its goal. `relative_rate` is η in units of 1/‖M‖."""
    return (jnp.abs(move) / jnp.maximum(jnp.abs(w), sizes / _NEAR_ZERO)).max() * (1 + 1 / (_WEAKEST * relative_rate))


def after_trial(history: History, accepted: jax.Array, hardly_moved: jax.Array) -> History:
    return history._replace(
        trials=history.trials + 1,
        rejections=jnp.where(accepted, 0, history.rejections + 1),
        since_measured=history.since_measured + 1,
        idle=jnp.where(~accepted | hardly_moved, history.idle + 1, history.idle),
    )


def with_records(
    history: History, count: jax.Array, residual: jax.Array, distance: jax.Array, matters: jax.Array
) -> History:
    """Progress is a halving of the residual, or of the distance, which sees the rows that the residual hides."""
    lower, closer = residual < history.best_residual / 2, distance < history.best_distance / 2
    return history._replace(
        idle=jnp.where(lower | closer, 0, history.idle),
        record_at=jnp.where(lower | closer, count, history.record_at),
        faint_since=jnp.where(matters | closer, count, history.faint_since),
        best_residual=jnp.where(lower, residual, history.best_residual),
        best_distance=jnp.where(closer, distance, history.best_distance),
        peak_residual=jnp.maximum(history.peak_residual, residual),
    )


def is_idle(history: History, backward_error: jax.Array, epsilon: float) -> jax.Array:
    """Whether progress has ceased."""
    return history.idle >= jnp.where(backward_error <= ROUNDING * epsilon, SHORT_WAIT, LONG_WAIT + history.trials // 2)


def is_stale(history: History, cost: int | None) -> jax.Array:
    """Whether to measure M again. At a `cost` of d evaluations, that pays once the trials have cost as much."""
    lost = history.rejections >= _LOST
    if cost is None:
        return lost
    return lost | (
        history.since_measured
        >= jnp.where(history.rejections >= _DOUBTFUL, cost, _STALE_AFTER_COSTS * cost + _STALE_AFTER)
    )


def floor_is_credible(history: History, residual: jax.Array, size: jax.Array, tolerance: float) -> jax.Array:
    """Far enough out, any residual looks like rounding. So a w that grew must have brought it down."""
    return (size <= _GREW * history.first_size) | (residual <= tolerance * history.first_residual)


def has_escaped(history: History, residual: jax.Array, size: jax.Array) -> jax.Array:
    return (size / ESCAPE > history.first_size) | (residual / ESCAPE > jnp.maximum(history.first_residual, 1))


def gives_up(history: History, count: jax.Array, cost: int | None) -> tuple[jax.Array, jax.Array]:
    """Whether the run has drifted, and whether it has been stuck, for long enough."""
    drifting = count - history.faint_since >= (_DRIFT_LIMITED if cost is None else _DRIFT + _DRIFT_COSTS * cost)
    stuck = count - history.record_at >= jnp.minimum(history.record_at, _STUCK_IF_SLOW) + _STUCK + _STUCK_COSTS * (
        cost or 0
    )
    return drifting, stuck


def first_of(options: dict[int, jax.Array]) -> jax.Array:
    """The first key whose condition holds, or else 0."""
    return functools.reduce(
        lambda later, key: jnp.where(options[key], int(key), later), reversed(options), jnp.int32(0)
    )
