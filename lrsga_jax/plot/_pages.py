"""Whole figures for the commands. They are built without pyplot, so they need no display and leave nothing open."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax._game.players import Players
from lrsga_jax._solve.solution import Solution, flat_trace
from lrsga_jax._sweep.refine import first_block
from lrsga_jax.plot._basins import draw_basins, planes_of
from lrsga_jax.plot._cells import grid_of, panels_of, recorded_names, settings_of
from lrsga_jax.plot._curves import MOST_LINES, curves, residuals, trajectories
from lrsga_jax.plot._region import region
from lrsga_jax.plot._style import colours, draw_lines, ink, legend_below, mark, new_page, new_panels, set_title

_MOST_BASINS = 6
_THINNED_LINES = 9
_PAPERS_PLAYERS = (r"$\Vert{x}\Vert$", "$|y|$", "$|z|$")


def _label_outer(axes: list) -> None:
    """For panels with the same axes. A narrow row of three has room for only one x label."""
    for place, ax in enumerate(axes):
        ax.label_outer()
        if ax.get_gridspec().ncols == 3 and len(axes) % 3 == 0 and place % 3 != 1:
            ax.set_xlabel("")


def sweep_pages(
    runs: xr.Dataset,
    value: str = "steps",
    x: str | None = None,
    y: str | None = None,
    col: str | None = None,
    forecast: bool = False,
    theory_at: Callable[[xr.Dataset], Diagnosis] | None = None,
) -> dict[str, Figure]:
    """Basins if the starts fill a plane and the grid is small, or else the region of a grid, and any curves.

    A tracked `value`, and "evaluations" as `x`, choose what the curves show. `theory_at` gets each panel's runs.
    """
    grid = grid_of(runs)
    recorded = recorded_names(runs)
    along = "step"
    if x == "evaluations" and x not in grid:
        along = x
        x = None
    pages = {}
    if page := _basins_page(runs):
        pages["basins"] = page
    is_asked_for = x or y or col or theory_at or (value != "steps" and (grid or value not in recorded))
    if is_asked_for or (grid and not pages):
        panels = panels_of(runs, x, y, col)
        theory = {panel.key: theory_at(panel.runs) for panel in panels} if theory_at else None
        axes = new_panels(len(panels), 2.9, 2.8)
        region(runs, axes, value=value, x=x, y=y, col=col, theory=theory, forecast=forecast)
        _label_outer(axes)
        pages["region"] = axes[0].figure
    if recorded or along == "evaluations":
        pages["curves"] = _curves_page(runs, value if value in recorded else "curve", along)
    return pages


def _basins_page(runs: xr.Dataset) -> Figure | None:
    """With a panel for each point of the grid and each seed, if those are few and their starts fill planes."""
    sizes = {str(name): count for name, count in runs.status.sizes.items() if name != "start"}
    if math.prod(sizes.values()) > _MOST_BASINS:
        return None
    try:
        planes = planes_of(settings_of(runs, sizes))
    except ValueError:
        return None
    axes = new_panels(len(planes), 2.2, 2.1)
    draw_basins(axes, planes)
    if runs.w0.ndim == 2:  # all have the same starts
        _label_outer(axes)
    legend_below(axes)
    return axes[0].figure


def _curves_page(runs: xr.Dataset, value: str, x: str) -> Figure:
    """Of a large grid, a few settings that are spread evenly along each axis."""
    if refined := runs.attrs.get("refined", "").split():  # all of its first lattice was run
        block = first_block(min(runs.sizes[dim] for dim in refined))
        runs = runs.sortby(refined).thin({dim: block for dim in refined if dim != "start"})
    grid = grid_of(runs)
    points = math.prod(grid.values())
    counts = dict(grid)
    while points > MOST_LINES and math.prod(counts.values()) > _THINNED_LINES:
        counts[max(reversed(counts), key=counts.__getitem__)] -= 1
    lines = math.prod(counts.values())
    # The middles of equal parts, since the ends of a grid are often its failures.
    runs = runs.isel({name: ((np.arange(n) + 0.5) * grid[name] / n).astype(int) for name, n in counts.items()})
    figure = new_page(4.2, 3.2 + 0.1 * lines)
    ax = curves(runs, figure.add_subplot(), value=value, x=x)
    if lines < points:
        fixed, _ = settings_of(runs, [name for name in grid if counts[name] == 1 < grid[name]])[0]
        set_title(ax, f"{lines} of {points:,} settings{', at ' if fixed else ''}{fixed}")
    return figure


def run_page(solution: Solution) -> Figure:
    """For `lrsga solve --plot`."""
    figure = new_page(10, 4.4)
    sizes = [size for size in Players.of(solution.w).sizes if size]
    # Norms hide the path of two players with several variables each.
    coordinates = (0, sizes[0]) if len(sizes) == 2 else None
    paths = figure.add_subplot(1, 2, 1, projection="3d" if len(sizes) == 3 else None)
    trajectories(solution, paths, coordinates=coordinates).set_title("Path, from the circle to the star")
    residuals(solution, figure.add_subplot(1, 2, 2)).set_title(f"{solution.status} after {solution.steps} steps")
    return figure


def paper_page(runs: Mapping[str, Solution]) -> Figure:
    """The paper's own figure. This page and the next two are those of `lrsga reproduce`."""
    figure = new_page(7, 5.6)
    axes = figure.subplot_mosaic("ab;cd", height_ratios=(1.3, 1), per_subplot_kw={"a": {"projection": "3d"}})
    trajectories(runs, axes["a"], legend=False).set(xlabel=_PAPERS_PLAYERS[0], ylabel="$y$", zlabel="$z$")
    residuals(runs, axes["b"], legend=False).set_ylabel(r"$\Vert{F}\Vert$")
    axes["d"].sharey(axes["c"])
    for letter, solution in zip("cd", runs.values(), strict=True):
        trace = flat_trace(solution)
        distances = [(trace.steps, np.linalg.norm(trace.w[:, rows], axis=1)) for rows in trace.players.slices]
        # Other colours than those that stand for the two methods above.
        axes[letter].set_prop_cycle(color=[ink(), *colours(4)[2:]])
        draw_lines(axes[letter], _PAPERS_PLAYERS, distances)
        axes[letter].set(xlabel="step", ylabel="distance", xlim=(0, 8000))
    for letter, title in zip("abcd", ["Paths", "Game gradient", *runs], strict=True):
        set_title(axes[letter], f"({letter}) {title}")
    legend_below([*axes.values()])
    return figure


def region_page(runs: xr.Dataset, theory: Diagnosis, rates: Mapping[str, float]) -> Figure:
    (ax,) = new_panels(1, 3.1, 3.3)
    ax.plot(rates["learning_rate"], rates["tau"], label="paper's setting", zorder=3, **mark("*", 2))
    region({"MultiLRSGA on the paper's game": runs}, ax, theory=theory)
    return ax.figure


def rates_page(runs: xr.Dataset, theory: Diagnosis) -> Figure:
    axes = region(runs, new_panels(3, 1.9, 2.0), value="late_rate", theory=theory)
    _label_outer(axes)
    return axes[0].figure
