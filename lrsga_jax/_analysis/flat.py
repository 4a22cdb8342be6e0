"""A problem's functions for NumPy and SciPy to call, in flat coordinates."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis import spectra
from lrsga_jax._analysis.spectra import Operator
from lrsga_jax._common.linear import map_indices
from lrsga_jax._game.linearization import flat_gradient, linearize
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.cache import Compiled, Static
from lrsga_jax._jaxpr.stop_gradient import with_true_derivative
from lrsga_jax._solve.choice import default_solver
from lrsga_jax._solve.exact import has_brief_steps
from lrsga_jax._solve.loop import Task, run_to_end
from lrsga_jax._solve.result import Status
from lrsga_jax._solve.solver import Limits
from lrsga_jax._solve.stationarity import Stationarity, own_sizes, stationarity

LARGEST_DENSE = 2000

Function = Callable[[np.ndarray], np.ndarray]  # F, or a residual
_PROBES = 3  # each goes both ways, so that a variable on its bound moves too
FlatFn = Callable[..., jax.Array]  # of a problem and flat vectors


def _gradient(problem: Problem, x: jax.Array) -> jax.Array:
    return problem.players.in_flat(problem.gradient)(x)


def _project(problem: Problem, x: jax.Array) -> jax.Array:
    return problem.players.in_flat(problem.project)(x)


def _residual(problem: Problem, x: jax.Array, step: jax.Array) -> jax.Array:
    return problem.players.in_flat(lambda w: problem.residual(w, problem.gradient(w), step))(x)


def _jacobian(problem: Problem, x: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.jvp(with_true_derivative(flat_gradient(problem)), (x,), (vector,))[1]


def _jacobian_transposed(problem: Problem, x: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.vjp(with_true_derivative(flat_gradient(problem)), x)[1](vector)[0]


@Compiled
def _apply(function: Static[FlatFn], problem: Problem, *arrays: jax.Array) -> jax.Array:
    return function.value(problem, *arrays)


@Compiled
def _matrix(product: Static[FlatFn], problem: Problem, x: jax.Array) -> jax.Array:
    size = len(x)
    return map_indices(lambda i: product.value(problem, x, jax.nn.one_hot(i, size, dtype=x.dtype)), size, size).T


@Compiled
def _tested(
    problem: Problem, x: jax.Array, sizes: jax.Array, tol: jax.Array, closeness: jax.Array
) -> tuple[Stationarity, jax.Array]:
    local, _ = linearize(problem, x, sizes)
    return stationarity(problem, x, local, sizes, tol, closeness), local.variable


class FlatProblem:
    """Each function compiles on first use, and takes and gives NumPy arrays."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.players = jax.device_put(problem.differentiable()), problem.players
        self._is_brief = has_brief_steps(self.players.dimension, self.problem.game_gradient)

    def _run(self, function: FlatFn, *args: np.ndarray | float, runner: Compiled[jax.Array] = _apply) -> np.ndarray:
        arrays = (np.asarray(arg, self.players.dtype) for arg in args)
        return np.asarray(runner.hasty(self._is_brief)(Static(function), self.problem, *arrays), float)

    @property
    def start(self) -> np.ndarray:
        return self.project(np.asarray(self.players.flatten(self.problem.join(self.problem.w0)), float))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._run(_gradient, x)

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._run(_project, x) if self.problem.has_sets else x

    def residual(self, x: np.ndarray, step: float = 1.0) -> np.ndarray:
        return self._run(_residual, x, step)

    def _test(
        self, x: np.ndarray, sizes: np.ndarray, tol: np.ndarray | float, closeness: float
    ) -> tuple[Stationarity, np.ndarray]:
        arrays = (np.asarray(one, self.players.dtype) for one in (x, sizes, np.broadcast_to(tol, x.shape), closeness))
        return jax.device_get(_tested.hasty(self._is_brief)(self.problem, *arrays))

    def stationarity(self, x: np.ndarray, sizes: np.ndarray, tol: np.ndarray | float, closeness: float) -> Stationarity:
        return self._test(x, sizes, tol, closeness)[0]

    @functools.cached_property
    def typical(self) -> np.ndarray:
        """What each variable is measured against near zero: its start or else its effect on F there, up to 1."""
        start = self.start
        natural = np.nan_to_num(self._test(start, np.abs(start), 0.0, 1.0)[1], nan=1.0)
        typical = np.minimum(np.where(start != 0, np.abs(start), np.where(natural > 0, natural, 1)), 1)
        return self._run(own_sizes, 0 * typical, typical) if self.problem.is_mixed.any() else typical

    def root_from(self, x: np.ndarray, max_steps: int) -> np.ndarray | None:
        """Where the default method of `solve` converges from x, if it does."""
        w, multipliers = self.problem.split(self.players.unflatten(jnp.asarray(x, self.players.dtype)))
        solver, problem = default_solver(dataclasses.replace(self.problem, w0=w))
        end = run_to_end(Task(solver, problem, Limits.checked(None, max_steps)), multipliers)
        return np.asarray(self.players.flatten(end.w), float) if end.status == Status.CONVERGED else None

    def operator(self, product: FlatFn, x: np.ndarray, transposed: FlatFn | None = None) -> Operator:
        """From `product(problem, x, vector)`, which is symmetric unless `transposed` is given."""
        if len(x) <= LARGEST_DENSE:
            return self._run(product, x, runner=_matrix)
        products = (lambda vector, f=f: self._run(f, x, vector) for f in (product, transposed or product))
        return spectra.matrix_free(len(x), *products)

    def jacobian(self, x: np.ndarray) -> Operator:
        return self.operator(_jacobian, x, _jacobian_transposed)


def _lengths(flat: FlatProblem, x: np.ndarray) -> np.ndarray:
    """Of a probe. They are generous, since a variable's own scale is only guessed."""
    return flat.players.epsilon ** (1 / 3) * np.maximum(1, np.abs(x))


def largest_slope(flat: FlatProblem, function: Function, x: np.ndarray) -> float:
    """About the 2-norm of the function's Jacobian, by the power method."""
    value, largest = function(x), 0.0
    direction = np.random.RandomState(0).standard_normal(len(x))
    for sign in (1, -1) * _PROBES:
        move = flat.project(x + sign * _lengths(flat, x) * direction / np.abs(direction).max()) - x
        change = function(flat.project(x + move)) - value
        if move.any() and change.any() and np.isfinite(change).all():
            largest, direction = max(largest, float(np.linalg.norm(change) / np.linalg.norm(move))), change
    return largest


def row_slopes(flat: FlatProblem, function: Function, x: np.ndarray) -> np.ndarray:
    """Roughly the largest slope of each of the function's entries."""
    value, lengths = function(x), _lengths(flat, x)
    moves = np.random.RandomState(0).standard_normal((_PROBES, len(x))) * lengths
    changes = [function(flat.project(x + sign * move)) - value for move in moves for sign in (1, -1)]
    return np.abs(changes).max(0) / lengths.min()


def projection_and_gradient(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P(x) and F there, which is NaN where the game is undefined."""
    players = problem.players
    w = problem.project(players.unflatten(x))
    return players.flatten(w), jnp.where(problem.is_defined(w), players.flatten(problem.gradient(w)), jnp.nan)
