"""Whether a trace computes with traced whole numbers as Python would with its own.

Python's integers never overflow, a negative power of one is a float, and its floats have 64 bits. A trace keeps none of
that. So whatever it computes from such numbers and literals alone is computed again here, by Python, for every value.
An operation that Python cannot repeat counts as a difference, so a doubt costs time and never gives a wrong number.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lrsga_jax._jaxpr.equations import CALLS, ELEMENTWISE, Trace, interpret, while_parts
from lrsga_jax._jaxpr.program import Program

# All the values that a scalar takes, as Python's numbers in an array of objects. `None` for any other variable.
Values: TypeAlias = np.ndarray | None

_ROUNDINGS = 4  # by which a float may differ from Python's
_OPERATORS = ("abs", "add", "sub", "mul", "neg", "pow", "eq", "ne", "lt", "le", "gt", "ge")
_IN_PYTHON: dict[str, Callable[..., object]] = {
    **{name: getattr(operator, name) for name in _OPERATORS},
    "div": operator.truediv,
    "max": max,
    "min": min,
    "convert_element_type": lambda value: value,
    "select_n": lambda which, *cases: cases[which],
}


class _DiffersError(ArithmeticError):
    pass


def like_python(number: jax.Array) -> jax.Array:
    """With a weak type, so that it takes the dtype of the arrays that it meets, as Python's numbers do."""
    return jax.lax.full_like(0, number)


def computes_as_python(program: Program, first_inputs: Sequence[Values]) -> bool:
    """This covers the programs that it returns too, which may close over the numbers."""
    jaxpr = program.code.jaxpr
    try:
        with np.errstate(all="ignore"):
            results = _follow(jaxpr, [*[None] * len(program.constants), *first_inputs])
            returned = program.code.out_tree.unflatten(results)
            for inner in jax.tree.leaves(returned, is_leaf=lambda node: isinstance(node, Program)):
                if isinstance(inner, Program):
                    _follow(inner.code.jaxpr, inner.constants)
    except (ArithmeticError, TypeError):  # Python's own too, such as a division by zero or a complex power
        return False
    return True


def _follow(trace: Trace, first_inputs: Sequence[Any]) -> list[Values]:
    """The values of its results."""

    def apply(equation: core.JaxprEqn, operands: list[Values]) -> list[Values]:
        is_reached = any(values is not None for values in operands)
        return (_results(equation, operands) if is_reached else []) or [None] * len(equation.outvars)

    rest = [None] * (len(getattr(trace, "jaxpr", trace).invars) - len(first_inputs))
    return interpret(trace, [*first_inputs, *rest], apply, lambda *_: None)


def _results(equation: core.JaxprEqn, operands: list[Any]) -> list[Values]:
    """Empty where JAX takes the numbers over, as it would take Python's: as a seed, an index or a factor of w."""
    name = equation.primitive.name
    if name == "while":
        for_condition, for_body, start = while_parts(equation, operands)
        _follow(equation.params["cond_jaxpr"], for_condition)
        _follow(equation.params["body_jaxpr"], for_body + start)
        return []
    if bodies := list(core.jaxprs_in_params(equation.params)):
        given = operands[1:] if name == "cond" else operands
        if any(len(body.invars) != len(given) for body in bodies):
            raise _DiffersError
        results = [_follow(body, given) for body in bodies]
        return results[0] if name in CALLS else []
    if name not in ELEMENTWISE:
        return []

    result = equation.outvars[0].aval
    is_float = jnp.issubdtype(result.dtype, jnp.floating)
    if name == "convert_element_type" and is_float and not result.weak_type:
        return []
    operands = [
        _literal(atom) if isinstance(atom, core.Literal) else values
        for atom, values in zip(equation.invars, operands, strict=True)
    ]
    if result.shape or any(values is None for values in operands):
        if jnp.issubdtype(result.dtype, jnp.integer):  # the other operand may be NumPy's, with 64 bits
            raise _DiffersError
        return []
    dtypes = [atom.aval.dtype for atom in equation.invars]
    is_rounding = not is_float and any(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes)
    if name not in _IN_PYTHON or is_rounding:
        raise _DiffersError

    def computed(operands: list[np.ndarray]) -> np.ndarray:
        return np.asarray(np.frompyfunc(_IN_PYTHON[name], len(operands), 1)(*operands), object)

    exact = computed(operands)
    stored = [values.astype(dtype).astype(object) for values, dtype in zip(operands, dtypes, strict=True)]
    traced = computed(stored).astype(result.dtype)  # an integer that does not fit raises
    tolerance = _ROUNDINGS * float(jnp.finfo(result.dtype).eps) if is_float else 0
    if not np.allclose(traced.astype(float), exact.astype(float), rtol=tolerance, atol=0):
        raise _DiffersError
    return [exact]


def _literal(literal: core.Literal) -> np.ndarray:
    """A float as the user wrote it, before it is rounded to the trace's precision."""
    value = literal.val
    return np.array(float(value) if isinstance(value, float) else np.asarray(value).tolist(), object)
