"""One player's own game, with the others held still, as compiled code evaluates and solves it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.replies.projected import Point, descend
from lrsga_jax._common.linear import VectorFn
from lrsga_jax._game.game import Game
from lrsga_jax._game.linearization import LARGEST_DENSE, random_signs
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.slopes import exact_slopes
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._solve import solve

_POLISHING_STEPS, _LIMITED_MEMORY_STEPS = 200, 12_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnGame:
    """A strategy x is flat, and padded to the widest player's size. Nothing in it grows with the number of players."""

    evaluate: Program  # what was prepared for it and x -> the loss, and the unscaled constraints
    for_evaluate: PyTree
    onto_set: Program
    for_onto_set: PyTree
    scales: np.ndarray  # of the constraints
    levels: np.ndarray  # that the scaled constraints must keep: zero, or the rounding by which w misses that
    is_signed: np.ndarray
    sizes: np.ndarray  # typical of each variable
    is_box: bool = dataclasses.field(metadata={"static": True})

    def _project(self, x: jax.Array) -> jax.Array:
        return self.onto_set(self.for_onto_set, x)

    def _loss_and_values(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        loss, values = self.evaluate(self.for_evaluate, x)
        return loss, values / self.scales - self.levels

    def _values(self, x: jax.Array) -> jax.Array:
        return self._loss_and_values(x)[1]

    def descended(self, start: "Start") -> tuple[jax.Array, ...]:
        """The fields of `Found` at the best point of a descent, and whether that came to rest."""
        at = functools.partial(self._at, start.shifts, start.penalty)
        best, has_rested = descend(at, start.x, start.size, start.steps, len(self.is_signed))
        return *best, terms(self._values, best.x, jnp.maximum(jnp.abs(best.x), self.sizes)), has_rested

    def _at(self, shifts: jax.Array, penalty: jax.Array, x: jax.Array) -> Point:
        """At the projection of x, with the augmented Lagrangian as the merit."""

        def merit(x: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            loss, values = self._loss_and_values(x)
            shifted = jnp.where(self.is_signed & (values + shifts < 0), 0, values + shifts)
            return loss + penalty / 2 * jnp.square(shifted).sum(), (loss, values)

        # From far away, a projection that subtracts may miss its set by a lot. A second one mends that.
        x = jax.lax.fori_loop(0, 1 if self.is_box else 2, lambda _, x: self._project(x), x)
        (value, (loss, values)), slope = jax.value_and_grad(merit, has_aux=True)(x)
        is_point = jnp.isfinite(x).all()
        loss, value = (jnp.where(jnp.isnan(one) | ~is_point, jnp.inf, one) for one in (loss, value))
        return Point(x, loss, value, slope, values)

    def normals(self, x: jax.Array) -> jax.Array:
        """The gradients of the constraints, as rows."""
        return jax.jacrev(self._values)(x)

    def solved(self, x: jax.Array, chosen: "Chosen") -> tuple[jax.Array, jax.Array]:
        """Where `solve` leads from x under the chosen constraints, and its status."""

        def values(indices: np.ndarray) -> Callable[[PyTree], jax.Array] | None:
            return (lambda w: self._values(w[0])[indices]) if len(indices) else None

        ends = (jnp.full_like(x, end) for end in (-np.inf, np.inf))
        game = Game(
            (lambda w: self._loss_and_values(w[0])[0],),
            (x,),
            bounds=[(self._project(end),) for end in ends] if self.is_box else None,
            projections=None if self.is_box else (self._project,),
            inequalities=values(chosen.inequalities),
            equalities=values(chosen.equalities),
        )
        steps = _LIMITED_MEMORY_STEPS if len(x) > LARGEST_DENSE else _POLISHING_STEPS + 2 * len(x)
        solution = solve(game, max_steps=steps)
        return solution.w[0], jnp.asarray(solution.status)


class Start(NamedTuple):
    """Of a descent."""

    x: jax.Array
    steps: jax.Array
    size: jax.Array  # typical of x
    shifts: jax.Array  # the multipliers over the penalty
    penalty: jax.Array


class Chosen(NamedTuple):
    """Indices of a player's constraints."""

    inequalities: np.ndarray
    equalities: np.ndarray


def terms(values: VectorFn, x: jax.Array, sizes: jax.Array) -> jax.Array:
    """About the sum over the variables of each constraint's slope times their size."""
    signs = random_signs(len(x), x.dtype)
    # Uneven, or the two equal terms of a constraint such as x[1] − x[0] would often cancel in every probe.
    weights = np.random.RandomState(0).uniform(0.5, 1.5, signs.shape).astype(x.dtype)
    return jnp.abs(exact_slopes(values, x, signs * weights * sizes[None])).max(0)
