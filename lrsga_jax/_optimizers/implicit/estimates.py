"""Two secant estimates M of the whole Jacobian. Each stands in for H, and learns from a move and F's change."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import Factors, matmul, norm, one_norm
from lrsga_jax._game.jacobian import Dense, System
from lrsga_jax._game.scaling import Units

_FORGETTING = 0.03  # the variance that each step adds in every direction, since H changes along the way


def _over(length: jax.Array, is_usable: jax.Array, *parts: jax.Array) -> list[jax.Array]:
    """The parts of a pair over its length, or zeros if it is not usable."""
    return [jnp.where(is_usable, part, 0) / jnp.where(is_usable, length, 1) for part in parts]


def _ridge(like: jax.Array) -> float:
    """It keeps a system regular, at the cost of half the digits."""
    return jnp.finfo(like.dtype).eps ** 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FullEstimate(Dense):
    """All of M, by Broyden's update, weighted as in a Kalman filter so that it spares what recent pairs taught."""

    covariance: jax.Array  # of M's error, by direction: 1 if unexplored, 0 if just measured

    @classmethod
    def start(cls, matrix: jax.Array) -> "FullEstimate":
        return cls(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))

    def steepness(self, units: Units) -> jax.Array:
        return (self.spread(units.variable) / units.row).mean()

    def absorbed(self, move: jax.Array, change: jax.Array, units: Units, is_usable: jax.Array) -> "FullEstimate":
        move, change = _over(one_norm(move / units.variable), is_usable, move, change)
        direction = move / units.variable
        unexplored = matmul(self.covariance, direction)
        gain = unexplored + _ridge(move) * direction  # or a direction that is already known would divide by zero
        weight = jnp.where(is_usable, jnp.maximum(matmul(gain, direction), _ridge(move) ** 4), 1)
        matrix = self.matrix + jnp.outer(change - self.times(move), gain / (weight * units.variable))
        added = jnp.where(is_usable, _FORGETTING, 0) * jnp.eye(len(move), dtype=move.dtype)
        return FullEstimate(matrix, self.covariance - jnp.outer(unexplored, unexplored / weight) + added)

    def doubted(self, is_doubted: jax.Array, forgets: jax.Array) -> "FullEstimate":
        """With every direction unexplored again, and perhaps with M = 0."""
        covariance = jnp.where(is_doubted, jnp.eye(len(self.matrix), dtype=self.matrix.dtype), self.covariance)
        return FullEstimate(jnp.where(forgets, 0, self.matrix), covariance)


class RecentEstimate(NamedTuple):
    """M = Y (SᵀS)⁻¹ Sᵀ, which fits the last m pairs at once.

    The pairs are rows of a ring buffer, in the `units`. A slot is empty if its overlap with itself is zero.
    """

    moves: jax.Array  # S
    changes: jax.Array  # Y
    overlaps: jax.Array  # SᵀS
    crossings: jax.Array  # SᵀY
    strengths: jax.Array  # the length of each change
    units: Units
    oldest: jax.Array  # the slot that the next pair takes

    @property
    def spread_back(self) -> None:
        return None

    @classmethod
    def start(cls, x: jax.Array, memory: int) -> "RecentEstimate":
        rows = jnp.zeros((memory, len(x)), x.dtype)
        squares = jnp.zeros((memory, memory), x.dtype)
        return cls(rows, rows, squares, squares, squares[0], Units(jnp.ones_like(x), jnp.ones_like(x)), jnp.int32(0))

    @property
    def _is_filled(self) -> jax.Array:
        return self.overlaps.diagonal() > 0

    @property
    def _regular_overlaps(self) -> jax.Array:
        """Moves that nearly repeat each other would turn the curvature of F into a huge M."""
        return self.overlaps + _ridge(self.moves) * jnp.eye(len(self.overlaps), dtype=self.overlaps.dtype)

    def _along_moves(self, move: jax.Array) -> jax.Array:
        return jnp.where(self._is_filled, matmul(self.moves, move / self.units.variable), 0)

    def times(self, vector: jax.Array) -> jax.Array:
        weights = jnp.linalg.solve(self._regular_overlaps, self._along_moves(vector))
        return matmul(weights, self.changes) * self.units.row

    def spread(self, sizes: jax.Array) -> jax.Array:
        """Nothing tells which variables a row depends on, so a typical one stands for them."""
        return self.units.row * (self.strengths.max() * (sizes / self.units.variable).mean())

    def steepness(self, units: Units) -> jax.Array:
        return self.strengths.max()

    def absorbed(self, move: jax.Array, change: jax.Array, units: Units, is_usable: jax.Array) -> "RecentEstimate":
        along = self._along_moves(move)  # XLA shares this pass over the history with `times`
        move = move / units.variable
        move, change, along = _over(norm(move), is_usable, move, change / units.row, along)
        memory = len(self.overlaps)
        slot = jnp.where(is_usable, self.oldest, memory)

        def written(array: jax.Array, value: jax.typing.ArrayLike) -> jax.Array:
            return array.at[slot].set(value, mode="drop")  # a write past the end is dropped

        def bordered(square: jax.Array, row: jax.Array, column: jax.Array) -> jax.Array:
            row, column = jnp.where(written(self._is_filled, True)[None], jnp.stack([row, column]), 0)
            return written(written(square, row).T, column).T

        moves = written(self.moves, move)
        changes = written(self.changes, change)
        overlap = written(along, 1)
        return RecentEstimate(
            moves=moves,
            changes=changes,
            overlaps=bordered(self.overlaps, overlap, overlap),
            crossings=bordered(self.crossings, matmul(changes, move), matmul(moves, change)),
            strengths=written(self.strengths, norm(change)),
            units=units,
            oldest=(self.oldest + is_usable.astype(jnp.int32)) % memory,
        )

    def doubted(self, is_doubted: jax.Array, forgets: jax.Array) -> "RecentEstimate":
        """The rows stay, since rewriting them would cost every update two more passes."""
        small = {name: jnp.where(forgets, 0, getattr(self, name)) for name in ("overlaps", "crossings", "strengths")}
        return self._replace(**small)  # type: ignore[arg-type]

    def blank_factors(self) -> Factors:
        return Factors.blank(len(self.overlaps), self.moves.dtype)

    def factorise(self, system: System) -> tuple[Factors, jax.Array]:
        """With S = D, K is D + M J. These are the factors of SᵀS + Sᵀ J D⁻¹ Y, whose determinant has the same sign."""
        if system.slopes is None:
            crossings = self.crossings * (system.units.metric[0] / system.damping[0])
        else:
            moves = system.slopes(self.changes * (self.units.row / system.damping)[None])
            crossings = jnp.where(self._is_filled[None], jax.vmap(self._along_moves, out_axes=1)(moves), 0)
        return Factors.of(self._regular_overlaps + crossings)

    def solve(self, factors: Factors, system: System, target: jax.Array) -> jax.Array:
        """By Woodbury's formula."""
        move = target / system.damping
        weights = factors.solve(self._along_moves(system.free(move)))
        return move - matmul(weights, self.changes) * self.units.row / system.damping
