"""How steep is the game, and how large are its variables? From differences, so F needs no derivative."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.flat import FlatProblem
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.batches import Batched

Function = Callable[[np.ndarray], np.ndarray]  # F, or a residual
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # rows of points -> their projections, and F there

_PROBES = 3  # each goes both ways, so that a variable on its bound moves too
_RUNG, _RUNGS = 3.0, 28  # the moves that look for a variable's size span 13 decades to either side
_LARGEST_LADDER = 500  # variables, past which their starts have to tell
_BENT = 0.3  # the change of a slope from one rung to the next
_FAINT_BEND = 1e3  # a bend further off than this many of the other sizes is no guide


def _lengths(flat: FlatProblem, x: np.ndarray) -> np.ndarray:
    """Of a probe. They are generous, since a variable's own scale is only guessed."""
    return flat.players.epsilon ** (1 / 3) * np.maximum(1, np.abs(x))


def largest_slope(flat: FlatProblem, function: Function, x: np.ndarray) -> float:
    """About the 2-norm of the function's Jacobian, by the power method."""
    value, largest = function(x), 0.0
    direction = np.random.RandomState(0).standard_normal(len(x))
    for sign in (1, -1) * _PROBES:
        move = flat.project(x + sign * _lengths(flat, x) * direction / np.abs(direction).max()) - x
        change = function(flat.project(x + move)) - value
        if move.any() and change.any() and np.isfinite(change).all():
            largest, direction = max(largest, float(np.linalg.norm(change) / np.linalg.norm(move))), change
    return largest


def row_slopes(flat: FlatProblem, function: Function, x: np.ndarray) -> np.ndarray:
    """Roughly the largest slope of each of the function's entries."""
    value, lengths = function(x), _lengths(flat, x)
    moves = np.random.RandomState(0).standard_normal((_PROBES, len(x))) * lengths
    changes = [function(flat.project(x + sign * move)) - value for move in moves for sign in (1, -1)]
    return np.abs(changes).max(0) / lengths.min()


def projection_and_gradient(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P(x) and F there, which is NaN where the game is undefined."""
    players = problem.players
    w = problem.project(players.unflatten(x))
    return players.flatten(w), jnp.where(problem.is_defined(w), players.flatten(problem.gradient(w)), jnp.nan)


def variable_sizes(problem: Problem) -> np.ndarray:
    """A typical size of each variable, which scales as the user's units do, also for one that starts at zero.

    It is the larger of its start, and of how far it must move from there for F to bend or else to change by its own
    size.
    """
    players = problem.players
    start = np.asarray(players.flatten(problem.join(problem.w0)), float)
    evaluate = functools.partial(Batched(projection_and_gradient, players.dtype), jax.device_put(problem))
    sizes = sizes_by_ladder(evaluate, start, _LARGEST_LADDER)
    for rows in players.slices:
        largest = sizes[rows].max(initial=0) or 1.0
        sizes[rows] = np.where(problem.is_mixed[rows] | (sizes[rows] == 0), largest, sizes[rows])
    return sizes


def sizes_by_ladder(evaluate: Evaluate, start: np.ndarray, most: int) -> np.ndarray:
    """Zero where nothing tells. Of more than the `most` variables, only the start is looked at."""
    (start,), (gradient,) = evaluate(start[None])
    sizes = np.abs(start)
    for j in range(len(start) if len(start) <= most else 0):
        rungs = (sizes[j] or 1.0) * _RUNG ** np.arange(-_RUNGS, _RUNGS + 1)
        with np.errstate(all="ignore"):
            axis = np.arange(len(start)) == j
            sides = [evaluate(start + np.outer(sign * rungs, axis)) for sign in (1, -1)]
            bend, reach = np.min(
                [_lengths_along(points[:, j] - start[j], values - gradient, gradient) for points, values in sides], 0
            )
        known = max(sizes[j], reach if rungs[0] < reach < np.inf else 0)  # a shorter one was not seen
        sizes[j] = known if bend == np.inf else max(sizes[j], min(bend, _FAINT_BEND * known or np.inf))
    return sizes


def _lengths_along(moves: np.ndarray, changes: np.ndarray, gradient: np.ndarray) -> tuple[float, float]:
    """The least move at which a straight row of F bends, and the least at which one changes by its own size."""
    slopes = changes / moves[:, None]
    is_straight = np.abs(np.diff(slopes, axis=0)) < _BENT * np.abs(slopes[1:])
    is_straight[1:] &= is_straight[:-1].copy()  # twice in a row, which rounding hardly is
    bends = (np.cumsum(is_straight, 0) > 1) & ~is_straight
    reaches = np.abs(gradient / slopes[:-1])[is_straight & (gradient != 0)]
    return np.abs(moves[1:])[bends.any(1)].min(initial=np.inf), reaches.min(initial=np.inf)
