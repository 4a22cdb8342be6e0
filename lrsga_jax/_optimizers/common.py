"""What all the methods share: their parameters, their rates, and the frame of a method without memory.

A *rate* is a number, a traced value, or a schedule, which is a function of the number of updates so far. A *learning
rate* may also differ between the players. It is then a container of rates that mirrors w as far down as the user
likes, or a vector with one number a player.

Each method is an optax chain of two parts. The first turns the gradient into a direction, and `descend` multiplies
that by −η.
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


def check_rates(**rates: Rate) -> None:
    for name, rate in rates.items():
        if not callable(rate):
            check_scalar(rate, name)


def _is_vector(rate: LearningRate) -> bool:
    return getattr(rate, "ndim", None) == 1


def _is_by_player(rate: LearningRate) -> bool:
    return _is_vector(rate) or not (rate is None or callable(rate) or is_leaf(rate))


def check_learning_rate(rate: LearningRate, name: str = "learning_rate") -> None:
    if _is_vector(rate):
        check_scalar(rate.sum(), f"Each {name}")
    else:
        check_rates(**(by_path(rate, name) if _is_by_player(rate) else {name: rate}))


def rate_at(rate: LearningRate, count: jax.Array, players: Players) -> PyTree:
    """Its value now: one number, or a tree that broadcasts to w. The cast keeps a float64 rate from promoting w."""

    def now(rate: Rate) -> jax.Array:
        return jnp.asarray(rate(count) if callable(rate) else rate, players.dtype)

    if not _is_by_player(rate):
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


def memoryless(
    method: str, direction: Callable[..., PyTree], **rates: LearningRate
) -> optax.GradientTransformationExtraArgs:
    """The transformation to `direction(gradient, params, extra_args, **rates)`, with the rates' present values.

    Its state only counts the updates, for schedules.
    """

    def rates_at(count: jax.Array, params: PyTree) -> dict[str, PyTree]:
        _, players = required_params(params, method)
        return {name: rate_at(rate, count, players) for name, rate in rates.items()}

    def init_fn(params: PyTree) -> optax.OptState:
        count = jnp.int32(0)
        if not is_placeholder(params):
            rates_at(count, params)  # so that a mistake shows at once
        return optax.ScaleByScheduleState(count)

    def update_fn(updates: PyTree, state: PyTree, params: PyTree = None, **extra_args: PyTree) -> PyTree:
        updates = direction(updates, params, extra_args, **rates_at(state.count, params))
        return updates, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def descend(learning_rate: LearningRate) -> optax.GradientTransformation:
    """Multiply by −η, keeping each leaf's dtype. Checkpoints hold the state, so each kind of rate keeps its own."""

    def step(direction: jax.Array, rate: PyTree) -> jax.Array:
        return (direction * -jnp.asarray(rate)).astype(direction.dtype)

    check_learning_rate(learning_rate)
    if callable(learning_rate):
        return optax.scale_by_learning_rate(learning_rate)
    if not _is_by_player(learning_rate):
        return optax.stateless_with_tree_map(lambda direction, _: step(direction, learning_rate))
    return memoryless(
        "A rate for each player", lambda direction, *_, rate: jax.tree.map(step, direction, rate), rate=learning_rate
    )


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
