"""Counts the evaluations of F that an optimizer's trace makes, inside its own loops and branches too.

While a tally is open, each evaluation leaves a mark in the trace: an operation that changes nothing, and compiles to
nothing. `vmap` multiplies a mark's weight, and a derivative moves the mark to its products, so that each of those
counts as one evaluation. Mostly the marks add up to a constant. Otherwise the trace runs with a counter in its loops.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.equations import MARK, Equation, Evaluated, Trace, Values
from lrsga_jax._jaxpr.program import Code, Program

UNKNOWN = np.iinfo(np.int32).max  # where a count saturates, so that an unknown cost wins no comparison

_IS_OPEN = contextvars.ContextVar("tally", default=False)

# The mark is the identity on any number of arrays. Its `weight` is the evaluations that it stands for.
_mark = core.Primitive(MARK)
_mark.multiple_results = True
_mark.def_impl(lambda *arrays, weight: arrays)
_mark.def_abstract_eval(lambda *types, weight: types)
mlir.register_lowering(_mark, lambda _, *arrays, weight: arrays)


def _mark_nonzero(values: Values, weight: int) -> Values:
    nonzero = [value for value in values if not isinstance(value, ad.Zero)]
    marked = iter(_mark.bind(*nonzero, weight=weight) if nonzero else ())
    return [value if isinstance(value, ad.Zero) else next(marked) for value in values]


def _transposed(cotangents: Values, *inputs: PyTree, weight: int) -> Values:
    pairs = zip(_mark_nonzero(cotangents, weight), inputs, strict=True)
    return [cotangent if ad.is_undefined_primal(x) else None for cotangent, x in pairs]


def _batched(arrays: Values, axes: Values, *, weight: int) -> tuple[PyTree, PyTree]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    return _mark.bind(*arrays, weight=weight * size), axes


ad.primitive_jvps[_mark] = lambda primals, tangents, weight: (primals, _mark_nonzero(tangents, weight))
ad.primitive_transposes[_mark] = _transposed
batching.primitive_batchers[_mark] = _batched


@contextlib.contextmanager
def tally() -> Iterator[None]:
    """Within, `costing` leaves its marks. Elsewhere a user's traces stay free of them."""
    token = _IS_OPEN.set(True)
    try:
        yield
    finally:
        _IS_OPEN.reset(token)


def costing(evaluations: int, result: PyTree) -> PyTree:
    """The same result, which has taken so many evaluations of F."""
    if not _IS_OPEN.get():
        return result
    leaves, structure = jax.tree.flatten(result)
    return structure.unflatten(_mark.bind(*leaves, weight=evaluations))


def counted(program: Program, *args: PyTree) -> tuple[PyTree, ArrayLike]:
    """The result of a program that was traced under a tally, and its evaluations."""
    if (count := constant_count(program.code)) is not None:
        return program(*args), count
    results, total = _run(jax.make_jaxpr(lambda: program(*args))(), [], jnp.int32(0))
    return program.code.out_tree.unflatten(results), total


def added(total: jax.Array, evaluations: ArrayLike) -> jax.Array:
    """A sum that saturates."""
    return total + jnp.minimum(jnp.asarray(evaluations, jnp.int32), UNKNOWN - total)


def constant_count(code: Code) -> int | None:
    """`None` if the count depends on the values."""
    count = sum(map(_count, code.jaxpr.eqns))
    return None if math.isnan(count) else int(min(count, UNKNOWN - 1))


def _count(equation: Equation) -> float:
    """Its evaluations, or NaN if they depend on the values."""
    name = equation.primitive.name
    if name == MARK:
        return equation.params["weight"]
    counts = {sum(map(_count, body.eqns)) for body in equations.bodies(equation)}
    if counts <= {0}:
        return 0
    if name not in equations.CALLS and not equations.is_control_flow(equation):
        return UNKNOWN
    return math.nan if name == "while" or len(counts) > 1 else counts.pop() * equation.params.get("length", 1)


def _run(trace: Trace, inputs: Values, total: jax.Array) -> Evaluated:
    """The trace's results, and the total after its evaluations."""

    def apply(equation: Equation, given: Values) -> Values:
        nonlocal total
        if not math.isnan(count := _count(equation)):
            total = added(total, min(count, UNKNOWN)) if count else total
            return equations.bind(equation, *given)
        if equations.is_control_flow(equation):
            results, total = equations.traced_again(equation, _run, given, total)
        else:
            results, total = _run(*equations.called(equation, given), total)
        return results

    return equations.interpret(trace, inputs, apply), total
