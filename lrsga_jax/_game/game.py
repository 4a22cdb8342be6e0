"""`Game`: the user's functions, their start and their args, checked once and then held as they were given.

The class shows users only what they need. The functions below it are the library's own access to a game: what it
has, what it gives at a point, and changed copies of it.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp

from lrsga_jax._game.constraints import Multipliers, Owned, checked_values
from lrsga_jax._game.gradient import Losses, all_losses, gradient_of, own_loss
from lrsga_jax._game.players import InOrder, Players, PyTree, as_strategies, is_leaf, size_of
from lrsga_jax._game.sets import (
    Bounds,
    Projections,
    apply_projections,
    check_nearest,
    checked_bounds,
    checked_projections,
)
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._jaxpr.tally import costing
from lrsga_jax._jaxpr.unsharded import plain_arrays, unsharded

GameFn: TypeAlias = Callable[..., PyTree]  # of w and the game's args
Projection: TypeAlias = Callable[[PyTree], PyTree]

_VALUES = ("w0", "args", "_bounds")  # a game's attributes that are leaves. All the others hold functions.
_EXPLICIT_MESH: contextvars.ContextVar[PyTree] = contextvars.ContextVar("mesh", default=None)  # see `leaving_mesh`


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
    _projections: Projections | None
    _bounds: Bounds | None
    _sample: GameFn | None
    _constraints: tuple[GameFn | None, ...]  # the shared inequalities and equalities
    _own_inequalities: GameFn | InOrder | None
    _own_equalities: GameFn | InOrder | None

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
        sample: GameFn | None = None,
        own_inequalities: PyTree = None,
        own_equalities: PyTree = None,
    ) -> None:
        if (losses is None) == (gradient is None):
            raise TypeError("Give a Game either losses or gradient=F, and not both.")
        if w0 is None:
            raise TypeError("A Game needs w0, the start: one top-level entry for each player.")
        w0 = as_strategies(w0, "w0")
        players = Players.of(w0)
        args = _as_tuple(args)
        projections = checked_projections(projections, players)
        vars(self).update(
            w0=w0,
            args=args,
            _losses=losses if losses is None or callable(losses) else players.one_each(losses, "losses"),
            _gradient=gradient,
            _projections=projections,
            _bounds=checked_bounds(bounds, w0, projections),
            _sample=sample,
            _constraints=(
                _checked_shared(inequalities, "inequalities", w0, args),
                _checked_shared(equalities, "equalities", w0, args),
            ),
            _own_inequalities=_checked_own(own_inequalities, "own_inequalities", w0, args),
            _own_equalities=_checked_own(own_equalities, "own_equalities", w0, args),
        )
        # Shapes only, so that a mistake shows here and no loss is evaluated outside the sets.
        jax.eval_shape(lambda w: self.gradient(project(self, w)), w0)
        if sample is not None:
            jax.eval_shape(lambda w: sampled(self, jax.random.key(0)).gradient(project(self, w)), w0)
        if projections is not None:
            check_nearest(projections, w0)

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
        parts = {"strategy sets": has_sets, "constraints": has_constraints, "samples": has_samples}
        extras = "".join(f", with {name}" for name, has in parts.items() if has(self))
        return f"Game(w0={self.w0!r}, args={self.args!r}{extras})"


def _as_tuple(args: PyTree) -> tuple[PyTree, ...]:
    return args if isinstance(args, tuple) else (args,)


def _checked_shared(function: GameFn | None, name: str, w0: PyTree, args: PyTree) -> GameFn | None:
    """It is `None` too if the function gives no numbers at all."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"{name} must be one function of w, which gives an array or a pytree, but got {function!r}.")
    values = jax.eval_shape(lambda w: checked_values(function(w, *args), w, f"{name}(w)"), w0)
    return function if size_of(values) else None


def _checked_own(functions: PyTree, name: str, w0: PyTree, args: PyTree) -> GameFn | InOrder | None:
    """Likewise."""
    if functions is None:
        return None
    if not callable(functions):
        if is_leaf(functions):
            raise TypeError(
                f"{name} must be one function that gives the values of all players, or hold a function or None for "
                f"each player, but got {functions!r}."
            )
        advice = " For several constraints, let that function give an array or a pytree."
        functions = Players.of(w0).one_function_each(functions, name, advice)
    values = jax.eval_shape(lambda w: Owned(functions, args, name).entries(w), w0)
    return functions if size_of(values) else None


class _Functions:
    """A game's static part. It is equal for the very same functions, which may be unhashable or hold arrays."""

    def __init__(self, game: Game) -> None:
        self.fields = {name: value for name, value in vars(game).items() if name not in _VALUES}

    def _identity(self) -> PyTree:
        functions, treedef = jax.tree.flatten(self.fields, callable)
        # A bound method is a new object at each access.
        return treedef, *(function if inspect.ismethod(function) else id(function) for function in functions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Functions) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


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


def check_game(game: object) -> None:
    if not isinstance(game, Game):
        hint = " Call it to get the game." if callable(game) else ""
        raise TypeError(f"game must be a lrsga_jax.Game, but got {game!r}.{hint}")


def replaced(game: Game, **fields: PyTree) -> Game:
    """With other values for some attributes, unchecked. A new `_gradient` takes the place of the losses' own."""
    return _assembled(vars(game) | fields)


def with_args(game: Game, args: PyTree) -> Game:
    return replaced(game, args=_as_tuple(args))


def exact(game: Game) -> Game:
    """The game without its noise."""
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


@contextlib.contextmanager
def leaving_mesh() -> Iterator[None]:
    """For sweeps and searches, whose runs each live on one device. All the user's input must then pass `off_mesh`."""
    mesh = jax.sharding.get_abstract_mesh()
    token = _EXPLICIT_MESH.set(mesh if mesh.explicit_axes else _EXPLICIT_MESH.get())
    try:
        # JAX refuses to set a mesh under `jit`, where our callers have a clearer error to raise.
        with contextlib.nullcontext() if mesh.empty else jax.set_mesh(None):
            yield
    finally:
        _EXPLICIT_MESH.reset(token)


def off_mesh(value: PyTree) -> PyTree:
    """The same game, function or arrays, on one device."""
    if isinstance(value, Game):
        return replaced(plain_arrays(value), **jax.tree.map(off_mesh, _Functions(value).fields, is_leaf=callable))
    if callable(value):
        return value if (mesh := _EXPLICIT_MESH.get()) is None else unsharded(value, mesh)
    return plain_arrays(value)


def has_losses(game: Game) -> bool:
    return game._losses is not None


def has_samples(game: Game) -> bool:
    return game._sample is not None


def has_sets(game: Game) -> bool:
    return game._projections is not None or game._bounds is not None


def has_constraints(game: Game) -> bool:
    """Whether it has multipliers."""
    return any(map(callable, game._constraints)) or any(own_constraints(game))


def own_constraints(game: Game) -> tuple[Owned | None, ...]:
    """The inequalities and the equalities."""
    kinds = {"own_inequalities": game._own_inequalities, "own_equalities": game._own_equalities}
    return tuple(None if functions is None else Owned(functions, game.args, name) for name, functions in kinds.items())


def constraint_values(game: Game, w: PyTree) -> Multipliers:
    """Of the shared inequalities and of the shared equalities."""
    values = (None if g is None else checked_values(g(w, *game.args), w, "constraints(w)") for g in game._constraints)
    return Multipliers(*values)


def gradient_as_written(game: Game, w: PyTree) -> PyTree:
    """F(w), whose trace still holds any `stop_gradient`."""
    gradient = gradient_of(game._losses, w, *game.args) if game._gradient is None else game._gradient(w, *game.args)
    return Players.of(w).cast(gradient, "The game gradient")


def loss_of(game: Game, player: jax.Array, w: PyTree) -> jax.Array:
    return own_loss(game._losses, player, w, *game.args)


def losses_of(game: Game, w: PyTree) -> PyTree:
    """For an optimizer that asks for all the losses: an array if w is one, a dict if w is one, and else a tuple."""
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
    w = as_strategies(w)
    players = Players.of(w)
    values = all_losses(game._losses, w, *game.args)
    if players.are_rows:
        return values
    if isinstance(w, dict):
        return players.join(values)
    return InOrder(values) if players.keys else tuple(values)


def is_defined(game: Game, w: PyTree) -> jax.Array:
    """Whether every loss is finite at w. F does not tell: the logarithm of a negative number has a finite slope."""
    values = all_losses(game._losses, w, *game.args) if has_losses(game) else 0.0
    return jnp.isfinite(jnp.asarray(values)).all()


def project(game: Game, w: PyTree) -> PyTree:
    """P(w): the nearest point of the strategy sets."""
    return apply_projections(game._projections, w if game._bounds is None else game._bounds.clip(w))
