"""Whether the end of a converged run is a Nash equilibrium, and whether two ends are the same one."""

import enum
import functools

import numpy as np

from lrsga_jax._analysis.flat import row_slopes
from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._compare.conditions import SCOUT_STEPS, Conditions
from lrsga_jax._game.game import has_constraints
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
from lrsga_jax._solve.solver import Limits

_FADED = 1e-6


class Outcome(enum.IntEnum):
    NASH = 0
    UNDECIDED = 1  # stationary, and no test tells whether it is Nash
    NOT_NASH = 2
    UNCHECKED = 3
    NOT_CONVERGED = 4


class Ends:
    """It keeps its verdicts, since most runs end at the same few points."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions, self.flat, self.players = conditions, conditions.flat, conditions.flat.players
        self.is_shared = has_constraints(conditions.game)
        # How far from its equilibrium a run may stop. With shared constraints nothing else tells two ends apart.
        shrinkage = conditions.limits.tol / conditions.first_residual
        self.radius = float(np.clip(shrinkage ** (1 / 3 if self.is_shared else 1 / 4), 1e-3, 0.2))
        self.points, self.outcomes = np.zeros((0, self.players.dimension)), list[Outcome]()
        self.judge = Judge(conditions.game)
        for point in conditions.scouted:
            self.examine(point)

    def are_same(self, x: np.ndarray, y: np.ndarray) -> bool:
        """They are close, and the residual does not rise between them."""
        sizes = self.conditions.sizes
        largest = np.maximum(sizes, np.abs(x)).max()
        if self.is_shared:  # the residual between them would need multipliers
            return bool(distances(y, x, np.maximum(sizes, 0.01 * largest)) <= self.radius)
        if distances(y, x, largest) > self.radius:
            return False
        between = x + 0.382 * (y - x)  # off the middle, where symmetry may put a third stationary point
        is_tiny = distances(y, x, sizes) <= 1e-5
        return bool(is_tiny or np.linalg.norm(self.flat.residual(between)) <= 4 * self.conditions.limits.tol)

    def recall(self, x: np.ndarray) -> Outcome:
        if len(self.points) and self.are_same(x, self.points[nearest := np.abs(self.points - x).max(1).argmin()]):
            return self.outcomes[nearest]
        return Outcome.UNCHECKED

    def examine(self, x: np.ndarray) -> Outcome:
        if (known := self.recall(x)) is not Outcome.UNCHECKED:
            return known
        # A loose tol stops short of the equilibrium, where the tests would find the losses still sloping.
        tol = min(1e-3 * self.conditions.limits.tol, 1e-9 * self.conditions.first_residual)
        refined = self.conditions.implicit({}, x, Limits(tol, SCOUT_STEPS))
        if refined.residual <= self.conditions.limits.tol and self.are_same(x, refined.w):
            x = refined.w
        outcome = self._verdict(x)
        self.points = np.vstack([self.points, x])
        self.outcomes.append(outcome)
        return outcome

    def _verdict(self, x: np.ndarray) -> Outcome:
        is_nash = self.judge.is_local_nash(x)
        if is_nash is None or (is_nash and self._is_on_a_plateau(x)):
            try:
                is_nash = self.judge.is_nash(x, self._negligible_gains)
            except NO_DERIVATIVE:  # or x is not quite feasible
                is_nash = None
        return Outcome.UNDECIDED if is_nash is None else Outcome.NASH if is_nash else Outcome.NOT_NASH

    def _is_on_a_plateau(self, x: np.ndarray) -> bool:
        """Whether an entry of F has lost the slope that it had at the starts. No local test sees past that."""
        return bool((row_slopes(self.flat, self.flat.gradient, x) < _FADED * self._first_slopes).any())

    @functools.cached_property
    def _first_slopes(self) -> np.ndarray:
        return np.median([row_slopes(self.flat, self.flat.gradient, start) for start in self.conditions.scouts], 0)

    @functools.cached_property
    def _negligible_gains(self) -> np.ndarray:
        forces = np.abs([self.flat.gradient(start) for start in self.conditions.scouts]).max(0)
        return max(1e-5, self.players.epsilon**0.5) * forces * self.conditions.sizes
