"""Opponent shaping: LOLA, and SOS, which scales LOLA's shaping term down where it would do harm."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import is_traced
from lrsga_jax._common.linear import matmul, norm, one_norm
from lrsga_jax._game.game import Projection
from lrsga_jax._game.gradient import Losses
from lrsga_jax._game.players import PyTree
from lrsga_jax._optimizers.common import is_placeholder, required_params
from lrsga_jax._optimizers.field import explaining_masks
from lrsga_jax._optimizers.interaction import interaction
from lrsga_jax._optimizers.rates import LearningRate, Rate, check_learning_rate, check_rates, descend, rate_at

_CANCELLED = 0.02  # the share of F that is left in the direction of a run at rest


class Rest(enum.IntEnum):
    """Whether a run comes to rest where F is not 0."""

    UNEXPECTED = 0
    POSSIBLE = 1
    REACHED = 2


class ShapingState(NamedTuple):
    """The state of `lola` and `sos`. None of it is public."""

    count: jax.Array  # type: ignore[assignment]
    rest: jax.Array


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
    return _shaped("LOLA", None, learning_rate, alpha)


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
    check_rates(a=a, b=b)
    for name, value, most, wanted in ("a", a, 1, "from 0 to 1"), ("b", b, jnp.inf, "at least 0"):
        if not callable(value) and not is_traced(value) and not 0 <= float(value) <= most:  # type: ignore[arg-type]
            raise ValueError(f"{name} must be {wanted}, but got {value}. The defaults are a=0.5 and b=0.1.")
    return _shaped("SOS", _stable_weight, learning_rate, alpha, a=a, b=b)


def _stable_weight(gradient: jax.Array, ahead: jax.Array, shaping: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """p, from F, ξ₀ and αχ. In p₁ one ‖ξ₀‖ is cancelled, since its square may underflow."""
    length, size = norm(ahead), norm(gradient)
    undone = matmul(shaping, ahead / jnp.where(length > 0, length, 1))
    is_too_much = undone > a * length
    aligned = jnp.where(is_too_much, a * length / jnp.where(is_too_much, undone, 1), 1)
    return jnp.minimum(aligned, jnp.where(size < b, size, 1) ** 2)


def _shaped(
    method: str,
    weight: Callable[..., jax.Array] | None,
    learning_rate: LearningRate,
    alpha: LearningRate | None,
    **settings: Rate,
) -> optax.GradientTransformationExtraArgs:
    """Descend along ξ₀ − p α χ, where p is 1 if there is no `weight`."""
    descent = descend(learning_rate)
    alpha = learning_rate if alpha is None else alpha
    check_learning_rate(alpha, "alpha")
    moving = int(Rest.POSSIBLE if weight is None else Rest.UNEXPECTED)

    def init_fn(params: PyTree) -> ShapingState:
        if not is_placeholder(params):
            required_params(params, method)
        return ShapingState(jnp.zeros((), jnp.int32), jnp.asarray(moving, jnp.int8))

    def update_fn(
        updates: PyTree,
        state: ShapingState,
        params: PyTree = None,
        *,
        losses_fn: Losses = None,
        projection_fn: Projection | None = None,
        **extra_args: object,
    ) -> tuple[PyTree, ShapingState]:
        del extra_args
        params, players = required_params(params, method)
        _check_game(method, losses_fn, projection_fn)
        gradient = players.flatten(updates, "The gradient")
        rates = jax.tree.broadcast(rate_at(alpha, state.count, players), params)
        reach = players.flatten(jax.tree.map(lambda rate, x: jnp.broadcast_to(rate, x.shape), rates, params))
        with explaining_masks(params, method):
            response, shaping = interaction(losses_fn, players, players.flatten(params), gradient, reach)
        ahead = gradient - response
        if weight is not None:
            current = {name: rate_at(value, state.count, players) for name, value in settings.items()}
            shaping *= weight(gradient, ahead, shaping, **current)
        direction = ahead - shaping
        rest = jnp.where(one_norm(direction) < _CANCELLED * one_norm(gradient), int(Rest.REACHED), moving)
        return players.unflatten(direction), ShapingState(optax.safe_increment(state.count), rest.astype(jnp.int8))

    return optax.chain(optax.GradientTransformationExtraArgs(init_fn, update_fn), descent)


def _check_game(method: str, losses_fn: Losses, projection_fn: Projection | None) -> None:
    # On a boundary a player does not take the gradient step that the others look ahead to.
    if projection_fn is not None:
        raise ValueError(
            f"{method} is not defined for a game with bounds, strategy sets or shared constraints. Write the losses "
            "in free variables, such as logits for probabilities, or use another method, such as extragradient."
        )
    if losses_fn is None:
        raise ValueError(
            f"{method} needs the players' losses, and not only their gradient: call update(gradient, state, params, "
            "losses_fn=losses), with the losses as Game takes them. With only a gradient, use another method, "
            "such as sga."
        )
