"""A store answers for the call that made it, under any version, and for no other."""

import functools
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import lrsga_jax as lrsga
from lrsga_jax._sweep import identity
from lrsga_jax._sweep.store import Store, write_header
from tests.processes import ROOT, snapshot
from tests.solve.test_solve import root
from tests.store.fixtures import GRID, methods, noisy, region


def changed_paper(change):
    with jax.enable_x64(True):  # this runs before any fixture
        paper = lrsga.games.paper()
        return lrsga.Game(w0=paper.w0, gradient=lambda w: change(w, *paper.gradient(w)))


@pytest.fixture(params=[pytest.param("format_1_region.zarr", marks=pytest.mark.slow), "format_2_region.zarr"])
def released(request, tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "source_digest", lambda: "a later release")
    return shutil.copytree(ROOT / "tests/data" / request.param, tmp_path / "runs.zarr")


@pytest.mark.slow_after_first
def test_a_released_store_is_accepted_resumed_and_extended(released):
    whole, before = lrsga.load_sweep(released).load(), snapshot(released.parent)
    xr.testing.assert_identical(region(released), whole)
    assert snapshot(released.parent) == before
    assert whole.steps.sel(tau=0).where(whole.status.sel(tau=0) == 0).min() in range(73, 80)  # descent's best is 73

    (released / "status/c/0/0/0").unlink()
    resumed = region(released).load()
    xr.testing.assert_equal(resumed.steps[:, :2], whole.steps[:, :2])
    assert "a later release" in resumed.attrs.get("continued", resumed.attrs["source_digest"])
    assert resumed.attrs["format_version"] == {1: 4, 2: 2}[whole.attrs["format_version"]]

    larger = region(released, grid=GRID | {"tau": [0.0, 0.5, 1.0, 3.0]}, extend=True)
    xr.testing.assert_equal(larger.sel(tau=GRID["tau"]), resumed)
    assert larger.attrs["format_version"] == 4 and json.loads(larger.attrs["extended_from"])


def test_a_released_store_asks_for_the_tol_that_it_was_made_with(released):
    with pytest.raises(ValueError, match=r"tol \(stored 1e-06, now None: pass tol=1e-06\)"):
        region(released, tol=None)


@pytest.mark.slow
def test_a_tol_of_none_in_release_0_3_0_was_a_plain_threshold(tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "source_digest", lambda: "a later release")
    path = shutil.copytree(ROOT / "tests/data/format_3_methods.zarr", tmp_path / "runs.zarr")
    store = Store(path)
    store.attrs["tol"] = "None"
    write_header(path, store.header)
    with pytest.raises(ValueError, match="now None: pass tol=1e-06"):
        methods(path, tol=None)
    xr.testing.assert_identical(methods(path), lrsga.load_sweep(path))


@pytest.mark.slow
def test_the_digest_of_the_default_solver_does_not_depend_on_what_was_traced_before(tmp_path):
    def run(centre):
        gradient = jax.custom_jvp(lambda w: w - centre)
        gradient.defjvps(lambda tangent, *_: tangent)
        return lrsga.sweep(lrsga.Game(gradient=gradient, w0=np.zeros(2)), None, {}, store=tmp_path / "runs.zarr").load()

    xr.testing.assert_identical(run(1.0), run(1.0))
    with pytest.raises(ValueError, match="What differs: the game"):
        run(2.0)


@pytest.mark.slow
def test_a_released_store_with_noise_is_accepted_resumed_and_extended(tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "source_digest", lambda: "a later release")
    store = shutil.copytree(ROOT / "tests/data/format_3_noisy.zarr", tmp_path / "runs.zarr")
    whole = lrsga.load_sweep(store).load()
    assert (
        whole["size"].dims == ("players", "learning_rate", "start", "seed", "step") and (whole.evaluations == 40).all()
    )
    xr.testing.assert_identical(noisy(store), whole)
    (store / "size/c/0/0/0/0/0").unlink()
    xr.testing.assert_allclose(noisy(store, seeds=3, extend=True).sel(seed=[0, 1]), whole, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"game": changed_paper(lambda w, x, y, z: (x, y + 1e-7, z))},
        # Only where a few runs pass on their way: neither at the start nor at the equilibrium.
        {"game": changed_paper(lambda w, x, y, z: (x, y * jnp.where(abs(w[1] - 0.5) < 0.01, 1.1, 1), z))},
        {"method": lambda learning_rate, tau: lrsga.multi_lrsga(lambda n: learning_rate / (1 + (n > 40)), tau)},
    ],
    ids=["a tiny shift", "on the way", "a late schedule"],
)
def test_a_released_store_refuses_another_sweep(released, changes):
    before = snapshot(released.parent)
    with pytest.raises(ValueError, match="What differs: the game"):
        region(released, **changes)
    assert snapshot(released.parent) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gradient", "old", "new"),
    [
        (lambda w, c: (w[0] - root(lambda y: y**3 + y - c - w[1]), w[1]), 2.0, 10.0),
        (lambda w, side: (w[0] - jnp.searchsorted(jnp.array([9.0]), w[1], side=side), w[1]), "left", "right"),
    ],
    ids=["custom_root", "searchsorted"],
)
def test_a_change_inside_any_construct_is_refused(tmp_path, gradient, old, new):
    def run(setting):
        game = lrsga.Game(w0=(1.0, 1.0), gradient=lambda w: gradient(w, setting))
        return lrsga.sweep(game, optax.sgd, {"learning_rate": [0.5]}, store=tmp_path / "runs.zarr").load()

    xr.testing.assert_identical(run(old), run(old))
    with pytest.raises(ValueError, match="What differs: the game"):
        run(new)


@pytest.mark.slow
@pytest.mark.parametrize(
    "place",
    ["gradient", *(pytest.param(x, marks=pytest.mark.slow) for x in ("projections", "inequalities", "metrics"))],
)
def test_a_change_in_the_data_of_a_jitted_function_is_refused(tmp_path, place):
    def run(level):
        data = jnp.full(300, level)  # JAX may pass an array of this size as an argument
        functions = {
            "gradient": lambda w: w - data.mean(),
            "projections": lambda x: jnp.minimum(x, data.mean() + 9),
            "inequalities": lambda w: w.sum() - data.mean() - 9,
            "metrics": lambda w: {"total": w.sum() + 1e-12 * data.mean()},
        }
        parts = {"gradient": lambda w: w} | {place: jax.jit(functions[place])}
        metrics = parts.pop("metrics", None)
        game = lrsga.Game(w0=jnp.ones(2), **parts)
        return lrsga.sweep(game, optax.sgd, {"learning_rate": [0.5]}, metrics=metrics, store=tmp_path / "runs.zarr")

    xr.testing.assert_identical(run(1.0).load(), run(1.0))
    with pytest.raises(ValueError, match="What differs: the (game|code or constants of metrics)"):
        run(5.0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_a_replay_tells_rounding_from_a_change(tmp_path, monkeypatch, dtype):
    """The logistic map: runs at a small rate settle, and at rate 1 they are chaotic."""

    def run(name, rates, growth=3.9, shifted=-1):
        def gradient(w, k):
            return w - jnp.asarray(growth, dtype) * w * (1 - w) + 0.01 * (k == shifted) * (w > 0.7)

        game = lrsga.Game(gradient=lambda w, k: gradient(w, k).astype(dtype), w0=np.array([0.3], dtype), args=(0,))
        grid = {"learning_rate": rates, "k": range(4)}
        return lrsga.sweep(game, optax.sgd, grid, args=lambda k: (k,), max_steps=400, store=tmp_path / name).load()

    settling = functools.partial(run, "settling", np.linspace(0.02, 0.1, 8))
    chaotic = functools.partial(run, "chaotic", np.linspace(0.98, 1, 8))
    stored = {call: call() for call in (settling, chaotic)}
    assert (stored[settling].residual < 1e-5).all() and (stored[chaotic].status == 1).mean() > 0.9
    monkeypatch.setattr(identity, "source_digest", lambda: "a later release")
    for call, runs in stored.items():
        xr.testing.assert_identical(call(growth=np.nextafter(np.array(3.9, dtype), np.array(4, dtype))), runs)
        with pytest.raises(ValueError, match="do not repeat the stored runs"):
            call(growth=3.85)
    with pytest.raises(ValueError, match="do not repeat the stored runs"):
        settling(shifted=2)  # a quarter of the runs, and not at their start


@pytest.mark.slow
def test_a_replay_refuses_other_steps_to_the_same_point_for_a_few_starts(tmp_path, monkeypatch):
    def run(limit):
        game = lrsga.Game(gradient=lambda w: w - 1, w0=np.zeros(1, "float32"))
        starts = np.array([2] * 28 + [50, 60, 70, 80], "float32")[:, None]
        method = lambda: optax.chain(optax.clip(limit), optax.sgd(0.5))  # noqa: E731
        return lrsga.sweep(game, method, {}, starts=starts, tol=1e-6, store=tmp_path / "runs.zarr").load()

    stored = run(2.0)
    monkeypatch.setattr(identity, "source_digest", lambda: "a later release")
    xr.testing.assert_identical(run(2.0), stored)
    with pytest.raises(ValueError, match="do not repeat the stored runs"):
        run(100.0)


def test_another_processors_last_bits_are_no_change(tmp_path, monkeypatch):
    def run(rates=1.0, starts=1.0, weights=1.0):
        game = lrsga.Game(w0=np.ones(2), gradient=lambda w: weights * np.exp([0.0, 1.0]) * w)
        grid, points = {"learning_rate": rates * np.geomspace(1e-12, 0.3, 6)}, np.array([[1e9, starts]])
        return lrsga.sweep(game, optax.sgd, grid, starts=points, max_steps=50, store=tmp_path / "runs.zarr").load()

    stored, nudge = run(), 1 + 2e-16
    xr.testing.assert_identical(run(rates=nudge, starts=nudge), stored)
    with pytest.raises(ValueError, match="the game's code or constants"):
        run(weights=nudge)
    monkeypatch.setattr(identity, "processor", lambda: "another")
    xr.testing.assert_identical(run(nudge, nudge, nudge), stored)
    for name, differs in ("rates", "values of learning_rate"), ("starts", "the starts"), ("weights", "the game"):
        with pytest.raises(ValueError, match=differs):
            run(**{name: 1 + 1e-9})
