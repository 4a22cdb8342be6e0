"""The search for the global minimum of one player's own problem, in four stages.

1. Thousands of points of many scales are evaluated.
2. Projected gradient descent brings the best of them, and some others, to the bottom of their valleys.
3. Descent comes to rest too soon where the problem is badly conditioned, and it meets constraints only roughly.
   If the problem is smooth, `solve` finishes it from the most promising end.
4. On a kink of `abs`, `max` or a norm the slope never vanishes, so `solve` wanders or stops short. A level method
   (Lemaréchal, Nemirovskii and Nesterov, 1995) therefore has the last word.

For a convex problem the last two stages alone decide. The first two are there for all other problems.

The level method collects cutting planes. Each point that it tries gives a plane below a convex loss, and one outside
the set and each constraint that the point breaks. It then aims at a *level*, some *depth* below the best loss so far,
and tries the nearest point at which all the planes allow that level. If there is no such point, the planes prove that
less than the depth is left to gain, and the depth is halved. So the search stops on a bound, and not for lack of
progress. At a smooth minimum that takes a few rounds.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from lrsga_jax._analysis.best_responses.problem import OwnProblem, Point
from lrsga_jax._solve.host.flat import Rows, Vector

_DESCENTS = 16  # from each kind of start
_STEPS = 300  # of a descent, which with constraints are split over the rounds
_PENALTY_ROUNDS = 7
_MEMORY = 6  # a step must beat the worst of so many earlier ones
_GROW = 8  # a step's length where the merit curves down
_SHRINK = 5  # after a step that was rejected
_SAME_PLACE = 1e-4  # of each variable's unit
_CANDIDATES = 200  # the most that a batch of points gives
_LARGEST_KINKED = 200  # variables, since a round of the level method costs their cube
_PLANES = 4  # that the level method keeps for each variable, and for five more
_ROUNDS = 25  # at most, for each of those planes
_AIM = 1e-7  # the share of the gain that may be left
_RESTORING_STEPS = 8


def candidates(problem: OwnProblem) -> list[Point]:
    """Feasible points, which include the player's strategy in w. The likely minima come first."""
    own = problem.here.x
    edges = problem.at(problem.region.edges)
    # Zero is where a player drops out, and where softmax logits are not saturated.
    special = problem.at(np.array([own, problem.deviations.start[problem.rows], 0 * own, own / 10]))

    def ranked(points: Point) -> Point:
        violations = abs(points.excess).max(1, initial=0)
        return points.take(np.argsort(points.loss + 10 * problem.force * violations))

    starts = [points.x[:_DESCENTS] for points in (special, ranked(edges), ranked(problem.samples), problem.samples)]
    ends = ranked(_descents(problem, np.vstack(starts)))
    if not np.ptp(ends.loss) <= problem.rounding:
        # Again from around the best: nearer zero frees logits that saturated wrongly, and further out ends them.
        again = _descents(problem, np.outer([1, 2, 8, 0.3, 0.1, 0.01], ends.x[0]))
        ends = ranked(Point(*map(np.concatenate, zip(ends, again, strict=True))))

    found = [problem.here]
    for points in ends, special, edges, problem.samples:
        feasible = points.take(~points.excess.any(1))
        found += map(feasible.take, np.argsort(feasible.loss)[:_CANDIDATES])
    leader = ends.take(0)
    if not len(leader.excess) and _is_cornered(problem, leader):
        return found
    found[:0] = [point for end in (*problem.solved(leader.x, own), leader) for point in restored(problem, end)]
    if len(own) > _LARGEST_KINKED:
        return found
    best = min(found, key=lambda point: point.loss if np.isfinite(point.loss) else np.inf)
    return [_by_levels(problem, best), *found]


def _descents(problem: OwnProblem, starts: Rows) -> Point:
    """The ends of descents, which honour the constraints roughly, by a penalty that grows from round to round."""
    rounds = _PENALTY_ROUNDS if len(problem.is_inequality) else 1
    for penalty in 10 * problem.force / problem.size * 4 ** np.arange(rounds):
        # Descents that have met go on as one.
        _, distinct = np.unique(np.round(starts / problem.units / _SAME_PLACE), axis=0, return_index=True)
        ends = _descend(problem, starts[distinct], _STEPS // rounds, penalty)
        starts = ends.x
    return ends


def _descend(problem: OwnProblem, starts: Rows, steps: int, penalty: float) -> Point:
    """The best point on the way from each start. All descents take their steps together.

    The length of a step is that of Barzilai and Borwein. Such steps do not lower the merit every time, so one is
    accepted if it beats the worst of the last few, as in the spectral projected gradient method of Birgin, Martínez and
    Raydan. A step is kept as a length and not as a rate, since the slope of a saturated logit may be 1e-300.
    """
    size = problem.size
    epsilon = problem.epsilon
    best = problem.at(starts, penalty)
    # The other arrays have a row for each descent that is still running, and these are their rows in `best`.
    running = np.flatnonzero(np.isfinite(best.merit))
    now = best.take(running)
    recent = np.tile(now.merit[:, None], _MEMORY)
    push = np.full(len(running), 0.3 * size)  # the length of the next step, before the projection
    for step in range(steps):
        if not len(running):
            break
        slope = np.nan_to_num(now.slope)  # an infinite one, as of a root at zero, still tells the way
        trial = problem.at(now.x - push[:, None] * np.nan_to_num(slope / abs(slope).max(1, keepdims=True)), penalty)
        move = trial.x - now.x
        is_accepted = trial.merit <= recent.max(1)
        is_best = trial.merit <= best.merit[running]  # a tie may be rounding, and the slope knows better
        for field_now, field_best, field in zip(now, best, trial, strict=True):
            field_now[is_accepted] = field[is_accepted]
            field_best[running[is_best]] = field[is_best]
        recent[:, step % _MEMORY] = now.merit

        reach = abs(now.x).max(1)
        is_moving = abs(move).max(1) > 16 * epsilon * (reach + push + epsilon * size)
        goes_on = is_moving & np.isfinite(now.merit) & (reach < size / epsilon)
        curvature = np.vecdot(move, trial.slope - slope) / abs(trial.slope).max(1)
        secant = np.where(curvature > 0, np.vecdot(move, move) / curvature, _GROW * push)
        # A leap from one plateau to another would look like progress, so steps grow only as the point does.
        push = np.where(is_accepted, np.minimum(secant, _GROW * (size + reach)), push / _SHRINK)[goes_on]
        now = now.take(goes_on)
        recent = recent[goes_on]
        running = running[goes_on]
    return best


def _is_cornered(problem: OwnProblem, point: Point) -> bool:
    """Whether the player's set cancels a long push down the slope, as at the best action of a table."""
    push = np.sign(point.slope) if problem.is_box else point.slope / (abs(point.slope).max() or 1.0)
    # A clip is exact. Actions that tie, as in a mixed equilibrium, do so only to rounding.
    rounding = 0 if problem.is_box else 64 * problem.epsilon * problem.size
    return all(abs(problem.at(point.x - problem.size * push).x - point.x) <= rounding)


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
            sizes[abs(x - point.x) > problem.epsilon * abs(x)] = 0
        else:
            faces = np.vstack([faces, _crossed_faces(problem, x, point.x)[0]])
    return []


def _crossed_faces(problem: OwnProblem, x: Vector, projected: Vector) -> tuple[Rows, Vector]:
    """Planes that part x from the player's set: their outer normals as rows, and a point that lies on them all."""
    move = x - projected
    if problem.is_box:
        return np.diag(np.sign(move))[abs(move) > problem.epsilon * abs(x)], projected
    # The direction of a short move is mostly rounding, so project once more from further out.
    far = projected + problem.size * move / abs(move).max()
    foot = problem.at(far).x
    normals = (far - foot)[None] / problem.size
    # If that point is hardly outside, or x was not moved at all, no face was crossed.
    return normals[abs(normals).max(1) > 0.5], foot


def _by_levels(problem: OwnProblem, best: Point) -> Point:
    """The best feasible point that the level method finds from this one."""
    sizes = problem.units * abs(best.x / problem.units).max(initial=1)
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
        tangents: Any = [] if problem.is_inequality.all() else problem.normals(best.x)[~problem.is_inequality]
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


def _planes_at(problem: OwnProblem, x: Vector, point: Point) -> Rows:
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


def _nearest_at_depth(planes: Rows, best: Point, depth: float, sizes: Vector) -> tuple[Vector, np.ndarray]:
    """The point nearest to the best one that the planes allow at this depth, and which of them hold it there.

    The point is NaN if there is none within about the size of the best one. Lawson and Hanson (1974, chapter 23) show
    how such a problem of least distance becomes one of non-negative least squares.
    """
    normals = planes[:, :-2]
    is_loss = planes[:, -1]
    # A plane that cuts the best point off comes from rounding or a concave bend, and is mirrored to its other side.
    excess = is_loss * depth - abs(normals @ best.x + planes[:, -2] - is_loss * best.loss)
    lengths = np.linalg.norm(normals * sizes, axis=1) + 1e-100  # a plane may be flat
    unit = abs((excess / lengths).max()) or 1.0
    matrix = np.vstack([(normals * sizes).T, excess / unit]) / lengths
    weights, residual = scipy.optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=30 * len(lengths))
    step = -unit * (matrix[:-1] @ weights) / residual**2
    is_near = residual > 1e-7 and np.linalg.norm(step) <= 1 + np.linalg.norm(best.x / sizes)
    return best.x + sizes * (step if is_near else np.nan), weights > 0
