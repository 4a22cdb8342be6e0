"""What one lane of a sweep's kernel holds of its run, and does with it. The kernel batches these functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import select
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.tally import UNKNOWN, added
from lrsga_jax._solve.optax_solver import Watch
from lrsga_jax._solve.solution import status_of
from lrsga_jax._solve.solver import FIRST_AIMS, Aims, Limits, Progress, Solver, State
from lrsga_jax._sweep import trend
from lrsga_jax._sweep.observables import Curves, Record
from lrsga_jax._sweep.request import Point

SEED = "the seed"  # among a point's traced values, under a name that no axis can have


class Inputs(NamedTuple):
    """All that tells a run from the others of its variant. Of one run, or with a first axis of many."""

    point: Point  # its traced values of the grid
    start: Any  # flat. Multipliers come last, and those left out are zero.
    aims: Aims

    @classmethod
    def first(cls, point: Point, start: np.ndarray) -> "Inputs":
        """For runs that have failed no test yet."""
        return cls(point, start, Aims(*(np.full(start.shape[:-1], aim, start.dtype) for aim in FIRST_AIMS)))


class Lane(NamedTuple):
    point: Point
    scales: jax.Array | None  # of its constraints, if they depend on the point
    state: State  # the solver's
    other_evaluations: jax.Array  # those of F beyond the fixed cost of its steps
    kept: jax.Array  # the residuals from which trend.py makes its forecast
    average: jax.Array | None  # of the iterates, flat, if something is tracked
    records: Any  # how many it has handed in, if there is a `record`


class End(NamedTuple):
    """Of one run, or with a first axis of many."""

    reason: Any  # the kernel gives it as far as it needs no test of stationarity
    steps: jax.Array
    evaluations: Any
    residual: Any
    first_residual: jax.Array
    error: jax.Array
    update_length: jax.Array  # lately, or NaN if the method does not tell
    kept: jax.Array
    w: Any  # flat, with any multipliers
    tracked: Any  # in the order of the sorted names, or `None`

    @property
    def status(self) -> np.ndarray:
        return status_of(self.reason)

    def progress(self, x: PyTree, aims: Aims) -> Progress:
        return Progress(x, self.steps, self.residual, self.first_residual, self.error, aims, self.reason, None)


class Runner(NamedTuple):
    """A solver's `init`, `step` and `terminate` at any point of a variant, with what a sweep records beside them."""

    scales: Program  # point -> the constraints' scales if they depend on it, which a run computes only once
    build: Program  # point and those scales -> the solver and the problem
    limits: Limits
    spans: Any  # of the trend's windows
    record: Record | None
    track: Program | None = None  # a point, scales, progress, the optimizer's state and the flat average -> scalars

    @property
    def solver(self) -> Solver:
        """With shapes in place of its arrays, as has `problem`."""
        return self.build.shapes[0]

    @property
    def problem(self) -> Problem:
        return self.build.shapes[1]

    def evaluations(self, lane: Lane) -> jax.Array:
        """A fixed cost is not counted in the loop, where that would take a tenth of a small game's time.

        It sees whole batches too, as do `within` and `is_running`.
        """
        cost = self.solver.fixed_cost
        return added(lane.other_evaluations, cost * jnp.minimum(lane.state.progress.steps, UNKNOWN // max(cost, 1)))

    def within(self, lane: Lane) -> Limits:
        """A run is out of steps when one more, at its mean cost, would pass the budget."""
        limits = self.limits
        if limits.budget is None:
            return limits
        steps = lane.state.progress.steps
        spent = self.evaluations(lane)
        is_spent = (steps > 0) & (spent // jnp.maximum(steps, 1) > limits.budget - spent)
        return limits._replace(max_steps=jnp.where(is_spent, steps, limits.max_steps))  # type: ignore[arg-type]

    def is_running(self, lane: Lane) -> jax.Array:
        return self.solver.is_running(lane.state.progress, self.within(lane))

    def load(self, inputs: Inputs) -> Lane:
        scales = self.scales(inputs.point)
        solver, problem = self.build(inputs.point, scales)
        (progress, work), evaluations = solver.init(problem, problem.players.unflatten(_whole(problem, inputs.start)))
        return Lane(
            inputs.point,
            scales,
            State(progress._replace(aims=inputs.aims), work),
            other_evaluations=jnp.int32(evaluations - solver.fixed_cost * progress.steps),
            kept=jnp.zeros(trend.KEPT, progress.residual.dtype),
            average=None if self.track is None else _strategies(problem, progress),
            records=self.record and jnp.int32(0),
        )

    def step(self, lane: Lane, running: jax.Array) -> Lane:
        solver, problem = self.build(lane.point, lane.scales)
        (stepped, work), cost = solver.step(problem, lane.state, self.limits)
        progress = select(running, stepped, lane.state.progress)
        if not solver.fixed_cost:
            lane = lane._replace(other_evaluations=added(lane.other_evaluations, jnp.where(running, cost, 0)))
        if SEED not in lane.point:  # under noise there is no forecast
            lane = lane._replace(kept=trend.watch(lane.kept, progress.steps, progress.residual, self.spans))
        if lane.average is not None:
            w = _strategies(problem, progress)
            mean = lane.average + (w - lane.average) / progress.steps.astype(w.dtype)
            lane = lane._replace(average=jnp.where(running, jnp.where(progress.steps > 1, mean, w), lane.average))
            work = select(running, work, lane.state.work)  # `track` reads it at the run's end
        return lane._replace(state=State(progress, work))

    def review(self, lane: Lane, running: jax.Array) -> Lane:
        solver, problem = self.build(lane.point, lane.scales)
        progress = solver.terminate(problem, lane.state.progress, self.within(lane))
        progress = select(running, progress, lane.state.progress)  # a branch gives garbage in the other lanes
        return lane._replace(state=lane.state._replace(progress=progress))

    def observe(self, lane: Lane) -> Curves:
        solver, problem = self.build(lane.point, lane.scales)
        return Curves(solver.observe(problem, lane.state).residual, self.evaluations(lane), self._tracked(lane))

    def end(self, lane: Lane) -> End:
        solver, problem = self.build(lane.point, lane.scales)
        progress = solver.stopped(problem, lane.state.progress, self.within(lane))
        is_watched = isinstance(progress.notes, Watch)
        return End(
            reason=progress.reason,
            steps=progress.steps,
            evaluations=self.evaluations(lane),
            residual=progress.residual,
            first_residual=progress.first_residual,
            error=progress.error,
            update_length=progress.notes.longest_update if is_watched else progress.error * jnp.nan,
            kept=lane.kept,
            w=problem.players.flatten(progress.x),
            tracked=self._tracked(lane),
        )

    def after_test(self, run: tuple[Inputs, End]) -> tuple[jax.Array, Aims, jax.Array]:
        """The reason and the aims of a run that has stopped, after the test of stationarity, and the test's cost."""
        (point, start, aims), end = run
        solver, problem = self.build(point, self.scales(point))
        progress = end.progress(problem.players.unflatten(end.w), aims)
        start = problem.project_flat(_whole(problem, start))
        progress, _, evaluations = solver.after_test(problem, progress, start, self.limits)
        return progress.reason, progress.aims, evaluations

    def _tracked(self, lane: Lane) -> jax.Array | None:
        if self.track is None:
            return None
        solver, problem = self.build(lane.point, lane.scales)
        state = solver.observe(problem, lane.state).optimizer_state
        values = self.track(lane.point, lane.scales, lane.state.progress, state, lane.average)
        return jnp.stack([values[name].astype(lane.kept.dtype) for name in sorted(values)])


def _whole(problem: Problem, start: jax.Array) -> jax.Array:
    """With a zero for each multiplier."""
    return jnp.pad(start, (0, problem.players.dimension - len(start)))


def _strategies(problem: Problem, progress: Progress) -> jax.Array:
    return problem.primal.flatten(problem.split(progress.x)[0])
