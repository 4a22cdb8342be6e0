import gc
import importlib.metadata
import os
import re
from pathlib import Path

# The tests spend their time compiling, so on a CPU XLA optimises less. XLA_FLAGS="" turns that off. Level 0 would give
# wrong derivatives, as `_jaxpr/xla.py` explains.
if not any(re.match("jax.cuda|libtpu", one.name) for one in importlib.metadata.distributions()):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
        + " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.10."),
    )

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share a GPU
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # these slow down lowering

import jax
import matplotlib
import pytest
from hypothesis import settings

from lrsga_jax._common.provenance import processor
from lrsga_jax._sweep import kernel

gc.set_threshold(500_000, 50, 100)  # tracing makes many objects, and few cycles
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)


def pytest_collection_finish():
    gc.freeze()  # the imported modules stay, so no collection need walk them again


@pytest.fixture(autouse=True, scope="session")
def _kept_compilations():
    """Workers, child processes and later runs share what is compiled. Delete the folder for a cold run."""
    root = os.environ.get("LRSGA_TEST_CACHE") or Path(__file__).parent.parent / ".pytest_cache" / "compiled"
    folder = Path(root) / f"jax-{jax.__version__}-{processor()}"
    for name, value in ("jax_compilation_cache_dir", str(folder)), ("jax_persistent_cache_min_compile_time_secs", 0.02):
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture(autouse=True)
def _float64():
    """Tests run with x64 on. Those about the default mode turn it off themselves."""
    jax.config.update("jax_enable_x64", True)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def x64_off(_float64):
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def long_sweeps(monkeypatch):
    """Optimised kernels, for sweeps that take longer to run than to compile. Other tests keep their own."""
    monkeypatch.setattr(kernel, "CPU_OPTIONS", (*kernel.CPU_OPTIONS, ("xla_backend_optimization_level", 2)))


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
