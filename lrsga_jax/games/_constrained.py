"""Games with strategy sets."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._game.game import Game
from lrsga_jax._game.players import PyTree


def matrix_game(row_losses: Any = ((1, -1), (-1, 1)), column_losses: Any = None) -> Game:
    """Two players who mix over actions, with your own tables of losses. The default is matching pennies.

    The players minimise xᵀ `row_losses` y and xᵀ `column_losses` y over their simplices. Without
    `column_losses` the game is zero-sum. Note that the tables hold losses, not payoffs.

    Source: a textbook family.

    Solution: for matching pennies, both play (1/2, 1/2).

    Example:
        >>> [part.shape for part in lrsga.games.matrix_game([[0, 1, 2], [2, 1, 0]]).w0]
        [(2,), (3,)]
    """
    rows = jnp.asarray(row_losses, float)
    columns = -rows if column_losses is None else jnp.asarray(column_losses, float)
    if rows.ndim != 2 or not rows.size or columns.shape != rows.shape:
        raise ValueError(f"The losses must be two matrices of one shape, but got {rows.shape} and {columns.shape}.")

    def losses(w: PyTree, *tables: jax.Array) -> tuple[jax.Array, ...]:
        return tuple((w[0][:, None] * table * w[1]).sum() for table in tables)

    # Not uniform, which is the solution of many symmetric games.
    w0 = tuple(jnp.arange(count, 0, -1) / (count * (count + 1) / 2) for count in rows.shape)
    return Game(losses, w0, projections=(optax.projections.projection_simplex,) * 2, args=(rows, columns))


def rock_paper_scissors() -> Game:
    """Rock, paper, scissors, in mixed strategies.

    Source: a textbook example.

    Solution: both play (1/3, 1/3, 1/3).

    Example:
        >>> solution = lrsga.solve(lrsga.games.rock_paper_scissors(), lrsga.multi_lrsga(0.2))
        >>> [round(p, 3) for p in solution.w[0].tolist()]
        [0.333, 0.333, 0.333]
    """
    return matrix_game([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])


def unused_action() -> Game:
    """Rock, paper, scissors and a well, which beats rock and scissors but loses to paper.

    Source: a folk variant of the game.

    Solution: both play (0, 1/3, 1/3, 1/3), so rock is unused.

    Example:
        >>> solution = lrsga.solve(lrsga.games.unused_action(), lrsga.multi_lrsga(0.2))
        >>> [round(p, 3) for p in solution.w[0].tolist()]
        [0.0, 0.333, 0.333, 0.333]
    """
    return matrix_game([[0, 1, -1, 1], [-1, 0, 1, -1], [1, -1, 0, 1], [-1, 1, -1, 0]])


def cournot(tax: jax.typing.ArrayLike = 0.0) -> Game:
    """Five firms that choose quantities q ≥ 0 in one market.

    The price is (5000/Q)^(1/1.1) for a total Q, and firm i has the marginal cost c_i + (q_i/5)^(1/β_i),
    with c = 10, 8, 6, 4, 2 and β = 1.2, 1.1, 1.0, 0.9, 0.8. The game's one arg is a `tax` on each unit.

    Source: Murphy, Sherali and Soyster 1982. The tax is ours.

    Solution: without tax, q = 36.9325, 41.8181, 43.7066, 42.6592, 39.1790.

    Example:
        >>> solution = lrsga.solve(lrsga.games.cournot(), lrsga.multi_lrsga(1.0), tol=1e-4)
        >>> [round(q, 1) for q in solution.w.tolist()]
        [36.9, 41.8, 43.7, 42.7, 39.2]
    """

    def gradient(q: jax.Array, tax: jax.Array) -> jax.Array:
        base = jnp.array([10, 8, 6, 4, 2], q.dtype)
        beta = jnp.array([1.2, 1.1, 1.0, 0.9, 0.8], q.dtype)
        price = (5000 / q.sum()) ** (1 / 1.1)
        # The slope of q^(1/β) is infinite at 0, which would make every derivative NaN once a firm leaves.
        rising_cost = jnp.where(q > 0, (jnp.where(q > 0, q, 5) / 5) ** (1 / beta), 0)
        return base + tax + rising_cost - price * (1 - q / q.sum() / 1.1)

    projection = optax.projections.projection_non_negative
    return Game(w0=jnp.full(5, 10.0), gradient=gradient, projections=projection, args=(jnp.asarray(tax, float),))


def river_basin(limit: jax.typing.ArrayLike = 100.0) -> Game:
    """Three firms on a river, who choose outputs x ≥ 0 and share a limit on pollution at each of two stations.

    Firm i minimises (c_i + b_i x_i − p) x_i at the price p = 3 − Σx/100. The game's one arg is the `limit`.

    Source: Krawczyk and Uryasev 2000, who published the solution to these digits.

    Solution: x = 21.14, 16.03, 2.73, with the multipliers 0.574 and 0.

    Example:
        >>> solution = lrsga.solve(lrsga.games.river_basin())
        >>> [round(price, 3) for price in solution.multipliers.inequalities.tolist()]
        [0.574, 0.0]
    """

    def losses(x: jax.Array, _: jax.Array) -> jax.Array:
        base, rise = jnp.array([[0.10, 0.12, 0.15], [0.01, 0.05, 0.01]], x.dtype)
        return (base + rise * x - (3 - x.sum() / 100)) * x

    def excess(x: jax.Array, limit: jax.Array) -> jax.Array:
        emissions = jnp.array([0.5, 0.25, 0.75], x.dtype) * x
        return jnp.array([[6.5, 5.0, 5.5], [4.583, 6.25, 3.75]], x.dtype) @ emissions - limit

    return Game(losses, jnp.zeros(3), bounds=(0, jnp.inf), inequalities=excess, args=(jnp.asarray(limit, float),))


def braess(toll: jax.typing.ArrayLike = 0.0) -> Game:
    """Braess's network: six units of traffic, as one player, split over three routes. The third takes a bridge.

    Links that carry a flow v take 10v, 50 + v, 50 + v and 10v, and the bridge takes 10 + v. F holds each route's time,
    with the game's one arg, a `toll`, added for the bridge. The loss is Beckmann's potential, whose gradient that is.

    Source: Braess 1968, who published the two times. The toll is ours.

    Solution: 2 on each route, and a trip of 92. A toll of 13 or more empties the bridge, and the trip takes 83.

    Example:
        >>> game = lrsga.games.braess()
        >>> [round(time) for time in game.gradient(lrsga.solve(game).w)[0].tolist()]
        [92, 92, 92]
    """

    def potential(w: PyTree, toll: jax.Array) -> jax.Array:
        (routes,) = w
        flows = routes @ jnp.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 0, 1, 1]], routes.dtype)
        empty, delay = jnp.array([[0, 50, 50, 0, 10], [10, 1, 1, 10, 1]], routes.dtype)
        return (empty * flows + delay * flows**2 / 2).sum() + toll * routes[2]

    def onto_routes(routes: jax.Array) -> jax.Array:
        return optax.projections.projection_simplex(routes, 6)

    return Game((potential,), (jnp.array([6.0, 0, 0]),), projections=(onto_routes,), args=(jnp.asarray(toll, float),))
