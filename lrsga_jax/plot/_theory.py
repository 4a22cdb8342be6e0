"""What theory says about a region over the learning rate η and τ.

It is about the *frozen map* T, the method's step with the equilibrium's exact correction. That is stable where the
spectral radius of DT is below 1. The theorem asks for more: ‖DT‖₂ < 1, and ητ(h − 1)L < 1. So there are two boundaries
to draw, and two rates to show beside the measured one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from lrsga_jax._analysis.diagnose import Diagnosis
from lrsga_jax._solve.host.flat import FlatProblem
from lrsga_jax.plot._cells import Cells, Panel
from lrsga_jax.plot._style import Look, add_key, colours, line_width

_NO_RATE = Look("no convergence predicted", "#F6F6F6")
_POINTS = 72  # along each axis, between which the boundaries are interpolated
_SAME_RESIDUAL = 0.02  # the share by which the precision may change the residual at a start
_SHORT = 1000  # steps, up to which a run's first residual follows well enough from its rate in float32


class Theory:
    """A diagnosis, checked to be that of the panel's game."""

    def __init__(self, given: Diagnosis | Mapping[Any, Diagnosis], panel: Panel, cells: Cells) -> None:
        diagnosis: Any = given
        if isinstance(given, Mapping):
            diagnosis = next((given[key] for key in (panel.key, *panel.key) if key in given), None)
            if diagnosis is None:
                raise ValueError(
                    f"theory has no diagnosis for the panel {panel.key}. Its keys are {[*given]}. "
                    "One ax pools all runs, so pass one for each panel, or none."
                )
        if not isinstance(diagnosis, Diagnosis) or not diagnosis.is_stationary or diagnosis._frozen_map is None:
            raise ValueError("theory must be diagnose(game, w) at a stationary point w, and not from a pickle.")
        if {scale.name for scale in cells.scales} != {"learning_rate", "tau"}:
            raise ValueError("theory can be drawn only over the axes learning_rate and tau.")
        if not _is_of_game(diagnosis, panel.runs):
            raise ValueError(
                f"theory is the diagnosis of another game than that of {panel.key or 'these runs'}. "
                "Diagnose their own game. Where the panels have different games, give a dict of diagnoses by panel."
            )
        self.diagnosis = diagnosis
        self.cells = cells
        self.frozen_map = np.vectorize(diagnosis._frozen_map)
        shares = np.linspace(0, 1, _POINTS if diagnosis._dimension <= 50 else _POINTS // 3)
        self.lines = [np.quantile(scale.positions, shares) for scale in cells.scales]

    def _predicted(self, lines: list[np.ndarray]) -> tuple:
        """Four arrays over the grid of these values along the two axes.

        They are ‖DT‖₂, the spectral radius of DT, an *excess* that is negative where the theorem's two conditions hold,
        and whether its assumptions hold too.
        """
        rates = {scale.name: line for scale, line in zip(self.cells.scales, np.ix_(*lines), strict=True)}
        contraction, radius, condition = self.frozen_map(**rates)
        # Divided by η, which keeps the contour smooth where ‖DT‖ tends to 1.
        excess = (np.maximum(contraction, condition) - 1) / abs(rates["learning_rate"]).clip(1e-300)
        return contraction, radius, excess, (excess < 0) & (rates["tau"] > 0) & bool(self.diagnosis.is_stable)

    def rates(self) -> list[Cells]:
        """Two panels over the same grid, or a coarser one. They are blank where they promise no convergence."""
        scales = [
            scale._replace(positions=min(scale.positions, line, key=len))
            for scale, line in zip(self.cells.scales, self.lines, strict=True)
        ]
        contraction, radius, _, in_theorem = self._predicted([scale.positions for scale in scales])

        def panel(title: str, rate: np.ndarray, holds: np.ndarray) -> Cells:
            return Cells(title, scales, np.where(holds, rate, np.nan), holds, {_NO_RATE: ~holds})

        return [panel(r"$\Vert{DT}\Vert_2$", contraction, in_theorem), panel(r"$\rho(DT)$", radius, radius < 1)]

    def draw_boundaries(self, ax: Axes) -> None:
        def draw(excess: np.ndarray, claim: str, colour: str, dashes: str) -> None:
            """The line where `excess` is 0. If there is none, the legend says on which side of it the map lies."""
            if np.nanmin(excess) < 0 < np.nanmax(excess):
                halo = withStroke(linewidth=line_width(1.7), foreground="white")  # parts it from any colour under it
                look = {"linestyle": dashes, "linewidth": line_width(0.9), "path_effects": [halo]}
                ax.contour(*self.lines, excess.T, [0], colors=colour, zorder=2).set(**look)
                add_key(ax, f"limit of {claim}", color=colour, **look)
            else:
                side = "within" if np.nanmax(excess) <= 0 else "outside"
                add_key(ax, f"{self.cells.title or 'the map'} is all {side} {claim}", linestyle="")

        _, radius, excess, _ = self._predicted(self.lines)
        draw(radius - 1, "local stability", "black", "--")
        if self.diagnosis.is_stable:
            draw(excess, "the theorem's conditions", colours(2)[1], "-")


def _is_of_game(diagnosis: Diagnosis, runs: xr.Dataset) -> bool:
    """A dataset does not hold its game. But it tells the number of variables, and the residual at each start."""
    flat = FlatProblem(diagnosis._problem)
    size = flat.problem.primal.dimension
    if not {"w0", "residual"} <= set(runs.variables):  # the user has dropped them
        return runs.sizes["coordinate"] == size
    if (runs.w0.count("coordinate") != size).any():
        return False
    runs = runs.isel(start=0, missing_dims="ignore")
    start = runs.w0.values.ravel()[:size]
    expected = np.linalg.norm(flat.residual(flat.project(np.pad(start, (0, flat.players.dimension - size)))))
    with np.errstate(all="ignore"):
        first = (runs.residual / runs.rate.astype(float) ** runs.steps).where(runs.steps <= _SHORT).values
    return np.allclose(first[np.isfinite(first) & (first > 0)], expected, rtol=_SAME_RESIDUAL, atol=0)
