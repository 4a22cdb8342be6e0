"""Runs the code in the docstrings, the README, the docs and the examples."""

import doctest
import re
import runpy
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._cli.sweep_file import load_sweep_file
from tests.processes import ROOT
from tests.test_interface import public_objects

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
FULL_AND_SMALL = "budget=BUDGET, settings=64", "budget=60, settings=4"


@pytest.fixture(autouse=True)
def _as_a_new_user(x64_off, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with np.printoptions(), matplotlib.rc_context():  # a page may change these
        yield


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", dict(public_objects()))
def test_docstring_example(name):
    names = {"lrsga": lrsga, "jax": jax, "jnp": jnp, "np": np, "optax": optax}
    example = doctest.DocTestParser().get_doctest(dict(public_objects())[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, capsys):
    """A page's Python blocks run in order. A line `print(...)  # text` must print that text."""
    text, names = page.read_text("utf-8"), {}
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]+)', re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", text, re.DOTALL):
        if language == "toml":
            (tmp_path / "sweep.toml").write_text(code, "utf-8")
            assert load_sweep_file(tmp_path / "sweep.toml")["grid"]
            continue
        exec(compile(code.replace(*FULL_AND_SMALL), str(page), "exec"), names)
        printed = capsys.readouterr().out.splitlines()
        for promised in re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE):
            assert promised in printed


@pytest.mark.slow
def test_the_gan_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["gan.py", "--steps", "100", "--method", "secant"])
    example = runpy.run_path(str(ROOT / "examples/gan.py"), run_name="__main__")
    assert "modes" in capsys.readouterr().out and (tmp_path / "gan.png").exists()
    assert example["score"](np.concatenate([example["CENTRES"][:3], [[0.0, 0.0]]])) == (3, 0.75)
