"""One player's own problem, with the others held still. All players share its compiled code."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._game.game import Game, loss_of
from lrsga_jax._game.problem import Problem, free_numbers
from lrsga_jax._internals.batches import Batched
from lrsga_jax._internals.program import Program
from lrsga_jax._solve import solve


class Deviation(NamedTuple):
    """Who replies to which point."""

    player: Any
    w: Any  # flat
    levels: Any  # that the scaled constraints must keep: zero, or the rounding by which w misses that


class Found(NamedTuple):
    """Rows of strategies, each padded to the widest player's size, and what is known of them."""

    x: np.ndarray
    loss: np.ndarray  # infinite where it is undefined
    merit: np.ndarray  # the augmented Lagrangian
    slope: np.ndarray  # its gradient
    values: np.ndarray  # of the constraints

    def take(self, index: Any) -> "Found":
        return Found(*(field[index] for field in self))

    def __add__(self, other: Any) -> "Found":
        return Found(*map(np.concatenate, zip(self, other, strict=True)))


class OwnProblem:
    def __init__(self, game: Game, problem: Problem) -> None:
        self.players = players = problem.choosers
        self.start, self.widest = np.asarray(players.flatten(game.w0)), max(players.sizes)
        self.sets, self.constraints = problem.unconstrained(), problem.constraints
        self.loss_of = Program.trace(functools.partial(loss_of, game), np.int32(0), problem.w0, free=free_numbers(game))
        self.is_signed = np.zeros(0, bool) if self.constraints is None else self.constraints.is_inequality
        zeros = np.zeros(len(self.is_signed), players.dtype)
        deviation = Deviation(np.int32(0), np.zeros(players.dimension, players.dtype), zeros)
        self._batched = Batched(self._at, deviation, (np.zeros(self.widest), zeros, np.zeros(())), players.dtype)

    def _window(self, deviation: Deviation) -> tuple[jax.Array, jax.Array]:
        first = jnp.asarray([rows.start for rows in self.players.slices])[deviation.player]
        return first, jnp.arange(self.widest) < jnp.asarray(self.players.sizes)[deviation.player]

    def _joint(self, deviation: Deviation, x: jax.Array) -> Any:
        (first, is_own), padded = self._window(deviation), jnp.pad(deviation.w, (0, self.widest))
        x = jnp.where(is_own, x, jax.lax.dynamic_slice_in_dim(padded, first, self.widest))
        return self.players.unflatten(jax.lax.dynamic_update_slice_in_dim(padded, x, first, 0)[: len(deviation.w)])

    def _project(self, deviation: Deviation, x: jax.Array) -> jax.Array:
        (first, is_own), point = (
            self._window(deviation),
            self.players.flatten(self.sets.project(self._joint(deviation, x))),
        )
        return jnp.where(is_own, jax.lax.dynamic_slice_in_dim(jnp.pad(point, (0, self.widest)), first, self.widest), 0)

    def _loss(self, deviation: Deviation, x: jax.Array) -> jax.Array:
        return self.loss_of(deviation.player, self._joint(deviation, x))

    def _values(self, deviation: Deviation, x: jax.Array) -> jax.Array:
        return (
            deviation.levels
            if self.constraints is None
            else self.constraints.values(self._joint(deviation, x)) - deviation.levels
        )

    def _at(self, deviation: Deviation, row: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        x, multipliers, penalty = row

        def merit(x: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            loss, values = self._loss(deviation, x), self._values(deviation, x)
            shifted = values + multipliers
            return loss + penalty / 2 * jnp.square(jnp.where(self.is_signed & (shifted < 0), 0, shifted)).sum(), (
                loss,
                values,
            )

        x = self._project(deviation, x)
        (value, (loss, values)), slope = jax.value_and_grad(merit, has_aux=True)(x)
        return x, loss, value, slope, values

    def at(self, deviation: Deviation, x: np.ndarray, shifts: Any = 0.0, penalty: Any = 0.0) -> Found:
        """The projections of the rows of x. `shifts` are the multipliers over the penalty."""
        count = len(x)
        rows = x, np.broadcast_to(shifts, (count, len(self.is_signed))), np.broadcast_to(penalty, count)
        x, loss, merit, slope, values = self._batched(deviation, rows)
        is_point = np.isfinite(x).all(1)
        loss, merit = (np.where(np.isnan(value) | ~is_point, np.inf, value) for value in (loss, merit))
        return Found(x, loss, merit, slope, values)

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_signed, np.maximum(values, 0), np.abs(values)).max(-1, initial=0)

    def feasible(self, deviation: Deviation, found: Found) -> Found:
        sizes = np.maximum(np.abs(deviation.w).max() or 1, np.abs(found.x).max(1))
        return found.take(self.violations(found.values) <= max(32 * self.players.epsilon, 1e-12) * sizes)

    def polished(self, deviation: Deviation, x: np.ndarray) -> np.ndarray:
        """Where the implicit step leads from x. It is exact where descent is slow, and costs a compilation."""
        deviation = jax.device_put(deviation)

        def values(which: np.ndarray) -> Any:
            return (lambda w: self._values(deviation, w[0])[which]) if which.any() else None

        game = Game(
            (lambda w: self._loss(deviation, w[0]),),
            (jnp.asarray(x, self.players.dtype),),
            projections=(functools.partial(self._project, deviation),),
            inequalities=values(self.is_signed),
            equalities=values(~self.is_signed),
        )
        return np.asarray(solve(game, tol=0, max_steps=2000 + 10 * min(self.widest, 1000)).w[0], float)
