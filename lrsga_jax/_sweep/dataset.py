"""The layout of a sweep's results, which memory and store share."""

from typing import Any

import numpy as np

from lrsga_jax._common.provenance import provenance
from lrsga_jax._solve.result import Status
from lrsga_jax._store.layout import Variable
from lrsga_jax._sweep.job import Job


def variables(job: Job) -> dict[str, Variable]:
    def one_a_run(dtype: Any, description: str, **attrs: Any) -> Variable:
        return Variable(job.dims, job.shape, np.dtype(dtype), {"long_name": description, **attrs})

    real = job.players.dtype
    flags = {"flag_values": [int(s) for s in Status], "flag_meanings": " ".join(s.name for s in Status)}
    return {
        "status": one_a_run(np.int8, "why the run ended", **flags),
        "steps": one_a_run(np.int32, "updates made"),
        "residual": one_a_run(real, "last residual"),
        "rate": one_a_run(real, "mean contraction of the residual in a step"),
        "w": Variable(
            (*job.dims, "coordinate"), (*job.shape, job.players.dimension), real, {"long_name": "last point"}
        ),
    }


def coordinates(job: Job) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    return {axis.name: ((axis.name,), axis.labels) for axis in job.axes} | {
        "start": (("start",), np.arange(len(job.starts))),
        "coordinate": (("coordinate",), np.arange(job.players.dimension)),
        "w0": (("start", "coordinate"), job.starts),
    }


def settings(job: Job, device: Any) -> dict[str, Any]:
    return {
        "method": job.method_name,
        "tol": "None" if job.limits.accepts_floor else job.limits.tol,
        "max_steps": job.limits.max_steps,
        "precision": ", ".join(sorted({str(dtype) for dtype in job.players.dtypes})),
        **provenance(device),
    }
