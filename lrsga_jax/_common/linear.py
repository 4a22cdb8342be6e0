"""Linear algebra on flat vectors that several modules share."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

VectorFn: TypeAlias = Callable[[jax.Array], jax.Array]

_BATCH_NUMBERS = 2**22


def map_indices(function: VectorFn, count: int, size: int) -> jax.Array:
    """Stack `function(0), …, function(count - 1)`, each working on `size` numbers, in bounded memory."""
    return jax.lax.map(function, jnp.arange(count), batch_size=max(1, min(count, _BATCH_NUMBERS // size)))


def norm(tree: object) -> jax.Array:
    """The 2-norm of a pytree, at least in float32, also where its square would underflow or overflow."""
    leaves = [leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32)) for leaf in jax.tree.leaves(tree)]
    total = jax.lax.stop_gradient(sum(jnp.abs(leaf).sum() for leaf in leaves))
    ordinary = (total > 0) & (total < jnp.inf)
    scale = jnp.where(ordinary, total, 1)
    squares = sum(jnp.square(leaf / scale).sum() for leaf in leaves)
    # The inner `where` keeps the derivative at zero finite.
    return total * jnp.sqrt(jnp.where(ordinary, squares, 1))


def gmres(operator: VectorFn, target: jax.Array, *, tol: float, restart: int, cycles: int) -> jax.Array:
    """Solve `operator(x) = target` to a relative residual of `tol`, or as far as the cycles reach."""
    # JAX's GMRES takes vectors shorter than the machine epsilon for zero.
    size = jax.lax.stop_gradient(norm(target))
    size = jnp.where(size > 0, size, 1)
    solution, _ = jax.scipy.sparse.linalg.gmres(
        operator, target / size, tol=tol, restart=restart, maxiter=cycles, solve_method="incremental"
    )
    return solution * size
