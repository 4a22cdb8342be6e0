"""Points that users give for a game: one, or a batch of starts."""

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import MOST_VALUES, at_most, is_traced
from lrsga_jax._game.game import Game, check_game, off_mesh
from lrsga_jax._game.players import Players, PyTree, as_strategies
from lrsga_jax._game.problem import Problem


def checked_point(game: Game, w: PyTree, what: str) -> PyTree:
    """`w` as a point of the game. Arrays keep their precision, and Python numbers take the game's."""
    players = Players.of(game.w0)
    if hasattr(w, "w") and hasattr(w, "status"):
        raise TypeError(f"{what} must be a point, but got a whole solution. Pass its .w.")
    if players.are_rows and isinstance(w, list | tuple):
        w = jnp.asarray(w, game.w0.dtype)
    if all(type(leaf) in (int, float) for leaf in players.leaves(w, what)):
        return players.cast(w)
    return as_strategies(w, what)


def flat_starts(game: Game, starts: PyTree) -> tuple[Players, np.ndarray]:
    """The starts as rows of flat coordinates, in the precision of the game's w0."""
    players = Players.of(game.w0)
    if starts is None:
        starts = jax.tree.map(lambda leaf: leaf[None], game.w0)
    for leaf in jax.tree.leaves(starts):
        if isinstance(leaf, range):
            at_most(leaf, MOST_VALUES, "starts")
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


def plane_of(starts: np.ndarray) -> np.ndarray | None:
    """If flat starts fill a grid over two coordinates, their indices on it. The first coordinate runs along a row."""
    varying = starts.T[np.ptp(starts, axis=0) > 0]
    if len(varying) != 2:
        return None
    across, up = map(np.unique, varying)
    order = np.lexsort(varying)
    is_full = len(across) * len(up) == len(starts) and np.diff(varying[:, order]).any(0).all()
    return order.reshape(len(up), len(across)) if is_full else None


def concrete_game(game: Game, others: PyTree, caller: str) -> Game:
    """The game on one device. Neither it nor the caller's other arguments may be traced."""
    check_game(game)
    if is_traced((game, others)):
        raise TypeError(f"{caller} needs concrete values, so call it outside jit, vmap and grad.")
    return off_mesh(game)


def problem_at(game: Game, w: PyTree, caller: str) -> tuple[Game, Problem, np.ndarray]:
    """The concrete game, its problem in the precision of w, and w in flat coordinates."""
    game = concrete_game(game, w, caller)
    w = checked_point(game, off_mesh(w), "w")
    players = Players.of(w)
    return game, Problem.of(game, players.cast(game.w0)), np.asarray(players.flatten(w), float)
