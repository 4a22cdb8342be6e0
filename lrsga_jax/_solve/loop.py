"""The one loop. Outside `jit` it runs in *legs*: short calls of compiled code, between which Python sees Ctrl-C."""

import dataclasses
import functools
import operator
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lrsga_jax._common.checks import MOST_STEPS, is_accelerated, is_traced
from lrsga_jax._common.linear import is_large, select
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.reason import Reason
from lrsga_jax._jaxpr.equations import is_plain
from lrsga_jax._jaxpr.tally import added
from lrsga_jax._jaxpr.xla import Compiled, Static
from lrsga_jax._optimizers.common import find_state
from lrsga_jax._optimizers.shaping import ShapingState
from lrsga_jax._solve.exact import ExactSolver, has_brief_steps
from lrsga_jax._solve.solution import Solution, Trace, solution_of
from lrsga_jax._solve.solver import REVIEW_EVERY, Limits, Solver, State

_BLOCK_NUMBERS = 2**16  # the most of a trace that one leg fills
_BLOCK_RECORDS = 1024
_LEG_SECONDS = 0.2
_LEG_WORK = 2**28  # operations of one leg, where steps differ widely in cost
_LEG_GROWTH = 16


class Task(NamedTuple):
    solver: Solver
    problem: Problem
    limits: Limits


class Run(NamedTuple):
    state: State
    start: jax.Array  # flat
    evaluations: jax.Array
    worst: jax.Array  # the coordinate that the last test found furthest off, or −1

    @property
    def is_unfinished(self) -> jax.Array:
        return self.state.progress.reason == int(Reason.RUNNING)


def _advance(task: Task, run: Run, until: ArrayLike | None, in_bursts: bool = True) -> Run:
    """Take steps until the run ends, or has made `until` of them. Few steps at a time are not worth whole bursts."""
    solver, problem, limits = task
    last = MOST_STEPS if until is None else until

    def is_running(until: ArrayLike, run: Run) -> jax.Array:
        return solver.is_running(run.state.progress, limits) & (run.state.progress.steps < until)

    def step(run: Run) -> Run:
        state, evaluations = solver.step(problem, run.state, limits)
        return run._replace(state=state, evaluations=added(run.evaluations, evaluations))

    def burst(run: Run) -> Run:
        review = (jnp.maximum(run.state.progress.steps, 0) // REVIEW_EVERY + 1) * REVIEW_EVERY
        goes_on = functools.partial(is_running, jnp.minimum(last, review))
        # A GPU waits for the host at each turn of an open loop. For a small run, steps that are dropped cost less.
        if in_bursts and is_accelerated() and not is_large(run) and is_plain(jax.make_jaxpr(step)(run)):
            run = jax.lax.fori_loop(0, REVIEW_EVERY, lambda _, run: select(goes_on(run), step(run), run), run)
        else:
            run = jax.lax.while_loop(goes_on, step, run)
        return run._replace(state=run.state._replace(progress=solver.terminate(problem, run.state.progress, limits)))

    def test(run: Run) -> Run:
        progress, worst, evaluations = solver.after_test(problem, run.state.progress, run.start, limits)
        return Run(run.state._replace(progress=progress), run.start, added(run.evaluations, evaluations), worst)

    def conclude(run: Run) -> Run:
        progress = solver.stopped(problem, run.state.progress, limits)
        run = run._replace(state=run.state._replace(progress=progress))
        if not solver.is_tested(limits):
            return run
        return jax.lax.cond(solver.awaits_test(problem, progress, limits), test, lambda run: run, run)

    def attempt(run: Run) -> Run:
        run = jax.lax.while_loop(functools.partial(is_running, last), burst if solver.has_rates else step, run)
        if until is None:
            return conclude(run)
        return jax.lax.cond(solver.is_running(run.state.progress, limits), lambda run: run, conclude, run)

    def goes_on(run: Run) -> jax.Array:
        return run.is_unfinished & ((run.state.progress.steps < last) | ~solver.is_running(run.state.progress, limits))

    return jax.lax.while_loop(goes_on, attempt, run)


@Compiled
def _begin(solver: Solver, problem: Problem) -> Run:
    state, evaluations = solver.init(problem, problem.join(problem.w0))
    run = Run(state, problem.players.flatten(state.progress.x), jnp.asarray(evaluations, jnp.int32), jnp.int32(-1))
    return jax.tree.map(jnp.copy, run)  # its buffers are donated, so none may be the user's, or be there twice


def _solution(task: Task, run: Run, trace: Trace | None = None) -> Solution:
    solver = task.solver
    shaping = find_state(run.state.work, ShapingState)
    return solution_of(
        task.problem,
        run.state.progress,
        run.worst,
        is_sampled=getattr(solver, "seed", None) is not None,
        rest=None if shaping is None else shaping.rest,
        evaluations=run.evaluations,
        trace=trace,
        _note="" if solver.has_rates else f"The method was {solver.name}.",
    )


@functools.partial(Compiled, donated=(1,))
def _leg(task: Task, run: Run, until: ArrayLike | None) -> tuple[Run, Solution, jax.Array]:
    run = _advance(task, run, until)
    return run, _solution(task, run), run.is_unfinished


class _Pace:
    """How many steps the next leg may take."""

    def __init__(self, task: Task) -> None:
        work = task.solver.work_of_a_step(task.problem)
        self.most = max(1, _LEG_WORK // work) if work else MOST_STEPS
        self.steps = 1
        self.began = time.perf_counter()

    def update(self) -> None:
        """Call this when a leg has ended."""
        took = time.perf_counter() - self.began
        self.began += took
        self.steps = min(self.most, max(1, int(self.steps * min(_LEG_GROWTH, _LEG_SECONDS / max(took, 1e-9)))))


def run_to_end(task: Task) -> Solution:
    """From the problem's start. The solution's `w` is the problem's x."""
    solver, problem, _ = task
    run = _begin(solver, problem)
    if is_traced((run, task)):
        return _leg(task, run, None)[1]
    leg = _leg.hasty(
        isinstance(solver, ExactSolver) and has_brief_steps(problem.players.dimension, problem.game_gradient)
    )
    pace = _Pace(task)
    until = 0
    while True:
        until = min(until + pace.steps, MOST_STEPS)
        run, solution, is_unfinished = leg(task, run, until)
        if not is_unfinished:
            return solution
        pace.update()


@Compiled
def _records(
    task: Task, run: Run, every: int, done: int, until: int, count: Static[int]
) -> tuple[Run, Solution, jax.Array]:
    """The next records, but not past the step `until`. One that is not reached holds step −1."""

    def record(run: Run, index: jax.Array) -> tuple[Run, Trace]:
        was_unfinished = run.is_unfinished
        due = jnp.where(index <= MOST_STEPS // every, index * every, MOST_STEPS)
        run = _advance(task, run, jnp.minimum(due, until), in_bursts=False)
        progress = run.state.progress
        is_reached = was_unfinished & ((progress.steps == due) | ~run.is_unfinished)
        residual = task.solver.observe(task.problem, run.state).residual
        return run, Trace(jnp.where(is_reached, progress.steps, -1), progress.x, residual)

    # A scan keeps the records out of the loop's carry, which `vmap` would copy each step.
    run, trace = jax.lax.scan(record, run, done + jnp.arange(count.value, dtype=jnp.int32))
    return run, _solution(task, run, trace), run.is_unfinished


def run_with_trace(task: Task, every: int, max_steps: int) -> Solution:
    if is_traced(max_steps):
        raise TypeError("With record_every, max_steps sets the trace's length, so it must be a Python int.")
    slots = -(-max_steps // every) + 1
    run = _begin(task.solver, task.problem)
    if is_traced((run, task)):
        solution = _records(task, run, every, 0, MOST_STEPS, Static(slots))[1]
        return dataclasses.replace(solution, trace=jax.vmap(_blank_if_unreached)(solution.trace))
    # Block by block, so that memory follows the run's length and not max_steps.
    count = min(slots, max(1, _BLOCK_NUMBERS // task.problem.players.dimension), _BLOCK_RECORDS)
    blocks: list[Trace] = []
    pace = _Pace(task)
    done = 0
    while run.is_unfinished:
        until = min(max(int(run.state.progress.steps), 0) + pace.steps, MOST_STEPS)
        run, solution, _ = _records(task, run, every, done, until, Static(count))
        block = jax.device_get(solution.trace)
        blocks.append(jax.tree.map(operator.itemgetter(block.steps >= 0), block))
        done += len(blocks[-1].steps)
        pace.update()
    return dataclasses.replace(
        solution, trace=jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), *blocks)
    )


def _blank_if_unreached(record: Any) -> Trace:
    w, residual = jax.tree.map(lambda x: jnp.where(record.steps >= 0, x, jnp.nan), (record.w, record.residual))
    return Trace(record.steps, w, residual)
