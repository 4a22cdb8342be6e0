"""`refine=True`, held against the full sweep."""

import shutil

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import lrsga_jax as lrsga
from lrsga_jax._cli import main
from lrsga_jax._sweep import identity
from tests.plot.test_forecast import shown
from tests.plot.test_plot import legend

GRID = {"learning_rate": np.geomspace(0.02, 3, 97), "tau": np.linspace(0, 3, 70)}
STARTS = np.array([1.0, -2.0]), np.array([1.0, 0.5])


def sweep(grid=GRID, method=lrsga.multi_lrsga, **options):
    return lrsga.sweep(lrsga.games.bilinear(), method, grid, **{"starts": STARTS, "max_steps": 200} | options)


def assert_part_of(refined, full, most):
    is_run = refined.status.notnull()
    assert 0 < is_run.mean() < most
    xr.testing.assert_equal(refined, full.where(is_run))


def drawn(runs):
    return shown(lrsga.plot.region(runs, Figure().add_subplot()))


def test_each_run_is_that_of_the_full_sweep_and_the_drawn_map_agrees(compilations):
    refined = sweep(refine=True)
    compilations.clear()
    full = sweep()
    assert not compilations
    assert_part_of(refined, full, 0.5)
    assert np.mean(np.isnan(drawn(refined)) == np.isnan(drawn(full))) > 0.998
    assert np.nanquantile(abs(np.log(drawn(refined) / drawn(full))), 0.99) < np.log(1.25)
    assert any("refined" in text for text in legend(lrsga.plot.region(refined, Figure().add_subplot())))


def test_an_edge_is_followed_between_the_points_of_the_first_lattice():
    def wedge(x, y):
        """It diverges in a wedge, whose tip passes between the lattice's rows."""
        return optax.sgd(jnp.where(abs(y - 20.5) < (110 - x) / 20, 1e9, 1.0))

    game = lrsga.Game(gradient=lambda w: w, w0=jnp.ones(1))
    line = np.arange(129.0)
    runs = lrsga.sweep(game, wedge, {"x": line, "y": np.random.default_rng(0).permutation(line)}, refine=True, tol=1e-6)
    assert runs.status.notnull().mean() < 0.1
    np.testing.assert_array_equal(np.isnan(drawn(runs)), abs(line - 20.5) < (110 - line[:, None]) / 20)


def test_a_slice_through_a_refined_map_is_not_filled_in():
    line = sweep(refine=True).isel(tau=3)
    ax = lrsga.plot.region(line, Figure().add_subplot())
    assert "not computed" in legend(ax)
    assert np.isnan(ax.lines[0].get_ydata()[line.status.isnull().any("start")]).all()


@pytest.mark.slow
def test_each_method_has_its_own_map():
    methods = {"ours": lrsga.multi_lrsga, "SGA": "sga", "plain": optax.sgd}
    refined = sweep(method=methods, refine=True)
    assert_part_of(refined, sweep(method=methods), 0.5)
    counts = refined.status.count(["learning_rate", "tau", "start"])
    assert counts.sel(optimizer="plain") < counts.sel(optimizer="SGA") / 3


@pytest.mark.slow
def test_one_long_axis_is_refined_and_a_short_one_is_not():
    grid = {"learning_rate": np.geomspace(0.02, 3, 500), "tau": [0.5, 1.0, 2.0]}
    refined = sweep(grid, refine=True)
    assert_part_of(refined, sweep(grid), 0.5)
    assert refined.attrs["refined"] == "learning_rate"
    with pytest.raises(ValueError, match="needs a grid with an axis of numbers"):
        sweep({"learning_rate": [0.1]}, refine=True)


@pytest.mark.slow
def test_basins_are_split_where_only_the_end_differs():
    # One step reaches the nearest of four corners, so neither the status nor the steps tell the basins apart.
    game = lrsga.Game(gradient=lambda w: w - jnp.sign(w - 0.123), w0=jnp.ones(2))
    line = np.linspace(-0.9, 0.9, 90)
    starts = np.random.default_rng(0).permutation(np.stack(np.meshgrid(line, line), -1).reshape(-1, 2))
    options = {"grid": {"learning_rate": [1.0]}, "starts": starts, "tol": 1e-6}
    refined, full = (lrsga.sweep(game, optax.sgd, refine=refine, **options) for refine in (True, False))
    assert_part_of(refined, full, 0.2)
    pictures = [lrsga.plot.basins(runs, Figure().add_subplot()).collections[0].get_array() for runs in (refined, full)]
    np.testing.assert_array_equal(*pictures)


@pytest.mark.slow
def test_a_refined_store_opens_mends_extends_and_refuses_a_full_sweep(tmp_path, monkeypatch):
    store = tmp_path / "runs.zarr"
    expected = sweep(refine=True)
    xr.testing.assert_equal(sweep(refine=True, store=store), expected)
    shutil.rmtree(store / "steps/c/0")
    assert "refined" not in lrsga.load_sweep(store, partial=True).attrs
    monkeypatch.setattr(identity, "processor", lambda: "another")  # so that a replay decides
    xr.testing.assert_equal(sweep(refine=True, store=store), expected)
    with pytest.raises(ValueError, match="refine"):
        sweep(store=store)

    finer = GRID | {"tau": np.linspace(0, 3, 139)}
    grown = sweep(finer, refine=True, store=store, extend=True)
    kept = grown.steps.values[:, ::2]
    np.testing.assert_array_equal(kept[expected.steps.notnull()], expected.steps.values[expected.steps.notnull()])
    assert np.mean(np.isnan(drawn(grown)) == np.isnan(drawn(sweep(finer)))) > 0.998


@pytest.mark.slow
def test_a_file_refines_and_draws_each_panels_theory(tmp_path, capsys):
    (tmp_path / "map.toml").write_text(
        'game = "ring"\nrefine = true\ntheory = true\nmax_steps = 300\nrecord = [0, 10]\n[grid]\nplayers = [3, 5]\n'
        'learning_rate = { from = 0.02, to = 1, count = 40, scale = "log" }\ntau = { from = 0, to = 2, count = 40 }'
    )
    with pytest.raises(SystemExit) as ended:
        main(["--no-cache", "sweep", str(tmp_path / "map.toml"), "--out", str(tmp_path), "--csv"])
    assert ended.value.code == 0
    made = int(lrsga.load_sweep(tmp_path / "results.zarr").status.count())
    assert f"{made:,} of 3,200 runs" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "results.csv")
    assert len(table) == made and table.steps.dtype.kind == "i"
    assert (tmp_path / "region.png").exists() and (tmp_path / "curves.png").exists()


def test_the_progress_bar_ends_full(capsys):
    made = int(sweep(refine=True, progress=True).status.count())
    assert f"{made}/{made}" in capsys.readouterr().err
