"""JAX's persistent compilation cache, for the command alone. The library changes no setting."""

import contextlib
import hashlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from lrsga_jax._common.provenance import processor

_MOST_BYTES = 2**28
_SUFFIX = "-cache"  # of JAX's entries, which are named MODULE-KEY-cache
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_FAILURE = r"Error (reading|writing) persistent compilation cache entry for '(\w*)"


def use_cache() -> None:
    """Keep compiled code in the user's cache folder, unless they have set up JAX's cache themselves."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    # JAX's own limit takes a lock for each entry, and an interrupted write can block all later ones.
    limit = settings["jax_compilation_cache_max_size"]
    try:
        root = platformdirs.user_cache_path("lrsga-jax", appauthor=False)
        # Entries hold machine code, and machines that share a home must not load one another's.
        folder = root / hashlib.sha256(f"{processor()} {limit}".encode()).hexdigest()[:16]
        if not _prepare(root) or not _prepare(folder):
            return
        if limit == -1:
            _prune(root)
    except (OSError, RuntimeError):  # the second if there is no home
        return
    _handle_failures(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if _LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(_LEAST_SECONDS, 0)  # most of a run's programs take less than the default second


def _prepare(folder: Path) -> bool:
    """Whether the folder is there now, and nobody else can put code into it."""
    if not folder.is_absolute():
        return False
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    found = folder.stat()
    return os.name != "posix" or (found.st_uid == os.getuid() and not found.st_mode & 0o022)


def _prune(root: Path) -> None:
    """Keep the entries that were used last. Other processes may be doing the same."""
    entries = []
    for path in root.glob(f"*/*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _handle_failures(folder: Path) -> None:
    """JAX compiles what it cannot read, and warns. But it would never replace the damaged entry."""
    show = warnings.showwarning

    def handle(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        found = re.match(_FAILURE, str(message))
        if found is None or jax.config.values["jax_compilation_cache_dir"] != str(folder):
            show(message, *args, **kwargs)
        elif found[1] == "reading":  # the warning names the module, and not the key
            with contextlib.suppress(OSError):
                for path in folder.glob(f"{found[2]}-*{_SUFFIX}"):
                    path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = handle
