"""The equilibrium's derivative, by the implicit function theorem. It is right, or NaN.

An equilibrium is a fixed point x = P(x − γF(x)). With J the Jacobian of P there, a change δF of the gradient and δP of
the sets moves it by the solution of

    (J H + (I − J)/γ) δx = δP/γ − J δF.

Any γ gives the same answer, so each variable takes its own, and the system is solved in the game's own units. For a
box, J is a mask, and an idle bound costs no digit.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lrsga_jax._common.checks import is_traced
from lrsga_jax._common.linear import VectorFn, gmres, matmul, norm
from lrsga_jax._game import linearization
from lrsga_jax._game.linearization import flat_gradient, has_true_derivative, inside, nearby, positive
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.derivatives import Derivative, derivative_of
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve.loop import Task
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.sparse.inverse import Equations
from lrsga_jax._solve.sparse.jacobian import Jacobians
from lrsga_jax._solve.sparse.run import linearized
from lrsga_jax._solve.sparse.units import balanced
from lrsga_jax._solve.stationarity import own_sizes, residual_of

_WORST_CONDITION = 0.05  # times 1/ε
# Redundant constraints leave their multipliers free, but not w. A pull of ε to this power keeps the system regular.
_PULL_DIGITS = 2 / 3
_FREE = 0.01  # a multiplier is free if the pull alone holds this share of it in place
_STEADY = 0.25  # the share by which a Newton step may change the inverse
_AIMED_DIGITS, _NEEDED_DIGITS = 0.75, 0.5  # of GMRES


def differentiable(run: Callable[[Task], Solution], task: Task) -> Solution:
    """`run(task)`, with the derivative of the equilibrium for `.w`, and NaN for all else."""
    solved = jax.custom_jvp(run)

    @solved.defjvp
    def solved_jvp(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Solution, Solution]:
        solution, problem = solved(*primals), primals[0].problem
        players = problem.players
        # This ties every input to the NaNs below in reverse mode too.
        floats = [jnp.asarray(leaf, players.dtype) for leaf in jax.tree.leaves(tangents) if _is_float(leaf)]
        tie = 0 * sum((leaf.sum() for leaf in floats), jnp.zeros((), players.dtype))

        def undefined(leaf: jax.Array) -> jax.Array | np.ndarray:
            if not _is_float(leaf):
                return np.zeros(leaf.shape, jax.dtypes.float0)
            return _unknown(jnp.broadcast_to(tie, leaf.shape)).astype(leaf.dtype)

        x = players.flatten(solution.w)
        with full_precision():
            change, is_known = _change(problem.differentiable(), tangents[0].problem, x, solution)
        change = jnp.where(is_known, change, undefined(x))
        return solution, dataclasses.replace(jax.tree.map(undefined, solution), w=players.unflatten(change))

    return solved(task)


def _change(problem: Problem, tangent: Problem, x: jax.Array, solution: Solution) -> tuple[jax.Array, jax.Array]:
    """δx, and where it is known."""
    if problem.derivative is Derivative.NONE:
        raise TypeError(
            "The equilibrium's derivative needs that of F in forward mode, which JAX does not have for this game. "
            "Give any callback or jax.custom_vjp function in it a rule with jax.custom_jvp."
        )
    fixed = jax.lax.stop_gradient((problem, x))
    inverse_of: Callable[[VectorFn], VectorFn] = functools.partial(_solver, like=x)
    if solution._is_sparse and not is_traced(fixed) and solution.status == int(Status.CONVERGED):
        with np.errstate(all="ignore"):
            units, is_known, inverse_of = _examine_sparse(*fixed)
    else:
        units, is_known = _examine(*fixed)
    is_known &= jnp.asarray(solution.status) == int(Status.CONVERGED)
    # In reverse mode this keeps a failed run's NaNs from the inputs that it shares with others under vmap.
    leaves = [jnp.where(is_known.any(), t, 0) if _is_float(t) else t for t in jax.tree.leaves(tangent)]
    tangent = jax.tree.unflatten(jax.tree.structure(problem), leaves)

    gradient, push = jax.jvp(lambda problem: flat_gradient(problem)(x + units.hair), (problem,), (tangent,))
    lifted = x - gradient / units.stiffness
    _, shift = jax.jvp(lambda problem: problem.players.in_flat(problem.project)(lifted), (problem,), (tangent,))
    forcing = shift * units.stiffness - _free_part(problem, lifted, push)
    return units.variable * inverse_of(_operator(problem, x, units))(forcing / units.row), is_known


class _Units(NamedTuple):
    variable: jax.Array
    row: jax.Array
    stiffness: jax.Array  # 1/γ
    pull: jax.Array  # on each multiplier
    hair: jax.Array  # by which F is evaluated inside the bounds


def _free_part(problem: Problem, lifted: jax.Array, vector: jax.Array) -> jax.Array:
    """J times the vector."""
    return jax.jvp(problem.players.in_flat(problem.project), (lifted,), (vector,))[1]


def _operator(problem: Problem, x: jax.Array, units: _Units) -> VectorFn:
    """The system's matrix, in the game's own units."""
    gradient, jacobian = jax.linearize(flat_gradient(problem), x + units.hair)
    _, free_part = jax.linearize(problem.players.in_flat(problem.project), x - gradient / units.stiffness)

    def product(scaled: jax.Array) -> jax.Array:
        move = scaled * units.variable
        return (
            free_part(jacobian(move)) + (move - free_part(move)) * units.stiffness
        ) / units.row + units.pull * scaled

    return product


@Compiled
def _examine(problem: Problem, x: jax.Array) -> tuple[_Units, jax.Array]:
    """The units, and which coordinates have a derivative."""
    epsilon, is_multiplier = problem.players.epsilon, np.arange(len(x)) >= problem.choosers.dimension
    # Without the matrix nothing tells the size of a variable near zero, and a tiny one would stall GMRES.
    typical = jnp.zeros_like(x) if len(x) <= linearization.LARGEST_DENSE else jnp.abs(x).mean()
    sizes = own_sizes(problem, x, typical)
    local, _ = linearization.linearize(problem, x, sizes)
    residual = residual_of(problem, x, local)
    row = residual.stiffness * local.variable
    is_held = problem.project_flat(x - local.gradient / residual.stiffness) == problem.box[0]
    pull = jnp.where(is_multiplier & ~is_held, epsilon**_PULL_DIGITS, jnp.zeros_like(x))
    units = _Units(local.variable, row, residual.stiffness, pull, hair=inside(problem, x) - x)

    # Beside a curve of equilibria the inverse exists only by x's error, so a Newton step changes it.
    operator = _operator(problem, x, units)
    solve, probe = _solver(operator, x), jnp.cos(jnp.arange(len(x), dtype=x.dtype) ** 2)
    targets = residual.rows / row, jnp.where(is_multiplier, 0, probe), jnp.where(is_multiplier, probe, 0)
    offset, weakest, freedom = jax.vmap(solve)(jnp.stack(targets))
    moved = problem.project_flat(x - jnp.where(jnp.isfinite(offset), offset, 0) * units.variable)
    is_regular = norm(solve(_operator(problem, moved, units)(weakest) - operator(weakest))) <= _STEADY * norm(weakest)
    return units, is_regular & _are_slopes_true(problem, x, local.gradient, units) & ~(jnp.abs(freedom) * pull > _FREE)


def _examine_sparse(problem: Problem, point: jax.Array) -> tuple[_Units, jax.Array, Callable[[VectorFn], VectorFn]]:
    """The same questions, put to the factors of a sparse H. Also gives the way to invert the system."""
    jacobians, x, epsilon = Jacobians(problem), np.asarray(point, float), problem.players.epsilon
    jacobians.prepare(x)
    local, jacobian = linearized(jacobians, x, np.abs(point), np.ones_like(x))
    units, sets = balanced(jacobian, local, np.abs(x)), jacobians.sets
    is_multiplier, stiffness = np.arange(len(x)) >= problem.choosers.dimension, sets.evened(units.row / units.variable)
    projected = sets.project(x - local.gradient / stiffness)
    pull = np.where(is_multiplier & (projected != sets.lower), epsilon**_PULL_DIGITS, 0)

    def equations_at(x: np.ndarray, local: linearization.Linearization, jacobian: sparse.csr_array) -> Equations:
        matrix = sparse.csr_array(jacobian + sparse.diags_array(pull * stiffness))
        return Equations(
            matrix, sets.slopes(x - local.gradient / stiffness, units.variable), stiffness, units, jacobians.ordering
        )

    equations, probe = equations_at(x, local, jacobian), np.cos(np.arange(len(x)) ** 2)
    targets = (x - projected) * stiffness / units.row, probe * ~is_multiplier, probe * is_multiplier
    (offset, weakest, freedom), are_solved = equations.solutions(np.stack(targets))
    moved = sets.project(x - np.where(np.isfinite(offset), offset, 0) * units.variable)
    nearer = equations_at(moved, *linearized(jacobians, moved, np.abs(point), units.variable))
    drift = equations.solutions((nearer.times(weakest) - equations.times(weakest))[None])[0]
    is_regular = are_solved[1] and np.abs(weakest).max() * epsilon < _WORST_CONDITION
    is_regular = is_regular and np.linalg.norm(drift) <= _STEADY * np.linalg.norm(weakest)
    arrays = (jnp.asarray(one, point.dtype) for one in (*units, stiffness, pull))
    found = _Units._make([*arrays, Compiled(inside)(problem, point) - point])
    is_known = Compiled(_are_slopes_true)(problem, point, local.gradient, found)
    return found, is_known & (is_regular & ~(np.abs(freedom) * pull > _FREE)), equations.inverse


def _are_slopes_true(problem: Problem, x: jax.Array, gradient: jax.Array, units: _Units) -> jax.Array:
    epsilon, are_true = problem.players.epsilon, jnp.array(True)
    sizes = jnp.where(x != 0, jnp.abs(x), positive(units.variable))
    if problem.derivative is Derivative.DOUBTFUL:
        others = jax.lax.map(problem.project_flat, nearby(problem, x, sizes))
        are_true &= has_true_derivative(flat_gradient(problem), x, others, epsilon)
    if problem.projections is not None and derivative_of(problem.projections) is Derivative.DOUBTFUL:
        lifted, project = x - gradient / units.stiffness, problem.players.in_flat(problem.project)
        are_true &= has_true_derivative(project, lifted, nearby(problem, lifted, sizes), epsilon)
    return are_true


def _solver(operator: VectorFn, like: jax.Array) -> VectorFn:
    """The inverse of an operator. It gives NaN where the system is singular or was not solved."""
    size, epsilon = len(like), float(jnp.finfo(like.dtype).eps)
    matrix_free = functools.partial(gmres, tol=epsilon**_AIMED_DIGITS, needed=epsilon**_NEEDED_DIGITS)
    if size > linearization.LARGEST_DENSE:
        return functools.partial(jax.lax.custom_linear_solve, operator, solve=matrix_free, transpose_solve=matrix_free)
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(size, dtype=like.dtype))
    # Equal rows and columns, so that what the units leave uneven does not look singular.
    lengths = jax.lax.stop_gradient(jnp.abs(matrix).sum(1))
    widths = jax.lax.stop_gradient(jnp.abs(matrix / lengths[:, None]).max(0))
    inverse = jnp.linalg.inv(matrix / lengths[:, None] / widths[None])
    inverse *= jnp.where(jnp.abs(inverse).sum(1).max() * epsilon < _WORST_CONDITION, 1, jnp.nan)
    return lambda target: matmul(inverse, target / lengths) / widths


def _is_float(leaf: jax.Array) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


def _unknown(tangent: jax.Array) -> jax.Array:
    """NaN. In reverse mode it gives NaN only if the result is used, where a product with NaN always would."""
    return jax.lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, x: x * jnp.nan, lambda _, x: jnp.where(x == 0, x, jnp.nan)
    )
