"""The compiled part of a sweep: a *tile* of *lanes* works through a *queue* of runs.

Runs differ in length by factors of a hundred, so under `vmap` most of a batch would wait for its slowest member. Here
the lanes take a *burst* of `REVIEW_EVERY` steps at a time. Once enough runs have ended, their lanes hand in the results
and load the next runs of the queue. Until then such a lane goes on with the plain arithmetic, since masking the
optimizer's state costs more than that, and only what it reports is frozen.

With noise or `track`, some steps are followed by costly work: a check on the exact game, or the user's function. There
the lanes keep *in step*: all start together, so that they get to those steps together.

The kernel only stops runs. The test of stationarity, which gives their status, is compiled apart: see engine.py.

XLA compiles each distinct fused operation for some 20 ms, and equal ones once. So masks are carried from loop to
loop, which keeps their arithmetic out of the operations that they steer, and whatever the host can work out, it does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import select
from lrsga_jax._game.players import PyTree
from lrsga_jax._jaxpr import entries
from lrsga_jax._jaxpr.batching import CPU_OPTIONS, Form, over_lanes, rows_of
from lrsga_jax._jaxpr.xla import Compiled, fewer_copies, known_options
from lrsga_jax._solve.solver import REVIEW_EVERY
from lrsga_jax._sweep.job import Variant
from lrsga_jax._sweep.lane import SEED, End, Inputs, Lane, Runner
from lrsga_jax._sweep.observables import Curves

IDLE_SHARE = 16  # one lane in this many may wait, since a refill costs as much as several steps
_FUSED_STEPS = 4  # in one turn of the loop. More would save kernels, and take as much longer to compile.


class Tiling(NamedTuple):
    lanes: int
    queue: int  # its length in compiled code
    form: Form


class Tile(NamedTuple):
    """The work on one queue, as far as it has got."""

    form: Form
    queue: Inputs  # with a row for each run, padded to the tiling's length
    length: Any  # of the queue, without the padding
    bursts: Any  # that are left before the host gets a turn, in which it can be interrupted
    lanes: Lane
    runs: Any  # each lane's place in the queue; past the end when it is idle
    fresh: Any  # a mask of the lanes that have yet to load their runs
    running: Any  # a mask of those whose runs go on
    finished: Any  # the count of runs that have been handed in
    # The results, with a row for each run of the queue:
    ends: End
    curves: Curves | None

    def transposed(self, rows: PyTree) -> PyTree:
        """From a row for each lane to the tile's own layout, or back."""
        return jax.tree.map(jnp.transpose, rows) if self.form is Form.LANES_LAST else rows


def empty_tile(variant: Variant, tiling: Tiling, queue: Inputs) -> Tile:
    """A tile that `advance` loads with the first runs. It is made by NumPy, which compiles nothing."""

    def zeros(tree: PyTree, before: tuple[int, ...], after: tuple[int, ...] = ()) -> PyTree:
        def of_leaf(like: Any) -> Any:
            numpy = jnp if jnp.issubdtype(like.dtype, jax.dtypes.extended) else np
            return numpy.zeros((*before, *like.shape, *after), like.dtype)

        return jax.tree.map(of_leaf, tree)

    lane, end = variant.shapes
    if tiling.form is Form.FUSED:
        lane = jax.eval_shape(entries.split, lane)
    curves = None
    if record := variant.runner.record:
        curves = zeros(Curves(end.residual, end.evaluations, end.tracked), (tiling.queue, len(record.steps)))
    return Tile(
        tiling.form,
        queue=rows_of(queue, np.arange(tiling.queue) % len(queue.start)),
        length=len(queue.start),
        bursts=1,
        lanes=zeros(lane, (), (tiling.lanes,)) if tiling.form is Form.LANES_LAST else zeros(lane, (tiling.lanes,)),
        runs=np.arange(tiling.lanes, dtype=np.int32),
        fresh=np.ones(tiling.lanes, bool),
        running=np.zeros(tiling.lanes, bool),
        finished=np.int32(0),
        ends=zeros(end, (tiling.queue,)),
        curves=curves,
    )


def traced(variant: Variant, tiling: Tiling) -> jax.stages.Traced:
    """`advance`, for the device on which the variant's runner lies."""
    runner = variant.runner
    tile = empty_tile(variant, tiling, rows_of(variant.example, np.newaxis))
    options: tuple = ()
    if tiling.form is Form.LANES_LAST:
        is_bare = runner.record is None and not _keeps_in_step(runner, tile)  # then a burst has no other inner loop
        options = known_options(CPU_OPTIONS + (fewer_copies(variant.step) if is_bare else ()))
    return Compiled(advance, donated=(1,), options=options).traced(runner, tile)


def suited(variant: Variant, tiling: Tiling) -> Tiling:
    """The tiling, as far as the variant's step allows it."""
    if not tiling.form.batches(variant.step.jaxpr):
        return Tiling(1, tiling.queue, Form.LANES_FIRST if tiling.form.is_for_cpu else Form.PLAIN)
    if tiling.form is Form.FUSED:
        try:
            traced(variant, tiling)  # JAX keeps this trace for the compilation
        except entries.Unsuited:
            return tiling._replace(form=Form.PLAIN)
    return tiling


def advance(runner: Runner, tile: Tile) -> Tile:
    """Work until the queue is finished, or the tile's bursts are spent."""

    def has_work(tile: Tile) -> jax.Array:
        return (tile.finished < tile.length) & (tile.bursts > 0)

    return jax.lax.while_loop(has_work, functools.partial(_round, runner), tile)


def _keeps_in_step(runner: Runner, tile: Tile) -> bool:
    return SEED in tile.queue.point or runner.track is not None


def _round(runner: Runner, tile: Tile) -> Tile:
    """Load the fresh lanes, run until enough of them have ended, and hand those in."""
    width = len(tile.runs)
    in_step = _keeps_in_step(runner, tile)
    busy = tile.runs < tile.length
    can_refill = (tile.length - tile.finished > width) & (not in_step)
    too_few = jnp.where(can_refill, width - 1 - width // IDLE_SHARE, 0)

    def load(lane: Lane, is_fresh: jax.Array, inputs: Inputs) -> Lane:
        loaded = select(is_fresh, runner.load(inputs), entries.join(lane))
        return entries.split(loaded) if tile.form is Form.FUSED else loaded

    def goes_on(tile: Tile) -> jax.Array:
        return (tile.running.sum(dtype=jnp.int32) > too_few) & (tile.bursts > 0)

    fresh = tile.fresh & busy
    inputs = jax.tree.map(lambda x: x.at[tile.runs].get(mode="clip", wrap_negative_indices=False), tile.queue)
    lanes = over_lanes(load, tile.form, fresh, tile.lanes, fresh, tile.transposed(inputs))
    tile = tile._replace(lanes=lanes, running=busy & runner.is_running(lanes))
    tile = jax.lax.while_loop(goes_on, functools.partial(_burst, runner), tile)
    ended = busy & ~(tile.running.any() if in_step else tile.running)
    ranks = jnp.cumsum(ended, dtype=jnp.int32)
    return tile._replace(
        runs=jnp.where(ended, tile.finished + ranks + (width - 1), tile.runs),
        fresh=ended,
        finished=tile.finished + ranks[-1],
        ends=_handed_in(Runner.end, runner, tile, ended, tile.ends),
    )


def _burst(runner: Runner, tile: Tile) -> Tile:
    """`REVIEW_EVERY` steps and a review. The steps come in *strides*, and a record can be due only before one of those.

    Every run begins with a burst. One without rates begins at step −1, so its records may be due anywhere.
    """
    stride = REVIEW_EVERY
    if runner.record:
        stride = runner.record.stride.value if runner.solver.has_rates else 1
    unroll = _FUSED_STEPS if tile.form is Form.FUSED else 1

    def step(_: jax.Array, tile: Tile) -> Tile:
        return _moved(runner.step, runner, tile, is_rare=False)

    def record_and_stride(_: jax.Array, tile: Tile) -> Tile:
        return jax.lax.fori_loop(0, stride, step, _recorded(runner, tile), unroll=unroll)

    stepped = jax.lax.fori_loop(0, REVIEW_EVERY // stride, record_and_stride, tile)
    # The runs that have just stopped are reviewed too.
    return _moved(runner.review, runner, stepped._replace(running=tile.running, bursts=tile.bursts - 1))


def _moved(function: Callable[[Lane, jax.Array], Lane], runner: Runner, tile: Tile, is_rare: bool = True) -> Tile:
    """With the function applied to the running lanes, of which it may stop some."""
    if tile.form is Form.FUSED:
        lanes = jax.vmap(entries.by_entries(function))(tile.lanes, tile.running)
    else:
        lanes = over_lanes(function, tile.form, tile.running, tile.lanes, tile.running, is_rare=is_rare)
    return tile._replace(lanes=lanes, running=tile.running & runner.is_running(lanes))


def _recorded(runner: Runner, tile: Tile) -> Tile:
    """With one more record in each lane that stands at its next. What a run has at its last step is in its end."""
    if runner.record is None:
        return tile
    slots = tile.lanes.records
    is_due = tile.running & (runner.record.steps.at[slots].get(mode="fill") == tile.lanes.state.progress.steps)
    curves = _handed_in(Runner.observe, runner, tile, is_due, tile.curves, slots)
    return tile._replace(lanes=tile.lanes._replace(records=slots + is_due), curves=curves)


def _handed_in(
    read: Callable[[Runner, Lane], PyTree], runner: Runner, tile: Tile, wanted: jax.Array, table: PyTree, *columns: Any
) -> PyTree:
    """The table, with what is read from each wanted lane in the row of its run, and perhaps in a column of that."""
    index = jnp.where(wanted, tile.runs, len(tile.queue.start)), *columns
    blank = tile.transposed(jax.tree.map(jnp.zeros_like, rows_of(table, index)))

    def of_lanes() -> PyTree:
        return over_lanes(lambda _, lane: read(runner, entries.join(lane)), tile.form, wanted, blank, tile.lanes)

    def written(old: jax.Array, new: jax.Array) -> jax.Array:
        return old.at[index].set(new, mode="drop", wrap_negative_indices=False)

    # A branch makes an accelerator wait for the host, so it is only for reading that may be costly.
    found = jax.lax.cond(wanted.any(), of_lanes, lambda: blank) if _keeps_in_step(runner, tile) else of_lanes()
    return jax.tree.map(written, table, tile.transposed(found))
