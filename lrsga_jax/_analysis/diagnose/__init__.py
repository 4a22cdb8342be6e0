"""`diagnose`: what kind of point a run has found."""

import dataclasses
import functools
import math
import textwrap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lrsga_jax._analysis.diagnose import verdicts
from lrsga_jax._analysis.diagnose.local import LocalGame
from lrsga_jax._analysis.diagnose.shared import SharedPoint
from lrsga_jax._analysis.diagnose.stationarity import stationarity
from lrsga_jax._analysis.diagnose.verdicts import Verdict
from lrsga_jax._analysis.flat import LARGEST_DENSE, FlatProblem
from lrsga_jax._common.checks import check_scalar, is_traced
from lrsga_jax._game.game import Game, check_game, has_constraints
from lrsga_jax._game.mesh import leaving_mesh, off_mesh
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.points import checked_point
from lrsga_jax._game.problem import Problem

_UNDEFINED = "the point or a loss is not finite here"


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """What kind of point this is. It prints as a short report. An answer of `None` means undecided.

    Attributes:
        is_stationary: No player can improve to first order.
        is_local_nash: Each player is at a local minimum of their own loss.
        is_stable: The point is stationary, H is invertible and S ⪰ 0.
        improving_player: One who could lower their loss, named by their index in w, such as `"w[0]"`.
        residual: As in `Solution`.
        rotation: ‖A‖₂/(‖A‖₂ + ‖S‖₂): 0 in a potential game, and 1 for pure rotation.
        contraction: ‖DT‖₂ of the frozen map at the given rates. The theorem needs it below 1.
        spectral_radius: That of DT. Below 1, the frozen map converges locally.
        step_condition: ητ(h − 1)‖H‖₂. The theorem needs it below 1.

    Example:
        >>> diagnosis = lrsga.diagnose(lrsga.games.false_attractor(), (0.0, 0.0))
        >>> diagnosis.is_stationary, diagnosis.is_local_nash, diagnosis.improving_player
        (True, False, 'w[0]')
    """

    is_stationary: bool
    is_local_nash: bool | None
    is_stable: bool | None
    improving_player: str | None
    residual: float
    rotation: float
    contraction: float | None = None
    spectral_radius: float | None = None
    step_condition: float | None = None
    _reasons: tuple[str, ...] = dataclasses.field(default=("", "", ""), repr=False)
    _dimension: int = dataclasses.field(default=0, repr=False)
    _is_blocked: bool = dataclasses.field(default=False, repr=False)
    _frozen_map: Callable[[float, float], tuple[float, float, float]] | None = dataclasses.field(
        default=None, repr=False, compare=False
    )

    def __copy__(self) -> "Diagnosis":
        return self

    def __deepcopy__(self, memo: object) -> "Diagnosis":
        return self

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_frozen_map": None}  # it holds compiled code

    def __str__(self) -> str:
        words = {True: "yes", False: "no", None: "undecided"}
        answers = {"stationary": self.is_stationary, "local Nash": self.is_local_nash, "stable": self.is_stable}
        rows = [
            (name, f"{words[answer]}: {why}")
            for (name, answer), why in zip(answers.items(), self._reasons, strict=True)
        ]
        rows.append(("residual", f"{self.residual:.2e}"))
        if math.isfinite(self.rotation):
            rows.append(("rotation", f"{self.rotation:.2f} (0 is a potential game, 1 is pure rotation)"))
        if self._is_blocked:
            rows.append(("constraints", "some are active, so all this is about the feasible directions"))
        if self.contraction is not None and self.step_condition is not None:
            met = bool(self.is_stable) and self.contraction < 1 and 0 < self.step_condition < 1
            rows += [
                ("contraction", f"{self.contraction:.6g} (spectral radius {self.spectral_radius:.6g})"),
                ("step condition", f"{self.step_condition:.3g}"),
                (
                    "theorem",
                    "both conditions are met, by a local estimate"
                    if met
                    else "does not apply: it needs a stable point, τ > 0 and both numbers below 1. "
                    "The method may converge all the same",
                ),
            ]
        return "\n".join(
            textwrap.fill(text, 96, initial_indent=f"{name:<16}", subsequent_indent=" " * 16) for name, text in rows
        )


@leaving_mesh()
def diagnose(game: Game, w: PyTree, *, learning_rate: float | None = None, tau: float | None = None) -> Diagnosis:
    """Say whether a point is stationary, a local Nash point and stable, from the game's second derivatives.

    With active constraints it judges on the feasible directions. Past 2000 variables it does not form H.
    A point counts as stationary when a root lies within 1e-4 of each variable's size (3.5e-4 in float32). That size is
    its value or, near zero, its value at the game's start, up to 1. The scale of the losses does not matter.
    It also counts where `solve` would stop: at the limit of precision, or where the slope has faded away.

    With constraints it finds the multipliers itself, and the numbers describe the game in which they play too.

    Args:
        game: The game.
        w: The point, such as `solve(...).w`.
        learning_rate, tau: Give both to check the convergence theorem's two conditions at this point.

    Example:
        >>> game = lrsga.games.paper()
        >>> diagnosis = lrsga.diagnose(game, lrsga.solve(game, lrsga.multi_lrsga(0.2)).w, learning_rate=1e-3, tau=1.0)
        >>> diagnosis.is_local_nash, diagnosis.is_stable, round(diagnosis.contraction, 5)
        (True, True, 0.99861)
    """
    check_game(game)
    if is_traced((w, game)):
        raise TypeError("diagnose needs concrete values, so call it outside jit, vmap and grad.")
    if (learning_rate is None) != (tau is None):
        raise TypeError("Give diagnose both learning_rate and tau, or neither.")
    if learning_rate is not None:
        check_scalar(learning_rate, "learning_rate")
        check_scalar(tau, "tau")
    game = off_mesh(game)
    w = checked_point(game, off_mesh(w), "w")
    local, first, nash, stable = local_verdicts(
        game, FlatProblem(Problem.of(game, Players.of(w).cast(game.w0)).unconstrained()), w
    )
    residual = float(scipy.linalg.norm(local.flat.residual(local.point), check_finite=False))  # NumPy's would overflow
    if not local.is_finite or first.reason == _UNDEFINED:
        reasons = (first.reason,) * 3
        return Diagnosis(bool(first.answer), nash.answer, stable.answer, None, residual, math.nan, _reasons=reasons)
    frozen_map = functools.partial(verdicts.frozen_map, local)
    rates = (None, None, None) if learning_rate is None or tau is None else frozen_map(float(learning_rate), float(tau))
    return Diagnosis(
        bool(first.answer),
        nash.answer,
        stable.answer,
        nash.player,
        residual,
        verdicts.rotation(local),
        contraction=rates[0],
        spectral_radius=rates[1],
        step_condition=rates[2],
        _reasons=(first.reason, nash.reason, stable.reason),
        _dimension=local.players.dimension,
        _is_blocked=local.is_blocked,
        _frozen_map=frozen_map,
    )


class Findings(NamedTuple):
    local: LocalGame  # with constraints, of the game in which the multipliers play too
    stationary: Verdict
    nash: Verdict
    stable: Verdict


def local_verdicts(game: Game, flat: FlatProblem, w: PyTree, assume_stationary: bool = False) -> Findings:
    """`flat` is the game without its constraints."""
    local = LocalGame(flat, w)
    if not (np.isfinite(local.given).all() and flat.problem.is_defined(flat.players.unflatten(local.point))):
        return Findings(local, *[Verdict(False, _UNDEFINED)] * 3)
    if not local.is_finite:
        first = Verdict(not flat.residual(local.point).any(), "F or its derivative is not finite here")
        return Findings(local, first, *[first._replace(answer=None if first.answer else False)] * 2)
    if has_constraints(game) and (np.abs(local.given - local.point) <= local.allowed).all():
        shared = SharedPoint(local, game)
        return Findings(shared.local(in_users_units=True), *_shared_verdicts(shared, assume_stationary))
    return Findings(local, *_verdicts(local, assume_stationary))


def _denied(first: Verdict) -> tuple[Verdict, Verdict, Verdict]:
    reason = f"player {first.player} can improve" if first.player else "it is not feasible"
    return first, first._replace(reason=reason), first._replace(reason="it is not stationary")


def _verdicts(local: LocalGame, assume_stationary: bool = False) -> tuple[Verdict, Verdict, Verdict]:
    """Stationary, local Nash and stable."""
    first = Verdict(True, "") if assume_stationary else stationarity(local)
    return (first, verdicts.own_curvature(local), verdicts.stability(local)) if first.answer else _denied(first)


def _shared_verdicts(shared: SharedPoint, assume_stationary: bool) -> tuple[Verdict, Verdict, Verdict]:
    if len(shared.broken) and not assume_stationary:
        return _denied(Verdict(False, f"the point breaks {shared.constraints.description(int(shared.broken[0]))}"))
    found, count = _verdicts(shared.local(in_users_units=False), assume_stationary), shared.plain.players.count
    if found[0].answer or not shared.touches_shared or count == 1:
        return found
    if count * shared.shared_count > LARGEST_DENSE:
        reason = "it is not the variational equilibrium, but may be another. best_responses looks for a gain"
        return found[0], Verdict(None, reason), found[2]
    first, nash, _ = apart = _verdicts(shared.separated().local(in_users_units=False))
    if not first.answer:
        return apart
    reason = "but only with multipliers that differ between the players, so it is not the variational equilibrium"
    return Verdict(True, reason), nash, Verdict(False, "play with shared multipliers leaves it")
