"""Methods that are made from another: its projected form, players who move in turn, and Lookahead."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import MOST_STEPS, is_traced, whole_number
from lrsga_jax._common.linear import select
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._optimizers.common import Rate, check_optimizer, check_rate, combine, find_state, is_placeholder, rate_at
from lrsga_jax._optimizers.frame import GRADIENT_KEYWORDS, Call, Field, transformation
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


def _inner_state(inner: optax.GradientTransformation, w: PyTree, method: str) -> optax.OptState:
    """The first state of the optimizer that `method` wraps."""
    state = inner.init(w)
    if find_state(state, ImplicitLRSGAState) is not None:
        raise ValueError(f"implicit_lrsga chooses its own points, so it cannot run inside {method}. Use it alone.")
    return state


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

    def step(call: Call, state: optax.OptState) -> PyTree:
        if (project := call.project) is None:
            return call.passed_to(inner, state)
        # A user's own gradient functions are not yet held inside the sets.
        if not all(isinstance(call.extra_args.get(keyword), Field | None) for keyword in GRADIENT_KEYWORDS):
            call = call.shifted()
        updates, state = call.passed_to(inner, state)
        return call.players.cast(optax.tree.sub(project(optax.apply_updates(call.w, updates)), call.w)), state

    return transformation("projected", inner.init, step)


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

    def start(w: PyTree) -> AlternatingState:
        state = _inner_state(inner, w, "alternating")
        others = 0 if is_placeholder(w) else Players.of(w).count - 1
        return AlternatingState(state, jax.tree.map(lambda x: jax.lax.broadcast(x, (others,)), state))

    def step(call: Call, state: AlternatingState) -> PyTree:
        players = call.players
        extra_args = call.shifted().extra_args
        field = extra_args["gradient_fn"]
        project = call.project or (lambda w: w)
        if players.are_rows:
            owners = jax.lax.broadcasted_iota(jnp.int32, call.w.shape, 0)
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
            w = project(optax.apply_updates(call.w, moves))
            return move(moves, player, field(w), own, w)

        moves, first = move(optax.tree.zeros_like(call.w), jnp.int32(0), call.gradient, state.first, call.w)
        moves, others = jax.lax.scan(later_turn, moves, (jnp.arange(1, players.count, dtype=jnp.int32), state.others))
        return moves, AlternatingState(first, others)

    return transformation("alternating", start, step)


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
    check_rate(alpha, "alpha")
    if not is_traced(steps):
        steps = whole_number(steps, "steps", 1, MOST_STEPS)
    elif not jnp.issubdtype(jnp.result_type(steps), jnp.integer):
        raise ValueError("The steps of lookahead must be whole numbers. Write them without a decimal point.")

    def start(w: PyTree) -> LookaheadState:
        # The caller may donate the parameters and the state together, so they must share no buffer.
        return LookaheadState(jnp.int32(0), jax.tree.map(jnp.copy, w), _inner_state(inner, w, "lookahead"))

    def step(call: Call, state: LookaheadState) -> PyTree:
        players = call.players
        updates, inner_state = call.passed_to(inner, state.inner)
        fast = optax.apply_updates(call.w, updates)
        if call.project is not None:
            fast = call.project(fast)
        between = combine(state.slow, rate_at(alpha, state.count, players), optax.tree.sub(fast, state.slow))
        count = optax.safe_increment(state.count)
        is_due = count % jnp.asarray(steps, count.dtype) == 0
        updates, slow = select(is_due, (optax.tree.sub(between, call.w), between), (players.cast(updates), state.slow))
        return updates, LookaheadState(count, slow, inner_state)

    return transformation("lookahead", start, step)
