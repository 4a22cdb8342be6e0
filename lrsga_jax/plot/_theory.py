"""What theory says over a measured region.

The *frozen map* T is the method's step with the equilibrium's exact correction. It is stable where the spectral radius
of DT is below 1. The theorem asks for more: ‖DT‖₂ < 1, and ητ(h − 1)L < 1. So there are two boundaries to draw over
the learning rate η and τ, and two rates to show beside the measured one.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.patheffects import withStroke

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax._solve.result import Status
from lrsga_jax.plot._cells import NO_RATE, Cells, Titled
from lrsga_jax.plot._style import add_key, colours, line_width

_POINTS = 90  # along each axis, between which the boundaries are interpolated


class _Prediction(NamedTuple):
    """Each array lies over a grid of the two rates."""

    contraction: np.ndarray  # ‖DT‖₂
    radius: np.ndarray  # the spectral radius of DT
    excess: np.ndarray  # negative where the theorem's two conditions hold
    in_theorem: np.ndarray  # they hold, and so do its assumptions


def check_theory(theory: Diagnosis, panels: Titled) -> None:
    if not isinstance(theory, Diagnosis) or not theory.is_stationary or theory._frozen_map is None:
        raise ValueError("theory must be diagnose(game, w) at a stationary point w, and not from a pickle.")
    if any({scale.name for scale in cells.scales} != {"learning_rate", "tau"} for _, cells in panels):
        raise ValueError("theory can be drawn only over the axes learning_rate and tau.")


def predicted_rates(theory: Diagnosis, cells: Cells) -> Titled:
    """Two panels over the grid of `cells`, with their titles. They are blank where they promise no convergence."""
    prediction = _predict(theory, {scale.name: scale.positions for scale in cells.scales})

    def panel(rate: np.ndarray, holds: np.ndarray) -> Cells:
        outcome = np.where(holds, Status.CONVERGED, NO_RATE)
        return Cells(cells.scales, np.where(holds, rate, np.nan), outcome, outcome[..., None], ~holds, [])

    return [
        (r"$\Vert{DT}\Vert_2$", panel(prediction.contraction, prediction.in_theorem)),
        (r"$\rho(DT)$", panel(prediction.radius, prediction.radius < 1)),
    ]


def draw_boundaries(axes: Any, panels: Titled, theory: Diagnosis) -> None:
    # Each point costs two decompositions of a d × d matrix, so the panels of predicted rates share those of their grid.
    shares = np.linspace(0, 1, _POINTS if theory._dimension <= 20 else _POINTS // 4)
    previous = None
    for ax, (_, cells) in zip(axes, panels, strict=True):
        lines = {scale.name: np.quantile(scale.positions, shares) for scale in cells.scales}
        if cells.scales is not previous:
            prediction = _predict(theory, lines)
        previous = cells.scales
        _draw_boundary(ax, lines, prediction.radius - 1, "stability", "stable", "black", "--")
        if theory.is_stable:
            _draw_boundary(ax, lines, prediction.excess, "theorem", "in theorem", colours(2)[1], "-")


def _predict(theory: Any, lines: dict[str, np.ndarray]) -> _Prediction:
    rates = dict(zip(lines, np.meshgrid(*lines.values(), indexing="ij"), strict=True))
    contraction, radius, condition = np.vectorize(theory._frozen_map)(rates["learning_rate"], rates["tau"])
    # Divided by η, which keeps the contour smooth where ‖DT‖ tends to 1.
    excess = (np.maximum(contraction, condition) - 1) / abs(rates["learning_rate"]).clip(1e-300)
    return _Prediction(contraction, radius, excess, (excess < 0) & (rates["tau"] > 0) & bool(theory.is_stable))


def _draw_boundary(
    ax: Any, lines: dict[str, np.ndarray], excess: np.ndarray, label: str, claim: str, colour: str, dashes: str
) -> None:
    """The line where `excess` is 0. If there is none, the legend says whether `claim` holds everywhere or nowhere."""
    if np.nanmin(excess) < 0 < np.nanmax(excess):
        halo = withStroke(linewidth=line_width(1.7), foreground="white")  # parts it from any colour under it
        look = {"linestyle": dashes, "linewidth": line_width(0.9), "path_effects": [halo]}
        ax.contour(*lines.values(), excess.T, [0], colors=colour, zorder=2).set(**look)
        add_key(ax, label, color=colour, **look)
    else:
        add_key(ax, f"{'all' if np.nanmax(excess) <= 0 else 'none'} {claim}", linestyle="")
