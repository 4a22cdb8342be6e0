"""What a command sets in JAX: the precision, and the cache of compiled code. The library itself sets nothing."""

import contextlib
import os
from typing import Annotated, Literal

import jax
import platformdirs
import typer

from lrsga_jax._common.checks import has_float64
from lrsga_jax._common.provenance import processor

_CACHE_SETTINGS = {
    # JAX looks at every entry whenever it adds one, so a much larger cache would cost more time than it saves.
    "jax_compilation_cache_max_size": 2**26,
    "jax_persistent_cache_min_compile_time_secs": 0,  # most of a run's programs take less than the default second
}
Precision = Annotated[
    Literal["float32", "float64"] | None, typer.Option(help="By default float64, where the device has it.")
]


def use_precision(precision: Precision) -> None:
    if precision == "float64" and not has_float64():
        raise ValueError(f"This device ({jax.default_backend()}) has no float64. Use --precision float32.")
    jax.config.update("jax_enable_x64", has_float64() and precision != "float32")


def use_cache() -> None:
    """Keep compiled code in the user's cache folder, unless they have set up JAX's cache themselves."""
    current = jax.config.values
    if current["jax_compilation_cache_dir"] is not None or not current["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # the second if there is no home
        root = platformdirs.user_cache_path("lrsga-jax", appauthor=False)
        # Entries hold machine code, and machines that share a home must not load one another's.
        # Entries written under no limit lack the dates that JAX needs to keep one.
        folder = root / f"{processor()}_{current['jax_compilation_cache_max_size']}"
        if not root.is_absolute():  # it would lie in whatever folder the command runs in
            return
        for path in root, folder:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            found = path.stat()
            if os.name == "posix" and (found.st_uid != os.getuid() or found.st_mode & 0o022):
                return  # others could put code there
        jax.config.update("jax_compilation_cache_dir", str(folder))
        for name, value in _CACHE_SETTINGS.items():
            if name.upper() not in os.environ:
                jax.config.update(name, value)
