"""How often `solve`, its derivative and `best_responses` are right, fail honestly, or are wrong, on seeded games.

tests/planted.py and tests/traps.py build the games and judge the answers. The exit status is 1 if any is wrong.
Compilation takes most of the time, so `--cases 4000 --gains 0` covers every kind on few sizes, and larger counts add
more sizes. Picking kinds, methods or precisions leaves out the other cases, and changes none of those that stay.
"""

import argparse
import collections
import math
import os
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

# XLA compiles faster when it optimises less. XLA_FLAGS="" turns that off.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
from _timing import print_table

import lrsga_jax as lrsga

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import planted, traps

OUTCOMES = "right", "refused", "failed", "wrong"
METHODS = {
    "default": None,
    "differences": planted.by_differences,
    "implicit_lrsga": lrsga.implicit_lrsga,
    "limited_memory": traps.limited_memory,
    **traps.METHODS_WITH_RATES,
}
KINDS = *planted.KINDS, *traps.KINDS, *traps.KINDS_WITH_RATES


class Block(NamedTuple):
    method: str
    players: int
    size: int  # of a player
    kinds: Iterable[str]
    weight: float  # the cases of each kind and precision are in proportion to it
    least_cases: int = 0  # a smaller `--cases` leaves the block out


# The sizes lie on both sides of each switch of method: 8 variables for the elimination, 128 for the implicit step's
# first probes, and 1200 for a dense H.
BLOCKS = [
    Block("default", 2, 4, planted.KINDS, 80),
    Block("default", 3, 3, planted.KINDS, 80),
    Block("default", 3, 3, traps.KINDS, 40),
    Block("differences", 3, 3, (*planted.KINDS, *traps.KINDS), 20),
    Block("implicit_lrsga", 2, 3, planted.KINDS, 35),
    Block("implicit_lrsga", 2, 3, traps.KINDS, 10),
    Block("limited_memory", 2, 3, (*planted.KINDS, *traps.KINDS), 25),
    *(Block(method, 2, 3, traps.KINDS_WITH_RATES, 35) for method in traps.METHODS_WITH_RATES),
    Block("default", 2, 2, planted.KINDS, 80, least_cases=10_000),
    Block("default", 2, 2, traps.KINDS, 20, least_cases=10_000),
    Block("default", 4, 8, planted.KINDS, 30, least_cases=10_000),
    Block("implicit_lrsga", 4, 32, planted.KINDS, 0.5, least_cases=20_000),
    Block("implicit_lrsga", 3, 43, planted.KINDS, 0.5, least_cases=20_000),
    Block("default", 6, 200, ("free", "box"), 0.25, least_cases=20_000),
    Block("default", 7, 172, ("free", "box"), 0.25, least_cases=20_000),
]
DTYPES = "float32", "float64"


def batches(options: argparse.Namespace) -> Iterator[tuple[str, planted.Shape, int]]:
    """Each method and shape, with its number of cases."""
    blocks = [block for block in BLOCKS if options.cases >= block.least_cases]
    total = sum(block.weight * len(DTYPES) for block in blocks for _ in block.kinds)
    for block in blocks:
        count = math.ceil(options.cases * block.weight / total)
        for dtype in DTYPES:
            for kind in block.kinds:
                yield block.method, planted.Shape(kind, block.players, block.size, dtype), count
    for dtype in DTYPES:
        for kind in planted.KINDS:
            count = math.ceil(options.gains / (len(DTYPES) * len(planted.KINDS)))
            yield "best_responses", planted.Shape(kind, 2, 3, dtype), count


def outcomes(method: str, shape: planted.Shape, seed: int, with_slope: bool) -> dict[str, str]:
    """The outcome of each check of one case."""
    if method == "best_responses":
        return {"gains": planted.check_gains(shape, seed)}
    if shape.kind not in planted.KINDS:
        return {"solve": traps.check(shape, seed, METHODS[method], with_slope)}
    point, slope = planted.check_solve(shape, seed, METHODS[method], with_slope)
    return {"solve": point, "derivative": slope} if with_slope else {"solve": point}


def parse_options() -> argparse.Namespace:
    methods = [*METHODS, "best_responses"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20_000, help="for solve and its derivative, over all kinds")
    parser.add_argument("--gains", type=int, default=20_000, help="cases for best_responses")
    parser.add_argument("--first-seed", type=int, default=1000, help="the tests use those below 1000")
    parser.add_argument("--kinds", nargs="+", default=KINDS, help=f"names or their beginnings: {', '.join(KINDS)}")
    parser.add_argument("--methods", nargs="+", default=methods, choices=methods)
    parser.add_argument("--dtypes", nargs="+", default=DTYPES, choices=DTYPES)
    parser.add_argument("--no-derivative", action="store_true", help="leave it out, which halves the compilation")
    parser.add_argument("--list-failed", action="store_true", help="list the seeds that failed, beside the wrong ones")
    options = parser.parse_args()
    for name in options.kinds:
        if not any(kind.startswith(name) for kind in KINDS):
            parser.error(f"no kind begins with {name!r}. The kinds are {', '.join(KINDS)}.")
    return options


def main() -> None:
    options = parse_options()
    listed = ("wrong", "failed") if options.list_failed else ("wrong",)
    rows: dict[tuple[str, ...], collections.Counter[str]] = collections.defaultdict(collections.Counter)
    seeds: dict[str, list[int]] = collections.defaultdict(list)
    for method, shape, count in batches(options):
        is_picked = method in options.methods and shape.dtype in options.dtypes
        if not (count and is_picked and shape.kind.startswith(tuple(options.kinds))):
            continue
        jax.config.update("jax_enable_x64", shape.dtype == "float64")
        for seed in range(options.first_seed, options.first_seed + count):
            for check, outcome in outcomes(method, shape, seed, not options.no_derivative).items():
                rows[check, shape.kind, method, shape.dtype][outcome] += 1
                if outcome in listed:
                    seeds[f"{outcome}: {check}, {method}, Shape{tuple(shape)}"].append(seed)
        print(f"{time.process_time():5.0f} s of CPU: {method} on {shape}", file=sys.stderr, flush=True)

    totals: dict[tuple[str, ...], collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for (check, _, method, _), row in rows.items():
        totals[check, "all", method, "both"].update(row)
    print_table(
        ["check", "kind", "method", "precision", *OUTCOMES],
        [[*key, *(row[one] for one in OUTCOMES)] for key, row in sorted(rows.items()) + sorted(totals.items())],
    )
    print()
    for label, some in sorted(seeds.items()):
        print(f"{label}, seeds", *some)
    sys.exit(any(row["wrong"] for row in rows.values()))


if __name__ == "__main__":
    main()
