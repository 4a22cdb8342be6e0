"""Calling any optax optimizer, and counting the evaluations of F that it makes.

docs/architecture.md lists the extra arguments that it gets.
"""

import re
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from lrsga_jax._game.players import PyTree
from lrsga_jax._internals.tally import tally
from lrsga_jax._optimizers.implicit import ImplicitLRSGA

_State = TypeVar("_State")
# An optimizer may refuse these. One that missed the sets' projection would be silently wrong, so that is not here.
_OPTIONAL = ("losses_fn", "gradient_fn")
# The second wording is that of a jitted update, for a function that is not among its static arguments.
_REFUSAL = r"(?:unexpected keyword argument '|at path (?:\w+\[')?)({})\b".format("|".join(_OPTIONAL))


def check_optimizer(optimizer: object) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        hint = " Call it with its rates, as in multi_lrsga(0.1)." if callable(optimizer) else ""
        hint = " Pass its .optimizer." if hasattr(optimizer, "optimizer") else hint
        raise TypeError(f"Expected an optax optimizer, but got {optimizer!r}.{hint}")


def find_state(state: optax.OptState, kind: type[_State]) -> _State | None:
    """The state of one method, within that of a chain or a wrapper."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return next((node for node in nodes if isinstance(node, kind)), None)


def call_init(optimizer: optax.GradientTransformation, x: PyTree) -> tuple[optax.OptState, ArrayLike]:
    with tally() as counts:
        return jax.tree.map(jnp.asarray, optimizer.init(x)), sum(counts)


def call_update(
    optimizer: optax.GradientTransformation, gradient: PyTree, state: optax.OptState, x: PyTree, **extras: object
) -> tuple[PyTree, optax.OptState, ArrayLike]:
    """Without the optional arguments that are refused. A chain hides its signatures, so only a call tells."""
    # These take extra arguments, though their types do not say so.
    if not isinstance(optimizer, optax.MultiSteps | ImplicitLRSGA):
        optimizer = optax.with_extra_args_support(optimizer)
    try:
        with tally() as counts:
            updates, new_state = optimizer.update(gradient, state, x, **extras)
        # A float64 rate promotes some optax states, and a loop's types must not change.
        return updates, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state), sum(counts)
    except TypeError as error:
        if "'value'" in str(error):
            raise TypeError(
                "This optimizer needs the value of one objective, and a game has one for each player. "
                "Use one without a line search, such as optax.lbfgs(learning_rate, linesearch=None)."
            ) from error
        if (found := re.search(_REFUSAL, str(error))) is None or (refused := found[1]) not in extras:
            raise
    del extras[refused]
    try:
        return call_update(optimizer, gradient, state, x, **extras)
    except (TypeError, ValueError) as error:
        if refused not in str(error):
            raise
        raise TypeError(
            f"One part of this optimizer needs {refused}, and another refuses it. Give each update function "
            f"**extra_args, and if it is jitted, name {refused} in static_argnames."
        ) from error
