"""A sweep's code: the user's functions, traced as functions of a grid point's numbers.

Points that differ only in traced numbers share their code, and form a *variant*. Text, `None` and whole numbers that
set a size cannot be traced, so each combination of those is a variant of its own.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import PyTree
from lrsga_jax._common.names import keywords
from lrsga_jax._game.game import Game, has_constraints, has_samples, off_mesh
from lrsga_jax._game.players import Players
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.integers import like_python
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve.choice import solver_for
from lrsga_jax._solve.solver import Progress, Solver, State
from lrsga_jax._sweep.observables import Run, scalars
from lrsga_jax._sweep.request import Point, Request

SEED = "the seed"  # among a point's traced values, under a name that no axis can have


class Beginning(NamedTuple):
    scales: jax.Array | None
    state: State
    evaluations: jax.Array


class Setup(NamedTuple):
    """From a point's traced values to the solver and the problem of its runs."""

    scales: Program  # point -> the constraints' scales if they depend on it, which a run computes only once
    build: Program  # point and those scales -> the solver and the problem

    def begin(self, point: Point, start: jax.Array) -> Beginning:
        """Multipliers come last in a flat start, and those left out are zero."""
        scales = self.scales(point)
        solver, problem = self.build(point, scales)
        x0 = problem.players.unflatten(jnp.pad(start, (0, problem.players.dimension - len(start))))
        state, evaluations = solver.init(problem, x0)
        return Beginning(scales, state, jnp.asarray(evaluations, jnp.int32))

    def first_shapes(self, point: Point, start: PyTree) -> Beginning:
        """JAX keeps this trace, so a second call of `sweep` finds it."""
        return Compiled(Setup.begin).jitted(self, point, start).trace(self, point, start).out_info

    @property
    def data_size(self) -> int:
        """The numbers that the game and the method hold."""
        return sum(array.size for array in self.build.constants)

    def own_start(self, point: Point) -> jax.Array:
        """The game's w0, flat."""
        _, problem = self.build(point, self.scales(point))
        return problem.choosers.flatten(problem.w0)


class Variant(NamedTuple):
    setup: Setup
    players: Players  # without any multipliers
    run_bytes: int  # of a run's state
    metrics: Program | None  # a pair of a point and a flat w -> scalars
    track: Program | None  # a point, scales, progress, the optimizer's state and the flat average -> scalars

    @classmethod
    def traced(cls, request: Request, fixed: Point, example: Point) -> "Variant":
        """For the points with these `fixed` values. `example` has a value of each of the traced ones."""
        if set(example).isdisjoint(keywords(request.builder).known):  # then one game serves all the points
            games = dataclasses.replace(request, game=request.built_game(fixed))
        else:
            games = request
        shared = Problem.of(games.game) if isinstance(games.game, Game) and games.args is None else None

        def as_given(traced: Point) -> Point:
            return fixed | {
                name: like_python(value) if jnp.issubdtype(value.dtype, jnp.integer) else value
                for name, value in traced.items()
                if name != SEED
            }

        def scales_at(traced: Point) -> jax.typing.ArrayLike | None:
            depend = shared is None and has_constraints(game := games.game_at(as_given(traced)))
            return Problem.of(game).scales if depend else None

        def build(traced: Point, scales: jax.Array | None) -> tuple[Solver, Problem]:
            optimizer = request.optimizer_at(as_given(traced))
            game = games.game_at(as_given(traced))
            if has_samples(game) != (SEED in traced):
                raise ValueError("Some games of this sweep have a sample and some have none. Sweep them apart.")
            problem = shared or Problem.of(game, scales=scales)
            solver = solver_for(game, problem, optimizer, traced.get(SEED))
            return solver, problem.differentiable() if solver.is_tested(request.limits) else problem

        scales = Program.trace(scales_at, example)
        setup = off_mesh(Setup(scales, Program.trace(build, example, scales.shapes)))
        players = setup.build.shapes[1].choosers
        flat = np.zeros(players.dimension, players.dtype)
        state = setup.first_shapes(example, flat).state

        def measure(row: tuple[Point, jax.Array]) -> dict[str, jax.Array]:
            traced, w = row
            return scalars("metrics", request.metrics, players.unflatten(w), *games.game_at(as_given(traced)).args)

        def follow(
            traced: Point, scales: jax.Array | None, progress: Progress, state: PyTree, average: jax.Array
        ) -> dict[str, jax.Array]:
            w, _ = setup.build(traced, scales)[1].split(progress.x)
            args = games.game_at(as_given(traced)).args
            return scalars("track", request.track, Run(w, players.unflatten(average), state, args, progress.steps))

        metrics = track = None
        if request.metrics is not None:
            metrics = jax.device_put(Program.trace(measure, (example, flat)))
        if request.track is not None:
            seen = jax.eval_shape(lambda built, state: built[0].observe(built[1], state), setup.build.shapes, state)
            track = Program.trace(follow, example, scales.shapes, state.progress, seen.optimizer_state, flat)
        return cls(setup, players, sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)), metrics, track)
