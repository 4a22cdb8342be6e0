"""Killed, resumed and shared sweeps, with real processes on loopback."""

import signal
import socket
import time

import pytest
import xarray as xr

import lrsga_jax as lrsga
from lrsga_jax._files.load import load_sweep_file
from tests.processes import finish, snapshot, start

SWEEP = """
game = "bilinear"
max_steps = 60000
[grid]
learning_rate = { from = 1e-4, to = 1e-3, count = 16 }
tau = [0.5, 200.0]
[starts]
random = { count = 16 }
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "sweep.toml"
    path.write_text(SWEEP)
    return path


def command(file, out, *flags, **options):
    return start("-m", "lrsga_jax", "sweep", file, "--out", out, *flags, **options)


def check_equals_an_unbroken_run(file, out):
    xr.testing.assert_equal(lrsga.load_sweep(out / "results.zarr"), lrsga.sweep(**load_sweep_file(file)))


def test_resumes_after_ctrl_c_and_kill(file, tmp_path):
    status, kept = tmp_path / "results.zarr/status/c", {}

    def finished():
        return [path for path in status.glob("*/*/*") if path.name.isdigit()]

    for number, code in (signal.SIGINT, 130), (signal.SIGKILL, -9):
        # A shell's background job ignores SIGINT, and its children would too.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        process = command(file, tmp_path)
        signal.signal(signal.SIGINT, previous)
        deadline = time.monotonic() + 150
        while len(finished()) <= len(kept) and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        process.send_signal(number)
        assert "Traceback" not in finish(process, code)
        with pytest.raises(ValueError, match="unfinished"):
            lrsga.load_sweep(tmp_path / "results.zarr")
        assert kept.items() < snapshot(status).items()
        kept = {path: entry for path, entry in snapshot(status).items() if path in finished()}
    lrsga.sweep(**load_sweep_file(file), store=tmp_path / "results.zarr")
    assert kept.items() < snapshot(status).items()
    check_equals_an_unbroken_run(file, tmp_path)


def test_two_processes_share_one_store(file, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    both = [
        command(file, tmp_path, "--coordinator", address, "--processes", 2, "--process-id", rank) for rank in (0, 1)
    ]
    try:
        outputs = [finish(process) for process in both]
    finally:
        for process in both:
            process.kill()
    assert ["512 runs" in output for output in outputs] == [True, False]
    check_equals_an_unbroken_run(file, tmp_path)


ON_ALL_DEVICES = """
import pathlib, sys, jax
jax.config.update("jax_enable_x64", True)
import lrsga_jax as lrsga
from lrsga_jax._sweep import engine
from lrsga_jax._files.load import load_sweep_file

used, compiled = set(), engine.compiled_advance
def spy(layout):
    def advance(*arguments):
        tile = compiled(layout)(*arguments)
        used.update(tile.finished.devices())
        return tile
    return advance
engine.compiled_advance = spy
lrsga.sweep(**load_sweep_file(pathlib.Path(sys.argv[1])), store=sys.argv[2])
print("devices used:", len(used))
"""


def test_all_local_devices_work_unasked(file, tmp_path):
    assert "devices used: 3" in finish(start("-c", ON_ALL_DEVICES, file, tmp_path / "results.zarr", devices=3))
    check_equals_an_unbroken_run(file, tmp_path)
