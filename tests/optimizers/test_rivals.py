import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from tests.reference import RandomGame, flat, iterate


@pytest.mark.slow_after_first
@pytest.mark.parametrize("sizes", [[1, 1], [2, 1, 3, 1], [15, 1, 14]], ids=str)
@pytest.mark.parametrize("name", ["sga", "extragradient", "consensus", "competitive"])
def test_closed_form_on_a_quadratic_game(name, sizes):
    plain = RandomGame(0, sizes, curvature=0)
    jacobian, identity, eta = plain.jacobian, np.eye(sum(sizes)), 0.3
    mixed = jacobian * (plain.owners[:, None] != plain.owners)
    optimizer, factor = {
        "sga": (lrsga.sga(eta, 0.7), identity - 0.7 * plain.skew),
        "extragradient": (lrsga.extragradient(eta), identity - eta * jacobian),
        "consensus": (lrsga.consensus(eta, 0.4), identity + 0.4 * jacobian.T),
        "competitive": (lrsga.competitive_gradient_descent(eta), np.linalg.inv(identity + eta * mixed)),
    }[name]
    # So small that a solver with an absolute threshold would return zero.
    start = 1e-20 * plain.start
    w, *_ = iterate(lambda w: plain.split(jacobian @ jnp.concatenate(w)), optimizer, plain.split(start), 3)
    expected = np.linalg.matrix_power(identity - eta * factor @ jacobian, 3) @ start
    np.testing.assert_allclose(flat(w), expected, rtol=0, atol=1e-30)


@pytest.mark.parametrize(("own", "sign"), [(1.0, 1), (-1.0, -1)])
def test_alignment_flips_the_correction_near_an_unstable_point(own, sign):
    jacobian, w = np.array([[own, 2], [-2, own]]), np.ones(2)
    adjust = lrsga.scale_by_sga(0.5, align=True)
    direction, _ = adjust.update(jacobian @ w, adjust.init(w), w, gradient_fn=lambda w: jacobian @ w)
    np.testing.assert_allclose(direction, (np.eye(2) - sign * 0.5 * (jacobian - jacobian.T) / 2) @ jacobian @ w)


@functools.partial(jax.jit, static_argnums=0)
def competitive_step(split, jacobian, gradient, rate):
    def gradient_fn(w):
        return tuple(jnp.split(jacobian @ jnp.concatenate(w), [split]))

    optimizer, parts = lrsga.competitive_gradient_descent(rate), tuple(jnp.split(gradient, [split]))
    return jnp.concatenate(optimizer.update(parts, optimizer.init(parts), parts, gradient_fn=gradient_fn)[0])


# The narrow games are factorised at once. GMRES solves the wide ones at low rates, and leaves the others to factors.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "dtype", "limit"),
    [
        (3, "float32", 2e-3),
        (60, "float32", 2e-3),
        pytest.param(8, "float64", 1e-8, marks=pytest.mark.slow),
        pytest.param(300, "float64", 1e-8, marks=pytest.mark.slow),
    ],
)
def test_the_competitive_step_solves_hard_systems(width, dtype, limit):
    random = np.random.default_rng(width)
    for rate, condition, sign, unit in itertools.product([0.01, 1, 100], [1, 1e6], [-1, 1], [1, 1e-6]):
        left, right = (np.linalg.qr(random.normal(size=(width, width)))[0] for _ in range(2))
        table = 3 * left * np.geomspace(1, 1 / condition, width) @ right
        own = random.normal(size=(width, width))
        mixed = np.block([[0 * own, table], [sign * table.T, 0 * own]])
        # The first player's losses are in small units, and the second's in large ones.
        units = np.repeat([unit, 1 / unit], width)
        mixed = (units[:, None] * mixed).astype(dtype)
        gradient = (units * random.normal(size=2 * width)).astype(dtype)
        found = competitive_step(width, mixed + np.kron(np.eye(2), own).astype(dtype), gradient, rate)
        scale = np.repeat([unit, 1], width)  # which takes the units out again
        balanced = np.eye(2 * width) + rate * mixed.astype(float) * scale / scale[:, None]
        expected = -rate * scale * np.linalg.solve(balanced, gradient / scale)
        for part, exact in zip(np.split(found, 2), np.split(expected, 2), strict=True):
            assert np.linalg.norm(part - exact) <= limit * np.linalg.norm(exact), (rate, condition, sign, unit)


@pytest.mark.slow
def test_a_competitive_step_too_large_to_factorise_is_right_or_nan():
    @jax.jit
    def step(slopes, w):
        optimizer = lrsga.competitive_gradient_descent(1.0)
        return optimizer.update(w, optimizer.init(w), w, gradient_fn=lambda w: slopes * w[::-1])[0]

    random = np.random.default_rng(0)
    gradient, spread = random.normal(size=(2, 2100)), random.uniform(size=2100)
    slopes = np.stack([20 * spread, -20 * spread])
    expected = (slopes * gradient[::-1] - gradient) / (1 - slopes.prod(0))
    np.testing.assert_allclose(step(slopes, gradient), expected, rtol=1e-6)
    # With equal signs, the eigenvalues crowd around zero.
    assert np.isnan(step(abs(slopes), gradient)).all()


@pytest.mark.parametrize("width", [3, 60])
def test_a_nearly_singular_competitive_step_is_right_or_nan(width):
    random, errors = np.random.default_rng(1), []
    for gap in np.geomspace(1e-1, 1e-8, 90):
        table = random.normal(size=(width, width))
        table *= (1 - gap) / np.linalg.norm(table, 2)
        mixed = np.block([[0 * table, table], [table.T, 0 * table]]).astype("float32")
        gradient = random.normal(size=2 * width).astype("float32")
        expected = -np.linalg.solve(np.eye(2 * width) + mixed, gradient)
        errors.append(np.linalg.norm(competitive_step(width, mixed, gradient, 1) - expected) / np.linalg.norm(expected))
    assert np.isfinite(errors[:30]).all() and np.nanmax(errors) < 0.01


def test_a_singular_competitive_step_ends_the_run():
    game = lrsga.Game(lambda w: w * w[::-1], np.array([1.0, 2.0]))
    solution = lrsga.solve(game, lrsga.competitive_gradient_descent(1.0))
    assert (solution.status, solution.steps) == (lrsga.Status.DIVERGED, 1)
    assert "could not solve for its step" in solution.message


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 10.0])
def test_the_derivative_of_a_wide_competitive_step(rate):
    random = np.random.default_rng(0)
    jacobian, (gradient, weights) = random.normal(size=(120, 120)), random.normal(size=(2, 120))
    system = np.eye(120) + rate * jacobian * np.kron(1 - np.eye(2), np.ones((60, 60)))
    slope = jax.grad(lambda gradient: weights @ competitive_step(60, jacobian, gradient, rate))(gradient)
    np.testing.assert_allclose(slope, -rate * np.linalg.solve(system.T, weights), rtol=1e-6)


def test_the_competitive_step_is_solved_down_to_underflow():
    matrix = np.float32([[1, 2], [-3, 1]])
    optimizer = lrsga.competitive_gradient_descent(0.3)

    def step(w):
        return optimizer.update(matrix @ w, optimizer.init(w), w, gradient_fn=lambda w: matrix @ w)[0]

    points = np.float32(np.random.default_rng(0).normal(size=(200, 2)) * np.geomspace(1e-39, 1e-33, 200)[:, None])
    expected = -0.3 * np.linalg.solve([[1, 0.6], [-0.9, 1]], matrix.astype(float) @ points.T).T
    np.testing.assert_allclose(jax.jit(jax.vmap(step))(points), expected, rtol=1e-5, atol=5e-38)


@pytest.mark.slow
def test_the_competitive_step_and_its_derivative_for_more_players_than_one_batch_holds():
    random = np.random.default_rng(0)
    jacobian = random.normal(size=(385, 385)) / 20
    gradient, weights = random.normal(size=(2, 35, 11))
    system = np.eye(385) + 0.1 * jacobian * np.kron(1 - np.eye(35), np.ones((11, 11)))
    optimizer = lrsga.competitive_gradient_descent(0.1)

    def gradient_fn(w):
        return (jacobian @ w.ravel()).reshape(w.shape)

    def weighted_step(gradient):
        step, _ = optimizer.update(gradient, optimizer.init(weights), weights, gradient_fn=gradient_fn)
        return (weights * step).sum(), step

    slope, step = jax.jit(jax.grad(weighted_step, has_aux=True))(gradient)
    np.testing.assert_allclose(step.ravel(), -0.1 * np.linalg.solve(system, gradient.ravel()), atol=1e-9)
    np.testing.assert_allclose(slope.ravel(), -0.1 * np.linalg.solve(system.T, weights.ravel()), atol=1e-9)


@pytest.mark.slow
def test_solve_takes_a_competitive_step_that_is_too_large_to_factorise(x64_off):
    start = np.random.default_rng(0).normal(size=(2, 2100))
    jacobian = np.array([[1.0, 2.0], [-2.0, 1.0]])
    game = lrsga.Game(gradient=lambda w: jacobian @ w, w0=start)
    solution = lrsga.solve(game, lrsga.competitive_gradient_descent(0.1), max_steps=1)
    system = np.eye(2) + 0.1 * (jacobian - np.eye(2))
    np.testing.assert_allclose(solution.w, start - 0.1 * np.linalg.solve(system, jacobian @ start), atol=1e-4)
