"""Strategy sets: `bounds=` and `projections=`, read from what the user wrote, and the slopes of a projection.

Bounds become a lower and an upper array for each leaf of w. Input that has two readings is refused.

A projection must give the nearest point, or else equilibria are wrong, so it is tried at some points. All that a
projection P gives lies in its set, so ‖x − P(x)‖ ≤ ‖x − P(y)‖ for all x and y. That holds for any closed set, convex or
not, and in any units. A map is refused only for a pair that breaks it by far more than the map's own noise, since a
projection may be found by iteration, or in low precision.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import is_traced
from lrsga_jax._common.linear import VectorFn, norm, positive
from lrsga_jax._game.players import InOrder, Players, PyTree, by_name, children, is_leaf, matched
from lrsga_jax._jaxpr.batching import Batched
from lrsga_jax._jaxpr.program import NO_DERIVATIVE, Program

# One function for each row of a bare array, or for each player a function or `None`.
Projections: TypeAlias = Callable[[PyTree], PyTree] | InOrder

_MOST_DIRECTIONS = 32  # in which a projection is tried
_MOST_NUMBERS = 2**17  # in all directions together
_APPROACHES = 8  # from a far start, an iteration may stop short of its set
_NUDGE = 0.005  # in sizes of the set: how the map answers such a move shows its noise
_MARGIN = 4  # times that noise
_WRONG_SLOPE = 0.03  # the mean error from which a projection's derivative is not believed


class Bounds(NamedTuple):
    """Each is a pytree like w, whose leaves broadcast to those of w."""

    lower: PyTree
    upper: PyTree

    def clip(self, w: PyTree) -> PyTree:
        def one(x: jax.Array, *bounds: PyTree) -> jax.Array:
            lower, upper = (jnp.broadcast_to(jnp.asarray(bound, x.dtype), x.shape) for bound in bounds)
            # Unlike jnp.clip, this gives a variable between equal bounds the derivative of one of them.
            return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

        return jax.tree.map(one, w, *self)


def checked_bounds(bounds: PyTree, w0: PyTree, projections: Projections | None) -> Bounds | None:
    if bounds is None:
        return None
    if isinstance(bounds, Mapping) and set(bounds) == set(Bounds._fields):
        bounds = Bounds(**bounds)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            f"bounds must be a pair (lower, upper), as in bounds=(0, jnp.inf), or dict(lower=..., upper=...), but got "
            f"{bounds!r}. For SciPy's list of one pair a variable, write tuple(np.array(pairs).T)."
        )
    lower, upper = bounds
    if not isinstance(bounds, Bounds) and _may_be_two_intervals(bounds):
        lows, highs = zip(lower, upper, strict=True)
        raise ValueError(
            f"bounds={bounds!r} has two readings. For one interval each, as in SciPy, write "
            f"bounds=dict(lower={lows!r}, upper={highs!r}). For the lower bounds and then the upper ones, write "
            f"bounds=dict(lower={lower!r}, upper={upper!r})."
            + " For a bound on each row of w, write a column, as in [[1], [2]]."
            * (getattr(w0, "ndim", 0) > 1)
        )
    players = Players.of(w0)
    lower = _spread(lower, w0, "The lower bound of w", -np.inf)
    upper = _spread(upper, w0, "The upper bound of w", np.inf)

    # Of a traced bound nothing is known. The widest finite number stands for it, since that binds and contradicts none.
    low = _flat_bound(lower, players, np.finfo(float).min)
    high = _flat_bound(upper, players, np.finfo(float).max)
    is_interval = (low <= high) & (low < np.inf) & (high > -np.inf)
    if not is_interval.all():
        place = int(is_interval.argmin())
        raise ValueError(
            f"The bounds of {players.coordinate_name(place)} are {low[place]:g} below and {high[place]:g} above, with "
            "no number between. Give (lower, upper) in that order, and for no bound write -jnp.inf or jnp.inf."
        )
    is_twice_confined = np.isfinite(low) | np.isfinite(high)
    if isinstance(projections, InOrder):
        is_twice_confined &= np.repeat([onto is not None for onto in projections], players.sizes)
    if projections is not None and is_twice_confined.any():
        raise ValueError(
            f"The bounds of {players.coordinate_name(is_twice_confined.argmax())} come on top of a projection, and "
            "one projection after another is not the projection onto both sets. Leave this player unbounded, and state "
            "the limit in the projection or in inequalities=."
        )
    return Bounds(players.treedef.unflatten(lower), players.treedef.unflatten(upper))


def _flat_bound(leaves: list[PyTree], players: Players, if_traced: PyTree) -> np.ndarray:
    known = (if_traced if is_traced(leaf) else leaf for leaf in leaves)
    return np.concatenate([*map(np.broadcast_to, known, players.shapes)], None)


def _may_be_two_intervals(bounds: PyTree) -> bool:
    """Whether (lower, upper) could as well be SciPy's one interval each, which would be another box."""
    if not all(type(pair) in (tuple, list) and len(pair) == 2 for pair in bounds):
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


def _spread(bound: PyTree, part: PyTree, what: str, default: float) -> list[PyTree]:
    """One array for each leaf of a part of w, from a bound that mirrors the part as far down as the user liked."""
    bound = default if bound is None else bound
    if is_leaf(part):
        return [_checked_leaf(bound, part.shape, what)]
    entries = children(part)
    keys = [*by_name(part)]
    if not is_leaf(bound) and entries:
        bounds = matched(bound, keys)
    elif keys or len(entries) < 2 or np.shape(bound) != (len(entries),):
        bounds = [bound] * len(entries)
    elif any(leaf.shape[-1:] == bound.shape for leaf in jax.tree.leaves(part)):
        raise ValueError(
            f"{what} may hold one number for each of its parts, or for each entry of every part. Write it as a tuple, "
            "with one item for each part."
        )
    else:
        bounds = list(bound)
    if len(bounds) != len(entries):
        raise ValueError(
            f"{what} must be one number, or mirror it with an entry for each of {', '.join(entries)}"
            f"{', by name' if keys else ''}, but got {bound!r}."
        )
    leaves = []
    for one, path in zip(bounds, entries, strict=True):
        leaves += _spread(one, entries[path], what + path, default)
    return leaves


def _checked_leaf(bound: PyTree, shape: tuple[int, ...], what: str) -> PyTree:
    with contextlib.suppress(TypeError, ValueError):
        array = jnp.asarray(bound) if is_traced(bound) else np.asarray(bound)
        if array.dtype.kind in "fiuV" and np.broadcast_shapes(array.shape, shape) == shape:
            # NumPy copies here, which matters since the caller may write to their array.
            return array.astype(jnp.result_type(array, float) if is_traced(array) else float)
    found = f"shape {bound.shape} and dtype {bound.dtype}" if hasattr(bound, "shape") else repr(bound)
    raise ValueError(f"{what} must be a real number or fit its shape {shape}, but got {found}.")


def checked_projections(projections: PyTree, players: Players) -> Projections | None:
    """Only their form. `check_nearest` tries them."""
    if projections is None or (callable(projections) and players.are_rows):
        return projections
    if callable(projections) and players.count > 1:
        raise TypeError(
            f"projections must mirror the top level of w0: give {players.count} entries, each a function "
            "of that player's strategy or None."
        )
    advice = " In place of optax.projections.projection_box, write bounds=(lower, upper)."
    entries = players.one_function_each([projections] if callable(projections) else projections, "projections", advice)
    return entries if any(map(callable, entries)) else None


def apply_projections(projections: Projections | None, w: PyTree) -> PyTree:
    if projections is None:
        return w
    players = Players.of(w)
    if callable(projections):
        projected = jax.vmap(projections)(w)
    else:
        pairs = zip(projections, players.split(w), strict=True)
        projected = players.join([x if onto is None else onto(x) for onto, x in pairs])
    return players.cast(projected, "The projected point")


def check_nearest(projections: Projections, w0: PyTree) -> None:
    """Refuse a map that is seen not to give the nearest point."""

    def on_host(leaf: jax.Array) -> np.ndarray:
        is_here = not is_traced(leaf) and leaf.is_fully_addressable
        return np.asarray(leaf) if is_here else np.ones(leaf.shape, leaf.dtype)

    players = Players.of(w0)
    strategies = players.split(jax.tree.map(on_host, w0))
    if callable(projections):
        _try_projection(projections, strategies[0], "each row of w")
        return
    for onto, strategy, name in zip(projections, strategies, players.names, strict=True):
        if onto is not None:
            _try_projection(onto, strategy, name)


def _try_projection(onto: Callable[[PyTree], PyTree], strategy: PyTree, name: str) -> None:
    found = None
    # A map that fails at a trial, or gives no finite point, proves nothing.
    # The other contexts are for a game that is built under jit, or on a mesh.
    with contextlib.suppress(Exception), jax.core.eval_context(), jax.set_mesh(None), np.errstate(all="ignore"):
        player = Players.of((strategy,))
        start = np.concatenate(jax.tree.leaves(strategy), None).astype(player.dtype)
        program = Program.trace(player.in_flat(lambda w: (onto(*w),)), start)
        batched = Batched(Program.__call__, player.dtype)
        if not is_traced(program):  # a set that depends on traced values cannot be tried
            found = _counterexample(lambda rows: batched(program, rows), start, player.epsilon)
    if found is not None:
        point, image, nearer = (np.array2string(x, precision=4, threshold=8) for x in found)
        raise ValueError(
            f"The projection of {name} does not give the nearest point of its set: it takes {point} to {image}, though "
            f"it also gives {nearer}, which is nearer. That would lead to wrong equilibria. Use a Euclidean "
            "projection, such as those of optax.projections, give an iterative one more steps, or state the set by "
            "bounds=, inequalities= and equalities=."
        )


def _counterexample(project: Callable[[np.ndarray], np.ndarray], start: np.ndarray, epsilon: float) -> PyTree:
    """A point, its image, and a member of the set that is clearly nearer to the point. Or `None`."""
    random = np.random.RandomState(0)
    count = int(np.clip(_MOST_NUMBERS // len(start), 2, _MOST_DIRECTIONS))

    def directions(count: int) -> np.ndarray:
        rows = random.standard_normal((count, len(start)))
        return rows / _lengths(rows)[:, None]

    centre = project(start[None])
    if not np.isfinite(centre).all():
        centre = project(np.abs(start[None]) + 1)
    for _ in range(_APPROACHES):
        centre = project(_finite(centre))
    size = max(_lengths(_finite(centre))[0], 1)
    # The first round finds the size of the set. The second keeps that near, where an iteration is most accurate.
    for _ in range(2):
        members = _finite(project(centre + size * directions(count)))
        size = _lengths(members - centre).max()
        centre = members.mean(0, keepdims=True)

    # Among many variables no random move is near a normal of the set. The diagonal is that of a simplex or a budget.
    diagonal = random.uniform(-1, 1, (len(members), 1)) / len(start) ** 0.5
    points = np.vstack([members, members + size * diagonal, members + size / 2 * directions(len(members))])
    images = project(points)
    jumps = _lengths(project(points + _NUDGE * size * directions(len(points))) - images)
    noise = max(_NUDGE * size, _finite(jumps[:, None]).max(), epsilon**0.5 * _lengths(centre)[0])

    members = np.vstack([members, _finite(images)])
    for point, image in zip(points, images, strict=True):
        distances = _lengths(members - point)
        miss = np.linalg.norm(point - image) - distances.min()
        if miss > _MARGIN * noise:
            # A nudge may be too short to cross a step of the map's rounding. If that rounding has caused the miss, it
            # shows as a jump along this ray, all of which a projection onto a convex set takes to the image.
            along = project(np.linspace(image, point + _MARGIN * (point - image), len(points)))
            if miss > _MARGIN * np.fmax.reduce(_lengths(np.diff(along, axis=0)), initial=0):
                return point, image, members[distances.argmin()]
    return None


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1)


def _finite(rows: np.ndarray) -> np.ndarray:
    if not (is_finite := np.isfinite(rows).all(1)).any():
        raise FloatingPointError("The map gave no finite point.")
    return rows[is_finite]


def exact_slopes(project: VectorFn, lifted: jax.Array, rows: jax.Array) -> jax.Array:
    """The Jacobian of a projection at `lifted`, which is symmetric, times each row."""
    return jax.vmap(lambda row: jax.jvp(project, (lifted,), (row,))[1])(rows)


def checked_slopes(project: VectorFn, lifted: jax.Array, sizes: jax.Array, rows: jax.Array) -> jax.Array:
    """The same, but by differences if the projection has no derivative, or a wrong one."""
    spacing = jnp.finfo(lifted.dtype).eps ** 0.5 * jnp.maximum(sizes, jnp.abs(lifted))

    def by_differences(rows: jax.Array) -> jax.Array:
        def one(row: jax.Array) -> jax.Array:
            length = jnp.abs(row / spacing).max()
            return (project(lifted + row / positive(length)) - base) * length

        base = project(lifted)
        return jax.lax.map(one, rows)

    with contextlib.suppress(*NO_DERIVATIVE):
        # A projection found by bisection has a derivative, but not that of the projection.
        direction = spacing * (1.5 + jnp.cos(jnp.arange(len(lifted), dtype=lifted.dtype) ** 2))
        here, slope = jax.jvp(project, (lifted + 8 * direction,), (direction,))
        is_right = norm((project(lifted + 9 * direction) - here - slope) / spacing) <= _WRONG_SLOPE * len(lifted) ** 0.5
        return jax.lax.cond(is_right, lambda rows: exact_slopes(project, lifted, rows), by_differences, rows)
    return by_differences(rows)
