"""How often `solve`, its derivative and `best_responses` are right, fail honestly, or are wrong, on seeded games.

tests/planted.py builds the games and checks the answers. The exit status is 1 if any is wrong.
"""

import argparse
import collections
import sys
import time
from pathlib import Path

import jax
from _timing import print_table

import lrsga_jax as lrsga

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import planted

OUTCOMES = "right", "failed", "wrong"
# Players, the size of each, and the share of the cases. The sizes lie on both sides of each switch of method: 8
# variables for the elimination, 128 for the implicit step's first probes, and 1200 for a dense H.
SIZES = {
    "default": [(2, 2, 0.3), (2, 4, 0.25), (3, 3, 0.25), (4, 8, 0.0996), (6, 200, 0.0002), (7, 172, 0.0002)],
    "implicit_lrsga": [(2, 3, 0.098), (4, 32, 0.001), (3, 43, 0.001)],
}
SMALL = 2, 3  # for best responses


def shapes(players: int, size: int, dtypes: list[str]) -> list[planted.Shape]:
    every = [planted.Shape(kind, players, size, dtype) for kind in planted.KINDS for dtype in dtypes]
    return [shape for shape in every if not planted.is_large(shape) or shape.kind in ("free", "box")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20_000, help="for solve and its derivative")
    parser.add_argument("--gains", type=int, default=20_000, help="cases for best_responses")
    parser.add_argument("--first-seed", type=int, default=1000, help="the tests use those below 1000")
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    options = parser.parse_args()
    began = time.perf_counter()
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)

    def note(check: str, outcome: str, shape: planted.Shape, seed: int) -> None:
        counts[f"{check}, {shape.dtype}"][outcome] += 1
        if outcome == "wrong":
            print(f"wrong: {check} on {shape}, seed {seed}", file=sys.stderr, flush=True)

    def report(what: str) -> None:
        print(
            f"{time.perf_counter() - began:6.0f} s: {what}, {dict(sum(counts.values(), collections.Counter()))}",
            file=sys.stderr,
            flush=True,
        )

    def seeds(count: float) -> range:
        return range(options.first_seed, options.first_seed + round(count))

    for name, sizes in SIZES.items():
        for players, size, share in sizes:
            for shape in (some := shapes(players, size, options.dtypes)):
                jax.config.update("jax_enable_x64", shape.dtype == "float64")
                for seed in seeds(options.cases * share / len(some)):
                    point, slope = planted.check_solve(shape, seed, getattr(lrsga, name, None))
                    note(f"solve, {name}", point, shape, seed)
                    note(f"derivative, {name}", slope, shape, seed)
                planted.compiled.cache_clear()
                report(f"{name} on {shape}")
    for shape in (some := shapes(*SMALL, options.dtypes)):
        jax.config.update("jax_enable_x64", shape.dtype == "float64")
        for seed in seeds(options.gains / len(some)):
            note("best_responses", planted.check_gains(shape, seed), shape, seed)
        report(f"best_responses on {shape}")
    print_table(
        ["check", *OUTCOMES], [[check, *(row[one] for one in OUTCOMES)] for check, row in sorted(counts.items())]
    )
    sys.exit(any(row["wrong"] for row in counts.values()))


if __name__ == "__main__":
    main()
