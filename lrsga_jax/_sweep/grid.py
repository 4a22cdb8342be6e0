"""Which runs a sweep has, and how they are cut into chunks."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._game.game import Game
from lrsga_jax._game.players import Players, PyTree

MOST_RUNS = 10**9
_RESERVED = ("start", "coordinate", "status", "steps", "residual", "rate", "w", "w0")


@dataclasses.dataclass(frozen=True)
class Axis:
    name: str
    labels: np.ndarray  # the dataset's coordinate: numbers, booleans or text
    values: Any  # what the method receives

    @classmethod
    def checked(cls, name: Any, given: Any) -> "Axis":
        if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED:
            raise ValueError(
                f"{name!r} cannot name a grid axis. Use the name of an argument, other than {', '.join(_RESERVED)}."
            )
        values: Any
        if hasattr(given, "dtype") and np.ndim(given) == 1 and np.asarray(given).dtype.kind in "fiu":
            values = labels = np.array(given)
        else:
            items: Any = [given] if isinstance(given, str) or not np.iterable(given) else given
            values = [item.item() if getattr(item, "ndim", None) == 0 else item for item in items]
            for value in values:
                if not isinstance(value, int | float | str | None):
                    raise TypeError(
                        f"The grid's {name!r} must be a flat list of numbers, booleans, text or None, but it holds "
                        f"{value!r}. For anything else, sweep a number and build the rest in your own method."
                    )
            numeric = all(isinstance(value, int | float) for value in values)
            labels = np.array(values) if numeric else np.array([str(value) for value in values], object)
        if not len(labels):
            raise ValueError(f"The grid's {name!r} is empty. Give it at least one value.")
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise ValueError(f"The grid's {name!r} holds NaN or infinity. Give finite values.")
        return cls(name, labels, values)

    def value(self, index: int) -> Any:
        value = self.values[index]
        return value.item() if isinstance(value, np.generic) else value


def checked_axes(grid: Any) -> list[Axis]:
    if not isinstance(grid, Mapping):
        raise TypeError("grid must map names to values, as in {'learning_rate': [0.1, 0.2]}.")
    check_run_count(math.prod(len(values) for values in grid.values() if isinstance(values, range)))
    return [Axis.checked(name, values) for name, values in grid.items()]


def check_run_count(runs: int) -> None:
    if runs > MOST_RUNS:
        raise ValueError(f"This sweep has {runs:,} runs, and the limit is {MOST_RUNS:,}. Use a coarser grid.")


def flat_starts(game: Game, starts: PyTree) -> tuple[Players, np.ndarray]:
    """The starts as rows of flat coordinates, in the precision of the game's w0."""
    players = Players.of(game.w0)
    if starts is None:
        starts = jax.tree.map(lambda leaf: leaf[None], game.w0)
    try:
        leaves = [np.asarray(leaf) for leaf in players.treedef.flatten_up_to(starts)]
    except (ValueError, TypeError):
        leaves = []
    count = len(leaves[0]) if leaves and leaves[0].ndim else 0
    if not count or [leaf.shape for leaf in leaves] != [(count, *shape) for shape in players.shapes]:
        wanted = players.treedef.unflatten(("n", *shape) for shape in players.shapes)
        raise ValueError(
            f"starts must be shaped as w0 with a leading axis of n ≥ 1 starts, {wanted}, "
            f"but its shapes are {jax.tree.map(np.shape, starts)}. For rows of flat coordinates, pass "
            "jax.vmap(jax.flatten_util.ravel_pytree(game.w0)[1])(rows)."
        )
    if not all(leaf.dtype.kind in "iu" or jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
        raise TypeError("starts must hold real numbers.")
    flat = np.concatenate([leaf.reshape(count, -1) for leaf in leaves], 1, dtype=players.dtype, casting="unsafe")
    if not np.isfinite(flat).all():
        raise ValueError(f"Start {np.argmin(np.isfinite(flat).all(1))} holds NaN or infinity. Give finite starts.")
    return players, flat
