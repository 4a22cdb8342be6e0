"""The game as one player sees it, with the others held still: a loss, constraints and a set, all of x alone.

The player is an input, so all players share compiled code. A strategy x is flat, and padded to the widest one's size.
A player's constraints are the shared ones and then their own, padded likewise. Those of the others are left out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._game.constraints import SHARED, Constraints
from lrsga_jax._game.game import Game, constraint_values, loss_of, losses_by_row, own_constraints, project
from lrsga_jax._game.owned import Owned
from lrsga_jax._game.players import InOrder, Players, PyTree
from lrsga_jax._game.problem import free_numbers
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.stop_gradient import without_stop_gradient

MANY = 16  # rows of a bare array, from which each player's sizes come from their own slopes
PADDING = -1  # in place of a constraint's index


class Others(NamedTuple):
    player: np.int32
    w: np.ndarray  # flat


def traced(function: Callable[[Others, jax.Array], PyTree], game: Game, players: Players) -> Program:
    others = Others(np.int32(0), np.zeros(players.dimension, players.dtype))
    x = np.zeros(max(players.sizes), players.dtype)
    program = Program.trace(function, others, x, free=free_numbers(game))
    return without_stop_gradient(program).differentiable(others, x)


def has_many(players: Players) -> bool:
    return players.are_rows and players.count >= MANY


class Layout:
    """Where each player's constraints lie among those of the whole game."""

    def __init__(self, constraints: Constraints | None, players: Players) -> None:
        self._owners = np.zeros(0, int) if constraints is None else constraints.owners
        is_inequality = np.zeros(0, bool) if constraints is None else constraints.is_inequality
        self._shared = np.flatnonzero(self._owners == SHARED)
        self._kinds = [(self._owners != SHARED) & kind for kind in (is_inequality, ~is_inequality)]
        self.widths = [int(np.bincount(self._owners[kind], minlength=players.count).max()) for kind in self._kinds]
        self.is_signed = np.concatenate([is_inequality[self._shared], np.repeat([True, False], self.widths)])

    def indices(self, player: int) -> np.ndarray:
        own = (np.flatnonzero(kind & (self._owners == player)) for kind in self._kinds)
        padded = (
            np.r_[part, np.full(width - len(part), PADDING)] for part, width in zip(own, self.widths, strict=True)
        )
        return np.concatenate([self._shared, *padded])


@dataclasses.dataclass(frozen=True)
class View:
    """Its methods are for tracing."""

    game: Game
    players: Players
    layout: Layout

    def loss_and_values(self, others: Others, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The constraints are unscaled."""

        def of_joint(w: PyTree) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
            by_row, whole = {}, {"shared": self._flat(constraint_values(self.game, w))}
            if (losses := losses_by_row(self.game, w)) is None:
                whole["loss"] = loss_of(self.game, jnp.asarray(others.player), w)
            else:
                by_row["loss"] = losses
            for owned, width in zip(own_constraints(self.game), self.layout.widths, strict=True):
                if owned is None:
                    continue
                if isinstance(entries := owned.entries(w), InOrder):
                    branches = [functools.partial(self._own_values, owned, i, width) for i in range(len(entries))]
                    whole[owned.name] = jax.lax.switch(others.player, branches, w)
                else:
                    parts = (leaf.astype(x.dtype).reshape(len(leaf), -1) for leaf in jax.tree.leaves(entries))
                    by_row[owned.name] = jnp.concatenate([*parts], 1)
            return by_row, whole

        found = self._at(of_joint, others, x)
        kinds = "shared", "own_inequalities", "own_equalities"
        return found["loss"], jnp.concatenate([found[kind] for kind in kinds if kind in found])

    def project(self, others: Others, x: jax.Array) -> jax.Array:
        players, game = self.players, self.game
        if not players.are_rows:
            return self._own(others, players.flatten(project(game, self._joint(others, x))))
        if callable(game._projections):  # of one row, so the others need not come into it
            return jnp.asarray(game._projections(self._as_row(x)), players.dtypes[0]).astype(x.dtype).ravel()
        return self._at(lambda w: ({"x": project(game, w)}, {}), others, x)["x"].astype(x.dtype).ravel()

    def _at(
        self, function: Callable[[PyTree], tuple[dict[str, jax.Array], ...]], others: Others, x: jax.Array
    ) -> dict[str, jax.Array]:
        """The function gives arrays with a row for each player, and arrays that are wanted whole."""
        by_row, whole = function(self._joint(others, x))
        return {name: jnp.atleast_1d(array)[others.player] for name, array in by_row.items()} | whole

    def _as_row(self, x: jax.Array) -> jax.Array:
        return x.reshape(self.players.shapes[0][1:]).astype(self.players.dtypes[0])

    def _flat(self, values: PyTree) -> jax.Array:
        parts = (jnp.asarray(leaf, self.players.dtype).ravel() for leaf in jax.tree.leaves(values))
        return jnp.concatenate([jnp.zeros(0, self.players.dtype), *parts])

    def _own_values(self, owned: Owned, player: int, width: int, w: PyTree) -> jax.Array:
        values = self._flat(owned.of_player(player, w))
        return jnp.pad(values, (0, width - len(values)))

    def _window(self, others: Others) -> tuple[jax.Array, jax.Array]:
        first = jnp.asarray([part.start for part in self.players.slices])[others.player]
        return first, jnp.arange(max(self.players.sizes)) < jnp.asarray(self.players.sizes)[others.player]

    def _joint(self, others: Others, x: jax.Array) -> PyTree:
        (first, is_own), padded = self._window(others), jnp.pad(others.w, (0, len(x)))
        x = jnp.where(is_own, x, jax.lax.dynamic_slice_in_dim(padded, first, len(x)))
        return self.players.unflatten(jax.lax.dynamic_update_slice_in_dim(padded, x, first, 0)[: len(others.w)])

    def _own(self, others: Others, point: jax.Array) -> jax.Array:
        first, is_own = self._window(others)
        return jnp.where(is_own, jax.lax.dynamic_slice_in_dim(jnp.pad(point, (0, len(is_own))), first, len(is_own)), 0)
