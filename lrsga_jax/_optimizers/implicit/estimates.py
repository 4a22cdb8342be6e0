"""Two secant estimates M of the whole Jacobian, each with the linear solve that the implicit step needs.

The system is K = (M + G/η) J + (I − J)/γ, where J is the projection's Jacobian. `damping` is G/η and
`stiffness` is 1/γ, both diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import Factors, VectorFn, extent, matmul, norm
from lrsga_jax._game.players import Players
from lrsga_jax._optimizers.implicit.scales import Scales

_FORGETTING = 0.03  # the doubt that each step adds in every direction, since H changes along the way


class System(NamedTuple):
    scales: Scales
    damping: jax.Array
    stiffness: jax.Array
    slopes: VectorFn | None  # applies J to each row of a matrix; None without sets


def _scaled_pair(step: jax.Array, change: jax.Array, length: jax.Array, usable: jax.Array) -> tuple[jax.Array, ...]:
    """The pair over its length, or zeros if it is not usable."""
    return tuple(jnp.where(usable, part, 0) / jnp.where(usable, length, 1) for part in (step, change))


class FullEstimate(NamedTuple):
    """All of M, by Broyden's update, weighted as in a Kalman filter so that it spares what recent pairs taught."""

    matrix: jax.Array
    doubt: jax.Array  # of the directions: 1 if unexplored, 0 if just measured

    @classmethod
    def start(cls, matrix: jax.Array) -> "FullEstimate":
        return cls(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))

    def times(self, vector: jax.Array) -> jax.Array:
        return matmul(self.matrix, vector)

    def own_times(self, players: Players, vector: jax.Array) -> jax.Array:
        """With the players' own blocks alone."""
        owners = jnp.asarray(players.owners)
        return jnp.where(owners[:, None] == owners[None], self.matrix * vector[None], 0).sum(1)

    def magnitude(self, scales: Scales) -> jax.Array:
        """The typical length of M's response to a unit step, in the scales' units."""
        squares = jnp.square(self.matrix * scales.variable[None] / scales.row[:, None])
        return jnp.sqrt(squares.sum() / len(squares) + jnp.finfo(squares.dtype).tiny)

    def absorb(
        self, step: jax.Array, change: jax.Array, scales: Scales, usable: jax.Array, moved: jax.Array
    ) -> "FullEstimate":
        step, change = _scaled_pair(step, change, extent(step / scales.variable), usable)
        direction = step / scales.variable
        unexplored = matmul(self.doubt, direction)
        # The second term keeps a direction that is already known from dividing by zero.
        gain = unexplored + jnp.finfo(step.dtype).eps ** 0.5 * direction
        weight = jnp.where(usable, jnp.maximum(matmul(gain, direction), jnp.finfo(step.dtype).eps ** 2), 1)
        matrix = self.matrix + jnp.outer(change - self.times(step), gain / (weight * scales.variable))
        added = jnp.where(usable & moved, _FORGETTING, 0) * jnp.eye(len(step), dtype=step.dtype)
        return FullEstimate(matrix, self.doubt - jnp.outer(unexplored, unexplored / weight) + added)

    def renewed(self, forget: jax.Array, doubt: jax.Array) -> "FullEstimate":
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        return FullEstimate(jnp.where(forget, 0, self.matrix), jnp.where(forget | doubt, identity, self.doubt))

    def blank_factors(self) -> Factors:
        return Factors.blank(len(self.matrix), self.matrix.dtype)

    def factor(self, system: System) -> tuple[Factors, jax.Array]:
        """K's factors, and whether its determinant is positive."""
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        matrix = self.matrix + identity * system.damping[:, None]
        if system.slopes is not None:
            # J is symmetric, so applying it to the rows multiplies from the right.
            free, slopes = jnp.split(system.slopes(jnp.concatenate([matrix, identity])), 2)
            matrix = free + (identity - slopes) * system.stiffness[:, None]
        return Factors.of(matrix / system.scales.row[:, None])

    def solve(self, factors: Factors, system: System, target: jax.Array) -> jax.Array:
        return factors.solve(target / system.scales.row)


class RecentEstimate(NamedTuple):
    """M = Y (SᵀS)⁻¹ Sᵀ, which fits the last m pairs at once. It needs γ = η/G, so that K = G/η + M J."""

    steps: jax.Array  # the rows of a ring buffer, in the scales' units
    changes: jax.Array
    overlaps: jax.Array  # SᵀS
    strengths: jax.Array  # the length of each change, in the scales' units
    variable: jax.Array  # the scale that the steps were divided by
    oldest: jax.Array

    @classmethod
    def start(cls, w: jax.Array, memory: int) -> "RecentEstimate":
        def zeros(*shape: int) -> jax.Array:
            return jnp.zeros((memory, *shape), w.dtype)

        return cls(zeros(len(w)), zeros(len(w)), zeros(memory), zeros(), jnp.ones_like(w), jnp.zeros((), jnp.int32))

    @property
    def _regular_overlaps(self) -> jax.Array:
        # Steps that nearly repeat each other would turn the curvature of F into a huge M.
        ridge = jnp.finfo(self.overlaps.dtype).eps ** 0.5
        return self.overlaps + ridge * jnp.eye(len(self.overlaps), dtype=self.overlaps.dtype)

    def times(self, vector: jax.Array) -> jax.Array:
        weights = jnp.linalg.solve(self._regular_overlaps, matmul(self.steps, vector / self.variable))
        return matmul(weights, self.changes)

    def magnitude(self, scales: Scales) -> jax.Array:
        return self.strengths.max()

    def absorb(
        self, step: jax.Array, change: jax.Array, scales: Scales, usable: jax.Array, moved: jax.Array
    ) -> "RecentEstimate":
        step, change = _scaled_pair(step, change, norm(step / scales.variable), usable)
        memory, direction = len(self.overlaps), step / scales.variable
        slot = jnp.where(usable, self.oldest, memory)  # a write past the end is dropped
        steps = self.steps.at[slot].set(direction, mode="drop")
        overlap = matmul(steps, direction)
        return RecentEstimate(
            steps,
            self.changes.at[slot].set(change, mode="drop"),
            self.overlaps.at[slot].set(overlap, mode="drop").at[:, slot].set(overlap, mode="drop"),
            self.strengths.at[slot].set(norm(change / scales.row), mode="drop"),
            scales.variable,
            (self.oldest + usable) % memory,
        )

    def renewed(self, forget: jax.Array, doubt: jax.Array) -> "RecentEstimate":
        blank = self.start(self.variable, len(self.overlaps))
        return jax.tree.map(lambda new, old: jnp.where(forget, new, old), blank, self)

    def blank_factors(self) -> Factors:
        return Factors.blank(len(self.overlaps), self.steps.dtype)

    def _read(self, system: System, rows: jax.Array) -> jax.Array:
        """Sᵀ J (η/G), applied to each row."""
        moves = rows / system.damping[None]
        return matmul(self.steps, ((moves if system.slopes is None else system.slopes(moves)) / self.variable[None]).T)

    def factor(self, system: System) -> tuple[Factors, jax.Array]:
        return Factors.of(self._regular_overlaps + self._read(system, self.changes))

    def solve(self, factors: Factors, system: System, target: jax.Array) -> jax.Array:
        """By Woodbury's formula."""
        return (target - matmul(factors.solve(self._read(system, target[None])[:, 0]), self.changes)) / system.damping


Estimate = FullEstimate | RecentEstimate
