"""From the local picture to the second-order answers: Nash, stable, and what the theorem says of given rates."""

from typing import NamedTuple

import numpy as np

from lrsga_jax._analysis import spectra
from lrsga_jax._analysis.diagnose.local import LocalGame
from lrsga_jax._analysis.flat import LARGEST_DENSE
from lrsga_jax._analysis.spectra import Operator


class Verdict(NamedTuple):
    answer: bool | None  # None: it cannot be decided
    reason: str
    player: str | None = None


def _symmetric(operator: Operator) -> Operator:
    return (operator + operator.T) / 2


def _skew(operator: Operator) -> Operator:
    return (operator - operator.T) / 2


def _can_descend(local: LocalGame, direction: np.ndarray, value: float) -> bool:
    """Whether negative curvature survives the constraints that the point touches without leaning on them."""
    # A point just short of a constraint keeps a sliver of the curvature `value`, which is only its error.
    length, least = 10 * local.closeness * local.reach, max(local.slack, -value / 20)
    for sign in (1, -1):
        move = local.free @ (local.flat.project(local.point + sign * length * direction) - local.point)
        if np.linalg.norm(move) > length / 100 and move @ (local.jacobian @ move) < -least * (move @ move):
            return True
    return False


def _lowest_own(local: LocalGame, symmetric: Operator, rows: slice) -> tuple[float, np.ndarray]:
    """A player's lowest curvature and its direction, along the constraints that bind them."""
    block, size = spectra.diagonal_block(symmetric, rows), rows.stop - rows.start

    def padded(vector: np.ndarray) -> np.ndarray:
        return np.pad(vector, (rows.start, len(local.point) - rows.stop))

    if not len(local.binding):
        value, vector = spectra.lowest(block, local.size)
        return value, padded(vector)
    # The multipliers' columns, and not their rows, since those leave out what binds only the others.
    if spectra.is_dense(symmetric):
        normals = local.jacobian[rows, local.binding].T
    else:
        value = spectra.lowest(block, local.size)[0]
        if value > local.slack or size > LARGEST_DENSE or local.flat.problem.is_mixed.any():
            return value, np.zeros_like(local.point)  # the constraints may block a way down, so none is given
        block, normals = _formed(local, rows)
    _, singular, directions = np.linalg.svd(normals, full_matrices=len(normals) < size)
    along = directions[np.count_nonzero(singular > local.closeness) :].T
    if not along.size:
        return np.inf, np.zeros_like(local.point)
    value, vector = spectra.lowest(along.T @ block @ along, local.size)
    return value, padded(along @ vector)


def _formed(local: LocalGame, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """In a large game on a box: a player's block of `filled`, and the binding multipliers' columns, a product a row."""
    count, transposed = len(local.point), local.full.T
    is_free = (local.free @ np.ones(count))[rows] > 1 / 2
    kept = np.r_[np.arange(count)[rows], local.binding]
    products = np.array([(transposed @ np.eye(1, count, row)[0])[kept] for row in range(rows.start, rows.stop)])
    block, columns = np.split(products * is_free[:, None], [len(is_free)], axis=1)
    return _symmetric(block * is_free) + local.size * np.diag(~is_free), columns.T


def _is_confined(local: LocalGame, rows: slice) -> bool:
    """Whether a player's set ends within the moves of `_is_convex`."""
    far = np.zeros_like(local.point)
    far[rows] = 100 * local.reach * np.random.RandomState(0).choice([-1, 1], rows.stop - rows.start)
    return all(
        np.abs(local.flat.project(local.point + end) - local.point).max() <= 2 * local.reach for end in (far, -far)
    )


def _is_convex(local: LocalGame, rows: slice, lowest: float) -> bool:
    """Whether a player's loss is linear in their own strategy, or quadratic with no way down, as far as moves show."""
    draws, reach = np.random.RandomState(0), local.reach
    steepness = np.abs([local.full @ draws.standard_normal(len(local.point)) for _ in range(3)])[:, rows].max()
    rounding = 64 * local.players.epsilon * (np.abs(local.gradient[rows]).max() + steepness * reach)
    if not rounding and not _is_confined(local, rows):  # an indifferent player, or a slope that has underflowed
        return False
    is_linear = is_quadratic = True
    for length in reach * np.array([0.03, 0.3, 1, 1, 2]):
        for sign in (1, -1):
            move = np.zeros_like(local.point)
            move[rows] = sign * length * draws.standard_normal(rows.stop - rows.start)
            moved = local.flat.project(local.point + move)
            change = (local.flat.gradient(moved) - local.gradient)[rows]
            is_linear &= np.abs(change).max() <= rounding
            is_quadratic &= np.abs(change - (local.full @ (moved - local.point))[rows]).max() <= 4 * rounding
        if not (is_linear or is_quadratic):
            return False
    return bool(is_linear or lowest >= -rounding / reach)


def own_curvature(local: LocalGame) -> Verdict:
    """Whether each player sits at a minimum of their own loss, if the point is stationary."""
    symmetric, undecided, is_strict = _symmetric(local.filled), [], True
    minimum = Verdict(True, "each player is at a strict local minimum of their own loss")
    if spectra.lowest(symmetric, local.size)[0] > local.slack:
        return minimum
    for name, rows in zip(local.choosers.names, local.choosers.slices, strict=True):
        if rows.start == rows.stop:
            continue
        value, direction = _lowest_own(local, symmetric, rows)
        if value > local.slack:
            continue
        is_strict = False
        if _is_convex(local, rows, value):
            continue
        if value < -local.slack and _can_descend(local, direction, value):
            return Verdict(False, f"player {name} can improve: their loss curves down", name)
        undecided.append(name)
    if not undecided:
        return (
            minimum
            if is_strict
            else Verdict(True, "each loss is convex in the player's own strategy here, if not strictly")
        )
    names = ", ".join(undecided[:4]) + (", …" if len(undecided) > 4 else "")
    return Verdict(None, f"second order cannot decide for {names}. best_responses looks for a gain")


def stability(local: LocalGame) -> Verdict:
    value, vector = spectra.lowest(_symmetric(local.filled), local.size)
    if value > local.slack:
        return Verdict(True, "S is positive definite")
    if not value >= -local.slack:
        if value < 0 and _can_descend(local, vector, value):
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
