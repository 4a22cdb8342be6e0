"""Whether a user's projection gives the nearest point, as far as a few trials can tell.

All that a projection P gives lies in its set, so ‖x − P(x)‖ ≤ ‖x − P(y)‖ for all x and y. That holds for any closed
set, convex or not, and in any units. A map is refused only for a pair that breaks it by far more than the map's own
noise, since a projection may be found by iteration, or in low precision.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._internals.batches import Batched
from lrsga_jax._internals.program import Program

_MOST_DIRECTIONS = 32
_MOST_NUMBERS = 2**17  # in all directions together
_NUDGE = 0.005  # in sizes of the set: how the map answers such a move shows its noise
_MARGIN = 4  # times that noise


class Counterexample(NamedTuple):
    point: np.ndarray
    image: np.ndarray
    nearer: np.ndarray  # another image


def check_projection(projection: Callable[[PyTree], PyTree], strategy: PyTree, name: str) -> None:
    """A map that closes over traced values has no values to try. One that fails at a trial proves nothing."""
    found = None
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        start = jax.tree.map(lambda x: np.ones(x.shape, x.dtype) if is_traced(x) else np.asarray(x), (strategy,))
        players = Players.of(start)
        flat = np.concatenate([leaf.ravel().astype(players.dtype) for leaf in jax.tree.leaves(start)])
        program = Program.trace(players.in_flat(lambda w: players.cast((projection(w[0]),))), flat)
        if not is_traced(program):
            batched = Batched(Program.__call__, players.dtype)
            with jax.core.eval_context():  # the game may be built under jit
                found = _counterexample(lambda rows: batched(program, rows), flat, players.epsilon)
    if found is not None:
        point, image, nearer = (np.array2string(x, precision=4, threshold=8) for x in found)
        raise ValueError(
            f"The projection of {name} does not give the nearest point of its set: it takes {point} to {image}, though "
            f"it also gives {nearer}, which is nearer. That would lead to wrong equilibria. Use a Euclidean "
            "projection, such as those of optax.projections, give an iterative one more steps, or state the set by "
            "bounds=, inequalities= and equalities=."
        )


def _counterexample(
    project: Callable[[np.ndarray], np.ndarray], start: np.ndarray, epsilon: float
) -> Counterexample | None:
    random = np.random.RandomState(0)
    count = int(np.clip(_MOST_NUMBERS // len(start), 2, _MOST_DIRECTIONS))

    def directions(count: int) -> np.ndarray:
        rows = random.standard_normal((count, len(start)))
        return rows / _lengths(rows)[:, None]

    centre = project(start[None])
    if not np.isfinite(centre).all():
        centre = project(np.abs(start[None]) + 1)
    size = max(_lengths(centre)[0], 1)
    # The first round finds the size of the set. The second keeps that near, where an iteration is most accurate.
    for _ in range(2):
        members = _finite(project(centre + size * directions(count)))
        size = _lengths(members - centre).max()
        centre = members.mean(0, keepdims=True)

    # Among many variables no random move is near a normal of the set. The diagonal is that of a simplex or a budget.
    diagonal = random.uniform(-1, 1, (count, 1)) / len(start) ** 0.5
    points = np.vstack([members, members + size * diagonal, members + size / 2 * directions(count)])
    images = project(points)
    jumps = _lengths(project(points + _NUDGE * size * directions(len(points))) - images)
    noise = max(_NUDGE * size, _finite(jumps[:, None]).max(), epsilon**0.5 * _lengths(centre)[0])

    members = np.vstack([members, _finite(images)])
    for point, image in zip(points, images, strict=True):
        distances = _lengths(members - point)
        if np.linalg.norm(point - image) > distances.min() + _MARGIN * noise:
            return Counterexample(point, image, members[distances.argmin()])
    return None


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1)


def _finite(rows: np.ndarray) -> np.ndarray:
    return rows[np.isfinite(rows).all(1)]
