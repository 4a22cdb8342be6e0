"""Bertrand pricing where some shares are tiny, so that a price can be far off while its gradient is nearly zero.

Row i of w holds the prices of firm i. The references are fixed points of the markup equations.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import lrsga_jax as lrsga

from .common import Problem, Sets, fixed_point, with_known


def logit() -> Problem:
    """Six firms with five products each, under logit demand, from prices 20% above cost."""
    random, alpha = np.random.RandomState(0), 1.5
    costs, quality = random.uniform(1, 6, (6, 5)), random.normal(-2, 1.5, (6, 5))

    def shares(prices: Any, xp: Any) -> Any:
        weights = xp.exp(quality - alpha * prices)
        return weights / (1 + weights.sum())

    known = fixed_point(lambda p: costs + 1 / (alpha * (1 - shares(p, np).sum(1, keepdims=True))), costs)
    return with_known(lrsga.Game(lambda p: ((costs - p) * shares(p, jnp)).sum(1), jnp.asarray(1.2 * costs)), known)


def nested_logit() -> Problem:
    """Fifteen firms with one product each, in three nests, in the form of Berry (1994), from prices at cost."""
    random, alpha, sigma = np.random.RandomState(1), 0.5, 0.6
    costs, quality = random.uniform(4, 12, 15), random.normal(-1, 0.7, 15)
    same_nest = np.kron(np.eye(3), np.ones((5, 5)))

    def shares(prices: Any, xp: Any) -> tuple[Any, Any]:
        weights = xp.exp((quality - alpha * prices) / (1 - sigma))
        nest = same_nest @ weights
        within, inclusive = weights / nest, nest ** (1 - sigma)
        return within * inclusive / (1 + (within * inclusive).sum()), within

    def marked_up(prices: np.ndarray) -> np.ndarray:
        share, within = shares(prices, np)
        return costs + (1 - sigma) / (alpha * (1 - sigma * within - (1 - sigma) * share))

    game = lrsga.Game(lambda p: (costs - p) * shares(p, jnp)[0], jnp.asarray(costs))
    return with_known(game, fixed_point(marked_up, costs))


def mixed_logit() -> Problem:
    """Five firms with four products each, and 200 types of buyer, from prices 10% above cost.

    The reference is the ζ-markup iteration of Morrow and Skerlos (2011).
    """
    random = np.random.RandomState(2)
    costs, size = random.uniform(5, 30, (5, 4)), random.standard_normal((5, 4))
    alpha = random.lognormal(np.log(0.4), 0.2, (200, 1, 1))
    quality = random.normal(-3, 1, (5, 4)) + 0.1 * costs + random.normal(0, 0.5, (200, 1, 1)) * size

    def choices(prices: Any, xp: Any) -> Any:
        weights = xp.exp(quality - alpha * prices)
        return weights / (1 + weights.sum((1, 2), keepdims=True))

    def marked_up(prices: np.ndarray) -> np.ndarray:
        chosen = choices(prices, np)
        profit = (chosen * (prices - costs)).sum(2, keepdims=True)
        return costs + (chosen * (1 + alpha * profit)).mean(0) / (alpha * chosen).mean(0)

    game = lrsga.Game(lambda p: ((costs - p) * choices(p, jnp).mean(0)).sum(1), jnp.asarray(1.1 * costs))
    return with_known(game, fixed_point(marked_up, costs))


def ces() -> Problem:
    """Twenty firms with lognormal costs share one unit of spending, at an elasticity of 6, from twice their costs."""
    costs, sigma = np.random.RandomState(3).lognormal(0, 0.7, 20), 6.0

    def shares(prices: Any) -> Any:
        return prices ** (1 - sigma) / (prices ** (1 - sigma)).sum()

    sets = Sets(lower=0.01)
    game = lrsga.Game(lambda p: (costs / p - 1) * shares(p), jnp.asarray(2 * costs), projections=sets.box)
    known = fixed_point(lambda p: costs / (1 - 1 / (sigma - (sigma - 1) * shares(p))), costs)
    return with_known(game, known, sets=sets)


BUILDERS = (logit, nested_logit, mixed_logit, ces)
