"""Where a method converges, over its hyperparameters.

A panel is a map over two axes, or a curve over one. Both are drawn in three layers. Colours, or the curve's height,
show the quantity. Patterns show how the cells failed. Marks show the cells whose runs did not all end alike.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.path import Path

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax._solve.result import Status
from lrsga_jax.plot._cells import (
    FAILURES,
    FALLING,
    LOOKS,
    MISSING,
    Cells,
    Quantity,
    Sweeps,
    Titled,
    labelled_sweeps,
    quantity_of,
    settings_of,
    summarise,
)
from lrsga_jax.plot._scales import Colouring, fix_heights
from lrsga_jax.plot._style import Look, Panels, add_key, legend_below, mark, paint, panel_axes, preferred, set_title
from lrsga_jax.plot._text import plain
from lrsga_jax.plot._theory import check_theory, draw_boundaries, predicted_rates

_NO_VALUE = Look("no finite value", "#FFFFFF", "++", "#999999")
_BRIGHTNESS = (0.299, 0.587, 0.114, 0)  # of red, green, blue and alpha
_DOT = 0.6  # of the style's markers


def region(
    runs: Sweeps,
    ax: Panels | None = None,
    *,
    value: str = "steps",
    x: str | None = None,
    y: str | None = None,
    theory: Diagnosis | None = None,
    forecast: bool = True,
    legend: bool = True,
    **style: Any,
) -> Any:
    """Draw a sweep over two of its axes, or as a curve if only one varies.

    Each pair of values is a rectangle, or cell, which sums up its runs from every start, seed and value of the other
    axes. It shows the median over those that converged. Where none did but at least half were falling when the steps
    ran out, it is hatched as a forecast. Otherwise it shows the commonest failure. A mark says that only some of its
    runs did as the cell shows.

    Args:
        runs: A sweep. A dict from labels to sweeps, or a sweep with an `optimizer` axis, gives one panel each.
            Panels share one colour scale and one legend.
        ax: The axes to draw on, or one for each panel. With panels, an array of axes is returned.
        value: `"steps"`, `"rate"`, `"converged"` for the share of runs that converge, `"late_rate"`, `"evaluations"`,
            or the name of a metric or of a tracked value, which is taken at the end. The late rate counts the falling
            runs too, and a metric every run that did not diverge.
        x, y: The axes of the grid to use. By default, the first two that vary.
        theory: `diagnose(game, equilibrium)`. Over `learning_rate` and `tau`, it adds the region where the
            theorem's conditions hold and the boundary where the frozen map T loses stability. With
            `value="late_rate"`, one more entry in `ax` gets the theorem's rate ‖DT‖₂ on the same colour scale, and
            a second gets the spectral radius of DT.
        forecast: With False, all runs that ran out of steps look alike, whatever their trend.
        legend: Whether to draw the legend. The colour bar stays, and is `ax.collections[0].colorbar`.
        **style: For the mesh, as in `pcolormesh`: `cmap`, `norm`, `vmin`, `vmax` and its other properties. A curve
            takes the limits and the properties of a line. By default, a metric that spans two decades and is never
            negative gets a logarithmic scale, and runs whose residual grows do not set its limits.

    Example:
        >>> game, grid = lrsga.games.bilinear(), {"learning_rate": [0.1, 0.2, 0.4], "tau": [0.0, 1.0, 2.0]}
        >>> runs = lrsga.sweep(game, lrsga.multi_lrsga, grid, max_steps=500)
        >>> lrsga.plot.region(runs, theory=lrsga.diagnose(game, (0.0, 0.0))).figure.savefig("region.png")
    """
    sweeps = labelled_sweeps(runs)
    if isinstance(runs, xr.Dataset) and "optimizer" in runs.dims and "optimizer" not in (x, y):
        sweeps = settings_of(runs, ["optimizer"])
    panels = []
    for title, one in sweeps:
        quantity = quantity_of(value, one)
        panels.append((title, summarise(one, quantity, x, y, forecast)))
    if theory is not None:
        check_theory(theory, panels)
        spare_axes = np.array(ax, object).size - len(panels)
        if value == "late_rate" and spare_axes > 0:
            panels = [(title or "measured", cells) for title, cells in panels]
            panels += predicted_rates(theory, panels[0][1])[:spare_axes]

    axes = panel_axes(ax, len(panels))
    _draw_panels(axes, panels, quantity, **style)
    if theory is not None:
        draw_boundaries(axes, panels, theory)
    if legend:
        legend_below(axes)
    return axes if any(title for title, _ in panels) else axes[0]


def _draw_panels(axes: Any, panels: Titled, quantity: Quantity, **style: Any) -> None:
    """On one scale, with one colour bar."""
    values = np.concatenate([cells.values.ravel() for _, cells in panels])
    bounded = np.concatenate([cells.values[~cells.blows_up] for _, cells in panels])
    given = {name: style.pop(name, None) for name in ("norm", "vmin", "vmax")}
    colouring = Colouring.of(quantity.spacing, bounded if np.isfinite(bounded).any() else values, **given)
    norm = colouring.norm
    cmap = style.pop("cmap", None) or preferred("image.cmap", quantity.colours)
    has_maps = any(len(cells.scales) == 2 for _, cells in panels)

    meshes = []
    for ax, (title, cells) in zip(axes, panels, strict=True):
        for scale, axis in zip(cells.scales, (ax.xaxis, ax.yaxis), strict=False):
            scale.put_on(axis)
        shown = colouring.placed(cells.values)
        if len(cells.scales) == 2:
            meshes.append(ax.pcolormesh(*cells.edges, shown.T, norm=norm, cmap=cmap, **{"rasterized": True} | style))
            ax.grid(False)
            is_dark = meshes[-1].to_rgba(shown) @ _BRIGHTNESS < 0.5
        else:
            colouring.put_on(ax)
            fix_heights(ax, [norm.vmin, norm.vmax])
            ax.set(xlim=cells.edges[0][[0, -1]], ylim=(given["vmin"], given["vmax"]), ylabel=quantity.label)
            (line,) = ax.plot(cells.scales[0].positions, shown, marker=".")
            line.update({} if has_maps else style)
            is_dark = np.False_
        _draw_patterns(ax, cells, quantity, is_dark)
        if quantity.spacing != "share":
            _mark_mixed_cells(ax, cells)
        note = f"\npooled over {plain(', '.join(cells.pooled))}" if cells.pooled else ""
        set_title(ax, (title + note).lstrip("\n"))
    if meshes:
        is_below = (values < norm.vmin).any()
        is_above = (values > norm.vmax).any()
        extend = ("neither", "min", "max", "both")[is_below + 2 * is_above]
        bar = axes[0].figure.colorbar(meshes[0], ax=list(axes), label=quantity.label, extend=extend, pad=0.03)
        colouring.put_on(bar.ax)


def _draw_patterns(ax: Axes, cells: Cells, quantity: Quantity, is_dark: Any) -> None:
    is_empty = np.isnan(cells.values)
    if quantity.spacing == "share":
        patterns = {LOOKS[FALLING]._replace(label="more forecast"): cells.some(FALLING), LOOKS[MISSING]: is_empty}
    else:
        patterns = {look: cells.outcome == outcome for outcome, look in LOOKS.items()}
        # Running out of steps says nothing against a metric, and under noise it is how every run ends.
        patterns[LOOKS[Status.MAX_STEPS]] &= is_empty
        patterns[_NO_VALUE] = (cells.outcome == Status.CONVERGED) & is_empty
    for look, where in patterns.items():
        if not where.any():
            continue
        # Over a value goes only the hatching, sparser and in an ink that shows on its colour.
        for ground, ink in (is_dark, "white"), (~is_dark, "#222222"):
            _cover(ax, cells.edges, where & ground & ~is_empty, Look("", "none", look.hatch[:-1], ink))
        _cover(ax, cells.edges, where & is_empty, look)


def _cover(ax: Axes, edges: list[np.ndarray], where: np.ndarray, look: Look) -> None:
    """Fill the cells `where` with a look. Behind a curve, a cell is a strip from the foot of the frame to its top."""
    place = {}
    if where.ndim == 1:
        edges = [*edges, np.arange(2)]
        where = where[:, None]
        place = {"transform": ax.get_xaxis_transform(), "zorder": 0}
    # One rectangle covers each unbroken stretch of a column.
    column, row = np.nonzero(np.diff(where, axis=1, prepend=False, append=False))
    across = edges[0][np.add.outer(column[::2], [0, 1, 1, 0])]
    up = edges[1][row.reshape(-1, 2)[:, [0, 0, 1, 1]]]
    paint(ax, look, Path.make_compound_path_from_polys(np.stack([across, up], -1)), **place)


def _mark_mixed_cells(ax: Axes, cells: Cells) -> None:
    converged = cells.outcome == Status.CONVERGED
    succeeds = converged | (cells.outcome == FALLING)
    # A metric's median leaves out the runs that diverged, which flatters the cell.
    is_flattered = cells.some(Status.DIVERGED) & (cells.outcome != Status.DIVERGED) & ~np.isnan(cells.values)
    marks = [
        ("some fail", "o", succeeds & cells.some(*FAILURES)),
        ("some forecast", "v", converged & cells.some(FALLING) & ~cells.some(*FAILURES)),
        ("some diverged", "X", ~succeeds & is_flattered),
    ]
    factor = np.clip(9 / max(converged.shape), _DOT / 3, _DOT)  # smaller on a finer grid
    for label, marker, where in marks:
        if not where.any():
            continue
        places = [scale.positions[index] for scale, index in zip(cells.scales, np.nonzero(where), strict=True)]
        look = mark(marker, factor)
        if len(places) == 1:  # along the foot of a curve, since a forecast has no point to mark
            places.append(np.full(where.sum(), 0.03))
            look["transform"] = ax.get_xaxis_transform()
        ax.plot(*places, **look)
        add_key(ax, label, **mark(marker, _DOT))
