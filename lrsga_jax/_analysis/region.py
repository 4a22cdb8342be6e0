"""Where to start a search in a set that is known only through its projection."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from lrsga_jax._analysis.flat import projection_and_gradient
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.batches import Batched

Rows = Callable[[np.ndarray], np.ndarray]  # works on each row

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # rows of points -> their projections, and F there

_RUNG, _RUNGS = 3.0, 28  # the moves that look for a variable's size span 13 decades to either side
_LARGEST_LADDER = 500  # variables, past which their starts have to tell
_BENT = 0.3  # the change of a slope from one rung to the next
_FAINT_BEND = 1e3  # a bend further off than this many of the other sizes is no guide
_MOST_AXES = 64
_FAR = 1e6


class Region(NamedTuple):
    centre: np.ndarray
    lower: np.ndarray  # infinite where the set has no end
    upper: np.ndarray
    edges: np.ndarray  # rows of points that are extreme in the set
    typical: np.ndarray  # the size of each variable in the game as a whole
    widest: float  # how many times its size an unbounded variable is moved

    @classmethod
    def of(cls, project: Rows, centre: np.ndarray, typical: np.ndarray, epsilon: float) -> "Region":
        size, random = len(centre), np.random.RandomState(0)
        axes = np.eye(size) if size <= _MOST_AXES else random.choice([-1.0, 1.0], (_MOST_AXES, size))
        directions = np.concatenate([axes, np.ones((1, size))])
        # Further out, rounding spoils projections that subtract, such as that onto a simplex.
        reach = min(_FAR, 0.01 / epsilon) * np.maximum(typical, np.abs(centre))
        ends = project(project(centre + reach * np.concatenate([directions, -directions])))
        ends = np.where(np.isfinite(ends), ends, centre)
        is_open = np.abs(ends - centre) > reach / (10 * size)
        lower, upper = (
            np.where((is_open & (sign * (ends - centre) > 0)).any(0), sign * np.inf, sign * (sign * ends).max(0))
            for sign in (-1, 1)
        )
        return cls(
            centre, lower, upper, project(np.where(is_open, centre, ends)), typical, min(1e3, 0.03 / epsilon**0.5)
        )

    @property
    def sizes(self) -> np.ndarray:
        """A typical magnitude of each variable."""
        typical = np.maximum(np.abs(self.centre), self.typical)
        return np.where(self.upper > self.lower, np.minimum(self.upper - self.lower, typical), typical)

    def draw(self, count: int, random: np.random.RandomState) -> np.ndarray:
        """Points of every scale in and around the set, so that their projections reach its faces too."""
        shape, width = (count, len(self.centre)), self.upper - self.lower

        def scales(least: float, most: float) -> np.ndarray:
            return np.exp(random.uniform(np.log(least), np.log(most), (count, 1)))

        is_bounded = np.isfinite(width)
        low, width = np.where(is_bounded, self.lower, 0), np.where(is_bounded, width, 0)
        across = low + width * (0.5 + np.minimum(scales(0.1, 4), 2) * random.uniform(-0.5, 0.5, shape))
        end = np.where(np.isfinite(self.lower), self.lower, np.where(np.isfinite(self.upper), self.upper, 0))
        anchor = np.where(random.rand(count, 1) < 0.6, self.centre, end)
        spread = np.where(random.rand(count, 1) < 0.6, scales(0.1, 10), scales(1e-3, self.widest))
        # Some draws also try plain numbers, in case the start gives a wrong idea of the sizes.
        sizes = np.where(random.rand(count, 1) < 0.6, self.sizes, np.maximum(self.sizes, 1))
        around = anchor + spread * sizes * random.standard_normal(shape)
        return np.where(
            is_bounded & (random.rand(count, 1) < (0.8 if (width < 100 * self.sizes).all() else 0.5)), across, around
        )


def variable_sizes(problem: Problem) -> np.ndarray:
    """A typical size of each variable, which scales as the user's units do, also for one that starts at zero.

    It is the larger of its start, and of how far it must move from there for F to bend or else to change by its own
    size.
    """
    players = problem.players
    start = np.asarray(players.flatten(problem.join(problem.w0)), float)
    evaluate = functools.partial(Batched(projection_and_gradient, players.dtype), jax.device_put(problem))
    sizes = sizes_by_ladder(evaluate, start, _LARGEST_LADDER)
    for rows in players.slices:
        largest = sizes[rows].max(initial=0) or 1.0
        sizes[rows] = np.where(problem.is_mixed[rows] | (sizes[rows] == 0), largest, sizes[rows])
    return sizes


def sizes_by_ladder(evaluate: Evaluate, start: np.ndarray, most: int) -> np.ndarray:
    """Zero where nothing tells. Of more than the `most` variables, only the start is looked at."""
    (start,), (gradient,) = evaluate(start[None])
    sizes = np.abs(start)
    for j in range(len(start) if len(start) <= most else 0):
        rungs = (sizes[j] or 1.0) * _RUNG ** np.arange(-_RUNGS, _RUNGS + 1)
        with np.errstate(all="ignore"):
            axis = np.arange(len(start)) == j
            sides = [evaluate(start + np.outer(sign * rungs, axis)) for sign in (1, -1)]
            bend, reach = np.min(
                [_lengths_along(points[:, j] - start[j], values - gradient, gradient) for points, values in sides], 0
            )
        known = max(sizes[j], reach if rungs[0] < reach < np.inf else 0)  # a shorter one was not seen
        sizes[j] = known if bend == np.inf else max(sizes[j], min(bend, _FAINT_BEND * known or np.inf))
    return sizes


def _lengths_along(moves: np.ndarray, changes: np.ndarray, gradient: np.ndarray) -> tuple[float, float]:
    """The least move at which a straight row of F bends, and the least at which one changes by its own size."""
    slopes = changes / moves[:, None]
    is_straight = np.abs(np.diff(slopes, axis=0)) < _BENT * np.abs(slopes[1:])
    is_straight[1:] &= is_straight[:-1].copy()  # twice in a row, which rounding hardly is
    bends = (np.cumsum(is_straight, 0) > 1) & ~is_straight
    reaches = np.abs(gradient / slopes[:-1])[is_straight & (gradient != 0)]
    return np.abs(moves[1:])[bends.any(1)].min(initial=np.inf), reaches.min(initial=np.inf)
