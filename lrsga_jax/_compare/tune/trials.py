"""Runs candidate rates on the sweep engine, and ranks them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import optax

from lrsga_jax._analysis.flat import FlatProblem, largest_slope, row_slopes
from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._game.game import Game
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._optimizers.field import on_natural_residual
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve.result import Status
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.engine import run_chunks
from lrsga_jax._sweep.grid import Axis
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.plan import plan_tiling
from lrsga_jax._sweep.store.layout import Chunks

LARGEST_DENSE = 128
MEMORY = 5
NOT_NASH = "a point that is not Nash"
_BATCH = 32
_SAME_END = 0.02  # ends this close get one verdict


class Trial(NamedTuple):
    rates: np.ndarray  # η, τ and the natural residual's γ
    status: Status
    steps: int
    residual: float
    doubt: str  # why a converged run is not what the user wants

    @property
    def succeeded(self) -> bool:
        return self.status == Status.CONVERGED and not self.doubt

    @property
    def rank(self) -> tuple[int, float, float]:
        if self.status == Status.CONVERGED:
            return (2 if self.doubt else 0), self.steps, self.residual
        return (3, -self.steps, 0) if self.status == Status.DIVERGED else (1, self.residual, 0)


class Trials:
    """One compiled kernel serves every batch of candidates and every budget of steps."""

    def __init__(self, game: Game, limits: Limits) -> None:
        self.judge = Judge(game)
        self.flat = FlatProblem(self.judge.problem)
        players = self.flat.players
        self.memory = None if players.dimension <= LARGEST_DENSE else MEMORY
        job = build_job(game, self.optimizer, _axes(np.ones((1, 3))), None, limits)
        # With the multipliers among its variables, a job reports theirs too.
        starts = np.pad(job.starts, [(0, 0), (0, players.dimension - job.players.dimension)])
        self.job = dataclasses.replace(job, players=players, starts=starts, sizes=[players.dimension])
        tiling = plan_tiling(dataclasses.replace(self.job, axes=_axes(np.ones((_BATCH, 3)))), "cpu")
        # The plain layout compiles faster, and that is most of the time here.
        self.tiling = dataclasses.replace(tiling, queue=tiling.lanes, form=Form.LANES_FIRST)
        self.start = self.flat.start
        self.tried: list[Trial] = []
        self.best_end = self.start  # of the last batch
        self._judged: list[tuple[np.ndarray, str]] = []

    def optimizer(self, rates: Any) -> optax.GradientTransformationExtraArgs:
        """MultiLRSGA that, with strategy sets, runs on the natural residual at the tuned γ."""
        return on_natural_residual(multi_lrsga(rates[0], rates[1], memory=self.memory), "MultiLRSGA", rates[2])

    def run(self, candidates: np.ndarray, steps: int) -> list[Trial]:
        """The candidates' trials, best first."""
        job = dataclasses.replace(self.job, axes=_axes(candidates), limits=self.job.limits._replace(max_steps=steps))
        chunks, trials = Chunks(job.shape, (self.tiling.queue, 1)), []
        for chunk, results in run_chunks(job, chunks, range(len(chunks)), tiling=self.tiling):
            columns = (results[name][:, 0] for name in ("status", "steps", "residual", "w"))
            for rates, status, taken, residual, w in zip(candidates[chunks.region(chunk)[0]], *columns, strict=True):
                doubt = self._doubt(rates, taken, w.astype(float)) if status == Status.CONVERGED and taken else ""
                trials.append(Trial(rates, Status(status), int(taken), float(residual), doubt))
                if min(trials, key=lambda trial: trial.rank) is trials[-1]:
                    self.best_end = w.astype(float)
        self.tried += trials
        return sorted(trials, key=lambda trial: trial.rank)

    def _doubt(self, rates: np.ndarray, steps: int, x: np.ndarray) -> str:
        """The fastest way to a small residual is often a leap onto a plateau, or the way to a maximum."""
        for known, doubt in self._judged:
            if distances(x, known, 1.0) <= _SAME_END:
                return doubt
        learning_rate, tau, step = rates
        residual = functools.partial(self.flat.residual, step=step)
        steepest, travelled = largest_slope(self.flat, residual, x), np.abs(x - self.start) > 0.1 * np.abs(x)
        # One variable on a plateau is enough: the slopes at its end are too weak to have brought it there.
        weakest = row_slopes(self.flat, residual, x)[travelled].min(initial=steepest)
        if learning_rate * weakest * (1 + tau * steepest) * steps < 0.1:
            return "a plateau where the losses are flat"
        doubt = ""
        if len(self._judged) < 32:  # a continuum of equilibria gives every run its own end
            if self.judge.curves_down(x[: self.judge.players.dimension]):
                doubt = NOT_NASH
            self._judged.append((x, doubt))
        return doubt


def _axes(candidates: np.ndarray) -> list[Axis]:
    return [Axis("rates", candidates, candidates)]
