"""From a point of the grid to the solver and the problem of its runs."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import suggestion
from lrsga_jax._common.signatures import check_unshared, for_method, keywords, named_by
from lrsga_jax._game.game import Game, check_game, has_constraints, has_samples, with_args
from lrsga_jax._game.mesh import off_mesh
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.cache import Compiled
from lrsga_jax._jaxpr.integers import like_python
from lrsga_jax._jaxpr.program import Program, full_precision
from lrsga_jax._optimizers.common import check_optimizer
from lrsga_jax._solve.choice import solver_for
from lrsga_jax._solve.solver import Solver, State

Point = dict[str, Any]  # the values of the grid's axes, by name
SEED = "the seed"  # among those, with a name that no axis can have


class Beginning(NamedTuple):
    scales: jax.Array | None
    state: State
    evaluations: jax.Array


class Setup(NamedTuple):
    """A sweep's code: the user's functions, traced as functions of a point's numbers."""

    scales: Program  # point -> the constraints' scales if they depend on it, which a run computes only once
    build: Program  # point and those scales -> the solver and the problem

    def at(self, point: Point, start: jax.Array) -> tuple[Solver, Problem]:
        """For the run from a flat start."""
        solver, problem = self.build(point, self.scales(point))
        return solver, dataclasses.replace(problem, w0=problem.choosers.unflatten(start))

    def begin(self, point: Point, start: jax.Array) -> Beginning:
        """Multipliers come last in a flat start, and those left out are zero."""
        scales = self.scales(point)
        solver, problem = self.build(point, scales)
        x0 = problem.players.unflatten(jnp.pad(start, (0, problem.players.dimension - len(start))))
        state, evaluations = solver.init(problem, x0)
        return Beginning(scales, state, jnp.asarray(evaluations, jnp.int32))

    @property
    def choosers(self) -> Players:
        return self.build.shapes[1].choosers

    @property
    def data_size(self) -> int:
        """The numbers that the game and the method hold."""
        return sum(array.size for array in self.build.constants)


_begin = Compiled(Setup.begin)


def first_state_shapes(setup: Setup, point: Point, start: PyTree) -> Beginning:
    return _begin.jitted(setup, point, start).trace(setup, point, start).out_info


def method_name(method: Any) -> str:
    return method_name(method.func) if isinstance(method, functools.partial) else getattr(method, "__name__", "method")


@dataclasses.dataclass(frozen=True)
class Family:
    """The game at each point of a grid."""

    game: Game | Callable[..., Game]
    args: Callable[..., PyTree] | None

    def __post_init__(self) -> None:
        if not callable(self.game):
            check_game(self.game)
        if self.args is not None and not callable(self.args):
            raise TypeError("args must be a function from grid values to the game's args, as in lambda tax: (tax,).")

    @property
    def builder(self) -> Callable[..., Game] | None:
        return self.game if callable(self.game) else None

    @property
    def names(self) -> list[str]:
        """Those of a grid that reach the game."""
        return keywords(self.builder).known + keywords(self.args).known

    def plain_at(self, point: Point) -> Game:
        """With its own args."""
        if not callable(self.game):
            return self.game
        with full_precision():
            game = self.game(**named_by(self.game, point))
        if not isinstance(game, Game):
            raise TypeError(f"game must be a Game, or a function that gives one, but it gave {type(game).__name__}.")
        return off_mesh(game)

    def at(self, point: Point) -> Game:
        game = self.plain_at(point)
        return game if self.args is None else with_args(game, off_mesh(self.args)(**named_by(self.args, point)))

    def fixing(self, fixed: Point, traced: Collection[str]) -> "Variant":
        is_built_once = set(traced).isdisjoint(keywords(self.builder).known)
        return Variant(Family(self.plain_at(fixed), self.args) if is_built_once else self, fixed)


class Variant(NamedTuple):
    """The points of a grid that share their code, since they differ only in numbers that are traced."""

    family: Family
    fixed: Point

    def point_at(self, traced: Point) -> Point:
        """As the user's functions get it."""
        return self.fixed | {
            name: like_python(value) if jnp.issubdtype(value.dtype, jnp.integer) else value
            for name, value in traced.items()
            if name != SEED
        }

    def game_at(self, traced: Point) -> Game:
        return self.family.at(self.point_at(traced))

    def setup(self, method: Callable[..., optax.GradientTransformation], example: Point) -> Setup:
        family = self.family
        shared = Problem.of(family.game) if isinstance(family.game, Game) and family.args is None else None

        def scales_at(traced: Point) -> jax.typing.ArrayLike | None:
            depend = shared is None and has_constraints(game := self.game_at(traced))
            return Problem.of(game).scales if depend else None

        def build(traced: Point, scales: jax.Array | None) -> tuple[Solver, Problem]:
            point = self.point_at(traced)
            optimizer, game = method(**for_method(method, family.names, point)), self.game_at(traced)
            check_optimizer(optimizer)
            if has_samples(game) != (SEED in traced):
                raise ValueError("Some games of this sweep have a sample and some have none. Sweep them apart.")
            return solver_for(game, shared or Problem.of(game, scales=scales), optimizer, traced.get(SEED))

        scales = Program.trace(scales_at, example)
        return off_mesh(Setup(scales, Program.trace(build, example, scales.shapes)))


def check_names(family: Family, method: Callable[..., optax.GradientTransformation], names: list[str]) -> None:
    if not callable(method):
        raise TypeError(
            "method must be a function that builds an optimizer from the grid's values: "
            "pass multi_lrsga, not multi_lrsga(0.1)."
        )
    known, takes_any = keywords(method).known + family.names, keywords(method).takes_any
    for name in names:
        if not takes_any and name not in known:
            raise ValueError(f"Unknown hyperparameter {name!r} for {method_name(method)}. {suggestion(name, known)}")
    for name in names:
        check_unshared(name, method, family.builder, family.args)
    needed = (name for function in (method, family.builder, family.args) for name in keywords(function).needed)
    if missing := [name for name in needed if name not in names]:
        lack = "lacks" if names else "is empty, and lacks"
        raise ValueError(f"The grid {lack} {missing[0]!r}, which has no default. Add it, with one value or several.")
