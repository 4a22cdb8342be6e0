"""Constraints g(w) ≤ 0 and c(w) = 0, as one vector with a multiplier for each entry.

The shared ones come first, and then those with an owner. In each group the inequalities come before the equalities.
Each constraint is divided by the length of its gradient near the game's start. It is then about a distance, and the
scale in which the user wrote it does not matter.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from lrsga_jax._common.checks import is_traced
from lrsga_jax._common.linear import VectorFn, norm
from lrsga_jax._game.owned import BY_ROW, Owned
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._jaxpr.program import Program

SHARED = -1  # in place of an owner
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
    BLOCKED = 3  # no move of the constraints' owners alone does better


def named_leaves(shared: Multipliers, own: Multipliers) -> dict[str, PyTree]:
    """In flat order, by names such as `inequalities['cap']` and `own_equalities[2]`."""
    return {
        prefix + kind + jax.tree_util.keystr(path): leaf
        for prefix, group in (("", shared), ("own_", own))
        for kind, tree in group._asdict().items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


class Sizes(NamedTuple):
    """Of each strategy and multiplier, as a run has seen them. At an answer, a variable near zero shows neither."""

    typical: jax.Array | np.ndarray  # at the start, up to 1
    peak: jax.Array | np.ndarray  # the largest so far


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    unscaled: Program  # w -> the values
    pull_back: Program  # w and weights -> those values, and the weighted sum of their gradients in their owners' rows
    scales: jax.Array | np.ndarray
    # Of the user's values, as the shared and the own `Multipliers`.
    treedef: PyTreeDef = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    leaf_owners: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # a player, SHARED or BY_ROW
    start: jax.Array | np.ndarray | None = None  # the scaled multipliers from which a run starts, or else zero
    start_sizes: Sizes | None = None  # that a warm start brings along, or else zero

    @classmethod
    def of(
        cls, shared: Callable[[PyTree], PyTree], owned: Sequence[Owned | None], w: PyTree, trace: Callable[..., Program]
    ) -> "Constraints":
        """With scales of one. `shared` gives the inequalities and the equalities, and `owned` holds them."""
        dtype, examples = Players.of(w).dtype, []

        def flattened(values: PyTree) -> jax.Array:
            return jnp.concatenate([jnp.asarray(leaf).astype(dtype).ravel() for leaf in jax.tree.leaves(values)])

        def flat_values(w: PyTree) -> jax.Array:
            values, owners = zip(*((None, []) if kind is None else kind.values(w) for kind in owned), strict=True)
            examples.append(((Multipliers(*shared(w)), Multipliers(*values)), owners))
            return flattened(examples[-1][0])

        unscaled = trace(flat_values, w).differentiable(w)
        example, own_owners = examples[0]
        leaves, treedef = jax.tree.flatten(example)
        shapes, shared_leaves = tuple(map(np.shape, leaves)), len(jax.tree.leaves(example[0]))

        def pull_back(w: PyTree, weights: jax.Array) -> tuple[jax.Array, PyTree]:
            if not any(owned):
                flat, transposed = jax.vjp(flat_values, w)
                return flat, transposed(weights)[0]
            shared_weights, own_weights = jax.tree.unflatten(treedef, _split(weights, shapes))
            kinds = zip(owned, own_weights, own_owners, strict=True)
            forces = [kind.force(w, jax.tree.leaves(part), owners) for kind, part, owners in kinds if kind is not None]
            if shared_leaves:
                forces += jax.vjp(lambda w: flattened(shared(w)), w)[1](flattened(shared_weights))
            return flat_values(w), jax.tree.map(lambda first, *others: sum(others, first), *forces)

        ones = np.ones(unscaled.shapes.shape, dtype)
        leaf_owners = (*[SHARED] * shared_leaves, *own_owners[0], *own_owners[1])
        return cls(unscaled, trace(pull_back, w, ones), ones, treedef, shapes, leaf_owners)

    @property
    def count(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_inequality(self) -> np.ndarray:
        groups = self.treedef.unflatten(map(math.prod, self.shapes))
        return np.repeat([True, False] * 2, [sum(jax.tree.leaves(kind)) for group in groups for kind in group])

    @property
    def has_owners(self) -> bool:
        return any(owner != SHARED for owner in self.leaf_owners)

    @property
    def owners(self) -> np.ndarray:
        """The player whom each constraint binds, or `SHARED`."""
        parts = [
            np.arange(shape[0]).repeat(math.prod(shape[1:])) if owner == BY_ROW else np.full(math.prod(shape), owner)
            for shape, owner in zip(self.shapes, self.leaf_owners, strict=True)
        ]
        return np.concatenate(parts, dtype=np.int32)

    def values(self, w: PyTree) -> jax.Array:
        values = self.unscaled(w)
        return values / self.scales.astype(values.dtype)

    def values_and_force(self, w: PyTree, multipliers: jax.Array) -> tuple[jax.Array, PyTree]:
        """The scaled values, and Dg(w)ᵀλ + Dc(w)ᵀμ for scaled multipliers. An owner alone feels their own."""
        scales = self.scales.astype(multipliers.dtype)
        values, force = self.pull_back(w, multipliers / scales)
        return values / scales, force

    def in_users_form(self, multipliers: jax.Array) -> tuple[Multipliers, Multipliers]:
        """The shared ones, and those with an owner."""
        return self.treedef.unflatten(_split(multipliers / self.scales.astype(multipliers.dtype), self.shapes))

    def from_users_form(self, shared: Multipliers, own: Multipliers) -> jax.Array | np.ndarray:
        """Undo `in_users_form`. Concrete values stay in NumPy, which compiles nothing."""
        leaves = jax.tree.leaves((shared, own))
        xp = jnp if is_traced((leaves, self.scales)) else np
        dtype = self.unscaled.shapes.dtype
        return xp.concatenate([xp.asarray(leaf, dtype).ravel() for leaf in leaves]) * xp.asarray(self.scales, dtype)

    @property
    def examples(self) -> tuple[Multipliers, Multipliers]:
        """Shaped as the user's values."""
        return self.treedef.unflatten(jax.ShapeDtypeStruct(shape, np.float32) for shape in self.shapes)

    def description(self, index: int) -> str:
        kind = "a shared" if self.owners[index] == SHARED else "an own"
        return f"{kind} constraint, {constraint_name(*self.examples, index)}"


def constraint_name(shared: Multipliers, own: Multipliers, index: int) -> str:
    """By its place in the flat vector. The arguments only have to be shaped as the constraints."""
    for name, leaf in named_leaves(shared, own).items():
        if index < math.prod(leaf.shape):
            place = [int(i) for i in np.unravel_index(index, leaf.shape)]
            return name + (str(place) if place else "")
        index -= math.prod(leaf.shape)
    raise IndexError("There is no such constraint.")


def _split(flat: jax.Array, shapes: Sequence[tuple[int, ...]]) -> list[jax.Array]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(jnp.split(flat, ends[:-1]), shapes, strict=True)]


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
