"""Opponent shaping: LOLA, and SOS, which scales LOLA's shaping term down where it would do harm.

Both need two sums of second derivatives, which come from the losses in memory proportional to d:

    (α H_o F)_i = Σ_{j≠i} H_ij α_j F_j,        (α χ)_i = Σ_{j≠i} H_jiᵀ α_j ∇_{x_j} f_i

`stop_gradient` in a loss shapes only that player's own gradient. H and the slopes in χ are true derivatives.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import is_traced
from lrsga_jax._common.linear import matmul, norm, one_norm, positive
from lrsga_jax._game.gradient import Losses, all_losses, game_gradient
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._jaxpr.tally import costing
from lrsga_jax._optimizers.common import LearningRate, Rate, check_learning_rate, check_rate, rate_at, sum_over
from lrsga_jax._optimizers.frame import Call, descend, transformation

_CANCELLED = 0.02  # the share of F that is left in the direction of a run at rest


class Rest(enum.IntEnum):
    """Whether a run comes to rest where F is not 0."""

    UNEXPECTED = 0
    POSSIBLE = 1
    REACHED = 2


class ShapingState(NamedTuple):
    """The state of `lola` and `sos`. None of it is public."""

    count: jax.Array  # type: ignore[assignment]
    rest: jax.Array  # a `Rest`


def lola(learning_rate: LearningRate, alpha: LearningRate | None = None) -> optax.GradientTransformationExtraArgs:
    """Learning with opponent-learning awareness: w ← w − η ((I − α H_o) F − α χ).

    Each player descends their loss as it will be, to first order, after the others' gradient steps of size α.
    H_o is H without its diagonal blocks, and χ_i = Σ_{j≠i} H_jiᵀ ∇_{x_j} f_i shapes those steps. χ need not vanish
    with F, so LOLA often settles at a point that is no equilibrium. `sos` mends that.

    `update` needs `losses_fn=losses`: the losses in either form that `Game` takes, as functions of the parameters
    alone. Strategy sets and shared constraints are refused.

    Args:
        learning_rate: The step size η, as in `multi_lrsga`.
        alpha: The look-ahead α, likewise. `None` is the learning rate, as in the paper. Keep it below 1/‖H_o‖, or the
            look-ahead can turn F around.

    Reference:
        Foerster et al., "Learning with opponent-learning awareness", arXiv:1709.04326, in the form of Letcher et
        al., arXiv:1811.08469, which keeps the term H_o F.

    Example:
        >>> solution = lrsga.solve(lrsga.games.tandem(), lrsga.lola(0.1), max_steps=200)
        >>> round(float(sum(solution.w)), 4), round(float(solution.residual), 4)
        (1.3333, 0.9428)
    """
    return _shaped("LOLA", learning_rate, alpha)


def sos(
    learning_rate: LearningRate, alpha: LearningRate | None = None, *, a: Rate = 0.5, b: Rate = 0.1
) -> optax.GradientTransformationExtraArgs:
    """Stable opponent shaping: w ← w − η (ξ₀ − p α χ), with ξ₀ = (I − α H_o) F, and H_o and χ as in `lola`.

    The weight is p = min(p₁, p₂). With c = ⟨−αχ, ξ₀⟩, p₁ is 1 if c ≥ 0, and else min(1, −a‖ξ₀‖²/c). p₂ is ‖F‖² if
    ‖F‖ < b, and else 1. So SOS shapes as LOLA does, but stays at a point where F = 0.

    `update` needs `losses_fn=losses`: the losses in either form that `Game` takes, as functions of the parameters
    alone. Strategy sets and shared constraints are refused.

    Args:
        learning_rate: The step size η, as in `multi_lrsga`.
        alpha: The look-ahead α, likewise. `None` is the learning rate, as in the paper. Keep it below 1/‖H_o‖, or the
            look-ahead can turn F around.
        a: The share of the progress along ξ₀ that shaping may undo, from 0 to 1.
        b: The ‖F‖ below which shaping fades. It depends on the scale of the losses.

    Reference:
        Letcher, Foerster, Balduzzi, Rocktäschel and Whiteson, "Stable opponent shaping in differentiable games",
        arXiv:1811.08469.

    Example:
        >>> solution = lrsga.solve(lrsga.games.tandem(), lrsga.sos(0.1))
        >>> solution.status.name, round(float(sum(solution.w)), 4)
        ('CONVERGED', 1.0)
    """
    for name, value, most, wanted in ("a", a, 1, "from 0 to 1"), ("b", b, jnp.inf, "at least 0"):
        check_rate(value, name)
        if not callable(value) and not is_traced(value) and not 0 <= float(value) <= most:  # type: ignore[arg-type]
            raise ValueError(f"{name} must be {wanted}, but got {value}. The defaults are a=0.5 and b=0.1.")
    return _shaped("SOS", learning_rate, alpha, a, b)


def _stable_weight(gradient: jax.Array, ahead: jax.Array, shaping: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """p, from F, ξ₀ and αχ. In p₁ one ‖ξ₀‖ is cancelled, since its square may underflow."""
    length = norm(ahead)
    size = norm(gradient)
    undone = matmul(shaping, ahead / positive(length))
    is_too_much = undone > a * length
    aligned = jnp.where(is_too_much, a * length / jnp.where(is_too_much, undone, 1), 1)
    return jnp.minimum(aligned, jnp.where(size < b, size, 1) ** 2)


def _shaped(
    method: str, learning_rate: LearningRate, alpha: LearningRate | None, *stability: Rate
) -> optax.GradientTransformationExtraArgs:
    """Descend along ξ₀ − p α χ. `stability` is the a and b of SOS, and without those p is 1."""
    descent = descend(learning_rate)
    alpha = learning_rate if alpha is None else alpha
    check_learning_rate(alpha, "alpha")
    moving = int(Rest.UNEXPECTED if stability else Rest.POSSIBLE)

    def step(call: Call, state: ShapingState) -> PyTree:
        players = call.players
        # On a boundary a player does not take the gradient step that the others look ahead to.
        if call.project is not None:
            raise ValueError(
                f"{method} is not defined for a game with bounds, strategy sets or shared constraints. Write the "
                "losses in free variables, such as logits for probabilities, or use a method such as extragradient."
            )
        if (losses := call.extra_args.get("losses_fn")) is None:
            raise ValueError(
                f"{method} needs the players' losses, not only their gradient: call update(gradient, state, params, "
                "losses_fn=losses), with the losses as Game takes them. With only a gradient, use another method, "
                "such as sga."
            )
        gradient = players.flatten(call.updates, "The gradient")
        rates = jax.tree.broadcast(rate_at(alpha, state.count, players), call.w)
        reach = players.flatten(jax.tree.map(lambda rate, x: jnp.broadcast_to(rate, x.shape), rates, call.w))
        with call.explaining_masks():
            response, shaping = _interaction(losses, players, players.flatten(call.w), gradient, reach)
        ahead = gradient - response
        if stability:
            a, b = (rate_at(rate, state.count, players) for rate in stability)
            shaping *= _stable_weight(gradient, ahead, shaping, a, b)
        direction = ahead - shaping
        rest = jnp.where(one_norm(direction) < _CANCELLED * one_norm(gradient), int(Rest.REACHED), moving)
        return players.unflatten(direction), ShapingState(optax.safe_increment(state.count), rest.astype(jnp.int8))

    return optax.chain(transformation(method, lambda _: ShapingState(jnp.int32(0), jnp.int8(moving)), step), descent)


def _interaction(
    losses: Losses, players: Players, point: jax.Array, gradient: jax.Array, reach: jax.Array
) -> jax.Array:
    """α H_o F and α χ as two rows, in flat coordinates. `reach` is the look-ahead α of each coordinate."""
    owners = jnp.asarray(players.owners)

    def values(x: jax.Array) -> jax.Array:
        return jnp.asarray(all_losses(losses, players.unflatten(x)), players.dtype)

    def only(player: jax.Array) -> jax.Array:
        return jax.nn.one_hot(player, players.count, dtype=point.dtype)

    def entries_of_player(player: jax.Array) -> jax.Array:
        """Both sums in the player's own rows, by one product with H and one with Hᵀ."""
        is_own = owners == player
        (slope,) = slope_of(only(player))
        response = push_forward(jnp.where(is_own, 0, reach * gradient))
        (shaping,) = pull_back(jnp.where(is_own, 0, reach * slope))
        return jnp.where(is_own[None], jnp.stack([response, shaping]), 0)

    def terms_of_row(coordinate: jax.Array) -> jax.Array:
        """All terms of both sums that one row of H takes part in."""
        owner = owners[coordinate]

        def own_slope(x: jax.Array) -> jax.Array:
            return jax.vjp(values, x)[1](only(owner))[0][coordinate]

        row = jnp.where(owners == owner, 0, jax.grad(with_true_derivative(own_slope))(point))
        # The slope of every player's loss in this coordinate.
        (slopes,) = jax.linear_transpose(lambda weights: slope_of(weights)[0][coordinate], here)(point.dtype.type(1))
        response = jnp.zeros_like(point).at[coordinate].set(matmul(row, reach * gradient))
        return jnp.stack([response, reach[coordinate] * row * slopes[owners]])

    # These slopes, in the others' strategies too, cost as much as F.
    here, slope_of = jax.vjp(with_true_derivative(values), point)
    # A product with H passes through the losses once a player, and a row of H just once: h² passes against d.
    if players.are_rows and players.dimension < players.count**2:
        return costing(1 + players.dimension, sum_over(terms_of_row, players.dimension, players.dimension))
    _, push_forward = jax.linearize(players.in_flat(game_gradient(losses)), point)
    pull_back = jax.linear_transpose(push_forward, point)
    return costing(1 + 2 * players.count, sum_over(entries_of_player, players.count, players.count * players.dimension))
