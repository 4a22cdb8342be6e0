"""Tiles fit the memory, and chunks feed every process. Accelerators and clusters are mocked."""

import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._common import checks
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._sweep import engine, kernel, memory, plan
from lrsga_jax._sweep.plan import plan_chunks, plan_tiling
from lrsga_jax._sweep.store.layout import Chunks
from tests.sweep import forms

RATES = np.linspace(0.1, 1.9, 32)


def job_of(rates=RATES, gradient=lambda w: w):
    game = lrsga.Game(w0=jnp.array([3.0, 4.0]), gradient=gradient)
    return forms.job_of(game, optax.sgd, {"learning_rate": rates}, 1e-6, 40)


def ends(job, chunks, shares=1, **options):
    parts = [x for i in range(shares) for x in engine.run_chunks(job, chunks, range(i, len(chunks), shares), **options)]
    return np.concatenate([part["w"] for _, part in sorted(parts)])


def watch_lanes(monkeypatch, fails=lambda lanes, tile: False):
    seen = []

    def advance(code, tile, *rest):
        seen.append(code.tiling.lanes)
        if fails(code.tiling.lanes, tile):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return kernel.compiled_advance(code.tiling.form)(code, tile, *rest)

    monkeypatch.setattr(engine, "compiled_advance", lambda form: advance)
    return seen


@pytest.mark.slow
def test_large_temporaries_shrink_the_tile(monkeypatch):
    job = job_of(RATES[:8], lambda w: w + 1e-3 * jnp.sort(jnp.sin(w[0] * jnp.arange(2.0**13)))[::4096])
    chunks, seen = plan_chunks(job, "gpu"), watch_lanes(monkeypatch)
    tiling = plan_tiling(job, "gpu")
    monkeypatch.setattr(checks, "device_memory", lambda _: 2**19)
    assert tiling.lanes * job.run_bytes < 2**12
    assert np.isfinite(ends(job, chunks, tiling=tiling)).all()
    assert len(set(seen)) == 1 and seen[0] <= 4 < tiling.lanes


def test_an_accelerators_budget_follows_its_own_memory():
    room = memory.Room(types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 16 * 10**9}))
    code = kernel.Kernel(None, None, kernel.Tiling(4096, 8192, Form.PLAIN))
    assert room.excess(4096, memory.Footprint(10**10, 10**10)) <= 1
    assert memory.narrowed(code, room.excess(4096, memory.Footprint(8 * 10**10, 8 * 10**10))).tiling.lanes == 512
    with pytest.raises(MemoryError, match=r"One run .* 20\.0 GB, too large for the 16\.0 GB"):
        room.excess(1, memory.Footprint(2 * 10**10, 0))


def test_threads_wait_for_memory(monkeypatch):
    monkeypatch.setattr(checks, "host_memory", lambda: 300)
    room, need, entered = memory.Room(jax.devices("cpu")[0]), memory.Footprint(100, 0), threading.Event()

    def second():
        with room.reserved(need):
            entered.set()

    with room.reserved(need):
        threading.Thread(target=second).start()
        assert not entered.wait(0.05)
    assert entered.wait(60)


@pytest.mark.slow
def test_exhaustion_halves_the_tile_and_loses_no_run(monkeypatch):
    job, reports = job_of(), []
    chunks = plan_chunks(job, "cpu")
    expected = ends(job, chunks)
    seen = watch_lanes(monkeypatch, lambda lanes, tile: lanes > 16 and tile.finished > 0)
    np.testing.assert_allclose(ends(job, chunks, report=reports.append), expected, rtol=1e-12)
    assert set(seen) == {32, 16} and sum(reports) == len(RATES)

    monkeypatch.setattr(engine, "empty_tile", lambda *_: None)
    seen = watch_lanes(monkeypatch, lambda lanes, tile: True)
    with pytest.raises(MemoryError, match="too large.*A single run must fit"):
        ends(job, chunks)
    assert seen == [32, 16, 8, 4, 2, 1]


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("runs", [20, 100, 1000, 8192])
def test_every_process_and_device_gets_work(monkeypatch, platform, runs):
    job = job_of(np.linspace(0.1, 1, runs))
    chunks = plan_chunks(job, platform)
    tiling = plan_tiling(job, platform)
    assert min(16, runs // 4) <= len(chunks) <= 64
    assert len(plan.dealt(np.arange(runs), tiling, 4, 4)) >= 4
    for processes in 16, 100:
        monkeypatch.setattr(jax, "process_count", lambda count=processes: count)
        chunks = plan_chunks(job, platform)
        assert min(runs, processes) <= len(chunks) <= 4 * processes
        assert plan_tiling(job, platform) == tiling


@pytest.mark.parametrize("runs", [1, 7, 256, 1023, 1025, 5000])
def test_each_run_is_dealt_once_and_the_ends_of_the_grid_come_first(runs):
    queues = plan.dealt(np.arange(runs), kernel.Tiling(256, 1024, Form.LANES_LAST), 1, 2)
    assert sorted(np.concatenate(queues)) == list(range(runs)) and max(map(len, queues)) <= 1024
    assert {0, runs - 1} <= {run for queue in queues for run in queue[:2]}


def test_results_depend_on_neither_chunks_nor_processes():
    job = job_of()
    expected = ends(job, Chunks(job.shape, job.shape))
    np.testing.assert_array_equal(ends(job, Chunks(job.shape, (1, 1)), shares=16), expected)
    np.testing.assert_array_equal(ends(job, Chunks(job.shape, (5, 1)), shares=3), expected)
