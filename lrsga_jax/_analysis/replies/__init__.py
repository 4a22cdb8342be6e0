"""`best_responses`: what each player could gain by changing their own strategy alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.replies.problem import OwnProblem
from lrsga_jax._analysis.replies.search import Reply, best_reply
from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.game import Game, check_game, has_losses
from lrsga_jax._game.mesh import leaving_mesh, off_mesh
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.points import checked_point
from lrsga_jax._game.problem import Problem


class BestResponses(NamedTuple):
    """The result of `best_responses`, whose docstring lists the fields."""

    w: PyTree
    gains: jax.Array
    nash_conv: jax.Array


@leaving_mesh()
def best_responses(game: Game, w: PyTree) -> BestResponses:
    """Find each player's best reply to w, within their set, their own constraints and the shared ones.

    A gain disproves that w is a Nash equilibrium, since the reply is feasible and attains it. Where a player's
    problem is convex, as in finite games, the gain is exact; if the reply lies on kinks of `abs` or `max`, that holds
    to about six digits, and for up to 200 variables. Elsewhere it is the best of about fifty descents, so finding none
    is evidence and not proof.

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
    problem = Problem.of(game, players.cast(game.w0))
    replies = replies_to(OwnProblem(game, problem), np.asarray(players.flatten(w)))
    gains = np.array([reply.gain for reply in replies], players.dtype)
    point = players.unflatten(np.concatenate([reply.x for reply in replies]))
    return BestResponses(jax.tree.map(jnp.asarray, point), jnp.asarray(gains), jnp.asarray(gains.sum()))


def replies_to(problem: OwnProblem, w: np.ndarray) -> list[Reply]:
    players = problem.players
    w = w.astype(players.dtype)
    if not np.isfinite(w).all():
        raise ValueError(f"{players.coordinate_name(int(np.argmin(np.isfinite(w))))} is not finite. Give a finite w.")
    # A solver's answer may miss its sets by a little, on each variable's own scale.
    allowed = max(1e-4, players.epsilon**0.5) * np.maximum(np.abs(w), np.minimum(problem.sizes, 1))
    projected, is_broken = problem.feasibility(w, allowed)
    if (is_outside := np.abs(projected - w) > allowed).any():
        name = players.names[players.owners[is_outside.argmax()]]
        raise ValueError(f"{name} lies outside its strategy set. Gains need a feasible w.")
    if problem.constraints is not None and is_broken.any():
        raise ValueError(
            f"w breaks {problem.constraints.description(int(is_broken.argmax()))}. Gains need a feasible w."
        )
    with np.errstate(all="ignore"):
        return [
            best_reply(problem, problem.tolerating_w(problem.deviation(player, w)))
            if size
            else Reply(np.zeros(0), 0.0, 0.0)
            for player, size in enumerate(players.sizes)
        ]
