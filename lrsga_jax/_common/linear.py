"""Linear algebra on flat vectors that several modules share. What takes an `Array` runs on JAX's and on NumPy's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import PyTree

Array: TypeAlias = Any  # of JAX or of NumPy
VectorFn: TypeAlias = Callable[[Array], Array]

BATCH_NUMBERS = 2**22
RESTART = 40  # iterations in a cycle of GMRES
TINY = 8  # rows of a matrix
_LARGE = 2**16  # numbers, from which passes over memory count for more than operations

# Accelerators round float32 products unless told not to, and secant differences need every digit.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def namespace(array: Array) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def positive(values: Array) -> Array:
    """With 1 for a scale that is unknown."""
    return namespace(values).where(values > 0, values, 1)


def uneven(like: Array) -> Array:
    """Weights between 1/2 and 3/2 with no pattern, so that a move along them cancels in no row by its structure."""
    xp = namespace(like)
    return 1 + xp.cos(xp.arange(len(like), dtype=like.dtype) ** 2) / 2


def times(matrix: Any, vector: Array) -> Array:
    """A tiny product is written as a sum, which XLA fuses with its neighbours."""
    if namespace(vector) is np:
        return matrix @ vector
    return (matrix * vector[None]).sum(1) if len(matrix) <= TINY else matmul(matrix, vector)


def map_rows(function: VectorFn, rows: Array) -> Array:
    """One row after the other, so that JAX compiles the function once."""
    return np.array([*map(function, rows)]) if namespace(rows) is np else jax.lax.map(function, rows)


def map_indices(function: VectorFn, count: int, size: int) -> jax.Array:
    """Stack `function(0), …, function(count - 1)`, each working on `size` numbers, in bounded memory."""
    return jax.lax.map(function, jnp.arange(count), batch_size=max(1, min(count, BATCH_NUMBERS // size)))


def select(condition: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    """`jnp.where` over two pytrees, at no cost for the leaves that they share."""
    if isinstance(condition, np.bool_):
        return new if condition else old
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def is_large(tree: PyTree) -> bool:
    return sum(leaf.size for leaf in jax.tree.leaves(tree)) >= _LARGE


def norm(tree: object) -> jax.Array:
    """The 2-norm of a pytree, at least in float32, also where its square would underflow or overflow."""
    dtype = jnp.float64 if any(leaf.dtype == jnp.float64 for leaf in jax.tree.leaves(tree)) else jnp.float32
    leaves = [leaf.astype(dtype) for leaf in jax.tree.leaves(tree)]
    total = jax.lax.stop_gradient(sum(jnp.abs(leaf).sum() for leaf in leaves))
    # XLA divides by multiplying with the reciprocal, which is flushed to zero for the largest floats.
    total = jnp.minimum(total, 1 / (4 * jnp.finfo(jnp.result_type(total)).tiny))
    scale = jnp.where(total > 0, total, 1)
    squares = sum(jnp.square(leaf / scale).sum() for leaf in leaves)
    # The inner `where` keeps the derivative at zero finite.
    return total * jnp.sqrt(jnp.where(total > 0, squares, 1))


def one_norm(vector: Array) -> Array:
    """It takes one pass and squares nothing."""
    return abs(vector).sum()


class Factors(NamedTuple):
    """A matrix's LU factors."""

    triangles: jax.Array
    order: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> tuple["Factors", jax.Array]:
        """Also gives whether the determinant is positive."""
        triangles, pivots, order = jax.lax.linalg.lu(matrix)
        signs = jnp.sign(triangles.diagonal())
        signs = jnp.where(pivots == np.arange(len(order), dtype=pivots.dtype), signs, -signs)
        return cls(triangles, order), signs.prod() > 0

    @classmethod
    def blank(cls, size: int, dtype: np.dtype) -> "Factors":
        return cls(jnp.eye(size, dtype=dtype), jnp.arange(size, dtype=jnp.int32))

    def solve(self, target: jax.Array) -> jax.Array:
        solve = functools.partial(jax.lax.linalg.triangular_solve, self.triangles, left_side=True)
        return solve(solve(target[self.order, None], lower=True, unit_diagonal=True))[:, 0]


class Inverse(NamedTuple):
    """Of a tiny matrix. Under `vmap`, LAPACK would spend more on each call than on its arithmetic."""

    matrix: jax.Array

    @classmethod
    def of(cls, matrix: jax.Array) -> tuple["Inverse", jax.Array]:
        """By Gauss and Jordan's elimination with partial pivoting. Also gives whether the determinant is positive."""
        size = len(matrix)
        places = jnp.arange(size, dtype=jnp.int32)

        def eliminate(k: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            table, is_positive = carry
            column = jax.lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
            candidates = jnp.where(places >= k, jnp.abs(column), -1)
            best = jnp.where(candidates == candidates.max(), places, size).min()
            is_best = (places == best)[:, None]
            is_current = (places == k)[:, None]
            pivot_row = jnp.where(is_best, table, 0).sum(0, keepdims=True)
            pivot = jax.lax.dynamic_index_in_dim(pivot_row, k, 1)
            swapped = jnp.where(is_best, jax.lax.dynamic_index_in_dim(table, k, 0), table)
            reduced = swapped - jax.lax.dynamic_index_in_dim(swapped, k, 1) * (pivot_row / pivot)
            return jnp.where(is_current, pivot_row / pivot, reduced), is_positive ^ (best != k) ^ (pivot[0, 0] < 0)

        start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], 1), jnp.array(True)
        (table, is_positive), _ = jax.lax.scan(lambda carry, k: (eliminate(k, carry), None), start, places)
        return cls(table[:, size:]), is_positive

    def solve(self, target: jax.Array) -> jax.Array:
        return times(self.matrix, target)


AnyFactors: TypeAlias = Factors | Inverse


def factorise(matrix: jax.Array) -> tuple[AnyFactors, jax.Array]:
    """Also gives whether the determinant is positive."""
    return (Inverse if len(matrix) <= TINY else Factors).of(matrix)


def blank_factors(size: int, dtype: np.dtype) -> AnyFactors:
    return Inverse(jnp.eye(size, dtype=dtype)) if size <= TINY else Factors.blank(size, dtype)


class _Arnoldi(NamedTuple):
    """A cycle of GMRES so far."""

    k: jax.Array  # its steps
    basis: jax.Array  # orthonormal rows
    hessenberg: jax.Array  # the operator on them, with a unit vector for each column that is not yet known
    normal: jax.Array  # to the known columns, with a first entry of 1. Its length is the factor that the cycle gains.


class _Restart(NamedTuple):
    cycles: jax.Array
    products: jax.Array
    x: jax.Array
    residual: jax.Array
    last_length: jax.Array  # of the residual before the last cycle


def gmres(operator: VectorFn, target: Array, *, goal: Array, needed: Array, cycles: int = 250) -> tuple[Array, Array]:
    """Solve `operator(x) = target` down to a residual of `goal`, and count the products.

    x is NaN if the cycles do not reach the residual that is `needed`.

    It has no derivative, so call it within `jax.lax.custom_linear_solve`. JAX's own GMRES would not do. Its
    "incremental" form spoils a cycle that ends early, and can miss its goal twentyfold at a condition of 30. Its
    "batched" form squares the condition, and in float32 gives NaN at 10,000.
    """
    size = min(RESTART, len(target))

    def extend(arnoldi: _Arnoldi) -> _Arnoldi:
        k, basis, hessenberg, normal = arnoldi
        vector = operator(basis[k])
        column = jnp.zeros(size + 1, target.dtype)
        for _ in range(2):  # once is not orthogonal enough
            overlaps = matmul(basis, vector)
            vector -= matmul(overlaps, basis)
            column += overlaps
        rest = norm(vector)
        return _Arnoldi(
            k + 1,
            basis.at[k + 1].set(vector / positive(rest)),
            hessenberg.at[:, k].set(column.at[k + 1].set(rest)),
            normal.at[k + 1].set(-matmul(normal, column) / rest),
        )

    def cycle(now: _Restart) -> _Restart:
        length = norm(now.residual)
        identity = jnp.eye(size + 1, dtype=target.dtype)
        basis = jnp.zeros((size + 1, len(target)), target.dtype).at[0].set(now.residual / length)
        k, basis, hessenberg, _ = jax.lax.while_loop(
            lambda arnoldi: (arnoldi.k < size) & (length > goal * norm(arnoldi.normal)),
            extend,
            _Arnoldi(jnp.int32(0), basis, identity[:, 1:], identity[0]),
        )
        orthogonal, triangle = jnp.linalg.qr(hessenberg)
        x = now.x + matmul(jax.scipy.linalg.solve_triangular(triangle, length * orthogonal[0]), basis[:size])
        return _Restart(now.cycles + 1, now.products + k + 1, x, target - operator(x), length)

    def goes_on(now: _Restart) -> jax.Array:
        length = norm(now.residual)
        # A cycle that gained so little that all of them together would not do is a sign to give up.
        # This takes a root, since within `solve` JAX 0.10 gets the power (length / last_length) ** cycles wrong.
        has_hope = length / now.last_length < jnp.minimum(needed / length, 1) ** (1 / cycles)
        return (now.cycles < cycles) & (length > goal) & has_hope

    start = _Restart(jnp.int32(0), jnp.int32(0), jnp.zeros_like(target), target, jnp.full((), jnp.inf, target.dtype))
    end = jax.lax.while_loop(goes_on, cycle, start)
    return jnp.where(norm(end.residual) <= needed, end.x, jnp.nan), end.products
