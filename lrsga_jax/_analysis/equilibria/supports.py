"""A table of two players has few enough supports to try them all, so none of its regular equilibria is missed."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from lrsga_jax._game.players import Players

_MOST_SUPPORTS = 200_000  # pairs: all those of a 10 × 10 table
_ROUNDING = 64  # spacings

Evaluate = Callable[
    [np.ndarray], tuple[np.ndarray, np.ndarray]
]  # from rows of points to their projections, and F there


def regular_equilibria(evaluate: Evaluate, players: Players, centre: np.ndarray) -> np.ndarray:
    """Rows of flat points. There are none unless both sets are simplices, and each F is linear in the other's mix."""
    none = np.zeros((0, len(centre)))
    if players.count != 2 or not all(players.sizes) or math.comb(players.dimension, players.sizes[0]) > _MOST_SUPPORTS:
        return none
    (first, second), precision = players.slices, _ROUNDING * players.epsilon
    totals = np.repeat([centre[first].sum(), centre[second].sum()], players.sizes)
    is_own = players.owners[:, None] == players.owners
    corners = np.where(is_own, np.diag(totals), centre)  # one player's pure actions, against the other's start
    mixes = np.hstack([np.random.RandomState(0).dirichlet(np.ones(size), 4) for size in players.sizes])
    wanted = np.vstack([corners, mixes * totals])
    points, gradients = evaluate(np.vstack([corners, mixes * totals + totals]))  # a simplex's projection undoes a shift
    table = np.where(is_own, 0, gradients[: len(centre)]).T  # each action's loss against each of the other's
    is_table = np.abs(gradients[len(centre) :] - mixes @ table.T) <= precision * np.abs(table).max(1)
    if not ((totals > 0).all() and is_table.all() and (np.abs(points - wanted) <= precision * totals).all()):
        return none

    found = [none]
    for size in range(1, min(players.sizes) + 1):
        rows, columns = (np.array([*itertools.combinations(range(count), size)]) for count in players.sizes)
        rows, columns = np.repeat(rows, len(columns), 0), np.tile(columns, (len(rows), 1))
        y, suits_first = _equalisers(table[first, second], rows, columns)
        x, suits_second = _equalisers(table[second, first], columns, rows)
        found.append(np.hstack([x, y])[suits_first & suits_second] * totals)
    return np.vstack(found)


def _equalisers(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of supports: the mix of `columns` that makes `rows` equally good, and if they alone are best."""
    count, size = rows.shape
    table = (table - table.mean()) / (np.ptp(table) or 1)
    systems = np.zeros((count, size + 1, size + 1))
    systems[:, :size, :size] = table[rows[:, :, None], columns[:, None, :]]
    systems[:, :size, size], systems[:, size, :size] = -1, 1
    is_regular = np.linalg.det(systems) != 0
    systems[~is_regular] = np.eye(size + 1)
    solutions = np.linalg.solve(systems, np.eye(size + 1)[:, -1:])[..., 0]
    weights, values = solutions[:, :size], solutions[:, size:]
    mixes, margin = np.zeros((count, table.shape[1])), _ROUNDING * np.finfo(float).eps
    np.put_along_axis(mixes, columns, weights, 1)
    worse = (mixes @ table.T > values + margin).sum(1)
    return mixes, is_regular & (weights > margin).all(1) & (worse == len(table) - size)
