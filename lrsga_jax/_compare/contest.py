"""The pipeline of a comparison: each method is tuned, and its best setting is run again.

1. A sweep tries every setting of the method's grid. Its runs become a `DataFrame` with a row for each.
2. The settings are put in order by the scores of their runs.
3. The best runs again, since the runs that chose it may have been lucky. Only these new runs are reported.

What "best" means is left to the two kinds of contest. A `Race` counts the evaluations of F that reach a Nash
equilibrium, and a `Budget` measures the error after a fixed number of them. Each has a method for each step, which
`run_comparison` calls in turn:

- `search` gives the runs of every setting. Their column `setting` is a place in `Entry.settings`.
- `ranked` scores each setting, and gives their places, best first.
- `repeat` gets those places, and fills in the entry's `setting`, `best` and `curves`.

When all methods have had their turn, `finish` does what needs them all at once, and gives the order of the table.
"""

import itertools
import math
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lrsga_jax._compare.conditions import Conditions, Runner, Setting
from lrsga_jax._compare.ends import Ends, Outcome
from lrsga_jax._compare.methods import Grid, Method
from lrsga_jax._game.game import has_samples
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._solve.result import Status
from lrsga_jax._sweep.grid import checked_axes
from lrsga_jax._sweep.quartiles import quartiles
from lrsga_jax._sweep.request import Request
from lrsga_jax._sweep.sweep import run_request

TUNING_SEEDS = 4  # on a game with noise
TUNING_STARTS = 4  # likewise


class Entry:
    """One method's part in a comparison. The pipeline fills in the fields below, unless it ends in a `failure`."""

    failure = ""  # the error that the method raised, in a line
    runs: xr.Dataset  # the sweep that `compare` returns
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
        self.grid = method.grid(conditions.units, conditions.options.settings, slowest)
        points = itertools.product(*(values.tolist() for values in self.grid.values()))
        self.settings = [dict(zip(self.grid, point, strict=True)) for point in points]  # without rates, one empty one
        self.stores: list[str] = []  # the names of its sweeps on disk

    def edges(self, setting: Setting) -> list[str]:
        """A note for each rate of the setting that lies at an end of its grid."""
        return [
            f"Its best {key} is the {side} of the grid, so a wider range may do better."
            for key, value in setting.items()
            for side, place in (("lowest", 0), ("highest", -1))
            if value == self.grid[key][place]
        ]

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


def _as_rows(runs: xr.Dataset, settings: int, value: str) -> pd.DataFrame:
    """A row for each run of a sweep over so many settings, with that value among its columns."""
    rows = pd.DataFrame({name: runs[name].values.ravel() for name in ("status", "steps", "evaluations", value)})
    return rows.assign(setting=rows.index * settings // len(rows))


class Race:
    """The best setting solves the most starts, and among those needs the fewest evaluations."""

    def __init__(self, conditions: Conditions) -> None:
        self.starts = conditions.starts
        self.limits = conditions.limits
        self.conditions = conditions
        self.ends = Ends(conditions)

    def search(self, entry: Entry) -> pd.DataFrame:
        entry.runs = entry.sweep("race", entry.grid, starts=self.conditions.players.unflatten(self.starts))
        runs = _as_rows(entry.runs, len(entry.settings), "residual")
        runs["w"] = list(entry.runs.w.values.reshape(len(runs), -1))
        return self.ends.judged(runs, most=128)  # on a plateau or a continuum, each run has an end of its own

    def ranked(self, entry: Entry, runs: pd.DataFrame) -> pd.Index:
        """Lower is better, and a score decides only where those before it tie.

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

    def repeat(self, entry: Entry, ranked: pd.Index) -> None:
        """The eight best run in `solve`, whose other rounding a lucky run of the sweep may not survive."""
        build = entry.method.build
        entry.runner = self.conditions.implicit if build is implicit_lrsga else Runner(self.conditions.game, build)
        rows = [
            entry.runner(entry.settings[place], start, self.limits)._asdict() | {"setting": place}
            for place in ranked[:8]
            for start in self.starts
        ]
        finals = self.ends.judged(pd.DataFrame(rows))
        winner = self.ranked(entry, finals)[0]
        entry.setting = entry.settings[winner]
        entry.best = finals[finals.setting == winner].reset_index(drop=True).assign(elsewhere=False, seconds=np.nan)

        # A curve is the same run cut short again and again, so its counts are those of `solve` at any step.
        points = []
        for start, last in entry.best.steps.items():
            step = -1
            while step < last:
                step = min(last, step + 1 if step < 32 else int(1.08 * step))
                end = entry.runner(entry.setting, self.starts[start], self.limits._replace(max_steps=step))
                points.append((entry.method.name, start, step, end.evaluations, end.residual))
        entry.curves = pd.DataFrame(points, columns=["method", "start", "step", "evaluations", "residual"])

    def finish(self, entries: list[Entry]) -> list[Entry]:
        finished = [entry for entry in entries if not entry.failure]
        self._compare_ends(finished)
        self._time(finished)
        return entries

    def _compare_ends(self, entries: list[Entry]) -> None:
        """Marks a run as `elsewhere` if, from its start, as many methods reach one other equilibrium as its own."""
        for start in range(len(self.starts)):
            solvers = [entry.best for entry in entries if entry.best.solved[start]]
            points = [runs.w[start] for runs in solvers]
            # An equilibrium is known by the first method that reached it.
            reached = [next(i for i, other in enumerate(points) if self.ends.are_same(x, other)) for x in points]
            votes = np.bincount(reached)
            for runs, own in zip(solvers, reached, strict=True):
                runs.loc[start, "elsewhere"] = (votes >= votes[own]).sum() > 1

    def _time(self, entries: list[Entry]) -> None:
        """The fastest of nine calls, or of those in 3 s. The methods take turns, so that a busy spell hits them all."""
        timers = {
            (entry, start): entry.runner.timer(entry.setting, self.starts[start], self.limits)
            for entry in entries
            for start in np.flatnonzero(entry.best.solved)
        }
        rounds: list[list[float]] = []
        while len(rounds) < 9 and np.sum(rounds) < 3:
            rounds.append([timer.timeit(1) for timer in timers.values()])
        for (entry, start), seconds in zip(timers, np.min(rounds, 0), strict=True):
            entry.best.loc[start, "seconds"] = seconds


class Budget:
    """The best setting has the fewest runs that diverge, and then the least mean error.

    With noise, settings are tried on seeds of their own, so the luck that chose one does not flatter it.
    """

    def __init__(self, conditions: Conditions) -> None:
        metric = conditions.options.metric
        seeds = conditions.options.seeds
        self.curve = "error" if metric else "curve"  # the variable of a sweep that holds the error along a run
        self.final = "error_at_end" if metric else "residual"  # and at its end
        self.reported = {"starts": conditions.players.unflatten(conditions.starts)}  # keywords of the last sweep
        self.tuning: dict[str, Any] = {}  # and those that differ in the first
        if metric:
            self.reported["track"] = lambda run: {"error": metric(run)}
            self.tuning["record"] = [0]
        if has_samples(conditions.game):
            self.reported["seeds"] = seeds
            self.tuning["seeds"] = range(seeds, seeds + TUNING_SEEDS)
            self.tuning["starts"] = conditions.players.unflatten(conditions.starts[:TUNING_STARTS])

    def _with_errors(self, runs: xr.Dataset, settings: int) -> pd.DataFrame:
        """The column `error` is infinite for a run that diverged, or whose error is not finite."""
        rows = _as_rows(runs, settings, self.final)
        errors = rows.pop(self.final).astype(float)
        return rows.assign(error=errors.where(np.isfinite(errors) & (rows.status != Status.DIVERGED), np.inf))

    def search(self, entry: Entry) -> pd.DataFrame:
        return self._with_errors(entry.sweep("tuning", entry.grid, **self.reported | self.tuning), len(entry.settings))

    def ranked(self, entry: Entry, runs: pd.DataFrame) -> pd.Index:
        is_lost = np.isinf(runs.error)
        scores = pd.DataFrame({"lost": is_lost, "error": runs.error.mask(is_lost, 0)}).groupby(runs.setting).sum()
        return scores.sort_values(["lost", "error"]).index

    def repeat(self, entry: Entry, ranked: pd.Index) -> None:
        """A sweep of the one best setting records the error, at a hundred even steps and as many by ratio."""
        entry.setting = entry.settings[ranked[0]]
        last = max(1, entry.tried.steps[entry.tried.setting == ranked[0]].max())
        record = np.unique(np.round([*np.linspace(0, last, 101), *np.geomspace(1, last, 100)])).astype(int)
        point = {name: np.array([value]) for name, value in entry.setting.items()}
        entry.runs = entry.sweep("best", point, record=record, **self.reported).squeeze(list(point))
        entry.best = self._with_errors(entry.runs, 1)
        errors = entry.best.error.values.reshape(-1, entry.runs.sizes.get("seed", len(entry.best)))
        entry.quartiles = quartiles(np.median(errors, 0))
        curves = xr.Dataset({"evaluations": entry.runs.curve_evaluations, "error": entry.runs[self.curve]})
        rows = curves.to_dataframe(curves.error.dims).dropna(subset="evaluations").astype({"evaluations": int})
        rows = rows.reset_index().assign(method=entry.method.name, label=entry.method.label)
        entry.curves = rows.reindex(columns=["method", "start", "seed", "step", "evaluations", "error", "label"])

    def finish(self, entries: list[Entry]) -> list[Entry]:
        """Ranks the methods by their median error. Those that failed come last."""
        return sorted(entries, key=lambda entry: [1] if entry.failure else [0, entry.quartiles[1]])
