"""The units in which the implicit step measures w and F, so that the user's own do not matter."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import matmul, one_norm
from lrsga_jax._game.players import Players

_BALANCING_ROUNDS = 3
_EVEN = 4.0  # G is left out while it stays within this factor of its mean, and applies in full past its square
_CHANCE = 2.0  # the factor by which a few random probes may misjudge a row of H
_SMALLEST_SIZE = 1e-4  # of a variable, beside the largest


class Rounding(NamedTuple):
    """The thresholds that follow from the precision."""

    epsilon: float

    @classmethod
    def of(cls, dtype: jnp.dtype) -> "Rounding":
        return cls(jnp.finfo(dtype).eps)  # type: ignore[arg-type]

    @property
    def probe(self) -> float:
        """The relative length of a probe. It is generous, since a variable's own scale is only guessed."""
        return self.epsilon ** (1 / 3)

    @property
    def ridge(self) -> float:
        """Keeps a system regular, at the cost of half the digits."""
        return self.epsilon**0.5

    @property
    def floor(self) -> float:
        """The backward error that a run may be left with at the limit of its precision. Fitted."""
        return self.epsilon**0.6

    @property
    def noise(self) -> float:
        """A row of H this far below the others may hold nothing but rounding. Fitted."""
        return self.epsilon**0.75

    @property
    def negligible(self) -> float:
        """Stands in for zero."""
        return self.epsilon**2


class Scales(NamedTuple):
    """A move of `variable[j]` changes F by about `row[j]`. Gradient play is slowed by G = row/variable."""

    variable: jax.Array
    row: jax.Array

    @property
    def metric(self) -> jax.Array:
        return self.row / self.variable


def by_player(players: Players, values: jax.Array) -> jax.Array:
    """For each coordinate, the mean over its player."""
    if players.are_rows:
        rows = values.reshape(players.count, -1)
        return jnp.broadcast_to(rows.mean(1, keepdims=True), rows.shape).ravel()
    parts = [values[rows] for rows in players.slices if rows.start < rows.stop]
    return jnp.concatenate([jnp.broadcast_to(part.mean(), part.shape) for part in parts])


def typical_sizes(w: jax.Array, peak: jax.Array) -> jax.Array:
    """What to compare a change of each variable with: its value or, near zero, what it has been, up to 1."""
    top = _largest_or_one(peak)
    return at_least(jnp.abs(w), jnp.clip(jnp.where(peak > 0, peak, top), _SMALLEST_SIZE * jnp.minimum(top, 1), 1))


def even_sizes(sizes: jax.Array) -> jax.Array:
    """Sizes in which a variable that happens to stay near zero does not count as a small one."""
    return at_least(sizes, jnp.minimum(1, sizes.max()))


def at_least(values: jax.Array, floor: jax.Array) -> jax.Array:
    """`jnp.maximum` would split the derivative at a tie, and these ties are the rule."""
    return jnp.where(values >= floor, values, floor)


def _largest_or_one(values: jax.Array) -> jax.Array:
    top = values.max()
    return jnp.where(top > 0, top, 1)


def balanced(matrix: jax.Array) -> Scales:
    """Scales that give the rows and columns of a Jacobian like lengths, by Sinkhorn's iteration."""
    tops = jnp.abs(matrix).max(1)
    squares = jnp.square(matrix / jnp.where(tops > 0, tops, 1)[:, None])

    def one_round(_: int, weights: jax.Array) -> jax.Array:
        rows = matmul(squares, weights)
        columns = matmul(1 / jnp.where(rows > 0, rows, 1), squares)
        matters = columns * weights > Rounding.of(matrix.dtype).noise ** 2
        return jnp.where(matters, 1 / jnp.where(matters, columns, 1), weights)

    weights = jax.lax.fori_loop(0, _BALANCING_ROUNDS, one_round, jnp.ones_like(tops))
    return Scales(jnp.sqrt(weights), tops * jnp.sqrt(jnp.where(tops > 0, matmul(squares, weights), 1)))


def sampled(moves: jax.Array, responses: jax.Array) -> Scales:
    """Scales from F's responses to random moves. They differ only as far as chance cannot explain."""
    variable = _evened(moves)
    metric = responses / moves
    return Scales(variable, variable * _evened(jnp.where(metric > 0, metric, _largest_or_one(metric))))


def _evened(values: jax.Array) -> jax.Array:
    logarithms = jnp.log(values)
    return jnp.exp(logarithms - jnp.clip(logarithms - logarithms.mean(), -jnp.log(_CHANCE), jnp.log(_CHANCE)))


def cautious(scales: Scales, gradient: jax.Array, sizes: jax.Array) -> Scales:
    """Slow down the rows that are flat, or would move their variable by more than w is long."""
    reach = one_norm(sizes / scales.variable) / len(sizes)
    row = jnp.maximum(scales.row, jnp.abs(gradient) / reach)
    top = _largest_or_one(row)
    return scales._replace(row=jnp.where(row > 0, jnp.maximum(row, Rounding.of(row.dtype).noise * top), top))


def only_if_uneven(scales: Scales) -> Scales:
    """Equal scales for a game that is about even, so that the run follows the players' own gradient play."""
    logarithms = jnp.log(jnp.stack([scales.variable, scales.metric]))
    middle = logarithms.mean(1, keepdims=True)
    # The derivative of this maximum can be 0/0, since XLA may round its entries twice and differently.
    spread = jnp.abs(jax.lax.stop_gradient(logarithms[1] - middle[1])).max()
    strength = jnp.clip(spread / math.log(_EVEN) - 1, 0, 1)
    variable, metric = jnp.exp(middle + strength * (logarithms - middle))
    return Scales(variable, variable * metric)
