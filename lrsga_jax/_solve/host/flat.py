"""A problem's functions for NumPy and SciPy to call.

A search is steered from the host, since what it does next depends on what it has found. It sees a point as one flat
vector of float64. `FlatProblem` casts that to the game's precision, calls compiled code, and casts the result back.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator

from lrsga_jax._common.linear import map_indices
from lrsga_jax._game.jacobian import flat_gradient, linearize
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.residual import Sets
from lrsga_jax._game.scaling import natural_sizes
from lrsga_jax._jaxpr.batching import Batched
from lrsga_jax._jaxpr.xla import Compiled, Static
from lrsga_jax._solve.exact import has_brief_steps
from lrsga_jax._solve.stationarity import Stationarity, stationarity

LARGEST_FORMED = 2000  # variables, up to which an operator's matrix is formed

Vector = np.ndarray  # in flat coordinates
Rows = np.ndarray  # a `Vector` in each row
Operator = Any  # a NumPy matrix or, past `LARGEST_FORMED`, a SciPy `LinearOperator`


def _projection_and_gradient(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    players = problem.players
    w = problem.project(players.unflatten(x))
    return players.flatten(w), jnp.where(problem.is_defined(w), players.flatten(problem.gradient(w)), jnp.nan)


def _residual(problem: Problem, x: jax.Array, step: jax.Array) -> jax.Array:
    return problem.players.in_flat(lambda w: problem.residual(w, problem.gradient(w), step))(x)


def _jacobian(problem: Problem, x: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.jvp(flat_gradient(problem), (x,), (vector,))[1]


def _jacobian_transposed(problem: Problem, x: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.vjp(flat_gradient(problem), x)[1](vector)[0]


def _matrix(problem: Problem, product: Static[Callable], x: jax.Array) -> jax.Array:
    size = len(x)
    return map_indices(lambda j: product.value(problem, x, jax.nn.one_hot(j, size, dtype=x.dtype)), size, size).T


def _stationarity(
    problem: Problem, x: jax.Array, sizes: jax.Array, allowed: jax.Array, start: jax.Array, damping: jax.Array
) -> tuple:
    """The test's result, and the variables' natural sizes. One function gives both, so that one compilation does."""
    local = linearize(problem, x, sizes)
    natural = natural_sizes(local.jacobian, sizes, abs(local.gradient))
    return stationarity(Sets.of(problem), local, flat_gradient(problem), allowed, start, damping=damping), natural


class FlatProblem:
    """Each function compiles on first use, and takes and gives NumPy arrays."""

    def __init__(self, problem: Problem) -> None:
        self.problem = jax.device_put(problem.differentiable())
        self.players = problem.players
        self.batched = Batched(_projection_and_gradient, self.players.dtype)
        self._is_brief = has_brief_steps(self.players.dimension, self.problem.game_gradient)
        self.start = self.project(np.asarray(self.players.flatten(problem.join(problem.w0)), float))

    def _call(self, function: Callable, *args: Any) -> Any:
        """`function(problem, *args)`, compiled."""
        dtype = self.players.dtype
        args = jax.tree.map(lambda arg: np.asarray(arg, dtype), args)
        results = Compiled(function).quick_to_compile(self._is_brief)(self.problem, *args)
        return jax.tree.map(lambda array: np.array(array, float if array.dtype == dtype else None), results)

    def gradient(self, x: Vector) -> Vector:
        """At a point of the sets. It is NaN where a loss is undefined."""
        return self.evaluate(x[None])[1][0]

    def project(self, x: Vector) -> Vector:
        return self._call(Problem.project_flat, x) if self.problem.has_sets else x

    def evaluate(self, points: Rows) -> tuple[Rows, Rows]:
        """The projections of many points, and F there, which is NaN where a loss is undefined."""
        return self.batched(self.problem, points)

    def padded(self, strategies: Vector) -> Vector:
        """With multipliers of zero."""
        return np.pad(strategies, (0, self.players.dimension - len(strategies)))

    def residual(self, x: Vector, step: float = 1.0) -> Vector:
        """The natural residual, with γ = `step`."""
        return self._call(_residual, x, step)

    def stationarity(self, x: Vector, sizes: Vector, allowed: Vector, damping: float = 0.0) -> Stationarity:
        """The solver's test."""
        return self._call(_stationarity, x, sizes, self.pooled(allowed), self.start, damping)[0]

    @functools.cached_property
    def typical(self) -> Vector:
        """What each variable is measured against near zero: its start, or else its natural unit there, up to 1."""
        start = self.start
        _, units = self._call(_stationarity, start, abs(start), np.ones_like(start), start, 0.0)
        typical = np.where(start != 0, abs(start), np.where(units > 0, units, 1))
        return self.pooled(np.minimum(typical, 1))

    def operator(self, x: Vector, product: Callable, transposed: Callable | None = None) -> Operator:
        """The linear map `product(problem, x, ·)`, which is symmetric unless `transposed` is given."""
        if len(x) <= LARGEST_FORMED:
            return self._call(_matrix, Static(product), x)
        return LinearOperator(
            (len(x), len(x)),
            matvec=lambda vector: self._call(product, x, vector.ravel()),
            rmatvec=lambda vector: self._call(transposed or product, x, vector.ravel()),
            dtype=float,
        )

    def jacobian(self, x: Vector) -> Operator:
        return self.operator(x, _jacobian, _jacobian_transposed)

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """A set that is no box ties a player's coordinates together, so each gets their largest along the last axis."""
        values = values.copy()
        for rows in self.players.slices:
            if self.problem.is_mixed[rows].any():
                values[..., rows] = values[..., rows].max(-1, keepdims=True)
        return values
