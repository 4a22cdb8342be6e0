"""MultiLRSGA: gradient play with a skew correction from secant estimates (arXiv:2605.03263).

The paper's two formulas come first, for the stacked d × d matrix M. The optimizer computes the same without forming Â,
in `dense.py` and `limited.py`, and the tests hold those to these. `rates.py` measures the rates that are not given.
"""

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._game.players import PyTree
from lrsga_jax._optimizers.common import LearningRate, Rate, descend, rate_at
from lrsga_jax._optimizers.correction import Correction, MultiLRSGAState, corrected
from lrsga_jax._optimizers.dense import SecantRule
from lrsga_jax._optimizers.field import on_natural_residual
from lrsga_jax._optimizers.rates import with_measured_rates
from lrsga_jax._optimizers.secant import InitialMatrix, secant_pair


def secant_update(matrix: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
    """M⁺ = M + (y − M s) sᵀ / ‖s‖², for the step s and the change y of F."""
    return matrix + jnp.outer(y - matrix @ s, s) / (s @ s)


def corrected_gradient(matrix: jax.Array, gradient: jax.Array, tau: float, owners: jax.Array) -> jax.Array:
    """(I − τÂ) F, where Â_ij = ([M_i]_j − [M_j]_iᵀ) / 2 and Â_ii = 0. `owners` is the player of each coordinate."""
    skew = jnp.where(owners[:, None] == owners[None, :], 0, (matrix - matrix.T) / 2)
    return gradient - tau * skew @ gradient


def _direction(correction: Correction) -> optax.GradientTransformationExtraArgs:
    """The paper's (I − τÂ)F."""
    tau = correction.tau
    if tau is None:
        return with_measured_rates(correction, descends=False)

    def update_fn(
        updates: PyTree, state: MultiLRSGAState, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, MultiLRSGAState]:
        ends = correction.ends(updates, state, params, extra_args)
        strength = rate_at(tau, state.count, ends.players)
        state, product = correction.advance(state, params, ends, secant_pair(*ends), ends.gradient)
        strength = correction.capped(strength, product, ends.gradient)
        return state.estimate.join(ends.players, corrected(ends.gradient, strength, product)), state

    return on_natural_residual(optax.GradientTransformationExtraArgs(correction.init, update_fn), "MultiLRSGA")


def scale_by_multi_lrsga(
    tau: Rate | None = None,
    *,
    memory: int | None = None,
    initial_matrix: InitialMatrix = None,
    same_batch: bool | None = None,
    max_correction: jax.typing.ArrayLike | None = None,
    secant_update: SecantRule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn the game gradient F into (I − τÂ)F, for use in `optax.chain`.

    Each update first folds the pair s = params − state.w, y = F − last F into the estimate,

        M ← M + (y − M s) sᵀ / ‖s‖²,

    and then takes Â as the skew part of M without its diagonal blocks. A pair is skipped when it is
    not finite, or when s is zero or lost in rounding. Given `projection_fn`, the natural residual of
    the strategy sets takes the place of F. The state has `.w` and, in the dense form, `.matrices`, the M_i.

    Args:
        tau: The strength τ of the correction: a number, a traced value or a schedule. `None` measures it as one
            over the slope of F, so that it suits losses in any units. `state.tau` then shows it.
        memory: `None` keeps M in full (d² numbers). With `m`, M is built from the last m pairs alone.
        initial_matrix: The stacked M at the start, for the dense form: `None` (zeros), a d × d array, or
            a function of the start such as `game.jacobian`.
        same_batch: Take y = gradient_fn(params) − gradient_fn(state.w), so that both gradients of a pair see one
            minibatch. `update` then needs `gradient_fn`, and a step costs one more evaluation. `None` does so
            where `solve` or `sweep` runs on samples. With minibatches in your own loop, pass `True`.
        max_correction: Shorten τÂF to at most this multiple of ‖F‖.
        secant_update: Your own rule for the dense form, a function `(M, s, y)` that gives the new stacked M. It
            sees only pairs that are not skipped.

    Reference:
        Foglia, Colao and Borzì, "MultiLRSGA: A method for multi-player differentiable games",
        arXiv:2605.03263. The measured τ, `memory`, `same_batch` and `max_correction` are this library's.

    Example:
        >>> optimizer = optax.chain(lrsga.scale_by_multi_lrsga(), optax.adam(1e-2))
        >>> state = optimizer.init((jnp.ones(2), jnp.ones(3)))
        >>> [matrix.shape for matrix in state[0].matrices]
        [(2, 5), (3, 5)]
    """
    return _direction(Correction(tau, memory, initial_matrix, same_batch, max_correction, secant_update))


def multi_lrsga(
    learning_rate: LearningRate | None = None,
    tau: Rate | None = None,
    *,
    memory: int | None = None,
    initial_matrix: InitialMatrix = None,
    same_batch: bool | None = None,
    max_correction: jax.typing.ArrayLike | None = None,
    secant_update: SecantRule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """MultiLRSGA: w ← w − η (I − τÂ) F(w), with Â from secant estimates and no second derivative.

    With both rates given this is the paper's method. A rate that is `None` is measured from the secant pairs, at no
    further evaluation of F, and `state[0].learning_rate` and `state[0].tau` show what was chosen.

    If F is noisy, give a learning rate: noise would shrink the measured one. `solve` and `sweep` ask for it on samples,
    but in your own loop the optimizer cannot tell. τ is measured with noise too.

    Args:
        learning_rate: The step size η: a number, a traced value or a schedule. For one a player, give a pytree prefix
            of w that holds such rates, or for a bare array one number a row. `None` measures it.
        tau, memory, initial_matrix, same_batch, max_correction, secant_update: As in `scale_by_multi_lrsga`.

    Example:
        >>> game, optimizer = lrsga.games.bilinear(), lrsga.multi_lrsga()
        >>> w, state = game.w0, optimizer.init(game.w0)
        >>> for _ in range(60):
        ...     updates, state = optimizer.update(game.gradient(w), state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> bool(optax.tree.norm(w) < 1e-3)
        True
    """
    correction = Correction(tau, memory, initial_matrix, same_batch, max_correction, secant_update)
    if learning_rate is None:
        return optax.chain(with_measured_rates(correction, descends=True))  # so that the state is always `state[0]`
    return optax.chain(_direction(correction), descend(learning_rate))
