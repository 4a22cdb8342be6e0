"""Counts the evaluations of F that an optimizer's trace makes, inside its own loops and branches too.

While a tally is open, each evaluation leaves a mark in the trace: an operation that changes nothing, and compiles to
nothing. `vmap` multiplies a mark's weight, and a derivative moves the mark to its products, so that each of those
counts as one evaluation. Mostly the marks add up to a constant. Otherwise the trace runs with a counter in its loops.
"""

import contextlib
import contextvars
import functools
from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr.equations import (
    CALLS,
    MARK,
    Evaluated,
    Trace,
    bind,
    called,
    inner_jaxprs,
    interpret,
    is_control_flow,
    traced_again,
)
from lrsga_jax._jaxpr.program import Code, Program

UNKNOWN = np.iinfo(np.int32).max  # where a count saturates, so that an unknown cost wins no comparison
_KEPT = 64

_Tree = TypeVar("_Tree")
_IS_OPEN = contextvars.ContextVar("tally", default=False)
_mark = core.Primitive(MARK)
_mark.multiple_results = True
_mark.def_impl(lambda *arrays, weight: arrays)
_mark.def_abstract_eval(lambda *types, weight: types)
mlir.register_lowering(_mark, lambda _, *arrays, weight: arrays)


def _mark_nonzero(values: Sequence[PyTree], weight: int) -> list[PyTree]:
    nonzero = [value for value in values if not isinstance(value, ad.Zero)]
    marked = iter(_mark.bind(*nonzero, weight=weight) if nonzero else ())
    return [value if isinstance(value, ad.Zero) else next(marked) for value in values]


def _transposed(cotangents: Sequence[PyTree], *inputs: PyTree, weight: int) -> list[PyTree]:
    pairs = zip(_mark_nonzero(cotangents, weight), inputs, strict=True)
    return [cotangent if ad.is_undefined_primal(x) else None for cotangent, x in pairs]


def _batched(arrays: Sequence[jax.Array], axes: Sequence[int | None], *, weight: int) -> tuple[PyTree, PyTree]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)
    return _mark.bind(*arrays, weight=weight * size), axes


ad.primitive_jvps[_mark] = lambda primals, tangents, weight: (primals, _mark_nonzero(tangents, weight))
ad.primitive_transposes[_mark] = _transposed
batching.primitive_batchers[_mark] = _batched


@contextlib.contextmanager
def tally() -> Iterator[None]:
    token = _IS_OPEN.set(True)
    try:
        yield
    finally:
        _IS_OPEN.reset(token)


def costing(evaluations: int, result: _Tree) -> _Tree:
    """The same result, which has taken so many evaluations of F."""
    if not _IS_OPEN.get():
        return result
    leaves, structure = jax.tree.flatten(result)
    return structure.unflatten(_mark.bind(*leaves, weight=evaluations))


def counted(program: Program, *args: PyTree) -> tuple[PyTree, ArrayLike]:
    """The result of a program that was traced under a tally, and its evaluations."""
    if (count := constant_count(program.code)) is not None:
        return program(*args), count
    closed = jax.make_jaxpr(lambda: jax.tree.leaves(program(*args)))()
    results, total = _run(closed, [], jnp.int32(0))
    return program.code.out_tree.unflatten(results), total


def added(total: jax.Array, evaluations: ArrayLike) -> jax.Array:
    """A sum that saturates."""
    return total + jnp.minimum(jnp.asarray(evaluations, jnp.int32), UNKNOWN - total)


@functools.lru_cache(maxsize=_KEPT)
def constant_count(code: Code) -> int | None:
    """`None` if the count depends on the values."""
    count = _of_jaxpr(code.jaxpr)
    return count and min(count, UNKNOWN - 1)


def _of_jaxpr(jaxpr: core.Jaxpr) -> int | None:
    counts = [*map(_of_equation, jaxpr.eqns)]
    return None if None in counts else sum(filter(None, counts))


def _of_equation(equation: core.JaxprEqn) -> int | None:
    """`None` if it depends on the values."""
    name = equation.primitive.name
    if name == MARK:
        return equation.params["weight"]
    counts = set(map(_of_jaxpr, inner_jaxprs(equation)))
    if counts <= {0}:
        return 0
    if name not in (*CALLS, "custom_linear_solve", "scan", "cond", "while"):
        return UNKNOWN
    if name == "while" or len(counts) > 1 or (count := counts.pop()) is None:
        return None
    return count * equation.params.get("length", 1)


def _run(trace: Trace, inputs: Sequence[jax.Array], total: jax.Array) -> Evaluated:
    """The trace's results, and the total after its evaluations."""

    def apply(equation: core.JaxprEqn, given: list[jax.Array]) -> list[jax.Array]:
        nonlocal total
        count = _of_equation(equation)
        if count is None and is_control_flow(equation):
            results, total = traced_again(equation, _run, given, total)
        elif count is None and equation.primitive.name != "cond":
            results, total = _run(*called(equation, given), total)
        else:
            results = bind(equation, *given)
            if count != 0:  # `None` here for a choice by platform
                total = added(total, min(count or UNKNOWN, UNKNOWN))
        return results

    return interpret(trace, inputs, apply), total
