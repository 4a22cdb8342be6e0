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
    batched: bool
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
    """As under `jax.vmap`, a lane that has left a loop keeps its values and idles."""
    params, lanes = equation.params, _lanes(inputs)

    def run(closed: core.ClosedJaxpr, constants: list[_Value], arrays: Sequence[jax.Array]) -> list[jax.Array]:
        results = _evaluate(closed, [*constants, *(_Value(array, True) for array in arrays)])
        return [_spread(value, lanes) for value in results]

    if equation.primitive.name == "scan":
        constants, start, stacked = (inputs[part] for part in equations.scan_parts(equation))

        def step(carry: list[jax.Array], row: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
            results = run(params["jaxpr"], constants, [*carry, *row])
            return results[: len(start)], results[len(start) :]

        carry, rows = ([_spread(value, lanes) for value in part] for part in (start, stacked))
        carry, rows = jax.lax.scan(step, carry, rows, params["length"], params["reverse"])
        return [*carry, *rows]

    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(carry: list[jax.Array]) -> jax.Array:
        return run(params["cond_jaxpr"], inputs[:first], carry)[0]

    def body(carry: list[jax.Array]) -> list[jax.Array]:
        pairs, mask = zip(run(params["body_jaxpr"], inputs[first:second], carry), carry, strict=True), goes_on(carry)
        axes = range(mask.ndim - 1)  # a loop that the user has vmapped has a condition for each member of a lane
        return [
            jax.lax.select(jax.lax.broadcast_in_dim(mask, old.shape, (*axes, old.ndim - 1)), new, old)
            for new, old in pairs
        ]

    return jax.lax.while_loop(lambda carry: goes_on(carry).any(), body, [_spread(x, lanes) for x in inputs[second:]])


def _spread(value: _Value, lanes: int) -> jax.Array:
    if value.batched:
        return value.array
    return jnp.broadcast_to(jnp.expand_dims(value.array, -1), (*jnp.shape(value.array), lanes))


def _evaluate(closed: core.ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update((variable, _Value(x, False)) for variable, x in zip(jaxpr.constvars, closed.consts, strict=True))

    def read(variable: Any) -> _Value:
        return _Value(variable.val, False) if isinstance(variable, core.Literal) else values[variable]

    reads: collections.Counter[int] = collections.Counter()
    for equation in jaxpr.eqns:
        for variable in equation.invars:
            reads[id(variable)] += 2 if equation.primitive.name == "broadcast_in_dim" else 1
    for equation in jaxpr.eqns:
        results = _apply(equation, [*map(read, equation.invars)])
        for variable, value in zip(equation.outvars, results, strict=True):
            values[variable] = _stored(value) if reads[id(variable)] > 1 else value
    return [*map(read, jaxpr.outvars)]


def _apply(equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
    primitive, params, bind = equation.primitive, equation.params, functools.partial(equations.bind, equation)
    arrays, is_batched = [value.array for value in inputs], any(value.batched for value in inputs)
    if primitive.name == equations.MARK:
        return inputs
    if is_batched and primitive is core.primitives.jit_p:
        return _evaluate(params["jaxpr"], inputs)
    if is_batched and primitive.name in ("scan", "while"):
        return [_Value(result, True) for result in _loop(equation, inputs)]
    if not is_batched:
        return [_Value(result, False) for result in bind(*arrays)]

    name, lanes = primitive.name, _lanes(inputs)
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
    (left, right), result = (variable.aval for variable in equation.invars), equation.outvars[0].aval
    size = result.size * math.prod(left.shape[axis] for axis in contracted)
    return 0 < size <= _SMALL_PRODUCT and left.dtype == right.dtype == result.dtype in (jnp.float32, jnp.float64)


def _small_product(equation: core.JaxprEqn, left: _Value, right: _Value) -> jax.Array:
    contracted, shared = equation.params["dimension_numbers"]

    def arrange(side: int, value: _Value) -> tuple[jax.Array, int]:
        """The axes in the order contracted, shared, own, lanes; and how many are its own."""
        array = value.array if value.batched else jnp.expand_dims(value.array, -1)
        first = [*contracted[side], *shared[side]]
        return jnp.moveaxis(array, first, range(len(first))), array.ndim - 1 - len(first)

    (a, own_a), (b, own_b) = arrange(0, left), arrange(1, right)
    common = len(contracted[0]) + len(shared[0])
    a = jnp.expand_dims(a, range(common + own_a, common + own_a + own_b))
    b = jnp.expand_dims(b, range(common, common + own_a))
    return _sum(a * b, range(len(contracted[0])))
