"""`equilibria`: find the stationary points, and keep those that are Nash.

The search has three stages. Newton's method runs from rounds of random starts, until each root has been met several
times. For a table, the enumeration of supports gives further starts. The copies of each root are then merged. Last, the
test of stationarity and a search for best replies check each root.

A root at which the Jacobian is singular may belong to a continuum. There may be thousands of those, so only a few are
checked, which lie far apart.
"""

import dataclasses
import itertools
import math
import numbers

import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._common.checks import MOST_VALUES, whole_number
from lrsga_jax._game.game import Game, has_losses, leaving_mesh
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.points import concrete_game, flat_starts
from lrsga_jax._solve import solve
from lrsga_jax._solve.host.flat import FlatProblem, Rows, Vector
from lrsga_jax._solve.host.newton import NormalMap, Roots
from lrsga_jax._solve.solution import Solution, Status

_LARGEST = 500  # variables, since each Newton step forms a Jacobian
_LEAST_ROUNDS = 4
_MOST_ROUNDS = 12
_OFTEN = 8  # a root that was met fewer times hints at others that were not met at all
_REPRESENTATIVES = 6  # of the roots that are not isolated
_MOST_FAILURES = 30  # of such roots to be Nash
_MOST_SUPPORTS = 200_000  # pairs: all those of a 10 × 10 table
_MARGIN = 64 * math.ulp(1)  # the rounding of the enumeration, which is always in float64

_NASH = "A search found this equilibrium, and best_responses found no gain there."
_LOCAL = "A search found this stationary point. The game has no losses, so best_responses could not check it."
_CONTINUUM = "It is not isolated: it stands for a continuum of equilibria, of which only a few are listed."


@leaving_mesh()
def equilibria(game: Game, *, starts: PyTree | int = None, seed: int = 0) -> list[Solution]:
    """List the distinct Nash equilibria that a search finds, those that gradient play leaves included.

    Newton's method runs from two thousand starts or more, until new ones stop turning up, and `best_responses` checks
    each root. For a table of two players without constraints, up to 10 × 10, all supports are tried too. Otherwise the
    list is not a proof that there are no more. Where equilibria form a continuum it holds a few, whose `message` says
    so. Shared constraints have the same multipliers for all players. A game with no losses gets its stationary points,
    less those that `diagnose` finds not to be local Nash points.

    Args:
        game: The game, of at most 500 variables.
        starts: How many random starts to use, or your own: shaped as `w0`, with a leading batch axis. They
            replace the whole default search, the supports included.
        seed: Draws the random starts.

    Returns:
        A `Solution` for each, in a list sorted by flat coordinates. `evaluations` is that of the whole search.

    Example:
        >>> coordination = lrsga.games.matrix_game(-np.diag([3, 2]), -np.diag([2, 3]))
        >>> [round(float(solution.w[0][0]), 3) for solution in lrsga.equilibria(coordination)]
        [0.0, 0.6, 1.0]
    """
    game = concrete_game(game, starts, "equilibria")
    judge = Judge(game)
    dimension = judge.problem.players.dimension
    if dimension > _LARGEST:
        raise ValueError(
            f"equilibria takes at most {_LARGEST} variables and multipliers, and this game has {dimension:,}. "
            "Run solve from several starts, and check each end with best_responses."
        )
    random = np.random.RandomState(whole_number(seed, "seed", 0, 2**32 - 1))

    with np.errstate(all="ignore"):
        search = _RootSearch(judge)
        newton = search.newton
        if starts is None:
            roots = search.roots_in_rounds(random)
        elif isinstance(starts, numbers.Number):
            roots = newton.roots(newton.region.draw(whole_number(starts, "starts", 1, MOST_VALUES), random))
        else:
            roots = newton.roots(newton.lift(np.apply_along_axis(search.flat.padded, 1, flat_starts(game, starts)[1])))
        found = search.equilibria_among(search.distinct(roots)[0])
    if not found and starts is None:  # play gets to what Newton's method may not, such as a point at infinity
        solution = solve(game)
        point = np.asarray(judge.players.flatten(solution.w), float)
        forces = newton.stiffness[search.own] * search.sizes_at(point)
        if solution.status == Status.CONVERGED and search.is_nash(point, forces):
            found = [solution]
            search.flat.batched.evaluations += int(solution.evaluations)
    evaluations = jnp.asarray(min(search.flat.batched.evaluations, 2**31 - 1))
    return [dataclasses.replace(solution, evaluations=evaluations) for solution in found]


class _RootSearch:
    """Its points hold the strategies, and then any multipliers."""

    def __init__(self, judge: Judge) -> None:
        self.judge = judge
        self.flat = judge.extended
        self.newton = NormalMap(self.flat)
        self.sizes = self.newton.region.sizes
        self.own = slice(judge.players.dimension)  # the strategies
        self.closeness = max(1e-5, 4 * self.newton.epsilon**0.5)  # the distance within which two roots are one
        self.enumerated: list[Vector] = []  # equilibria that are known to be isolated

    def sizes_at(self, point: Vector) -> Vector:
        return np.maximum(abs(point), self.sizes[: len(point)])

    def distances(self, points: Rows, point: Vector) -> np.ndarray:
        """Between strategies, since redundant constraints leave the multipliers free."""
        return distances(points[:, self.own], point[self.own], self.sizes[self.own])

    def distinct(self, roots: Roots) -> tuple[Roots, np.ndarray]:
        """The most exact copy of each root, and how often it was met."""
        kept = []
        counts = []
        left = np.argsort(roots.errors, kind="stable")
        while len(left):
            is_same = self.distances(roots.points[left], roots.points[left[0]]) <= self.closeness
            kept.append(left[0])
            counts.append(is_same.sum())
            left = left[~is_same]
        return roots.take(kept), np.array(counts)

    def roots_in_rounds(self, random: np.random.RandomState) -> Roots:
        """The default search: from the game's start, the edges of the sets, the supports and random starts."""
        newton = self.newton
        region = newton.region
        self.enumerated = _regular_equilibria(self.flat, region.centre)
        known = newton.lift(np.array([region.centre, *self.enumerated]))
        met = newton.roots(np.vstack([known, region.edges[: newton.batch]]))
        for done in range(1, _MOST_ROUNDS + 1):
            more = newton.roots(region.draw(newton.batch, random))
            met = Roots(*map(np.concatenate, zip(met, more, strict=True)))
            if done >= _LEAST_ROUNDS:
                roots, counts = self.distinct(met)
                # The points of a continuum are rare however long the search goes on.
                if len(counts) and newton.flat_moves(roots.lifted[counts < _OFTEN]).any(1).all():
                    break
        return met

    def is_nash(self, strategies: Vector, forces: Vector) -> bool:
        """`forces` are typical entries of F near the point, by which a gain counts as none."""
        answer = self.judge.is_nash(strategies, self.newton.tolerance * forces * self.sizes_at(strategies))
        if answer is None:  # the game has no losses, and with one player it is a variational inequality
            return self.judge.players.count == 1 or self.judge.is_local_nash(strategies) is not False
        return answer

    def is_equilibrium(self, root: Roots) -> bool:
        point = root.points
        sizes = self.sizes_at(point)
        if not self.flat.stationarity(point, sizes, self.closeness * sizes).excess <= 1:
            return False
        (slopes,) = self.newton.linearised(root.lifted[None]).slopes
        forces = slopes + abs(self.flat.gradient(point))
        return self.is_nash(point[self.own], forces[self.own])

    def has_neighbours(self, root: Roots, flat_move: Vector) -> bool:
        """Whether Newton's method, set down a little way along the flat directions, finds another root there."""
        others = self.newton.roots(root.lifted + np.outer([1e-2, -1e-2, 1e-1, -1e-1], flat_move))
        gaps = self.distances(others.points, root.points)
        return any((gaps > max(1e-3, 2 * self.closeness)) & (gaps < 0.3))

    def equilibria_among(self, roots: Roots) -> list[Solution]:
        flat_moves = self.newton.flat_moves(roots.lifted)
        is_singular = flat_moves.any(1)
        for point in self.enumerated:
            is_singular &= self.distances(roots.points, point) > self.closeness
        gaps = np.where(is_singular, np.inf, 0)  # from each singular root to the nearest that has been tried
        listed = {}  # by its index, whether each equilibrium is one of a continuum
        for index in np.flatnonzero(~is_singular):
            if self.is_equilibrium(roots.take(index)):
                listed[index] = False
                gaps[self.distances(roots.points, roots.points[index]) < 0.05] = 0  # it may be the end of a continuum

        failures = 0
        while (gaps > 1e-3).any() and sum(listed.values()) < _REPRESENTATIVES and failures < _MOST_FAILURES:
            index = gaps.argmax()
            root = roots.take(index)
            gaps = np.minimum(gaps, self.distances(roots.points, root.points))
            if self.is_equilibrium(root):
                listed[index] = self.has_neighbours(root, flat_moves[index])
            else:
                failures += 1

        # Rounded, so that an error in the last digits does not decide the order.
        keys = np.round(roots.points / (10 * self.closeness * self.sizes)).tolist()
        return [self.solution(roots.take(index), listed[index]) for index in sorted(listed, key=keys.__getitem__)]

    def solution(self, root: Roots, is_in_continuum: bool) -> Solution:
        origin = _NASH if has_losses(self.judge.game) else _LOCAL
        players = self.flat.players
        w, multipliers, own_multipliers = self.judge.problem.to_user(players.unflatten(jnp.asarray(root.points)))
        return Solution(
            w,
            Status.CONVERGED,
            jnp.int32(root.steps),
            jnp.asarray(np.linalg.norm(self.flat.residual(root.points)), players.dtype),
            multipliers=multipliers,
            own_multipliers=own_multipliers,
            _note=f"{origin} {_CONTINUUM}" if is_in_continuum else origin,
        )


def _regular_equilibria(flat: FlatProblem, start: Vector) -> list[Vector]:
    """Of the table that agrees with the game wherever one player takes a pure action and the other their start.

    A player's *support* is the set of actions that they use. At a regular equilibrium both supports have the same size,
    and each player's mix makes the other's support equally good and the other's remaining actions worse. For a given
    pair of supports that is a linear system. A small table has few enough pairs to try them all, so none is missed.

    A `Game` does not say that it is a table. So any small game of two players on sets that are no boxes is read as one,
    from F at the corners. The points that come out are only starts for Newton's method, so a wrong guess does no harm.
    """
    players = flat.players
    if players.count != 2 or flat.problem.constraints is not None or not flat.problem.is_mixed.all():
        return []
    if math.comb(players.dimension, players.sizes[0]) > _MOST_SUPPORTS:
        return []
    is_own = players.owners[:, None] == players.owners
    totals = is_own @ start  # what each coordinate's simplex adds up to
    corners = np.where(is_own, np.diag(totals), start)
    table = flat.evaluate(corners)[1].T  # each action's loss against each of the other's

    first, second = players.slices
    found: list[Vector] = []
    for size in range(1, min(players.sizes) + 1):
        supports = (itertools.combinations(range(count), size) for count in players.sizes)
        rows, columns = np.swapaxes([*itertools.product(*supports)], 0, 1)
        y, suits_first = _equalisers(table[first, second], rows, columns)
        x, suits_second = _equalisers(table[second, first], columns, rows)
        found.extend(np.hstack([x, y])[suits_first & suits_second] * totals)
    return found


def _equalisers(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[Rows, np.ndarray]:
    """For each pair of supports: the mix of `columns` that makes `rows` equally good, and if they alone are best."""
    count, size = rows.shape
    # Losses between 1 and 2 have the same equilibria. The common loss is then positive, so we may solve for the mix
    # over that loss, and scale it afterwards.
    table = 1 + (table - table.min()) / (np.ptp(table) or 1)
    systems = table[rows[:, :, None], columns[:, None]]
    is_regular = np.linalg.det(systems) != 0
    weights = np.zeros((count, size))
    weights[is_regular] = np.linalg.solve(systems[is_regular], np.ones(size))
    mixes = np.zeros((count, table.shape[1]))
    np.put_along_axis(mixes, columns, weights, 1)
    worse = (mixes @ table.T > 1 + _MARGIN).sum(1)
    return mixes / mixes.sum(1, keepdims=True), (weights > _MARGIN).all(1) & (worse == len(table) - size)
