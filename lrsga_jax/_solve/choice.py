"""From any optax optimizer to a solver. docs/own-method.md lists the extra arguments that the optimizer gets.

An optimizer may read anything, so it is traced at each call, as the game is. On samples, a draw depends on the seed and
the step alone.
"""

import functools
import math
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from lrsga_jax._common.checks import is_traced, whole_number
from lrsga_jax._game.game import Game, has_samples, losses_of, sampled
from lrsga_jax._game.jacobian import LARGEST_DENSE
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem, free_numbers
from lrsga_jax._jaxpr.derivatives import with_true_derivative
from lrsga_jax._jaxpr.program import Program, factors
from lrsga_jax._jaxpr.tally import constant_count, costing, counted, tally
from lrsga_jax._optimizers.common import find_state
from lrsga_jax._optimizers.frame import GRADIENT_KEYWORDS, Field, GradientFn, inside
from lrsga_jax._optimizers.implicit import ImplicitLRSGA, ImplicitLRSGAState, implicit_lrsga
from lrsga_jax._optimizers.wrappers import with_extra_args
from lrsga_jax._solve.exact import ExactSolver
from lrsga_jax._solve.optax_solver import ImplicitAdapter, OptaxSolver
from lrsga_jax._solve.solver import REVIEW_EVERY, Solver

LARGEST_SEED = 2**32 - 1  # JAX's keys differ between the precisions beyond this
_MEMORY = 20  # pairs of the implicit step, where all of M is too much
_DATA_BETWEEN_CHECKS = 4  # times the exact game's, so that checks take at most a fifth of the work
_LONGEST_GAP = 2**30  # steps
# An optimizer may refuse these. One that missed the sets' projection would be silently wrong, so that is not here.
_OPTIONAL = ("losses_fn", *GRADIENT_KEYWORDS)
# The second wording is that of a jitted update, for a function that is not among its static arguments.
_REFUSAL = r"(?:unexpected keyword argument '|at path (?:\w+\[')?)({})\b".format("|".join(_OPTIONAL))


def checked_seed(seed: ArrayLike) -> ArrayLike:
    dtype = getattr(seed, "dtype", None)
    if isinstance(seed, bool) or (dtype is not None and (np.ndim(seed) or not jnp.issubdtype(dtype, jnp.integer))):
        raise TypeError(f"seed must be one whole number, and not a key or an array, but got {seed!r}.")
    if is_traced(seed):
        return jnp.asarray(seed).astype(jnp.uint32)
    return np.uint32(whole_number(seed, "seed", 0, LARGEST_SEED))


def implicit_memory(dimension: int) -> int | None:
    """The pairs that the implicit step keeps, or `None` where it can afford all of M."""
    return None if dimension <= LARGEST_DENSE else _MEMORY


def implicit_for(game: Game) -> optax.GradientTransformation:
    """The implicit step, with limited memory where the game needs it."""
    return implicit_lrsga(memory=implicit_memory(Problem.of(game).players.dimension))


def solver_for(
    game: Game, problem: Problem, optimizer: optax.GradientTransformation | None, seed: ArrayLike | None = None
) -> Solver:
    """Without a seed, or without an optimizer, the game is the exact one.

    The default is the exact step, if a dense H is affordable. Outside compiled code, `solve` first tries a sparse one.
    """
    if optimizer is None:
        memory = implicit_memory(problem.players.dimension)
        return ExactSolver() if memory is None else _untraced(ImplicitLRSGA(memory, None))
    optimizer = with_extra_args(optimizer)
    seed = seed if has_samples(game) else None
    if seed is None and (method := ImplicitLRSGA.behind(optimizer)) is not None:
        return _untraced(method)

    def trace(function: Callable[..., PyTree], *examples: PyTree) -> Program:
        with tally():
            return Program.trace(function, *examples, free=free_numbers(game) or factors)

    x = problem.w0 if problem.constraints is None else jax.eval_shape(problem.join, problem.w0)
    init = trace(functools.partial(_init, optimizer), x)
    if (implicit := find_state(init.shapes, ImplicitLRSGAState)) is not None:
        if seed is not None:
            raise ValueError(
                "implicit_lrsga cannot run on samples: it judges each step by differences of F, and would take the "
                "noise for its model's error. Use multi_lrsga, or the exact game: "
                "solve(..., seed=None), or a Game without sample."
            )
        update = trace(functools.partial(_update_implicitly, optimizer), problem, x, init.shapes, x)
        return ImplicitAdapter(Partial(counted, init), Partial(counted, update), is_dense=implicit.continuation.is_full)

    def trace_update(optimizer: optax.GradientTransformation) -> Program:
        if seed is None:
            return trace(functools.partial(_update_with_rates, optimizer, game, None), problem, x, init.shapes, x)
        return trace(
            functools.partial(_update_on_sample, optimizer, game), problem, (seed, np.int32(0)), init.shapes, x
        )

    update = _with_accepted_arguments(trace_update, optimizer)
    count = constant_count(update.code)
    return OptaxSolver(
        Partial(counted, init),
        Partial(counted, update),
        seed,
        check_every=REVIEW_EVERY if seed is None else _steps_between_checks(game),
        fixed_cost=0 if count is None else count + (seed is None),
    )


def _untraced(method: ImplicitLRSGA) -> Solver:
    """`implicit_lrsga` itself hides nothing, and tracing it takes long."""
    init = Partial(_at_no_cost, Partial(_init, method))
    return ImplicitAdapter(init, Partial(_at_no_cost, Partial(_update_implicitly, method)), is_dense=not method.memory)


def _at_no_cost(function: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, int]:
    return function(*args), 0


def _steps_between_checks(game: Game) -> int:
    """A power of two. It follows the sizes of the args, which are the same on every machine and in every JAX."""

    def numbers(args: PyTree) -> int:
        return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))

    sizes: list[int] = []
    jax.eval_shape(lambda: sizes.append(numbers(sampled(game, jax.random.key(0)).args)))
    wanted = _DATA_BETWEEN_CHECKS * numbers(game.args) / max(sizes[0], 1)
    return min(2 ** math.ceil(math.log2(max(wanted, REVIEW_EVERY))), _LONGEST_GAP)


def _init(optimizer: optax.GradientTransformation, x: PyTree) -> optax.OptState:
    return jax.tree.map(jnp.asarray, optimizer.init(x))


def _projection(problem: Problem) -> Callable[[PyTree], PyTree] | None:
    return (lambda x: problem.project(x)) if problem.has_sets else None  # a jitted update hashes it


def _update_implicitly(optimizer: optax.GradientTransformation, problem: Problem, *args: PyTree) -> PyTree:
    return _update(optimizer, *args, projection_fn=_projection(problem))


def _update_on_sample(
    optimizer: optax.GradientTransformation,
    game: Game,
    exact: Problem,
    seed_and_step: tuple[jax.Array, jax.Array],
    state: optax.OptState,
    x: PyTree,
) -> tuple[PyTree, optax.OptState]:
    """The fresh sample's numbers count down from the largest, where no step ever gets."""
    seed, step = seed_and_step
    key = jax.random.key(seed)
    number = step.astype(jnp.uint32)
    drawn = sampled(game, jax.random.fold_in(key, number))
    problem = Problem.of(drawn, exact.w0, exact.scales)

    def fresh() -> Problem:
        return Problem.of(sampled(game, jax.random.fold_in(key, ~number)), exact.w0, exact.scales)

    return _update_with_rates(optimizer, drawn, fresh, problem, costing(1, problem.gradient(x)), state, x)


def _update_with_rates(
    optimizer: optax.GradientTransformation,
    game: Game,
    draw: Callable[[], Problem] | None,
    problem: Problem,
    gradient: PyTree,
    state: optax.OptState,
    x: PyTree,
) -> tuple[PyTree, optax.OptState]:
    """`gradient` is that of the problem at x. `draw` gives another sample, if there is noise."""
    project = _projection(problem)
    losses = functools.partial(losses_of, game)

    def gradient_of(draw: Callable[[], Problem]) -> GradientFn:
        return inside(lambda point: costing(1, with_true_derivative(draw().gradient)(point)), project)

    field = Field(gradient_of(lambda: problem), is_sampled=draw is not None, w=x, value=gradient)
    fresh = field if draw is None else Field(gradient_of(draw), is_sampled=True)
    extras: dict[str, object] = {"gradient_fn": field, "fresh_gradient_fn": fresh, "losses_fn": losses}
    if project is not None:
        extras["projection_fn"] = project
    return _update(optimizer, gradient, state, x, **extras)


def _update(
    optimizer: optax.GradientTransformation, gradient: PyTree, state: optax.OptState, x: PyTree, **extras: object
) -> tuple[PyTree, optax.OptState]:
    try:
        updates, new_state = optimizer.update(gradient, state, x, **extras)
        # A float64 rate promotes some optax states, and a loop's types must not change.
        return updates, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
    except TypeError as error:
        missing = str(error).partition("required keyword-only argument")[2]
        if "'value'" not in missing:
            raise
        remedy = "Use one that needs only gradients."
        if "'value_fn'" in missing:
            remedy = "Use one without a line search, such as optax.lbfgs(learning_rate, linesearch=None)."
        raise TypeError(
            f"This optimizer needs the value of one objective, and a game has one for each player. {remedy}"
        ) from error


def _with_accepted_arguments(
    trace: Callable[[optax.GradientTransformation], Program], optimizer: optax.GradientTransformation
) -> Program:
    """Without the optional arguments that are refused. A chain hides its signatures, so only a call tells.

    Each attempt is a trace of its own, so that the evaluations of one that fails are not counted.
    """
    refused: list[str] = []

    def update_fn(*args: PyTree, **extras: object) -> tuple[PyTree, optax.OptState]:
        return optimizer.update(*args, **{name: extra for name, extra in extras.items() if name not in refused})

    while True:
        try:
            return trace(optax.GradientTransformationExtraArgs(optimizer.init, update_fn))
        except (TypeError, ValueError) as error:
            if (found := re.search(_REFUSAL, str(error))) and found[1] not in refused:
                refused.append(found[1])
            elif needed := [name for name in refused if re.search(rf"\b{name}\b", str(error))]:
                raise TypeError(
                    f"One part of this optimizer needs {needed[-1]}, and another refuses it. Give each update function "
                    f"**extra_args, and if it is jitted, name {needed[-1]} in static_argnames."
                ) from error
            else:
                raise
