"""One method's turn: a sweep over its grid, and then `solve` at the best settings."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lrsga_jax._compare.conditions import Conditions
from lrsga_jax._compare.ends import Ends, Outcome
from lrsga_jax._compare.entry import Entry, Search
from lrsga_jax._compare.methods import Grid, Method
from lrsga_jax._compare.runner import End, Runner
from lrsga_jax._internals.code import array_digest
from lrsga_jax._internals.equations import reads_inputs
from lrsga_jax._internals.program import Program
from lrsga_jax._solve.result import Status
from lrsga_jax._sweep.grid import checked_axes
from lrsga_jax._sweep.identity import fingerprints
from lrsga_jax._sweep.job import Job, build_job
from lrsga_jax._sweep.run import sweep

_FINALISTS = 8
_MOST_EXAMINED = 128  # distinct ends of one sweep; on a plateau or a continuum each run has its own
_PROBE_STEPS = 200


def enter(
    method: Method, conditions: Conditions, known_ends: Ends, settings: int, folder: Path | None
) -> tuple[Entry, Runner]:
    grid = method.grid(conditions.units, settings)
    runner = conditions.implicit if method.is_implicit_step else Runner(conditions.game, method.build, list(grid))
    search = _search(method, grid, conditions, known_ends, runner, folder) if grid else None

    # A lucky run may not survive the other rounding of `solve`, and a sweep may only estimate the evaluations.
    def repeat(place: tuple[int, ...]) -> tuple[tuple[float, ...], Entry]:
        setting = _setting(grid, place)
        ends = [runner(setting, start, conditions.limits) for start in conditions.starts]
        outcomes = [known_ends.examine(e.w) if e.status == Status.CONVERGED else Outcome.NOT_CONVERGED for e in ends]
        rank = _rank(grid, place, np.array(outcomes), *np.array([(end.evaluations, end.residual) for end in ends]).T)
        return rank, Entry(method, None, search, setting, ends, outcomes, compile_seconds=runner.compile_seconds)

    _, entry = min(map(repeat, [()] if search is None else _finalists(search)), key=lambda pair: pair[0])
    runs = zip(conditions.starts, entry.ends, strict=True)
    entry.curves = [runner.curve(entry.setting, start, conditions.limits, end) for start, end in runs]
    return entry, runner


def _setting(grid: Grid, place: tuple[int, ...]) -> dict[str, float]:
    return {key: float(values[index]) for (key, values), index in zip(grid.items(), place, strict=True)}


def _rank(
    grid: Grid, place: tuple[int, ...], outcomes: np.ndarray, evaluations: np.ndarray, residuals: np.ndarray
) -> tuple[float, ...]:
    """The most starts solved, and then the fewest evaluations. If none is solved, the lowest residual."""
    solved = outcomes <= Outcome.UNDECIDED
    if not solved.any():
        return 0, 0, float(np.median(np.where(np.isnan(residuals), np.inf, residuals)))
    edges = sum(index in (0, len(values) - 1) for values, index in zip(grid.values(), place, strict=True))
    costs = evaluations[solved]
    return -int((outcomes == Outcome.NASH).sum()), -len(costs), float(np.median(costs)), float(costs.mean()), edges


def _finalists(search: Search) -> list[tuple[int, ...]]:
    tables = search.outcomes, search.evaluations, search.runs.residual.values
    places = np.ndindex(search.outcomes.shape[:-1])
    return sorted(places, key=lambda place: _rank(search.grid, place, *(one[place] for one in tables)))[:_FINALISTS]


def _search(
    method: Method, grid: Grid, conditions: Conditions, known_ends: Ends, runner: Runner, folder: Path | None
) -> Search:
    starts, (tol, max_steps, _) = conditions.flat.players.unflatten(conditions.starts), conditions.limits
    job = build_job(conditions.game, method.build, checked_axes(grid), starts, conditions.limits)
    name = None if folder is None else _store_name(method, grid, job)
    store = None if folder is None or name is None else folder / name
    runs = sweep(conditions.game, method.build, grid, starts=starts, tol=tol, max_steps=max_steps, store=store).load()
    is_estimate = _cost_varies(job)
    evaluations = _evaluations(runs.steps.values, grid, conditions, runner, is_estimate)
    return Search(grid, runs, name, _outcomes(runs, known_ends), evaluations, is_estimate)


def _store_name(method: Method, grid: Grid, job: Job) -> str:
    """Each sweep has its own store, so that changing one method or option neither mixes results nor loses any."""
    code = fingerprints(job)[0].digest
    identity = [code, {key: values.tolist() for key, values in grid.items()}, array_digest(job.starts), job.limits]
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', method.name.rpartition(':')[2])[:40]}-{digest}.zarr"


def _outcomes(runs: Any, known_ends: Ends) -> np.ndarray:
    converged, ends = runs.status.values == Status.CONVERGED, runs.w.values
    outcomes = np.full(converged.shape, Outcome.NOT_CONVERGED, np.int8)
    # The settings that may be the best come first, while there are examinations left.
    failures, work = (~converged).sum(-1), np.where(converged, runs.steps.values, 0).sum(-1)
    left = _MOST_EXAMINED
    for place in sorted(np.ndindex(work.shape), key=lambda place: (failures[place], work[place])):
        for start in np.flatnonzero(converged[place]):
            end = ends[place][start].astype(float)
            if (outcome := known_ends.recall(end)) is Outcome.UNCHECKED and left:
                outcome, left = known_ends.examine(end), left - 1
            outcomes[place][start] = outcome
    return outcomes


def _cost_varies(job: Job) -> bool:
    """Whether the count of a step's evaluations is computed from the run, and so is no constant of the code."""
    setup, point = job.setups[0], {axis.name: np.ones((), job.players.dtype) for axis in job.axes}

    def evaluations(point: dict[str, jax.Array], start: jax.Array) -> jax.typing.ArrayLike:
        solver, problem = setup.at(point, start)
        return solver.step(problem, setup.begin(point, start)[1])[1]

    return reads_inputs(Program.trace(evaluations, point, job.starts[0]).code.jaxpr)


def _evaluations(steps: np.ndarray, grid: Grid, conditions: Conditions, runner: Runner, varies: bool) -> np.ndarray:
    """A sweep counts steps. What one costs is read from `solve`: where it varies, from each setting's first steps."""
    start = conditions.starts[conditions.first_residuals.argmax()]

    def probe(place: tuple[int, ...], count: int) -> End:
        return runner(_setting(grid, place), start, conditions.limits._replace(max_steps=count))

    corner = (0,) * len(grid)
    first, costs = probe(corner, 0).evaluations, np.zeros(steps.shape[:-1])
    for place in np.ndindex(costs.shape) if varies else [corner]:
        end = probe(place, _PROBE_STEPS if varies else 1)
        costs[place if varies else ...] = (end.evaluations - first) / max(end.steps, 1)
    return first + steps * costs[..., None]
