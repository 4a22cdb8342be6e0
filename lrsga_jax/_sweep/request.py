"""What a user has asked of `sweep`, and which of their functions gets which names of the grid."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import optax

from lrsga_jax._common.checks import PyTree, suggestion
from lrsga_jax._common.names import check_unshared, for_method, keywords, named_by
from lrsga_jax._game.game import Game, check_game, with_args
from lrsga_jax._game.mesh import off_mesh
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._optimizers.common import check_optimizer
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.grid import Axis

Point: TypeAlias = dict[str, Any]  # the values of the grid's axes, by name
Observable: TypeAlias = Callable[..., Mapping[str, PyTree]]  # gives named scalars


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `sweep` that decide its results. Their docs are there."""

    game: Game | Callable[..., Game]
    method: Callable[..., optax.GradientTransformation]
    axes: list[Axis]
    limits: Limits
    starts: PyTree = None
    args: Callable[..., PyTree] | None = None
    seeds: int | Iterable[int] | None = None
    record: Iterable[int] | None = None
    metrics: Observable | None = None
    track: Observable | None = None

    @property
    def builder(self) -> Callable[..., Game] | None:
        return self.game if callable(self.game) else None

    @property
    def game_names(self) -> list[str]:
        """Those of a grid that reach the game."""
        return keywords(self.builder).known + keywords(self.args).known

    def built_game(self, point: Point) -> Game:
        """With its own args."""
        if not callable(self.game):
            return self.game
        with full_precision():
            game = self.game(**named_by(self.game, point))
        if not isinstance(game, Game):
            raise TypeError(f"game must be a Game, or a function that gives one, but it gave {type(game).__name__}.")
        return off_mesh(game)

    def game_at(self, point: Point) -> Game:
        game = self.built_game(point)
        return game if self.args is None else with_args(game, off_mesh(self.args)(**named_by(self.args, point)))

    def optimizer_at(self, point: Point) -> optax.GradientTransformation:
        optimizer = self.method(**for_method(self.method, self.game_names, point))
        check_optimizer(optimizer)
        return optimizer

    def check(self) -> None:
        """Each name of the grid must have one clear taker, and each argument without a default a name."""
        if not callable(self.game):
            check_game(self.game)
        if self.args is not None and not callable(self.args):
            raise TypeError("args must be a function from grid values to the game's args, as in lambda tax: (tax,).")
        if not callable(self.method):
            raise TypeError(
                "method must be a function that builds an optimizer from the grid's values: "
                "pass multi_lrsga, not multi_lrsga(0.1)."
            )
        if self.track is not None and self.record is None:
            raise ValueError("track= needs the steps at which to call it, as in record=range(0, 1001, 10).")
        names = [axis.name for axis in self.axes]
        if self.record is not None and "step" in names:
            raise ValueError("With record=, the results need the name 'step'. Rename that axis of the grid.")
        known = keywords(self.method).known + self.game_names
        for name in names:
            if name not in known and not keywords(self.method).takes_any:
                raise ValueError(
                    f"Unknown hyperparameter {name!r} for {method_name(self.method)}. {suggestion(name, known)}"
                )
            check_unshared(name, self.method, self.builder, self.args)
        needed = (name for function in (self.method, self.builder, self.args) for name in keywords(function).needed)
        if missing := [name for name in needed if name not in names]:
            lack = "lacks" if names else "is empty, and lacks"
            raise ValueError(
                f"The grid {lack} {missing[0]!r}, which has no default. Add it, with one value or several."
            )


def method_name(method: Any) -> str:
    return method_name(method.func) if isinstance(method, functools.partial) else getattr(method, "__name__", "method")
