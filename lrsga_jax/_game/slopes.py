"""The Jacobian of a projection, which is symmetric, times each row of a matrix."""

import contextlib

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import VectorFn, norm
from lrsga_jax._jaxpr.program import NO_DERIVATIVE

_WRONG_SLOPE = 0.03  # the mean error from which a projection's derivative is not believed


def exact_slopes(project: VectorFn, lifted: jax.Array, rows: jax.Array) -> jax.Array:
    return jax.vmap(lambda row: jax.jvp(project, (lifted,), (row,))[1])(rows)


def checked_slopes(project: VectorFn, lifted: jax.Array, sizes: jax.Array, rows: jax.Array) -> jax.Array:
    """By differences if the projection has no derivative, or a wrong one."""
    spacing = jnp.finfo(lifted.dtype).eps ** 0.5 * jnp.maximum(sizes, jnp.abs(lifted))

    def by_differences(rows: jax.Array) -> jax.Array:
        def one(row: jax.Array) -> jax.Array:
            length = jnp.abs(row / spacing).max()
            return (project(lifted + row / jnp.where(length > 0, length, 1)) - base) * length

        base = project(lifted)
        return jax.lax.map(one, rows)

    with contextlib.suppress(*NO_DERIVATIVE):
        # A projection found by bisection has a derivative, but not that of the projection.
        direction = spacing * (1.5 + jnp.cos(jnp.arange(len(lifted), dtype=lifted.dtype) ** 2))
        here, slope = jax.jvp(project, (lifted + 8 * direction,), (direction,))
        is_right = norm((project(lifted + 9 * direction) - here - slope) / spacing) <= _WRONG_SLOPE * len(lifted) ** 0.5
        return jax.lax.cond(is_right, lambda rows: exact_slopes(project, lifted, rows), by_differences, rows)
    return by_differences(rows)
