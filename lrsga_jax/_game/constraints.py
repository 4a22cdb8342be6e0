"""Shared constraints g(w) ≤ 0 and c(w) = 0, as one vector with a multiplier for each entry.

Each constraint is divided by the length of its gradient near the game's start. It is then about a distance, and the
scale in which the user wrote it does not matter.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from lrsga_jax._common.linear import VectorFn, norm
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._internals.program import Program

_EXACT_DIRECTIONS = 64  # constraints, or variables, up to which the gradients' lengths are exact
_SPREAD = (0.2, 0.5)  # of the points around the start, in sizes of a variable


class Multipliers(NamedTuple):
    """For the Lagrangian f + λ·g + μ·c. Each is shaped as its function's values, or `None` if there is none."""

    inequalities: PyTree = None
    equalities: PyTree = None


class Breach(enum.IntEnum):
    NONE = 0
    VIOLATED = 1
    INFEASIBLE = 2  # and no point far around does better


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    unscaled: Program  # w -> the values, inequalities first
    pull_back: Program  # w and weights -> those values, and the weighted sum of their gradients
    scales: jax.Array | np.ndarray
    treedef: PyTreeDef = dataclasses.field(metadata={"static": True})  # of the user's values, as `Multipliers`
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, values: Callable[[PyTree], PyTree], w: PyTree, trace: Callable[..., Program]) -> "Constraints":
        """With scales of one. `values` gives the inequalities and the equalities."""
        dtype, examples = Players.of(w).dtype, []

        def flat_values(w: PyTree) -> jax.Array:
            examples.append(jax.tree.map(jnp.asarray, Multipliers(*values(w))))
            return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(examples[-1])])

        def pull_back(w: PyTree, weights: jax.Array) -> tuple[jax.Array, PyTree]:
            flat, transposed = jax.vjp(flat_values, w)
            return flat, transposed(weights)[0]

        unscaled = trace(flat_values, w).differentiable(w)
        leaves, treedef = jax.tree.flatten(examples[0])
        ones = np.ones(unscaled.shapes.shape, dtype)
        return cls(unscaled, trace(pull_back, w, ones), ones, treedef, tuple(leaf.shape for leaf in leaves))

    @property
    def count(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_inequality(self) -> np.ndarray:
        sizes = self.treedef.unflatten(map(math.prod, self.shapes))
        return np.arange(self.count) < sum(jax.tree.leaves(sizes.inequalities))

    def values(self, w: PyTree) -> jax.Array:
        values = self.unscaled(w)
        return values / self.scales.astype(values.dtype)

    def values_and_force(self, w: PyTree, multipliers: jax.Array) -> tuple[jax.Array, PyTree]:
        """The scaled values, and Dg(w)ᵀλ + Dc(w)ᵀμ for scaled multipliers."""
        scales = self.scales.astype(multipliers.dtype)
        values, force = self.pull_back(w, multipliers / scales)
        return values / scales, force

    def in_users_form(self, multipliers: jax.Array) -> Multipliers:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = jnp.split(multipliers / self.scales.astype(multipliers.dtype), ends[:-1])
        return self.treedef.unflatten(part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True))


def gradient_lengths(values: VectorFn, project: VectorFn, start: jax.Array) -> jax.Array:
    """The median over the start and four points around it, since a curved constraint may be flat at the start."""
    random, size, count = np.random.RandomState(0), start.size, jax.eval_shape(values, start).size
    signs = random.choice([-1.0, 1.0], (_EXACT_DIRECTIONS, size)) if min(count, size) > _EXACT_DIRECTIONS else None

    def at(move: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = project(start + move * jnp.maximum(jnp.abs(start), 1))
        if signs is None:
            rows = (jax.jacrev if count < size else jax.jacfwd)(values)(x)
        else:
            directions = jnp.asarray(signs / len(signs) ** 0.5, x.dtype)
            rows = jax.lax.map(lambda direction: jax.jvp(values, (x,), (direction,))[1], directions).T
        return jax.vmap(norm)(rows), jnp.abs(values(x))

    moves = random.uniform(*_SPREAD, (2, size)) * random.choice([-1, 1], (2, size))
    lengths, levels = jax.lax.map(at, jnp.asarray([0 * moves[0], *moves, *-moves], start.dtype))
    usable = (lengths > 0) & (lengths < jnp.inf)
    fallback = jnp.where((levels[0] > 0) & (levels[0] < jnp.inf), levels[0], 1)
    return jnp.where(usable.any(0), jnp.nanmedian(jnp.where(usable, lengths, jnp.nan), 0), fallback)
