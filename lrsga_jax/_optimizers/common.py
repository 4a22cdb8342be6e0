"""What all the methods share: rates, and the checks of `update`'s arguments."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import check_scalar, device_memory, gigabytes, is_traced, whole_number
from lrsga_jax._game.players import Players, PyTree, as_strategies

Rate: TypeAlias = jax.typing.ArrayLike | Callable[[jax.Array], jax.typing.ArrayLike]
InitialMatrix: TypeAlias = jax.typing.ArrayLike | Callable[[PyTree], jax.typing.ArrayLike] | None
GradientFn: TypeAlias = Callable[[PyTree], PyTree]

MOST_PAIRS = 1000


class CountState(NamedTuple):
    """The number of updates so far, for schedules."""

    count: jax.Array  # type: ignore[assignment]


def check_rates(**rates: Rate) -> None:
    for name, rate in rates.items():
        if not callable(rate):
            check_scalar(rate, name)


def rate_at(rate: Rate, count: jax.Array, players: Players) -> jax.Array:
    """The rate's value now. The cast keeps a float64 rate from promoting float32 parameters."""
    return jnp.asarray(rate(count) if callable(rate) else rate, players.dtype)


def descend(learning_rate: Rate) -> optax.GradientTransformation:
    """Multiply by −η, keeping each leaf's dtype."""
    check_rates(learning_rate=learning_rate)
    if callable(learning_rate):
        return optax.scale_by_learning_rate(learning_rate)
    return optax.stateless_with_tree_map(lambda g, _: (g * -jnp.asarray(learning_rate)).astype(g.dtype))


def is_placeholder(params: PyTree) -> bool:
    """`optax.tree_map_params` calls `init` on an object without leaves, to see where the state keeps the parameters."""
    return not jax.tree.leaves(params) and not isinstance(params, tuple | list | Mapping | None)


@contextlib.contextmanager
def explaining_masks(params: PyTree, method: str) -> Iterator[None]:
    """For a call of the game's functions, which fails if optax has hidden some of the parameters."""
    try:
        yield
    except Exception as error:
        nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        if not any(isinstance(node, optax.MaskedNode) for node in nodes):
            raise
        raise ValueError(
            f"{method} evaluates the game with all players at once, but optax.partition or optax.masked has hidden "
            "some. On a part alone it would miss their interaction. Put it first in a chain and the partition after "
            "it, as in optax.chain(lrsga.scale_by_sga(), optax.partition(...))."
        ) from error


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


def required_gradient_fn(gradient_fn: GradientFn | None, method: str, players: Players) -> GradientFn:
    if gradient_fn is None:
        raise ValueError(
            f"{method} evaluates the game gradient itself: call update(gradient, state, params, gradient_fn=F), "
            "where F(params) is shaped as params."
        )

    def checked(w: PyTree) -> PyTree:
        with explaining_masks(w, method):
            return players.cast(gradient_fn(w), "The result of gradient_fn")

    return checked


def combine(first: PyTree, factor: jax.Array, second: PyTree) -> PyTree:
    """`first + factor * second`, in the dtypes of `first`."""
    return jax.tree.map(lambda a, b: (a + factor * b).astype(a.dtype), first, second)


def from_direction(
    method: str, direction: Callable[..., PyTree], **rates: Rate
) -> optax.GradientTransformationExtraArgs:
    """A method with no memory. It returns `direction(gradient, params, gradient_fn, **current_rates)`."""
    check_rates(**rates)

    def init_fn(params: PyTree) -> CountState:
        if not is_placeholder(params):
            required_params(params, method)
        return CountState(jnp.zeros((), jnp.int32))

    def update_fn(
        updates: PyTree,
        state: CountState,
        params: PyTree = None,
        *,
        gradient_fn: GradientFn | None = None,
        **extra_args: object,
    ) -> tuple[PyTree, CountState]:
        del extra_args
        params, players = required_params(params, method)
        updates = direction(
            players.cast(updates, "The gradient"),
            params,
            required_gradient_fn(gradient_fn, method, players),
            **{name: rate_at(rate, state.count, players) for name, rate in rates.items()},
        )
        return updates, CountState(optax.safe_increment(state.count))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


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
