"""Degenerate finite games in mixed strategies, from uniform play.

Their equilibria need not be isolated, so the check is exact NashConv: the total that the players gain by deviating.
"""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lrsga_jax as lrsga

from .common import Problem, Sets, flat


def _against(table: Any, strategies: Any) -> Any:
    """Averages the table's last axes over the strategies."""
    for strategy in reversed(strategies):
        table = table @ strategy
    return table


def _problem(payoffs: np.ndarray, reference: Any) -> Problem:
    """`payoffs[i]` is the table of player i, with an axis for each player."""
    sets, losses = Sets.simplices(payoffs.shape[1:]), jnp.asarray(-payoffs, float)
    w0 = tuple(jnp.full(size, 1 / size) for size in sets.sizes)

    def is_right(w: Any) -> bool:
        mixes = np.split(flat(w), np.cumsum(sets.sizes)[:-1])
        if not all(mix.min() >= -1e-8 and abs(mix.sum() - 1) <= 1e-8 for mix in mixes):
            return False
        pure = [_against(np.moveaxis(table, i, 0), mixes[:i] + mixes[i + 1 :]) for i, table in enumerate(payoffs)]
        nash_conv = sum(values.max() - values @ mix for values, mix in zip(pure, mixes, strict=True))
        return bool(nash_conv <= 1e-5 * np.ptp(payoffs))

    game = lrsga.Game(lambda w: _against(losses, w), w0, projections=sets.each_simplex())
    return Problem(game, is_right, flat(reference), sets)


def _maximin(table: np.ndarray) -> np.ndarray:
    # With positive payoffs, the mix divided by the game's value is the least vector that earns 1 in each column.
    rows, columns = table.shape
    scaled = scipy.optimize.linprog(np.ones(rows), -(table - table.min() + 1).T, -np.ones(columns)).x
    return scaled / scaled.sum()


def _zero_sum(table: np.ndarray) -> Problem:
    return _problem(np.stack([table, -table]), (_maximin(table), _maximin(-table.T)))


def duplicate_actions() -> Problem:
    """Rock, paper, scissors with unequal stakes, where each player has some actions twice."""
    table = np.array([[0, -1, 2], [1, 0, -3], [-2, 3, 0]])
    return _zero_sum(table[np.ix_([0, 0, 1, 2, 2], [0, 1, 1, 2])])


def ties() -> Problem:
    """A random 12 × 15 zero-sum game that is won, drawn or lost."""
    return _zero_sum(np.random.RandomState(0).randint(-1, 2, (12, 15)))


def blotto() -> Problem:
    """Colonel Blotto with six soldiers against five on three fields: 28 plans against 21."""
    first, second = (
        np.array([plan for plan in itertools.product(range(soldiers + 1), repeat=3) if sum(plan) == soldiers])
        for soldiers in (6, 5)
    )
    return _zero_sum(np.sign(first[:, None] - second).sum(2))


def shapley_tied() -> Problem:
    """A general-sum cycle after Shapley (1964), with unequal prizes, and a safe action that ties at the equilibrium."""
    prizes = np.array([1.0, 2.0, 3.0])
    mix = (1 / prizes) / (1 / prizes).sum()
    rows = np.vstack([np.diag(prizes), np.full(3, mix[0] * prizes[0])])
    columns = np.vstack([np.roll(np.diag(prizes), 1, axis=1), [1.0, 0.0, 0.0]])
    return _problem(np.stack([rows, columns]), (np.append(mix, 0), mix))


def three_pennies() -> Problem:
    """Three-player matching pennies after Jordan (1993), with unequal stakes, and heads twice for the last player."""
    a, b, c = np.meshgrid([0, 1], [0, 1], [0, 0, 1], indexing="ij")
    payoffs = np.stack([(a == b) * (1 + a), (b == c) * (1 + 2 * b), (c != a) * (1 + 3 * c)])
    return _problem(payoffs, ([1 / 5, 4 / 5], [2 / 3, 1 / 3], [3 / 8, 3 / 8, 1 / 4]))


BUILDERS = (duplicate_actions, ties, blotto, shapley_tied, three_pennies)
