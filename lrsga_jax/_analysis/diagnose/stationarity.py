"""The test of stationarity as `diagnose` asks it: does a stationary point lie within the allowed distance?"""

import numpy as np

from lrsga_jax._analysis.diagnose.local import LocalGame
from lrsga_jax._analysis.diagnose.verdicts import Verdict
from lrsga_jax._optimizers.implicit.control import FAINT
from lrsga_jax._solve.solver import DEFAULT_TOL

_TRIALS = 20  # of the exact step, in search of a root that Newton's step has missed


def stationarity(local: LocalGame) -> Verdict:
    flat, point, found = local.flat, local.point, local.stationarity
    if (np.abs(local.given - point) > local.allowed).any():
        return Verdict(False, "the point lies outside the strategy sets")
    distance = f"a Newton step would move it by {np.linalg.norm(found.step):.1e}"
    if found.is_rounding:
        is_short = (np.abs(found.step) <= local.allowed).all()
        return Verdict(True, distance if is_short else "what is left of the slope is rounding")
    if found.is_small and (found.is_near or local.is_beside_zero):
        return Verdict(True, distance)
    # Beside a curve of equilibria H is all but singular, and Newton's step may run along the curve.
    root = flat.root_from(point, _TRIALS) if found.is_small else None
    if root is not None and (np.abs(root - point) <= local.allowed).all():
        return Verdict(True, f"a stationary point lies within {np.linalg.norm(root - point):.1e}")
    usual = np.nan_to_num(np.abs(flat.gradient(flat.start)).sum(), posinf=0)
    faint = min(DEFAULT_TOL, 2 * max(local.players.epsilon, FAINT) * usual)
    if flat.stationarity(point, local.sizes, faint, local.closeness).is_small:
        return Verdict(True, "the slope has all but vanished, though its root may lie at infinity")
    choosers = local.choosers
    if found.worst >= choosers.dimension:
        return Verdict(False, "a constraint is neither met nor idle")
    reason = distance if found.is_small else "the losses still slope here"
    return Verdict(False, reason, choosers.names[choosers.owners[found.worst]])
