"""What all figures share: words, colours, lines, marks, the layout of panels and the legend.

Everything follows Matplotlib's `rcParams` at the time of drawing. Where we have a default of our own, `preferred` uses
it only if the user has left Matplotlib's.

Our own symbols are mathematics between dollar signs, which both Matplotlib and LaTeX can set in any font. A user's
text goes through `plain`, so that neither reads it as markup.

Whatever needs explaining is drawn with a label, and `legend_below` collects those labels. Where the artist itself
would make a poor sample, `add_key` adds an empty one that stands for it.
"""

import contextlib
import itertools
import math
import os
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from lrsga_jax._common.output import latex_text

Panels = Axes | Sequence[Axes] | np.ndarray
Keywords = dict[str, Any]  # for Matplotlib

# Okabe and Ito's palette, which readers with a colour-vision deficiency can tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442")
_DASHES = ("-", "--", "-.", ":")
_MARGINS = (1.3, 0.9)  # inches beside and below the panels, for labels, a colour bar and a legend
_X_LABELS = 4.5  # their height, in units of the legend's font
_LEGEND = {
    "fontsize": "small",
    "title_fontsize": "small",
    "frameon": False,
    "handlelength": 1.7,  # enough for a dash and a dot
    "handleheight": 1.0,
    "handletextpad": 0.5,
    "columnspacing": 1.0,
    "labelspacing": 0.25,
    "borderpad": 0.1,
}
# Matplotlib's Computer Modern fonts have other glyphs in these places, such as a dot for the underscore.
_FOR_COMPUTER_MODERN = {
    "$": r"\$",
    "\\": r"$\backslash$",
    **{character: f"$\\{character}$" for character in "_{}"},
    **{character: f"${{{character}}}$" for character in "<>|"},
}


class Look(NamedTuple):
    """How an area is filled, and what the legend calls it."""

    label: str
    colour: str
    hatch: str = ""  # in greyscale, a plain fill could pass for a value of the colour scale
    ink: str = "#555555"  # of the hatching, and of the outline in the legend


def preferred(key: Any, ours: Any) -> Any:
    """The user's value of an rcParam, or ours if they have left Matplotlib's."""
    return ours if rcParams[key] == matplotlib.rcParamsDefault[key] else rcParams[key]


def page_style(style: Any = None, size: Any = None) -> contextlib.AbstractContextManager[None]:
    """Draw and save a command's figures within this. Their colours are our palette, unless the user has chosen any.

    A `size` in inches holds for each figure, whatever the style says.
    """
    ours = {"axes.prop_cycle": preferred("axes.prop_cycle", matplotlib.rcsetup.cycler(color=_PALETTE))}
    # The last bit tells a chosen 6.4 × 4.8 from Matplotlib's default.
    sized = {"figure.figsize": np.nextafter(size, np.inf)} if size else {}
    return matplotlib.style.context([ours, style or {}, sized])


def plain(text: object) -> str:
    """A user's text. Control characters are spelled out, since a warning of a missing glyph would quote them raw."""
    shown = "".join(
        character if character == "\n" or unicodedata.category(character)[0] != "C" else repr(character)[1:-1]
        for character in str(text)
    )
    if rcParams["text.usetex"]:
        return latex_text(shown)
    if os.path.basename(font_manager.findfont(font_manager.FontProperties())).startswith(("cmr", "cmb", "cmss")):
        # Those fonts end with ASCII, but mathematics borrows what it lacks from others.
        return "".join(_FOR_COMPUTER_MODERN.get(c, c) if c.isascii() else rf"$\mathrm{{{c}}}$" for c in shown)
    return shown.replace("$", r"\$")


def number(value: float) -> str:
    """With a minus sign that every font has."""
    return ("$-$" if value < 0 else "") + f"{abs(value):.3g}"


def told_apart(labels: list[str]) -> list[str]:
    """Number the labels that repeat. Different values may be alike in the digits that are shown."""
    return [text if labels.count(text) == 1 else f"{text}, no. {index + 1}" for index, text in enumerate(labels)]


def ink() -> str:
    """Black, unless the style draws on a dark ground."""
    return rcParams["text.color"]


def colours(count: int) -> list[str]:
    """So many different colours: the first of the cycle, or of our palette if the cycle has too few."""
    cycle = rcParams["axes.prop_cycle"].by_key().get("color", [])
    different = list(dict.fromkeys(map(matplotlib.colors.to_hex, cycle)))
    return list(different if len(different) >= count else _PALETTE)[:count]


def line_width(factor: float) -> float:
    return factor * rcParams["lines.linewidth"]


def mark(marker: str, factor: float = 1.0, colour: Any = "white") -> Keywords:
    """An outlined marker without a line, `factor` times as large as the style's."""
    size = factor * rcParams["lines.markersize"]
    return {
        "marker": marker,
        "markersize": size,
        "color": colour,
        "linestyle": "",
        "markeredgecolor": "black",
        "markeredgewidth": min(0.6, size / 8),
    }


def start_mark() -> Keywords:
    return mark("o", 0.9, "none") | {"markeredgecolor": ink(), "markeredgewidth": line_width(0.6)}


def draw_lines(ax: Axes, labels: Iterable[str], paths: Iterable[Any]) -> list[Line2D]:
    """A line for each path, which holds a sequence for each axis. Dashes tell the lines apart in greyscale too."""
    has_dashes = "linestyle" in rcParams["axes.prop_cycle"].keys or preferred("lines.linestyle", None)
    lines = []
    for label, path, dashes in zip(labels, paths, itertools.cycle(_DASHES)):
        # A legend would skip a label that starts with an underscore.
        shown = f" {label}" if label.startswith("_") else label
        lines += ax.plot(*path, label=shown, linestyle=None if has_dashes else dashes)
    return lines


def paint(ax: Axes, look: Look, path: Path | None = None, **style: Any) -> None:
    """Fill a path. Without one, the look only gets its entry in the legend."""
    area = PathPatch(path or Path(np.zeros((0, 2))), linewidth=0, hatch_linewidth=0.55, in_layout=False)
    area.set(label=look.label, facecolor=look.colour, edgecolor=look.ink, hatch=look.hatch, **style)
    ax.add_artist(area)


def add_key(ax: Axes, label: str, **style: Any) -> None:
    """An entry in the legend that draws nothing on the axes."""
    ax.add_line(Line2D([], [], label=label, **style))


def set_title(ax: Axes, title: str) -> None:
    """Of a panel, which is smaller than a figure's. Without a title, the axes keep the one they have."""
    if title:
        ax.set_title(title, fontsize=preferred("axes.titlesize", "medium"), wrap=True)


def new_page(width: float, height: float, make: Callable[..., Figure] = Figure) -> Figure:
    """A figure, by default made without pyplot. The style's size overrides ours."""
    return make(figsize=preferred("figure.figsize", (width, height)), layout="constrained")


def new_panels(count: int, width: float, height: float, make: Callable[..., Figure] = Figure, **kind: Any) -> list[Any]:
    """A new page with up to three panels a row, each of about `width` × `height` inches. `kind` is for the axes.

    On a page of the user's size, a row has as many panels as makes them largest.
    """
    columns = 2 if count == 4 else min(count, 3)
    figure = new_page(_MARGINS[0] + width * columns, _MARGINS[1] + height * math.ceil(count / columns), make)
    across, down = (figure.get_size_inches() - _MARGINS) / (width, height)
    columns = max(range(columns, 0, -1), key=lambda columns: min(across / columns, down / math.ceil(count / columns)))
    rows = math.ceil(count / columns)
    return [figure.add_subplot(rows, columns, place + 1, **kind) for place in range(count)]


def panel_axes(ax: Panels | None, count: int = 1, width: float = 4.0, height: float = 3.4, **kind: Any) -> Any:
    """The caller's axes as a flat array, or else new panels that `plt.show` will show."""
    if ax is None:
        import matplotlib.pyplot as plt  # picks a backend, which a caller with their own axes may not want

        ax = new_panels(count, width, height, make=plt.figure, **kind)
    axes = np.ravel(np.array(ax, object))
    if not all(isinstance(one, Axes) for one in axes):
        raise TypeError(f"ax must be Matplotlib axes, as from plt.subplots(), but is {ax!r}.")
    if len(axes) != count:
        raise ValueError(f"Got {len(axes)} axes for {count} panels. Give one for each.")
    return axes


def legend_below(axes: Sequence[Any], title: str = "") -> None:
    """One legend for all that has a label on these axes, in as few rows as fit."""
    # Panels repeat each other's entries. But a user's line may have the name of one of our marks.
    entries = {
        (label, str(handle.get_linestyle())): handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if not entries and not title:
        return
    owner, room, place = _legend_place(axes)
    # Drawing on the same axes again replaces their legend, which is known by its place.
    owner.figure.legends[:] = [old for old in owner.figure.legends if old.get_label() != place["loc"]]
    style = {name: preferred(f"legend.{name}", ours) for name, ours in _LEGEND.items()}
    # A letter is about half as wide as the font's size. Lines break at spaces, of which our mathematics has none.
    letters = max(20, int(2 * 72 * room / owner.figure.dpi / rcParams["font.size"]) - 4)
    wrapper = textwrap.TextWrapper(letters, break_long_words=False, break_on_hyphens=False, replace_whitespace=False)
    labels = [wrapper.fill(label) for label, _ in entries]
    for rows in itertools.count(1):
        columns = math.ceil(len(labels) / rows)
        legend = owner.legend(entries.values(), labels, ncols=columns, title=wrapper.fill(title), **style, **place)
        if columns <= 1 or legend.get_window_extent().width <= room:
            break
        legend.remove()
    legend.set_label(place["loc"])
    for swatch in legend.get_patches():
        swatch.set_linewidth(0.5)  # or a white one could not be seen


def _legend_place(axes: Sequence[Any]) -> tuple[Any, float, Keywords]:
    """The figure or the axes that get the legend, the most pixels that it may be wide, and where it goes.

    A constrained layout makes room for a figure's legend at the left, the centre and the right of the figure's foot.
    Panels that stand over one of those places put theirs there. Any other legend hangs below the last panel.
    """
    ax = axes[-1]
    cell = ax.get_subplotspec()
    is_laid_out = ax.figure.get_constrained_layout()
    if is_laid_out and cell and cell.is_last_row() and cell == cell.get_topmost_subplotspec():
        count = cell.get_gridspec().ncols
        own = {column for panel in axes for column in panel.get_subplotspec().colspan}
        sides = {"center": min(own) + max(own) == count - 1, "left": 0 in own, "right": count - 1 in own}
        if side := next(filter(sides.get, sides), None):
            return ax.figure, 0.98 * len(own) / count * ax.figure.bbox.width, {"loc": f"outside lower {side}"}
    return ax, ax.bbox.width, {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": _X_LABELS}
