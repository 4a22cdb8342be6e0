"""What all the methods share: checks of their parameters, and their rates.

A *rate* is a number, a traced value, or a schedule, which is a function of the number of updates so far. A *learning
rate* may also differ between the players. It is then a container of rates that mirrors w as far down as the user
likes, or a vector with one number a player.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import check_scalar
from lrsga_jax._common.linear import BATCH_NUMBERS, VectorFn
from lrsga_jax._game.players import Players, PyTree, as_strategies, by_path, is_leaf

Rate: TypeAlias = jax.typing.ArrayLike | Callable[[jax.Array], jax.typing.ArrayLike]
LearningRate: TypeAlias = PyTree

_MOST_AT_ONCE = 32  # terms of a sum that are computed together

_State = TypeVar("_State")


def is_placeholder(params: PyTree) -> bool:
    """`optax.tree_map_params` calls `init` on an object without leaves, to see where the state keeps the parameters."""
    return not jax.tree.leaves(params) and not isinstance(params, tuple | list | Mapping | None)


def required_params(params: PyTree, method: str) -> tuple[PyTree, Players]:
    """The parameters as arrays, and their players. `method` is the name for messages."""
    if params is None:
        raise ValueError(f"{method} needs the parameters: call update(gradient, state, params).")
    if isinstance(params, Mapping) and list(params) == ["params"]:
        raise ValueError(
            f"{method} was given one model's variables, {{'params': …}}, as a game of one player. For at least two "
            "players, make them the top-level entries, as in (generator, discriminator)."
        )
    params = as_strategies(params, "params")
    return params, Players.of(params)


def find_state(state: optax.OptState, kind: type[_State]) -> _State | None:
    """The state of one method, within that of a chain or a wrapper."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return next((node for node in nodes if isinstance(node, kind)), None)


def check_optimizer(optimizer: object) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        hint = " Call it with its rates, as in multi_lrsga(0.1)." if callable(optimizer) else ""
        hint = " Pass its .optimizer." if hasattr(optimizer, "optimizer") else hint
        raise TypeError(f"Expected an optax optimizer, but got {optimizer!r}.{hint}")


def combine(first: PyTree, factor: PyTree, second: PyTree) -> PyTree:
    """`first + factor * second`, in the dtypes of `first`. The factor is a number, or a tree like them."""
    return jax.tree.map(lambda a, k, b: (a + k * b).astype(a.dtype), first, jax.tree.broadcast(factor, first), second)


def check_rate(rate: Rate, name: str) -> None:
    if not callable(rate):
        check_scalar(rate, name)


def _is_vector(rate: LearningRate) -> bool:
    return getattr(rate, "ndim", None) == 1


def is_by_player(rate: LearningRate) -> bool:
    return _is_vector(rate) or not (rate is None or callable(rate) or is_leaf(rate))


def check_learning_rate(rate: LearningRate, name: str = "learning_rate") -> None:
    if _is_vector(rate):
        check_scalar(rate.sum(), f"Each {name}")
    elif is_by_player(rate):
        for place, one in by_path(rate, name).items():
            check_rate(one, place)
    else:
        check_rate(rate, name)


def rate_at(rate: LearningRate, count: jax.Array, players: Players) -> PyTree:
    """Its value now: one number, or a tree that broadcasts to w. The cast keeps a float64 rate from promoting w."""

    def now(rate: Rate) -> jax.Array:
        return jnp.asarray(rate(count) if callable(rate) else rate, players.dtype)

    if not is_by_player(rate):
        return now(rate)
    try:
        each: PyTree
        if players.are_rows and _is_vector(rate) and len(rate) == players.count:
            each = now(rate)  # with no loop over the rows, which may be thousands
        else:
            each = jax.tree.map(now, players.one_each(list(rate) if _is_vector(rate) else rate, "rates"))
        if players.are_rows:
            return jnp.expand_dims(jnp.asarray(each), range(1, players.examples.ndim))
        return jax.tree.broadcast(players.join(each), players.examples)
    except ValueError as error:
        raise ValueError(
            f"A learning rate must be one rate, or mirror the players. {error} To try several values, use sweep or "
            "jax.vmap."
        ) from None


def sum_over(function: VectorFn, terms: int, size: int) -> jax.Array:
    """`function(0) + … + function(terms - 1)`, each working on `size` numbers, in bounded memory."""
    batch = max(1, min(terms, _MOST_AT_ONCE, BATCH_NUMBERS // size))

    def total(indices: jax.Array) -> jax.Array:
        return jax.vmap(function)(indices).sum(0)

    # The first batch takes what does not divide evenly.
    first, later = jnp.split(jnp.arange(terms, dtype=jnp.int32), [terms % batch or batch])
    if not later.size:
        return total(first)
    return jax.lax.scan(lambda so_far, some: (so_far + total(some), None), total(first), later.reshape(-1, batch))[0]
