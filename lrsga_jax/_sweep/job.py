"""A sweep's inputs, checked and traced.

A run is known by its indices: one on each axis of the grid, then that of its start, and with noise that of its seed.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from lrsga_jax._common.signatures import keywords
from lrsga_jax._game.game import Game, has_samples
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.points import flat_starts
from lrsga_jax._jaxpr.batches import Batched
from lrsga_jax._jaxpr.integers import computes_as_python
from lrsga_jax._jaxpr.program import Fingerprint, Program
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.solver import Limits, State
from lrsga_jax._sweep.curve import Record
from lrsga_jax._sweep.grid import BUILT_IN, Axis, check_run_count, checked_seeds
from lrsga_jax._sweep.metrics import Metrics
from lrsga_jax._sweep.point import SEED, Family, Point, Setup, Variant, check_names, first_state_shapes, method_name
from lrsga_jax._sweep.track import Track


@dataclasses.dataclass(frozen=True)
class Job:
    game: Game  # at the grid's first point
    family: Family
    method: Any
    method_name: str
    players: Players  # of the largest game
    axes: list[Axis]
    seeds: np.ndarray | None
    limits: Limits
    static: list[int]  # the axes whose values need code of their own
    # For each combination of those values:
    variants: list[Variant]
    setups: list[Setup]
    sizes: list[int]  # of a flat start
    starts: np.ndarray  # flat, over `start_axes` and then the starts, and padded with NaN
    start_axes: list[int]
    run_bytes: int
    record: Record | None = None
    metrics: Metrics | None = None
    track: Track | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        seeds = [] if self.seeds is None else [len(self.seeds)]
        return (*(len(axis.labels) for axis in self.axes), self.starts.shape[-2], *seeds)

    @property
    def dims(self) -> tuple[str, ...]:
        seeds = [] if self.seeds is None else ["seed"]
        return (*(axis.name for axis in self.axes), "start", *seeds)

    def variants_at(self, indices: np.ndarray) -> np.ndarray:
        """Which of the setups each run takes. `indices` has a row for each dimension."""
        shape = [self.shape[axis] for axis in self.static]
        return np.ravel_multi_index(tuple(indices[self.static]), shape) if shape else np.zeros(indices.shape[1], int)

    def points_at(self, indices: np.ndarray) -> Point:
        """The values that the programs take as arguments."""

        def cast(values: np.ndarray) -> np.ndarray:
            return values.astype(self.players.dtype if values.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(int))

        point = {axis.name: cast(axis.labels[indices[i]]) for i, axis in enumerate(self.axes) if i not in self.static}
        return point if self.seeds is None else point | {SEED: self.seeds[indices[-1]]}

    def starts_at(self, indices: np.ndarray) -> np.ndarray:
        return self.starts[tuple(indices[[*self.start_axes, len(self.axes)]])]

    @property
    def first_point(self) -> Point:
        return self.points_at(np.zeros(len(self.dims), int))

    def example_start(self, variant: int) -> np.ndarray:
        return np.zeros(self.sizes[variant], self.players.dtype)


def fingerprints(job: Job) -> list[Fingerprint]:
    """Of each setup: all the code that it gives a run."""

    def run(setup: Setup, point: Point, start: jax.Array) -> tuple[State, Solution]:
        solver, problem = setup.at(point, start)
        state, _ = solver.step(problem, solver.init(problem, problem.join(problem.w0))[0])
        return state, solver.result(problem, state, job.limits)

    return [
        Program.trace(functools.partial(run, setup), job.first_point, job.example_start(variant)).fingerprint()
        for variant, setup in enumerate(job.setups)
    ]


def observed(job: Job, record: Iterable[int] | None, metrics: Any, track: Any = None) -> Job:
    """The job with what `record=`, `metrics=` and `track=` ask for."""
    found = _observed(job, record, metrics, track)
    # These get the game's args, which may hold a whole number of the grid.
    if _are_as_in_python(job, (program for one in (found.metrics, found.track) if one for program in one.programs)):
        return found
    steps = None if found.record is None else found.record.steps
    return _observed(_traced(job, [*job.static, *_traced_whole_axes(job)]), steps, metrics, track)


def _observed(job: Job, record: Iterable[int] | None, metrics: Any, track: Any) -> Job:
    taken = [*BUILT_IN, *job.dims]
    if record is not None:
        job, taken = dataclasses.replace(job, record=Record.checked(record)), [*taken, "step"]
        if "step" in job.dims:
            raise ValueError("With record=, the results need the name 'step'. Rename that axis of the grid.")
    if metrics is not None:
        job = dataclasses.replace(job, metrics=Metrics(metrics, job.variants, job.setups, job.first_point, taken))
    if track is not None:
        if record is None:
            raise ValueError("track= needs the steps at which to call it, as in record=range(0, 1001, 10).")
        taken += [] if job.metrics is None else job.metrics.dtypes
        job = dataclasses.replace(job, track=Track.of(track, job.variants, job.setups, job.first_point, taken))
    return job


def build_job(
    game: Game | Callable[..., Game],
    method: Any,
    axes: list[Axis],
    starts: PyTree,
    limits: Limits,
    args: Any = None,
    seeds: int | Iterable[int] | None = None,
) -> Job:
    family, names = Family(game, args), [axis.name for axis in axes]
    check_names(family, method, names)
    first = family.plain_at({axis.name: axis.value(0) for axis in axes})
    players, flat = flat_starts(first, starts)
    blank = Job(
        game=first,
        family=family,
        method=method,
        method_name=method_name(method),
        players=players,
        axes=axes,
        seeds=checked_seeds(seeds, has_samples(first), names),
        limits=limits,
        static=[],
        variants=[],
        setups=[],
        sizes=[],
        starts=flat,
        start_axes=[],
        run_bytes=0,
    )
    check_run_count(math.prod(blank.shape))
    for_game = [i for i, name in enumerate(names) if name in keywords(family.builder).known]
    job = _with_fewest_setups(blank, for_game)
    if starts is None:
        return dataclasses.replace(job, starts=_own_starts(job, for_game), start_axes=for_game) if for_game else job
    if any(setup.choosers.shapes != players.shapes for setup in job.setups):
        raise ValueError(
            "The games of this sweep differ in size, so starts= cannot fit them all. Let the game's function choose "
            "its w0, for example from a further axis of the grid that numbers the starts."
        )
    return job


class _NotAsInPythonError(ArithmeticError):
    """A traced whole number would not give what Python's own gives."""


def _with_fewest_setups(blank: Job, for_game: list[int]) -> Job:
    """A whole number is traced unless it sets a size, or needs Python's arithmetic. So is a float, unless a game is
    built from it with NumPy.
    """
    always = [i for i, axis in enumerate(blank.axes) if not _can_be_traced(axis)]
    whole = _traced_whole_axes(dataclasses.replace(blank, static=always))

    def is_traceable(axis: int) -> bool:
        try:
            _traced(blank, {*always, *whole} - {axis}, most=1)
        except Exception:
            return False
        return True

    def choices() -> Iterator[set[int]]:
        yield set(always)
        if len(whole) > 1:
            yield {*always, *(axis for axis in whole if not is_traceable(axis))}
        yield {*always, *whole}

    last = {*always, *whole, *for_game}
    tried = [last]
    for static in choices():
        if static not in tried:
            tried.append(static)
            # A tracer can fail in any way. A true mistake shows again in the last attempt.
            with contextlib.suppress(Exception):
                return _traced(blank, static)
    try:
        return _traced(blank, last)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "A sweep passes its floats as traced values, and the method or the game uses one as a Python number. "
            "Use jax.numpy for the arithmetic, and jnp.where in place of `if`."
        ) from error


def _traced_whole_axes(job: Job) -> list[int]:
    return [i for i, axis in enumerate(job.axes) if axis.labels.dtype.kind in "iu" and i not in job.static]


def _are_as_in_python(job: Job, programs: Iterable[Program]) -> bool:
    """For programs whose first argument is a point."""
    axes = [job.axes[i] for i in _traced_whole_axes(job)]
    columns = np.meshgrid(*(axis.labels.astype(object) for axis in axes), indexing="ij", sparse=True)
    values = {axis.name: column for axis, column in zip(axes, columns, strict=True)}
    inputs = [values.get(name) for name in sorted(job.first_point)]
    return not axes or all(computes_as_python(program, inputs) for program in programs)


def _can_be_traced(axis: Axis) -> bool:
    if axis.labels.dtype.kind in "iu":
        return bool((axis.labels.astype(jax.dtypes.canonicalize_dtype(int)) == axis.labels).all())
    return axis.labels.dtype.kind == "f"


def _traced(blank: Job, static: Iterable[int], most: int | None = None) -> Job:
    """With a setup for each combination of the values of the `static` axes, or only for the first `most`."""
    job = dataclasses.replace(blank, static=sorted(static))
    axes = [job.axes[i] for i in job.static]
    point, variants, setups, states = job.first_point, [], [], []
    for place in itertools.islice(np.ndindex(*(len(axis.labels) for axis in axes)), most):
        fixed = {axis.name: axis.value(i) for axis, i in zip(axes, place, strict=True)}
        variants.append(job.family.fixing(fixed, point))
        setups.append(setup := variants[-1].setup(job.method, point))
        if not _are_as_in_python(job, [setup.build]):
            raise _NotAsInPythonError
        if setup.choosers.dtype != job.players.dtype:
            raise ValueError("The games of this sweep differ in their precision. Give each w0 the same dtype.")
        states.append(first_state_shapes(setup, point, np.zeros(setup.choosers.dimension, job.players.dtype)).state)
    return dataclasses.replace(
        job,
        players=max((setup.choosers for setup in setups), key=lambda players: players.dimension),
        variants=variants,
        setups=setups,
        sizes=[setup.choosers.dimension for setup in setups],
        run_bytes=max(sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)) for state in states),
    )


def _own_starts(job: Job, along: list[int]) -> np.ndarray:
    """The w0 of each game, over the axes that it depends on."""
    shape = [job.shape[axis] for axis in along]
    indices = np.zeros((len(job.dims), math.prod(shape)), int)
    indices[along] = np.indices(shape).reshape(len(along), -1)
    starts = np.full((indices.shape[1], job.players.dimension), np.nan, job.players.dtype)
    codes = job.variants_at(indices)
    for code in np.unique(codes):
        found = _starts_of(job.variants[code], job.first_point, job.points_at(indices[:, codes == code]), starts.dtype)
        if not np.isfinite(found).all():
            raise ValueError("The w0 of a game in this sweep holds NaN or infinity. Give finite starts.")
        starts[codes == code, : job.sizes[code]] = found
    return starts.reshape(*shape, 1, -1)


def _starts_of(variant: Variant, example: Point, points: Point, dtype: np.dtype) -> np.ndarray:
    def start_at(point: Point) -> jax.Array:
        w0 = variant.family.plain_at(variant.point_at(point)).w0
        return Players.of(w0).flatten(w0)

    if variant.family.builder is None:
        return np.asarray(start_at({}))
    return Batched(Program.__call__, dtype)(Program.trace(start_at, example), points)
