"""Why a run has ended. The optimizers and the solvers share this one enumeration, and a `Solution` words it."""

import enum
from typing import Any

from lrsga_jax._common.linear import Array, namespace


class Reason(enum.IntEnum):
    """The tens of a number tell the status: from 10 `CONVERGED`, then `MAX_STEPS`, `DIVERGED` and `STALLED`."""

    RUNNING = 0

    STATIONARY = 10  # the test of stationarity has passed
    TOLERANCE = 11  # the residual fell to the number that the user gave
    TAIL = 12  # the run has followed F down until nothing was left to resolve

    OUT_OF_STEPS = 20

    BLEW_UP = 30  # the residual, under an optimizer with rates
    ESCAPED = 31  # x, under a method without rates
    UNDEFINED = 32  # F or a loss, at the start of such a method
    INFEASIBLE = 33

    LOST = 40  # an optimizer's steps, in the rounding of x
    FLOOR = 41  # no step removes what is left, and that may be rounding
    STUCK = 42  # no step removes what is left, and that is more than rounding
    PLATEAU = 43
    ABOVE_TOL = 44  # the test has passed, but the precision cannot reach the user's number

    # These only word the message, and leave the status as it is.
    IN_A_CLOUD = 50
    AT_REST = 51
    MAY_REST = 52
    LOOKED_TOO_FAR = 53
    BLOCKED = 54


def first_of(conditions: dict[Reason, Array], otherwise: Any = Reason.RUNNING) -> Array:
    """The first reason whose condition holds."""
    for reason, holds in reversed(conditions.items()):
        xp = namespace(holds)
        otherwise = xp.where(holds, xp.int32(reason), otherwise)
    return otherwise
