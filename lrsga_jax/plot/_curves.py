"""Lines along runs: the residuals and the paths of single runs, and what a sweep recorded.

For a sweep, each setting has a line and a band. The line is the median over the setting's runs, and the band reaches
their quartiles. Every run counts at every place, with the last value that it had recorded by then. Nothing is
interpolated, and no run drops out when it ends: dropping the fast runs or the lost ones would bend the line.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lrsga_jax._common.checks import checked_coordinates, suggestion
from lrsga_jax._game.players import Players
from lrsga_jax._solve.solution import FlatTrace, Solution, Status, check_single, flat_trace
from lrsga_jax._sweep.dataset import quartiles
from lrsga_jax.plot._cells import Sweeps, check_counted, grid_of, labelled_sweeps, recorded_names, settings_of
from lrsga_jax.plot._scales import fix_heights, is_logarithmic, spans_decades, tick_counts
from lrsga_jax.plot._style import (
    Look,
    add_key,
    draw_lines,
    ink,
    legend_below,
    mark,
    paint,
    panel_axes,
    plain,
    start_mark,
    told_apart,
)

Solutions = Solution | Mapping[str, Solution] | Sequence[Solution]

MOST_LINES = 12  # more cannot be told apart
_BAND_OPACITY = 0.2
_ROOM_FOR_THE_LOST = 0.5  # lines that blow up widen the axis by at most this share, or they would flatten the rest
_LARGEST = 1e200  # Matplotlib's ticks overflow on an axis that nears the largest float


class _Band(NamedTuple):
    """The runs of one setting."""

    label: str  # with the counts of the runs that diverged or are left out
    places: np.ndarray  # steps or evaluations
    quartiles: np.ndarray  # the lower, the median and the upper, each along the places
    has_several: bool = False  # runs, and so a band around its line
    blows_up: bool = False  # half of the runs diverged, or ended with a residual above their first


def residuals(solutions: Solutions, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Draw the residual against the step, on a log scale.

    Args:
        solutions: A `Solution` from `solve(..., record_every=n)`, or a list or a dict by label of such.
        ax: The axes to draw on.
        legend: Whether to name the runs of a list or a dict.

    Example:
        >>> solution = lrsga.solve(lrsga.games.paper(), lrsga.multi_lrsga(0.1), record_every=1)
        >>> lrsga.plot.residuals({"MultiLRSGA": solution}).figure.savefig("residuals.png")
    """
    traces = _traces(solutions)
    panel: Axes = panel_axes(ax)[0]
    draw_lines(panel, map(plain, traces), [(trace.steps, trace.residual) for trace in traces.values()])
    panel.set(xlabel="step", ylabel="residual", yscale="log")
    tick_counts(panel.xaxis)
    if legend:
        legend_below([panel])
    return panel


def trajectories(
    solutions: Solutions, ax: Any = None, *, coordinates: Sequence[int] | None = None, legend: bool = True
) -> Any:
    """Draw the paths of runs, with a circle at the start and a star at the end.

    With two or three players each gets an axis: their value, or their norm if they have several variables.
    With more or with one, the axes are the first two flat coordinates.

    Args:
        solutions: A `Solution` from `solve(..., record_every=n)`, or a list or a dict by label of such.
        ax: The axes to draw on. Three dimensions need `projection="3d"`; flat axes show the first two.
        coordinates: Two or three flat coordinates to use as the axes.
        legend: Whether to name the runs of a list or a dict.

    Example:
        >>> solution = lrsga.solve(lrsga.games.bilinear(), lrsga.multi_lrsga(0.1), record_every=1)
        >>> lrsga.plot.trajectories(solution).get_xlabel()
        'w[0]'
    """
    traces = _traces(solutions)
    views = _views(next(iter(traces.values())).players, coordinates)
    (ax,) = panel_axes(ax, projection="3d" if len(views) == 3 else None)
    if ax.name == "3d":
        ax.set_box_aspect(None, zoom=0.78)  # or the layout cuts off the z label
        ax.locator_params(nbins=4)
        ax.zaxis.labelpad = 11
    else:
        views = views[:2]

    paths = []
    for trace in traces.values():
        parts = [trace.w[:, rows] for _, rows in views]
        paths.append(np.array([part[:, 0] if part.shape[1] == 1 else np.linalg.norm(part, axis=1) for part in parts]))
    for line, path in zip(draw_lines(ax, map(plain, traces), paths), paths, strict=True):
        ax.plot(*path[:, :1], **start_mark())
        ax.plot(*path[:, -1:], **mark("*", 1.7, line.get_color()))
    ax.set(**{f"{axis}label": label for axis, (label, _) in zip("xyz", views, strict=False)})
    if legend:
        legend_below([ax])
    return ax


def labelled_solutions(solutions: Solutions) -> Mapping[str, Solution]:
    if isinstance(solutions, list | tuple):
        solutions = {f"run {index}": solution for index, solution in enumerate(solutions)}
    named: Any = solutions if isinstance(solutions, Mapping) else {"": solutions}
    for solution in named.values():
        if not isinstance(solution, Solution):
            raise TypeError("Expected a Solution, a list of them, or a dict from labels to Solutions.")
        check_single(solution)
    return named


def _traces(solutions: Solutions) -> dict[str, FlatTrace]:
    if not (named := labelled_solutions(solutions)):
        raise TypeError("Expected at least one Solution, but got none.")
    return {label: flat_trace(solution) for label, solution in named.items()}


def _views(players: Players, coordinates: Sequence[int] | None) -> list[tuple[str, slice]]:
    """The label and the flat coordinates of each axis of `trajectories`."""
    if coordinates is not None:
        chosen = checked_coordinates(coordinates, players.dimension, most=3)
    elif 2 <= np.count_nonzero(players.sizes) <= 3:
        each = zip(map(plain, players.names), players.sizes, players.slices, strict=True)
        return [(name if size == 1 else rf"$\Vert${name}$\Vert$", rows) for name, size, rows in each if size]
    else:
        chosen = [0, min(1, players.dimension - 1)]
    return [(plain(players.coordinate_name(index)), slice(index, index + 1)) for index in chosen]


def curves(runs: Sweeps, ax: Axes | None = None, *, value: str = "curve", x: str = "step", legend: bool = True) -> Axes:
    """Draw a recorded value along the runs: for each setting, the median and the quartiles over starts and seeds.

    Every run counts everywhere, so neither the fast runs nor the lost ones bend the line by dropping out. One that has
    ended keeps its last value. One that diverged counts as infinite, with the sign of its last value. A line ends with
    its last run. Lines that blow up leave the frame, so that they do not flatten the others.

    Args:
        runs: A sweep with `record=`, or a dict from labels to such, of at most 12 settings in all. Pick from a larger
            one with `runs.sel` or `runs.isel`.
        ax: The axes to draw on.
        value: `"curve"` for the residual, or a name from the sweep's `track=`. A tracked value gets a logarithmic
            axis if it spans two decades and is never negative, or if `ax` has one already.
        x: `"step"` or `"evaluations"`. Where the runs of a setting differ in cost, each counts with the last value
            that it had recorded within so many evaluations.
        legend: Whether to draw the legend.

    Example:
        >>> game, grid = lrsga.games.bilinear(), {"learning_rate": [0.2], "tau": [0.5, 1.0]}
        >>> runs = lrsga.sweep(game, lrsga.multi_lrsga, grid, record=[0, 10, 20, 50, 100])
        >>> lrsga.plot.curves(runs).figure.savefig("curves.png")
    """
    sweeps = labelled_sweeps(runs)
    _check(sweeps.values(), value, x)
    name = "residual" if value == "curve" else plain(value)
    bands = [
        _band(setting, title or name, value, x)
        for label, one in sweeps.items()
        for title, setting in settings_of(one, grid_of(one), label)
    ]

    panel: Axes = panel_axes(ax)[0]
    panel.set(xlabel=x, ylabel=name, xmargin=0)
    _scale_x(panel, [one["step"].values for one in sweeps.values()], bands)
    _scale_y(panel, bands, is_residual=value == "curve")
    medians = [(band.places, band.quartiles[1]) for band in bands]
    lines = draw_lines(panel, told_apart([band.label for band in bands]), medians)
    for band, line in zip(bands, lines, strict=True):
        _complete(panel, band, line)
    if any(band.has_several for band in bands):
        paint(panel, Look("quartiles", ink(), ink="none"), alpha=_BAND_OPACITY)
    if legend:
        legend_below([panel])
    return panel


def _check(sweeps: Collection[xr.Dataset], value: str, x: str) -> None:
    if x not in ("step", "evaluations"):
        raise ValueError(f"x must be 'step' or 'evaluations', not {x!r}.")
    for runs in sweeps:
        if value not in recorded_names(runs):
            raise ValueError(
                f"This sweep has not recorded {value!r}. The residual, 'curve', needs record=, as in "
                "sweep(..., record=[0, 10, 100]) or record = [0, 10, 100] in its file. Another value also needs its "
                f"name in track=. {suggestion(str(value), recorded_names(runs))}"
            )
        if x == "evaluations":
            check_counted(runs)
    count = sum(math.prod(grid_of(runs).values()) for runs in sweeps)
    if count > MOST_LINES:
        raise ValueError(
            f"There are {count:,} settings, and more than {MOST_LINES} lines cannot be told apart. Pick fewer sweeps "
            "or settings, with runs.sel or runs.isel, or draw them all with plot.region."
        )


def _band(runs: xr.Dataset, label: str, value: str, x: str) -> _Band:
    known = ~np.isnan(runs.status.values.ravel())
    if not known.any():
        return _Band(f"{label} (not computed)", np.zeros(0), np.zeros((3, 0)))

    def rows(name: str) -> np.ndarray:
        """One for each run that the store holds."""
        values = runs[name].transpose(*runs.status.dims, ...).values
        return values.reshape(len(known), -1)[known].astype(float)

    diverged = rows("status")[:, 0] == Status.DIVERGED
    has_ended = runs["step"].values >= rows("steps")
    curve = rows(value)
    last = rows(recorded_names(runs)[value])
    # A run that diverged ends at infinity, with the sign of its last number.
    numbers = pd.DataFrame(np.hstack([curve, last])[diverged]).ffill(axis=1).values[:, -1:]
    last[diverged] = np.where(numbers < 0, -np.inf, np.inf)
    table = np.where(has_ended, last, curve)

    places = np.minimum(runs["step"].values, rows("steps").max())
    if x == "evaluations":
        total = rows("evaluations")
        costs = np.where(has_ended, total, rows("curve_evaluations"))
        # By the cost of the dearest run, every run has passed that recorded step. Each counts with its latest value
        # that cost no more.
        places = costs.max(0)
        latest = [np.searchsorted(row, places, side="right") - 1 for row in np.hstack([costs, total])]
        table = np.take_along_axis(np.hstack([table, last]), np.array(latest), 1)
    # Once all runs have ended, the places repeat.
    is_kept = np.append(np.diff(places) > 0, True)
    table = table[:, is_kept]

    counts = {
        "diverged": diverged.sum(),
        "not computed": (~known).sum(),
        "with NaN": np.isnan(table).any(1).sum(),
    }
    remarks = ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
    label += f" ({remarks})" if remarks else ""
    blows_up = np.mean(diverged | (rows("rate")[:, 0] > 1)) >= 0.5
    return _Band(label, places[is_kept], quartiles(table), len(known) > 1, blows_up)


def _scale_x(ax: Axes, records: list[np.ndarray], bands: list[_Band]) -> None:
    """Logarithmic if the steps were recorded so. Rounding to whole steps makes the first of such steps even."""
    places = np.concatenate([band.places[band.places > 0] for band in bands])
    by_ratio = all(is_logarithmic(steps[len(steps) // 2 :]) or is_logarithmic(steps[steps > 0]) for steps in records)
    if places.size and by_ratio and ax.get_xscale() == "linear":
        ax.set_xscale("symlog", linthresh=places.min(), linscale=0.4)
    tick_counts(ax.xaxis)


def _scale_y(ax: Axes, bands: list[_Band], is_residual: bool) -> None:
    """Fix the limits before drawing, since infinite values are drawn at the frame."""
    values = np.concatenate([band.quartiles.ravel() for band in bands])
    if ax.get_yscale() == "linear" and (is_residual or spans_decades(values[np.isfinite(values)])):
        ax.set_yscale("log")
    scale = ax.yaxis.get_transform()

    def heights(values: np.ndarray) -> np.ndarray:
        """On the axis's scale, of the values that it can show."""
        can_show = np.isfinite(values) & ((values > 0) | (ax.get_yscale() != "log"))
        return scale.transform(values[can_show].clip(-_LARGEST, _LARGEST))

    shown = heights(values)
    # A quartile is lost with its band, or by itself if it ends at infinity.
    lines = [line for band in bands if not band.blows_up for line in band.quartiles if np.isfinite(line[-1:]).all()]
    steady = heights(np.concatenate([[], *lines]))
    if len(np.unique(steady)) > 1:
        reach = _ROOM_FOR_THE_LOST * np.ptp(steady)
        shown = shown.clip(steady.min() - reach, steady.max() + reach)
    fix_heights(ax, scale.inverted().transform(shown))


def _complete(ax: Axes, band: _Band, line: Line2D) -> None:
    """Add the band to a median's line, and a mark on the frame where it first leaves what the axis can show.

    A line drawn on towards 0 or infinity would leave the frame at the record before, which may be far too early.
    """
    lower, median, upper = band.quartiles
    bottom, top = ax.get_ybound()
    if np.isfinite(median).sum() == 1:
        line.set_marker("o")
    if band.has_several:
        low, high = np.clip([lower, upper], bottom, top)
        ax.fill_between(band.places, low, high, color=line.get_color(), alpha=_BAND_OPACITY, linewidth=0)

    lost = "median diverged" if band.has_several else "diverged"
    exits = [(median == np.inf, top, "X", lost), (median == -np.inf, bottom, "X", lost)]
    if ax.get_yscale() == "log":
        exits.append((np.isfinite(median) & (median <= 0), bottom, "v", "0 or less"))
    for where, edge, marker, label in exits:
        if where.any():
            ax.plot(band.places[where][0], edge, clip_on=False, zorder=3, **mark(marker, colour=line.get_color()))
            add_key(ax, label, **mark(marker))
