"""Whether a user's projection gives the nearest point, as far as a few trials can tell.

All that a projection P gives lies in its set, so ‖x − P(x)‖ ≤ ‖x − P(y)‖ for all x and y. That holds for any closed
set, convex or not, and in any units. A map is refused only for a pair that breaks it by far more than the map's own
noise, since a projection may be found by iteration, or in low precision.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._jaxpr.batching import Batched
from lrsga_jax._jaxpr.program import Program

_MOST_DIRECTIONS = 32
_MOST_NUMBERS = 2**17  # in all directions together
_APPROACHES = 8  # from a far start, an iteration may stop short of its set
_NUDGE = 0.005  # in sizes of the set: how the map answers such a move shows its noise
_MARGIN = 4  # times that noise


class _NoVerdictError(Exception):
    """The map gave nothing to judge by."""


class Counterexample(NamedTuple):
    point: np.ndarray
    image: np.ndarray
    nearer: np.ndarray  # another image


def check_projections(projections: PyTree, w0: PyTree) -> None:
    """One function for the rows of a bare array, or a function or `None` for each player."""

    def on_host(leaf: jax.Array) -> np.ndarray:
        is_here = not is_traced(leaf) and leaf.is_fully_addressable
        return np.asarray(leaf) if is_here else np.ones(leaf.shape, leaf.dtype)

    players = Players.of(w0)
    w0 = jax.tree.map(on_host, w0)
    if callable(projections):
        _check(projections, w0[0], "each row of w")
        return
    for player, strategy in enumerate(players.split(w0)[0]):
        if projections[player] is not None and players.sizes[player]:
            _check(projections[player], strategy, players.names[player])


def _check(projection: Callable[[PyTree], PyTree], strategy: PyTree, name: str) -> None:
    """A map that closes over traced values has no values to try. One that fails at a trial proves nothing."""
    start = (strategy,)
    players = Players.of(start)
    flat = np.concatenate([leaf.ravel().astype(players.dtype) for leaf in jax.tree.leaves(start)])
    batched = Batched(Program.__call__, players.dtype)

    @functools.cache
    def traced() -> Program:
        return Program.trace(players.in_flat(lambda w: (projection(w[0]),)), flat)

    def project(rows: np.ndarray) -> np.ndarray:
        try:
            with jax.core.eval_context(), jax.set_mesh(None):  # the game may be built under jit, or on a mesh
                if is_traced(traced()):
                    raise _NoVerdictError
                return batched(traced(), rows)
        except Exception as error:
            raise _NoVerdictError from error

    found = None
    with contextlib.suppress(_NoVerdictError), np.errstate(all="ignore"):
        found = _counterexample(project, flat, players.epsilon)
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
    for _ in range(_APPROACHES):
        centre = project(_finite(centre))
    size = max(_lengths(_finite(centre))[0], 1)
    # The first round finds the size of the set. The second keeps that near, where an iteration is most accurate.
    for _ in range(2):
        members = _finite(project(centre + size * directions(count)))
        size = _lengths(members - centre).max()
        centre = members.mean(0, keepdims=True)

    # Among many variables no random move is near a normal of the set. The diagonal is that of a simplex or a budget.
    diagonal = random.uniform(-1, 1, (len(members), 1)) / len(start) ** 0.5
    points = np.vstack([members, members + size * diagonal, members + size / 2 * directions(len(members))])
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
    if not (is_finite := np.isfinite(rows).all(1)).any():
        raise _NoVerdictError
    return rows[is_finite]
