"""A store answers for the call that made it, under any version, and for no other."""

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
from tests.processes import ROOT, snapshot
from tests.solve.test_solve import root
from tests.store.fixtures import GRID, region


def changed_paper(change):
    with jax.enable_x64(True):  # this runs before any fixture
        paper = lrsga.games.paper()
        return lrsga.Game(w0=paper.w0, gradient=lambda w: change(w, *paper.gradient(w)))


@pytest.fixture(params=["format_1_region.zarr", "format_2_region.zarr"])
def released(request, tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "source_digest", lambda: "a later release")
    return shutil.copytree(ROOT / "tests/data" / request.param, tmp_path / "runs.zarr")


def test_a_released_store_is_accepted_resumed_and_extended(released):
    whole, before = lrsga.load_sweep(released).load(), snapshot(released.parent)
    xr.testing.assert_identical(region(released), whole)
    assert snapshot(released.parent) == before
    assert whole.steps.sel(tau=0).where(whole.status.sel(tau=0) == 0).min() in range(73, 80)  # descent's best is 73

    (released / "status/c/0/0/0").unlink()
    resumed = region(released).load()
    xr.testing.assert_equal(resumed.steps[:, :2], whole.steps[:, :2])
    assert json.loads(resumed.attrs["continued"])[0]["source_digest"] == "a later release"

    larger = region(released, grid=GRID | {"tau": [0.0, 0.5, 1.0, 3.0]}, extend=True)
    xr.testing.assert_equal(larger.sel(tau=GRID["tau"]), resumed)
    assert larger.attrs["format_version"] == 2 and json.loads(larger.attrs["extended_from"])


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


def on_host(x, sign):
    return jax.pure_callback(lambda x: sign * np.asarray(x), x, x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    ("gradient", "old", "new"),
    [
        (lambda w, c: (w[0] - root(lambda y: y**3 + y - c - w[1]), w[1]), 2.0, 10.0),
        (lambda w, side: (w[0] - jnp.searchsorted(jnp.array([9.0]), w[1], side=side), w[1]), "left", "right"),
        (lambda w, sign: (w[0] + on_host(w[1], sign), w[1] - on_host(w[0], sign)), 1.0, -1.0),  # with equal ‖F‖
    ],
    ids=["custom_root", "searchsorted", "callback"],
)
def test_a_change_inside_any_construct_is_refused(tmp_path, gradient, old, new):
    def run(setting):
        game = lrsga.Game(w0=(1.0, 1.0), gradient=lambda w: gradient(w, setting))
        return lrsga.sweep(game, optax.sgd, {"learning_rate": [0.5]}, store=tmp_path / "runs.zarr").load()

    xr.testing.assert_identical(run(old), run(old))
    with pytest.raises(ValueError, match="What differs: the game"):
        run(new)
