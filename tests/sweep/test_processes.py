"""Killed, resumed and shared sweeps, with real processes on loopback."""

import functools
import signal
import socket
import time

import pytest
import xarray as xr

import lrsga_jax as lrsga
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._sweep.store import SEALS
from tests.processes import finish, snapshot, start

STEPS = 60_000  # a sweep must last until a signal reaches it
SWEEP = f"""
game = "bilinear"
max_steps = {STEPS}
[grid]
learning_rate = {{ from = 1e-4, to = 1e-3, count = 16 }}
tau = [0.5, 200.0]
[starts]
random = {{ count = 16 }}
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "sweep.toml"
    path.write_text(SWEEP)
    return path


def command(file, out, *flags, **options):
    return start("-m", "lrsga_jax", "sweep", file, "--out", out, *flags, **options)


@functools.cache
def unbroken_run(file):
    """By a child too, since the children run on a CPU, and another device would round differently."""
    finish(command(file, file.parent / "unbroken"))
    return lrsga.load_sweep(file.parent / "unbroken" / "results.zarr")


def check_equals_an_unbroken_run(file, out):
    xr.testing.assert_equal(lrsga.load_sweep(out / "results.zarr"), unbroken_run(file))


@pytest.mark.slow
def test_resumes_after_ctrl_c_and_kill(file, tmp_path):
    status, kept = tmp_path / "results.zarr/status/c", {}

    def finished():
        seals = tmp_path / "results.zarr" / SEALS  # a chunk counts once it has one
        return [status / path.relative_to(seals) for path in seals.glob("*/*/*") if path.name.isdigit()]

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


# A program that joins by itself, so JAX takes over its SIGTERM. It stalls inside the sweep, before its share.
OWN_PROGRAM = """
import pathlib, signal, sys, time, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(sys.argv[3], 2, 1, cluster_detection_method="deactivate")
jax.devices()
jax.distributed.shutdown()  # returns only once the command has left too
import lrsga_jax as lrsga
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._sweep import resume
from lrsga_jax._sweep.resume import ending_on_sigterm

with ending_on_sigterm():
    pass
signal.raise_signal(signal.SIGTERM)  # outside a sweep it is JAX's again
def stall(*args, **options):
    print("stalled", flush=True)
    time.sleep(100)
resume.run_batches = stall
lrsga.sweep(**load_sweep_file(pathlib.Path(sys.argv[1])), store=sys.argv[2])
"""


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.slow
def test_two_processes_end_on_sigterm_and_resume_one_store(file, tmp_path):
    def member(address, rank):
        return command(file, tmp_path, "--coordinator", address, "--processes", 2, "--process-id", rank)

    address, status = free_address(), tmp_path / "results.zarr/status/c"
    processes = [member(address, 0), start("-c", OWN_PROGRAM, file, tmp_path / "results.zarr", address)]
    try:
        assert "stalled\n" in processes[1].stdout
        deadline = time.monotonic() + 150
        while not any(status.glob("*/*/[0-9]")) and processes[0].poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        for process in processes:  # the second outlives the coordinator
            process.terminate()
            finish(process, -signal.SIGTERM)
        with pytest.raises(ValueError, match="unfinished"):
            lrsga.load_sweep(tmp_path / "results.zarr")
        address = free_address()
        processes = [member(address, rank) for rank in (0, 1)]
        outputs = [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert ["512 runs" in output for output in outputs] == [True, False]
    check_equals_an_unbroken_run(file, tmp_path)


JOINED = """
import signal, sys, jax
from lrsga_jax._cli.sweep import take_place

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore it
take_place(False, sys.argv[1], int(sys.argv[2]), 0)
print("left:", not jax.distributed.is_initialized(), signal.getsignal(signal.SIGINT) is signal.default_int_handler)
signal.raise_signal(signal.SIGTERM)
"""


@pytest.mark.slow
def test_a_process_that_has_joined_leaves_the_cluster_and_keeps_its_signals():
    assert "left: True True" in finish(start("-c", JOINED, free_address(), 1), -signal.SIGTERM)


@pytest.mark.slow
def test_ctrl_c_ends_a_process_that_waits_for_the_others():
    address = free_address()
    process = start("-c", JOINED, address, 2)
    host, port = address.split(":")
    deadline = time.monotonic() + 150
    while process.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex((host, int(port))) == 0:  # it listens, so it waits in native code
                break
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" not in finish(process, -signal.SIGINT)


ON_ALL_DEVICES = """
import pathlib, sys, jax
jax.config.update("jax_enable_x64", True)
import lrsga_jax as lrsga
from lrsga_jax._sweep import engine
from lrsga_jax._cli.sweep_file import load_sweep_file

used, compiled = set(), engine._Worker._compiled
def spy(*arguments):
    kernel, need = compiled(*arguments)
    def advance(runner, tile):
        tile = kernel(runner, tile)
        used.update(tile.finished.devices())
        return tile
    return advance, need
engine._Worker._compiled = spy
lrsga.sweep(**load_sweep_file(pathlib.Path(sys.argv[1])), store=sys.argv[2])
print("devices used:", len(used))
"""


@pytest.mark.slow
def test_all_local_devices_work_unasked(file, tmp_path):
    assert "devices used: 3" in finish(start("-c", ON_ALL_DEVICES, file, tmp_path / "results.zarr", devices=3))
    check_equals_an_unbroken_run(file, tmp_path)
