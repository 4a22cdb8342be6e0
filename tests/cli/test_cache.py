import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from lrsga_jax._cli import main, settings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, XDG_CACHE_HOME may not hold")

FOLDER, SECONDS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


@pytest.fixture
def root(tmp_path, monkeypatch):
    """The command's cache folder, for a user who has no settings of JAX's cache."""
    names = FOLDER, SECONDS, "jax_enable_compilation_cache", "jax_compilation_cache_max_size"
    before = {name: jax.config.values[name] for name in names}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in SECONDS.upper(), "LRSGA_NO_CACHE":
        monkeypatch.delenv(name, raising=False)
    jax.config.update(FOLDER, None)
    compilation_cache.reset_cache()
    yield tmp_path / "lrsga-jax"
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def folder_of(*flags):
    with pytest.raises(SystemExit) as exit:
        main([*flags, "--help"])
    assert exit.value.code == 0
    return jax.config.values[FOLDER]


def compute():
    """A new function each time, so that only the cache on disk can know it."""
    assert jax.jit(lambda x: 3 * x)(np.ones(2)).tolist() == [3, 3]


def test_a_second_run_loads_its_code_and_a_damaged_entry_is_compiled_again(root):
    hits = []

    def listen(event, **_):
        hits.extend([event] * event.endswith("cache_hits"))

    assert folder_of("solve").startswith(str(root)) and jax.config.values["jax_compilation_cache_max_size"] == 2**26
    jax.monitoring.register_event_listener(listen)
    try:
        compute()
        assert not hits
        compute()
        assert hits
    finally:
        jax.monitoring.unregister_event_listener(listen)
    (entry,) = root.glob("*/*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    with pytest.warns(UserWarning, match="Error reading persistent compilation cache"):
        compute()


def test_the_ways_to_go_without(root, monkeypatch):
    assert folder_of("--no-cache", "solve") is None
    assert folder_of("compare") is None and folder_of("check") is None
    with monkeypatch.context() as patch:
        patch.setenv("LRSGA_NO_CACHE", "1")
        assert folder_of("solve") is None
    jax.config.update("jax_enable_compilation_cache", False)
    assert folder_of("solve") is None
    assert not root.exists()


def test_the_users_own_settings_win(root, monkeypatch):
    jax.config.update(SECONDS, 7)
    jax.config.update(FOLDER, "mine")
    assert folder_of("solve") == "mine" and jax.config.values[SECONDS] == 7 and not root.exists()
    jax.config.update(FOLDER, None)
    monkeypatch.setenv(SECONDS.upper(), "7")
    assert folder_of("solve").startswith(str(root)) and jax.config.values[SECONDS] == 7


def test_a_folder_that_cannot_be_made_or_that_others_can_write_to_is_left_alone(root):
    root.touch()
    assert folder_of("solve") is None
    root.unlink()
    root.mkdir()
    root.chmod(0o777)
    assert folder_of("solve") is None
    root.chmod(0o700)
    (root / f"{settings.processor()}_-1").mkdir()
    (root / f"{settings.processor()}_-1").chmod(0o770)
    assert folder_of("solve") is None


def test_each_kind_of_processor_has_its_own_folder(root, tmp_path, monkeypatch):
    description, processor, folders = tmp_path / "cpuinfo", settings.processor, []
    monkeypatch.setattr(settings, "processor", lambda: processor(description))
    for flags, speed in ("avx2", 1), ("avx2", 2), ("avx2 avx512f", 1):
        description.write_text(f"model\t: 85\ncpu MHz\t: {speed}\nflags\t: {flags}\n")
        jax.config.update(FOLDER, None)
        jax.config.update("jax_compilation_cache_max_size", -1)
        folders.append(folder_of("solve"))
    assert folders[0] == folders[1] != folders[2]
