"""`equilibria(game)` beside Nashpy's support enumeration, on random two-player tables, in float64.

Every answer of either is checked by its exact NashConv, in NumPy. Times include compilation. Nashpy drops a mix in
which rounding leaves a probability just below zero, whatever its `tol`, so it runs with the default.
"""

import argparse
import itertools
import statistics
import sys
import warnings
from collections import Counter

import jax
import nashpy
import numpy as np
from _timing import print_table, timed

import lrsga_jax as lrsga

SHAPES = list(itertools.product(range(3, 7), repeat=2))
GAIN, NEAR = 1e-6, 1e-4  # the most that an equilibrium leaves to gain, and the distance within which two are one
OURS, THEIRS = "lrsga.equilibria", "Nashpy"


def nash_conv(tables: np.ndarray, point: np.ndarray) -> float:
    """What the players could gain in all, or infinity if the point is not a pair of distributions."""
    (rows, columns), (x, y) = tables, np.split(point, [tables.shape[1]])
    if not (point.min() >= -1e-9 and np.allclose([x.sum(), y.sum()], 1, rtol=0, atol=1e-9)):
        return np.inf
    return float(x @ (rows + columns) @ y - (rows @ y).min() - (x @ columns).min())


def is_among(point: np.ndarray, others: list[np.ndarray]) -> bool:
    return any(np.abs(point - other).max() <= NEAR for other in others)


def ours(tables: np.ndarray) -> list[np.ndarray]:
    return [np.concatenate(solution.w) for solution in lrsga.equilibria(lrsga.games.matrix_game(*tables))]


def theirs(tables: np.ndarray) -> list[np.ndarray]:
    # It warns of an even count, which the table reports as misses.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return [np.concatenate(pair) for pair in nashpy.Game(*-tables).support_enumeration()]


def sift(tables: np.ndarray, points: list[np.ndarray], counts: Counter[str]) -> list[np.ndarray]:
    """Keep the distinct, true equilibria, and count the rest."""
    kept: list[np.ndarray] = []
    for point in points:
        kind = "false" if nash_conv(tables, point) > GAIN else "repeats" if is_among(point, kept) else "true"
        counts[kind] += 1
        if kind == "true":
            kept.append(point)
    # Random tables have an odd number of equilibria, so an even count shows a miss, even one that both make.
    counts["games with an even count"] += len(kept) % 2 == 0
    return kept


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=3 * len(SHAPES))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    random, solvers = np.random.RandomState(options.seed), {OURS: ours, THEIRS: theirs}
    counts: dict[str, Counter[str]] = {name: Counter() for name in solvers}
    seconds: dict[str, list[float]] = {name: [] for name in solvers}
    for shape in itertools.islice(itertools.cycle(SHAPES), options.games):
        tables, found = random.standard_normal((2, *shape)), {}
        for name, solver in solvers.items():
            took, points = timed(lambda solver=solver, tables=tables: solver(tables))
            seconds[name].append(took)
            found[name] = sift(tables, points, counts[name])
        for name, other in itertools.permutations(solvers):
            counts[name]["missed by the other"] += sum(not is_among(point, found[other]) for point in found[name])
        print(shape, *(f"{name}: {len(found[name])} in {seconds[name][-1]:.2f} s" for name in solvers), file=sys.stderr)

    kinds = "true", "missed by the other", "false", "repeats", "games with an even count"
    rows: list[list[object]] = [[kind, *(counts[name][kind] for name in solvers)] for kind in kinds]
    new = min(options.games, len(SHAPES))
    for title, summary, part in (
        ("median s a game", statistics.median, slice(None)),
        ("worst s a game", max, slice(None)),
        (f"median s, the {new} games of a new shape", statistics.median, slice(new)),
    ):
        rows.append([title, *(f"{summary(seconds[name][part]):.3f}" for name in solvers)])
    print_table([f"equilibria of {options.games} games", *solvers], rows)
    total = counts[THEIRS]["true"]
    shared = total - counts[THEIRS]["missed by the other"]
    print(f"\n{OURS} found {shared} of Nashpy's {total} equilibria ({shared / max(total, 1):.1%}).")


if __name__ == "__main__":
    main()
