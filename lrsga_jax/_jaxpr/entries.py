"""The fused form: a small function rewritten so that each number is a value of its own.

A GPU spends longer on starting a kernel than on a small game's arithmetic, and XLA starts a new one at most slices,
sums and products. Here an array is a NumPy array of objects, with a traced scalar for each of its *entries*. Slices,
reshapes and constant masks then only move those objects about, and sums and products are written out. Nothing but
elementwise operations is left in the trace. Batched, those fuse into one kernel, which keeps a run in registers.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.batching import aligned_factors
from lrsga_jax._jaxpr.equations import Equation, Trace, Values, names
from lrsga_jax._jaxpr.xla import start_of_sum

_MOST_OPERATIONS = 1000  # of a function. At 1200 a step takes 26 s to compile, and saves little memory traffic.
_IDENTITIES = names("copy stop_gradient name stage optimization_barrier") | {equations.MARK}
# These only move numbers. With each, how many of its inputs are the numbers; the others say where. `None` is all.
_MOVES = {"concatenate": None, "pad": None, "stack": None, "dynamic_update_slice": 2}
_MOVES |= dict.fromkeys(names("dynamic_slice gather rev slice split tile transpose unstack"), 1)
_REDUCTIONS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}

Entries = np.ndarray  # of objects: a scalar for each number, which is NumPy's if it is known while tracing


class Unsuited(Exception):
    """The function is too large, or has an operation that cannot be written out."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Split:
    """An array as its scalars. Under `vmap`, each is an array over the batch."""

    scalars: list[jax.Array]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})


def split(tree: PyTree) -> PyTree:
    """With a `Split` for each array but the scalars and the empty ones."""
    if sum(array.size for array in jax.tree.leaves(tree)) > _MOST_OPERATIONS:
        raise Unsuited("it holds too many numbers")
    return jax.tree.map(lambda array: _as_split(_entries_of(array), array), tree)


def join(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.stack(x.scalars).reshape(x.shape) if _is_split(x) else x, tree, is_leaf=_is_split)


def by_entries(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function of arguments that are `split`, and with such a result."""

    def rewritten(*args: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.eval_shape(join, args))
        if not equations.is_plain(closed):
            raise Unsuited("it is more than plain arithmetic")
        parts = jax.tree.leaves(args, is_leaf=_is_split)
        results = _Rewriter().run(closed, [_packed(jax.tree.leaves(part), np.shape(part)) for part in parts])
        return jax.tree.map(_as_split, jax.tree.structure(shapes).unflatten(results), shapes)

    return rewritten


def _is_split(node: PyTree) -> bool:
    return isinstance(node, Split)


def _as_split(entries: Entries, like: Any) -> Split | jax.Array:
    scalars = [jnp.asarray(x, like.dtype) for x in entries.flat]
    if not scalars:
        return jnp.zeros_like(like)
    return Split(scalars, like.shape) if like.shape else scalars[0]


def _packed(scalars: Iterable[Any], shape: tuple[int, ...]) -> Entries:
    return np.fromiter(scalars, object, np.prod(shape, dtype=int)).reshape(shape)


def _entries_of(array: Any) -> Entries:
    if equations.is_key(array):
        raise Unsuited("it holds a key")
    if not isinstance(array, jax.core.Tracer):
        return _packed(np.asarray(array).flat, array.shape)
    return _packed(jnp.unstack(array.ravel()) if array.ndim and array.size else [array], array.shape)


def _known(entries: Entries, atom: Any) -> np.ndarray | None:
    """The plain array, if no entry is traced."""
    return entries.astype(atom.aval.dtype) if all(isinstance(x, np.generic) for x in entries.flat) else None


def _at_once(equation: Equation, arrays: Values) -> Values:
    """Computed now, and not traced."""
    with jax.ensure_compile_time_eval():
        return equations.bind(equation, *arrays)


class _Rewriter:
    """The interpreter. All the values that flow through it are `Entries`."""

    left = _MOST_OPERATIONS  # the operations that it may still write

    def spend(self, operations: int) -> None:
        self.left -= operations
        if self.left < 0:
            raise Unsuited("it is too large")

    def run(self, trace: Trace, inputs: Values) -> Values:
        trace = equations.with_equations(trace, equations.needed(trace))
        return equations.interpret(trace, inputs, self.apply, self.constant)

    def constant(self, atom: Any, value: Any) -> Entries:
        if hasattr(atom, "val"):  # a literal
            return _entries_of(np.asarray(value, atom.aval.dtype))
        self.spend(atom.aval.size)
        return _entries_of(value)

    def apply(self, equation: Equation, inputs: Values) -> Values:
        name = equation.primitive.name
        params = equation.params
        if any(x.size > self.left for x in equations.types_of(equation.outvars)):
            raise Unsuited("it has a large array")
        if name in _IDENTITIES:
            return inputs
        if name in equations.CALLS:
            return self.run(*equations.called(equation, inputs))
        if name == "cond" and equations.is_control_flow(equation):  # all branches are plain here, so each is computed
            results = (self.run(branch, inputs[1:]) for branch in params["branches"])
            return [self.each(jax.lax.select_n, inputs[0], *cases) for cases in zip(*results, strict=True)]

        result = equation.outvars[0].aval
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [inputs[0].reshape(result.shape)]
        if name == "broadcast_in_dim":
            new = [axis for axis in range(result.ndim) if axis not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(inputs[0], new), result.shape)]
        known = [*map(_known, inputs, equation.invars)]
        if name in _MOVES:
            return _moved(equation, inputs, known)
        if all(array is not None for array in known):
            return [*map(_entries_of, _at_once(equation, known))]
        if name in equations.ELEMENTWISE or (name == "bitcast_convert_type" and result.shape == inputs[0].shape):
            return [self.each(functools.partial(_elementwise, equation), *inputs)]
        if name == "dot_general" and all(atom.aval.dtype == result.dtype != bool for atom in equation.invars):
            left, right, contracted = aligned_factors(equation, inputs, np)
            return [self.reduced(jax.lax.add, self.each(jax.lax.mul, left, right), contracted)]
        if name in _REDUCTIONS:
            return [self.reduced(_REDUCTIONS[name], inputs[0], params["axes"])]
        raise Unsuited(f"it uses {name}")

    def each(self, function: Callable[..., jax.Array], *inputs: Entries) -> Entries:
        """A function of scalars at each place, with NumPy's broadcasting."""
        places = np.broadcast(*inputs)
        self.spend(places.size)
        return _packed((function(*scalars) for scalars in places), places.shape)

    def reduced(self, operation: Callable[..., jax.Array], entries: Entries, axes: Any) -> Entries:
        """A sum or the like over the axes, one term after another."""
        if not entries.size:
            raise Unsuited("it has an empty sum or product")
        terms = np.moveaxis(entries, axes, range(len(axes)))
        rows = [terms[*place, ...] for place in np.ndindex(terms.shape[: len(axes)])]
        if operation is jax.lax.add and len(rows) > 1:
            rows.insert(0, _entries_of(start_of_sum(jnp.result_type(terms.flat[0]))))
        return functools.reduce(functools.partial(self.each, operation), rows)


def _elementwise(equation: Equation, *scalars: Any) -> Any:
    if equation.primitive.name == "select_n" and isinstance(scalars[0], np.generic):  # a constant mask
        return scalars[1 + int(scalars[0])]
    return equations.bind(equation, *scalars)[0]


def _moved(equation: Equation, inputs: Values, known: Values) -> Values:
    """The entries are numbered, and the operation is applied to their numbers, which then tell where each has gone."""
    moving = inputs[: _MOVES[equation.primitive.name]]
    indices = known[len(moving) :]
    if any(index is None for index in indices):
        raise Unsuited("it has indices that change")
    scalars: Values = []
    numbers = []
    for entries in moving:
        numbers.append(len(scalars) + np.arange(entries.size, dtype=np.int32).reshape(entries.shape))
        scalars += entries.flat
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": -1})
    results = [*map(np.asarray, _at_once(equation, numbers + indices))]
    if any((result < 0).any() for result in results):
        raise Unsuited("it reads past the end of an array")
    return [_packed((scalars[number] for number in result.flat), result.shape) for result in results]
