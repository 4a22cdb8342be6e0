"""The loop of the exact step on a sparse H. It is Python's, so Ctrl-C ends it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lrsga_jax._game.linearization import Linearization, inside, is_true_near
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._optimizers.implicit import model as dense
from lrsga_jax._optimizers.implicit.scales import Scales
from lrsga_jax._solve import exact
from lrsga_jax._solve.claims import SparseParts, awaits_test
from lrsga_jax._solve.either import CHECK_EVALUATIONS
from lrsga_jax._solve.result import Solution, Trace
from lrsga_jax._solve.solver import Limits, Progress, State
from lrsga_jax._solve.sparse.factors import NewtonSystem, Units
from lrsga_jax._solve.sparse.jacobian import Jacobians
from lrsga_jax._solve.sparse.model import Model, Step
from lrsga_jax._solve.sparse.pattern import UnaffordableError
from lrsga_jax._solve.sparse.units import balanced
from lrsga_jax._solve.stationarity import Floored, NewtonEquation, newton_equation, own_sizes

_SOLVER = exact.ExactSolver()


class _Standing(NamedTuple):
    """A run's progress, and what Python needs to go on from there."""

    progress: Progress
    model: dense.Model  # without H
    sizes: jax.Array  # of the variables, for the test
    least_sizes: jax.Array  # below which the test tells no sizes apart
    is_running: jax.Array
    awaits_test: jax.Array


@Compiled
def _first(problem: Problem, multipliers: jax.Array | None) -> tuple[Progress, dense.Model]:
    progress = exact.first_progress(problem, problem.join(problem.w0, multipliers), None)
    return progress, exact.model_at(problem, progress)


@Compiled
def _surroundings(problem: Problem, z: jax.Array, peak: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Where to evaluate F for z, the variables' sizes, and whether the game is defined."""
    return inside(problem, z), exact.sizes_at(problem, z, peak), problem.is_defined(problem.players.unflatten(z))


@Compiled
def _after_trial(
    problem: Problem, limits: Limits, progress: Progress, model: dense.Model, step: dense.Step, outcome: exact.Outcome
) -> _Standing:
    progress = exact.after_trial(problem, progress, model, step, outcome)
    model, typical = exact.model_at(problem, progress), progress.notes.claim.typical
    sizes = own_sizes(problem, model.w, typical)
    least_sizes = _SOLVER.least_sizes(problem, limits, typical)
    return _Standing(
        progress, model, sizes, least_sizes, _SOLVER.is_running(progress, limits), awaits_test(progress, limits)
    )


@Compiled
def _equation(problem: Problem, limits: Limits, x: jax.Array, local: Linearization, floored: Floored) -> NewtonEquation:
    return newton_equation(problem, x, local, floored, _SOLVER.closeness(problem, limits))


@Compiled
def _reviewed(
    problem: Problem, limits: Limits, progress: Progress, parts: SparseParts
) -> tuple[Progress, jax.Array, jax.Array, Solution]:
    progress, evaluations = _SOLVER.review(problem, progress, limits, parts)
    solution = _SOLVER.result(problem, State(progress), limits)
    return progress, jnp.asarray(evaluations), _SOLVER.is_running(progress, limits), solution


def run(jacobians: Jacobians, limits: Limits, multipliers: jax.Array | None, every: int | None) -> Solution:
    problem, products = jacobians.problem, jacobians.products
    progress, model = _first.hasty()(problem, multipliers)
    _check_derivative(jacobians, progress)
    jacobians.prepare(_floats(model.w))
    jacobian, records = None, []
    while True:
        if jacobian is not None:
            units = balanced(jacobian, progress.notes.method.local, _floats(progress.notes.method.peak))
            model = model._replace(scales=Scales(*jax.device_put([one.astype(products.dtype) for one in units])))
        step, outcome, trial_jacobian = _trial(jacobians, progress, model, jacobian)
        standing = _after_trial.hasty()(problem, limits, progress, model, step, outcome)
        progress, model, is_running = standing.progress, standing.model, standing.is_running
        if progress.notes.method.was_accepted:
            jacobian = trial_jacobian
        assert jacobian is not None
        if not is_running:
            parts = SparseParts(progress.notes.method.local, np.zeros((2, jacobians.size), products.dtype))
            if standing.awaits_test:
                _check_derivative(jacobians, progress)
                parts = _for_the_test(jacobians, limits, jacobian, standing)
            progress, evaluations, is_running, solution = _reviewed.hasty()(problem, limits, progress, parts)
            products.evaluations += int(evaluations)
        if every is not None and (int(progress.steps) % every == 0 or not is_running):
            records.append(Trace(progress.steps, progress.x, progress.residual))
        if not is_running:
            trace = jax.tree.map(lambda *parts: jax.device_put(np.stack(parts)), *records) if records else None
            evaluations = jnp.asarray(np.int32(products.evaluations))
            return dataclasses.replace(solution, evaluations=evaluations, trace=trace, _is_sparse=True)


def _check_derivative(jacobians: Jacobians, progress: Progress) -> None:
    """The step and its test both rest on JAX's H. Where that may be untrue, differences must vouch for it."""
    if jacobians.problem.derivative is Derivative.DOUBTFUL:
        jacobians.products.evaluations += CHECK_EVALUATIONS
        if not is_true_near(jacobians.problem, progress.x):
            raise UnaffordableError


def _trial(
    jacobians: Jacobians, progress: Progress, known: dense.Model, jacobian: sparse.csr_array | None
) -> tuple[dense.Step, exact.Outcome, sparse.csr_array]:
    """The next step, what it finds, and H there. Without an H so far, it evaluates the start."""
    search, x, gradient = progress.notes.method, _floats(known.w), _floats(known.gradient)
    zeros, dtype = np.zeros_like(x), jacobians.products.dtype
    step, rate = None, float(search.rate)
    if jacobian is not None:
        units = Units(*map(_floats, known.scales))
        model = Model(x, gradient, jacobian, units, _floats(known.sizes), jacobians.sets, jacobians.ordering)
        last = Step.search(model, rate, _floats(search.reaction))
        step, rate = last if last.found else None, last.rate
    z = x if step is None else _floats(step.end.astype(dtype))
    there, trial_jacobian = linearized(jacobians, z, search.peak, _floats(known.scales.variable))
    is_finite, correction = step is not None and bool(np.isfinite(there.gradient).all()), zeros
    if step is not None and is_finite:
        miss = _floats(there.gradient) - _floats(search.local.gradient) - step.model.jacobian @ (z - x)
        noise = exact.NOISE * jacobians.problem.players.epsilon * (there.terms + np.abs(there.gradient))
        correction = step.correction(np.where(np.abs(miss) <= noise, 0, miss))
    lifted, stiffness = (z, zeros) if step is None else (step.lifted, step.stiffness)
    *numbers, correction = (np.asarray(one, dtype) for one in (z, lifted, stiffness, rate, correction))
    taken = dense.Step._make([*numbers, None, np.bool_(step is not None)])  # without factors
    return taken, exact.Outcome._make([there, np.bool_(is_finite), correction]), trial_jacobian


def linearized(
    jacobians: Jacobians, z: np.ndarray, peak: jax.typing.ArrayLike, variable: np.ndarray
) -> tuple[Linearization, sparse.csr_array]:
    """As the dense step's, with H beside it. `variable` is a guess of the units, for the check of the pattern."""
    problem, dtype = jacobians.problem, jacobians.products.dtype
    point, sizes, is_defined = map(_floats, _surroundings.hasty()(problem, z.astype(dtype), peak))
    gradient, jacobian = jacobians.at(point, np.maximum(sizes, variable))
    hair = point - z
    # A row that is nothing but the hair's doing would pass for the scale of the game.
    is_hair = np.abs(gradient - jacobian @ hair) <= 4 * problem.players.epsilon * (abs(jacobian) @ np.abs(hair))
    gradient = np.where(is_defined, np.where(is_hair, 0, gradient), np.nan)
    return _linearization(z, gradient, jacobian, sizes, dtype), jacobian


def _linearization(
    x: np.ndarray, gradient: np.ndarray, jacobian: sparse.csr_array, sizes: np.ndarray, dtype: np.dtype
) -> Linearization:
    """As `Linearization.of`, without H."""
    slopes = abs(jacobian)
    magnitudes = slopes @ sizes + np.abs(gradient)
    sensitivity = slopes.T @ (1 / np.where(magnitudes > 0, magnitudes, np.inf))
    variable = np.where(sensitivity > 0, 1 / sensitivity, np.where(sizes > 0, sizes, 1))
    local = Linearization(gradient, None, slopes @ np.abs(x), variable, slopes @ variable)  # type: ignore[arg-type]
    return jax.tree.map(lambda one: one.astype(dtype), local)


def _for_the_test(jacobians: Jacobians, limits: Limits, jacobian: sparse.csr_array, standing: _Standing) -> SparseParts:
    """In the test's own units, and from factors of its own."""
    search, x, dtype = standing.progress.notes.method, standing.model.w, jacobians.products.dtype
    local = _linearization(_floats(x), _floats(search.local.gradient), jacobian, _floats(standing.sizes), dtype)
    variable = np.maximum(_floats(local.variable), _floats(standing.least_sizes))
    floored = Floored(variable.astype(dtype), (abs(jacobian) @ variable).astype(dtype))
    equation = _equation.hasty()(jacobians.problem, limits, x, local, floored)
    residual, sides, moved, damping, _ = jax.tree.map(_floats, equation)
    units = balanced(jacobian, search.local, _floats(search.peak))
    matrix = sparse.csr_array(jacobian + sparse.diags_array(damping))
    slopes = jacobians.sets.slopes(moved, variable)
    system = NewtonSystem(matrix, slopes, residual.stiffness, units, jacobians.ordering)
    return SparseParts(local, np.array([system.solve(side) for side in sides], dtype))


def _floats(array: jax.typing.ArrayLike) -> np.ndarray:
    """SciPy works in float64, whatever the game's precision."""
    return np.asarray(array, float)
