"""The theorem's region and the frozen map's stability boundary, over a measured region."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from lrsga_jax._analysis.diagnosis.report import Diagnosis
from lrsga_jax.plot import _style
from lrsga_jax.plot._cells import Cells

_THEORY_POINTS = 90


def check_theory(theory: Diagnosis, panels: list[Cells]) -> None:
    if not isinstance(theory, Diagnosis) or not theory.is_stationary or theory._frozen_map is None:
        raise ValueError("theory must be diagnose(game, w) at a stationary point w, and not from a pickle.")
    if any({scale.name for scale in cells.scales} != {"learning_rate", "tau"} for cells in panels):
        raise ValueError("theory can be drawn only over the axes learning_rate and tau.")


def draw_theory(ax: Any, cells: Cells, theory: Diagnosis) -> list[Any]:
    assert theory._frozen_map is not None
    # Each point costs two decompositions of a d × d matrix.
    count = _THEORY_POINTS if theory._dimension <= 20 else _THEORY_POINTS // 4
    lines = [
        (np.geomspace if scale.logarithmic else np.linspace)(scale.positions[0], scale.positions[-1], count)
        for scale in cells.scales
    ]
    rates = dict(zip((scale.name for scale in cells.scales), np.meshgrid(*lines), strict=True))
    contraction, radius, condition = np.vectorize(theory._frozen_map)(rates["learning_rate"], rates["tau"])
    boundaries: list[Any] = [("frozen map is stable", radius, "black", "--")]
    if theory.is_stable:
        # Divided by η, which keeps the contour smooth where ‖DT‖ tends to 1.
        excess = np.maximum(contraction - 1, condition - 1) / np.maximum(np.abs(rates["learning_rate"]), 1e-300)
        boundaries.append(("theorem applies", 1 + excess, _style.COLOURS[1], "-"))
    handles = []
    for label, level, colour, dashes in boundaries:
        if np.nanmin(level) < 1 < np.nanmax(level):
            contour = ax.contour(*lines, level, [1], colors=colour, linestyles=dashes, linewidths=1.4)
            contour.set_path_effects([withStroke(linewidth=2.6, foreground="white")])
            handles.append(Line2D([], [], color=colour, linestyle=dashes, label=f"edge of where the {label}"))
        else:
            where = "everywhere" if np.nanmax(level) <= 1 else "nowhere"
            handles.append(Line2D([], [], linestyle="", label=f"the {label} {where}"))
    return handles
