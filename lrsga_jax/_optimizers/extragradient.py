"""Korpelevich's extragradient method."""

import jax
import optax

from lrsga_jax._game.players import PyTree
from lrsga_jax._optimizers.common import GradientFn, Rate, combine, descend, from_direction


def extragradient(learning_rate: Rate) -> optax.GradientTransformationExtraArgs:
    """Extragradient (Korpelevich, 1976): w ← w − η F(w − η F(w)).

    `update` needs `gradient_fn=F`, and evaluates it once.

    Example:
        >>> lrsga.solve(lrsga.games.bilinear(), lrsga.extragradient(0.7)).status.name
        'CONVERGED'
    """

    def direction(gradient: PyTree, w: PyTree, gradient_fn: GradientFn, learning_rate: jax.Array) -> PyTree:
        return gradient_fn(combine(w, -learning_rate, gradient))

    return optax.chain(from_direction("Extragradient", direction, learning_rate=learning_rate), descend(learning_rate))
