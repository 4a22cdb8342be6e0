"""One run of a given optimizer on a game."""

import dataclasses
from typing import Any

from lrsga_jax._common.checks import MOST_STEPS, is_traced, whole_number
from lrsga_jax._common.program import Program
from lrsga_jax._game.game import Game
from lrsga_jax._game.players import PyTree
from lrsga_jax._solve.derivative import differentiable
from lrsga_jax._solve.loop import run_to_end, run_with_trace
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.rule import Limits
from lrsga_jax._solve.step import Programs, check_optimizer, ends_defined, first_iterate, next_iterate, traced_once


def solve_with(game: Game, optimizer: Any, w0: PyTree, limits: Limits, record_every: int | None = None) -> Solution:
    check_optimizer(optimizer)
    every = None if record_every is None else whole_number(record_every, "record_every", 1, MOST_STEPS)
    game = traced_once(game, w0)
    start, iterate = Program.trace(lambda w: first_iterate(game, optimizer, w), w0)
    step, _ = Program.trace(lambda iterate: next_iterate(game, optimizer, iterate), iterate)
    defined, _ = Program.trace(lambda w: ends_defined(game, w), iterate.w)

    def run(inputs: tuple[Programs, PyTree, Any]) -> Solution:
        programs, w0, traced_limits = inputs
        if every is None:
            return run_to_end(programs, w0, traced_limits)
        return run_with_trace(programs, w0, Limits(traced_limits.tol, limits.max_steps), every)

    inputs = (Programs(start, step, defined), w0, limits)
    solution = differentiable(game, w0, run, inputs) if is_traced(inputs) else run(inputs)
    if is_traced(solution.status):
        return solution
    return dataclasses.replace(solution, status=Status(int(solution.status)))
