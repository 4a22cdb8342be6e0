"""The benchmark that users run on their own devices works, at the small sizes of a CPU."""

import pytest

from tests.processes import ROOT, finish, start


@pytest.mark.slow
def test_the_device_benchmark_finds_equal_results(tmp_path):
    finish(start(ROOT / "benchmarks/device.py", "--out", tmp_path / "device.md"), timeout=480)
    text = (tmp_path / "device.md").read_text("utf-8")
    assert "7 passed, 0 failed" in text
    for row in "region | fused", "million | sweep", "sampled | sweep", "limited | memory=5", "solve | vmap(solve)":
        assert f"| {row} |" in text
