"""The stopping rule of the methods without rates: the method claims, and the test of stationarity decides.

When a method holds its point to be stationary, the run pauses and the next review tests that. A run that fails goes
on if its method can, and has otherwise stalled. The test leaves the iterates alone.
"""

import abc
import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from lrsga_jax._game.linearization import Linearization
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._optimizers.implicit.control import SETTLED, Verdict
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.solver import DEFAULT_TOL, Limits, Observation, Progress, State, ended
from lrsga_jax._solve.stationarity import EVALUATIONS, own_sizes, stationarity

_LOOSEST_DISTANCE = 1e-3
_UNKNOWN_SIZE = 4  # spacings of 1, by which a variable that started at zero may always be off


class Finding(enum.IntEnum):
    """Of the test, at the run's present point."""

    UNTESTED = 0
    FAILED = 1
    PASSED = 2


class Claim(NamedTuple):
    verdict: jax.Array  # the method's own
    distance: jax.Array  # its estimate of the relative distance to the equilibrium
    is_final: jax.Array  # whether it can go no further
    finding: jax.Array
    worst: jax.Array  # the coordinate that the last test found furthest off, or −1
    next_test: jax.Array  # the step before which a claim that is not final waits
    typical: jax.Array  # each variable's size at the start, up to 1
    guess: jax.Array  # a verdict that the method is not sure of. It may end a run as converged, and in no other way.

    @classmethod
    def first(cls, x: jax.Array) -> "Claim":
        return cls(
            verdict=jnp.int32(Verdict.SEARCHING),
            distance=jnp.full((), jnp.inf, x.dtype),
            is_final=jnp.array(False),
            finding=jnp.int32(Finding.UNTESTED),
            worst=jnp.int32(-1),
            next_test=jnp.int32(0),
            typical=typical_sizes(x),
            guess=jnp.int32(Verdict.SEARCHING),
        )

    def renewed(self, verdict: jax.Array, distance: jax.Array, is_final: jax.Array) -> "Claim":
        return self._replace(verdict=verdict, distance=distance, is_final=is_final, finding=jnp.int32(Finding.UNTESTED))


def typical_sizes(start: jax.Array) -> jax.Array:
    """What a variable near zero is measured against. The cap keeps a far start from excusing a large error."""
    return jnp.minimum(jnp.abs(start), 1)


def sizes_for_steps(sizes: jax.Array, typical: jax.Array, local: Linearization, least: ArrayLike) -> jax.Array:
    """A variable that started at zero is measured by its effect on F, beside the other terms there."""
    return jnp.where(typical > 0, sizes, jnp.maximum(jnp.maximum(sizes, local.variable), least))


class SparseParts(NamedTuple):
    """What the test needs of a sparse H, which is held outside JAX."""

    local: Linearization
    steps: ArrayLike  # Newton's, for the two sides of the test's equation


class Notes(NamedTuple):
    claim: Claim
    method: PyTree  # all of its state, since a run that has paused may go on


class TestedSolver(abc.ABC):
    """All of `Solver` but `init`, `step` and `work_of_a_step`. A run's notes are `Notes`."""

    leeway = 10  # the test allows a Newton step this many times the distance that the method aims at

    @abc.abstractmethod
    def linearize(self, problem: Problem, progress: Progress, sizes: jax.Array) -> tuple[Linearization, int]:
        """At the run's point, with the evaluations of F that this takes."""

    def is_running(self, progress: Progress, limits: Limits) -> jax.Array:
        claim = progress.notes.claim
        has_ended = claim.is_final | (claim.finding == int(Finding.PASSED)) | (progress.steps >= limits.max_steps)
        return ~has_ended & ~awaits_test(progress, limits)

    def closeness(self, problem: Problem, limits: Limits) -> jax.Array:
        """The longest Newton step that passes the test, as a share of each variable's size."""
        players = problem.players
        return jnp.maximum(self.leeway * _wanted_distance(limits), players.epsilon**0.5).astype(players.dtype)

    def least_sizes(self, problem: Problem, limits: Limits, typical: jax.Array) -> jax.Array:
        """Below which the test tells no sizes apart. Only a variable that started at zero has one."""
        return jnp.where(typical > 0, 0, _UNKNOWN_SIZE * problem.players.epsilon / self.closeness(problem, limits))

    def review(
        self, problem: Problem, progress: Progress, limits: Limits, sparse: SparseParts | None = None
    ) -> tuple[Progress, ArrayLike]:
        claim, x = progress.notes.claim, problem.players.flatten(progress.x)

        def tested() -> tuple[Claim, jax.Array]:
            sizes = own_sizes(problem, x, claim.typical)
            closeness, least_sizes = self.closeness(problem, limits), self.least_sizes(problem, limits, claim.typical)
            local, evaluations = self.linearize(problem, progress, sizes) if sparse is None else (sparse.local, 0)
            sizes = sizes_for_steps(sizes, claim.typical, local, least_sizes)
            sparse_steps = None if sparse is None else jnp.asarray(sparse.steps)
            found = stationarity(problem, x, local, sizes, limits.tol, closeness, least_sizes, sparse_steps)
            # Where the equilibrium lies at infinity, Newton's step never gets short.
            passes = found.is_small & (found.is_near | (claim.verdict == int(Verdict.DRIFTING)))
            is_stuck = claim.verdict == int(Verdict.STUCK)
            # Without a dense H, a method may reach the floor and not know it. A run that has only gone far out, where
            # any residual looks like rounding, has not brought its residual down.
            has_fallen = progress.residual <= problem.players.epsilon**0.5 * progress.first_residual
            is_at_floor = is_stuck & found.is_rounding & has_fallen & (local.jacobian is None)
            passes &= ~is_stuck | is_at_floor
            reviewed = claim._replace(
                verdict=jnp.where(is_at_floor, int(Verdict.FLOOR), claim.verdict),
                finding=jnp.where(passes, jnp.int32(Finding.PASSED), jnp.int32(Finding.FAILED)),
                worst=jnp.where(passes, -1, found.worst),
                next_test=progress.steps + evaluations,  # so that tests take at most about half of the work
            )
            return reviewed, jnp.int32(evaluations + EVALUATIONS)

        claim, evaluations = jax.lax.cond(awaits_test(progress, limits), tested, lambda: (claim, jnp.int32(0)))
        return progress._replace(notes=progress.notes._replace(claim=claim)), evaluations

    def result(self, problem: Problem, state: State, limits: Limits) -> Solution:
        progress, claim = state.progress, state.progress.notes.claim
        has_passed = claim.finding == int(Finding.PASSED)
        converged, is_lost = has_passed & _claims_convergence(progress, limits), claim.verdict >= int(Verdict.ESCAPED)
        solution = ended(problem, progress, converged, claim.is_final | has_passed, is_lost)
        verdict = jnp.where((claim.verdict == int(Verdict.FLOOR)) & ~has_passed, int(Verdict.STUCK), claim.verdict)
        is_guessed = converged & (verdict == int(Verdict.SEARCHING)) & (progress.residual > limits.tol)
        verdict = jnp.where(is_guessed, claim.guess, verdict)
        return dataclasses.replace(solution, _verdict=verdict, _worst=claim.worst)

    def observe(self, problem: Problem, state: State) -> Observation:
        return Observation(state.progress.residual, None)

    def update_length(self, progress: Progress) -> jax.Array:
        return jnp.full_like(progress.residual, jnp.nan)

    def fixed_cost(self) -> int:
        return 0

    def is_brief(self, problem: Problem) -> bool:
        return False


def _wanted_distance(limits: Limits) -> jax.Array:
    """A loose tol asks for a loose w too."""
    return jnp.clip(limits.tol / DEFAULT_TOL * SETTLED, SETTLED, _LOOSEST_DISTANCE)


def _claims_convergence(progress: Progress, limits: Limits) -> jax.Array:
    claim = progress.notes.claim
    verdict, distance = jnp.where(claim.verdict == int(Verdict.SEARCHING), claim.guess, claim.verdict), claim.distance
    is_near = (limits.tol > DEFAULT_TOL) & (distance <= _wanted_distance(limits))
    has_settled = is_near | ((verdict > int(Verdict.SEARCHING)) & (verdict <= int(Verdict.FLOOR)))
    return ((progress.residual <= limits.tol) & has_settled) | (limits.accepts_floor & (verdict == int(Verdict.FLOOR)))


def awaits_test(progress: Progress, limits: Limits) -> jax.Array:
    """A method that is stuck claims nothing, but the test then tells which variable is furthest off."""
    claim = progress.notes.claim
    has_stopped = (claim.verdict == int(Verdict.FLOOR)) | (claim.verdict == int(Verdict.STUCK))
    is_due = claim.is_final | (progress.steps >= jnp.minimum(claim.next_test, limits.max_steps))
    return (has_stopped | _claims_convergence(progress, limits)) & is_due & (claim.finding == int(Finding.UNTESTED))
