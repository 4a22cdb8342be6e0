"""How a function of one run becomes a function of many. Each run of a batch has a *lane*.

**What is batched.** A lane whose run has ended still holds numbers, and they may be infinite. Plain arithmetic on those
is harmless, so it is batched as it stands. Anything else could tell: a loop might never end, a callback would see
points that `solve` never visits, and a mutable array does not survive `vmap`. Such a function runs in the live lanes
alone, one at a time. A CPU loses little by that. An accelerator would lose everything, so there loops and
factorisations are batched too, and the idle lanes repeat a live one.

**Lanes last.** A small game has only a few numbers a run, so a CPU's vector units can be filled only across runs.
`jax.vmap` moves the batch to the front at most operations, whatever `in_axes` says, and XLA keeps that layout. So
`_evaluate` batches one operation at a time, with the lanes as the last axis of every intermediate array.

`over_lanes` is for compiled code, such as a sweep's loop. `Batched` is for searches that are steered from the host.
"""

import collections
import dataclasses
import enum
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lrsga_jax._common.checks import PyTree, is_accelerated
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.equations import Equation, Evaluated, Trace, Values, where_leading
from lrsga_jax._jaxpr.xla import Compiled, Static, start_of_sum

CPU_OPTIONS = (("xla_cpu_prefer_vector_width", 512),)  # for code with the lanes last
_SMALL_PRODUCT = 512  # multiplications a run, up to which a product is not worth a library call
# These name the axes that they work on, so one more at the end changes nothing.
_BY_AXIS = equations.names("concatenate split squeeze stack unstack reduce_and reduce_or reduce_max")
# From so many numbers in one array, a CPU gains little from a batch, whose every lane would hold such an array.
_LARGE_ARRAY = 2**14

# For `Batched`:
_BLOCK_NUMBERS = 2**12  # in the rows of one call
_BLOCK_ROWS = 256
_LANES = 16  # rows that a CPU takes together, at most
_DEVICE_BLOCK = 64  # times as large, on an accelerator
# Numbers in the largest array of the rows that are taken together. Past that, padding would cost more than it saves.
_SIDE_BY_SIDE = 2**11
_DEVICE_SIDE_BY_SIDE = 2**24


@jax.tree_util.register_static
class Form(enum.Enum):
    """How the lanes lie in memory, and which device that suits."""

    LANES_LAST = enum.auto()  # on a CPU, for small runs: see `_evaluate`
    LANES_FIRST = enum.auto()  # on a CPU, for runs that fill the vector units by themselves
    PLAIN = enum.auto()  # on an accelerator: `vmap`
    FUSED = enum.auto()  # on an accelerator, with an array for each number of a run: see entries.py

    @property
    def axis(self) -> int:
        return -1 if self is Form.LANES_LAST else 0

    @property
    def is_for_cpu(self) -> bool:
        return self in (Form.LANES_LAST, Form.LANES_FIRST)

    def batches(self, trace: Trace) -> bool:
        """Whether this code runs in all lanes at once."""
        return equations.is_plain(trace) if self.is_for_cpu else equations.can_be_vmapped(trace)


def over_lanes(
    function: Callable[..., PyTree], form: Form, live: jax.Array, old: PyTree, *others: PyTree, is_rare: bool = True
) -> PyTree:
    """A new value of `old`, which is `function(old, *others)` in the `live` lanes. All have lanes along `form.axis`.

    An idle lane gets either that or what it had, so the function itself masks whatever such a lane must keep.

    Args:
        is_rare: It is called so seldom that its memory counts for more than its time.
    """
    kept, structure = jax.tree.flatten(old)
    leaves = kept + jax.tree.leaves(others)
    one_lane = jax.eval_shape(lambda: rows_of(_moved((old, *others), form.axis, 0), 0))
    closed = jax.make_jaxpr(function)(*one_lane)
    flat_function = core.jaxpr_as_fun(closed)
    is_bulky = is_rare and form.is_for_cpu and equations.largest_array(closed) >= _LARGE_ARRAY

    def if_live(lane: Values) -> Values:
        return jax.lax.cond(lane[0], flat_function, lambda *given: [*given[: len(kept)]], *lane[1:])

    if is_bulky or not form.batches(closed):
        results = _moved(jax.lax.map(if_live, _moved([live, *leaves], form.axis, 0)), 0, form.axis)
    elif form is Form.LANES_LAST:
        results = _with_lanes_last(closed, leaves, len(live))
    elif equations.is_plain(closed):
        results = jax.vmap(flat_function)(*leaves)
    else:
        parked = where_leading(live, leaves, rows_of(leaves, live.argmax(keepdims=True)))
        found = jax.lax.cond(live.any(), lambda: jax.vmap(flat_function)(*parked), lambda: kept)
        results = where_leading(live, found, kept)
    return structure.unflatten(results)


def rows_of(tree: PyTree, index: Any) -> PyTree:
    """Each of its arrays at the index."""
    return jax.tree.map(lambda array: array[index], tree)


def set_rows(tree: PyTree, index: Any, rows: PyTree) -> None:
    """Write each array of the rows into the tree's, at the index."""
    jax.tree.map(lambda array, new: operator.setitem(array, index, new), tree, rows)


def _moved(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


def lanes_last_under_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, which `jax.vmap` batches with the lanes last.

    It must close over no traced value, and hold only operations that `equations.py` knows.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(lanes: int, are_batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        one_lane = jax.tree.map(lambda x, flag: x[0] if flag else x, [*args], [*are_batched])
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one_lane)
        pairs = zip(jax.tree.leaves(args), jax.tree.leaves(are_batched), strict=True)
        given = [_moved(x, 0, -1) if flag else _Value(x, False) for x, flag in pairs]
        results = jax.tree.structure(shapes).unflatten(_with_lanes_last(closed, given, lanes))
        return _moved(results, -1, 0), jax.tree.map(lambda _: True, results)

    return wrapped


class _Value(NamedTuple):
    array: Any
    is_batched: bool = True  # it has a last axis for the lanes
    is_costly: bool = False  # it follows from a product, and is not yet in memory

    def spread(self, lanes: int) -> jax.Array:
        """The array with so many lanes."""
        if self.is_batched:
            return self.array
        return jnp.broadcast_to(jnp.expand_dims(self.array, -1), (*jnp.shape(self.array), lanes))

    def stored(self) -> "_Value":
        """The same value, computed once. XLA repeats fused work for each reader, but never fuses a reduction."""
        if self.is_costly and equations.is_float(self.array):
            return _Value(jnp.stack([self.array, jnp.ones_like(self.array)]).prod(0))
        return self


def _with_lanes_last(trace: Trace, inputs: Values, lanes: int) -> Values:
    """Its results, as under `jax.vmap` with `in_axes=-1` and `out_axes=-1`. An input with no lanes is a `_Value`."""
    values = [x if isinstance(x, _Value) else _Value(x) for x in inputs]
    return [value.spread(lanes) for value in _evaluate(trace, values, lanes)]


def _evaluate(trace: Trace, inputs: list[_Value], lanes: int) -> list[_Value]:
    """A costly value that is read more than once is stored, which halves the time of MultiLRSGA's step."""
    reads: collections.Counter[int] = collections.Counter()
    for equation in trace.eqns:
        for variable in equation.invars:
            reads[id(variable)] += 2 if equation.primitive.name == "broadcast_in_dim" else 1

    def apply(equation: Equation, given: list[_Value]) -> list[_Value]:
        results = zip(equation.outvars, _apply(equation, given, lanes), strict=True)
        return [value.stored() if reads[id(variable)] > 1 else value for variable, value in results]

    return equations.interpret(trace, inputs, apply, lambda _, value: _Value(value, False))


def _apply(equation: Equation, inputs: list[_Value], lanes: int) -> list[_Value]:
    """One equation with the lanes last. Most rules are for operations at which `vmap` would move them to the front."""
    name = equation.primitive.name
    params = equation.params
    bind = functools.partial(equations.bind, equation)
    arrays = [value.array for value in inputs]
    if name == equations.MARK:
        return inputs
    if not any(value.is_batched for value in inputs):
        return [_Value(result, False) for result in bind(*arrays)]
    if name == "jit":
        return _evaluate(params["jaxpr"], inputs, lanes)
    if name in ("scan", "while"):
        return [*map(_Value, _loop(equation, inputs, lanes))]

    shape = (*equation.outvars[0].aval.shape, lanes) if equation.outvars else ()
    if name in equations.ELEMENTWISE:
        results = bind(*(jnp.broadcast_to(value.spread(lanes), shape) for value in inputs))
    elif name in _BY_AXIS:
        results = bind(*(value.spread(lanes) for value in inputs))
    elif name == "broadcast_in_dim":
        results = [jax.lax.broadcast_in_dim(arrays[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))]
    elif name == "reshape" and params["dimensions"] is None:
        results = [arrays[0].reshape(shape)]
    elif name == "reduce_sum" and 0 < equation.invars[0].aval.size <= _SMALL_PRODUCT:
        results = [_sum(arrays[0], params["axes"])]
    elif name == "dot_general" and _is_small(equation):
        left, right, contracted = aligned_factors(equation, [value.spread(1) for value in inputs], jnp)
        results = [_sum(left * right, contracted)]
    else:
        results = jax.vmap(bind, [-1 if value.is_batched else None for value in inputs], -1)(*arrays)
    is_costly = name == "dot_general" or any(value.is_costly for value in inputs)
    return [_Value(result, True, is_costly) for result in results]


def _loop(equation: Equation, inputs: list[_Value], lanes: int) -> Values:
    """A scan or a while loop. Its constants stay as they are, and all else gets lanes."""

    def evaluate(body: Trace, given: Values, _: None) -> Evaluated:
        return _with_lanes_last(body, given, lanes), None

    first, second, _ = equations.loop_parts(equation, inputs)
    constants = first if equation.primitive.name == "scan" else first + second
    others = [value.spread(lanes) for value in inputs[len(constants) :]]
    return equations.traced_again(equation, evaluate, constants + others, lanes_last=True)[0]


def _sum(array: jax.Array, axes: Any) -> jax.Array:
    """A sum written out, which XLA fuses with its neighbours where it would not fuse a reduction."""
    for axis in sorted(axes, reverse=True):
        terms = jnp.unstack(array, axis=axis)
        array = sum(terms, start_of_sum(array.dtype)) if len(terms) > 1 else terms[0]
    return array


def _is_small(product: Equation) -> bool:
    (contracted, _), _ = product.params["dimension_numbers"]
    left, right, result = equations.types_of([*product.invars, *product.outvars])
    size = result.size * math.prod(left.shape[axis] for axis in contracted)
    return 0 < size <= _SMALL_PRODUCT and left.dtype == right.dtype == result.dtype in (jnp.float32, jnp.float64)


def aligned_factors(product: Equation, factors: Values, numpy: Any) -> tuple[Any, Any, range]:
    """The two factors of a `dot_general`, so that it is their elementwise product, summed over the axes given third.

    Their axes are the contracted ones, the shared ones, those of the left factor, those of the right, and any lanes.
    `numpy` is the module that suits the factors.
    """
    contracted, shared = product.params["dimension_numbers"]
    common = len(contracted[0] + shared[0])
    left, right = (numpy.moveaxis(factors[side], contracted[side] + shared[side], range(common)) for side in (0, 1))
    left_rank, right_rank = (atom.aval.ndim for atom in product.invars)
    left = numpy.expand_dims(left, [*range(left_rank, left_rank + right_rank - common)])
    right = numpy.expand_dims(right, [*range(common, left_rank)])
    return left, right, range(len(contracted[0]))


@Compiled
def _over_rows(function: Static, form: Form, shared: PyTree, rows: PyTree, count: jax.Array) -> PyTree:
    """A loop over groups of rows, which stops at `count`. On an accelerator each of its turns waits for the host."""
    closed, shapes = jax.make_jaxpr(lambda row: function.value(shared, row), return_shape=True)(rows_of(rows, 0))
    one = core.jaxpr_as_fun(closed)
    leaves = jax.tree.leaves(rows)
    length = len(leaves[0])
    largest = max(1, equations.largest_array(closed))
    fitting = min(_LANES, _SIDE_BY_SIDE // largest) if form.is_for_cpu else _DEVICE_SIDE_BY_SIDE // largest
    width = min(length, _power_of_two_within(fitting)) if form.batches(closed) else 1

    def group(index: jax.Array, results: Values) -> Values:
        first = index * width
        part = [jax.lax.dynamic_slice_in_dim(array, first, width) for array in leaves]
        found = jax.vmap(one)(*part) if width > 1 else rows_of(one(*rows_of(part, 0)), np.newaxis)
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, first, 0), results, found)

    blank = [jnp.zeros((length, *x.shape), x.dtype) for x in closed.out_avals]
    return jax.tree.structure(shapes).unflatten(jax.lax.fori_loop(0, -(-count // width), group, blank))


def _power_of_two_within(most: int) -> int:
    return 2 ** int(math.log2(max(most, 1)))


@dataclasses.dataclass
class Batched:
    """`function(shared, row)` for any number of rows, at one compilation. Results come as float64 arrays.

    The function must read nothing but its arguments, so any code of a user has to be a `Program` in `shared`.
    Copies of the rows pad a batch, so the function sees no other rows than those given. Without rows it only compiles.
    """

    function: Callable[[Any, Any], Any]
    dtype: Any  # in which it gets floats
    is_brief: bool = False  # then it is compiled sooner, to slower code
    evaluations: int = 0  # the rows so far

    def __call__(self, shared: Any, rows: Any) -> Any:
        total = len(jax.tree.leaves(rows)[0])
        self.evaluations += total
        form = Form.PLAIN if is_accelerated() else Form.LANES_FIRST
        numbers_a_row = sum(math.prod(array.shape[1:]) for array in jax.tree.leaves(rows))
        size = min(_power_of_two_within(_BLOCK_NUMBERS // numbers_a_row), _BLOCK_ROWS)
        size *= 1 if form.is_for_cpu else _DEVICE_BLOCK

        def padded(array: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                cast = array if array.dtype.kind in "iu" else array.astype(self.dtype)
            return np.resize(cast, (size, *array.shape[1:]))

        def results_from(first: int) -> Any:
            count = min(size, total - first)
            block = jax.tree.map(padded, rows_of(rows, slice(first, first + size)))
            found = _over_rows.quick_to_compile(self.is_brief)(Static(self.function), form, shared, block, count)
            return jax.tree.map(lambda array: np.asarray(array)[:count], found)

        parts = map(results_from, range(0, max(total, 1), size))
        return jax.tree.map(lambda *blocks: np.concatenate(blocks, dtype=float), *parts)
