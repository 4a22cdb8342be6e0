"""Colours, lines, marks and sizes. All follow Matplotlib's `rcParams` at the time of drawing."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, cast

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Size: TypeAlias = tuple[float, float]  # inches
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
Keywords: TypeAlias = dict[str, Any]  # for Matplotlib

# Okabe and Ito's palette, which readers with a colour-vision deficiency can tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442")
_DASHES = ("-", "--", "-.", ":")


def preferred(key: str, ours: Any) -> Any:
    """The user's value of an rcParam, or ours if they have left Matplotlib's."""
    value, standard = (cast(Keywords, table)[key] for table in (matplotlib.rcParams, matplotlib.rcParamsDefault))
    return ours if value == standard else value


def ink() -> str:
    """Black, unless the style draws on a dark ground."""
    return matplotlib.rcParams["text.color"]


def colours(count: int) -> list[str]:
    """So many different ones: the first of the cycle, or of our palette if the cycle has too few."""
    cycle = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
    different = list(dict.fromkeys(map(matplotlib.colors.to_hex, cycle)))
    return list(different if len(different) >= count else _PALETTE)[:count]


def dashes() -> Iterator[Keywords]:
    """For lines that take their colours from the axes' cycle, so that they differ in greyscale too."""
    if "linestyle" in matplotlib.rcParams["axes.prop_cycle"].keys or preferred("lines.linestyle", None):
        return itertools.repeat({})
    return ({"linestyle": pattern} for pattern in itertools.cycle(_DASHES))


def line_width(factor: float) -> float:
    return factor * matplotlib.rcParams["lines.linewidth"]


def mark(marker: str, factor: float = 1.0, colour: Any = "white") -> Keywords:
    """An outlined marker without a line, `factor` times as large as the style's."""
    size = factor * matplotlib.rcParams["lines.markersize"]
    outline = {"markeredgecolor": "black", "markeredgewidth": min(0.6, size / 8)}
    return {"marker": marker, "markersize": size, "color": colour, "linestyle": "", **outline}


def start_mark() -> Keywords:
    return mark("o", 0.9, ink()) | {"fillstyle": "none", "markeredgecolor": ink(), "markeredgewidth": line_width(0.6)}


def new_figure(width: float, height: float) -> Figure:
    import matplotlib.pyplot as plt  # picks a backend, which a caller with their own axes may not want

    return plt.figure(figsize=preferred("figure.figsize", (width, height)), layout="constrained")


@contextlib.contextmanager
def page_style(style: str | Keywords | None = None) -> Iterator[None]:
    """Draw and save a command's figures within this. Their colours are our palette, unless the user has chosen any."""
    ours = {"axes.prop_cycle": preferred("axes.prop_cycle", matplotlib.rcsetup.cycler(color=_PALETTE))}
    with matplotlib.style.context([ours, style or {}]):
        yield


def new_page(width: float, height: float, size: Size | None = None) -> Figure:
    """A command's figure, made without pyplot. `size` overrides the style's size, and that overrides ours."""
    return Figure(figsize=size or preferred("figure.figsize", (width, height)), layout="constrained")


def panel_axes(ax: Panels | None, count: int, width: float, height: float) -> np.ndarray:
    """The caller's axes as a flat array, or a new row of them."""
    return np.ravel(np.array(new_figure(2 + width * count, height).subplots(1, count) if ax is None else ax, object))


def label_outer(axes: Sequence[Axes]) -> None:
    """For a grid of panels with the same axes. Its last row may be short, and a row of three has one x label."""
    columns = len({ax.get_position().x0 for ax in axes})
    for place, ax in enumerate(axes):
        if place % columns:
            ax.set_ylabel("")
            ax.tick_params(axis="y", which="both", labelleft=False)
        if place + columns < len(axes):
            ax.tick_params(axis="x", which="both", labelbottom=False)
        if place + columns < len(axes) or (columns == 3 and place % columns != 1):
            ax.set_xlabel("")


def set_title(ax: Axes, title: str) -> None:
    """Of a panel, which is smaller than a figure's."""
    ax.set_title(title, fontsize=preferred("axes.titlesize", "medium"), wrap=True)
