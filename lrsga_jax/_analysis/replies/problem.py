"""One player's own problem, with the others held still. All players share its compiled code."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.batches import Batched
from lrsga_jax._game.constraints import Extension
from lrsga_jax._game.game import Game, has_constraints, loss_of, project
from lrsga_jax._game.players import Players
from lrsga_jax._solve import solve


class Seat(NamedTuple):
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
    def __init__(self, game: Game, players: Players) -> None:
        self.game, self.players, self.widest = game, players, max(players.sizes)
        self.extension = Extension.of(game) if has_constraints(game) else None
        self.is_signed = np.zeros(0, bool) if self.extension is None else self.extension.is_signed
        zeros = np.zeros(len(self.is_signed), players.dtype)
        seat = Seat(np.int32(0), np.zeros(players.dimension, players.dtype), zeros)
        self._batched = Batched(self._at, seat, (np.zeros(self.widest), zeros, np.zeros(())), players.dtype)

    def _window(self, seat: Seat) -> tuple[jax.Array, jax.Array]:
        first = jnp.asarray([rows.start for rows in self.players.slices])[seat.player]
        return first, jnp.arange(self.widest) < jnp.asarray(self.players.sizes)[seat.player]

    def _joint(self, seat: Seat, x: jax.Array) -> Any:
        (first, is_own), padded = self._window(seat), jnp.pad(seat.w, (0, self.widest))
        x = jnp.where(is_own, x, jax.lax.dynamic_slice_in_dim(padded, first, self.widest))
        return self.players.unflatten(jax.lax.dynamic_update_slice_in_dim(padded, x, first, 0)[: len(seat.w)])

    def _project(self, seat: Seat, x: jax.Array) -> jax.Array:
        (first, is_own), point = self._window(seat), self.players.flatten(project(self.game, self._joint(seat, x)))
        return jnp.where(is_own, jax.lax.dynamic_slice_in_dim(jnp.pad(point, (0, self.widest)), first, self.widest), 0)

    def _loss(self, seat: Seat, x: jax.Array) -> jax.Array:
        return loss_of(self.game, seat.player, self._joint(seat, x))

    def _values(self, seat: Seat, x: jax.Array) -> jax.Array:
        return seat.levels if self.extension is None else self.extension.values(self._joint(seat, x)) - seat.levels

    def _at(self, seat: Seat, row: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
        x, multipliers, penalty = row

        def merit(x: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            loss, values = self._loss(seat, x), self._values(seat, x)
            shifted = values + multipliers
            return loss + penalty / 2 * jnp.square(jnp.where(self.is_signed & (shifted < 0), 0, shifted)).sum(), (
                loss,
                values,
            )

        x = self._project(seat, x)
        (value, (loss, values)), slope = jax.value_and_grad(merit, has_aux=True)(x)
        return x, loss, value, slope, values

    def at(self, seat: Seat, x: np.ndarray, shifts: Any = 0.0, penalty: Any = 0.0) -> Found:
        """The projections of the rows of x. `shifts` are the multipliers over the penalty."""
        count = len(x)
        rows = x, np.broadcast_to(shifts, (count, len(self.is_signed))), np.broadcast_to(penalty, count)
        x, loss, merit, slope, values = self._batched(seat, rows)
        is_point = np.isfinite(x).all(1)
        loss, merit = (np.where(np.isnan(value) | ~is_point, np.inf, value) for value in (loss, merit))
        return Found(x, loss, merit, slope, values)

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_signed, np.maximum(values, 0), np.abs(values)).max(-1, initial=0)

    def feasible(self, seat: Seat, found: Found) -> Found:
        sizes = np.maximum(np.abs(seat.w).max() or 1, np.abs(found.x).max(1))
        return found.take(self.violations(found.values) <= max(32 * self.players.epsilon, 1e-12) * sizes)

    def polished(self, seat: Seat, x: np.ndarray) -> np.ndarray:
        """Where the implicit step leads from x. It is exact where descent is slow, and costs a compilation."""
        seat = jax.device_put(seat)

        def values(which: np.ndarray) -> Any:
            return (lambda w: self._values(seat, w[0])[which]) if which.any() else None

        game = Game(
            (lambda w: self._loss(seat, w[0]),),
            (jnp.asarray(x, self.players.dtype),),
            projections=(functools.partial(self._project, seat),),
            inequalities=values(self.is_signed),
            equalities=values(~self.is_signed),
        )
        return np.asarray(solve(game, tol=0, max_steps=2000 + 10 * min(self.widest, 1000)).w[0], float)
