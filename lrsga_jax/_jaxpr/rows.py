"""A function of an array in which only one row changes, at the cost of that row.

A search for one player's reply tries thousands of strategies, and the game's function computes the losses of all
players for each. Two passes over its trace take that waste out.

`with_row` follows the changed row through the equations. A sum over the rows becomes the sum of the others plus that
row, and where one row of a result is wanted, only that row of its operands is computed. It also leaves the plain
equations in the trace, for whatever it has no rule for. `split` then drops what nothing uses, and moves all that does
not depend on the row into a function of its own, which a search calls once.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr.equations import ELEMENTWISE, bind
from lrsga_jax._jaxpr.program import full_precision

_ELEMENTWISE = ELEMENTWISE | {"copy", "stop_gradient"}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or"}
_CUMULATIVE = {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}


@dataclasses.dataclass(frozen=True)
class _Value:
    before: jax.Array  # the row changed
    after: jax.Array  # the same object, if the row does not matter
    rows: dict[int, jax.Array]  # by axis: the slice of `after` at the row's index, where it is known for less
    patched_axis: int | None = None  # if only that slice differs from `before`

    @classmethod
    def fixed(cls, array: jax.Array) -> "_Value":
        return cls(array, array, {})

    @property
    def is_fixed(self) -> bool:
        return self.after is self.before


def with_row(
    function: Callable[[jax.Array], tuple[PyTree, PyTree]], array: jax.Array, index: jax.Array, row: jax.Array
) -> tuple[PyTree, PyTree]:
    """`function(array.at[index].set(row))`. That gives two pytrees, and the first is cut down to that row."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(array)
    walk = _Walk(index, len(array))
    changed = _Value(array, jax.lax.dynamic_update_index_in_dim(array, row, index, 0), {0: row[None]}, patched_axis=0)
    by_row, whole = jax.tree.unflatten(jax.tree.structure(shapes), walk.call(closed, [changed]))
    return jax.tree.map(lambda value: walk.row(value, 0)[0], by_row), jax.tree.map(lambda value: value.after, whole)


@dataclasses.dataclass(frozen=True)
class _Walk:
    index: jax.Array
    count: int

    def call(self, closed: core.ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        values = (*map(_Value.fixed, closed.consts), *inputs)
        known = dict(zip(map(id, (*jaxpr.constvars, *jaxpr.invars)), values, strict=True))

        def read(atom: core.Var | core.Literal) -> _Value:
            return _Value.fixed(atom.val) if isinstance(atom, core.Literal) else known[id(atom)]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [*map(read, equation.invars)])
            known.update(zip(map(id, equation.outvars), results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def row(self, value: _Value, axis: int) -> jax.Array:
        return value.rows[axis] if axis in value.rows else self._slice(value.after, axis)

    def _slice(self, array: jax.Array, axis: int) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(array, self.index, 1, axis)

    def _equation(self, equation: core.JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        if equation.primitive.name == "jit" and not all(value.is_fixed for value in inputs):
            return self.call(equation.params["jaxpr"], inputs)
        before = bind(equation, *(value.before for value in inputs))
        if all(value.is_fixed for value in inputs):
            return [*map(_Value.fixed, before)]
        after = self._applied(equation, inputs)
        if equation.primitive.multiple_results:
            return [_Value(*pair, {}) for pair in zip(before, after, strict=True)]
        rows, patched_axis = {}, None
        for axis, length in enumerate(equation.outvars[0].aval.shape):
            if length == self.count and (sources := _sources(equation, axis)) is not None:
                pairs = list(zip(inputs, sources, strict=True))
                narrow = [value if source is None else self._narrowed(value, source) for value, source in pairs]
                (rows[axis],) = self._applied(_for_one_row(equation, axis), narrow)
                if all(value.is_fixed or source == value.patched_axis is not None for value, source in pairs):
                    patched_axis = axis
        return [_Value(before[0], after[0], rows, patched_axis)]

    def _narrowed(self, value: _Value, axis: int) -> _Value:
        before = self._slice(value.before, axis)
        return _Value.fixed(before) if value.is_fixed else _Value(before, self.row(value, axis), {})

    def _applied(self, equation: core.JaxprEqn, inputs: list[_Value]) -> list[jax.Array]:
        """A sum over the rows adds the changed one to the rest. To correct the old sum could cancel digits."""
        for axes in _summed_axes(equation):
            pairs = list(zip(inputs, axes, strict=True))
            if all(value.is_fixed or value.patched_axis == axis for value, axis in pairs):
                (others,) = bind(equation, *(self._without_row(value.before, axis) for value, axis in pairs))
                (own,) = bind(equation, *(self.row(value, axis) for value, axis in pairs))
                return [others + own]
        return bind(equation, *(value.after for value in inputs))

    def _without_row(self, array: jax.Array, axis: int) -> jax.Array:
        return jax.lax.dynamic_update_slice_in_dim(array, jnp.zeros_like(self._slice(array, axis)), self.index, axis)


def _summed_axes(equation: core.JaxprEqn) -> list[tuple[int, ...]]:
    """For each sum that an equation takes, the axis of each operand."""
    if equation.primitive.name == "reduce_sum":
        return [(axis,) for axis in equation.params["axes"]]
    if equation.primitive.name == "dot_general":
        return list(zip(*equation.params["dimension_numbers"][0], strict=True))
    return []


def _sources(equation: core.JaxprEqn, axis: int) -> list[int | None] | None:
    """If a slice of the result along this axis needs only the same slice of the operands: along which of their axes.

    That is `None` for an operand that is needed whole.
    """
    name, params = equation.primitive.name, equation.params
    shapes, result = [atom.aval.shape for atom in equation.invars], equation.outvars[0].aval.shape

    def kept(operand: int, dropped: Sequence[int]) -> list[int]:
        return [place for place in range(len(shapes[operand])) if place not in dropped]

    if name in _ELEMENTWISE:
        return [axis if shape and shape[axis] == result[axis] else None for shape in shapes]
    if name in _REDUCTIONS or name == "squeeze":
        return [kept(0, params["dimensions" if name == "squeeze" else "axes"])[axis]]
    if name == "transpose":
        return [params["permutation"][axis]]
    if name == "broadcast_in_dim":
        places = params["broadcast_dimensions"]
        return [places.index(axis) if axis in places and shapes[0][places.index(axis)] == result[axis] else None]
    if name == "dot_general":
        (left_sums, right_sums), (left_batch, right_batch) = params["dimension_numbers"]
        pairs: list[list[int | None]] = [[*pair] for pair in zip(left_batch, right_batch, strict=True)]
        pairs += [[place, None] for place in kept(0, (*left_sums, *left_batch))]
        pairs += [[None, place] for place in kept(1, (*right_sums, *right_batch))]
        return pairs[axis]
    if name == "reshape":
        return [0] if axis == 0 and shapes[0][:1] == result[:1] and params["dimensions"] is None else None
    if name in ("slice", "concatenate") or (name in _CUMULATIVE and params["axis"] != axis):
        is_whole = all(shape[axis] == result[axis] for shape in shapes)
        return [axis] * len(shapes) if is_whole else None
    return None


def _for_one_row(equation: core.JaxprEqn, axis: int) -> core.JaxprEqn:
    """With a length of one in the parameter that holds the result's shape, if it has one."""
    params = dict(equation.params)
    if key := {"broadcast_in_dim": "shape", "reshape": "new_sizes", "slice": "limit_indices"}.get(
        equation.primitive.name
    ):
        params[key] = (*params[key][:axis], 1, *params[key][axis + 1 :])
    return equation.replace(params=params)


def split(
    function: Callable[[PyTree, PyTree], PyTree], fixed: PyTree, varying: PyTree
) -> tuple[Callable[[PyTree], list[jax.Array]], Callable[[list[jax.Array], PyTree], PyTree]]:
    """Two functions with `second(first(fixed), varying) == function(fixed, varying)`. The first does all it can."""
    with full_precision():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(fixed, varying)
    jaxpr, count = closed.jaxpr, len(jax.tree.leaves(fixed))
    needed, equations = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            equations.append(equation)
    varies, early, late = set(map(id, jaxpr.invars[count:])), [], []
    for equation in reversed(equations):
        if varies.isdisjoint(map(id, equation.invars)):
            early.append(equation)
        else:
            late.append(equation)
            varies.update(map(id, equation.outvars))
    atoms = (*(atom for equation in late for atom in equation.invars), *jaxpr.outvars)
    handed = [*{id(atom): atom for atom in atoms if isinstance(atom, core.Var) and id(atom) not in varies}.values()]

    def run(
        equations: list[core.JaxprEqn], known: dict[int, jax.Array], results: Sequence[core.Var]
    ) -> list[jax.Array]:
        def read(atom: core.Var | core.Literal) -> jax.Array:
            return atom.val if isinstance(atom, core.Literal) else known[id(atom)]

        for equation in equations:
            known.update(zip(map(id, equation.outvars), bind(equation, *map(read, equation.invars)), strict=True))
        return [*map(read, results)]

    def first(fixed: PyTree) -> list[jax.Array]:
        names, values = (*jaxpr.constvars, *jaxpr.invars[:count]), (*closed.consts, *jax.tree.leaves(fixed))
        return run(early, dict(zip(map(id, names), values, strict=True)), handed)

    def second(prepared: list[jax.Array], varying: PyTree) -> PyTree:
        names, values = (*handed, *jaxpr.invars[count:]), (*prepared, *jax.tree.leaves(varying))
        results = run(late, dict(zip(map(id, names), values, strict=True)), jaxpr.outvars)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return first, second
