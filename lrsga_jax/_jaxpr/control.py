"""A loop or a branch of a trace, traced again so that another evaluator runs its bodies.

The evaluator may carry a state of its own through them, such as a counter. With `None` it adds nothing to the trace.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr.equations import scan_parts

Evaluated: TypeAlias = tuple[list[jax.Array], PyTree]  # the results, and the evaluator's state
Evaluator: TypeAlias = Callable[[core.ClosedJaxpr, list[jax.Array], PyTree], Evaluated]


def traced_again(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[jax.Array], state: PyTree) -> Evaluated:
    if equation.primitive.name == "while":
        return _while(equation, evaluate, inputs, state)
    if equation.primitive.name == "scan":
        return _scan(equation, evaluate, inputs, state)
    branches = [functools.partial(evaluate, branch) for branch in equation.params["branches"]]
    return jax.lax.switch(inputs[0], branches, inputs[1:], state)


def _while(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[jax.Array], state: PyTree) -> Evaluated:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(carry: list[jax.Array], state: PyTree) -> tuple[jax.Array, Evaluated]:
        (goes_on,), state = evaluate(params["cond_jaxpr"], [*inputs[:first], *carry], state)
        return goes_on, (carry, state)

    def body(carry: list[jax.Array], state: PyTree) -> Evaluated:
        return evaluate(params["body_jaxpr"], [*inputs[first:second], *carry], state)

    is_batched = params["cond_jaxpr"].out_avals[0].ndim > 0  # under `vmap` each member has its own condition
    if state is None and not is_batched:
        return jax.lax.while_loop(lambda now: tested(*now)[0], lambda now: body(*now), (inputs[second:], state))

    # The test moves into the body, where it can change the state and hold back the members that have ended.
    def body_and_test(now: tuple[jax.Array, Evaluated]) -> tuple[jax.Array, Evaluated]:
        goes_on, (carry, state) = now
        new, state = body(carry, state)
        pairs = zip(new, carry, strict=True)
        return tested([jnp.where(jnp.expand_dims(goes_on, range(goes_on.ndim, a.ndim)), a, b) for a, b in pairs], state)

    return jax.lax.while_loop(lambda now: now[0].any(), body_and_test, tested(inputs[second:], state))[1]


def _scan(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[jax.Array], state: PyTree) -> Evaluated:
    params = equation.params
    constants, start, stacked = (inputs[part] for part in scan_parts(equation))

    def step(now: Evaluated, row: list[jax.Array]) -> tuple[Evaluated, list[jax.Array]]:
        carry, state = now
        results, state = evaluate(params["jaxpr"], [*constants, *carry, *row], state)
        return (results[: len(start)], state), results[len(start) :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    (carry, state), rows = jax.lax.scan(step, (start, state), stacked, **options)
    return [*carry, *rows], state
