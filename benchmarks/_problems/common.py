"""What a problem is, and the checks that several kinds share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import lrsga_jax as lrsga

NEAR = 1e-4  # both absolute and relative, in each coordinate


class Sets(NamedTuple):
    """The strategy sets, for solvers that take a flat vector: one box, or a simplex for each player."""

    lower: float = -np.inf
    upper: float = np.inf
    sizes: tuple[int, ...] = ()
    totals: tuple[float, ...] = ()  # what each player's variables sum to

    @classmethod
    def simplices(cls, sizes: Any, totals: Any = 1.0) -> "Sets":
        return cls(0.0, np.inf, tuple(sizes), tuple(np.broadcast_to(totals, len(sizes)).tolist()))

    def box(self, x: jax.Array) -> jax.Array:
        return jnp.clip(x, self.lower, self.upper)

    def each_simplex(self) -> tuple[Callable[[jax.Array], jax.Array], ...]:
        return tuple(functools.partial(optax.projections.projection_simplex, scale=total) for total in self.totals)

    def project(self, x: jax.Array) -> jax.Array:
        if not self.sizes:
            return self.box(x)
        parts = jnp.split(x, np.cumsum(self.sizes)[:-1])
        return jnp.concatenate([onto(part) for onto, part in zip(self.each_simplex(), parts, strict=True)])


class Problem(NamedTuple):
    game: lrsga.Game
    is_right: Callable[[Any], bool]  # takes w, or w flattened, and uses neither the game nor JAX's derivatives
    reference: np.ndarray  # one equilibrium, flattened
    sets: Sets | None = None


def flat(w: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(w)])


def is_near(w: Any, point: Any) -> bool:
    return bool(np.allclose(flat(w), flat(point), rtol=NEAR, atol=NEAR))


def with_known(game: lrsga.Game, *equilibria: Any, sets: Sets | None = None) -> Problem:
    """A problem whose equilibria are all listed."""
    return Problem(game, lambda w: any(is_near(w, point) for point in equilibria), flat(equilibria[0]), sets)


def fixed_point(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, damping: float = 0.5) -> np.ndarray:
    for _ in range(10_000):
        move = function(x) - x
        if np.abs(move).max() <= 1e-11 * max(1, np.abs(x).max()):
            return x
        x = x + damping * move
    raise RuntimeError("The reference iteration did not converge.")


def with_best_responses(
    game: lrsga.Game, respond: Callable[[np.ndarray], np.ndarray], sets: Sets | None = None
) -> Problem:
    """A problem that may have several equilibria: any fixed point of the exact, global best responses is right."""

    def is_right(w: Any) -> bool:
        x = flat(w)
        try:
            if not np.allclose(respond(x), x, rtol=100 * NEAR, atol=100 * NEAR):
                return False
            # A small gap to the best responses does not bound the distance, so find the fixed point itself.
            exact = scipy.optimize.root(lambda y: respond(y) - y, x, tol=1e-12)
        except (ValueError, np.linalg.LinAlgError):  # There is no best response.
            return False
        return bool(np.abs(exact.fun).max() < 1e-8) and is_near(x, exact.x)

    return Problem(game, is_right, fixed_point(respond, flat(game.w0)), sets)
