"""Secant pairs, and the interface of the estimates that are built from them."""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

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

    def absorb(self, players: Players, pair: Pair) -> Self:
        """M + (y − M s) sᵀ / ‖s‖²."""

    def skew_product(self, players: Players, gradient: Parts) -> Parts:
        """Â F, where Â is the skew part of M without its diagonal blocks."""


def secant_pair(
    players: Players, w: Parts, last_w: Parts, gradient: Parts, last_gradient: Parts, started: jax.Array
) -> Pair:
    step = [new - old for new, old in zip(w, last_w, strict=True)]
    change = [new - old for new, old in zip(gradient, last_gradient, strict=True)]
    # The update does not depend on the pair's scale, so the scale needs no derivative.
    length = jax.lax.stop_gradient(sum(jnp.abs(s).sum() for s in step))
    change_length = sum(jnp.abs(y).sum() for y in change)
    # A coordinate that stood still adds no rounding, however large it is.
    moved = sum(jnp.where(s == 0, 0, jnp.abs(x)).sum() for s, x in zip(step, w, strict=True))
    limits = jnp.finfo(players.dtype)
    usable = (
        started
        & (length > 2 * players.epsilon * moved + limits.tiny / limits.eps)
        & (length < 1 / limits.tiny)
        & (change_length * limits.max**-0.5 < length)
    )
    scale = 1 / jnp.where(usable, length, 1)
    return Pair(
        [jnp.where(usable, s, 0) * scale for s in step], [jnp.where(usable, y, 0) * scale for y in change], usable
    )
