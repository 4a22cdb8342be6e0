"""Every method on the catalogue, each tuned by a sweep of 256 settings, beside two methods with no rates."""

import math
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from _rivals import GAMES, RIVALS, Rival, fastest_settings
from _timing import print_table, race
from jax.flatten_util import ravel_pytree

import lrsga_jax as lrsga
from lrsga_jax._game.field import Field

TOL, MAX_STEPS, NEAR = 1e-6, 1500, 1e-3


class Entry(NamedTuple):
    evaluations: int
    run: Any  # solves the game again, compiled
    tuning: float = 0  # evaluations of F, if every step of the sweep cost what those of the best run did


def catalogue() -> dict[str, lrsga.Game]:
    games = {name: getattr(lrsga.games, name)() for name in GAMES}
    return games | {
        "random_monotone(10, 5, 10.0)": lrsga.games.random_monotone(10, 5, 10.0),
        "random_monotone(100, 1)": lrsga.games.random_monotone(100, 1),
        "ring(100)": lrsga.games.ring(100),
    }


def tuned(game: lrsga.Game, rival: Rival, goal: np.ndarray, scale: float) -> tuple[float, Entry | None]:
    runs = lrsga.sweep(game, rival.method, rival.grid(scale, 16), tol=TOL, max_steps=MAX_STEPS, progress=False)
    # Reaching some other stationary point, or a plateau, does not count.
    good = (runs.status == lrsga.Status.CONVERGED) & (abs(runs.w - goal).max("coordinate") < NEAR)
    run = jax.jit(lambda point, w0: lrsga.solve(game, rival.method(**point), w0=w0, tol=TOL, max_steps=MAX_STEPS))
    for point in fastest_settings(runs, good, 3):
        solution = run(point, game.w0)
        if solution.status == lrsga.Status.CONVERGED and np.allclose(ravel_pytree(solution.w)[0], goal, atol=NEAR):
            cost = runs.steps.size + float(runs.steps.sum() * (int(solution.evaluations) - 1) / int(solution.steps))
            return float(good.mean()), Entry(int(solution.evaluations), lambda p=point: run(p, game.w0), cost)
    return float(good.mean()), None


def implicit(game: lrsga.Game, goal: np.ndarray) -> Entry | None:
    run = jax.jit(lambda w0: lrsga.solve(game, w0=w0))
    solution = run(game.w0)
    found = solution.status == lrsga.Status.CONVERGED and np.allclose(ravel_pytree(solution.w)[0], goal, atol=NEAR)
    return Entry(int(solution.evaluations), lambda: run(game.w0)) if found else None


def cell(entry: Entry | None) -> str:
    if entry is None:
        return "–"
    return f"{entry.evaluations} ({entry.tuning / 1000:,.0f}k)" if entry.tuning else str(entry.evaluations)


def newton(game: lrsga.Game, goal: np.ndarray) -> Entry | None:
    (start, unravel), field = ravel_pytree(game.w0), Field.of(game)

    def residual(x: jax.Array, _: None = None) -> jax.Array:
        w = unravel(x)
        return ravel_pytree(field.residual(w, field.gradient(field.project(w))))[0]

    # Its own stopping test differs from ours, so it gets the fewest steps that meet ours.
    def stopping_after(steps: int) -> Any:
        solver = optimistix.Newton(rtol=0, atol=0)
        return jax.jit(lambda x: optimistix.root_find(residual, solver, x, max_steps=steps, throw=False).value)

    x, one_step = start, stopping_after(1)
    for steps in range(1, 50):
        x = one_step(x)
        if jnp.linalg.norm(residual(x)) <= TOL:
            run = stopping_after(steps)
            found = np.allclose(run(start), goal, atol=NEAR)
            return Entry(1 + steps * (1 + len(start)), lambda run=run: run(start)) if found else None
    return None


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    names, evaluations, shares, runs = ["implicit", *RIVALS, "Newton"], [], [], {}
    for title, game in catalogue().items():
        solution = lrsga.solve(game, lrsga.extragradient(0.05), tol=1e-9)
        assert lrsga.diagnose(game, solution.w).is_stable
        goal, scale = np.asarray(ravel_pytree(solution.w)[0]), np.linalg.norm(game.jacobian(solution.w), 2)
        found = {name: tuned(game, rival, goal, scale) for name, rival in RIVALS.items() if name != "CGD"}
        # With tens of players, one sweep of CGD takes longer than all the rest.
        found["CGD"] = tuned(game, RIVALS["CGD"], goal, scale) if len(goal) < 40 else (math.nan, None)
        entries = {"implicit": implicit(game, goal)} | {name: entry for name, (_, entry) in found.items()}
        entries["Newton"] = newton(game, goal)
        runs[title] = {name: entry.run for name, entry in entries.items() if entry}
        evaluations.append([title, *map(cell, entries.values())])
        shares.append([title, *(f"{100 * share:.0f}".replace("nan", "not run") for share, _ in found.values())])
        print(*evaluations[-1], file=sys.stderr, flush=True)
    times = []
    for title, contenders in runs.items():
        timings = race(contenders, rounds=15)
        times.append([title, *(f"{timings[name].warm * 1e3:.2f}" if name in timings else "–" for name in names)])
    print_table(["evaluations of F", *names], evaluations)
    print_table(["milliseconds", *names], times)
    print_table(["% of the grid", *RIVALS], shares)


if __name__ == "__main__":
    main()
