"""Lowering XLA's optimisation, to compile sooner, changes no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lrsga_jax._jaxpr import xla


def spread(w):
    v = 0.3 * w * w + 0.7 * w - 1
    return v.max() * v.min()


@pytest.mark.parametrize("is_brief", [True, False], ids=["the library's options", "the tests' options"])
def test_a_maximum_has_its_derivative(is_brief):
    points = np.random.default_rng(0).normal(size=(200, 4))
    found = xla.Compiled(jax.vmap(jax.grad(spread))).quick_to_compile(is_brief)(jnp.asarray(points))
    v = 0.3 * points**2 + 0.7 * points - 1
    top, bottom = v.max(1, keepdims=True), v.min(1, keepdims=True)
    np.testing.assert_allclose(found, ((v == top) * bottom + (v == bottom) * top) * (0.6 * points + 0.7))


def test_an_accelerator_keeps_its_optimisation(monkeypatch):
    monkeypatch.setattr(xla, "is_accelerated", lambda: True)
    assert xla.Compiled(spread).quick_to_compile().options == ()
