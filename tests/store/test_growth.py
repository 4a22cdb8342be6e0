import shutil
from pathlib import Path

import numpy as np
import optax
import pytest
import xarray as xr

import lrsga_jax as lrsga
from lrsga_jax._sweep import engine, resume
from lrsga_jax._sweep.identity import places_in
from tests import processes
from tests.store.fixtures import GRID, region

STARTS = np.arange(10.0).reshape(5, 2)
OLD = {"grid": {"learning_rate": np.linspace(0.1, 0.7, 7), "nesterov": [True], "momentum": [0]}, "starts": STARTS[1::2]}
NEW = {
    "grid": {"learning_rate": np.linspace(0.05, 0.8, 16), "nesterov": [False, True], "momentum": [0, 0.5]},
    "starts": STARTS,
}


def run(store, call, centre=1.0, **options):
    return lrsga.sweep(
        lrsga.Game(w0=np.zeros(2), gradient=lambda w: w - centre), optax.sgd, **call | options, store=store
    )


@pytest.fixture
def computed(monkeypatch):
    """The number of runs in each batch that the engine has computed."""
    counts, results = [], engine.results_of
    monkeypatch.setattr(engine, "results_of", lambda *args: counts.append(args[-1].shape[1]) or results(*args))
    return counts


@pytest.mark.slow
def test_every_axis_and_the_starts_grow_and_only_new_runs_are_computed(tmp_path, computed):
    store = tmp_path / "runs.zarr"
    lazy, old = run(store, OLD), run(store, OLD).load()
    (store / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="extend=True"):
        run(store, NEW)
    for change, message in [
        ({"tol": 1e-3}, "tol"),
        ({"centre": 2.0}, "the game's code"),
        ({"starts": STARTS[::-1]}, "in their order"),
        ({"grid": NEW["grid"] | {"momentum": [0.5]}}, "values of momentum"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(store, NEW, extend=True, **change)

    computed.clear()
    new = run(store, NEW, extend=True).load()
    assert sum(computed) == new.steps.size - old.steps.size
    kept = new.isel(learning_rate=slice(1, 14, 2), nesterov=[1], momentum=[0], start=[1, 3])
    assert all(kept[name].values.tobytes() == old[name].values.tobytes() for name in old.data_vars)
    xr.testing.assert_allclose(new, run(None, NEW), atol=1e-12)
    xr.testing.assert_identical(run(store, NEW), new)
    assert (store / "notes.txt").read_text() == "mine"
    assert sorted(path.name for path in tmp_path.iterdir()) == [".runs.zarr.locks", "runs.zarr"]
    with pytest.raises(RuntimeError, match="Open it again"):
        lazy.load()


@pytest.mark.slow
@pytest.mark.filterwarnings("error:This game has no sample")
def test_an_axis_grows_under_a_name_that_other_sweeps_give_to_their_seeds_or_records(tmp_path):
    def sweep(values):
        game = lrsga.Game(w0=np.ones(1), gradient=lambda w: w)
        grid = {"step": values, "seed": values}
        options = {"store": tmp_path / "runs.zarr", "extend": True, "max_steps": 1}
        return lrsga.sweep(game, lambda step, seed: optax.sgd(step * seed), grid, **options).w.values.ravel()

    sweep([0.5])
    np.testing.assert_allclose(sweep([0.5, 0.25]), [0.75, 0.875, 0.875, 0.9375])


@pytest.mark.slow
def test_an_interrupted_extension_outlasts_another_one(tmp_path, monkeypatch, computed):
    def extend(*rates):
        return run(tmp_path / "runs.zarr", {"grid": {"learning_rate": rates}}, extend=True)

    def interrupt(*_):
        raise KeyboardInterrupt

    extend(0.5)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(resume, "_replace", interrupt)
        extend(0.5, 0.6, 0.7)
    extend(0.5, 0.6)
    computed.clear()
    np.testing.assert_allclose(extend(0.5, 0.6, 0.7).w, 1, atol=1e-5)
    assert not computed and not (tmp_path / ".runs.zarr.extending").exists()


@pytest.mark.slow
def test_a_whole_draft_that_a_peer_puts_in_place_is_not_begun_again(tmp_path, monkeypatch, computed):
    def extend(*rates):
        return run(tmp_path / "runs.zarr", {"grid": {"learning_rate": rates}}, extend=True)

    def after_a_peer(self, target, store, places):
        resume._replace(store, self.draft)
        complete(self, target, store, places)

    extend(0.5)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(resume, "_replace", lambda *_: 1 / 0)
        extend(0.5, 0.6)
    complete = resume.StoredSweep._complete
    monkeypatch.setattr(resume.StoredSweep, "_complete", after_a_peer)
    computed.clear()
    np.testing.assert_allclose(extend(0.5, 0.6).w, 1, atol=1e-5)
    assert not computed


@pytest.mark.parametrize(
    ("old", "new", "places"),
    [
        (np.geomspace(1e-20, 1, 6), np.geomspace(1e-20, 1, 16), [0, 3, 6, 9, 12, 15]),
        (np.linspace(-0.3, 0.3, 3), np.linspace(-0.4, 0.3, 8), [1, 4, 7]),
        ([1e-20, 1.0], [2e-20, 0.5, 1.0], []),
        ([1.0, 2.0], [2.0, 1.0, 3.0], []),
        ([1.0, 1.0], [1.0, 2.0], []),
        (np.float32([-1000, 1e-4, 1000]), np.float32([-1000, 2e-4, 1000]), []),
        ([2**60], [2**60 + 1], []),
        ([1, 1], [1, 2, 1], [0, 2]),
        ([3, 5], np.array(["None", "3", "5"], object), [1, 2]),
    ],
)
def test_old_values_are_found_to_rounding(old, new, places):
    assert places_in(np.array(old), np.array(new)) == places


@pytest.mark.slow
@pytest.mark.parametrize("extend", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_migration_of_format_1_survives_a_kill_at_every_rename(tmp_path, monkeypatch, extend):
    """A copy of the folder taken before a rename is what `kill -9` at that moment would leave."""
    work, moments = tmp_path / "work", []
    store = shutil.copytree(processes.ROOT / "tests/data/format_1_region.zarr", work / "runs.zarr")
    grid = GRID | {"tau": [0.0, 0.5, 1.0, 3.0]} if extend else GRID
    (store / "status/c/0/0/0").unlink()
    (store / "notes.txt").write_text("mine")
    old = lrsga.load_sweep(store, partial=True).load()
    is_kept = old.status.notnull()
    assert 0 < is_kept.mean() < 1

    def copying(rename):
        def renamed(self, target):
            # Of the many chunk files, the second one stands for all.
            if rename is folder_rename or Path(target).as_posix().endswith(("steps/c/1/0/0", "seals/1/0/0")):
                moments.append(shutil.copytree(work, tmp_path / str(len(moments))))
            return rename(self, target)

        return renamed

    folder_rename = Path.rename
    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", copying(Path.rename))
        patch.setattr(Path, "replace", copying(Path.replace))
        whole = region(store, grid=grid, extend=extend).load()
    assert len(moments) == 5 and whole.attrs["format_version"] == 4
    for moment in moments:
        found = lrsga.load_sweep(moment / "runs.zarr", partial=True).sel(tau=GRID["tau"])
        xr.testing.assert_equal(found.where(is_kept), old)
        xr.testing.assert_equal(region(moment / "runs.zarr", grid=grid, extend=extend), whole)
        assert (moment / "runs.zarr/notes.txt").read_text() == "mine"
