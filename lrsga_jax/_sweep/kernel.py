"""The compiled part of a sweep: a tile of lanes works through a queue of runs.

The lanes take `REVIEW_EVERY` steps at a time. A lane whose run has ended goes on with the plain arithmetic, since
masking the optimizer's state costs more than that. What it reports is frozen, and it takes no part in the game's
loops and callbacks (`map_live`). Once enough lanes have ended, they hand in their results and take the next runs.

XLA compiles each distinct fused operation for some 20 ms, and equal ones once. So masks are carried from loop to
loop, which keeps their arithmetic out of the operations that they steer, and whatever the host can work out, it does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import select
from lrsga_jax._game.players import PyTree
from lrsga_jax._internals.barriers import rewritten
from lrsga_jax._internals.cache import Compiled, known_options
from lrsga_jax._internals.lanes import CPU_OPTIONS, map_lanes
from lrsga_jax._internals.masked import map_live
from lrsga_jax._solve.solver import REVIEW_EVERY, Limits, State
from lrsga_jax._sweep import trend
from lrsga_jax._sweep.curve import Record
from lrsga_jax._sweep.point import Point, Setup, first_state_shapes

_IDLE_SHARE = 16  # one lane in this many may wait, since a refill costs as much as several steps


@dataclasses.dataclass(frozen=True)
class Tiling:
    lanes: int
    queue: int
    lanes_last: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kernel:
    setup: Setup
    tiling: Tiling = dataclasses.field(metadata={"static": True})
    record: Record | None = None

    def over_lanes(self, function: Callable[..., PyTree], live: jax.Array) -> Callable[..., PyTree]:
        return map_lanes(function, live) if self.tiling.lanes_last else map_live(function, live)


class Queue(NamedTuple):
    """Runs along the first axis, padded to the tiling's length."""

    points: dict[str, Any]
    starts: Any
    length: Any


class Outcome(NamedTuple):
    status: Any
    steps: Any
    residual: Any
    first_residual: Any
    update_length: Any  # lately, or NaN if the method does not tell
    kept: Any
    w: Any
    curve: Any


class Lane(NamedTuple):
    point: Point
    scales: jax.Array | None
    state: State
    kept: jax.Array  # for the trend


class Tile(NamedTuple):
    lanes: Lane
    runs: Any  # each lane's place in the queue; past the end when it is idle
    fresh: Any  # the lanes that have yet to load theirs
    spans: Any  # of the trend's windows
    finished: Any
    # A row for each run:
    counts: Any
    reals: Any
    curves: Any

    def outcome(self, length: int) -> Outcome:
        counts, reals, curves = jax.tree.map(lambda x: np.asarray(x)[:length], (self.counts, self.reals, self.curves))
        return Outcome._make([*counts.T, *reals.T[:3], *np.hsplit(reals[:, 3:], [trend.KEPT]), curves])


def _load(kernel: Kernel, point: Point, start: jax.Array) -> Lane:
    scales, state = kernel.setup.begin(point, start)
    return Lane(point, scales, state, jnp.zeros(trend.KEPT, state.progress.residual.dtype))


def _stepped(kernel: Kernel, spans: jax.Array, lane: Lane, running: jax.Array) -> Lane:
    solver, problem = kernel.setup.build(lane.point, lane.scales)
    (stepped, work), _ = solver.step(problem, lane.state)
    progress = lane.state.progress
    progress = select(running, stepped, progress._replace(x=rewritten(progress.x)))
    kept = trend.watch(rewritten(lane.kept), progress.steps, progress.residual, spans)
    return lane._replace(state=State(progress, work), kept=kept)


def _reviewed(kernel: Kernel, limits: Limits, lane: Lane) -> Lane:
    solver, problem = kernel.setup.build(lane.point, lane.scales)
    progress, _ = solver.review(problem, lane.state.progress, limits)
    return lane._replace(state=lane.state._replace(progress=progress))


def _rows(kernel: Kernel, limits: Limits, lane: Lane) -> tuple[jax.Array, jax.Array]:
    """In the order of `Outcome`."""
    solver, problem = kernel.setup.build(lane.point, lane.scales)
    progress, status = lane.state.progress, solver.result(problem, lane.state, limits).status
    scalars = jnp.stack([progress.residual, progress.first_residual, solver.update_length(progress)])
    reals = jnp.concatenate([scalars, lane.kept, problem.players.flatten(progress.x)])
    return jnp.stack([status.astype(jnp.int32), progress.steps]), reals


def empty_tile(kernel: Kernel, queue: Queue, limits: Limits) -> Tile:
    """A tile that `advance` loads with the first runs. It is made by NumPy, which compiles nothing."""
    point, start = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (queue.points, queue.starts))
    scales, state = first_state_shapes(kernel.setup, point, start)
    tiling, real = kernel.tiling, state.progress.residual.dtype
    lane = Lane(point, scales, state, np.zeros(trend.KEPT, real))  # type: ignore[arg-type]
    lanes, width = tiling.lanes, 3 + trend.KEPT + sum(leaf.size for leaf in jax.tree.leaves(state.progress.x))

    def zeros(like: Any) -> Any:
        shape = (*like.shape, lanes) if tiling.lanes_last else (lanes, *like.shape)
        return (jnp if jnp.issubdtype(like.dtype, jax.dtypes.extended) else np).zeros(shape, like.dtype)

    return Tile(
        jax.tree.map(zeros, lane),
        runs=np.arange(lanes, dtype=np.int32),
        fresh=np.ones(lanes, bool),
        spans=trend.windows(limits.max_steps),
        finished=np.int32(0),
        counts=np.zeros((tiling.queue, 2), np.int32),
        reals=np.zeros((tiling.queue, width), real),
        curves=None if kernel.record is None else np.full((tiling.queue, len(kernel.record.steps)), np.nan, real),
    )


def compiled_advance(lanes_last: bool) -> Compiled[Tile]:
    return Compiled(advance, donated=(1,), options=known_options(CPU_OPTIONS) if lanes_last else ())


def advance(kernel: Kernel, tile: Tile, queue: Queue, limits: Limits, bursts: Any) -> Tile:
    """Work until the queue is finished, or for `bursts` bursts, so that the host can be interrupted."""
    tiling, spans = kernel.tiling, tile.spans
    solver, _ = kernel.setup.build.shapes

    def are_running(lanes: Lane, among: jax.Array) -> jax.Array:
        return among & solver.is_running(lanes.state.progress, limits)

    def one_step(carry: tuple[Lane, jax.Array], _: None) -> tuple[tuple[Lane, jax.Array], Any]:
        lanes, running = carry
        lanes = kernel.over_lanes(functools.partial(_stepped, kernel, spans), running)(lanes, running)
        residual = None if kernel.record is None else lanes.state.progress.residual
        return (lanes, are_running(lanes, running)), residual

    def burst(carry: tuple[Tile, jax.Array, jax.Array]) -> tuple[Tile, jax.Array, jax.Array]:
        tile, running, bursts = carry
        (lanes, _), residuals = jax.lax.scan(one_step, (tile.lanes, running), None, REVIEW_EVERY)
        if kernel.record is not None:
            steps = tile.lanes.state.progress.steps, lanes.state.progress.steps
            tile = tile._replace(curves=kernel.record.write(tile.curves, tile.runs, *steps, residuals))
        lanes = kernel.over_lanes(functools.partial(_reviewed, kernel, limits), running)(lanes)
        return tile._replace(lanes=lanes), are_running(lanes, running), bursts - 1

    def refill(lane: Lane, fresh: jax.Array, point: Point, start: jax.Array) -> Lane:
        return select(fresh, _load(kernel, point, start), lane)

    def one_round(carry: tuple[Tile, jax.Array]) -> tuple[Tile, jax.Array]:
        tile, bursts = carry
        runs, busy = tile.runs, tile.runs < queue.length
        given = jax.tree.map(lambda x: x.at[runs].get(mode="clip", wrap_negative_indices=False), queue[:2])
        given = jax.tree.map(jnp.transpose, given) if tiling.lanes_last else given
        lanes = kernel.over_lanes(refill, tile.fresh & busy)(tile.lanes, tile.fresh, *given)
        loaded = jnp.minimum(tiling.lanes, queue.length - tile.finished)
        least = jnp.maximum(0, loaded - 1 - tiling.lanes // _IDLE_SHARE)
        tile, running, bursts = jax.lax.while_loop(
            lambda c: (c[1].sum(dtype=jnp.int32) > least) & (c[2] > 0),
            burst,
            (tile._replace(lanes=lanes), are_running(lanes, busy), bursts),
        )
        ended = busy & ~running
        rows = kernel.over_lanes(functools.partial(_rows, kernel, limits), ended)(tile.lanes)
        places, ranks = jnp.where(ended, runs, tiling.queue), jnp.cumsum(ended, dtype=jnp.int32)
        counts, reals = (
            every.at[places].set(new.T if tiling.lanes_last else new, mode="drop", wrap_negative_indices=False)
            for every, new in zip((tile.counts, tile.reals), rows, strict=True)
        )
        runs, finished = jnp.where(ended, tile.finished + ranks + (tiling.lanes - 1), runs), tile.finished + ranks[-1]
        return tile._replace(runs=runs, fresh=ended, finished=finished, counts=counts, reals=reals), bursts

    return jax.lax.while_loop(lambda c: (c[0].finished < queue.length) & (c[1] > 0), one_round, (tile, bursts))[0]
