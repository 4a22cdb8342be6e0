"""What a run gives back."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax

from lrsga_jax._game.players import PyTree


class Status(enum.IntEnum):
    """Why a run ended. Each member's `message` says what to try.

    Example:
        >>> status = lrsga.solve(lrsga.games.bilinear(), optax.sgd(0.5)).status
        >>> status.name, int(status)
        ('DIVERGED', 2)
    """

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2
    STALLED = 3

    @property
    def message(self) -> str:
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name


_MESSAGES = {
    Status.CONVERGED: "The residual fell to tol. diagnose says whether the point is a Nash equilibrium.",
    Status.MAX_STEPS: (
        "The steps ran out before the residual fell to tol. If it is still falling, raise max_steps or the "
        "learning rate. If not, lower the learning rate, raise tau, or let tune pick both."
    ),
    Status.DIVERGED: (
        "The residual blew up or is not finite, or a loss is NaN. Lower the learning rate, or let tune pick the rates. "
        "If the losses are undefined somewhere, give the game projections and a start where they are defined."
    ),
    Status.STALLED: (
        "The steps are lost in rounding, so the residual cannot fall to tol. If it is already small, use float64 "
        "(jax.config.update('jax_enable_x64', True)) or a larger tol. If not, the learning rate is too small to move "
        "w, or so large that the method has a false resting point."
    ),
}


class Trace(NamedTuple):
    """The recorded iterates. Slots past the end of the run hold step −1 and NaN."""

    steps: jax.Array
    w: PyTree
    residual: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The end of a run.

    Attributes:
        w: The last point, shaped as the start.
        status: A `Status`. Under `jit` or `vmap` it is an integer array, which compares equal to one.
        steps: The updates made before the run ended.
        residual: ‖F(w)‖₂, or with strategy sets the norm of the natural residual w − P(w − F(w)).
        trace: With `record_every`, the fields `steps`, `w` and `residual` of the recorded iterates, each
            with a leading axis. The first is the start and the last is the end.

    Example:
        >>> solution = lrsga.solve(lrsga.games.paper(), lrsga.multi_lrsga(0.2), record_every=10)
        >>> solution.status.name, solution.trace.steps[:3].tolist()
        ('CONVERGED', [0, 10, 20])
    """

    w: PyTree
    status: Any
    steps: jax.Array
    residual: jax.Array
    trace: Trace | None = None
    _note: str = dataclasses.field(default="", repr=False, metadata={"static": True})

    @property
    def message(self) -> str:
        """The status's advice and, if `solve` chose the rates, what it tried."""
        return f"{Status(int(self.status)).message} {self._note}".strip()
