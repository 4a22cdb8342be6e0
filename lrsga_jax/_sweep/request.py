"""What a user has asked of `sweep`, and the checks that need no tracing.

The runs of a sweep are all combinations of a value from each *axis* of the grid, a start and, with noise, a seed. A
*point* of the grid has one value for each axis. Three of the user's functions take such values by name: the method,
the function that builds the game, and `args`. Each gets the names in its signature.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import optax

from lrsga_jax._common.checks import MOST_VALUES, PyTree, at_most, suggestion, whole_number
from lrsga_jax._common.names import as_known, check_unshared, for_method, keywords, named_by, parameters_of, taking
from lrsga_jax._game.game import Game, check_game, off_mesh, with_args
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._optimizers.by_name import METHODS, find_method
from lrsga_jax._optimizers.common import check_optimizer
from lrsga_jax._solve.choice import LARGEST_SEED
from lrsga_jax._solve.solver import Limits

Point: TypeAlias = dict[str, Any]  # the values of the grid's axes, by name
Method: TypeAlias = Callable[..., Any] | str | None
Methods: TypeAlias = Method | Sequence[Method] | Mapping[str, Method]

# No axis, metric or tracked value may have one of these names.
BUILT_IN = (
    *("start", "coordinate", "w0", "status", "steps", "evaluations", "residual", "rate", "late_rate", "trend"),
    *("w", "curve", "curve_evaluations"),
)
# xarray's `sel` takes these for itself, so no dimension has such a name. An older store's gets the one beside it.
SEL_KEYWORDS = {"method": "optimizer", "drop": "drop_", "tolerance": "tolerance_"}


@dataclasses.dataclass(frozen=True)
class Axis:
    name: str
    labels: np.ndarray  # the dataset's coordinate: numbers, booleans or text
    values: np.ndarray  # what the user's functions receive. Those of a list keep their Python types.

    @classmethod
    def checked(cls, name: Any, given: Any) -> "Axis":
        if not isinstance(name, str) or not name.isidentifier() or name in BUILT_IN:
            raise ValueError(
                f"{name!r} cannot name a grid axis. Use the name of an argument, other than {', '.join(BUILT_IN)}."
            )
        if name in SEL_KEYWORDS:
            raise ValueError(
                f"{name!r} cannot name a grid axis, since xarray takes that keyword for itself: runs.sel({name}=...) "
                f"would select nothing. Rename the axis and its argument, for example to {SEL_KEYWORDS[name]!r}."
            )
        subject = f"The grid's {name!r}"
        if isinstance(given, range):
            given = np.array(at_most(given, MOST_VALUES, subject))
        if hasattr(given, "dtype") and np.ndim(given) == 1 and np.asarray(given).dtype.kind in "fiu":
            values = labels = np.array(given)
        else:
            items = [given] if isinstance(given, str) or not np.iterable(given) else given
            values = np.array([_plain_value(item, subject) for item in at_most(items, MOST_VALUES, subject)], object)
            is_numeric = all(isinstance(value, int | float) for value in values)
            labels = np.array([*values]) if is_numeric else values.astype(str).astype(object)
        if not len(labels):
            raise ValueError(f"{subject} is empty. Give it at least one value.")
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise ValueError(f"{subject} holds NaN or infinity. Give finite values.")
        return cls(name, labels, values)


def _plain_value(item: Any, subject: str) -> Any:
    """A Python scalar, also for one of NumPy or JAX."""
    value = item.item() if getattr(item, "ndim", None) == 0 else item
    if not isinstance(value, int | float | str | None):
        raise TypeError(
            f"{subject} must be a flat list of numbers, booleans, text or None, but it holds "
            f"{value!r}. For anything else, sweep a number and build the rest in your own method."
        )
    return value


def checked_axes(grid: Any) -> list[Axis]:
    if not isinstance(grid, Mapping):
        raise TypeError("grid must map names to values, as in {'learning_rate': [0.1, 0.2]}.")
    return [Axis.checked(name, values) for name, values in grid.items()]


def distinct_numbers(given: Any, name: str, noun: str, most: int, largest: int) -> np.ndarray:
    """The seeds, or the steps to record: from one to `most` whole numbers, each from 0 to `largest`."""
    if isinstance(given, str | bytes) or not np.iterable(given):
        raise TypeError(f"{name} must list the {noun}s, as in {name}=range(16), but got {given!r}.")
    items = at_most(given, most, name)
    if not items:
        raise ValueError(f"{name} is empty. Give at least one {noun}.")
    for item in [items[0], items[-1]] if isinstance(items, range) else items:
        if isinstance(item, bool):
            raise TypeError(f"{name} must list whole numbers, but it holds True or False.")
        whole_number(item, f"Each {noun} in {name}=", 0, largest)
    values = np.array(items, np.int64)
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"{name} has the repeated {noun} {distinct[counts.argmax()]}. List each once.")
    return values


def checked_seeds(seeds: Any, is_sampled: bool, axes: list[str]) -> np.ndarray | None:
    """From a count or a list. A game without a sample has none."""
    listed = [0] if seeds is None else seeds
    if not (np.iterable(listed) or isinstance(listed, bool)):
        listed = range(whole_number(listed, "seeds", 1, MOST_VALUES))
    values = distinct_numbers(listed, "seeds", "seed", MOST_VALUES, LARGEST_SEED)
    if not is_sampled:
        if seeds is not None:
            warnings.warn("This game has no sample, so seeds= changes nothing. Build it with sample=.", stacklevel=5)
        return None
    if "seed" in axes:
        raise ValueError("On a game with a sample, the results need the name 'seed'. Rename that axis, or use seeds=.")
    return values.astype(np.uint32)


def default() -> Any:
    """The method that stands for the default solver. It gives itself, since `None` may be a forgotten `return`."""
    return default


def named_methods(given: Methods, folder: Path) -> dict[str, Callable[..., Any]]:
    """By their labels, from one method, a list or a dict. The path of a `file.py:name` starts at the folder."""

    def found(method: Any) -> Callable[..., Any]:
        if isinstance(method, str):
            return default if as_known(method, ["default"]) == "default" else find_method(method, folder)
        if not (method is None or callable(method)):
            raise TypeError(
                "method must be a name, or a function that builds an optimizer from the grid's values: "
                "pass multi_lrsga, not multi_lrsga(0.1)."
            )
        return method or default

    if isinstance(given, Mapping):
        labelled = [(str(label), found(method)) for label, method in given.items()]
    else:  # an optimizer is a tuple too
        listed: Any = given if type(given) in (list, tuple) else [given]
        labelled = [
            (as_known(one, METHODS) if isinstance(one, str) else method_name(found(one)), found(one)) for one in listed
        ]
    if not labelled:
        raise ValueError("There is no method: name at least one.")
    if len(methods := dict(labelled)) < len(labelled):
        raise ValueError(f"Two methods have the same name, among {', '.join(methods)}. Give each a label, in a dict.")
    return methods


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
    metrics: Callable | None = None
    track: Callable | None = None

    @property
    def builder(self) -> Callable | None:
        """The function that builds the game, if one was given in its place."""
        return self.game if callable(self.game) else None

    @property
    def game_names(self) -> list[str]:
        """Those of a grid that reach the game."""
        return keywords(self.builder).known + keywords(self.args).known

    def with_methods(self, given: Methods) -> "Request":
        """Several methods become one, which picks among them by a first axis `optimizer`."""
        methods = named_methods(given, Path())
        if len(methods) == 1 and not isinstance(given, Mapping):
            return dataclasses.replace(self, method=methods.popitem()[1])
        if "optimizer" in (*(axis.name for axis in self.axes), *keywords(self.args).known):
            raise ValueError(
                "These methods make an axis 'optimizer', and the grid or args has that name too. Rename it there."
            )

        def compared(optimizer: str, **point: Any) -> Any:
            return methods[optimizer](**for_method(methods[optimizer], self.game_names, point))

        # It takes what any of the methods takes, and needs what any needs.
        taken = parameters_of(compared)[:1] + [one for method in methods.values() for one in parameters_of(method)]
        taken.sort(key=lambda one: one.default is not one.empty)
        axes = [Axis.checked("optimizer", [*methods]), *self.axes]
        return dataclasses.replace(self, method=taking(taken, compared), axes=axes)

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

    def optimizer_at(self, point: Point) -> optax.GradientTransformation | None:
        optimizer = self.method(**for_method(self.method, self.game_names, point))
        if optimizer is default:
            return None
        check_optimizer(optimizer)
        return optimizer

    def check(self) -> None:
        """Each name of the grid must have one clear taker, and each argument without a default a name."""
        if not callable(self.game):
            check_game(self.game)
        if self.args is not None and not callable(self.args):
            raise TypeError("args must be a function from grid values to the game's args, as in lambda tax: (tax,).")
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
