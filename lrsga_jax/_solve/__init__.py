"""`solve`: one run of an optimizer on a game."""

import dataclasses

import jax
import optax

from lrsga_jax._common.checks import MOST_STEPS, explaining_exhaustion, is_traced, whole_number
from lrsga_jax._game.game import Game, check_game
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve.choice import default_solver, solver_for
from lrsga_jax._solve.derivative import differentiable
from lrsga_jax._solve.loop import Task, run_to_end, run_with_trace
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.sampled import checked_seed
from lrsga_jax._solve.second_try import with_second_try
from lrsga_jax._solve.solver import Limits
from lrsga_jax._solve.start import started


def solve(
    game: Game,
    optimizer: optax.GradientTransformation | None = None,
    *,
    w0: PyTree = None,
    tol: float | None = None,
    max_steps: int = 100_000,
    record_every: int | None = None,
    seed: int | None = 0,
) -> Solution:
    """Find a stationary point of a game, in one run. It works under `jit`, `vmap` and `grad`.

    With shared constraints it finds the variational equilibrium, where all players face the same multipliers.
    Derivatives of `.w` and the multipliers are those of the equilibrium, with respect to the game's `args` and to
    whatever its functions close over. They are NaN if the run did not converge or the equilibrium is not isolated.

    Args:
        game: The game.
        optimizer: Any optax optimizer. `None` is the exact step, or `implicit_lrsga` if JAX has no true derivative
            of F, or H is large and not sparse. The message names the method.
        w0: A start other than the game's. It is projected onto the strategy sets. A `Solution` brings its
            multipliers along, unless it has diverged.
        tol: The residual at which to stop. `None` is 1e-6, except that those two methods also count it as
            `CONVERGED` when the precision allows no better. With a number, `CONVERGED` implies `residual <= tol`.
            Either way, they go on until w has settled, and a test of stationarity has passed.
        max_steps: The most updates to make.
        record_every: Keep every n-th iterate, and the last, in `.trace`. Under `jit` or `vmap` the trace
            has a slot for each record that `max_steps` allows.
        seed: For an optimizer on a game with `sample`. Update k, from 0, sees the sample of the key
            `jax.random.fold_in(jax.random.key(seed), k)`. `None` runs on the exact game, as does `solve(game)`.

    Example:
        >>> solution = lrsga.solve(lrsga.games.paper())
        >>> solution.status.name, bool(solution.residual <= 1e-6), int(solution.steps) < 10
        ('CONVERGED', True, True)
    """
    check_game(game)
    limits = Limits.checked(tol, max_steps)
    every = None if record_every is None else whole_number(record_every, "record_every", 1, MOST_STEPS)
    noise = None if seed is None else checked_seed(seed)
    problem = started(game, w0)
    solver, problem = default_solver(problem) if optimizer is None else solver_for(game, problem, optimizer, noise)
    task = Task(with_second_try(solver, problem) if optimizer is None else solver, problem, limits)

    def run(task: Task) -> Solution:
        with explaining_exhaustion("Use a smaller game, a larger record_every, or limited memory, such as memory=5."):
            return run_to_end(task) if every is None else run_with_trace(task, every, limits.max_steps)

    solution = differentiable(run, task) if is_traced(task) else run(task)
    if problem.constraints is not None:
        solution = _for_the_user(problem, solution)
    if is_traced(solution.status):
        return solution
    return dataclasses.replace(solution, status=Status(int(solution.status)))


@Compiled
def _for_the_user(problem: Problem, solution: Solution) -> Solution:
    """With x split into the strategies and the multipliers."""
    w, multipliers, own_multipliers = problem.to_user(solution.w)
    trace = solution.trace and solution.trace._replace(w=jax.vmap(problem.split)(solution.trace.w)[0])
    return dataclasses.replace(solution, w=w, trace=trace, multipliers=multipliers, own_multipliers=own_multipliers)
