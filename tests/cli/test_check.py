import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lrsga_jax._cli import check as checks
from lrsga_jax._cli import main


@pytest.fixture
def check(capsys, monkeypatch):
    monkeypatch.setattr(checks, "TIMED_RUNS", 512)  # as in the other sweeps, whose compiled code then serves

    def run(code, only=None, flags=()):
        if only is not None:
            monkeypatch.setattr(checks, "CHECKS", {name: checks.CHECKS[name] for name in only})
            monkeypatch.setattr(checks, "throughput", lambda: (True, "not timed"))
        with pytest.raises(SystemExit) as exit:
            main(["check", *flags])
        printed = capsys.readouterr().out
        assert exit.value.code == code, printed
        return printed

    return run


def spoil(monkeypatch, name, change):
    real = getattr(checks, name)
    monkeypatch.setattr(checks, name, lambda *arguments, **options: change(real(*arguments, **options)))


@pytest.mark.slow
def test_passes_here(check):
    printed = check(0)
    device = f"({jax.devices()[0].device_kind}), float64"
    for text in f"jax {jax.__version__}", device, "steps [14821, 9864, 10224]", "million steps a second":
        assert text in printed
    assert "FAIL" not in printed and "0 failed" in printed


def test_a_method_that_is_slightly_off_fails(check, monkeypatch):
    real = checks.multi_lrsga
    monkeypatch.setattr(checks, "multi_lrsga", lambda rate, tau, **rest: real(rate, tau * (1 + 1e-7), **rest))
    assert "FAIL  paper's values       error" in check(1, ["paper's values"])


def test_products_rounded_as_on_an_accelerator_fail(check, monkeypatch):
    real = jnp.matmul
    monkeypatch.setattr(jnp, "matmul", lambda *pair: real(*(jax.lax.reduce_precision(x, 8, 10) for x in pair)))
    printed = check(1, ["float32 products"], ["--precision", "float32"])
    assert "FAIL  float32 products     error 3e-04" in printed and "(cpu), float32" in printed


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("name", "change"), [("w", 1e-7), ("w", float("nan")), ("steps", 1)])
def test_one_wrong_run_fails(check, monkeypatch, name, change):
    def spoiled(runs):
        runs[name].values[3, 5] += change
        return runs

    spoil(monkeypatch, "sweep", spoiled)
    assert "FAIL  sweep against solve  error" in check(1, ["sweep against solve"])


@pytest.mark.slow
def test_rounding_cannot_decide_where_a_compared_run_ends():
    runs = checks.sweep(checks.games.paper(), checks.multi_lrsga, checks.GRID, tol=0, max_steps=60, record=range(61))
    lowest = np.minimum.accumulate(runs.curve.values, -1)
    assert np.abs(np.log(lowest / checks.LIMITS["tol"])).min() > 2e-3


def test_a_store_that_changes_a_number_fails(check, monkeypatch):
    spoil(monkeypatch, "load_sweep", lambda runs: runs.assign(residual=runs.residual * (1 + 1e-15)))
    assert "FAIL  store round trip     changed: residual\n" in check(1, ["store round trip"])


def test_a_timed_sweep_that_skips_steps_fails(check, monkeypatch):
    monkeypatch.setattr(checks, "CHECKS", {})
    spoil(monkeypatch, "sweep", lambda runs: runs.assign(steps=runs.steps - 1))
    assert "FAIL  throughput" in check(1)


def test_an_error_is_a_failure_and_the_rest_goes_on(check, monkeypatch):
    def broken(*arguments, **options):
        raise RuntimeError("no\nkernel")

    monkeypatch.setattr(checks, "solve", broken)
    printed = check(1, ["paper's values", "float32 products"])
    assert printed.count("RuntimeError: no kernel") == 2 and "1 passed, 2 failed" in printed
    monkeypatch.setattr(jax, "local_device_count", broken)
    assert "FAIL  JAX starts           RuntimeError: no kernel" in check(1)
