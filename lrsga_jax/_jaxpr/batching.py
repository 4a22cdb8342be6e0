"""How a function of one run becomes a function of many. Each run of a batch has a *lane*.

A lane whose run has ended still holds numbers, and they may be infinite. Plain arithmetic on those is harmless, so it
is batched as it stands. Anything else could tell: a loop might never end, a callback would see points that `solve`
never visits, and a mutable array does not survive `vmap`. Such a function runs in the live lanes alone, one at a time.
A CPU loses little by that. An accelerator would lose everything, so there loops and factorisations are batched too,
and the idle lanes repeat a live one.
"""

import enum
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.interpreter import where_leading
from lrsga_jax._jaxpr.lanes import evaluate_lanes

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
