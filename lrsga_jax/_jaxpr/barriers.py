"""Operations that change no value, and only steer how XLA fuses, copies and stores. Each says what it prevents."""

import functools

import jax
import jax.numpy as jnp

from lrsga_jax._common.checks import PyTree


def _never(values: PyTree) -> jax.Array:
    """False, though XLA cannot tell before it has the values."""
    return functools.reduce(jnp.logical_or, (((x < 0) & (x > 0)).any() for x in jax.tree.leaves(values)))


def copy_after(tree: PyTree, values: PyTree) -> PyTree:
    """A copy that waits for `values`.

    XLA overwrites a buffer only when data dependence shows that its readers are done, and else first copies it aside.
    On a CPU, `optimization_barrier` does not count for that.
    """
    never = _never(values)
    return jax.tree.map(lambda x: jnp.where(never, 0, x), tree)


def computed_once(tree: PyTree, values: PyTree) -> PyTree:
    """The same tree, kept in memory. `values` are any that are not constant.

    XLA repeats fused arithmetic for each reader, with all its loads, but it does not repeat a division.
    """
    never = _never(values)
    return jax.tree.map(lambda x: x / jnp.where(never, jax.lax.stop_gradient(x), 1), tree)


def start_of_sum(dtype: jax.typing.DTypeLike) -> jax.Array:
    """A zero that XLA does not drop. Its own sums start from +0, so −0 + −0 is +0 there, and `arctan2` can tell."""
    return jax.lax.optimization_barrier(jnp.zeros((), dtype))
