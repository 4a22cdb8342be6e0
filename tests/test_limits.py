"""What cannot fit is refused in words."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import psutil
import pytest

import lrsga_jax as lrsga
from lrsga_jax._common import checks


def test_too_many_pairs():
    with pytest.raises(ValueError, match="limit is 1,000 pairs"):
        lrsga.sweep(lrsga.games.bilinear(), lrsga.multi_lrsga, {"learning_rate": [0.1], "memory": [10**6]})
    with pytest.raises(MemoryError, match="smaller memory"):
        jax.eval_shape(lrsga.implicit_lrsga(memory=1000).init, jax.ShapeDtypeStruct((2, 10**9), np.float32))


def test_a_container_caps_the_memory(tmp_path):
    for file, text in {
        "proc/self/cgroup": "4:memory:/job/step\n0::/job/step\n",
        "sys/fs/cgroup/job/memory.max": "5000\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes": "7000\n",
    }.items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(text)
    assert sorted(checks._cgroup_limits(tmp_path)) == [5000, 7000]


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="no limits on this system")
def test_ulimit_caps_the_dense_form(monkeypatch):
    used = psutil.Process().memory_info().vms
    monkeypatch.setattr(psutil.Process, "rlimit", lambda self, kind: (used + 10**9,) * 2)
    with pytest.raises(MemoryError, match="The dense M for 20,000 variables"):
        lrsga.solve(lrsga.Game(w0=jnp.ones((2, 10_000)), gradient=lambda w: w), lrsga.multi_lrsga(0.1, 1.0))


def test_a_failed_allocation_is_explained():
    def gradient(w):
        line = jnp.arange(2.0**24 + 3)  # at a power of two this large, the compiler of JAX 0.12 crashes
        table = jnp.sin(line[:, None] * line[None] * w[0])
        return w + jnp.sort(table)[5, 5]

    with pytest.raises(MemoryError, match="too large for the .* of memory here. Use a smaller game"):
        lrsga.solve(lrsga.Game(w0=jnp.ones(2), gradient=gradient), optax.sgd(0.1))


@pytest.mark.parametrize("many", [range(10**8), range(10**30)])
def test_a_huge_range_is_not_spelled_out(many):
    game, grid = lrsga.games.bilinear(), {"learning_rate": [0.1]}
    for options in {"seeds": many}, {"starts": many}, {"starts": (many, many)}, {"grid": {"learning_rate": many}}:
        with pytest.raises(ValueError, match="too many values: the limit is 10,000,000"):
            lrsga.sweep(game, optax.sgd, **{"grid": grid} | options)
    with pytest.raises(ValueError, match="at most 10000000"):
        lrsga.equilibria(game, starts=many.stop)
