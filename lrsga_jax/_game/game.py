"""A game: its gradient, its start and its strategy sets."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._game.bounds import Bounds, checked_bounds
from lrsga_jax._game.gradient import Losses, all_losses, gradient_of, losses_are_defined, own_loss
from lrsga_jax._game.nearest import check_projections
from lrsga_jax._game.owned import Owned, OwnFunctions, checked_functions
from lrsga_jax._game.players import InOrder, Players, PyTree, as_strategies
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._jaxpr.tally import costing

GameFn: TypeAlias = Callable[..., PyTree]  # of w and the game's args
Projection: TypeAlias = Callable[[PyTree], PyTree]


class Game:
    """A differentiable game. It is an immutable pytree whose leaves are those of `w0`, `args` and `bounds`.

    Args:
        losses: One function `f(w, *args)` a player, in a container that mirrors the top level of `w`.
            Or one function that returns all the losses, so that they share a forward pass.
        w0: The start. Its top-level entries (the rows of a bare array) are the players, and its dtype
            sets the precision.
        gradient: The game gradient `F(w, *args)`, shaped as `w`, in place of `losses`.
        projections: For each player, the Euclidean projection onto their convex strategy set, or `None`.
            For a bare array, one function that is applied to each row. Each is tried at some points, and refused
            if it does not give the nearest point there.
        args: Further arguments of the losses. Anything but a tuple counts as one argument.
        bounds: `(lower, upper)`, each a number or a pytree prefix of `w`. They may be infinite or equal. A player
            can have finite bounds or a projection, but not both. Two pairs that could also be one interval each,
            as in SciPy, are refused: write `dict(lower=..., upper=...)`.
        inequalities, equalities: Functions `g(w, *args) <= 0` and `c(w, *args) == 0` that bind all players. Their
            values are floating arrays, or pytrees of such. A run may break them on its way.
        sample: `sample(key, *args)` gives the `args` of one noisy evaluation, such as a minibatch. Optimizers with
            rates step on those. The game's own `args` are the exact game, which all residuals and checks use.
        own_inequalities, own_equalities: Constraints that bind one player alone, though they may name the others'
            variables, as a budget names prices. For each player, as in `projections`, a function `g(w, *args)` or
            `None`. Or one function that gives an entry for each player, which for a bare array may be a row.

    Example:
        >>> game = lrsga.Game((lambda w: w[0] * w[1], lambda w: -w[0] * w[1]), w0=(1.0, 2.0))
        >>> game.jacobian(game.w0).tolist()
        [[0.0, 1.0], [-1.0, 0.0]]
    """

    w0: PyTree
    args: tuple[PyTree, ...]
    _losses: Losses  # `None` if only the gradient was given
    _gradient: GameFn | None  # `None` if it comes from the losses
    _projections: Projection | InOrder | None
    _bounds: Bounds | None
    _constraints: tuple[GameFn | None, GameFn | None]
    _sample: Callable[..., PyTree] | None
    _own_inequalities: OwnFunctions | None
    _own_equalities: OwnFunctions | None

    def __init__(
        self,
        losses: Losses = None,
        w0: PyTree = None,
        *,
        gradient: GameFn | None = None,
        projections: PyTree = None,
        args: PyTree = (),
        bounds: PyTree = None,
        inequalities: GameFn | None = None,
        equalities: GameFn | None = None,
        sample: Callable[..., PyTree] | None = None,
        own_inequalities: PyTree = None,
        own_equalities: PyTree = None,
    ) -> None:
        if (losses is None) == (gradient is None):
            raise TypeError("Give a Game either losses or gradient=F, and not both.")
        if w0 is None:
            raise TypeError("A Game needs w0, the start: one top-level entry for each player.")
        w0 = as_strategies(w0, "w0")
        players = Players.of(w0)
        if losses is not None and not callable(losses):
            losses = players.one_each(losses, "losses")
        projections = _checked_projections(projections, players)
        each = projections if isinstance(projections, tuple) else (projections,) * players.count
        vars(self).update(
            w0=w0,
            args=args if isinstance(args, tuple) else (args,),
            _losses=losses,
            _gradient=gradient,
            _projections=projections,
            _sample=sample,
            _bounds=checked_bounds(bounds, w0, [entry is not None for entry in each]),
        )
        functions = {"inequalities": inequalities, "equalities": equalities}
        vars(self)["_constraints"] = tuple(_checked_constraints(self, *item) for item in functions.items())
        vars(self).update(
            _own_inequalities=_checked_own_constraints(self, "own_inequalities", own_inequalities),
            _own_equalities=_checked_own_constraints(self, "own_equalities", own_equalities),
        )
        # Shapes only, so that a mistake shows here and no loss is evaluated outside the sets.
        jax.eval_shape(lambda w: self.gradient(project(self, w)), w0)
        if sample is not None:
            jax.eval_shape(lambda w: sampled(self, jax.random.key(0)).gradient(project(self, w)), w0)
        if projections is not None:
            check_projections(projections, w0)

    def gradient(self, w: PyTree) -> PyTree:
        """F(w): each player's gradient of their own loss, shaped as `w`."""
        with full_precision():
            return with_true_derivative(functools.partial(gradient_as_written, self))(as_strategies(w))

    def jacobian(self, w: PyTree) -> jax.Array:
        """H = DF(w), d × d, in the flat coordinates of `jax.flatten_util.ravel_pytree`.

        It is the true derivative of F, from which `stop_gradient` in a loss hides nothing.
        """
        w = as_strategies(w)
        players = Players.of(w)
        with full_precision():
            return costing(players.dimension, jax.jacrev(players.in_flat(self.gradient))(players.flatten(w)))

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(f"A Game is immutable. Build a new one to change {name}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        sets = ", with strategy sets" if has_sets(self) else ""
        shared = ", with shared constraints" if has_shared_constraints(self) else ""
        own = ", with own constraints" if has_own_constraints(self) else ""
        noise = ", with samples" if has_samples(self) else ""
        return f"Game(w0={self.w0!r}, args={self.args!r}{sets}{shared}{own}{noise})"


_VALUES = ("w0", "args", "_bounds")
_FUNCTIONS = ("_losses", "_gradient", "_projections", "_constraints", "_sample", "_own_inequalities", "_own_equalities")


class _Functions:
    """A game's static part. It is equal for the very same functions, which may be unhashable or hold arrays."""

    def __init__(self, game: Game) -> None:
        self.fields = {name: getattr(game, name) for name in _FUNCTIONS}
        groups = ((..., *field) if isinstance(field, tuple) else (field,) for field in self.fields.values())
        # A bound method is a new object at each access.
        self._key = tuple(tuple(f if inspect.ismethod(f) else id(f) for f in group) for group in groups)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Functions) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        """The key holds addresses, which mean nothing in a copy."""
        self.__init__(_assembled(state["fields"]))  # type: ignore[misc]


def _assembled(fields: dict[str, PyTree]) -> Game:
    """Without the checks, which JAX's placeholders would not pass."""
    game = object.__new__(Game)
    vars(game).update(fields)
    return game


jax.tree_util.register_pytree_node(
    Game,
    lambda game: (tuple(getattr(game, name) for name in _VALUES), _Functions(game)),
    lambda functions, values: _assembled(functions.fields | dict(zip(_VALUES, values, strict=True))),
)


def _checked_constraints(game: Game, name: str, function: GameFn | None) -> GameFn | None:
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"{name} must be one function of w, which gives an array or a pytree, but got {function!r}.")

    sizes: list[int] = []
    jax.eval_shape(lambda w: sizes.append(_checked_size(function(w, *game.args), name, f"{name}(w)")), game.w0)
    return function if any(sizes) else None


def _checked_own_constraints(game: Game, name: str, given: PyTree) -> OwnFunctions | None:
    players, sizes = Players.of(game.w0), []
    if (functions := checked_functions(given, players, name)) is None:
        return None

    def check(w: PyTree) -> None:
        entries = Owned(functions, game.args, name).entries(w)
        if not isinstance(entries, InOrder):
            sizes.append(_checked_size(entries, name, f"{name}(w)"))
            return
        for player, entry in enumerate(entries):
            # From a player's own function, `None` is a forgotten return.
            if entry is not None or not (callable(functions) or functions[player] is None):
                sizes.append(_checked_size(entry, name, f"For player {players.names[player]}, {name}(w)"))

    jax.eval_shape(check, game.w0)
    return functions if any(sizes) else None


def _checked_size(values: PyTree, name: str, place: str) -> int:
    """How many constraints these values stand for."""
    leaves = jax.tree.leaves_with_path(values, is_leaf=lambda node: node is None)
    for path, leaf in leaves:
        if not isinstance(leaf, float) and not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)):
            form = "g(w) <= 0" if name.endswith("inequalities") else "c(w) == 0"
            raise TypeError(
                f"{place}{jax.tree_util.keystr(path)} must be a real floating array, but it is "
                f"{getattr(leaf, 'dtype', type(leaf).__name__)}. For {form}, return the left side alone."
            )
    return sum(np.size(leaf) for _, leaf in leaves)


def _checked_projections(projections: PyTree, players: Players) -> Projection | InOrder | None:
    if projections is None or (callable(projections) and players.are_rows):
        return projections
    if callable(projections) and players.count == 1:
        return InOrder([projections])
    if callable(projections):
        raise TypeError(
            f"projections must mirror the top level of w0: give {players.count} entries, each a function "
            "of that player's strategy or None."
        )
    entries = players.one_each(projections, "projections")
    for entry, name in zip(entries, players.names, strict=True):
        if entry is not None and not callable(entry):
            raise TypeError(
                f"The projection of {name} must be a function or None, but got {entry!r}. "
                "In place of optax.projections.projection_box, write bounds=(lower, upper)."
            )
    return entries if any(entry is not None for entry in entries) else None


def check_game(game: object) -> None:
    if not isinstance(game, Game):
        hint = " Call it to get the game." if callable(game) else ""
        raise TypeError(f"game must be a lrsga_jax.Game, but got {game!r}.{hint}")


def replaced(game: Game, **fields: PyTree) -> Game:
    """With other values for some attributes, unchecked. A new `_gradient` takes the place of the losses' own."""
    return _assembled(vars(game) | fields)


def with_mapped_functions(game: Game, change: Callable[[GameFn], GameFn]) -> Game:
    """With `change(f)` in place of each function f that the user gave."""

    def mapped(field: PyTree) -> PyTree:
        return type(field)(map(mapped, field)) if isinstance(field, tuple) else None if field is None else change(field)

    return replaced(game, **{name: mapped(getattr(game, name)) for name in _FUNCTIONS})


def with_args(game: Game, args: PyTree) -> Game:
    return replaced(game, args=args if isinstance(args, tuple) else (args,))


def gradient_as_written(game: Game, w: PyTree) -> PyTree:
    """F(w), whose trace still holds any `stop_gradient`."""
    gradient = functools.partial(gradient_of, game._losses) if game._gradient is None else game._gradient
    return Players.of(w).cast(gradient(w, *game.args), "The game gradient")


def has_samples(game: Game) -> bool:
    return game._sample is not None


def exact(game: Game) -> Game:
    return replaced(game, _sample=None)


def sampled(game: Game, key: jax.Array) -> Game:
    """The game of one noisy evaluation."""
    if not callable(game._sample):
        raise TypeError(f"sample must be a function of a key and the game's args, but got {game._sample!r}.")
    drawn = with_args(exact(game), game._sample(key, *game.args))
    if jax.tree.structure(drawn.args) != jax.tree.structure(game.args):  # type: ignore[operator]
        found, wanted = (jax.tree.map(lambda _: "*", one.args) for one in (drawn, game))
        raise ValueError(
            f"sample must give args with the structure of the game's own, {wanted}, but it gave {found}. "
            "Return all of them, also those that stay as they are. A tuple counts as several args, and the game's "
            "own stand for the exact game, such as all the data or a noise of zero."
        )
    return drawn


def has_sets(game: Game) -> bool:
    return game._projections is not None or game._bounds is not None


def has_constraints(game: Game) -> bool:
    """Whether it has multipliers."""
    return has_shared_constraints(game) or has_own_constraints(game)


def has_shared_constraints(game: Game) -> bool:
    return any(function is not None for function in game._constraints)


def has_own_constraints(game: Game) -> bool:
    return any(owned is not None for owned in own_constraints(game))


def own_constraints(game: Game) -> tuple[Owned | None, ...]:
    """The inequalities and the equalities."""
    kinds = {"own_inequalities": game._own_inequalities, "own_equalities": game._own_equalities}
    return tuple(None if functions is None else Owned(functions, game.args, name) for name, functions in kinds.items())


def has_losses(game: Game) -> bool:
    return game._losses is not None


def loss_of(game: Game, player: jax.Array, w: PyTree) -> jax.Array:
    return own_loss(game._losses, player, w, *game.args)


def losses_of(game: Game, w: PyTree) -> PyTree:
    """For an optimizer that asks for all the losses."""
    if has_constraints(game):
        raise ValueError(
            "This optimizer needs the players' losses, but with constraints it also moves the multipliers, "
            "which have none. Add the constraints to the losses as penalties, or use a method that needs only F."
        )
    if not has_losses(game):
        raise ValueError(
            "This optimizer needs the players' losses, but the game has only a gradient. Build it as "
            "Game(losses, w0), or use a method that needs only F, such as sga."
        )
    return all_losses(game._losses, as_strategies(w), *game.args)


def constraint_values(game: Game, w: PyTree) -> tuple[PyTree, ...]:
    """Of the shared inequalities and of the shared equalities."""
    return tuple(None if function is None else function(w, *game.args) for function in game._constraints)


def is_defined(game: Game, w: PyTree) -> jax.Array:
    return losses_are_defined(game._losses, w, *game.args)


def project(game: Game, w: PyTree) -> PyTree:
    """P(w): the nearest point of the strategy sets."""
    return apply_projections(game, w if game._bounds is None else game._bounds.clip(w))


def apply_projections(game: Game, w: PyTree) -> PyTree:
    if game._projections is None:
        return w
    players = Players.of(w)
    if callable(game._projections):
        return players.cast(jax.vmap(game._projections)(w), "The projected point")
    entries, join = players.split(w)
    parts = [x if onto is None else onto(x) for onto, x in zip(game._projections, entries, strict=True)]
    return players.cast(join(parts), "The projected point")
