"""`equilibria`: find the stationary points, and keep those that are Nash."""

import dataclasses
import numbers

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.equilibria.newton import NormalMap, Roots
from lrsga_jax._analysis.equilibria.supports import regular_equilibria
from lrsga_jax._analysis.flat import FlatProblem
from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._common.checks import MOST_VALUES, is_traced, whole_number
from lrsga_jax._game.game import Game, check_game, has_losses
from lrsga_jax._game.mesh import leaving_mesh, off_mesh
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.points import flat_starts
from lrsga_jax._solve import solve
from lrsga_jax._solve.result import Solution, Status

_LARGEST = 500  # variables, since each Newton step forms a Jacobian
_ROUND, _ROUNDS = 512, (4, 12)  # starts at a time, and the least and the most rounds
_ROUND_NUMBERS = 2**19  # starts × d²
_REPRESENTATIVES, _MOST_TRIED = 6, 30  # of the points that are not isolated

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
    check_game(game)
    if is_traced((game, starts)):
        raise TypeError("equilibria needs concrete values, so call it outside jit, vmap and grad.")
    game = off_mesh(game)
    judge = Judge(game)
    players, own = judge.problem.players, judge.players
    if players.dimension > _LARGEST:
        raise ValueError(
            f"equilibria takes at most {_LARGEST} variables and multipliers, and this game has {players.dimension:,}. "
            "Run solve from several starts, and check each end with best_responses."
        )
    random = np.random.RandomState(whole_number(seed, "seed", 0, 2**32 - 1))
    if isinstance(starts, numbers.Number):
        starts = whole_number(starts, "starts", 1, MOST_VALUES)
    elif starts is not None:
        starts = np.pad(flat_starts(game, starts)[1].astype(float), [(0, 0), (0, players.dimension - own.dimension)])

    with np.errstate(all="ignore"):
        search = _Search(judge)
        found = search.nash_points(search.roots(starts, random))
    if not found and starts is None:  # play gets to what Newton's method may not, such as a point at infinity
        solution = solve(game)
        point = np.asarray(own.flatten(solution.w), float)
        if solution.status == Status.CONVERGED and search.is_nash(
            point, search.newton.stiffness[: len(point)] * search.sizes(point)
        ):
            found = [solution]
            search.newton.batched.evaluations += int(solution.evaluations)
    evaluations = jnp.asarray(min(search.newton.batched.evaluations, 2**31 - 1))
    return [dataclasses.replace(solution, evaluations=evaluations) for solution in found]


class _Search:
    def __init__(self, judge: Judge) -> None:
        self.judge, self.newton = judge, NormalMap(judge.problem, judge.sizes)
        self.flat = FlatProblem(judge.problem)
        self.enumerated = np.zeros((0, len(judge.sizes)))  # equilibria that are known to be isolated
        self.players, self.own = judge.problem.players, judge.players
        self.closeness = max(1e-5, 4 * self.players.epsilon**0.5)

    def sizes(self, points: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(points[..., : self.own.dimension]), self.newton.region.sizes[: self.own.dimension])

    def distances(self, points: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Between strategies, since redundant constraints leave the multipliers free."""
        count = self.own.dimension
        return distances(points[..., :count], point[:count], self.newton.region.sizes[:count])

    def distinct(self, roots: Roots) -> tuple[Roots, np.ndarray]:
        """The most exact copy of each root, and how often it was met."""
        left, kept, counts = np.argsort(roots.errors, kind="stable"), [], []
        while len(left):
            same = self.distances(roots.points[left], roots.points[left[0]]) <= self.closeness
            kept.append(left[0])
            counts.append(same.sum())
            left = left[~same]
        return roots.take(np.array(kept, int)), np.array(counts, int)

    def roots(self, starts: np.ndarray | int | None, random: np.random.RandomState) -> Roots:
        newton = self.newton
        batch = int(np.clip(_ROUND_NUMBERS // self.players.dimension**2, 4, _ROUND))
        if starts is not None:
            rows = newton.region.draw(starts, random) if isinstance(starts, int) else newton.lift(starts)
            found = [newton.roots(rows[first : first + batch]) for first in range(0, len(rows), batch)]
            return newton.with_weakest(self.distinct(sum(found[1:], found[0]))[0])
        met = newton.roots(np.concatenate([newton.lift(newton.region.centre[None]), newton.region.edges[:batch]]))
        if self.judge.problem.constraints is None:
            self.enumerated = regular_equilibria(newton.evaluate, self.own, newton.region.centre)
            met += newton.roots(newton.lift(self.enumerated))
        for done in range(1, _ROUNDS[1] + 1):
            met += newton.roots(newton.region.draw(batch, random))
            roots, counts = self.distinct(met)
            roots = newton.with_weakest(roots)
            # A root that was met only a few times hints at others that were not met at all.
            if done >= _ROUNDS[0] and len(counts) and (counts[~roots.weakest.any(1)] >= 8).all():
                break
        return roots

    def is_isolated(self, roots: Roots, index: int) -> bool:
        """Whether Newton's method, set down a little way along the flat directions, finds no other root there."""
        moves = np.outer([1e-2, -1e-2, 1e-1, -1e-1], roots.weakest[index])
        gaps = self.distances(self.newton.roots(roots.lifted[index] + moves).points, roots.points[index])
        return not ((gaps > max(1e-3, 2 * self.closeness)) & (gaps < 0.3)).any()

    def is_nash(self, point: np.ndarray, forces: np.ndarray) -> bool:
        """`forces` are typical entries of F near the point, by which a gain counts as none."""
        point = point[: self.own.dimension]
        is_nash = self.judge.is_nash(point, self.newton.tolerance * forces[: len(point)] * self.sizes(point))
        return (self.own.count == 1 or self.judge.is_local_nash(point) is not False) if is_nash is None else is_nash

    def nash_points(self, roots: Roots) -> list[Solution]:
        def is_nash(index: int) -> bool:
            point, slopes = roots.points[index], roots.slopes[index]
            sizes = np.maximum(np.abs(point), self.newton.region.sizes)
            found = self.flat.stationarity(point, sizes, self.newton.tolerance * slopes, self.closeness)
            is_stationary = found.is_small and (found.is_near or roots.weakest[index].any())
            return bool(is_stationary) and self.is_nash(point, slopes + np.abs(roots.gradients[index]))

        is_flat = np.asarray(roots.weakest.any(1))
        for point in self.enumerated if len(is_flat) else ():
            is_flat[self.distances(roots.points, point) <= self.closeness] = False
        kept = {index: True for index in np.flatnonzero(~is_flat).tolist() if is_nash(index)}
        # Of the others, which may be thousands, the one furthest from those tried comes next.
        gaps = np.where(is_flat, np.inf, 0)
        for index in kept:  # such as the ends of a continuum
            gaps[self.distances(roots.points, roots.points[index]) < 0.05] = 0
        failures = 0
        while failures < _MOST_TRIED and (gaps > 1e-3).any() and [*kept.values()].count(False) < _REPRESENTATIVES:
            index = int(gaps.argmax())
            gaps = np.minimum(gaps, self.distances(roots.points, roots.points[index]))
            if is_nash(index):
                kept[index] = self.is_isolated(roots, index)
            else:
                failures += 1
        scale = 10 * self.closeness * self.newton.region.sizes
        order = sorted(kept, key=lambda index: tuple(np.round(roots.points[index] / scale)))
        return [self.solution(roots.take(index), kept[index]) for index in order]

    def solution(self, root: Roots, is_isolated: bool) -> Solution:
        x = jax.tree.map(jnp.asarray, self.players.unflatten(root.points))
        projected = self.newton.project((root.points - root.gradients)[None])[0]
        residual = np.linalg.norm(
            np.where(
                np.isclose(projected, root.points - root.gradients, 4 * self.players.epsilon, 0),
                root.gradients,
                root.points - projected,
            )
        )
        w, multipliers, own_multipliers = self.judge.problem.to_user(x)
        origin = _NASH if has_losses(self.judge.game) else _LOCAL
        return Solution(
            w,
            Status.CONVERGED,
            jnp.asarray(root.steps, jnp.int32),
            jnp.asarray(residual, self.players.dtype),
            multipliers=multipliers,
            own_multipliers=own_multipliers,
            _origin=origin if is_isolated else f"{origin} {_CONTINUUM}",
        )
