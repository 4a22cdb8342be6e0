"""The second derivatives that opponent shaping needs, from the losses and in memory proportional to d.

(α H_o F)_i = Σ_{j≠i} H_ij α_j F_j,        (α χ)_i = Σ_{j≠i} H_jiᵀ α_j ∇_{x_j} f_i

`stop_gradient` in a loss shapes only that player's own gradient. H and the slopes in χ are true derivatives.
"""

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import BATCH_NUMBERS, VectorFn, matmul
from lrsga_jax._game.gradient import Losses, all_losses, game_gradient
from lrsga_jax._game.players import Players
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._jaxpr.tally import costing

_MOST_AT_ONCE = 32


def interaction(losses: Losses, players: Players, point: jax.Array, gradient: jax.Array, reach: jax.Array) -> jax.Array:
    """α H_o F and α χ as two rows, in flat coordinates. `reach` is the look-ahead α of each coordinate."""

    def values(x: jax.Array) -> jax.Array:
        each = all_losses(losses, players.unflatten(x))
        return jnp.asarray(each if players.are_rows else players.one_each(each, "losses"), players.dtype)

    # A product with H passes through the losses once a player, and a row of H just once: h² passes against d.
    if players.are_rows and players.dimension < players.count**2:
        products, terms = players.dimension, _by_coordinates(values, players, point, gradient, reach)
    else:
        field = players.in_flat(game_gradient(losses))
        products, terms = 2 * players.count, _by_players(values, field, players, point, gradient, reach)
    return costing(products + 1, terms)  # the losses' slopes in the others' strategies cost as much as F


def _by_players(
    values: VectorFn, field: VectorFn, players: Players, point: jax.Array, gradient: jax.Array, reach: jax.Array
) -> jax.Array:
    owners = jnp.asarray(players.owners)
    _, slope_of = jax.vjp(with_true_derivative(values), point)
    _, push_forward = jax.linearize(field, point)
    pull_back = jax.linear_transpose(push_forward, point)

    def own_entries(player: jax.Array) -> jax.Array:
        is_own = owners == player.astype(owners.dtype)
        (slope,) = slope_of(jax.nn.one_hot(player, players.count, dtype=point.dtype))
        products = (
            push_forward(jnp.where(is_own, 0, reach * gradient)),
            pull_back(jnp.where(is_own, 0, reach * slope))[0],
        )
        return jnp.stack([jnp.where(is_own, product, 0) for product in products])

    return _sum_over(own_entries, players.count, players.count * players.dimension)


def _by_coordinates(
    values: VectorFn, players: Players, point: jax.Array, gradient: jax.Array, reach: jax.Array
) -> jax.Array:
    owners = jnp.asarray(players.owners)
    weights, slope_of = jax.vjp(with_true_derivative(values), point)

    def share_of_row(coordinate: jax.Array) -> jax.Array:
        owner = owners[coordinate]

        def own_slope(x: jax.Array) -> jax.Array:
            return jax.vjp(values, x)[1](jax.nn.one_hot(owner, players.count, dtype=x.dtype))[0][coordinate]

        # This row of H, and the slope of every player's loss in this coordinate.
        row = jax.grad(with_true_derivative(own_slope))(point)
        (slopes,) = jax.linear_transpose(lambda weights: slope_of(weights)[0][coordinate], weights)(point.dtype.type(1))
        row = jnp.where(owners == owner, 0, row)
        entry = jnp.where(jnp.arange(players.dimension) == coordinate, matmul(row, reach * gradient), 0)
        return jnp.stack([entry, reach[coordinate] * row * jnp.repeat(slopes, players.sizes[0])])

    return _sum_over(share_of_row, players.dimension, players.dimension)


def _sum_over(function: VectorFn, terms: int, size: int) -> jax.Array:
    """`function(0) + … + function(terms - 1)`, each working on `size` numbers, in bounded memory."""
    batch = max(1, min(terms, _MOST_AT_ONCE, BATCH_NUMBERS // size))
    if batch == terms:
        return jax.vmap(function)(jnp.arange(terms)).sum(0)
    # Traced once, for the shape and for the loop.
    batched = jax.jit(jax.vmap(function))
    indices = jnp.arange(-(-terms // batch) * batch).reshape(-1, batch)

    def add(total: jax.Array, some: jax.Array) -> tuple[jax.Array, None]:
        parts = batched(jnp.minimum(some, terms - 1))
        return total + jnp.where((some < terms)[:, None, None], parts, 0).sum(0), None

    shape = jax.eval_shape(batched, indices[0])
    return jax.lax.scan(add, jnp.zeros(shape.shape[1:], shape.dtype), indices)[0]
