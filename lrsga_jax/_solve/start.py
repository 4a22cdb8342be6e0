"""Where a run starts: at the game's w0, at another point, or warm, at an earlier solution with its multipliers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import is_traced
from lrsga_jax._game.constraints import Constraints, Multipliers, Sizes, named_leaves
from lrsga_jax._game.game import Game
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.points import checked_point
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve.result import Solution, Status


def started(game: Game, w0: PyTree) -> Problem:
    """A cold start has multipliers of zero in the same place as a warm one's, so the two share compiled code."""
    if not isinstance(w0, Solution):
        problem = Problem.of(game, None if w0 is None else checked_point(game, w0, "w0"))
    elif np.ndim(w0.status):
        raise ValueError(
            "w0 is a batch of solutions. Pick one with jax.tree.map(lambda x: x[i], solutions), or use vmap."
        )
    else:
        problem = Problem.of(game, checked_point(game, w0.w, "w0.w"))
        _check_shapes(problem.constraints, w0)
    if (constraints := problem.constraints) is None:
        return problem
    dtype, dimension = problem.choosers.dtype, problem.players.dimension
    start: jax.Array | np.ndarray = np.zeros(constraints.count, dtype)
    sizes = Sizes(*np.zeros((2, dimension), dtype))
    if isinstance(w0, Solution):
        start = _if_sound(w0, constraints.from_users_form(w0.multipliers, w0.own_multipliers))
        if w0._sizes is not None:
            sizes = Sizes(*(_if_sound(w0, part.astype(dtype)) for part in w0._sizes))
    return dataclasses.replace(problem, constraints=dataclasses.replace(constraints, start=start, start_sizes=sizes))


def _check_shapes(constraints: Constraints | None, solution: Solution) -> None:
    def shapes(groups: tuple[Multipliers, Multipliers]) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(leaf) for name, leaf in named_leaves(*groups).items()}

    wanted = {} if constraints is None else shapes(constraints.examples)
    found = shapes((solution.multipliers, solution.own_multipliers))
    for name in wanted | found:
        if wanted.get(name) != found.get(name):
            here, there = (f"has shape {one[name]}" if name in one else "is absent" for one in (wanted, found))
            raise ValueError(
                f"w0 is the solution of a game with other constraints: {name} {here} in this game, and {there} in that "
                "one. To start from its strategies alone, pass w0=solution.w."
            )


def _if_sound(solution: Solution, values: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """Or zeros. What a diverged run leaves means nothing, and is huge if its constraints could not hold."""
    if is_traced((values, solution.status)):
        return jax.lax.stop_gradient(jnp.where(solution.status != int(Status.DIVERGED), values, 0))
    return np.asarray(values) if solution.status != int(Status.DIVERGED) else np.zeros_like(values)
