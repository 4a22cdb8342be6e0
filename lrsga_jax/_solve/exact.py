"""The exact step: backward Euler on the game's own linearisation. It is what `solve(game)` runs where it can.

From the last accepted point x, a step tries the z with

    z = P(x − η G⁻¹ (F(x) + H (z − x))),

where the diagonal G evens out the game's scales. A small η is gradient play, and a large one is Newton's method. How
well the model foresaw F(z) decides whether z is accepted, and sets the next η. So far from an equilibrium the run
follows play, and close to one it converges in a few steps. The implicit step is the same with a secant estimate for H,
and the two share the search for z. The first "step" evaluates the start.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lrsga_jax._common.linear import (
    TINY,
    AnyFactors,
    VectorFn,
    blank_factors,
    diagonal,
    factorise,
    norm,
    one_norm,
    select,
    times,
)
from lrsga_jax._game.constraints import Sizes
from lrsga_jax._game.linearization import Linearization, exact_products, inside, positive
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.batching import lanes_last_under_vmap
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._jaxpr.equations import operations
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._optimizers.implicit.control import ACCEPTED, AIMED_AT, Verdict
from lrsga_jax._optimizers.implicit.estimates import FullEstimate
from lrsga_jax._optimizers.implicit.model import Model, Step, Stepper
from lrsga_jax._solve import units
from lrsga_jax._solve.claims import Claim, Notes, TestedSolver
from lrsga_jax._solve.outlook import Outlook, Trial
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.solver import Limits, Progress, State
from lrsga_jax._solve.stationarity import Residual, own_sizes, residual_of

_SHRINK, _GROW, _GROW_AFTER_REJECTION = 0.25, 100.0, 2.0  # factors of η
_GROW_MOST = 1e4  # once η is so large that the steps are Newton's anyway
_FULL_STEPS = 16  # Newton steps on the model, before a line search takes over
_BRIEF = 2**16  # operations of a step, up to which a whole run takes less time than tracing its game
_NEAR_ZERO = 1e-3  # a variable counts as at least this share of the largest value that it has had
_TINY_STEP = 1e-3  # as a share of each variable's size. If even this fails, F has jumped.
_WEAKEST = 1e-3  # the weakest slope, in the game's own units, that a damped step is trusted to reveal
_ZERO = 1e-7  # the same as _NEAR_ZERO for the distance that is left, which a far start must not loosen
NOISE = 4  # spacings of a row's terms, within which a miss is no fault of the model
_WARM = 0.03  # the move that a start's residual asks for, as a share of x, below which the start counts as near
_CYCLE, _STRICTEST = 8, 3  # trials without a record after which errors count for more, and by how much at most
_LEAP_EVERY, _LEAP_RATE = 24, 1e3  # trials without a record, and η
# Multipliers are damped this many times less than strategies. That augments the Lagrangian, without which play circles
# where constraints are not convex. On trajectories and networks, anything from 8 to 100 did about as well.
_QUICKER = 20


class _Jacobian(FullEstimate):
    def own_times(self, players: Players, vector: jax.Array) -> jax.Array:
        if max(players.sizes) == 1:
            return diagonal(self.matrix) * vector
        owners = jnp.asarray(players.owners)
        return times(jnp.where(owners[:, None] == owners[None], self.matrix, 0), vector)

    def with_slopes(self, slopes: VectorFn, *matrices: jax.Array) -> list[jax.Array]:
        """One by one, which copies nothing."""
        return [*map(slopes, matrices)]

    def blank_factors(self) -> AnyFactors:
        return blank_factors(len(self.matrix), self.matrix.dtype)

    def factorise(self, matrix: jax.Array) -> tuple[AnyFactors, jax.Array]:
        return factorise(matrix)


@dataclasses.dataclass(frozen=True)
class _Stepper(Stepper):
    """It knows the problem, and so which sets are boxes and whether a projection's derivative is true."""

    problem: Problem

    @property
    def full_steps(self) -> int:
        """In a box, full steps mostly find the bounds that hold at once. A line search frees only a few at a time."""
        return 0 if self.problem.is_mixed.any() else _FULL_STEPS

    def damping(self, model: Model, rate: jax.Array) -> jax.Array:
        return super().damping(model, rate) * damping_shares(self.problem).astype(rate.dtype)

    def stiffness(self, model: Model, rate: jax.Array, magnitude: jax.Array) -> jax.Array:
        own = model.scales.metric * (magnitude + 1 / rate)
        is_mixed = self.problem.is_mixed
        return jnp.where(is_mixed, super().stiffness(model, rate, magnitude), own) if is_mixed.any() else own

    def slopes(self, lifted: jax.Array, sizes: jax.Array, rows: jax.Array) -> jax.Array:
        return self.problem.projection_slopes(lifted, sizes, rows)


class _Search(NamedTuple):
    local: Linearization
    reaction: jax.Array  # of the sets
    ignored: jax.Array  # the part of F that the next step is not to chase
    peak: jax.Array  # the largest |x| so far
    rate: jax.Array
    was_accepted: jax.Array  # the last trial
    leaps: jax.Array  # the next one
    outlook: Outlook
    is_eager: jax.Array  # whether each point that may pass the test is put to it


class Outcome(NamedTuple):
    """Of a step to z."""

    there: Linearization
    is_finite: jax.Array  # the model's miss of F(z)
    correction: jax.Array  # of z, for that miss


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ExactSolver(TestedSolver):
    leeway = 1

    def init(self, problem: Problem, x0: jax.Array) -> tuple[State, ArrayLike]:
        size = problem.players.dimension
        return State(first_progress(problem, x0, jnp.zeros((size, size), problem.players.dtype))), 0

    def step(self, problem: Problem, state: State) -> tuple[State, ArrayLike]:
        # Under `vmap`, only the batch can fill a processor's vector units with a tiny game.
        is_tiny = problem.players.dimension <= TINY and self.is_brief(problem)
        is_tiny &= problem.derivative is Derivative.CERTAIN  # and so F is plain arithmetic
        step = lanes_last_under_vmap(self._step) if is_tiny else self._step
        return step(problem, state), 1 + problem.players.dimension

    def _step(self, problem: Problem, state: State) -> State:
        progress, players = state.progress, problem.players
        search, stepper = (
            progress.notes.method,
            _Stepper(players, problem.project_flat if problem.has_sets else None, problem),
        )
        model = model_at(problem, progress)
        step = stepper.search(model, search.rate, jnp.ones_like(search.rate), search.reaction, progress.steps >= 0)

        z = jnp.where(step.found, step.point, model.w)
        there = Linearization.of(z, *_evaluated(problem, z), sizes_at(problem, z, search.peak))
        miss = there.gradient - search.local.gradient - model.estimate.times(z - model.w)
        is_finite = step.found & jnp.isfinite(miss).all()
        is_noise = search.is_eager & (
            jnp.abs(miss) <= NOISE * players.epsilon * (there.terms + jnp.abs(there.gradient))
        )
        correction = stepper.correction(model, step, jnp.where(is_finite & ~is_noise, miss, 0))
        return State(after_trial(problem, progress, model, step, Outcome(there, is_finite, correction)))

    def linearize(self, problem: Problem, progress: Progress, sizes: jax.Array) -> tuple[Linearization, int]:
        """The step has F and H already. Its units recall the whole run, so an overshoot would loosen the test."""
        local = progress.notes.method.local
        assert local.jacobian is not None
        return Linearization.of(problem.players.flatten(progress.x), local.gradient, local.jacobian, sizes), 0

    def result(self, problem: Problem, state: State, limits: Limits) -> Solution:
        sizes = None if problem.constraints is None else _sizes_to_hand_on(problem, state.progress)
        return dataclasses.replace(super().result(problem, state, limits), _is_exact=jnp.array(True), _sizes=sizes)

    def work_of_a_step(self, problem: Problem) -> int:
        return problem.players.dimension**3

    def is_brief(self, problem: Problem) -> bool:
        return has_brief_steps(problem.players.dimension, problem.game_gradient)


def has_brief_steps(dimension: int, function: Program) -> bool:
    """Whether its Jacobian and the factors of that cost so little that XLA's optimisation would not pay."""
    return dimension * operations(function.code) + dimension**3 <= _BRIEF


def first_progress(problem: Problem, x0: PyTree, blank_jacobian: jax.Array | None) -> Progress:
    start = problem.project(x0)
    x = problem.players.flatten(start)
    zeros, ones, zero = jnp.zeros_like(x), jnp.ones_like(x), jnp.zeros((), x.dtype)
    claim, peak = Claim.first(x), jnp.abs(x)
    if problem.constraints is not None and (earlier := problem.constraints.start_sizes) is not None:
        claim = claim._replace(typical=jnp.where(earlier.peak.any(), earlier.typical, claim.typical))
        peak = jnp.maximum(peak, earlier.peak)
    search = _Search(
        local=Linearization(zeros, blank_jacobian, terms=zeros, variable=ones, row=ones),
        reaction=zeros,
        ignored=zeros,
        peak=peak,
        rate=jnp.ones_like(zero),
        was_accepted=jnp.array(True),
        leaps=jnp.array(False),
        outlook=Outlook.first(x, is_large=blank_jacobian is None),
        # A step on a sparse H may cost as much as twenty tests. And under constraints, variables that belong at zero
        # keep stirring in each other's rounding, so the run would never see that it has settled.
        is_eager=jnp.array(blank_jacobian is None or problem.constraints is not None),
    )
    return Progress(x=start, steps=jnp.int32(-1), residual=zero, first_residual=zero, notes=Notes(claim, search))


def _sizes_to_hand_on(problem: Problem, progress: Progress) -> Sizes:
    """None is larger than the end's largest entry, or a chain of warm starts would keep those of its first game."""
    (claim, search), largest = progress.notes, jnp.abs(problem.players.flatten(progress.x)).max()
    return Sizes(typical=jnp.minimum(claim.typical, largest), peak=jnp.minimum(search.peak, largest / _NEAR_ZERO))


def damping_shares(problem: Problem) -> np.ndarray:
    """Of G/η, for each coordinate."""
    return np.where(np.arange(problem.players.dimension) < problem.choosers.dimension, 1, 1 / _QUICKER)


def sizes_at(problem: Problem, x: jax.Array, peak: jax.Array) -> jax.Array:
    return own_sizes(problem, x, _NEAR_ZERO * jnp.maximum(peak, jnp.abs(x)))


def after_trial(problem: Problem, progress: Progress, model: Model, step: Step, outcome: Outcome) -> Progress:
    """All of a step that needs no matrix, and that a sparse H therefore shares."""
    (claim, search), players, begins = progress.notes, problem.players, progress.steps < 0
    z, there = jnp.where(step.found, step.point, model.w), outcome.there
    trial, rate, leaps = _judge(model, step, search, outcome, players.epsilon)

    moves = trial.is_accepted | begins
    reaction, peak = jnp.where(begins, -there.gradient, step.reaction), jnp.maximum(search.peak, jnp.abs(z))
    point, local, reaction, peak = select(
        moves, (z, there, reaction, peak), (model.w, search.local, search.reaction, search.peak)
    )
    rows = residual_of(problem, point, local)
    outlook, verdict = search.outlook.after(trial, point, rows, players.epsilon)
    strategies = players.unflatten(point)
    residual = norm(problem.residual(strategies, players.unflatten(local.gradient)))

    # A run that starts near an equilibrium, as from the answer to a like game, begins with Newton's step.
    is_warm = begins & (
        one_norm(rows.rows / (rows.stiffness * local.variable)) < _WARM * one_norm(point / local.variable)
    )
    rate = jnp.where(is_warm, players.epsilon**-0.5, jnp.where(begins, search.rate, rate))
    is_eager = search.is_eager | is_warm
    guess = jnp.where(is_eager & moves, outlook.guess(point, rows, begins, players.epsilon), int(Verdict.SEARCHING))
    ignored = jnp.where(is_eager, _noise_in(rows, players.epsilon), 0)
    # What such a start has left of a zero says nothing of that variable's size.
    is_zero = is_warm & (claim.typical <= _ZERO * claim.typical.max())
    claim = claim._replace(guess=guess, typical=jnp.where(is_zero, 0, claim.typical))
    search = _Search(
        local, reaction, ignored, peak, rate=rate, was_accepted=moves, leaps=leaps, outlook=outlook, is_eager=is_eager
    )
    return Progress(
        x=strategies,
        steps=progress.steps + 1,
        residual=residual,
        first_residual=jnp.where(begins, residual, progress.first_residual),
        # With H at hand the test is cheap, so it alone decides whether a point is near enough for a loose tol.
        notes=Notes(claim.renewed(verdict, jnp.zeros_like(rate), verdict >= int(Verdict.STUCK)), search),
    )


def _noise_in(residual: Residual, epsilon: float) -> jax.Array:
    """Its rows of mere rounding, once little else is left. Chasing them would stir the rows whose terms are 0."""
    noise = jnp.where(jnp.abs(residual.rows) <= NOISE * epsilon * residual.magnitudes, residual.rows, 0)
    return jnp.where(one_norm(residual.rows - noise) <= epsilon * one_norm(residual.magnitudes), noise, 0)


def _evaluated(problem: Problem, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """F and H."""
    point = inside(problem, z)
    gradient, columns = exact_products(problem, point, jnp.eye(len(z), dtype=z.dtype))
    if problem.has_sets:  # a row that is nothing but the hair's doing would pass for the scale of the game
        by_hair = columns * (point - z)[:, None]
        is_hair = jnp.abs(gradient - by_hair.sum(0)) <= 4 * problem.players.epsilon * jnp.abs(by_hair).sum(0)
        gradient = jnp.where(is_hair, 0, gradient)
    return jnp.where(problem.is_defined(problem.players.unflatten(z)), gradient, jnp.nan), columns.T


def model_at(problem: Problem, progress: Progress) -> Model:
    x, search = problem.players.flatten(progress.x), progress.notes.method
    local, sizes = search.local, sizes_at(problem, x, search.peak)
    sizes = jnp.where(sizes > 0, sizes, local.variable)
    is_balanced = problem.constraints is not None and local.jacobian is not None  # SciPy balances a sparse H
    scales = units.by_balancing(local, search.peak) if is_balanced else units.by_sizes(local, sizes)
    estimate = _Jacobian(local.jacobian, None)  # type: ignore[arg-type]
    return Model(x, local.gradient - search.ignored, estimate, scales, sizes)


def _judge(
    model: Model, step: Step, search: _Search, outcome: Outcome, epsilon: float
) -> tuple[Trial, jax.Array, jax.Array]:
    """The trial, the next η, and whether to leap. The error is the step's missing correction, over its length."""
    variable, (there, is_finite, correction) = model.scales.variable, outcome
    move = jnp.where(step.found, step.point - model.w, 0)
    length = one_norm(move / variable)
    # A long step onto a spot where a row has lost both its value and its slope has met a plateau, and not a root.
    has_vanished = ((there.row == 0) & (there.gradient == 0) & (search.local.row > 0)).any()
    error = jnp.where(is_finite & ~has_vanished, one_norm(correction / variable) / positive(length), jnp.inf)
    # Across a jump of F the model fails however short the step is. Play goes on if it still points forwards.
    is_tiny = (jnp.abs(move) <= _TINY_STEP * model.sizes).all()
    crosses = is_finite & is_tiny & (((move - correction) / variable * (move / variable)).sum() > 0)
    # A run that sets no record may be cycling as Newton's method can, so it must keep closer to play.
    strictness = jnp.clip(search.outlook.idle.astype(error.dtype) / _CYCLE, 1, _STRICTEST)
    is_accepted = (error * strictness <= ACCEPTED) | crosses | (search.leaps & (error < jnp.inf))

    growth = jnp.where(search.was_accepted, jnp.clip(_GROW * step.rate, _GROW, _GROW_MOST), _GROW_AFTER_REJECTION)
    rate = step.rate * jnp.clip(AIMED_AT / jnp.maximum(error * strictness, AIMED_AT / _GROW_MOST), _SHRINK, growth)
    # While η is large the step hardly depends on it, so after a rejection go to where it does.
    push = one_norm((model.gradient + step.reaction) / model.scales.row)
    shorter = jnp.where(~is_accepted & (length > 0) & (push > 0), length / (2 * positive(push)), jnp.inf)
    rate = jnp.clip(jnp.minimum(rate, shorter), epsilon**2, 1 / epsilon)
    # Play can slide along a jump for ever, in tiny steps to and fro. Then one Newton step is taken on trust.
    leaps = is_tiny & (search.outlook.idle % _LEAP_EVERY == _LEAP_EVERY - 1)
    rate = jnp.where(leaps, _LEAP_RATE, rate)

    left = jnp.abs(correction) + jnp.abs(move) / (_WEAKEST * step.rate)
    distance = (left / positive(jnp.abs(step.point) + _ZERO * search.peak)).max()
    is_lost = step.found & (jnp.abs(move) <= 4 * epsilon * jnp.abs(model.w)).all()
    is_pinned = step.found & is_tiny & (step.rate * epsilon >= 10 * _TINY_STEP)
    distance = jnp.where(error <= AIMED_AT, distance, jnp.inf)
    return Trial(is_accepted, is_lost, is_tiny, is_pinned, distance), rate, leaps
