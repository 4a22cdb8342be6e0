"""What all methods share: the game, the starts, the limits and the units of the rates."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lrsga_jax._analysis.flat import FlatProblem, largest_slope
from lrsga_jax._common.checks import has_float64
from lrsga_jax._compare.runner import Runner
from lrsga_jax._game.game import Game
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve.choice import implicit_for
from lrsga_jax._solve.solver import DEFAULT_TOL, Limits

_SPREAD = 0.5  # of the random starts, in sizes of a variable
_SCOUTS, SCOUT_STEPS = 8, 2000
_WIDEST = 1e3  # ratio of the slopes that one grid spans
_ABOVE_ROUNDING = 100


class Units(NamedTuple):
    steep: float  # the largest slope of F, at the starts and the equilibria
    gentle: float  # its slope at the equilibria
    size: float  # of a variable


@dataclasses.dataclass(frozen=True)
class Conditions:
    game: Game
    flat: FlatProblem  # without the shared constraints
    starts: np.ndarray
    first_residuals: np.ndarray
    limits: Limits
    units: Units
    sizes: np.ndarray  # of each variable
    implicit: Runner
    scouted: list[np.ndarray]  # the stationary points that the implicit step found

    @property
    def has_sets(self) -> bool:
        return Problem.of(self.game).has_sets

    @property
    def scouts(self) -> np.ndarray:
        """The starts at which the game's scale was measured."""
        return self.starts[:_SCOUTS]

    @property
    def start_trees(self) -> PyTree:
        return self.flat.players.unflatten(self.starts)

    @property
    def first_residual(self) -> float:
        return float(np.median(self.first_residuals[self.first_residuals > self.limits.tol]))


def lay_out(game: Game, count: int, seed: int, tol: float | None, max_steps: int) -> Conditions:
    problem = Problem.of(game)
    flat = FlatProblem(problem.unconstrained())
    starts, sizes = _draw_starts(flat, count, seed)
    implicit = Runner(game, functools.partial(implicit_for, game))
    first = np.array([implicit({}, start, Limits(0.0, 0)).residual for start in starts])
    if not (first > (tol or 0)).any():
        raise ValueError(
            "Every start already meets the tolerance, so there is nothing to compare. "
            "Lower tol, use more starts, or give the game another w0."
        )
    typical = float(np.median(first[first > (tol or 0)]))
    ends = [implicit({}, start, Limits(1e-9 * min(1, typical), SCOUT_STEPS)) for start in starts[:_SCOUTS]]
    scouted = [end.w for end in ends if end.residual <= 1e-4 * typical]
    units = _units(FlatProblem(problem), starts[:_SCOUTS], scouted, float(np.median(sizes)))
    if tol is None:
        reach = max(float(np.linalg.norm(point)) for point in scouted or starts)
        # With sets the residual is a difference of points, so it has their rounding too.
        rounding = flat.players.epsilon * reach * max(units.gentle, problem.has_sets)
        tol = _power_of_ten(max(DEFAULT_TOL * min(1, typical), _ABOVE_ROUNDING * rounding))
        if not (first > tol).any():
            raise ValueError(
                f"The starts are as stationary as {flat.players.dtype} can tell. "
                f"{'Use float64, or give' if has_float64() else 'Give'} the game another w0."
            )
    return Conditions(game, flat, starts, first, Limits.checked(tol, max_steps), units, sizes, implicit, scouted)


def _power_of_ten(number: float) -> float:
    return float(f"1e{round(math.log10(number))}")


def _draw_starts(flat: FlatProblem, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The game's own start and random ones around it, all inside the sets. And the size of each variable."""
    players = flat.players

    def is_usable(x: np.ndarray) -> bool:
        return bool(np.isfinite(flat.gradient(x)).all() and flat.problem.is_defined(players.unflatten(x)))

    own = flat.start
    if not is_usable(own):
        raise ValueError("F or a loss is not finite at the game's start. Give it a w0 where they are.")
    sizes = np.abs(own)
    for rows in players.slices:
        sizes[rows] = np.where(sizes[rows] > 0, sizes[rows], sizes[rows].max(initial=0) or 1.0)
    random, starts = np.random.RandomState(seed), [own]  # NumPy keeps this generator's stream fixed
    while len(starts) < count:
        move = _SPREAD * sizes * random.uniform(-1, 1, len(own))
        candidates = (flat.project(own + move / 2**halvings) for halvings in range(60))
        starts.append(next(filter(is_usable, candidates), own))
    return np.array(starts, players.dtype).astype(float), sizes


def _units(flat: FlatProblem, starts: np.ndarray, equilibria: list[np.ndarray], size: float) -> Units:
    def padded(x: np.ndarray) -> np.ndarray:
        return np.pad(x, (0, flat.players.dimension - len(x)))  # with multipliers of zero

    def slopes(function: Callable[..., np.ndarray], points: Iterable[np.ndarray]) -> list[float]:
        return [found for x in points if (found := largest_slope(flat, function, padded(x))) > 0]

    at_starts, at_ends = slopes(flat.gradient, starts), slopes(flat.gradient, equilibria)
    # Linear losses have no slope but for rounding, and then the length of F sets the pace.
    forces = np.linalg.norm([flat.gradient(padded(x)) for x in starts], axis=1)
    pace = float(np.median(forces / np.maximum(np.linalg.norm(starts, axis=1), size)))
    steep = max(at_starts + at_ends, default=0.0)
    if steep <= flat.players.epsilon**0.5 * pace:
        steep, at_starts, at_ends = pace, [], []
    steep = steep or 1.0
    # In a corner of the sets the methods see the natural residual's slope of 1, however steep F is.
    gentle = min(
        float(np.median(one)) for one in (at_ends or at_starts, slopes(flat.residual, equilibria), [steep]) if one
    )
    # Rounded, so that another machine's rounding gives the same grids.
    return Units(*(float(f"{x:.2g}") for x in (steep, max(gentle, steep / _WIDEST), size)))
