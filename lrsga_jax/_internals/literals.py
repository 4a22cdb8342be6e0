"""Python floats as inputs of a trace, so that a new learning rate or a new cost needs no new compilation.

A function is traced with the floats themselves, so it may branch on them, and Python's arithmetic on them keeps its
full precision. They end up as literals in the trace. Those that count as free are then read from an array instead.
"""

from collections.abc import Sequence

import jax
from jax.extend import core

from lrsga_jax._internals.equations import bind, is_control_flow, scan_parts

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

    for equation in jaxpr.eqns:
        given = [*map(read, equation.invars)]
        results = _control_flow(equation, values, given) if is_control_flow(equation) else bind(equation, *given)
        known.update(zip(map(id, equation.outvars), results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _control_flow(equation: core.JaxprEqn, values: dict[int, jax.Array], given: list[jax.Array]) -> Sequence[jax.Array]:
    """The same loop or branch traced again, so that its body reads the values too."""
    params = equation.params
    if equation.primitive.name == "cond":
        branches = [lambda *xs, code=code: substituted(code, values, *xs) for code in params["branches"]]
        return jax.lax.switch(given[0], branches, *given[1:])
    if equation.primitive.name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: substituted(params["cond_jaxpr"], values, *given[:first], *carry)[0],
            lambda carry: substituted(params["body_jaxpr"], values, *given[first:second], *carry),
            given[second:],
        )
    constants, start, stacked = (given[part] for part in scan_parts(equation))

    def step(carry: list[jax.Array], row: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        results = substituted(params["jaxpr"], values, *constants, *carry, *row)
        return results[: len(start)], results[len(start) :]

    carry, rows = jax.lax.scan(step, start, stacked, params["length"], params["reverse"], params["unroll"])
    return [*carry, *rows]
