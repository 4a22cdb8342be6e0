"""The games and methods that several benchmarks share. The grids are those of `lrsga compare`."""

import functools
from typing import Any, NamedTuple

import numpy as np
import optax

import lrsga_jax as lrsga
from lrsga_jax._compare.conditions import Units
from lrsga_jax._compare.methods import Method

# The catalogue's games of several players that have an isolated stable equilibrium and no shared constraints.
GAMES = [
    "bilinear",
    "cournot",
    "dirac_gan",
    "four_player",
    "matrix_game",
    "paper",
    "random_monotone",
    "ring",
    "rock_paper_scissors",
    "several_equilibria",
    "unused_action",
]


class Rival(NamedTuple):
    method: Any
    evaluations: int  # of F in a step; a product with H or Hᵀ counts as one

    def grid(self, scale: float, side: int) -> dict[str, np.ndarray]:
        """side² settings, in units of 1/`scale`."""
        return Method("rival", "rival", self.method).grid(Units(scale, scale, 1.0), side**2)


def limited(memory: int) -> Rival:
    return Rival(functools.partial(lrsga.multi_lrsga, memory=memory), 1)


RIVALS = {
    "optimistic": Rival(optax.optimistic_gradient_descent, 1),
    "extragradient": Rival(lrsga.extragradient, 2),
    "SGA": Rival(lrsga.sga, 3),
}


def fastest_settings(runs: Any, good: Any, count: int) -> list[dict[str, float]]:
    """The settings of the good cells with the fewest steps."""
    steps = runs.steps.where(good).squeeze("start")
    best = np.argsort(steps.values, axis=None)[: min(count, int(good.sum()))]
    places = zip(*np.unravel_index(best, steps.shape), strict=True)
    return [{name: float(steps[name][i]) for name, i in zip(steps.dims, place, strict=True)} for place in places]
