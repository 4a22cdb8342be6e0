"""The methods that the comparisons race, each with a grid of the same size."""

import functools
from typing import Any, NamedTuple

import numpy as np
import optax

import lrsga_jax as lrsga

# The catalogue's games of several players that have a stable equilibrium and no shared constraints.
GAMES = [name for name in lrsga.games.__all__ if name not in ("false_attractor", "braess", "river_basin")]


class Rival(NamedTuple):
    method: Any
    second_rate: str | None
    evaluations: int  # of F in a step; a product with H or Hᵀ counts as one

    def grid(self, scale: float, side: int) -> dict[str, np.ndarray]:
        """side² settings, in units of 1/`scale`."""
        if self.second_rate is None:
            return {"learning_rate": np.geomspace(0.01, 10, side**2) / scale}
        second = np.geomspace(0.03, 100, side) / (1 if self.second_rate == "beta" else scale)
        return {"learning_rate": np.geomspace(0.01, 10, side) / scale, self.second_rate: second}


def limited(memory: int) -> Rival:
    return Rival(functools.partial(lrsga.multi_lrsga, memory=memory), "tau", 1)


RIVALS = {
    "MultiLRSGA": Rival(lrsga.multi_lrsga, "tau", 1),
    "memory=5": limited(5),
    "descent": Rival(optax.sgd, None, 1),
    "optimistic": Rival(optax.optimistic_gradient_descent, "beta", 1),
    "extragradient": Rival(lrsga.extragradient, None, 2),
    "SGA": Rival(lrsga.sga, "tau", 3),
    "consensus": Rival(lrsga.consensus, "gamma", 2),
    "CGD": Rival(lrsga.competitive_gradient_descent, None, 1),  # and the products of its linear solves
}


def fastest_settings(runs: Any, good: Any, count: int) -> list[dict[str, float]]:
    """The settings of the good cells with the fewest steps."""
    steps = runs.steps.where(good).squeeze("start")
    best = np.argsort(steps.values, axis=None)[: min(count, int(good.sum()))]
    places = zip(*np.unravel_index(best, steps.shape), strict=True)
    return [{name: float(steps[name][i]) for name, i in zip(steps.dims, place, strict=True)} for place in places]
