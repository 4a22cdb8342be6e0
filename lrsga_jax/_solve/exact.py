"""The exact step: pseudo-transient continuation on the game's own linearisation. It is what `solve(game)` runs.

Each step tries backward Euler on F and H at the last accepted point, and linearises the game again where that leads.
How well the model foresaw F there decides whether the trial is accepted, and sets the next η. So far from an
equilibrium the run follows play, and close to one it converges as Newton's method does.

H comes from derivatives, from differences or from sparse products, and `advance` is the same for all three. The step on
the model and the rules that accept it are in `_optimizers/implicit/`, since `implicit_lrsga` shares them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lrsga_jax._common.linear import TINY, Array, namespace, norm, one_norm, positive, select
from lrsga_jax._game import scaling
from lrsga_jax._game.jacobian import Dense, Jacobian, Linearization, linearize, product_cost
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.residual import Sets
from lrsga_jax._jaxpr.batching import lanes_last_under_vmap
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._jaxpr.equations import operations
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._optimizers.implicit.control import Course, Pace, judged, watched
from lrsga_jax._optimizers.implicit.step import Model, Step, search
from lrsga_jax._solve.solver import Limits, Progress, Solver, State
from lrsga_jax._solve.stationarity import EVALUATIONS, SPACINGS

_PACE = Pace(aimed_at=0.5, growth=(100, 1e4), patience=0)
_BRIEF = 2**16  # operations of a step, up to which a whole run takes less time than tracing its game
# The move that a start's residual asks for, as a share of x, below which the run begins with Newton's step.
_WARM = 0.03


class Notes(NamedTuple):
    model: Model  # at the last accepted point
    course: Course
    is_wary: Array  # whether F has been infinite or undefined at a trial, in a mixed set


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ExactSolver(Solver):
    """Its first "step" evaluates the start, so that F and H are compiled only once."""

    name = "the exact step"
    is_dense = True
    uses_jacobian = True

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        start = problem.project(x0)
        x = problem.players.flatten(start)
        return State(first_progress(x, Dense(jnp.zeros((len(x), len(x)), x.dtype)))._replace(x=start)), 0

    def step(self, problem: Problem, state: State, limits: Limits) -> tuple[State, ArrayLike]:
        dimension = problem.players.dimension
        # Under `vmap`, only the batch can fill a processor's vector units with a tiny game of plain arithmetic.
        is_tiny = dimension <= TINY and has_brief_steps(dimension, problem.game_gradient)
        is_tiny &= problem.derivative is Derivative.CERTAIN
        step = lanes_last_under_vmap(self._step) if is_tiny else self._step
        return State(step(problem, state.progress, limits)), 1 + product_cost(problem) * dimension

    def _step(self, problem: Problem, progress: Progress, limits: Limits) -> Progress:
        progress = self.advance(Sets.of(problem), functools.partial(linearize, problem), search, progress, limits)
        return progress._replace(x=problem.players.unflatten(progress.x))

    def advance(
        self,
        sets: Sets,
        linearize: Callable[[Array, Array], Linearization],
        search: Callable[[Sets, Model, Array, Array, Array], Step],
        progress: Progress,
        limits: Limits,
    ) -> Progress:
        """One trial. The x of the result is flat, and is NumPy's if H is sparse.

        Only the two functions depend on how H is held. `linearize` takes a point and the variables' sizes.
        """
        epsilon = sets.players.epsilon
        model, course, is_wary = progress.notes
        here = model.local
        xp = namespace(here.x)
        begins = progress.steps < 0

        # A wary run stays inside its sets, as in an interior-point method, so it guesses that no boundary holds.
        # Otherwise the least probability under an entropy would set η for all.
        reaction = xp.where(is_wary & sets.is_mixed, 0, course.reaction)
        step = search(sets, model, course.rate, reaction, ~begins)
        point = xp.where(is_wary, sets.short_of(step.point, here.x), step.point)
        point = xp.where(step.is_found, point, here.x)
        there = linearize(point, scaling.step_sizes(sets, point, course.peak))
        miss = there.gradient - here.gradient - here.jacobian.times(point - here.x)
        is_sound = step.is_found & xp.isfinite(miss).all() & ~_has_vanished(here, there)
        correction = model.correction(sets, step, xp.where(is_sound, miss, 0))
        is_wary |= sets.is_mixed.any() & ~xp.isfinite(there.gradient).all()
        course, _ = judged(course, model, step._replace(point=point), correction, is_sound, _PACE, epsilon)
        here = select(course.was_accepted | begins, there, here)

        model = _model(sets, here, course.peak)
        natural = sets.rows(here.x, here.gradient, 1)
        reported = np.hypot.reduce(natural) if xp is np else norm(natural)
        allowed = scaling.allowed_without_rates(
            sets, here.x, course.start, model.units.variable, *self.aim_at(reported, limits)
        )
        sizes = sets.widest(xp.maximum(abs(here.x), allowed))
        residual = here.residual(sets, sizes)
        course = select(begins, _first_course(here, residual.rows, residual.terms, epsilon), course)
        # While a row is above this, Newton's step cannot be short enough to pass the test.
        passable = SPACINGS * epsilon * residual.terms + here.jacobian.spread(allowed)
        if sets.is_mixed.any():  # such a set hands what one row may keep on to its others
            passable = xp.maximum(
                passable, sets.widest(xp.where(abs(residual.rows) <= passable, abs(residual.rows), 0))
            )
        course = watched(course, here.x, residual.rows, passable / (SPACINGS + 2), _PACE, epsilon)
        error = (abs(residual.rows) / positive(passable)).max()
        return progress.stepped(here.x, reported, error, course.reason, Notes(model, course, is_wary))

    def linearized(self, problem: Problem, progress: Progress, start: Array) -> Linearization:
        """The step has F and H already, unless a sweep has dropped them."""
        return super().linearized(problem, progress, start) if progress.notes is None else progress.notes.model.local

    def cost_of_test(self, problem: Problem, local: Linearization) -> int:
        return EVALUATIONS


def has_brief_steps(dimension: int, function: Program) -> bool:
    """Whether its Jacobian and the factors of that cost so little that XLA's optimisation would not pay."""
    return dimension * operations(function.code) + dimension**3 <= _BRIEF


def first_progress(x: Array, blank: Jacobian) -> Progress:
    zeros = namespace(x).zeros_like(x)
    model = Model(x, zeros, blank, scaling.Units(zeros + 1, zeros + 1), zeros + 1, zeros.sum() + 1)
    return Progress.first(x, -1, zeros.sum(), Notes(model, Course.first(x, zeros), zeros.any()))


def _first_course(here: Linearization, rows: Array, terms: Array, epsilon: float) -> Course:
    """A run that starts near an equilibrium, as from the answer to a like game, begins with Newton's step."""
    course = Course.first(here.x, here.gradient)
    is_warm = one_norm(rows / positive(terms)) < _WARM * (here.x != 0).sum(dtype=rows.dtype)
    return course._replace(rate=namespace(rows).where(is_warm, 1e-3 / epsilon, course.rate))


def _model(sets: Sets, here: Linearization, peak: Array) -> Model:
    x, gradient, jacobian = here
    xp = namespace(x)
    sizes = scaling.step_sizes(sets, x, peak)
    if sets.multipliers or xp is np:  # a sparse H
        units = scaling.balanced_units(sets, jacobian, gradient, peak)
    else:
        units = scaling.step_units(jacobian, gradient, sizes)
    return Model(x, gradient, jacobian, units, xp.where(sizes > 0, sizes, units.variable), xp.ones((), x.dtype))


def _has_vanished(here: Linearization, there: Linearization) -> Array:
    """A step onto a spot where a row has lost both its value and its slope has met a plateau, and not a root."""
    ones = namespace(here.x).ones_like(here.x)
    return ((there.gradient == 0) & (there.jacobian.spread(ones) == 0) & (here.jacobian.spread(ones) > 0)).any()
