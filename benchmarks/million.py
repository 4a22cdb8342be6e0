"""A nonlinear, strongly rotational game of ten players and a million variables, in float32."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from _rivals import RIVALS, fastest_settings, limited
from _timing import print_table, race, timed

import lrsga_jax as lrsga

ROTATION, SHRINKAGE, MAX_STEPS = 10.0, 1e-6, 1500
UNTUNED = "memory=1, no rates"
MOST_TRIALS = 600  # of the implicit step, which bounds its time


def limits(game: lrsga.Game) -> dict[str, Any]:
    return {"tol": SHRINKAGE * float(jnp.linalg.norm(game.gradient(game.w0))), "max_steps": MAX_STEPS}


def check(name: str, solution: lrsga.Solution) -> None:
    assert solution.status == lrsga.Status.CONVERGED and abs(solution.w).max() < 0.01, name


def tuned_rows(game: lrsga.Game) -> list[list[Any]]:
    # Rates are tuned on a thin game with the same spectrum, with 576 settings for each method.
    thin = lrsga.games.ring(10, 200, ROTATION)
    rivals = {f"memory={memory}": limited(memory) for memory in (1, 2, 5)}
    rivals |= {name: RIVALS[name] for name in ("extragradient", "optimistic", "SGA")}
    contenders, settings, costs = {}, {}, {}
    for name, rival in rivals.items():
        runs = lrsga.sweep(thin, rival.method, rival.grid(2 * ROTATION, 24), progress=False, **limits(thin))
        costs[name] = runs.steps.size + int(runs.steps.sum()) * rival.evaluations
        for settings[name] in fastest_settings(runs, runs.status == lrsga.Status.CONVERGED, 4):
            run = functools.partial(lrsga.solve, optimizer=rival.method(**settings[name]), **limits(game))
            contenders[name] = functools.partial(jax.jit(run), game)
            if contenders[name]().status == lrsga.Status.CONVERGED:
                break
    untuned = functools.partial(lrsga.solve, optimizer=lrsga.multi_lrsga(memory=1), **limits(game))
    contenders[UNTUNED], settings[UNTUNED], costs[UNTUNED] = functools.partial(jax.jit(untuned), game), {}, 0
    rows, timings = [], race(contenders, rounds=2)
    for name, timing in timings.items():
        check(name, timing.result)
        rates = [*(f"{value:.3g}" for value in settings[name].values()), "", ""][:2]
        rows.append([name, *rates, timing.result.evaluations, f"{costs[name]:,.0f}", timing.warm])
    return rows


def implicit_row(game: lrsga.Game) -> list[Any]:
    """One run. Past the tolerance it goes on until w has settled."""
    run = (
        jax.jit(
            functools.partial(
                lrsga.solve, optimizer=lrsga.implicit_lrsga(memory=20), **limits(game) | {"max_steps": MOST_TRIALS}
            )
        )
        .lower(game)
        .compile()
    )
    seconds, solution = timed(lambda: run(game))
    check("implicit", solution)
    return ["implicit, memory=20", "", "", solution.evaluations, 0, seconds]


def main() -> None:
    game = lrsga.games.ring(10, 100_000, ROTATION)
    rows = [*tuned_rows(game), implicit_row(game)]
    unit = next(row[-1] for row in rows if row[0] == "extragradient")
    print_table(
        [
            "method",
            "learning rate",
            "second rate",
            "evaluations of F",
            "of the thin F, to tune",
            "compiled, s",
            "ratio to extragradient",
        ],
        ([*row, f"{seconds:.1f}", f"{seconds / unit:.1f}"] for *row, seconds in rows),
    )


if __name__ == "__main__":
    main()
