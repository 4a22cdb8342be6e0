"""Norms and extreme eigenvalues of a square operator, whether or not its matrix is formed.

An `Operator` is a NumPy matrix in a small game, and a SciPy `LinearOperator` in a large one. Both have `@`, `+` and
`.T`, so the diagnosis writes each formula once. Only this module tells the two apart: a matrix goes to LAPACK, and
anything else to ARPACK, which needs only products. What ARPACK does not find is NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from lrsga_jax._solve.host.flat import Operator, Vector

KRYLOV_TOLERANCE = 1e-4  # relative to the operator's norm
_RESTARTS = 100
_POWER_STEPS = 1000
_MOST_COLUMNS = 32  # columns of a submatrix, up to which forming it takes fewer products than ARPACK would


def is_dense(operator: Operator) -> bool:
    return isinstance(operator, np.ndarray)


def identity_like(operator: Operator) -> Operator:
    size = operator.shape[0]
    return np.eye(size) if is_dense(operator) else linalg.aslinearoperator(sparse.eye(size))


def submatrix(operator: Operator, rows: np.ndarray, columns: np.ndarray) -> Operator:
    """By lists of indices. If it is not formed, it has no transpose."""
    if is_dense(operator):
        return operator[np.ix_(rows, columns)]

    def product(vector: Vector) -> Vector:
        padded = np.bincount(columns, vector.ravel(), operator.shape[1])
        return (operator @ padded)[rows]

    part = linalg.LinearOperator((len(rows), len(columns)), product, dtype=float)
    return part @ np.eye(len(columns)) if len(columns) <= _MOST_COLUMNS else part


def probe(operator: Operator) -> Vector:
    """A random unit vector for the operator to act on. It is the same at each call."""
    vector = np.random.default_rng(0).standard_normal(operator.shape[0])
    return vector / np.linalg.norm(vector)


def _arpack(method: Callable, operator: Operator, maxiter: int = _RESTARTS, **options: Any) -> tuple[Any, Vector]:
    """The eigenvalue of the largest magnitude, and its vector."""
    try:
        values, vectors = method(operator, 1, v0=probe(operator), maxiter=maxiter, **options)
    except linalg.ArpackError:
        return math.nan, probe(operator)
    return values[0], vectors[:, 0]


def norm(operator: Operator, tolerance: float = KRYLOV_TOLERANCE) -> float:
    """‖·‖₂."""
    # The square of the operator could overflow or underflow, so it is scaled first.
    rough = float(abs(operator @ probe(operator)).max())
    if not 0 < rough < math.inf:
        return rough
    unit = operator / rough
    square = unit.T @ unit
    largest = np.linalg.eigvalsh(square)[-1] if is_dense(square) else _arpack(linalg.eigsh, square, tol=tolerance)[0]
    return rough * math.sqrt(abs(largest))  # it may be negative if the operator is nothing but rounding


def lowest(symmetric: Operator, scale: float) -> tuple[float, Vector]:
    """The lowest eigenvalue and its vector, where `scale` bounds the norm."""
    if is_dense(symmetric):
        values, vectors = np.linalg.eigh(symmetric)
        return values[0], vectors[:, 0]
    # ARPACK's tolerance is relative to the eigenvalue, which may be zero. The shift puts it between 1 and 3.
    shifted = 2 * identity_like(symmetric) - symmetric / scale
    value, vector = _arpack(linalg.eigsh, shifted, tol=KRYLOV_TOLERANCE / 3)
    return scale * (2 - value), vector


def spectral_radius(operator: Operator) -> float:
    if is_dense(operator):
        return float(abs(np.linalg.eigvals(operator)).max())
    value, vector = _arpack(linalg.eigs, operator, maxiter=10, tol=KRYLOV_TOLERANCE, ncv=30)
    if not np.isnan(value):
        return float(abs(value))
    # Many eigenvalues crowd the rim. Arnoldi cannot single one out, but a vector still grows at their rate.
    growth = []
    for _ in range(_POWER_STEPS):
        vector = operator @ vector
        growth.append(np.linalg.norm(vector))
        if not growth[-1]:
            return 0.0
        vector /= growth[-1]
    return math.exp(np.log(growth[_POWER_STEPS // 2 :]).mean())


def is_invertible(operator: Operator, slack: float) -> bool | None:
    """Whether the least singular value is above `slack`. Products alone can show that it is, but not that it is not."""
    if is_dense(operator):
        return bool(np.linalg.norm(operator, -2) > slack)
    # A random vector lies in the range only if the range is everything.
    target = probe(operator)
    tolerance = 1e-2 / math.sqrt(len(target))  # well below its part along any one direction
    solution = linalg.lsqr(operator, target, atol=0, btol=tolerance / 10, iter_lim=2000)[0]
    is_solved = np.linalg.norm(operator @ solution - target) <= tolerance
    return True if is_solved and np.linalg.norm(solution) * slack < 1 else None
