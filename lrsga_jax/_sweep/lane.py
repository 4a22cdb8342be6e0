"""What one lane of a sweep's kernel holds of its run, and does with it. The kernel batches these functions."""

import dataclasses
from typing import NamedTuple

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
from lrsga_jax._solve.solver import Aims, Limits, Progress, State
from lrsga_jax._sweep import trend
from lrsga_jax._sweep.observables import Curves
from lrsga_jax._sweep.request import Point
from lrsga_jax._sweep.variant import SEED, Setup


class Lane(NamedTuple):
    point: Point  # the run's traced values of the grid
    scales: jax.Array | None  # of its constraints, if they depend on the point
    state: State  # the solver's
    other_evaluations: jax.Array  # those of F beyond the fixed cost of its steps
    kept: jax.Array  # the residuals from which trend.py makes its forecast
    average: jax.Array | None  # of the iterates, flat, if something is tracked


class End(NamedTuple):
    """Of one run, or with a first axis of many."""

    reason: jax.Array  # the kernel gives it as far as it needs no test of stationarity
    steps: jax.Array
    evaluations: jax.Array
    residual: jax.Array
    first_residual: jax.Array
    error: jax.Array
    update_length: jax.Array  # lately, or NaN if the method does not tell
    kept: jax.Array
    w: jax.Array  # flat, with any multipliers
    tracked: jax.Array | None  # in the order of the sorted names

    @property
    def status(self) -> np.ndarray:
        return status_of(self.reason)

    def progress(self, x: PyTree, aims: Aims) -> Progress:
        return Progress(x, self.steps, self.residual, self.first_residual, self.error, aims, self.reason, None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Runner:
    """A solver's `init`, `step` and `terminate`, with what a sweep records beside them."""

    setup: Setup
    track: Program | None = None
    # Of a step, or 0 if that varies. A counter in the loop would take a tenth of a small game's time.
    fixed_cost: int = dataclasses.field(default=0, metadata={"static": True})

    def evaluations(self, lane: Lane) -> jax.Array:
        """It sees whole batches too, as does `within`."""
        steps = jnp.minimum(lane.state.progress.steps, UNKNOWN // max(self.fixed_cost, 1))
        return added(lane.other_evaluations, self.fixed_cost * steps)

    def within(self, limits: Limits, lane: Lane) -> Limits:
        """A run is out of steps when one more, at its mean cost, would pass the budget."""
        if limits.budget is None:
            return limits
        steps = lane.state.progress.steps
        spent = self.evaluations(lane)
        is_spent = (steps > 0) & (spent // jnp.maximum(steps, 1) > limits.budget - spent)
        return limits._replace(max_steps=jnp.where(is_spent, steps, limits.max_steps))  # type: ignore[arg-type]

    def load(self, point: Point, start: jax.Array, aims: Aims) -> Lane:
        scales, state, evaluations = self.setup.begin(point, start)
        state = state._replace(progress=state.progress._replace(aims=aims))
        average = None if self.track is None else _strategies(self.setup.build(point, scales)[1], state)
        kept = jnp.zeros(trend.KEPT, state.progress.residual.dtype)
        others = evaluations - self.fixed_cost * state.progress.steps
        return Lane(point=point, scales=scales, state=state, other_evaluations=others, kept=kept, average=average)

    def step(self, limits: Limits, spans: jax.Array, lane: Lane, running: jax.Array) -> Lane:
        solver, problem = self.setup.build(lane.point, lane.scales)
        (stepped, work), cost = solver.step(problem, lane.state, limits)
        progress = select(running, stepped, lane.state.progress)
        state = State(progress, work)
        if not self.fixed_cost:
            lane = lane._replace(other_evaluations=added(lane.other_evaluations, jnp.where(running, cost, 0)))
        if SEED not in lane.point:  # under noise there is no forecast
            lane = lane._replace(kept=trend.watch(lane.kept, progress.steps, progress.residual, spans))
        if lane.average is not None:
            w = _strategies(problem, state)
            mean = lane.average + (w - lane.average) / progress.steps.astype(w.dtype)
            lane = lane._replace(average=jnp.where(running, jnp.where(progress.steps > 1, mean, w), lane.average))
            state = State(progress, select(running, work, lane.state.work))  # `track` reads it at the run's end
        return lane._replace(state=state)

    def review(self, limits: Limits, lane: Lane, running: jax.Array) -> Lane:
        solver, problem = self.setup.build(lane.point, lane.scales)
        progress = solver.terminate(problem, lane.state.progress, self.within(limits, lane))
        progress = select(running, progress, lane.state.progress)  # a branch gives garbage in the other lanes
        return lane._replace(state=lane.state._replace(progress=progress))

    def observe(self, lane: Lane) -> Curves:
        solver, problem = self.setup.build(lane.point, lane.scales)
        return Curves(solver.observe(problem, lane.state).residual, self.evaluations(lane), self._tracked(lane))

    def end(self, limits: Limits, lane: Lane) -> End:
        solver, problem = self.setup.build(lane.point, lane.scales)
        progress = solver.stopped(problem, lane.state.progress, self.within(limits, lane))
        return End(
            reason=progress.reason,
            steps=progress.steps,
            evaluations=self.evaluations(lane),
            residual=progress.residual,
            first_residual=progress.first_residual,
            error=progress.error,
            update_length=progress.notes.longest_update
            if isinstance(progress.notes, Watch)
            else progress.error * jnp.nan,
            kept=lane.kept,
            w=problem.players.flatten(progress.x),
            tracked=self._tracked(lane),
        )

    def after_test(
        self, limits: Limits, point: Point, start: jax.Array, aims: Aims, end: End
    ) -> tuple[jax.Array, Aims, jax.Array]:
        """The reason and the aims of a run that has stopped, after the test of stationarity, and the test's cost."""
        solver, problem = self.setup.build(point, self.setup.scales(point))
        progress = end.progress(problem.players.unflatten(end.w), aims)
        start = problem.project_flat(jnp.pad(start, (0, len(end.w) - len(start))))
        progress, _, evaluations = solver.after_test(problem, progress, start, limits)
        return progress.reason, progress.aims, evaluations

    def _tracked(self, lane: Lane) -> jax.Array | None:
        if self.track is None:
            return None
        solver, problem = self.setup.build(lane.point, lane.scales)
        state = solver.observe(problem, lane.state).optimizer_state
        values = self.track(lane.point, lane.scales, lane.state.progress, state, lane.average)
        return jnp.stack([values[name].astype(lane.kept.dtype) for name in sorted(values)])


def _strategies(problem: Problem, state: State) -> jax.Array:
    return problem.choosers.flatten(problem.split(state.progress.x)[0])
