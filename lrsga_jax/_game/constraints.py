"""Constraints g(w) ≤ 0 and c(w) = 0, as one vector with a multiplier for each entry.

The shared ones come first, and then those with an owner. In each group the inequalities come before the equalities.
Each constraint is divided by the length of its gradient near the game's start. It is then about a distance, and the
scale in which the user wrote it does not matter.

An own constraint binds one player, though it may name the others. Player i's multipliers then enter only their own rows
of F, as (∂gᵢ/∂xᵢ)ᵀλᵢ. That is the game gradient of the "losses" λᵢ·gᵢ, so it is computed as that is. With such
constraints a game is a generalised Nash problem (Facchinei and Kanzow, 2010).
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import is_traced
from lrsga_jax._common.linear import VectorFn, norm
from lrsga_jax._game.gradient import gradient_of
from lrsga_jax._game.players import InOrder, Players, PyTree, by_path, entry_name, is_leaf, size_of, unraveled
from lrsga_jax._jaxpr.equations import is_float
from lrsga_jax._jaxpr.program import Program

SHARED = -1  # in place of an owner
_EXACT_DIRECTIONS = 64  # constraints, or variables, up to which the gradients' lengths are exact
_SPREAD = (0.2, 0.5)  # of the points around the start, in sizes of a variable


class Multipliers(NamedTuple):
    """For the Lagrangian f + λ·g + μ·c. Each is shaped as its function's values, or `None` if there is none."""

    inequalities: PyTree = None
    equalities: PyTree = None


class Breach(enum.IntEnum):
    """Whether a point breaks the constraints."""

    NONE = 0
    VIOLATED = 1
    INFEASIBLE = 2  # and no point far around does better
    BLOCKED = 3  # no move of the constraints' owners alone does better


def named_leaves(shared: Multipliers, own: Multipliers) -> dict[str, PyTree]:
    """In flat order, by names such as `inequalities['cap']` and `own_equalities[2]`."""
    named = by_path(shared, "") | by_path(own, "own_")
    return {name.replace(".", "", 1): leaf for name, leaf in named.items()}


def constraint_name(shared: Multipliers, own: Multipliers, index: int) -> str:
    """By its place in the flat vector. The arguments only have to be shaped as the constraints."""
    return entry_name(named_leaves(shared, own), index)


def checked_values(values: PyTree, w: PyTree, what: str) -> PyTree:
    """The values of a user's constraints at w, in the precision of w. Here `None` is a forgotten return."""
    for place, leaf in by_path(values, what, lambda node: node is None).items():
        if not is_float(leaf):
            raise TypeError(
                f"{place} must be a real floating array, but it is {getattr(leaf, 'dtype', type(leaf).__name__)}. "
                "For g(w) <= 0 or c(w) == 0, return the left side alone."
            )
    return jax.tree.map(functools.partial(jnp.asarray, dtype=Players.of(w).dtype), values)


def _is_by_row(values: PyTree, players: Players) -> bool:
    """Whether own constraints' values are arrays with one row a player, and not a container with one entry a player."""
    return is_leaf(values) or (players.are_rows and isinstance(values, Mapping))


@dataclasses.dataclass(frozen=True)
class Owned:
    """The own inequalities, or the own equalities, as functions of w alone."""

    functions: Callable[..., PyTree] | InOrder  # one that gives all players' values, or one or `None` for each player
    args: tuple[PyTree, ...]
    name: str  # of the argument of `Game`

    def entries(self, w: PyTree) -> InOrder | PyTree:
        """Each player's values, in order. Or arrays with one row a player, so that no code loops over thousands."""
        players = Players.of(w)
        if not callable(self.functions):
            return InOrder(self.of_player(player, w) for player in range(players.count))
        values = self.functions(w, *self.args)
        if values is not None and not _is_by_row(values, players):
            each = zip(players.one_each(values, f"values of {self.name}"), players.names, strict=True)
            return InOrder(None if entry is None else self._checked(entry, w, name) for entry, name in each)
        values = checked_values(values, w, f"{self.name}(w)")
        if players.count == 1 and not players.are_rows:
            return InOrder([values])
        if players.keys:
            raise ValueError(
                f"w has named players, so {self.name}(w) must give a dict with the keys {list(players.keys)}, "
                "but it gave one array."
            )
        for place, leaf in by_path(values, f"{self.name}(w)").items():
            if leaf.shape[:1] != (players.count,):
                raise ValueError(
                    f"{place} has shape {leaf.shape}, but needs one row for each of the {players.count} players. If "
                    "only some have such a constraint, give a function or None each. If it binds all, drop the own_."
                )
        return values

    def of_player(self, player: int, w: PyTree) -> PyTree:
        """One entry, where those are in order."""
        if callable(self.functions):
            return self.entries(w)[player]
        function = self.functions[player]
        return None if function is None else self._checked(function(w, *self.args), w, Players.of(w).names[player])

    def _checked(self, entry: PyTree, w: PyTree, player: str) -> PyTree:
        return checked_values(entry, w, f"For player {player}, {self.name}(w)")

    def values(self, w: PyTree) -> PyTree:
        """The entries as the user sees their multipliers: by row, or in a container that mirrors the players."""
        players = Players.of(w)
        entries = self.entries(w)
        if not isinstance(entries, InOrder):
            return entries
        return tuple(entries) if players.are_rows else players.join(entries)

    def force(self, w: PyTree, multipliers: PyTree) -> PyTree:
        """(∂gᵢ/∂xᵢ)ᵀλᵢ for each player i, shaped as w. The multipliers are shaped as the `values`."""
        players = Players.of(w)

        def inner_product(values: PyTree, weights: PyTree, shape: tuple[int, ...] = ()) -> jax.Array:
            products = jax.tree.leaves(jax.tree.map(jnp.multiply, values, weights))
            return sum((product.reshape(*shape, -1).sum(-1) for product in products), jnp.zeros(shape, players.dtype))

        if _is_by_row(multipliers, players):
            return gradient_of(lambda w: inner_product(self.entries(w), multipliers, (players.count,)), w)
        weights = players.split(multipliers)
        if callable(self.functions):
            return gradient_of(lambda w: InOrder(map(inner_product, self.entries(w), weights)), w)

        def loss(player: int, w: PyTree) -> jax.Array:
            return inner_product(self.of_player(player, w), weights[player])

        return gradient_of(InOrder(functools.partial(loss, player) for player in range(players.count)), w)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """All constraints of a game, traced. The programs work in the user's form, a shared and an own `Multipliers`."""

    unscaled: Program  # w -> the values
    pull_back: Program  # w and multipliers -> those values, and the force on w
    scales: jax.Array | np.ndarray  # by which each constraint is divided
    players: Players = dataclasses.field(metadata={"static": True})
    start: jax.Array | np.ndarray | None = None  # the scaled multipliers from which a run starts, or else zero

    @classmethod
    def of(
        cls, shared: Callable[[PyTree], PyTree], owned: Sequence[Owned | None], w: PyTree, trace: Callable[..., Program]
    ) -> "Constraints":
        """With scales of one. `shared` gives the inequalities and the equalities, and `owned` holds them."""

        def own(w: PyTree) -> Multipliers:
            return Multipliers(*(kind and kind.values(w) for kind in owned))

        def pull_back(w: PyTree, of_shared: Multipliers, of_own: Multipliers) -> PyTree:
            values, transposed = jax.vjp(shared, w)
            (force,) = transposed(of_shared)
            for kind, multipliers in zip(owned, of_own, strict=True):
                if kind:
                    force = jax.tree.map(jnp.add, force, kind.force(w, multipliers))
            return (values, own(w)), force

        players = Players.of(w)
        unscaled = trace(lambda w: (shared(w), own(w)), w).differentiable(w)
        ones = np.ones(size_of(unscaled.shapes), players.dtype)
        return cls(unscaled, trace(pull_back, w, *unraveled(ones, unscaled.shapes)), ones, players)

    @property
    def examples(self) -> tuple[Multipliers, Multipliers]:
        """Shaped as the user's values."""
        return self.unscaled.shapes

    @property
    def count(self) -> int:
        return size_of(self.examples)

    @property
    def is_inequality(self) -> np.ndarray:
        shared, own = self.examples
        return np.repeat([True, False] * 2, [*map(size_of, shared + own)])

    @property
    def has_owners(self) -> bool:
        return size_of(self.examples[1]) > 0

    @property
    def owners(self) -> np.ndarray:
        """The player whom each constraint binds, or `SHARED`."""
        shared, own = self.examples
        parts = [np.full(size_of(shared), SHARED)]
        for values in own:
            # The values mirror the players as w does, unless they are several arrays that each do.
            mirrors = jax.tree.leaves(values) if values is None or _is_by_row(values, self.players) else [values]
            parts += [Players.of(mirror).owners for mirror in mirrors if size_of(mirror)]
        return np.concatenate(parts, dtype=np.int32)

    def values(self, w: PyTree) -> jax.Array:
        """Scaled, as one vector."""
        return self._scaled(self.unscaled(w))

    def values_and_force(self, w: PyTree, multipliers: jax.Array) -> tuple[jax.Array, PyTree]:
        """The scaled values, and Dg(w)ᵀλ + Dc(w)ᵀμ for scaled multipliers. An owner alone feels their own."""
        values, force = self.pull_back(w, self.in_users_form(multipliers))
        return self._scaled(values), force

    def _scaled(self, values: PyTree) -> jax.Array:
        flat = jnp.concatenate(jax.tree.leaves(values), None)
        return flat / self.scales.astype(flat.dtype)

    def in_users_form(self, multipliers: jax.Array) -> tuple[Multipliers, Multipliers]:
        """From scaled flat multipliers to the shared ones, and those with an owner."""
        return unraveled(multipliers / self.scales.astype(multipliers.dtype), self.examples)

    def from_users_form(self, shared: Multipliers, own: Multipliers) -> jax.Array | np.ndarray:
        """Undo `in_users_form`. Concrete values stay in NumPy, which compiles nothing."""
        leaves = jax.tree.leaves((shared, own))
        xp = jnp if is_traced((leaves, self.scales)) else np
        dtype = self.players.dtype
        return xp.concatenate([xp.asarray(leaf, dtype).ravel() for leaf in leaves]) * xp.asarray(self.scales, dtype)

    def description(self, index: int) -> str:
        kind = "a shared" if self.owners[index] == SHARED else "an own"
        return f"{kind} constraint, {constraint_name(*self.examples, index)}"


def gradient_lengths(values: VectorFn, project: VectorFn, start: jax.Array) -> jax.Array:
    """The length of each constraint's gradient, which is estimated from random signs if there are very many.

    It is the median over the start and four points around it, since a curved constraint may be flat at the start. One
    that is flat at all five is measured by its value.
    """
    random = np.random.RandomState(0)
    size = start.size
    count = jax.eval_shape(values, start).size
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
