"""A nonlinear, strongly rotational game of ten players and a million variables, in float32."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from _rivals import RIVALS, fastest_settings, limited
from _timing import print_table, race

import lrsga_jax as lrsga

ROTATION, SHRINKAGE, MAX_STEPS = 10.0, 1e-6, 1500


def limits(game: lrsga.Game) -> dict[str, Any]:
    return {"tol": SHRINKAGE * float(jnp.linalg.norm(game.gradient(game.w0))), "max_steps": MAX_STEPS}


def main() -> None:
    # Rates are tuned on a thin game with the same spectrum, with 576 settings for each method.
    thin, game = (lrsga.games.ring(10, size, ROTATION) for size in (200, 100_000))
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
    rows = []
    for name, timing in race(contenders, rounds=2).items():
        solution, rates = timing.result, ", ".join(f"{value:.3g}" for value in settings[name].values())
        assert solution.status == lrsga.Status.CONVERGED and abs(solution.w).max() < 0.01, name
        rows.append([name, rates, solution.evaluations, f"{costs[name]:,.0f}", f"{timing.warm:.1f}"])
    print_table(["method", "rates", "evaluations of F", "of the thin F, to tune", "warm, s"], rows)


if __name__ == "__main__":
    main()
