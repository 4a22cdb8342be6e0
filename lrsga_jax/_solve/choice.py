"""The one place that asks which method is running: from an optimizer, or from the game alone, to a solver."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from lrsga_jax._game.game import Game, has_samples, losses_of
from lrsga_jax._game.linearization import LARGEST_DENSE, is_true_near
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem, free_numbers
from lrsga_jax._jaxpr.derivatives import Derivative
from lrsga_jax._jaxpr.program import Program, factors
from lrsga_jax._jaxpr.tally import counted, tally
from lrsga_jax._optimizers.common import check_optimizer, find_state
from lrsga_jax._optimizers.implicit import ImplicitLRSGA, ImplicitLRSGAState, implicit_lrsga
from lrsga_jax._optimizers.implicit.estimates import FullEstimate
from lrsga_jax._solve.either import EitherSolver
from lrsga_jax._solve.exact import ExactSolver
from lrsga_jax._solve.implicit import ImplicitSolver, update_implicitly
from lrsga_jax._solve.optax_calls import call_init, call_with_rates, with_accepted_arguments
from lrsga_jax._solve.rates import RateSolver
from lrsga_jax._solve.sampled import SampledSolver, steps_between_checks, update_on_sample
from lrsga_jax._solve.solver import Solver
from lrsga_jax._solve.sparse import SparseFirst

_MEMORY = 20
LARGEST_ALWAYS_DENSE = 400  # variables, up to which a dense H in compiled code is no slower than a sparse one


def implicit_memory(dimension: int) -> int | None:
    """The pairs that the implicit step keeps, or `None` where it can afford all of M."""
    return None if dimension <= LARGEST_DENSE else _MEMORY


def implicit_for(game: Game) -> optax.GradientTransformation:
    """The implicit step, with limited memory where the game needs it."""
    return implicit_lrsga(memory=implicit_memory(Problem.of(game).players.dimension))


def _untraced(method: ImplicitLRSGA) -> ImplicitSolver:
    return ImplicitSolver(Partial(_free_init, method), Partial(update_implicitly, method), method.memory is None)


def _free_init(method: ImplicitLRSGA, x: PyTree) -> tuple[optax.OptState, int]:
    return call_init(method, x), 0


def default_solver(problem: Problem) -> tuple[Solver, Problem]:
    """The exact step, if H is affordable and JAX gives the true one."""
    problem = problem.differentiable()
    solver, players = _solver_for_dense(problem), problem.players
    is_large = players.dimension > LARGEST_ALWAYS_DENSE and not any(players.shardings)
    return SparseFirst(solver) if is_large and problem.derivative is not Derivative.NONE else solver, problem


def _solver_for_dense(problem: Problem) -> Solver:
    implicit = _untraced(ImplicitLRSGA(implicit_memory(problem.players.dimension), None))
    if problem.players.dimension > LARGEST_DENSE or problem.derivative is Derivative.NONE:
        return implicit
    if problem.derivative is Derivative.CERTAIN:
        return ExactSolver()
    return EitherSolver.of(is_true_near(problem, problem.join(problem.w0)), ExactSolver(), implicit)


def solver_for(
    game: Game, problem: Problem, optimizer: optax.GradientTransformation, seed: ArrayLike | None = None
) -> tuple[Solver, Problem]:
    """Also gives the problem in the form that this solver needs. Without a seed, the game is the exact one."""
    check_optimizer(optimizer)
    seed = seed if has_samples(game) else None
    if seed is None and (method := ImplicitLRSGA.behind(optimizer)) is not None:
        return _untraced(method), problem.differentiable()  # it hides nothing, and tracing it takes long

    # Any other optimizer may read anything, so it is traced at each call, as the game is.
    def trace(function: Callable[..., PyTree], *examples: PyTree) -> Program:
        with tally():
            return Program.trace(function, *examples, free=free_numbers(game) or factors)

    x = problem.w0 if problem.constraints is None else jax.eval_shape(problem.join, problem.w0)
    init = trace(functools.partial(call_init, optimizer), x)
    state = init.shapes
    if (implicit := find_state(state, ImplicitLRSGAState)) is not None:
        if seed is not None:
            raise ValueError(
                "implicit_lrsga cannot run on samples: it judges each step by differences of F, and would take the "
                "noise for its model's error. Use multi_lrsga, or the exact game: "
                "solve(..., seed=None), or a Game without sample."
            )
        update = trace(functools.partial(update_implicitly, optimizer), problem, x, state, x)
        is_dense = isinstance(implicit.search.estimate, FullEstimate)
        return ImplicitSolver(Partial(counted, init), update, is_dense), problem.differentiable()

    def trace_update(optimizer: optax.GradientTransformation) -> Program:
        if seed is not None:
            return trace(functools.partial(update_on_sample, optimizer, game), problem, seed, np.int32(0), state, x)
        losses = functools.partial(losses_of, game)
        return trace(
            lambda problem, *args: call_with_rates(optimizer, losses, problem, None, *args), problem, x, state, x
        )

    update = with_accepted_arguments(trace_update, optimizer)
    return RateSolver(init, update) if seed is None else SampledSolver(
        init, update, seed, steps_between_checks(game)
    ), problem
