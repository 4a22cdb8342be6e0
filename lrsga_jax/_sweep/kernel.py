"""The compiled part of a sweep: a *tile* of *lanes* works through a *queue* of runs.

Runs differ in length by factors of a hundred, so under `vmap` most of a batch would wait for its slowest member. Here
the lanes take a *burst* of `REVIEW_EVERY` steps at a time. Once enough runs have ended, their lanes hand in the results
and load the next runs of the queue. Until then such a lane goes on with the plain arithmetic, since masking the
optimizer's state costs more than that, and only what it reports is frozen.

With noise or `track`, some steps are followed by costly work: a check on the exact game, or the user's function. There
the lanes keep *in step*: all start together, so that they get to those steps together.

The kernel only stops runs. The test of stationarity, which gives their status, is compiled apart: see `tested`.

XLA compiles each distinct fused operation for some 20 ms, and equal ones once. So masks are carried from loop to
loop, which keeps their arithmetic out of the operations that they steer, and whatever the host can work out, it does.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import select
from lrsga_jax._game.players import PyTree
from lrsga_jax._jaxpr import entries
from lrsga_jax._jaxpr.batching import CPU_OPTIONS, Form, if_wanted, over_lanes
from lrsga_jax._jaxpr.equations import largest_array
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._jaxpr.xla import Compiled, Static, known_options
from lrsga_jax._solve.exact import has_brief_steps
from lrsga_jax._solve.solver import REVIEW_EVERY, Aims, Limits
from lrsga_jax._sweep import trend
from lrsga_jax._sweep.lane import End, Lane, Runner
from lrsga_jax._sweep.observables import Curves, Record
from lrsga_jax._sweep.request import Point
from lrsga_jax._sweep.variant import SEED

IDLE_SHARE = 16  # one lane in this many may wait, since a refill costs as much as several steps
_TEST_WORK = 2**22  # of the runs that are tested together, which bounds their memory and the wait after Ctrl-C
_FUSED_STEPS = 4  # in one turn of the loop. More would save kernels, and take as much longer to compile.
_MOST_FUSED = 1000  # operations of a step. At 1200 it takes 26 s to compile, and saves little memory traffic.


@dataclasses.dataclass(frozen=True)
class Tiling:
    lanes: int
    queue: int  # its length in compiled code
    form: Form


class Queue(NamedTuple):
    """Runs along the first axis, padded to the tiling's length."""

    points: dict[str, Any]
    starts: Any
    aims: Aims
    length: Any  # without the padding


class Tile(NamedTuple):
    """All that changes while a queue is worked through."""

    lanes: Lane
    runs: Any  # each lane's place in the queue; past the end when it is idle
    fresh: Any  # the lanes that have yet to load their runs
    spans: Any  # of the trend's windows
    finished: Any  # the count of runs that have been handed in
    # The results, with a row for each run of the queue:
    counts: Any
    reals: Any
    curves: Curves | None


class Outcome(NamedTuple):
    """NumPy arrays, with a row for each run."""

    end: End
    curves: Curves | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kernel:
    """A runner's functions for one lane, applied to a whole tile."""

    runner: Runner
    limits: Limits
    tiling: Tiling = dataclasses.field(metadata={"static": True})
    record: Record | None = None

    @property
    def is_fused(self) -> bool:
        return self.tiling.form is Form.FUSED

    @property
    def unrolled(self) -> int:
        return _FUSED_STEPS if self.is_fused else 1

    def transposed(self, rows: PyTree) -> PyTree:
        """From a row for each lane to the tile's own layout, or back."""
        return jax.tree.map(jnp.transpose, rows) if self.tiling.form is Form.LANES_LAST else rows

    def are_running(self, lanes: Lane, among: jax.Array) -> jax.Array:
        solver, _ = self.runner.setup.build.shapes
        return among & solver.is_running(lanes.state.progress, self.runner.within(self.limits, lanes))

    def load(self, lanes: Lane, fresh: jax.Array, given: tuple[Point, jax.Array, Aims]) -> Lane:
        def one(lane: Lane, is_fresh: jax.Array, *given: PyTree) -> Lane:
            loaded = select(is_fresh, self.runner.load(*given), entries.join(lane))
            return entries.split(loaded) if self.is_fused else loaded

        return over_lanes(
            one, self.tiling.form, fresh, lanes, fresh, *self.transposed(given), updates=True, is_rare=True
        )

    def step(self, spans: jax.Array, lanes: Lane, running: jax.Array) -> tuple[Lane, jax.Array]:
        return self._moved(functools.partial(self.runner.step, self.limits, spans), lanes, running, is_rare=False)

    def review(self, lanes: Lane, running: jax.Array) -> tuple[Lane, jax.Array]:
        return self._moved(functools.partial(self.runner.review, self.limits), lanes, running, is_rare=True)

    def _moved(
        self, function: Callable[[Lane, jax.Array], Lane], lanes: Lane, running: jax.Array, is_rare: bool
    ) -> tuple[Lane, jax.Array]:
        """The lanes after the function, and those that still run."""
        if self.is_fused:
            lanes = jax.vmap(entries.by_entries(function, _MOST_FUSED))(lanes, running)
        else:
            lanes = over_lanes(function, self.tiling.form, running, lanes, running, updates=True, is_rare=is_rare)
        return lanes, self.are_running(lanes, running)

    def read(self, function: Callable[[Lane], PyTree], lanes: Lane, wanted: jax.Array) -> PyTree:
        """What the function gives for the wanted lanes, with a row for each lane."""
        found = over_lanes(lambda lane: function(entries.join(lane)), self.tiling.form, wanted, lanes, is_rare=True)
        return self.transposed(found)


def compiled_advance(form: Form) -> Compiled[Tile]:
    return Compiled(advance, donated=(1,), options=known_options(CPU_OPTIONS) if form is Form.LANES_LAST else ())


@Compiled
def _after_tests(runner: Runner, limits: Limits, form: Static[Form], live: jax.Array, rows: tuple) -> PyTree:
    return over_lanes(functools.partial(runner.after_test, limits), form.value, live, *rows, is_rare=True)


def tested(kernel: Kernel, queue: Queue, end: End, rows: np.ndarray) -> Iterator[tuple]:
    """`Runner.after_test` for these rows of a queue and of its ends. Without rows it only compiles.

    It yields each batch of the rows, followed by their results.
    """
    size = end.w.shape[1]
    gradient = kernel.runner.setup.build.shapes[1].game_gradient
    work = size * largest_array(gradient.code) + size**3  # of H and its factors
    width = int(np.clip(_TEST_WORK // work, 1, kernel.tiling.lanes))
    form = Static(Form.LANES_FIRST if kernel.tiling.form.is_for_cpu else Form.PLAIN)
    after_tests = _after_tests.hasty(has_brief_steps(size, gradient))
    for first in range(0, max(len(rows), 1), width):
        batch = rows[first : first + width]
        given = jax.tree.map(operator.itemgetter(np.resize(batch, width)), (*queue[:3], end))
        found = after_tests(kernel.runner, kernel.limits, form, np.arange(width) < len(batch), given)
        yield batch, *jax.tree.map(operator.itemgetter(slice(len(batch))), jax.device_get(found))


def lowered(kernel: Kernel, queue: Queue, sharding: jax.sharding.Sharding) -> jax.stages.Lowered:
    """`advance`, with its arguments placed as in the real call, so that this call compiles nothing more."""

    def placed(array: Any) -> jax.ShapeDtypeStruct:
        like = jax.typeof(array)
        return jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=like.weak_type, sharding=sharding)

    arguments = (*jax.tree.map(placed, (kernel, empty_tile(kernel, queue), queue)), 1)
    with full_precision():
        return compiled_advance(kernel.tiling.form).jitted(*arguments).lower(*arguments)


def advance(kernel: Kernel, tile: Tile, queue: Queue, bursts: Any) -> Tile:
    """Work until the queue is finished, or for `bursts` bursts, so that the host can be interrupted."""

    def has_work(carry: tuple[Tile, jax.Array]) -> jax.Array:
        tile, bursts = carry
        return (tile.finished < queue.length) & (bursts > 0)

    return jax.lax.while_loop(has_work, lambda carry: _round(kernel, queue, *carry), (tile, bursts))[0]


class _Bursting(NamedTuple):
    tile: Tile
    running: jax.Array  # a mask of the lanes
    bursts_left: jax.Array


def _round(kernel: Kernel, queue: Queue, tile: Tile, bursts: jax.Array) -> tuple[Tile, jax.Array]:
    """Load the fresh lanes, run until enough of them have ended, and hand those in."""
    width = kernel.tiling.lanes
    in_step = SEED in queue.points or kernel.runner.track is not None
    busy = tile.runs < queue.length
    given = jax.tree.map(lambda x: x.at[tile.runs].get(mode="clip", wrap_negative_indices=False), queue[:3])

    def loaded() -> Lane:
        return kernel.load(tile.lanes, tile.fresh & busy, given)

    lanes = jax.lax.cond(tile.fresh.any(), loaded, lambda: tile.lanes) if in_step else loaded()
    can_refill = (queue.length - tile.finished > width) & (not in_step)
    too_few = jnp.where(can_refill, width - 1 - width // IDLE_SHARE, 0)
    take_steps = _steps_to_next_record if in_step and kernel.record is not None else _whole_burst

    def goes_on(now: _Bursting) -> jax.Array:
        return (now.running.sum(dtype=jnp.int32) > too_few) & (now.bursts_left > 0)

    def burst(now: _Bursting) -> _Bursting:
        tile = take_steps(kernel, now.tile, now.running)
        lanes, running = kernel.review(tile.lanes, now.running)
        return _Bursting(tile._replace(lanes=lanes), running, now.bursts_left - 1)

    start = _Bursting(tile._replace(lanes=lanes), kernel.are_running(lanes, busy), bursts)
    tile, running, bursts = jax.lax.while_loop(goes_on, burst, start)
    ended = busy & ~(running.any() if in_step else running)

    def results() -> tuple[jax.Array, jax.Array]:
        return kernel.read(lambda lane: _packed(kernel.runner.end(kernel.limits, lane)), tile.lanes, ended)

    counts, reals = if_wanted(ended.any(), results) if in_step else results()
    rows = jnp.where(ended, tile.runs, kernel.tiling.queue)
    ranks = jnp.cumsum(ended, dtype=jnp.int32)
    tile = tile._replace(
        runs=jnp.where(ended, tile.finished + ranks + (width - 1), tile.runs),
        fresh=ended,
        finished=tile.finished + ranks[-1],
        counts=tile.counts.at[rows].set(counts, mode="drop", wrap_negative_indices=False),
        reals=tile.reals.at[rows].set(reals, mode="drop", wrap_negative_indices=False),
    )
    return tile, bursts


def _whole_burst(kernel: Kernel, tile: Tile, running: jax.Array) -> Tile:
    """`REVIEW_EVERY` steps. The residual is kept at each, and those that `record` asks for are picked afterwards."""
    record = kernel.record

    def passing(lanes: Lane) -> Curves | None:
        return None if record is None else Curves(lanes.state.progress.residual, kernel.runner.evaluations(lanes))

    def step(carry: tuple[Lane, jax.Array], _: None) -> tuple[tuple[Lane, jax.Array], Curves | None]:
        lanes, running = carry
        return kernel.step(tile.spans, lanes, running), passing(lanes)

    (lanes, _), passed = jax.lax.scan(step, (tile.lanes, running), length=REVIEW_EVERY, unroll=kernel.unrolled)
    if record is None or tile.curves is None:
        return tile._replace(lanes=lanes)
    passed = jax.tree.map(lambda rows, last: jnp.concatenate([rows, last[None]]), passed, passing(lanes))
    curves = record.write(tile.curves, tile.runs, tile.lanes.state.progress.steps, lanes.state.progress.steps, passed)
    return tile._replace(lanes=lanes, curves=curves)


def _steps_to_next_record(kernel: Kernel, tile: Tile, running: jax.Array) -> Tile:
    """For lanes in step: observe them if a record is due, and go on to the next record or review."""
    record = kernel.record
    assert record is not None and tile.curves is not None
    steps = tile.lanes.state.progress.steps
    slots = record.slots(steps)
    is_due = running & (record.step_in(slots) == steps)
    found = if_wanted(is_due.any(), lambda: kernel.read(kernel.runner.observe, tile.lanes, is_due))
    to_record = record.step_in(slots + is_due.astype(slots.dtype)) - steps
    to_review = REVIEW_EVERY - steps % REVIEW_EVERY
    until = steps + jnp.where(running, jnp.minimum(to_record, to_review), REVIEW_EVERY).min()

    def step(_: jax.Array, carry: tuple[Lane, jax.Array]) -> tuple[Lane, jax.Array]:
        lanes, running = kernel.step(tile.spans, *carry)
        return lanes, running & (lanes.state.progress.steps < until)

    def stride(carry: tuple[Lane, jax.Array]) -> tuple[Lane, jax.Array]:
        """A loop of known length needs no word from the host. Only lanes that `track` keeps whole can wait here."""
        return jax.lax.fori_loop(0, record.stride, step, carry, unroll=kernel.unrolled)

    lanes, _ = jax.lax.while_loop(lambda carry: carry[1].any(), stride, (tile.lanes, running))
    return tile._replace(lanes=lanes, curves=tile.curves.written(tile.runs, slots, is_due, found))


def _packed(end: End) -> tuple[jax.Array, jax.Array]:
    """Two arrays to hand in, and not one for each field."""
    reals = [jnp.stack([end.residual, end.first_residual, end.error, end.update_length]), end.kept, end.tracked, end.w]
    return jnp.stack([end.reason, end.steps, end.evaluations]), jnp.concatenate(jax.tree.leaves(reals))


def outcome(kernel: Kernel, tile: Tile, length: int) -> Outcome:
    counts, reals, curves = jax.tree.map(lambda x: np.asarray(x)[:length], (tile.counts, tile.reals, tile.curves))
    scalars, kept, tracked, w = np.hsplit(reals, np.cumsum([4, trend.KEPT, _tracked_count(kernel.runner)]))
    return Outcome(End._make([*counts.T, *scalars.T, kept, w, tracked]), curves)


def _tracked_count(runner: Runner) -> int:
    return 0 if runner.track is None else len(runner.track.shapes)


def _blank_lane(runner: Runner, queue: Queue) -> Lane:
    """The shapes of one."""
    point, start = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (queue.points, queue.starts))
    scales, state, evaluations = runner.setup.first_shapes(point, start)
    kept = jax.ShapeDtypeStruct((trend.KEPT,), state.progress.residual.dtype)
    return Lane._make([point, scales, state, evaluations, kept, start if _tracked_count(runner) else None])


def empty_tile(kernel: Kernel, queue: Queue) -> Tile:
    """A tile that `advance` loads with the first runs. It is made by NumPy, which compiles nothing."""
    tiling = kernel.tiling
    lane = _blank_lane(kernel.runner, queue)
    real = lane.kept.dtype
    tracked = _tracked_count(kernel.runner)
    width = 4 + trend.KEPT + tracked + sum(x.size for x in jax.tree.leaves(lane.state.progress.x))

    def zeros(like: Any) -> Any:
        shape = (*like.shape, tiling.lanes) if tiling.form is Form.LANES_LAST else (tiling.lanes, *like.shape)
        return (jnp if jnp.issubdtype(like.dtype, jax.dtypes.extended) else np).zeros(shape, like.dtype)

    curves = None
    if kernel.record is not None:
        shape = tiling.queue, len(kernel.record.steps)
        values = np.zeros((*shape, tracked), real) if tracked else None
        curves = Curves._make([np.zeros(shape, real), np.zeros(shape, np.int32), values])
    return Tile(
        jax.tree.map(zeros, jax.eval_shape(entries.split, lane) if kernel.is_fused else lane),
        runs=np.arange(tiling.lanes, dtype=np.int32),
        fresh=np.ones(tiling.lanes, bool),
        spans=trend.windows(int(kernel.limits.max_steps)),
        finished=np.int32(0),
        counts=np.zeros((tiling.queue, 3), np.int32),
        reals=np.zeros((tiling.queue, width), real),
        curves=curves,
    )


@Compiled
def _step(runner: Runner, limits: Limits, spans: jax.Array, lane: Lane) -> Lane:
    return runner.step(limits, spans, lane, jnp.array(True))


def suited(kernel: Kernel, queue: Queue) -> Tiling:
    """The kernel's tiling, as far as its step allows it."""
    runner = kernel.runner
    tiling = kernel.tiling
    lane = _blank_lane(runner, queue)
    spans = trend.windows(kernel.limits.max_steps)
    arguments = runner, kernel.limits, spans, lane
    step = _step.jitted(*arguments).trace(*arguments).jaxpr
    if kernel.is_fused and not _can_be_fused(kernel, spans, lane):
        tiling = dataclasses.replace(tiling, form=Form.PLAIN)
    if tiling.form.batches(step.jaxpr):
        return tiling
    return Tiling(1, tiling.queue, Form.LANES_FIRST if tiling.form.is_for_cpu else Form.PLAIN)


def _can_be_fused(kernel: Kernel, spans: np.ndarray, lane: Lane) -> bool:
    def attempt(lane: Lane, running: jax.Array, spans: jax.Array, runner: Runner) -> None:
        lane = entries.split(lane)
        for function in (
            functools.partial(runner.step, kernel.limits, spans),
            functools.partial(runner.review, kernel.limits),
        ):
            entries.by_entries(function, _MOST_FUSED)(lane, running)

    if sum(x.size for x in jax.tree.leaves(lane)) > _MOST_FUSED:
        return False
    try:
        jax.eval_shape(attempt, lane, True, spans, kernel.runner)
    except entries.Unsuited:
        return False
    return True
