"""`tune`: rates for MultiLRSGA, found by trying."""

import collections
import dataclasses
import warnings

import jax
import optax

from lrsga_jax._common.checks import is_traced
from lrsga_jax._compare.tune.search import best_trials
from lrsga_jax._compare.tune.trials import Trial, Trials
from lrsga_jax._game.game import Game, check_game, exact
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve import solve
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.solver import Limits


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The result of `tune`, whose docstring lists the fields."""

    learning_rate: float
    tau: float
    optimizer: optax.GradientTransformationExtraArgs = dataclasses.field(repr=False)
    memory: int | None
    projection_step: float
    message: str


def tune(game: Game, *, tol: float = 1e-6, max_steps: int = 100_000) -> Tuning:
    """Find rates with which MultiLRSGA solves the game from its start in few steps.

    It tries a few hundred settings, scaled to the game, and passes over those that end on a plateau or at
    a point that is not Nash. It warns if none converges. The rates are fast for this start and these
    `args`, and may be near the edge of stability: halve the learning rate to reuse them on other problems.

    Args:
        game: The game.
        tol, max_steps: The residual at which a trial has converged, and the most updates that it may make.

    Returns:
        An object with `learning_rate`, `tau`, `memory` (`None` up to 128 variables), `projection_step`
        (γ of the natural residual), the `optimizer` that holds all four, and a `message` on what was tried.

    Example:
        >>> game = lrsga.games.paper()
        >>> int(lrsga.solve(game, lrsga.tune(game).optimizer).steps) <= 35
        True
    """
    check_game(game)
    tuning, solution = tune_and_solve(game, Limits.checked(tol, max_steps))
    if solution.status != Status.CONVERGED:
        warnings.warn(solution.message, RuntimeWarning, stacklevel=2)
    return tuning


def tune_and_solve(game: Game, limits: Limits) -> tuple[Tuning, Solution]:
    game = exact(game)
    if is_traced((limits, Problem.of(game))) or _is_staging():
        raise TypeError(
            "Rates cannot be tuned under jit, vmap or grad. Call tune(game) first, on concrete values, "
            "and pass its .optimizer to solve. solve(game) needs no rates."
        )
    trials = Trials(game, limits)
    ranked = best_trials(trials)

    # A lucky run may not survive the other rounding of an unbatched one, so the winner has to repeat it.
    attempts = []
    for trial in [trial for trial in ranked if trial.succeeded][:4] or ranked[:1]:
        optimizer = trials.optimizer(trial.rates.tolist())
        solution = solve(game, optimizer, tol=limits.tol, max_steps=limits.max_steps)
        attempts.append(((solution.status != Status.CONVERGED, int(solution.steps)), trial, optimizer, solution))
        if solution.status == Status.CONVERGED and solution.steps <= 1.25 * trial.steps:
            break
    _, trial, optimizer, solution = min(attempts, key=lambda attempt: attempt[0])
    learning_rate, tau, step = trial.rates.tolist()
    message = _account(trials.tried, trial, solution)
    tuning = Tuning(learning_rate, tau, optimizer, trials.memory, step, message)
    return tuning, dataclasses.replace(solution, _note=message)


def _is_staging() -> bool:
    """Under `jit`, even an operation on constants gives a tracer."""
    return is_traced(jax.numpy.zeros(()) + 1)


def _account(tried: list[Trial], chosen: Trial, solution: Solution) -> str:
    rates = f"learning_rate={chosen.rates[0]:.3g} and tau={chosen.rates[1]:.3g}"
    if not any(trial.steps for trial in tried) and solution.status != Status.MAX_STEPS:
        if solution.status == Status.CONVERGED:
            return "The start already meets tol, so the rates are arbitrary. To reuse them, tune from another start."
        return "F is not finite at the start, so no rates can help. Start where the losses have finite slopes."
    if solution.status == Status.CONVERGED:
        cost = sum(trial.steps + 1 for trial in tried)
        doubt = f" It ends on {chosen.doubt}, and no trial did better." if chosen.doubt else ""
        return f"tune chose {rates} in {len(tried)} trials, which evaluated F {cost:,} times.{doubt}"
    if solution.status == Status.STALLED:
        return f"tune chose {rates} in {len(tried)} trials, of which none got below the precision's floor."
    learning_rates, taus, _ = zip(*(trial.rates for trial in tried), strict=True)
    ends = collections.Counter(f"ended on {trial.doubt}" if trial.doubt else trial.status.name for trial in tried)
    return (
        f"tune found no rates that converge in {len(tried)} trials, with learning_rate from "
        f"{min(learning_rates):.1e} to {max(learning_rates):.1e}, tau from 0 to {max(taus):.1e} and up to "
        f"{max(trial.steps for trial in tried)} steps ({', '.join(f'{n} {end}' for end, n in ends.items())}). "
        f"The best had {rates}. The game may have no stable equilibrium near the start, or its variables may "
        "need rescaling to like units."
    )
