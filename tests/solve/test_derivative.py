import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._game.constraints import Multipliers
from tests.reference import RandomGame, box, flat

PLAIN = RandomGame(0, [1, 1, 1], curvature=0)
OPTIMIZER = lrsga.multi_lrsga(0.2, 1.0)


def through_args(theta, **options):
    game = lrsga.Game(w0=jnp.zeros(3), gradient=lambda w, theta: PLAIN.jacobian @ w - theta, args=theta)
    return lrsga.solve(game, OPTIMIZER, **{"tol": 1e-10} | options)


def through_closure(theta):
    return lrsga.solve(lrsga.Game(w0=jnp.zeros(3), gradient=lambda w: PLAIN.jacobian @ w - theta), OPTIMIZER, tol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("solution", [through_args, through_closure])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_linear_game_under_jit_and_vmap(solution, mode):
    found = jax.jit(jax.vmap(mode(lambda theta: solution(theta).w)))(jnp.array([[1.0, 2, 3], [0, 0, 0]]))
    np.testing.assert_allclose(found, [np.linalg.inv(PLAIN.jacobian)] * 2, atol=1e-12)


def test_second_derivative_with_integer_args_and_a_trace():
    def root(theta):
        game = lrsga.Game(
            w0=(1.0, 1.0), gradient=lambda w, t, n: (w[0] ** 3 - t, w[1] - n * w[0]), args=(theta, jnp.array(2))
        )
        return lrsga.solve(game, optax.sgd(0.1), tol=1e-12, max_steps=1000, record_every=100).w[1]

    assert jax.jit(jax.grad(jax.grad(root)))(8.0) == pytest.approx(2 * -2 / 9 * 8 ** (-5 / 3))


def test_active_bounds_and_a_bound_that_moves():
    def point(theta):
        def gradient(w):
            return w[0] + w[1] - theta[0], w[1] - 2 * w[0]

        game = lrsga.Game(w0=(0.0, 0.0), gradient=gradient, projections=(box(-1, theta[1]), None))
        return jnp.array(lrsga.solve(game, OPTIMIZER, tol=1e-10).w)

    found = jax.jit(jax.vmap(jax.jacrev(point)))(jnp.array([[9.0, 1.0], [1.0, 1.0]]))
    np.testing.assert_allclose(found, [[[0, 1], [0, 2]], [[1 / 3, 0], [2 / 3, 0]]], atol=1e-9)


@functools.partial(jax.jit, static_argnums=0)
def slope_and_point(game, theta):
    def twice(t):
        return (jnp.hstack(lrsga.solve(game(t), lrsga.multi_lrsga(0.1, 1.0), tol=1e-11).w),) * 2

    return jax.jacrev(twice, has_aux=True)(theta)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("game", "theta"),
    [
        (lrsga.games.cournot, 3.0),
        (lrsga.games.cournot, 60.0),  # the dearest firms leave the market
        (lambda t: lrsga.games.matrix_game(jnp.array([[t, 1, -1], [-1, 0, 1], [1, -1, 0]])), 0.0),
    ],
)
def test_against_finite_differences(game, theta):
    (slope, _), (_, above), (_, below) = (jax.device_get(slope_and_point(game, theta + h)) for h in (0, 1e-4, -1e-4))
    np.testing.assert_allclose(slope, (above - below) / 2e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_what_has_no_derivative_gets_nan(mode):
    def unfinished(theta, rate):
        game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w: w - theta)
        return lrsga.solve(game, optax.sgd(rate), max_steps=2).w[0]

    def on_a_line_of_equilibria(theta):
        return lrsga.solve(lrsga.Game(w0=jnp.ones(2), gradient=lambda w: jnp.full(2, w.sum() - theta)), OPTIMIZER).w[0]

    def on_a_curve_of_equilibria(theta):
        return lrsga.solve(lrsga.Game((lambda w: (w[0] * w[1] - theta) ** 2,) * 2, (1.0, 0.5)), optax.sgd(0.1)).w[0]

    assert np.isnan(jax.jit(mode(on_a_curve_of_equilibria))(1.0))
    assert np.isnan(flat(jax.jit(mode(unfinished, (0, 1)))(3.0, 0.1))).all()
    assert np.isnan(jax.jit(mode(on_a_line_of_equilibria))(3.0))
    assert np.isnan(jax.jit(mode(lambda theta: through_args(theta).residual))(jnp.ones(3))).all()


@pytest.mark.slow
def test_a_large_game_forms_no_matrix_and_stores_no_steps():
    d, theta = 6000, jnp.linspace(0, 1, 6000)

    def total(theta):
        game = lrsga.Game(
            w0=jnp.zeros((2, d // 2)), gradient=lambda w: w + jnp.stack([w[1], -w[0]]) - theta.reshape(2, -1)
        )
        return lrsga.solve(game, lrsga.multi_lrsga(0.3, 1.0, memory=2), tol=1e-9, max_steps=10**9).w[0].sum()

    compiled = jax.jit(jax.grad(total)).lower(theta).compile()
    np.testing.assert_allclose(compiled(theta), np.repeat([0.5, -0.5], d // 2), atol=1e-9)
    assert compiled.memory_analysis().temp_size_in_bytes < 300 * d * 8


@pytest.mark.slow
def test_a_failed_run_under_vmap_spoils_no_other_derivative():
    def ends(shared, starts):
        game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w: jnp.sqrt(w * shared) - 2)  # w = 4/shared
        return jax.vmap(lambda w0: lrsga.solve(game, w0=w0))(starts).w[:, 0]

    starts = jnp.array([[1.0, 1.0], [-1.0, 1.0], [5.0, 3.0]])
    np.testing.assert_allclose(jax.jit(jax.jacrev(ends))(2.0, starts), [-1, np.nan, -1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 2])
def test_large_losses_soften_no_constraint_of_a_large_game(copies):
    """All share a budget, so each gets an equal part of its rise. Copies of it leave their multipliers free."""
    size, weight = 1300, 1e14
    wanted = jnp.linspace(1, 2, size)[None]

    def end(budget):
        game = lrsga.Game(
            w0=wanted - 0.5,
            gradient=lambda w: weight * (w - wanted),
            inequalities=lambda w: jnp.full(copies, w.sum() - budget),
        )
        prices = Multipliers(jnp.full(copies, weight / 2 / copies))
        solution = lrsga.solve(game, w0=lrsga.Solution(game.w0, 0, 0, 0.0, multipliers=prices))
        return solution.w, solution.multipliers.inequalities

    shares, prices = jax.jit(jax.jacfwd(end))(float(size))
    np.testing.assert_allclose(shares, 1 / size, rtol=1e-6)
    np.testing.assert_allclose(prices, -weight / size if copies == 1 else np.nan, rtol=1e-6)
