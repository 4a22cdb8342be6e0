"""A sweep's inputs, checked and traced."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from lrsga_jax._common.signatures import keywords
from lrsga_jax._game.game import Game
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.points import flat_starts
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.curve import Record
from lrsga_jax._sweep.grid import BUILT_IN, Axis, check_run_count
from lrsga_jax._sweep.metrics import Metrics
from lrsga_jax._sweep.point import Setup, first_state_shapes, game_at, method_name, tracer


@dataclasses.dataclass(frozen=True)
class Job:
    game: Game
    method_name: str
    players: Players
    axes: list[Axis]
    starts: np.ndarray
    limits: Limits
    static: list[int]  # the axes whose values need code of their own
    setups: list[Setup]  # for each combination of those values
    run_bytes: int
    record: Record | None = None
    metrics: Metrics | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(len(axis.labels) for axis in self.axes), len(self.starts))

    @property
    def dims(self) -> tuple[str, ...]:
        return (*(axis.name for axis in self.axes), "start")

    def variants(self, indices: np.ndarray) -> np.ndarray:
        """Which of the setups each run takes. `indices` has a row for each axis."""
        shape = [self.shape[axis] for axis in self.static]
        return np.ravel_multi_index(tuple(indices[self.static]), shape) if shape else np.zeros(indices.shape[1], int)


def traced_values(axes: list[Axis], static: list[int], players: Players, indices: Any) -> dict[str, np.ndarray]:
    """The values that the programs take as arguments, at the given index on each axis."""

    def cast(values: np.ndarray) -> np.ndarray:
        return values.astype(players.dtype if values.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(int))

    return {axis.name: cast(axis.labels[indices[i]]) for i, axis in enumerate(axes) if i not in static}


def observed(job: Job, record: Any, metrics: Any, args: Any = None) -> Job:
    """The job with what `record=` and `metrics=` ask for."""
    taken = [*BUILT_IN, *job.dims]
    if record is not None:
        job, taken = dataclasses.replace(job, record=Record.checked(record)), [*taken, "step"]
        if clashing := [name for name in job.dims if name in ("step", "curve")]:
            raise ValueError(f"With record=, the results need the name {clashing[0]!r}. Rename that axis of the grid.")
    if metrics is not None:
        axes, static = job.axes, job.static

        def args_at(place: tuple[int, ...], point: dict[str, Any]) -> tuple[Any, ...]:
            return game_at(job.game, args, point | _fixed(axes, static, place)).args

        # Only an axis that reaches the args can change the metrics' code.
        reaches = [axes[i].name in keywords(args).known for i in static]
        places = [tuple(np.multiply(place, reaches).tolist()) for place in _places(axes, static)]
        point = traced_values(axes, static, job.players, [0] * len(axes))
        job = dataclasses.replace(job, metrics=Metrics(metrics, job.players, args_at, places, point, taken))
    return job


def _places(axes: list[Axis], static: list[int]) -> Iterable[tuple[int, ...]]:
    return np.ndindex(*(len(axes[i].labels) for i in static))


def _fixed(axes: list[Axis], static: list[int], place: tuple[int, ...]) -> dict[str, Any]:
    return {axes[i].name: axes[i].value(index) for i, index in zip(static, place, strict=True)}


def build_job(game: Game, method: Any, axes: list[Axis], starts: PyTree, limits: Limits, args: Any = None) -> Job:
    players, flat = flat_starts(game, starts)
    check_run_count(math.prod(len(axis.labels) for axis in axes) * len(flat))
    trace_point = tracer(game, method, args, [axis.name for axis in axes])

    def trace_all(static: list[int]) -> Job:
        point = traced_values(axes, static, players, [0] * len(axes))
        setups = [trace_point(_fixed(axes, static, place), point) for place in _places(axes, static)]
        states = (first_state_shapes(setup, point, flat[0]) for setup in setups)
        sizes = (sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)) for state in states)
        return Job(game, method_name(method), players, axes, flat, limits, static, setups, max(sizes))

    # Whole numbers are traced if the method allows it. One that sets a size, like `memory`, cannot be.
    always = [i for i, axis in enumerate(axes) if not _can_be_traced(axis)]
    whole = [i for i, axis in enumerate(axes) if axis.labels.dtype.kind in "iu" and i not in always]
    attempts = [[], *([i] for i in whole), *([whole] if len(whole) > 1 else [])]
    for extra in attempts[:-1]:
        try:
            return trace_all(sorted(always + extra))
        except (TypeError, IndexError):
            continue
    try:
        return trace_all(sorted(always + attempts[-1]))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "A sweep passes its floats as traced values, and the method or the game uses one as a Python number. "
            "Use jax.numpy for the arithmetic, and jnp.where in place of `if`."
        ) from error


def _can_be_traced(axis: Axis) -> bool:
    if axis.labels.dtype.kind in "iu":
        return bool((axis.labels.astype(jax.dtypes.canonicalize_dtype(int)) == axis.labels).all())
    return axis.labels.dtype.kind == "f"
