"""From the players' losses to the game gradient F, which holds each player's gradient of their own loss.

The losses come in two forms. With one function a player, each is differentiated by itself. One function that gives
all the losses is evaluated once, and each player's part of F is a backward pass through that.

A player without variables needs no loss. Theirs counts as 0, and is never evaluated.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import map_indices
from lrsga_jax._game.players import Players, PyTree, as_strategies, is_leaf
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._jaxpr.program import full_precision

Losses: TypeAlias = PyTree  # one function that gives them all, or a container with one function a player


def game_gradient(losses: Losses, *, has_aux: bool = False) -> Callable[..., PyTree]:
    """Build `F(w, *args)`: each player's gradient of their own loss, shaped as `w`.

    `stop_gradient` in a loss shapes F, and hides nothing from F's own derivative. Matrix products have full precision,
    unless you have set `jax_default_matmul_precision`.

    Args:
        losses: One function `f(w, *args)` a player, in a container that mirrors the top level of `w`.
            Or one function that returns all the losses, so that they share a forward pass.
        has_aux: That one function gives `(losses, aux)`, and F then gives `(gradient, aux)`, as in `jax.grad`.

    Example:
        >>> gradient = lrsga.game_gradient((lambda w: w[0] * w[1], lambda w: -w[0] * w[1]))
        >>> [float(part) for part in gradient((2.0, 3.0))]
        [3.0, -2.0]
    """
    if has_aux and not callable(losses):
        raise TypeError("has_aux=True needs one function that gives (losses, aux), and not one function a player.")

    def as_written(w: PyTree, *args: PyTree) -> PyTree:
        return _of_shared_losses(lambda v: losses(v, *args), w) if has_aux else gradient_of(losses, w, *args)

    def gradient(w: PyTree, *args: PyTree) -> PyTree:
        with full_precision():
            return with_true_derivative(as_written, has_aux)(as_strategies(w), *args)

    return gradient


def gradient_of(losses: Losses, w: PyTree, *args: PyTree) -> PyTree:
    """F(w), whose trace still holds any `stop_gradient`."""
    if callable(losses):
        return _of_shared_losses(lambda v: (losses(v, *args), None), w)[0]
    players = Players.of(w)
    entries = players.split(w)

    def as_own(strategy: PyTree, player: int) -> jax.Array:
        joint = players.join([*entries[:player], strategy, *entries[player + 1 :]])
        return _loss(losses, players, args, player, joint)

    return players.join([jax.grad(as_own)(entry, player) for player, entry in enumerate(entries)])


def _of_shared_losses(losses: Callable[[PyTree], PyTree], w: PyTree) -> tuple[PyTree, PyTree]:
    """F(w) and aux, from one function that gives (losses, aux)."""
    players = Players.of(w)

    def checked(v: PyTree) -> tuple[PyTree, PyTree]:
        result = losses(v)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"With has_aux=True the function must give (losses, aux), but got {type(result).__name__}.")
        return _checked_losses(result[0], players), result[1]

    if players.are_rows:
        values, pull_back, aux = jax.vjp(checked, w, has_aux=True)

        def own_row(row: jax.Array) -> jax.Array:
            return pull_back(jax.nn.one_hot(row, players.count, dtype=values.dtype))[0][row]

        return map_indices(own_row, players.count, players.dimension), aux

    # Transposing one loss at a time keeps an infinite slope of another loss from becoming 0 × inf.
    values, push_forward, aux = jax.linearize(checked, w, has_aux=True)

    def own_part(player: int) -> PyTree:
        pull_back = jax.linear_transpose(lambda tangent: push_forward(tangent)[player], w)
        (slopes,) = pull_back(jnp.ones_like(values[player]))
        return players.split(slopes)[player]

    return players.join([*map(own_part, range(players.count))]), aux


def all_losses(losses: Losses, w: PyTree, *args: PyTree) -> PyTree:
    """Each player's loss, in order: an array if w is one, and else a list."""
    players = Players.of(w)
    if callable(losses):
        return _checked_losses(losses(w, *args), players)
    values = [_loss(losses, players, args, player, w) for player in range(players.count)]
    return jnp.stack(values) if players.are_rows else values


def own_loss(losses: Losses, player: jax.Array, w: PyTree, *args: PyTree) -> jax.Array:
    """The loss of a player whose index may be traced, in the precision of w."""
    players = Players.of(w)

    def of_one(index: PyTree, w: PyTree) -> jax.Array:
        return _loss(losses, players, args, index, w).astype(players.dtype)

    if callable(losses) and players.are_rows:
        return of_one(player, w)
    return jax.lax.switch(player, [functools.partial(of_one, index) for index in range(players.count)], w)


def _loss(losses: Losses, players: Players, args: tuple[PyTree, ...], player: int, w: PyTree) -> jax.Array:
    if callable(losses):
        return all_losses(losses, w, *args)[player]
    loss = players.one_each(losses, "losses")[player]
    if players.sizes[player] and not callable(loss):
        raise TypeError(f"The loss of {players.names[player]} must be a function, but got {loss!r}.")
    return _checked_loss(loss(w, *args) if players.sizes[player] else None, players, player)


def _checked_losses(values: PyTree, players: Players) -> PyTree:
    """What a single loss function gave, in the form of `all_losses`."""
    if isinstance(values, jax.Array):
        values = values.reshape(1) if players.count == values.size == 1 else values
        if values.shape != (players.count,):
            raise ValueError(
                f"The losses have shape {values.shape} for {players.count} players. "
                "A single loss function must return one scalar for each player."
            )
        if players.are_rows:
            return values
        values = list(values)
    each = [_checked_loss(value, players, player) for player, value in enumerate(players.one_each(values, "losses"))]
    return jnp.stack(each) if players.are_rows else each


def _checked_loss(loss: PyTree, players: Players, player: int) -> jax.Array:
    if not players.sizes[player]:
        return jnp.zeros((), players.dtype)
    name = players.names[player]
    if not is_leaf(loss) or jnp.shape(loss) != ():
        found = f"shape {loss.shape}" if hasattr(loss, "shape") else f"a {type(loss).__name__}"
        raise ValueError(
            f"The loss of {name} must be a scalar, but it gave {found}. Return one number, with .sum() if needed."
        )
    if jnp.iscomplexobj(loss):
        raise TypeError(f"The loss of {name} is complex. Return a real number.")
    return jnp.asarray(loss, jnp.result_type(loss, float))
