"""The one loop, and its trace."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import MOST_STEPS, is_traced
from lrsga_jax._common.program import Program
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._solve import rule
from lrsga_jax._solve.result import Solution, Trace
from lrsga_jax._solve.step import Iterate, Programs

_BLOCK_NUMBERS = 2**16


class Run(NamedTuple):
    iterate: Iterate
    progress: rule.Progress


def _advance(step: Program, run: Run, limits: rule.Limits, until: jax.typing.ArrayLike) -> Run:
    """Take steps until the run ends or has made `until` of them."""

    def to_next_audit(run: Run) -> Run:
        audit_step = (run.progress.steps // rule.AUDIT_EVERY + 1) * rule.AUDIT_EVERY
        run = jax.lax.while_loop(functools.partial(goes_on, until=jnp.minimum(until, audit_step)), one_step, run)
        due = (run.progress.steps == audit_step) & rule.is_running(run.progress, limits)
        audited = rule.audit(run.progress, run.iterate.w)
        return Run(run.iterate, jax.tree.map(functools.partial(jnp.where, due), audited, run.progress))

    def one_step(run: Run) -> Run:
        iterate = step(run.iterate)
        return Run(iterate, rule.count_step(run.progress, iterate))

    def goes_on(run: Run, until: jax.typing.ArrayLike = until) -> jax.Array:
        return rule.is_running(run.progress, limits) & (run.progress.steps < until)

    return jax.lax.while_loop(goes_on, to_next_audit, run)


@jax.jit
def _begin(start: Program, w0: PyTree) -> Run:
    iterate = start(w0)
    return Run(iterate, rule.begin(iterate))


@jax.jit
def _conclude(defined: Program, run: Run, limits: rule.Limits) -> Solution:
    w, progress = run.iterate.w, run.progress
    return Solution(w, rule.status_of(progress, w, limits, defined(w)), progress.steps, progress.residual)


@jax.jit
def run_to_end(programs: Programs, w0: PyTree, limits: rule.Limits) -> Solution:
    start, step, defined = programs
    return _conclude(defined, _advance(step, _begin(start, w0), limits, limits.max_steps), limits)


@functools.partial(jax.jit, static_argnames="count")
def _record(step: Program, run: Run, limits: rule.Limits, every: int, done: int, count: int) -> tuple[Run, Trace]:
    """The next `count` records. A scan keeps them out of the loop's carry, which `vmap` would copy each step."""

    def one_record(run: Run, index: jax.Array) -> tuple[Run, Trace]:
        wanted = rule.is_running(run.progress, limits) | (index == 0)
        run = _advance(step, run, limits, jnp.where(index <= MOST_STEPS // every, index * every, MOST_STEPS))
        w, residual = jax.tree.map(lambda x: jnp.where(wanted, x, jnp.nan), (run.iterate.w, run.progress.residual))
        return run, Trace(jnp.where(wanted, run.progress.steps, -1), w, residual)

    return jax.lax.scan(one_record, run, done + jnp.arange(count))


def run_with_trace(programs: Programs, w0: PyTree, limits: rule.Limits, every: int) -> Solution:
    if is_traced(limits.max_steps):
        raise TypeError("With record_every, max_steps sets the trace's length, so it must be a Python int.")
    start, step, defined = programs
    slots = -(-limits.max_steps // every) + 1
    run = _begin(start, w0)
    if is_traced((run, step, limits)):
        run, trace = _record(step, run, limits, every, 0, slots)
    else:
        # Block by block, so that memory follows the run's length and not max_steps.
        count = min(slots, max(1, _BLOCK_NUMBERS // Players.of(w0).dimension), 1024)
        blocks: list[Trace] = []
        while not blocks or rule.is_running(run.progress, limits):
            run, block = _record(step, run, limits, every, len(blocks) * count, count)
            blocks.append(jax.device_get(block))
        used = sum(np.count_nonzero(block.steps >= 0) for block in blocks)
        trace = jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)[:used]), *blocks)
    end = _conclude(defined, run, limits)
    return Solution(end.w, end.status, end.steps, end.residual, trace)
