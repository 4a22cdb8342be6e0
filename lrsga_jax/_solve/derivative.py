"""The equilibrium's derivative, by the implicit function theorem. It is right, or NaN.

An equilibrium is a fixed point x = P(x − F(x)/S). With J the Jacobian of P there, a change δF of the gradient and δP of
the sets moves it by the solution of

    (J H + S (I − J)) δx = S δP − J δF.

Any S gives the same answer, so each variable takes its own, and the system is solved in the game's own units. For a
box, J is a mask, and an idle bound costs no digit.
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import is_traced
from lrsga_jax._common.linear import Array, VectorFn, gmres, matmul, namespace, norm, one_norm, positive, uneven
from lrsga_jax._game import jacobian
from lrsga_jax._game.jacobian import Linearization, System, flat_gradient, has_true_derivative, newton_step
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.residual import Sets
from lrsga_jax._game.scaling import Units, balanced_units, natural_sizes
from lrsga_jax._jaxpr.derivatives import Derivative, derivative_of
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve import sparse
from lrsga_jax._solve.loop import Task
from lrsga_jax._solve.solution import Solution, Status
from lrsga_jax._solve.sparse.factors import Sparse
from lrsga_jax._solve.sparse.jacobian import Jacobians

_WORST_CONDITION = 0.05  # times 1/ε
# Redundant constraints leave their multipliers free, but not w. A pull of ε to this power keeps the system regular.
_PULL_DIGITS = 2 / 3
_FREE = 0.01  # a multiplier is free if the pull alone holds this share of it in place
_STEADY = 0.25  # the share by which a Newton step may change the inverse
_AIMED_DIGITS = 0.75  # of GMRES
_NEEDED_DIGITS = 0.5
_SOLVED = 1e-7  # the relative residual of a sparse solve, past which the system counts as singular


def differentiable(run: Callable[[Task], Solution], task: Task) -> Solution:
    """`run(task)`, with the derivative of the equilibrium for `.w`, and NaN for all else."""
    solved = jax.custom_jvp(run)

    @solved.defjvp
    def solved_jvp(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Solution, Solution]:
        solution = solved(*primals)
        problem = primals[0].problem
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
    is_converged = jnp.asarray(solution.status) == int(Status.CONVERGED)
    inverse_of: Callable[[VectorFn], VectorFn] = functools.partial(_inverse, like=x)
    if solution._note == sparse.NOTE and not is_traced(fixed) and is_converged:
        system, is_known, inverse_of = _examined_on_host(*fixed)
    else:
        system, is_known = _examined_in_jax(*fixed)
    is_known &= is_converged & _are_slopes_true(*fixed, system)
    # In reverse mode this keeps a failed run's NaNs from the inputs that it shares with others under vmap.
    leaves = [jnp.where(is_known.any(), t, 0) if _is_float(t) else t for t in jax.tree.leaves(tangent)]
    tangent = jax.tree.unflatten(jax.tree.structure(problem), leaves)

    hair = _hair(*fixed)
    gradient, push = jax.jvp(lambda problem: flat_gradient(problem)(x + hair), (problem,), (tangent,))
    lifted = x - gradient / system.stiffness
    _, shift = jax.jvp(lambda problem: _projection(problem)(lifted), (problem,), (tangent,))
    forcing = shift * system.stiffness - jax.jvp(_projection(problem), (lifted,), (push,))[1]
    return system.units.variable * inverse_of(_operator(problem, x, hair, system))(forcing / system.units.row), is_known


@Compiled
def _hair(problem: Problem, x: jax.Array) -> jax.Array:
    return Sets.of(problem).inside(x) - x


def _projection(problem: Problem) -> VectorFn:
    return problem.players.in_flat(problem.project)


def _scaled_product(times: VectorFn, free: VectorFn, system: System, scaled: Array) -> Array:
    """The system's matrix times a vector, in the game's own units. `times` is H, and `free` is J."""
    move = scaled * system.units.variable
    return (free(times(move)) + system.damping * move + system.stiffness * (move - free(move))) / system.units.row


def _operator(problem: Problem, x: jax.Array, hair: jax.Array, system: System) -> VectorFn:
    gradient, times = jax.linearize(flat_gradient(problem), x + hair)
    _, free = jax.linearize(_projection(problem), x - gradient / system.stiffness)
    return functools.partial(_scaled_product, times, free, system)


def _examined(
    sets: Sets, local: Linearization, units: Units, operator_at: Callable, solutions: Callable
) -> tuple[System, Array]:
    """The system without its J, and which coordinates have a derivative.

    `operator_at(x, system)` gives the system's matrix as a function, and `solutions(system, rows)` solves it at the
    equilibrium.
    """
    x, gradient, _ = local
    xp = namespace(x)
    epsilon = sets.players.epsilon
    variable = sets.widest(units.variable)
    residual = sets.residual(x, gradient, units.row, variable)
    is_free = sets.is_multiplier & (sets.box is not None and sets.project(residual.lifted) != sets.box[0])
    pull = xp.where(is_free, epsilon**_PULL_DIGITS, xp.zeros_like(x))
    system = System(Units(variable, residual.stiffness * variable), pull * residual.stiffness, residual.stiffness, None)

    probe = 2 * uneven(x) - 2
    targets = (
        residual.rows / system.units.row,
        xp.where(sets.is_multiplier, 0, probe),
        xp.where(sets.is_multiplier, probe, 0),
    )
    offset, weakest, freedom = solutions(system, xp.stack(targets))
    # Beside a curve of equilibria the inverse exists only by x's error, so a Newton step changes it.
    moved = sets.project(x - xp.where(xp.isfinite(offset), offset, 0) * variable)
    (drift,) = solutions(system, (operator_at(moved, system)(weakest) - operator_at(x, system)(weakest))[None])
    is_regular = (one_norm(drift) <= _STEADY * one_norm(weakest)) & (abs(weakest).max() * epsilon < _WORST_CONDITION)
    return system, is_regular & ~(abs(freedom) * pull > _FREE)


@Compiled
def _examined_in_jax(problem: Problem, x: jax.Array) -> tuple[System, jax.Array]:
    sets = Sets.of(problem)
    sizes = sets.widest(abs(x))
    local = jacobian.linearize(problem, x, sizes, jacobian.LARGEST_DENSE)
    if (
        local.jacobian.spread_back is None
    ):  # nothing tells the size of a variable near zero, and a tiny one stalls GMRES
        variable = positive(jnp.maximum(sizes, abs(x).mean()))
    else:
        variable = natural_sizes(local.jacobian, sizes, abs(local.gradient))
    units = Units(variable, local.jacobian.spread(jnp.maximum(variable, abs(x))) + abs(local.gradient))

    def operator_at(x: jax.Array, system: System) -> VectorFn:
        return _operator(problem, x, _hair(problem, x), system)

    return _examined(
        sets, local, units, operator_at, lambda system, rows: jax.vmap(_inverse(operator_at(x, system), x))(rows)
    )


@Compiled
def _are_slopes_true(problem: Problem, x: jax.Array, system: System) -> jax.Array:
    epsilon = problem.players.epsilon
    are_true = jnp.array(True)
    sizes = jnp.where(x != 0, abs(x), system.units.variable)
    if problem.derivative is Derivative.DOUBTFUL:
        are_true &= has_true_derivative(flat_gradient(problem), problem.project_flat, x, sizes, epsilon)
    if problem.projections is not None and derivative_of(problem.projections) is Derivative.DOUBTFUL:
        lifted = x - flat_gradient(problem)(x) / system.stiffness
        are_true &= has_true_derivative(_projection(problem), lambda x: x, lifted, sizes, epsilon)
    return are_true


def _inverse(operator: VectorFn, like: jax.Array) -> VectorFn:
    """It gives NaN where the system is singular or was not solved."""
    epsilon = float(jnp.finfo(like.dtype).eps)

    def by_gmres(operator: VectorFn, target: jax.Array) -> jax.Array:
        size = norm(target)
        return gmres(operator, target, goal=epsilon**_AIMED_DIGITS * size, needed=epsilon**_NEEDED_DIGITS * size)[0]

    if len(like) > jacobian.LARGEST_DENSE:
        return functools.partial(jax.lax.custom_linear_solve, operator, solve=by_gmres, transpose_solve=by_gmres)
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(len(like), dtype=like.dtype))
    # Equal rows and columns, so that what the units leave uneven does not look singular.
    lengths = jax.lax.stop_gradient(abs(matrix).sum(1))
    widths = jax.lax.stop_gradient(abs(matrix / lengths[:, None]).max(0))
    inverse = jnp.linalg.inv(matrix / lengths[:, None] / widths[None])
    inverse *= jnp.where(abs(inverse).sum(1).max() * epsilon < _WORST_CONDITION, 1, jnp.nan)
    return lambda target: matmul(inverse, target / lengths) / widths


class _SparseEquations(NamedTuple):
    jacobian: Sparse
    system: System

    def times(self, scaled: np.ndarray) -> np.ndarray:
        return _scaled_product(self.jacobian.times, self.system.free, self.system, scaled)

    def solutions(self, targets: np.ndarray) -> np.ndarray:
        """For each row. It is NaN where it does not solve the system."""
        jacobian, system = self
        factors, _ = jacobian.factorise(system)
        found = [
            newton_step(jacobian, system, factors, one * system.units.row) / system.units.variable for one in targets
        ]
        left = np.linalg.norm([*map(self.times, found)] - targets, axis=1, keepdims=True)
        return np.where(left <= _SOLVED * np.linalg.norm(targets, axis=1, keepdims=True), found, np.nan)

    def transposed_solutions(self, targets: np.ndarray) -> np.ndarray:
        """The transposed system is K for Hᵀ."""
        variable, row = self.system.units
        transposed = dataclasses.replace(self.jacobian, matrix=self.jacobian.matrix.T.tocsr())
        factors, _ = transposed.factorise(self.system._replace(units=Units(1 / row, 1 / variable)))
        return np.array([factors.solve(one / variable) * row for one in targets])


def _examined_on_host(problem: Problem, point: jax.Array) -> tuple[System, Array, Callable[[VectorFn], VectorFn]]:
    """With the factors of a sparse H. Also gives the way to invert the system."""
    x = np.asarray(point, float)

    def equations(local: Linearization, system: System) -> _SparseEquations:
        slopes = jacobians.sets.slopes_at(local.x - local.gradient / system.stiffness, system.units.variable)
        return _SparseEquations(local.jacobian, system._replace(slopes=slopes))

    with np.errstate(all="ignore"):
        jacobians = Jacobians(problem, x)
        local = jacobians.linearize(x, abs(x))
        system, is_known = _examined(
            jacobians.sets,
            local,
            balanced_units(jacobians.sets, local.jacobian, local.gradient, abs(x)),
            lambda x, system: equations(jacobians.linearize(x, abs(x)), system).times,
            lambda system, rows: equations(local, system).solutions(rows),
        )
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            "The derivative of a sparse solve runs in a callback, for which JAX needs its CPU backend too. "
            "Add it to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu."
        ) from error
    # JAX keeps a callback for good, with all that it closes over. So the system reaches ours as an array of bytes,
    # of which there are few lengths, and so few compilations.
    packed = np.frombuffer(pickle.dumps(equations(local, system)), np.uint8)
    packed = np.pad(packed, (0, 2 ** len(packed).bit_length() - len(packed)))

    def solve(is_transposed: bool, _: VectorFn, target: jax.Array) -> jax.Array:
        raw = jax.lax.bitcast_convert_type(target, jnp.uint8)  # the callback's thread may not have float64 switched on
        found = jax.pure_callback(
            _solved, jax.typeof(raw), packed, np.bool_(is_transposed), raw, vmap_method="expand_dims"
        )
        return jax.lax.bitcast_convert_type(found, target.dtype)

    def inverse_of(operator: VectorFn) -> VectorFn:
        """Higher derivatives differentiate JAX's `operator`."""
        solves = {"solve": functools.partial(solve, False), "transpose_solve": functools.partial(solve, True)}
        return functools.partial(jax.lax.custom_linear_solve, operator, **solves)

    return jax.tree.map(lambda part: jnp.asarray(part, point.dtype), system), jnp.asarray(is_known), inverse_of


def _solved(packed: jax.Array, is_transposed: jax.Array, raw: jax.Array) -> np.ndarray:
    equations = pickle.loads(np.asarray(packed).tobytes())
    dtype = np.dtype(f"f{raw.shape[-1]}")
    targets = np.ascontiguousarray(raw).view(dtype).reshape(-1, raw.shape[-2]).astype(float)
    with np.errstate(all="ignore"):
        found = (
            equations.transposed_solutions(targets) if np.asarray(is_transposed).all() else equations.solutions(targets)
        )
    return found.astype(dtype).view(np.uint8).reshape(raw.shape)


def _is_float(leaf: jax.Array) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


def _unknown(tangent: jax.Array) -> jax.Array:
    """NaN. In reverse mode it gives NaN only if the result is used, where a product with NaN always would."""
    return jax.lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, x: x * jnp.nan, lambda _, x: jnp.where(x == 0, x, jnp.nan)
    )
