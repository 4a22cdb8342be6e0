"""The solver for an optimizer with rates on a game with `sample`.

Steps see samples, and the status comes from the exact game, so a lucky draw is never `CONVERGED`. That game may cost a
thousand minibatches, so it is checked only now and then. At a constant rate a run ends in a cloud around the
equilibrium, and so it never counts as stalled. A draw depends on the seed and the step alone.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from lrsga_jax._common.checks import is_traced, whole_number
from lrsga_jax._common.linear import norm, select
from lrsga_jax._game.game import Game, losses_of, sampled
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.tally import constant_count, costing, counted
from lrsga_jax._solve.optax_calls import call_with_rates
from lrsga_jax._solve.rates import ceiling_for
from lrsga_jax._solve.result import Solution
from lrsga_jax._solve.solver import REVIEW_EVERY, Limits, Observation, Progress, State, ended

LARGEST_SEED = 2**32 - 1  # JAX's keys differ between the precisions beyond this
_DATA_BETWEEN_CHECKS = 4  # times the exact game's, so that checks take at most a fifth of the work
_LONGEST_GAP = 2**30  # steps


def checked_seed(seed: ArrayLike, name: str = "seed") -> ArrayLike:
    dtype = getattr(seed, "dtype", None)
    if isinstance(seed, bool) or (dtype is not None and (np.ndim(seed) or not jnp.issubdtype(dtype, jnp.integer))):
        raise TypeError(f"{name} must be one whole number, and not a key or an array, but got {seed!r}.")
    if is_traced(seed):
        return jnp.asarray(seed).astype(jnp.uint32)
    return np.uint32(whole_number(seed, name, 0, LARGEST_SEED))


def steps_between_checks(game: Game) -> int:
    """A power of two. It follows the sizes of the args, which are the same on every machine and in every JAX."""

    def numbers(args: PyTree) -> int:
        return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))

    sizes: list[int] = []
    jax.eval_shape(lambda: sizes.append(numbers(sampled(game, jax.random.key(0)).args)))
    wanted = _DATA_BETWEEN_CHECKS * numbers(game.args) / max(sizes[0], 1)
    return min(2 ** math.ceil(math.log2(max(wanted, REVIEW_EVERY))), _LONGEST_GAP)


def update_on_sample(
    optimizer: optax.GradientTransformation,
    game: Game,
    exact: Problem,
    seed: jax.Array,
    step: jax.Array,
    state: optax.OptState,
    x: PyTree,
) -> tuple[PyTree, optax.OptState]:
    """The fresh sample's numbers count down from the largest, where no step ever gets."""
    key, number = jax.random.key(seed), step.astype(jnp.uint32)
    drawn = sampled(game, jax.random.fold_in(key, number))
    problem = Problem.of(drawn, exact.w0, exact.scales)

    def fresh() -> Problem:
        return Problem.of(sampled(game, jax.random.fold_in(key, ~number)), exact.w0, exact.scales)

    gradient = costing(1, problem.gradient(x))
    return call_with_rates(optimizer, functools.partial(losses_of, drawn), problem, fresh, gradient, state, x)


class _Watch(NamedTuple):
    ceiling: jax.Array
    checked_step: jax.Array  # the one that the residual belongs to


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SampledSolver:
    init_optimizer: Program  # of `call_init`
    update: Program  # of `update_on_sample`
    seed: ArrayLike
    check_every: int = dataclasses.field(metadata={"static": True})

    def init(self, problem: Problem, x0: PyTree) -> tuple[State, ArrayLike]:
        x = problem.project(x0)
        optimizer_state, evaluations = counted(self.init_optimizer, x)
        residual, steps = _exact_residual(problem, x), jnp.zeros((), jnp.int32)
        watch = _Watch(ceiling=ceiling_for(residual), checked_step=steps)
        progress = Progress(x=x, steps=steps, residual=residual, first_residual=residual, notes=watch)
        return State(progress, optimizer_state), evaluations

    def step(self, problem: Problem, state: State) -> tuple[State, ArrayLike]:
        progress = state.progress
        (updates, work), evaluations = counted(self.update, problem, self.seed, progress.steps, state.work, progress.x)
        x = problem.project(optax.apply_updates(progress.x, updates))
        return State(progress._replace(x=x, steps=progress.steps + 1), work), evaluations

    def is_running(self, progress: Progress, limits: Limits) -> jax.Array:
        is_between = (progress.residual > limits.tol) & (progress.residual <= progress.notes.ceiling)  # not if NaN
        return is_between & (progress.steps < limits.max_steps)

    def review(self, problem: Problem, progress: Progress, limits: Limits) -> tuple[Progress, ArrayLike]:
        steps, is_finite = progress.steps, jnp.isfinite(problem.players.flatten(progress.x)).all()
        is_due = (steps % self.check_every == 0) | (steps >= limits.max_steps)

        def checked(progress: Progress) -> Progress:
            notes = progress.notes._replace(checked_step=steps)
            return progress._replace(residual=_exact_residual(problem, progress.x), notes=notes)

        def is_pending(progress: Progress) -> jax.Array:
            return is_due & (progress.notes.checked_step != steps)

        if self.check_every == REVIEW_EVERY:  # as plain arithmetic, which a sweep can batch
            progress = select(is_due, checked(progress), progress)
        else:
            # Under `vmap` a branch alone would be computed at every review, and so it is in a loop of one turn at most.
            # From a loop alone, XLA would move the work on the data out, and do that at every review.
            progress = jax.lax.while_loop(
                is_pending, lambda now: jax.lax.cond(is_pending(now), checked, lambda now: now, now), progress
            )
        is_lost = ~is_finite & (steps % REVIEW_EVERY == 0)
        return progress._replace(residual=jnp.where(is_lost, jnp.nan, progress.residual)), 0

    def result(self, problem: Problem, state: State, limits: Limits) -> Solution:
        progress = state.progress
        has_blown_up = ~(progress.residual <= progress.notes.ceiling)
        solution = ended(problem, progress, progress.residual <= limits.tol, jnp.array(False), has_blown_up)
        return dataclasses.replace(solution, _is_sampled=True)

    def observe(self, problem: Problem, state: State) -> Observation:
        return Observation(_exact_residual(problem, state.progress.x), state.work)

    def update_length(self, progress: Progress) -> jax.Array:
        return jnp.full_like(progress.residual, jnp.nan)

    def fixed_cost(self) -> int:
        return constant_count(self.update.code) or 0

    def work_of_a_step(self, problem: Problem) -> int:
        return 0

    def is_brief(self, problem: Problem) -> bool:
        return False


def _exact_residual(problem: Problem, x: PyTree) -> jax.Array:
    return norm(problem.residual(x, problem.gradient(x)))
