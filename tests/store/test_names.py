"""No dimension has a name that xarray's `sel` takes for itself, in a new sweep or in an old store."""

import csv
import shutil

import numpy as np
import optax
import pytest
import xarray as xr

import lrsga_jax as lrsga
from lrsga_jax._cli import main
from tests.processes import ROOT
from tests.store.fixtures import METHODS_FILE, methods


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(ROOT / "tests/data/format_3_methods.zarr", tmp_path / "results.zarr")


@pytest.mark.parametrize(
    ("name", "message"),
    [("method", "to 'optimizer'"), ("drop", "to 'drop_'"), ("tolerance", "xarray"), ("evaluations", "other than")],
)
def test_a_reserved_name_is_refused_for_an_axis(name, message):
    with pytest.raises(ValueError, match=f"'{name}' cannot name a grid axis.*{message}"):
        lrsga.sweep(lrsga.games.bilinear(), lambda **_: optax.sgd(0.1), {name: [1, 2]})


def test_several_methods_leave_no_room_for_another_axis_optimizer(tmp_path):
    (tmp_path / "mine.py").write_text("def method(learning_rate, optimizer): ...")
    text = METHODS_FILE.replace("extragradient", f"{tmp_path}/mine.py:method") + 'optimizer = ["a"]'
    with pytest.raises(ValueError, match="make an axis 'optimizer'.*Rename"):
        methods(None, text)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_methods_of_an_old_store_open_as_optimizer(store, tmp_path):
    runs = lrsga.load_sweep(store)
    assert runs.status.dims == ("optimizer", "learning_rate", "start") and "method" not in runs.variables
    # On the bilinear game, a step multiplies ‖F‖² by these factors.
    eta = runs.learning_rate.values
    np.testing.assert_allclose(runs.rate.sel(optimizer="sgd", start=0) ** 2, 1 + eta**2)
    np.testing.assert_allclose(runs.rate.sel(optimizer="extragradient", start=0) ** 2, 1 - eta**2 + eta**4)
    assert [ax.get_title() for ax in lrsga.plot.region(runs)] == ["sgd", "extragradient"]

    as_released = runs.rename(optimizer="method").assign_coords(optimizer=("method", runs.optimizer.values))
    as_released.to_zarr(tmp_path / "copy")
    xr.testing.assert_equal(lrsga.load_sweep(tmp_path / "copy"), runs)

    with pytest.raises(SystemExit, match="0"):
        main(["--no-cache", "plot", str(tmp_path), "--csv"])
    rows = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert [row["optimizer"] for row in rows] == ["sgd"] * 3 + ["extragradient"] * 3


@pytest.mark.slow
def test_the_methods_of_an_old_store_are_mended_resumed_and_extended(store):
    whole = lrsga.load_sweep(store).load()
    shutil.rmtree(store / "method/c")
    shutil.rmtree(store / "status/seals/1")
    xr.testing.assert_allclose(methods(store), whole, atol=1e-15)
    larger = methods(store, METHODS_FILE.replace("0.5]", "0.5, 0.6]"), extend=True)
    xr.testing.assert_allclose(larger.isel(learning_rate=slice(3)), whole, atol=1e-15)
    assert xr.open_zarr(store, chunks=None).status.dims[0] == "optimizer" and not (store / "method").exists()


def test_an_old_store_with_names_that_are_refused_now_opens_whole():
    runs = lrsga.load_sweep(ROOT / "tests/data/format_3_names.zarr")
    assert runs.status.dims == ("optimizer_", "optimizer", "tolerance_", "drop_", "trend", "start")
    assert set(runs) == {"status", "steps", "residual", "rate", "w", "late_rate", "evaluations"}
    run = runs.sel(optimizer_="a", optimizer="b", tolerance_=0.25, drop_=1, trend=2, start=0)
    assert (run.w.item(), run.evaluations.item()) == (0.75**3, 2 * 0.75**3)
