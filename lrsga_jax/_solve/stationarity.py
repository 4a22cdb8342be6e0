"""Is this point stationary? One test decides, from F and H there, whatever method led to it.

Let r be the residual: F, less what the sets take up. A point is stationary if both of these hold.

1. Each row of r is within tol, or is rounding: |r_i| ≤ c ε (|H| |x|)_i. That is the componentwise backward error of
   Oettli and Prager. Each row has its own scale, so a large variable excuses nothing elsewhere.
2. Newton's step is small beside each variable's own size, for r or for the rows of r that are more than rounding. This
   catches the games in which every F is tiny.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from lrsga_jax._common.linear import factorise, times
from lrsga_jax._game.linearization import Linearization, exact_products, flat_gradient, inside, positive
from lrsga_jax._game.problem import Problem

# c. F may round more than its terms in x show, as when two large constants cancel. Right answers in float32 were seen
# up to a few hundred, and wrong ones from 2,500.
ROUNDING = 500
EVALUATIONS = 2  # of F, besides those for H
_ZERO = 16  # spacings of its size, within which a variable counts as zero
# Of Newton's step, in units of ε / closeness. So rounding along a curve of equilibria makes no long step.
_DAMPING = 10


class Residual(NamedTuple):
    rows: jax.Array  # r
    magnitudes: jax.Array  # what each row's rounding is relative to
    stiffness: jax.Array  # 1/γ of the natural residual


class Floored(NamedTuple):
    """The units of a `Linearization`, with no variable's below the least size that the test tells apart."""

    variable: ArrayLike
    row: ArrayLike


class NewtonEquation(NamedTuple):
    """(J (H + diag(damping)) + (I − J)/γ) step = r, with J the Jacobian of the projection at `moved`."""

    residual: Residual
    sides: jax.Array  # r, and r without the rows that look like rounding
    moved: jax.Array
    damping: jax.Array
    row: jax.Array  # the unit of each row


class Stationarity(NamedTuple):
    is_small: jax.Array  # the first condition
    is_near: jax.Array  # the second
    is_rounding: jax.Array
    step: jax.Array  # Newton's, to be subtracted
    worst: jax.Array  # the coordinate that is furthest off


def own_sizes(problem: Problem, x: jax.Array, typical: jax.Array) -> jax.Array:
    """Near zero, a variable's value says nothing of its size. A set that is no box has one for all its coordinates."""
    sizes = jnp.maximum(jnp.abs(x), typical)
    return jnp.where(problem.is_mixed, problem.players.largest(sizes), sizes) if problem.is_mixed.any() else sizes


def residual_of(problem: Problem, x: jax.Array, local: Linearization) -> Residual:
    """The natural residual, with γ on the game's own scale."""
    players, gradient = problem.players, local.gradient
    magnitudes = local.terms + jnp.abs(gradient)
    stiffness = positive(jnp.maximum(local.row, magnitudes)) / local.variable
    if not problem.has_sets:
        return Residual(gradient, magnitudes, stiffness)
    if problem.is_mixed.any():  # such a projection needs one γ, and spreads the rounding of its largest entry
        shared, extent = players.largest(magnitudes), players.largest(jnp.abs(x))
        extent = jnp.where(extent > 0, extent, players.largest(local.variable))
        stiffness = jnp.where(problem.is_mixed, positive(shared) / extent, stiffness)
    moved = x - gradient / stiffness
    projected = problem.project_flat(moved)
    if problem.is_mixed.any():
        magnitudes = jnp.where(problem.is_mixed & (projected != moved), shared, magnitudes)
    # Where no set acts r is F itself, which the formula would round away.
    rows = jnp.where((projected == moved) | jnp.isnan(gradient), gradient, (x - projected) * stiffness)
    return Residual(rows, magnitudes, stiffness)


def stationarity(
    problem: Problem,
    x: jax.Array,
    local: Linearization,
    sizes: jax.Array,
    tol: ArrayLike,
    closeness: ArrayLike,
    least_sizes: ArrayLike = 0,
    sparse_steps: jax.Array | None = None,
) -> Stationarity:
    """`closeness` is the longest Newton step, as a share of `sizes`.

    A sparse H is held outside JAX, and `sparse_steps` then holds the solutions of `newton_equation`.
    """
    variable = jnp.maximum(local.variable, least_sizes)
    floored = Floored(variable, local.row if local.jacobian is None else times(jnp.abs(local.jacobian), variable))
    equation = newton_equation(problem, x, local, floored, closeness)
    residual, errors = equation.residual, jnp.abs(equation.residual.rows)
    steps = _newton_steps(problem, local, equation) if sparse_steps is None else sparse_steps
    step, (is_short, is_short_without_rounding) = steps[0], (jnp.abs(steps) <= closeness * sizes[None]).all(1)
    is_rounding = _is_rounding(problem, x, local, residual, sizes, step, is_sparse=sparse_steps is not None)
    is_small = is_rounding | (errors <= tol)
    lengths = jnp.abs(step) / sizes
    drops_only_rounding = (is_rounding | (equation.sides[1] == residual.rows)).all()
    is_near = is_rounding.all() | is_short | (is_short_without_rounding & drops_only_rounding)
    backward_errors = jnp.where(is_small, 0, errors / residual.magnitudes)
    blame = jnp.where(is_small.all(), jnp.where(is_rounding, 0, lengths), backward_errors)
    return Stationarity(is_small.all(), is_near, is_rounding.all(), step, jnp.argmax(blame).astype(jnp.int32))


def _is_rounding(
    problem: Problem,
    x: jax.Array,
    local: Linearization,
    residual: Residual,
    sizes: jax.Array,
    step: jax.Array,
    is_sparse: bool,
) -> jax.Array:
    """For each row. |H| |x| can mislead in two ways, so F is also taken a little way to either side along the step."""
    epsilon, errors = problem.players.epsilon, jnp.abs(residual.rows)
    rounding, zero = ROUNDING * epsilon * residual.magnitudes, _ZERO * epsilon * sizes
    reach = jnp.where(jnp.abs(x) <= zero, 4 * zero, 2 * ROUNDING * epsilon * jnp.abs(x))
    direction = jnp.nan_to_num(step / positive(reach))
    move = reach * (direction / positive(jnp.abs(direction).max()))
    points = jax.lax.map(problem.project_flat, jnp.stack([x - move, x + move]))
    ahead, behind = jax.lax.map(flat_gradient(problem), points) - local.gradient[None]

    # On a steep stretch or beside a pole, H promises a change that F does not make.
    promised = 0 if local.jacobian is None else jnp.abs(times(local.jacobian, points[0] - x))
    if is_sparse:
        promised = jnp.abs(exact_products(problem, inside(problem, x), points[:1] - x[None])[1][0])
    is_belied = (promised >= rounding / 2) & ~(jnp.abs(ahead) >= errors)
    # A variable at zero adds nothing to |H| |x|, though F may round it, as in sigmoid(x) − 1/2.
    seen = jnp.where(jnp.sign(ahead) == -jnp.sign(behind), jnp.minimum(jnp.abs(ahead), jnp.abs(behind)), 0)
    return (((errors <= rounding) & ~is_belied) | (errors <= seen / 2)) & (errors < jnp.inf)


def newton_equation(
    problem: Problem, x: jax.Array, local: Linearization, floored: Floored, closeness: ArrayLike
) -> NewtonEquation:
    residual = residual_of(problem, x, local)
    row = positive(jnp.maximum(local.row, jnp.abs(residual.rows)))
    # Some variables hold nothing but rounding, as empty roads do. Damped by their own sizes, they would be rigid.
    slope = jnp.minimum(row / local.variable, jnp.maximum(row, floored.row) / floored.variable)
    damping = _DAMPING * problem.players.epsilon / jnp.asarray(closeness) * slope
    looks_like_rounding = jnp.abs(residual.rows) <= ROUNDING * problem.players.epsilon * residual.magnitudes
    sides = jnp.stack([residual.rows, jnp.where(looks_like_rounding, 0, residual.rows)])
    return NewtonEquation(residual, sides, x - local.gradient / residual.stiffness, damping, row)


def _newton_steps(problem: Problem, local: Linearization, equation: NewtonEquation) -> jax.Array:
    """Without a matrix, each variable's own row stands for it. That can only make the step look shorter."""
    residual, sides, moved, damping, row = equation
    if local.jacobian is None:
        return sides / row[None] * local.variable[None]
    identity = jnp.eye(len(row), dtype=row.dtype)
    matrix = local.jacobian + identity * damping[:, None]
    if problem.has_sets:  # the Jacobian of r is J H + (I − J)/γ, with J that of the projection
        free, slopes = (problem.projection_slopes(moved, local.variable, rows) for rows in (matrix.T, identity))
        matrix = free.T + (identity - slopes) * residual.stiffness[:, None]
    factors, _ = factorise(matrix / row[:, None])
    return jax.vmap(factors.solve)(sides / row[None])
