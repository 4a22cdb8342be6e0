"""Python floats as inputs of a trace, so that a new learning rate or a new cost needs no new compilation.

A function is traced with the floats themselves, so it may branch on them, and Python's arithmetic on them keeps its
full precision. They end up as literals in the trace. Those that count as free are then read from an array instead.
"""

import jax
from jax.extend import core

from lrsga_jax._jaxpr.control import Evaluated, traced_again
from lrsga_jax._jaxpr.equations import bind, is_control_flow

_CHEAP_POWERS = (-1, -0.5, 0.5, 1, 2, 3)  # which XLA turns into products and roots


def every_number(equation: core.JaxprEqn, place: int) -> bool:
    return not (equation.primitive.name == "pow" and place == 1 and equation.invars[1].val in _CHEAP_POWERS)


def factors(equation: core.JaxprEqn, place: int) -> bool:
    """Such as a rate. With −1, 0 or 1, XLA may leave the product out."""
    return equation.primitive.name in ("mul", "neg") and equation.invars[place].val not in (-1, 0, 1)


def substituted(closed: core.ClosedJaxpr, values: dict[int, jax.Array], *inputs: jax.Array) -> list[jax.Array]:
    """Evaluate a trace with other `values` for some literals, which are given by their ids."""
    jaxpr = closed.jaxpr
    known = dict(zip(map(id, (*jaxpr.constvars, *jaxpr.invars)), (*closed.consts, *inputs), strict=True))

    def read(atom: core.Var | core.Literal) -> jax.Array:
        return values.get(id(atom), atom.val) if isinstance(atom, core.Literal) else known[id(atom)]

    def evaluate(body: core.ClosedJaxpr, given: list[jax.Array], _: None) -> Evaluated:
        return substituted(body, values, *given), None

    for equation in jaxpr.eqns:
        given = [*map(read, equation.invars)]
        if is_control_flow(equation):  # its bodies read the values too
            results, _ = traced_again(equation, evaluate, given, None)
        else:
            results = bind(equation, *given)
        known.update(zip(map(id, equation.outvars), results, strict=True))
    return [*map(read, jaxpr.outvars)]
