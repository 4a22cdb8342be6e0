"""The arrays of a sweep's results, and how they are cut into chunks."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Results: TypeAlias = dict[str, np.ndarray]

# xarray's `sel` takes these for itself, so no dimension has such a name. An older store's gets the one beside it.
SEL_KEYWORDS = {"method": "optimizer", "drop": "drop_", "tolerance": "tolerance_"}


def selectable(dimension: str, taken: Collection[object]) -> str:
    """The name under which a stored dimension is shown, given the names of all the store's arrays."""
    if dimension not in SEL_KEYWORDS:
        return dimension
    name = SEL_KEYWORDS[dimension]
    while name in taken:
        name += "_"
    return name


def padded(w: np.ndarray, size: int) -> np.ndarray:
    """Flat points, among those of a larger game."""
    return np.pad(w, [(0, 0)] * (w.ndim - 1) + [(0, size - w.shape[-1])], constant_values=np.nan)


class Variable(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


class Layout(NamedTuple):
    variables: dict[str, Variable]
    coordinates: dict[str, tuple[tuple[str, ...], np.ndarray]]
    attrs: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Blocks of the array of runs, in C order. Each is one Zarr chunk."""

    shape: tuple[int, ...]
    block: tuple[int, ...]

    @classmethod
    def of_about(cls, runs: int, shape: tuple[int, ...]) -> "Chunks":
        block = []
        for length in reversed(shape):
            parts = -(-length // max(1, runs))
            block.append(-(-length // parts))
            runs //= length
        return cls(shape, tuple(reversed(block)))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // size) for length, size in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, chunk: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(chunk, self.counts)))

    def region(self, chunk: int) -> tuple[slice, ...]:
        return tuple(
            slice(place * size, min((place + 1) * size, length))
            for place, size, length in zip(self.position(chunk), self.block, self.shape, strict=True)
        )

    def size(self, chunk: int) -> int:
        return math.prod(part.stop - part.start for part in self.region(chunk))
