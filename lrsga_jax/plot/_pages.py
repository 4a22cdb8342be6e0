"""Whole figures for the commands, built without pyplot."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lrsga_jax._game.players import Players
from lrsga_jax._solve.result import Solution
from lrsga_jax.plot._basins import basins, plane_of
from lrsga_jax.plot._region import region
from lrsga_jax.plot._runs import residuals, trajectories
from lrsga_jax.plot._style import plain

_MOST_BASINS = 6


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(2 + width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def sweep_pages(runs: xr.Dataset, **choices: Any) -> dict[str, Figure]:
    """Basins if the starts fill a plane and the grid is small, and otherwise the region, if there is a grid."""
    grid = {name: runs.sizes[name] for name in runs.status.dims if name != "start"}
    points, pages = math.prod(grid.values()), {}
    if points <= _MOST_BASINS and plane_of(runs.w0.values) is not None:
        pages["basins"], axes = _panels(points, 4.6, 5.2)
        for ax, place in zip(axes, np.ndindex(*grid.values()), strict=True):
            cell = runs.isel(dict(zip(grid, place, strict=True)))
            values = {name: cell[name].item() for name in grid}
            title = ", ".join(f"{name} = {f'{v:.3g}' if isinstance(v, float) else v}" for name, v in values.items())
            basins(cell, ax).set_title(plain(title), fontsize="medium", wrap=True)
    if (grid and not pages) or choices.get("x") or choices.get("y") or choices.get("value", "steps") != "steps":
        panels = 1 if "method" in (choices.get("x"), choices.get("y")) else grid.get("method", 1)
        pages["region"], axes = _panels(panels, 4.4 if panels == 1 else 3.6, 4.8)
        region(runs, axes, **choices)
    return pages


def run_page(solution: Solution) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    sizes = [size for size in Players.of(solution.w).sizes if size]
    # Norms hide the path of two players with several variables each.
    coordinates = (0, sizes[0]) if len(sizes) == 2 else None
    paths = figure.add_subplot(1, 2, 1, projection="3d" if len(sizes) == 3 else None)
    trajectories(solution, paths, coordinates=coordinates).set_title("Path, from the circle to the star")
    residuals(solution, figure.add_subplot(1, 2, 2)).set_title(f"{solution.status} after {solution.steps} steps")
    return figure
