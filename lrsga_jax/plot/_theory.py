"""What theory says over a measured region: two boundaries, and two rates."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.typing import LineStyleType

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax._solve.result import Status
from lrsga_jax.plot import _style
from lrsga_jax.plot._cells import Cells
from lrsga_jax.plot._outcomes import NO_RATE

_THEORY_POINTS = 90


def check_theory(theory: Diagnosis, panels: list[Cells]) -> None:
    if not isinstance(theory, Diagnosis) or not theory.is_stationary or theory._frozen_map is None:
        raise ValueError("theory must be diagnose(game, w) at a stationary point w, and not from a pickle.")
    if any({scale.name for scale in cells.scales} != {"learning_rate", "tau"} for cells in panels):
        raise ValueError("theory can be drawn only over the axes learning_rate and tau.")


def _frozen_map(theory: Diagnosis, cells: Cells, lines: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """‖DT‖₂, the spectral radius, a number that is negative where the theorem's two conditions hold, and τ."""
    assert theory._frozen_map is not None
    rates = dict(zip((scale.name for scale in cells.scales), np.meshgrid(*lines, indexing="ij"), strict=True))
    contraction, radius, condition = np.vectorize(theory._frozen_map)(rates["learning_rate"], rates["tau"])
    # Divided by η, which keeps the contour smooth where ‖DT‖ tends to 1.
    excess = np.maximum(contraction - 1, condition - 1) / np.maximum(np.abs(rates["learning_rate"]), 1e-300)
    return contraction, radius, excess, rates["tau"]


def predicted_rates(theory: Diagnosis, cells: Cells) -> dict[str, Cells]:
    """Panels over the grid of `cells`, by their titles."""
    contraction, radius, excess, tau = _frozen_map(theory, cells, [scale.positions for scale in cells.scales])
    never = np.zeros(radius.shape, bool)

    def panel(rate: np.ndarray, holds: np.ndarray) -> Cells:
        outcome = np.where(holds, Status.CONVERGED, NO_RATE)
        return Cells(
            cells.scales,
            np.where(holds, rate, np.nan),
            outcome,
            some_fall=never,
            some_fail=never,
            some_diverge=never,
            blows_up=never,
            pooled=[],
        )

    return {
        r"$\Vert{DT}\Vert_2$": panel(contraction, (excess < 0) & (tau > 0) & bool(theory.is_stable)),
        r"$\rho(DT)$": panel(radius, radius < 1),
    }


def draw_theory(axes: list[Axes], panels: list[Cells], theory: Diagnosis) -> dict[str, Artist]:
    """Draw the boundaries on each panel. Returns the legend's entries."""
    entries: dict[str, Artist] = {}
    grids: dict[tuple[object, ...], tuple[Cells, list[Axes]]] = {}
    for ax, cells in zip(axes, panels, strict=True):
        grid = tuple((scale.name, *scale.positions) for scale in cells.scales)
        grids.setdefault(grid, (cells, []))[1].append(ax)
    for cells, alike in grids.values():
        entries |= _draw_boundaries(alike, cells, theory)
    return entries


def _draw_boundaries(axes: list[Axes], cells: Cells, theory: Diagnosis) -> dict[str, Artist]:
    # Each point costs two decompositions of a d × d matrix.
    count = _THEORY_POINTS if theory._dimension <= 20 else _THEORY_POINTS // 4
    lines = [
        (np.geomspace if scale.logarithmic else np.linspace)(scale.positions[0], scale.positions[-1], count)
        for scale in cells.scales
    ]
    _, radius, excess, _ = _frozen_map(theory, cells, lines)
    boundaries: list[tuple[str, str, np.ndarray, str, LineStyleType]] = [("stability", "stable", radius, "black", "--")]
    if theory.is_stable:
        boundaries.append(("theorem", "in theorem", 1 + excess, _style.colours(2)[1], "-"))
    entries: dict[str, Artist] = {}
    halo = [withStroke(linewidth=_style.line_width(1.7), foreground="white")]  # parts a line from any colour under it
    for label, claim, level, colour, dashes in boundaries:
        if np.nanmin(level) < 1 < np.nanmax(level):
            width = _style.line_width(0.9)
            for ax in axes:
                contour = ax.contour(*lines, level.T, [1], colors=colour, linestyles=dashes, linewidths=width, zorder=2)
                contour.set_path_effects([*halo])
            entries[label] = Line2D([], [], color=colour, linestyle=dashes, linewidth=width, path_effects=halo)
        else:
            entries[f"{'all' if np.nanmax(level) <= 1 else 'none'} {claim}"] = Line2D([], [], linestyle="")
    return entries
