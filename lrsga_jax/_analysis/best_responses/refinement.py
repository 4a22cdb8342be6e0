"""From a point near a player's minimum to the minimum itself.

Descent comes to rest too soon where the problem is badly conditioned, and it meets constraints only roughly. If the
problem is smooth, `solve` finishes it. On a kink of `abs`, `max` or a norm the slope never vanishes, so `solve` wanders
or stops short. A level method (Lemaréchal, Nemirovskii and Nesterov, 1995) therefore has the last word.

That method collects cutting planes. Each point that it tries gives a plane below a convex loss, and one outside the set
and each constraint that the point breaks. It then aims at a *level*, some *depth* below the best loss so far, and tries
the nearest point at which all the planes allow that level. If there is no such point, the planes prove that less than
the depth is left to gain, and the depth is halved. So the search stops on a bound, and not for lack of progress.
At a smooth minimum that takes a few rounds.
"""

import numpy as np
import scipy.linalg
import scipy.optimize

from lrsga_jax._analysis.best_responses.descent import Point
from lrsga_jax._analysis.best_responses.problem import OwnProblem

_LARGEST_KINKED = 200  # variables, since a round of the level method costs their cube
_PLANES = 4  # that the level method keeps for each variable, and for five more
_ROUNDS = 25  # at most, for each of those planes
_AIM = 1e-7  # the share of the gain that may be left
_RESTORING_STEPS = 8


def refined(problem: OwnProblem, leader: Point, known: list[Point]) -> list[Point]:
    """Feasible points that may beat those that are `known`. `leader` is the most promising end of a descent."""
    if not len(leader.excess) and _is_cornered(problem, leader):
        return []
    found = [point for end in (*problem.solved(leader.x, problem.here.x), leader) for point in restored(problem, end)]
    if len(leader.x) > _LARGEST_KINKED:
        return found
    best = min(found + known, key=lambda point: point.loss if np.isfinite(point.loss) else np.inf)
    return [*found, _by_levels(problem, best)]


def _is_cornered(problem: OwnProblem, point: Point) -> bool:
    """Whether the player's set cancels a long push down the slope, as at the best action of a table."""
    size = problem.region.sizes.max()
    push = np.sign(point.slope) if problem.is_box else point.slope / (np.abs(point.slope).max() or 1.0)
    # A clip is exact. Actions that tie, as in a mixed equilibrium, do so only to rounding.
    rounding = 0 if problem.is_box else 64 * problem.epsilon * size
    return bool((np.abs(problem.at(point.x - size * push).x - point.x) <= rounding).all())


def restored(problem: OwnProblem, point: Point) -> list[Point]:
    """A point nearby that meets the constraints to rounding, as a reply must. The list is empty if none is found.

    It takes the shortest steps of Gauss and Newton. An inequality or a face of the set, once crossed, is held.
    """
    sizes = problem.units.copy()
    is_held = ~problem.is_inequality
    faces = np.zeros((0, len(sizes)))
    for _ in range(_RESTORING_STEPS):
        if not np.isfinite(point.excess).all():
            break
        if problem.is_feasible(point):
            return [point]
        is_held |= point.excess > 0
        rows = np.vstack([problem.normals(point.x)[is_held], faces]) * sizes
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = np.inf
        targets = np.append(point.excess[is_held], np.zeros(len(faces))) / lengths
        x = point.x - sizes * scipy.linalg.lstsq(rows / lengths[:, None], targets, lapack_driver="gelsy")[0]
        point = problem.at(x)
        if problem.is_box:
            sizes[np.abs(x - point.x) > problem.epsilon * np.abs(x)] = 0
        else:
            faces = np.vstack([faces, _crossed_faces(problem, x, point.x)[0]])
    return []


def _crossed_faces(problem: OwnProblem, x: np.ndarray, projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Planes that part x from the player's set: their outer normals as rows, and a point that lies on them all."""
    move = x - projected
    if problem.is_box:
        return np.diag(np.sign(move))[np.abs(move) > problem.epsilon * np.abs(x)], projected
    # The direction of a short move is mostly rounding, so project once more from further out.
    size = problem.region.sizes.max()
    far = projected + size * move / np.abs(move).max()
    foot = problem.at(far).x
    normals = (far - foot)[None] / size
    # If that point is hardly outside, or x was not moved at all, no face was crossed.
    return normals[np.abs(normals).max(1) > 0.5], foot


def _by_levels(problem: OwnProblem, best: Point) -> Point:
    """The best feasible point that the level method finds from this one."""
    sizes = problem.units * np.abs(best.x / problem.units).max(initial=1)
    # A row (a, b, c) says that a·x + b ≤ c·level. For a plane below the loss c is 1, and otherwise it is 0.
    planes = np.zeros((0, len(sizes) + 2))
    x = best.x
    depth = 0.0
    kept = _PLANES * (len(sizes) + 5)
    for _ in range(_ROUNDS * kept):
        point = problem.at(x)
        if not np.isfinite([point.loss, *point.slope, *point.excess]).all():
            # Go back halfway. The slope of a norm is undefined at its very kink, so step a little inwards too.
            x = (x + best.x) / 2 + 16 * problem.epsilon * (problem.samples.x.mean(0) - x)
            continue
        planes = np.vstack([planes, _planes_at(problem, x, point)])
        stake = float(np.linalg.norm(point.slope * sizes))  # the most that a step of one size can gain
        depth = depth or stake
        if point.loss < best.loss:
            # If the level was all but reached, there may be much more to gain.
            better = min([best, *restored(problem, point)], key=lambda point: point.loss)
            depth *= 2 if best.loss - better.loss > 0.9 * depth else 1
            best = better
        enough = max(_AIM * (problem.here.loss - best.loss), max(problem.epsilon / 8, 1e-13) * stake)
        # Equalities may be curved, so only their tangents at the best point count.
        tangents = [] if problem.is_inequality.all() else problem.normals(best.x)[~problem.is_inequality]
        sides = [[*side, -side @ best.x, 0] for tangent in tangents for side in (tangent, -tangent)]
        last = x
        while depth > enough:
            x, is_used = _nearest_at_depth(np.vstack([planes, *sides]), best, depth, sizes)
            # Planes that rounding or a concave bend has spoilt may lead to the same point again.
            if np.linalg.norm((x - last) / sizes) > problem.epsilon * np.linalg.norm(x / sizes):
                break
            depth /= 2
        else:
            break
        # Forget the planes that have been idle the longest.
        planes = planes[np.argsort(is_used[: len(planes)], kind="stable")[-kept:]]
    return best


def _planes_at(problem: OwnProblem, x: np.ndarray, point: Point) -> np.ndarray:
    """Those that a trial x gives, whose projection is `point`."""
    # Lowered by its rounding, a plane from far away cannot cut the minimum off.
    height = point.loss - problem.epsilon * abs(point.loss)
    planes = [[*point.slope, height - point.slope @ point.x, 1]]
    faces, foot = _crossed_faces(problem, x, point.x)
    planes += [[*normal, -normal @ foot, 0] for normal in faces]
    if (is_broken := problem.is_inequality & (point.excess > 0)).any():
        for normal, value in zip(problem.normals(point.x)[is_broken], point.excess[is_broken], strict=True):
            planes.append([*normal, value - normal @ point.x, 0])
    return np.array(planes)


def _nearest_at_depth(
    planes: np.ndarray, best: Point, depth: float, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The point nearest to the best one that the planes allow at this depth, and which of them hold it there.

    The point is NaN if there is none within about the size of the best one. Lawson and Hanson (1974, chapter 23) show
    how such a problem of least distance becomes one of non-negative least squares.
    """
    normals = planes[:, :-2]
    is_loss = planes[:, -1]
    # A plane that cuts the best point off comes from rounding or a concave bend, and is mirrored to its other side.
    excess = is_loss * depth - np.abs(normals @ best.x + planes[:, -2] - is_loss * best.loss)
    lengths = np.linalg.norm(normals * sizes, axis=1) + 1e-100  # a plane may be flat
    unit = np.abs((excess / lengths).max()) or 1.0
    matrix = np.vstack([(normals * sizes).T, excess / unit]) / lengths
    weights, residual = scipy.optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=30 * len(lengths))
    step = -unit * (matrix[:-1] @ weights) / residual**2
    is_near = residual > 1e-7 and np.linalg.norm(step) <= 1 + np.linalg.norm(best.x / sizes)
    return best.x + sizes * (step if is_near else np.nan), weights > 0
