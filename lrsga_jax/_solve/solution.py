"""What a run gives back, and the words for it."""

import dataclasses
import enum
from typing import NamedTuple

import jax
import numpy as np

from lrsga_jax._common.checks import has_float64
from lrsga_jax._common.linear import Array, namespace
from lrsga_jax._game.constraints import Breach, Multipliers, constraint_name
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.reason import Reason, first_of
from lrsga_jax._optimizers.shaping import Rest
from lrsga_jax._solve.solver import Progress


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
        return _MESSAGES[Reason(10 * self + 10)]

    def __str__(self) -> str:
        return self.name


def status_of(reason: Array) -> Array:
    """A run that is not over counts as out of steps."""
    return namespace(reason).where(reason == Reason.RUNNING, Status.MAX_STEPS, reason // 10 - 1).astype("int8")


_CHECK = "best_responses and diagnose check whether the point is a Nash equilibrium."
_NO_EQUILIBRIUM = "The game may have no equilibrium, or none that gradient play reaches from this start."
_GAVE_UP = (
    f"The run could make no more progress, and gave up. {_NO_EQUILIBRIUM} Play may cycle, or F may jump or be noisy. "
    "Try another start, or strategy sets that keep w where the losses make sense. If a loss has an entropy or a "
    "logarithm of probabilities, write those as the softmax of logits."
)
_MESSAGES = {
    Reason.STATIONARY: f"The point has passed the test of stationarity. {_CHECK}",
    Reason.TOLERANCE: f"The residual fell to tol. {_CHECK}",
    Reason.TAIL: (
        "F has faded until nothing was left to resolve, but w was still moving. The equilibrium may lie at infinity, "
        f"as with softmax logits. {_CHECK}"
    ),
    Reason.OUT_OF_STEPS: (
        "The steps ran out. If the residual is still falling, raise max_steps or the learning rate. If not, lower the "
        "learning rate, change the method's other rate, or give solve no optimizer."
    ),
    Reason.BLEW_UP: (
        "The residual blew up, it or a loss is not finite, or the method could not solve for its step. Lower the "
        "learning rate, or give solve no optimizer. If the losses are undefined somewhere, give the game projections "
        "and a start where they are defined."
    ),
    Reason.ESCAPED: (
        f"Play ran away: w grew without bound. {_NO_EQUILIBRIUM} Check the signs, since each player minimises "
        "their loss. Then try another start, or bound the strategies."
    ),
    Reason.UNDEFINED: "F or a loss is not finite at the start. Start where the losses and their slopes are finite.",
    Reason.INFEASIBLE: (
        "The constraints cannot all hold within the strategy sets, so the game is infeasible (near this point, if they "
        "are not convex). The conflict lies in {names}. Relax one, and check the signs: g(w) <= 0."
    ),
    Reason.LOST: (
        "The steps are lost in rounding. If the residual is already small, use a larger tol, or tol=None. If not, the "
        "learning rate is too small to move w, or so large that the method has a false resting point. "
        "Adam and RMSProp have such points on a set like the simplex, unless scale_by_multi_lrsga comes before them."
    ),
    Reason.FLOOR: _GAVE_UP,
    Reason.STUCK: _GAVE_UP,
    Reason.PLATEAU: (
        "F and its slope have vanished here, as they do by underflow far out on a tail, so nothing is known about this "
        "point. Start nearer to where the losses vary, or lower the learning rate."
    ),
    Reason.ABOVE_TOL: (
        "The point is as stationary as the precision allows, but its residual is above tol. Use a larger tol, "
        "or tol=None, which accepts such a point."
    ),
    Reason.IN_A_CLOUD: (
        "The steps ran out before the exact game's residual was small enough. On samples that is usual: at a constant "
        "rate a run ends in a cloud around the equilibrium. A falling rate, a larger batch or the averaged iterate "
        "gets closer."
    ),
    Reason.AT_REST: (
        "The run has settled where F is not 0, because the terms of opponent shaping cancel F there. That is usual for "
        "LOLA, whose resting points need not be equilibria, and running on will not change it. For an equilibrium, use "
        "sos with a small enough alpha, or give solve no optimizer."
    ),
    Reason.MAY_REST: (
        "LOLA has not reached an equilibrium. It often settles where F is not 0, the more so the larger alpha is. "
        "For an equilibrium, use sos with a small enough alpha, or give solve no optimizer."
    ),
    Reason.LOOKED_TOO_FAR: (
        "The residual blew up, or it or a loss is not finite. Lower the learning rate or alpha: a look-ahead that is "
        "too long turns F around."
    ),
    Reason.BLOCKED: (
        "At the last point {names} cannot hold, whatever the owners do alone. An own constraint does not bind the "
        "other players. If it should, state it as a shared one."
    ),
}
_VIOLATED = "The last point breaks {names}, so check that the constraints can all hold."
_FLOAT64 = "More precision may help: use float64 (jax.config.update('jax_enable_x64', True))."
_MOST_NAMED = 5


class Trace(NamedTuple):
    """The recorded iterates. Slots past the end of the run hold step −1 and NaN."""

    steps: jax.Array
    w: PyTree
    residual: jax.Array


def joined(traces: list[Trace]) -> Trace:
    """One after the other. That is done on the host, where a new length compiles nothing."""
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), *traces)


class Ending(NamedTuple):
    """What the message of a run is made of."""

    reason: jax.Array
    worst: jax.Array  # the coordinate that the last test found furthest off, or −1
    culprits: jax.Array  # a flat mask of the broken constraints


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
            with H or Hᵀ counts as one, and a Jacobian as d. For an optimizer with rates it is the method's own work, so
            the test at its end does not count, and on samples neither do the checks on the exact game.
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
    _ending: Ending | None = dataclasses.field(default=None, repr=False)
    _note: str = dataclasses.field(default="", repr=False, metadata={"static": True})  # which ends the message

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        check_single(self)
        status = Status(int(self.status))
        if self._ending is None:
            return self._note or status.message
        reason, worst, culprits = self._ending
        sentences = [_MESSAGES[Reason(int(reason))]]
        if status != Status.CONVERGED and culprits.any():
            sentences += [] if "{names}" in sentences[0] else [_VIOLATED]
            sentences = [sentence.format(names=self._names(culprits)) for sentence in sentences]
        if status == Status.STALLED and reason != Reason.ABOVE_TOL and worst >= 0:
            sentences.insert(0, f"The point is not stationary, and {self._name(int(worst))} is furthest off.")
        if (
            status == Status.STALLED
            and reason != Reason.AT_REST
            and self.residual.dtype != np.float64
            and has_float64()
        ):
            sentences.append(_FLOAT64)
        return " ".join([*sentences, self._note]).strip()

    def _name(self, coordinate: int) -> str:
        """Of a variable or a constraint, by its flat coordinate."""
        players = Players.of(self.w)
        if coordinate < players.dimension:
            player = players.names[players.owners[coordinate]]
            return f"the variable {players.coordinate_name(coordinate)} of player {player}"
        return (
            f"the constraint {constraint_name(self.multipliers, self.own_multipliers, coordinate - players.dimension)}"
        )

    def _names(self, culprits: jax.Array) -> str:
        indices = np.flatnonzero(culprits).tolist()
        names = [constraint_name(self.multipliers, self.own_multipliers, index) for index in indices[:_MOST_NAMED]]
        names += [f"{len(indices) - len(names)} more"] if len(indices) > len(names) else []
        return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def check_single(solution: Solution) -> None:
    """Refuse the batch that `vmap` gives."""
    if np.ndim(solution.status):
        raise ValueError("This is a batch of solutions. Pick one with jax.tree.map(lambda x: x[i], solutions).")


def solution_of(
    problem: Problem,
    progress: Progress,
    worst: Array,
    evaluations: Array,
    note: str,
    is_sampled: bool = False,
    rest: Array = None,
) -> Solution:
    """A run's end, with x for `w`. `rest` is what LOLA or SOS says of it."""
    reason = progress.reason
    status = status_of(reason)
    is_short = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    breach, culprits = problem.breach(progress.x)
    wordings = {
        Reason.BLOCKED: (breach == Breach.BLOCKED) & (status != Status.CONVERGED),
        Reason.IN_A_CLOUD: is_sampled & (status == Status.MAX_STEPS),
    }
    if rest is not None:
        wordings[Reason.AT_REST] = is_short & (rest == Rest.REACHED)
        wordings[Reason.MAY_REST] = is_short & (rest == Rest.POSSIBLE)
        wordings[Reason.LOOKED_TOO_FAR] = status == Status.DIVERGED
    ending = Ending(first_of(wordings, reason), worst, culprits)
    return Solution(
        progress.x, status, progress.steps, progress.residual, evaluations=evaluations, _ending=ending, _note=note
    )


class FlatTrace(NamedTuple):
    """A trace in flat coordinates, for figures and tables."""

    players: Players
    steps: np.ndarray
    w: np.ndarray
    residual: np.ndarray


def flat_trace(solution: Solution) -> FlatTrace:
    trace = solution.trace
    if trace is None:
        raise ValueError("This solution has no trace. Call solve with record_every=1, or larger to thin it.")
    check_single(solution)
    players = Players.of(solution.w)
    columns = trace.steps, jax.vmap(players.flatten)(trace.w), trace.residual
    return FlatTrace(players, *(np.asarray(column)[np.asarray(trace.steps) >= 0] for column in columns))
