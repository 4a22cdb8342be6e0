"""The one place that asks which method is running: from an optimizer, or from the game alone, to a solver."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from lrsga_jax._game.game import Game, losses_of
from lrsga_jax._game.linearization import LARGEST_DENSE, flat_gradient, has_true_derivative, nearby
from lrsga_jax._game.problem import Problem, free_numbers
from lrsga_jax._internals import literals
from lrsga_jax._internals.cache import Compiled
from lrsga_jax._internals.derivatives import Derivative
from lrsga_jax._internals.program import Program
from lrsga_jax._optimizers.implicit import ImplicitLRSGA, ImplicitLRSGAState, implicit_lrsga
from lrsga_jax._optimizers.implicit.estimates import FullEstimate
from lrsga_jax._solve.either import EitherSolver
from lrsga_jax._solve.exact import ExactSolver
from lrsga_jax._solve.implicit import ImplicitSolver, update_implicitly
from lrsga_jax._solve.optax_calls import call_init, check_optimizer, find_state
from lrsga_jax._solve.rates import RateSolver, update_with_rates
from lrsga_jax._solve.solver import Solver

_MEMORY = 20


def _memory_for(dimension: int) -> int | None:
    return None if dimension <= LARGEST_DENSE else _MEMORY


def implicit_for(game: Game) -> optax.GradientTransformation:
    """The implicit step, with limited memory where the game needs it."""
    return implicit_lrsga(memory=_memory_for(Problem.of(game).players.dimension))


def _untraced(method: ImplicitLRSGA) -> ImplicitSolver:
    return ImplicitSolver(Partial(call_init, method), Partial(update_implicitly, method), method.memory is None)


def default_solver(problem: Problem) -> tuple[Solver, Problem]:
    """The exact step, if H is affordable and JAX gives the true one."""
    problem, implicit = problem.differentiable(), _untraced(ImplicitLRSGA(_memory_for(problem.players.dimension), None))
    if problem.players.dimension > LARGEST_DENSE or problem.derivative is Derivative.NONE:
        return implicit, problem
    if problem.derivative is Derivative.CERTAIN:
        return ExactSolver(), problem
    return EitherSolver.of(_is_true_at_start(problem), ExactSolver(), implicit), problem


@Compiled
def _is_true_at_start(problem: Problem) -> jax.Array:
    problem = jax.lax.stop_gradient(problem)
    x = problem.project_flat(problem.players.flatten(problem.join(problem.w0)))
    others = jax.lax.map(problem.project_flat, nearby(problem, x, jnp.abs(x)))
    return has_true_derivative(flat_gradient(problem), x, others, problem.players.epsilon)


def solver_for(game: Game, problem: Problem, optimizer: optax.GradientTransformation) -> tuple[Solver, Problem]:
    """Also gives the problem in the form that this solver needs."""
    check_optimizer(optimizer)
    if (method := ImplicitLRSGA.behind(optimizer)) is not None:  # it hides nothing, and tracing it takes long
        return _untraced(method), problem.differentiable()

    # Any other optimizer may read anything, so it is traced at each call, as the game is.
    trace = functools.partial(Program.trace, free=free_numbers(game) or literals.factors)
    x = problem.w0 if problem.constraints is None else jax.eval_shape(problem.join, problem.w0)
    init = trace(functools.partial(call_init, optimizer), x)
    state, _ = init.shapes
    if (implicit := find_state(state, ImplicitLRSGAState)) is not None:
        update = trace(functools.partial(update_implicitly, optimizer), problem, x, state, x)
        is_dense = isinstance(implicit.search.estimate, FullEstimate)
        return ImplicitSolver(init, update, is_dense), problem.differentiable()
    losses = functools.partial(losses_of, game)
    update = trace(functools.partial(update_with_rates, optimizer, losses), problem, x, state, x)
    return RateSolver(init, update), problem
