"""The arrays of a sweep's results, and how they are cut into chunks.

The runs form an array, with a dimension for each axis of the grid, one for the starts and perhaps one for the seeds.
Every variable has those dimensions first. A chunk is a block of that array. It is the unit in which runs are computed,
shared among processes and stored.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Results: TypeAlias = dict[str, np.ndarray]

# xarray's `sel` takes these for itself, so no dimension has such a name. An older store's gets the one beside it.
SEL_KEYWORDS = {"method": "optimizer", "drop": "drop_", "tolerance": "tolerance_"}


def padded(w: np.ndarray, size: int) -> np.ndarray:
    """Flat points, among those of a larger game."""
    return np.pad(w, [(0, 0)] * (w.ndim - 1) + [(0, size - w.shape[-1])], constant_values=np.nan)


class Variable(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Blocks of the array of runs, in C order. Each is one Zarr chunk."""

    shape: tuple[int, ...]  # of the array of runs
    block: tuple[int, ...]  # the shape of a chunk. The last along a dimension may be shorter.

    @classmethod
    def of_about(cls, runs: int, shape: tuple[int, ...]) -> "Chunks":
        """Chunks of at most so many runs, as equal as can be, and whole along the last dimensions."""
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
