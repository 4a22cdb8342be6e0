"""Kuhn poker (Kuhn 1950). A strategy holds the chances to bet and to call, for each of the three cards."""

import itertools

import jax.numpy as jnp
import numpy as np

import lrsga_jax as lrsga

PURE = np.reshape(list(itertools.product((0.0, 1.0), repeat=6)), (64, 2, 3))


def winnings(first, second):
    """The first player's card picks the row of each table."""
    won, (bet, call), (raised, called) = (
        np.sign(np.arange(3)[:, None] - np.arange(3)),
        first[..., None],
        second[:, None],
    )
    after_check = raised * (2 * won * call + call - 1) + (1 - raised) * won
    return (abs(won) * (bet * (2 * won * called + 1 - called) + (1 - bet) * after_check)).sum() / 6


def gains(first, second):
    first, second = np.asarray(first), np.asarray(second)
    now = winnings(first, second)
    return np.array([max(winnings(p, second) for p in PURE) - now, now - min(winnings(first, p) for p in PURE)])


def equilibrium(bluff):
    return np.array([[[bluff, 0, 3 * bluff], [0, bluff + 1 / 3, 1]], [[1 / 3, 0, 1], [0, 1 / 3, 1]]])


def game(chances, w0, **sets):
    return lrsga.Game(lambda w: jnp.array([-1, 1]) * winnings(*chances(w)), w0, **sets)
