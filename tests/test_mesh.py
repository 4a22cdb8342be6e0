"""Under a mesh with explicit axes, all that runs on one device gives what it gives without a mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._game.game import leaving_mesh, off_mesh
from tests import processes


def explicit_mesh():
    return jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Explicit,)))


def in_two_devices(function):
    processes.finish(processes.start("-c", f"from tests import test_mesh; test_mesh.{function.__name__}()", devices=2))


def compare_derivatives():
    @jax.custom_vjp
    def doubled_slope(x):
        return jnp.sin(x)

    doubled_slope.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (2 * jnp.cos(x) * g,))

    def game(data, whole):
        def losses(w):
            gram = jnp.matmul(data.T, data, out_sharding=whole)
            hidden = jax.nn.relu(data @ w) + jax.nn.softplus(data @ w) + doubled_slope(data @ w)
            total = jax.lax.fori_loop(0, 2, lambda _, x: jnp.tanh(x + hidden.mean()), w[0])
            picked = jax.lax.cond(w[1] > 0, lambda: (hidden**2).mean(), lambda: hidden.mean())
            return jnp.linalg.solve(gram + jnp.diag(w**2), w) + w.at[0].set(total) * jax.lax.stop_gradient(picked)

        return lrsga.Game(losses, np.array([0.3, 0.7], np.float32))

    def derivatives(game):
        return jax.jit(lambda w: (game.gradient(w), game.jacobian(w)))(game.w0)

    data = np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)
    with explicit_mesh():
        sharded = game(jax.device_put(data, jax.P("x")), jax.P())
        with leaving_mesh():
            found = derivatives(off_mesh(sharded))
    for one, expected in zip(found, derivatives(game(data, None)), strict=True):
        assert len(one.devices()) == 1
        np.testing.assert_allclose(one, expected, rtol=1e-4)


def analyse():
    def losses(w, data):
        return jnp.stack([((w[0] - data) ** 2).mean() + 0.1 * w[0] * w[1], ((w[1] - data) ** 2).mean()])

    with explicit_mesh():
        data = jax.device_put(jnp.linspace(0, 1, 64), jax.P("x"))
        for game in lrsga.Game(lambda w: losses(w, data), jnp.ones(2)), lrsga.Game(losses, jnp.ones(2), args=(data,)):
            np.testing.assert_allclose(lrsga.best_responses(game, game.w0).w, [0.45, 0.5], rtol=1e-4)
            (found,) = lrsga.equilibria(game, starts=4)
            runs = lrsga.sweep(game, optax.sgd, {"learning_rate": [0.2]}, tol=1e-5)
            np.testing.assert_allclose([found.w, runs.w.squeeze()], [[0.475, 0.5]] * 2, rtol=1e-4)
            assert lrsga.diagnose(game, lrsga.solve(game).w).is_local_nash
        runs = lrsga.sweep(game, optax.sgd, {"learning_rate": [0.2], "k": [2.0]}, args=lambda k: k * data, tol=1e-5)
        np.testing.assert_allclose(runs.w.squeeze(), [0.95, 1], rtol=1e-4)


@pytest.mark.slow
def test_a_game_off_its_mesh_has_the_same_derivatives():
    in_two_devices(compare_derivatives)


@pytest.mark.slow
def test_sweeps_and_analyses_take_sharded_data():
    in_two_devices(analyse)
