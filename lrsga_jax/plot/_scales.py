"""Which scale suits some values, on an axis or in colours, and which of Matplotlib's ticks suit that scale."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib import colorizer, colors, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from lrsga_jax.plot._style import plain

_AXIS_LABELS = {"learning_rate": r"learning rate $\eta$", "tau": r"correction $\tau$"}
_WIDEST_LINEAR = 100  # beyond this ratio, a linear scale cannot tell the least values from 0
_FEW = 5  # so many values of a grid can each have a tick


def is_logarithmic(values: np.ndarray) -> bool:
    """Whether sorted values are spread more evenly by ratio than by difference."""
    if len(values) < 3 or values[0] <= 0:
        return False
    gaps = np.diff(values)
    ratios = np.diff(np.log(values))
    return ratios.std() / ratios.mean() < gaps.std() / gaps.mean()


def spans_decades(values: np.ndarray) -> bool:
    """Whether finite values need a logarithmic scale. Zeros may be among them, and lie beyond its end."""
    positive = values[values > 0]
    return positive.size > 0 and values.min() >= 0 and positive.max() / _WIDEST_LINEAR >= positive.min()


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """Halfway between neighbours, and as far again beyond the ends."""
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


class Scale(NamedTuple):
    """An axis of a sweep's grid, as an axis of a figure."""

    name: str
    positions: np.ndarray  # the sorted values, or 0, 1, 2, … for values that are not numbers
    words: Any = None  # the values that are not numbers

    @property
    def edges(self) -> np.ndarray:
        values = self.positions
        return np.exp(cell_edges(np.log(values))) if is_logarithmic(values) else cell_edges(values)

    def put_on(self, axis: Any) -> None:
        """Give an axis this scale, with its label and its ticks."""
        values = self.positions
        axis.set_label_text(_AXIS_LABELS.get(self.name, plain(self.name)))
        if is_logarithmic(values):
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        if self.words is not None:
            axis.set_ticks(values, map(plain, self.words))
        elif is_logarithmic(values) and not spans_decades(values):
            # Matplotlib would write 2×10⁻¹ for 0.2, and crowd such labels.
            is_short = len(values) <= _FEW
            axis.set_major_locator(ticker.FixedLocator(values.tolist()) if is_short else ticker.LogLocator(subs=(1, 3)))
            axis.set(major_formatter="{x:.4g}", minor_formatter=ticker.NullFormatter())
        elif (values % 1 == 0).all():
            tick_counts(axis)


def tick_counts(axis: Axis) -> None:
    """Whole numbers, such as steps, get no ticks at fractions."""
    if axis.get_scale() == "linear":
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def fix_heights(ax: Axes, heights: Any) -> None:
    """Let the y axis span `heights`, with the usual margins, and follow nothing that is drawn later.

    Limits that the caller has set on the axes stay.
    """
    ax.update_datalim([(0, height) for height in heights], updatex=False)
    ax.autoscale_view(scalex=False)
    ax.set_autoscaley_on(False)


class Colouring(NamedTuple):
    """The one scale on which all panels of a figure show their values, as colours or as the height of a curve."""

    scale: str  # Matplotlib's name for it: "linear", "log" or "logit"
    norm: Any
    is_count: bool

    @classmethod
    def of(cls, spacing: str, values: np.ndarray, norm: Any = None, vmin: Any = None, vmax: Any = None) -> Self:
        """For `values` of a quantity with this `spacing`. The rest is as in Matplotlib's `pcolormesh`."""
        shown = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
        scale, span = _natural_scale(spacing, shown, limits=np.array([vmin, vmax], float))
        colours = colorizer.Colorizer(norm=norm or scale)
        if norm:
            scale = "log" if isinstance(colours.norm, colors.LogNorm) else "linear"
        colours.set_clim(vmin, vmax)
        colours.norm.autoscale_None(shown if norm and np.ptp(shown) else span)
        low, high = np.array(colours.get_clim(), float)
        if not low < high or (scale == "log" and low <= 0):
            raise ValueError(
                f"The colour scale cannot run from {low:g} to {high:g}. Give a vmin below vmax, and above 0 on a "
                "logarithmic scale."
            )
        return cls(scale, colours.norm, spacing == "count")

    def placed(self, values: np.ndarray) -> np.ndarray:
        """Values that have no place on the scale, such as 0 on a logarithmic one, are put far beyond its end."""
        if self.scale == "linear":
            return values
        return values.clip(1e-300, 1 - 1e-16 if self.scale == "logit" else None)

    def put_on(self, ax: Axes) -> None:
        """Give the y axis of a curve or of a colour bar this scale. Counts and rates are written out."""
        if self.scale != "linear":
            ax.set_yscale(self.scale)
        if self.scale == "log" and self.is_count:
            ax.yaxis.set(major_formatter=ticker.LogFormatter(), minor_formatter=ticker.LogFormatter())
        elif self.scale == "logit":
            ax.yaxis.set(major_formatter="{x:.12g}", minor_locator=ticker.NullLocator())


def _natural_scale(spacing: str, shown: np.ndarray, limits: np.ndarray) -> tuple[str, Sequence[float]]:
    """A scale and its two ends.

    It is linear where one of the caller's `limits`, which are NaN unless given, has no place on the quantity's own.
    """
    if spacing in ("rate", "share"):
        return "linear", [shown.min(initial=0.99) if spacing == "rate" else 0, 1]
    if spacing == "nines" and not any((limits <= 0) | (limits >= 1)):
        # Near 1, the logit counts nines: 0.9, 0.99 and 0.999 are equally far apart. The scale spans at least one.
        least = shown.min(initial=0.9999).clip(0.01)
        return "logit", [least, shown[shown < 1].max(initial=0.9 + least / 10)]
    is_log = spacing == "count" or (spacing == "metric" and spans_decades(shown))
    if is_log and not any(limits <= 0):
        least = min(shown[shown > 0], default=1)
        return "log", [least, shown.max(initial=2 * least)]
    return "linear", ticker.AutoLocator().nonsingular(shown.min(), shown.max())  # which widens a constant
