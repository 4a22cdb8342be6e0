"""The figures of a comparison, at the sizes at which a journal prints them.

A race gets two: the residuals at each method's best setting, and the evaluations over each method's grid. A comparison
within a budget gets the errors at the best settings.
"""

import itertools
import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lrsga_jax._common.output import Output
from lrsga_jax._compare.conditions import Conditions
from lrsga_jax._compare.contest import Entry
from lrsga_jax._compare.ends import Outcome
from lrsga_jax.plot import _style, curves, region
from lrsga_jax.plot._curves import MOST_LINES
from lrsga_jax.plot._text import plain

_COLUMN = 3.4  # inches
_FONTS = {"font.size": 8, "xtick.labelsize": "small", "ytick.labelsize": "small", "legend.fontsize": "small"}
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5)))


def write_figures(output: Output, conditions: Conditions, entries: list[Entry]) -> None:
    """`entries` are those that did not fail. An empty figure is written too, or an earlier one would stay."""
    with _style.page_style({key: _style.preferred(key, ours) for key, ours in _FONTS.items()}):
        if conditions.options.budget:
            output.figure("errors", _errors(entries, "error" if conditions.options.metric else "curve"))
        else:
            output.figure("residuals", _residuals(entries, conditions))
            output.figure("regions", _regions([entry for entry in entries if entry.grid]))


def _errors(entries: list[Entry], value: str) -> Figure:
    figure = _style.new_page(_COLUMN, 2.6 + 0.06 * len(entries))
    if entries:
        runs = {entry.method.label: entry.runs for entry in entries[:MOST_LINES]}
        ax = curves(runs, figure.add_subplot(), value=value, x="evaluations")
        if len(runs) < len(entries):
            ax.set_title(f"the best {len(runs)} of {len(entries)} methods")
    return figure


def _median_curve(entry: Entry) -> tuple[np.ndarray, np.ndarray]:
    """Over the solved starts, or all if there are none. A run that has ended keeps its last residual."""
    counted = entry.best.solved | ~entry.best.solved.any()
    points = entry.curves[entry.curves.start.map(counted)]
    counts = np.unique(points.evaluations.clip(upper=entry.best.evaluations[counted].median()))
    logs = np.log(points.residual.fillna(np.inf).clip(1e-300, 1e300))
    lines = [np.interp(counts, run.evaluations, logs[run.index]) for _, run in points.groupby("start")]
    return counts, np.exp(np.median(lines, 0))


def _legend_label(entry: Entry) -> str:
    best = entry.best
    remarks = {
        f"solved {best.solved.sum()} of {len(best)}": not best.solved.all(),
        "other equilibrium": best.elsewhere.any(),
        "Nash unproven": Outcome.UNDECIDED in best.outcome.values,
    }
    lines = textwrap.wrap(entry.method.label, 22) + [f"({text})" for text, holds in remarks.items() if holds]
    return plain("\n".join(lines))


def _residuals(entries: list[Entry], conditions: Conditions) -> Figure:
    labels = [_legend_label(entry) for entry in entries]
    tol = conditions.limits.tol
    floor = tol / 30
    ceiling = conditions.first_residual * 30
    figure = _style.new_page(_COLUMN, 2.6 + 0.07 * len("\n".join(labels).splitlines()))
    ax = figure.add_subplot(xscale="log", yscale="log", ylim=(floor, ceiling))
    looks = map(itertools.cycle, ([_style.ink(), *_style.colours(6)], _DASHES, "osD^v<>Pph*"))
    for entry, colour, dashes, marker in zip(entries, *looks, strict=False):
        counts, residuals = _median_curve(entry)
        style: Any = _style.mark(marker, 0.75, colour) | {"linestyle": dashes, "linewidth": _style.line_width(0.75)}
        face = colour if entry.best.solved.any() else "white"
        # The mark is at the run's end, or where it leaves the frame.
        last = np.argmax(residuals > ceiling) if residuals[-1] > ceiling else len(counts) - 1
        shown = residuals[: last + 1].clip(floor, ceiling)
        ax.plot(counts[: last + 1], shown, markevery=[last], markerfacecolor=face, clip_on=False, zorder=3, **style)
    figure.legend(ax.lines, labels, loc="outside lower center", ncols=2, handlelength=3.4, frameon=False)
    ax.axhline(tol, color="#999999", linewidth=_style.line_width(0.4))
    ax.annotate("tolerance", (0.02, tol), (0, 2), ax.get_yaxis_transform(), "offset points", size="small")
    ax.set(xlabel="evaluations of $F$", ylabel="median residual", xlim=(1, max(10, ax.get_xlim()[1])))
    return figure


def _regions(entries: list[Entry]) -> Figure:
    if not entries:
        figure = Figure(figsize=(_COLUMN, 0.5))
        figure.text(0.5, 0.5, "No method was tuned, so there are no regions.", ha="center", va="center")
        return figure
    rows = math.ceil(len(entries) / 4)
    columns = math.ceil(len(entries) / rows)
    figure = _style.new_page(min(7.0, 1.6 + 1.8 * columns), 0.4 + 1.7 * rows)
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(entries))]
    panels = {}
    for ax, entry in zip(axes, entries, strict=True):
        tried = entry.tried
        doubted = tried[tried.outcome.isin([Outcome.NOT_NASH, Outcome.UNCHECKED])]
        _mark_settings(ax, entry, doubted, label="some ends not Nash or unchecked", **_style.mark("D", 0.4, "#D55E00"))
        _mark_settings(ax, entry, entry.best[entry.best.solved], label="best setting", **_style.mark("*", 1.5))
        counted = entry.runs.evaluations.where(tried.solved.values.reshape(entry.runs.status.shape))
        panels[entry.method.label] = entry.runs.assign(evaluations=counted)
    region(panels, axes, value="evaluations")
    return figure


def _mark_settings(ax: Axes, entry: Entry, runs: pd.DataFrame, **style: Any) -> None:
    """Marks the settings of these runs. Over one rate the panel is a curve, whose height is the evaluations."""
    costs = runs.evaluations.groupby(runs.setting).median()
    if points := [[*entry.settings[place].values(), cost][:2] for place, cost in costs.items()]:
        ax.plot(*np.transpose(points), zorder=5, **style)
