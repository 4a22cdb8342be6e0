"""A method in a comparison: the form in which it enters, which of its rates are tuned, and over which values.

A method is a function from rates to an optimizer, and its signature says which rates it has. At most two are tuned.
Their ranges follow the game's `Units`, unless the function has `ranges` of its own. Every method tries the same
number of settings, whether it has one rate or two.

A single grid would favour a method with one rate, whose values lie far closer together. So the settings are spent in
*stages*: a coarse grid over the whole ranges, and then three fine ones, each around the best setting so far and half as
wide as the last.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import optax

from lrsga_jax._common.checks import suggestion
from lrsga_jax._common.names import as_known, keywords
from lrsga_jax._compare.conditions import Setting, Units, limited_memory
from lrsga_jax._game.game import Game, has_samples
from lrsga_jax._game.players import Players
from lrsga_jax._game.problem import Problem
from lrsga_jax._optimizers.by_name import (
    KNOWN_METHODS,
    METHODS,
    Build,
    find_method,
    fixing,
    known_core,
    untuned_multi_lrsga,
)
from lrsga_jax._optimizers.frame import on_natural_residual
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._optimizers.wrappers import with_extra_args
from lrsga_jax._solve.choice import implicit_memory
from lrsga_jax._sweep.request import method_name

_STEP_SIZES = (0.01, 10.0)  # in units of 1/slope
_CORRECTIONS = (0.03, 100.0)  # likewise
_SECOND_RATES = ("tau", "gamma", "beta", "alpha")
_HOW = "as in method.ranges = {'learning_rate': (0.001, 1), 'momentum': (0, 0.9)}"

Grid = dict[str, np.ndarray]
Span = tuple[float, float] | range | None  # two ends, whole numbers, or whatever the game's units suggest


@dataclasses.dataclass
class Method:
    name: str  # as the user gave it
    label: str  # in tables and figures
    build: Build
    form: str = ""  # what the game has changed about it, such as "memory=5"

    def __post_init__(self) -> None:
        self.ranges = _tuned_ranges(self.name, self.build)
        core = known_core(self.build)
        self.core = core and core.build  # the built-in method inside any wrappers
        self.is_normalised = core and core.is_normalised  # its rate is a length, as Adam's

    def grid(self, units: Units, settings: int, slowest: float = math.inf) -> Grid:
        """The coarse one, of that many settings. What a range of whole numbers leaves unused goes to the other rate.

        The learning rates reach down to `slowest` at least, in units of 1/slope.
        """
        side = settings if len(self.ranges) == 1 else math.isqrt(settings)
        whole = {key: _thinned(span, side) for key, span in self.ranges.items() if isinstance(span, range)}
        count = settings // math.prod(map(len, whole.values())) if whole else side
        return {
            key: whole[key] if key in whole else _spaced(span or self._usual_range(key, units, slowest), count)
            for key, span in self.ranges.items()
        }

    def _usual_range(self, key: str, units: Units, slowest: float) -> tuple[float, float]:
        if key == "beta":  # weighs one gradient against another, so it has no unit
            return _CORRECTIONS
        if self.is_normalised:
            return 1e-4 * units.size, units.size
        low, high = _CORRECTIONS if key in ("tau", "gamma") else _STEP_SIZES
        if key == "learning_rate":
            low = min(low, slowest)
        return low / units.steep, high / units.gentle


def stage_sizes(settings: int) -> list[int]:
    """The settings of the coarse grid, and of any fine ones. All are squares: 256 gives 144 and three times 36."""
    fine = (3 * math.isqrt(settings) // 8) ** 2
    return [math.isqrt(settings - 3 * fine) ** 2, fine, fine, fine] if fine > 1 else [settings]


def finer(coarse: Grid, best: Setting, stage: int, settings: int) -> Grid:
    """The grid of a fine stage, counted from 1. It stays within the coarse one, and keeps the best whole numbers."""
    reals = [key for key, values in coarse.items() if values.dtype.kind == "f"]
    count = settings if len(reals) == 1 else math.isqrt(settings)
    reach = (1 - 1 / count) / 2 ** (stage - 1)  # in gaps of the coarse grid
    grid = {key: np.array([value]) for key, value in best.items()}
    for key in reals:
        places = np.arange(len(coarse[key]))
        middle = np.interp(best[key], coarse[key], places)
        ends = np.interp([middle - reach, middle + reach], places, coarse[key])
        grid[key] = np.clip(_spaced(ends, count), *coarse[key][[0, -1]])
    return grid


def default_names(game: Game) -> list[str]:
    """The methods that are compared when none are named."""
    players = Players.of(game.w0).count
    names = [name for name, known in KNOWN_METHODS.items() if players <= known.compared_up_to]
    return [name for name in names if KNOWN_METHODS[name].takes_samples or not has_samples(game)]


def entrant(game: Game, given: str | Build, label: str | None = None) -> Method:
    """A method as the user gave it, in the form that is fair to it on this game."""
    given = next((name for name, build in METHODS.items() if build is given), given)
    memory = None
    if isinstance(given, str):
        name = as_known(given, METHODS)
        method = Method(name, KNOWN_METHODS[name].label if name in METHODS else name, find_method(name, Path()))
        if method.build is implicit_lrsga:
            memory = implicit_memory(Problem.of(game).players.dimension)  # as `solve` runs it
        elif method.core in (multi_lrsga, untuned_multi_lrsga) and "memory" in keywords(method.build).known:
            memory = limited_memory(Players.of(game.w0).dimension)  # as `tune` runs it
            method.label += f" (memory={memory})" if memory else ""
    elif callable(given):
        name = label or method_name(given)
        method = Method(name, name, given)
    else:
        raise TypeError(
            f"A method must be a name, or a function from rates to an optimizer, but got {type(given).__name__}. "
            "Pass multi_lrsga to have it tuned, or lambda: multi_lrsga(0.1) for fixed rates."
        )
    method.label = label or method.label
    if memory:
        method.build = fixing(method.build, {"memory": memory})
        method.form = f"memory={memory}"
    if method.is_normalised and Problem.of(game).has_sets:
        method.build = _on_residual(method.build)
        method.form = "the natural residual"
    return method


def _on_residual(build: Build) -> Build:
    """Scaling each coordinate by itself turns F, so on a simplex the projected step would stall at no equilibrium."""

    @functools.wraps(build)
    def method(**rates: Any) -> optax.GradientTransformation:
        return on_natural_residual(with_extra_args(build(**rates)), method_name(build))

    return method


def _tuned_ranges(name: str, build: Build) -> dict[str, Span]:
    """The learning rate, with either the function's own `ranges` or the first of the usual second rates."""
    known, needed, takes_any = keywords(build)
    fixed = build.keywords if isinstance(build, functools.partial) else {}
    ranges: dict[str, Span] = {}
    if "learning_rate" not in fixed and ("learning_rate" in known or takes_any):
        ranges["learning_rate"] = None
    if hasattr(build, "ranges"):
        if not isinstance(build.ranges, Mapping):
            raise ValueError(f"The ranges of {name} must be a dict, {_HOW}.")
        for key, span in build.ranges.items():
            if key not in known and not takes_any:
                raise ValueError(
                    f"{name} has a range for {key!r}, which it does not take. {suggestion(str(key), known)}"
                )
            ranges[key] = _checked_span(span, f"{key} in {name}")
    else:
        without_default = [key for key in (*_SECOND_RATES, "extrapolation") if key in needed]
        free = [key for key in _SECOND_RATES if key in known and key not in fixed]
        ranges |= dict.fromkeys((without_default + free)[:1])
    if missing := [key for key in needed if key not in ranges]:
        raise ValueError(f"{name} needs {missing[0]!r}. Give it a default, or a range to tune it over, {_HOW}.")
    if len(ranges) > 2:
        raise ValueError(f"At most two rates are tuned, but {name} has {', '.join(ranges)}. Fix all but two.")
    return ranges


def _checked_span(span: Any, what: str) -> Span:
    match span:
        case range():
            if span:
                return span
        case [numbers.Real() as low, numbers.Real() as high] if -math.inf < float(low) < float(high) < math.inf:
            return float(low), float(high)
    raise ValueError(
        f"The range of {what} must be two finite numbers, low and high, or whole numbers such as range(1, 9), "
        f"not {span!r}."
    )


def _thinned(values: range, count: int) -> np.ndarray:
    return np.unique([values[round(place)] for place in np.linspace(0, len(values) - 1, count)])


def _spaced(ends: Any, count: int) -> np.ndarray:
    """Values with few digits, so that the setting which a table prints is the very one that ran."""
    low, high = ends
    values = (np.geomspace if low > 0 else np.linspace)(low, high, count)
    closest = (np.diff(values) / np.maximum(np.abs(values[1:]), np.abs(values[:-1]))).min()
    digits = max(3, math.ceil(1.3 - math.log10(closest)))
    return np.array([float(f"{value:.{digits}g}") for value in values])
