"""A method in a comparison: which of its rates are tuned, and over which values."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lrsga_jax._common.checks import suggestion
from lrsga_jax._common.signatures import keywords
from lrsga_jax._compare.conditions import Units
from lrsga_jax._optimizers.by_name import known_core
from lrsga_jax._optimizers.implicit import implicit_lrsga

_LEARNING_RATES, _SECOND_RATES = (0.01, 10.0), (0.03, 100.0)  # in units of 1/slope
_NORMALISED_RATES = (1e-4, 1.0)  # in sizes of a variable
_SECOND_NAMES = ("tau", "gamma", "beta", "alpha")
_STEP_NAMES = ("learning_rate", "alpha", "extrapolation")
_HOW = "as in method.ranges = {'learning_rate': (0.001, 1), 'momentum': (0, 0.9)}"

Grid = dict[str, np.ndarray]
Span = tuple[float, float] | range | None  # two ends, whole numbers, or whatever the game's scale suggests


@dataclasses.dataclass(frozen=True)
class Method:
    name: str  # as the user gave it
    label: str  # in tables and figures
    build: Callable[..., Any]
    ranges: dict[str, Span]  # of the tuned settings
    form: str = ""  # what the game has changed about it, such as "memory=5"

    @classmethod
    def of(cls, name: str, build: Callable[..., Any], label: str | None = None) -> "Method":
        known, needed, takes_any = keywords(build)
        fixed = build.keywords if isinstance(build, functools.partial) else {}
        free = [key for key in known + ["learning_rate"] * takes_any if key not in fixed]
        ranges: dict[str, Span] = {"learning_rate": None} if "learning_rate" in free else {}
        if hasattr(build, "ranges"):
            ranges |= _checked_ranges(name, build.ranges, known, takes_any)
        else:
            seconds = [key for key in (*_SECOND_NAMES, "extrapolation") if key in needed]
            ranges |= dict.fromkeys([*seconds, *(key for key in _SECOND_NAMES if key in free)][:1])
        if missing := [key for key in needed if key not in ranges]:
            raise ValueError(f"{name} needs {missing[0]!r}. Give it a default, or a range to tune it over, {_HOW}.")
        if len(ranges) > 2:
            raise ValueError(f"At most two rates are tuned, but {name} has {', '.join(ranges)}. Fix all but two.")
        return cls(name, label or name, build, ranges)

    @property
    def is_implicit_step(self) -> bool:
        return (core := known_core(self.build)) is not None and core.build is implicit_lrsga

    def grid(self, units: Units, settings: int, slowest: float = math.inf) -> Grid:
        """That many settings, whether there is one rate or two. What whole numbers leave unused goes to the rate.

        The learning rates reach down to `slowest` at least, in units of 1/slope.
        """
        side = settings if len(self.ranges) == 1 else math.isqrt(settings)
        whole = {key: _thinned(span, side) for key, span in self.ranges.items() if isinstance(span, range)}
        count = settings // math.prod(map(len, whole.values())) if whole else side
        return {
            key: whole[key] if isinstance(span, range) else _spaced(*(span or self._range(key, units, slowest)), count)
            for key, span in self.ranges.items()
        }

    def _range(self, key: str, units: Units, slowest: float) -> tuple[float, float]:
        if key == "beta":  # weighs one gradient against another, so it has no unit
            return _SECOND_RATES
        if (core := known_core(self.build)) is not None and core.is_normalised:
            return _NORMALISED_RATES[0] * units.size, _NORMALISED_RATES[1] * units.size
        low, high = _LEARNING_RATES if key in _STEP_NAMES else _SECOND_RATES
        return (min(low, slowest) if key == "learning_rate" else low) / units.steep, high / units.gentle


def _checked_ranges(name: str, ranges: Any, known: list[str], takes_any: bool) -> dict[str, Span]:
    if not isinstance(ranges, Mapping):
        raise ValueError(f"The ranges of {name} must be a dict, {_HOW}.")
    for key, ends in ranges.items():
        if key not in known and not takes_any:
            raise ValueError(f"{name} has a range for {key!r}, which it does not take. {suggestion(str(key), known)}")
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(isinstance(x, numbers.Real) for x in ends)
        if not (is_pair and -math.inf < ends[0] < ends[1] < math.inf) and not (isinstance(ends, range) and ends):
            raise ValueError(
                f"The range of {key} in {name} must be two finite numbers, low and high, "
                f"or whole numbers such as range(1, 9), not {ends!r}."
            )
    return {key: x if isinstance(x, range) else (float(x[0]), float(x[1])) for key, x in ranges.items()}


def _thinned(values: range, count: int) -> np.ndarray:
    return np.unique([values[round(place)] for place in np.linspace(0, len(values) - 1, count)])


def _spaced(low: float, high: float, count: int) -> np.ndarray:
    """With few digits, so that the setting which a table prints is the very one that ran."""
    values = (np.geomspace if low > 0 else np.linspace)(low, high, count)
    closest = (np.diff(values) / np.maximum(np.abs(values[1:]), np.abs(values[:-1]))).min()
    digits = max(3, math.ceil(1.3 - math.log10(closest)))
    return np.array([float(f"{value:.{digits}g}") for value in values])
