"""Contests after Tullock (1980). Each loss is convex in the player's own effort, and singular where nobody tries."""

import jax
import jax.numpy as jnp
import numpy as np

import lrsga_jax as lrsga

from .common import Problem, Sets, with_best_responses, with_known

EFFORTS = Sets(lower=1e-9)  # The chance to win is 0/0 at zero.


def tullock_lopsided() -> Problem:
    """Two players who value the prize at 1000 and at 20, with the exponent 0.8."""
    values, power = np.array([1000.0, 20.0]), 0.8
    game = lrsga.Game(lambda x: x - values * x**power / (x**power).sum(), jnp.ones(2), projections=EFFORTS.box)
    # Efforts are in the ratio of the values, which fixes the chances.
    chances = values**power / (values**power).sum()
    return with_known(game, power * values * chances.prod(), sets=EFFORTS)


def tullock_crowd() -> Problem:
    """A lottery for a prize of 100 among 50 players with unequal costs, most of whom stay out."""
    costs = np.random.RandomState(0).uniform(1, 2, 50)
    game = lrsga.Game(lambda x: costs * x - 100 * x / x.sum(), jnp.ones(50), projections=EFFORTS.box)
    # The k cheapest players alone would spend 100 (k − 1) / (their costs), which peaks at the k who take part.
    total = (100 * np.arange(50) / np.cumsum(np.sort(costs))).max()
    return with_known(game, np.maximum(total * (1 - costs * total / 100), EFFORTS.lower), sets=EFFORTS)


def _battles(values: np.ndarray, budgets: np.ndarray, draw: float) -> tuple[lrsga.Game, Sets]:
    """Each player spreads a budget, at first evenly, and wins each field in proportion to their spending."""
    fields = values.shape[-1]
    sets = Sets.simplices([fields] * len(budgets), budgets)

    def losses(w: tuple[jax.Array, ...]) -> jax.Array:
        spent = jnp.stack(w)
        return -(values * spent / (spent.sum(0) + draw)).sum(1)

    w0 = tuple(jnp.full(fields, budget / fields) for budget in budgets)
    return lrsga.Game(losses, w0, projections=sets.each_simplex()), sets


def battles_common() -> Problem:
    """Two campaigns over eight districts. Both spend in proportion to the votes, as in Friedman (1958)."""
    votes, budgets = np.array([55.0, 38, 29, 20, 16, 10, 6, 3]), np.array([10.0, 4.0])
    game, sets = _battles(votes, budgets, draw=0.0)
    return with_known(game, np.outer(budgets, votes / votes.sum()), sets=sets)


def battles_private() -> Problem:
    """Four players with their own values for six fields, some of which they give up. A field may go to nobody."""
    values, budgets, draw = np.random.RandomState(0).lognormal(0, 1, (4, 6)), np.array([5.0, 3, 2, 1]), 0.01
    game, sets = _battles(values, budgets, draw)

    def fill(value: np.ndarray, against: np.ndarray, budget: float) -> np.ndarray:
        weight = np.sqrt(value * against)
        order = np.argsort(against / weight)
        level = ((budget + np.cumsum(against[order])) / np.cumsum(weight[order])).min()
        return np.maximum(level * weight - against, 0)

    def best_responses(x: np.ndarray) -> np.ndarray:
        spent = np.maximum(x, 0).reshape(values.shape)
        return np.ravel([fill(*player) for player in zip(values, spent.sum(0) - spent + draw, budgets, strict=True)])

    return with_best_responses(game, best_responses, sets)


BUILDERS = (tullock_lopsided, tullock_crowd, battles_common, battles_private)
