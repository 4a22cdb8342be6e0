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
_STYLE = {"font.size": 8, "xtick.labelsize": 7, "ytick.labelsize": 7, "legend.fontsize": 7, "lines.linewidth": 1.1}
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5)))


def write_figures(output: Output, conditions: Conditions, entries: list[Entry]) -> None:
    """`entries` are those that did not fail. An empty figure is written too, or an earlier one would stay."""
    with _style.page_style({key: _style.preferred(key, ours) for key, ours in _STYLE.items()}):
        if conditions.options.budget:
            output.figure("errors", _errors(entries, "error" if conditions.options.metric else "curve"))
        else:
            output.figure("residuals", _residuals(entries, conditions))
            output.figure("regions", _regions([entry for entry in entries if entry.grid]))


def _errors(entries: list[Entry], value: str) -> Figure:
    figure = _style.new_page(_COLUMN, 2.6 + 0.08 * len(entries))
    if entries:
        runs = {entry.method.label: entry.runs for entry in entries[:MOST_LINES]}
        ax = curves(runs, figure.add_subplot(), value=value, x="evaluations")
        if len(entries) > MOST_LINES:
            ax.set_title(f"the best {MOST_LINES} of {len(entries)} methods")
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
    """Residuals beyond the frame lie on its edge. A mark ends each line, and is hollow if no start was solved."""
    tol = conditions.limits.tol
    frame = tol / 30, conditions.first_residual * 30
    figure = _style.new_page(_COLUMN, 2.6 + 0.08 * len(entries))
    ax = figure.add_subplot(
        xscale="log", yscale="log", ylim=frame, xlabel="evaluations of $F$", ylabel="median residual"
    )
    looks = map(itertools.cycle, ([_style.ink(), *_style.colours(6)], _DASHES, "osD^v<>Pph*"))
    for entry, colour, dashes, marker in zip(entries, *looks, strict=False):
        counts, residuals = _median_curve(entry)
        style: Any = _style.mark(marker, 0.75, colour) | {"linestyle": dashes}
        style["fillstyle"] = "full" if entry.best.solved.any() else "none"
        ax.plot(counts, residuals.clip(*frame), markevery=[-1], clip_on=False, zorder=3, **style)
    ax.axhline(tol, color="grey", linewidth=0.6)
    labels = [*map(_legend_label, entries), "tolerance"]
    figure.legend(ax.lines, labels, loc="outside lower center", ncols=2, handlelength=3.4, frameon=False)
    return figure


def _regions(entries: list[Entry]) -> Figure:
    if not entries:
        figure = _style.new_page(_COLUMN, 0.5)
        figure.suptitle("No method was tuned, so there are no regions.")
        return figure
    rows = math.ceil(len(entries) / 4)
    columns = math.ceil(len(entries) / rows)
    figure = _style.new_page(min(7.0, 1.6 + 1.8 * columns), 0.4 + 1.7 * rows)
    panels = {}
    for place, entry in enumerate(entries, 1):
        ax = figure.add_subplot(rows, columns, place)
        tried = entry.tried
        doubted = tried[tried.outcome.isin([Outcome.NOT_NASH, Outcome.UNCHECKED])]
        _mark_settings(ax, entry, doubted, label="some ends not Nash or unchecked", **_style.mark("D", 0.4, "#D55E00"))
        _mark_settings(ax, entry, entry.best[entry.best.solved], label="best setting", **_style.mark("*", 1.5))
        counted = entry.runs.evaluations.where(tried.solved.values.reshape(entry.runs.status.shape))
        panels[entry.method.label] = entry.runs.assign(evaluations=counted)
    region(panels, figure.axes, value="evaluations")
    return figure


def _mark_settings(ax: Axes, entry: Entry, runs: pd.DataFrame, **style: Any) -> None:
    """Marks the settings of these runs. Over one rate the panel is a curve, whose height is the evaluations."""
    costs = runs.evaluations.groupby(runs.setting).median()
    if points := [[*entry.settings[place].values(), cost][:2] for place, cost in costs.items()]:
        ax.plot(*np.transpose(points), zorder=5, **style)
