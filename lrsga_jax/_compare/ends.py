"""Whether a run that converged has reached a Nash equilibrium, and whether two runs have reached the same one.

The quickest way to a small residual often leads to a maximum or onto a plateau, so a race must judge each end. That
is costly, but the thousands of runs of a sweep end at a few points. So each verdict is kept, and holds for every later
end at the same point.
"""

import enum
import math

import numpy as np
import pandas as pd

from lrsga_jax._analysis.flat import row_slopes
from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._compare.conditions import SCOUT_STEPS, SCOUTS, Conditions
from lrsga_jax._game.game import has_constraints
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
from lrsga_jax._solve.result import Status
from lrsga_jax._solve.solver import Limits

_FADED = 1e-6  # an entry of F with less than this share of its slope at the starts is on a plateau


class Outcome(enum.IntEnum):
    """The first two count as solved."""

    NASH = 0
    UNDECIDED = 1  # stationary, and no test tells whether it is Nash
    NOT_NASH = 2
    UNCHECKED = 3
    NOT_CONVERGED = 4


class Ends:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.flat = conditions.flat
        self.tol = conditions.limits.tol
        self.judge = Judge(conditions.game)
        self.is_shared = has_constraints(conditions.game)
        # How far from its equilibrium a run may stop. With shared constraints nothing else tells two ends apart.
        shrinkage = self.tol / conditions.first_residual
        self.radius = np.clip(shrinkage ** (1 / 3 if self.is_shared else 1 / 4), 1e-3, 0.2)
        self.points = conditions.starts[:0]  # a row for each end that has a verdict
        self.verdicts: list[Outcome] = []
        for point in conditions.equilibria:
            self.examine(point)

    def judged(self, runs: pd.DataFrame, most: float = math.inf) -> pd.DataFrame:
        """The runs with the columns `outcome` and `solved`.

        At `most` so many new points get a verdict, and those of the settings that may be the best come first.
        """
        converged = runs.status == Status.CONVERGED
        effort = pd.DataFrame({"failures": ~converged, "steps": runs.steps * converged})
        effort = effort.groupby(runs.setting).transform("sum")[converged]
        outcomes = np.full(len(runs), Outcome.NOT_CONVERGED)
        most += len(self.points)
        for run in effort.sort_values(["failures", "steps"]).index:
            outcomes[run] = self.examine(runs.w[run].astype(float), len(self.points) < most)
        return runs.assign(outcome=outcomes, solved=outcomes <= Outcome.UNDECIDED)

    def are_same(self, x: np.ndarray, y: np.ndarray) -> bool:
        """They are close, and the residual does not rise between them."""
        sizes = self.conditions.sizes
        largest = np.maximum(sizes, np.abs(x)).max()
        if self.is_shared:  # the residual between them would need multipliers
            return distances(y, x, np.maximum(sizes, 0.01 * largest)) <= self.radius
        if distances(y, x, largest) > self.radius:
            return False
        between = x + 0.382 * (y - x)  # off the middle, where symmetry may put a third stationary point
        return bool(distances(y, x, sizes) <= 1e-5 or np.linalg.norm(self.flat.residual(between)) <= 4 * self.tol)

    def examine(self, x: np.ndarray, may_be_new: bool = True) -> Outcome:
        if self.verdicts:
            nearest = np.abs(self.points - x).max(1).argmin()
            if self.are_same(x, self.points[nearest]):
                return self.verdicts[nearest]
        if not may_be_new:
            return Outcome.UNCHECKED
        # A loose tol stops short of the equilibrium, where the tests would find the losses still sloping.
        tighter = min(1e-3 * self.tol, 1e-9 * self.conditions.first_residual)
        refined = self.conditions.implicit({}, x, Limits(tighter, SCOUT_STEPS))
        if refined.residual <= self.tol and self.are_same(x, refined.w):
            x = refined.w
        self.verdicts.append(self._verdict(x))
        self.points = np.vstack([self.points, x])
        return self.verdicts[-1]

    def _verdict(self, x: np.ndarray) -> Outcome:
        """By derivatives. Where they cannot decide, or cannot see past a plateau, by a search for best replies."""
        flat = self.flat
        starts = self.conditions.starts[:SCOUTS]
        first_slopes = np.median([row_slopes(flat, flat.gradient, start) for start in starts], 0)
        is_on_a_plateau = (row_slopes(flat, flat.gradient, x) < _FADED * first_slopes).any()
        is_nash = self.judge.is_local_nash(x)
        if is_nash is None or (is_nash and is_on_a_plateau):
            forces = np.abs([flat.gradient(start) for start in starts]).max(0)
            negligible_gains = max(1e-5, flat.players.epsilon**0.5) * forces * self.conditions.sizes
            try:
                is_nash = self.judge.is_nash(x, negligible_gains)
            except NO_DERIVATIVE:  # or x is not quite feasible
                is_nash = None
        return Outcome.UNDECIDED if is_nash is None else Outcome.NASH if is_nash else Outcome.NOT_NASH
