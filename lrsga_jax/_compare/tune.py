"""`tune`: rates for MultiLRSGA, found by trying.

A *trial* is one run of `solve` from the game's start, at a learning rate η, a correction τ and, with strategy sets, the
natural residual's step γ. All trials share one compiled function. The search has three stages:

1. A wide grid, in units of one over F's slope, runs for a few steps.
2. Until a trial succeeds, the most promising ones and some neighbours run again, for four times as many steps.
3. A few rounds of random neighbours, ever closer, try to beat the best.

The fastest way to converge often leads to a maximum, and with a number for tol onto a plateau. So a trial has
succeeded only if `compare` would count its start as solved.
"""

import bisect
import collections
import dataclasses
import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from lrsga_jax._common.checks import is_traced
from lrsga_jax._compare.conditions import BRIEF_WORK, Conditions, Ends, Options, Outcome, Runner, largest_slopes
from lrsga_jax._game.game import Game, check_game, exact
from lrsga_jax._game.problem import Problem
from lrsga_jax._optimizers.frame import on_natural_residual
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve.solution import Status
from lrsga_jax._solve.solver import Limits

_NOT_NASH = "a point that is not Nash"
_MOST_ENDS = 32  # that are judged, besides those of trials that set a record. On a continuum, each run has its own.


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The result of `tune`, whose docstring lists the fields."""

    learning_rate: float
    tau: float
    optimizer: optax.GradientTransformationExtraArgs = dataclasses.field(repr=False)
    memory: int | None
    projection_step: float
    message: str


def tune(game: Game, *, tol: float | None = None, max_steps: int = 100_000) -> Tuning:
    """Find rates with which MultiLRSGA solves the game from its start in few steps.

    It tries a few hundred settings, scaled to the game, and passes over those that end on a plateau or at
    a point that is not Nash. It warns if none converges. The rates are fast for this start and these
    `args`, and may be near the edge of stability: halve the learning rate to reuse them on other problems.

    Args:
        game: The game.
        tol, max_steps: As in `solve`, for each trial.

    Returns:
        An object with `learning_rate`, `tau`, `memory` (`None` up to 128 variables), `projection_step`
        (γ of the natural residual), the `optimizer` that holds all four, and a `message` on what was tried.

    Example:
        >>> game = lrsga.games.paper()
        >>> int(lrsga.solve(game, lrsga.tune(game).optimizer).steps) <= 35
        True
    """
    check_game(game)
    game = exact(game)
    limits = Limits.checked(tol, max_steps)
    if is_traced((limits, Problem.of(game), jnp.zeros(()) + 1)):  # under `jit`, even that sum is a tracer
        raise TypeError(
            "Rates cannot be tuned under jit, vmap or grad. Call tune(game) first, on concrete values, "
            "and pass its .optimizer to solve. solve(game) needs no rates."
        )
    search = _RateSearch(game, limits)
    search.cover()
    search.persist()
    search.refine()
    best = search.best()
    message = _account(search.tried, best)
    if best.status != Status.CONVERGED:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    learning_rate, tau, step = best.rates
    return Tuning(learning_rate, tau, search.optimizer(best.rates), search.conditions.memory, step, message)


@dataclasses.dataclass
class _Trial:
    rates: list[float]  # η, τ and γ
    status: int
    steps: int
    residual: float
    is_misled: bool = False  # it has converged at a point that is not Nash, or was left unchecked

    @property
    def succeeded(self) -> bool:
        return self.status == Status.CONVERGED and not self.is_misled

    def rank(self) -> tuple[float, ...]:
        """Lower is better: the fastest success, the lowest residual, the fastest misled one, the last to diverge."""
        if self.status == Status.CONVERGED:
            return (2 if self.is_misled else 0), self.steps, self.residual
        return (3, -self.steps) if self.status == Status.DIVERGED else (1, self.residual)


class _RateSearch:
    """Each stage adds its trials to `ranked`."""

    def __init__(self, game: Game, limits: Limits) -> None:
        self.conditions = Conditions(game, Options(starts=1, tol=limits.tol or None))
        self.ends = Ends(self.conditions)
        self.run = Runner(self.conditions, self.optimizer)
        self.limits = limits
        self.steps = min(64, limits.max_steps)  # that the next trial may make. It need not outlast a success.
        self.random = np.random.RandomState(0)
        self.tried: list[_Trial] = []
        self.ranked: list[_Trial] = []  # best first, without those that a longer run has replaced
        self.best_end = self.conditions.starts[0]  # of the first of those

    def optimizer(self, rates: Any) -> optax.GradientTransformationExtraArgs:
        """MultiLRSGA that, with strategy sets, runs on the natural residual at the tuned γ."""
        learning_rate, tau, step = rates
        return on_natural_residual(multi_lrsga(learning_rate, tau, memory=self.conditions.memory), "MultiLRSGA", step)

    def cover(self) -> None:
        """Lays out the grid, and again at another slope while the game proves far steeper or gentler on the way."""
        stride = 2 if self._affordable() < 400 else 1
        learning_rates = 2.0 ** np.arange(-7, 6, stride)
        taus = [0, 0.25, 0.5, 1, 2, 4, 8, 16, 64][::stride]
        slope = self._slope_ahead() or self.conditions.first_residual / max(1.0, abs(self.best_end).max())
        for _ in range(7):
            for learning_rate, tau in np.divide([*itertools.product(learning_rates, taus)], slope):
                steps = (1.0, 1 / slope, learning_rate) if self.conditions.judge.problem.has_sets else (1.0,)
                self._try([learning_rate, tau, step] for step in steps)
            best = self.ranked[0]
            if best.status == Status.DIVERGED and best.steps:
                slope *= 2**12
            elif best.status == Status.MAX_STEPS and 0 < (ahead := self._slope_ahead()) < slope / 16:
                slope = ahead
            else:
                return

    def _slope_ahead(self) -> float:
        """Of F, where the best trial has got to. It is zero if F is flat there."""
        flat = self.conditions.judge.extended
        return max(largest_slopes(flat, flat.gradient, [self.best_end]), default=0.0)

    def persist(self) -> None:
        """Ends at a success, or when the best trial has stalled, been misled or diverged."""
        while self.ranked[0].status == Status.MAX_STEPS and self.steps < self.limits.max_steps:
            alive = [trial for trial in self.ranked if trial.status == Status.MAX_STEPS]
            self.ranked = [trial for trial in self.ranked if trial.status != Status.MAX_STEPS]
            self.steps = min(4 * self.steps, self.limits.max_steps)
            half = self._affordable() // 2
            self._try(trial.rates for trial in alive[:half])
            self._try(self._around(alive[:3], 0.5, min(32, half)))

    def refine(self) -> None:
        for spread in (0.7, 0.5, 0.35, 0.25, 0.15, 0.1):
            parents = [trial for trial in self.ranked[:3] if trial.succeeded]
            if parents and self.steps > 1:
                self._try(self._around(parents, spread, min(64, self._affordable())))

    def best(self) -> _Trial:
        """If none got near its end, one that was misled is worth showing."""
        first = self.ranked[0]
        if first.succeeded or first.status == Status.STALLED:
            return first
        return next((trial for trial in self.ranked if trial.is_misled), first)

    def _affordable(self) -> int:
        """How many trials a round may hold."""
        return max(8, BRIEF_WORK // (max(self.steps, 1) * self.conditions.step_work))

    def _around(self, parents: list[_Trial], spread: float, count: int) -> np.ndarray:
        """The parents' rates in turn, each times a random factor. A γ of 1 stays."""
        rates = np.resize([parent.rates for parent in parents], (count, 3))
        rates[1::2, 1] = np.maximum(rates[1::2, 1], 0.1 * rates[1::2, 0])  # lets τ leave zero
        factors = np.exp(spread * self.random.standard_normal(rates.shape) * [0.7, 1, 1])
        factors[rates[:, 2] == 1, 2] = 1
        return rates * factors

    def _try(self, candidates: Iterable[Iterable[float]]) -> None:
        for candidate in candidates:
            rates = [*map(float, candidate)]
            end = self.run({"rates": rates}, self.conditions.starts[0], self.limits._replace(max_steps=self.steps))
            trial = _Trial(rates, end.status, end.steps, end.residual)
            if trial.succeeded and end.steps:
                outcome = self.ends.examine(end.w, _MOST_ENDS if end.steps == self.steps else np.inf)
                trial.is_misled = outcome > Outcome.UNDECIDED
            if trial.succeeded:
                self.steps = end.steps
            self.tried.append(trial)
            bisect.insort(self.ranked, trial, key=_Trial.rank)
            if trial is self.ranked[0]:
                self.best_end = end.w


def _account(tried: list[_Trial], chosen: _Trial) -> str:
    """What was tried, and what came of it."""
    rates = f"learning_rate={chosen.rates[0]:.3g} and tau={chosen.rates[1]:.3g}"
    longest = max(trial.steps for trial in tried)
    if chosen.status == Status.CONVERGED:
        if not longest:
            return (
                "The start has converged already, so the rates are arbitrary. To reuse them, tune from another start."
            )
        cost = sum(trial.steps + 1 for trial in tried)
        doubt = f" It ends on {_NOT_NASH}, and no trial did better." * chosen.is_misled
        return f"tune chose {rates} in {len(tried)} trials, which evaluated F {cost:,} times.{doubt}"
    if not longest and chosen.status != Status.MAX_STEPS:
        return "F is not finite at the start, so no rates can help. Start where the losses have finite slopes."
    if chosen.status == Status.STALLED:
        return f"tune chose {rates} in {len(tried)} trials, of which none got below the precision's floor."
    learning_rates, taus, _ = np.transpose([trial.rates for trial in tried])
    ends = collections.Counter(
        f"ended on {_NOT_NASH}" if trial.is_misled else Status(trial.status).name for trial in tried
    )
    return (
        f"tune found no rates that converge in {len(tried)} trials, with learning_rate from "
        f"{min(learning_rates):.1e} to {max(learning_rates):.1e}, tau from 0 to {max(taus):.1e} and up to "
        f"{longest} steps ({', '.join(f'{n} {end}' for end, n in ends.items())}). "
        f"The best had {rates}. The game may have no stable equilibrium near the start, or its variables may "
        "need rescaling to like units."
    )
