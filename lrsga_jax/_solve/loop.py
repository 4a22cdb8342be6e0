"""The one loop. Outside `jit` it runs in legs, short calls of compiled code between which Python sees Ctrl-C."""

import dataclasses
import functools
import operator
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lrsga_jax._common.checks import MOST_STEPS, is_traced
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.tally import added
from lrsga_jax._jaxpr.xla import Compiled, Static
from lrsga_jax._solve.result import Solution, Trace
from lrsga_jax._solve.solver import REVIEW_EVERY, Limits, Solver, State
from lrsga_jax._solve.sparse import SparseFirst

_BLOCK_NUMBERS, _BLOCK_RECORDS = 2**16, 1024  # the most of a trace that one leg fills
_LEG_SECONDS = 0.2
_LEG_WORK = 2**28  # operations of one leg, where steps differ widely in cost
_LEG_GROWTH = 16


class Task(NamedTuple):
    solver: Solver
    problem: Problem
    limits: Limits


class Run(NamedTuple):
    state: State
    evaluations: jax.Array

    def counted(self, state: State, evaluations: ArrayLike) -> "Run":
        return Run(state, added(self.evaluations, evaluations))


def _is_running(task: Task, run: Run) -> jax.Array:
    return task.solver.is_running(run.state.progress, task.limits)


def _advance(task: Task, run: Run, until: ArrayLike) -> Run:
    """Take steps until the run ends or has made `until` of them."""
    solver, problem, limits = task

    def goes_on(until: ArrayLike, run: Run) -> jax.Array:
        return _is_running(task, run) & (run.state.progress.steps < until)

    def step(run: Run) -> Run:
        return run.counted(*solver.step(problem, run.state))

    def steps_and_review(run: Run) -> Run:
        next_review = (jnp.maximum(run.state.progress.steps, 0) // REVIEW_EVERY + 1) * REVIEW_EVERY
        run = jax.lax.while_loop(functools.partial(goes_on, jnp.minimum(until, next_review)), step, run)
        progress, evaluations = solver.review(problem, run.state.progress, limits)
        return run.counted(run.state._replace(progress=progress), evaluations)

    return jax.lax.while_loop(functools.partial(goes_on, until), steps_and_review, run)


@Compiled
def _begin(solver: Solver, problem: Problem, multipliers: jax.Array | None = None) -> Run:
    # The run's buffers are donated, and the user's must not be.
    x0 = jax.tree.map(jnp.copy, problem.join(problem.w0, multipliers))
    state, evaluations = solver.init(problem, x0)
    return Run(state, jnp.asarray(evaluations, jnp.int32))


def _conclude(task: Task, run: Run, trace: Trace | None = None) -> Solution:
    solution = task.solver.result(task.problem, run.state, task.limits)
    return dataclasses.replace(solution, evaluations=run.evaluations, trace=trace)


@functools.partial(Compiled, donated=(1,))
def _leg(task: Task, run: Run, until: ArrayLike) -> tuple[Run, Solution, jax.Array]:
    run = _advance(task, run, until)
    return run, _conclude(task, run), _is_running(task, run)


class _Pace:
    """How many steps the next leg may take."""

    def __init__(self, task: Task) -> None:
        work = task.solver.work_of_a_step(task.problem)
        self.most = max(1, _LEG_WORK // work) if work else MOST_STEPS
        self.steps, self.began = 1, time.perf_counter()

    def update(self) -> None:
        """Call this when a leg has ended."""
        self.began, began = time.perf_counter(), self.began
        growth = min(_LEG_GROWTH, _LEG_SECONDS / max(self.began - began, 1e-9))
        self.steps = min(self.most, max(1, int(self.steps * growth)))


def run_to_end(task: Task, multipliers: jax.Array | None = None) -> Solution:
    """From the problem's start and the scaled `multipliers`. The solution's `w` is the problem's x."""
    if isinstance(task.solver, SparseFirst):
        return task.solver.run(
            *task[1:], multipliers, None, lambda other: run_to_end(task._replace(solver=other), multipliers)
        )
    run = _begin(task.solver, task.problem, multipliers)
    if is_traced((run, task)):
        return _leg(task, run, task.limits.max_steps)[1]
    leg = _leg.hasty(task.solver.is_brief(task.problem))
    pace, until = _Pace(task), 0
    while True:
        until = min(until + pace.steps, MOST_STEPS)
        run, solution, is_running = leg(task, run, until)
        if not is_running:
            return solution
        pace.update()


@Compiled
def _records(
    task: Task, run: Run, every: int, done: int, until: int, count: Static[int]
) -> tuple[Run, Solution, jax.Array]:
    """The next records, but not past the step `until`. One that is not reached holds step −1."""

    def record(run: Run, index: jax.Array) -> tuple[Run, Trace]:
        was_running = _is_running(task, run) | (index == 0)
        due = jnp.where(index <= MOST_STEPS // every, index * every, MOST_STEPS)
        run = _advance(task, run, jnp.minimum(due, until))
        progress = run.state.progress
        is_reached = was_running & ((progress.steps == due) | ~_is_running(task, run))
        residual = task.solver.observe(task.problem, run.state).residual
        return run, Trace(jnp.where(is_reached, progress.steps, -1), progress.x, residual)

    # A scan keeps the records out of the loop's carry, which `vmap` would copy each step.
    run, trace = jax.lax.scan(record, run, done + jnp.arange(count.value, dtype=jnp.int32))
    return run, _conclude(task, run, trace), _is_running(task, run)


def run_with_trace(task: Task, every: int, max_steps: int, multipliers: jax.Array | None = None) -> Solution:
    if is_traced(max_steps):
        raise TypeError("With record_every, max_steps sets the trace's length, so it must be a Python int.")
    if isinstance(task.solver, SparseFirst):
        return task.solver.run(
            *task[1:],
            multipliers,
            every,
            lambda other: run_with_trace(task._replace(solver=other), every, max_steps, multipliers),
        )
    slots = -(-max_steps // every) + 1
    run = _begin(task.solver, task.problem, multipliers)
    if is_traced((run, task)):
        solution = _records(task, run, every, 0, MOST_STEPS, Static(slots))[1]
        return dataclasses.replace(solution, trace=jax.vmap(_blank_if_unreached)(solution.trace))
    # Block by block, so that memory follows the run's length and not max_steps.
    count = min(slots, max(1, _BLOCK_NUMBERS // task.problem.players.dimension), _BLOCK_RECORDS)
    blocks: list[Trace] = []
    pace, done, is_running = _Pace(task), 0, jnp.array(True)
    while is_running:
        until = min(max(int(run.state.progress.steps), 0) + pace.steps, MOST_STEPS)
        run, solution, is_running = _records(task, run, every, done, until, Static(count))
        block = jax.device_get(solution.trace)
        blocks.append(jax.tree.map(operator.itemgetter(block.steps >= 0), block))
        done += len(blocks[-1].steps)
        pace.update()
    trace = jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), *blocks)
    return dataclasses.replace(solution, trace=trace)


def _blank_if_unreached(record: PyTree) -> Trace:
    w, residual = jax.tree.map(lambda x: jnp.where(record.steps >= 0, x, jnp.nan), (record.w, record.residual))
    return Trace(record.steps, w, residual)
