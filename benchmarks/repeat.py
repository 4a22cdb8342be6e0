"""The time of a repeated `solve` of a small game outside `jit`, and of the first one in a fresh process.

Each call has an optimizer of its own. The last result is checked against that of the same call with nothing remembered.
"""

import functools
import statistics
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _timing import print_table, timed

import lrsga_jax as lrsga

CALLS, MAX_STEPS = 25, 200
NUMBERS = np.linspace(0.1, 0.2, CALLS).tolist()

jax.config.update("jax_enable_x64", True)
paper, simplex = lrsga.games.paper(), lrsga.games.rock_paper_scissors()
duopoly = functools.partial(
    lrsga.Game, lambda q, cost: q * (q.sum() + cost - 10), jnp.ones(2), bounds=(0, np.array([2.0, np.inf]))
)
# The trace of these losses does not show the rule for relu's derivative, so their gradient is traced too.
hinged = lrsga.Game((lambda w: jax.nn.relu(w[0]) ** 2 + w[0] * w[1], lambda w: w[1] ** 2 - w[0] * w[1]), (1.0, 1.0))

# From a number that is new at each call, to the arguments of solve.
CASES: dict[str, Callable[[float], dict[str, Any]]] = {
    "paper": lambda _: {"game": paper},
    "paper, new w0": lambda x: {"game": paper, "w0": (np.full(2, x), x, x)},
    "paper, multi_lrsga": lambda _: {"game": paper, "optimizer": lrsga.multi_lrsga(0.1, 1.0)},
    "paper, multi_lrsga, new rate": lambda x: {"game": paper, "optimizer": lrsga.multi_lrsga(x, 1.0)},
    "paper, extragradient, new rate": lambda x: {"game": paper, "optimizer": lrsga.extragradient(x)},
    "paper, optax.sgd, new rate": lambda x: {"game": paper, "optimizer": optax.sgd(x)},
    "paper, optax.adam, new rate": lambda x: {"game": paper, "optimizer": optax.adam(x)},
    "bounds, multi_lrsga, new args": lambda x: {
        "game": duopoly(args=jnp.array(x)),
        "optimizer": lrsga.multi_lrsga(x, 1.0),
    },
    "simplex, multi_lrsga": lambda _: {"game": simplex, "optimizer": lrsga.multi_lrsga(0.2, 1.0)},
    "custom rule, multi_lrsga": lambda _: {"game": hinged, "optimizer": lrsga.multi_lrsga(0.2, 1.0)},
    "shared constraints, new args": lambda x: {"game": lrsga.games.river_basin(500 * x)},
}


def compare_repeats() -> None:
    names = [*CASES]
    calls: dict[str, list[Callable[[], Any]]] = {
        name: [functools.partial(lrsga.solve, **CASES[name](x), max_steps=MAX_STEPS) for x in NUMBERS] for name in names
    }
    # In turns, so that a noisy spell hits all cases. The first turn compiles.
    turns = [{name: timed(calls[name][turn]) for name in names} for turn in range(CALLS)]
    rows = []
    for name in names:
        seconds, last = [turn[name][0] for turn in turns[1:]], turns[-1][name][1]
        jax.clear_caches()
        jax.tree.map(np.testing.assert_array_equal, last, calls[name][-1]())
        rows.append([name, int(last.steps), f"{1e3 * statistics.median(seconds):.1f}", f"{1e3 * min(seconds):.1f}"])
    print_table(["repeated call", "steps", "median ms", "least ms"], rows)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:  # so that the checks trace again, but need not compile
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compare_repeats()


if __name__ == "__main__":
    main()
