"""Secant pairs, and the interface of the estimates that are built from them."""

import functools
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import is_large, one_norm
from lrsga_jax._game.players import Players, PyTree

Parts = list[jax.Array]  # a vector of R^d, in the pieces that an estimate works on


class Pair(NamedTuple):
    """A step s and its gradient change y, both divided by ‖s‖₁. Both are zero if the pair is not usable."""

    step: Parts
    gradient_change: Parts
    usable: jax.Array


class Estimate(Protocol):
    """A secant estimate M of the game Jacobian."""

    def split(self, players: Players, tree: PyTree, what: str = ...) -> Parts: ...

    def join(self, players: Players, parts: Parts) -> PyTree: ...

    def advance(self, players: Players, pair: Pair, gradient: Parts) -> tuple[Self, Parts]:
        """M + (y − M s) sᵀ / ‖s‖², and then Â F, where Â is its skew part without the diagonal blocks."""

    def saved(self, players: Players, w: PyTree, gradient: Parts) -> tuple[PyTree, Parts]:
        """Copies for the state. The caller may donate it with the parameters, so the two must share no buffer."""


def secant_pair(
    players: Players, w: Parts, last_w: Parts, gradient: Parts, last_gradient: Parts, started: jax.Array
) -> Pair:
    step = [new - old for new, old in zip(w, last_w, strict=True)]
    change = [new - old for new, old in zip(gradient, last_gradient, strict=True)]
    # The update does not depend on the pair's scale, so the scale needs no derivative.
    length = jax.lax.stop_gradient(_length(step))
    change_length = _length(change)
    is_clear = (_is_clear_large if is_large(w) else _is_clear)(players.epsilon, length, step, w)
    limits = jnp.finfo(players.dtype)
    usable = started & is_clear & (length < 1 / limits.tiny) & (change_length * limits.max**-0.5 < length)
    scale = 1 / jnp.where(usable, length, 1)
    return Pair(
        [jnp.where(usable, s, 0) * scale for s in step], [jnp.where(usable, y, 0) * scale for y in change], usable
    )


def _length(vector: Parts) -> jax.Array:
    return functools.reduce(jnp.add, map(one_norm, vector))


def _rounding(epsilon: float, size: jax.Array) -> jax.Array:
    limits = jnp.finfo(size.dtype)
    return 2 * epsilon * size + limits.tiny / limits.eps


def _is_clear(epsilon: float, length: jax.Array, step: Parts, w: Parts) -> jax.Array:
    """Whether the step is longer than its rounding. A coordinate that stood still adds none, however large it is."""
    moved = [jnp.where(s == 0, 0, x) for s, x in zip(step, w, strict=True)]
    return length > _rounding(epsilon, _length(moved))


@functools.partial(jax.jit, static_argnums=0)  # or else each call outside jit would compile the branches again
def _is_clear_large(epsilon: float, length: jax.Array, step: Parts, w: Parts) -> jax.Array:
    """The same. Most steps are clear even if every coordinate counts, which takes one pass to see and not four."""
    is_long = length > _rounding(epsilon, _length(w))
    return jax.lax.cond(is_long, lambda: is_long, lambda: _is_clear(epsilon, length, step, w))
