"""Support enumeration, for two players who mix over a table.

A player's *support* is the set of actions that they use. At a regular equilibrium both supports have the same size, and
each player's mix makes the other's support equally good and the other's remaining actions worse. For a given pair of
supports that is a linear system. A small table has few enough pairs to try them all, so none of these is missed.

A `Game` does not say that it is a table. So any small game of two players on sets that are no boxes is read as one,
from F at the corners. The points that come out are only starts for Newton's method, so a wrong guess does no harm.
"""

import itertools
import math

import numpy as np

from lrsga_jax._analysis.flat import FlatProblem, Rows, Vector

_MOST_SUPPORTS = 200_000  # pairs: all those of a 10 × 10 table
_MARGIN = 64 * math.ulp(1)  # the rounding of the enumeration, which is always in float64


def regular_equilibria(flat: FlatProblem, start: Vector) -> list[Vector]:
    """Of the table that agrees with the game wherever one player takes a pure action and the other their start."""
    players = flat.players
    if players.count != 2 or flat.problem.constraints is not None or not flat.problem.is_mixed.all():
        return []
    if math.comb(players.dimension, players.sizes[0]) > _MOST_SUPPORTS:
        return []
    is_own = players.owners[:, None] == players.owners
    totals = is_own @ start  # what each coordinate's simplex adds up to
    corners = np.where(is_own, np.diag(totals), start)
    table = flat.evaluate(corners)[1].T  # each action's loss against each of the other's

    first, second = players.slices
    found: list[Vector] = []
    for size in range(1, min(players.sizes) + 1):
        supports = (itertools.combinations(range(count), size) for count in players.sizes)
        rows, columns = np.swapaxes([*itertools.product(*supports)], 0, 1)
        y, suits_first = _equalisers(table[first, second], rows, columns)
        x, suits_second = _equalisers(table[second, first], columns, rows)
        found.extend(np.hstack([x, y])[suits_first & suits_second] * totals)
    return found


def _equalisers(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[Rows, np.ndarray]:
    """For each pair of supports: the mix of `columns` that makes `rows` equally good, and if they alone are best."""
    count, size = rows.shape
    # Losses between 1 and 2 have the same equilibria. The common loss is then positive, so we may solve for the mix
    # over that loss, and scale it afterwards.
    table = 1 + (table - table.min()) / (np.ptp(table) or 1)
    systems = table[rows[:, :, None], columns[:, None]]
    is_regular = np.linalg.det(systems) != 0
    weights = np.zeros((count, size))
    weights[is_regular] = np.linalg.solve(systems[is_regular], np.ones(size))
    mixes = np.zeros((count, table.shape[1]))
    np.put_along_axis(mixes, columns, weights, 1)
    worse = (mixes @ table.T > 1 + _MARGIN).sum(1)
    return mixes / mixes.sum(1, keepdims=True), (weights > _MARGIN).all(1) & (worse == len(table) - size)
