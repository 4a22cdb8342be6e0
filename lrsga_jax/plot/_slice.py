"""A game, evaluated on a plane of two of its coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import norm
from lrsga_jax._game.game import Game, constraint_values, has_sets
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import full_precision

_MOST_PROJECTIONS = 200
_NUMBERS_AT_ONCE = 2**20
_SMALL = 1e-3  # of the window: a distance that cannot be seen


class Samples(NamedTuple):
    """Each has the leading axes of the points asked for."""

    nearest: np.ndarray  # the two coordinates of the point of the strategy sets that was evaluated
    inside: np.ndarray  # whether that is the point asked for
    moved: np.ndarray  # whether the other coordinates had to leave the anchor
    velocity: np.ndarray  # the two coordinates of −F, projected on the sets
    defined: np.ndarray
    excess: np.ndarray  # the largest of the inequalities
    equalities: np.ndarray


def sample(game: Game, anchor: np.ndarray, chosen: list[int], points: np.ndarray, spans: np.ndarray) -> Samples:
    """Evaluate at `points`, whose last axis holds the `chosen` coordinates, in a window of the given `spans`.

    The other coordinates are the anchor's, unless the sets tie them to these two, as a simplex does.
    """
    players, problem, index = Players.of(game.w0), Problem.of(game).unconstrained(), np.array(chosen)
    base = anchor.astype(players.dtype)
    is_other = ~np.isin(np.arange(players.dimension), index)
    unseen = np.maximum(_SMALL * spans, 8 * players.epsilon * np.abs(points).max((0, 1))).astype(players.dtype)

    project = players.in_flat(problem.project)

    def onto_sets(point: jax.Array) -> jax.Array:
        """Alternating projections, onto the sets and onto the points with these two coordinates."""

        def again(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, _, count = state
            new = project(x.at[index].set(point))
            return new, (jnp.abs(new - x)[index] > unseen / 100).any(), count + 1

        first: tuple[jax.Array, ...] = project(jnp.asarray(base).at[index].set(point)), jnp.array(True), jnp.array(0)
        return jax.lax.while_loop(lambda state: state[1] & (state[2] < _MOST_PROJECTIONS), again, first)[0]

    def velocity(x: jax.Array, gradient: PyTree) -> jax.Array:
        """For a short step, the natural residual is the part of F that the sets let play follow."""
        plain = players.flatten(gradient)[index]
        step = 1 / jnp.maximum((jnp.abs(plain) / unseen).max(), jnp.maximum(norm(gradient) / unseen.max(), 1e-20))
        projected = players.flatten(problem.residual(players.unflatten(x), gradient, step))[index]
        rounding = 8 * players.epsilon * jnp.maximum(jnp.abs(x[index]), spans.astype(x.dtype)) / step
        return jnp.where((projected != plain).any() & (jnp.abs(projected) < rounding).all(), 0, -projected)

    def at(point: jax.Array) -> tuple[jax.Array, ...]:
        x = onto_sets(point) if has_sets(game) else jnp.asarray(base).at[index].set(point)
        w = players.unflatten(x)
        gradient = problem.gradient(w)
        inequalities, equalities = (
            jnp.concatenate(
                [jnp.zeros(0, x.dtype), *(jnp.ravel(leaf).astype(x.dtype) for leaf in jax.tree.leaves(part))]
            )
            for part in constraint_values(game, w)
        )
        return (
            x[index],
            (jnp.abs(x[index] - point) <= unseen).all(),
            (is_other & (jnp.abs(x - base) > unseen.min())).any(),
            velocity(x, gradient),
            problem.is_defined(w) & jnp.isfinite(players.flatten(gradient)).all(),
            inequalities.max(initial=-jnp.inf),
            equalities,
        )

    rows = points.reshape(-1, 2).astype(players.dtype)
    # Equal batches, so that the game is compiled once.
    batch = min(len(rows), max(1, _NUMBERS_AT_ONCE // players.dimension))
    batches = np.resize(rows, (-(-len(rows) // batch), batch, 2))
    evaluate = jax.jit(jax.vmap(at))
    with full_precision():
        parts = [np.concatenate(part)[: len(rows)] for part in zip(*map(evaluate, batches), strict=True)]
    return Samples(
        *(
            part.astype(bool if part.dtype == bool else float).reshape(points.shape[:-1] + part.shape[1:])
            for part in parts
        )
    )
