"""Whether a stationary point lies close by. Unlike the residual, that ignores the scale of the losses."""

import numpy as np

from lrsga_jax._analysis.diagnosis.local import LocalGame
from lrsga_jax._analysis.diagnosis.verdicts import Verdict

# A Newton step leaves less than 1/e of F on its way to a root, and more on its way out of a pole.
_SHRINKAGE = 0.35


def stationarity(local: LocalGame) -> Verdict:
    newton, epsilon = local.newton, local.players.epsilon
    allowed = local.closeness * np.maximum(1, np.abs(local.point))
    if (np.abs(local.given - local.point) > allowed).any():
        return Verdict(False, "the point lies outside the strategy sets")

    floor = (local.closeness**2 + 8 * epsilon) * local.scale * np.maximum(1, np.linalg.norm(local.point))
    if local.is_blocked:  # the blocked part of F leaves its rounding in the free part
        floor += 8 * epsilon * np.linalg.norm(local.gradient)
    leeway = _leeway(local, allowed)
    close, distance = (np.abs(newton.offset) <= allowed).all(), np.linalg.norm(newton.offset)
    blame = np.log(np.abs(newton.residual) + 1e-300) - np.log(leeway + 1e-290)
    if np.linalg.norm(newton.unexplained) > floor or (np.abs(newton.unexplained) > 10 * leeway).any():
        reason = "the losses still slope here"
    elif close and not _root_is_there(local, allowed):
        reason, blame = "the losses curve sharply here, but their slope does not vanish nearby", np.abs(newton.residual)
    else:
        reason = f"a Newton step would move it by {distance:.1e}"
        if close:
            return Verdict(True, reason)
    return Verdict(False, reason, local.players.names[local.players.owners[blame.argmax()]])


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
