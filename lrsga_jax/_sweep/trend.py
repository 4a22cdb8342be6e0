"""`late_rate` and `trend`: six residuals that a run keeps, and the forecast made from them.

Four are the peaks of equal windows at the end of the budget, since the residual of a rotating run oscillates.
Two are the residuals at the last steps that are powers of two, for a run that ends before its budget does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._solve.solution import Status
from lrsga_jax._solve.solver import DEFAULT_TOL, Limits

_WINDOWS = 4
KEPT = _WINDOWS + 2
_EXPONENTS = np.array([0] * _WINDOWS + [0x55555555, 0x2AAAAAAA], np.int32)  # a slot for the even, and one for the odd
_HORIZON = 100  # budgets over which the forecast looks
_GROWTH = 2  # over that horizon, from which a run is rising
_FALL_WITHOUT_TOL = 1e-6
_UNEVEN = 3  # the ratio of the peaks' largest move to their least
_UNEVEN_LINEAR = 1.01  # that ratio in a run that is plainly linear
_LARGE_MOVE = 0.5  # in the logarithm, from the first peak to the last
_FADING = 0.85  # of the order seen. Slopes also fade while fast modes die out, and that comes to an end.
_STRAIGHT = 0.1  # how far two moves along a line may differ


def _width(budget: int) -> int:
    """The windows cover the last three quarters."""
    return max(1, budget * 3 // 16)


def windows(budget: int) -> np.ndarray:
    """For each slot, its first and its last step."""
    last = budget - _width(budget) * np.arange(_WINDOWS)[::-1]
    return np.array([[*(last - _width(budget) + 1), 1, 1], [*last, budget, budget]], np.int32)


def watch(kept: jax.Array, step: jax.Array, residual: jax.Array, spans: jax.Array) -> jax.Array:
    """Take in one residual. Taking it in again changes nothing, so a run that has ended needs no mask."""
    is_window = np.arange(KEPT) < _WINDOWS
    is_due = (spans[0] <= step) & (step <= spans[1])
    is_power = (step & (step - 1) == 0) & (step & _EXPONENTS != 0)
    return jnp.where(is_due & (is_power | (is_window & (residual > kept))), residual, kept)


def of_status(status: np.ndarray) -> np.ndarray:
    return (status == Status.DIVERGED).astype(np.int8) - (status == Status.CONVERGED)


def forecast(outcome: Any, starts: np.ndarray, limits: Limits, epsilon: float) -> tuple[np.ndarray, np.ndarray]:
    """The late rates and the trends of some runs."""
    steps = outcome.steps
    ran_out = outcome.status == Status.MAX_STEPS
    trend = of_status(outcome.status)
    with np.errstate(all="ignore"):
        # The power of two that is nearest to half of the steps.
        exponent = np.floor(np.log2(np.maximum(steps, 1) / np.sqrt(2))).astype(int)
        midway = np.where(exponent < 0, outcome.first_residual, outcome.kept[np.arange(len(steps)), exponent % 2 - 2])
        fall = np.log(outcome.residual, dtype=float) - np.log(midway, dtype=float)
        slope = np.where(steps > 0, fall / (steps - np.floor(2.0**exponent)), np.nan)
        if ran_out.any():
            unfinished = jax.tree.map(lambda rows: rows[ran_out].astype(float), outcome)
            slope[ran_out], trend[ran_out] = _foreseen(unfinished, starts[ran_out], slope[ran_out], limits, epsilon)
        return np.exp(slope).astype(outcome.residual.dtype), trend


def _foreseen(
    runs: Any, starts: np.ndarray, slope: np.ndarray, limits: Limits, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The late slope of the residual's logarithm, and the trend. `slope` serves where no windows fit."""
    change = slope * (_HORIZON - 1) * limits.max_steps
    if limits.max_steps >= _WINDOWS:
        is_bouncing = runs.update_length > np.abs(runs.w[:, : starts.shape[1]] - starts).sum(1) / 2
        slope, change = _extrapolated(np.log(runs.kept[:, :_WINDOWS]), limits.max_steps, is_bouncing)
    if limits.tol is None:  # a run pauses for the test at a low residual, or once its error has fallen to 1
        needed = np.fmax(DEFAULT_TOL * np.minimum(runs.first_residual, 1) / runs.residual, 1 / runs.error)
        is_falling = (change < 0) & (change <= np.log(needed))
    elif limits.tol > 0:
        is_falling = (change < 0) & (change <= np.log(limits.tol / runs.residual))
        # Before that, the updates may be lost in the rounding of w, which cannot shrink by more than they move it.
        size = np.abs(runs.w).sum(1) - runs.update_length / np.abs(slope)
        is_falling &= ~(runs.residual / runs.update_length * epsilon / 4 * size > limits.tol)
    else:
        is_falling = change <= np.log(_FALL_WITHOUT_TOL)
    return slope, (change >= np.log(_GROWTH)).astype(int) - is_falling


def _extrapolated(peaks: np.ndarray, budget: int, is_bouncing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the logarithms of the peaks, their late slope, and how much they will change up to the horizon."""
    width = _width(budget)
    moves = np.diff(peaks)
    slopes = moves / width
    times = budget + 1 - width * np.arange(_WINDOWS - 0.5, 1, -1)
    late_slope = slopes[:, 1:].mean(1)
    # A slope that fades is taken to go on fading, as step^(−order). Order 1 is a power law; above it lies a cycle.
    order = _FADING * (np.log(slopes[:, :-1] / slopes[:, 1:]) / np.diff(np.log(times))).min(1)
    fading = slopes[:, -1] * budget * (times[-1] / budget) ** order * (_HORIZON ** (1 - order) - 1) / (1 - order)
    change = np.where(order > 0, fading, late_slope * (_HORIZON - 1) * budget)
    # Under a power of the step, however late it sets in, 1 / slope grows along a line. That fades faster than it looks.
    earlier, later = np.diff(1 / slopes).T / width
    is_power_law = (np.abs(later / earlier - 1) <= _STRAIGHT) & (later * late_slope > 0)
    at_end = 1 / slopes[:, -1] + later * (budget - times[-1])
    change = np.where(is_power_law, np.log1p(later * (_HORIZON - 1) * budget / at_end) / later, change)
    # The peaks of a chaotic run go both ways, and those of a beating one move little and unevenly.
    is_steady = np.abs(np.sign(moves).sum(1)) == _WINDOWS - 1
    unevenness = np.abs(moves).max(1) / np.abs(moves).min(1)
    is_clear = (unevenness <= _UNEVEN) | (np.abs(moves.sum(1)) >= _LARGE_MOVE)
    # Steps as long as the whole way mean that a run is past the edge of stability, unless it is plainly linear.
    is_clear &= ~(is_bouncing & (change < 0) & (unevenness > _UNEVEN_LINEAR))
    return late_slope, np.where(is_steady & is_clear, change, 0)
