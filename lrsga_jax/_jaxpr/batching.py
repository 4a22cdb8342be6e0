"""How a function of one run becomes a function of many. Each run of a batch has a *lane*.

A lane whose run has ended still holds numbers, and they may be infinite. Plain arithmetic on those is harmless, so it
is batched as it stands. Anything else could tell: a loop might never end, a callback would see points that `solve`
never visits, and a mutable array does not survive `vmap`. Such a function runs in the live lanes alone, one at a time.
A CPU loses little by that. An accelerator would lose everything, so there loops and factorisations are batched too,
and the idle lanes repeat a live one.
"""

import collections
import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lrsga_jax._common.checks import PyTree, local_devices
from lrsga_jax._jaxpr import derivatives, equations
from lrsga_jax._jaxpr.equations import (
    Evaluated,
    Trace,
    can_be_vmapped,
    interpret,
    is_plain,
    traced_again,
    where_leading,
    while_parts,
)
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.xla import Compiled, Static, start_of_sum

# From so many numbers in one array, a CPU gains little from a batch, whose every lane would hold such an array.
_LARGE_ARRAY = 2**14

_Tree = TypeVar("_Tree")


class Form(enum.Enum):
    """How the lanes lie in memory, and which device that suits."""

    LANES_LAST = enum.auto()  # on a CPU, for small runs: see lanes.py
    LANES_FIRST = enum.auto()  # on a CPU, for runs that fill the vector units by themselves
    PLAIN = enum.auto()  # on an accelerator: `vmap`
    FUSED = enum.auto()  # on an accelerator, with an array for each number of a run: see entries.py

    @property
    def axis(self) -> int:
        return -1 if self is Form.LANES_LAST else 0

    @property
    def is_for_cpu(self) -> bool:
        return self in (Form.LANES_LAST, Form.LANES_FIRST)

    def batches(self, jaxpr: core.Jaxpr) -> bool:
        """Whether this code runs in all lanes at once."""
        return equations.is_plain(jaxpr) if self.is_for_cpu else equations.can_be_vmapped(jaxpr)


def over_lanes(
    function: Callable[..., _Tree],
    form: Form,
    live: jax.Array,
    *args: PyTree,
    updates: bool = False,
    is_rare: bool = False,
) -> _Tree:
    """The function's results in the `live` lanes. Its arguments and results have the lanes along `form.axis`.

    Args:
        updates: The function gives a new value of its first argument, and masks what an idle lane must keep of it.
            Otherwise the results of idle lanes mean nothing.
        is_rare: It is called so seldom that its memory counts for more than its time.
    """
    lanes_first = jax.eval_shape(lambda: _moved(args, form.axis, 0))
    one_lane = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), lanes_first)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one_lane)
    flat_function = core.jaxpr_as_fun(closed)
    leaves = jax.tree.leaves(args)
    is_bulky = is_rare and form.is_for_cpu and equations.largest_array(closed.jaxpr) >= _LARGE_ARRAY

    def idle(*lane: jax.Array) -> list[jax.Array]:
        if updates:
            return list(lane[: len(closed.out_avals)])
        return [jnp.zeros(x.shape, x.dtype) for x in closed.out_avals]

    if is_bulky or not form.batches(closed.jaxpr):
        lanes = (live, _moved(leaves, form.axis, 0))
        results = jax.lax.map(lambda lane: jax.lax.cond(lane[0], flat_function, idle, *lane[1]), lanes)
        results = _moved(results, 0, form.axis)
    elif form is Form.LANES_LAST:
        results = evaluate_lanes(closed, leaves)
    elif equations.is_plain(closed.jaxpr):
        results = jax.vmap(flat_function)(*leaves)
    else:
        parked = where_leading(live, leaves, [leaf[live.argmax()][None] for leaf in leaves])
        found = if_wanted(live.any(), lambda: jax.vmap(flat_function)(*parked))
        results = where_leading(live, found, jax.vmap(idle)(*leaves))
    return jax.tree.structure(shapes).unflatten(results)


def if_wanted(wanted: jax.Array, compute: Callable[[], _Tree]) -> _Tree:
    """The results if they are wanted, and otherwise zeros."""
    closed, shapes = jax.make_jaxpr(lambda: compute(), return_shape=True)()
    results = jax.lax.cond(
        wanted, core.jaxpr_as_fun(closed), lambda: [jnp.zeros(x.shape, x.dtype) for x in closed.out_avals]
    )
    return jax.tree.structure(shapes).unflatten(results)


def _moved(tree: _Tree, source: int, destination: int) -> _Tree:
    return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)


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


_BLOCK_NUMBERS = 2**12  # in the rows of one call
_BLOCK_ROWS = 256
_LANES = 16  # rows that a CPU takes together, if the user's code is cheap
_CHEAP = 2**12  # operations
_DEVICE_BLOCK = 64  # times as large, on an accelerator
_SIDE_BY_SIDE = 2**24  # numbers in the largest array of a batch


@Compiled
def _over_rows(
    function: Static[Callable[[Any, Any], Any]], accelerated: Static[bool], shared: Any, rows: Any, count: Any
) -> Any:
    """A loop over groups of rows, which stops at `count`."""
    program = Program.trace(function.value, shared, _first_row(rows))
    one = functools.partial(program, shared)
    length = len(jax.tree.leaves(rows)[0])
    if accelerated.value and can_be_vmapped(program.code.jaxpr):  # each turn of the loop waits for the host
        width = math.gcd(length, 2 ** int(math.log2(max(1, _SIDE_BY_SIDE // derivatives.largest_array(program.code)))))
    else:
        width = math.gcd(length, _LANES) if _is_cheap(shared) else 1

    def group(index: jax.Array, results: Any) -> Any:
        part = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, index * width, width), rows)
        found = jax.vmap(one)(part) if width > 1 else jax.tree.map(lambda x: x[None], one(_first_row(part)))
        return jax.tree.map(functools.partial(_put, index * width), results, found)

    blank = jax.tree.map(lambda x: jax.numpy.zeros((length, *x.shape), x.dtype), program.shapes)
    return jax.lax.fori_loop(0, -(-count // width), group, blank)


def _is_cheap(shared: Any) -> bool:
    """Whether the user's code is a little plain arithmetic, which costs XLA less than starting its kernels does."""
    nodes = jax.tree.leaves(shared, is_leaf=lambda node: isinstance(node, Program))
    codes = [node.code for node in nodes if isinstance(node, Program)]
    return all(is_plain(code.jaxpr) for code in codes) and sum(map(derivatives.operations, codes)) <= _CHEAP


def _first_row(rows: Any) -> Any:
    return jax.tree.map(lambda array: array[0], rows)


def _put(first: jax.Array, array: jax.Array, rows: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_slice_in_dim(array, rows, first, 0)


def is_accelerated() -> bool:
    return local_devices()[0].platform != "cpu"


class Batched:
    """`function(shared, row)` for any number of rows, at one compilation. Results come as float64 arrays.

    The function must read nothing but its arguments, so any code of a user has to be a `Program` in `shared`.
    Copies of the last row pad a batch, so the function sees no other rows than those given.
    """

    def __init__(self, function: Callable[[Any, Any], Any], dtype: Any) -> None:
        self.function = Static(function)
        self.dtype = dtype  # in which it gets floats
        self.evaluations = 0  # the rows so far

    def _block(self, rows: np.ndarray, first: int, count: int, size: int) -> np.ndarray:
        """So many rows from `first` on, padded to `size`."""
        block = np.zeros((size, *rows.shape[1:]), rows.dtype if rows.dtype.kind in "iu" else self.dtype)
        with np.errstate(over="ignore"):
            block[:count] = rows[first : first + count]
        block[count:] = block[count - 1]
        return block

    def __call__(self, shared: Any, rows: Any, one_a_call: bool = False) -> Any:
        """`one_a_call` is for rows that may each take long on a CPU, since Python sees Ctrl-C only between calls."""
        total = len(jax.tree.leaves(rows)[0])
        self.evaluations += total
        width = sum(math.prod(array.shape[1:]) for array in jax.tree.leaves(rows))
        size = min(2 ** int(math.log2(max(_BLOCK_NUMBERS // width, 1))), _BLOCK_ROWS)
        most = 1 if one_a_call and not _is_cheap(shared) else size
        if accelerated := is_accelerated():
            most = size = size * _DEVICE_BLOCK

        def results_from(first: int) -> Any:
            count = min(most, total - first)
            blocks = jax.tree.map(lambda array: self._block(array, first, count, size), rows)
            found = _over_rows(self.function, Static(accelerated), shared, blocks, count)
            return jax.tree.map(lambda block: np.asarray(block)[:count], found)

        parts = map(results_from, range(0, max(total, 1), most))
        return jax.tree.map(lambda *blocks: np.concatenate(blocks, dtype=float), *parts)
