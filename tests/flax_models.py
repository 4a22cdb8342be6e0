"""Flax's models, built on demand.

Flax uses JAX's internals and can lag behind it: NNX of Flax 0.12.12 does not import under JAX 0.12.2. Only the cases
that need NNX are then skipped.
"""

import jax.numpy as jnp
import pytest


def _nnx():
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def two_networks():
    nnx = _nnx()

    class Network(nnx.Module):
        def __init__(self, rngs):
            self.hidden, self.output = nnx.Linear(2, 4, rngs=rngs), nnx.Linear(4, 2, rngs=rngs)

        def __call__(self, x):
            return self.output(nnx.tanh(self.hidden(x)))

    return Network(nnx.Rngs(0)), Network(nnx.Rngs(1))


def named_state():
    nnx = _nnx()

    class Pair(nnx.Module):
        def __init__(self):
            self.G, self.D = nnx.Param(jnp.array(2.0)), nnx.Param(jnp.array(3.0))

    return nnx.state(Pair())
