"""`lrsga check`."""

import os
import platform
import time
from collections.abc import Callable
from importlib import metadata

import jax
import typer

from lrsga_jax._cli import evidence
from lrsga_jax._cli.common import PrecisionOption, say, use_precision
from lrsga_jax._common.provenance import VERSION

_PACKAGES = ("jax", "jaxlib", "optax", "numpy", "xarray", "zarr")
_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin", "libtpu")
_SETTINGS = ("XLA_FLAGS", "JAX_PLATFORMS", "JAX_DEFAULT_MATMUL_PRECISION", "NVIDIA_TF32_OVERRIDE")


def check(precision: PrecisionOption = None) -> None:
    """Test this installation on each local device. The exit status is 1 if a check fails."""
    began = time.perf_counter()
    say(f"lrsga-jax {VERSION}, Python {platform.python_version()}, {platform.platform()}")
    plugins = [name for name in _PLUGINS if _version(name)]
    say(", ".join(f"{name} {_version(name) or 'not found'}" for name in (*_PACKAGES, *plugins)))
    for name in filter(os.environ.get, _SETTINGS):
        say(f"{name}={os.environ[name]}")
    try:
        devices = jax.local_devices()
    except Exception as error:
        say(f"FAIL  JAX could not start its devices: {_described(error)}")
        raise typer.Exit(1) from None
    use_precision(precision)

    passed = []
    for device in devices:
        say(f"\n{device.platform}:{device.id} ({device.device_kind}), {jax.dtypes.canonicalize_dtype(float)}")
        with jax.default_device(device):
            passed += [_passes(name, function) for name, function in evidence.CHECKS.items()]
    say("\nAll devices together")
    passed.append(_passes("throughput", evidence.throughput))
    say(f"\n{sum(passed)} passed, {passed.count(False)} failed, in {time.perf_counter() - began:.0f} s")
    raise typer.Exit(0 if all(passed) else 1)


def _passes(name: str, function: Callable[[], evidence.Finding]) -> bool:
    try:
        passed, detail = function()
    except Exception as error:
        passed, detail = False, _described(error)
    say(f"  {'pass' if passed else 'FAIL'}  {name:<19}  {detail}")
    return passed


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:500]}"


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
