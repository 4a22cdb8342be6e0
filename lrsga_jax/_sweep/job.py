"""A sweep's request, checked and traced.

The runs form an array, with a dimension for each axis of the grid, one for the starts and, with noise, one for the
seeds. A run is known by its *cell*, which is its index in that array. An array of cells has a row for each dimension
and a column for each run, as `np.indices` and `np.nonzero` give it.

The user's functions are traced as functions of a grid point's numbers. An axis is *traced* if its values reach compiled
code in that way. Text, `None` and whole numbers that set a size cannot, so their axes are *static*. Each combination of
static values has code of its own, and is a *variant*.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.names import keywords
from lrsga_jax._game.game import Game, has_constraints, has_samples, off_mesh
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.points import flat_starts
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.batching import Batched
from lrsga_jax._jaxpr.integers import computes_as_python, like_python
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve.choice import solver_for
from lrsga_jax._solve.solver import Limits, Progress, Solver
from lrsga_jax._sweep import trend
from lrsga_jax._sweep.lane import SEED, End, Inputs, Lane, Runner
from lrsga_jax._sweep.observables import Record, Run, check_names, scalars
from lrsga_jax._sweep.request import BUILT_IN, Axis, Point, Request, checked_seeds

_MOST_RUNS = 10**9


@dataclasses.dataclass(frozen=True)
class Variant:
    runner: Runner
    players: Players  # without any multipliers
    example: Inputs  # of a run, for their shapes
    metrics: Program | None = None  # a pair of a point and a flat w -> scalars

    @functools.cached_property
    def shapes(self) -> tuple[Lane, End]:
        """Of one run. JAX keeps these traces, so a second call of `sweep` finds them."""
        lane = Compiled(Runner.load).traced(self.runner, self.example).out_info
        return lane, Compiled(Runner.end).traced(self.runner, lane).out_info

    @property
    def step(self) -> jax.stages.Traced:
        return Compiled(Runner.step).traced(self.runner, self.shapes[0], True)

    @property
    def run_bytes(self) -> int:
        """Of a run's state."""
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.shapes[0].state))

    @property
    def track(self) -> Program | None:
        return self.runner.track


@dataclasses.dataclass(frozen=True)
class Job:
    request: Request
    axes: list[Axis]
    limits: Limits
    game: Game  # at the grid's first point
    players: Players  # of the largest game
    starts: np.ndarray  # flat, over `start_axes` and then the starts, and padded with NaN
    seeds: np.ndarray | None
    record: Record | None
    start_axes: tuple[int, ...] = ()  # those on which the game's own start depends, if no starts were given
    static: tuple[int, ...] = ()  # the axes whose values need code of their own
    variants: tuple[Variant, ...] = ()  # one for each combination of those values
    refined: Sequence[str] = ()  # the dimensions along which only some runs are made

    @functools.cached_property
    def labels(self) -> dict[str, np.ndarray]:
        """Along each dimension of the array of runs."""
        labels = {axis.name: axis.labels for axis in self.axes}
        labels["start"] = np.arange(self.starts.shape[-2])
        if self.seeds is not None:
            labels["seed"] = self.seeds.astype(int)
        return labels

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    @property
    def size(self) -> int:
        """The number of runs."""
        return math.prod(self.shape)

    @property
    def run_bytes(self) -> int:
        return max(variant.run_bytes for variant in self.variants)

    def names_of(self, keyword: str) -> dict[str, jax.ShapeDtypeStruct]:
        """The scalars that `metrics` or `track` gives."""
        first, *others = (getattr(getattr(variant, keyword), "shapes", {}) for variant in self.variants)
        for other in others:
            if set(other) != set(first):
                raise ValueError(f"{keyword} must give the same names for every run: {[*first]}, {[*other]}.")
        return first

    def by_variant(self, cells: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The index of each variant that these cells have, with the columns of its runs."""
        indices = np.zeros(cells.shape[1], int)
        for axis in self.static:
            indices = indices * self.shape[axis] + cells[axis]
        for index in np.unique(indices):
            yield index, np.flatnonzero(indices == index)

    def points_at(self, cells: np.ndarray) -> Point:
        """The traced values."""
        point = {} if self.seeds is None else {SEED: self.seeds[cells[-1]]}
        for i, axis in enumerate(self.axes):
            if i not in self.static:
                dtype = self.players.dtype if axis.labels.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(int)
                point[axis.name] = axis.labels[cells[i]].astype(dtype)
        return point

    def starts_at(self, cells: np.ndarray) -> np.ndarray:
        return self.starts[tuple(cells[[*self.start_axes, len(self.axes)]])]

    def metrics_at(self, cells: np.ndarray, w: np.ndarray) -> dict[str, np.ndarray]:
        """They are computed after the runs, so the kernel is the same with and without them.

        They are NaN where w is not finite, since a loop in the user's function might never end there.
        """
        results = {name: np.full(len(w), np.nan) for name in self.names_of("metrics")}
        for index, columns in self.by_variant(cells) if results else ():
            variant = self.variants[index]
            ends = w[:, : variant.players.dimension]
            finite = columns[np.isfinite(ends[columns]).all(1)]
            if len(finite):
                rows = self.points_at(cells[:, finite]), ends[finite]
                for name, values in Batched(Program.__call__, self.players.dtype)(variant.metrics, rows).items():
                    results[name][finite] = values
        return results


def build_job(request: Request) -> Job:
    request.check()
    names = [axis.name for axis in request.axes]
    game = request.built_game({axis.name: axis.values.item(0) for axis in request.axes})
    players, starts = flat_starts(game, request.starts)
    seeds = checked_seeds(request.seeds, has_samples(game), names)
    record = None if request.record is None else Record.checked(request.record)
    job = Job(request, request.axes, request.limits, game, players, starts, seeds, record)
    if job.size > _MOST_RUNS:
        raise ValueError(f"This sweep has {job.size:,} runs, and the limit is {_MOST_RUNS:,}. Use a coarser grid.")
    for_game = tuple(i for i, name in enumerate(names) if name in keywords(request.builder).known)
    job = _with_fewest_variants(job, for_game)

    taken = [*BUILT_IN, *job.labels, *(["step"] if record else [])]
    check_names(job.names_of("metrics"), job.names_of("track"), taken)
    if request.starts is None:
        return _with_own_starts(job, for_game) if for_game else job
    if any(variant.players.shapes != players.shapes for variant in job.variants):
        raise ValueError(
            "The games of this sweep differ in size, so starts= cannot fit them all. Let the game's function choose "
            "its w0, for example from a further axis of the grid that numbers the starts."
        )
    return job


def _with_fewest_variants(job: Job, for_game: Collection[int]) -> Job:
    """Only a trial tells which numbers can be traced.

    A whole number is traced unless it sets a size, or needs Python's arithmetic. So is a float, unless a game is built
    from it with NumPy.
    """
    always = {i for i, axis in enumerate(job.axes) if not _can_be_traced(axis)}
    whole = {i for i, axis in enumerate(job.axes) if axis.labels.dtype.kind in "iu"} - always

    def attempt(static: set[int], most: int | None = None) -> Job | None:
        with contextlib.suppress(Exception):  # a tracer can fail in any way, and a true mistake shows again at last
            return _traced(job, static, most)
        return None

    def needs_python(axis: int) -> bool:
        """Even as the only whole number that is traced."""
        return not attempt(always | whole - {axis}, most=1)

    # Ever more axes are static. Two that can each be traced may still overflow together.
    found = attempt(always) or attempt(always | set(filter(needs_python, whole))) or attempt(always | whole)
    try:
        return found or _traced(job, always | whole | set(for_game))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "A sweep passes its floats as traced values, and the method or the game uses one as a Python number. "
            "Use jax.numpy for the arithmetic, and jnp.where in place of `if`."
        ) from error


def _can_be_traced(axis: Axis) -> bool:
    if axis.labels.dtype.kind in "iu":
        return bool((axis.labels.astype(jax.dtypes.canonicalize_dtype(int)) == axis.labels).all())
    return axis.labels.dtype.kind == "f"


def _traced(job: Job, static: Collection[int], most: int | None = None) -> Job:
    """With a variant for each combination of the values of the `static` axes, or only for the first `most`."""
    job = dataclasses.replace(job, static=tuple(sorted(static)))
    axes = [job.axes[i] for i in job.static]
    example = job.points_at(np.zeros(len(job.shape), int))
    whole = [axis for axis in job.axes if axis.name in example and axis.labels.dtype.kind in "iu"]
    columns = np.meshgrid(*(axis.labels.astype(object) for axis in whole), indexing="ij", sparse=True)
    in_python = {axis.name: column for axis, column in zip(whole, columns, strict=True)}
    variants = []
    for place in itertools.islice(np.ndindex(*(len(axis.labels) for axis in axes)), most):
        fixed = {axis.name: axis.values.item(i) for axis, i in zip(axes, place, strict=True)}
        variants.append(variant := _variant(job, fixed, example))
        for program in filter(None, [variant.runner.build, variant.metrics, variant.track] if whole else []):
            if not computes_as_python(program, [in_python.get(name) for name in sorted(example)]):
                raise ArithmeticError("A traced whole number would not give what Python's own gives.")
        if variant.players.dtype != job.players.dtype:
            raise ValueError("The games of this sweep differ in their precision. Give each w0 the same dtype.")
    largest = max((variant.players for variant in variants), key=lambda players: players.dimension)
    return dataclasses.replace(job, players=largest, variants=tuple(variants))


def _variant(job: Job, fixed: Point, example: Point) -> Variant:
    """For the points with these `fixed` values. `example` has a value of each of the traced ones."""
    request = job.request
    if set(example).isdisjoint(keywords(request.builder).known):  # then one game serves all the points
        games = dataclasses.replace(request, game=request.built_game(fixed))
    else:
        games = request
    shared = Problem.of(games.game) if isinstance(games.game, Game) and games.args is None else None

    def as_given(traced: Point) -> Point:
        return fixed | {
            name: like_python(value) if jnp.issubdtype(value.dtype, jnp.integer) else value
            for name, value in traced.items()
            if name != SEED
        }

    def scales_at(traced: Point) -> jax.typing.ArrayLike | None:
        depend = shared is None and has_constraints(game := games.game_at(as_given(traced)))
        return Problem.of(game).scales if depend else None

    def build(traced: Point, scales: jax.Array | None) -> tuple[Solver, Problem]:
        optimizer = request.optimizer_at(as_given(traced))
        game = games.game_at(as_given(traced))
        if has_samples(game) != (SEED in traced):
            raise ValueError("Some games of this sweep have a sample and some have none. Sweep them apart.")
        problem = shared or Problem.of(game, scales=scales)
        solver = solver_for(game, problem, optimizer, traced.get(SEED))
        return solver, problem.differentiable() if solver.is_tested(request.limits) else problem

    scales = Program.trace(scales_at, example)
    built = Program.trace(build, example, scales.shapes)
    runner = off_mesh(Runner(scales, built, job.limits, trend.windows(job.limits.max_steps), job.record))
    players = runner.problem.primal
    flat = np.zeros(players.dimension, players.dtype)
    variant = Variant(runner, players, Inputs.first(example, flat))
    state = variant.shapes[0].state

    def measure(row: tuple[Point, jax.Array]) -> dict[str, jax.Array]:
        traced, w = row
        return scalars("metrics", request.metrics, players.unflatten(w), *games.game_at(as_given(traced)).args)

    def follow(
        traced: Point, scales: jax.Array | None, progress: Progress, state: PyTree, average: jax.Array
    ) -> dict[str, jax.Array]:
        w, _ = runner.build(traced, scales)[1].split(progress.x)
        args = games.game_at(as_given(traced)).args
        return scalars("track", request.track, Run(w, players.unflatten(average), state, args, progress.steps))

    if request.metrics is not None:
        variant = dataclasses.replace(variant, metrics=jax.device_put(Program.trace(measure, (example, flat))))
    if request.track is not None:
        seen = jax.eval_shape(type(runner.solver).observe, *built.shapes, state)
        track = Program.trace(follow, example, scales.shapes, state.progress, seen.optimizer_state, flat)
        variant = dataclasses.replace(variant, runner=runner._replace(track=track))
    return variant


def _with_own_starts(job: Job, along: tuple[int, ...]) -> Job:
    """Each game starts at its own w0, which may depend on the axes `along`."""
    shape = [job.shape[axis] for axis in along]
    cells = np.zeros((len(job.shape), math.prod(shape)), int)
    cells[[*along]] = np.indices(shape).reshape(len(along), -1)
    starts = np.full((cells.shape[1], job.players.dimension), np.nan, job.players.dtype)
    for index, columns in job.by_variant(cells):
        rows = job.points_at(cells[:, columns]), columns
        found = Batched(_own_start, starts.dtype)(job.variants[index].runner, rows)
        if not np.isfinite(found).all():
            raise ValueError("The w0 of a game in this sweep holds NaN or infinity. Give finite starts.")
        starts[columns, : found.shape[1]] = found
    return dataclasses.replace(job, starts=starts.reshape(*shape, 1, -1), start_axes=along)


def _own_start(runner: Runner, row: tuple[Point, jax.Array]) -> jax.Array:
    """The game's w0, flat. The row's number is there only so that a point with no traced values makes a row."""
    point, _ = row
    _, problem = runner.build(point, runner.scales(point))
    return problem.primal.flatten(problem.w0)
