"""F and its Jacobian H at one point, in flat coordinates, and Newton's equation there.

H comes from JAX where that is certain to be true, and otherwise from differences. It is held in one of several ways,
which all have the methods of `Dense`: as a matrix, as `Products` for a large game, as SciPy's sparse matrix, or as the
implicit step's estimate. So whatever steps or tests with H is written once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common import linear
from lrsga_jax._common.linear import BATCH_NUMBERS, Array, VectorFn, namespace, one_norm, positive, times
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.residual import Residual, Sets
from lrsga_jax._game.scaling import Units
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._jaxpr.equations import largest_array

LARGEST_DENSE = 1200  # variables, past which factorising a d × d matrix costs more than it saves
_PROBES = 4  # products that estimate |H| v
_DIFFERENCE_DIGITS = 0.4  # a difference moves a variable by ε to this power of its size
_BLOCKED = 10  # a move that the sets shorten by this factor measures nothing
_UNTRUE = 0.03  # the share by which a product must miss its difference for the derivative to count as untrue
_LEFT_OVER = 1e-3  # what GMRES may leave of a typical row, in that row's unit
_CYCLES = 5  # of GMRES

Jacobian: TypeAlias = Any  # `Dense`, or anything with its methods


class System(NamedTuple):
    """All but H of K = (H + D) J + S (I − J), which is the Jacobian of Robinson's normal map."""

    units: Units
    damping: Array  # the diagonal D
    stiffness: Array  # the diagonal S
    slopes: VectorFn | None  # applies J, the Jacobian of the projection, to each row of a matrix

    def free(self, vector: Array) -> Array:
        """J times the vector, which is the part of it that the sets let through."""
        return vector if self.slopes is None else self.slopes(vector[None])[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    matrix: Any

    def times(self, vector: Array) -> Array:
        return times(self.matrix, vector)

    def spread(self, sizes: Array) -> Array:
        """|H| times the sizes: how much moves of those sizes can change each row."""
        return times(abs(self.matrix), sizes)

    def spread_back(self, weights: Array) -> Array:
        """|H|ᵀ times the weights."""
        return times(abs(self.matrix).T, weights)

    def squared(self, units: Units) -> "Dense":
        """The squares of its entries, in those units."""
        return Dense((self.matrix * units.variable[None] / units.row[:, None]) ** 2)

    def own_times(self, owners: np.ndarray, vector: Array) -> Array:
        """With the players' own blocks alone."""
        traced = jnp.asarray(owners)
        return times(jnp.where(traced[:, None] == traced[None], self.matrix, 0), vector)

    def blank_factors(self) -> Any:
        return linear.blank_factors(len(self.matrix), self.matrix.dtype)

    def factorise(self, system: System) -> tuple[Any, Array]:
        """K's factors, and whether its determinant is positive."""
        identity = jnp.eye(len(self.matrix), dtype=self.matrix.dtype)
        matrix = self.matrix + identity * system.damping[:, None]
        if system.slopes is not None:  # J is symmetric, so applying it to the rows multiplies from the right
            matrix = system.slopes(matrix) + (identity - system.slopes(identity)) * system.stiffness[:, None]
        return linear.factorise(matrix / system.units.row[:, None])

    def solve(self, factors: Any, system: System, target: Array) -> Array:
        """K⁻¹ times the target."""
        return factors.solve(target / system.units.row)


@dataclasses.dataclass
class Products:
    """An H that is never formed. It lives within one trace, and counts the products that it makes."""

    of_rows: VectorFn  # H times each row of a matrix
    count: Any = 0
    spread_back = None

    def times(self, vector: Array) -> Array:
        self.count += 1
        return self.of_rows(vector[None])[0]

    def spread(self, sizes: Array) -> Array:
        """An estimate, from random moves. Their entries differ in size, so that no row cancels by its structure."""
        self.count += _PROBES
        moves = jax.random.normal(jax.random.key(0, impl="threefry2x32"), (_PROBES, len(sizes)), sizes.dtype)
        return abs(self.of_rows(moves * sizes[None])).max(0)

    def factorise(self, system: System) -> tuple[None, bool]:
        return None, True

    def solve(self, factors: None, system: System, target: Array) -> Array:
        """By GMRES, and NaN if that fails."""
        variable, row = system.units
        # GMRES sees only the residual. If a row's unit came from a neighbour in tiny units, the error of the row's own
        # variable would not show. So it is at most what the row feels when all are off by as much, in even units.
        even = 1 / positive(self.spread(jnp.ones_like(row)))
        row = jnp.minimum(row, (self.spread(even) / even + system.damping) * variable)

        def product(scaled: Array) -> Array:
            move = scaled * variable
            free = system.free(move)
            return (self.of_rows(free[None])[0] + system.damping * free + system.stiffness * (move - free)) / row

        goal = _LEFT_OVER * len(target) ** 0.5
        scaled, count = linear.gmres(product, target / row, goal=goal, needed=goal, cycles=_CYCLES)
        self.count += count
        return scaled * variable


class Linearization(NamedTuple):
    x: Array
    gradient: Array
    jacobian: Jacobian

    def residual(self, sets: Sets, sizes: Array) -> Residual:
        """Each row's terms are |H| |x| + |F|, as in the componentwise backward error of Oettli and Prager."""
        return sets.residual(self.x, self.gradient, self.jacobian.spread(abs(self.x)) + abs(self.gradient), sizes)


def newton_step(jacobian: Jacobian, system: System, factors: Any, residual: Array) -> Array:
    """The δ with (J (H + D) + S (I − J)) δ = r. That is the Jacobian of the natural residual, and K's factors serve."""
    if system.slopes is None:
        return jacobian.solve(factors, system, residual)
    held = residual / system.stiffness
    return held + system.free(jacobian.solve(factors, system, residual - jacobian.times(held) - system.damping * held))


def flat_gradient(problem: Problem) -> VectorFn:
    return problem.players.in_flat(problem.gradient)


def exact_products(problem: Problem, x: Array, directions: Array) -> Array:
    """H times each row of `directions`, in bounded memory."""
    batch = max(1, BATCH_NUMBERS * _PROBES // max(len(x), largest_array(problem.game_gradient.code)))
    return jax.lax.map(lambda row: jax.jvp(flat_gradient(problem), (x,), (row,))[1], directions, batch_size=batch)


def _differences(problem: Problem, x: Array, gradient: Array, sizes: Array, directions: Array) -> Array:
    """The same from both sides, within the sets. Each entry is the smaller slope, so a jump never counts as one."""
    lower, upper = problem.box
    half_width = jnp.where(upper > lower, (upper - lower) / 2, jnp.inf)  # within which one side has room
    moves = jnp.minimum(problem.players.epsilon**_DIFFERENCE_DIGITS * sizes, half_width)

    def slope(direction: Array) -> Array:
        length = 1 / positive(abs(direction / moves).max())
        moved = problem.project_flat(x + length * direction)
        change = (flat_gradient(problem)(moved) - gradient) / length
        is_blocked = _BLOCKED * one_norm(moved - x) < length * one_norm(direction)
        return jnp.where(is_blocked | jnp.isnan(change), jnp.inf, change)

    forwards, backwards = jnp.split(jax.lax.map(slope, jnp.concatenate([directions, -directions])), 2)
    return jnp.where(abs(forwards) <= abs(backwards), forwards, -backwards)


def product_cost(problem: Problem) -> int:
    """In evaluations of F."""
    return 1 if problem.derivative is Derivative.CERTAIN else 2


def linearize(problem: Problem, x: Array, sizes: Array, largest_dense: int = LARGEST_DENSE) -> Linearization:
    """The problem must be `differentiable`. Differences need the variables' `sizes`, where zero stands for unknown."""
    sets = Sets.of(problem)
    point = sets.inside(x)
    gradient = flat_gradient(problem)(point)

    def products(directions: Array) -> Array:
        if problem.derivative is Derivative.CERTAIN:
            found = exact_products(problem, point, directions)
        else:
            found = _differences(problem, point, gradient, positive(sizes), directions)
        return jnp.where(jnp.isfinite(found), found, 0)  # an infinite curvature counts as none

    jacobian = Dense(products(jnp.eye(len(x), dtype=x.dtype)).T) if len(x) <= largest_dense else Products(products)
    return cleaned(sets, Linearization(x, gradient, jacobian), problem.is_defined(problem.players.unflatten(x)))


def cleaned(sets: Sets, local: Linearization, is_defined: Array) -> Linearization:
    """F is NaN where a loss is. And a row that is nothing but the doing of `Sets.inside` is zero."""
    x, gradient, jacobian = local
    xp = namespace(x)
    if sets.box is not None and jacobian.spread_back is not None:
        inset = sets.inside(x) - x
        is_inset_alone = abs(gradient - jacobian.times(inset)) <= 4 * sets.players.epsilon * jacobian.spread(abs(inset))
        gradient = xp.where(is_inset_alone, 0, gradient)
    return local._replace(gradient=xp.where(is_defined, gradient, xp.nan))


def has_true_derivative(function: VectorFn, project: Callable, x: Array, sizes: Array, epsilon: float) -> Array:
    """Whether JAX's slope is that of the function, beyond rounding, towards a point of the sets on either side of x.

    It is taken halfway, so a kink at x does not matter. One that lies in between spoils only that one side.
    """

    def agrees(side: Array) -> Array:
        move = project(x + side * 2 * epsilon ** (1 / 3) * positive(sizes) * linear.uneven(x)) - x
        _, slope = jax.jvp(function, (x + move / 2,), (move / 2,))
        near = function(x + move / 4)
        change = function(x + 3 * move / 4) - near
        rounding = 16 * epsilon * (abs(near) + abs(slope) * epsilon**-_DIFFERENCE_DIGITS)
        return (abs(change - slope) <= _UNTRUE * (abs(slope) + abs(change)) + rounding).all() & move.any()

    return jax.lax.map(agrees, jnp.array([1, -1], x.dtype)).any()
