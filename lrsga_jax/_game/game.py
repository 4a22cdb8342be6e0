"""A game: its gradient, its start and its strategy sets."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from lrsga_jax._common.tally import count
from lrsga_jax._game.gradient import game_gradient, losses_are_defined
from lrsga_jax._game.players import Players, PyTree, as_strategies


class Game:
    """A differentiable game. It is an immutable pytree whose leaves are those of `w0` and `args`.

    Args:
        losses: One function `f(w, *args)` a player, in a container that mirrors the top level of `w`.
            Or one function that returns all the losses, so that they share a forward pass.
        w0: The start. Its top-level entries (the rows of a bare array) are the players, and its dtype
            sets the precision.
        gradient: The game gradient `F(w, *args)`, shaped as `w`, in place of `losses`.
        projections: For each player, the Euclidean projection onto their convex strategy set, or `None`.
            For a bare array, one function that is applied to each row.
        args: Further arguments of the losses. Anything but a tuple counts as one argument.

    Example:
        >>> game = lrsga.Game((lambda w: w[0] * w[1], lambda w: -w[0] * w[1]), w0=(1.0, 2.0))
        >>> game.jacobian(game.w0).tolist()
        [[0.0, 1.0], [-1.0, 0.0]]
    """

    w0: PyTree
    args: tuple[Any, ...]
    _gradient: Callable[..., PyTree]
    _is_defined: Callable[..., jax.Array]
    _projections: Callable[[Any], Any] | tuple[Any, ...] | None

    def __init__(
        self,
        losses: Any = None,
        w0: PyTree = None,
        *,
        gradient: Callable[..., PyTree] | None = None,
        projections: Any = None,
        args: Any = (),
    ) -> None:
        if (losses is None) == (gradient is None):
            raise TypeError("Give a Game either losses or gradient=F, and not both.")
        if w0 is None:
            raise TypeError("A Game needs w0, the start: one top-level entry for each player.")
        w0 = as_strategies(w0, "w0")
        players = Players.of(w0)
        if isinstance(losses, list | dict):
            losses = losses.copy()
        vars(self).update(
            w0=w0,
            args=args if isinstance(args, tuple) else (args,),
            _gradient=game_gradient(losses) if gradient is None else gradient,
            _is_defined=functools.partial(losses_are_defined, losses),
            _projections=_checked_projections(projections, players),
        )
        # Shapes only, so that a mistake shows here and no loss is evaluated outside the sets.
        jax.eval_shape(lambda w: self.gradient(project(self, w)), w0)

    def gradient(self, w: PyTree) -> PyTree:
        """F(w): each player's gradient of their own loss, shaped as `w`."""
        w = as_strategies(w)
        return Players.of(w).cast(self._gradient(w, *self.args), "The game gradient")

    def jacobian(self, w: PyTree) -> jax.Array:
        """H = DF(w), d × d, in the flat coordinates of `jax.flatten_util.ravel_pytree`."""
        w = as_strategies(w)
        players = Players.of(w)
        count(players.dimension)
        return jax.jacrev(lambda x: players.flatten(self.gradient(players.unflatten(x))))(players.flatten(w))

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"A Game is immutable. Build a new one to change {name}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        sets = ", with strategy sets" if has_sets(self) else ""
        return f"Game(w0={self.w0!r}, args={self.args!r}{sets})"


def _assemble(functions: tuple[Any, ...], values: tuple[Any, Any]) -> Game:
    """A game from its parts, without the checks, which JAX's placeholders would not pass."""
    game = object.__new__(Game)
    vars(game).update(
        w0=values[0], args=values[1], _gradient=functions[0], _is_defined=functions[1], _projections=functions[2]
    )
    return game


def _functions(game: Game) -> tuple[Any, ...]:
    return game._gradient, game._is_defined, game._projections


jax.tree_util.register_pytree_node(Game, lambda game: ((game.w0, game.args), _functions(game)), _assemble)


def _checked_projections(projections: Any, players: Players) -> Any:
    if projections is None or (callable(projections) and players.are_rows):
        return projections
    if callable(projections):
        raise TypeError(
            f"projections must mirror the top level of w0: give {players.count} entries, each a function "
            "of that player's strategy or None."
        )
    entries = tuple(players.one_each(projections, "projections"))
    for entry, name in zip(entries, players.names, strict=True):
        if entry is not None and not callable(entry):
            raise TypeError(
                f"The projection of {name} must be a function or None, but got {entry!r}. "
                "For bounds, write lambda x: optax.projections.projection_box(x, lower, upper)."
            )
    return entries if any(entry is not None for entry in entries) else None


def check_game(game: Any) -> None:
    if not isinstance(game, Game):
        hint = " Call it to get the game." if callable(game) else ""
        raise TypeError(f"game must be a lrsga_jax.Game, but got {game!r}.{hint}")


def checked_point(game: Game, w: PyTree, what: str) -> PyTree:
    """`w` as a point of the game. Arrays keep their precision, and Python numbers take the game's."""
    players = Players.of(game.w0)
    if hasattr(w, "w") and hasattr(w, "status"):
        raise TypeError(f"{what} must be a point, but got a whole solution. Pass its .w.")
    if players.are_rows and isinstance(w, list | tuple):
        w = jnp.asarray(w, game.w0.dtype)
    if all(type(leaf) in (int, float) for leaf in players.leaves(w, what)):
        return players.cast(w)
    return as_strategies(w, what)


def with_args(game: Game, args: Any) -> Game:
    return _assemble(_functions(game), (game.w0, args if isinstance(args, tuple) else (args,)))


def has_sets(game: Game) -> bool:
    return game._projections is not None


def is_defined(game: Game, w: PyTree) -> jax.Array:
    return game._is_defined(w, *game.args)


def project(game: Game, w: PyTree) -> PyTree:
    """P(w): the nearest point of the strategy sets."""
    if game._projections is None:
        return w
    players = Players.of(w)
    if callable(game._projections):
        return players.cast(jax.vmap(game._projections)(w), "The projected point")
    entries, join = players.split(w)
    parts = [x if onto is None else onto(x) for onto, x in zip(game._projections, entries, strict=True)]
    return players.cast(join(parts), "The projected point")
