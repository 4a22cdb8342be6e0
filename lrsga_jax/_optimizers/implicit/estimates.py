"""Two secant estimates M of the whole Jacobian, each with the linear solve that the implicit step needs.

The system is K = (M + G/η) J + (I − J)/γ, where J is the projection's Jacobian. `damping` is G/η and
`stiffness` is 1/γ, both diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import AnyFactors, Factors, VectorFn, diagonal, matmul, norm, one_norm
from lrsga_jax._game.players import Players
from lrsga_jax._optimizers.implicit.scales import Rounding, Scales

_FORGETTING = 0.03  # the variance that each step adds in every direction, since H changes along the way


class System(NamedTuple):
    scales: Scales
    damping: jax.Array
    stiffness: jax.Array
    slopes: VectorFn | None  # applies J to each row of a matrix; None without sets


def _scaled(parts: tuple[jax.Array, ...], length: jax.Array, usable: jax.Array) -> tuple[jax.Array, ...]:
    """The parts of a pair over its length, or zeros if it is not usable."""
    return tuple(jnp.where(usable, part, 0) / jnp.where(usable, length, 1) for part in parts)


class FullEstimate(NamedTuple):
    """All of M, by Broyden's update, weighted as in a Kalman filter so that it spares what recent pairs taught."""

    matrix: jax.Array
    covariance: jax.Array  # of M's error, by direction: 1 if unexplored, 0 if just measured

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
        step, change = _scaled((step, change), one_norm(step / scales.variable), usable)
        direction = step / scales.variable
        unexplored = matmul(self.covariance, direction)
        rounding = Rounding.of(step.dtype)
        gain = unexplored + rounding.ridge * direction  # or a direction that is already known would divide by zero
        weight = jnp.where(usable, jnp.maximum(matmul(gain, direction), rounding.negligible), 1)
        matrix = self.matrix + jnp.outer(change - self.times(step), gain / (weight * scales.variable))
        added = jnp.where(usable & moved, _FORGETTING, 0) * jnp.eye(len(step), dtype=step.dtype)
        return FullEstimate(matrix, self.covariance - jnp.outer(unexplored, unexplored / weight) + added)

    def renewed(self, forget: jax.Array, was_measured: jax.Array) -> "FullEstimate":
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        return FullEstimate(
            jnp.where(forget, 0, self.matrix), jnp.where(forget | was_measured, identity, self.covariance)
        )

    def blank_factors(self) -> AnyFactors:
        return Factors.blank(len(self.matrix), self.matrix.dtype)

    def factor(self, system: System) -> tuple[AnyFactors, jax.Array]:
        """K's factors, and whether its determinant is positive."""
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        matrix = self.matrix + identity * system.damping[:, None]
        if system.slopes is not None:
            # J is symmetric, so applying it to the rows multiplies from the right.
            free, slopes = self.with_slopes(system.slopes, matrix, identity)
            matrix = free + (identity - slopes) * system.stiffness[:, None]
        return self.factorise(matrix / system.scales.row[:, None])

    def with_slopes(self, slopes: VectorFn, *matrices: jax.Array) -> list[jax.Array]:
        return jnp.split(slopes(jnp.concatenate(matrices)), len(matrices))

    def factorise(self, matrix: jax.Array) -> tuple[AnyFactors, jax.Array]:
        return Factors.of(matrix)

    def solve(self, factors: AnyFactors, system: System, target: jax.Array) -> jax.Array:
        return factors.solve(target / system.scales.row)


class RecentEstimate(NamedTuple):
    """M = Y (SᵀS)⁻¹ Sᵀ, which fits the last m pairs at once. It needs γ = η/G, so that K = G/η + M J.

    The pairs are rows of a ring buffer, in the scales' units. A slot is empty if its overlap with itself is zero.
    """

    steps: jax.Array
    changes: jax.Array
    overlaps: jax.Array  # SᵀS
    crossings: jax.Array  # SᵀY
    strengths: jax.Array  # the length of each change
    scales: Scales
    oldest: jax.Array

    @classmethod
    def start(cls, w: jax.Array, memory: int) -> "RecentEstimate":
        histories, squares = jnp.zeros((memory, len(w)), w.dtype), jnp.zeros((memory, memory), w.dtype)
        scales = Scales(jnp.ones_like(w), jnp.ones_like(w))
        return cls(
            steps=histories,
            changes=histories,
            overlaps=squares,
            crossings=squares,
            strengths=squares[0],
            scales=scales,
            oldest=jnp.int32(0),
        )

    @property
    def _is_filled(self) -> jax.Array:
        return diagonal(self.overlaps) > 0

    @property
    def _regular_overlaps(self) -> jax.Array:
        # Steps that nearly repeat each other would turn the curvature of F into a huge M.
        ridge = Rounding.of(self.overlaps.dtype).ridge
        return self.overlaps + ridge * jnp.eye(len(self.overlaps), dtype=self.overlaps.dtype)

    def _along_steps(self, move: jax.Array) -> jax.Array:
        return jnp.where(self._is_filled, matmul(self.steps, move / self.scales.variable), 0)

    def times(self, vector: jax.Array) -> jax.Array:
        weights = jnp.linalg.solve(self._regular_overlaps, self._along_steps(vector))
        return matmul(weights, self.changes) * self.scales.row

    def magnitude(self, scales: Scales) -> jax.Array:
        return self.strengths.max()

    def absorb(
        self, step: jax.Array, change: jax.Array, scales: Scales, usable: jax.Array, moved: jax.Array
    ) -> "RecentEstimate":
        along = self._along_steps(step)  # XLA shares this pass over the history with `times`
        step, change = step / scales.variable, change / scales.row
        step, change, along = _scaled((step, change, along), norm(step), usable)
        memory = len(self.overlaps)
        slot = jnp.where(usable, self.oldest, memory)  # a write past the end is dropped
        steps, changes = self.steps.at[slot].set(step, mode="drop"), self.changes.at[slot].set(change, mode="drop")
        is_filled = self._is_filled.at[slot].set(True, mode="drop")

        def bordered(square: jax.Array, row: jax.Array, column: jax.Array) -> jax.Array:
            row, column = jnp.where(is_filled, row, 0), jnp.where(is_filled, column, 0)
            return square.at[slot].set(row, mode="drop").at[:, slot].set(column, mode="drop")

        overlap = along.at[slot].set(1, mode="drop")
        return RecentEstimate(
            steps=steps,
            changes=changes,
            overlaps=bordered(self.overlaps, overlap, overlap),
            crossings=bordered(self.crossings, matmul(changes, step), matmul(steps, change)),
            strengths=self.strengths.at[slot].set(norm(change), mode="drop"),
            scales=scales,
            oldest=(self.oldest + usable.astype(jnp.int32)) % memory,
        )

    def renewed(self, forget: jax.Array, was_measured: jax.Array) -> "RecentEstimate":
        """The histories stay, since rewriting them would cost every update two more passes."""
        small = {name: jnp.where(forget, 0, getattr(self, name)) for name in ("overlaps", "crossings", "strengths")}
        return self._replace(**small)  # type: ignore[arg-type]

    def blank_factors(self) -> AnyFactors:
        return Factors.blank(len(self.overlaps), self.steps.dtype)

    def factor(self, system: System) -> tuple[AnyFactors, jax.Array]:
        """Of SᵀS + Sᵀ J (η/G) Y, whose determinant has the sign of K's."""
        if system.slopes is None:
            crossings = self.crossings * (system.scales.metric[0] / system.damping[0])
        else:
            moves = system.slopes(self.changes * (self.scales.row / system.damping)[None])
            crossings = jnp.where(self._is_filled[None], jax.vmap(self._along_steps, out_axes=1)(moves), 0)
        return Factors.of(self._regular_overlaps + crossings)

    def solve(self, factors: AnyFactors, system: System, target: jax.Array) -> jax.Array:
        """By Woodbury's formula."""
        move = target / system.damping
        weights = factors.solve(self._along_steps(move if system.slopes is None else system.slopes(move[None])[0]))
        return move - matmul(weights, self.changes) * self.scales.row / system.damping


Estimate = FullEstimate | RecentEstimate
