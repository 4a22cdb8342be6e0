"""What one lane of a sweep's kernel holds of its run, and does with it. The kernel batches these functions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from lrsga_jax._common.linear import select
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.tally import UNKNOWN, added
from lrsga_jax._solve.solver import Limits, State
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

    def charged(self, cost: ArrayLike, running: jax.Array) -> "Lane":
        if isinstance(cost, int) and not cost:
            return self
        return self._replace(other_evaluations=added(self.other_evaluations, jnp.where(running, cost, 0)))


class End(NamedTuple):
    """Of one run, or with a first axis of many."""

    status: jax.Array
    steps: jax.Array
    evaluations: jax.Array
    residual: jax.Array
    first_residual: jax.Array
    update_length: jax.Array  # lately, or NaN if the method does not tell
    kept: jax.Array
    w: jax.Array  # flat, with any multipliers
    tracked: jax.Array | None  # in the order of the sorted names


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Runner:
    """A solver's `init`, `step`, `review` and `result`, with what a sweep records beside them."""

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

    def load(self, point: Point, start: jax.Array) -> Lane:
        scales, state, evaluations = self.setup.begin(point, start)
        average = None if self.track is None else _strategies(self.setup.build(point, scales)[1], state)
        kept = jnp.zeros(trend.KEPT, state.progress.residual.dtype)
        others = evaluations - self.fixed_cost * state.progress.steps
        return Lane(point=point, scales=scales, state=state, other_evaluations=others, kept=kept, average=average)

    def step(self, spans: jax.Array, lane: Lane, running: jax.Array) -> Lane:
        solver, problem = self.setup.build(lane.point, lane.scales)
        (stepped, work), cost = solver.step(problem, lane.state)
        progress = select(running, stepped, lane.state.progress)
        state = State(progress, work)
        if not self.fixed_cost:
            lane = lane.charged(cost, running)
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
        progress, cost = solver.review(problem, lane.state.progress, self.within(limits, lane))
        progress = select(running, progress, lane.state.progress)  # a branch gives garbage in the other lanes
        return lane.charged(cost, running)._replace(state=lane.state._replace(progress=progress))

    def observe(self, lane: Lane) -> Curves:
        solver, problem = self.setup.build(lane.point, lane.scales)
        return Curves(solver.observe(problem, lane.state).residual, self.evaluations(lane), self._tracked(lane))

    def end(self, limits: Limits, lane: Lane) -> End:
        solver, problem = self.setup.build(lane.point, lane.scales)
        progress = lane.state.progress
        return End(
            status=jnp.asarray(solver.result(problem, lane.state, self.within(limits, lane)).status, jnp.int32),
            steps=progress.steps,
            evaluations=self.evaluations(lane),
            residual=progress.residual,
            first_residual=progress.first_residual,
            update_length=solver.update_length(progress),
            kept=lane.kept,
            w=problem.players.flatten(progress.x),
            tracked=self._tracked(lane),
        )

    def _tracked(self, lane: Lane) -> jax.Array | None:
        if self.track is None:
            return None
        solver, problem = self.setup.build(lane.point, lane.scales)
        state = solver.observe(problem, lane.state).optimizer_state
        values = self.track(lane.point, lane.scales, lane.state.progress, state, lane.average)
        return jnp.stack([values[name].astype(lane.kept.dtype) for name in sorted(values)])


def _strategies(problem: Problem, state: State) -> jax.Array:
    return problem.choosers.flatten(problem.split(state.progress.x)[0])
