"""`tune`: rates for MultiLRSGA, found by trying.

A *trial* is one run from the game's start, at a learning rate η, a correction τ and, with strategy sets, the natural
residual's step γ. Trials run in batches on the sweep's engine, and the search has three stages:

1. A wide grid, in units of one over F's slope, runs for a few steps.
2. Until a trial succeeds, the most promising ones and some neighbours run again, for four times as many steps.
3. A few rounds of random neighbours, ever closer, try to beat the best.

The fastest way to a small residual is often a leap onto a plateau, or the way to a maximum. A trial that converges
there has a *doubt*, and has not succeeded.
"""

import collections
import dataclasses
import functools
import itertools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from lrsga_jax._analysis.flat import FlatProblem, largest_slope, row_slopes
from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.game import Game, check_game, exact
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._optimizers.field import on_natural_residual
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve import solve
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.engine import run_batches
from lrsga_jax._sweep.grid import Axis
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.plan import plan_tiling
from lrsga_jax._sweep.request import Request

_NOT_NASH = "a point that is not Nash"
_WORK = 2**32  # trials × steps × bytes of a run, in one batch


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The result of `tune`, whose docstring lists the fields."""

    learning_rate: float
    tau: float
    optimizer: optax.GradientTransformationExtraArgs = dataclasses.field(repr=False)
    memory: int | None
    projection_step: float
    message: str


def tune(game: Game, *, tol: float = 1e-6, max_steps: int = 100_000) -> Tuning:
    """Find rates with which MultiLRSGA solves the game from its start in few steps.

    It tries a few hundred settings, scaled to the game, and passes over those that end on a plateau or at
    a point that is not Nash. It warns if none converges. The rates are fast for this start and these
    `args`, and may be near the edge of stability: halve the learning rate to reuse them on other problems.

    Args:
        game: The game.
        tol, max_steps: The residual at which a trial has converged, and the most updates that it may make.

    Returns:
        An object with `learning_rate`, `tau`, `memory` (`None` up to 128 variables), `projection_step`
        (γ of the natural residual), the `optimizer` that holds all four, and a `message` on what was tried.

    Example:
        >>> game = lrsga.games.paper()
        >>> int(lrsga.solve(game, lrsga.tune(game).optimizer).steps) <= 35
        True
    """
    check_game(game)
    tuning, solution = tune_and_solve(game, Limits.checked(tol, max_steps))
    if solution.status != Status.CONVERGED:
        warnings.warn(solution.message, RuntimeWarning, stacklevel=2)
    return tuning


def tune_and_solve(game: Game, limits: Limits) -> tuple[Tuning, Solution]:
    game = exact(game)
    if is_traced((limits, Problem.of(game), jnp.zeros(()) + 1)):  # under `jit`, even that sum is a tracer
        raise TypeError(
            "Rates cannot be tuned under jit, vmap or grad. Call tune(game) first, on concrete values, "
            "and pass its .optimizer to solve. solve(game) needs no rates."
        )
    search = _Search(game, limits)
    ranked = search.refined(search.persisted(search.wide()))

    # A lucky run may not survive the other rounding of an unbatched one, so the winner has to repeat it.
    attempts = []
    for trial in [trial for trial in ranked if trial.succeeded][:4] or ranked[:1]:
        solution = solve(game, search.optimizer(trial.rates), tol=limits.tol, max_steps=limits.max_steps)
        attempts.append((solution.status != Status.CONVERGED, solution.steps, trial, solution))
        if solution.status == Status.CONVERGED and solution.steps <= 1.25 * trial.steps:
            break
    *_, trial, solution = min(attempts)
    learning_rate, tau, step = trial.rates
    message = _account(search.tried, trial, solution.status)
    tuning = Tuning(learning_rate, tau, search.optimizer(trial.rates), search.memory, step, message)
    return tuning, dataclasses.replace(solution, _note=message)


def limited_memory(dimension: int) -> int | None:
    """The pairs that MultiLRSGA keeps where it runs hundreds of times, or `None` where it can afford all of M."""
    return 5 if dimension > 128 else None


@dataclasses.dataclass
class _Trial:
    """The lesser of two trials is the better."""

    rates: list[float]  # η, τ and γ
    status: int
    steps: int
    residual: float
    doubt: str = ""  # why a converged run is not what the user wants

    @property
    def succeeded(self) -> bool:
        return self.status == Status.CONVERGED and not self.doubt

    def _rank(self) -> tuple[float, ...]:
        if self.status == Status.CONVERGED:
            return (2 if self.doubt else 0), self.steps, self.residual
        return (3, -self.steps) if self.status == Status.DIVERGED else (1, self.residual)

    def __lt__(self, other: "_Trial") -> bool:
        return self._rank() < other._rank()


class _Search:
    """One compiled kernel serves every batch and every number of steps. Each stage gives its trials, best first."""

    def __init__(self, game: Game, limits: Limits) -> None:
        self.judge = Judge(game)
        self.flat = flat = FlatProblem(self.judge.problem)
        self.start = flat.start
        self.max_steps = limits.max_steps
        self.first_steps = min(64, limits.max_steps)
        self.random = np.random.RandomState(0)
        self.tried: list[_Trial] = []
        self.best_end = self.start  # of the last batch
        self.verdicts: list[tuple[np.ndarray, str]] = []  # ends that were tested, each with its doubt
        speed = np.linalg.norm(flat.gradient(self.start)) / np.maximum(1, np.linalg.norm(self.start))
        self.slope = largest_slope(flat, flat.gradient, self.start) or (float(speed) if 0 < speed < np.inf else 1.0)

        dimension = flat.players.dimension
        self.memory = limited_memory(dimension)
        job = build_job(Request(game, self.optimizer, _axes(np.ones((32, 3))), limits))
        # With the multipliers among its variables, a job reports theirs too.
        starts = np.pad(job.starts, [(0, 0), (0, dimension - job.players.dimension)])
        variant = job.variants[0]._replace(players=flat.players)
        self.job = dataclasses.replace(job, players=flat.players, starts=starts, variants=(variant,))
        tiling = plan_tiling(self.job, "cpu")
        # The plain layout compiles faster, and that is most of the time here.
        self.tiling = dataclasses.replace(tiling, queue=tiling.lanes, form=Form.LANES_FIRST)
        # A step reads its run and, once for all lanes, the game's own arrays.
        self.step_bytes = 1000 + self.job.run_bytes + variant.setup.data_size * flat.players.dtype.itemsize // 4

    def optimizer(self, rates: Any) -> optax.GradientTransformationExtraArgs:
        """MultiLRSGA that, with strategy sets, runs on the natural residual at the tuned γ."""
        return on_natural_residual(multi_lrsga(rates[0], rates[1], memory=self.memory), "MultiLRSGA", rates[2])

    def wide(self) -> list[_Trial]:
        for steeper in (1, 2**12, 2**24):
            ranked = self._grid(steeper * self.slope)
            if ranked[0].status != Status.DIVERGED:
                break
        # From a steep start, the rates that suit the rest of the way lie above the whole grid.
        for _ in range(6):
            if ranked[0].status != Status.MAX_STEPS:
                break
            ahead = largest_slope(self.flat, self.flat.gradient, self.best_end)
            if not (0 < ahead < self.slope / 16 and (bolder := self._grid(ahead))[0] < ranked[0]):
                break
            self.slope = ahead
            ranked = sorted(ranked + bolder)
        return ranked

    def persisted(self, ranked: list[_Trial]) -> list[_Trial]:
        """A doubtful end is the answer only if a good deal more patience finds nothing better."""
        steps = self.first_steps
        doubtful: list[_Trial] = []
        while not ranked[0].succeeded and ranked[0].status != Status.STALLED:
            doubtful = sorted(doubtful + [trial for trial in ranked if trial.doubt])
            alive = [trial for trial in ranked if trial.status == Status.MAX_STEPS]
            if steps == self.max_steps or not alive or (doubtful and steps > 256 * doubtful[0].steps):
                # A plateau is no equilibrium, but a stationary point that is not Nash is worth showing.
                return [trial for trial in doubtful if trial.doubt == _NOT_NASH] + ranked
            steps = min(4 * steps, self.max_steps)
            half = self._affordable(steps) // 2
            kept = [trial.rates for trial in alive[:half]]
            ranked = self._run([*kept, *self._around(alive[:3], 0.5, min(32, half))], steps)
        return ranked

    def refined(self, ranked: list[_Trial]) -> list[_Trial]:
        for spread in (0.7, 0.5, 0.35, 0.25, 0.15, 0.1):
            steps = ranked[0].steps
            if not ranked[0].succeeded or steps <= 1:
                break
            parents = [trial for trial in ranked[:3] if trial.succeeded]
            ranked = sorted(ranked + self._run(self._around(parents, spread, min(64, self._affordable(steps))), steps))
        return ranked

    def _affordable(self, steps: int) -> int:
        """How many trials a batch of so many steps may hold."""
        return max(8, _WORK // (max(steps, 1) * self.step_bytes))

    def _grid(self, slope: float) -> list[_Trial]:
        stride = 2 if self._affordable(self.first_steps) < 400 else 1
        learning_rates = 2.0 ** np.arange(-7, 6, stride) / slope
        taus = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 16, 64])[::stride] / slope
        candidates = [
            (learning_rate, tau, step)
            for learning_rate, tau in itertools.product(learning_rates, taus)
            for step in ((1.0, 1 / slope, learning_rate) if self.flat.problem.has_sets else (1.0,))
        ]
        return self._run(candidates, self.first_steps)

    def _around(self, parents: list[_Trial], spread: float, count: int) -> np.ndarray:
        """The parents' rates in turn, each times a random factor. A γ of 1 stays."""
        rates = np.resize([parent.rates for parent in parents], (count, 3))
        rates[1::2, 1] = np.maximum(rates[1::2, 1], 0.1 / self.slope)  # lets τ leave zero
        factors = np.exp(spread * self.random.standard_normal(rates.shape) * [0.7, 1, 1])
        factors[rates[:, 2] == 1, 2] = 1
        return rates * factors

    def _run(self, candidates: Any, steps: int) -> list[_Trial]:
        candidates = np.array(candidates)
        job = dataclasses.replace(self.job, axes=_axes(candidates), limits=self.job.limits._replace(max_steps=steps))
        (results,) = run_batches(job, [np.indices(job.shape).reshape(2, -1)], tiling=self.tiling)
        columns = (results[name].tolist() for name in ("status", "steps", "residual"))
        trials = list(map(_Trial, candidates.tolist(), *columns))
        for trial, end in zip(trials, results["w"], strict=True):
            if trial.succeeded and trial.steps:
                trial.doubt = self._doubt(trial, end.astype(float))
        self.best_end = results["w"][trials.index(min(trials))].astype(float)
        self.tried += trials
        return sorted(trials)

    def _doubt(self, trial: _Trial, x: np.ndarray) -> str:
        for known, doubt in self.verdicts:
            if distances(x, known, 1.0) <= 0.02:  # ends this close get one verdict
                return doubt
        learning_rate, tau, step = trial.rates
        residual = functools.partial(self.flat.residual, step=step)
        steepest = largest_slope(self.flat, residual, x)
        # One variable on a plateau is enough: the slopes at its end are too weak to have brought it there.
        has_travelled = np.abs(x - self.start) > 0.1 * np.abs(x)
        weakest = row_slopes(self.flat, residual, x)[has_travelled].min(initial=steepest)
        if learning_rate * weakest * (1 + tau * steepest) * trial.steps < 0.1:
            return "a plateau where the losses are flat"
        if len(self.verdicts) == 32:  # a continuum of equilibria gives every run its own end
            return ""
        is_nash = self.judge.is_local_nash(x[: self.judge.players.dimension], assume_stationary=True)
        doubt = _NOT_NASH if is_nash is False else ""
        self.verdicts.append((x, doubt))
        return doubt


def _axes(candidates: np.ndarray) -> list[Axis]:
    return [Axis("rates", candidates, candidates)]


def _account(tried: list[_Trial], chosen: _Trial, status: Any) -> str:
    """What was tried, for the solution's message. `status` is that of the chosen rates in `solve`."""
    rates = f"learning_rate={chosen.rates[0]:.3g} and tau={chosen.rates[1]:.3g}"
    longest = max(trial.steps for trial in tried)
    if status == Status.CONVERGED:
        if not longest:
            return "The start already meets tol, so the rates are arbitrary. To reuse them, tune from another start."
        cost = sum(trial.steps + 1 for trial in tried)
        doubt = chosen.doubt and f" It ends on {chosen.doubt}, and no trial did better."
        return f"tune chose {rates} in {len(tried)} trials, which evaluated F {cost:,} times.{doubt}"
    if not longest and status != Status.MAX_STEPS:
        return "F is not finite at the start, so no rates can help. Start where the losses have finite slopes."
    if status == Status.STALLED:
        return f"tune chose {rates} in {len(tried)} trials, of which none got below the precision's floor."
    learning_rates, taus, _ = np.transpose([trial.rates for trial in tried])
    ends = collections.Counter(
        f"ended on {trial.doubt}" if trial.doubt else Status(trial.status).name for trial in tried
    )
    return (
        f"tune found no rates that converge in {len(tried)} trials, with learning_rate from "
        f"{min(learning_rates):.1e} to {max(learning_rates):.1e}, tau from 0 to {max(taus):.1e} and up to "
        f"{longest} steps ({', '.join(f'{n} {end}' for end, n in ends.items())}). "
        f"The best had {rates}. The game may have no stable equilibrium near the start, or its variables may "
        "need rescaling to like units."
    )
