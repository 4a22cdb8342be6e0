"""`best_responses`: what each player could gain by changing their own strategy alone.

`problem.py` poses each player's own problem, and `search.py` finds feasible points with a low loss. This module chooses
the reply among them. Mostly that is the point with the lowest loss, and the gain is a difference of two losses. In four
cases that difference misleads:

- The lowest loss is an overflow or a cancellation, as under a feedback rule that explodes. That point is passed over.
- The gain comes only from the error of w, as beside the equilibrium of x·y. The reply then stays close to w.
- A large constant in the loss rounds the difference away. The gain is then the integral of the slope along the move.
- The loss is unbounded below. The gain is then infinite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from lrsga_jax._analysis.best_responses import search
from lrsga_jax._analysis.best_responses.problem import Deviations, OwnProblem, Point, own_problems
from lrsga_jax._game.game import Game, has_losses, leaving_mesh
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.points import problem_at
from lrsga_jax._solve.host.flat import Vector

_SAFETY = 16  # the bound on a gain's error, over its likely size
_DOUBTFUL = 1e6  # times what is at stake, from which a gain may be an overflow
_MOST_INTEGRATED = 128  # replies
_NODES = 24, 17  # of two rules of Gauss, whose difference shows the error


class Reply(NamedTuple):
    x: Vector
    gain: float
    rounding: float  # how far the gain may be off


class BestResponses(NamedTuple):
    """The result of `best_responses`, whose docstring lists the fields."""

    w: PyTree
    gains: jax.Array
    nash_conv: jax.Array


@leaving_mesh()
def best_responses(game: Game, w: PyTree) -> BestResponses:
    """Find each player's best reply to w, within their set, their own constraints and the shared ones.

    A gain disproves that w is a Nash equilibrium, since the reply is feasible and attains it. Where a player's
    problem is convex, as in finite games, the gain is exact. If the reply lies on kinks of `abs`, `max` or a norm, that
    holds to about six digits in float64, and for up to 200 variables. Elsewhere it is the best of about fifty
    descents, so finding none is evidence and not proof.

    Args:
        game: A game with losses.
        w: A feasible point, such as `solve(game).w`.

    Returns:
        An object with `w` (each player's reply to the given point), `gains` (one a player, in the order of
        `jax.tree.leaves`, so a dict is sorted by key) and `nash_conv`, their sum. A loss that is unbounded below
        has the gain `inf`, and the reply is then some point on the way down.

    Example:
        >>> pennies, heads = lrsga.games.matrix_game(), jnp.array([1.0, 0.0])
        >>> best = lrsga.best_responses(pennies, (heads, heads))
        >>> best.gains.tolist(), best.w[0].tolist()
        ([2.0, 0.0], [0.0, 1.0])
    """
    game, problem, w = problem_at(game, w, "best_responses")
    if not has_losses(game):
        raise ValueError(
            "This game was given by its gradient alone, so it has no losses and no gains. "
            "Build it from losses, or use diagnose, which needs only the gradient."
        )
    players = problem.primal
    with np.errstate(all="ignore"):
        replies = [*map(best_reply, own_problems(Deviations(game, problem), w))]
    gains = jnp.array([reply.gain for reply in replies], players.dtype)
    point = players.unflatten(np.concatenate([reply.x for reply in replies]))
    return BestResponses(jax.device_put(point), gains, gains.sum())


def best_reply(problem: OwnProblem) -> Reply:
    here = problem.here
    if not len(here.x):
        return Reply(here.x, 0.0, 0.0)
    candidates = search.candidates(problem)
    size = problem.size
    stake = abs(here.loss) + size * problem.force

    def lowest(points: list[Point]) -> Point:
        ranked = sorted(points, key=lambda point: point.loss)
        return next(one for one in ranked if here.loss - one.loss <= _DOUBTFUL * stake or _is_approached(problem, one))

    best = lowest(candidates)
    is_open = np.isinf(problem.region.upper - problem.region.lower).any()
    if is_capped := is_open and _is_only_error(problem, best):
        candidates += search.restored(problem, problem.at(best.x.clip(here.x - size, here.x + size)))
        best = lowest([point for point in candidates if abs(point.x - here.x).max() <= 2 * size])
    reply = Reply(best.x, here.loss - best.loss, problem.rounding)
    is_blurred = reply.rounding > problem.epsilon**0.75 * size * problem.force
    if is_blurred and np.isfinite(reply.gain) and not is_capped:
        ties = [point for point in candidates if abs(point.loss - best.loss) <= reply.rounding]
        reply = _by_slopes(problem, [best, *ties[:_MOST_INTEGRATED]])
    if reply.gain <= reply.rounding / _SAFETY:
        return reply._replace(x=problem.w[problem.rows], gain=0.0)
    if not is_capped and _is_unbounded(problem, reply, stake):
        return reply._replace(gain=np.inf)
    return reply


def _is_approached(problem: OwnProblem, point: Point) -> bool:
    """Whether the loss is low just short of the point too, or just short of where it stops being finite."""
    here = problem.here
    move = point.x - here.x

    def side(share: float) -> float:
        """Positive where the loss is finite, and negative elsewhere."""
        return np.isfinite(problem.at(here.x + share * move).loss) - 0.5

    last = 1 if side(1) > 0 else scipy.optimize.bisect(side, 0, 1, xtol=1e-30, disp=False)
    shares = last * np.linspace(1, 1 - problem.epsilon**0.5, 12)
    return all(problem.at(here.x + np.outer(shares, move)).loss < here.loss)


def _is_only_error(problem: OwnProblem, best: Point) -> bool:
    """Whether the gain comes from a slope that a tiny change of the others' strategies would undo.

    Beside the equilibrium of x·y, each player's loss falls without end, however small the other's error is.
    """
    here = problem.here
    move = best.x - here.x
    if not 0 < here.loss - best.loss <= -4 * here.slope @ move:
        return False
    nudges = max(1e-5, problem.epsilon**0.5) * np.maximum(problem.deviations.sizes, abs(problem.w))
    nudges[problem.rows] = 0
    return any(other.here.slope @ move >= 0 for other in problem.nudged(nudges))


def _by_slopes(problem: OwnProblem, ties: list[Point]) -> Reply:
    """The best of points whose losses are equal to rounding, by integrals of the slope, which holds no constant."""
    here = problem.here
    rounding = problem.rounding
    moves = np.array([point.x - here.x for point in ties])
    differences = np.array([here.loss - point.loss for point in ties])

    def integrals(count: int) -> np.ndarray:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        points = here.x + np.multiply.outer((nodes + 1) / 2, moves)
        slopes = problem.at(np.vstack(points)).slope.reshape(points.shape)
        return -weights / 2 @ (slopes * moves).sum(2)

    fine, coarse = map(integrals, _NODES)
    errors = _SAFETY * abs(fine - coarse)
    # Where these disagree, the loss has a jump, or its slope is too rough to integrate.
    is_better = (abs(fine - differences) <= rounding) & (errors < rounding)
    gains = np.where(is_better, fine, differences)
    errors = np.where(is_better, errors, rounding)
    index = np.argmax(gains - errors / _SAFETY)
    return Reply(ties[index].x, gains[index], errors[index])


def _is_unbounded(problem: OwnProblem, reply: Reply, stake: float) -> bool:
    """Whether the loss keeps falling along the move to the reply, or along the large entries of that move."""
    own = problem.here.x
    size = problem.size
    epsilon = problem.epsilon
    move = reply.x - own
    length = abs(move).max()
    distances = np.clip(length, size, size / epsilon) * np.logspace(1, 7, 7)
    for direction in move, move * (abs(move) > length / 1000):
        ray = problem.at(own + np.outer(distances, direction / length))
        drops = -np.diff(ray.loss)
        reached = abs(ray.x - own).max(1)
        # Each tenfold distance lowers the loss by no less than the last, as even a logarithm does.
        falls = all(reached[1:] > 3 * reached[:-1]) and all(drops > 0) and drops[-1] > 0.9 * drops[-3]
        if falls and all(problem.is_feasible(ray.take(index)) for index in range(len(distances))):
            return True
    # Along a slanted valley a ray soon climbs the side, but descent and the implicit step follow it.
    return length > size / epsilon**0.75 and reply.gain > stake / epsilon**0.5
