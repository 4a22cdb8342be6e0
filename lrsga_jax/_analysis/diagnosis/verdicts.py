"""From the local picture to the second-order answers: Nash, stable, and what the theorem says of given rates."""

from typing import NamedTuple

import numpy as np

from lrsga_jax._analysis.diagnosis import spectra
from lrsga_jax._analysis.diagnosis.local import LocalGame
from lrsga_jax._analysis.diagnosis.spectra import Operator


class Verdict(NamedTuple):
    answer: bool | None  # None: it cannot be decided
    reason: str
    player: str | None = None


def _symmetric(operator: Operator) -> Operator:
    return (operator + operator.T) / 2


def _skew(operator: Operator) -> Operator:
    return (operator - operator.T) / 2


def _can_descend(local: LocalGame, direction: np.ndarray) -> bool:
    """Whether negative curvature survives the constraints that the point touches without leaning on them."""
    length = 10 * local.closeness * local.reach
    for sign in (1, -1):
        move = local.free @ (local.flat.project(local.point + sign * length * direction) - local.point)
        if np.linalg.norm(move) > length / 100 and move @ (local.jacobian @ move) < -local.slack * (move @ move):
            return True
    return False


def own_curvature(local: LocalGame) -> Verdict:
    """Whether each player sits at a minimum of their own loss, if the point is stationary."""
    symmetric, undecided = _symmetric(local.filled), []
    minimum = Verdict(True, "each player is at a strict local minimum of their own loss")
    if spectra.lowest(symmetric, local.size)[0] > local.slack:
        return minimum
    for name, rows in zip(local.players.names, local.players.slices, strict=True):
        if rows.start == rows.stop:
            continue
        value, vector = spectra.lowest(spectra.diagonal_block(symmetric, rows), local.size)
        if value < -local.slack and _can_descend(local, np.pad(vector, (rows.start, len(local.point) - rows.stop))):
            return Verdict(False, f"player {name} can improve: their loss curves down by {-value:.3g}", name)
        if not value > local.slack:
            undecided.append(name)
    if not undecided:
        return minimum
    names = ", ".join(undecided[:4]) + (", …" if len(undecided) > 4 else "")
    return Verdict(
        None,
        f"second order cannot decide for {names}. The point is Nash if each of these losses is convex in "
        "the player's own strategy, as a linear one is",
    )


def stability(local: LocalGame) -> Verdict:
    value, vector = spectra.lowest(_symmetric(local.filled), local.size)
    if value > local.slack:
        return Verdict(True, "S is positive definite")
    if not value >= -local.slack:
        if value < 0 and _can_descend(local, vector):
            return Verdict(False, f"S has the eigenvalue {value:.3g}")
        return Verdict(None, "the lowest eigenvalue of S on the feasible directions was not found")
    invertible = spectra.is_invertible(local.filled, local.slack)
    words = {True: "H is invertible", False: "H is singular", None: "H may be singular"}[invertible]
    return Verdict(invertible, f"S is positive semidefinite and {words}, to within {local.slack:.0e}")


def rotation(local: LocalGame) -> float:
    if local.scale <= 16 * local.players.epsilon * local.size:
        return 0.0
    skew, symmetric = spectra.norm(_skew(local.jacobian)), spectra.norm(_symmetric(local.jacobian))
    return skew / (skew + symmetric)


def frozen_map(local: LocalGame, learning_rate: float, tau: float) -> tuple[float, float, float]:
    """‖DT‖₂, the spectral radius of DT, and ητ(h − 1)‖H‖₂, where DT = I − η(I − τA)H."""
    jacobian = local.jacobian
    derivative = local.free - learning_rate * (jacobian - tau * (_skew(jacobian) @ jacobian))
    others = np.count_nonzero(local.players.sizes) - 1
    return (
        spectra.norm(derivative),
        spectra.spectral_radius(derivative),
        float(learning_rate * tau * others * local.scale),
    )
