"""The paths of `solve` that an accelerator takes, on whatever device there is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from lrsga_jax._jaxpr.equations import walk
from lrsga_jax._solve import loop


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "max_steps"), [(0.05, 10_000), (0.05, 45), (3.0, 10_000)])
def test_bursts_of_fixed_length_end_where_an_open_loop_does(monkeypatch, rate, max_steps):
    def solved(is_accelerated):
        monkeypatch.setattr(loop, "is_accelerated", lambda: is_accelerated)
        run = jax.jit(lambda: lrsga.solve(lrsga.games.paper(), lrsga.multi_lrsga(rate, 1.0), max_steps=max_steps))
        return run(), sum(equation.params.get("length") == 32 for equation in walk(run.trace().jaxpr))

    (found, bursts), (expected, none) = solved(True), solved(False)
    assert (bursts, none) == (1, 0)
    assert (found.status, found.steps, found.evaluations) == (expected.status, expected.steps, expected.evaluations)
    np.testing.assert_allclose(found.residual, expected.residual, rtol=1e-6)


@pytest.mark.slow
def test_the_sparse_derivative_says_which_backend_it_needs(monkeypatch):
    local_devices = jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu.")
        return local_devices(backend=backend)

    def total(level):
        return lrsga.solve(lrsga.Game(w0=jnp.zeros((2, 250)), gradient=lambda w: 2 * w + w[::-1] - level)).w.sum()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    assert total(3.0) == pytest.approx(500)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.grad(total)(3.0)
