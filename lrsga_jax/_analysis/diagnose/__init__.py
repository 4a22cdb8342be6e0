"""`diagnose`: what kind of point a run has found.

A point is stationary if the solver's own test finds a root within the allowed distance. It is local Nash if also each
player's own block of S is positive definite, and stable if all of S is positive semidefinite and H is invertible.
An eigenvalue within the `slack` of zero has no known sign. More evaluations of F may then show that a loss is linear or
quadratic, and otherwise the answer is `None`.

`local.py` supplies H on the feasible directions, and any multipliers. This module turns those into verdicts, adds the
numbers that the paper's theorem asks about, and words the report.
"""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import scipy.linalg

from lrsga_jax._analysis.diagnose import spectra
from lrsga_jax._analysis.diagnose.local import Extended, Point, Restricted
from lrsga_jax._common.checks import check_scalar
from lrsga_jax._game.constraints import SHARED
from lrsga_jax._game.game import Game, has_constraints, leaving_mesh, replaced
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.points import problem_at
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.derivatives import Derivative, derivative_of
from lrsga_jax._solve.host.flat import LARGEST_FORMED, FlatProblem, Vector

_WAY_BACK = 0.9 ** np.arange(256)  # shares of a variable's way, at which a vanished slope is looked up
_VANISHED = 200  # spacings of what a slope has been. The solver leaves a tail at half of this.


@dataclass(frozen=True)
class Diagnosis:
    """What kind of point this is. It prints as a short report. An answer of `None` means undecided.

    Attributes:
        is_stationary: No player can improve to first order.
        is_local_nash: Each player is at a local minimum of their own loss.
        is_stable: The point is stationary, H is invertible and S ⪰ 0.
        improving_player: One who could lower their loss, named by their index in w, such as `"w[0]"`.
        residual: As in `Solution`.
        rotation: ‖A‖₂/(‖A‖₂ + ‖S‖₂): 0 in a potential game, and 1 for pure rotation. The multipliers of active
            constraints play too, and add rotation.
        contraction: ‖DT‖₂ of the frozen map at the given rates. The theorem needs it below 1.
        spectral_radius: That of DT. Below 1, the frozen map converges locally.
        step_condition: ητ(h − 1)‖H‖₂. The theorem needs it below 1.

    Example:
        >>> diagnosis = lrsga.diagnose(lrsga.games.false_attractor(), (0.0, 0.0))
        >>> diagnosis.is_stationary, diagnosis.is_local_nash, diagnosis.improving_player
        (True, False, 'w[0]')
    """

    is_stationary: bool | None
    is_local_nash: bool | None
    is_stable: bool | None
    improving_player: str | None
    residual: float
    rotation: float
    contraction: float | None = None
    spectral_radius: float | None = None
    step_condition: float | None = None
    _verdicts: tuple = field(default=(), repr=False)  # the three answers with their reasons
    _dimension: int = field(default=0, repr=False)  # of H
    _is_blocked: bool = field(default=False, repr=False)  # whether a constraint is active
    # From a learning rate and a τ to the last three numbers above. Figures draw the theory with it.
    _frozen_map: Callable | None = field(default=None, repr=False, compare=False)
    _problem: Any = field(default=None, repr=False, compare=False)  # by which a figure knows a sweep of this game

    def __getstate__(self) -> dict:
        """A pickle leaves out what holds compiled code."""
        return vars(self) | {"_frozen_map": None, "_problem": None}

    def __deepcopy__(self, memo: object = None) -> "Diagnosis":
        """A copy keeps it."""
        return self

    __copy__ = __deepcopy__

    def __str__(self) -> str:
        rows = dict(zip(("stationary", "local Nash", "stable"), map(str, self._verdicts), strict=False))
        rows["residual"] = f"{self.residual:.2e}"
        if math.isfinite(self.rotation):
            rows["rotation"] = f"{self.rotation:.2f} (0 is a potential game, 1 is pure rotation)"
            if self._problem is not None and self._problem.constraints is not None:
                rows["rotation"] += ", with the multipliers as one more player"
        if self._is_blocked:
            rows["constraints"] = "some are active, so all this is about the feasible directions"
        if self.contraction is not None and self.step_condition is not None:
            rows["contraction"] = f"{self.contraction:.6g} (spectral radius {self.spectral_radius:.6g})"
            rows["step condition"] = f"{self.step_condition:.3g}"
            rows["theorem"] = (
                "both conditions are met, by a local estimate"
                if self.is_stable and self.contraction < 1 and 0 < self.step_condition < 1
                else "does not apply: it needs a stable point, τ > 0 and both numbers below 1. "
                "The method may converge all the same"
            )
        return "\n".join(
            textwrap.fill(text, 96, initial_indent=f"{name:<16}", subsequent_indent=" " * 16)
            for name, text in rows.items()
        )


@leaving_mesh()
def diagnose(game: Game, w: PyTree, *, learning_rate: float | None = None, tau: float | None = None) -> Diagnosis:
    """Say whether a point is stationary, a local Nash point and stable, from the game's second derivatives.

    With active constraints it judges on the feasible directions. Past 2000 variables it does not form H.
    A point counts as stationary when a root lies within 1e-4 of each variable's size (3.5e-4 in float32). That size is
    its value or, near zero, its value at the game's start, up to 1. The scale of the losses does not matter.
    The test is that of `solve`. Where a loss has levelled off on its way down and no root is near, it is undecided.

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
    game, problem, x = problem_at(game, w, "diagnose")
    if (learning_rate is None) != (tau is None):
        raise TypeError("Give diagnose both learning_rate and tau, or neither.")
    if learning_rate is not None:
        check_scalar(learning_rate, "learning_rate")
        check_scalar(tau, "tau")
    point, verdicts = examine(game, FlatProblem(problem.unconstrained()), x)
    stationary, nash, stable = verdicts
    residual = scipy.linalg.norm(point.flat.residual(point.x), check_finite=False)  # NumPy's would overflow
    answers = stationary.answer, nash.answer, stable.answer, nash.player, float(residual)
    if not (point.is_finite and point.restricted.is_known):
        return Diagnosis(*answers, math.nan, _verdicts=verdicts)
    local = point.restricted
    frozen_map = cache(partial(_frozen_map, local))  # the panels of figures mostly ask at the same points
    theory: tuple[Any, Any, Any] = None, None, None
    if tau is not None:
        theory = frozen_map(*np.array([learning_rate, tau], float))
    return Diagnosis(*answers, _rotation(local), *theory, verdicts, len(point.x), local.is_blocked, frozen_map, problem)


def _rotation(local: Restricted) -> float:
    """‖A‖₂/(‖A‖₂ + ‖S‖₂), or 0 if all of H is rounding."""
    if local.norm <= 16 * local.point.epsilon * local.scale:
        return 0.0
    skew = spectra.norm(local.jacobian - local.jacobian.T)
    return skew / (skew + spectra.norm(local.jacobian + local.jacobian.T))


def _frozen_map(local: Restricted, learning_rate: float, tau: float) -> tuple[float, float, float]:
    """‖DT‖₂, the spectral radius of DT, and ητ(h − 1)‖H‖₂, where DT = I − η(I − τA)H."""
    jacobian = local.jacobian
    skew = (jacobian - jacobian.T) / 2
    derivative = local.free - learning_rate * (jacobian - tau * (skew @ jacobian))
    others = np.count_nonzero(local.point.flat.players.sizes) - 1
    condition = float(learning_rate * tau * others * local.norm)
    return spectra.norm(derivative), spectra.spectral_radius(derivative), condition


class Verdict(NamedTuple):
    answer: bool | None  # None: it cannot be decided
    reason: str
    player: str | None = None  # one who could lower their loss

    def __str__(self) -> str:
        return f"{'undecided' if self.answer is None else 'yes' if self.answer else 'no'}: {self.reason}"


class Verdicts(NamedTuple):
    stationary: Verdict
    nash: Verdict
    stable: Verdict


def examine(game: Game, flat: FlatProblem, x: Vector, leeway: float = 0.0) -> tuple[Point, Verdicts]:
    """`flat` is the game without its constraints. With those, the `Point` is that of the extended game."""
    if flat.problem.projections and derivative_of(flat.problem.projections) is Derivative.NONE:
        # With x64 on, optax's simplex turns float32 into float64, and JAX then refuses its rule for the derivative.
        game = replaced(game, _projections=jax.tree.map(_in_finest_precision, game._projections, is_leaf=callable))
        flat = FlatProblem(Problem.of(game, flat.problem.w0).unconstrained())
    point = Point(flat, x, leeway)
    if not (has_constraints(game) and point.is_finite and point.is_in_sets):
        return point, _verdicts(point)
    extended = Extended(point, game)
    return extended.point(unit=1.0), _verdicts_with_constraints(extended)


def _in_finest_precision(projection: Callable) -> Callable:
    return lambda strategy: projection(optax.tree.cast(strategy, float))


def _verdicts(point: Point) -> Verdicts:
    if not point.is_finite:
        culprit = "F or its derivative" if point.is_defined else "the point or a loss"
        is_root = point.is_defined and not point.flat.residual(point.x).any()
        stationary = Verdict(is_root, f"{culprit} is not finite here")
        unknown = stationary._replace(answer=None) if is_root else stationary
        return Verdicts(stationary, unknown, unknown)
    stationary = stationarity(point)
    if stationary.answer is None:
        return Verdicts(stationary, stationary, stationary)
    if not stationary.answer:
        return _denied(stationary)
    if not point.restricted.is_known:
        unknown = Verdict(None, "JAX's derivative of a projection is untrue here. best_responses looks for a gain")
        return Verdicts(stationary, unknown, unknown)
    return Verdicts(stationary, _local_nash(point.restricted), _stability(point.restricted))


def _denied(stationary: Verdict) -> Verdicts:
    reason = f"player {stationary.player} can improve" if stationary.player else "it is not feasible"
    return Verdicts(stationary, stationary._replace(reason=reason), Verdict(False, "it is not stationary"))


def _verdicts_with_constraints(extended: Extended) -> Verdicts:
    """First with the same multipliers for all players, and if that fails, with their own."""
    constraints = extended.constraints
    if extended.is_broken.any():
        return _denied(Verdict(False, f"the point breaks {constraints.description(int(extended.is_broken.argmax()))}"))
    found = _verdicts(extended.point(extended.force))
    players = extended.plain.flat.players
    is_shared = constraints.owners == SHARED
    if found.stationary.answer is not False or players.count == 1 or not extended.is_touched[is_shared].any():
        return found
    if players.count * is_shared.sum() > LARGEST_FORMED:
        reason = "it is not the variational equilibrium, but may be another. best_responses looks for a gain"
        return found._replace(nash=Verdict(None, reason))
    found = _verdicts(extended.separated().point(extended.force))
    if not found.stationary.answer:
        return found
    reason = "but only with multipliers that differ between the players, so it is not the variational equilibrium"
    return Verdicts(Verdict(True, reason), found.nash, Verdict(False, "play with shared multipliers leaves it"))


def stationarity(point: Point) -> Verdict:
    """Whether the solver's test finds a stationary point within the allowed distance."""
    if not point.is_in_sets:
        return Verdict(False, "the point lies outside the strategy sets")
    flat = point.flat
    x = point.x
    test = point.stationarity
    distance = f"a Newton step would move it by {np.linalg.norm(test.step):.1e}"
    if point.is_near_root():
        return Verdict(True, distance)
    players = flat.problem.primal
    # Where strategies and multipliers both have to move, a player is the more useful answer.
    lengths = (abs(test.step) / point.allowed)[: players.dimension]
    worst = lengths.argmax() if test.worst >= players.dimension and lengths.max() > 1 else test.worst
    if worst >= players.dimension:
        return Verdict(False, "a constraint is neither met nor idle")
    player = players.names[players.owners[worst]]
    slopes = _slopes_on_the_way(flat, x, worst)
    if abs(slopes[0]) > _VANISHED * point.epsilon * abs(slopes).max():
        return Verdict(False, "the losses still slope here" + f", and {distance}" * bool(test.excess < np.inf), player)
    if slopes[(slopes != 0).argmax()] > 0:
        return Verdict(False, "the slope has vanished on a plateau at the top of a loss", player)
    return Verdict(None, "the slope has vanished, but no root is near. It may lie at infinity")


def _slopes_on_the_way(flat: FlatProblem, x: Vector, variable: int) -> Vector:
    """Of its player's loss, as this variable alone goes back to its start, or else to zero. Positive is uphill to x."""
    way = (x - flat.start)[variable] or x[variable] or flat.typical[variable]
    points = np.tile(x, (len(_WAY_BACK), 1))
    points[:, variable] -= (1 - _WAY_BACK) * way
    return np.sign(way) * np.nan_to_num(flat.evaluate(points)[1][:, variable], posinf=0, neginf=0)


def _local_nash(local: Restricted) -> Verdict:
    """Whether each player sits at a minimum of their own loss, if the point is stationary."""
    players = local.point.flat.problem.primal
    reason = "each player is at a strict local minimum of their own loss"
    if local.lowest[0] > local.slack:  # each block of S is then positive definite too
        return Verdict(True, reason)
    undecided = []
    for name, rows in zip(players.names, players.slices, strict=True):
        own = np.r_[rows]
        if not len(own):
            continue
        value, direction = _lowest_own(local, own)
        if value > local.slack:
            continue
        reason = "each loss is convex in the player's own strategy here, if not strictly"
        if _is_convex(local.point, own, value):
            continue
        if value < -local.slack and _can_descend(local, np.bincount(own, direction, len(local.point.x)), value):
            return Verdict(False, f"player {name} can improve: their loss curves down", name)
        undecided.append(name)
    if not undecided:
        return Verdict(True, reason)
    names = ", ".join(undecided[:4]) + (", …" if len(undecided) > 4 else "")
    return Verdict(None, f"second order cannot decide for {names}. best_responses looks for a gain")


def _lowest_own(local: Restricted, own: np.ndarray) -> tuple[float, Vector]:
    """The lowest curvature in a player's `own` coordinates and its direction, along the constraints that bind them."""
    binding = local.point.binding
    nowhere = np.zeros(len(own))
    block = spectra.submatrix(local.symmetric, own, own)
    value, direction = spectra.lowest(block, local.scale)
    if value > local.slack or not len(binding):
        return value, direction
    if len(own) > LARGEST_FORMED:  # the constraints may block the way down, so none is given
        return value, nowhere
    # These are the multipliers' columns of H, and not their rows, since the columns leave out what binds only others.
    normals = spectra.submatrix(local.jacobian.T, binding, own) @ np.eye(len(own))
    _, tangents = scipy.linalg.eigh(normals.T @ normals, subset_by_value=(-np.inf, local.point.closeness**2))
    if not tangents.size:
        return np.inf, nowhere
    value, direction = spectra.lowest(tangents.T @ (block @ tangents), local.scale)
    return value, tangents @ direction


def _is_convex(point: Point, own: np.ndarray, lowest: float) -> bool:
    """Whether a player's loss is linear in their own strategy, or quadratic with no way down, as far as moves show."""
    draws = point.reach * np.random.RandomState(0).standard_normal((10, len(point.x)))
    rounding = 64 * point.epsilon * (abs(point.gradient[own]).max() + abs(point.jacobian @ draws[:3].T)[own].max())
    draws *= np.bincount(own, minlength=len(point.x))  # from here on, the player moves alone
    if not rounding:
        # The player is indifferent, or their slope has underflowed. Moves tell which only if they cover the whole set.
        far = 100 * point.reach * np.sign(draws[0])
        if np.abs([point.feasible(far), point.feasible(-far)]).max() > 2 * point.reach:
            return False
    lengths = np.repeat([0.03, 0.3, 1, 1, 2], 2)
    moves = np.array([point.feasible(move) for move in lengths[:, None] * draws])
    changes = [point.flat.gradient(point.x + move) for move in moves] - point.gradient
    is_linear = abs(changes.T[own]).max() <= rounding
    is_quadratic = abs(changes.T - point.jacobian @ moves.T)[own].max() <= 4 * rounding
    return is_linear or (is_quadratic and lowest >= -rounding / point.reach)


def _can_descend(local: Restricted, direction: Vector, value: float) -> bool:
    """Whether negative curvature survives the constraints that the point touches without leaning on them."""
    length = 10 * local.point.closeness * local.point.reach
    # A point just short of a constraint keeps a sliver of the curvature `value`, which is only its error.
    least = max(local.slack, -value / 20)
    for sign in 1, -1:
        move = local.free @ local.point.feasible(sign * length * direction)
        if np.linalg.norm(move) > length / 100 and move @ (local.jacobian @ move) < -least * (move @ move):
            return True
    return False


def _stability(local: Restricted) -> Verdict:
    value, direction = local.lowest
    if value > local.slack:
        return Verdict(True, "S is positive definite")
    if value >= -local.slack:
        is_invertible = spectra.is_invertible(local.filled, local.slack)
        words = {True: "is invertible", False: "is singular", None: "may be singular"}[is_invertible]
        return Verdict(is_invertible, f"S is positive semidefinite and H {words}, to within {local.slack:.0e}")
    if value < 0 and _can_descend(local, direction, value):  # the value is NaN if ARPACK has failed
        return Verdict(False, f"S has the eigenvalue {value:.3g}")
    return Verdict(None, "the lowest eigenvalue of S on the feasible directions was not found")
