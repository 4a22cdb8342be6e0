"""Is this stationary point Nash, and are these two points the same?

`equilibria` and `compare` each meet many points of one game, and ask these questions with their own thresholds.
There are two tests for Nash. The local one is that of `diagnose`: it is cheap, and may be undecided. The global one is
that of `best_responses`: it searches each player's whole set, and needs losses.
"""

import functools

import numpy as np

from lrsga_jax._analysis.best_responses import best_reply
from lrsga_jax._analysis.best_responses.problem import Deviations, own_problems
from lrsga_jax._analysis.diagnose import examine
from lrsga_jax._game.game import Game, has_losses
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
from lrsga_jax._solve.host.flat import FlatProblem, Rows, Vector


def distances(points: Rows, point: Vector, sizes: Vector | float) -> np.ndarray:
    """The largest difference in one variable, as a share of its value or of its typical size if that is larger."""
    return (abs(points - point) / np.maximum(abs(point), sizes)).max(-1)


class Judge:
    """For many points of one game, in flat coordinates and without multipliers. An answer of `None` is undecided."""

    def __init__(self, game: Game) -> None:
        self.game = game
        self.problem = Problem.of(game)
        self.players = self.problem.primal
        self.flat = FlatProblem(self.problem.unconstrained())
        self.extended = FlatProblem(self.problem)  # in which the multipliers play too
        self._replies_that_paid: list[tuple[int, Vector]] = []  # each a player, and their strategy

    def is_local_nash(self, x: Vector, leeway: float = 0.0) -> bool | None:
        """By the derivatives at x, and false unless the test of stationarity passes with that `leeway`."""
        try:
            _, found = examine(self.game, self.flat, x, leeway)
        except NO_DERIVATIVE:
            return None
        if not found.stationary.answer:
            return False
        # One player without a loss is a variational inequality, which every stationary point solves.
        return (self.players.count == 1 and not has_losses(self.game)) or found.nash.answer

    @np.errstate(all="ignore")
    def is_nash(self, x: Vector, negligible: Vector) -> bool | None:
        """By a search for best replies. A player's gain counts above the sum of their variables' `negligible` ones."""
        if not has_losses(self.game):
            return None
        problems = own_problems(self._deviations, x)
        margins = [negligible[rows].sum() for rows in self.players.slices]
        # A reply that paid at an earlier point mostly pays again, and costs far less than a search.
        for player, strategy in self._replies_that_paid:
            problem = problems[player]
            point = problem.at(strategy)
            if problem.here.loss - point.loss > margins[player] + problem.rounding and not point.excess.any():
                return False
        for player, reply in enumerate(map(best_reply, problems)):
            if reply.gain > margins[player] + reply.rounding:
                self._replies_that_paid.append((player, reply.x))
                return False
        return True

    @functools.cached_property
    def _deviations(self) -> Deviations:
        return Deviations(self.game, self.problem)
