"""What a run gives back."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import numpy as np

from lrsga_jax._common.checks import has_float64
from lrsga_jax._game.constraints import Breach, Multipliers, Sizes, constraint_name
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._optimizers.implicit.control import Verdict
from lrsga_jax._optimizers.shaping import Rest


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
        "learning rate. If not, lower the learning rate, raise tau, or give solve no optimizer."
    ),
    Status.DIVERGED: (
        "The residual blew up, it or a loss is not finite, or the method could not solve for its step. Lower the "
        "learning rate, or give solve no optimizer. If the losses are undefined somewhere, give the game projections "
        "and a start where they are defined."
    ),
    Status.STALLED: (
        "The steps are lost in rounding, so the residual cannot fall to tol. If it is already small, use a larger "
        "tol. If not, the learning rate is too small to move w, or so large that the method has a false resting point. "
        "Adam and RMSProp have such points on a set like the simplex, unless scale_by_multi_lrsga comes before them."
    ),
}

_CHECK = "best_responses and diagnose check whether the point is a Nash equilibrium."
_FLOAT64 = "More precision may help: use float64 (jax.config.update('jax_enable_x64', True))."
_NO_EQUILIBRIUM = "The game may have no equilibrium, or none that gradient play reaches from this start."
_INFEASIBLE = (
    "The constraints cannot all hold within the strategy sets, so the game is infeasible (near this point, if they "
    "are not convex). The conflict lies in {names}. Relax one, and check the signs: g(w) <= 0."
)
_VIOLATED = "The last point breaks {names}, so check that the constraints can all hold."
_BLOCKED = (
    "At the last point {names} cannot hold, whatever the owners do alone. An own constraint does not bind the other "
    "players. If it should, state it as a shared one."
)
_SECOND_TRY = "Play found no equilibrium from the start, so the run began again at a root that least squares found."
_MOST_NAMED = 5
# What the methods without rates have to say, by the status and their own verdict. `None` stands for any other verdict.
_MESSAGES_WITHOUT_RATES: dict[tuple[Status, Verdict | None], str] = {
    (Status.CONVERGED, None): f"The residual fell to tol, and w has settled. {_CHECK}",
    (Status.CONVERGED, Verdict.FLOOR): f"The point is as stationary as the precision allows. {_CHECK}",
    (Status.CONVERGED, Verdict.DRIFTING): (
        "The residual fell to tol, but w was still moving. The equilibrium may lie at infinity, as with softmax "
        f"logits, or be one of a continuum. {_CHECK}"
    ),
    (Status.MAX_STEPS, None): "The steps ran out before w settled with a residual within tol. Raise max_steps.",
    (Status.STALLED, Verdict.FLOOR): (
        "The point is as stationary as the precision allows, but its residual is above tol. Use a larger tol, "
        "or tol=None, which accepts such a point."
    ),
    (Status.STALLED, None): (
        f"The run could make no more progress, and gave up. {_NO_EQUILIBRIUM} Play may cycle, or F may jump or "
        "be noisy. Try another start, or strategy sets that keep w where the losses make sense."
    ),
    (Status.DIVERGED, Verdict.ESCAPED): (
        f"Play ran away: w or F grew without bound. {_NO_EQUILIBRIUM} Check the signs, since each player minimises "
        "their loss. Then try another start, or bound the strategies."
    ),
    (Status.DIVERGED, None): (
        "F or a loss is not finite at the start. Start where the losses and their slopes are finite."
    ),
}
_AT_REST = (
    "The run has settled where F is not 0, because the terms of opponent shaping cancel F there. That is usual for "
    "LOLA, whose resting points need not be equilibria, and running on will not change it. For an equilibrium, use "
    "sos with a small enough alpha, or give solve no optimizer."
)
_IN_A_CLOUD = (
    "The steps ran out before the exact game's residual fell to tol. On samples that is usual: at a constant rate a "
    "run ends in a cloud around the equilibrium. A falling rate, a larger batch or the averaged iterate gets closer."
)
_OVERSHOOT = "Lower the learning rate or alpha: a look-ahead that is too long turns F around."
# What LOLA and SOS have to say, where it differs from the status's own message.
_SHAPING_MESSAGES: dict[tuple[Status, Rest], str] = {
    (Status.MAX_STEPS, Rest.REACHED): _AT_REST,
    (Status.STALLED, Rest.REACHED): _AT_REST,
    (Status.MAX_STEPS, Rest.POSSIBLE): (
        "The steps ran out before LOLA settled. It often settles where F is not 0, so the residual may never fall "
        "to tol. For an equilibrium, use sos with a small enough alpha, or give solve no optimizer."
    ),
    (Status.STALLED, Rest.POSSIBLE): (
        "LOLA has stopped moving. It often settles where F is not 0, the more so the larger alpha is, and sos does "
        "not. If sos stops too, the steps are lost in rounding: use a larger learning rate or a larger tol."
    ),
    (Status.MAX_STEPS, Rest.UNEXPECTED): (
        "The steps ran out before the residual fell to tol. If it is still falling, raise max_steps or the "
        "learning rate. If not, lower the learning rate, change alpha, or give solve no optimizer."
    ),
    **{(Status.DIVERGED, rest): f"The residual blew up, or it or a loss is not finite. {_OVERSHOOT}" for rest in Rest},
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
        w: The last point, shaped as the start. For a method without rates, the last that was accepted.
        status: A `Status`. Under `jit` or `vmap` it is an integer array, which compares equal to one.
        steps: The updates made before the run ended.
        residual: ‖F(w)‖₂, or with strategy sets the norm of the natural residual w − P(w − F(w)). With
            constraints it covers those too, each divided by the length of its gradient.
        trace: With `record_every`, the fields `steps`, `w` and `residual` of the recorded iterates, each
            with a leading axis. The first is the start and the last is the end.
        evaluations: Every evaluation of F that the call made, probes, rejected trials and tests included. A product
            with H or Hᵀ counts as one, and a Jacobian as d. On samples, the checks on the exact game do not count.
        multipliers: `.inequalities` and `.equalities`, shaped as those functions' values, for the Lagrangian
            f + λ·g + μ·c. Each is `None` if the game has no such constraints.
        own_multipliers: The same for `own_inequalities` and `own_equalities`. Each mirrors the players, with `None`
            for a player who has none.

    Example:
        >>> solution = lrsga.solve(lrsga.games.paper(), lrsga.multi_lrsga(0.2), record_every=10)
        >>> solution.status.name, solution.trace.steps[:3].tolist()
        ('CONVERGED', [0, 10, 20])
    """

    w: PyTree
    status: Status | jax.Array
    steps: jax.Array
    residual: jax.Array
    trace: Trace | None = None
    evaluations: jax.Array = None  # type: ignore[assignment]  # the loop counts them, and fills this in
    multipliers: Multipliers = Multipliers()  # noqa: RUF009
    own_multipliers: Multipliers = Multipliers()  # noqa: RUF009
    _breach: jax.Array | None = dataclasses.field(default=None, repr=False)
    _origin: str = dataclasses.field(default="", repr=False, metadata={"static": True})
    _verdict: jax.Array | None = dataclasses.field(default=None, repr=False)
    _note: str = dataclasses.field(default="", repr=False, metadata={"static": True})
    _rest: jax.Array | None = dataclasses.field(default=None, repr=False)
    _worst: jax.Array | None = dataclasses.field(default=None, repr=False)
    _is_exact: jax.Array | None = dataclasses.field(default=None, repr=False)
    _is_sparse: bool = dataclasses.field(default=False, repr=False, metadata={"static": True})
    _is_sampled: bool = dataclasses.field(default=False, repr=False, metadata={"static": True})
    _culprits: jax.Array | None = dataclasses.field(default=None, repr=False)  # of the breach, as a flat mask
    _is_second_try: jax.Array | None = dataclasses.field(default=None, repr=False)
    _sizes: Sizes | None = dataclasses.field(default=None, repr=False)  # for a warm start

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        if np.ndim(self.status):
            raise ValueError("This is a batch of solutions. Pick one with jax.tree.map(lambda x: x[i], solutions).")
        status = Status(int(self.status))
        text = status.message
        if self._verdict is not None:
            text = _MESSAGES_WITHOUT_RATES.get(
                (status, Verdict(int(self._verdict))), _MESSAGES_WITHOUT_RATES[status, None]
            )
            if status != Status.CONVERGED and self._worst is not None and self._worst >= 0:
                text = f"The point is not stationary, and {self._name(int(self._worst))} is furthest off. {text}"
            exact = "the exact step on a sparse H" if self._is_sparse else "the exact step"
            text += f" The method was {exact if self._is_exact else 'implicit_lrsga'}."
        elif self._is_sampled and status == Status.MAX_STEPS:
            text = _IN_A_CLOUD
        elif self._rest is not None:
            text = _SHAPING_MESSAGES.get((status, Rest(int(self._rest))), text)
        if self._is_second_try:
            text += f" {_SECOND_TRY}"
        if self._breach == Breach.INFEASIBLE:
            text = _INFEASIBLE.format(names=self._culprit_names())
        elif self._breach == Breach.BLOCKED and status != Status.CONVERGED:
            text = f"{_BLOCKED.format(names=self._culprit_names())} {text}"
        elif self._breach == Breach.VIOLATED and status != Status.CONVERGED:
            text += f" {_VIOLATED.format(names=self._culprit_names())}"
        if status == Status.STALLED and self.residual.dtype != np.float64 and has_float64():
            text += f" {_FLOAT64}"
        return f"{self._origin or text} {self._note}".strip()

    def _name(self, coordinate: int) -> str:
        """Of a variable or a constraint, by its flat coordinate."""
        players = Players.of(self.w)
        if coordinate < players.dimension:
            player = players.names[players.owners[coordinate]]
            return f"the variable {players.coordinate_name(coordinate)} of player {player}"
        return (
            f"the constraint {constraint_name(self.multipliers, self.own_multipliers, coordinate - players.dimension)}"
        )

    def _culprit_names(self) -> str:
        assert self._culprits is not None
        indices = np.flatnonzero(self._culprits).tolist()
        names = [constraint_name(self.multipliers, self.own_multipliers, index) for index in indices[:_MOST_NAMED]]
        names += [f"{len(indices) - len(names)} more"] if len(indices) > len(names) else []
        return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
