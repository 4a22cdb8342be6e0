"""Which runs a sweep has: the axes of its grid, and its seeds."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lrsga_jax._common.checks import MOST_VALUES, at_most, whole_number
from lrsga_jax._solve.sampled import checked_seed
from lrsga_jax._sweep.store.layout import SEL_KEYWORDS

MOST_RUNS = 10**9
# No axis, metric or tracked value may have one of these names.
BUILT_IN = (
    *("start", "coordinate", "w0", "status", "steps", "evaluations", "residual", "rate", "late_rate", "trend"),
    *("w", "curve", "curve_evaluations"),
)


@dataclasses.dataclass(frozen=True)
class Axis:
    name: str
    labels: np.ndarray  # the dataset's coordinate: numbers, booleans or text
    values: Any  # what the method receives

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
        values: Any
        if isinstance(given, range):
            given = np.array(given)  # `checked_axes` has limited its length
        if hasattr(given, "dtype") and np.ndim(given) == 1 and np.asarray(given).dtype.kind in "fiu":
            values = labels = np.array(given)
        else:
            items: Any = [given] if isinstance(given, str) or not np.iterable(given) else given
            items = at_most(items, MOST_VALUES, f"The grid's {name!r}")
            values = [item.item() if getattr(item, "ndim", None) == 0 else item for item in items]
            for value in values:
                if not isinstance(value, int | float | str | None):
                    raise TypeError(
                        f"The grid's {name!r} must be a flat list of numbers, booleans, text or None, but it holds "
                        f"{value!r}. For anything else, sweep a number and build the rest in your own method."
                    )
            numeric = all(isinstance(value, int | float) for value in values)
            labels = np.array(values) if numeric else np.array([str(value) for value in values], object)
        if not len(labels):
            raise ValueError(f"The grid's {name!r} is empty. Give it at least one value.")
        if labels.dtype.kind == "f" and not np.isfinite(labels).all():
            raise ValueError(f"The grid's {name!r} holds NaN or infinity. Give finite values.")
        return cls(name, labels, values)

    def value(self, index: int) -> Any:
        value = self.values[index]
        return value.item() if isinstance(value, np.generic) else value


def checked_axes(grid: Any) -> list[Axis]:
    if not isinstance(grid, Mapping):
        raise TypeError("grid must map names to values, as in {'learning_rate': [0.1, 0.2]}.")
    ranges = {name: values for name, values in grid.items() if isinstance(values, range)}
    check_run_count(math.prod(len(at_most(ranges[name], MOST_VALUES, f"The grid's {name!r}")) for name in ranges))
    return [Axis.checked(name, values) for name, values in grid.items()]


def checked_seeds(seeds: int | Iterable[int] | None, is_sampled: bool, axes: list[str]) -> np.ndarray | None:
    if isinstance(seeds, str | bool):
        raise TypeError(f"seeds must be a count or a list of whole numbers, but got {seeds!r}.")
    if np.iterable(seeds):
        items = at_most(seeds, MOST_VALUES, "seeds")
        for seed in [*items[:1], *items[-1:]] if isinstance(items, range) else items:
            checked_seed(seed, "Each of seeds")
        values = np.array(items, np.uint32)
    else:
        values = np.arange(1 if seeds is None else whole_number(seeds, "seeds", 1, MOST_VALUES), dtype=np.uint32)
    distinct, counts = np.unique(values, return_counts=True)
    if not len(values):
        raise ValueError("seeds is empty. Give a count, as in seeds=16, or at least one seed.")
    if counts.max() > 1:
        raise ValueError(
            f"seeds has the repeated seed {distinct[counts.argmax()]}, whose runs would count twice. List each once."
        )
    if not is_sampled:
        if seeds is not None:
            warnings.warn("This game has no sample, so seeds= changes nothing. Build it with sample=.", stacklevel=5)
        return None
    if "seed" in axes:
        raise ValueError("On a game with a sample, the results need the name 'seed'. Rename that axis, or use seeds=.")
    return values


def check_run_count(runs: int) -> None:
    if runs > MOST_RUNS:
        raise ValueError(f"This sweep has {runs:,} runs, and the limit is {MOST_RUNS:,}. Use a coarser grid.")
