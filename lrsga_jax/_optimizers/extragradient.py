"""Korpelevich's extragradient method, and EG+."""

import functools

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._game.players import PyTree
from lrsga_jax._optimizers.common import CountState, combine, first_count, required_params
from lrsga_jax._optimizers.field import required_gradient_fn, shifted
from lrsga_jax._optimizers.rates import LearningRate, check_learning_rate, descend, rate_at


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
    if extrapolation is not None:
        check_learning_rate(extrapolation, "extrapolation")

    keyword = "gradient_fn" if same_batch else "fresh_gradient_fn"
    reach = learning_rate if extrapolation is None else extrapolation

    def update_fn(
        updates: PyTree, state: CountState, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, CountState]:
        w, players = required_params(params, "Extragradient")
        fields = shifted(updates, params, extra_args, "Extragradient")
        gradient_fn = required_gradient_fn(fields, "Extragradient", players, keyword)
        factor = jax.tree.map(jnp.negative, rate_at(reach, state.count, players))
        ahead = combine(w, factor, players.cast(updates, "The gradient"))
        return gradient_fn(ahead), CountState(optax.safe_increment(state.count))

    init_fn = functools.partial(first_count, "Extragradient")
    return optax.chain(optax.GradientTransformationExtraArgs(init_fn, update_fn), descend(learning_rate))
