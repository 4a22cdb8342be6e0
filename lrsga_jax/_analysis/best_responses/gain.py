"""From the feasible points that a search has found to a reply and its gain.

Mostly the reply is the point with the lowest loss, and the gain is a difference of two losses. In four cases that
difference misleads:

- The lowest loss is an overflow or a cancellation, as under a feedback rule that explodes. That point is passed over.
- The gain comes only from the error of w, as beside the equilibrium of x·y. The reply then stays close to w.
- A large constant in the loss rounds the difference away. The gain is then the integral of the slope along the move.
- The loss is unbounded below. The gain is then infinite.
"""

from typing import NamedTuple

import numpy as np

from lrsga_jax._analysis.best_responses.descent import Point
from lrsga_jax._analysis.best_responses.problem import OwnProblem
from lrsga_jax._analysis.best_responses.refinement import restored

LOSS_ROUNDING = 64  # spacings of a loss within which two values of it may be equal
_SAFETY = 16  # the bound on a gain's error, over its likely size
_DOUBTFUL = 1e6  # times what is at stake, from which a gain may be an overflow
_MOST_INTEGRATED = 128  # replies
_NODES = 24, 17  # of two rules of Gauss, whose difference shows the error


class Reply(NamedTuple):
    x: np.ndarray
    gain: float
    rounding: float  # how far the gain may be off


def reply_among(problem: OwnProblem, candidates: list[Point]) -> Reply:
    """The candidates are feasible and include w itself. The likely minima come first."""
    here = problem.here
    size = problem.region.sizes.max()
    stake = abs(here.loss) + size * problem.force

    def lowest(points: list[Point]) -> Point:
        ranked = sorted(points, key=lambda point: point.loss)
        return next(one for one in ranked if here.loss - one.loss <= _DOUBTFUL * stake or _is_approached(problem, one))

    best = lowest(candidates)
    is_open = np.isinf(problem.region.upper - problem.region.lower).any()
    if is_capped := is_open and _is_only_error(problem, best):
        candidates = candidates + restored(problem, problem.at(np.clip(best.x, here.x - size, here.x + size)))
        best = lowest([point for point in candidates if np.abs(point.x - here.x).max() <= 2 * size])
    reply = Reply(best.x, here.loss - best.loss, LOSS_ROUNDING * problem.epsilon * abs(here.loss))
    is_blurred = reply.rounding > problem.epsilon**0.75 * size * problem.force
    if is_blurred and np.isfinite(reply.gain) and not is_capped:
        ties = [point for point in candidates if abs(point.loss - best.loss) <= reply.rounding]
        reply = _by_slopes(problem, [best, *ties[:_MOST_INTEGRATED]], reply.rounding)
    if reply.gain <= reply.rounding / _SAFETY:
        return Reply(problem.w[problem.rows], 0.0, reply.rounding)
    if not is_capped and _is_unbounded(problem, reply, size, stake):
        return reply._replace(gain=np.inf)
    return reply


def _is_approached(problem: OwnProblem, point: Point) -> bool:
    """Whether the loss is low just short of the point too, or just short of where it stops being finite."""
    here = problem.here
    move = point.x - here.x
    # The shares of the move up to which the loss is known to be finite, and from which it is not.
    low = float(np.isfinite(point.loss))
    high = 1.0
    while high - low > 4 * problem.epsilon * high > 1e-300:
        middle = (low + high) / 2
        if np.isfinite(problem.at(here.x + middle * move).loss):
            low = middle
        else:
            high = middle
    shares = low * np.linspace(1, 1 - problem.epsilon**0.5, 12)
    return bool((problem.at(here.x + np.outer(shares, move)).loss < here.loss).all())


def _is_only_error(problem: OwnProblem, best: Point) -> bool:
    """Whether the gain comes from a slope that a tiny change of the others' strategies would undo.

    Beside the equilibrium of x·y, each player's loss falls without end, however small the other's error is.
    """
    here = problem.here
    move = best.x - here.x
    if not 0 < here.loss - best.loss <= -4 * here.slope @ move:
        return False
    nudges = max(1e-5, problem.epsilon**0.5) * np.maximum(problem.deviations.sizes, np.abs(problem.w))
    nudges[problem.rows] = 0
    return any(other.here.slope @ move >= 0 for other in problem.nudged(nudges))


def _by_slopes(problem: OwnProblem, ties: list[Point], rounding: float) -> Reply:
    """The best of points whose losses are equal to `rounding`, by integrals of the slope, which holds no constant."""
    here = problem.here
    moves = np.array([point.x - here.x for point in ties])
    differences = np.array([here.loss - point.loss for point in ties])

    def integrals(count: int) -> np.ndarray:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        points = here.x + np.multiply.outer((nodes + 1) / 2, moves)
        slopes = problem.at(np.vstack(points)).slope.reshape(points.shape)
        return -weights / 2 @ (slopes * moves).sum(2)

    fine, coarse = map(integrals, _NODES)
    errors = _SAFETY * np.abs(fine - coarse)
    # Where these disagree, the loss has a jump, or its slope is too rough to integrate.
    is_better = (np.abs(fine - differences) <= rounding) & (errors < rounding)
    gains = np.where(is_better, fine, differences)
    errors = np.where(is_better, errors, rounding)
    index = np.argmax(gains - errors / _SAFETY)
    return Reply(ties[index].x, gains[index], errors[index])


def _is_unbounded(problem: OwnProblem, reply: Reply, size: float, stake: float) -> bool:
    """Whether the loss keeps falling along the move to the reply, or along the large entries of that move."""
    own = problem.here.x
    epsilon = problem.epsilon
    move = reply.x - own
    length = np.abs(move).max()
    distances = np.clip(length, size, size / epsilon) * np.logspace(1, 7, 7)
    for direction in move, move * (np.abs(move) > length / 1000):
        ray = problem.at(own + np.outer(distances, direction / length))
        drops = -np.diff(ray.loss)
        reached = np.abs(ray.x - own).max(1)
        # Each tenfold distance lowers the loss by no less than the last, as even a logarithm does.
        falls = (reached[1:] > 3 * reached[:-1]).all() and (drops > 0).all() and drops[-1] > 0.9 * drops[-3]
        if falls and all(problem.is_feasible(ray.take(index)) for index in range(len(distances))):
            return True
    # Along a slanted valley a ray soon climbs the side, but descent and the implicit step follow it.
    return bool(length > size / epsilon**0.75 and reply.gain > stake / epsilon**0.5)
