"""`solve`: one run of an optimizer on a game."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lrsga_jax._common.checks import MOST_STEPS, explaining_exhaustion, is_traced, whole_number
from lrsga_jax._game.constraints import Multipliers, named_leaves
from lrsga_jax._game.game import Game, check_game
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.points import checked_point
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve import sparse
from lrsga_jax._solve.choice import checked_seed, solver_for
from lrsga_jax._solve.derivative import differentiable
from lrsga_jax._solve.host.flat import FlatProblem
from lrsga_jax._solve.host.newton import NormalMap
from lrsga_jax._solve.loop import Task, run_to_end, run_with_trace
from lrsga_jax._solve.solution import Solution, Status, joined
from lrsga_jax._solve.solver import Limits

_LARGEST_RETRIED = 400  # variables and multipliers, since the search for a root is dense
_SECOND_TRY = "Play found no equilibrium from the start, so the run began again at a root that least squares found."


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
        optimizer: Any optax optimizer. `None` is the exact step, or `implicit_lrsga` if H is large and not sparse.
            The message names the method.
        w0: A start other than the game's. It is projected onto the strategy sets. A `Solution` brings its
            multipliers along, unless it has diverged.
        tol: With `None`, `CONVERGED` means that the point has passed the test of stationarity, whatever the method,
            the units and the precision. For an optimizer with rates, a number is a plain threshold on the residual
            instead. The exact step and `implicit_lrsga` must then reach that number and pass the test too.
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
    problem = _started(game, w0)
    solver = solver_for(game, problem, optimizer, noise)
    task = Task(solver, problem.differentiable() if solver.is_tested(limits) else problem, limits)

    def run_compiled(task: Task) -> Solution:
        with explaining_exhaustion("Use a smaller game, a larger record_every, or limited memory, such as memory=5."):
            return run_to_end(task) if every is None else run_with_trace(task, every, limits.max_steps)

    run = functools.partial(_with_scipy, run_compiled, every) if optimizer is None else run_compiled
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


def _with_scipy(run: Callable[[Task], Solution], every: int | None, task: Task) -> Solution:
    """Outside compiled code, the default solver has the host's help: for a sparse H, and for a second try."""
    _, problem, limits = task
    if is_traced((task, jax.lax.full((), 0))) or problem.derivative is Derivative.NONE:  # in `jit`, even 0 is traced
        return run(task)
    first = sparse.attempt(problem, limits, every, lambda: run(task))
    is_owned = problem.constraints is not None and problem.constraints.has_owners
    if not is_owned or problem.players.dimension > _LARGEST_RETRIED or int(first.status) < Status.DIVERGED:
        return first
    # A run that has stalled at the limit of its precision breaks no constraint, and has its answer.
    return _second_try(run, task, first) if first._ending.culprits.any() else first  # type: ignore[union-attr]


def _second_try(run: Callable[[Task], Solution], task: Task, first: Solution) -> Solution:
    """For a game with own constraints, where play fails for want of unequal multipliers.

    If two players own copies of one constraint, play moves both multipliers alike. So it can reach only one point of
    the continuum of equilibria, and there may be none with such multipliers. Least squares is drawn to any root, and
    needs none to be isolated. The run then begins again at that root, so its own test still decides.
    """
    solver, problem, limits = task
    flat = FlatProblem(problem)
    with np.errstate(all="ignore"):
        roots = NormalMap(flat).roots(flat.start[None]).points
    if not len(roots):
        return first
    steps = int(first.steps)
    at_root = problem.starting_at(problem.players.unflatten(jnp.asarray(roots[0])))
    second = run(Task(solver, at_root, limits._replace(max_steps=int(limits.max_steps) - steps)))
    trace = second.trace and second.trace._replace(steps=steps + 1 + second.trace.steps)
    return dataclasses.replace(
        second,
        steps=steps + 1 + second.steps,
        evaluations=first.evaluations + flat.batched.evaluations + second.evaluations,
        trace=first.trace and trace and joined([first.trace, trace]),
        _note=f"{second._note} {_SECOND_TRY}",
    )


def _started(game: Game, w0: PyTree) -> Problem:
    """At the game's w0, at another point, or warm, at an earlier solution with its multipliers.

    A cold start has multipliers of zero in the same place as a warm one's, so the two share compiled code.
    """
    is_warm = isinstance(w0, Solution)
    if is_warm and np.ndim(w0.status):
        raise ValueError(
            "w0 is a batch of solutions. Pick one with jax.tree.map(lambda x: x[i], solutions), or use vmap."
        )
    w = checked_point(game, w0.w, "w0.w") if is_warm else w0 if w0 is None else checked_point(game, w0, "w0")
    problem = Problem.of(game, w)
    constraints = problem.constraints
    if is_warm:
        _check_shapes((Multipliers(), Multipliers()) if constraints is None else constraints.examples, w0)
    if constraints is None:
        return problem
    start: jax.Array | np.ndarray = np.zeros(constraints.count, problem.primal.dtype)
    if is_warm:  # what a diverged run leaves means nothing, and is huge if its constraints could not hold
        earlier = constraints.from_users_form(w0.multipliers, w0.own_multipliers)
        where = jnp.where if is_traced((earlier, w0.status)) else np.where
        start = jax.lax.stop_gradient(where(w0.status != Status.DIVERGED, earlier, start))
    return dataclasses.replace(problem, constraints=dataclasses.replace(constraints, start=start))


def _check_shapes(examples: tuple[Multipliers, Multipliers], solution: Solution) -> None:
    wanted, found = (
        {name: np.shape(leaf) for name, leaf in named_leaves(*groups).items()}
        for groups in (examples, (solution.multipliers, solution.own_multipliers))
    )
    for name in wanted | found:
        if wanted.get(name) != found.get(name):
            here, there = (f"has shape {one[name]}" if name in one else "is absent" for one in (wanted, found))
            raise ValueError(
                f"w0 is the solution of a game with other constraints: {name} {here} in this game, and {there} in that "
                "one. To start from its strategies alone, pass w0=solution.w."
            )
