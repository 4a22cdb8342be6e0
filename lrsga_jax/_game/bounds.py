"""`bounds=`: from what the user wrote to a lower and an upper bound for each leaf of w."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.players import Players, PyTree, by_name


class Bounds(NamedTuple):
    """Each is a pytree like w, whose leaves broadcast to those of w."""

    lower: PyTree
    upper: PyTree

    def clip(self, w: PyTree) -> PyTree:
        def one(x: jax.Array, lower: ArrayLike, upper: ArrayLike) -> jax.Array:
            lower, upper = (jnp.broadcast_to(jnp.asarray(bound, x.dtype), x.shape) for bound in (lower, upper))
            # Unlike jnp.clip, this gives a variable between equal bounds the derivative of one of them.
            return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

        return jax.tree.map(one, w, *self)


def checked_bounds(bounds: PyTree, w0: PyTree, projected: list[bool]) -> Bounds | None:
    """`projected` says for each player whether they have a projection."""
    if bounds is None:
        return None
    if isinstance(bounds, Mapping) and set(bounds) == set(Bounds._fields):
        bounds = Bounds(**bounds)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            f"bounds must be a pair (lower, upper), as in bounds=(0, jnp.inf), or dict(lower=..., upper=...), but got "
            f"{bounds!r}. For SciPy's list of one pair a variable, write tuple(np.array(pairs).T)."
        )
    if _may_be_two_intervals(bounds):
        first, second = bounds
        lows, highs = zip(first, second, strict=True)
        raise ValueError(
            f"bounds={bounds!r} has two readings. For one interval each, as in SciPy, write "
            f"bounds=dict(lower={lows!r}, upper={highs!r}). For the lower bounds and then the upper ones, write "
            f"bounds=dict(lower={first!r}, upper={second!r})."
            + " For a bound on each row of w, write a column, as in [[1], [2]]."
            * (getattr(w0, "ndim", 0) > 1)
        )
    players = Players.of(w0)
    lower, upper = _spread(bounds[0], w0, "lower", "w"), _spread(bounds[1], w0, "upper", "w")
    offset = 0
    for shape, low, high in zip(players.shapes, lower, upper, strict=True):
        size = int(np.prod(shape))
        # Of a traced bound nothing is known, except that it may bind.
        low, high = (np.full(size, np.nan) if is_traced(x) else np.broadcast_to(x, shape).ravel() for x in (low, high))
        binds = ~(low == -np.inf) | ~(high == np.inf)
        problems = {
            "are {low:g} below and {high:g} above, with no number between. Give (lower, upper) in that order.": (
                (low > high) | (low == np.inf) | (high == -np.inf)
            ),
            "come on top of a projection, and one projection after another is not the projection onto both sets. "
            "Leave this player unbounded, and state the limit in the projection or in inequalities=.": (
                binds & np.array(projected)[players.owners[offset : offset + size]]
            ),
        }
        for text, wrong in problems.items():
            if wrong.any():
                place = int(wrong.argmax())
                problem = text.format(low=low[place], high=high[place])
                raise ValueError(f"The bounds of {players.coordinate_name(offset + place)} {problem}")
        offset += size
    return Bounds(players.treedef.unflatten(lower), players.treedef.unflatten(upper))


def _may_be_two_intervals(bounds: PyTree) -> bool:
    """Whether (lower, upper) could as well be SciPy's one interval each, which would be another box."""
    if isinstance(bounds, Bounds) or not all(type(pair) in (tuple, list) and len(pair) == 2 for pair in bounds):
        return False
    if _are_equal(bounds[0][1], bounds[1][0]):  # the two readings differ only by swapping these
        return False
    # A pair such as (0, 0) is a bound that both share, unless it stands in a list of tuples, as SciPy writes it.
    may_fix = isinstance(bounds, list) and isinstance(bounds[0], tuple)

    def is_interval(low: PyTree, high: PyTree) -> bool:
        if low is None or high is None:
            return True
        if _are_equal(low, high):
            return may_fix
        try:
            return is_traced((low, high)) or bool(np.less_equal(low, high).all())
        except (TypeError, ValueError):  # they are containers, or differ in shape
            return False

    return all(is_interval(*pair) for pair in bounds)


def _are_equal(first: PyTree, second: PyTree) -> bool:
    if first is second or is_traced((first, second)):
        return first is second
    try:
        return np.array_equal(first, second)
    except ValueError:  # dicts of arrays
        return False


def _spread(bound: PyTree, part: PyTree, side: str, place: str) -> list[jax.Array | np.ndarray]:
    """One array for each leaf of `part`, from a prefix of it."""
    if bound is None:
        bound = -np.inf if side == "lower" else np.inf
    if hasattr(part, "shape"):
        return [_checked_leaf(bound, part, side, place)]
    entries = jax.tree.leaves_with_path(part, is_leaf=lambda node: node is not part)
    names = [place + jax.tree_util.keystr(path) for path, _ in entries]
    if not entries:
        return []
    keys = list(by_name(part))
    if jax.tree_util.all_leaves([bound]):
        if np.ndim(bound) == 1 and len(bound) == len(entries) > 1 and not keys:
            # For w = (x, y), two numbers may be one a player or one for each entry of a strategy.
            if any(leaf.shape[-1:] == (len(bound),) for leaf in jax.tree.leaves(part)):
                raise ValueError(
                    f"The {side} bound of {place} may hold one number for each of its parts, or for each entry of "
                    "every part. Write it as a tuple, with one item for each part."
                )
            parts = list(bound)
        else:
            parts = [bound] * len(entries)
    elif keys:
        named = bound if isinstance(bound, Mapping) else by_name(bound)
        parts = [named[key] for key in keys] if set(named) == set(keys) else []
    elif isinstance(bound, Mapping):
        parts = []
    else:
        parts = jax.tree.leaves(bound, is_leaf=lambda node: node is not bound)
    if len(parts) != len(entries):
        raise ValueError(
            f"The {side} bound of {place} must be one number, or mirror it with an entry for each of "
            f"{', '.join(names)}{', by name' if keys else ''}, but got {bound!r}."
        )
    return [
        leaf
        for one, (_, entry), name in zip(parts, entries, names, strict=True)
        for leaf in _spread(one, entry, side, name)
    ]


def _checked_leaf(bound: PyTree, leaf: jax.Array, side: str, place: str) -> jax.Array | np.ndarray:
    try:
        array = jnp.asarray(bound) if is_traced(bound) else np.asarray(bound)
        fits = array.dtype.kind in "fiuV" and np.broadcast_shapes(array.shape, leaf.shape) == leaf.shape
    except (TypeError, ValueError):
        fits = False
    if not fits:
        found = f"shape {bound.shape} and dtype {bound.dtype}" if hasattr(bound, "shape") else repr(bound)
        raise ValueError(
            f"The {side} bound of {place} must be a real number or fit its shape {leaf.shape}, but got {found}."
        )
    if is_traced(array):
        return array.astype(jnp.result_type(array, float))
    array = np.array(array, float)  # a copy, since the caller may write to theirs
    if np.isnan(array).any():
        index = np.argwhere(np.broadcast_to(np.isnan(array), leaf.shape))[:1].ravel().tolist()
        raise ValueError(f"The {side} bound of {place}{index or ''} is NaN. For no bound, write jnp.inf or -jnp.inf.")
    return array
