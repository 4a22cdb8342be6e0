"""The one loop. Outside `jit` it runs in *legs*: short calls of compiled code, between which Python sees Ctrl-C."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from lrsga_jax._common.checks import MOST_STEPS, is_accelerated, is_traced
from lrsga_jax._common.linear import is_large, select
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.reason import Reason
from lrsga_jax._jaxpr.equations import is_plain
from lrsga_jax._jaxpr.tally import added
from lrsga_jax._jaxpr.xla import Compiled, Static
from lrsga_jax._optimizers.common import find_state
from lrsga_jax._optimizers.shaping import ShapingState
from lrsga_jax._solve.exact import ExactSolver, has_brief_steps
from lrsga_jax._solve.solution import Solution, Trace, joined, solution_of
from lrsga_jax._solve.solver import REVIEW_EVERY, Limits, Progress, Solver, State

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
    progress: Progress
    work: PyTree  # the rest of the solver's state
    start: jax.Array  # flat
    evaluations: jax.Array
    worst: jax.Array  # the coordinate that the last test found furthest off, or −1

    @property
    def is_unfinished(self) -> jax.Array:
        return self.progress.reason == Reason.RUNNING


def _advance(task: Task, run: Run, until: ArrayLike, in_bursts: bool = True) -> Run:
    """Take steps until the run ends, or has made `until` of them. Few steps at a time are not worth whole bursts."""
    solver, problem, limits = task

    def is_running(until: ArrayLike, run: Run) -> jax.Array:
        return solver.is_running(run.progress, limits) & (run.progress.steps < until)

    def step(run: Run) -> Run:
        (progress, work), evaluations = solver.step(problem, State(run.progress, run.work), limits)
        return run._replace(progress=progress, work=work, evaluations=added(run.evaluations, evaluations))

    def burst(run: Run) -> Run:
        review = (run.progress.steps // REVIEW_EVERY + 1) * REVIEW_EVERY
        goes_on = functools.partial(is_running, jnp.minimum(until, review))
        # A GPU waits for the host at each turn of an open loop. For a small run, steps that are dropped cost less.
        if in_bursts and is_accelerated() and not is_large(run) and is_plain(jax.make_jaxpr(step)(run)):
            run = jax.lax.fori_loop(0, REVIEW_EVERY, lambda _, run: select(goes_on(run), step(run), run), run)
        else:
            run = jax.lax.while_loop(goes_on, step, run)
        return run._replace(progress=solver.terminate(problem, run.progress, limits))

    def test(run: Run) -> Run:
        progress, worst, evaluations = solver.after_test(problem, run.progress, run.start, limits)
        return run._replace(progress=progress, worst=worst, evaluations=added(run.evaluations, evaluations))

    def conclude(run: Run) -> Run:
        run = run._replace(progress=solver.stopped(problem, run.progress, limits))
        if not solver.is_tested(limits):
            return run
        return jax.lax.cond(solver.awaits_test(problem, run.progress, limits), test, lambda run: run, run)

    def attempt(run: Run) -> Run:
        run = jax.lax.while_loop(functools.partial(is_running, until), burst if solver.has_rates else step, run)
        return jax.lax.cond(solver.is_running(run.progress, limits), lambda run: run, conclude, run)

    def goes_on(run: Run) -> jax.Array:
        return run.is_unfinished & ((run.progress.steps < until) | ~solver.is_running(run.progress, limits))

    return jax.lax.while_loop(goes_on, attempt, run)


@Compiled
def _begin(solver: Solver, problem: Problem) -> Run:
    (progress, work), evaluations = solver.init(problem, problem.join(problem.w0))
    run = Run(progress, work, problem.players.flatten(progress.x), jnp.int32(evaluations), jnp.int32(-1))
    return jax.tree.map(jnp.copy, run)  # its buffers are donated, so none may be the user's, or be there twice


def _solution(task: Task, run: Run) -> Solution:
    solver = task.solver
    shaping = find_state(run.work, ShapingState)
    return solution_of(
        task.problem,
        run.progress,
        run.worst,
        run.evaluations,
        note="" if solver.has_rates else f"The method was {solver.name}.",
        is_sampled=getattr(solver, "seed", None) is not None,
        rest=None if shaping is None else shaping.rest,
    )


def _in_legs(task: Task, run: Run, leg: Callable[[Run, int], tuple[Run, Solution]]) -> Solution:
    """Call `leg` with the step at which it must stop, until the run ends. Each leg's time sets the next one's steps."""
    most = max(1, _LEG_WORK // task.problem.players.dimension**3) if task.solver.is_dense else MOST_STEPS
    steps = 1
    while True:
        began = time.perf_counter()
        run, solution = leg(run, min(max(int(run.progress.steps), 0) + steps, MOST_STEPS))
        if int(run.progress.reason) != Reason.RUNNING:
            return solution
        took = max(time.perf_counter() - began, 1e-9)
        steps = min(most, max(1, int(steps * min(_LEG_GROWTH, _LEG_SECONDS / took))))


@functools.partial(Compiled, donated=(1,))
def _leg(task: Task, run: Run, until: int) -> tuple[Run, Solution]:
    run = _advance(task, run, until)
    return run, _solution(task, run)


def run_to_end(task: Task) -> Solution:
    """From the problem's start. The solution's `w` is the problem's x."""
    solver, problem, _ = task
    run = _begin(solver, problem)
    if is_traced((run, task)):
        return _leg(task, run, MOST_STEPS)[1]
    is_brief = isinstance(solver, ExactSolver) and has_brief_steps(problem.players.dimension, problem.game_gradient)
    return _in_legs(task, run, functools.partial(_leg.quick_to_compile(is_brief), task))


@Compiled
def _records(
    task: Task, run: Run, every: int, done: int, until: int, count: Static[int]
) -> tuple[Run, Solution, Trace]:
    """The next records, but not past the step `until`. One that is not reached holds step −1."""

    def record(run: Run, index: jax.Array) -> tuple[Run, Trace]:
        was_unfinished = run.is_unfinished
        due = jnp.where(index <= MOST_STEPS // every, index * every, MOST_STEPS)
        run = _advance(task, run, jnp.minimum(due, until), in_bursts=False)
        progress = run.progress
        is_reached = was_unfinished & ((progress.steps == due) | ~run.is_unfinished)
        residual = task.solver.observe(task.problem, State(progress, run.work)).residual
        return run, Trace(jnp.where(is_reached, progress.steps, -1), progress.x, residual)

    # A scan keeps the records out of the loop's carry, which `vmap` would copy each step.
    run, trace = jax.lax.scan(record, run, done + jnp.arange(count.value, dtype=jnp.int32))
    return run, _solution(task, run), trace


def run_with_trace(task: Task, every: int, max_steps: int) -> Solution:
    if is_traced(max_steps):
        raise TypeError("With record_every, max_steps sets the trace's length, so it must be a Python int.")
    slots = -(-max_steps // every) + 1
    run = _begin(task.solver, task.problem)
    if is_traced((run, task)):
        _, solution, trace = _records(task, run, every, 0, MOST_STEPS, Static(slots))
        return dataclasses.replace(solution, trace=jax.vmap(_blank_if_unreached)(trace))
    # Block by block, so that memory follows the run's length and not max_steps.
    count = min(slots, max(1, _BLOCK_NUMBERS // task.problem.players.dimension), _BLOCK_RECORDS)
    blocks: list[Trace] = []
    done = 0

    def leg(run: Run, until: int) -> tuple[Run, Solution]:
        nonlocal done
        run, solution, trace = _records(task, run, every, done, until, Static(count))
        block = jax.device_get(trace)
        blocks.append(jax.tree.map(lambda part: part[block.steps >= 0], block))
        done += len(blocks[-1].steps)
        return run, solution

    return dataclasses.replace(_in_legs(task, run, leg), trace=joined(blocks))


def _blank_if_unreached(record: Trace) -> Trace:
    w, residual = jax.tree.map(lambda x: jnp.where(record.steps >= 0, x, jnp.nan), (record.w, record.residual))
    return Trace(record.steps, w, residual)
