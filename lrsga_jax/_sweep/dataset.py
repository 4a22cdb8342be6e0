"""The variables of a sweep's results, which memory and store share."""

from typing import Any

import jax
import numpy as np

from lrsga_jax._common.provenance import provenance
from lrsga_jax._solve.result import Status
from lrsga_jax._sweep import trend
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.kernel import Outcome
from lrsga_jax._sweep.observables import at_end
from lrsga_jax._sweep.request import method_name
from lrsga_jax._sweep.store.layout import Results, Variable, padded


def variables(job: Job) -> dict[str, Variable]:
    def one_a_run(dtype: Any, description: str, **attrs: Any) -> Variable:
        return Variable(job.dims, job.shape, np.dtype(dtype), {"long_name": description, **attrs})

    real = job.players.dtype
    flags = {"flag_values": [int(s) for s in Status], "flag_meanings": " ".join(s.name for s in Status)}
    trends = {"flag_values": [-1, 0, 1], "flag_meanings": "falling level rising"}
    found = {
        "status": one_a_run(np.int8, "why the run ended", **flags),
        "steps": one_a_run(np.int32, "updates made"),
        "evaluations": one_a_run(np.int32, "evaluations of F"),
        "residual": one_a_run(real, "last residual"),
        "rate": one_a_run(real, "mean contraction of the residual in a step"),
        "late_rate": one_a_run(real, "factor of the residual in a step, late in the run"),
        "trend": one_a_run(np.int8, "where the residual is heading", **trends),
        "w": Variable(
            (*job.dims, "coordinate"), (*job.shape, job.players.dimension), real, {"long_name": "last point"}
        ),
    }
    if job.record is not None:
        along = Variable((*job.dims, "step"), (*job.shape, len(job.record.steps)), real, {})
        found["curve"] = along._replace(attrs={"long_name": "residual at the recorded steps"})
        description = {"long_name": "evaluations of F up to the recorded steps"}
        found["curve_evaluations"] = along._replace(dtype=np.dtype(float), attrs=description)
    # The user's own variables have their names for a description, by which a store tells them.
    for name, like in job.names_of("metrics").items():
        found[name] = one_a_run(np.float32 if like.dtype == np.float32 else float, name)
    for name in job.names_of("track"):
        found |= {name: along._replace(attrs={"long_name": name}), at_end(name): one_a_run(real, at_end(name))}
    return found


def blank_results(job: Job, shape: tuple[int, ...]) -> Results:
    """Room for the results of an array of runs."""
    return {name: np.empty(shape + one.shape[len(job.shape) :], one.dtype) for name, one in variables(job).items()}


def results_of(job: Job, variant: int, outcome: Outcome, cells: np.ndarray) -> Results:
    """Of the runs at these cells, with a row for each."""
    end, curves = jax.tree.map(np.asarray, outcome)
    size = job.variants[variant].players.dimension
    with np.errstate(all="ignore"):
        shrinkage = np.log(end.residual.astype(float)) - np.log(end.first_residual.astype(float))
        rate = np.where(end.steps > 0, np.exp(shrinkage / end.steps), np.nan).astype(end.residual.dtype)
    results = {"status": end.status, "steps": end.steps, "residual": end.residual, "rate": rate}
    results["evaluations"] = end.evaluations
    results["w"] = padded(end.w[:, :size], job.players.dimension)  # less any multipliers
    if job.seeds is None and job.limits.budget is None:
        starts = job.starts_at(cells)[:, :size]
        results["late_rate"], results["trend"] = trend.forecast(end, starts, job.limits, job.players.epsilon)
    else:
        results["late_rate"] = np.full_like(rate, np.nan)
        results["trend"] = trend.of_status(end.status)
    if job.record is not None:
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
    steps = {} if job.record is None else {"step": (("step",), job.record.steps.astype(int))}
    seeds = {} if job.seeds is None else {"seed": (("seed",), job.seeds.astype(int))}
    return {axis.name: ((axis.name,), axis.labels) for axis in job.axes} | {
        **steps,
        "start": (("start",), np.arange(job.starts.shape[-2])),
        **seeds,
        "coordinate": (("coordinate",), np.arange(job.players.dimension)),
        "w0": ((*(job.dims[axis] for axis in job.start_axes), "start", "coordinate"), job.starts),
    }


def settings(job: Job, device: Any) -> dict[str, Any]:
    return {
        "method": method_name(job.request.method),
        "tol": "None" if job.limits.accepts_floor else job.limits.tol,
        "max_steps": job.limits.max_steps,
        "precision": ", ".join(sorted({str(dtype) for dtype in job.players.dtypes})),
        **({} if job.seeds is None else {"noise": "sampled"}),
        **({} if job.limits.budget is None else {"budget": job.limits.budget}),
        **provenance(device),
    }
