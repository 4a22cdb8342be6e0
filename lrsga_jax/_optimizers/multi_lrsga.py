"""MultiLRSGA: gradient play with a skew correction from secant estimates (arXiv:2605.03263).

The paper's two formulas come first, for the stacked d × d matrix M. The optimizer computes the same without forming Â,
in `dense.py` and `limited.py`, and the tests hold those to these.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import check_scalar
from lrsga_jax._common.linear import norm
from lrsga_jax._game.players import PyTree
from lrsga_jax._optimizers.common import (
    LearningRate,
    Rate,
    check_rates,
    descend,
    is_placeholder,
    rate_at,
    required_params,
)
from lrsga_jax._optimizers.dense import DenseEstimate
from lrsga_jax._optimizers.field import is_sampled, on_natural_residual, shifted
from lrsga_jax._optimizers.limited import LimitedEstimate
from lrsga_jax._optimizers.secant import InitialMatrix, Parts, check_estimate, check_memory, secant_pair


def secant_update(matrix: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
    """M⁺ = M + (y − M s) sᵀ / ‖s‖², for the step s and the change y of F."""
    return matrix + jnp.outer(y - matrix @ s, s) / (s @ s)


def corrected_gradient(matrix: jax.Array, gradient: jax.Array, tau: float, owners: jax.Array) -> jax.Array:
    """(I − τÂ) F, where Â_ij = ([M_i]_j − [M_j]_iᵀ) / 2 and Â_ii = 0. `owners` is the player of each coordinate."""
    skew = jnp.where(owners[:, None] == owners[None, :], 0, (matrix - matrix.T) / 2)
    return gradient - tau * skew @ gradient


class MultiLRSGAState(NamedTuple):
    """The state of `scale_by_multi_lrsga`. Only `w` and `matrices` are public."""

    count: jax.Array  # type: ignore[assignment]
    w: PyTree  # the parameters of the last update
    last_gradient: Parts  # F there
    estimate: DenseEstimate | LimitedEstimate

    @property
    def matrices(self) -> tuple[jax.Array, ...]:
        """The M_i (d_i × d), one a player, as the last update used them."""
        if not isinstance(self.estimate, DenseEstimate):
            raise AttributeError("The limited-memory form holds no matrices. Use memory=None to have them.")
        return self.estimate.matrices(self.w)


def scale_by_multi_lrsga(
    tau: Rate = 1.0,
    *,
    memory: int | None = None,
    initial_matrix: InitialMatrix = None,
    same_batch: bool | None = None,
    max_correction: jax.typing.ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn the game gradient F into (I − τÂ)F, for use in `optax.chain`.

    Each update first folds the pair s = params − state.w, y = F − last F into the estimate,

        M ← M + (y − M s) sᵀ / ‖s‖²,

    and then takes Â as the skew part of M without its diagonal blocks. A pair is skipped when it is
    not finite, or when s is zero or lost in rounding. Given `projection_fn`, the natural residual of
    the strategy sets takes the place of F. The state has `.w` and, in the dense form, `.matrices`, the M_i.

    Args:
        tau: The strength τ of the correction: a number, a traced value or a schedule.
        memory: `None` keeps M in full (d² numbers). With `m`, M is built from the last m pairs alone.
        initial_matrix: The stacked M at the start, for the dense form: `None` (zeros), a d × d array, or
            a function of the start such as `game.jacobian`.
        same_batch: Take y = gradient_fn(params) − gradient_fn(state.w), so that both gradients of a pair see one
            minibatch. `update` then needs `gradient_fn`, and a step costs one more evaluation. `None` does so
            where `solve` or `sweep` runs on samples. With minibatches in your own loop, pass `True`.
        max_correction: Shorten τÂF to at most this multiple of ‖F‖.

    Reference:
        Foglia, Colao and Borzì, "MultiLRSGA: A method for multi-player differentiable games",
        arXiv:2605.03263. `memory`, `same_batch` and `max_correction` are this library's extensions.

    Example:
        >>> optimizer = optax.chain(lrsga.scale_by_multi_lrsga(tau=1.0), optax.adam(1e-2))
        >>> state = optimizer.init((jnp.ones(2), jnp.ones(3)))
        >>> [matrix.shape for matrix in state[0].matrices]
        [(2, 5), (3, 5)]
    """
    check_rates(tau=tau)
    if max_correction is not None:
        check_scalar(max_correction, "max_correction", least=0)
    check_estimate(memory, initial_matrix)

    def init_fn(params: PyTree) -> MultiLRSGAState:
        if is_placeholder(params):  # only w is shaped as the parameters
            return MultiLRSGAState._make([0, params, 0, 0])
        w, players = required_params(params, "MultiLRSGA")
        estimate = (
            DenseEstimate.start(w, initial_matrix)
            if memory is None
            else LimitedEstimate.start(w, check_memory(memory, players))
        )
        zeros = [jnp.zeros_like(part) for part in estimate.split(players, w)]
        # The caller may donate the parameters and the state together, so they must share no buffer.
        return MultiLRSGAState(jnp.int32(0), jax.tree.map(jnp.copy, w), zeros, estimate)

    def update_fn(
        updates: PyTree, state: MultiLRSGAState, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, MultiLRSGAState]:
        required_params(params, "MultiLRSGA")
        last_w, players = required_params(state.w, "MultiLRSGA")
        w = players.cast(params, "params")
        split = functools.partial(state.estimate.split, players)
        gradient = split(updates, "The gradient")
        last_gradient = state.last_gradient
        if same_batch or (same_batch is None and is_sampled(extra_args)):
            gradient_fn = shifted(updates, params, extra_args, "MultiLRSGA with same_batch=True")["gradient_fn"]
            last_gradient = split(gradient_fn(last_w))

        pair = secant_pair(players, split(w), split(last_w), gradient, last_gradient, state.count > 0)
        estimate, product = state.estimate.advance(players, pair, gradient)

        strength = rate_at(tau, state.count, players)
        if max_correction is not None:
            strength = _capped(strength, product, gradient, jnp.asarray(max_correction, players.dtype))
        corrected = [g - strength * p for g, p in zip(gradient, product, strict=True)]
        state = MultiLRSGAState(optax.safe_increment(state.count), *estimate.saved(players, w, gradient), estimate)
        return estimate.join(players, corrected), state

    return on_natural_residual(optax.GradientTransformationExtraArgs(init_fn, update_fn), "MultiLRSGA")


def _capped(strength: jax.Array, product: Parts, gradient: Parts, cap: jax.Array) -> jax.Array:
    """τ, lowered where τÂF would be longer than `cap` times F."""
    length = jnp.abs(strength) * norm(product)
    allowed = cap * norm(gradient)
    too_long = length > allowed
    return strength * jnp.where(too_long, allowed / jnp.where(too_long, length, 1), 1)


def multi_lrsga(
    learning_rate: LearningRate,
    tau: Rate = 1.0,
    *,
    memory: int | None = None,
    initial_matrix: InitialMatrix = None,
    same_batch: bool | None = None,
    max_correction: jax.typing.ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """MultiLRSGA: w ← w − η (I − τÂ) F(w), with Â from secant estimates and no second derivative.

    Args:
        learning_rate: The step size η: a number, a traced value or a schedule. For one a player, give a pytree prefix
            of w that holds such rates, or for a bare array one number a row.
        tau, memory, initial_matrix, same_batch, max_correction: As in `scale_by_multi_lrsga`.

    Example:
        >>> game, optimizer = lrsga.games.bilinear(), lrsga.multi_lrsga(0.3, tau=1.0)
        >>> w, state = game.w0, optimizer.init(game.w0)
        >>> for _ in range(60):
        ...     updates, state = optimizer.update(game.gradient(w), state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> bool(optax.tree.norm(w) < 1e-3)
        True
    """
    return optax.chain(
        scale_by_multi_lrsga(
            tau, memory=memory, initial_matrix=initial_matrix, same_batch=same_batch, max_correction=max_correction
        ),
        descend(learning_rate),
    )
