"""The figures of `lrsga reproduce`."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.trace import flat_trace
from lrsga_jax.plot import _style
from lrsga_jax.plot._cells import summarise
from lrsga_jax.plot._legend import legend_below, legend_style
from lrsga_jax.plot._quantity import quantity_of
from lrsga_jax.plot._region import draw_panels, region
from lrsga_jax.plot._runs import residuals, trajectories

_PLAYERS = (r"$\Vert{x}\Vert$", "$|y|$", "$|z|$")


def paper_page(runs: Mapping[str, Solution]) -> Figure:
    figure = _style.new_page(7, 5.6)
    grid = figure.add_gridspec(2, 2, height_ratios=(1.3, 1))
    paths = trajectories(runs, figure.add_subplot(grid[0, 0], projection="3d"), legend=False)
    paths.set(xlabel=_PLAYERS[0], ylabel="$y$", zlabel="$z$")
    _style.set_title(paths, "(a) Paths")
    norms = residuals(runs, figure.add_subplot(grid[0, 1]))
    norms.set_ylabel(r"$\Vert{F}\Vert$")
    _style.set_title(norms, "(b) Game gradient")

    first = None
    for column, (name, solution) in enumerate(runs.items()):
        ax, trace = figure.add_subplot(grid[1, column], sharex=first, sharey=first), flat_trace(solution)
        # Other colours than those that stand for the two methods above.
        styles = zip(_PLAYERS, (_style.ink(), *_style.colours(4)[2:]), _style.dashes(), strict=False)
        for rows, (label, colour, dashes) in zip(trace.players.slices, styles, strict=True):
            ax.plot(trace.steps, np.linalg.norm(trace.w[:, rows], axis=1), color=colour, label=label, **dashes)
        ax.set(xlabel="step", ylabel="distance", xlim=(0, 8000))
        _style.set_title(ax, f"({'cd'[column]}) {name}")
        ax.legend(fontsize=legend_style()["fontsize"])
        first = first or ax
    return figure


def region_page(runs: xr.Dataset, theory: Diagnosis, rates: Mapping[str, float]) -> Figure:
    figure = _style.new_page(4.4, 4.2)
    ax, steps = figure.add_subplot(), quantity_of("steps", runs)
    entries = draw_panels([ax], [("MultiLRSGA on the paper's game", summarise(runs, steps, None, None))], steps, theory)
    (entries["paper's setting"],) = ax.plot(rates["learning_rate"], rates["tau"], **_style.mark("*", 2))
    legend_below(ax, entries)
    return figure


def rates_page(runs: xr.Dataset, theory: Diagnosis) -> Figure:
    figure = _style.new_page(7, 2.9)
    _style.label_outer(region(runs, figure.subplots(1, 3, sharey=True), value="late_rate", theory=theory))
    return figure
