"""Extreme eigenvalues and singular values, of a NumPy matrix or, by ARPACK, of a `LinearOperator`."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import linalg

Operator: TypeAlias = Any

KRYLOV_TOLERANCE = 1e-4  # relative to the operator's norm
_RESTARTS = 100
_POWER_STEPS = 1000
_LARGEST_FORMED_BLOCK = 32


def is_dense(operator: Operator) -> bool:
    return isinstance(operator, np.ndarray)


def matrix_free(size: int, product: Callable[..., Any], transposed: Callable[..., Any]) -> Operator:
    def on_host(function: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda vector: np.array(function(np.ravel(vector)), float)

    return linalg.LinearOperator((size, size), on_host(product), on_host(transposed), dtype=float)


def identity_like(operator: Operator) -> Operator:
    size = operator.shape[0]
    return np.eye(size) if is_dense(operator) else matrix_free(size, np.copy, np.copy)


def diagonal_block(symmetric: Operator, rows: slice) -> Operator:
    if is_dense(symmetric):
        return symmetric[rows, rows]
    size, padding = rows.stop - rows.start, (rows.start, symmetric.shape[0] - rows.stop)

    def product(vector: np.ndarray) -> np.ndarray:
        return (symmetric @ np.pad(vector, padding))[rows]

    block = matrix_free(size, product, product)
    return block @ np.eye(size) if size <= _LARGEST_FORMED_BLOCK else block


def probe(size: int) -> np.ndarray:
    vector = np.random.RandomState(0).standard_normal(size)
    return vector / np.linalg.norm(vector)


def _arpack(method: Callable[..., Any], operator: Operator, which: str, **options: Any) -> tuple[Any, np.ndarray]:
    start = probe(operator.shape[0])
    try:
        values, vectors = method(operator, 1, which=which, v0=start, **{"maxiter": _RESTARTS} | options)
    except linalg.ArpackError:
        return math.nan, start
    return values[0], vectors[:, 0]


def norm(operator: Operator, tolerance: float = KRYLOV_TOLERANCE) -> float:
    """‖·‖₂."""
    rough = float(np.linalg.norm(operator if is_dense(operator) else operator @ probe(operator.shape[0])))
    if rough == 0 or not math.isfinite(rough):
        return rough
    unit = operator / rough
    if is_dense(operator):
        return rough * math.sqrt(np.linalg.eigvalsh(unit.T @ unit)[-1])
    return rough * math.sqrt(_arpack(linalg.eigsh, unit.T @ unit, "LA", tol=tolerance)[0])


def lowest(symmetric: Operator, scale: float) -> tuple[float, np.ndarray]:
    """The lowest eigenvalue and its vector, where `scale` bounds the norm. NaN if it was not found."""
    if is_dense(symmetric):
        values, vectors = np.linalg.eigh(symmetric)
        return float(values[0]), vectors[:, 0]
    # Shifted, since ARPACK's tolerance is relative to the eigenvalue, and this one may be zero.
    shifted = 2 * identity_like(symmetric) - symmetric / scale
    value, vector = _arpack(linalg.eigsh, shifted, "LA", tol=KRYLOV_TOLERANCE / 3)
    return float(scale * (2 - value)), vector


def spectral_radius(operator: Operator) -> float:
    if is_dense(operator):
        return float(np.abs(np.linalg.eigvals(operator)).max())
    value, vector = _arpack(linalg.eigs, operator, "LM", tol=KRYLOV_TOLERANCE, ncv=30, maxiter=10)
    if not np.isnan(value):
        return float(abs(value))
    # Many eigenvalues crowd the rim. Arnoldi cannot single one out, but a vector still grows at their rate.
    growth = []
    for _ in range(_POWER_STEPS):
        vector = operator @ vector
        growth.append(float(np.linalg.norm(vector)))
        if growth[-1] == 0:
            return 0.0
        vector = vector / growth[-1]
    return math.exp(np.log(growth[_POWER_STEPS // 2 :]).mean())


def is_invertible(operator: Operator, slack: float) -> bool | None:
    if is_dense(operator):
        return bool(np.linalg.svd(operator, compute_uv=False)[-1] > slack)
    # A random vector lies in the range only if the range is everything.
    target = probe(operator.shape[0])
    solution = linalg.lsqr(operator, target, atol=0, btol=1e-3 / math.sqrt(len(target)), iter_lim=2000)[0]
    solved = np.linalg.norm(operator @ solution - target) <= 1e-2 / math.sqrt(len(target))
    return True if solved and np.linalg.norm(solution) * slack < 1 else None
