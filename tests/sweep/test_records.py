import csv
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import lrsga_jax as lrsga
from lrsga_jax._cli import main
from lrsga_jax._sweep import identity
from tests.store import fixtures

GRID = {"learning_rate": [0.01, 0.9, 3.0], "shift": [1.0, 2.0]}
STEPS = [0, 1, 2, 31, 32, 33, 64, 99, 100, 101, 5000]


def metrics(w, shift):
    return {"total ($)": w.sum() - shift, "above": w[0] > 1.5, "one": 1}


def run(grid=GRID, **options):
    defaults = {"args": lambda shift: (shift,), "max_steps": 100, "record": STEPS[::-1], "metrics": metrics}
    game = lrsga.Game(gradient=lambda w, shift: w * jnp.array([1, 0.3]) - shift, w0=np.array([3.0, 4.0]), args=(1.0,))
    return lrsga.sweep(game, optax.sgd, grid, **defaults | options)


def test_curves_and_metrics_equal_the_closed_form_however_a_run_ends():
    runs = run().squeeze("start")
    assert runs.curve.dims == ("learning_rate", "shift", "step") and runs.step.values.tolist() == STEPS
    assert set(runs.status.values.ravel()) == {0, 1, 2}
    rate, shift, step = runs.learning_rate, runs["shift"], runs.step.clip(max=200)
    expected = np.hypot((3 - shift) * (1 - rate) ** step, (1.2 - shift) * (1 - 0.3 * rate) ** step)
    np.testing.assert_allclose(runs.curve, expected.where(step <= runs.steps).transpose(*runs.curve.dims), rtol=1e-6)
    np.testing.assert_allclose(runs["total ($)"], runs.w.sum("coordinate") - shift)
    np.testing.assert_array_equal(runs.above, runs.w[..., 0] > 1.5)
    assert (runs.one == 1).all()
    xr.testing.assert_equal(
        runs[["steps", "w", "trend"]], run(record=None, metrics=None).squeeze("start")[["steps", "w", "trend"]]
    )


@pytest.mark.slow
def test_refilled_lanes_of_the_implicit_step_with_constraints_equal_solve():
    game = lrsga.Game(lambda w: (w - 3) ** 2 + w * w[::-1], jnp.zeros(2), inequalities=lambda w: w.sum() - 1)
    starts = np.random.default_rng(0).uniform(-2, 2, (20, 2))
    runs = lrsga.sweep(game, lrsga.implicit_lrsga, {}, starts=starts, record=range(60), metrics=lambda w: {"x": w[1]})
    for index in 0, 19:
        alone, cell = (
            lrsga.solve(game, lrsga.implicit_lrsga(), w0=starts[index], tol=1e-6, max_steps=60, record_every=1),
            runs.isel(start=index),
        )
        np.testing.assert_allclose(cell.curve.dropna("step"), alone.trace.residual, atol=1e-7)
        np.testing.assert_allclose(cell.x, alone.w[1])


def test_more_runs_than_lanes_and_args_that_need_code_of_their_own():
    grid = {"learning_rate": np.linspace(0.05, 0.9, 1200), "sign": ["up", "down"]}
    runs = run(grid, args=lambda sign: (1.0 if sign == "up" else -1.0,), record=[40]).squeeze(["start", "step"])
    rate, shift = runs.learning_rate, xr.DataArray([1, -1], dims="sign")
    expected = np.hypot((3 - shift) * (1 - rate) ** 40, (1.2 - shift) * (1 - 0.3 * rate) ** 40)
    np.testing.assert_allclose(runs.curve, expected.where(runs.steps >= 40).T, rtol=1e-6)
    np.testing.assert_allclose(runs["total ($)"], runs.w.sum("coordinate") - shift)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"record": [0, -1]}, "at least 0, but got -1"),
        ({"record": [5, 0, 5.0]}, "repeated step 5"),
        ({"record": [0.5]}, "whole number"),
        ({"record": [True]}, "True or False"),
        ({"record": 10}, r"must list the steps.*range\("),
        ({"record": []}, "record is empty"),
        ({"record": range(10**12)}, "too many values: the limit is 1,000,000"),
        ({"metrics": {"a": sum}}, "must be one function"),
        ({"metrics": lambda w: {"a": 1}}, r"lambda w, \*args: .*but.*takes 1"),
        ({"metrics": lambda w, _: w[0]}, "gives a dict.*but it gave"),
        ({"metrics": lambda w, _: {"a": w}}, r"'a' must be a real scalar, but it is float64 of shape \(2,\)"),
        ({"metrics": lambda w, _: {"a": "text"}}, "must be a real scalar"),
        ({"metrics": lambda w, _: {"a": 1j}}, "must be a real scalar"),
        ({"metrics": lambda w, _: {"a": float(w[0])}}, "metrics is compiled"),
        ({"metrics": lambda w, _: {"../a": 1}}, "cannot name an array"),
        *(
            ({"metrics": lambda w, _, n=name: {n: 1}}, "clashes")
            for name in ("Steps", "shift", "evaluations", "step", "w_1")
        ),
    ],
)
def test_bad_requests(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options, store=tmp_path / "s")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_store_keeps_mends_extends_and_guards_them(tmp_path, monkeypatch):
    store, expected = tmp_path / "s", run()
    xr.testing.assert_equal(run(store=store), expected)
    shutil.rmtree(store / "curve/c/0")
    shutil.rmtree(store / "step/c")
    with pytest.raises(ValueError, match="damaged.*step, curve/c/0"):
        lrsga.load_sweep(store)
    xr.testing.assert_equal(run(store=store), expected)
    shutil.rmtree(store / "one/c/0")
    partial = lrsga.load_sweep(store, partial=True)
    assert partial.trend[0].isnull().all() and (partial.trend[2] == 1).all()
    assert (xr.open_zarr(store, chunks=None).trend[1] == -1).all()

    larger = GRID | {"shift": [1.0, 1.5, 2.0]}
    xr.testing.assert_allclose(run(larger, store=store, extend=True), run(larger))

    def changed(w, shift):
        return metrics(w, -shift)

    for options, message in [
        ({"record": None}, r"record \(stored \[.*5000\], now None"),
        ({"record": [0, 7]}, "record"),
        ({"metrics": None}, r"metrics \(stored \['above', 'one', 'total \(\$\)'\], now \[\]"),
        ({"metrics": changed}, "code or constants of metrics"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(larger, store=store, **options)
    monkeypatch.setattr(identity, "source_digest", lambda: "of another release")
    run(larger, store=store)
    with pytest.raises(ValueError, match="metrics, which gives other values"):
        run(larger, store=store, metrics=changed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format_1_region.zarr", "format_2_region.zarr"])
def test_a_store_without_the_trend_is_given_none(name, tmp_path):
    store = shutil.copytree(Path(__file__).parents[1] / "data" / name, tmp_path / name)
    shutil.rmtree(store / "status/c/0")
    assert list(fixtures.region(store)) == ["status", "steps", "residual", "rate", "w"]
    assert "trend" not in fixtures.region(store, grid=fixtures.GRID | {"tau": [0.0, 1.0, 2.0, 3.0]}, extend=True)


@pytest.mark.slow
def test_from_a_sweep_file_to_csv(tmp_path):
    (tmp_path / "mine.py").write_text("def f(w): return {'=sum': sum(x.sum() for x in w)}")
    head = 'game = "bilinear"\nmethod = "sgd"\nmax_steps = 20\nmetrics = "mine.py:f"\n'
    record = 'record = { from = 1, to = 4, count = 9, scale = "log" }\n'
    (tmp_path / "s.toml").write_text(head + record + "[grid]\nlearning_rate = [0.1, 0.5]")
    with pytest.raises(SystemExit, match="0"):
        main(["sweep", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out"), "--csv"])
    header, _, row = csv.reader((tmp_path / "out/results.csv").read_text().splitlines())
    assert header == [
        *("learning_rate", "start", "status", "steps", "evaluations", "residual", "rate", "late_rate", "trend"),
        *("'=sum", "w_0", "w_1"),
        *(f"{name}_{step}" for name in ("curve", "curve_evaluations") for step in range(1, 5)),
    ]
    late_rate, trend, total, x, y, *curves = map(float, row[7:])
    np.testing.assert_allclose([float(row[4]), late_rate, trend, total], [21, 1.25**0.5, 1, x + y])
    np.testing.assert_allclose(curves, [*(2 * 1.25 ** np.arange(1, 5)) ** 0.5, 2, 3, 4, 5])
