"""Where to start a search in a set that is known only through its projection."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Rows = Callable[[np.ndarray], np.ndarray]  # works on each row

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
