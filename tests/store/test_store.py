import errno
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
import zarr

import lrsga_jax as lrsga
from lrsga_jax._sweep.resume import Writers
from tests.processes import ROOT, snapshot

RATES = np.linspace(0.1, 2.5, 64)


def run(store, number=1.0, array=(1.0, 2.0), dtype=float, **changes):
    game = lrsga.Game(w0=jnp.zeros(2, dtype), gradient=lambda w: number * w - np.array(array))
    arguments = {
        "game": game,
        "method": optax.sgd,
        "grid": {"learning_rate": RATES},
        "starts": np.eye(2),
        "max_steps": 200,
    }
    return lrsga.sweep(**arguments | changes, store=store)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "runs.zarr"
    with jax.enable_x64(True):
        run(path)
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "runs.zarr")


@pytest.mark.filterwarnings("error", "ignore:.*compilation cache")
def test_equals_memory_and_plain_xarray_reads_it(store):
    stored, in_memory = lrsga.load_sweep(store), run(None)
    assert "..." in repr(stored.w)  # not loaded yet
    xr.testing.assert_equal(stored, in_memory)
    xr.testing.assert_equal(xr.open_zarr(store, chunks=None), in_memory)
    assert stored.dtypes == in_memory.dtypes
    assert in_memory.attrs.items() <= stored.attrs.items()
    assert {"format_version", "tol", "jax_version", "device", "game_fingerprint"} <= set(stored.attrs)


def test_format_1_still_opens_whole():
    runs = lrsga.load_sweep(ROOT / "tests/data/format_1.zarr")
    assert runs.w.dims == ("learning_rate", "kind", "start", "coordinate")
    assert runs.learning_rate.values.tolist() == [0.001, 0.5, 4.0] and runs.kind.values.tolist() == ["plain"]
    assert runs.w0.values.tolist() == [[3, 4], [0, 0]]
    # Gradient descent on F = w.
    factors, steps = np.array([0.999, 0.5, -3.0]), np.array([100, 23, 17])
    assert runs.status.values[:, 0].tolist() == [[1, 0], [0, 0], [2, 0]]
    np.testing.assert_array_equal(runs.steps[:, 0, 0], steps)
    np.testing.assert_allclose(runs.rate[:, 0, 0], abs(factors))
    np.testing.assert_allclose(runs.residual[:, 0, 0], 5 * abs(factors) ** steps)
    np.testing.assert_allclose(runs.w[:, 0, 0], np.outer(factors**steps, [3, 4]))
    assert (runs.attrs["format_version"], runs.attrs["tol"], runs.attrs["max_steps"]) == (1, 1e-6, 100)


def test_format_4_opens_whole():
    runs = lrsga.load_sweep(ROOT / "tests/data/format_4_refined.zarr").sel(start=0)
    assert (runs.attrs["format_version"], runs.attrs["refined"]) == (4, "learning_rate tau")
    assert set(runs) == {"status", "steps", "evaluations", "residual", "rate", "late_rate", "trend", "w"}
    # On the bilinear game, a step of SGA multiplies ‖F‖² by this factor.
    factor = (1 - runs.learning_rate * runs.tau) ** 2 + runs.learning_rate**2
    was_run = runs.status.notnull()
    assert was_run.sum() == 139
    np.testing.assert_allclose(runs.rate**2, factor.where(was_run))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tol": 1e-3}, r"tol \(stored None, now 0.001: pass tol=None\)"),
        ({"max_steps": 9}, "max_steps"),
        ({"grid": {"learning_rate": RATES * 1.01}}, "the grid's values of learning_rate"),
        ({"grid": {"learning_rate": RATES, "momentum": [0.1]}}, "the grid's names"),
        ({"starts": 2 * np.eye(2)}, "the starts"),
        ({"number": 1.5}, "the game's code or constants"),
        ({"array": (1.0, 2.5)}, "the game's code or constants"),
        ({"dtype": "float32"}, "precision"),
        ({"method": lambda learning_rate: optax.sgd(learning_rate, 0.5)}, "the method"),
    ],
)
def test_another_sweep_is_refused_and_nothing_changes(store, changes, message):
    before = snapshot(store.parent)
    with pytest.raises(ValueError, match=f"What differs: {message}[^;]*$"):
        run(store, **changes)
    assert snapshot(store.parent) == before


def test_an_axis_of_numbers_past_64_bits_opens_again(tmp_path):
    run(tmp_path / "s", method=lambda k: optax.sgd(0.5), grid={"k": [10**30]})
    assert lrsga.load_sweep(tmp_path / "s").k.values.tolist() == [str(10**30)]


def test_a_finished_store_is_only_read(store):
    before = snapshot(store.parent)
    assert run(store).steps.shape == (64, 2)
    assert snapshot(store.parent) == before


def test_foreign_folders_and_newer_formats_are_refused(store, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/a.txt").write_text("mine")
    zarr.create_group(tmp_path / "other.zarr")
    header = json.loads((store / "zarr.json").read_text())
    header["attributes"]["format_version"] = 5
    (store / "zarr.json").write_text(json.dumps(header))
    before = snapshot(tmp_path)
    cases = {
        "notes": "not a sweep store",
        "notes/a.txt": "not a sweep store",
        "other.zarr": "not a sweep store",
        "runs.zarr": "Upgrade",
    }
    for name, message in cases.items():
        for action in (run, lrsga.load_sweep):
            with pytest.raises(ValueError, match=message):
                action(tmp_path / name)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("code", "message"), [(errno.ENOSPC, "Free some space"), (errno.EROFS, "writable")])
def test_a_failing_disk_keeps_what_was_finished(tmp_path, monkeypatch, code, message):
    path, replace = tmp_path / "runs.zarr", Path.replace

    def failing(self, target):
        if Path(target).as_posix().endswith("steps/c/2/0"):
            raise OSError(code, "disk trouble")
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=f"Finished chunks are kept.*{message}"):
        patch.setattr(Path, "replace", failing)
        run(path)
    with pytest.raises(ValueError, match=r"unfinished: \d+ of \d+ chunks"):
        lrsga.load_sweep(path)
    whole, size = run(None), zarr.open_array(path / "steps").chunks[0]
    for opened in (lrsga.load_sweep(path, partial=True), xr.open_zarr(path, chunks=None)):
        assert opened.steps[2 * size : 3 * size].isnull().all() and opened.status[2 * size].isnull().all()
        xr.testing.assert_equal(opened.steps[: 2 * size], whole.steps[: 2 * size])
    finished = snapshot(path / "status")
    xr.testing.assert_equal(run(path), whole)
    assert finished.items() <= snapshot(path / "status").items()


@pytest.mark.parametrize(("rank", "count"), [(0, 1), (1, 2)])
def test_a_second_writer_is_refused(store, rank, count):
    shutil.rmtree(store / "status/c/1")
    before = snapshot(store)
    with Writers(store, rank, count).joined(), pytest.raises(RuntimeError, match="Another process is writing"):
        run(store)
    assert snapshot(store) == before


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_is_refused_for_writing(store, tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr("fcntl.flock", flock)
    with pytest.raises(OSError, match=r"needs file locks \(flock\).*another disk"):
        run(tmp_path / "new.zarr")
    assert not (tmp_path / "new.zarr").exists()
    assert run(store).steps.shape == (64, 2)


@pytest.mark.parametrize("pipeline", ["BatchedCodecPipeline", "FusedCodecPipeline"])
def test_a_lazy_dataset_shows_no_unsealed_chunk_and_no_other_store(store, original, pipeline):
    if not hasattr(zarr.core.codec_pipeline, pipeline):
        pytest.skip("This Zarr has no such pipeline.")
    (store / "status/seals/0/0").unlink()
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{pipeline}"}):
        runs = lrsga.load_sweep(store, partial=True)
        assert runs.residual[0].isnull().all() and runs.residual[-1].notnull().all()
        store.rename(store.with_name("replaced"))
        shutil.copytree(original, store)
        with pytest.raises(RuntimeError, match="Open it again"):
            runs.steps.load()


def flip(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


DAMAGES = {
    "lost": Path.unlink,
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "zeroed": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "one bit": flip,
    "another chunk": lambda file: shutil.copy(file.parent.parent / "2" / file.name, file),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("file", "damage"),
    [
        *(("residual/c/1/0", damage) for damage in DAMAGES),
        ("w/c/1/0/0", "zeroed"),
        ("status/c/1/0", "lost"),
        ("status/seals/1/0", "cut short"),
        ("learning_rate/c/0", "lost"),
        ("w0/c/0/0", "one bit"),
        ("start/c/0", "zeroed"),
        ("steps/zarr.json", "lost"),
        ("zarr.json", "cut short"),
    ],
)
def test_damage_is_named_and_only_that_is_restored(store, file, damage):
    whole, others = lrsga.load_sweep(store).load(), snapshot(store / "w/c/0")
    DAMAGES[damage](store / file)
    with pytest.raises(ValueError, match=f"damaged.*{file.partition('/c/0')[0]}"):
        lrsga.load_sweep(store)
    if "/1/" in file:
        assert 0 < lrsga.load_sweep(store, partial=True).w.isnull().mean() <= 1 / 4
    run(store)
    xr.testing.assert_identical(lrsga.load_sweep(store), whole)
    xr.testing.assert_equal(xr.open_zarr(store, chunks=None), whole)
    assert snapshot(store / "w/c/0") == others


@pytest.mark.parametrize("file", ["w/c/0/0/0/0", "tau/c/0", "w0/c/0/0"])
@pytest.mark.parametrize("damage", ["lost", "cut short"])
def test_damage_to_format_1_is_named(tmp_path, file, damage):
    store = shutil.copytree(ROOT / "tests/data/format_1_region.zarr", tmp_path / "runs.zarr")
    DAMAGES[damage](store / file)
    with pytest.raises(ValueError, match=f"damaged.* {file.partition('/')[0]}"):
        lrsga.load_sweep(store)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_results_saved_by_xarray_open(store, tmp_path):
    for number, runs in enumerate([run(None), lrsga.load_sweep(store).isel(start=[1])]):
        runs.to_zarr(tmp_path / f"{number}.zarr")
        xr.testing.assert_equal(lrsga.load_sweep(tmp_path / f"{number}.zarr"), runs)


@pytest.mark.parametrize("url", ["gs://bucket/runs.zarr", Path("s3://bucket/runs"), "simplecache::s3://bucket/runs"])
def test_a_url_is_refused(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in run, lrsga.load_sweep:
        with pytest.raises(ValueError, match="looks like a URL.*local or mounted folder"):
            call(url)
    assert not any(tmp_path.iterdir())
