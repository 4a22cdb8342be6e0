"""The pipeline of a comparison: each method is tuned, and its best setting is run again.

1. A sweep tries every setting of the method's coarse grid. Its runs become a `DataFrame` with a row for each.
2. The settings are put in order by the scores of their runs, and finer grids around the best are tried in turn.
3. The best runs again, since the runs that chose it may have been lucky. Only these new runs are reported.

There are two kinds of contest. A `race` counts the evaluations of F that reach a Nash equilibrium, and `spend_budget`
measures the error after a fixed number of them. Both fill in a method's `Entry`.
"""

import functools
import itertools
import math
import re
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lrsga_jax._compare.conditions import Conditions, Ends, Outcome, Runner, Setting
from lrsga_jax._compare.methods import Grid, Method, finer, stage_sizes
from lrsga_jax._game.game import has_samples
from lrsga_jax._solve.solution import Status
from lrsga_jax._sweep.dataset import quartiles
from lrsga_jax._sweep.request import Request, checked_axes
from lrsga_jax._sweep.sweep import run_request

TUNING_SEEDS = 4  # on a game with noise
TUNING_STARTS = 4  # likewise
_MOST_NEW_ENDS = 128  # that are judged in a sweep. On a plateau or a continuum, each run has an end of its own.
_FINALISTS = 8


class Entry:
    """One method's part in a comparison. The pipeline fills in the fields below, unless it ends in a `failure`."""

    failure = ""  # the error that the method raised, in a line
    runs: xr.Dataset  # the sweep that `compare` returns
    coarse: xr.Dataset  # that of the coarse grid, in a race
    tried: pd.DataFrame  # the runs that tuned the method
    setting: Setting  # the best one
    best: pd.DataFrame  # the runs that are reported, at that setting
    curves: pd.DataFrame  # points along those
    runner: Runner  # that made them, in a race
    quartiles: np.ndarray  # of their errors within a budget: over the seeds, each by its median, or else the starts

    def __init__(self, method: Method, conditions: Conditions) -> None:
        self.method = method
        self.conditions = conditions
        # Under noise, the best constant rate is about the least that gets there within the budget.
        slowest = 1 / conditions.limits.max_steps if has_samples(conditions.game) else math.inf
        coarse, *self.fine_sizes = stage_sizes(conditions.options.settings)
        self.grid = method.grid(conditions.units, coarse, slowest)
        self.settings: list[Setting] = []  # that have been tried. Without rates there is one, which is empty.
        self.stores: list[str] = []  # the names of its sweeps on disk

    def edges(self, setting: Setting) -> list[str]:
        """A note for each rate of the setting whose nearest value in the coarse grid is an end of that."""
        return [
            f"Its best {key} is the {side} of the grid or close to that, so a wider range may do better."
            for key, value in setting.items()
            for side, place in (("lowest", 0), ("highest", len(self.grid[key]) - 1))
            if abs(self.grid[key] - value).argmin() == place
        ]

    def tune(self, attempt: Callable[[str, Grid], pd.DataFrame], ranked: Callable[[pd.DataFrame], pd.Index]) -> None:
        """Fills in `tried`. `attempt` gives the runs of a named stage's grid, and `ranked` orders their settings."""
        has_reals = any(values.dtype.kind == "f" for values in self.grid.values())
        stages = []
        for stage in range(1 + len(self.fine_sizes) * has_reals):
            grid = self.grid
            if stage:
                grid = finer(self.grid, self.settings[ranked(self.tried)[0]], stage, self.fine_sizes[stage - 1])
            points = [*itertools.product(*(values.tolist() for values in grid.values()))]
            rows = attempt(f"stage{stage}", grid)
            stages.append(rows.assign(stage=stage, setting=rows.setting + len(self.settings)))
            self.settings += [dict(zip(grid, point, strict=True)) for point in points]
            self.tried = pd.concat(stages, ignore_index=True)

    def sweep(self, stage: str, grid: Grid, **keywords: Any) -> xr.Dataset:
        """With a folder, it resumes the first of the method's stores that holds this very sweep, or starts a new one.

        So a changed method or option neither mixes results nor loses any.
        """
        conditions = self.conditions
        options = conditions.options
        request = Request(conditions.game, self.method.build, checked_axes(grid), conditions.limits, **keywords)
        stem = re.sub("[^A-Za-z0-9]+", "_", self.method.name.rpartition(":")[2])[:40]
        for number in itertools.count(1):
            name = f"{stem}-{stage}-{number}.zarr"
            path = options.out and options.out / "sweeps" / name
            is_old = path and path.exists()
            try:
                runs = run_request(request, path, options.progress)
                break
            except ValueError:  # which is how a store refuses another sweep
                if not is_old:
                    raise
        self.stores.append(name)
        return runs.load()


def _as_rows(runs: xr.Dataset, grid: Grid, value: str) -> pd.DataFrame:
    """A row for each run of a sweep over the grid. The column `setting` is a place in that."""
    rows = pd.DataFrame({name: runs[name].values.ravel() for name in ("status", "steps", "evaluations", value)})
    return rows.assign(setting=rows.index * math.prod(map(len, grid.values())) // len(rows))


def race(entry: Entry, ends: Ends) -> None:
    """The sweep's best settings run again in `solve`, whose other rounding a lucky run may not survive."""
    conditions = entry.conditions
    starts = conditions.starts
    limits = conditions.limits
    sweeps = []
    most_verdicts = len(ends.verdicts) + _MOST_NEW_ENDS

    def attempt(stage: str, grid: Grid) -> pd.DataFrame:
        sweeps.append(runs := entry.sweep(stage, grid, starts=conditions.players.unflatten(starts)))
        rows = _as_rows(runs, grid, "residual")
        rows["w"] = list(runs.w.values.reshape(len(rows), -1).astype(float))
        return _judged(rows, ends, most_verdicts)

    entry.tune(attempt, functools.partial(_fastest_first, entry))
    entry.coarse = sweeps[0]
    entry.runs = functools.reduce(xr.Dataset.combine_first, sweeps)

    entry.runner = run = Runner(conditions, entry.method.build)
    rows = [
        run(entry.settings[place], start, limits)._asdict() | {"setting": place}
        for place in _fastest_first(entry, entry.tried)[:_FINALISTS]
        for start in starts
    ]
    finals = _judged(pd.DataFrame(rows), ends, math.inf)
    winner = _fastest_first(entry, finals)[0]
    entry.setting = entry.settings[winner]
    entry.best = finals[finals.setting == winner].reset_index(drop=True).assign(elsewhere=False, seconds=np.nan)

    # A curve is the same run cut short again and again, so its counts are those of `solve` at any step.
    points = []
    for start, last in entry.best.steps.items():
        step = -1
        while step < last:
            step = min(last, step + 1 if step < 32 else int(1.08 * step))
            end = run(entry.setting, starts[start], limits._replace(max_steps=step))
            points.append((entry.method.name, start, step, end.evaluations, end.residual))
    entry.curves = pd.DataFrame(points, columns=["method", "start", "step", "evaluations", "residual"])


def _judged(runs: pd.DataFrame, ends: Ends, most: float) -> pd.DataFrame:
    """With the columns `outcome` and `solved`. As verdicts may run out, the settings that may be the best go first."""
    converged = runs.status == Status.CONVERGED
    effort = pd.DataFrame({"failures": ~converged, "steps": runs.steps * converged})
    effort = effort.groupby(runs.setting).transform("sum")[converged]
    outcomes = np.full(len(runs), Outcome.NOT_CONVERGED)
    for run in effort.sort_values(["failures", "steps"]).index:
        outcomes[run] = ends.examine(runs.w[run], most)
    return runs.assign(outcome=outcomes, solved=outcomes <= Outcome.UNDECIDED)


def _fastest_first(entry: Entry, runs: pd.DataFrame) -> pd.Index:
    """The places of the runs' settings. A lower score is better, and it decides only where those before it tie.

    Where no start is solved, the lowest residual is best. Of equal settings, one that needs no note is.
    """
    costs = runs.evaluations.where(runs.solved).groupby(runs.setting)
    residuals = runs.residual.fillna(np.inf).groupby(runs.setting)
    scores = {
        "not Nash": (runs.outcome != Outcome.NASH).groupby(runs.setting).sum(),
        "not solved": -costs.count(),
        "median cost": costs.median(),
        "mean cost": costs.mean(),
        "residual": residuals.median().where(costs.count() == 0),
        "edges": [len(entry.edges(entry.settings[place])) for place in costs.groups],
    }
    return pd.DataFrame(scores).sort_values(list(scores)).index


def finish_race(entries: list[Entry], ends: Ends) -> None:
    """Fills in the columns `elsewhere` and `seconds` of the best runs, which need all the methods at once.

    A run is `elsewhere` if, from its start, as many methods reach one other equilibrium as its own. Its time is the
    fastest of nine calls, or of those in 3 s. The methods take turns, so that a busy spell hits them all.
    """
    calls = {}
    for place, start in enumerate(ends.conditions.starts):
        solvers = [entry for entry in entries if entry.best.solved[place]]
        points = [entry.best.w[place] for entry in solvers]
        # An equilibrium is known by the first method that reached it.
        reached = [next(i for i, other in enumerate(points) if ends.are_same(x, other)) for x in points]
        votes = np.bincount(reached)
        for entry, own in zip(solvers, reached, strict=True):
            entry.best.loc[place, "elsewhere"] = (votes >= votes[own]).sum() > 1
            calls[entry, place] = entry.runner.prepared(entry.setting, start, ends.conditions.limits)

    rounds: list[list[float]] = []
    while len(rounds) < 9 and np.sum(rounds) < 3:
        rounds.append([_seconds(call) for call in calls.values()])
    for (entry, place), seconds in zip(calls, np.min(rounds, 0), strict=True):
        entry.best.loc[place, "seconds"] = seconds


def _seconds(call: Any) -> float:
    return timeit.timeit(lambda: call().w.block_until_ready(), number=1)


def spend_budget(entry: Entry) -> None:
    """The best setting has the fewest runs that diverge, and then the least mean error.

    With noise, settings are tried on seeds of their own, so the luck that chose one does not flatter it.
    """
    conditions = entry.conditions
    metric = conditions.options.metric
    seeds = conditions.options.seeds
    reported = {"starts": conditions.players.unflatten(conditions.starts)}  # keywords of the last sweep
    tuning: dict[str, Any] = {}  # and those that differ in the first
    if metric:
        reported["track"] = lambda run: {"error": metric(run)}
        tuning["record"] = [0]
    if has_samples(conditions.game):
        reported["seeds"] = seeds
        tuning["seeds"] = range(seeds, seeds + TUNING_SEEDS)
        tuning["starts"] = conditions.players.unflatten(conditions.starts[:TUNING_STARTS])

    entry.tune(lambda stage, grid: _with_errors(entry.sweep(stage, grid, **reported | tuning), grid), _closest_first)
    tried = entry.tried
    winner = _closest_first(tried)[0]
    entry.setting = entry.settings[winner]

    # A sweep of that one setting records the error, at a hundred even steps and as many by ratio.
    last = max(1, tried.steps[tried.setting == winner].max())
    record = np.unique(np.round([*np.linspace(0, last, 101), *np.geomspace(1, last, 100)])).astype(int)
    point = {name: np.array([value]) for name, value in entry.setting.items()}
    entry.runs = runs = entry.sweep("best", point, record=record, **reported).squeeze(list(point))
    entry.best = _with_errors(runs, {})
    errors = entry.best.error.values.reshape(-1, runs.sizes.get("seed", len(entry.best)))
    entry.quartiles = quartiles(np.median(errors, 0))
    curves = xr.Dataset({"evaluations": runs.curve_evaluations, "error": runs.get("error", runs.curve)})
    rows = curves.to_dataframe(curves.error.dims).dropna(subset="evaluations").astype({"evaluations": int})
    rows = rows.reset_index().assign(method=entry.method.name, label=entry.method.label)
    entry.curves = rows.reindex(columns=["method", "start", "seed", "step", "evaluations", "error", "label"])


def _closest_first(runs: pd.DataFrame) -> pd.Index:
    is_lost = np.isinf(runs.error)
    scores = pd.DataFrame({"lost": is_lost, "error": runs.error.mask(is_lost, 0)}).groupby(runs.setting).sum()
    return scores.sort_values(["lost", "error"]).index


def _with_errors(runs: xr.Dataset, grid: Grid) -> pd.DataFrame:
    """The column `error` is the metric or else the residual. It is infinite if that is not finite, or diverged."""
    name = "error_at_end" if "error_at_end" in runs else "residual"
    rows = _as_rows(runs, grid, name)
    errors = rows.pop(name).astype(float)
    return rows.assign(error=errors.where(np.isfinite(errors) & (rows.status != Status.DIVERGED), np.inf))
