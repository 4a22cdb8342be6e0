"""The game gradient as a method sees it at other points: shifted to agree with the chain, and inside the sets.

In optax a transformation steps on the gradient g that comes down the chain, and that need not be `gradient_fn(w)`.
Weight decay or clipping may have changed it, and under `optax.MultiSteps` it is a mean over batches of which
`gradient_fn` sees only the last. So a method may add only differences of `gradient_fn` to g. It works with

    F̃(z) = gradient_fn(z) + (g − gradient_fn(w)).
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import jax
import optax

from lrsga_jax._game.game import Projection
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.problem import natural_residual
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._optimizers.common import Rate, check_rates, memoryless, required_params

GradientFn: TypeAlias = Callable[[PyTree], PyTree]
ExtraArgs: TypeAlias = Mapping[str, Any]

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


def is_sampled(extra_args: ExtraArgs) -> bool:
    """Whether `solve` or `sweep` runs on samples."""
    return any(isinstance(value, Field) and value.is_sampled for value in extra_args.values())


@contextlib.contextmanager
def explaining_masks(params: PyTree, method: str) -> Iterator[None]:
    """For a call of the game's functions, which fails if optax has hidden some of the parameters."""
    try:
        yield
    except Exception as error:
        nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        if not any(isinstance(node, optax.MaskedNode) for node in nodes):
            raise
        raise ValueError(
            f"{method} evaluates the game with all players at once, but optax.partition or optax.masked has hidden "
            "some. On a part alone it would miss their interaction. Put it first in a chain and the partition after "
            "it, as in optax.chain(lrsga.scale_by_sga(), optax.partition(...))."
        ) from error


def required_gradient_fn(
    extra_args: ExtraArgs, method: str, players: Players, keyword: str = "gradient_fn"
) -> GradientFn:
    """The gradient function as `update` got it, unshifted, with its true derivative and a check of its result."""
    if (gradient_fn := extra_args.get(keyword)) is None:
        raise ValueError(
            f"{method} evaluates the game gradient itself: call update(gradient, state, params, {keyword}=F), "
            "where F(params) is shaped as params."
        )
    if keyword == "gradient_fn" and not isinstance(gradient_fn, Field):  # no method differentiates the fresh one
        gradient_fn = with_true_derivative(gradient_fn)

    def checked(w: PyTree) -> PyTree:
        with explaining_masks(w, method):
            return players.cast(gradient_fn(w), f"The result of {keyword}")

    return checked


def inside(function: GradientFn, project: Projection | None) -> GradientFn:
    """The function at the nearest point of the sets. Its derivative leaves out P, which has a kink on the boundary."""
    if project is None or isinstance(function, Field):
        return function

    def at_projection(point: PyTree) -> PyTree:
        fixed = jax.lax.stop_gradient(point)
        return function(jax.tree.map(lambda p, x, y: p + (x - y), project(fixed), point, fixed))

    return at_projection


def shifted(gradient: PyTree, params: PyTree, extra_args: ExtraArgs, method: str) -> dict[str, Any]:
    """The extra arguments, with F̃ in place of each gradient function.

    Give it the very arrays that `update` got. It knows by their identity that F(w) is at hand, or that the shift is
    zero. Otherwise it evaluates F(w), which under `jit` XLA can merge with the caller's own evaluation.
    """
    w, players = required_params(params, method)
    checked = required_gradient_fn(extra_args, method, players)
    given = extra_args["gradient_fn"]
    is_known = isinstance(given, Field) and _are_identical(given.w, params)
    if is_known and _are_identical(given.value, gradient):
        return dict(extra_args)
    shift = optax.tree.sub(players.cast(gradient, "The gradient"), given.value if is_known else checked(w))

    def with_shift(keyword: str) -> Field:
        function = required_gradient_fn(extra_args, method, players, keyword)
        if not isinstance(extra_args[keyword], Field):
            function = inside(function, extra_args.get("projection_fn"))
        return Field(lambda point: optax.tree.add(function(point), shift), is_sampled(extra_args))

    fields = {keyword: with_shift(keyword) for keyword in GRADIENT_KEYWORDS if extra_args.get(keyword) is not None}
    fields["gradient_fn"] = dataclasses.replace(fields["gradient_fn"], w=params, value=gradient)
    return {**extra_args, **fields}


def _are_identical(first: PyTree, second: PyTree) -> bool:
    return [*map(id, jax.tree.leaves(first))] == [*map(id, jax.tree.leaves(second))]


def on_natural_residual(
    optimizer: optax.GradientTransformationExtraArgs, method: str, step: PyTree = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Given `projection_fn`, the optimizer sees a game without sets, whose gradient is R = (w − P(w − γF̃))/γ.

    A method that turns the direction needs this. On a boundary F ≠ 0, so its projected step could stop where there is
    no equilibrium. `step` is γ.
    """

    def update_fn(updates: PyTree, state: PyTree, params: PyTree = None, **extra_args: Any) -> PyTree:
        project = extra_args.get("projection_fn")
        if project is None:
            return optimizer.update(updates, state, params, **extra_args)
        w, players = required_params(params, method)
        with explaining_masks(w, method):
            residual = natural_residual(project, w, players.cast(updates, "The gradient"), step)

        def residual_at(point: PyTree) -> PyTree:
            gradient_fn = shifted(updates, params, extra_args, method)["gradient_fn"]
            return natural_residual(project, point, gradient_fn(point), step)

        field = Field(residual_at, is_sampled(extra_args), params, residual)
        return optimizer.update(residual, state, params, gradient_fn=field)

    return optax.GradientTransformationExtraArgs(optimizer.init, update_fn)


def correcting(method: str, direction: Callable[..., PyTree], **rates: Rate) -> optax.GradientTransformationExtraArgs:
    """A method without memory that corrects the gradient to `direction(gradient, w, F, **rates)`.

    `direction` may use only the derivative of F at w, which no shift of F changes.
    """

    def corrected(gradient: PyTree, params: PyTree, extra_args: ExtraArgs, **rates: PyTree) -> PyTree:
        w, players = required_params(params, method)
        gradient_fn = required_gradient_fn(extra_args, method, players)
        return direction(players.cast(gradient, "The gradient"), w, gradient_fn, **rates)

    check_rates(**rates)
    return on_natural_residual(memoryless(method, corrected, **rates), method)
