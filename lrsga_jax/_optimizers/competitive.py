"""Competitive gradient descent, in its polymatrix form for any number of players.

Its step solves (I + η H_o) x = F. A solution is refined with its own residual, and the size of that correction
estimates its error. One that stays inexact becomes NaN, so that it never passes for a step.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.linear import RESTART, VectorFn, factorise, gmres, map_indices, norm, positive, times
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._optimizers.common import Rate, sum_over
from lrsga_jax._optimizers.frame import Call, correcting, descend

_LARGEST_MATRIX = 4096  # variables, up to which the system may be formed
_USUAL_ITERATIONS = 10  # of GMRES, each of which takes one product with H a player
_MOST_PASSES = 5  # of GMRES: one to solve, and the others to refine
# Shares of the precision's digits: those that a pass of GMRES gains, and those that a correction must leave alone.
_PASS_DIGITS = 0.4
_SETTLED_DIGITS = 1 / 3


class _Refinement(NamedTuple):
    passes: int | jax.Array  # of GMRES, so far
    x: jax.Array
    is_settled: bool | jax.Array  # the last correction was small


def competitive_gradient_descent(learning_rate: Rate) -> optax.GradientTransformationExtraArgs:
    """Competitive gradient descent: w ← w − η (I + η H_o)⁻¹ F, where H_o is H without its diagonal blocks.

    `update` needs `gradient_fn=F`. With up to ten variables a player, the system is formed and factorised. Larger
    ones go to GMRES, and up to 4,096 variables they are factorised where that fails. If the system is singular, or
    too hard for the precision or for GMRES, the step is NaN and a run ends `DIVERGED`. A lower rate makes it easier.

    Reference:
        Ma et al., "Polymatrix competitive gradient descent", arXiv:2111.08565. For two players it is
        the method of Schäfer and Anandkumar, arXiv:1905.12103.

    Example:
        >>> lrsga.solve(lrsga.games.bilinear(), lrsga.competitive_gradient_descent(2.0)).status.name
        'CONVERGED'
    """

    def direction(call: Call, rate: jax.Array) -> PyTree:
        players = call.players
        _, jacobian = jax.linearize(players.in_flat(call.gradient_fn()), players.flatten(call.w))
        target = players.flatten(call.gradient)
        scale = _power_of_two_near(target)
        return players.unflatten(scale * _solution(jacobian, rate, players, target / scale))

    # The rate is one for all players, since it also weighs their interaction.
    correction = correcting("Competitive gradient descent", direction, learning_rate, "learning_rate")
    return optax.chain(correction, descend(learning_rate))


def _power_of_two_near(vector: jax.Array) -> jax.Array:
    """Dividing by it changes no digit. Near underflow a residual loses digits, and a right step would be refused."""
    tiny = jnp.finfo(vector.dtype).tiny
    largest = jnp.clip(jax.lax.stop_gradient(jnp.abs(vector).max()), tiny, 1 / (4 * tiny))
    return largest / jnp.frexp(largest)[0]


def _solution(jacobian: VectorFn, rate: jax.Array, players: Players, target: jax.Array) -> jax.Array:
    """x with (I + rate H_o) x = target, where `jacobian` multiplies by H."""
    size = players.dimension
    owners = jnp.asarray(players.owners)

    def matrix() -> jax.Array:
        def column(index: jax.Array) -> jax.Array:
            unit = jax.nn.one_hot(index, size, dtype=target.dtype)
            return jnp.where(owners == owners[index], unit, rate * jacobian(unit))

        return map_indices(column, size, size).T

    if size <= min(_USUAL_ITERATIONS * players.count, _LARGEST_MATRIX):
        return _by_factors(matrix(), target)

    def solve(operator: VectorFn, target: jax.Array, is_transposed: bool = False) -> jax.Array:
        if size > _LARGEST_MATRIX:
            return _by_gmres(operator, target, players)
        # GMRES gets about as many products as the matrix would take.
        x = _by_gmres(operator, target, players, cycles=math.ceil(size / (players.count * RESTART)))
        return jax.lax.cond(
            jnp.isfinite(x).all(), lambda: x, lambda: _by_factors(matrix().T if is_transposed else matrix(), target)
        )

    def operator(vector: jax.Array) -> jax.Array:
        def own_rows(player: jax.Array) -> jax.Array:
            """A player's rows of H_o times the vector, by one product with H."""
            is_own = owners == player
            return jnp.where(is_own, jacobian(jnp.where(is_own, 0, vector)), 0)

        return vector + rate * sum_over(own_rows, players.count, size)

    return jax.lax.custom_linear_solve(operator, target, solve, functools.partial(solve, is_transposed=True))


def _by_factors(matrix: jax.Array, target: jax.Array) -> jax.Array:
    factors, _ = factorise(matrix)
    x = factors.solve(target)
    correction = factors.solve(target - times(matrix, x))
    # Near a singular system the correction can be small by luck. What the rounding of x does to the solution cannot.
    error = jnp.abs(correction) + jnp.abs(factors.solve(jnp.finfo(x.dtype).eps * x))
    return (x + correction) * jnp.where(_is_settled(x, error), 1, jnp.nan)


def _by_gmres(operator: VectorFn, target: jax.Array, players: Players, **limits: int) -> jax.Array:
    # GMRES sees only the largest entries, so each player is measured in the size of their own rows.
    units = players.pooled(jnp.maximum(jnp.abs(target), jnp.abs(operator(target))), "max")
    units = jnp.where(units > 0, units, positive(units.max()))
    tol = float(jnp.finfo(target.dtype).eps) ** _PASS_DIGITS

    def scaled(x: jax.Array) -> jax.Array:
        return operator(x * units) / units

    def refine(now: _Refinement) -> _Refinement:
        residual = target / units - scaled(now.x)
        goal = tol * norm(residual)
        correction, _ = gmres(scaled, residual, goal=goal, needed=goal, **limits)
        x = now.x + correction
        return _Refinement(now.passes + 1, x, _is_settled(x, correction))

    def goes_on(now: _Refinement) -> jax.Array:
        return (now.passes < _MOST_PASSES) & jnp.isfinite(now.x).all() & ~now.is_settled

    end = jax.lax.while_loop(goes_on, refine, _Refinement(0, jnp.zeros_like(target), False))
    return jnp.where(end.is_settled, end.x * units, jnp.nan)


def _is_settled(x: jax.Array, error: jax.Array) -> jax.Array:
    return norm(error) <= float(jnp.finfo(x.dtype).eps) ** _SETTLED_DIGITS * norm(x)
