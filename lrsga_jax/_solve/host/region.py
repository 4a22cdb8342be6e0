"""Where to search: how large a game's variables are, and how far its sets reach.

A search from random starts must not depend on the user's units, and the start w0 may say nothing of them, as when it is
zero. So `variable_sizes` asks F, by moving each variable along a ladder of lengths. A set is known only through its
projection, so `Region` projects far points to see where it ends. It then draws starts of every scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lrsga_jax._game.players import Players
from lrsga_jax._solve.host.flat import FlatProblem, Rows, Vector

_LADDER = 3.0 ** np.arange(-28, 29)  # moves, in units of the start; they span 13 decades to either side
_LARGEST_LADDER = 500  # variables, past which their starts have to tell
_BENT = 0.3  # the relative change of a slope from one rung to the next
_FAINT_BEND = 1e3  # a bend further off than this many of the other sizes is no guide
_MOST_AXES = 64  # past this many variables, random directions stand in for the axes
_FAR = 1e6  # sizes of a variable


def variable_sizes(flat: FlatProblem) -> Vector:
    """A typical size of each variable, which scales as the user's units do, also for one that starts at zero.

    It is the larger of its start, and of how far it must move from there for F to bend or else to change by its own
    size. Where nothing tells, it is the largest among its player's.
    """
    start = flat.start
    sizes = abs(start)
    if len(start) <= _LARGEST_LADDER:
        gradient = flat.gradient(start)
        sizes = np.array([_size_by_ladder(flat, start, gradient, j) for j in range(len(start))])
    return flat.pooled(without_zeros(sizes, flat.players))


def without_zeros(sizes: Vector, players: Players) -> Vector:
    """A size of zero becomes the largest of its player's, or else 1."""
    largest = players.pooled(sizes, "max")
    return np.select([sizes > 0, largest > 0], [sizes, largest], 1.0)


@np.errstate(all="ignore")
def _size_by_ladder(flat: FlatProblem, start: Vector, gradient: Vector, j: int) -> float:
    """Of variable j, or zero if nothing tells. `gradient` is F at the start."""
    rungs = (abs(start[j]) or 1.0) * _LADDER
    bend = np.inf  # the least move at which a straight row of F bends
    reach = np.inf  # the least move at which one changes by its own size
    for sign in 1, -1:
        points, gradients = flat.evaluate(start + np.outer(sign * rungs, np.arange(len(start)) == j))
        moves = points[:, j] - start[j]
        slopes = (gradients - gradient) / moves[:, None]
        is_straight = abs(np.diff(slopes, axis=0)) < _BENT * abs(slopes[1:])
        is_straight[1:] &= is_straight[:-1]  # twice in a row, which rounding hardly is
        has_bent = (np.cumsum(is_straight, 0) > 1) & ~is_straight
        bend = abs(moves[1:])[has_bent.any(1)].min(initial=bend)
        reach = abs(gradient / slopes[:-1])[is_straight & (gradient != 0)].min(initial=reach)
    known = max(abs(start[j]), reach if rungs[0] < reach < np.inf else 0)  # a shorter one was not seen
    return known if bend == np.inf else max(abs(start[j]), min(bend, _FAINT_BEND * known or np.inf))


class Region(NamedTuple):
    """A set, as far as its projection shows it."""

    centre: Vector  # a point of the set
    lower: Vector  # with `upper`, the box around the set, which is infinite where the set has no end
    upper: Vector
    edges: Rows  # points that are extreme in the set
    sizes: Vector  # a typical magnitude of each variable
    widest: float  # how many times its size an unbounded variable is moved

    @classmethod
    def of(cls, project: Callable[[Rows], Rows], centre: Vector, typical: Vector, epsilon: float) -> "Region":
        """`typical` holds the size of each variable in the game as a whole."""
        count = len(centre)
        sizes = np.maximum(typical, abs(centre))
        axes = np.eye(count) if count <= _MOST_AXES else np.random.RandomState(0).choice([-1, 1], (_MOST_AXES, count))
        directions = np.vstack([axes, np.ones(count)])
        # Further out, rounding spoils projections that subtract, such as that onto a simplex.
        reach = min(_FAR, 0.01 / epsilon) * sizes
        ends = project(project(centre + reach * np.vstack([directions, -directions])))
        ends = np.where(np.isfinite(ends), ends, centre)
        is_open = abs(ends - centre) > reach / (10 * count)
        limits = np.where(is_open, np.copysign(np.inf, ends - centre), ends)
        lower = limits.min(0)
        upper = limits.max(0)
        sizes = np.where(upper > lower, np.minimum(upper - lower, sizes), sizes)
        edges = project(np.where(is_open, centre, ends))
        return cls(centre, lower, upper, edges, sizes, widest=min(1e3, 0.03 / epsilon**0.5))

    def draw(self, count: int, random: np.random.RandomState) -> Rows:
        """Points of every scale in and around the set, so that their projections reach its faces too."""
        shape = count, len(self.centre)

        def scales(least: float, most: float) -> Rows:
            return np.exp(random.uniform(np.log(least), np.log(most), (count, 1)))

        def mostly(usual: np.ndarray, other: np.ndarray, share: float = 0.6) -> Rows:
            return np.where(random.rand(count, 1) < share, usual, other)

        # Points around the middle of the box, some of which overshoot it.
        is_bounded = np.isfinite(self.upper - self.lower)
        width = np.where(is_bounded, self.upper - self.lower, 0)
        end = np.where(np.isfinite(self.lower), self.lower, np.nan_to_num(self.upper, posinf=0))
        across = end + width * (0.5 + np.minimum(scales(0.1, 4), 2) * random.uniform(-0.5, 0.5, shape))

        # Points around the centre or an end. Some use plain numbers, in case the start gives a wrong idea of the sizes.
        anchor = mostly(self.centre, end)
        is_near = random.rand(count, 1) < 0.6
        spread = np.where(is_near, scales(0.1, 10), scales(1e-3, self.widest))
        around = anchor + spread * mostly(self.sizes, np.maximum(self.sizes, 1)) * random.standard_normal(shape)

        is_snug = (width < 100 * self.sizes).all()
        return np.where(is_bounded, mostly(across, around, 0.8 if is_snug else 0.5), around)
