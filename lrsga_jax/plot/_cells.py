"""From a sweep's dataset to the numbers that a figure shows.

A figure first splits its sweeps into *settings*, each with a label, which become its panels or its lines. A region
then sums up each panel in *cells*. A cell is one pair of values on the figure's two axes. It holds the runs from
every start and seed, and from every value of the grid's other axes.

Each run has an *outcome*. That is its status, except that the forecast tells apart the runs that ran out of steps, and
that a partial store lacks some runs. A cell's *quantity* is a median over the runs whose outcome counts for it.
"""

import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from lrsga_jax._common.checks import suggestion
from lrsga_jax._jaxpr.tally import UNKNOWN
from lrsga_jax._solve.solution import Status
from lrsga_jax.plot._scales import Scale
from lrsga_jax.plot._style import Look, number, plain

Sweeps = xr.Dataset | Mapping[str, xr.Dataset]
Labelled = list[tuple[str, xr.Dataset]]  # users' text in the labels is already `plain`

# These outcomes go on from the values of Status. The first three are those of a trend of −1, 0 and 1.
FALLING, LEVEL, RISING, MISSING = range(len(Status), len(Status) + 4)
_FAILURES = (LEVEL, RISING, Status.MAX_STEPS, Status.STALLED, Status.DIVERGED)
_NO_VALUE = Look("no finite value", "#FFFFFF", "++", "#999999")
_SOME_CONVERGED = Look("only some runs converged", "#FFFFFF", "////", "#222222")
_SOME_DIVERGED = Look("some runs diverged", "#FFFFFF", "xx", "#222222")
REFINED = "refined map: smooth parts are filled in"
_MOST_PANELS = 9  # that a figure gets unasked
_RATES = "learning_rate", "tau"
_SYMBOLS = {"learning_rate": r"$\eta$", "tau": r"$\tau$"}


class Quantity(NamedTuple):
    """What the colours of a region show."""

    name: str  # of the dataset's variable
    label: str
    # A "count" is logarithmic, a "metric" is if it spans decades, and "nines" are logarithmic in 1 − value.
    # A "rate" and a "share" are linear, and end at 1.
    spacing: str
    counted: tuple[int, ...] = (Status.CONVERGED,)  # the outcomes of the runs that a cell's median is taken over
    colours: str = "viridis_r"


_BUILT_IN = {
    "steps": Quantity("steps", "steps", "count"),
    "evaluations": Quantity("evaluations", "evaluations", "count"),
    "rate": Quantity("rate", "mean contraction", "rate"),
    "converged": Quantity("status", "share converged", "share", colours="cividis"),
    "late_rate": Quantity("late_rate", "late contraction", "nines", (Status.CONVERGED, FALLING)),
}


class Cells(NamedTuple):
    """One panel of a region. The arrays have an axis for each scale."""

    title: str
    scales: list[Scale]  # two for a map, and one for a curve
    values: np.ndarray  # NaN where there is nothing to show
    sets_scale: np.ndarray  # false where the value is that of runs whose residual grows
    patterns: dict[Look, np.ndarray]  # the cells that each covers


class Panel(NamedTuple):
    title: str
    key: tuple  # its label in a dict of sweeps, and its values on the axes that give panels
    runs: xr.Dataset
    axes: list[str]  # the one or two that it is drawn over


def looks(runs: xr.Dataset) -> dict[int, Look]:
    """Of the outcomes other than convergence."""
    unfinished = "not converged" + (f" in {runs.attrs['max_steps']:,} steps" if "max_steps" in runs.attrs else "")
    return {
        FALLING: Look("forecast to converge later", "#FFFFFF", "\\" * 5, "#00456B"),
        LEVEL: Look(f"{unfinished}, residual steady", "#E8E8E8", "---", "#B4B4B4"),
        RISING: Look(f"{unfinished}, residual growing", "#BEBEBE", "|||", "#8A8A8A"),
        Status.MAX_STEPS: Look(unfinished, "#DDDDDD"),
        Status.STALLED: Look("stalled before converging", "#F3D9C4", "...", "#A9805F"),
        Status.DIVERGED: Look("diverged", "#8A8A8A", "xxx", "#666666"),
        MISSING: Look("not computed", "#FFFFFF"),
    }


def labelled_sweeps(runs: Sweeps) -> Mapping[str, xr.Dataset]:
    """One sweep or a dict of them, checked. A single one has an empty label."""
    named = runs if isinstance(runs, Mapping) and not isinstance(runs, xr.Dataset) else {"": runs}
    if not named:
        raise ValueError("There is no sweep to draw.")
    for one in named.values():
        if not isinstance(one, xr.Dataset) or not {"status", "steps", "rate", "w"} <= set(one):
            raise TypeError("Expected the dataset that sweep or load_sweep gives.")
    return named


def panels_of(runs: Sweeps, x: str | None, y: str | None, col: str | None, count: int | None = None) -> list[Panel]:
    """As `region` describes. Axes give panels unasked only if that makes the `count` which the caller has room for."""
    sweeps = labelled_sweeps(runs)
    panels = []
    for label, one in sweeps.items():
        grid = grid_of(one)
        for name in x, y, col:
            if name is not None and name not in grid:
                raise ValueError(f"The sweep has no axis {name!r}. {suggestion(name, grid)}")
        split = [name for name in grid if name == col or (name == "optimizer" and one is runs and name not in (x, y))]
        axes = _chosen_axes({name: size for name, size in grid.items() if name not in split}, x, y)
        further = [name for name, size in grid.items() if size > 1 and name not in split + axes]
        total = len(sweeps) * math.prod(grid[name] for name in split + further)
        if col is None and total <= _MOST_PANELS and count in (None, total):
            split += further
        for title, setting in settings_of(one, split, label):
            values = tuple(setting[name].item() for name in split)
            panels.append(Panel(title, values if one is runs else (label, *values), setting, axes))
    return panels


def settings_of(runs: xr.Dataset, axes: Collection[str], label: str = "") -> Labelled:
    """The runs at each point of these axes, each with a title.

    A title has the sweep's label and the values that vary. If there is neither, it has all the values.
    """
    named = [name for name in axes if runs.sizes[name] > 1] or (axes if label == "" else [])
    settings = []
    for place in np.ndindex(*(runs.sizes[name] for name in axes)):
        setting = runs.isel(dict(zip(axes, place, strict=True)))
        parts = [plain(label), *(_value_label(name, setting[name].item()) for name in named)]
        settings.append((", ".join(filter(None, parts)), setting))
    return settings


def _value_label(name: str, value: object) -> str:
    """A method's name stands alone."""
    shown = number(value) if isinstance(value, float) else plain(value)
    return shown if name == "optimizer" else f"{_SYMBOLS.get(name, plain(name))} = {shown}"


def is_sampled(runs: xr.Dataset) -> bool:
    """Whether the runs saw noise, under which they have seeds and no forecast."""
    return runs.attrs.get("noise") == "sampled"


def grid_of(runs: xr.Dataset) -> dict[str, int]:
    """The grid's axes and their lengths. Without noise, a grid may have an axis `seed` of its own."""
    repeats = ("start", "seed") if is_sampled(runs) else ("start",)
    return {str(name): size for name, size in runs.status.sizes.items() if name not in repeats}


def recorded_names(runs: xr.Dataset) -> dict[str, str]:
    """The variables that can be drawn along `step`, each with the one that holds its value at a run's end."""
    ends = {str(name): "residual" if name == "curve" else f"{name}_at_end" for name in runs}
    # A recorded variable has one more dimension than its end. The name `step` proves nothing, since a grid may use it.
    return {name: end for name, end in ends.items() if end in runs and runs[name].ndim > runs[end].ndim}


def check_counted(runs: xr.Dataset) -> None:
    if "evaluations" not in runs.data_vars or (runs["evaluations"] == UNKNOWN).any():
        raise ValueError(
            "The evaluations of some of these runs could not be counted, or a release before 0.3.0 stored them without "
            "a count. Draw their steps instead."
        )


def quantity_of(value: str, runs: xr.Dataset) -> Quantity:
    """What `value` names in this sweep. A tracked value stands for its value at the end."""
    per_run = [str(name) for name in runs if runs[name].sizes == runs.status.sizes and name not in ("status", "trend")]
    ends = recorded_names(runs)
    known = ["converged", *per_run, *ends]
    if value == "late_rate" and (is_sampled(runs) or value not in known):
        raise ValueError(
            "This sweep has no late_rate: runs on samples have none, and release 0.1.0 did not record it. Draw "
            "'rate', the mean over the whole run, or 'residual', a metric or a tracked value."
        )
    if value == "evaluations":
        check_counted(runs)
    if value not in known:
        raise ValueError(f"Unknown value {value!r}. {suggestion(str(value), known)}")
    name = ends.get(value, value)
    # A metric also matters for methods that settle where F ≠ 0, which never count as converged.
    ended = (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED, FALLING, LEVEL, RISING)
    label = f"final {plain(name.removesuffix('_at_end'))}"
    return _BUILT_IN.get(name, Quantity(name, label, "metric", ended, "viridis"))


def nearest_runs(is_missing: np.ndarray, sides: Collection[bool]) -> tuple[np.ndarray, ...]:
    """The index of the nearest cell of a refined map that was run, along those axes that are its `sides`."""
    distances = [1 if is_side else is_missing.size for is_side in sides]
    return tuple(ndimage.distance_transform_edt(is_missing, distances, return_distances=False, return_indices=True))


def summarise(panel: Panel, quantity: Quantity, forecast: bool) -> Cells:
    title, _, runs, names = panel
    grid = grid_of(runs)
    if pooled := [name for name, size in grid.items() if size > 1 and name not in names]:
        title = f"{title}\npooled over {plain(', '.join(pooled))}".lstrip("\n")
    scales = []
    order = {}
    for name in names:
        values = runs[name].values
        if values.dtype.kind in "fiu":
            positions, order[name] = np.unique(values.astype(float), return_index=True)
            scales.append(Scale(name, positions))
        else:
            scales.append(Scale(name, np.arange(len(values)), values))

    runs = runs.isel(order).transpose(*names, *pooled, ...)
    source: Any = ...
    refined = runs.attrs.get("refined", "").split()
    if refined and set(refined) <= {*names, *pooled}:  # a slice through a map does not hold its blocks' corners
        gaps = runs.status.isnull().all([dim for dim in runs.status.dims if dim not in names + pooled])
        source = nearest_runs(gaps.values, [dim in refined for dim in gaps.dims])

    def table(variable: str) -> np.ndarray:
        """With the runs of each cell along the last axis."""
        values = runs[variable].values[source]
        return values.reshape(*values.shape[: len(names)], -1)

    kinds = np.nan_to_num(table("status"), nan=MISSING)
    has_trend = "trend" in runs.data_vars and not is_sampled(runs)
    # Without a trend, all that is known is whether the residual ended above its start.
    trend = table("trend") if has_trend else table("rate") - 1
    if has_trend and forecast:
        kinds = np.where(kinds == Status.MAX_STEPS, LEVEL + trend, kinds)

    def some(*wanted: int) -> Any:
        return np.isin(kinds, wanted).any(-1)

    converged = kinds == Status.CONVERGED
    is_missing = some(MISSING)
    look_of = looks(runs)
    if quantity.spacing == "share":
        patterns = {look_of[FALLING]._replace(label="more are forecast to converge"): some(FALLING) & ~is_missing}
        values = np.where(is_missing, np.nan, converged.mean(-1))
        return Cells(title, scales, values, ~is_missing, patterns | {look_of[MISSING]: is_missing})

    counted = np.isin(kinds, quantity.counted)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of cells in which no run counts
        values = np.nanmedian(np.where(counted, table(quantity.name), np.nan), -1).astype(float)
    is_empty = is_missing | ~np.isfinite(values)
    values[is_empty] = np.nan
    grows = counted & ~converged & (trend > 0)

    # One falling run among many is more often a wrong forecast than a slow start.
    falls = (kinds == FALLING).mean(-1) >= 0.5
    commonest = np.take(_FAILURES, np.argmax([(kinds == kind).sum(-1) for kind in _FAILURES], axis=0))
    outcome = np.select([is_missing, converged.any(-1), falls], [MISSING, Status.CONVERGED, FALLING], commonest)
    patterns = {look: outcome == kind for kind, look in look_of.items()}
    # Running out of steps says nothing against a metric, and under noise it is how every run ends.
    patterns[look_of[Status.MAX_STEPS]] &= is_empty
    patterns[_NO_VALUE] = (outcome == Status.CONVERGED) & is_empty
    patterns[_SOME_CONVERGED] = (outcome == Status.CONVERGED) & ~converged.all(-1)
    # A metric's median leaves out the runs that diverged, which flatters the cell.
    patterns[_SOME_DIVERGED] = (
        ~is_empty & some(Status.DIVERGED) & ~np.isin(outcome, (Status.CONVERGED, Status.DIVERGED))
    )
    return Cells(title, scales, values, 2 * grows.sum(-1) < counted.sum(-1), patterns)


def _chosen_axes(grid: dict[str, int], x: str | None, y: str | None) -> list[str]:
    """The one or two axes of the figure. Those that the caller leaves open keep the grid's order."""
    varying = [name for name, size in grid.items() if size > 1 and name not in (x, y)]
    best = sorted(varying, key=lambda name: (name not in _RATES, -grid[name]))[: [x, y].count(None)]
    spare = (name for name in varying if name in best)
    across = x or next(spare, None) or next((name for name in grid if name != y), None)
    up = y or next(spare, None)
    if across is None or across == up or not {across, up} <= {*grid, None}:
        raise ValueError("A region needs a grid axis for x, another or none for y, and a third for any col.")
    return [across, up] if up else [across]
