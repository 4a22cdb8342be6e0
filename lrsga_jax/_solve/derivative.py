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

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import is_traced
from lrsga_jax._common.linear import VectorFn, gmres, matmul, namespace, norm, one_norm, positive, uneven
from lrsga_jax._game import jacobian
from lrsga_jax._game.jacobian import Linearization, System, flat_gradient, has_true_derivative
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.residual import Sets
from lrsga_jax._game.scaling import Units, balanced_units, natural_sizes
from lrsga_jax._jaxpr.derivatives import Derivative, derivative_of
from lrsga_jax._jaxpr.equations import is_float
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve import sparse
from lrsga_jax._solve.loop import Task
from lrsga_jax._solve.solution import Solution, Status
from lrsga_jax._solve.sparse.factors import Block, Factors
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
        floats = [jnp.asarray(leaf, players.dtype) for leaf in jax.tree.leaves(tangents) if is_float(leaf)]
        tie = 0 * sum((leaf.sum() for leaf in floats), jnp.zeros((), players.dtype))

        def undefined(leaf: jax.Array) -> jax.Array | np.ndarray:
            if not is_float(leaf):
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
    is_converged = jnp.asarray(solution.status) == Status.CONVERGED
    packed = None
    if solution._note == sparse.NOTE and not is_traced(fixed) and is_converged:
        system, packed = _sparse_system(*fixed)
    else:
        system = _system_in_jax(*fixed)
    is_known = is_converged & _is_known(*fixed, system, packed)
    # In reverse mode this keeps a failed run's NaNs from the inputs that it shares with others under vmap.
    leaves = [jnp.where(is_known.any(), t, 0) if is_float(t) else t for t in jax.tree.leaves(tangent)]
    tangent = jax.tree.unflatten(jax.tree.structure(problem), leaves)

    inset = _inset(problem, x)
    gradient, push = jax.jvp(lambda problem: flat_gradient(problem)(x + inset), (problem,), (tangent,))
    lifted = x - gradient / system.stiffness
    _, shift = jax.jvp(lambda problem: _projection(problem)(lifted), (problem,), (tangent,))
    forcing = shift * system.stiffness - jax.jvp(_projection(problem), (lifted,), (push,))[1]
    inverse = _inverse(problem, x, system, packed)
    return system.units.variable * inverse(forcing / system.units.row), is_known


def _inset(problem: Problem, x: jax.Array) -> jax.Array:
    """The tiny move from x to the point inside the bounds at which slopes are taken."""
    problem, x = jax.lax.stop_gradient((problem, x))
    return Sets.of(problem).inside(x) - x


def _projection(problem: Problem) -> VectorFn:
    return problem.players.in_flat(problem.project)


def _operator(problem: Problem, x: jax.Array, system: System) -> VectorFn:
    """The system's matrix, in the game's own units."""
    gradient, times = jax.linearize(flat_gradient(problem), x + _inset(problem, x))
    _, free = jax.linearize(_projection(problem), x - gradient / system.stiffness)

    def product(scaled: jax.Array) -> jax.Array:
        move = scaled * system.units.variable
        return (free(times(move)) + system.damping * move + system.stiffness * (move - free(move))) / system.units.row

    return product


def _system(sets: Sets, local: Linearization, units: Units) -> System:
    """Without its J."""
    x, gradient, jacobian = local
    variable = sets.widest(units.variable)
    residual = sets.residual(x, gradient, units.row, variable)
    is_free = sets.is_multiplier & (sets.box is not None and sets.project(residual.lifted) != sets.box[0])
    # Without a matrix the units are a guess, in which the pull could soften the constraints. GMRES needs none.
    is_pulled = is_free & (jacobian.spread_back is not None)
    pull = namespace(x).where(is_pulled, sets.players.epsilon**_PULL_DIGITS * residual.stiffness, 0)
    return System(Units(variable, residual.stiffness * variable), pull, residual.stiffness, None)


@Compiled
def _system_in_jax(problem: Problem, x: jax.Array) -> System:
    sets = Sets.of(problem)
    sizes = sets.widest(abs(x))
    local = jacobian.linearize(problem, x, sizes)
    # Without a matrix nothing tells the size of a variable near zero, and a tiny one stalls GMRES.
    if local.jacobian.spread_back is None:
        of_multipliers, of_strategies = (abs(x).mean(where=kind) for kind in (sets.is_multiplier, ~sets.is_multiplier))
        variable = positive(jnp.maximum(sizes, jnp.where(sets.is_multiplier, of_multipliers, of_strategies)))
    else:
        variable = natural_sizes(local.jacobian, sizes, abs(local.gradient))
    row = local.jacobian.spread(jnp.maximum(variable, abs(x))) + abs(local.gradient)
    return _system(sets, local, Units(variable, row))


def _sparse_system(problem: Problem, point: jax.Array) -> tuple[System, np.ndarray]:
    """Also gives the matrix of `_operator` with its ordering, packed for `_solved`."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            "The derivative of a sparse solve runs in a callback, for which JAX needs its CPU backend too. "
            "Add it to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu."
        ) from error
    x = np.asarray(point, float)
    with np.errstate(all="ignore"):
        jacobians = Jacobians(problem, x)
        sets = jacobians.sets
        local = jacobians.linearize(x, abs(x))
        system = _system(sets, local, balanced_units(sets, local.jacobian, local.gradient, abs(x)))
        variable, row = system.units
        slopes = sets.slopes_at(x - local.gradient / system.stiffness, variable)
        matrix = slopes.matrix @ local.jacobian.damped(system) + slopes.reaction(system.stiffness)
        pickled = pickle.dumps((matrix * variable / row[:, None], local.jacobian.ordering))
    # JAX keeps a callback for good, with all that it closes over. So the system reaches ours as an array of bytes,
    # of which there are few lengths, and so few compilations.
    packed = np.frombuffer(pickled.ljust(2 ** len(pickled).bit_length()), np.uint8)
    return jax.tree.map(lambda part: jnp.asarray(part, point.dtype), system), packed


@Compiled
def _is_known(problem: Problem, x: jax.Array, system: System, packed: np.ndarray | None) -> jax.Array:
    """Which coordinates have a derivative: those that the system fixes, if JAX's slopes are the true ones."""
    sets = Sets.of(problem)
    epsilon = sets.players.epsilon
    variable, row = system.units
    gradient = flat_gradient(problem)(sets.inside(x))
    inverse = _inverse(problem, x, system, packed)
    probe = 2 * uneven(x) - 2
    targets = (
        sets.rows(x, gradient, system.stiffness) / row,
        jnp.where(sets.is_multiplier, 0, probe),
        jnp.where(sets.is_multiplier, probe, 0),
    )
    offset, weakest, freedom = jax.vmap(inverse)(jnp.stack(targets))
    # Beside a curve of equilibria the inverse exists only by x's error, so a Newton step changes it.
    moved = sets.project(x - jnp.where(jnp.isfinite(offset), offset, 0) * variable)
    drift = inverse(_operator(problem, moved, system)(weakest) - _operator(problem, x, system)(weakest))
    is_regular = (one_norm(drift) <= _STEADY * one_norm(weakest)) & (abs(weakest).max() * epsilon < _WORST_CONDITION)

    sizes = jnp.where(x != 0, abs(x), variable)
    if problem.derivative is Derivative.DOUBTFUL:
        is_regular &= has_true_derivative(flat_gradient(problem), sets.project, x, sizes, epsilon)
    if problem.projections is not None and derivative_of(problem.projections) is Derivative.DOUBTFUL:
        lifted = x - gradient / system.stiffness
        is_regular &= has_true_derivative(_projection(problem), lambda x: x, lifted, sizes, epsilon)
    # Redundant constraints can make the solve for `freedom` fail, and then no multiplier is vouched for.
    return is_regular & (~sets.is_multiplier | (abs(freedom) * epsilon**_PULL_DIGITS <= _FREE))


def _inverse(problem: Problem, x: jax.Array, system: System, packed: np.ndarray | None) -> VectorFn:
    """Of `_operator`. It gives NaN where the system is singular or was not solved."""
    epsilon = problem.players.epsilon
    operator = _operator(problem, x, system)

    def solve(is_transposed: bool, operator: VectorFn, target: jax.Array) -> jax.Array:
        if packed is None:
            size = norm(target)
            return gmres(operator, target, goal=epsilon**_AIMED_DIGITS * size, needed=epsilon**_NEEDED_DIGITS * size)[0]
        raw = jax.lax.bitcast_convert_type(target, jnp.uint8)  # the callback's thread may not have float64 switched on
        found = jax.pure_callback(_solved, jax.typeof(raw), packed, is_transposed, raw, vmap_method="expand_dims")
        return jax.lax.bitcast_convert_type(found, target.dtype)

    if packed is not None or len(x) > jacobian.LARGEST_DENSE:  # higher derivatives differentiate the operator
        solves = functools.partial(solve, False), functools.partial(solve, True)
        return lambda target: jax.lax.custom_linear_solve(operator, target, *solves)
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(len(x), dtype=x.dtype))
    # Equal rows and columns, so that what the units leave uneven does not look singular.
    lengths = jax.lax.stop_gradient(abs(matrix).sum(1))
    widths = jax.lax.stop_gradient(abs(matrix / lengths[:, None]).max(0))
    inverse = jnp.linalg.inv(matrix / lengths[:, None] / widths[None])
    inverse *= jnp.where(abs(inverse).sum(1).max() * epsilon < _WORST_CONDITION, 1, jnp.nan)
    return lambda target: matmul(inverse, target / lengths) / widths


def _solved(packed: jax.Array, is_transposed: jax.Array, raw: jax.Array) -> np.ndarray:
    """The callback, from the bytes of any batch of targets to those of the solutions."""
    matrix, ordering = pickle.loads(np.asarray(packed).tobytes())
    matrix = matrix.T if np.asarray(is_transposed).all() else matrix
    ones = np.ones(matrix.shape[0])
    dtype = f"f{raw.shape[-1]}"
    targets = np.ascontiguousarray(raw).view(dtype).reshape(-1, len(ones)).astype(float)
    found = np.empty_like(targets)
    with np.errstate(all="ignore"):
        factors = Factors(Block(matrix.tocsr(), ones > 0, Units(ones, ones), ordering))
        found[:, ordering.order] = [factors.solve(target[ordering.order]) for target in targets]
        is_solved = np.linalg.norm(found @ matrix.T - targets, axis=1) <= _SOLVED * np.linalg.norm(targets, axis=1)
    found[~is_solved] = np.nan
    return found.astype(dtype).view(np.uint8).reshape(raw.shape)


def _unknown(tangent: jax.Array) -> jax.Array:
    """NaN. In reverse mode it gives NaN only if the result is used, where a product with NaN always would."""
    return jax.lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, x: x * jnp.nan, lambda _, x: jnp.where(x == 0, x, jnp.nan)
    )
