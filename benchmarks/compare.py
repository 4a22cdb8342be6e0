"""`lrsga compare` on the catalogue, from each game's own start, beside Newton's method. Arguments name the games."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from _rivals import GAMES
from _timing import print_table, timed
from jax.flatten_util import ravel_pytree

import lrsga_jax as lrsga
from lrsga_jax._compare import run_comparison
from lrsga_jax._compare.conditions import Ends, Options, Outcome
from lrsga_jax._compare.contest import Entry
from lrsga_jax._compare.methods import Method, default_names, entrant
from lrsga_jax._game.problem import Problem

OPTIONS = Options(starts=1, settings=256, tol=1e-6, max_steps=1500)
CATALOGUE: dict[str, Callable[[], lrsga.Game]] = {name: getattr(lrsga.games, name) for name in GAMES} | {
    "random_monotone(10, 5, 10.0)": lambda: lrsga.games.random_monotone(10, 5, 10.0),
    "random_monotone(100, 1)": lambda: lrsga.games.random_monotone(100, 1),
    "ring(100)": lambda: lrsga.games.ring(100),
}
# Compiling dominates, game by game. These four behave much like another, and so run only when they are named.
ON_REQUEST = ("matrix_game", "unused_action", "ring", "random_monotone(100, 1)")
NOTHING = "–"
LIMITED = Method("memory=5", "memory=5", functools.partial(lrsga.multi_lrsga, memory=5))


def methods(game: lrsga.Game) -> list[Method]:
    usual = [entrant(game, name) for name in default_names(game)]
    return [*usual[:2], *[LIMITED] * (len(ravel_pytree(game.w0)[0]) >= 50), *usual[2:]]


def cell(entry: Entry) -> str:
    if entry.failure:
        raise RuntimeError(f"{entry.method.name}: {entry.failure}")
    run = entry.best.iloc[0]
    if not run.solved:
        return NOTHING
    return f"{run.evaluations:,}" + "†" * bool(run.elsewhere) + "‡" * bool(entry.edges(entry.setting))


def newton(game: lrsga.Game, entries: list[Entry]) -> tuple[str, str]:
    """Its evaluations and milliseconds, if it reaches a Nash equilibrium."""
    start, unravel = ravel_pytree(game.w0)
    problem = Problem.of(game)
    conditions = entries[0].conditions

    def residual(x: jax.Array, _: None = None) -> jax.Array:
        w = unravel(x)
        return ravel_pytree(problem.residual(w, problem.gradient(problem.project(w))))[0]

    # Its own stopping test differs from ours, so it gets the fewest steps that meet ours.
    def stopping_after(steps: int) -> Any:
        solver = optimistix.Newton(rtol=0, atol=0)
        return jax.jit(lambda x: optimistix.root_find(residual, solver, x, max_steps=steps, throw=False).value)

    x, one_step, length = start, stopping_after(1), jax.jit(lambda x: jnp.linalg.norm(residual(x)))
    for steps in range(1, 50):
        x = one_step(x)
        if length(x) <= conditions.limits.tol:
            run, judge = stopping_after(steps), Ends(conditions)
            if judge.examine(end := np.asarray(run(start))) is not Outcome.NASH:
                break
            usual = [entry.best.w[0] for entry in entries if entry.best.solved[0] and not entry.best.elsewhere[0]]
            mark = "†" * (not any(judge.are_same(end, other) for other in usual))
            seconds = min(timed(functools.partial(run, start))[0] for _ in range(9))
            return f"{1 + steps * (1 + len(start))}{mark}", f"{1e3 * seconds:.3f}"
    return NOTHING, NOTHING


def main() -> None:
    titles = sys.argv[1:] or [title for title in CATALOGUE if title not in ON_REQUEST]
    if unknown := [title for title in titles if title not in CATALOGUE]:
        sys.exit(f"Unknown game {unknown[0]!r}. Known: {'; '.join(CATALOGUE)}.")
    jax.config.update("jax_enable_x64", True)
    tables: dict[str, dict[str, dict[str, str]]] = {
        name: {} for name in ("evaluations of F", "thousands to tune", "milliseconds", "% of the grid")
    }
    evaluations, tuning, times, shares = tables.values()
    for title in titles:
        game = CATALOGUE[title]()
        comparison = run_comparison(game, methods(game), OPTIONS)
        report = comparison._report
        tuned = comparison.table.dropna(subset="share_of_settings")
        evaluations[title] = {entry.method.label: cell(entry) for entry in report.entries}
        tuning[title] = {label: f"{count / 1000:,.0f}" for label, count in tuned.tuning_evaluations.items()}
        times[title] = dict(zip(report.cells["method"], report.cells["time, ms"], strict=True))
        shares[title] = {
            label: "≥" * bool(row.share_is_lower_bound) + f"{100 * row.share_of_settings:.0f}"
            for label, row in tuned.iterrows()
        }
        evaluations[title]["Newton"], times[title]["Newton"] = newton(game, report.entries)
        print(title, *evaluations[title].values(), sep=" | ", file=sys.stderr, flush=True)
        jax.clear_caches()  # no later game uses this one's code
    for corner, rows in tables.items():
        labels = list(dict.fromkeys(label for row in rows.values() for label in row))
        labels.sort(key=lambda label: label == "Newton")
        print_table(
            [corner, *labels], ([title, *(row.get(x, "not run") for x in labels)] for title, row in rows.items())
        )
    print("\n† Another equilibrium than most methods reach. ‡ The best setting lies on the edge of the grid.")


if __name__ == "__main__":
    main()
