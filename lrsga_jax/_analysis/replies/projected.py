"""Projected gradient descent from one start, in compiled code, with the step lengths of Barzilai and Borwein.

Lengths are in units of `size`, and a step is kept as its length and not as a rate, so nothing overflows in float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import select
from lrsga_jax._game.linearization import positive

_MEMORY = 6  # a step must beat the worst of so many earlier ones
_ARMIJO = 1e-4
_FIRST_STEP, _GROW, _SHRINK = 0.3, 8, 5


class Point(NamedTuple):
    x: jax.Array
    loss: jax.Array  # infinite where it is undefined
    merit: jax.Array  # what descent lowers
    slope: jax.Array  # its gradient
    values: jax.Array  # of the constraints


class _Descent(NamedTuple):
    steps: jax.Array  # −1 until the start is evaluated
    x: jax.Array
    slope: jax.Array
    recent: jax.Array  # merits, the latest first
    extent: jax.Array  # of the start
    push: jax.Array  # the next step's length, before the projection
    stride: jax.Array  # the longest push that was accepted
    has_rested: jax.Array
    best: Point


def descend(
    at: Callable[[jax.Array], Point], start: jax.Array, size: jax.Array, steps: jax.Array, count: int
) -> tuple[Point, jax.Array]:
    """The best point on the way, and whether descent came to rest. `at` projects, and gives `count` values.

    With no steps it evaluates the start, so a game's code is compiled once for both uses.
    """
    zero, zeros = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    first = _Descent(
        steps=jnp.int32(-1),
        x=start,
        slope=zeros,
        recent=jnp.zeros(_MEMORY, start.dtype),
        extent=zero,
        push=zero,
        stride=zero,
        has_rested=jnp.array(False),
        best=Point(start, zero, zero, zeros, jnp.zeros(count, start.dtype)),
    )

    def step(now: _Descent) -> _Descent:
        direction = now.slope / positive(jnp.abs(now.slope).max())
        trial = at(jnp.where(now.steps < 0, start, now.x - now.push * size * direction))
        return _after(now, trial, size)

    end = jax.lax.while_loop(lambda now: (now.steps < steps) & ~now.has_rested, step, first)
    return end.best, end.has_rested


def _after(now: _Descent, trial: Point, size: jax.Array) -> _Descent:
    epsilon, begins, slope = float(jnp.finfo(size.dtype).eps), now.steps < 0, _usable(trial.slope)
    move, reach = (trial.x - now.x) / size, jnp.abs(trial.x).max() / size
    length, steepest = jnp.abs(move).max(), positive(jnp.abs(slope).max())
    is_accepted = begins | (trial.merit <= now.recent.max() + _ARMIJO * size * (now.slope * move).sum())

    # A step that is lost in the rounding of a far start would look like rest.
    extent = jnp.where(begins, jnp.maximum(1, epsilon**0.5 * reach), now.extent)
    stride = jnp.where(is_accepted, jnp.minimum(jnp.maximum(now.stride, now.push), _GROW * (1 + reach)), now.stride)
    stride = jnp.where(begins, extent, stride)
    way = move / positive(length)
    bend = (way * (slope - now.slope)).sum() / steepest
    longer = _GROW * now.push * (steepest / positive(jnp.abs(now.slope).max()))
    secant = jnp.where(bend > 0, length * jnp.square(way).sum() / positive(bend), longer)
    push = jnp.where(begins, _FIRST_STEP * extent, jnp.where(is_accepted, secant, now.push / _SHRINK))

    is_lost = length <= 4 * epsilon * jnp.abs(now.x).max() / size + epsilon**2
    # A long push that the set all but cancels leaves nothing to gain.
    is_cornered = is_accepted & (now.push >= extent) & (length <= epsilon**0.5 * extent)
    has_left = (trial.merit == -jnp.inf) | (is_accepted & (reach > extent / epsilon))
    merit = jnp.where(is_accepted, trial.merit, now.recent[0])
    return _Descent(
        steps=now.steps + 1,
        x=jnp.where(is_accepted, trial.x, now.x),
        slope=jnp.where(is_accepted, slope, now.slope),
        recent=jnp.where(begins, merit, jnp.concatenate([merit[None], now.recent[:-1]])),
        extent=extent,
        # A leap from one plateau to another would look like progress, so strides grow by degrees.
        push=jnp.minimum(push, _GROW * stride),
        stride=stride,
        has_rested=jnp.where(begins, ~jnp.isfinite(trial.merit), is_lost | is_cornered | has_left),
        # A tie may be rounding, and the slope knows better.
        best=select(begins | (trial.merit <= now.best.merit), trial, now.best),
    )


def _usable(slope: jax.Array) -> jax.Array:
    """An infinite slope, as of a root at zero, still tells the way."""
    is_infinite = jnp.isinf(slope)
    return jnp.where(
        jnp.isnan(slope) | (is_infinite.any() & ~is_infinite), 0, jnp.where(is_infinite, jnp.sign(slope), slope)
    )
