"""Whole figures for the commands, built without pyplot."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lrsga_jax._game.players import Players
from lrsga_jax._solve.result import Solution
from lrsga_jax.plot._bands import recorded_names
from lrsga_jax.plot._basins import basins, panels_of, plane_of, unpadded
from lrsga_jax.plot._cells import grid_of, settings_of
from lrsga_jax.plot._curves import MOST_LINES, curves
from lrsga_jax.plot._region import region
from lrsga_jax.plot._runs import residuals, trajectories
from lrsga_jax.plot._style import Size, label_outer, new_page, set_title
from lrsga_jax.plot._text import setting_label

_MOST_BASINS = 6
_THINNED_LINES = 9


def _panels(count: int, width: float, height: float, size: Size | None) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = new_page(1.3 + width * columns, 0.9 + height * rows, size)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def sweep_pages(
    runs: xr.Dataset, value: str = "steps", x: str | None = None, y: str | None = None, size: Size | None = None
) -> dict[str, Figure]:
    """Basins if the starts fill a plane and the grid is small, or else the region of a grid, and any curves.

    A tracked `value`, and "evaluations" as `x`, choose what the curves show.
    """
    grid, recorded, pages = grid_of(runs), recorded_names(runs), {}
    along = "evaluations" if x == "evaluations" and x not in grid else "step"
    x = None if along == "evaluations" else x
    if (page := _basins_page(runs, size)) is not None:
        pages["basins"] = page
    is_asked_for = x or y or (value != "steps" and (grid or value not in recorded))
    if is_asked_for or (grid and not pages):
        panels = 1 if "optimizer" in (x, y) else grid.get("optimizer", 1)
        pages["region"], axes = _panels(panels, 2.9, 2.8, size)
        region(runs, axes, value=value, x=x, y=y)
        label_outer(axes)
    if recorded or along == "evaluations":
        pages["curves"] = _curves_page(runs, value if value in recorded else "curve", along, size)
    return pages


def _basins_page(runs: xr.Dataset, size: Size | None) -> Figure | None:
    panels = panels_of(runs)
    if math.prod(panels.values()) > _MOST_BASINS:
        return None
    cells = [unpadded(cell) for cell in settings_of(runs, panels)]
    if len({cell.sizes["coordinate"] for cell in cells}) > 1 or any(plane_of(cell.w0.values) is None for cell in cells):
        return None
    figure, axes = _panels(len(cells), 2.2, 2.1, size)
    basins({str(index): cell for index, cell in enumerate(cells)}, axes)
    named = [name for name, count in panels.items() if count > 1] or list(panels)
    for ax, cell in zip(axes, cells, strict=True):
        set_title(ax, setting_label({name: cell[name].item() for name in named}))
    if runs.w0.dims == cells[0].w0.dims:  # all have the same starts
        label_outer(axes)
    return figure


def _curves_page(runs: xr.Dataset, value: str, x: str, size: Size | None) -> Figure:
    """Of a large grid, a few settings that are spread evenly along each axis."""
    grid = grid_of(runs)
    counts, points = dict(grid), math.prod(grid.values())
    while points > MOST_LINES and math.prod(counts.values()) > _THINNED_LINES:
        counts[max(reversed(counts), key=counts.__getitem__)] -= 1
    # The middles of equal parts, since the ends of a grid are often its failures.
    places = {name: ((np.arange(count) + 0.5) * grid[name] / count).astype(int) for name, count in counts.items()}
    figure = new_page(4.2, 3.2 + 0.1 * math.prod(counts.values()), size)
    ax = curves(runs.isel(places), figure.add_subplot(), value=value, x=x)
    if counts != grid:
        fixed = {name: runs[name][places[name][0]].item() for name in grid if counts[name] == 1 < grid[name]}
        title = f"{math.prod(counts.values())} of {points:,} settings" + f", at {setting_label(fixed)}" * bool(fixed)
        set_title(ax, title)
    return figure


def run_page(solution: Solution) -> Figure:
    figure = new_page(10, 4.4)
    sizes = [size for size in Players.of(solution.w).sizes if size]
    # Norms hide the path of two players with several variables each.
    coordinates = (0, sizes[0]) if len(sizes) == 2 else None
    paths = figure.add_subplot(1, 2, 1, projection="3d" if len(sizes) == 3 else None)
    trajectories(solution, paths, coordinates=coordinates).set_title("Path, from the circle to the star")
    residuals(solution, figure.add_subplot(1, 2, 2)).set_title(f"{solution.status} after {solution.steps} steps")
    return figure
