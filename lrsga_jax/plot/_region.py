"""Where a method converges, over its hyperparameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, ticker

from lrsga_jax._analysis.diagnosis.report import Diagnosis
from lrsga_jax._common.checks import suggestion
from lrsga_jax.plot import _style
from lrsga_jax.plot._cells import Cells, summarise
from lrsga_jax.plot._theory import check_theory, draw_theory

_VALUES = {
    "steps": ("steps to converge", "viridis_r"),
    "rate": ("contraction of the residual in a step", "viridis_r"),
    "converged": ("share of runs that converge", "cividis"),
}


def region(
    runs: xr.Dataset | Mapping[str, xr.Dataset],
    ax: Any = None,
    *,
    value: str = "steps",
    x: str | None = None,
    y: str | None = None,
    theory: Diagnosis | None = None,
) -> Any:
    """Draw a sweep over two of its axes, or as a curve if only one varies.

    A cell sums up all its runs: every start, and every value of the other axes. It shows the median over
    those that converged, with a dot if some did not. Where none did, it shows the commonest status.

    Args:
        runs: A sweep. A dict from labels to sweeps, or a sweep with a `method` axis, gives one panel each.
        ax: The axes to draw on, or one for each panel. With panels, an array of axes is returned.
        value: `"steps"`, `"rate"`, or `"converged"` for the share of runs that converge.
        x, y: The axes of the grid to use. By default, the first two that vary.
        theory: `diagnose(game, equilibrium)`. Over `learning_rate` and `tau`, it adds the region where the
            theorem's conditions hold and the boundary where the frozen map loses stability.

    Example:
        >>> game, grid = lrsga.games.bilinear(), {"learning_rate": [0.1, 0.2, 0.4], "tau": [0.0, 1.0, 2.0]}
        >>> runs = lrsga.sweep(game, lrsga.multi_lrsga, grid, max_steps=500)
        >>> lrsga.plot.region(runs, theory=lrsga.diagnose(game, (0.0, 0.0))).figure.savefig("region.png")
    """
    if value not in _VALUES:
        raise ValueError(f"Unknown value {value!r}. {suggestion(str(value), _VALUES)}")
    if isinstance(runs, xr.Dataset) and "method" in runs.dims and "method" not in (x, y):
        runs = {str(name): runs.isel(method=index) for index, name in enumerate(runs["method"].values)}
    single = isinstance(runs, xr.Dataset) or not isinstance(runs, Mapping)
    named: Any = {"": runs} if single else runs
    panels = {label: summarise(one, value, x, y) for label, one in named.items()}
    if not panels:
        raise ValueError("There is no sweep to draw.")
    if theory is not None:
        check_theory(theory, list(panels.values()))
    if ax is None:
        ax = _style.new_figure(2 + 4 * len(panels)).subplots(1, len(panels))
    axes = np.ravel(np.array(ax, object))
    if len(axes) != len(panels):
        raise ValueError(f"Got {len(axes)} axes for {len(panels)} panels. Give one for each.")

    label, colour_map = _VALUES[value]
    norm, maps = _norm(value, list(panels.values())), []
    for one, (title, cells) in zip(axes, panels.items(), strict=True):
        if len(cells.scales) == 1:
            _curve(one, cells, label, value)
        else:
            mesh, handles = _map(one, cells, norm, colour_map, value)
            maps.append(one)
            _style.legend_below(one, handles + ([] if theory is None else draw_theory(one, cells, theory)))
        _label_axes(one, cells)
        if cells.pooled:
            one.set_title(_style.plain(f"over all values of {', '.join(cells.pooled)}"), loc="right", fontsize="small")
        if not single:
            one.set_title(_style.plain(title), pad=18 if cells.pooled else None)
    if maps:
        bar = maps[0].figure.colorbar(mesh, ax=maps, label=label)
        if value == "steps":
            bar.ax.yaxis.set(major_formatter=ticker.LogFormatter(), minor_formatter=ticker.LogFormatter())
    return axes[0] if single else axes


def _norm(value: str, panels: list[Cells]) -> colors.Normalize:
    """One colour scale for all panels."""
    shown = np.concatenate([cells.values[np.isfinite(cells.values)] for cells in panels])
    if value == "steps":
        least = max(1, shown.min()) if shown.size else 1
        return colors.LogNorm(least, max(2 * least, shown.max(initial=1)), clip=True)
    return colors.Normalize(shown.min(initial=0.99) if value == "rate" else 0, 1)


def _label_axes(ax: Any, cells: Cells) -> None:
    for letter, scale in zip("xy", cells.scales, strict=False):
        ax.set(**{f"{letter}label": _style.axis_label(scale.name)})
        if scale.logarithmic:
            ax.set(**{f"{letter}scale": "log"})
        if scale.ticks is not None:
            getattr(ax, f"{letter}axis").set_ticks(scale.positions, [_style.plain(tick) for tick in scale.ticks])


def _curve(ax: Any, cells: Cells, label: str, value: str) -> None:
    positions, handles = cells.scales[0].positions, []
    ax.plot(positions, cells.values, "o-", color=_style.COLOURS[0], markersize=4)
    ax.set(ylabel=label, yscale="log" if value == "steps" and (cells.values > 0).any() else "linear")
    edges = _style.cell_edges(positions, cells.scales[0].logarithmic)
    if value != "converged":
        for status, (colour, _) in _style.FAILURES.items():
            failed = np.flatnonzero((cells.share == 0) & (cells.failure == status))
            for cell in failed:
                ax.axvspan(edges[cell], edges[cell + 1], color=colour, linewidth=0, antialiased=False)
            handles += [_style.failure_patch(status)] if failed.size else []
        if (mixed := (cells.share > 0) & (cells.share < 1)).any():
            handles += ax.plot(positions[mixed], cells.values[mixed], "x", color="black", label="some runs fail")
    ax.set_xlim(edges[0], edges[-1])
    _style.legend_below(ax, handles)


def _map(ax: Any, cells: Cells, norm: colors.Normalize, colour_map: str, value: str) -> tuple[Any, list[Any]]:
    edges = [_style.cell_edges(scale.positions, scale.logarithmic) for scale in cells.scales]
    shown = np.maximum(cells.values, 1) if value == "steps" else cells.values
    mesh = ax.pcolormesh(*edges, shown.T, norm=norm, cmap=colour_map, rasterized=True)
    handles: list[Any] = []
    if value == "converged":
        return mesh, handles
    for status, (colour, _) in _style.FAILURES.items():
        if (failed := (cells.share == 0) & (cells.failure == status)).any():
            ax.pcolormesh(*edges, np.where(failed, 1, np.nan).T, cmap=colors.ListedColormap([colour]), rasterized=True)
            handles.append(_style.failure_patch(status))
    if (mixed := (cells.share > 0) & (cells.share < 1)).any():
        places = (scale.positions[index] for scale, index in zip(cells.scales, np.nonzero(mixed), strict=True))
        dots = {"color": "white", "markeredgecolor": "black", "markeredgewidth": 0.4, "markersize": 3}
        handles += ax.plot(*places, "o", label="some runs fail", **dots)
    return mesh, handles
