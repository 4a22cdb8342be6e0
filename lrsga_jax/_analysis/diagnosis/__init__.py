"""`diagnose`: what kind of point a run has found."""

import functools
import math

import numpy as np

from lrsga_jax._analysis.diagnosis import verdicts
from lrsga_jax._analysis.diagnosis.flat import FlatGame
from lrsga_jax._analysis.diagnosis.local import LocalGame
from lrsga_jax._analysis.diagnosis.report import Diagnosis
from lrsga_jax._analysis.diagnosis.stationarity import stationarity
from lrsga_jax._common.checks import check_scalar, is_traced
from lrsga_jax._game.game import Game, check_game, checked_point, is_defined, project
from lrsga_jax._game.players import Players, PyTree


def diagnose(game: Game, w: PyTree, *, learning_rate: float | None = None, tau: float | None = None) -> Diagnosis:
    """Say whether a point is stationary, a local Nash point and stable, from the game's second derivatives.

    With active constraints it judges on the feasible directions. Past 2000 variables it forms no matrix.
    A point counts as stationary when a Newton step finds a root within 1e-4 × max(1, |w_j|) of each coordinate
    (3.5e-4 in float32). So the scale of the losses does not matter, but tiny variables need larger units.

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
    w = checked_point(game, w, "w")
    local = LocalGame(FlatGame(game, Players.of(w)), w)
    residual = float(np.linalg.norm(local.flat.residual(local.point)))
    defined = bool(np.isfinite(local.given).all() and is_defined(game, project(game, w)))
    if not (defined and local.is_finite):
        stationary = defined and residual == 0
        answer = None if stationary else False
        reason = "F or its derivative is not finite here" if defined else "the point or a loss is not finite here"
        return Diagnosis(stationary, answer, answer, None, residual, math.nan, _reasons=(reason,) * 3)

    first = stationarity(local)
    if first.answer:
        nash, stable = verdicts.own_curvature(local), verdicts.stability(local)
    else:
        reason = f"player {first.player} can improve" if first.player else "it is not feasible"
        nash, stable = first._replace(reason=reason), first._replace(reason="it is not stationary")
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
