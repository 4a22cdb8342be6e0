"""Figures. Each function takes an optional `ax`, returns what it drew on, and changes no global setting.

Fonts, sizes and colours follow Matplotlib's `rcParams`, and `text.usetex` works. Your own labels are shown as text,
never as mathematics. For a formula, set a title or a label on the axes afterwards.

A legend goes below the axes. At the foot of a constrained layout it belongs to the figure, and otherwise to the
axes. To place it yourself, pass `legend=False` and call `ax.legend`.
"""

from lrsga_jax.plot._basins import basins
from lrsga_jax.plot._curves import curves, residuals, trajectories
from lrsga_jax.plot._phase import phase
from lrsga_jax.plot._region import region

__all__ = ["basins", "curves", "phase", "region", "residuals", "trajectories"]
