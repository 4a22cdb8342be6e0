"""Checks of settings and of memory that several modules share."""

import contextlib
import difflib
import math
import operator
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil

MOST_STEPS = 2**31 - 1024  # steps are counted in int32


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def whole_number(value: Any, name: str, least: int, most: float = math.inf) -> int:
    """`value` as an int. Accepts `1e5`, which is how step counts are often written."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(value)
    except TypeError as error:
        remedy = "pass a Python int, and name it in static_args if you use optax.inject_hyperparams"
        hint = f" It sets a size, so it cannot be traced: {remedy}." if is_traced(value) else ""
        raise TypeError(f"{name} must be a whole number, but got {value!r}.{hint}") from error
    if not least <= number <= most:
        bounds = f"at least {least}" if number < least else f"at most {most}"
        raise ValueError(f"{name} must be {bounds}, but got {number}.")
    return number


def check_scalar(value: Any, name: str, *, least: float = -math.inf) -> None:
    """Refuse anything but one finite real number. Of a traced value only the shape is known."""
    if not is_traced(value):
        value = np.asarray(value)
    if np.shape(value) != () or value.dtype.kind not in "fiuV":
        raise TypeError(
            f"{name} must be one real number, but got {value!r}. To try several values, use sweep or jax.vmap."
        )
    if not is_traced(value) and not (math.isfinite(value) and value >= least):
        bound = "" if least == -math.inf else f" and at least {least:g}"
        raise ValueError(f"{name} must be finite{bound}, but got {value}.")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that helps with a mistyped name."""
    known = list(known)
    close = difflib.get_close_matches(name, known, n=1)
    listed = f"Known: {', '.join(known) or 'none'}."
    return f"Did you mean {close[0]!r}? {listed}" if close else listed


def host_memory() -> int:
    """Bytes of memory, within the limit of a container if there is one."""
    total = psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def device_memory() -> int:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
