"""Checks of settings and of memory that several modules share."""

import contextlib
import difflib
import itertools
import math
import operator
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
import psutil

PyTree: TypeAlias = Any  # JAX has no narrower type for one

MOST_STEPS = 2**31 - 1024  # steps are counted in int32
MOST_VALUES = 10**7  # that a range or a count may stand for: seeds, starts, or the values of an axis
_OTHER_NAMES = {"τ": "tau", **dict.fromkeys(["eta", "η", "lr", "step_size", "stepsize"], "learning_rate")}


def is_traced(value: PyTree) -> bool:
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


def at_most(values: Iterable[Any], most: int, name: str) -> range | list[Any]:
    """The values, unless they are too many. A range is not spelled out, and an iterator only up to the limit."""
    items = values if isinstance(values, range) else list(itertools.islice(values, most + 1))
    if items[most:]:
        raise ValueError(f"{name} has too many values: the limit is {most:,}. Give fewer.")
    return items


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


def checked_coordinates(coordinates: Any, dimension: int, most: int = 2) -> list[int]:
    """The flat coordinates that span a plane or, if `most` is 3, a plane or a space."""
    chosen = np.asarray(coordinates)
    are_indices = chosen.ndim == 1 and chosen.dtype.kind in "iu" and np.isin(chosen, range(dimension)).all()
    if not are_indices or not 2 <= len(set(chosen)) == len(chosen) <= most:
        raise ValueError(
            f"coordinates must be {'two' if most == 2 else 'two or three'} different indices from 0 to "
            f"{dimension - 1}, into w flattened as by jax.flatten_util.ravel_pytree, not {coordinates!r}."
        )
    return chosen.tolist()


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that helps with a mistyped name."""
    known = list(known)
    usual = _OTHER_NAMES.get(name.lower())
    close = [usual] if usual in known else difflib.get_close_matches(name, known, n=1)
    listed = f"Known: {', '.join(known) or 'none'}."
    return f"Did you mean {close[0]!r}? {listed}" if close else listed


def host_memory() -> int:
    """Bytes that this process can use, within a container's or a job's cap and what `ulimit` leaves."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(0, limit - taken))
    return min(limits)


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Of this process's control group and of those above it, in both versions of the interface."""
    groups = ["/"]
    with contextlib.suppress(OSError):
        groups += [line.split(":", 2)[-1] for line in (root / "proc/self/cgroup").read_text().splitlines()]
    for folder in {folder for group in map(Path, groups) for folder in (group, *group.parents)}:
        for mount, name in ("sys/fs/cgroup", "memory.max"), ("sys/fs/cgroup/memory", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / mount / folder.relative_to("/") / name).read_text())


@contextlib.contextmanager
def explaining_exhaustion(advice: str) -> Iterator[None]:
    """For an allocation that fails in spite of the checks, which cannot know what a game's own code needs."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        is_raw = isinstance(error, MemoryError) and (type(error) is not MemoryError or not str(error))
        if not is_raw and not re.search("RESOURCE_EXHAUSTED|Out of memory allocating|bad_alloc", str(error)):
            raise
        raise MemoryError(
            f"The work is too large for the {gigabytes(device_memory())} of memory here. {advice}"
        ) from error


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_devices() -> list[jax.Device]:
    """Of the kind that JAX computes on now, with the one that it has been told to use in front."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.local_devices(backend=getattr(chosen, "platform", chosen))
    return sorted(devices, key=lambda device: device != chosen)


def is_accelerated() -> bool:
    return local_devices()[0].platform != "cpu"


def has_float64() -> bool:
    return local_devices()[0].platform in ("cpu", "gpu", "cuda", "rocm")


def device_memory(device: jax.Device | None = None) -> int:
    return ((device or local_devices()[0]).memory_stats() or {}).get("bytes_limit") or host_memory()


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
