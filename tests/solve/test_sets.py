import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import lrsga_jax as lrsga
from tests.reference import box, flat, iterate

METHODS = {
    "dense": lrsga.multi_lrsga(0.1, 1.0),
    "limited": lrsga.multi_lrsga(0.1, 1.0, memory=3, same_batch=True),
    "sga": lrsga.sga(0.1),
    "extragradient": lrsga.extragradient(0.1),
    "consensus": lrsga.consensus(0.1),
    "competitive": lrsga.competitive_gradient_descent(0.1),
    "descent": optax.sgd(0.1),
    "optimistic": optax.optimistic_gradient_descent(0.1),
}


def gradient(w):
    return w[0] + w[1] - 3, w[1] - w[0]


def test_projecting_the_plain_step_stops_short_of_the_equilibrium():
    def onto_box(updates, state, w):
        return (jnp.clip(w[0] + updates[0], -1, 1) - w[0], updates[1]), state

    wrong = optax.chain(lrsga.multi_lrsga(0.1, 1.0), optax.GradientTransformation(lambda _: (), onto_box))
    np.testing.assert_allclose(flat(iterate(gradient, wrong, (-0.5, -2.0), 2000)[0]), [1, 1.37], atol=0.01)
    game = lrsga.Game(w0=(-0.5, -2.0), gradient=gradient, projections=(box(-1, 1), None))
    np.testing.assert_allclose(flat(lrsga.solve(game, lrsga.multi_lrsga(0.1, 1.0)).w), [1, 1], atol=1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", METHODS)
def test_every_method_finds_it_and_evaluates_only_inside(name):
    def undefined_outside(w):
        return jax.tree.map(lambda g: jnp.where(abs(w[0]) <= 1, g, jnp.nan), gradient(w))

    game = lrsga.Game(w0=(-7.0, -2.0), gradient=undefined_outside, projections=(box(-1, 1), None))
    solution = lrsga.solve(game, METHODS[name])
    assert solution.status == lrsga.Status.CONVERGED
    np.testing.assert_allclose(flat(solution.w), [1, 1], atol=1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["dense", "limited", "sga", "extragradient"])
def test_a_loop_that_passes_the_projection_takes_the_steps_of_solve(name):
    def project(w):
        return box(-1, 1)(w[0]), w[1]

    game = lrsga.Game(w0=(-0.5, -2.0), gradient=gradient, projections=(box(-1, 1), None))
    w, _, path = iterate(gradient, lrsga.projected(METHODS[name]), game.w0, 600, projection_fn=project)
    np.testing.assert_allclose(flat(w), [1, 1], atol=1e-5)
    np.testing.assert_allclose(path[30], flat(lrsga.solve(game, METHODS[name], max_steps=30).w), atol=1e-12)


def test_gradient_descent_crosses_a_box_in_one_step_whatever_the_units():
    for scale in 1.0, 1e4:
        game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w, c: c * (w + 5), args=scale, bounds=(-1, 1))
        solution = lrsga.solve(game, optax.sgd(1 / scale))
        assert (solution.w.tolist(), solution.steps) == ([-1, -1], 1)


def test_a_run_that_presses_on_a_bound_can_stall(x64_off):
    game = lrsga.Game(w0=(0.0, 2.0), gradient=lambda w: (w[0] + 50, w[1] - 3), bounds=(0, None))
    solution = lrsga.solve(game, optax.sgd(0.01), tol=1e-6, max_steps=20_000)
    assert solution.status == lrsga.Status.STALLED
    np.testing.assert_allclose(flat(solution.w), [0, 3], atol=1e-4)


def test_a_random_matrix_game_matches_linear_programming():
    table = np.random.default_rng(0).standard_normal((6, 6))
    bounds = [(0, None)] * 6 + [(None, None)]
    program = linprog(np.eye(7)[6], np.c_[table.T, -np.ones(6)], np.zeros(6), [[1] * 6 + [0]], [1], bounds)
    solution = lrsga.solve(lrsga.games.matrix_game(table), lrsga.multi_lrsga(0.1, 1.0), tol=1e-9)
    np.testing.assert_allclose(solution.w[0], program.x[:6], atol=1e-7)


def test_one_projection_serves_each_row_in_a_sweep():
    targets = np.array([[3.0, 4.0], [0.3, 0.0], [0.0, -2.0]])
    game = lrsga.Game(
        w0=jnp.zeros((3, 2)), gradient=lambda w: w - targets, projections=optax.projections.projection_l2_ball
    )
    runs = lrsga.sweep(game, lrsga.multi_lrsga, {"learning_rate": [0.2, 0.5]}, tol=1e-9)
    np.testing.assert_allclose(runs.w[:, 0], [[0.6, 0.8, 0.3, 0, 0, -1]] * 2, atol=1e-8)


def test_a_gradient_below_the_spacing_of_w_is_not_taken_for_zero(x64_off):
    game = lrsga.Game(w0=jnp.full(2, 4096.0), gradient=lambda w: jnp.full(2, 1e-4), projections=jax.nn.relu)
    solution = lrsga.solve(game, optax.sgd(1.0))
    assert solution.status == lrsga.Status.STALLED
    assert solution.residual == pytest.approx(2**0.5 * 1e-4)
