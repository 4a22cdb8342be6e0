"""A point of a game with constraints, as a point of the extended game. For that it needs multipliers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis import spectra
from lrsga_jax._analysis.diagnose.local import LocalGame
from lrsga_jax._analysis.flat import FlatProblem
from lrsga_jax._game.constraints import SHARED
from lrsga_jax._game.game import Game, constraint_values, replaced
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve import solve


class SharedPoint:
    def __init__(self, plain: LocalGame, game: Game) -> None:
        """`plain` is the point in the game without its constraints."""
        self.plain, self.game = plain, replaced(game, w0=plain.flat.problem.w0)
        constraints = Problem.of(self.game).constraints
        assert constraints is not None
        self.constraints = constraints
        self.w = jax.tree.map(jnp.asarray, plain.players.unflatten(plain.point))
        self.values, allowed = np.asarray(self.constraints.values(self.w)), plain.closeness * plain.reach
        self.broken = np.flatnonzero(
            ~(np.where(constraints.is_inequality, self.values, np.abs(self.values)) <= allowed)
        )
        touches, is_shared = self.values >= -allowed, constraints.owners == SHARED
        self.touches_shared, self.shared_count = bool((touches & is_shared).any()), int(is_shared.sum())
        # Losses over this have multipliers of about the size of w.
        self.force = max(spectra.norm(plain.full, 0.1), np.abs(plain.gradient).max() / plain.reach) or 1.0
        self.multipliers = self._fitted() if touches.any() and not len(self.broken) else np.zeros(constraints.count)

    def _fitted(self) -> np.ndarray:
        """Those of the projection of a gradient step onto the constraints, which at an equilibrium leads back to w.

        The constraints are linearised, each in the variables of those whom it binds, so this is one convex problem.
        """
        players, is_inequality = self.plain.players, self.constraints.is_inequality
        # As JAX arrays, since a NumPy scalar would become part of the code, and each point would compile again.
        goal = jax.tree.map(jnp.asarray, players.unflatten(self.plain.point - self.plain.gradient / self.force))
        levels = jnp.asarray(np.where(is_inequality, np.minimum(self.values, 0), 0), players.dtype)

        def linearised(which: np.ndarray, w: PyTree, *_: PyTree) -> jax.Array:
            _, transposed = jax.vjp(lambda weights: self.constraints.values_and_force(self.w, weights)[1], levels)
            return (levels + transposed(jax.tree.map(jnp.subtract, w, self.w))[0])[which]

        kinds = is_inequality, ~is_inequality
        nearest = replaced(
            self.game,
            w0=self.w,
            _gradient=lambda w, *_: jax.tree.map(jnp.subtract, w, goal),
            _constraints=tuple(functools.partial(linearised, which) if which.any() else None for which in kinds),
            _own_inequalities=None,
            _own_equalities=None,
        )
        multipliers = np.zeros(len(levels))
        for which, found in zip(kinds, solve(nearest, max_steps=5000).multipliers, strict=True):
            multipliers[which] = () if found is None else found
        return multipliers

    def local(self, in_users_units: bool) -> LocalGame:
        factor, game = jnp.asarray(1 if in_users_units else 1 / self.force, self.plain.players.dtype), self.game
        scaled = replaced(game, _gradient=lambda w, *_: jax.tree.map(factor.__mul__, game.gradient(w)))
        problem = Problem.of(scaled, scales=self.constraints.scales)
        x = problem.join(self.w, self.multipliers * self.force * float(factor))
        binds = ~self.constraints.is_inequality | (self.multipliers > self.plain.closeness * self.plain.reach)
        binding = self.plain.players.dimension + np.flatnonzero(binds)
        return LocalGame(FlatProblem(problem), x, self.plain.players, binding)

    def separated(self) -> "SharedPoint":
        """In the game where each player has their own copy of the shared constraints, and so their own multipliers."""
        players, game = self.plain.players, self.game
        masks, point = np.arange(players.count)[:, None] == players.owners, players.flatten(self.w)

        def copies(w: PyTree) -> tuple[PyTree, ...]:
            alone = jnp.where(masks, players.flatten(w)[None], point[None])
            return jax.vmap(lambda x: constraint_values(game, players.unflatten(x)))(alone)

        functions = tuple(
            None if values is None else lambda w, *_, kind=kind: copies(w)[kind]
            for kind, values in enumerate(jax.eval_shape(copies, self.w))
        )
        return SharedPoint(self.plain, replaced(game, _constraints=functions))
