"""Where a method converges, over its hyperparameters, and what theory says there.

A panel is a map over two axes, or a curve over one. Both are drawn in three layers. Colours, or the curve's height,
show the quantity. Patterns show how the cells failed. Marks show the cells whose runs did not all end alike.

The theory is about the *frozen map* T, the method's step with the equilibrium's exact correction. That is stable where
the spectral radius of DT is below 1. The theorem asks for more: ‖DT‖₂ < 1, and ητ(h − 1)L < 1. So there are two
boundaries to draw over the learning rate η and τ, and two rates to show beside the measured one.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax.plot._cells import Cells, Quantity, Sweeps, labelled_sweeps, quantity_of, settings_of, summarise
from lrsga_jax.plot._scales import Colouring, fix_heights
from lrsga_jax.plot._style import (
    Look,
    Panels,
    add_key,
    colours,
    legend_below,
    line_width,
    mark,
    paint,
    panel_axes,
    preferred,
    set_title,
)

_NO_RATE = Look("no rate", "#F6F6F6")
_BRIGHTNESS = (0.299, 0.587, 0.114, 0)  # of red, green, blue and alpha
_DOT = 0.6  # of the style's markers
_POINTS = 90  # along each axis, between which the theory's boundaries are interpolated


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
    # Further axes of the caller's get the theory's rates.
    spare = np.array(ax, object).size - len(sweeps) if theory is not None and value == "late_rate" else 0
    panels = []
    for title, one in sweeps:
        quantity = quantity_of(value, one)
        panels.append(summarise(title or ("measured" if spare > 0 else ""), one, quantity, x, y, forecast))
    if theory is not None:
        predict = _predictor(theory, panels)
    if spare > 0:
        panels += _predicted_rates(predict, panels[0])[:spare]

    axes = panel_axes(ax, len(panels))
    _draw_panels(axes, panels, quantity, **style)
    if theory is not None:
        for panel, cells in zip(axes, panels, strict=True):
            _draw_boundaries(panel, cells, theory, predict)
    if legend:
        legend_below(axes)
    return axes if len(axes) > 1 or sweeps[0][0] else axes[0]


def _draw_panels(axes: Any, panels: list[Cells], quantity: Quantity, **style: Any) -> None:
    """On one scale, with one colour bar."""
    values = np.concatenate([cells.values.ravel() for cells in panels])
    bounded = np.concatenate([cells.values[cells.sets_scale] for cells in panels])
    given = {name: style.pop(name, None) for name in ("norm", "vmin", "vmax")}
    colouring = Colouring.of(quantity.spacing, bounded if np.isfinite(bounded).any() else values, **given)
    norm = colouring.norm
    cmap = style.pop("cmap", None) or preferred("image.cmap", quantity.colours)
    has_maps = any(cells.values.ndim == 2 for cells in panels)

    for ax, cells in zip(axes, panels, strict=True):
        set_title(ax, cells.title)
        for scale, axis in zip(cells.scales, (ax.xaxis, ax.yaxis), strict=False):
            scale.put_on(axis)
        edges = [scale.edges for scale in cells.scales]
        shown = colouring.placed(cells.values)
        if shown.ndim == 2:
            mesh = ax.pcolormesh(*edges, shown.T, norm=norm, cmap=cmap, **{"rasterized": True} | style)
            ax.grid(False)
            is_dark = mesh.to_rgba(shown) @ _BRIGHTNESS < 0.5
        else:
            colouring.put_on(ax)
            fix_heights(ax, [norm.vmin, norm.vmax])
            ax.set(xlim=edges[0][[0, -1]], ylim=(given["vmin"], given["vmax"]), ylabel=quantity.label)
            ax.plot(cells.scales[0].positions, shown, marker=".")[0].update({} if has_maps else style)
            is_dark = np.False_
        is_empty = np.isnan(shown)
        for look, where in cells.patterns.items():
            if where.any():
                # Over a value goes only the hatching, sparser and in an ink that shows on its colour.
                for ground, ink in (is_dark, "white"), (~is_dark, "#222222"):
                    _cover(ax, edges, where & ground & ~is_empty, Look("", "none", look.hatch[:-1], ink))
                _cover(ax, edges, where & is_empty, look)
        _mark_mixed_cells(ax, cells)
    if has_maps:
        extend = ("neither", "min", "max", "both")[(values < norm.vmin).any() + 2 * (values > norm.vmax).any()]
        colouring.put_on(ax.figure.colorbar(mesh, ax=list(axes), label=quantity.label, extend=extend, pad=0.03).ax)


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
    factor = np.clip(9 / max(cells.values.shape), _DOT / 3, _DOT)  # smaller on a finer grid
    for (label, marker), where in cells.marks.items():
        if not where.any():
            continue
        places = [scale.positions[index] for scale, index in zip(cells.scales, np.nonzero(where), strict=True)]
        look = mark(marker, factor)
        if len(places) == 1:  # along the foot of a curve, since a forecast has no point to mark
            places.append(np.full(where.sum(), 0.03))
            look["transform"] = ax.get_xaxis_transform()
        ax.plot(*places, **look)
        add_key(ax, label, **mark(marker, _DOT))


def _predictor(theory: Diagnosis, panels: list[Cells]) -> Callable:
    """A function from values along the two axes, by name, to four arrays over their grid.

    Those are ‖DT‖₂, the spectral radius of DT, an *excess* that is negative where the theorem's two conditions hold,
    and whether its assumptions hold too.
    """
    if not isinstance(theory, Diagnosis) or not theory.is_stationary or theory._frozen_map is None:
        raise ValueError("theory must be diagnose(game, w) at a stationary point w, and not from a pickle.")
    if any({scale.name for scale in cells.scales} != {"learning_rate", "tau"} for cells in panels):
        raise ValueError("theory can be drawn only over the axes learning_rate and tau.")
    # Each point costs two decompositions of a d × d matrix, and panels mostly have the same points.
    frozen_map = np.vectorize(functools.cache(theory._frozen_map))

    def predict(lines: dict[str, np.ndarray]) -> tuple:
        rates = dict(zip(lines, np.ix_(*lines.values()), strict=True))
        contraction, radius, condition = frozen_map(**rates)
        # Divided by η, which keeps the contour smooth where ‖DT‖ tends to 1.
        excess = (np.maximum(contraction, condition) - 1) / abs(rates["learning_rate"]).clip(1e-300)
        return contraction, radius, excess, (excess < 0) & (rates["tau"] > 0) & bool(theory.is_stable)

    return predict


def _predicted_rates(predict: Callable, cells: Cells) -> list[Cells]:
    """Two panels over the grid of `cells`. They are blank where they promise no convergence."""
    contraction, radius, _, in_theorem = predict({scale.name: scale.positions for scale in cells.scales})

    def panel(title: str, rate: np.ndarray, holds: np.ndarray) -> Cells:
        return Cells(title, cells.scales, np.where(holds, rate, np.nan), holds, {_NO_RATE: ~holds}, {})

    return [panel(r"$\Vert{DT}\Vert_2$", contraction, in_theorem), panel(r"$\rho(DT)$", radius, radius < 1)]


def _draw_boundaries(ax: Axes, cells: Cells, theory: Diagnosis, predict: Callable) -> None:
    shares = np.linspace(0, 1, _POINTS if theory._dimension <= 20 else _POINTS // 4)
    lines = {scale.name: np.quantile(scale.positions, shares) for scale in cells.scales}

    def draw(excess: np.ndarray, label: str, claim: str, colour: str, dashes: str) -> None:
        """The line where `excess` is 0. If there is none, the legend says if `claim` holds everywhere or nowhere."""
        if np.nanmin(excess) < 0 < np.nanmax(excess):
            halo = withStroke(linewidth=line_width(1.7), foreground="white")  # parts it from any colour under it
            look = {"linestyle": dashes, "linewidth": line_width(0.9), "path_effects": [halo]}
            ax.contour(*lines.values(), excess.T, [0], colors=colour, zorder=2).set(**look)
            add_key(ax, label, color=colour, **look)
        else:
            add_key(ax, f"{'all' if np.nanmax(excess) <= 0 else 'none'} {claim}", linestyle="")

    _, radius, excess, _ = predict(lines)
    draw(radius - 1, "stability", "stable", "black", "--")
    if theory.is_stable:
        draw(excess, "theorem", "in theorem", colours(2)[1], "-")
