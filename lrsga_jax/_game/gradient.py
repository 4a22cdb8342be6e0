"""From the players' losses to the game gradient."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import map_indices
from lrsga_jax._game.players import InOrder, Players, PyTree, as_strategies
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
        if not has_aux:
            return gradient_of(losses, w, *args)
        return _of_shared_losses(lambda v: _checked_pair(losses(v, *args)), w, Players.of(w))

    def gradient(w: PyTree, *args: PyTree) -> PyTree:
        with full_precision():
            return with_true_derivative(as_written, has_aux)(as_strategies(w), *args)

    return gradient


def gradient_of(losses: Losses, w: PyTree, *args: PyTree) -> PyTree:
    w = as_strategies(w)
    players = Players.of(w)
    if callable(losses):
        return _of_shared_losses(lambda v: (losses(v, *args), None), w, players)[0]
    entries, join = players.split(w)

    def as_own(player: int, loss: Callable[..., jax.Array], strategy: PyTree) -> jax.Array:
        joint = join([*entries[:player], strategy, *entries[player + 1 :]])
        return _called(loss, players.names[player], joint, *args)

    return join(
        [
            jax.grad(functools.partial(as_own, player, loss))(entry) if players.sizes[player] else entry
            for player, (loss, entry) in enumerate(zip(players.one_each(losses, "losses"), entries, strict=True))
        ]
    )


def all_losses(losses: Losses, w: PyTree, *args: PyTree) -> PyTree:
    """Each player's loss: an array if w is one, a dict if w is one, and else a tuple. Without variables it is 0."""
    players = Players.of(w)
    values = _checked_values(losses(w, *args), players) if callable(losses) else _each_loss(losses, w, *args)
    if players.are_rows:
        return jnp.asarray(values)
    values = tuple(jnp.zeros((), players.dtype) if value is None else value for value in values)
    if players.keys is None:
        return values
    return dict(zip(players.keys, values, strict=True)) if players.are_dict else InOrder(values)


def _each_loss(losses: Losses, w: PyTree, *args: PyTree) -> list[jax.Array | None]:
    """Of one function a player. It is `None` for a player without variables."""
    players = Players.of(w)
    each = zip(players.one_each(losses, "losses"), players.names, players.sizes, strict=True)
    return [_called(loss, name, w, *args) if size else None for loss, name, size in each]


def losses_are_defined(losses: Losses, w: PyTree, *args: PyTree) -> jax.Array:
    """Whether every loss is finite at w. F does not tell: the logarithm of a negative number has a finite slope."""
    if losses is None:
        return jnp.array(True)
    if callable(losses):
        values = losses(w, *args)
    else:
        players = Players.of(w)
        each = zip(players.one_each(losses, "losses"), players.sizes, strict=True)
        values = [loss(w, *args) for loss, size in each if size]
    return jnp.array([jnp.isfinite(value).all() for value in jax.tree.leaves(values)], bool).all()


def own_loss(losses: Losses, player: jax.Array, w: PyTree, *args: PyTree) -> jax.Array:
    """The loss of a player whose index may be traced."""
    players = Players.of(w)
    if callable(losses) and players.are_rows:
        return jnp.asarray(losses(w, *args), players.dtype).reshape(players.count)[player]

    def of_one(index: int, w: PyTree) -> jax.Array:
        if not players.sizes[index]:
            return jnp.zeros((), players.dtype)
        if not callable(losses):
            return jnp.asarray(players.one_each(losses, "losses")[index](w, *args), players.dtype)
        values = losses(w, *args)
        each = values.reshape(-1) if isinstance(values, jax.Array) else players.one_each(values, "losses")
        return jnp.asarray(each[index], players.dtype)

    return jax.lax.switch(player, [functools.partial(of_one, index) for index in range(players.count)], w)


def _called(loss: Callable[..., jax.Array], name: str, w: PyTree, *args: PyTree) -> jax.Array:
    if not callable(loss):
        raise TypeError(f"The loss of {name} must be a function, but got {loss!r}.")
    return _scalar(loss(w, *args), name)


def _scalar(loss: PyTree, name: str) -> jax.Array:
    if loss is None or isinstance(loss, tuple | list | dict) or jnp.shape(loss) != ():
        found = f"shape {loss.shape}" if hasattr(loss, "shape") else f"a {type(loss).__name__}"
        raise ValueError(
            f"The loss of {name} must be a scalar, but it gave {found}. Return one number, with .sum() if needed."
        )
    if jnp.iscomplexobj(loss):
        raise TypeError(f"The loss of {name} is complex. Return a real number.")
    return jnp.asarray(loss, jnp.result_type(loss, float))


def _checked_values(values: PyTree, players: Players) -> PyTree:
    """What a single loss function gave: an array for rows, and else a list with `None` for an empty player."""
    if isinstance(values, jax.Array):
        values = values.reshape(1) if players.count == values.size == 1 else values
        if values.shape != (players.count,):
            raise ValueError(
                f"The losses have shape {values.shape} for {players.count} players. "
                "A single loss function must return one scalar for each player."
            )
        if players.are_rows:
            return values
        values = list(values) if players.count > 1 else InOrder(values)
    each = zip(players.one_each(values, "losses"), players.names, players.sizes, strict=True)
    scalars: list[PyTree] = [_scalar(value, name) if size else None for value, name, size in each]
    return jnp.stack(scalars) if players.are_rows else scalars


def _checked_pair(result: PyTree) -> tuple[PyTree, PyTree]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"With has_aux=True the function must give (losses, aux), but got {type(result).__name__}.")
    return result[0], result[1]


def _of_shared_losses(
    losses: Callable[[PyTree], tuple[PyTree, PyTree]], w: PyTree, players: Players
) -> tuple[PyTree, PyTree]:
    """The gradient, and whatever the function gives beside the losses."""

    def checked(v: PyTree) -> tuple[PyTree, PyTree]:
        values, aux = losses(v)
        return _checked_values(values, players), aux

    if players.are_rows:
        values, pull_back, aux = jax.vjp(checked, w, has_aux=True)

        def own_row(row: jax.Array) -> jax.Array:
            return pull_back(jax.nn.one_hot(row, players.count, dtype=values.dtype))[0][row]

        return map_indices(own_row, players.count, players.dimension), aux

    # Transposing one loss at a time keeps an infinite slope of another loss from becoming 0 × inf.
    values, push_forward, aux = jax.linearize(checked, w, has_aux=True)
    entries, join = players.split(w)

    def own_part(player: int) -> PyTree:
        pull_back = jax.linear_transpose(lambda tangent: push_forward(tangent)[player], w)
        return players.split(pull_back(jnp.ones_like(values[player]))[0])[0][player]

    return join([own_part(player) if players.sizes[player] else entry for player, entry in enumerate(entries)]), aux
