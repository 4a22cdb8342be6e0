"""The one place that maps pytrees to players and flat coordinates."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from lrsga_jax._common.checks import PyTree as PyTree


@jax.tree_util.register_pytree_node_class
class InOrder(tuple[PyTree, ...]):
    """An entry for each player, known to be in their order."""

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, entries: Sequence[PyTree]) -> "InOrder":
        return cls(entries)


def as_strategies(w: PyTree, what: str = "w") -> PyTree:
    """Check that `w` holds real floats, and give Python numbers the precision of the arrays beside them."""
    dtypes = []
    for path, leaf in jax.tree.leaves_with_path(w):
        if type(leaf) in (int, float):
            continue
        place = what + jax.tree_util.keystr(path)
        if not hasattr(leaf, "dtype"):
            raise TypeError(
                f"{place} is a {type(leaf).__name__}, but strategies must be real floating arrays. "
                "Keep other values out of it (for an Equinox model, use equinox.partition)."
            )
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                f"{place} has dtype {leaf.dtype}, but strategies must be real floating arrays. "
                "Convert integers with .astype(float); split complex numbers into two real arrays."
            )
        dtypes.append(jax.dtypes.canonicalize_dtype(leaf.dtype))
    beside = jnp.result_type(*dtypes, float)
    return jax.tree.map(lambda x: jnp.asarray(x, jax.dtypes.canonicalize_dtype(getattr(x, "dtype", beside))), w)


def _sharding_of(leaf: jax.Array) -> jax.NamedSharding | None:
    sharding = jax.typeof(leaf).sharding
    return sharding if any(sharding.spec) else None


def _whole(leaf: jax.Array) -> jax.Array:
    return leaf if (sharding := _sharding_of(leaf)) is None else jax.reshard(leaf, sharding.update(spec=jax.P()))


def _top_level(tree: PyTree) -> tuple[list[PyTree], PyTreeDef]:
    """The direct children of a container, and the definition that puts them back."""
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def by_name(tree: PyTree) -> dict[Hashable, PyTree]:
    """The direct children of a mapping, a dataclass or the like, in JAX's order. Empty if they have no names."""
    if isinstance(tree, Sequence):
        return {}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    named = {getattr(path[0], "name", getattr(path[0], "key", None)): child for path, child in children if path}
    return named if isinstance(tree, Mapping) or all(isinstance(name, str) for name in named) else {}


@dataclasses.dataclass(frozen=True)
class Players:
    """Who owns which numbers of a joint strategy. Holds shapes only, so it is static under `jit`."""

    treedef: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    leaf_owners: tuple[int, ...]
    sizes: tuple[int, ...]
    names: tuple[str, ...]
    keys: tuple[Hashable, ...] | None  # of players who are known by name, and not by position
    are_dict: bool
    shardings: tuple[jax.NamedSharding | None, ...]  # of the leaves that are split over a mesh's explicit axes

    @classmethod
    def of(cls, w: PyTree) -> "Players":
        leaves, treedef = jax.tree.flatten(w)
        shapes = tuple(tuple(leaf.shape) for leaf in leaves)
        if jax.tree_util.treedef_is_leaf(treedef) and leaves:
            rows = shapes[0][0] if shapes[0] else 1
            sizes = (math.prod(shapes[0][1:]),) * rows
            names, owners = tuple(f"w[{row}]" for row in range(rows)), []
        else:
            entries = jax.tree.leaves_with_path(w, is_leaf=lambda node: node is not w)
            groups = [jax.tree.leaves(entry) for _, entry in entries]
            sizes = tuple(sum(math.prod(leaf.shape) for leaf in group) for group in groups)
            names = tuple("w" + jax.tree_util.keystr(path) for path, _ in entries)
            owners = [player for player, group in enumerate(groups) for _ in group]
        if not any(sizes) or (not owners and not shapes[0]):
            raise ValueError(
                "w has no players. They are its top-level entries: for at least two players write w = (x, y), "
                "{'x': x, 'y': y} or an array with one row each, and for one write (x,)."
            )
        return cls(
            treedef=treedef,
            shapes=shapes,
            dtypes=tuple(leaf.dtype for leaf in leaves),
            leaf_owners=tuple(owners),
            sizes=sizes,
            names=names,
            keys=tuple(by_name(w)) or None,
            are_dict=isinstance(w, dict),
            shardings=tuple(map(_sharding_of, leaves)),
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
        return not self.leaf_owners

    @property
    def dtype(self) -> np.dtype:
        """The dtype for arithmetic: that of the finest leaf, and at least float32."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    @property
    def epsilon(self) -> float:
        """The relative spacing of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    @property
    def owners(self) -> np.ndarray:
        """The player of each flat coordinate."""
        return np.repeat(np.arange(self.count, dtype=np.int32), self.sizes)

    @property
    def slices(self) -> list[slice]:
        """The flat coordinates of each player."""
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(self.sizes, initial=0))]

    def coordinate_name(self, coordinate: int) -> str:
        """How to index w for a flat coordinate, such as `w[0][1]`."""
        for path, leaf in jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes)))):
            shape = self.shapes[leaf]
            if coordinate < math.prod(shape):
                index = [int(i) for i in np.unravel_index(coordinate, shape)]
                return "w" + jax.tree_util.keystr(path) + (str(index) if index else "")
            coordinate -= math.prod(shape)
        raise IndexError("There is no such coordinate.")

    def leaves(self, tree: PyTree, what: str = "w") -> list[jax.Array]:
        """The leaves of a tree that must be shaped as w."""
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(np.shape(leaf) for leaf in leaves)
        if treedef != self.treedef or shapes != self.shapes:
            raise ValueError(
                f"{what} must be shaped as the players' strategies, {self.treedef.unflatten(self.shapes)}, "
                f"but its shapes are {jax.tree.unflatten(treedef, shapes)}."
            )
        return leaves

    def cast(self, tree: PyTree, what: str = "w") -> PyTree:
        """A tree shaped as w, in w's dtypes."""
        leaves = zip(self.leaves(tree, what), self.dtypes, strict=True)
        return self.treedef.unflatten(jnp.asarray(leaf, dtype) for leaf, dtype in leaves)

    def flatten(self, tree: PyTree, what: str = "w") -> jax.Array:
        """On a mesh, every device holds the whole vector."""
        return jnp.concatenate([_whole(jnp.asarray(leaf, self.dtype)).ravel() for leaf in self.leaves(tree, what)])

    def unflatten(self, vector: jax.Array | np.ndarray) -> PyTree:
        """Undo `flatten`. Leading axes of `vector` become leading axes of each leaf."""
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = [
            vector[..., start:stop].reshape(vector.shape[:-1] + shape).astype(dtype)
            for (start, stop), shape, dtype in zip(ends, self.shapes, self.dtypes, strict=True)
        ]
        if isinstance(vector, jax.Array) and vector.ndim == 1:
            pairs = zip(leaves, self.shardings, strict=True)
            leaves = [leaf if sharding is None else jax.reshard(leaf, sharding) for leaf, sharding in pairs]
        return self.treedef.unflatten(leaves)

    def largest(self, values: jax.Array) -> jax.Array:
        """For each flat coordinate, the largest value among its player's."""
        if self.are_rows:
            rows = values.reshape(self.count, -1)
            return jnp.broadcast_to(rows.max(1, keepdims=True), rows.shape).ravel()
        parts = [values[rows] for rows in self.slices if rows.start < rows.stop]
        return jnp.concatenate([jnp.broadcast_to(part.max(), part.shape) for part in parts])

    def in_flat(self, function: Callable[[PyTree], PyTree]) -> Callable[[jax.Array], jax.Array]:
        """A function from points to points, in flat coordinates."""
        return lambda x: self.flatten(function(self.unflatten(x)))

    def split(self, w: PyTree) -> tuple[list[PyTree], Callable[[list[PyTree]], PyTree]]:
        """Each player's strategy, and the function that joins such a list again."""
        if self.are_rows:
            return list(w), jnp.stack
        entries, definition = _top_level(w)
        return entries, definition.unflatten

    def one_each(self, values: PyTree, what: str) -> InOrder:
        """The entries of a container that mirrors the top level of w."""
        if isinstance(values, InOrder) and len(values) == self.count:
            return values
        # JAX may sort the names, so a position says nothing of the player whom the user meant.
        if self.keys is not None and (self.count > 1 or self.are_dict or isinstance(values, Mapping)):
            named = values if isinstance(values, Mapping) else by_name(values)
            if set(named) != set(self.keys):
                found = f"keys {list(named)}" if named else f"a {type(values).__name__}"
                raise ValueError(
                    f"w has {self.count} named players, so {what} must be a dict with the keys {list(self.keys)}, "
                    f"but got {found}."
                )
            return InOrder(named[key] for key in self.keys)
        if isinstance(values, Mapping):
            raise ValueError(f"{what} is a dict but w is not. Give both the same kind of container.")
        entries = InOrder(values if isinstance(values, Sequence) else _top_level(values)[0])
        if len(entries) != self.count:
            raise ValueError(
                f"Got {len(entries)} {what} for {self.count} players. Give one for each top-level entry of w."
            )
        return entries
