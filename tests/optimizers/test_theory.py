"""The paper's lemmas and theorem, on seeded random games of 2 to 8 players."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrsga_jax as lrsga
from tests.reference import RandomGame, blocks, flat, skew_estimate

SIZES = [(1, 1), (3, 2), (2, 1, 3), (1, 2, 1, 2, 2), (1, 2, 1, 1, 3, 1, 2, 1)]
games = st.builds(RandomGame, st.integers(0, 2**32), st.sampled_from(SIZES), rotation=st.floats(0, 3))
norm = functools.partial(np.linalg.norm, ord=2)


@jax.jit
def two_updates(matrix, first, second):
    optimizer = lrsga.scale_by_multi_lrsga(1.0, initial_matrix=matrix)
    direction, state = optimizer.update(first[1], optimizer.init(first[0]), first[0])
    return direction, optimizer.update(second[1], state, second[0])[1].matrices


def after_one_pair(game, matrix, w, new):
    return two_updates(matrix, *((game.split(x), game.split(game.gradient(x))) for x in (w, new)))[1]


def applied_skew(game, matrix):
    """Â, read off the optimizer column by column."""
    identity, w = np.eye(len(matrix)), game.split(game.start)
    return identity - np.array([flat(two_updates(matrix, (w, game.split(e)), (w, w))[0]) for e in identity]).T


@pytest.mark.slow
@given(games, st.floats(-4, 0.5))
def test_secant_equation_and_drift_bound(game, exponent):
    w, new = 10**exponent * game.random.standard_normal((2, len(game.start)))
    matrix = game.jacobian + 10**exponent * game.random.standard_normal(game.jacobian.shape)
    allowed = 2 * (2 * game.curvature) * max(norm(w), norm(new))
    for rows, updated in zip(blocks(game.sizes), jax.device_get(after_one_pair(game, matrix, w, new)), strict=True):
        np.testing.assert_allclose(updated @ (new - w), (game.gradient(new) - game.gradient(w))[rows], atol=1e-12)
        assert norm(updated - game.jacobian[rows]) <= norm((matrix - game.jacobian)[rows]) + allowed


@given(games, st.floats(1e-3, 10))
def test_skewness_and_the_error_bound(game, delta):
    errors = [game.random.standard_normal((size, len(game.start))) for size in game.sizes]
    matrix = game.jacobian + np.concatenate([delta * error / norm(error) for error in errors])
    skew = applied_skew(game, matrix)
    np.testing.assert_allclose(skew, -skew.T, atol=1e-12)
    np.testing.assert_allclose(
        skew, skew_estimate([matrix[rows] for rows in blocks(game.sizes)], game.sizes), atol=1e-12
    )
    assert norm(skew - game.skew) <= (len(game.sizes) - 1) * delta


@functools.partial(jax.jit, static_argnums=0)
def distances(sizes, jacobian, curvature, eta, tau, matrix, w):
    def split(x):
        return tuple(x[rows] for rows in blocks(sizes))

    optimizer = lrsga.multi_lrsga(eta, tau, initial_matrix=matrix)

    def step(carry, _):
        x, state = carry
        updates, state = optimizer.update(split(jacobian @ x + curvature * jax.numpy.sin(x) ** 2), state, split(x))
        return (x + jax.numpy.concatenate(updates), state), jax.numpy.linalg.norm(x)

    return jax.lax.scan(step, (w, optimizer.init(split(w))), length=300)[1]


@given(games, st.floats(0.05, 1), st.floats(0.05, 2))
def test_linear_convergence_under_the_theorems_hypotheses(game, eta, tau):
    identity, others = np.eye(len(game.start)), len(game.sizes) - 1
    lipschitz = norm(game.jacobian) + game.curvature

    def contraction():
        return norm(identity - eta * (identity - tau * game.skew) @ game.jacobian)

    for _ in range(60):  # the paper shows that such rates exist
        if contraction() < 1 and eta * tau * others * lipschitz < 1:
            break
        eta, tau = 0.7 * eta, 0.9 * tau
    else:
        pytest.fail("no rates meet the conditions")
    gap = 1 - contraction()
    matrix = game.jacobian + 0.01 * gap * game.random.standard_normal(identity.shape) / len(identity)
    found = distances(game.sizes, game.jacobian, game.curvature, eta, tau, matrix, 1e-3 * gap * game.start)
    assert (found <= found[0] * (1 - gap / 2) ** np.arange(300) * (1 + 1e-12)).all()
