"""What a run is, and how it ends. The loop of `solve` and the kernel of `sweep` know a method only as a `Solver`.

    state = solver.init(start)
    while not ended:
        while is_running: state = solver.step(state), and every 32 steps state = solver.terminate(state)
        the test of stationarity gives the status, or sets the run closer aims

Stopping is cheap: a run pauses when its residual or its own error reaches an aim. Only then comes the costly test. A
sweep therefore keeps the test out of its kernel, and repeats the few runs that fail it with their new aims.

A run is *exact* if it takes Newton's steps on the true H. What those fail to remove is rounding, and the test believes
that. Steps on a secant estimate or on differences also fail through the errors of their H, so they prove nothing. For
them the `FLOOR` is only a pause: if the test fails, they go on until they rest at a lower residual or are `STUCK`.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from lrsga_jax._common.checks import MOST_STEPS, check_scalar, is_traced, whole_number
from lrsga_jax._common.linear import Array, VectorFn, namespace
from lrsga_jax._game import scaling
from lrsga_jax._game.constraints import Breach
from lrsga_jax._game.jacobian import LARGEST_DENSE, Linearization, flat_gradient, linearize, product_cost
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.reason import Reason, first_of
from lrsga_jax._game.residual import Sets
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._solve.stationarity import EVALUATIONS, Stationarity, stationarity

REVIEW_EVERY = 32  # steps between two calls of `terminate`
DEFAULT_TOL = 1e-6
_BLOW_UP = 1e8  # the growth of the residual at which a run with rates has diverged
_HOPELESS = 1e-3  # a run with rates whose residual has not even fallen to this share is not worth the test
_LOOSEST_AIM = 1e-3
# Without rates, the test allows this share of the run's way, or these spacings of a variable.
_ALLOWED_SHARE = 1e-6
_ALLOWED_SPACINGS = 32
_MOST_TIGHTENING = 1e6  # of an aim, which after a failed test falls by twice the factor that was missing
_BLIND_TIGHTENING = 100  # if the test cannot tell that factor
_LARGEST_DENSE_WITH_RATES = 200  # variables. Past this, factorising H would take longer than most such runs.


class Limits(NamedTuple):
    """Python numbers, until compiled code traces them."""

    tol: float | None
    max_steps: int
    budget: int | None = None  # of evaluations. Only a sweep's kernel heeds it.

    @classmethod
    def checked(cls, tol: float | None, max_steps: int) -> "Limits":
        if tol is not None:
            check_scalar(tol, "tol", least=0)
        if not is_traced(max_steps):
            max_steps = whole_number(max_steps, "max_steps", 0, MOST_STEPS)
        return cls(tol if tol is None or is_traced(tol) else float(tol), max_steps)


class Aims(NamedTuple):
    """A run pauses for the test when it reaches either. Each test that fails lowers the one that was reached."""

    residual: Array  # besides the usual one. Without rates, the run must also be at its `FLOOR`.
    error: Array


FIRST_AIMS = Aims(residual=float("inf"), error=1.0)


class Progress(NamedTuple):
    """Where a run stands."""

    x: PyTree
    steps: Array  # −1 if the start has yet to be evaluated
    residual: Array
    first_residual: Array
    error: Array  # the solver's own guess of how far the run is from its end. At 1 it is as near as it expects to get.
    aims: Aims
    reason: Array
    notes: PyTree  # the solver's own

    @classmethod
    def first(cls, x: PyTree, steps: int, residual: Array, notes: PyTree) -> "Progress":
        xp = namespace(residual)
        unknown = xp.full_like(residual, xp.inf)
        aims = Aims(*(xp.full_like(residual, aim) for aim in FIRST_AIMS))
        return cls(x, xp.int32(steps), residual, residual, unknown, aims, xp.int32(Reason.RUNNING), notes)

    def stepped(self, x: PyTree, residual: Array, error: Array, reason: Array, notes: PyTree = None) -> "Progress":
        """For a method without rates, whose first step evaluates the start."""
        first = namespace(residual).where(self.steps < 0, residual, self.first_residual)
        is_too_soon = (reason == Reason.FLOOR) & (residual >= self.aims.residual)
        reason = first_of({Reason.RUNNING: is_too_soon}, otherwise=reason)
        return Progress(x, self.steps + 1, residual, first, error, self.aims, reason, notes)


class State(NamedTuple):
    """When a run stops, a sweep keeps its `progress`. Masking the rest would cost more than computing it in vain."""

    progress: Progress
    work: PyTree = None  # so only `step` may depend on this


class Observation(NamedTuple):
    residual: jax.Array  # of the exact game, at the run's point
    optimizer_state: PyTree


class Solver(abc.ABC):
    """A pytree with pure methods. `init` and `step` also give the evaluations of F that they have made."""

    has_rates: ClassVar[bool] = False  # whether its steps have a length of their own, and are all taken
    uses_jacobian: ClassVar[bool] = False  # whether its steps are Newton's, on the H that the test takes too
    aim: ClassVar[float] = 0.0  # without rates: the share of its way by which a run may end short
    name: ClassVar[str] = ""  # without rates: for the message
    is_dense = False  # whether a step may factorise a d × d matrix, so that its time does not foretell the next one's
    fixed_cost = 0  # the evaluations of every step, if they are always the same

    @abc.abstractmethod
    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]: ...

    @abc.abstractmethod
    def step(self, problem: Problem, state: State, limits: Limits) -> tuple[State, ArrayLike]: ...

    def terminate(self, problem: Problem, progress: Progress, limits: Limits) -> Progress:
        """Whatever check is too costly for every step. It also runs when the run has stopped, and may set a reason."""
        return progress

    def observe(self, problem: Problem, state: State) -> Observation:
        """For a record of the run. It may be costly, and is not counted."""
        return Observation(state.progress.residual, None)

    def aim_at(self, residual: Array, limits: Limits) -> tuple[Array, Array]:
        """A residual above tol leaves nothing but the precision's floor, and a loose tol asks for a loose w too.

        Also gives whether the residual is within tol.
        """
        xp = namespace(residual)
        tol = DEFAULT_TOL if limits.tol is None else limits.tol
        aim = xp.where(tol > DEFAULT_TOL, xp.minimum(tol / 10, _LOOSEST_AIM), self.aim)
        return xp.where(residual <= tol, aim, 0).astype(residual.dtype), residual <= tol

    def is_running(self, progress: Progress, limits: Limits) -> Array:
        """It sees whole batches too, so it is elementwise."""
        is_going = (progress.reason == Reason.RUNNING) & (progress.steps < limits.max_steps)
        return is_going & ~self._has_blown_up(progress) & ~self._is_paused(progress, limits)

    def _has_blown_up(self, progress: Progress) -> Array:
        xp = namespace(progress.residual)
        ceiling = xp.minimum(_BLOW_UP * xp.maximum(progress.first_residual, 1), xp.finfo(progress.residual.dtype).max)
        return self.has_rates & ~(progress.residual <= ceiling)

    def _is_paused(self, progress: Progress, limits: Limits) -> Array:
        is_close = progress.error <= progress.aims.error
        return is_close | self._is_low(progress, limits) if self.has_rates else is_close

    def _is_low(self, progress: Progress, limits: Limits) -> Array:
        if limits.tol is not None:
            return progress.residual <= limits.tol
        xp = namespace(progress.residual)
        return progress.residual <= xp.minimum(
            DEFAULT_TOL * xp.minimum(progress.first_residual, 1), progress.aims.residual
        )

    def is_tested(self, limits: Limits) -> bool:
        """For a method with rates, a number for tol is a plain threshold, since papers count steps that way."""
        return limits.tol is None or not self.has_rates

    def stopped(self, problem: Problem, progress: Progress, limits: Limits) -> Progress:
        """With the reason for which a run has stopped, as far as that needs no test."""
        x = progress.x
        is_sound = problem.is_defined(x) & jnp.isfinite(problem.players.flatten(x)).all()
        is_over = (progress.steps >= limits.max_steps) & (progress.reason == Reason.RUNNING)
        # With tiny losses a run may have blown up and still be far below the ceiling, which guards a start near zero.
        has_grown = is_over & (limits.tol is None) & (progress.residual / _BLOW_UP > progress.first_residual)
        reason = first_of(
            {
                Reason.INFEASIBLE: problem.breach(x)[0] == Breach.INFEASIBLE,
                Reason.BLEW_UP: self.has_rates & (~is_sound | self._has_blown_up(progress) | has_grown),
                Reason.UNDEFINED: ~is_sound,
                Reason.TOLERANCE: (not self.is_tested(limits)) & self._is_low(progress, limits),
                Reason.OUT_OF_STEPS: is_over,
            },
            otherwise=progress.reason,
        )
        return progress._replace(reason=reason)

    def awaits_test(self, problem: Problem, progress: Progress, limits: Limits) -> Array:
        """Of a run that has `stopped`. It is elementwise."""
        reason = progress.reason
        # With sets the residual is bounded by their size, and its fall says nothing.
        has_hope = (problem.has_sets and self.has_rates) or progress.residual <= _HOPELESS * progress.first_residual
        is_over = (reason == Reason.OUT_OF_STEPS) & (has_hope | self._is_paused(progress, limits))
        is_halted = (reason >= Reason.LOST) | (reason == Reason.TAIL)
        return self.is_tested(limits) & ((reason == Reason.RUNNING) | is_over | is_halted)

    def linearized(self, problem: Problem, progress: Progress, start: Array) -> Linearization:
        """For the test."""
        x = problem.players.flatten(progress.x)
        sizes = Sets.of(problem).widest(jnp.maximum(abs(x), jnp.minimum(abs(start), 1)))
        return linearize(problem, x, sizes, _LARGEST_DENSE_WITH_RATES if self.has_rates else LARGEST_DENSE)

    def test(
        self,
        sets: Sets,
        local: Linearization,
        gradient_at: VectorFn,
        progress: Progress,
        start: Array,
        limits: Limits,
        is_exact: bool,
    ) -> tuple[Progress, Array]:
        """The run after its test, and the coordinate that is furthest off."""
        if self.has_rates:
            is_at_floor = (progress.error <= 1) | (progress.reason == Reason.LOST)
            allowed = scaling.allowed_with_rates(sets, local.jacobian, local.x, start, is_at_floor)
        else:
            allowed = self._allowed_without_rates(sets, local, progress, start, limits, is_exact)
        has_halted = self.has_rates | (progress.reason >= Reason.FLOOR)
        doubt = progress.reason if is_exact else first_of({Reason.LOST: has_halted})
        found = stationarity(sets, local, gradient_at, allowed, start, doubt, knows_zeros=not self.has_rates)
        return self._tested(progress, found, limits, is_exact), found.worst

    def _allowed_without_rates(
        self, sets: Sets, local: Linearization, progress: Progress, start: Array, limits: Limits, is_exact: bool
    ) -> Array:
        xp = namespace(start)
        epsilon = sets.players.epsilon
        aim, is_low = self.aim_at(progress.residual, limits)
        aim = xp.maximum(aim, _ALLOWED_SHARE)
        unit = xp.maximum(abs(local.x), xp.ones_like(start))
        if sets.multipliers and local.jacobian.spread_back:
            unit = scaling.balanced_units(sets, local.jacobian, local.gradient, abs(local.x)).variable
        # An exact run stops far closer than this, unless F cancels large constants and so rounds coarsely.
        share_of_way = xp.maximum(aim, epsilon**0.5 if is_exact else epsilon)
        allowed = scaling.allowed_without_rates(sets, local.x, start, unit, share_of_way, is_low, _ALLOWED_SPACINGS)
        # At a multiple root, or in the noise of F, a true zero looks false too. Exact steps tell it by failing.
        # Others also fail over unlike units, so they tell it only where all of x is zero.
        is_stuck_at_zero = (progress.reason == Reason.STUCK) & (abs(local.x) <= allowed).all()
        is_proven = (is_exact & (progress.reason >= Reason.FLOOR)) | is_stuck_at_zero
        share_of_terms = xp.maximum(aim, 2 * _ALLOWED_SPACINGS * epsilon)
        return xp.where(is_proven, allowed, scaling.without_false_zeros(sets, local, allowed, share_of_terms))

    def _tested(self, progress: Progress, found: Stationarity, limits: Limits, is_exact: bool) -> Progress:
        """The run has converged, has failed for good, or has closer aims."""
        xp = namespace(progress.residual)
        # On a tail Newton's step stays long, and the test only looks for a plateau.
        is_tail = progress.reason == Reason.TAIL
        passes = xp.where(is_tail, ~found.is_plateau, found.excess <= 1)
        is_above = limits.tol is not None and progress.residual > limits.tol
        may_go_on = (progress.reason == Reason.FLOOR) & (not is_exact)
        reason = first_of(
            {
                Reason.ABOVE_TOL: passes & is_above,
                Reason.STATIONARY: passes & ~is_tail,
                Reason.PLATEAU: found.is_plateau & (is_tail | (progress.reason >= Reason.LOST)),
                Reason.RUNNING: may_go_on,
            },
            otherwise=progress.reason,
        )
        shortfall = xp.where(
            xp.isfinite(found.excess), xp.clip(2 * found.excess, 2, _MOST_TIGHTENING), _BLIND_TIGHTENING
        )

        def lowered(aim: Array, value: Array, is_reached: Array) -> Array:
            closer = xp.where(value > 0, value / shortfall, -1)
            return xp.where(is_reached, closer, aim).astype(aim.dtype)

        residual = lowered(progress.aims.residual, progress.residual, self.has_rates & self._is_low(progress, limits))
        aims = Aims(
            xp.where(may_go_on, progress.residual, residual),
            lowered(progress.aims.error, progress.error, progress.error <= progress.aims.error),
        )
        return progress._replace(reason=reason, aims=aims)

    def after_test(
        self, problem: Problem, progress: Progress, start: Array, limits: Limits
    ) -> tuple[Progress, Array, Array]:
        """All of the test in compiled code. Also gives the coordinate that is furthest off, and the evaluations."""
        local = self.linearized(problem, progress, start)
        is_exact = self.uses_jacobian and problem.derivative is Derivative.CERTAIN
        progress, worst = self.test(Sets.of(problem), local, flat_gradient(problem), progress, start, limits, is_exact)
        return progress, worst, jnp.int32(self.cost_of_test(problem, local))

    def cost_of_test(self, problem: Problem, local: Linearization) -> ArrayLike:
        """For a method with rates the test is only the referee, and what is counted is the method's own work."""
        products = getattr(local.jacobian, "count", len(local.x))
        return 0 if self.has_rates else EVALUATIONS + 1 + product_cost(problem) * products
