"""Calling any optax optimizer. docs/own-method.md lists the extra arguments that it gets."""

import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.tally import costing
from lrsga_jax._optimizers.field import GRADIENT_KEYWORDS, Field, GradientFn, inside
from lrsga_jax._optimizers.implicit import ImplicitLRSGA
from lrsga_jax._optimizers.wrappers import with_extra_args

# An optimizer may refuse these. One that missed the sets' projection would be silently wrong, so that is not here.
_OPTIONAL = ("losses_fn", *GRADIENT_KEYWORDS)
# The second wording is that of a jitted update, for a function that is not among its static arguments.
_REFUSAL = r"(?:unexpected keyword argument '|at path (?:\w+\[')?)({})\b".format("|".join(_OPTIONAL))


def call_init(optimizer: optax.GradientTransformation, x: PyTree) -> optax.OptState:
    return jax.tree.map(jnp.asarray, optimizer.init(x))


def call_with_rates(
    optimizer: optax.GradientTransformation,
    losses: Callable[[PyTree], PyTree],
    problem: Problem,
    draw: Callable[[], Problem] | None,
    gradient: PyTree,
    state: optax.OptState,
    x: PyTree,
) -> tuple[PyTree, optax.OptState]:
    """`gradient` is that of the problem at x. `draw` gives another sample, if there is noise."""
    project = (lambda x: problem.project(x)) if problem.has_sets else None  # a jitted update hashes it

    def gradient_of(draw: Callable[[], Problem]) -> GradientFn:
        return inside(lambda point: costing(1, with_true_derivative(draw().gradient)(point)), project)

    field = Field(gradient_of(lambda: problem), is_sampled=draw is not None, w=x, value=gradient)
    fresh = field if draw is None else Field(gradient_of(draw), is_sampled=True)
    extras: dict[str, object] = {"gradient_fn": field, "fresh_gradient_fn": fresh, "losses_fn": losses}
    if project is not None:
        extras["projection_fn"] = project
    return call_update(optimizer, gradient, state, x, **extras)


def call_update(
    optimizer: optax.GradientTransformation, gradient: PyTree, state: optax.OptState, x: PyTree, **extras: object
) -> tuple[PyTree, optax.OptState]:
    if not isinstance(optimizer, ImplicitLRSGA):
        optimizer = with_extra_args(optimizer)
    try:
        updates, new_state = optimizer.update(gradient, state, x, **extras)
        # A float64 rate promotes some optax states, and a loop's types must not change.
        return updates, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
    except TypeError as error:
        missing = str(error).partition("required keyword-only argument")[2]
        if "'value'" not in missing:
            raise
        remedy = "Use one that needs only gradients."
        if "'value_fn'" in missing:
            remedy = "Use one without a line search, such as optax.lbfgs(learning_rate, linesearch=None)."
        raise TypeError(
            f"This optimizer needs the value of one objective, and a game has one for each player. {remedy}"
        ) from error


def with_accepted_arguments(
    trace: Callable[[optax.GradientTransformation], Program],
    optimizer: optax.GradientTransformation,
    dropped: tuple[str, ...] = (),
) -> Program:
    """Without the optional arguments that are refused. A chain hides its signatures, so only a call tells.

    Each attempt is a trace of its own, so that the evaluations of one that fails are not counted.
    """
    try:
        return trace(optimizer)
    except TypeError as error:
        if (found := re.search(_REFUSAL, str(error))) is None or (refused := found[1]) in dropped:
            raise

    def update_fn(*args: PyTree, **extras: object) -> tuple[PyTree, optax.OptState]:
        extras.pop(refused, None)
        return with_extra_args(optimizer).update(*args, **extras)

    try:
        lenient = optax.GradientTransformationExtraArgs(optimizer.init, update_fn)
        return with_accepted_arguments(trace, lenient, (*dropped, refused))
    except (TypeError, ValueError) as error:
        if not re.search(rf"\b{refused}\b", str(error)):
            raise
        raise TypeError(
            f"One part of this optimizer needs {refused}, and another refuses it. Give each update function "
            f"**extra_args, and if it is jitted, name {refused} in static_argnames."
        ) from error
