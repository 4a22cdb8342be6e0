"""The one place that asks which method is running: from an optimizer to its solver."""

import functools

import jax
import optax
from jax.tree_util import Partial

from lrsga_jax._game.game import Game, losses_of
from lrsga_jax._game.problem import Problem, free_numbers
from lrsga_jax._internals import literals
from lrsga_jax._internals.program import Program
from lrsga_jax._optimizers.implicit import ImplicitLRSGA, ImplicitLRSGAState, implicit_lrsga
from lrsga_jax._optimizers.implicit.estimates import FullEstimate
from lrsga_jax._solve.implicit import ImplicitSolver, update_implicitly
from lrsga_jax._solve.optax_calls import call_init, check_optimizer, find_state
from lrsga_jax._solve.rates import RateSolver, update_with_rates
from lrsga_jax._solve.solver import Solver

_LARGEST_DENSE = 1200  # variables, past which factorising a d × d matrix costs more than it saves
_MEMORY = 20


def solver_for(game: Game, problem: Problem, optimizer: optax.GradientTransformation | None) -> Solver:
    players = problem.players
    if optimizer is None:
        optimizer = implicit_lrsga(memory=None if players.dimension <= _LARGEST_DENSE else _MEMORY)
    check_optimizer(optimizer)
    if (method := ImplicitLRSGA.behind(optimizer)) is not None:  # it hides nothing, and tracing it takes long
        return ImplicitSolver(Partial(call_init, method), Partial(update_implicitly, method), method.memory is None)

    # Any other optimizer may read anything, so it is traced at each call, as the game is.
    trace = functools.partial(Program.trace, free=free_numbers(game) or literals.factors)
    x = problem.w0 if problem.constraints is None else jax.eval_shape(problem.join, problem.w0)
    init = trace(functools.partial(call_init, optimizer), x)
    state, _ = init.shapes
    if (implicit := find_state(state, ImplicitLRSGAState)) is not None:
        update = trace(functools.partial(update_implicitly, optimizer), problem, x, state, x)
        return ImplicitSolver(init, update, isinstance(implicit.search.estimate, FullEstimate))
    losses = functools.partial(losses_of, game)
    return RateSolver(init, trace(functools.partial(update_with_rates, optimizer, losses), problem, x, state, x))
