"""`solve`: one run of an optimizer on a game."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from lrsga_jax._common.checks import MOST_STEPS, explaining_exhaustion, is_traced, whole_number
from lrsga_jax._common.program import Program, call, full_precision
from lrsga_jax._game.constraints import Extension, extended, field_of
from lrsga_jax._game.field import Field
from lrsga_jax._game.game import Game, check_game
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.points import checked_point
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._solve.derivative import differentiable
from lrsga_jax._solve.loop import run_to_end, run_with_trace
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.rule import Limits
from lrsga_jax._solve.step import Programs, check_optimizer, ends_defined, first_iterate, next_iterate

_LARGEST_DENSE = 1200
_MEMORY = 20


def solve(
    game: Game,
    optimizer: Any = None,
    *,
    w0: PyTree = None,
    tol: float | None = None,
    max_steps: int = 100_000,
    record_every: int | None = None,
) -> Solution:
    """Find a stationary point of a game, in one run. It works under `jit`, `vmap` and `grad`.

    With shared constraints it finds the variational equilibrium, where all players face the same multipliers.
    Derivatives of `.w` and `.multipliers` are those of the equilibrium, with respect to the game's `args` and to
    whatever its functions close over. They are NaN if the run did not converge or the equilibrium is not isolated.

    Args:
        game: The game.
        optimizer: Any optax optimizer. `None` is `implicit_lrsga`, with limited memory past 1200 variables.
        w0: A start other than the game's. It is projected onto the strategy sets.
        tol: The residual at which to stop. `None` is 1e-6, except that the implicit step also counts it as
            `CONVERGED` when the precision allows no better. With a number, `CONVERGED` implies `residual <= tol`.
            Either way, the implicit step goes on until w has settled too.
        max_steps: The most updates to make.
        record_every: Keep every n-th iterate, and the last, in `.trace`. Under `jit` or `vmap` the trace
            has a slot for each record that `max_steps` allows.

    Example:
        >>> solution = lrsga.solve(lrsga.games.paper())
        >>> solution.status.name, bool(solution.residual <= 1e-6), int(solution.evaluations) < 30
        ('CONVERGED', True, True)
    """
    check_game(game)
    start = game.w0 if w0 is None else checked_point(game, w0, "w0")
    limits = Limits.checked(tol, max_steps)
    every = None if record_every is None else whole_number(record_every, "record_every", 1, MOST_STEPS)
    played, start, extension = extended(game, start)
    field = field_of(played, extension).traced(start)
    programs = _default_programs(field, start) if optimizer is None else _traced_programs(field, optimizer, start)

    def run(inputs: tuple[Programs, PyTree, Limits]) -> Solution:
        programs, w0, traced_limits = inputs
        with explaining_exhaustion("Use a smaller game, a larger record_every, or limited memory, such as memory=5."):
            if every is None:
                return run_to_end(programs, w0, traced_limits)
            return run_with_trace(programs, w0, traced_limits._replace(max_steps=limits.max_steps), every)

    inputs = (programs, start, limits)
    solution = (
        differentiable(field, start, run, inputs, Players.of(game.w0).dimension) if is_traced(inputs) else run(inputs)
    )
    if extension is not None:
        solution = _with_multipliers(solution, extension)
    if is_traced(solution.status):
        return solution
    return dataclasses.replace(solution, status=Status(int(solution.status)))


def _with_multipliers(solution: Solution, extension: Extension) -> Solution:
    """From a solution of the extended game to one of the user's."""

    def parts(x: PyTree, path: PyTree) -> tuple[Any, ...]:
        strategies = None if path is None else jax.vmap(extension.part)(path)[0]
        return extension.part(x)[0], extension.multipliers(x), extension.breach(jax.lax.stop_gradient(x)), strategies

    inputs = solution.w, solution.trace and solution.trace.w
    with full_precision():
        program, _ = Program.trace(parts, *inputs)
    w, multipliers, breach, path = program(*inputs) if is_traced((program, inputs)) else call(program, *inputs)
    trace = solution.trace and solution.trace._replace(w=path)
    return dataclasses.replace(solution, w=w, trace=trace, multipliers=multipliers, _breach=breach)


def _traced_programs(field: Field, optimizer: Any, w0: PyTree) -> Programs:
    check_optimizer(optimizer)
    start, iterate = Program.trace(lambda w: first_iterate(field, optimizer, w), w0)
    step, _ = Program.trace(lambda iterate: next_iterate(field, optimizer, iterate), iterate)
    return Programs(start, step, Partial(ends_defined, field))


def _default_programs(field: Field, w0: PyTree) -> Programs:
    """This optimizer never changes, so only the game has to be traced to know the code."""
    start, step = _default_functions(None if Players.of(w0).dimension <= _LARGEST_DENSE else _MEMORY)
    return Programs(Partial(start, field), Partial(step, field, _slope(field, w0)), Partial(ends_defined, field))


@functools.cache
def _default_functions(memory: int | None) -> tuple[Callable[..., Any], Callable[..., Any]]:
    optimizer = implicit_lrsga(memory=memory)
    return (
        lambda field, w: first_iterate(field, optimizer, w),
        lambda field, _, iterate: next_iterate(field, optimizer, iterate),
    )


def _slope(field: Field, w: PyTree) -> Program | None:
    """The step differentiates the projection, so the rules for that are part of its code too."""
    if field.projection is None:
        return None
    try:
        return Program.trace(lambda w, move: jax.jvp(field.project, (w,), (move,)), w, w)[0]
    except (TypeError, ValueError, NotImplementedError):  # it has no derivative
        return None
