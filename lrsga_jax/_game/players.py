"""The one place that maps pytrees to players and flat coordinates.

A joint strategy w is a pytree. Its top-level entries are the players, and if it is a bare array, its rows are. The
*flat coordinates* are all its numbers in one vector, in the order of `jax.flatten_util.ravel_pytree`, so each player
owns one stretch of them.

Whatever a user gives for each player, such as losses, bounds or rates, mirrors the top level of w. Where the players
have names it is matched by name, since JAX may sort those.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from lrsga_jax._common.checks import PyTree as PyTree
from lrsga_jax._common.linear import Array, namespace
from lrsga_jax._jaxpr.equations import is_float


@jax.tree_util.register_pytree_node_class
class InOrder(tuple[PyTree, ...]):
    """An entry for each player, known to be in their order."""

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, entries: Sequence[PyTree]) -> "InOrder":
        return cls(entries)


def by_path(tree: PyTree, name: str, is_leaf: Callable[[PyTree], bool] | None = None) -> dict[str, PyTree]:
    """The leaves of a tree called `name`, each under the text that indexes it, such as `w['x'][0]`."""
    return {name + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree, is_leaf)}


def children(tree: PyTree, name: str = "") -> dict[str, PyTree]:
    """The same for the direct children of a container."""
    return by_path(tree, name, lambda node: node is not tree)


def by_name(tree: PyTree) -> dict[Hashable, PyTree]:
    """The direct children of a mapping, a dataclass or the like, in JAX's order. Empty if they have no names."""
    entries = jax.tree.leaves_with_path(tree, lambda node: node is not tree)
    named = {getattr(path[0], "name", getattr(path[0], "key", None)): entry for path, entry in entries if path}
    has_names = isinstance(tree, Mapping) or all(isinstance(name, str) for name in named)
    return named if has_names and not isinstance(tree, Sequence) else {}


def matched(values: PyTree, keys: Sequence[Hashable]) -> Sequence[PyTree]:
    """The entries of `values` in the order of the names `keys`, or by position if there is no choice of names.

    It is empty if the names differ.
    """
    if isinstance(values, Mapping) or (len(keys) > 1 and not isinstance(values, InOrder)):
        named = values if isinstance(values, Mapping) else by_name(values)
        return [named[key] for key in keys] if set(named) == set(keys) else []
    return values if isinstance(values, Sequence) else [*children(values).values()]


def is_leaf(tree: PyTree) -> bool:
    """Whether it is one array, number or function, and no container."""
    return jax.tree_util.all_leaves([tree])


def size_of(tree: PyTree) -> int:
    """How many numbers its arrays hold."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def entry_name(leaves: Mapping[str, jax.Array], index: int) -> str:
    """The text that indexes one number, such as `w[0][1]`, from its place in all the named leaves laid end to end."""
    for name, leaf in leaves.items():
        if index < leaf.size:
            return name + (str([*map(int, np.unravel_index(index, leaf.shape))]) if leaf.shape else "")
        index -= leaf.size
    raise IndexError("There is no such entry.")


def unraveled(vector: jax.Array | np.ndarray, examples: PyTree) -> PyTree:
    """Cut a vector into a tree with the shapes and dtypes of `examples`. Leading axes go to each leaf."""
    batch = vector.shape[:-1]
    parts = iter(_slices(leaf.size for leaf in jax.tree.leaves(examples)))
    return jax.tree.map(lambda leaf: vector[..., next(parts)].reshape(batch + leaf.shape).astype(leaf.dtype), examples)


def _slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def as_strategies(w: PyTree, what: str = "w") -> PyTree:
    """Check that `w` holds real floats, and give Python numbers the precision of the arrays beside them."""
    arrays = {place: leaf for place, leaf in by_path(w, what).items() if type(leaf) not in (int, float)}
    for place, leaf in arrays.items():
        if not is_float(leaf):
            found = f"has dtype {leaf.dtype}" if hasattr(leaf, "dtype") else f"is a {type(leaf).__name__}"
            raise TypeError(
                f"{place} {found}, but strategies must be real floating arrays. Convert integers with .astype(float), "
                "split complex numbers into two real arrays, and keep other values out (for an Equinox model, use "
                "equinox.partition)."
            )
    available = jax.dtypes.canonicalize_dtype  # float64 becomes float32 unless JAX has it enabled
    beside = jnp.result_type(*(available(leaf.dtype) for leaf in arrays.values()), float)
    return jax.tree.map(lambda x: jnp.asarray(x, available(getattr(x, "dtype", beside))), w)


def _sharding_of(leaf: jax.Array) -> jax.NamedSharding | None:
    sharding = jax.typeof(leaf).sharding
    return sharding if any(sharding.spec) else None


def _whole(leaf: jax.Array) -> jax.Array:
    return leaf if (sharding := _sharding_of(leaf)) is None else jax.reshard(leaf, sharding.update(spec=jax.P()))


@dataclasses.dataclass(frozen=True)
class Players:
    """Who owns which numbers of a joint strategy. Holds shapes only, so it is static under `jit`."""

    treedef: PyTreeDef  # of w
    shapes: tuple[tuple[int, ...], ...]  # of its leaves
    dtypes: tuple[np.dtype, ...]  # of its leaves
    shardings: tuple[jax.NamedSharding | None, ...]  # of the leaves that are split over a mesh's explicit axes
    sizes: tuple[int, ...]  # how many variables each player has
    names: tuple[str, ...]  # how to index w for each player, for messages
    keys: tuple[Hashable, ...]  # the players' own names, or none if they are known by position

    @classmethod
    def of(cls, w: PyTree) -> "Players":
        leaves, treedef = jax.tree.flatten(w)
        if is_leaf(w):
            sizes = {f"w[{row}]": math.prod(w.shape[1:]) for row in range(w.shape[0] if w.shape else 0)}
        else:
            sizes = {name: size_of(entry) for name, entry in children(w, "w").items()}
        if not any(sizes.values()):
            raise ValueError(
                "w has no players. They are its top-level entries: for at least two players write w = (x, y), "
                "{'x': x, 'y': y} or an array with one row each, and for one write (x,)."
            )
        return cls(
            treedef=treedef,
            shapes=tuple(leaf.shape for leaf in leaves),
            dtypes=tuple(leaf.dtype for leaf in leaves),
            shardings=tuple(map(_sharding_of, leaves)),
            sizes=tuple(sizes.values()),
            names=tuple(sizes),
            keys=tuple(by_name(w)),
        )

    @property
    def count(self) -> int:
        return len(self.sizes)

    @property
    def dimension(self) -> int:
        return sum(self.sizes)

    @property
    def are_rows(self) -> bool:
        """Whether w is a bare array. Code must then not loop over players, which may be thousands."""
        return self.treedef.num_nodes == 1

    @property
    def dtype(self) -> np.dtype:
        """The dtype for arithmetic: that of the finest leaf, and at least float32."""
        return np.dtype(np.float64 if np.float64 in self.dtypes else np.float32)

    @property
    def epsilon(self) -> float:
        """The relative spacing of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @property
    def owners(self) -> np.ndarray:
        """The player of each flat coordinate."""
        return np.repeat(np.arange(self.count, dtype=np.int32), self.sizes)

    @property
    def leaf_owners(self) -> list[int]:
        """The player of each leaf, unless w is a bare array."""
        return [player for player, entry in enumerate(self.treedef.children()) for _ in range(entry.num_leaves)]

    @property
    def slices(self) -> list[slice]:
        """The flat coordinates of each player."""
        return _slices(self.sizes)

    @property
    def examples(self) -> PyTree:
        """w, with only the shape and dtype of each leaf."""
        return self.treedef.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def coordinate_name(self, coordinate: int) -> str:
        """How to index w for a flat coordinate, such as `w[0][1]`."""
        return entry_name(by_path(self.examples, "w"), coordinate)

    def leaves(self, tree: PyTree, what: str = "w") -> list[jax.Array]:
        """The leaves of a tree that must be shaped as w."""
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(map(np.shape, leaves))
        if treedef != self.treedef or shapes != self.shapes:
            raise ValueError(
                f"{what} must be shaped as the players' strategies, {self.treedef.unflatten(self.shapes)}, "
                f"but its shapes are {jax.tree.unflatten(treedef, shapes)}."
            )
        return leaves

    def cast(self, tree: PyTree, what: str = "w") -> PyTree:
        """A tree shaped as w, in w's dtypes."""
        return self.treedef.unflatten(map(jnp.asarray, self.leaves(tree, what), self.dtypes))

    def flatten(self, tree: PyTree, what: str = "w") -> jax.Array:
        """On a mesh, every device holds the whole vector."""
        return jnp.concatenate([_whole(jnp.asarray(leaf, self.dtype)).ravel() for leaf in self.leaves(tree, what)])

    def unflatten(self, vector: jax.Array | np.ndarray) -> PyTree:
        """Undo `flatten`. Leading axes of `vector` become leading axes of each leaf."""
        w = unraveled(vector, self.examples)
        if isinstance(vector, np.ndarray) or vector.ndim > 1:
            return w
        shardings = self.treedef.unflatten(self.shardings)
        return jax.tree.map(lambda leaf, sharding: jax.reshard(leaf, sharding) if sharding else leaf, w, shardings)

    def pooled(self, values: Array, reduction: Literal["max", "sum"]) -> Array:
        """For each flat coordinate, the largest of its player's values, or their sum."""
        xp = namespace(values)
        if self.are_rows:
            parts = [values.reshape(self.count, -1)]
        else:
            parts = [values[None, rows] for rows in self.slices if rows.start < rows.stop]
        pools = (xp.broadcast_to(getattr(part, reduction)(1, keepdims=True), part.shape) for part in parts)
        return xp.concatenate([pool.ravel() for pool in pools])

    def in_flat(self, function: Callable[[PyTree], PyTree]) -> Callable[[jax.Array], jax.Array]:
        """A function from points to points, in flat coordinates."""
        return lambda x: self.flatten(function(self.unflatten(x)))

    def split(self, w: PyTree) -> list[PyTree]:
        """Each player's strategy."""
        return [*(w if self.are_rows else children(w).values())]

    def join(self, entries: Sequence[PyTree]) -> PyTree:
        """Undo `split`."""
        if self.are_rows:
            return jnp.stack(entries)
        w = self.examples
        return jax.tree.unflatten(jax.tree.structure(w, lambda node: node is not w), entries)

    def one_each(self, values: PyTree, what: str) -> InOrder:
        """The entries of a container that mirrors the top level of w."""
        entries = matched(values, self.keys)
        if len(entries) == self.count:
            return InOrder(entries)
        if self.keys:
            found = f"keys {list(values)}" if isinstance(values, Mapping) else f"a {type(values).__name__}"
            raise ValueError(
                f"w has {self.count} named players, so {what} must be a dict with the keys {list(self.keys)}, "
                f"but got {found}."
            )
        if isinstance(values, Mapping):
            raise ValueError(f"{what} is a dict but w is not. Give both the same kind of container.")
        raise ValueError(f"Got {len(entries)} {what} for {self.count} players. Give one for each top-level entry of w.")

    def one_function_each(self, functions: PyTree, what: str, advice: str = "") -> InOrder:
        """The same, where each entry must be a function or `None`."""
        entries = self.one_each(functions, what)
        for entry, name in zip(entries, self.names, strict=True):
            if entry is not None and not callable(entry):
                raise TypeError(f"The {what} of player {name} must be one function or None, but got {entry!r}.{advice}")
        return entries
