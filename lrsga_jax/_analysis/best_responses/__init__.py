"""`best_responses`: what each player could gain by changing their own strategy alone.

Each player's reply is a search for a global minimum, in four stages:

1. Evaluate thousands of points of many scales (`problem.py`).
2. Descend from the best of them, and from some others (`descent.py`).
3. Refine the most promising end until it is a minimum (`refinement.py`).
4. Choose among all feasible points, and measure the gain (`gain.py`).

For a convex problem the third stage alone decides. The first two are there for all other problems.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.best_responses.descent import Point
from lrsga_jax._analysis.best_responses.gain import LOSS_ROUNDING, Reply, reply_among
from lrsga_jax._analysis.best_responses.problem import Deviations, OwnProblem
from lrsga_jax._analysis.best_responses.refinement import refined
from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.game import Game, check_game, has_losses, leaving_mesh, off_mesh
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.points import checked_point
from lrsga_jax._game.problem import Problem

_DESCENTS = 16  # from each kind of start
_STEPS = 300  # of a descent, which with constraints are split over the rounds
_PENALTY_ROUNDS = 7
_SAME_PLACE = 1e-4  # of each variable's unit
_CANDIDATES = 200  # the most that a batch of points gives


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
    check_game(game)
    if is_traced((w, game)):
        raise TypeError("best_responses needs concrete values, so call it outside jit, vmap and grad.")
    if not has_losses(game):
        raise ValueError(
            "This game was given by its gradient alone, so it has no losses and no gains. "
            "Build it from losses, or use diagnose, which needs only the gradient."
        )
    game = off_mesh(game)
    w = checked_point(game, off_mesh(w), "w")
    players = Players.of(w)
    deviations = Deviations(game, Problem.of(game, players.cast(game.w0)))
    replies = replies_to(deviations, np.asarray(players.flatten(w)))
    gains = np.array([reply.gain for reply in replies], players.dtype)
    point = players.unflatten(np.concatenate([reply.x for reply in replies]))
    return BestResponses(jax.tree.map(jnp.asarray, point), jnp.asarray(gains), jnp.asarray(gains.sum()))


def replies_to(deviations: Deviations, w: np.ndarray) -> list[Reply]:
    """Of each player, to a flat point."""
    players = deviations.players
    if not np.isfinite(w).all():
        raise ValueError(f"{players.coordinate_name(int(np.argmin(np.isfinite(w))))} is not finite. Give a finite w.")
    # A solver's answer may miss its sets and constraints by a little, on each variable's own scale.
    allowed = max(1e-4, players.epsilon**0.5) * np.maximum(np.abs(w), np.minimum(deviations.sizes, 1))
    with np.errstate(all="ignore"):
        problems = [OwnProblem(deviations, player, w) for player in range(players.count)]
        if (is_outside := np.abs(np.hstack([problem.here.x for problem in problems]) - w) > allowed).any():
            name = players.names[players.owners[is_outside.argmax()]]
            raise ValueError(f"{name} lies outside its strategy set. Gains need a feasible w.")
        for problem in problems:
            _check_constraints(problem, allowed)
        return [*map(_best_reply, problems)]


def _check_constraints(problem: OwnProblem, allowed: np.ndarray) -> None:
    """w may miss a constraint by as much as the `allowed` moves change that."""
    missed = problem.seat.eased
    constraints = problem.deviations.problem.constraints
    if constraints is None or not missed.any():
        return
    changes = np.fmax.reduce([np.abs(other.seat.eased - missed) for other in problem.nudged(allowed)], initial=0)
    for index in problem.seat.constraints[~(np.abs(missed) <= changes)]:
        raise ValueError(f"w breaks {constraints.description(index)}. Gains need a feasible w.")


def _best_reply(problem: OwnProblem) -> Reply:
    own = problem.here.x
    if not len(own):
        return Reply(own, 0.0, 0.0)
    if not np.isfinite(problem.here.loss):
        name = problem.deviations.players.names[problem.seat.player]
        raise ValueError(f"The loss of {name} is not finite at w, so there is no gain to measure.")
    edges = problem.at(problem.region.edges)
    # Zero is where a player drops out, and where softmax logits are not saturated.
    special = problem.at(np.array([own, problem.deviations.start[problem.rows], 0 * own, own / 10]))

    def ranked(points: Point) -> Point:
        violations = np.abs(points.excess).max(1, initial=0)
        return points.take(np.argsort(points.loss + 10 * problem.force * violations))

    starts = [points.x[:_DESCENTS] for points in (special, ranked(edges), ranked(problem.samples), problem.samples)]
    ends = ranked(_descents(problem, np.unique(np.vstack(starts), axis=0)))
    if not np.ptp(ends.loss) <= LOSS_ROUNDING * problem.epsilon * abs(ends.loss[0]):
        # Again from around the best: nearer zero frees logits that saturated wrongly, and further out ends them.
        again = _descents(problem, np.outer([1, 2, 8, 0.3, 0.1, 0.01], ends.x[0]))
        ends = ranked(Point(*map(np.concatenate, zip(ends, again, strict=True))))

    candidates = [problem.here]
    for points in ends, special, edges, problem.samples:
        feasible = points.take(~points.excess.any(1))
        candidates += map(feasible.take, np.argsort(feasible.loss)[:_CANDIDATES])
    return reply_among(problem, refined(problem, ends.take(0), candidates) + candidates)


def _descents(problem: OwnProblem, starts: np.ndarray) -> Point:
    """The best points of descents, which honour the constraints roughly, by a penalty that grows."""
    size = problem.region.sizes.max()
    rounds = _PENALTY_ROUNDS if len(problem.is_inequality) else 1
    for penalty in 10 * problem.force / size * 4 ** np.arange(rounds):
        ends = problem.descended(starts, _STEPS // rounds, size, penalty)
        # Descents that have met go on as one.
        ends = ends.take(np.unique(np.round(ends.x / problem.units / _SAME_PLACE), axis=0, return_index=True)[1])
        starts = ends.x
    return ends
