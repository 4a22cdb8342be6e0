"""A comparison by each method's error after a budget of evaluations, which is the only kind that noise allows.

A method is tuned on seeds of its own, and then run at its best setting on those that the table reports. So the luck of
the draws that chose a setting does not flatter it.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax

from lrsga_jax._common.checks import PyTree
from lrsga_jax._compare.conditions import Conditions, lay_out
from lrsga_jax._compare.host import Host
from lrsga_jax._compare.methods import Grid, Method
from lrsga_jax._compare.options import Options
from lrsga_jax._compare.tuning import setting_at
from lrsga_jax._game.game import Game, exact, has_samples
from lrsga_jax._solve.result import Status
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.job import build_job, observed
from lrsga_jax._sweep.quartiles import quartiles
from lrsga_jax._sweep.track import Run, at_end

TUNING_SEEDS = TUNING_STARTS = 4  # on a game with noise
_RECORDS = 100  # evenly spaced, and as many by ratio
_ERROR = "error"

Metric = Callable[[Run], PyTree]


@dataclasses.dataclass(frozen=True)
class Ranked:
    """A method's runs at its best setting. With a `failure` there are none."""

    method: Method
    failure: str | None = None
    grid: Grid = dataclasses.field(default_factory=dict)
    setting: dict[str, float] = dataclasses.field(default_factory=dict)
    tuning_evaluations: int = 0
    runs: Any = None
    stores: tuple[str | None, ...] = ()  # of the tuning, and of those runs

    @property
    def quartiles(self) -> np.ndarray:
        """Of the error: over the seeds, each by its median over the starts, or without noise over the starts."""
        if self.runs is None:
            return np.full(3, np.nan)
        errors = errors_of(self.runs).reshape(self.runs.sizes["start"], -1)
        return quartiles(np.median(errors, 0) if "seed" in self.runs.dims else errors.ravel())


@dataclasses.dataclass(frozen=True)
class Ranking:
    options: Options
    conditions: Conditions
    entries: list[Ranked]  # the best first
    curve: str  # the variable of their runs that holds the error
    is_sampled: bool


def errors_of(runs: Any) -> np.ndarray:
    """Infinite for a run that diverged, or whose error is not finite."""
    errors = runs[at_end(_ERROR) if _ERROR in runs else "residual"].values.astype(float)
    return np.where((runs.status.values == Status.DIVERGED) | ~np.isfinite(errors), np.inf, errors)


def rank(game: Game, methods: Sequence[Method], options: Options, metric: Metric | None, host: Host) -> Ranking:
    assert options.budget is not None
    limits, is_sampled = Limits(options.tol or 0.0, options.budget, budget=options.budget), has_samples(game)
    track = None if metric is None else _as_track(metric)
    if track is not None:  # a mistake in the metric is no method's fault, and shows at once
        with contextlib.suppress(AttributeError, IndexError, KeyError):  # it may read a state that descent lacks
            observed(build_job(game, lambda: optax.sgd(0.0), [], None, limits), [0], None, track)
    host.tell("Measuring the game's scale")
    conditions = lay_out(exact(game), options.starts, options.seed, options.tol, options.budget)
    conditions = dataclasses.replace(conditions, limits=limits)
    reported = {"starts": conditions.start_trees, "track": track}
    tuning = reported | {"record": None if track is None else [0]}
    if is_sampled:
        reported["seeds"] = options.seeds
        tuning["seeds"] = range(options.seeds, options.seeds + TUNING_SEEDS)
        tuning["starts"] = conditions.flat.players.unflatten(conditions.starts[:TUNING_STARTS])

    # Under noise, the best constant rate is about the least that gets there within the budget.
    slowest = 1 / options.budget if is_sampled else math.inf

    def turn(method: Method) -> Ranked:
        grid = method.grid(conditions.units, options.settings, slowest)
        setting, cost, steps, search = {}, 0, limits.max_steps, None
        if grid:
            runs, search = host.sweep(limits, game, method, grid, **tuning)
            place = _best(errors_of(runs).reshape(*runs.status.shape[: len(grid)], -1))
            setting, cost = setting_at(grid, place), int(runs.evaluations.values.sum())
            steps = int(runs.steps.values[place].max())
        point = {name: np.array([value]) for name, value in setting.items()}
        runs, store = host.sweep(limits, game, method, point, record=_spread_over(steps), **reported)
        return Ranked(method, None, grid, setting, cost, runs.squeeze(list(point)), (search, store))

    entries = host.in_turn(methods, options.settings, turn, failed=Ranked)
    entries.sort(key=lambda entry: (entry.failure is not None, entry.quartiles[1]))
    return Ranking(options, conditions, entries, "curve" if metric is None else _ERROR, is_sampled)


def _as_track(metric: Metric) -> Callable[[Run], dict[str, PyTree]]:
    def track(run: Run) -> dict[str, PyTree]:
        value = metric(run)
        is_named = isinstance(value, Mapping) and len(value) == 1
        return {_ERROR: next(iter(value.values())) if is_named else value}

    return track


def _best(errors: np.ndarray) -> tuple[int, ...]:
    """The setting whose runs, along the last axis, diverge least, and then have the least mean error."""
    is_lost = np.isinf(errors)
    order = np.lexsort((np.where(is_lost, 0, errors).sum(-1).ravel(), is_lost.sum(-1).ravel()))
    return tuple(map(int, np.unravel_index(order[0], errors.shape[:-1])))


def _spread_over(steps: int) -> np.ndarray:
    last = max(steps, 1)
    return np.unique(np.round([*np.linspace(0, last, _RECORDS + 1), *np.geomspace(1, last, _RECORDS)])).astype(int)
