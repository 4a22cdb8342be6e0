"""Whether a stationary point lies close by. Unlike the residual, that ignores the scale of the losses."""

import numpy as np

from lrsga_jax._analysis.diagnosis.local import LocalGame
from lrsga_jax._analysis.diagnosis.verdicts import Verdict
from lrsga_jax._optimizers.implicit.control import FAINT

# A Newton step leaves less than 1/e of F on its way to a root, and more on its way out of a pole.
_SHRINKAGE = 0.35


def stationarity(local: LocalGame) -> Verdict:
    if (np.abs(local.given - local.point) > local.allowed).any():
        return Verdict(False, "the point lies outside the strategy sets")
    verdict = _by_newton(local)
    reason = None if verdict.answer else _why_nothing_is_left(local)
    return verdict if reason is None else Verdict(True, reason)


def _by_newton(local: LocalGame) -> Verdict:
    newton, epsilon, allowed = local.newton, local.players.epsilon, local.allowed
    floor = (local.closeness**2 + 8 * epsilon) * local.scale * np.maximum(1, np.linalg.norm(local.point))
    if local.is_blocked:  # the blocked part of F leaves its rounding in the free part
        floor += 8 * epsilon * np.linalg.norm(local.gradient)
    if np.linalg.norm(newton.unexplained) > floor and local.is_degenerate:  # the root may lean on that constraint
        floor += local.closeness / 10 * local.scale * local.reach
    leeway = _leeway(local, allowed)
    close, distance = (np.abs(newton.offset) <= allowed).all(), np.linalg.norm(newton.offset)
    blame = np.log(np.abs(newton.residual) + 1e-300) - np.log(leeway + 1e-290)
    if (
        np.linalg.norm(newton.unexplained) > floor
        or (np.abs(newton.unexplained) > (0.1 if newton.is_truncated else 10) * leeway).any()
    ):
        reason = "the losses still slope here"
    elif close and not _root_is_there(local, allowed):
        reason, blame = "the losses curve sharply here, but their slope does not vanish nearby", np.abs(newton.residual)
    else:
        reason = f"a Newton step would move it by {distance:.1e}"
        if close:
            return Verdict(True, reason)
    choosers = local.choosers
    return Verdict(False, reason, choosers.names[choosers.owners[blame[: choosers.dimension].argmax()]])


def _why_nothing_is_left(local: LocalGame) -> str | None:
    """The two ends that `solve` accepts with no root in sight: the precision's floor, and a slope that fades away."""
    flat, point, gradient, epsilon = local.flat, local.point, local.gradient, local.players.epsilon
    sizes, draws = np.maximum(1, np.abs(point)), np.random.RandomState(0)

    def response(length: float) -> np.ndarray:
        moves = length * sizes * draws.uniform(0.5, 1, (4, len(point))) * draws.choice([-1, 1], (4, len(point)))
        changes = [flat.gradient(flat.project(point + sign * move)) - gradient for move in moves for sign in (1, -1)]
        return np.abs(np.nan_to_num(changes, posinf=0, neginf=0)).max(0)

    slopes = response(epsilon ** (1 / 3)) / epsilon ** (1 / 3) + np.abs(gradient)
    step = np.ones_like(point)  # γ, on each player's own scale
    for rows in local.players.slices:
        step[rows] = 1 / ((slopes / sizes)[rows].max(initial=0) or 1.0)
    trial = (point - step * gradient).astype(local.players.dtype)
    projected = flat.project(trial.astype(float))
    left = np.abs(np.where(projected == trial, gradient, (point - projected) / step))
    rounding = 32 * epsilon * np.where(projected == trial, slopes, sizes / step)
    unexplained = left > rounding + np.minimum(4 * response(4 * epsilon), 2 * epsilon**0.6 * slopes)
    if not unexplained.any():
        return "what is left of the slope is rounding"
    usual = max(slopes.sum(), np.nan_to_num(np.abs(flat.gradient(flat.start)).sum(), posinf=0))
    if left[unexplained].max() <= min(1e-6, 2 * max(epsilon, FAINT) * usual):
        return "the slope has all but vanished, though its root may lie at infinity"
    return None


def _leeway(local: LocalGame, allowed: np.ndarray) -> np.ndarray:
    """How much each entry of the residual can change by rounding, or by a move of the allowed size."""
    draws = np.random.RandomState(0)
    changes = [local.full @ (allowed * draws.standard_normal(len(allowed))) for _ in range(6)]
    leeway = np.abs(changes + [local.free @ change for change in changes]).max(0)
    projected = local.newton.residual != local.gradient
    rounding = 8 * local.players.epsilon * (local.reach / local.step + np.abs(local.gradient).max())
    return leeway + projected * rounding


def _root_is_there(local: LocalGame, allowed: np.ndarray) -> bool:
    """Follow the Newton step. Beside the pole of a logarithm it is tiny too, but leads to no root."""
    offset = local.newton.free_offset
    if not (size := np.abs(offset / allowed).max()):
        return True
    expected = local.filled @ offset
    expected = expected / (length := np.linalg.norm(expected) or 1.0)
    for factor in np.geomspace(1, max(2 / size, 2), 12):
        moved = local.flat.project(local.point - factor * offset)
        left = (local.flat.residual(moved, local.step) - local.newton.unexplained) @ expected / length
        if left <= (_SHRINKAGE if factor == 1 else 0):
            return True
    # A set that stops the move has the stationary point on its boundary.
    return bool(np.linalg.norm(moved - local.point) < factor * np.linalg.norm(offset) / 2)
