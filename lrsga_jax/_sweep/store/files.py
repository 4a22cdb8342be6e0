"""Single files of a store: their digests, reading and writing."""

import contextlib
import errno
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lrsga_jax._common.files import disk_remedy, written_atomically
from lrsga_jax._jaxpr.code import array_digest


def file_digest(path: Path, salt: str) -> str | None:
    """`None` if the file is lost. The salt ties the bytes to their place."""
    try:
        return hashlib.sha256(salt.encode() + path.read_bytes()).hexdigest()[:32]
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return None


def values_digest(values: np.ndarray) -> str:
    """Of a coordinate, whatever type holds its numbers or its text."""
    if values.dtype.kind in "fiub":
        return array_digest(values.astype(float) + 0.0)
    return hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()


def read_json(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_text("utf-8"))
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def write_json(path: Path, content: dict[str, Any], *, durable: bool = False) -> None:
    """`durable` is for what could not be computed again after a power cut."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with written_atomically(path) as draft, draft.open("w", encoding="utf-8") as file:
        json.dump(content, file)
        if durable:
            file.flush()
            os.fsync(file.fileno())


def is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


@contextlib.contextmanager
def explaining_disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
            raise OSError(
                error.errno,
                f"Cannot write to {path}: {error.strerror}. A store needs file locks (flock) to keep other writers "
                "out. Mount this file system with them, as with -o flock on Lustre, or put the store on another disk.",
            ) from error
        remedy = disk_remedy(error) or "Make the folder writable or copy the store elsewhere"
        raise OSError(
            error.errno,
            f"Cannot write to {path}: {error.strerror or error}. Finished chunks are kept. "
            f"{remedy}, then run the same sweep again to resume.",
        ) from error
