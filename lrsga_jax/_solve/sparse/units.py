"""The units in which a sparse step is damped and judged: those of `_solve/units.py` with constraints, in SciPy."""

import numpy as np
from scipy import sparse

from lrsga_jax._game.linearization import Linearization
from lrsga_jax._solve.sparse.factors import Units

_ROUNDS = 3
_NOISE = 1e-12  # a column this far below its rows may hold nothing but rounding


def balanced(jacobian: sparse.csr_array, local: Linearization, peak: np.ndarray) -> Units:
    """From the variables' sizes or from ones, whichever gives the lower bound on |det H|."""
    gradient, own = np.asarray(local.gradient, float), np.minimum(np.asarray(local.variable, float), peak.max() or 1)
    squares = jacobian.power(2)
    both = [_balanced_from(guess, squares, gradient, peak) for guess in (np.ones_like(own), own)]
    return min(both, key=lambda units: np.log(units.row / units.variable).sum())


def _balanced_from(guess: np.ndarray, squares: sparse.csr_array, gradient: np.ndarray, peak: np.ndarray) -> Units:
    """Rows and columns of like lengths, by Sinkhorn's iteration. No row moves its variable by more than x is long."""
    weights = guess**2
    for _ in range(_ROUNDS):
        rows = squares @ weights
        columns = squares.T @ (1 / np.where(rows > 0, rows, 1))
        weights = np.where(columns * weights > _NOISE**2, 1 / columns, weights)
    variable = np.sqrt(weights)
    reach = (np.where(peak > 0, peak, guess) / variable).mean()
    row = np.maximum(np.sqrt(squares @ weights), np.abs(gradient) / reach)
    return Units(variable, np.where(row > 0, row, row.max() or 1))
