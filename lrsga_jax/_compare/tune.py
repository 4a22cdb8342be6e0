"""`tune`: rates for MultiLRSGA, found by trying.

A *trial* is one run of `solve` from the game's start, at a learning rate η, a correction τ and, with strategy sets, the
natural residual's step γ. All trials share one compiled function. The search has three stages:

1. A wide grid, in units of one over F's slope, runs for a few steps.
2. Until a trial succeeds, the most promising ones and some neighbours run again, for four times as many steps.
3. A few rounds of random neighbours, ever closer, try to beat the best.

The fastest way to converge often leads to a maximum, and with a number for tol onto a plateau. So a trial has
succeeded only if its end passes the test of stationarity and may be a local Nash point.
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

from lrsga_jax._analysis.flat import FlatProblem, largest_slope
from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._common.checks import is_traced
from lrsga_jax._compare.conditions import Runner, with_multipliers
from lrsga_jax._game.game import Game, check_game, exact
from lrsga_jax._game.problem import Problem
from lrsga_jax._optimizers.frame import on_natural_residual
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve.solution import Status
from lrsga_jax._solve.solver import DEFAULT_TOL, Limits

_NOT_NASH = "a point that is not Nash"
_SAME_END = 0.02  # ends within this share of their way get one verdict
_MOST_GOOD_ENDS = 32  # that are judged
_WORK = 2**29  # trials × steps × the numbers that a step reads, in one round. That takes about a second.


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
    search = _Search(game, limits)
    search.cover()
    search.persist()
    search.refine()
    best = search.best()
    message = _account(search.tried, best)
    if best.status != Status.CONVERGED:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    learning_rate, tau, step = best.rates
    return Tuning(learning_rate, tau, search.optimizer(best.rates), search.memory, step, message)


def limited_memory(dimension: int) -> int | None:
    """The pairs that MultiLRSGA keeps where it runs hundreds of times, or `None` where it can afford all of M."""
    return 5 if dimension > 128 else None


@dataclasses.dataclass
class _Trial:
    rates: list[float]  # η, τ and γ
    status: int
    steps: int
    residual: float
    is_misled: bool  # it has converged at a point that is not Nash

    @property
    def succeeded(self) -> bool:
        return self.status == Status.CONVERGED and not self.is_misled

    def rank(self) -> tuple[float, ...]:
        """Lower is better: the fastest success, the lowest residual, the fastest misled one, the last to diverge."""
        if self.status == Status.CONVERGED:
            return (2 if self.is_misled else 0), self.steps, self.residual
        return (3, -self.steps) if self.status == Status.DIVERGED else (1, self.residual)


class _Search:
    """Each stage adds its trials to `ranked`. Points are in flat coordinates, with multipliers of zero."""

    def __init__(self, game: Game, limits: Limits) -> None:
        self.judge = Judge(game)
        self.flat = flat = FlatProblem(self.judge.problem)
        self.start = flat.start
        self.limits = limits
        self.steps = min(64, limits.max_steps)  # that the next trials may make
        self.random = np.random.RandomState(0)
        self.tried: list[_Trial] = []
        self.ranked: list[_Trial] = []  # best first, without those that a longer run has replaced
        self.best_end = self.start  # of the first of those
        self.verdicts: list[tuple[np.ndarray, bool]] = []  # ends that were judged, each with whether it misleads
        speed = np.linalg.norm(flat.gradient(self.start)) / np.maximum(1, np.linalg.norm(self.start))
        self.slope = largest_slope(flat, flat.gradient, self.start) or (speed if 0 < speed < np.inf else 1.0)
        size = len(self.start)
        self.memory = limited_memory(size)
        # A step reads its estimate of H and the game's own arrays, and has an overhead.
        self.step_work = size * (4 * self.memory if self.memory else size) + optax.tree.size(flat.problem) + 128
        self.run = Runner(game, self.optimizer)
        first_residual = np.linalg.norm(flat.residual(self.start)) or 1.0
        self.leeway = self.judge.leeway(limits.tol / first_residual if limits.tol else DEFAULT_TOL)

    def optimizer(self, rates: Any) -> optax.GradientTransformationExtraArgs:
        """MultiLRSGA that, with strategy sets, runs on the natural residual at the tuned γ."""
        learning_rate, tau, step = rates
        return on_natural_residual(multi_lrsga(learning_rate, tau, memory=self.memory), "MultiLRSGA", step)

    def cover(self) -> None:
        """Lays out the grid, and again at another slope while the game proves far steeper or gentler on the way."""
        stride = 2 if self._affordable() < 400 else 1
        learning_rates = 2.0 ** np.arange(-7, 6, stride)
        taus = [0, 0.25, 0.5, 1, 2, 4, 8, 16, 64][::stride]
        for _ in range(7):
            for learning_rate, tau in np.divide([*itertools.product(learning_rates, taus)], self.slope):
                steps = (1.0, 1 / self.slope, learning_rate) if self.flat.problem.has_sets else (1.0,)
                self._try([learning_rate, tau, step] for step in steps)
            status = self.ranked[0].status
            ahead = largest_slope(self.flat, self.flat.gradient, self.best_end)
            if status == Status.DIVERGED and self.ranked[0].steps:
                self.slope *= 2**12
            elif status == Status.MAX_STEPS and 0 < ahead < self.slope / 16:
                self.slope = ahead
            else:
                return

    def persist(self) -> None:
        """Once a trial has been misled, it goes on for only so long in the hope of a better end."""
        while self.ranked[0].status == Status.MAX_STEPS and self.steps < self.limits.max_steps:
            if any(trial.is_misled and self.steps > 256 * trial.steps for trial in self.ranked):
                return
            alive = [trial for trial in self.ranked if trial.status == Status.MAX_STEPS]
            self.ranked = [trial for trial in self.ranked if trial.status != Status.MAX_STEPS]
            self.steps = min(4 * self.steps, self.limits.max_steps)
            half = self._affordable() // 2
            self._try(trial.rates for trial in alive[:half])
            self._try(self._around(alive[:3], 0.5, min(32, half)))

    def refine(self) -> None:
        """A trial need not run for longer than the best took."""
        for spread in (0.7, 0.5, 0.35, 0.25, 0.15, 0.1):
            parents = [trial for trial in self.ranked[:3] if trial.succeeded]
            self.steps = self.ranked[0].steps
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
        return max(8, _WORK // (max(self.steps, 1) * self.step_work))

    def _around(self, parents: list[_Trial], spread: float, count: int) -> np.ndarray:
        """The parents' rates in turn, each times a random factor. A γ of 1 stays."""
        rates = np.resize([parent.rates for parent in parents], (count, 3))
        rates[1::2, 1] = np.maximum(rates[1::2, 1], 0.1 / self.slope)  # lets τ leave zero
        factors = np.exp(spread * self.random.standard_normal(rates.shape) * [0.7, 1, 1])
        factors[rates[:, 2] == 1, 2] = 1
        return rates * factors

    def _try(self, candidates: Iterable[Iterable[float]]) -> None:
        limits = self.limits._replace(max_steps=self.steps)
        is_long = self.steps * self.step_work > _WORK
        for candidate in candidates:
            rates = [*map(float, candidate)]
            end = self.run({"rates": rates}, self.start, limits, is_long)
            is_misled = end.status == Status.CONVERGED and end.steps > 0 and self._misleads(end.w)
            trial = _Trial(rates, end.status, end.steps, end.residual, is_misled)
            self.tried.append(trial)
            bisect.insort(self.ranked, trial, key=_Trial.rank)
            if trial is self.ranked[0]:
                self.best_end = with_multipliers(self.flat, end.w)

    def _misleads(self, end: np.ndarray) -> bool:
        for known, verdict in self.verdicts:
            if distances(end, known, abs(known - self.start[: len(end)]).max() or 1.0) <= _SAME_END:
                return verdict
        # A continuum of equilibria gives every run its own end.
        if sum(not verdict for _, verdict in self.verdicts) == _MOST_GOOD_ENDS:
            return False
        self.verdicts.append((end, self.judge.is_local_nash(end, self.leeway) is False))
        return self.verdicts[-1][1]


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
