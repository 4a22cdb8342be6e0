"""Where a method converges, over its hyperparameters.

A panel is a map over two axes, or a curve over one. Colours, or the curve's height, show the quantity. Patterns show
how the cells failed, and a sparse one lies over the cells whose runs did not all end alike. A pattern has the same size
on any grid, so it never hides the colours of a fine one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.path import Path

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax.plot._cells import REFINED, Cells, Quantity, Sweeps, panels_of, quantity_of, summarise
from lrsga_jax.plot._scales import Colouring, fix_heights
from lrsga_jax.plot._style import Look, Panels, add_key, legend_below, paint, panel_axes, preferred, set_title
from lrsga_jax.plot._theory import Theory

_BRIGHTNESS = (0.299, 0.587, 0.114, 0)  # of red, green, blue and alpha


def region(
    runs: Sweeps,
    ax: Panels | None = None,
    *,
    value: str = "steps",
    x: str | None = None,
    y: str | None = None,
    col: str | None = None,
    theory: Diagnosis | Mapping[Any, Diagnosis] | None = None,
    forecast: bool = False,
    legend: bool = True,
    **style: Any,
) -> Any:
    """Draw a sweep over two of its axes, or as a curve if only one varies.

    Each pair of values is a rectangle, or cell, which sums up its runs from every start and seed. It shows the median
    over those that converged, and is hatched if only some did. Otherwise it shows the commonest failure. In a refined
    sweep, a cell that was not run looks like the nearest that was.

    Args:
        runs: A sweep. A dict from labels to sweeps, or a sweep with an `optimizer` axis, gives one panel each.
            Panels share one colour scale and one legend.
        ax: The axes to draw on, or one for each panel. With panels, an array of axes is returned.
        value: `"steps"`, `"rate"`, `"converged"` for the share of runs that converge, `"late_rate"`, `"evaluations"`,
            or the name of a metric or of a tracked value, which is taken at the end. A metric counts every run
            that did not diverge.
        x, y: The axes of the grid to use. By default the learning rate and τ, and otherwise the longest.
        col: An axis of the grid, with a panel for each value. By default any further axis gives panels, up to 9 in all
            and unless `ax` has another number. An axis that gives none is pooled in the cells, and the title says so.
        theory: `diagnose(game, equilibrium)`, or a dict of those by each panel's label or value. Over `learning_rate`
            and `tau`, it adds the limit of the theorem's conditions and that of the frozen map's stability. With
            `value="late_rate"`, one more entry in `ax` gets the theorem's rate ‖DT‖₂ on the same colour scale, and
            a second gets the spectral radius of DT. A diagnosis of another game is refused.
        forecast: Whether to tell the runs that are out of steps apart by their `trend`, which is wrong for about one in
            six. Those that are forecast to converge then count for the late rate.
        legend: Whether to draw the legend. The colour bar stays, and is `ax.collections[0].colorbar`.
        **style: For the mesh, as in `pcolormesh`: `cmap`, `norm`, `vmin`, `vmax` and its other properties. A curve
            takes the limits and the properties of a line. By default, a metric that spans two decades and is never
            negative gets a logarithmic scale, and runs whose residual grows do not set its limits.

    Example:
        >>> game, grid = lrsga.games.bilinear(), {"learning_rate": [0.1, 0.2, 0.4], "tau": [0.0, 1.0, 2.0]}
        >>> runs = lrsga.sweep(game, lrsga.multi_lrsga, grid, max_steps=500)
        >>> lrsga.plot.region(runs, theory=lrsga.diagnose(game, (0.0, 0.0))).figure.savefig("region.png")
    """
    given = None if ax is None else np.array(ax, object).size
    panels = panels_of(runs, x, y, col, given)
    # Further axes of the caller's get the theory's rates.
    spare = given - len(panels) if given and theory is not None and value == "late_rate" else 0
    maps = []
    for panel in panels:
        quantity = quantity_of(value, panel.runs)
        maps.append(summarise(panel._replace(title=panel.title or "measured" * (spare > 0)), quantity, forecast))
    theories = [] if theory is None else [Theory(theory, *pair) for pair in zip(panels, maps, strict=True)]
    if spare > 0:
        maps += theories[0].rates()[:spare]
        theories += theories[:1] * spare

    axes = panel_axes(ax, len(maps))
    _draw_panels(axes, maps, quantity, **style)
    for one, drawn_on in zip(theories, axes, strict=False):
        one.draw_boundaries(drawn_on)
    if any("refined" in panel.runs.attrs for panel in panels):
        add_key(axes[-1], REFINED, linestyle="")
    if legend:
        legend_below(axes)
    return axes if len(axes) > 1 or panels[0].key else axes[0]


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
