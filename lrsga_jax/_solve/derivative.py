"""The equilibrium's derivative, by the implicit function theorem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lrsga_jax._common.linear import VectorFn, gmres, norm
from lrsga_jax._game.problem import Problem
from lrsga_jax._internals.program import full_precision
from lrsga_jax._solve.loop import Task
from lrsga_jax._solve.result import Solution, Status

_LARGEST_DENSE = 1000


def differentiable(run: Callable[[Task], Solution], task: Task) -> Solution:
    """`run(task)`, where the derivative of `.w` is that of the root of the natural residual."""
    problem, players = task.problem, task.problem.players
    is_multiplier = np.arange(players.dimension) >= problem.choosers.dimension
    # Redundant constraints leave their multipliers free, but not w. This much pull on them keeps H invertible.
    pull = float(np.finfo(players.dtype).eps) ** (2 / 3)

    def flat_residual(problem: Problem, x: jax.Array, step: jax.Array) -> jax.Array:
        w = players.unflatten(x)
        # A multiplier moves its constraint by about γ, so its own γ is the inverse.
        steps = players.unflatten(jnp.where(is_multiplier, 1 / step, step))
        residual = players.flatten(problem.residual(w, problem.gradient(w), steps))
        return residual + jnp.where(is_multiplier, pull * step * (x - jax.lax.stop_gradient(x)), 0)

    @jax.custom_jvp
    def solved(task: Task) -> Solution:
        return run(task)

    @solved.defjvp
    def solved_jvp(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Solution, Solution]:
        with full_precision():
            return with_tangent(primals, tangents)

    def with_tangent(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Solution, Solution]:
        solution = solved(*primals)
        problem = primals[0].problem
        residual = Partial(flat_residual, problem)
        gradient, onto_sets = map(
            players.in_flat, (jax.lax.stop_gradient(problem).gradient, jax.lax.stop_gradient(problem).project)
        )
        x = players.flatten(solution.w)
        step = jax.lax.stop_gradient(_balanced_step(gradient, x, is_multiplier))
        is_regular, weakest = _is_regular(
            jax.lax.stop_gradient(residual), onto_sets, *jax.lax.stop_gradient((x, step)), is_multiplier
        )
        trusted = (solution.status == Status.CONVERGED) & is_regular
        # In reverse mode this keeps a failed run's NaNs from the inputs that it shares with others under vmap.
        inputs = jax.tree.map(lambda t: jnp.where(trusted, t, 0) if _is_float(t) else t, tangents[0].problem)
        _, forcing = jax.jvp(lambda problem: flat_residual(problem, x, step), (problem,), (inputs,))
        _, jacobian = jax.linearize(lambda x: residual(x, step), x)
        # This ties every input to the NaNs below in reverse mode too.
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tangents) if _is_float(leaf)]
        tie = 0 * sum((leaf.sum().astype(players.dtype) for leaf in leaves), jnp.zeros((), players.dtype))
        is_free = is_multiplier & (jnp.abs(weakest) * pull * step > 1e-2)
        change = jnp.where(
            trusted & ~is_free, -_solve_linear(jacobian, forcing), _unknown(jnp.broadcast_to(tie, x.shape))
        )

        def undefined(leaf: jax.Array) -> Any:
            if not jnp.issubdtype(leaf.dtype, jnp.floating):
                return np.zeros(leaf.shape, jax.dtypes.float0)
            return _unknown(jnp.broadcast_to(tie, leaf.shape)).astype(leaf.dtype)

        return solution, dataclasses.replace(jax.tree.map(undefined, solution), w=players.unflatten(change))

    return solved(task)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


def _unknown(tangent: jax.Array) -> jax.Array:
    """NaN. In reverse mode it gives NaN only if the result is used, where a product with NaN always would."""
    return jax.lax.custom_linear_solve(
        lambda x: x, tangent, lambda _, x: x * jnp.nan, lambda _, x: jnp.where(x == 0, x, jnp.nan)
    )


def _probe(x: jax.Array) -> jax.Array:
    return jnp.cos(jnp.arange(len(x), dtype=x.dtype) ** 2)


def _is_regular(
    residual: Partial, onto_sets: VectorFn, x: jax.Array, step: jax.Array, is_multiplier: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """Whether a Newton step keeps the Jacobian's inverse. Beside a curve of equilibria it exists only by x's error.

    Also gives that inverse times a vector of about ones on the multipliers.
    """
    value, jacobian = jax.linearize(lambda x: residual(x, step), x)
    targets = [value, jnp.where(is_multiplier, 0, _probe(x))] + [jnp.where(is_multiplier, _probe(x), 0)] * bool(
        is_multiplier.any()
    )
    offset, weakest, *_ = solved = jax.vmap(lambda target: _solve_linear(jacobian, target))(jnp.stack(targets))
    moved = onto_sets(x - jnp.where(jnp.isfinite(offset), offset, 0))
    _, there = jax.jvp(lambda x: residual(x, step), (moved,), (weakest,))
    return norm(_solve_linear(jacobian, there - jacobian(weakest))) <= norm(weakest) / 4, solved[-1]


def _balanced_step(gradient: VectorFn, x: jax.Array, is_multiplier: np.ndarray) -> jax.Array:
    """γ ≈ 1/‖H‖. Every γ has the same root, and this one scales free and bound coordinates alike."""
    probe = jnp.where(is_multiplier, 0, _probe(x))
    slope = norm(jnp.where(is_multiplier, 0, jax.jvp(gradient, (x,), (probe,))[1])) / norm(probe)
    return jnp.where((slope > 0) & (slope < jnp.inf), 1 / slope, 1)


def _solve_linear(operator: VectorFn, target: jax.Array) -> jax.Array:
    """Solve `operator(x) = target`. Gives NaN where the system is singular or was not solved."""
    size, epsilon = len(target), float(jnp.finfo(target.dtype).eps)

    def matrix_free(operator: VectorFn, target: jax.Array) -> jax.Array:
        x, _ = gmres(operator, target, tol=epsilon**0.75, restart=40, cycles=250)
        return jnp.where(norm(operator(x) - target) <= epsilon**0.5 * norm(target), x, jnp.nan)

    if size > _LARGEST_DENSE:
        return jax.lax.custom_linear_solve(operator, target, matrix_free, matrix_free)
    matrix = jax.vmap(operator, out_axes=1)(jnp.eye(size, dtype=target.dtype))
    # Equal rows and columns, so that losses or variables of unlike scales do not look singular.
    lengths = jax.lax.stop_gradient(jnp.abs(matrix).sum(1))
    widths = jax.lax.stop_gradient(jnp.abs(matrix / lengths[:, None]).max(0))
    inverse = jnp.linalg.inv(matrix / lengths[:, None] / widths[None])
    regular = jnp.abs(inverse).sum(1).max() * epsilon < 0.05
    return jnp.matmul(inverse * jnp.where(regular, 1, jnp.nan), target / lengths, precision="highest") / widths
