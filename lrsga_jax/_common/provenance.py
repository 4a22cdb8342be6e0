"""The versions and the device behind a result."""

import contextlib
import functools
import hashlib
import platform
import re
from pathlib import Path

import jax
import jaxlib.version
import numpy as np
import optax

from lrsga_jax._common.checks import local_devices

VERSION = "0.4.0"
_PROCESSOR_FIELDS = (
    r"(?m)^(?:vendor_id|cpu family|model|model name|flags|Features|CPU implementer|CPU part|cpu|isa)\s*:.*"
)


def provenance() -> dict[str, str]:
    return {
        "lrsga_jax_version": VERSION,
        "jax_version": jax.__version__,
        "jaxlib_version": jaxlib.version.__version__,
        "optax_version": optax.__version__,
        "numpy_version": np.__version__,
        "python_version": platform.python_version(),
        "device": local_devices()[0].device_kind,
        "machine": platform.machine(),
    }


def processor(description: Path = Path("/proc/cpuinfo")) -> str:
    """A digest of its kind. Machine code and the last bits of `exp` differ between kinds."""
    lines = []
    with contextlib.suppress(OSError):
        lines = sorted(set(re.findall(_PROCESSOR_FIELDS, description.read_text(errors="replace"))))
    instructions = str(np.show_config(mode="dicts").get("SIMD Extensions"))
    text = "\n".join([platform.system(), platform.machine(), instructions, *(lines or [platform.node()])])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@functools.cache
def source_digest() -> str:
    """Of this library's code, which may change without its version."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
