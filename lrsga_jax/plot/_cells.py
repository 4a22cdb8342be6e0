"""A sweep, summed up over everything but the one or two axes of a figure."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from lrsga_jax._common.checks import suggestion
from lrsga_jax._solve.result import Status
from lrsga_jax.plot._style import FAILURES, is_logarithmic


class Scale(NamedTuple):
    name: str
    positions: np.ndarray
    logarithmic: bool
    ticks: list[str] | None  # for values that are not numbers


class Cells(NamedTuple):
    scales: list[Scale]
    values: np.ndarray  # NaN where there is nothing to show
    share: np.ndarray  # of runs that converged; NaN where some are not yet computed
    failure: np.ndarray  # the commonest other status
    pooled: list[str]  # the grid's other axes that vary


def check_sweep(runs: object) -> None:
    if not isinstance(runs, xr.Dataset) or not {"status", "steps", "rate", "w"} <= set(runs):
        raise TypeError("Expected the dataset that sweep or load_sweep gives.")


def summarise(runs: xr.Dataset, value: str, x: str | None, y: str | None) -> Cells:
    check_sweep(runs)
    grid = [str(name) for name in runs.status.dims if name != "start"]
    chosen = [name for name in (x, y) if name is not None]
    for name in chosen:
        if name not in grid:
            raise ValueError(f"The sweep has no axis {name!r}. {suggestion(name, grid)}")
    spare = [name for name in grid if runs.sizes[name] > 1 and name not in chosen]
    x = x or (spare.pop(0) if spare else next((name for name in grid if name != y), None))
    y = y or (spare.pop(0) if spare else None)
    if x is None or x == y:
        raise ValueError("A region needs a grid axis for x, and another or none for y.")
    names = [x] if y is None else [x, y]

    runs, scales = runs[["status", "steps", "rate"]], []
    for name in names:
        if runs[name].dtype.kind in "fiu":
            positions, order = np.unique(runs[name].values.astype(float), return_index=True)
            runs = runs.isel({name: order})
            scales.append(Scale(name, positions, is_logarithmic(positions), None))
        else:
            scales.append(Scale(name, np.arange(runs.sizes[name]), False, [str(v) for v in runs[name].values]))

    def table(variable: str) -> np.ndarray:
        values = runs[variable].transpose(*names, ...).values
        return values.reshape(*values.shape[: len(names)], -1)

    status = table("status")
    converged = status == Status.CONVERGED
    share = np.where(np.isnan(status).any(-1), np.nan, converged.mean(-1))
    failure = np.array(list(FAILURES))[np.argmax([(status == kind).sum(-1) for kind in FAILURES], 0)]
    if value == "converged":
        return Cells(scales, share, share, failure, spare)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        values = np.nanmedian(np.where(converged, table(value), np.nan), -1)
    return Cells(scales, np.where(np.isnan(share), np.nan, values), share, failure, spare)
