"""One player's own problem, for the searches on the host: rows of NumPy arrays in, and out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.replies.own_game import Deviation, OwnGame
from lrsga_jax._game.game import Game
from lrsga_jax._game.problem import Problem
from lrsga_jax._internals.batches import Batched
from lrsga_jax._internals.cache import Compiled
from lrsga_jax._solve.result import Status

_ROUNDING, _LEAST_ROUNDING = 4, 1e-12  # spacings, and a share
_LARGEST_IN_ONE_CALL = 100  # variables. Python sees Ctrl-C only between calls.

_normals, _joint_terms, _solved = Compiled(OwnGame.normals), Compiled(OwnGame.joint_terms), Compiled(OwnGame.solved)


class Found(NamedTuple):
    """Rows of strategies, each padded to the widest player's size, and what is known of them."""

    x: np.ndarray
    loss: np.ndarray  # infinite where it is undefined
    merit: np.ndarray  # the augmented Lagrangian
    slope: np.ndarray  # its gradient
    values: np.ndarray  # of the constraints
    terms: np.ndarray  # the size of what the player's own variables add to each of those

    def take(self, index: Any) -> "Found":
        return Found(*(field[index] for field in self))

    def __add__(self, other: Any) -> "Found":
        return Found(*map(np.concatenate, zip(self, other, strict=True)))


def _at(shared: tuple[OwnGame, Deviation], row: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    return shared[0].at(shared[1], *row)


class OwnProblem:
    def __init__(self, game: Game, problem: Problem, sizes: np.ndarray) -> None:
        self.players, self.constraints, self.is_box = problem.choosers, problem.constraints, not problem.is_mixed.any()
        self.start, self.sizes = np.asarray(self.players.flatten(game.w0)), sizes[: self.players.dimension]
        self.own_game = jax.device_put(OwnGame.of(game, problem, self.sizes))
        self.widest, self.is_signed = self.own_game.widest, self.own_game.is_signed
        self._batched = Batched(_at, self.players.dtype)

    def at(self, deviation: Deviation, x: np.ndarray, shifts: Any = 0.0, penalty: Any = 0.0) -> Found:
        """The projections of the rows of x. `shifts` are the multipliers over the penalty."""
        count = len(x)
        rows = x, np.broadcast_to(shifts, (count, len(self.is_signed))), np.broadcast_to(penalty, count)
        x, loss, merit, slope, values, terms = self._batched((self.own_game, deviation), rows)
        is_point = np.isfinite(x).all(1)
        loss, merit = (np.where(np.isnan(value) | ~is_point, np.inf, value) for value in (loss, merit))
        return Found(x, loss, merit, slope, values, terms)

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_signed, np.maximum(values, 0), np.abs(values)).max(-1, initial=0)

    def is_feasible(self, found: Found) -> np.ndarray:
        """Up to the rounding of the player's own variables. What else stands in a constraint excuses nothing."""
        excess = np.where(self.is_signed, found.values, np.abs(found.values))
        return (excess <= max(_ROUNDING * self.players.epsilon, _LEAST_ROUNDING) * found.terms).all(-1)

    def feasible(self, found: Found) -> Found:
        return found.take(self.is_feasible(found))

    def normals(self, deviation: Deviation, x: np.ndarray) -> np.ndarray:
        """The gradients of the constraints, as rows."""
        return np.asarray(_normals(self.own_game, deviation, x.astype(self.players.dtype)), float)

    def joint_terms(self, w: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return np.asarray(_joint_terms(self.own_game, w, sizes.astype(w.dtype)))

    def polished(self, deviation: Deviation, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where `solve` leads from each row, and whether it converges. That is exact where descent is slow."""
        solved = _solved if self.widest <= _LARGEST_IN_ONE_CALL else OwnGame.solved
        runs = [solved(self.own_game, jax.device_put(deviation), jnp.asarray(x, self.players.dtype)) for x in starts]
        ends, statuses = (np.array(column, float) for column in zip(*runs, strict=True))
        return ends, statuses == Status.CONVERGED
