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
from lrsga_jax._optimizers.catalogue import KNOWN_METHODS
from lrsga_jax._optimizers.implicit import implicit_lrsga

_LEARNING_RATES, _SECOND_RATES = (0.01, 10.0), (0.03, 100.0)  # in units of 1/slope
_NORMALISED_RATES = (1e-4, 1.0)  # in sizes of a variable
_SECOND_NAMES = ("tau", "gamma", "beta", "alpha")
_HOW = "as in method.ranges = {'learning_rate': (0.001, 1), 'momentum': (0, 0.9)}"

Grid = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Method:
    name: str  # as the user gave it
    label: str  # in tables and figures
    build: Callable[..., Any]
    ranges: dict[str, tuple[float, float] | None]  # of the tuned rates; None follows the game's scale

    @classmethod
    def of(cls, name: str, build: Callable[..., Any], label: str | None = None) -> "Method":
        known, needed, takes_any = keywords(build)
        fixed = build.keywords if isinstance(build, functools.partial) else {}
        free = [key for key in known + ["learning_rate"] * takes_any if key not in fixed]
        ranges: dict[str, tuple[float, float] | None] = {"learning_rate": None} if "learning_rate" in free else {}
        if hasattr(build, "ranges"):
            ranges |= _checked_ranges(name, build.ranges, known, takes_any)
        else:
            seconds = sorted((key for key in _SECOND_NAMES if key in free), key=lambda key: key not in needed)
            ranges |= dict.fromkeys(seconds[:1])
        if missing := [key for key in needed if key not in ranges]:
            raise ValueError(f"{name} needs {missing[0]!r}. Give it a default, or a range to tune it over, {_HOW}.")
        if len(ranges) > 2:
            raise ValueError(f"At most two rates are tuned, but {name} has {', '.join(ranges)}. Fix all but two.")
        return cls(name, label or name, build, ranges)

    @property
    def is_implicit_step(self) -> bool:
        return self.build is implicit_lrsga

    def grid(self, units: Units, settings: int) -> Grid:
        """That many settings, whether there is one rate or two."""
        count = settings if len(self.ranges) == 1 else math.isqrt(settings)
        return {key: _spaced(*(given or self._range(key, units)), count) for key, given in self.ranges.items()}

    def _range(self, key: str, units: Units) -> tuple[float, float]:
        if key == "beta":  # weighs one gradient against another, so it has no unit
            return _SECOND_RATES
        build = getattr(self.build, "func", self.build)
        if any(known.is_normalised and known.build is build for known in KNOWN_METHODS.values()):
            return _NORMALISED_RATES[0] * units.size, _NORMALISED_RATES[1] * units.size
        low, high = _LEARNING_RATES if key in ("learning_rate", "alpha") else _SECOND_RATES  # α is a step too
        return low / units.steep, high / units.gentle


def _checked_ranges(name: str, ranges: Any, known: list[str], takes_any: bool) -> dict[str, tuple[float, float]]:
    if not isinstance(ranges, Mapping):
        raise ValueError(f"The ranges of {name} must be a dict, {_HOW}.")
    for key, ends in ranges.items():
        if key not in known and not takes_any:
            raise ValueError(f"{name} has a range for {key!r}, which it does not take. {suggestion(str(key), known)}")
        is_pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(isinstance(x, numbers.Real) for x in ends)
        if not (is_pair and -math.inf < ends[0] < ends[1] < math.inf):
            raise ValueError(f"The range of {key} in {name} must be two finite numbers, low and high, not {ends!r}.")
    return {key: (float(low), float(high)) for key, (low, high) in ranges.items()}


def _spaced(low: float, high: float, count: int) -> np.ndarray:
    """With few digits, so that the setting which a table prints is the very one that ran."""
    values = (np.geomspace if low > 0 else np.linspace)(low, high, count)
    closest = (np.diff(values) / np.maximum(np.abs(values[1:]), np.abs(values[:-1]))).min()
    digits = max(3, math.ceil(1.3 - math.log10(closest)))
    return np.array([float(f"{value:.{digits}g}") for value in values])
