"""Which point each start of a plane leads to.

The ends of the converged runs are grouped into points. Each of the commonest points gets a colour, which its starts
take, and a marker, which tells it from the others in greyscale. The points are found over all panels at once, so that
a colour means the same in each.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import cm, colors
from matplotlib.axes import Axes

from lrsga_jax._common.checks import check_scalar
from lrsga_jax._game.points import plane_of
from lrsga_jax._solve.solution import Status
from lrsga_jax.plot._cells import MISSING, REFINED, Labelled, Sweeps, labelled_sweeps, looks, nearest_runs
from lrsga_jax.plot._scales import Colouring, cell_edges
from lrsga_jax.plot._style import (
    Look,
    Panels,
    add_key,
    colours,
    legend_below,
    mark,
    number,
    paint,
    panel_axes,
    plain,
    set_title,
    told_apart,
)

_OTHERS = Look("other points", "#2B1B0E")
_MARKERS = "*os^DvP"
# A line through one point shows only in the legend, where it is the marker's coloured ground.
_GROUND: Any = {"linestyle": "-", "linewidth": 8, "solid_capstyle": "butt", "markerfacecolor": "white"}
_MOST_SEARCHED = 100  # points, since a continuum of them has no end
_MOST_ACROSS = 2000  # starts drawn along a side: more than a figure has pixels, and they fit in memory
_PALEST = 0.7  # the share of white in the colour of the slowest run


class Plane(NamedTuple):
    """The runs of one panel. The arrays have a row for each start upwards, and a column for each start across."""

    title: str
    runs: xr.Dataset
    coordinates: np.ndarray  # the two in which the starts differ
    edges: list[np.ndarray]  # of the starts' cells, across and upwards
    outcome: np.ndarray
    steps: np.ndarray
    ends: np.ndarray  # with one more axis, for the coordinates

    @property
    def converged(self) -> np.ndarray:
        return self.outcome == Status.CONVERGED


def planes_of(sweeps: Labelled) -> list[Plane]:
    """Raises a `ValueError` unless each sweep has one setting, and starts that fill a grid over two coordinates."""
    planes = [_plane_of(*sweep) for sweep in sweeps]
    if len({plane.ends.shape[-1] for plane in planes}) > 1:
        raise ValueError("These sweeps have different numbers of variables. Draw each game in a figure of its own.")
    return planes


def _plane_of(title: str, runs: xr.Dataset) -> Plane:
    grid = [name for name in runs.status.dims if name != "start"]
    for name in grid:
        if runs.sizes[name] > 1:
            raise ValueError(f"basins draws one point of the grid. Pick it first, as in runs.isel({name}=0).")
    runs = runs.squeeze(grid).dropna("coordinate", subset=["w0"])  # those that only the larger games of a sweep have
    starts = np.atleast_2d(runs.w0.values)
    places = plane_of(starts)
    if places is None:
        raise ValueError("basins needs starts that fill a grid over two coordinates, with the others fixed.")
    across, up = coordinates = np.flatnonzero(np.ptp(starts, axis=0))
    stride = math.ceil(max(places.shape) / _MOST_ACROSS)
    edges = [cell_edges(starts[places[0, ::stride], across]), cell_edges(starts[places[::stride, 0], up])]
    if runs.attrs.get("refined") == "start":
        places = places[nearest_runs(np.isnan(runs.status.values[places]), [True, True])]
    status, steps, ends = (runs[name].values[places[::stride, ::stride]] for name in ("status", "steps", "w"))
    return Plane(title, runs, coordinates, edges, np.nan_to_num(status, nan=MISSING), np.maximum(steps, 1), ends)


def basins(runs: Sweeps, ax: Panels | None = None, *, radius: float | None = None, legend: bool = True) -> Any:
    """Draw a plane of starts, coloured by the point reached and paler where that took more steps.

    The points are stationary. `diagnose` says which of them are Nash.

    Args:
        runs: A sweep at one point of its grid, and one seed, whose starts fill a grid over two coordinates. A dict
            from labels to such gives one panel each, with the same colour for the same point and one scale of steps.
        ax: The axes to draw on, or one for each panel. With panels, an array of axes is returned.
        radius: Ends closer than this count as one point. By default, 1 % of the plane's shorter side.
        legend: Whether to draw the legend.

    Example:
        >>> x, y = np.meshgrid(np.linspace(-2, 2, 8), np.linspace(-2, 2, 8))
        >>> game, starts = lrsga.games.several_equilibria(), (x.ravel(), y.ravel())
        >>> runs = lrsga.sweep(game, optax.sgd, {"learning_rate": [0.1]}, starts=starts)
        >>> lrsga.plot.basins(runs).figure.savefig("basins.png")
    """
    planes = planes_of([(plain(label), one) for label, one in labelled_sweeps(runs).items()])
    if radius is not None:
        check_scalar(radius, "radius", least=0)
    axes = panel_axes(ax, len(planes), height=3.9)
    draw_basins(axes, planes, radius)
    if legend:
        legend_below(axes)
    return axes[0] if isinstance(runs, xr.Dataset) else axes


def draw_basins(axes: Any, planes: list[Plane], radius: float | None = None) -> None:
    """Draw planes under their titles, with one colour bar for the steps."""
    if radius is None:
        radius = 0.01 * min(np.ptp(edges) for plane in planes for edges in plane.edges)
    points = _commonest_points(np.concatenate([plane.ends[plane.converged] for plane in planes]), radius)
    colouring = Colouring.of("count", np.concatenate([plane.steps[plane.converged] for plane in planes]))
    for ax, plane in zip(axes, planes, strict=True):
        _draw_plane(ax, plane, points, radius, colouring.norm)
        set_title(ax, plane.title)
    shades = colors.LinearSegmentedColormap.from_list("steps", ["black", str(_PALEST + 0.15)])
    scale = cm.ScalarMappable(colouring.norm, shades)
    colouring.put_on(axes[0].figure.colorbar(scale, ax=list(axes), label="steps", pad=0.03).ax)


def _draw_plane(ax: Axes, plane: Plane, points: list[np.ndarray], radius: float, norm: Any) -> None:
    picture = np.full((*plane.outcome.shape, 3), colors.to_rgb(_OTHERS.colour))
    is_left = plane.converged
    labels = told_apart([_point_label(point, radius) for point in points])
    for point, label, colour, marker in zip(points, labels, colours(len(points)), _MARKERS, strict=False):
        reaches = is_left & (np.linalg.norm(plane.ends - point, axis=-1) <= radius)
        picture[reaches] = colors.to_rgb(colour)
        is_left &= ~reaches
        if reaches.any():
            style = mark(marker, 1.4 if marker == "*" else 0.9, colour) | _GROUND
            ax.plot(*point[plane.coordinates], label=label, **style)
    if is_left.any():
        paint(ax, _OTHERS)
    picture += (1 - picture) * _PALEST * norm(plane.steps).filled(0)[..., None]
    for outcome, look in looks(plane.runs).items():
        if (failed := plane.outcome == outcome).any():
            picture[failed] = colors.to_rgb(look.colour)
            paint(ax, look._replace(hatch=""))  # a pattern would be lost in single pixels
    if "refined" in plane.runs.attrs:
        add_key(ax, REFINED, linestyle="")

    ax.pcolormesh(*plane.edges, picture.clip(0, 1), rasterized=True)
    ax.grid(False)
    ax.set(xlim=plane.edges[0][[0, -1]], xlabel=f"start $w_{{{plane.coordinates[0]}}}$")
    ax.set(ylim=plane.edges[1][[0, -1]], ylabel=f"start $w_{{{plane.coordinates[1]}}}$")


def _commonest_points(ends: np.ndarray, radius: float) -> list[np.ndarray]:
    """At most one for each marker. They come in the order of their coordinates, so that colours stay put."""
    groups: list[np.ndarray] = []
    left = np.random.RandomState(0).permutation(ends)  # meets the large basins first
    while len(left) and len(groups) < _MOST_SEARCHED:
        is_near = np.linalg.norm(left - left[0], axis=1) <= radius
        groups.append(left[is_near])
        left = left[~is_near]
    commonest = sorted(groups, key=len, reverse=True)[: len(_MARKERS)]
    points = [np.median(group, axis=0) for group in commonest]
    return sorted(points, key=lambda point: tuple(np.round(point / (radius or 1))))


def _point_label(point: np.ndarray, radius: float) -> str:
    shown = [number(0 if abs(value) < radius / 10 else value) for value in point[:4]]
    return f"({', '.join(shown)}{', ...' if len(point) > 4 else ''})"
