"""The calls of the stores in tests/data. `python fixtures.py CALL STORE`, with a release installed, wrote each."""

import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax

import lrsga_jax as lrsga
from lrsga_jax._cli.sweep_file import load_sweep_file

GRID = {"learning_rate": np.geomspace(0.02, 2.5, 24), "tau": [0.0, 1.0, 3.0]}
METHODS_FILE = """
game = "bilinear"
method = ["sgd", "extragradient"]
tol = 1e-6
max_steps = 500
[grid]
learning_rate = [0.3, 0.4, 0.5]
"""


def region(store, **changes):
    arguments = {"game": lrsga.games.paper(), "method": lrsga.multi_lrsga, "grid": GRID, "max_steps": 300}
    return lrsga.sweep(**arguments | {"tol": 1e-6} | changes, store=store)


def noisy(store, **changes):
    """Format 3: seeds, tracked values, and games of two sizes."""
    arguments = {"grid": {"players": [2, 3], "learning_rate": [0.05]}, "seeds": 2, "max_steps": 20, "record": [0, 10]}
    arguments["track"] = lambda run: {"size": abs(run.average).sum()}
    return lrsga.sweep(lrsga.games.finite_sum, lrsga.extragradient, **arguments | {"tol": 1e-6} | changes, store=store)


def methods(store, text=METHODS_FILE, **changes):
    """Format 3, whose dimension is `method` on disk."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "sweep.toml"
        file.write_text(text)
        return lrsga.sweep(**load_sweep_file(file) | changes, store=store)


def names(store):
    """Format 3, with names that only 0.3.0 accepts."""
    game = lrsga.Game(gradient=lambda w: w, w0=np.ones(1))
    grid = {"method": ["a"], "optimizer": ["b"], "tolerance": [0.25, 0.5], "drop": [1], "trend": [2]}
    options = {"tol": 1e-6, "max_steps": 3, "metrics": lambda w: {"evaluations": 2 * w[0]}}
    return lrsga.sweep(game, lambda tolerance, **_: optax.sgd(tolerance), grid, **options, store=store)


def refined(store):
    """Format 4, with cells that were not run."""
    grid = {"learning_rate": np.linspace(0.3, 1.5, 17), "tau": np.linspace(0, 1, 17)}
    return lrsga.sweep(lrsga.games.bilinear(), "sga", grid, tol=1e-6, max_steps=50, refine=True, store=store)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"region": region, "noisy": noisy, "methods": methods, "names": names, "refined": refined}[sys.argv[1]](sys.argv[2])
