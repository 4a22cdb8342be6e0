"""A small function rewritten so that each number is a value of its own.

A GPU spends longer on starting a kernel than on a small game's arithmetic, and XLA starts a new one at most slices,
sums and products. Here slices, reshapes and constant masks are resolved while tracing, and sums and products are
written out. Only elementwise operations are left. Batched, those fuse into one kernel, which keeps a run in registers.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.equations import Trace, interpret
from lrsga_jax._jaxpr.xla import start_of_sum

_ELEMENTWISE = equations.ELEMENTWISE | {"bitcast_convert_type"}
_IDENTITIES = ("copy", "stop_gradient", "name", "stage", "optimization_barrier", equations.MARK)
# These only move numbers. With each, how many of its inputs are the numbers; the others say where.
_MOVES = dict.fromkeys(["concatenate", "pad", "stack"], math.inf) | {"dynamic_update_slice": 2}
_MOVES |= dict.fromkeys(["dynamic_slice", "gather", "rev", "slice", "split", "tile", "transpose", "unstack"], 1)
_FOLDS = {"sum": jax.lax.add, "prod": jax.lax.mul, "max": jax.lax.max, "min": jax.lax.min}
_FOLDS |= {"and": jax.lax.bitwise_and, "or": jax.lax.bitwise_or}

Entries = np.ndarray  # of objects: a scalar for each number, which is NumPy's if it is known while tracing


class Unsuited(Exception):
    """The function is too large, or has an operation that cannot be written out."""


def by_entries(function: Callable[..., PyTree], most: int) -> Callable[..., PyTree]:
    """The same function of arguments that are `split`, and with such a result, in at most so many operations."""

    def rewritten(*args: PyTree) -> PyTree:
        whole = jax.eval_shape(lambda: join(args))
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*whole)
        if not equations.is_plain(closed.jaxpr):
            raise Unsuited("it is more than plain arithmetic")
        parts = jax.tree.leaves(args, is_leaf=_is_split)
        results = _Rewriter(most).run(closed, [x.entries if _is_split(x) else _packed([x], ()) for x in parts])
        return jax.tree.map(_as_split, jax.tree.unflatten(jax.tree.structure(shapes), results), shapes)

    return rewritten


@jax.tree_util.register_pytree_node_class
class Split:
    """An array as its scalars. Under `vmap`, each is an array over the batch."""

    def __init__(self, scalars: Sequence[jax.Array], like: jax.ShapeDtypeStruct) -> None:
        self.scalars = list(scalars)
        self.like = like

    @property
    def entries(self) -> Entries:
        return _packed(self.scalars, self.like.shape)

    def tree_flatten(self) -> tuple[list[jax.Array], jax.ShapeDtypeStruct]:
        return self.scalars, self.like

    @classmethod
    def tree_unflatten(cls, like: jax.ShapeDtypeStruct, scalars: Sequence[jax.Array]) -> "Split":
        return cls(scalars, like)


def _is_split(node: PyTree) -> bool:
    return isinstance(node, Split)


def _as_split(entries: Entries, like: jax.ShapeDtypeStruct) -> Split | jax.Array:
    scalars = [jnp.asarray(x, like.dtype) for x in entries.flat]
    return Split(scalars, jax.ShapeDtypeStruct(like.shape, like.dtype)) if like.shape else scalars[0]


def split(tree: PyTree) -> PyTree:
    """With a `Split` for each array but the scalars."""
    if any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in jax.tree.leaves(tree)):
        raise Unsuited("it holds a key")
    return jax.tree.map(lambda x: _as_split(_entries_of(x), x), tree)


def join(tree: PyTree) -> PyTree:
    def whole(part: Split) -> jax.Array:
        return (
            jnp.stack(part.scalars).reshape(part.like.shape)
            if part.scalars
            else jnp.zeros(part.like.shape, part.like.dtype)
        )

    return jax.tree.map(lambda x: whole(x) if _is_split(x) else x, tree, is_leaf=_is_split)


def _packed(scalars: Sequence[PyTree], shape: Sequence[int]) -> Entries:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _entries_of(array: PyTree) -> Entries:
    if not isinstance(array, jax.core.Tracer):
        return _packed([*np.asarray(array).flat], np.shape(array))
    return _packed(jnp.unstack(array.ravel()) if array.ndim and array.size else [array] * array.size, array.shape)


def _known(entries: Entries, dtype: np.dtype) -> np.ndarray | None:
    return entries.astype(dtype) if all(isinstance(x, np.generic) for x in entries.flat) else None


def _at_once(equation: core.JaxprEqn, arrays: Sequence[PyTree]) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval():
        return [np.asarray(result) for result in equations.bind(equation, *arrays)]


class _Rewriter:
    def __init__(self, most: int) -> None:
        self.left = most

    def spend(self, operations: int) -> None:
        self.left -= operations
        if self.left < 0:
            raise Unsuited("it is too large")

    def run(self, trace: Trace, inputs: Sequence[Entries]) -> list[Entries]:
        jaxpr: Trace = getattr(trace, "jaxpr", trace)
        wanted = set(map(id, equations.needed(jaxpr)))

        def constant(atom: core.Var | core.Literal, value: PyTree) -> Entries:
            if isinstance(atom, core.Literal):
                return _entries_of(np.asarray(value, atom.aval.dtype))
            self.spend(atom.aval.size)
            return _entries_of(value)

        def checked(equation: core.JaxprEqn, given: list[Entries]) -> Sequence[Entries | None]:
            if id(equation) not in wanted:
                return [None] * len(equation.outvars)
            for atom in (*equation.invars, *equation.outvars):
                if atom.aval.size > self.left or jnp.issubdtype(atom.aval.dtype, jax.dtypes.extended):
                    raise Unsuited("it has a large array or a key")
            return self.apply(equation, given)

        return interpret(trace, inputs, checked, constant)

    def apply(self, equation: core.JaxprEqn, inputs: list[Entries]) -> list[Entries]:
        name = equation.primitive.name
        params = equation.params
        if name in _IDENTITIES:
            return inputs
        if name in equations.CALLS:
            return self.run(*equations.called(equation, inputs))
        if equations.is_control_flow(equation):
            return self.branch(equation, inputs) if name == "cond" else self.unroll(equation, inputs)
        result = equation.outvars[0].aval
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [inputs[0].reshape(result.shape)]
        if name == "broadcast_in_dim":
            new = [axis for axis in range(result.ndim) if axis not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(inputs[0], new), result.shape)]
        known = [_known(x, atom.aval.dtype) for x, atom in zip(inputs, equation.invars, strict=True)]
        if name in _MOVES:
            return _moved(equation, inputs, known)
        if all(array is not None for array in known):
            return [*map(_entries_of, _at_once(equation, known))]
        if name in _ELEMENTWISE and (name != "bitcast_convert_type" or result.shape == inputs[0].shape):
            return [self.elementwise(equation, inputs)]
        if name == "dot_general" and all(atom.aval.dtype == result.dtype != bool for atom in equation.invars):
            return [self.product(equation, *inputs)]
        if name.removeprefix("reduce_") in _FOLDS and inputs[0].size:
            return [self.fold(_FOLDS[name.removeprefix("reduce_")], inputs[0], params["axes"])]
        raise Unsuited(f"it uses {name}")

    def each(self, function: Callable[..., jax.Array], *inputs: Entries) -> Entries:
        arrays = np.broadcast_arrays(*inputs)
        made: dict[tuple[int, ...], jax.Array] = {}
        keys = []
        for scalars in zip(*(array.flat for array in arrays), strict=True):
            keys.append(key := tuple(map(id, scalars)))
            if key not in made:  # a broadcast value is worked on once
                self.spend(1)
                made[key] = function(*scalars)
        return _packed([made[key] for key in keys], arrays[0].shape)

    def elementwise(self, equation: core.JaxprEqn, inputs: list[Entries]) -> Entries:
        def one(*scalars: jax.Array) -> jax.Array:
            if equation.primitive.name == "select_n" and isinstance(scalars[0], np.generic):
                return scalars[1 + int(scalars[0])]
            return equations.bind(equation, *scalars)[0]

        return self.each(one, *inputs)

    def fold(self, operation: Callable[..., jax.Array], entries: Entries, axes: Sequence[int]) -> Entries:
        terms = np.moveaxis(entries, axes, range(len(axes)))
        terms = terms.reshape(math.prod(terms.shape[: len(axes)]), *terms.shape[len(axes) :])
        rows = [terms[i, ...] for i in range(len(terms))]
        if operation is jax.lax.add and len(rows) > 1:
            rows.insert(0, _packed([start_of_sum(jnp.result_type(terms.flat[0]))], ()))
        return functools.reduce(functools.partial(self.each, operation), rows)

    def product(self, equation: core.JaxprEqn, left: Entries, right: Entries) -> Entries:
        contracted, shared = equation.params["dimension_numbers"]
        first = [[*contracted[side], *shared[side]] for side in range(2)]
        a, b = (np.moveaxis(x, axes, range(len(axes))) for x, axes in zip((left, right), first, strict=True))
        common = len(first[0])
        terms = self.each(
            jax.lax.mul,
            np.expand_dims(a, tuple(range(a.ndim, a.ndim + b.ndim - common))),
            np.expand_dims(b, tuple(range(common, a.ndim))),
        )
        if not terms.size:
            raise Unsuited("it has an empty product")
        return self.fold(jax.lax.add, terms, range(len(contracted[0])))

    def branch(self, equation: core.JaxprEqn, inputs: list[Entries]) -> list[Entries]:
        """All branches are plain arithmetic here, so each is computed."""
        results = (self.run(branch, inputs[1:]) for branch in equation.params["branches"])
        return [self.each(jax.lax.select_n, inputs[0], *cases) for cases in zip(*results, strict=True)]

    def unroll(self, equation: core.JaxprEqn, inputs: list[Entries]) -> list[Entries]:
        params = equation.params
        constants, carry, stacked = (inputs[part] for part in equations.scan_parts(equation))
        rows = [np.empty(atom.aval.shape, np.object_) for atom in equation.outvars[len(carry) :]]
        for turn in range(params["length"])[:: -1 if params["reverse"] else 1]:
            self.spend(1)
            results = self.run(params["jaxpr"], [*constants, *carry, *(x[turn, ...] for x in stacked)])
            carry = results[: len(carry)]
            for every, row in zip(rows, results[len(carry) :], strict=True):
                every[turn, ...] = row
        return [*carry, *rows]


def _moved(equation: core.JaxprEqn, inputs: list[Entries], known: list[np.ndarray | None]) -> list[Entries]:
    """The operation is applied to the entries' numbers, which then tell where each has gone."""
    count = int(min(len(inputs), _MOVES[equation.primitive.name]))
    places = [array for array in known[count:] if array is not None]
    if len(places) < len(inputs) - count:
        raise Unsuited("it has indices that change")
    ends = np.cumsum([x.size for x in inputs[:count]])
    numbers = [
        np.arange(end - x.size, end, dtype=np.int32).reshape(x.shape) for x, end in zip(inputs, ends, strict=False)
    ]
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": -1})
    results = _at_once(equation, [*numbers, *places])
    every = np.concatenate([x.ravel() for x in inputs[:count]])
    if any((result < 0).any() for result in results):
        raise Unsuited("it reads past the end of an array")
    return [every[result.ravel()].reshape(result.shape) for result in results]
