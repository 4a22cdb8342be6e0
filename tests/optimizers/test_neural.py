import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest

import lrsga_jax as lrsga
from tests import flax_models
from tests.reference import flat


def flax_players():
    return flax_models.two_networks(), lambda w: w


def equinox_players():
    models = tuple(eqx.nn.MLP(2, 2, 4, 1, key=key) for key in jax.random.split(jax.random.key(0)))
    w, rest = eqx.partition(models, eqx.is_inexact_array)
    return w, lambda w: eqx.combine(w, rest)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, 3])
@pytest.mark.parametrize("players", [flax_players, equinox_players])
def test_models_play_and_resume_bit_for_bit(players, memory, tmp_path, x64_off):
    w0, models = players()

    def losses(w):
        generator, critic = models(w)
        value = (critic(generator(jnp.ones(2))) - critic(jnp.array([0.5, -0.5]))).sum()
        return value + optax.tree.norm(w[0], squared=True), -value + optax.tree.norm(w[1], squared=True)

    game, optimizer = lrsga.Game(losses, w0), lrsga.multi_lrsga(0.05, 1.0, memory=memory)

    @jax.jit
    def five_steps(carry):
        def step(_, carry):
            updates, state = optimizer.update(game.gradient(carry[0]), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, 5, step, carry)

    # Placed as a restored checkpoint is, so that one compilation serves both.
    fresh = jax.device_put((game.w0, optimizer.init(game.w0)), jax.devices()[0])
    halfway = five_steps(fresh)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", halfway)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "saved", fresh)
    chex.assert_trees_all_equal(five_steps(restored), five_steps(halfway))
    assert (flat(halfway[0]) != flat(w0)).any()
    if memory:
        assert lrsga.solve(game, optimizer, tol=1e-4).status == lrsga.Status.CONVERGED
