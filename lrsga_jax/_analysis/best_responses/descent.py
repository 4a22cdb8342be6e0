"""Projected gradient descent from one start, in compiled code.

Its job is to bring many starts cheaply to the bottom of their valleys, and not to be exact. The length of a step is
that of Barzilai and Borwein. Such steps do not lower the merit every time, so one is accepted if it beats the worst of
the last few, as in the spectral projected gradient method of Birgin, Martínez and Raydan.

Lengths are in units of `size`, and a step is kept as its length and not as a rate, so nothing overflows in float32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import select
from lrsga_jax._game.linearization import positive

_MEMORY = 6  # a step must beat the worst of so many earlier ones
_ARMIJO = 1e-4  # by this share of what the slope promised
_FIRST_STEP = 0.3
_GROW = 8
_SHRINK = 5


class Point(NamedTuple):
    """A strategy of one player and what is known of it. For several strategies, each field has a row for each."""

    x: Any
    loss: Any  # infinite where it is undefined
    merit: Any  # what descent lowers: the loss, and any penalty for the constraints
    slope: Any  # the gradient of the merit
    excess: Any  # by how much it misses each constraint: zero for an inequality that holds

    def take(self, rows: Any) -> "Point":
        return Point(*(field[rows] for field in self))


class _Descent(NamedTuple):
    steps: jax.Array  # −1 until the start is evaluated
    x: jax.Array  # the last point that was accepted
    slope: jax.Array  # there
    recent: jax.Array  # the merits of the last steps, the latest first
    push: jax.Array  # the next step's length, before the projection
    stride: jax.Array  # the longest push that was accepted
    has_rested: jax.Array
    best: Point


def descend(
    at: Callable[[jax.Array], Point], start: jax.Array, size: jax.Array, steps: jax.Array, constraints: int
) -> Point:
    """The best point on the way. `at` projects a point and evaluates it, with so many `constraints`.

    With no steps it only evaluates the start, so a game's code is compiled once for both uses.
    """

    def step(now: _Descent) -> _Descent:
        direction = now.slope / positive(jnp.abs(now.slope).max())
        return _after(now, at(now.x - now.push * size * direction), size)

    zero = jnp.zeros_like(size)
    # The first step has no length, so it evaluates the start, which then replaces this point.
    unknown = Point(start, zero, zero, start, jnp.zeros(constraints, start.dtype))
    first = _Descent(
        jnp.int32(-1), start, jnp.zeros_like(start), jnp.full(_MEMORY, zero), zero, zero + 1, jnp.array(False), unknown
    )
    return jax.lax.while_loop(lambda now: (now.steps < steps) & ~now.has_rested, step, first).best


def _after(now: _Descent, trial: Point, size: jax.Array) -> _Descent:
    """Accept or reject the trial, and choose the next step's length."""
    epsilon = float(jnp.finfo(size.dtype).eps)
    begins = now.steps < 0
    move = (trial.x - now.x) / size
    length = jnp.abs(move).max()
    reach = jnp.abs(trial.x).max() / size
    is_accepted = begins | (trial.merit <= now.recent.max() + _ARMIJO * size * (now.slope * move).sum())

    # An infinite slope, as of a root at zero, still tells the way.
    is_infinite = jnp.isinf(trial.slope)
    slope = jnp.nan_to_num(jnp.where(is_infinite.any(), jnp.sign(trial.slope) * is_infinite, trial.slope))
    steepest = positive(jnp.abs(slope).max())
    way = move / positive(length)
    curvature = (way * (slope - now.slope)).sum() / steepest
    longer = _GROW * now.push * (steepest / positive(jnp.abs(now.slope).max()))
    secant = jnp.where(curvature > 0, length * jnp.square(way).sum() / positive(curvature), longer)

    stride = jnp.where(is_accepted, jnp.minimum(jnp.maximum(now.stride, now.push), _GROW * (1 + reach)), now.stride)
    push = jnp.where(is_accepted, secant, now.push / _SHRINK)

    is_lost = length <= 4 * epsilon * jnp.abs(now.x).max() / size + epsilon**2
    # A long push that the set all but cancels leaves nothing to gain.
    is_cornered = is_accepted & (now.push >= 1) & (length <= epsilon**0.5)
    has_run_away = (trial.merit == -jnp.inf) | (is_accepted & (reach > 1 / epsilon))
    merit = jnp.where(is_accepted, trial.merit, now.recent[0])
    return _Descent(
        steps=now.steps + 1,
        x=jnp.where(is_accepted, trial.x, now.x),
        slope=jnp.where(is_accepted, slope, now.slope),
        recent=jnp.where(begins, merit, jnp.append(merit, now.recent[:-1])),
        # A leap from one plateau to another would look like progress, so strides grow by degrees.
        push=jnp.where(begins, _FIRST_STEP, jnp.minimum(push, _GROW * stride)),
        stride=stride,
        has_rested=jnp.where(begins, ~jnp.isfinite(merit), is_lost | is_cornered | has_run_away),
        # A tie may be rounding, and the slope knows better.
        best=select(begins | (trial.merit <= now.best.merit), trial, now.best),
    )
