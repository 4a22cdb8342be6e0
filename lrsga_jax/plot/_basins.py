"""Which point each start of a plane leads to."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import cm, colors, ticker
from matplotlib.patches import Patch

from lrsga_jax._common.checks import check_scalar
from lrsga_jax._solve.result import Status
from lrsga_jax.plot import _style
from lrsga_jax.plot._cells import check_sweep

_OTHERS = "#5B3A1E"
_MOST_SEARCHED = 100
_MOST_ACROSS = 2000  # starts drawn along a side: more than a figure has pixels, and they fit in memory
_PALEST = 0.7  # the share of white in the colour of the slowest run


def plane_of(starts: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]] | None:
    """If the starts fill a grid over two coordinates: those, and the values and each start's index on both."""
    varying = np.flatnonzero(np.ptp(starts, axis=0))
    if len(varying) != 2:
        return None
    lines = [np.unique(starts[:, coordinate], return_inverse=True) for coordinate in varying]
    (across, column), (up, row) = lines
    fills = len(across) * len(up) == len(starts) == len(np.unique(row * len(across) + column))
    return (varying, lines) if fills else None


def basins(runs: xr.Dataset, ax: Any = None, *, radius: float | None = None) -> Any:
    """Draw a plane of starts, coloured by the point reached and paler where that took more steps.

    The points are stationary. `diagnose` says which of them are Nash.

    Args:
        runs: A sweep at one point of its grid, whose starts fill a grid over two coordinates.
        ax: The axes to draw on.
        radius: Ends closer than this count as one point. By default, 1 % of the plane's shorter side.

    Example:
        >>> x, y = np.meshgrid(np.linspace(-2, 2, 8), np.linspace(-2, 2, 8))
        >>> game, starts = lrsga.games.several_equilibria(), (x.ravel(), y.ravel())
        >>> runs = lrsga.sweep(game, optax.sgd, {"learning_rate": [0.1]}, starts=starts)
        >>> lrsga.plot.basins(runs).figure.savefig("basins.png")
    """
    check_sweep(runs)
    grid = [name for name in runs.status.dims if name != "start"]
    if several := [name for name in grid if runs.sizes[name] > 1]:
        raise ValueError(f"basins draws one point of the grid. Pick it first, as in runs.isel({several[0]}=0).")
    runs = runs.squeeze(grid)
    plane = plane_of(runs.w0.values) if "start" in runs.dims else None
    if plane is None:
        raise ValueError("basins needs starts that fill a grid over two coordinates, with the others fixed.")
    coordinates, ((across, column), (up, row)) = plane
    if radius is None:
        radius = 0.01 * min(np.ptp(across), np.ptp(up))
    check_scalar(radius, "radius", least=0)

    right, down = (math.ceil(len(line) / _MOST_ACROSS) for line in (across, up))
    drawn = (column % right == 0) & (row % down == 0)
    across, up, column, row = across[::right], up[::down], column[drawn] // right, row[drawn] // down
    status, steps, ends = runs.status.values[drawn], np.maximum(runs.steps.values[drawn], 1), runs.w.values[drawn]
    converged = status == Status.CONVERGED
    picture, handles = np.ones((len(status), 3)), []
    picture[converged] = colors.to_rgb(_OTHERS)
    groups = _group(ends, converged, radius)
    centres = [ends[members].mean(0) for members in groups]
    for members, centre, colour in zip(groups, centres, _style.COLOURS, strict=False):
        picture[members] = colors.to_rgb(colour)
        handles.append(Patch(color=colour, label=_point_label(centre, radius)))
    if sum(map(len, groups)) < converged.sum():
        handles.append(Patch(color=_OTHERS, label="other points"))
    least = steps[converged].min() if converged.any() else 1
    norm = colors.LogNorm(least, max(2 * least, steps[converged].max(initial=1)))
    paleness = _PALEST * np.asarray(norm(steps[converged]))[:, None] if converged.any() else 0
    picture[converged] += (1 - picture[converged]) * paleness
    for kind, (colour, _) in _style.FAILURES.items():
        if (status == kind).any():
            picture[status == kind] = colors.to_rgb(colour)
            handles.append(_style.failure_patch(kind))

    image = np.empty((len(up), len(across), 3))
    image[row, column] = picture.clip(0, 1)
    ax = _style.new_figure(6, 5.6).add_subplot() if ax is None else ax
    ax.pcolormesh(_style.cell_edges(across), _style.cell_edges(up), image, rasterized=True)
    for centre in centres:
        ax.plot(*centre[coordinates], "*", scalex=False, scaley=False, **_style.STAR)
    ax.set(xlabel=f"start, coordinate {coordinates[0]}", ylabel=f"start, coordinate {coordinates[1]}")
    shades = colors.LinearSegmentedColormap.from_list("steps", ["black", str(_PALEST + 0.15)])
    bar = ax.figure.colorbar(cm.ScalarMappable(norm, shades), ax=ax, label="steps (paler is slower)")
    bar.ax.yaxis.set(major_formatter=ticker.LogFormatter(), minor_formatter=ticker.LogFormatter())
    _style.legend_below(ax, handles)
    return ax


def _group(ends: np.ndarray, converged: np.ndarray, radius: float) -> list[np.ndarray]:
    """The runs of the commonest ends, in the order of their coordinates, so that colours stay put."""
    groups: list[np.ndarray] = []
    left = np.random.RandomState(0).permutation(np.flatnonzero(converged))  # meets the large basins first
    while len(left) and len(groups) < _MOST_SEARCHED:
        near = np.linalg.norm(ends[left] - ends[left[0]], axis=1) <= radius
        groups.append(left[near])
        left = left[~near]
    commonest = sorted(groups, key=len, reverse=True)[: len(_style.COLOURS)]
    return sorted(commonest, key=lambda members: tuple(np.round(ends[members].mean(0) / (radius or 1))))


def _point_label(point: np.ndarray, radius: float) -> str:
    shown = [f"{0 if abs(value) < radius / 10 else value:.3g}".replace("-", "−") for value in point[:4]]
    return f"({', '.join(shown + ['…'] * (len(point) > 4))})"
