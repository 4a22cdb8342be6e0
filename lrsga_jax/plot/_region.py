"""Where a method converges, over its hyperparameters."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.lines import Line2D

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax.plot import _style
from lrsga_jax.plot._cells import Cells, named_sweeps, summarise
from lrsga_jax.plot._colouring import SCALE_KEYWORDS, colouring_of, tick_like
from lrsga_jax.plot._legend import legend_below
from lrsga_jax.plot._panel import colour_curve, draw_curve, draw_map, in_order
from lrsga_jax.plot._quantity import Quantity, quantity_of
from lrsga_jax.plot._text import plain
from lrsga_jax.plot._theory import check_theory, draw_theory, predicted_rates

_OWN_KEYWORDS = ("value", "theory", "forecast", "legend")


def region(
    runs: xr.Dataset | Mapping[str, xr.Dataset],
    ax: _style.Panels | None = None,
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
    if isinstance(runs, xr.Dataset) and "optimizer" in runs.dims and "optimizer" not in (x, y):
        runs = {str(name): runs.isel(optimizer=index) for index, name in enumerate(runs["optimizer"].values)}
    named = named_sweeps(runs)
    quantity, *_ = [quantity_of(value, one) for one in named.values()]
    panels = [(plain(title), summarise(one, quantity, x, y, forecast)) for title, one in named.items()]
    if theory is not None:
        check_theory(theory, [cells for _, cells in panels])
    axes = _style.panel_axes(ax, len(panels), 3.6, 4.2)
    if theory is not None and value == "late_rate" and len(axes) - len(panels) in (1, 2):
        predicted = list(predicted_rates(theory, panels[0][1]).items())[: len(axes) - len(panels)]
        panels = [(title or "measured", cells) for title, cells in panels] + predicted
    if len(axes) != len(panels):
        raise ValueError(f"Got {len(axes)} axes for {len(panels)} panels. Give one for each.")
    entries = draw_panels(list(axes), panels, quantity, theory, **style)
    if legend:
        legend_below(axes, entries)
    return axes[0] if isinstance(runs, xr.Dataset) and len(axes) == 1 else axes


def draw_panels(
    axes: list[Axes], panels: list[tuple[str, Cells]], quantity: Quantity, theory: Diagnosis | None = None, **style: Any
) -> dict[str, Artist]:
    """Draw panels on one scale, under titles whose users' text is `plain`. Returns the entries of their legend."""
    values = np.concatenate([cells.values.ravel() for _, cells in panels])
    bounded = np.concatenate([cells.values[~cells.blows_up] for _, cells in panels])
    colouring = colouring_of(quantity, bounded if np.isfinite(bounded).any() else values, style)
    has_maps = any(len(cells.scales) == 2 for _, cells in panels)
    properties = _properties(style, QuadMesh if has_maps else Line2D)

    entries: dict[str, Artist] = {}
    meshes = []
    for ax, (title, cells) in zip(axes, panels, strict=True):
        if len(cells.scales) == 2:
            mesh, found = draw_map(ax, cells, quantity, colouring, properties)
            meshes.append(mesh)
        elif has_maps:
            found = draw_curve(ax, cells, quantity, colouring, {"color": _style.ink()}, compared=True)
            colour_curve(ax, cells, colouring)
        else:
            found = draw_curve(ax, cells, quantity, colouring, properties, compared=len(panels) > 1)
        entries |= found
        _set_title(ax, title, cells.pooled)
    entries = in_order(entries)
    if theory is not None:
        entries |= draw_theory(axes, [cells for _, cells in panels], theory)
    if meshes:
        low, high = colouring.limits
        below, above = (values < low).any(), (values > high).any()
        extend = "both" if below and above else "min" if below else "max" if above else "neither"
        bar = axes[0].figure.colorbar(meshes[0], ax=axes, label=quantity.label, extend=extend, pad=0.03)
        tick_like(bar.ax.yaxis, colouring.norm, quantity.spacing)
    return entries


def _properties(style: _style.Keywords, kind: type[Artist]) -> _style.Keywords:
    """What is left of `style` beside the colour scale. It also catches every misspelt keyword of `region`."""
    known = [name.removeprefix("set_") for name in dir(kind) if name.startswith("set_")]
    properties = {name: value for name, value in style.items() if name not in SCALE_KEYWORDS}
    for name in properties:
        if name not in known:
            close = difflib.get_close_matches(name, [*_OWN_KEYWORDS, *SCALE_KEYWORDS, *known], 1)
            remedy = f"Did you mean {close[0]!r}?" if close else "See help(lrsga.plot.region)."
            raise TypeError(f"{name!r} is no keyword of region, and no property of a {kind.__name__}. {remedy}")
    return properties


def _set_title(ax: Axes, title: str, pooled: list[str]) -> None:
    if pooled:
        note = f"pooled over {plain(', '.join(pooled))}"
        title = f"{title}\n{note}" if title else note
    if title:
        _style.set_title(ax, title)
