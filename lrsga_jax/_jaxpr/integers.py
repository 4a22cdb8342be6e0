"""Whether a trace computes with traced whole numbers as Python would with its own.

Python's integers never overflow, a negative power of one is a float, and its floats have 64 bits. A trace keeps none of
that. So whatever it computes from such numbers and literals alone is computed again here, by Python, for every value.
What flows through the trace is thus all the values that a scalar takes, as Python's numbers in an array of objects, and
`None` for any other variable.

An operation that Python cannot repeat counts as a difference, so a doubt costs time and never gives a wrong number.
"""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.equations import Equation, Trace, Values, is_float
from lrsga_jax._jaxpr.program import Program, programs_in

_ROUNDINGS = 4  # by which a float may differ from Python's
_IN_PYTHON = {name: getattr(operator, name) for name in equations.names("abs add sub mul neg pow eq ne lt le gt ge")}
_IN_PYTHON |= {
    "div": operator.truediv,
    "max": max,
    "min": min,
    "convert_element_type": lambda value: value,
    "select_n": lambda which, *cases: cases[which],
}


def like_python(number: jax.Array) -> jax.Array:
    """With a weak type, so that it takes the dtype of the arrays that it meets, as Python's numbers do."""
    return jax.lax.full_like(0, number)


def computes_as_python(program: Program, first_inputs: Values) -> bool:
    """This covers the programs that it returns too, which may close over the numbers."""
    try:
        with np.errstate(all="ignore"):
            results = _follow(program.code, [None] * len(program.constants) + first_inputs)
            for inner in programs_in(program.code.out_tree.unflatten(results)):
                _follow(inner.code, inner.constants)
    except (ArithmeticError, TypeError):  # Python's own too, such as a division by zero or a complex power
        return False
    return True


def _follow(trace: Trace, first_inputs: Values) -> Values:
    """The values of its results. Raises `ArithmeticError` where Python's would differ."""
    rest = [None] * (len(equations.jaxpr_of(trace).invars) - len(first_inputs))
    return equations.interpret(trace, first_inputs + rest, _apply, lambda *_: None)


def _apply(equation: Equation, operands: Values) -> Values:
    name = equation.primitive.name
    unfollowed: Values = [None] * len(equation.outvars)
    if all(values is None for values in operands):
        return unfollowed
    if name in equations.CALLS:
        return _follow(*equations.called(equation, operands))
    if name in equations.ELEMENTWISE:
        return [_arithmetic(equation, operands)]
    given = operands[1:] if name == "cond" else operands
    for body in equations.bodies(equation):
        if len(body.invars) != len(given):  # as in most while loops, whose two traces have constants of their own
            raise ArithmeticError
        _follow(body, given)
    return unfollowed  # JAX takes the numbers over, as it would take Python's: as a seed or an index, for example


def _arithmetic(equation: Equation, operands: Values) -> np.ndarray | None:
    """`None` where the number meets an array, or becomes one, as Python's would."""
    name = equation.primitive.name
    types = equations.types_of(equation.invars)
    result = equation.outvars[0].aval
    if name == "convert_element_type" and is_float(result) and not result.weak_type:
        return None
    operands = [*map(_with_literal, equation.invars, operands)]
    if result.shape or any(values is None for values in operands):
        if jnp.issubdtype(result.dtype, jnp.integer):  # the other operand may be NumPy's, with 64 bits
            raise ArithmeticError
        return None
    is_rounding = not is_float(result) and any(map(is_float, types))
    if name not in _IN_PYTHON or is_rounding:
        raise ArithmeticError

    compute = np.frompyfunc(_IN_PYTHON[name], len(operands), 1)
    exact = np.asarray(compute(*operands), object)
    stored = [values.astype(x.dtype).astype(object) for values, x in zip(operands, types, strict=True)]
    traced = np.asarray(compute(*stored), object).astype(result.dtype)  # an integer that does not fit raises
    tolerance = _ROUNDINGS * float(jnp.finfo(result.dtype).eps) if is_float(result) else 0
    if not np.allclose(traced.astype(float), exact.astype(float), rtol=tolerance, atol=0):
        raise ArithmeticError
    return exact


def _with_literal(atom: Any, values: np.ndarray | None) -> np.ndarray | None:
    """A literal float counts as the user wrote it, before it is rounded to the trace's precision."""
    if not isinstance(atom, core.Literal):
        return values
    return np.array(float(atom.val) if isinstance(atom.val, float) else np.asarray(atom.val).tolist(), object)
