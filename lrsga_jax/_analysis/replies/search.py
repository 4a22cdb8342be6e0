"""The search for one player's best reply."""

from typing import NamedTuple

import numpy as np

from lrsga_jax._analysis.region import Region
from lrsga_jax._analysis.replies import extremes
from lrsga_jax._analysis.replies.descent import descend_within
from lrsga_jax._analysis.replies.problem import Deviation, Found, OwnProblem

_SAMPLES = 1024  # looked at, of which the best and some others start a descent
_DESCENTS = 16  # of each kind
_SAMPLE_NUMBERS = 2**21


class Reply(NamedTuple):
    x: np.ndarray
    gain: float
    loss: float  # before the reply


def best_reply(problem: OwnProblem, deviation: Deviation) -> Reply:
    players, epsilon = problem.players, problem.players.epsilon
    rows = players.slices[deviation.player]
    own, start = (
        np.pad(np.asarray(x[rows], float), (0, problem.widest - len(x[rows]))) for x in (deviation.w, problem.start)
    )
    here = problem.at(deviation, own[None])
    if not np.isfinite(here.loss[0]):
        raise ValueError(
            f"The loss of {players.names[deviation.player]} is not finite at w, so there is no gain to measure."
        )

    def project(x: np.ndarray) -> np.ndarray:
        return problem.at(deviation, x).x

    region, random = Region.of(project, own, epsilon), np.random.RandomState(0)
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
    if not (rested.all() and np.ptp(ends.loss) <= 64 * epsilon * np.abs(ends.loss).max()):
        # Again from around the best: nearer zero frees logits that saturated wrongly, and further out ends them.
        leader = most_promising(ends, 1).x
        again, again_rested = descend_within(
            problem, deviation, leader * [[1], [2], [8], [0.3], [0.1], [0.01]], size, force or 1.0
        )
        ends, rested = ends + again, np.concatenate([rested, again_rested])
    candidates = here + problem.feasible(deviation, special + edges + samples + ends)

    if (
        problem.constraints is not None
        or not rested[ends.loss <= ends.loss.min() + 64 * epsilon * abs(ends.loss.min())].any()
    ):
        leaders = [most_promising(ends, 1).x[0]] + [own] * (problem.constraints is not None)
        polished = problem.at(deviation, np.array([problem.polished(deviation, x) for x in leaders] + leaders))
        # A reply that just misses an inequality meets it a little way back towards w.
        back = own + (polished.x - own)[:, None] * (1 - np.geomspace(epsilon, 0.1, 40))[:, None]
        candidates += problem.feasible(deviation, polished + problem.at(deviation, back.reshape(-1, len(own))))

    stake = abs(here.loss[0]) + size * (force or 1.0)
    best = extremes.believable_best(problem, deviation, here, candidates, stake)
    is_open = not np.isfinite(region.upper - region.lower).all()
    if is_capped := is_open and extremes.is_only_error(problem, deviation, here, best):
        near = candidates + problem.feasible(deviation, problem.at(deviation, np.clip(best.x, own - size, own + size)))
        near = near.take(np.abs(near.x - own).max(1) <= 2 * size)
        best = extremes.believable_best(problem, deviation, here, near, stake)
    gain, length = float(here.loss[0] - best.loss[0]), rows.stop - rows.start
    if gain <= 4 * epsilon * abs(here.loss[0]):
        return Reply(own[:length], 0.0, float(here.loss[0]))
    if not is_capped and extremes.is_unbounded(problem, deviation, here, best, size, stake):
        gain = np.inf
    return Reply(best.x[0, :length], gain, float(here.loss[0]))
