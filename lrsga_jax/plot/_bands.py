"""The quartiles of a recorded value over the runs of one setting, against steps or evaluations.

Every run counts at every place, with the last value that it had recorded by then. Nothing is interpolated, and no run
drops out when it ends: dropping the fast runs or the lost ones would bend the line.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from lrsga_jax._jaxpr.tally import UNKNOWN
from lrsga_jax._solve.result import Status
from lrsga_jax._sweep.quartiles import quartiles


class Band(NamedTuple):
    places: np.ndarray  # steps or evaluations
    quartiles: np.ndarray  # the lower, the median and the upper, each along the places
    runs: int
    diverged: int
    missing: int  # runs that a partial store lacks
    undefined: int  # runs whose value is NaN somewhere, and which are left out there
    blows_up: bool  # half of the runs diverged, or ended with a residual above their first


def recorded_names(runs: xr.Dataset) -> dict[str, str]:
    """The variables that can be drawn along `step`, each with the one that holds its value at a run's end."""
    if "step" in runs.status.dims:  # a grid axis of that name
        return {}
    along = [str(name) for name, variable in runs.data_vars.items() if "step" in variable.dims]
    ends = {name: "residual" if name == "curve" else f"{name}_at_end" for name in along}
    return {name: end for name, end in ends.items() if end in runs.data_vars}


def check_counted(runs: xr.Dataset) -> None:
    if (runs["evaluations"] == UNKNOWN).any():
        raise ValueError("The evaluations of some of these runs could not be counted. Draw their steps instead.")


def band_of(runs: xr.Dataset, value: str, x: str) -> Band:
    """`runs` holds one setting, and `x` is "step" or "evaluations"."""
    status = runs.status.values.ravel()
    known = ~np.isnan(status)
    if not known.any():
        count = len(status)
        return Band(np.zeros(0), np.zeros((3, 0)), runs=count, diverged=0, missing=count, undefined=0, blows_up=False)

    def rows(name: str) -> np.ndarray:
        values = runs[name].transpose(*runs.status.dims, ...).values
        return values.reshape(len(status), -1)[known].astype(float)

    recorded, last_step = runs["step"].values, rows("steps")
    has_ended = recorded >= last_step
    diverged = status[known] == Status.DIVERGED
    curve, last = rows(value), rows(recorded_names(runs)[value])
    last[diverged, 0] = _infinities(np.hstack([curve, last])[diverged])
    table = np.where(has_ended, last, curve)

    if x == "step":
        places = np.minimum(recorded, last_step.max())
    else:
        total = rows("evaluations")
        costs = np.where(has_ended, total, rows("curve_evaluations"))
        # By the cost of the dearest run, every run has passed that recorded step.
        places = costs.max(0)
        table = _reached_by(places, np.hstack([costs, total]), np.hstack([table, last]))
    is_latest = np.append(np.diff(places) > 0, True)
    table = table[:, is_latest]
    return Band(
        places=places[is_latest],
        quartiles=quartiles(table),
        runs=len(status),
        diverged=int(diverged.sum()),
        missing=int((~known).sum()),
        undefined=int(np.isnan(table).any(1).sum()),
        blows_up=bool(np.mean(diverged | (rows("rate")[:, 0] > 1)) >= 0.5),
    )


def _infinities(histories: np.ndarray) -> np.ndarray:
    """For each row, infinity with the sign of its last number."""
    from_the_end = histories[:, ::-1]
    last = from_the_end[np.arange(len(histories)), np.isnan(from_the_end).argmin(1)]
    return np.where(last < 0, -np.inf, np.inf)


def _reached_by(budgets: np.ndarray, costs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each run, which is a row, its last value that cost no more than each budget."""
    latest = [np.searchsorted(row, budgets, side="right") - 1 for row in costs]
    return np.take_along_axis(values, np.array(latest), 1)
