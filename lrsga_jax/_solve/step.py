"""One update of a run: any optax optimizer, on a game with or without strategy sets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.linear import norm
from lrsga_jax._common.program import Program
from lrsga_jax._game.game import Game, has_sets, is_defined, natural_residual, project, with_gradient
from lrsga_jax._game.players import Players, PyTree


class Iterate(NamedTuple):
    w: PyTree
    gradient: PyTree
    optimizer_state: Any
    residual: jax.Array
    update_length: jax.Array  # the 1-norm of the update that led here, before rounding and projection


class Programs(NamedTuple):
    """A run's traced code. In a sweep, each takes the point of the grid first."""

    start: Program  # start -> Iterate
    step: Program  # Iterate -> Iterate
    defined: Program  # w -> whether the losses are


def check_optimizer(optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        hint = " Call it with its rates, as in multi_lrsga(0.1)." if callable(optimizer) else ""
        hint = " Pass its .optimizer." if hasattr(optimizer, "optimizer") else hint
        raise TypeError(f"Expected an optax optimizer, but got {optimizer!r}.{hint}")


def traced_once(game: Game, w: PyTree) -> Game:
    """The game with its gradient already traced, which is most of the cost of tracing a start or a step."""
    with jax.default_matmul_precision(_precision()):
        return with_gradient(game, Program.trace(game.gradient, w)[0])


def _iterate(game: Game, w: PyTree, optimizer_state: Any, updates: PyTree) -> Iterate:
    dtype, gradient = Players.of(w).dtype, game.gradient(w)
    length = jnp.asarray(sum(jnp.abs(leaf).astype(dtype).sum() for leaf in jax.tree.leaves(updates)))
    return Iterate(w, gradient, optimizer_state, norm(natural_residual(game, w, gradient)), length)


def first_iterate(game: Game, optimizer: Any, w0: PyTree) -> Iterate:
    with jax.default_matmul_precision(_precision()):
        w = project(game, w0)
        return _iterate(game, w, jax.tree.map(jnp.asarray, optimizer.init(w)), optax.tree.zeros_like(w))


def next_iterate(game: Game, optimizer: Any, iterate: Iterate) -> Iterate:
    w = iterate.w

    def residual_fn(point: PyTree, step: Any = 1.0) -> PyTree:
        if has_sets(game):
            # Evaluate inside the sets, but differentiate the residual alone: P has a kink on the boundary.
            fixed = jax.lax.stop_gradient(point)
            point = jax.tree.map(lambda p, x, y: p + (x - y), project(game, fixed), point, fixed)
        return natural_residual(game, point, game.gradient(point), step)

    def at_step(step: Any) -> tuple[PyTree, Any]:
        return natural_residual(game, w, iterate.gradient, step), lambda point: residual_fn(point, step)

    with jax.default_matmul_precision(_precision()):
        residual, gradient_fn = at_step(1.0)
        # `at_step` lets an optimizer from `tune` ask for the natural residual at its own γ.
        extras = {"gradient_fn": gradient_fn} | ({"at_step": at_step} if has_sets(game) else {})
        updates, state = _update(optimizer, residual, iterate.optimizer_state, w, extras)
        return _iterate(game, project(game, optax.apply_updates(w, updates)), state, updates)


def ends_defined(game: Game, w: PyTree) -> jax.Array:
    with jax.default_matmul_precision(_precision()):
        return is_defined(game, w)


def _update(optimizer: Any, residual: PyTree, state: Any, w: PyTree, extras: dict[str, Any]) -> tuple[PyTree, Any]:
    if not isinstance(optimizer, optax.MultiSteps):  # which takes extra arguments, though its type does not say so
        optimizer = optax.with_extra_args_support(optimizer)
    try:
        updates, new_state = optimizer.update(residual, state, w, **extras)
    except TypeError as error:
        if "'value'" not in str(error):
            raise
        raise TypeError(
            "This optimizer needs the value of one objective, and a game has one for each player. "
            "Use one without a line search, such as optax.lbfgs(learning_rate, linesearch=None)."
        ) from error
    # A float64 rate promotes some optax states, and a loop's types must not change.
    return updates, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)


def _precision() -> str:
    """Full precision for the losses' own products too, unless the user chose one."""
    return jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
