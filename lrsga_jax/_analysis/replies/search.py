"""The search for one player's best reply."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from lrsga_jax._analysis.region import Region
from lrsga_jax._analysis.replies import extremes, kinks
from lrsga_jax._analysis.replies.descent import descend_within
from lrsga_jax._analysis.replies.own_game import Deviation
from lrsga_jax._analysis.replies.problem import Found, OwnProblem

_SAMPLES = 1024  # looked at, of which the best and some others start a descent
_DESCENTS = 16  # of each kind
_SAMPLE_NUMBERS = 2**21
LOSS_ROUNDING = 64  # spacings
_MOST_INTEGRATED, _NODES = 64, 24


class Reply(NamedTuple):
    x: np.ndarray
    gain: float
    rounding: float  # how far that may be off


def best_reply(problem: OwnProblem, deviation: Deviation) -> Reply:
    players, epsilon = problem.players, problem.players.epsilon
    rows = players.slices[deviation.player]
    own, start = (
        np.pad(np.asarray(x[rows], float), (0, problem.widest - len(x[rows]))) for x in (deviation.w, problem.start)
    )
    typical = np.pad(problem.sizes[rows], (0, problem.widest - players.sizes[deviation.player]), "edge")
    here = problem.at(deviation, own[None])
    if not np.isfinite(here.loss[0]):
        raise ValueError(
            f"The loss of {players.names[deviation.player]} is not finite at w, so there is no gain to measure."
        )

    def project(x: np.ndarray) -> np.ndarray:
        return problem.at(deviation, x).x

    region, random = Region.of(project, own, typical, epsilon), np.random.RandomState(0)
    size, count = float(region.sizes.max()), int(np.clip(_SAMPLE_NUMBERS // players.dimension, 4 * _DESCENTS, _SAMPLES))
    # Zero is where a player drops out, and where softmax logits are not saturated.
    special, edges = (
        problem.at(deviation, np.array([own, start, 0 * own, own / 10])),
        problem.at(deviation, region.edges),
    )
    samples = problem.at(deviation, project(region.draw(count, random)))
    slopes = np.abs(samples.slope).max(1)
    force = float(np.median(slopes[np.isfinite(slopes)])) if np.isfinite(slopes).any() else 0.0

    def most_promising(found: Found, count: int) -> Found:
        merit = found.loss + 10 * force * problem.violations(found.values)
        return found.take(np.argsort(merit, kind="stable")[:count])

    starts = (
        special + most_promising(edges, _DESCENTS) + most_promising(samples, _DESCENTS) + samples.take(slice(_DESCENTS))
    )
    ends, rested = descend_within(problem, deviation, np.unique(starts.x, axis=0), size, force or 1.0)
    if not (rested.all() and np.ptp(ends.loss) <= LOSS_ROUNDING * epsilon * np.abs(ends.loss).max()):
        # Again from around the best: nearer zero frees logits that saturated wrongly, and further out ends them.
        leader = most_promising(ends, 1).x
        again, again_rested = descend_within(
            problem, deviation, leader * [[1], [2], [8], [0.3], [0.1], [0.01]], size, force or 1.0
        )
        ends, rested = ends + again, np.concatenate([rested, again_rested])
    candidates = problem.feasible(ends) + here + problem.feasible(special + edges + samples)

    # Descent can come to rest too soon: on a kink, or where the variables are in unlike units.
    leader = most_promising(ends, 1)
    pushed = (
        leader.x - size * np.sign(leader.slope) if problem.is_box else leader.x - size * leader.slope / (force or 1.0)
    )
    is_settled = problem.constraints is None and bool(
        (np.abs(project(pushed) - leader.x) <= 4 * epsilon * np.abs(leader.x)).all()
    )
    if not is_settled:
        leaders = np.array([leader.x[0], own])
        solved, converged = problem.polished(deviation, leaders)
        polished = problem.at(deviation, np.concatenate([solved, leaders]))
        # A reply that just misses an inequality meets it a little way back towards w.
        back = own + (polished.x - own)[:, None] * (1 - np.geomspace(epsilon, 0.1, 40))[:, None]
        candidates = problem.feasible(polished + problem.at(deviation, back.reshape(-1, len(own)))) + candidates
        if not converged[0] and problem.widest <= kinks.LARGEST:
            candidates += _along_kinks(problem, deviation, here, candidates, region, samples)

    stake = abs(here.loss[0]) + size * (force or 1.0)
    best = extremes.believable_best(problem, deviation, here, candidates, stake)
    is_open = not np.isfinite(region.upper - region.lower).all()
    if is_capped := is_open and extremes.is_only_error(problem, deviation, here, best):
        near = candidates + problem.feasible(problem.at(deviation, np.clip(best.x, own - size, own + size)))
        near = near.take(np.abs(near.x - own).max(1) <= 2 * size)
        best = extremes.believable_best(problem, deviation, here, near, stake)
    gain, rounding = float(here.loss[0] - best.loss[0]), LOSS_ROUNDING * epsilon * abs(float(here.loss[0]))
    if (
        rounding > epsilon**0.75 * float((region.sizes * np.nan_to_num(np.median(np.abs(samples.slope), 0))).sum()) > 0
        and np.isfinite(gain)
        and not is_capped
    ):
        ties = candidates.take(np.abs(candidates.loss - best.loss[0]) <= rounding).take(slice(_MOST_INTEGRATED))
        best, gain, rounding = _best_by_slopes(problem, deviation, here, best + ties, rounding)
    length = rows.stop - rows.start
    if gain <= rounding / 16:
        return Reply(own[:length], 0.0, rounding)
    if not is_capped and extremes.is_unbounded(problem, deviation, here, best, size, stake):
        gain = np.inf
    return Reply(best.x[0, :length], gain, rounding)


def _along_kinks(
    problem: OwnProblem, deviation: Deviation, here: Found, known: Found, region: Region, samples: Found
) -> Found:
    best = known.take([np.argmin(np.where(np.isfinite(known.loss), known.loss, np.inf))])
    sizes = np.maximum(region.sizes, np.abs(best.x[0]))
    if problem.is_box:
        directions = np.diag(sizes)[:, region.upper > region.lower]
    else:
        moves = np.nan_to_num((samples.x - here.x) / sizes, posinf=0, neginf=0)
        directions = sizes[:, None] * scipy.linalg.orth(moves.T, problem.players.epsilon**0.5)
    return kinks.along_kinks(problem, deviation, best, directions, sizes) if directions.size else best


def _best_by_slopes(
    problem: OwnProblem, deviation: Deviation, here: Found, ties: Found, rounding: float
) -> tuple[Found, float, float]:
    """A large constant in the loss rounds its differences away. The integral of the slope along the move has none.

    Gives the best of the replies, its gain, and how far that may be off.
    """
    moves = ties.x - here.x

    def integrals(count: int) -> np.ndarray:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        points = here.x + moves[:, None] * ((nodes + 1) / 2)[:, None]
        slopes = problem.at(deviation, points.reshape(-1, moves.shape[1])).slope.reshape(points.shape)
        return -np.einsum("n,knd,kd->k", weights / 2, slopes, moves)

    plain, integrated = here.loss[0] - ties.loss, integrals(_NODES)
    errors = np.abs(integrated - integrals(_NODES - 7))
    # Where the two disagree, the loss has a jump or the slope is too rough to integrate.
    is_better = (np.abs(integrated - plain) <= rounding) & (errors < rounding / 16)
    gains, errors = np.where(is_better, integrated, plain), np.where(is_better, 16 * errors, rounding)
    index = int(np.argmax(gains - errors / 16))
    return ties.take([index]), float(gains[index]), float(errors[index])
