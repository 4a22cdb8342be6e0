"""MultiLRSGA from random mixed blocks, with their scale and seed as hyperparameters."""

import jax
import optax

import lrsga_jax as lrsga


def method(learning_rate: float, scale: float, seed: int) -> optax.GradientTransformation:
    key = jax.random.key(seed)
    return lrsga.multi_lrsga(learning_rate, 1.0, initial_matrix=lambda w: lrsga.random_mixed_blocks(key, w, scale))
