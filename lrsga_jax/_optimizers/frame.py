"""The frame of a method: what its `update` was given, and from that the game gradient at other points.

Each method is an optax chain of two parts. The first turns the gradient into a direction, and `descend` multiplies
that by −η. The first is a `transformation`, whose steps each get a `Call`.

In optax a transformation steps on the gradient g that comes down the chain, and that need not be `gradient_fn(w)`.
Weight decay or clipping may have changed it, and under `optax.MultiSteps` it is a mean over batches of which
`gradient_fn` sees only the last. So a method may add only differences of `gradient_fn` to g. It works with

    F̃(z) = gradient_fn(z) + (g − gradient_fn(w)),

which it evaluates inside the strategy sets.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._game.game import Projection
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.problem import natural_residual
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._optimizers.common import (
    LearningRate,
    Rate,
    check_learning_rate,
    check_rate,
    find_state,
    is_by_player,
    is_placeholder,
    rate_at,
    required_params,
)

GradientFn: TypeAlias = Callable[[PyTree], PyTree]

GRADIENT_KEYWORDS = ("gradient_fn", "fresh_gradient_fn")


@dataclasses.dataclass(frozen=True, eq=False)  # a jitted update hashes it, by its identity
class Field:
    """A gradient function of the library's own making. It has F's true derivative, and stays inside the sets."""

    function: GradientFn
    is_sampled: bool = False  # `solve` or `sweep` draws it anew at each step
    w: PyTree = None  # a point at which it has been evaluated
    value: PyTree = None  # what it gave there

    def __call__(self, point: PyTree) -> PyTree:
        return self.function(point)


class Call:
    """The arguments of one `update`, checked.

    Attributes:
        method: The method's name, for messages.
        updates, params, extra_args: As they were given.
        w, players: The parameters as arrays, and their players.
        project: The projection onto the strategy sets, if there are any.
        is_sampled: Whether `solve` or `sweep` runs on samples.
    """

    def __init__(self, method: str, updates: PyTree, params: PyTree, extra_args: dict[str, Any]) -> None:
        self.method = method
        self.updates = updates
        self.params = params
        self.extra_args = extra_args
        self.w, self.players = required_params(params, method)
        self.project: Any = extra_args.get("projection_fn")
        self.is_sampled = any(isinstance(value, Field) and value.is_sampled for value in extra_args.values())

    @property
    def gradient(self) -> PyTree:
        """g, in the dtypes of w."""
        return self.players.cast(self.updates, "The gradient")

    def passed_to(self, optimizer: optax.GradientTransformationExtraArgs, state: optax.OptState) -> PyTree:
        return optimizer.update(self.updates, state, self.params, **self.extra_args)

    def gradient_fn(self, keyword: str = "gradient_fn") -> GradientFn:
        """That argument, with its true derivative and a check of its result. It is F̃ only in a `shifted` call."""
        if (function := self.extra_args.get(keyword)) is None:
            raise ValueError(
                f"{self.method} evaluates the game gradient itself: call update(gradient, state, params, {keyword}=F), "
                "where F(params) is shaped as params."
            )
        if keyword == "gradient_fn" and not isinstance(function, Field):  # no method differentiates the fresh one
            function = with_true_derivative(function)

        def checked(w: PyTree) -> PyTree:
            with self.explaining_masks():
                return self.players.cast(function(w), f"The result of {keyword}")

        return checked

    def shifted(self) -> "Call":
        """With F̃ in place of each gradient function.

        It knows by the identity of the arrays that F(w) is at hand, or that the shift is zero. Otherwise it evaluates
        F(w), which under `jit` XLA can merge with the caller's own evaluation.
        """
        given = self.extra_args.get("gradient_fn")
        if isinstance(given, Field) and _identities(given.w) == _identities(self.params):
            if _identities(given.value) == _identities(self.updates):
                return self
            at_w = given.value
        else:
            at_w = self.gradient_fn()(self.w)
        shift = optax.tree.sub(self.gradient, at_w)

        def with_shift(keyword: str, **known: PyTree) -> Field:
            function = self.gradient_fn(keyword)
            if not isinstance(self.extra_args[keyword], Field):
                function = inside(function, self.project)
            return Field(lambda point: optax.tree.add(function(point), shift), self.is_sampled, **known)

        fields = {"gradient_fn": with_shift("gradient_fn", w=self.params, value=self.updates)}
        if self.extra_args.get("fresh_gradient_fn") is not None:
            fields["fresh_gradient_fn"] = with_shift("fresh_gradient_fn")
        return Call(self.method, self.updates, self.params, self.extra_args | fields)

    def residual(self, w: PyTree, gradient: PyTree, gamma: PyTree) -> PyTree:
        """The natural residual, where there are strategy sets."""
        with self.explaining_masks():
            return natural_residual(self.project, w, gradient, gamma)

    @contextlib.contextmanager
    def explaining_masks(self) -> Iterator[None]:
        """For a call of the game's functions, which fails if optax has hidden some of the parameters."""
        try:
            yield
        except Exception as error:
            if find_state(self.w, optax.MaskedNode) is None:
                raise
            raise ValueError(
                f"{self.method} evaluates the game with all players at once, but optax.partition or optax.masked has "
                "hidden some. On a part alone it would miss their interaction. Put it first in a chain and the "
                "partition after it, as in optax.chain(lrsga.scale_by_sga(), optax.partition(...))."
            ) from error


def _identities(tree: PyTree) -> list[int]:
    return [*map(id, jax.tree.leaves(tree))]


def inside(function: GradientFn, project: Projection | None) -> GradientFn:
    """The function at the nearest point of the sets. Its derivative leaves out P, which has a kink on the boundary."""
    if project is None:
        return function

    def at_projection(point: PyTree) -> PyTree:
        fixed = jax.lax.stop_gradient(point)
        return function(jax.tree.map(lambda p, x, y: p + (x - y), project(fixed), point, fixed))

    return at_projection


def transformation(
    method: str, start: optax.TransformInitFn, step: Callable[[Call, PyTree], PyTree]
) -> optax.GradientTransformationExtraArgs:
    """The optax form of a method.

    `start` gets the parameters as arrays, or a placeholder, and gives the first state. `step` gets a `Call` and the
    state, and gives the updates and the next state.
    """

    def init_fn(params: PyTree) -> optax.OptState:
        return start(params if is_placeholder(params) else required_params(params, method)[0])

    def update_fn(updates: PyTree, state: PyTree, params: PyTree = None, **extra_args: PyTree) -> PyTree:
        return step(Call(method, updates, params, extra_args), state)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def on_natural_residual(
    optimizer: optax.GradientTransformationExtraArgs, method: str, gamma: PyTree = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Given `projection_fn`, the optimizer sees a game without sets, whose gradient is R = (w − P(w − γF̃))/γ.

    A method that turns the direction needs this. On a boundary F ≠ 0, so its projected step could stop where there is
    no equilibrium.
    """

    def step(call: Call, state: optax.OptState) -> PyTree:
        if call.project is None:
            return call.passed_to(optimizer, state)
        residual = call.residual(call.w, call.gradient, gamma)

        def residual_at(point: PyTree) -> PyTree:
            return call.residual(point, call.shifted().gradient_fn()(point), gamma)

        field = Field(residual_at, call.is_sampled, call.params, residual)
        return optimizer.update(residual, state, call.params, gradient_fn=field)

    return transformation(method, optimizer.init, step)


def memoryless(
    method: str, direction: Callable[[Call, PyTree], PyTree], rate: LearningRate
) -> optax.GradientTransformationExtraArgs:
    """The transformation to `direction`, which also gets the rate's present value. The state counts the updates."""

    def start(w: PyTree) -> optax.OptState:
        count = jnp.int32(0)
        if not is_placeholder(w):
            rate_at(rate, count, Players.of(w))  # so that a mistake shows at once
        return optax.ScaleByScheduleState(count)

    def step(call: Call, state: PyTree) -> PyTree:
        updates = direction(call, rate_at(rate, state.count, call.players))
        return updates, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return transformation(method, start, step)


def correcting(
    method: str, direction: Callable[[Call, jax.Array], PyTree], rate: Rate, name: str
) -> optax.GradientTransformationExtraArgs:
    """A method without memory that turns the gradient, by one rate for all players. `name` is that of the rate.

    `direction` may use only the derivative of F at w, which no shift of F changes.
    """
    check_rate(rate, name)
    return on_natural_residual(memoryless(method, direction, rate), method)


def descend(learning_rate: LearningRate) -> optax.GradientTransformation:
    """Multiply by −η, keeping each leaf's dtype. Checkpoints hold the state, so each kind of rate keeps its own."""

    def step(direction: jax.Array, rate: PyTree) -> jax.Array:
        return (direction * -jnp.asarray(rate)).astype(direction.dtype)

    check_learning_rate(learning_rate)
    if callable(learning_rate):
        return optax.scale_by_learning_rate(learning_rate)
    if not is_by_player(learning_rate):
        return optax.stateless_with_tree_map(lambda direction, _: step(direction, learning_rate))
    return memoryless("A rate for each player", lambda call, now: jax.tree.map(step, call.updates, now), learning_rate)
