"""Three classic methods that take a few lines each: extragradient, SGA and consensus optimization.

Each damps the rotation of gradient play with information about H. Extragradient gets it from a second evaluation of F,
and the other two from products with H, by automatic differentiation.
"""

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._game.players import PyTree
from lrsga_jax._optimizers.common import LearningRate, Rate, check_learning_rate, combine
from lrsga_jax._optimizers.frame import Call, correcting, descend, memoryless

_ALIGNMENT_BIAS = 0.1  # ε of Balduzzi et al.: near a stationary point it makes the sign positive


def extragradient(
    learning_rate: LearningRate, *, extrapolation: LearningRate | None = None, same_batch: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Extragradient (Korpelevich, 1976): w ← w − η F(w − γ F(w)), with γ = η by default.

    `update` needs `gradient_fn=F`. Given `projection_fn`, it projects the look-ahead onto the strategy sets.

    Args:
        learning_rate: The step size η, as in `multi_lrsga`.
        extrapolation: The size γ of the look-ahead, likewise. One above η gives EG+ (Diakonikolas, Daskalakis and
            Jordan, arXiv:2011.00364).
        same_batch: `False` draws again for the gradient at the look-ahead. `update` then needs `fresh_gradient_fn`
            too.

    Example:
        >>> lrsga.solve(lrsga.games.bilinear(), lrsga.extragradient(0.7)).status.name
        'CONVERGED'
    """
    descent = descend(learning_rate)
    extrapolation = learning_rate if extrapolation is None else extrapolation
    check_learning_rate(extrapolation, "extrapolation")

    def direction(call: Call, gamma: PyTree) -> PyTree:
        field = call.shifted().gradient_fn("gradient_fn" if same_batch else "fresh_gradient_fn")
        return field(combine(call.w, jax.tree.map(jnp.negative, gamma), call.gradient))

    return optax.chain(memoryless("Extragradient", direction, extrapolation), descent)


def scale_by_sga(tau: Rate = 1.0, *, align: bool = False) -> optax.GradientTransformationExtraArgs:
    """Turn the game gradient F into (I − τA)F with A = (H − Hᵀ)/2, for use in `optax.chain`.

    `update` needs `gradient_fn=F`, and takes the two products HF and HᵀF from it.

    Args:
        tau: The strength τ of the correction: a number, a traced value or a schedule.
        align: Multiply τ by the sign of ⟨F, HᵀF⟩⟨AᵀF, HᵀF⟩/d + 0.1, which steers away from unstable points.

    Reference:
        Balduzzi et al., "The mechanics of n-player differentiable games", arXiv:1802.05642.

    Example:
        >>> game, adjust = lrsga.games.bilinear(), lrsga.scale_by_sga(tau=0.5)
        >>> w = game.w0
        >>> direction, _ = adjust.update(game.gradient(w), adjust.init(w), w, gradient_fn=game.gradient)
        >>> [float(part) for part in direction]
        [1.5, -0.5]
    """

    def direction(call: Call, tau: jax.Array) -> PyTree:
        gradient = call.gradient
        _, push_forward = jax.linearize(call.gradient_fn(), call.w)
        (transposed,) = jax.linear_transpose(push_forward, call.w)(gradient)
        adjustment = jax.tree.map(lambda a, b: (a - b) / 2, transposed, push_forward(gradient))  # AᵀF
        if align:
            agreement = optax.tree.vdot(gradient, transposed) * optax.tree.vdot(adjustment, transposed)
            tau *= jnp.sign(agreement / call.players.dimension + _ALIGNMENT_BIAS)
        return combine(gradient, tau, adjustment)

    return correcting("SGA", direction, tau, "tau")


def sga(learning_rate: LearningRate, tau: Rate = 1.0, *, align: bool = False) -> optax.GradientTransformationExtraArgs:
    """Symplectic gradient adjustment: w ← w − η (I − τA) F(w). See `scale_by_sga`.

    Example:
        >>> lrsga.solve(lrsga.games.bilinear(), lrsga.sga(0.5)).status.name
        'CONVERGED'
    """
    return optax.chain(scale_by_sga(tau, align=align), descend(learning_rate))


def consensus(learning_rate: LearningRate, gamma: Rate = 1.0) -> optax.GradientTransformationExtraArgs:
    """Consensus optimization: w ← w − η (F + γ HᵀF), where HᵀF is the gradient of ‖F‖²/2.

    `update` needs `gradient_fn=F`. A large γ is drawn to any stationary point, Nash or not.

    Reference:
        Mescheder, Nowozin and Geiger, "The numerics of GANs", arXiv:1705.10461.

    Example:
        >>> lrsga.solve(lrsga.games.bilinear(), lrsga.consensus(0.5, gamma=1.0)).status.name
        'CONVERGED'
    """

    def direction(call: Call, gamma: jax.Array) -> PyTree:
        _, pull_back = jax.vjp(call.gradient_fn(), call.w)
        return combine(call.gradient, gamma, *pull_back(call.gradient))

    return optax.chain(correcting("Consensus optimization", direction, gamma, "gamma"), descend(learning_rate))
