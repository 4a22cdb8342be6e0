"""Descents from many starts, with an augmented Lagrangian for the constraints."""

import numpy as np

from lrsga_jax._analysis.replies.problem import Deviation, Found, OwnProblem

_STEPS = 300  # without constraints
_PENALTY_ROUNDS, _STEPS_A_ROUND = 7, 40
_SAME_PLACE = 1e-4  # of each variable's size, as close as `diagnose` tells points apart


def descend_within(
    problem: OwnProblem, deviation: Deviation, starts: np.ndarray, sizes: np.ndarray, force: float
) -> tuple[Found, np.ndarray]:
    """The best point of each, and whether it came to rest. `force` is a typical slope.

    They honour the constraints roughly, and those that have met go on as one.
    """
    size = float(sizes.max())
    shifts, penalty = np.zeros((len(starts), len(problem.is_signed))), np.full(len(starts), 10 * force / size)
    if not len(problem.is_signed):
        return problem.descended(deviation, starts, _STEPS, size)
    for _ in range(_PENALTY_ROUNDS):
        found, _ = problem.descended(deviation, starts, _STEPS_A_ROUND, size, shifts, penalty)
        kept = _one_of_each_place(found, sizes)
        found, shifts, penalty = found.take(kept), shifts[kept], penalty[kept]
        shifts = np.nan_to_num(shifts + found.values)
        starts, shifts, penalty = found.x, np.where(problem.is_signed, np.maximum(shifts, 0), shifts) / 4, 4 * penalty
    return found, np.zeros(len(found.x), bool)


def _one_of_each_place(found: Found, sizes: np.ndarray) -> np.ndarray:
    """The indices of the rows that have no better one beside them."""
    left, kept = np.argsort(found.merit, kind="stable"), []
    while len(left):
        kept.append(left[0])
        left = left[1:][~(np.abs(found.x[left[1:]] - found.x[left[0]]) <= _SAME_PLACE * sizes).all(1)]
    return np.array(kept)
