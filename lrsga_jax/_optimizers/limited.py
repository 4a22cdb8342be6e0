"""The limited-memory estimate: M = Y triu(SᵀS)⁻¹ Sᵀ over the last m pairs.

The columns of S are the steps, and those of Y the changes of F. That M is what the paper's update makes of M = 0
with these pairs alone.

Each history is its leaf of w with one more axis, for the slots. Nothing is flattened, so sharded parameters
stay sharded, and only sums of a few numbers cross devices.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import is_large, matmul, positive
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._jaxpr.xla import computed_once
from lrsga_jax._optimizers.secant import Pair, Parts

_MOST_UNROLLED = 32  # slots, past which compiling would take long


def _slot_axis(players: Players) -> int:
    """After the axis of players if there is one, so that each player's history is one block of memory."""
    return int(players.are_rows)


def _only_slot(players: Players, histories: PyTree) -> Parts:
    return [history.squeeze(_slot_axis(players)) for history in jax.tree.leaves(histories)]


class LimitedEstimate(NamedTuple):
    """A ring buffer of pairs. Slots that are not yet filled hold zeros, which add nothing to M."""

    steps: PyTree  # S
    gradient_changes: PyTree  # Y
    overlaps: jax.Array  # SᵀS, by slot
    oldest: jax.Array  # the slot that the next pair takes

    @classmethod
    def start(cls, w: PyTree, memory: int) -> "LimitedEstimate":
        players = Players.of(w)

        def history(leaf: jax.Array) -> jax.Array:
            # Unlike jnp.zeros, this hands the leaf's sharding on.
            return jnp.stack([jnp.zeros_like(leaf, players.dtype)] * memory, _slot_axis(players))

        overlaps = jnp.zeros((memory, memory), players.dtype)
        return cls(jax.tree.map(history, w), jax.tree.map(history, w), overlaps, jnp.int32(0))

    def split(self, players: Players, tree: PyTree, what: str = "w") -> Parts:
        return [jnp.asarray(leaf, players.dtype) for leaf in players.leaves(tree, what)]

    def join(self, players: Players, parts: Parts) -> PyTree:
        return players.cast(players.treedef.unflatten(parts))

    def saved(self, players: Players, w: PyTree, gradient: Parts) -> tuple[PyTree, Parts]:
        if not is_large(w):
            return jax.tree.map(jnp.copy, (w, gradient))
        # Until these products are known, the pair can live in the buffers of the last w and F. That saves two vectors
        # of scratch memory, and up to half the time. XLA shares the products with `skew_product`.
        products = [_inner_products(players, history, gradient) for history in (self.steps, self.gradient_changes)]
        return computed_once((w, gradient), (self.overlaps, products))

    def condensed(self, players: Players, pair: Pair) -> tuple["LimitedEstimate", Players, Pair]:
        """With one slot, a player's part of the estimate and of the newest pair lies in a plane. In that plane's two
        coordinates all inner products are the same, and cost no further pass over memory.
        """
        if len(self.overlaps) > 1 or not is_large(pair.step):
            return self, players, pair
        step, change = (_only_slot(players, histories) for histories in (self.steps, self.gradient_changes))
        unit = positive(pair.steepness)  # of y, so that its square is in range
        # Without the factor XLA would store the squares, to share them with `absorb`.
        length = (_inner_products(players, self.steps, [2 * part for part in step]) / 2) ** 0.5
        along = _inner_products(players, self.gradient_changes, step) / unit / positive(length)
        squared = _inner_products(players, self.gradient_changes, [part / unit for part in change]) / unit
        s = jnp.hstack([length, jnp.zeros_like(length)])
        y = unit * jnp.hstack([along, jnp.maximum(squared - along**2, 0) ** 0.5])
        estimate = self._replace(steps=s[:, None], gradient_changes=y[:, None])
        return estimate, Players.of(s), pair._replace(step=[s], gradient_change=[y])

    def absorb(self, players: Players, pair: Pair) -> "LimitedEstimate":
        """Put the pair in place of the oldest."""
        slot = self.oldest
        # A write past the end is dropped, which skips a pair without copying the slot that it would replace.
        place = (slice(None),) * _slot_axis(players) + (jnp.where(pair.usable, slot, len(self.overlaps)),)

        def write(histories: PyTree, parts: Parts) -> PyTree:
            leaves = zip(jax.tree.leaves(histories), parts, strict=True)
            return players.treedef.unflatten(history.at[place].set(part, mode="drop") for history, part in leaves)

        steps = write(self.steps, pair.step)
        newest = pair.step
        if len(self.overlaps) == 1 and is_large(newest):  # reading it from the history saves a tenth of the time
            newest = _only_slot(players, steps)
        overlap = _inner_products(players, steps, newest).sum(0)
        overlaps = self.overlaps.at[slot].set(overlap).at[:, slot].set(overlap)
        return LimitedEstimate(
            steps,
            write(self.gradient_changes, pair.gradient_change),
            jnp.where(pair.usable, overlaps, self.overlaps),
            (slot + pair.usable.astype(slot.dtype)) % len(overlaps),
        )

    def skew_product(self, players: Players, vector: Parts) -> Parts:
        """Â times a vector v."""
        inverse = self._inverse_triangle()
        axis = _slot_axis(players)

        def of_the_others(histories: PyTree) -> jax.Array:
            own = _inner_products(players, histories, vector)
            return own.sum(0, keepdims=True) - own

        # Row i holds player i's weights: (Âv)_i = (Y_i T⁻¹ S_{-i}ᵀ v_{-i} − S_i T⁻ᵀ Y_{-i}ᵀ v_{-i}) / 2.
        of_changes = matmul(of_the_others(self.steps), inverse.T / 2)
        of_steps = matmul(of_the_others(self.gradient_changes), inverse / 2)

        def weighted(weights: jax.Array, history: jax.Array) -> jax.Array:
            terms = jnp.expand_dims(weights, range(weights.ndim, history.ndim))
            if history.shape[axis] > _MOST_UNROLLED:
                return (terms * history).sum(axis)
            # A sum written out over the slots fuses into one pass over memory.
            return functools.reduce(
                jnp.add, map(jnp.multiply, jnp.unstack(terms, axis=axis), jnp.unstack(history, axis=axis))
            )

        def of_leaf(owner: PyTree, steps: jax.Array, changes: jax.Array) -> jax.Array:
            return weighted(of_changes[owner], changes) - weighted(of_steps[owner], steps)

        owners = [slice(None)] if players.are_rows else players.leaf_owners
        return [*map(of_leaf, owners, jax.tree.leaves(self.steps), jax.tree.leaves(self.gradient_changes))]

    def _inverse_triangle(self) -> jax.Array:
        """T⁻¹ by slot, where T = triu(SᵀS) with the pairs from oldest to newest."""
        memory = len(self.overlaps)
        places = jnp.arange(memory, dtype=jnp.int32)
        by_age = (places + self.oldest) % memory
        slots = (places - self.oldest) % memory
        triangle = jnp.triu(self.overlaps[by_age][:, by_age])
        identity = jnp.eye(memory, dtype=triangle.dtype)
        # An empty slot gets a 1 on the diagonal, which keeps T invertible.
        triangle += jnp.where((jnp.diagonal(triangle) == 0)[None], identity, 0)
        return jax.scipy.linalg.solve_triangular(triangle, identity)[slots][:, slots]


def _inner_products(players: Players, histories: PyTree, parts: Parts) -> jax.Array:
    """Each player's inner product of each slot with a vector, as (players, slots)."""
    axis = _slot_axis(players)

    def of_leaf(history: jax.Array, part: jax.Array) -> jax.Array:
        summed = tuple(range(axis + 1, history.ndim)), tuple(range(axis, part.ndim))
        # On a mesh with explicit axes, JAX asks where a sum over sharded axes should go.
        sharding = jax.typeof(history).sharding
        kept = sharding.update(spec=jax.P(*tuple(sharding.spec)[: axis + 1])) if any(sharding.spec) else None
        return jax.lax.dot_general(history, part, (summed, (tuple(range(axis)),) * 2), "highest", out_sharding=kept)

    products = list(map(of_leaf, jax.tree.leaves(histories), parts))
    if players.are_rows:
        return products[0]
    totals = [jnp.zeros_like(products[0])] * players.count
    for owner, product in zip(players.leaf_owners, products, strict=True):
        totals[owner] += product
    return jnp.stack(totals)
