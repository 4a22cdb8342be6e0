"""`tune` at three scales of the losses, against the best cell of a fine sweep."""

import re

import jax
import numpy as np
from _rivals import GAMES
from _timing import print_table, timed
from jax.flatten_util import ravel_pytree

import lrsga_jax as lrsga

GRID = {"learning_rate": np.geomspace(1e-2, 30, 80), "tau": np.append(0, np.geomspace(0.02, 100, 79))}


def scaled(game: lrsga.Game, factor: float) -> lrsga.Game:
    def gradient(w: object) -> object:
        return jax.tree.map(lambda part: factor * part, game.gradient(w))

    return lrsga.Game(w0=game.w0, gradient=gradient, projections=game._projections)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in GAMES:
        game = getattr(lrsga.games, name)()
        seconds, tuning = timed(lambda game=game: lrsga.tune(game))
        solution, cost = lrsga.solve(game, tuning.optimizer), re.findall(r"F ([\d,]+) times", tuning.message)[0]
        assert lrsga.diagnose(game, solution.w).is_stable
        goal, others = np.asarray(ravel_pytree(solution.w)[0]), []
        for factor in (1e-3, 1e3):
            like, tol = scaled(game, factor), 1e-6 * factor
            other = lrsga.solve(like, lrsga.tune(like, tol=tol).optimizer, tol=tol)
            assert other.status == lrsga.Status.CONVERGED and lrsga.diagnose(game, other.w).is_stable
            others.append(other.steps)
        runs = lrsga.sweep(game, lrsga.multi_lrsga, GRID, max_steps=600, progress=False)
        good = (runs.status == lrsga.Status.CONVERGED) & (abs(runs.w - goal).max("coordinate") < 1e-2)
        rows.append([name, int(runs.steps.where(good).min()), solution.steps, *others, cost, f"{seconds:.1f}"])
    print_table(["game", "best cell", "tuned", "losses × 1e-3", "losses × 1e3", "evaluations to tune", "cold, s"], rows)


if __name__ == "__main__":
    main()
