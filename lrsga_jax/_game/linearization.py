"""F and its Jacobian H at one point, in flat coordinates, and the game's own units there.

H comes from JAX where that is certain to be true, and otherwise from differences. For a large game it is never formed,
and a few products with random signs tell how steep each row is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import BATCH_NUMBERS, VectorFn, one_norm, times
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._jaxpr.equations import largest_array
from lrsga_jax._jaxpr.xla import Compiled

LARGEST_DENSE = 1200  # variables, past which factorising a d × d matrix costs more than it saves
_PROBES = 4
_DIFFERENCE_DIGITS = 0.4  # a difference moves a variable by ε to this power of its size
_BLOCKED = 10  # a move that the sets shorten by this factor measures nothing
_UNTRUE = 0.03  # the share by which a product must miss its difference for the derivative to count as untrue


class Linearization(NamedTuple):
    gradient: jax.Array
    jacobian: jax.Array | None
    terms: jax.Array  # |H| |x|: the size of what each row of F adds up, and so of its rounding
    # A move of `variable[j]` changes the rows by as much as their terms, and all such moves change row i by `row[i]`.
    variable: jax.Array
    row: jax.Array

    @classmethod
    def of(cls, x: jax.Array, gradient: jax.Array, jacobian: jax.Array, sizes: jax.Array) -> "Linearization":
        """`sizes` are typical of the variables, or zero. The units then scale as the user's do, also at x = 0."""
        slopes = jnp.abs(jacobian)
        magnitudes = times(slopes, sizes) + jnp.abs(gradient)
        sensitivity = times(slopes.T, 1 / jnp.where(magnitudes > 0, magnitudes, jnp.inf))
        variable = 1 / jnp.where(sensitivity > 0, sensitivity, 1 / positive(sizes))
        return cls(gradient, jacobian, times(slopes, jnp.abs(x)), variable, times(slopes, variable))


def positive(values: jax.Array) -> jax.Array:
    """With 1 for a scale that is unknown."""
    return jnp.where(values > 0, values, 1)


def inside(problem: Problem, x: jax.Array) -> jax.Array:
    """A hair off each bound that x touches, where JAX may give the slope from outside, as for `relu` at 0."""
    if not problem.has_sets:
        return x
    (lower, upper), epsilon = problem.box, problem.players.epsilon
    hair = epsilon * jnp.abs(x) + epsilon**3
    return jnp.clip(jnp.where(x <= lower, x + hair, jnp.where(x >= upper, x - hair, x)), lower, upper)


def flat_gradient(problem: Problem) -> VectorFn:
    return problem.players.in_flat(problem.gradient)


def exact_products(problem: Problem, x: jax.Array, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """F, and H times each row of `directions`, in bounded memory. An infinite curvature counts as none."""
    batch = max(1, BATCH_NUMBERS * _PROBES // max(len(x), largest_array(problem.game_gradient.code)))
    if batch >= len(directions):
        along = jax.vmap(lambda v: jax.jvp(flat_gradient(problem), (x,), (v,)), out_axes=(None, 0))
        gradient, products = along(directions)
    else:
        gradient, push_forward = jax.linearize(flat_gradient(problem), x)
        products = jax.lax.map(push_forward, directions, batch_size=batch)
    return gradient, jnp.where(jnp.isfinite(products), products, 0)


def _differences(problem: Problem, x: jax.Array, directions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same from both sides, within the sets. Each entry is the smaller slope, so a jump never counts as one."""
    function, project = flat_gradient(problem), problem.players.in_flat(problem.project)
    gradient, length = function(x), problem.players.epsilon**_DIFFERENCE_DIGITS

    def slope(move: jax.Array) -> jax.Array:
        moved = project(x + length * move)
        change = (function(moved) - gradient) / length
        is_blocked = _BLOCKED * one_norm(moved - x) < length * one_norm(move)
        return jnp.where(is_blocked | jnp.isnan(change), jnp.inf, change)

    forwards, backwards = jnp.split(jax.lax.map(slope, jnp.concatenate([directions, -directions])), 2)
    smaller = jnp.where(jnp.abs(forwards) <= jnp.abs(backwards), forwards, -backwards)
    return gradient, jnp.where(jnp.isfinite(smaller), smaller, 0)


def linearize(problem: Problem, x: jax.Array, sizes: jax.Array) -> tuple[Linearization, int]:
    """Also gives the evaluations of F that this takes. The problem must be `differentiable`."""
    is_exact = problem.derivative is Derivative.CERTAIN
    products, point = exact_products if is_exact else _differences, inside(problem, x)
    # Where nothing tells a variable's size, a difference has to guess it.
    lengths = jnp.ones_like(x) if is_exact and len(x) <= LARGEST_DENSE else positive(sizes)
    if len(x) <= LARGEST_DENSE:
        gradient, columns = products(problem, point, jnp.diag(lengths))
        found = Linearization.of(x, gradient, columns.T / lengths[None], sizes)
    else:
        signs = random_signs(len(x), x.dtype)
        gradient, columns = products(problem, point, jnp.concatenate([signs * jnp.abs(x)[None], signs * lengths[None]]))
        terms, row = (jnp.abs(half).max(0) for half in jnp.split(columns, 2))
        found = Linearization(gradient, None, terms, variable=lengths, row=row)
    return found, 1 + len(columns) * (1 if is_exact else 2)


def random_signs(size: int, dtype: np.dtype) -> jax.Array:
    """Rows of ±1. The first is all ones, since many rows of H have entries of one sign."""
    return jax.random.rademacher(jax.random.key(0, impl="threefry2x32"), (_PROBES, size), dtype).at[0].set(1)


def has_true_derivative(function: VectorFn, x: jax.Array, others: jax.Array, epsilon: float) -> jax.Array:
    """Whether JAX's slope towards one of the nearby points `others` is that of the function, beyond rounding.

    It is taken halfway, so a kink at x does not matter. One that lies in between spoils only that one side.
    """

    def agrees(other: jax.Array) -> jax.Array:
        _, slope = jax.jvp(function, ((x + other) / 2,), ((other - x) / 2,))
        near, far = function(x + (other - x) / 4), function(other - (other - x) / 4)
        rounding = 16 * epsilon * (jnp.abs(near) + jnp.abs(slope) * epsilon**-_DIFFERENCE_DIGITS)
        return (jnp.abs(far - near - slope) <= _UNTRUE * (jnp.abs(slope) + jnp.abs(far - near)) + rounding).all()

    return (jax.lax.map(agrees, others) & (others != x[None]).any(1)).any()


@Compiled
def is_true_near(problem: Problem, point: PyTree) -> jax.Array:
    """The same for F, within the sets."""
    problem, point = jax.lax.stop_gradient((problem, point))
    x = problem.project_flat(problem.players.flatten(point))
    others = jax.lax.map(problem.project_flat, nearby(problem, x, jnp.abs(x)))
    return has_true_derivative(flat_gradient(problem), x, others, problem.players.epsilon)


def nearby(problem: Problem, x: jax.Array, sizes: jax.Array) -> jax.Array:
    """Two points of the sets on opposite sides of x, which between them move every variable that can move."""
    weights = 1 + jnp.cos(jnp.arange(len(x), dtype=x.dtype) ** 2) / 2
    move = 2 * problem.players.epsilon ** (1 / 3) * positive(sizes) * weights
    return jnp.stack([x + move, x - move])
