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
from lrsga_jax._sweep import engine, kernel, plan
from lrsga_jax._sweep.plan import plan_chunks, plan_tiling
from tests.sweep import forms

RATES = np.linspace(0.1, 1.9, 32)


def job_of(rates=RATES, gradient=lambda w: w):
    game = lrsga.Game(w0=jnp.array([3.0, 4.0]), gradient=gradient)
    return forms.job_of(game, optax.sgd, {"learning_rate": rates}, 1e-6, 40)


def ends(job, batches=1, **options):
    cells = np.indices(job.shape).reshape(len(job.shape), -1)
    return np.concatenate([part["w"] for part in engine.run_batches(job, np.array_split(cells, batches, 1), **options)])


def watch_lanes(monkeypatch, fails=lambda lanes, tile: False):
    seen = []
    compiled = engine._Worker._compiled

    def watched(worker, tiling, runs):
        kernel, need = compiled(worker, tiling, runs)

        def advance(runner, tile):
            seen.append(tiling.lanes)
            if fails(tiling.lanes, tile):
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
            return kernel(runner, tile)

        return advance, need

    monkeypatch.setattr(engine._Worker, "_compiled", watched)
    return seen


@pytest.mark.slow
def test_large_temporaries_shrink_the_tile(monkeypatch):
    job = job_of(RATES[:8], lambda w: w + 1e-3 * jnp.sort(jnp.sin(w[0] * jnp.arange(2.0**13)))[::4096])
    seen = watch_lanes(monkeypatch)
    tiling = plan_tiling(job, "gpu")
    monkeypatch.setattr(checks, "device_memory", lambda _: 2**19)
    assert tiling.lanes * job.run_bytes < 2**12
    assert np.isfinite(ends(job, tiling=tiling)).all()
    assert len(set(seen)) == 1 and seen[0] <= 4 < tiling.lanes


def test_only_a_job_that_repays_its_compilation_is_fused():
    def form(runs, max_steps):
        grid = {"learning_rate": np.linspace(0.1, 1, runs)}
        return plan_tiling(forms.job_of(lrsga.games.bilinear(), optax.sgd, grid, 1e-6, max_steps), "gpu").form

    assert [form(8192, 5000), form(2**20, 5000), form(8, 10**6)] == [Form.PLAIN, Form.FUSED, Form.FUSED]


def test_the_first_tile_leaves_room_for_the_games_data():
    data = jnp.ones((2**20, 2))
    job = job_of(np.linspace(0.1, 1, 2**18), lambda w: w + jnp.tanh(data @ w) @ data)
    assert 32 <= plan_tiling(job, "gpu").lanes <= 256  # each lane holds 8 MB


def test_an_accelerators_budget_follows_its_own_memory():
    room = plan.Room(types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 16 * 10**9}))
    tiling = kernel.Tiling(4096, 8192, Form.PLAIN)
    assert room.excess(4096, plan.Footprint(10**10, 10**10)) <= 1
    assert plan.narrowed(tiling, room.excess(4096, plan.Footprint(8 * 10**10, 8 * 10**10))).lanes == 512
    with pytest.raises(MemoryError, match=r"One run .* 20\.0 GB, too large for the 16\.0 GB"):
        room.excess(1, plan.Footprint(2 * 10**10, 0))


def test_threads_wait_for_memory(monkeypatch):
    monkeypatch.setattr(checks, "host_memory", lambda: 300)
    room, need, entered = plan.Room(jax.devices("cpu")[0]), plan.Footprint(100, 0), threading.Event()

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
    expected = ends(job)
    seen = watch_lanes(monkeypatch, lambda lanes, tile: lanes > 16 and tile.finished > 0)
    np.testing.assert_allclose(ends(job, report=reports.append), expected, rtol=1e-12)
    assert set(seen) == {32, 16} and sum(reports) == len(RATES)

    monkeypatch.undo()
    seen = watch_lanes(monkeypatch, lambda lanes, tile: True)
    with pytest.raises(MemoryError, match="too large.*A single run must fit"):
        ends(job)
    assert seen == [32, 16, 8, 4, 2, 1]


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("runs", [20, 100, 1000, 8192])
def test_every_process_and_device_gets_work(monkeypatch, platform, runs):
    job = job_of(np.linspace(0.1, 1, runs))
    chunks = plan.regions(job.shape, plan_chunks(job, platform))
    tiling = plan_tiling(job, platform)
    assert min(16, runs // 4) <= len(chunks) <= 64
    assert len(plan.dealt(np.arange(runs), tiling, 4, 4)) >= 4
    for processes in 16, 100:
        monkeypatch.setattr(jax, "process_count", lambda count=processes: count)
        chunks = plan.regions(job.shape, plan_chunks(job, platform))
        assert min(runs, processes) <= len(chunks) <= 4 * processes
        assert plan_tiling(job, platform) == tiling


@pytest.mark.parametrize("runs", [1, 7, 256, 1023, 1025, 5000])
def test_each_run_is_dealt_once_and_the_ends_of_the_grid_come_first(runs):
    queues = plan.dealt(np.arange(runs), kernel.Tiling(256, 1024, Form.LANES_LAST), 1, 2)
    assert sorted(np.concatenate(queues)) == list(range(runs)) and max(map(len, queues)) <= 1024
    assert {0, runs - 1} <= {run for queue in queues for run in queue[:2]}


@pytest.mark.parametrize("batches", [7, 32, 40])
def test_results_do_not_depend_on_the_batches_of_which_some_may_be_empty(batches):
    job = job_of()
    np.testing.assert_array_equal(ends(job, batches), ends(job))
