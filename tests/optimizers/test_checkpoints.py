"""Checkpoints of `multi_lrsga` that release 0.3.0 saved must restore, and run on as they did there.

Running this file with that release installed wrote them. Orbax restores by the names and places in the state's tree,
and a list of leaves by their order, so the manual's two ways to save are both held to it.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import lrsga_jax as lrsga

FOLDER = Path(__file__).parents[1] / "data" / "checkpoints"
FORMS = {"dense": None, "limited": 3}
GAMES = {
    "tuple": lrsga.games.paper,
    "rows": lambda: lrsga.Game(lambda w: w * (w / 2 + jnp.tanh(jnp.roll(w, 1))), jnp.array([1.0, -2.0, 0.5])),
}
CASES = [(form, players) for form in FORMS for players in GAMES]


def begun(form, players):
    """The start of a training loop, and a function that takes five steps of it."""
    game = GAMES[players]()
    optimizer = lrsga.multi_lrsga(0.1, 0.8, memory=FORMS[form])

    def step(carry, _):
        w, state = carry
        updates, state = optimizer.update(game.gradient(w), state, w)
        return (optax.apply_updates(w, updates), state), None

    return (game.w0, optimizer.init(game.w0)), lambda carry: jax.lax.scan(step, carry, length=5)[0]


@pytest.mark.parametrize(("form", "players"), CASES)
def test_a_checkpoint_restores_and_runs_on(form, players):
    fresh, advance = begun(form, players)
    with ocp.StandardCheckpointer() as checkpointer:
        restored = checkpointer.restore(FOLDER / f"{form}_{players}", fresh)
    with np.load(FOLDER / f"{form}_{players}.npz") as stored:
        *leaves, later = stored.values()
    for leaf, expected in zip(jax.tree.leaves(restored), leaves, strict=True):
        np.testing.assert_array_equal(leaf, expected, strict=True)
    np.testing.assert_allclose(jnp.hstack(advance(restored)[0]), later, rtol=1e-12)


if __name__ == "__main__":
    if lrsga.__version__ != "0.3.0":
        sys.exit("Only release 0.3.0 may write these checkpoints.")
    jax.config.update("jax_enable_x64", True)
    for form, players in CASES:
        fresh, advance = begun(form, players)
        saved = advance(fresh)
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(FOLDER / f"{form}_{players}", saved)
        np.savez(FOLDER / f"{form}_{players}.npz", *jax.tree.leaves(saved), jnp.hstack(advance(saved)[0]))
