"""`solve`: the loop of `_solve`, with rates from `tune` when no optimizer is given."""

import dataclasses
from typing import Any

from lrsga_jax._game.game import Game, check_game, checked_point
from lrsga_jax._game.players import PyTree
from lrsga_jax._solve import solve_with
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.rule import Limits
from lrsga_jax._tune import tune_and_solve


def solve(
    game: Game,
    optimizer: Any = None,
    *,
    w0: PyTree = None,
    tol: float = 1e-6,
    max_steps: int = 100_000,
    record_every: int | None = None,
) -> Solution:
    """Run an optimizer on a game until the residual falls to `tol`.

    With an optimizer, `solve` works under `jit` and `vmap`. Derivatives of `.w` are those of the
    equilibrium, with respect to the game's `args` and to whatever its functions close over. They are NaN
    if the run did not converge or the equilibrium is not isolated.

    Args:
        game: The game.
        optimizer: Any optax optimizer. With `None`, `tune` picks the rates of MultiLRSGA first.
        w0: A start other than the game's. It is projected onto the strategy sets.
        tol: The residual at which to stop. It is absolute, so scale it with the losses.
        max_steps: The most updates to make.
        record_every: Keep every n-th iterate, and the last, in `.trace`. Under `jit` or `vmap` the trace
            has a slot for each record that `max_steps` allows.

    Example:
        >>> solution = lrsga.solve(lrsga.games.paper())
        >>> solution.status.name, bool(solution.residual <= 1e-6)
        ('CONVERGED', True)
    """
    check_game(game)
    start = game.w0 if w0 is None else checked_point(game, w0, "w0")
    limits = Limits.checked(tol, max_steps)
    if optimizer is not None:
        return solve_with(game, optimizer, start, limits, record_every)
    tuning, solution = tune_and_solve(game, start, limits)
    if record_every is None:
        return solution
    return dataclasses.replace(solve_with(game, tuning.optimizer, start, limits, record_every), _note=tuning.message)
