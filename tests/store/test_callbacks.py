"""A store cannot see into a host callback, so it answers for one only on the user's word."""

import concurrent.futures
import shutil
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import lrsga_jax as lrsga
from lrsga_jax._cli import main
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._sweep import identity, resume
from lrsga_jax._sweep.resume import Writers
from tests.processes import snapshot

VOUCH = r"cannot tell.*assume_unchanged=True \(--assume-unchanged\)"
RATES = np.linspace(0.3, 1, 8)


def on_host(x, function=np.asarray):
    return jax.pure_callback(function, x, x, vmap_method="sequential")


def game_of(target, factor=1.0):
    return lrsga.Game(gradient=lambda w: factor * on_host(w, lambda w: np.asarray(w) - target[0]), w0=jnp.zeros(2))


def run(store, target=(1.0,), factor=1.0, rates=RATES, **options):
    return lrsga.sweep(game_of(target, factor), optax.sgd, {"learning_rate": rates}, store=store, **options).load()


@pytest.mark.slow
def test_a_callback_resumes_and_extends_only_on_the_users_word(tmp_path, monkeypatch):
    store = tmp_path / "runs.zarr"
    whole = run(store)
    with pytest.raises(ValueError, match=VOUCH):
        run(store)
    shutil.rmtree(store / "status/seals/1")
    before = snapshot(tmp_path)
    for options in {}, {"rates": [*RATES, 1.1], "extend": True}:
        with pytest.raises(ValueError, match=VOUCH):
            run(store, **options)
    with pytest.raises(ValueError, match="What differs: the game's code"):
        run(store, factor=1.5, assume_unchanged=True)
    assert snapshot(tmp_path) == before
    xr.testing.assert_identical(run(store, assume_unchanged=True), whole)

    monkeypatch.setattr(identity, "source_digest", lambda: "a later release")
    with pytest.raises(ValueError, match=VOUCH):
        run(store)
    with pytest.raises(ValueError, match="do not repeat the stored runs"):
        run(store, target=[2.0], assume_unchanged=True)
    np.testing.assert_allclose(run(store, rates=[*RATES, 1.1], extend=True, assume_unchanged=True).w, 1, atol=1e-5)


def test_a_store_without_runs_needs_nobodys_word(tmp_path):
    run(tmp_path / "runs.zarr")
    for seal in (tmp_path / "runs.zarr/status/seals").glob("*/*"):
        seal.unlink()
    np.testing.assert_allclose(run(tmp_path / "runs.zarr", target=[2.0]).w, 2, atol=1e-5)


def through_the_host(learning_rate):
    return optax.stateless(lambda gradient, _: -learning_rate * on_host(gradient))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"metrics": lambda w: {"x": on_host(w[0])}},
        pytest.param({"track": lambda run: {"x": on_host(run.w[0])}, "record": [1]}, marks=pytest.mark.slow),
        pytest.param({"method": through_the_host}, marks=pytest.mark.slow),
    ],
    ids=["metrics", "track", "method"],
)
def test_a_callback_counts_outside_the_game_too(tmp_path, options):
    game = lrsga.Game(gradient=lambda w: w - 1, w0=jnp.zeros(2))
    call = {"game": game, "method": optax.sgd, "grid": {"learning_rate": RATES}, "store": tmp_path / "s"} | options
    whole = lrsga.sweep(**call).load()
    with pytest.raises(ValueError, match=VOUCH):
        lrsga.sweep(**call)
    xr.testing.assert_identical(lrsga.sweep(**call, assume_unchanged=True), whole)


def is_partial(function):
    return Program.trace(function, jnp.eye(3)).fingerprint().is_partial


@pytest.mark.parametrize("name", ["custom_loss", "cubic", "hippo", "cusolver_mine_ffi", "lapack_mine", "Lucas", "a b"])
def test_a_foreign_call_counts_whatever_its_name_begins_with(name):
    assert is_partial(lambda x: jax.ffi.ffi_call(name, x)(x))
    assert is_partial(lambda x: jax.ffi.ffi_call(name, (x, x))(x))


def test_jaxs_own_calls_and_printing_do_not_count():
    def function(x):
        jax.debug.print("{}", x)
        jax.debug.print("{}", x, ordered=True)
        linalg = jnp.linalg
        factors = [f(x) for f in (linalg.inv, linalg.cholesky, linalg.qr, linalg.svd, linalg.eigh, linalg.eig)]
        return factors, jax.scipy.special.gammaln(x), jax.random.normal(jax.random.key(0)), jax.lax.top_k(x, 1)

    assert not is_partial(function)
    assert is_partial(lambda x: jax.experimental.io_callback(np.asarray, x, x, ordered=True))


@pytest.mark.slow
def test_a_late_process_shares_a_new_store_and_a_later_launch_is_refused(tmp_path, monkeypatch):
    """Two threads stand for the processes."""
    local = threading.local()
    monkeypatch.setattr(resume, "Writers", lambda path, *_: Writers(path, local.rank, 2))
    store = tmp_path / "runs.zarr"

    def process(rank):
        local.rank = rank
        return run(store)

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        first = pool.submit(process, 0)
        while not (first.done() or (tmp_path / ".runs.zarr.locks/0-of-2").exists()):
            time.sleep(0.05)
        time.sleep(1)
        assert not store.exists()
        xr.testing.assert_identical(process(1), first.result())
    np.testing.assert_allclose(first.result().w, 1, atol=1e-5)
    with pytest.raises(ValueError, match=VOUCH):
        process(1)


@pytest.mark.slow
def test_a_comparison_computes_such_a_sweep_again_and_keeps_the_old_one(tmp_path):
    target = [1.0]
    game = game_of(target)
    options = {"budget": 100, "starts": 1, "settings": 4, "out": tmp_path}
    methods = {"mine": lambda: optax.sgd(0.5)}
    lrsga.compare(game, methods, **options)
    target[0] = 2.0
    np.testing.assert_allclose(lrsga.compare(game, methods, **options).runs["mine"].w, 2, atol=1e-5)
    np.testing.assert_allclose(lrsga.load_sweep(tmp_path / "sweeps/mine-best-1.zarr").w, 1, atol=1e-5)


@pytest.mark.slow
def test_the_command_has_a_flag_for_it(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import jax, numpy as np, lrsga_jax\n"
        "game = lrsga_jax.Game(gradient=lambda w: jax.pure_callback(np.asarray, w, w), w0=np.ones(2))"
    )
    (tmp_path / "s.toml").write_text('game = "mine.py:game"\nmethod = "sgd"\n[grid]\nlearning_rate = [0.5, 1.0]')
    command = ["--no-cache", "sweep", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]
    for flags, status in ([], "0"), ([], "2"), (["--assume-unchanged"], "0"):
        with pytest.raises(SystemExit, match=status):
            main(command + flags)
    assert "--assume-unchanged" in capsys.readouterr().err
