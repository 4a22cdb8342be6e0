"""Methods that are made from another: its projected form, players who move in turn, and Lookahead."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import MOST_STEPS, is_traced, whole_number
from lrsga_jax._common.linear import select
from lrsga_jax._game.players import PyTree
from lrsga_jax._optimizers.common import (
    Rate,
    check_optimizer,
    check_rates,
    combine,
    find_state,
    is_placeholder,
    rate_at,
    required_params,
)
from lrsga_jax._optimizers.field import Field, inside, shifted
from lrsga_jax._optimizers.implicit import ImplicitLRSGAState


class AlternatingState(NamedTuple):
    """A state of the inner optimizer for each player."""

    first: optax.OptState
    others: optax.OptState  # along a leading axis


class LookaheadState(NamedTuple):
    count: jax.Array  # type: ignore[assignment]
    slow: PyTree  # the point of the last step back
    inner: optax.OptState


def with_extra_args(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    check_optimizer(optimizer)
    # This one takes extra arguments, though its type does not say so.
    return optimizer if isinstance(optimizer, optax.MultiSteps) else optax.with_extra_args_support(optimizer)


def _inner_state(inner: optax.GradientTransformation, params: PyTree, method: str) -> optax.OptState:
    """The first state of the optimizer that `method` wraps."""
    state = inner.init(params if is_placeholder(params) else required_params(params, method)[0])
    if find_state(state, ImplicitLRSGAState) is not None:
        raise ValueError(f"implicit_lrsga chooses its own points, so it cannot run inside {method}. Use it alone.")
    return state


def _difference(new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: (a - b).astype(b.dtype), new, old)


def projected(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """For your own loop with strategy sets: each update leads to the projection of the optimizer's new point.

    Call `update` with F itself and `projection_fn=P`. Then `projected(optax.sgd(η))` is w ← P(w − ηF), and any method
    takes the steps that it takes in `solve`. There and in `sweep` this wrapper is not needed, since they project.

    Example:
        >>> optimizer, w = lrsga.projected(optax.sgd(1.0)), jnp.array([0.5, 0.5])
        >>> gradient = jnp.array([2.0, 0.25])
        >>> updates, _ = optimizer.update(gradient, optimizer.init(w), w, projection_fn=jax.nn.relu)
        >>> optax.apply_updates(w, updates).tolist()
        [0.0, 0.25]
    """
    inner = with_extra_args(optimizer)

    def update_fn(
        updates: PyTree, state: optax.OptState, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, optax.OptState]:
        if (project := extra_args.get("projection_fn")) is None:
            return inner.update(updates, state, params, **extra_args)
        w, _ = required_params(params, "projected")
        if not isinstance(extra_args.get("gradient_fn"), Field | None):
            extra_args = shifted(updates, params, extra_args, "projected")
        if (fresh := extra_args.get("fresh_gradient_fn")) is not None:
            extra_args["fresh_gradient_fn"] = inside(fresh, project)
        updates, state = inner.update(updates, state, params, **extra_args)
        return _difference(project(optax.apply_updates(w, updates)), w), state

    return optax.GradientTransformationExtraArgs(inner.init, update_fn)


def alternating(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """The players move in turn, in the order of the flat coordinates, each seeing the moves before theirs.

    Each player runs their own copy of the optimizer on the whole game, and takes only their part of its update.
    `update` needs `gradient_fn=F`, and evaluates it for each player after the first.

    Example:
        >>> solution = lrsga.solve(lrsga.games.paper(), lrsga.alternating(optax.sgd(0.5)))
        >>> solution.status.name, int(solution.evaluations) == 1 + 3 * int(solution.steps)
        ('CONVERGED', True)
    """
    inner = with_extra_args(optimizer)

    def init_fn(params: PyTree) -> AlternatingState:
        state = _inner_state(inner, params, "alternating")
        if is_placeholder(params):
            return AlternatingState(state, state)
        others = required_params(params, "alternating")[1].count - 1
        return AlternatingState(state, jax.tree.map(lambda x: jax.lax.broadcast(x, (others,)), state))

    def update_fn(
        updates: PyTree, state: AlternatingState, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, AlternatingState]:
        start, players = required_params(params, "alternating")
        extra_args = shifted(updates, params, extra_args, "alternating")
        field = extra_args["gradient_fn"]
        project = extra_args.get("projection_fn") or (lambda w: w)
        if players.are_rows:
            owners = jax.lax.broadcasted_iota(jnp.int32, start.shape, 0)
        else:
            owners = players.treedef.unflatten(players.leaf_owners)

        def move(
            moves: PyTree, player: jax.Array, gradient: PyTree, own: optax.OptState, w: PyTree
        ) -> tuple[PyTree, optax.OptState]:
            """Add one player's move from w to the moves so far, and advance their own state."""
            known = dataclasses.replace(field, w=w, value=gradient)
            new, after = inner.update(gradient, own, w, **extra_args | {"gradient_fn": known})
            moves = jax.tree.map(lambda owner, a, b: jnp.where(owner == player, a, b), owners, players.cast(new), moves)
            return moves, jax.tree.map(lambda a, b: jnp.asarray(a, jnp.asarray(b).dtype), after, own)

        def later_turn(moves: PyTree, turn: tuple[jax.Array, optax.OptState]) -> tuple[PyTree, optax.OptState]:
            player, own = turn
            w = project(optax.apply_updates(start, moves))
            return move(moves, player, field(w), own, w)

        moves, first = move(optax.tree.zeros_like(start), jnp.int32(0), players.cast(updates), state.first, start)
        moves, others = jax.lax.scan(later_turn, moves, (jnp.arange(1, players.count, dtype=jnp.int32), state.others))
        return moves, AlternatingState(first, others)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def lookahead(
    optimizer: optax.GradientTransformation, steps: int = 5, alpha: Rate = 0.5
) -> optax.GradientTransformationExtraArgs:
    """Lookahead-minmax: each update is one step of the optimizer, and every few steps the players step back together.

    Args:
        optimizer: The inner method. Its state goes on across the steps back.
        steps: Every so many updates end at slow + α (fast − slow), which is the new slow point. The first is the start.
        alpha: That α: a number, a traced value or a schedule.

    Reference:
        Chavdarova et al., "Taming GANs with Lookahead-Minmax", arXiv:2006.14567.

    Example:
        >>> lrsga.solve(lrsga.games.bilinear(), lrsga.lookahead(optax.sgd(0.3))).status.name
        'CONVERGED'
    """
    inner = with_extra_args(optimizer)
    check_rates(alpha=alpha)
    if not is_traced(steps):
        steps = whole_number(steps, "steps", 1, MOST_STEPS)
    elif not jnp.issubdtype(jnp.result_type(steps), jnp.integer):
        raise ValueError("The steps of lookahead must be whole numbers. Write them without a decimal point.")

    def init_fn(params: PyTree) -> LookaheadState:
        state = _inner_state(inner, params, "lookahead")
        # The caller may donate the parameters and the state together, so they must share no buffer.
        slow = params if is_placeholder(params) else jax.tree.map(jnp.copy, required_params(params, "lookahead")[0])
        return LookaheadState(jnp.int32(0), slow, state)

    def update_fn(
        updates: PyTree, state: LookaheadState, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, LookaheadState]:
        w, players = required_params(params, "lookahead")
        updates, inner_state = inner.update(updates, state.inner, params, **extra_args)
        fast = optax.apply_updates(w, updates)
        if (project := extra_args.get("projection_fn")) is not None:
            fast = project(fast)
        between = combine(state.slow, rate_at(alpha, state.count, players), optax.tree.sub(fast, state.slow))
        count = optax.safe_increment(state.count)
        is_due = count % jnp.asarray(steps, count.dtype) == 0
        updates, slow = select(is_due, (_difference(between, w), between), (players.cast(updates), state.slow))
        return updates, LookaheadState(count, slow, inner_state)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
