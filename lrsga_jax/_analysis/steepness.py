"""How steep is the game near a point? From differences inside the strategy sets, so F needs no derivative."""

from collections.abc import Callable

import numpy as np

from lrsga_jax._analysis.flat import FlatProblem

Function = Callable[[np.ndarray], np.ndarray]  # F, or a residual

_PROBES = 3  # each goes both ways, so that a variable on its bound moves too


def _lengths(flat: FlatProblem, x: np.ndarray) -> np.ndarray:
    """Of a probe. They are generous, since a variable's own scale is only guessed."""
    return flat.players.epsilon ** (1 / 3) * np.maximum(1, np.abs(x))


def largest_slope(flat: FlatProblem, function: Function, x: np.ndarray) -> float:
    """About the 2-norm of the function's Jacobian, by the power method."""
    value, largest = function(x), 0.0
    direction = np.random.RandomState(0).standard_normal(len(x))
    for sign in (1, -1) * _PROBES:
        move = flat.project(x + sign * _lengths(flat, x) * direction / np.abs(direction).max()) - x
        change = function(flat.project(x + move)) - value
        if move.any() and change.any() and np.isfinite(change).all():
            largest, direction = max(largest, float(np.linalg.norm(change) / np.linalg.norm(move))), change
    return largest


def row_slopes(flat: FlatProblem, function: Function, x: np.ndarray) -> np.ndarray:
    """Roughly the largest slope of each of the function's entries."""
    value, lengths = function(x), _lengths(flat, x)
    moves = np.random.RandomState(0).standard_normal((_PROBES, len(x))) * lengths
    changes = [function(flat.project(x + sign * move)) - value for move in moves for sign in (1, -1)]
    return np.abs(changes).max(0) / lengths.min()
