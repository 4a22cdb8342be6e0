"""The contents of a sweep's dataset, which memory and store share: variables, coordinates and attributes.

On their way there, results are plain arrays with a row for each run. They get the shape of the grid only at the end.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lrsga_jax._common.provenance import provenance
from lrsga_jax._solve.solution import Status
from lrsga_jax._sweep import trend
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.lane import End
from lrsga_jax._sweep.observables import at_end
from lrsga_jax._sweep.request import method_name

Results: TypeAlias = dict[str, np.ndarray]  # each variable's values, with a row for each run


class Outcome(NamedTuple):
    """What the kernel hands in, as NumPy arrays with a row for each run."""

    end: End
    curves: Any  # `Curves`, if there is a `record`


class Variable(NamedTuple):
    dims: tuple[str, ...]
    rows: np.ndarray  # room for its values, which also tells their dtype and the length of any last axis
    attrs: dict[str, Any]


def variables(job: Job, *shape: int) -> dict[str, Variable]:
    """With room for an array of runs, which are all missing. Without a shape, that is one run."""
    real = job.players.dtype
    found = {}

    def add(name: str, dtype: Any, description: str = "", **last_axis: int) -> None:
        # The user's own variables have their names for a description, by which a store tells them.
        rows = np.full((*shape, *last_axis.values()), missing_mark(name, np.dtype(dtype)), dtype)
        found[name] = Variable((*job.labels, *last_axis), rows, {"long_name": description or name})

    add("status", np.int8, "why the run ended")
    add("steps", np.int32, "updates made")
    add("evaluations", np.int32, "evaluations of F")
    add("residual", real, "last residual")
    add("rate", real, "mean contraction of the residual in a step")
    add("late_rate", real, "factor of the residual in a step, late in the run")
    add("trend", np.int8, "where the residual is heading")
    add("w", real, "last point", coordinate=job.players.dimension)
    found["status"].attrs.update(flag_values=[*map(int, Status)], flag_meanings=" ".join(Status.__members__))
    found["trend"].attrs.update(flag_values=[-1, 0, 1], flag_meanings="falling level rising")
    if job.record:
        records = len(job.record.steps)
        add("curve", real, "residual at the recorded steps", step=records)
        add("curve_evaluations", float, "evaluations of F up to the recorded steps", step=records)
    for name, like in job.names_of("metrics").items():
        add(name, np.float32 if like.dtype == np.float32 else float)
    for name in job.names_of("track"):
        add(name, real, step=records)
        add(at_end(name), real)
    return found


def missing_mark(name: str, dtype: np.dtype) -> float:
    """What a variable holds for a run that was not made. xarray shows it as NaN."""
    return np.nan if dtype.kind != "i" else -128 if name == "trend" else -1


def blank_results(job: Job, *shape: int) -> Results:
    return {name: variable.rows for name, variable in variables(job, *shape).items()}


def padded(w: np.ndarray, job: Job) -> np.ndarray:
    """Rows of flat points, among those of the job's largest game."""
    return np.pad(w, [(0, 0), (0, job.players.dimension - w.shape[1])], constant_values=np.nan)


def results_of(job: Job, variant: int, outcome: Outcome, cells: np.ndarray) -> Results:
    """From what the kernel has handed in for the runs at these cells."""
    end, curves = outcome
    size = job.variants[variant].players.dimension
    results = {name: getattr(end, name) for name in ("status", "steps", "evaluations", "residual")}
    results["w"] = padded(end.w[:, :size], job)  # less any multipliers
    with np.errstate(all="ignore"):
        shrinkage = np.log(end.residual, dtype=float) - np.log(end.first_residual, dtype=float)
        results["rate"] = np.where(end.steps > 0, np.exp(shrinkage / end.steps), np.nan).astype(end.residual.dtype)
    if job.seeds is None and job.limits.budget is None:
        starts = job.starts_at(cells)[:, :size]
        results["late_rate"], results["trend"] = trend.forecast(end, starts, job.limits, job.players.epsilon)
    else:
        results["late_rate"] = np.full(len(end.steps), np.nan)
        results["trend"] = trend.of_status(end.status)
    if job.record:
        left = end.steps[:, None] - job.record.steps

        def up_to_the_end(curve: np.ndarray, last: np.ndarray) -> np.ndarray:
            return np.where(left > 0, curve, np.where(left == 0, last[:, None], np.nan))

        results["curve"] = up_to_the_end(curves.residual, end.residual)
        results["curve_evaluations"] = up_to_the_end(curves.evaluations, end.evaluations)
        for place, name in enumerate(sorted(job.names_of("track"))):
            results[at_end(name)] = end.tracked[:, place]
            results[name] = up_to_the_end(curves.tracked[..., place], end.tracked[:, place])
    return results | job.metrics_at(cells, results["w"])


def coordinates(job: Job) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The dimensions and the values of each."""
    labels = job.labels | {"coordinate": np.arange(job.players.dimension)}
    if job.record:
        labels["step"] = job.record.steps.astype(int)
    found: dict = {name: ((name,), values) for name, values in labels.items()}
    found["w0"] = (*(job.axes[axis].name for axis in job.start_axes), "start", "coordinate"), job.starts
    return found


def settings(job: Job) -> dict[str, Any]:
    """The dataset's attributes."""
    attrs = {
        "method": method_name(job.request.method),
        "tol": "None" if job.limits.tol is None else job.limits.tol,
        "max_steps": job.limits.max_steps,
        "precision": ", ".join(sorted({str(dtype) for dtype in job.players.dtypes})),
    }
    if job.limits.tol is None:
        attrs["convergence"] = "stationarity"
    if job.refined:
        attrs["refined"] = " ".join(job.refined)
    if job.seeds is not None:
        attrs["noise"] = "sampled"
    if job.limits.budget is not None:
        attrs["budget"] = job.limits.budget
    return attrs | provenance()


def quartiles(table: np.ndarray) -> np.ndarray:
    """Over runs, which are the first axis. `np.nanquantile` would give NaN next to an infinity."""
    ordered = np.sort(table, axis=0)  # NaN comes last
    ranks = np.multiply.outer([0.25, 0.5, 0.75], np.maximum((~np.isnan(table)).sum(0) - 1, 0))
    below = np.take_along_axis(ordered, np.floor(ranks).astype(int), 0)
    above = np.take_along_axis(ordered, np.ceil(ranks).astype(int), 0)
    with np.errstate(invalid="ignore"):
        between = below + ranks % 1 * (above - below)
    return np.select([np.isinf(above), np.isinf(below)], [above, below], between)
