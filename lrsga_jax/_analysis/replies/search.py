"""The search for one player's best reply: look at many points, descend from the best, and polish the leader."""

from typing import NamedTuple

import numpy as np

from lrsga_jax._analysis.region import Region
from lrsga_jax._analysis.replies import extremes, kinks, quadratic
from lrsga_jax._analysis.replies.descent import descend_within
from lrsga_jax._analysis.replies.problem import Deviation, Found, OwnProblem
from lrsga_jax._analysis.replies.restoration import restored

_SAMPLES = 4096  # looked at, of which the best and some others start a descent
_DESCENTS = 16  # of each kind
_SAMPLE_NUMBERS = 2**21
LOSS_ROUNDING = 64  # spacings of a loss within which two values of it may be equal
_BLURRED_DIGITS = 0.75  # a loss is blurred if that is more than ε to this power of what is at stake


class Reply(NamedTuple):
    x: np.ndarray
    gain: float
    rounding: float  # how far that may be off


def best_reply(problem: OwnProblem, deviation: Deviation) -> Reply:
    players, epsilon = problem.players, problem.players.epsilon
    rows, length = problem.slices[deviation.player], players.sizes[deviation.player]
    own, start = (problem.padded(deviation.player, x) for x in (deviation.w, problem.start))
    here = problem.at(deviation, own[None])
    if not np.isfinite(here.loss[0]):
        name = players.names[deviation.player]
        raise ValueError(f"The loss of {name} is not finite at w, so there is no gain to measure.")

    typical = np.pad(problem.sizes[rows], (0, problem.widest - length), "edge")
    region = Region.of(lambda x: problem.at(deviation, x).x, own, typical, epsilon)
    size = float(region.sizes.max())
    count = int(np.clip(_SAMPLE_NUMBERS // players.dimension, 4 * _DESCENTS, _SAMPLES))
    # Zero is where a player drops out, and where softmax logits are not saturated.
    special = problem.at(deviation, np.array([own, start, 0 * own, own / 10]))
    edges = problem.at(deviation, region.edges)
    samples = problem.at(deviation, region.draw(count, np.random.RandomState(0)))
    slopes = np.abs(samples.slope).max(1)
    force = float(np.median(slopes[np.isfinite(slopes)])) if np.isfinite(slopes).any() else 0.0

    def most_promising(found: Found, count: int) -> Found:
        merit = found.loss + 10 * force * problem.violations(found.values)
        return found.take(np.argsort(merit, kind="stable")[:count])

    starts = special + most_promising(edges, _DESCENTS) + most_promising(samples, _DESCENTS)
    starts += samples.take(slice(_DESCENTS))
    ends, rested = descend_within(problem, deviation, np.unique(starts.x, axis=0), region.sizes, force or 1.0)
    have_met = len(ends.x) == 1 and len(problem.is_signed) > 0
    if not (have_met or (rested.all() and np.ptp(ends.loss) <= LOSS_ROUNDING * epsilon * np.abs(ends.loss).max())):
        # Again from around the best: nearer zero frees logits that saturated wrongly, and further out ends them.
        again = most_promising(ends, 1).x * [[1], [2], [8], [0.3], [0.1], [0.01]]
        ends += descend_within(problem, deviation, again, region.sizes, force or 1.0)[0]
    candidates = problem.feasible(ends) + here + problem.feasible(special + edges + samples)

    # Descent can come to rest too soon: on a kink, or where the variables are in unlike units.
    leader = most_promising(ends, 1)
    if not _is_cornered(problem, deviation, leader, size):
        matters = np.asarray((starts + ends).terms.any(0))
        polished, has_converged = _polished(problem, deviation, np.array([leader.x[0], own]), region, matters)
        candidates = polished + candidates
        if not has_converged and problem.widest <= kinks.LARGEST:
            candidates += kinks.best_along_kinks(problem, deviation, candidates, region, samples)

    stake = abs(here.loss[0]) + size * (force or 1.0)
    best = extremes.believable_best(problem, deviation, here, candidates, stake)
    is_open = not np.isfinite(region.upper - region.lower).all()
    if is_capped := is_open and best.loss[0] < here.loss[0] and extremes.is_only_error(problem, deviation, here, best):
        near = candidates + problem.feasible(problem.at(deviation, np.clip(best.x, own - size, own + size)))
        near = near.take(np.abs(near.x - own).max(1) <= 2 * size)
        best = extremes.believable_best(problem, deviation, here, near, stake)
    gain, rounding = float(here.loss[0] - best.loss[0]), LOSS_ROUNDING * epsilon * abs(float(here.loss[0]))
    if rounding > epsilon**_BLURRED_DIGITS * size * force > 0 and np.isfinite(gain) and not is_capped:
        rivals = problem.feasible(ends) + candidates  # the distinct minima first, since only so many are integrated
        ties = best + rivals.take(np.abs(rivals.loss - best.loss[0]) <= rounding)
        best, gain, rounding = extremes.best_by_slopes(problem, deviation, here, ties, rounding)
    if gain <= rounding / extremes.SAFETY:
        return Reply(own[:length], 0.0, rounding)
    if not is_capped and extremes.is_unbounded(problem, deviation, here, best, size, stake):
        gain = np.inf
    return Reply(best.x[0, :length], gain, rounding)


def _is_cornered(problem: OwnProblem, deviation: Deviation, found: Found, size: float) -> bool:
    """Whether the player's set cancels a long push down the slope, as at the best action of a table."""
    if problem.constraints is not None:
        return False
    push = np.sign(found.slope) if problem.is_box else found.slope / (np.abs(found.slope).max() or 1.0)
    moved, epsilon = problem.at(deviation, found.x - size * push).x, problem.players.epsilon
    # A clip is exact. Actions that tie, as in a mixed equilibrium, do so only to rounding.
    rounding = 4 * epsilon * np.abs(found.x) if problem.is_box else LOSS_ROUNDING * epsilon * size
    return bool((np.abs(moved - found.x) <= rounding).all())


def _polished(
    problem: OwnProblem, deviation: Deviation, starts: np.ndarray, region: Region, matters: np.ndarray
) -> tuple[Found, bool]:
    """Feasible points near the minima that these two lead to, the leader and w, and whether the method converged."""
    own, has_converged = starts[1], False
    if quadratic.suits(problem, matters):
        runs = [quadratic.minimised(problem, deviation, start, region, matters) for start in starts]
        ends, has_converged = np.array([end for end, _ in runs]), any(converged for _, converged in runs)
    if not has_converged:
        ends, (has_converged, _) = problem.polished(deviation, starts, matters)
    polished = problem.at(deviation, np.concatenate([ends, starts]))
    if not problem.is_signed.all():
        polished += restored(problem, deviation, ends[0]) + restored(problem, deviation, ends[1])
    # A reply that just misses an inequality meets it a little way back towards w.
    back = own + (polished.x - own)[:, None] * (1 - np.geomspace(problem.players.epsilon, 0.1, 40))[:, None]
    return problem.feasible(polished + problem.at(deviation, back.reshape(-1, len(own)))), bool(has_converged)
