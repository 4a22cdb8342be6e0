"""What all the methods share: the checks of `update`'s arguments, and the frame of a method with no memory."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import device_memory, gigabytes, is_traced, whole_number
from lrsga_jax._game.players import Players, PyTree, as_strategies
from lrsga_jax._optimizers.field import GradientFn as GradientFn
from lrsga_jax._optimizers.field import on_natural_residual, required_gradient_fn
from lrsga_jax._optimizers.rates import LearningRate, rate_at

InitialMatrix: TypeAlias = jax.typing.ArrayLike | Callable[[PyTree], jax.typing.ArrayLike] | None

MOST_PAIRS = 1000

_State = TypeVar("_State")


class CountState(NamedTuple):
    """The number of updates so far, for schedules."""

    count: jax.Array  # type: ignore[assignment]


def is_placeholder(params: PyTree) -> bool:
    """`optax.tree_map_params` calls `init` on an object without leaves, to see where the state keeps the parameters."""
    return not jax.tree.leaves(params) and not isinstance(params, tuple | list | Mapping | None)


def required_params(params: PyTree, method: str) -> tuple[PyTree, Players]:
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


def first_count(method: str, params: PyTree) -> CountState:
    if not is_placeholder(params):
        required_params(params, method)
    return CountState(jnp.zeros((), jnp.int32))


def from_direction(
    method: str, direction: Callable[..., PyTree], **rates: LearningRate
) -> optax.GradientTransformationExtraArgs:
    """A method with no memory that corrects the gradient to `direction(gradient, params, F, **rates)`.

    `direction` may use only the derivative of F at `params`, which no shift of F changes.
    """

    def update_fn(
        updates: PyTree,
        state: CountState,
        params: PyTree = None,
        **extra_args: PyTree,
    ) -> tuple[PyTree, CountState]:
        params, players = required_params(params, method)
        updates = direction(
            players.cast(updates, "The gradient"),
            params,
            required_gradient_fn(extra_args, method, players),
            **{name: rate_at(rate, state.count, players) for name, rate in rates.items()},
        )
        return updates, CountState(optax.safe_increment(state.count))

    init_fn = functools.partial(first_count, method)
    return on_natural_residual(optax.GradientTransformationExtraArgs(init_fn, update_fn), method)


def check_estimate(memory: int | None, initial_matrix: InitialMatrix) -> None:
    if memory is not None and initial_matrix is not None:
        raise ValueError("The limited-memory form starts from M = 0. Drop either memory or initial_matrix.")
    if memory is not None and not is_traced(memory):  # inject_hyperparams traces it after init
        check_memory(memory)


def check_memory(memory: int, players: Players | None = None) -> int:
    """`memory` as an int. Given the players, its pairs must fit too, and a copy of them during a step."""
    count = whole_number(memory, "memory", 1)
    if count > MOST_PAIRS:
        raise ValueError(
            f"memory={count:,} is too large: the limit is {MOST_PAIRS:,} pairs. From 5 to 20 is usual, "
            "and memory=None keeps all of M."
        )
    if players is not None and (size := 4 * count * players.dimension * players.dtype.itemsize) > device_memory():
        raise MemoryError(
            f"With memory={count} and {players.dimension:,} variables, a step may need {gigabytes(size)}, but the "
            f"device has {gigabytes(device_memory())}. Use a smaller memory."
        )
    return count
