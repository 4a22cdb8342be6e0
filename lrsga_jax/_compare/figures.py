"""The figures of a comparison, at the sizes at which a journal prints them."""

import itertools
import math
import textwrap
from contextlib import AbstractContextManager

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lrsga_jax._compare.ends import Outcome
from lrsga_jax._compare.entry import Entry, Search
from lrsga_jax._compare.race import Race
from lrsga_jax._compare.report import verdict
from lrsga_jax._solve.result import Status
from lrsga_jax.plot import _style
from lrsga_jax.plot._cells import Cells, summarise
from lrsga_jax.plot._curves import MOST_LINES, curves
from lrsga_jax.plot._legend import legend_below, legend_style
from lrsga_jax.plot._outcomes import Look, cover, cover_strips
from lrsga_jax.plot._quantity import Quantity
from lrsga_jax.plot._region import draw_panels
from lrsga_jax.plot._text import plain

_COLUMN, _PAGE = 3.4, 7.0  # inches
_FONTS = {"font.size": 8, "axes.titlesize": "medium", "xtick.labelsize": "small", "ytick.labelsize": "small"}
_DASHES = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (2.5, 1.2)))
_EVALUATIONS = Quantity("evaluations", "evaluations of $F$", "count")
_DOUBTS = {
    Outcome.NOT_NASH: Look("stopped, not Nash", "#FFFFFF", "ooo", "#D55E00"),
    Outcome.UNCHECKED: Look("stopped, unchecked", "#FFFFFF", "+++", "#CC79A7"),
}
_DOUBTED = -1  # an outcome that the regions leave blank


def _journal_style() -> AbstractContextManager[None]:
    return _style.page_style({key: _style.preferred(key, ours) for key, ours in _FONTS.items()})


def _wrapped(text: str, width: int) -> str:
    return "\n".join(map(plain, textwrap.wrap(text, width)))


def median_curve(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
    """Over the starts that the table counts, or all if there are none. A run that has ended keeps its last residual."""
    curves = [entry.curves[start] for start in entry.solved] or entry.curves
    last = np.median([curve.evaluations[-1] for curve in curves])
    counts = np.unique(np.concatenate([[last], *(curve.evaluations for curve in curves)]))
    counts = counts[(counts <= last) & (counts >= max(curve.evaluations[0] for curve in curves))]
    with np.errstate(all="ignore"):
        logs = [np.log(np.clip(np.nan_to_num(curve.residual, nan=np.inf), 1e-300, 1e300)) for curve in curves]
        lines = [np.interp(counts, curve.evaluations, log) for curve, log in zip(curves, logs, strict=True)]
        return counts, np.exp(np.median(lines, 0))


def _legend_label(entry: Entry) -> str:
    partly = f"{len(entry.solved)} of {len(entry.ends)} starts" * (len(entry.solved) < len(entry.ends))
    doubts = ["other equilibrium"] * bool(entry.elsewhere) + ["Nash unproven"] * (Outcome.UNDECIDED in entry.outcomes)
    remark = verdict(entry) or ", ".join(filter(None, [partly, *doubts]))
    return _wrapped(entry.method.label, 40) + f"\n({_wrapped(remark, 40)})" * bool(remark)


def residuals_page(comparison: Race) -> Figure:
    conditions, entries = comparison.conditions, [entry for entry in comparison.entries if entry.curves]
    labels = [_legend_label(entry) for entry in entries]
    columns = 1 if any(len(line) > 19 for label in labels for line in label.split("\n")) else 2
    rows = max(sum(label.count("\n") + 1.3 for label in column) for column in np.array_split(labels, columns))
    floor, ceiling = conditions.limits.tol / 30, conditions.first_residual * 30
    with _journal_style():
        figure = _style.new_page(_COLUMN, 2.6 + 0.11 * rows)
        ax, handles = figure.add_subplot(xscale="log", yscale="log", ylim=(floor, ceiling)), []
        colours = itertools.cycle((_style.ink(), *_style.colours(6)))
        looks = zip(colours, itertools.cycle(_DASHES), itertools.cycle("osD^v<>Pph*"))
        for entry, (colour, dashes, marker) in zip(entries, looks, strict=False):
            counts, residuals = median_curve(entry)
            line: _style.Keywords = {"color": colour, "linestyle": dashes, "linewidth": _style.line_width(0.75)}
            mark = _style.mark(marker, 0.75)
            mark["markerfacecolor"] = colour if entry.solved else "white"
            ax.plot(counts, np.clip(residuals, floor, 1e3 * ceiling), **line)
            # A run that leaves the frame gets its mark at the frame.
            last = len(counts) - 1 if residuals[-1] <= ceiling else int(np.argmax(residuals > ceiling))
            ax.plot(counts[last], np.clip(residuals[last], floor, ceiling), clip_on=False, zorder=3, **mark)
            handles.append(Line2D([], [], **mark | line))
        tol = conditions.limits.tol
        ax.axhline(tol, color="#999999", linewidth=_style.line_width(0.4), zorder=0)
        ax.annotate("tolerance", (0.02, tol), (0, 2), ("axes fraction", "data"), "offset points", size="small")
        ax.set(xlabel=_EVALUATIONS.label, ylabel="median residual" if len(conditions.starts) > 1 else "residual")
        ax.set_xlim(1, max(10, ax.get_xlim()[1]))
        if handles:
            style = legend_style() | {"handlelength": 3.4, "frameon": False}  # long enough to show each pattern
            figure.legend(handles, labels, loc="outside lower center", ncols=columns, **style)
    return figure


def _cells(search: Search) -> tuple[Cells, dict[Look, np.ndarray]]:
    """A run that stopped at no known equilibrium is a failure. Where nothing better happened, the cell says so."""
    runs, is_doubted = search.runs, np.isin(search.outcomes, list(_DOUBTS))
    status = runs.status.copy(data=np.where(is_doubted, Status.STALLED, runs.status.values))
    cells = summarise(runs.assign(status=status), _EVALUATIONS, None, None)
    doubts, outcome = {}, cells.outcome
    for kind, look in _DOUBTS.items():
        doubts[look] = (search.outcomes == kind).any(-1) & ~np.isin(outcome, (Status.CONVERGED, _DOUBTED))
        outcome = np.where(doubts[look], _DOUBTED, outcome)
    return cells._replace(outcome=outcome), doubts


def regions_page(comparison: Race) -> Figure:
    tuned = [(entry, entry.search) for entry in comparison.entries if entry.search is not None]
    with _journal_style():
        if not tuned:  # or the figure of an earlier comparison would stay in the folder
            figure = Figure(figsize=(_COLUMN, 0.5))
            figure.text(0.5, 0.5, "No method was tuned, so there are no regions.", ha="center", va="center")
            return figure
        rows = math.ceil(len(tuned) / (4 if len(tuned) > 6 else 3))
        columns = math.ceil(len(tuned) / rows)
        height = 0.4 + rows * (1.6 if columns == 4 else 1.9)
        figure = _style.new_page({1: _COLUMN, 2: 5.2}.get(columns, _PAGE), height)
        axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(tuned))]
        panels = [_cells(search) for _, search in tuned]
        legend = draw_panels(axes, [("", cells) for cells, _ in panels], _EVALUATIONS)
        for ax, (entry, _), (cells, doubts) in zip(axes, tuned, panels, strict=True):
            ax.set_title(_wrapped(entry.method.label, 66 // max(columns, 2)))
            for axis in ax.xaxis, ax.yaxis:
                low, high = axis.get_view_interval()
                if high > 100 * low:  # they would crowd so small a panel, and take most of the time to draw it
                    axis.minorticks_off()
            legend |= _mark(ax, entry, cells, doubts)
        legend_below(axes, legend)
    return figure


def _mark(ax: Axes, entry: Entry, cells: Cells, doubts: dict[Look, np.ndarray]) -> dict[str, Artist]:
    """Draws the doubtful cells and the best setting, and returns their entries in the legend."""
    legend: dict[str, Artist] = {}
    for look, where in doubts.items():
        if where.any() and len(cells.scales) == 2:
            legend[look.label] = cover(ax, cells.edges, where, look, opaque=True)
        elif where.any():
            legend[look.label] = cover_strips(ax, cells.edges[0], where, look)
    if entry.solved:
        place = [*entry.setting.values()]
        if len(place) == 1:
            place.append(np.interp(place[0], cells.scales[0].positions, cells.values))
        star: _style.Keywords = _style.mark("*", 1.5) | {"zorder": 5, "clip_on": False}
        (legend["best setting"],) = ax.plot(*place, scalex=False, scaley=False, **star)
    return legend


def errors_page(runs: dict[str, xr.Dataset], value: str) -> Figure:
    """Of a comparison within a budget."""
    with _journal_style():
        figure = _style.new_page(_COLUMN, 2.6 + 0.06 * len(runs))
        if runs:
            drawn = dict(itertools.islice(runs.items(), MOST_LINES))
            ax = curves(drawn, figure.add_subplot(), value=value, x="evaluations")
            if len(drawn) < len(runs):
                _style.set_title(ax, f"the first {len(drawn)} of {len(runs)} methods")
    return figure
