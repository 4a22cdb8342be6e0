"""Secant pairs, and the settings of the estimates that are built from them.

A step s = w⁺ − w and the change y = F(w⁺) − F(w) are a *secant pair*: y ≈ H s. An estimate M of H learns from each pair
that is *usable*, which means finite and not lost in rounding.

MultiLRSGA has two estimates, in `dense.py` and `limited.py`, with the same methods:

- `split` cuts a tree shaped as w into the `Parts` that the estimate works on, and `join` undoes that.
- `absorb` is the one place where a pair updates M.
- `skew_product` is the one place where Â, the skew part of M without its diagonal blocks, is applied to a vector.
- `condensed` gives the estimate, the players and the pair just absorbed in fewer coordinates, if it can.
- `saved` copies w and F for the state. The caller may donate that with the parameters, so they must share no buffer.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from lrsga_jax._common.checks import device_memory, gigabytes, is_traced, whole_number
from lrsga_jax._common.linear import is_large, one_norm
from lrsga_jax._game.players import Players, PyTree

Parts = list[jax.Array]  # a vector of R^d, in the pieces that an estimate works on
InitialMatrix: TypeAlias = jax.typing.ArrayLike | Callable[[PyTree], jax.typing.ArrayLike] | None

MOST_PAIRS = 1000


class Pair(NamedTuple):
    """A step s and its gradient change y, both divided by ‖s‖₁. Both are zero if the pair is not usable."""

    step: Parts
    gradient_change: Parts
    usable: jax.Array
    length: jax.Array  # ‖s‖₁
    steepness: jax.Array  # ‖y‖₁ / ‖s‖₁


class Ends(NamedTuple):
    """Both ends of the last step."""

    players: Players
    w: Parts
    last_w: Parts
    gradient: Parts
    last_gradient: Parts
    has_started: jax.Array


def secant_pair(ends: Ends) -> Pair:
    """The first update has none, since it has no last gradient."""
    limits = jnp.finfo(ends.players.dtype)
    step = jax.tree.map(jnp.subtract, ends.w, ends.last_w)
    change = jax.tree.map(jnp.subtract, ends.gradient, ends.last_gradient)
    # The update does not depend on the pair's scale, so the scale needs no derivative.
    length = jax.lax.stop_gradient(length_of(step))
    rise = jax.lax.stop_gradient(length_of(change))
    is_in_range = (length < 1 / limits.tiny) & (rise * limits.max**-0.5 < length)
    usable = ends.has_started & _is_clear(ends.players.epsilon, length, step, ends.w) & is_in_range
    scale = 1 / jnp.where(usable, length, 1)
    step, change = jax.tree.map(lambda part: jnp.where(usable, part, 0) * scale, (step, change))
    return Pair(step, change, usable, length, jnp.where(usable, rise * scale, 0))


def length_of(vector: Parts) -> jax.Array:
    """The 1-norm."""
    return functools.reduce(jnp.add, map(one_norm, vector))


@functools.partial(jax.jit, inline=True)  # or else each call outside jit would compile the branches again
def _is_clear(epsilon: float, length: jax.Array, step: Parts, w: Parts) -> jax.Array:
    """Whether the step is longer than its rounding. A coordinate that stood still adds none, however large it is."""
    limits = jnp.finfo(length.dtype)

    def beats_rounding_of(parts: Parts) -> jax.Array:
        return length > 2 * epsilon * length_of(parts) + limits.tiny / limits.eps

    def by_those_that_moved() -> jax.Array:
        return beats_rounding_of(jax.tree.map(lambda s, x: jnp.where(s == 0, 0, x), step, w))

    if not is_large(w):
        return by_those_that_moved()
    # Most steps are clear even if every coordinate counts. That is quicker to see, and saves a tenth of the time.
    return jax.lax.cond(beats_rounding_of(w), lambda: True, by_those_that_moved)


def check_estimate(memory: int | None, initial_matrix: InitialMatrix) -> None:
    if memory is not None and initial_matrix is not None:
        raise ValueError("The limited-memory form starts from M = 0. Drop either memory or initial_matrix.")
    if memory is not None and not is_traced(memory):  # inject_hyperparams traces it after init
        check_memory(memory)


def check_memory(memory: int, players: Players | None = None) -> int:
    """`memory` as an int. Given the players, its pairs must fit too, and a copy of them during a step."""
    count = whole_number(memory, "memory", 1)
    if count > MOST_PAIRS:
        raise ValueError(
            f"memory={count:,} is too large: the limit is {MOST_PAIRS:,} pairs. From 5 to 20 is usual, "
            "and memory=None keeps all of M."
        )
    if players is not None and (size := 4 * count * players.dimension * players.dtype.itemsize) > device_memory():
        raise MemoryError(
            f"With memory={count} and {players.dimension:,} variables, a step may need {gigabytes(size)}, but the "
            f"device has {gigabytes(device_memory())}. Use a smaller memory."
        )
    return count
