"""`vmap` with the batch as the last axis of every intermediate array.

A small game has only a few numbers a run, so a CPU's vector units can be filled only across runs.
`jax.vmap` moves the batch to the front at most operations, whatever `in_axes` says, and XLA keeps that
layout. Batching one operation at a time, and moving the batch back after each, halves the time of a step.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.barriers import start_of_sum
from lrsga_jax._jaxpr.interpreter import Evaluated, Trace, interpret, traced_again, while_parts

CPU_OPTIONS = (
    # Without it XLA 0.10 copies a loop's many small arrays at each step, on several threads.
    ("xla_cpu_copy_insertion_use_region_analysis", True),
    ("xla_cpu_prefer_vector_width", 512),
)
_SMALL_PRODUCT = 512  # multiplications a run, up to which a product is not worth a library call

_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "max", "min", "pow", "select_n"}
_ELEMENTWISE |= {"and", "or", "eq", "ne", "lt", "le", "gt", "ge"}
# These name the axes that they work on, so one more at the end changes nothing.
_BY_AXIS = {"concatenate", "split", "squeeze", "stack", "unstack", "reduce_and", "reduce_or", "reduce_max"}


class _Value(NamedTuple):
    array: Any
    batched: bool  # it has a last axis for the lanes
    costly: bool = False  # it follows from a product, and is not yet in memory


def evaluate_lanes(closed: core.ClosedJaxpr, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    """A trace's results, as under `jax.vmap` with `in_axes=-1` and `out_axes=-1`."""
    results = _evaluate(closed, [_Value(array, True) for array in inputs])
    return [_spread(value, inputs[0].shape[-1]) for value in results]


def lanes_last_under_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, which `jax.vmap` batches in this form.

    It must close over no traced value, and hold only operations that `equations.py` knows.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, are_batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(list(args))
        flags = jax.tree.leaves(list(are_batched))
        given = [_Value(jnp.moveaxis(x, 0, -1) if flag else x, flag) for x, flag in zip(leaves, flags, strict=True)]
        one_lane = [x[0] if flag else x for x, flag in zip(leaves, flags, strict=True)]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*structure.unflatten(one_lane))
        rows = [jnp.moveaxis(_spread(value, size), -1, 0) for value in _evaluate(closed, given)]
        results = jax.tree.structure(shapes).unflatten(rows)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _lanes(inputs: Sequence[_Value]) -> int:
    return next((value.array.shape[-1] for value in inputs if value.batched), 1)


def _loop(equation: core.JaxprEqn, inputs: list[_Value]) -> list[jax.Array]:
    """A scan or a while loop. Its constants stay as they are, and all that it carries has lanes."""
    lanes = _lanes(inputs)

    def evaluate(trace: Trace, given: list[Any], _: None = None) -> Evaluated:
        results = _evaluate(trace, [x if isinstance(x, _Value) else _Value(x, True) for x in given])
        return [_spread(value, lanes) for value in results], None

    if equation.primitive.name == "scan":
        count = equations.scan_parts(equation)[0].stop
        return traced_again(equation, evaluate, [*inputs[:count], *(_spread(x, lanes) for x in inputs[count:])])[0]

    for_condition, for_body, start = while_parts(equation, inputs)

    def goes_on(carry: list[jax.Array]) -> jax.Array:
        return evaluate(equation.params["cond_jaxpr"], [*for_condition, *carry])[0][0]

    def body(carry: list[jax.Array]) -> list[jax.Array]:
        """As under `jax.vmap`, a lane that has left the loop keeps its values."""
        moved, _ = evaluate(equation.params["body_jaxpr"], [*for_body, *carry])
        mask = goes_on(carry)
        axes = range(mask.ndim - 1)  # a loop that the user has vmapped has a condition for each member of a lane
        return [
            jax.lax.select(jax.lax.broadcast_in_dim(mask, old.shape, (*axes, old.ndim - 1)), new, old)
            for new, old in zip(moved, carry, strict=True)
        ]

    return jax.lax.while_loop(lambda carry: goes_on(carry).any(), body, [_spread(x, lanes) for x in start])


def _spread(value: _Value, lanes: int) -> jax.Array:
    if value.batched:
        return value.array
    return jnp.broadcast_to(jnp.expand_dims(value.array, -1), (*jnp.shape(value.array), lanes))


def _evaluate(closed: core.ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
    reads: collections.Counter[int] = collections.Counter()
    for equation in closed.jaxpr.eqns:
        for variable in equation.invars:
            reads[id(variable)] += 2 if equation.primitive.name == "broadcast_in_dim" else 1

    def apply(equation: core.JaxprEqn, given: list[_Value]) -> list[_Value]:
        results = zip(equation.outvars, _apply(equation, given), strict=True)
        return [_stored(value) if reads[id(variable)] > 1 else value for variable, value in results]

    return interpret(closed, inputs, apply, lambda _, value: _Value(value, False))


def _apply(equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    params = equation.params
    bind = functools.partial(equations.bind, equation)
    arrays = [value.array for value in inputs]
    if name == equations.MARK:
        return inputs
    if not any(value.batched for value in inputs):
        return [_Value(result, False) for result in bind(*arrays)]
    if name == "jit":
        return _evaluate(params["jaxpr"], inputs)
    if name in ("scan", "while"):
        return [_Value(result, True) for result in _loop(equation, inputs)]

    lanes = _lanes(inputs)
    shape = (*equation.outvars[0].aval.shape, lanes) if equation.outvars else ()
    if name in _ELEMENTWISE:
        results = bind(*(jnp.broadcast_to(_spread(value, lanes), shape) for value in inputs))
    elif name in _BY_AXIS:
        results = bind(*(_spread(value, lanes) for value in inputs))
    elif name == "broadcast_in_dim":
        results = [jax.lax.broadcast_in_dim(arrays[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))]
    elif name == "reshape" and params["dimensions"] is None:
        results = [arrays[0].reshape(shape)]
    elif name == "transpose":
        results = [jax.lax.transpose(arrays[0], (*params["permutation"], len(shape) - 1))]
    elif name == "pad" and not inputs[1].batched:
        results = [jax.lax.pad(arrays[0], arrays[1], (*params["padding_config"], (0, 0, 0)))]
    elif name == "reduce_sum" and 0 < equation.invars[0].aval.size <= _SMALL_PRODUCT:
        results = [_sum(arrays[0], params["axes"])]
    elif name == "dot_general" and _is_small(equation):
        results = [_small_product(equation, *inputs)]
    else:
        results = jax.vmap(bind, [-1 if value.batched else None for value in inputs], -1)(*arrays)
    costly = name == "dot_general" or any(value.costly for value in inputs)
    return [_Value(result, True, costly) for result in results]


def _stored(value: _Value) -> _Value:
    """The same value, computed once. XLA repeats fused work for each reader, but never fuses a reduction."""
    if not (value.costly and jnp.issubdtype(value.array.dtype, jnp.floating)):
        return value
    return _Value(jnp.stack([value.array, jnp.ones_like(value.array)]).prod(0), True)


def _sum(array: jax.Array, axes: Sequence[int]) -> jax.Array:
    """A sum written out, which XLA fuses with its neighbours where it would not fuse a reduction."""
    for axis in sorted(axes, reverse=True):
        terms = jnp.unstack(array, axis=axis)
        array = functools.reduce(jnp.add, terms, start_of_sum(array.dtype)) if len(terms) > 1 else terms[0]
    return array


def _is_small(equation: core.JaxprEqn) -> bool:
    (contracted, _), _ = equation.params["dimension_numbers"]
    left, right = (variable.aval for variable in equation.invars)
    result = equation.outvars[0].aval
    size = result.size * math.prod(left.shape[axis] for axis in contracted)
    return 0 < size <= _SMALL_PRODUCT and left.dtype == right.dtype == result.dtype in (jnp.float32, jnp.float64)


def _small_product(equation: core.JaxprEqn, left: _Value, right: _Value) -> jax.Array:
    contracted, shared = equation.params["dimension_numbers"]

    def arrange(side: int, value: _Value) -> tuple[jax.Array, int]:
        """The axes in the order contracted, shared, own, lanes; and how many are its own."""
        array = value.array if value.batched else jnp.expand_dims(value.array, -1)
        first = [*contracted[side], *shared[side]]
        return jnp.moveaxis(array, first, range(len(first))), array.ndim - 1 - len(first)

    a, own_a = arrange(0, left)
    b, own_b = arrange(1, right)
    common = len(contracted[0]) + len(shared[0])
    a = jnp.expand_dims(a, range(common + own_a, common + own_a + own_b))
    b = jnp.expand_dims(b, range(common, common + own_a))
    return _sum(a * b, range(len(contracted[0])))
