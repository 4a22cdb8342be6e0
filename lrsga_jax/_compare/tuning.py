"""One method's turn: a sweep over its grid, and then `solve` at the best settings."""

from typing import Any

import numpy as np

from lrsga_jax._compare.conditions import Conditions
from lrsga_jax._compare.ends import Ends, Outcome
from lrsga_jax._compare.entry import Entry, Search
from lrsga_jax._compare.host import Host
from lrsga_jax._compare.methods import Grid, Method
from lrsga_jax._compare.runner import Runner
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._solve.result import Status

_FINALISTS = 8
_MOST_EXAMINED = 128  # distinct ends of one sweep; on a plateau or a continuum each run has its own


def enter(method: Method, conditions: Conditions, known_ends: Ends, settings: int, host: Host) -> tuple[Entry, Runner]:
    grid = method.grid(conditions.units, settings)
    runner = conditions.implicit if method.build is implicit_lrsga else Runner(conditions.game, method.build)
    search = _search(method, grid, conditions, known_ends, host) if grid else None

    # A lucky run may not survive the other rounding of `solve`.
    def repeat(place: tuple[int, ...]) -> tuple[tuple[float, ...], Entry]:
        setting = setting_at(grid, place)
        ends = [runner(setting, start, conditions.limits) for start in conditions.starts]
        outcomes = [known_ends.examine(e.w) if e.status == Status.CONVERGED else Outcome.NOT_CONVERGED for e in ends]
        rank = _rank(grid, place, np.array(outcomes), *np.array([(end.evaluations, end.residual) for end in ends]).T)
        return rank, Entry(method, None, search, setting, ends, outcomes, compile_seconds=runner.compile_seconds)

    _, entry = min(map(repeat, [()] if search is None else _finalists(search)), key=lambda pair: pair[0])
    runs = zip(conditions.starts, entry.ends, strict=True)
    entry.curves = [runner.curve(entry.setting, start, conditions.limits, end) for start, end in runs]
    return entry, runner


def setting_at(grid: Grid, place: tuple[int, ...]) -> dict[str, float]:
    return {key: values[index].item() for (key, values), index in zip(grid.items(), place, strict=True)}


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


def _search(method: Method, grid: Grid, conditions: Conditions, known_ends: Ends, host: Host) -> Search:
    runs, store = host.sweep(conditions.limits, conditions.game, method, grid, starts=conditions.start_trees)
    return Search(grid, runs, store, _outcomes(runs, known_ends))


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
