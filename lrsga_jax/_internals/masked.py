"""`vmap` in which only the live lanes do anything that can be observed.

`jax.vmap` runs all lanes through both branches of a `cond`, and through a loop until the last has left it.
Here a mask follows the control flow. Loops wait for live lanes alone, and a callback gets only what a live
lane would give it on its own. Plain arithmetic stays unmasked, so the other lanes hold garbage.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree
from lrsga_jax._internals import equations
from lrsga_jax._internals.equations import bind, is_observable

_Tree = TypeVar("_Tree")


class Value(NamedTuple):
    array: Any
    batched: bool = True  # along the first axis


def map_live(function: Callable[..., PyTree], live: jax.Array, axis: int = 0, out: int = 0) -> Callable[..., PyTree]:
    """In the live lanes, the same results as `jax.vmap(function, axis, out)`."""

    def mapped(*args: PyTree) -> PyTree:
        one_lane = jax.eval_shape(lambda: jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0)[0], args))
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one_lane)
        leaves = jax.tree.leaves(args)
        if any(map(is_observable, closed.jaxpr.eqns)):
            results = _batches(closed, live, [Value(jnp.moveaxis(leaf, axis, 0)) for leaf in leaves])
            results = [jnp.moveaxis(result, 0, out) for result in results]
        else:
            results = jax.vmap(core.jaxpr_as_fun(closed), axis, out)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mapped


def singly_under_vmap(function: Callable[..., _Tree]) -> Callable[..., _Tree]:
    """The same function, which `jax.vmap` calls member by member, and not again for one that equals the last."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, are_batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(list(args))
        inputs = [*map(Value, leaves, jax.tree.leaves(list(are_batched)))]
        rows = [value.array for value in inputs if value.batched]
        is_new = jnp.arange(size) == 0
        for array in rows:
            is_new |= (array != jnp.roll(array, 1, 0)).reshape(size, -1).any(1)

        def one(member: tuple[jax.Array, list[jax.Array]]) -> _Tree:
            return if_wanted(member[0], lambda: function(*structure.unflatten(_among(inputs, member[1]))))

        source = jax.lax.cummax(jnp.where(is_new, jnp.arange(size), 0))
        results = jax.tree.map(lambda x: x[source], jax.lax.map(one, (is_new, rows)))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def apply_live(equation: core.JaxprEqn, live: jax.Array, inputs: list[Value]) -> list[Value]:
    """An observable equation, in the live lanes."""
    name = equation.primitive.name
    if not equation.effects and not any(value.batched for value in inputs):
        once = functools.partial(bind, equation, *(value.array for value in inputs))
        return [Value(result, False) for result in if_wanted(live.any(), once)]
    if name in (*equations.CALLS, "custom_linear_solve"):
        code, given = equations.called(equation, inputs)
        return evaluate(code, live, given)
    if equations.is_control_flow(equation):
        return [*map(Value, _CONTROL[name](equation, live, inputs))]
    if equations.is_large_factorization(equation):
        singly = functools.partial(_one_by_one, functools.partial(bind, equation), live, inputs)
        together = functools.partial(if_wanted, live.any(), lambda: _together(equation, live, inputs))
        return [*map(Value, jax.lax.platform_dependent(cpu=singly, default=together))]
    runs_other_code = name != "cond" and equations.inner_jaxprs(equation)  # this `cond` is a choice by platform
    if equations.can_be_batched(equation) and not (equation.effects or runs_other_code):
        return [*map(Value, if_wanted(live.any(), lambda: _together(equation, live, inputs)))]
    return [*map(Value, _one_by_one(functools.partial(bind, equation), live, inputs))]


def evaluate(closed: core.ClosedJaxpr, live: jax.Array, inputs: Sequence[Value]) -> list[Value]:
    jaxpr: core.Jaxpr = getattr(closed, "jaxpr", closed)  # type: ignore[arg-type]
    constants = getattr(closed, "consts", [])
    if equations.has_references(jaxpr):
        return [*map(Value, _one_by_one(functools.partial(jax.core.eval_jaxpr, jaxpr, constants), live, inputs))]
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, (Value(x, False) for x in constants), strict=True))
    last_reader: dict[int, object] = {id(x): equation for equation in jaxpr.eqns for x in equation.invars}
    last_reader |= {id(x): None for x in jaxpr.outvars}

    def read(variable: Any) -> Value:
        return Value(variable.val, False) if isinstance(variable, core.Literal) else values[variable]

    def arithmetic(stretch: list[core.JaxprEqn]) -> None:
        """One `vmap` for the whole stretch, less what is the same in all lanes."""
        batched = []
        made: set[int] = set()
        for equation in stretch:
            if any(id(x) in made or read(x).batched for x in equation.invars):
                batched.append(equation)
                made.update(map(id, equation.outvars))
            else:
                results = bind(equation, *(read(x).array for x in equation.invars))
                values.update(zip(equation.outvars, (Value(result, False) for result in results), strict=True))
        given = {id(x): read(x) for equation in batched for x in equation.invars if id(x) not in made}
        inside = set(map(id, batched))
        kept = [x for one in batched for x in one.outvars if id(last_reader.get(id(x), one)) not in inside]

        def one_lane(*arrays: Any) -> list[jax.Array]:
            local = dict(zip(given, arrays, strict=True))
            for equation in batched:
                results = bind(equation, *(local[id(x)] for x in equation.invars))
                local.update(zip(map(id, equation.outvars), results, strict=True))
            return [local[id(x)] for x in kept]

        if kept:
            values.update(zip(kept, map(Value, _vmap(one_lane, [*given.values()])), strict=True))

    for observable, stretch in itertools.groupby(jaxpr.eqns, is_observable):
        if observable:
            for one in stretch:
                values.update(zip(one.outvars, apply_live(one, live, [*map(read, one.invars)]), strict=True))
        else:
            arithmetic([*stretch])
    return [*map(read, jaxpr.outvars)]


def _vmap(function: Callable[..., list[jax.Array]], inputs: Sequence[Value]) -> list[jax.Array]:
    def of_batches(*batches: Any) -> list[jax.Array]:
        return function(*_among(inputs, batches))

    return jax.vmap(of_batches)(*(value.array for value in inputs if value.batched))


def _among(inputs: Sequence[Value], parts: Sequence[jax.Array]) -> list[jax.Array]:
    """The inputs' arrays, with `parts` in place of the batched ones."""
    remaining = iter(parts)
    return [next(remaining) if value.batched else value.array for value in inputs]


def _spread(value: Value, live: jax.Array) -> Any:
    return value.array if value.batched else jax.lax.broadcast(value.array, live.shape)


def _batches(closed: core.ClosedJaxpr, live: jax.Array, inputs: Sequence[Value]) -> list[jax.Array]:
    return [_spread(value, live) for value in evaluate(closed, live, inputs)]


def _where(mask: jax.Array, new: Sequence[jax.Array], old: Sequence[jax.Array]) -> list[jax.Array]:
    """The mask runs along the arrays' first axes."""
    return [jnp.where(jnp.expand_dims(mask, range(mask.ndim, a.ndim)), a, b) for a, b in zip(new, old, strict=True)]


def if_wanted(wanted: jax.Array, compute: Callable[[], _Tree]) -> _Tree:
    """The results if they are wanted, and otherwise zeros."""
    closed, shapes = jax.make_jaxpr(lambda: compute(), return_shape=True)()
    results = jax.lax.cond(
        wanted, core.jaxpr_as_fun(closed), lambda: [jnp.zeros(x.shape, x.dtype) for x in closed.out_avals]
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _together(equation: core.JaxprEqn, live: jax.Array, inputs: list[Value]) -> list[jax.Array]:
    """One batched call, in which the other lanes repeat a live one."""
    source = jnp.where(live, jnp.arange(len(live)), live.argmax())
    repeated = [Value(value.array[source]) if value.batched else value for value in inputs]
    return _vmap(functools.partial(bind, equation), repeated)


def _one_by_one(function: Callable[..., list[jax.Array]], live: jax.Array, inputs: Sequence[Value]) -> list[jax.Array]:
    def one(lane: tuple[jax.Array, list[jax.Array]]) -> list[jax.Array]:
        return if_wanted(lane[0], lambda: function(*_among(inputs, lane[1])))

    return jax.lax.map(one, (live, [value.array for value in inputs if value.batched]))


def _while(equation: core.JaxprEqn, live: jax.Array, inputs: list[Value]) -> list[jax.Array]:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    # A loop that the user has vmapped has a condition for each member of a lane.
    def tested(live: jax.Array, carry: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        goes_on = _batches(params["cond_jaxpr"], live, [*inputs[:first], *map(Value, carry)])[0]
        return goes_on & jnp.expand_dims(live, range(1, goes_on.ndim)), carry

    def body(state: tuple[jax.Array, list[jax.Array]]) -> tuple[jax.Array, list[jax.Array]]:
        goes_on, carry = state
        live = goes_on.any(range(1, goes_on.ndim))
        new = _batches(params["body_jaxpr"], live, [*inputs[first:second], *map(Value, carry)])
        return tested(live, _where(goes_on, new, carry))

    start = tested(live, [_spread(value, live) for value in inputs[second:]])
    return jax.lax.while_loop(lambda state: state[0].any(), body, start)[1]


def _cond(equation: core.JaxprEqn, live: jax.Array, inputs: list[Value]) -> list[jax.Array]:
    results: list[jax.Array] = []
    for index, branch in enumerate(equation.params["branches"]):
        taken = live & (inputs[0].array == index)
        new = if_wanted(taken.any(), functools.partial(_batches, branch, taken, inputs[1:]))
        results = _where(taken, new, results) if index else new
    return results


def _scan(equation: core.JaxprEqn, live: jax.Array, inputs: list[Value]) -> list[jax.Array]:
    params, body = equation.params, equation.params["jaxpr"]
    constants, start, rows = (inputs[part] for part in equations.scan_parts(equation))

    def step(carry: list[jax.Array], row: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        parts = [Value(x, value.batched) for x, value in zip(row, rows, strict=True)]
        results = _batches(body, live, [*constants, *map(Value, carry), *parts])
        return results[: len(start)], results[len(start) :]

    carry = [_spread(value, live) for value in start]
    stacked = [jnp.moveaxis(value.array, 0, 1) if value.batched else value.array for value in rows]
    carry, results = jax.lax.scan(step, carry, stacked, params["length"], params["reverse"])
    return [*carry, *(jnp.moveaxis(result, 0, 1) for result in results)]


_CONTROL = {"while": _while, "cond": _cond, "scan": _scan}
