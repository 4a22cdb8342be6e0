"""The one loop over a trace's equations.

Whatever rewrites or analyses a trace gives it a rule for a single equation. The values that flow through may be arrays,
or anything that stands for them. A rule that meets a loop or a branch can have it traced again, so that the bodies are
interpreted in the same way. It may carry a state of its own through them, such as a counter.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr.equations import scan_parts

Trace: TypeAlias = Any  # a jaxpr, closed or not
Evaluated: TypeAlias = tuple[list[Any], PyTree]  # a body's results, and the rule's state
Evaluator: TypeAlias = Callable[[Trace, list[Any], PyTree], Evaluated]


def interpret(
    trace: Trace,
    inputs: Sequence[Any],
    apply: Callable[[core.JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any] = lambda atom, value: value,
) -> list[Any]:
    """The trace's results. `constant` gives what stands for a literal or a closed-over array, when that is read."""
    jaxpr = getattr(trace, "jaxpr", trace)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    closed_over = dict(zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=False))

    def read(atom: core.Var | core.Literal) -> Any:
        if isinstance(atom, core.Literal):
            return constant(atom, atom.val)
        if atom not in values:
            values[atom] = constant(atom, closed_over.get(atom))
        return values[atom]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, [*map(read, equation.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def traced_again(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[Any], state: PyTree = None) -> Evaluated:
    """A loop or a branch, with `evaluate` for its bodies. A state of `None` adds nothing to the new trace."""
    if equation.primitive.name == "while":
        return _while(equation, evaluate, inputs, state)
    if equation.primitive.name == "scan":
        return _scan(equation, evaluate, inputs, state)
    branches = [functools.partial(evaluate, branch) for branch in equation.params["branches"]]
    return jax.lax.switch(inputs[0], branches, inputs[1:], state)


def while_parts(equation: core.JaxprEqn, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of the condition, those of the body, and the first carry."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def _while(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[Any], state: PyTree) -> Evaluated:
    condition = equation.params["cond_jaxpr"]
    for_condition, for_body, start = while_parts(equation, inputs)

    def tested(carry: list[jax.Array], state: PyTree) -> tuple[jax.Array, Evaluated]:
        (goes_on,), state = evaluate(condition, [*for_condition, *carry], state)
        return goes_on, (carry, state)

    def body(carry: list[jax.Array], state: PyTree) -> Evaluated:
        return evaluate(equation.params["body_jaxpr"], [*for_body, *carry], state)

    is_batched = condition.out_avals[0].ndim > 0  # under `vmap` each member has its own condition
    if state is None and not is_batched:
        return jax.lax.while_loop(lambda now: tested(*now)[0], lambda now: body(*now), (start, state))

    # The test moves into the body, where it can change the state and hold back the members that have ended.
    def body_and_test(now: tuple[jax.Array, Evaluated]) -> tuple[jax.Array, Evaluated]:
        goes_on, (carry, state) = now
        moved, state = body(carry, state)
        return tested(where_leading(goes_on, moved, carry), state)

    return jax.lax.while_loop(lambda now: now[0].any(), body_and_test, tested(start, state))[1]


def _scan(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[Any], state: PyTree) -> Evaluated:
    params = equation.params
    constants, start, stacked = (inputs[part] for part in scan_parts(equation))

    def step(now: Evaluated, row: list[jax.Array]) -> tuple[Evaluated, list[jax.Array]]:
        carry, state = now
        results, state = evaluate(params["jaxpr"], [*constants, *carry, *row], state)
        return (results[: len(start)], state), results[len(start) :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    (carry, state), rows = jax.lax.scan(step, (start, state), stacked, **options)
    return [*carry, *rows], state


def where_leading(mask: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    """`jnp.where` over two pytrees, with a mask that runs along the first axes of their arrays."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.expand_dims(mask, range(mask.ndim, a.ndim)), a, b), new, old)
