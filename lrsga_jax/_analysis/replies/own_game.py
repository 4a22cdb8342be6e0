"""One player's own game, with the others held still. The player is an input, so all players share compiled code."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import VectorFn
from lrsga_jax._game.game import Game, loss_of
from lrsga_jax._game.linearization import LARGEST_DENSE, random_signs
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem, free_numbers
from lrsga_jax._game.slopes import exact_slopes
from lrsga_jax._internals.derivatives import without_stop_gradient
from lrsga_jax._internals.program import Program
from lrsga_jax._solve import solve

_NEAR_ZERO = 1e-3  # a variable counts as at least this share of its typical size
_POLISHING_STEPS, _LIMITED_MEMORY_STEPS = 200, 12_000


class Deviation(NamedTuple):
    """Who replies to which point."""

    player: np.int32
    w: np.ndarray  # flat
    levels: np.ndarray  # that the scaled constraints must keep: zero, or the rounding by which w misses that


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnGame:
    """A strategy x is flat, and padded to the widest player's size."""

    problem: Problem
    losses: Program  # of a player's index, and w
    sizes: np.ndarray  # typical of each variable

    @classmethod
    def of(cls, game: Game, problem: Problem, sizes: np.ndarray) -> "OwnGame":
        examples = np.int32(0), problem.w0
        losses = Program.trace(functools.partial(loss_of, game), *examples, free=free_numbers(game))
        return cls(
            problem, without_stop_gradient(losses).differentiable(*examples), sizes.astype(problem.choosers.dtype)
        )

    @property
    def widest(self) -> int:
        return max(self.problem.choosers.sizes)

    @property
    def is_signed(self) -> np.ndarray:
        return np.zeros(0, bool) if self.problem.constraints is None else self.problem.constraints.is_inequality

    def _window(self, deviation: Deviation) -> tuple[jax.Array, jax.Array]:
        players = self.problem.choosers
        first = jnp.asarray([rows.start for rows in players.slices])[deviation.player]
        return first, jnp.arange(self.widest) < jnp.asarray(players.sizes)[deviation.player]

    def _joint(self, deviation: Deviation, x: jax.Array) -> PyTree:
        (first, is_own), padded = self._window(deviation), jnp.pad(deviation.w, (0, self.widest))
        x = jnp.where(is_own, x, jax.lax.dynamic_slice_in_dim(padded, first, self.widest))
        joint = jax.lax.dynamic_update_slice_in_dim(padded, x, first, 0)
        return self.problem.choosers.unflatten(joint[: len(deviation.w)])

    def _own(self, deviation: Deviation, point: jax.typing.ArrayLike) -> jax.Array:
        first, is_own = self._window(deviation)
        return jnp.where(is_own, jax.lax.dynamic_slice_in_dim(jnp.pad(point, (0, self.widest)), first, self.widest), 0)

    def _project(self, deviation: Deviation, x: jax.Array) -> jax.Array:
        sets = self.problem.unconstrained()
        return self._own(deviation, sets.players.flatten(sets.project(self._joint(deviation, x))))

    def _loss(self, deviation: Deviation, x: jax.Array) -> jax.Array:
        return self.losses(deviation.player, self._joint(deviation, x))

    def _values(self, deviation: Deviation, x: jax.Array) -> jax.Array:
        constraints = self.problem.constraints
        return (
            jnp.zeros(0, x.dtype)
            if constraints is None
            else constraints.values(self._joint(deviation, x)) - deviation.levels
        )

    def at(self, deviation: Deviation, x: jax.Array, shifts: jax.Array, penalty: jax.Array) -> tuple[jax.Array, ...]:
        """The fields of `Found`, at the projection of x."""

        def merit(x: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            loss, values = self._loss(deviation, x), self._values(deviation, x)
            shifted = jnp.where(self.is_signed & (values + shifts < 0), 0, values + shifts)
            return loss + penalty / 2 * jnp.square(shifted).sum(), (loss, values)

        # From far away, a projection that subtracts may miss its set by a lot. A second one mends that.
        x = jax.lax.fori_loop(0, 2 if self.problem.is_mixed.any() else 1, lambda _, x: self._project(deviation, x), x)
        (value, (loss, values)), slope = jax.value_and_grad(merit, has_aux=True)(x)
        sizes = jnp.maximum(
            jnp.abs(x), self._own(deviation, jnp.maximum(jnp.abs(deviation.w), _NEAR_ZERO * self.sizes))
        )
        return x, loss, value, slope, values, _terms(functools.partial(self._values, deviation), x, sizes)

    def normals(self, deviation: Deviation, x: jax.Array) -> jax.Array:
        """The gradients of the constraints, as rows."""
        return jax.jacrev(self._values, 1)(deviation, x)

    def joint_terms(self, w: jax.Array, sizes: jax.Array) -> jax.Array:
        """As `Found.terms`, for the variables of all players."""
        constraints, unflatten = self.problem.constraints, self.problem.choosers.unflatten
        assert constraints is not None
        return _terms(lambda x: constraints.values(unflatten(x)), w, sizes)

    def solved(self, deviation: Deviation, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where `solve` leads from x, and its status."""

        def values(which: np.ndarray) -> Callable[[PyTree], jax.Array] | None:
            return (lambda w: self._values(deviation, w[0])[which]) if which.any() else None

        is_box = not self.problem.is_mixed.any()
        game = Game(
            (lambda w: self._loss(deviation, w[0]),),
            (x,),
            bounds=[(self._own(deviation, end),) for end in self.problem.unconstrained().box] if is_box else None,
            projections=None if is_box else (functools.partial(self._project, deviation),),
            inequalities=values(self.is_signed),
            equalities=values(~self.is_signed),
        )
        steps = _LIMITED_MEMORY_STEPS if self.widest > LARGEST_DENSE else _POLISHING_STEPS + 2 * self.widest
        solution = solve(game, max_steps=steps)
        return solution.w[0], jnp.asarray(solution.status)


def _terms(values: VectorFn, x: jax.Array, sizes: jax.Array) -> jax.Array:
    """About the sum over the variables of each constraint's slope times their size."""
    return jnp.abs(exact_slopes(values, x, random_signs(len(x), x.dtype) * sizes[None])).max(0)
