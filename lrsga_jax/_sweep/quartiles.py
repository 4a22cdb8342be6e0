"""Quartiles over runs, of which some may be infinite."""

import numpy as np

_SHARES = np.array([0.25, 0.5, 0.75])


def quartiles(table: np.ndarray) -> np.ndarray:
    """As `np.nanquantile` along the first axis, which would give NaN next to an infinity."""
    ordered = np.sort(table, axis=0)  # NaN comes last
    ranks = np.multiply.outer(_SHARES, np.maximum((~np.isnan(table)).sum(0) - 1, 0))
    below = np.take_along_axis(ordered, np.floor(ranks).astype(int), 0)
    above = np.take_along_axis(ordered, np.ceil(ranks).astype(int), 0)
    with np.errstate(invalid="ignore"):
        between = below + ranks % 1 * (above - below)
    return np.select([np.isinf(above), np.isinf(below)], [above, below], between)
