"""The implicit step in a user's own loop. tests/solve/test_no_rates.py has it inside `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._common import linear
from tests.reference import RandomGame, flat, is_finite


def play(optimizer, gradient, w, steps, **extra):
    """The last state, and every point at which F was evaluated. `gradient` also gets the step."""

    def step(carry, count):
        w, state = carry
        updates, state = optimizer.update(gradient(w, count), state, w, **extra)
        return (optax.apply_updates(w, updates), state), w

    (_, state), path = jax.jit(lambda w: jax.lax.scan(step, (w, optimizer.init(w)), jnp.arange(steps)))(w)
    return state, path


def test_probes_measure_the_jacobian_and_each_step_is_backward_euler():
    plain = RandomGame(1, [1] * 5, curvature=0)
    state, path = play(lrsga.implicit_lrsga(), lambda w, _: plain.jacobian @ w, jnp.asarray(plain.start), 9)
    np.testing.assert_allclose(np.concatenate(state.matrices), plain.jacobian, atol=1e-8)
    np.testing.assert_allclose(path[:6], np.tile(plain.start, (6, 1)), rtol=1e-5)
    # F(z) = −G (z − w)/η, with one positive G and an η that grows tenfold while the model is exact.
    points = np.array([plain.start, *path[6:]])
    damping = -(points[1:] @ plain.jacobian.T) / np.diff(points, axis=0)
    assert (damping > 0).all()
    np.testing.assert_allclose(damping[:-1] / damping[1:], 10, rtol=1e-4)


def test_a_given_matrix_spares_the_probes():
    game = lrsga.games.random_monotone(10, 3)
    solution = lrsga.solve(game, lrsga.implicit_lrsga(initial_matrix=game.jacobian))
    assert (
        solution.status == 0 and solution.steps < 15 and solution.evaluations == solution.steps + 31 + 35
    )  # the matrix, and the last test


@pytest.mark.slow
@pytest.mark.parametrize(("memory", "dtype"), [(None, "float64"), (None, "float32"), (4, "float32")])
def test_with_sets_it_comes_to_rest_and_wakes_when_the_game_changes(memory, dtype, monkeypatch):
    if memory:  # large games have branches of their own for probing and waking
        monkeypatch.setattr(linear, "_LARGE", 0)

    def gradient(w, count):
        return jnp.array([w[0] + w[1] - jnp.where(count < 2000, 3.1, 0.7), w[1] - w[0] / 3], dtype)

    optimizer, start = lrsga.implicit_lrsga(memory=memory), jnp.array([-0.5, -2.0], dtype)
    state, path = play(optimizer, gradient, start, 4000, projection_fn=lambda w: jnp.clip(w, -2, 1))
    assert is_finite(state.w) and is_finite(path)
    near = 8 * jnp.finfo(dtype).eps
    np.testing.assert_allclose(path[200:2000], [[1, 1 / 3]] * 1800, atol=near)
    np.testing.assert_allclose(path[2200:], [[0.525, 0.175]] * 1800, atol=near)
    np.testing.assert_array_equal(flat(state.w), path[-1])


def test_bad_settings():
    with pytest.raises(ValueError, match="either memory or initial_matrix"):
        lrsga.implicit_lrsga(memory=2, initial_matrix=np.eye(2))
    with pytest.raises(ValueError, match="at least 1"):
        lrsga.implicit_lrsga(memory=0)
    with pytest.raises(MemoryError, match="memory="):
        lrsga.implicit_lrsga().init(jnp.zeros((2, 10**6)))
