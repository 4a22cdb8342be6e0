"""A trace in flat coordinates, for figures and tables."""

from typing import NamedTuple

import jax
import numpy as np

from lrsga_jax._game.players import Players
from lrsga_jax._solve.result import Solution


class FlatTrace(NamedTuple):
    players: Players
    steps: np.ndarray
    w: np.ndarray
    residual: np.ndarray


def flat_trace(solution: Solution) -> FlatTrace:
    trace = solution.trace
    if trace is None:
        raise ValueError("This solution has no trace. Call solve with record_every=1, or larger to thin it.")
    if trace.steps.ndim != 1:
        raise ValueError("This is a batch of solutions. Pick one with jax.tree.map(lambda x: x[i], solutions).")
    players, used = Players.of(solution.w), np.asarray(trace.steps) >= 0
    columns = trace.steps, jax.vmap(players.flatten)(trace.w), trace.residual
    return FlatTrace(players, *(np.asarray(column)[used] for column in columns))
