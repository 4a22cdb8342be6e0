"""Is this stationary point Nash, and are these two points the same? Each caller brings its own thresholds."""

import functools

import jax
import numpy as np

from lrsga_jax._analysis.best_responses import replies_to
from lrsga_jax._analysis.best_responses.gain import LOSS_ROUNDING
from lrsga_jax._analysis.best_responses.problem import Deviations
from lrsga_jax._analysis.diagnose import local_verdicts
from lrsga_jax._analysis.flat import FlatProblem
from lrsga_jax._analysis.region import variable_sizes
from lrsga_jax._game.game import Game, has_losses, loss_of
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import NO_DERIVATIVE


def distances(points: np.ndarray, point: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
    """The largest difference in one variable, as a share of its value or of its typical size if that is larger."""
    return (np.abs(points - point) / np.maximum(np.abs(point), sizes)).max(-1)


class Judge:
    """For many points of one game, in flat coordinates and without multipliers. An answer of `None` is undecided."""

    def __init__(self, game: Game) -> None:
        self.game, self.problem = game, Problem.of(game)
        self.players, self.flat = self.problem.choosers, FlatProblem(self.problem.unconstrained())
        self._loss = jax.jit(lambda player, x: loss_of(game, player, self.players.unflatten(x)))
        self._replies_that_paid: list[tuple[int, np.ndarray]] = []

    def is_local_nash(self, x: np.ndarray) -> bool | None:
        """By the derivatives at x, as in `diagnose`."""
        try:
            found = local_verdicts(self.game, self.flat, self.players.unflatten(x))
        except NO_DERIVATIVE:
            return None
        is_variational_inequality = self.players.count == 1 and not has_losses(self.game)
        return (found.stationary if is_variational_inequality else found.nash).answer

    def curves_down(self, x: np.ndarray) -> bool:
        """The second-order half of that test, for a point that a loose tol may have left short of stationary."""
        try:
            return (
                local_verdicts(self.game, self.flat, self.players.unflatten(x), assume_stationary=True).nash.answer
                is False
            )
        except NO_DERIVATIVE:
            return False

    def is_nash(self, x: np.ndarray, negligible: np.ndarray) -> bool | None:
        """By a search for best replies. A player's gain counts above the sum of their variables' `negligible` ones."""
        if not has_losses(self.game):
            return None

        def counts(player: int, gain: float, rounding: float) -> bool:
            return bool(gain > negligible[self.players.slices[player]].sum() + rounding)

        # A reply that paid at an earlier point mostly pays again, and costs far less than a search.
        for player, strategy in self._replies_that_paid:
            moved = x.copy()
            moved[self.players.slices[player]] = strategy
            here, there = (float(self._loss(player, point.astype(self.players.dtype))) for point in (x, moved))
            if counts(player, here - there, LOSS_ROUNDING * self.players.epsilon * abs(here)):
                return False
        for player, reply in enumerate(replies_to(self._deviations, x)):
            if counts(player, reply.gain, reply.rounding):
                if self.problem.constraints is None:  # or it may not be feasible elsewhere
                    self._replies_that_paid.append((player, reply.x))
                return False
        return True

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Of the variables, and then of any multipliers."""
        return variable_sizes(self.problem)

    @functools.cached_property
    def _deviations(self) -> Deviations:
        return Deviations(self.game, self.problem)
