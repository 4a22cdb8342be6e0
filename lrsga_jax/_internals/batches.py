"""A compiled function over the rows of NumPy arrays, for searches that are steered from the host."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lrsga_jax._internals.cache import Compiled, Static
from lrsga_jax._internals.program import Program

_BLOCK_NUMBERS, _BLOCK_ROWS = 2**12, 256


@Compiled
def _over_rows(function: Static[Callable[[Any, Any], Any]], shared: Any, rows: Any, count: Any) -> Any:
    """A loop, and no vmap: it stops at `count`, and keeps branches and host callbacks as they are."""
    program = Program.trace(function.value, shared, jax.tree.map(lambda array: array[0], rows))

    def one(index: jax.Array, results: Any) -> Any:
        found = program(shared, jax.tree.map(lambda array: array[index], rows))
        return jax.tree.map(lambda array, row: array.at[index].set(row), results, found)

    length = len(jax.tree.leaves(rows)[0])
    blank = jax.tree.map(lambda x: jax.numpy.zeros((length, *x.shape), x.dtype), program.shapes)
    return jax.lax.fori_loop(0, count, one, blank)


class Batched:
    """`function(shared, row)` for any number of rows, at one compilation. Results come as float64 arrays.

    The function must read nothing but its arguments, so any code of a user has to be a `Program` in `shared`.
    """

    def __init__(self, function: Callable[[Any, Any], Any], dtype: Any) -> None:
        self.function, self.dtype, self.evaluations = Static(function), dtype, 0

    def _dtype_for(self, array: Any) -> Any:
        return array.dtype if array.dtype.kind in "iu" else self.dtype

    def __call__(self, shared: Any, rows: Any) -> Any:
        total, parts = len(jax.tree.leaves(rows)[0]), []
        self.evaluations += total
        width = sum(math.prod(array.shape[1:]) for array in jax.tree.leaves(rows))
        size = min(max(_BLOCK_NUMBERS // width, 1), _BLOCK_ROWS)
        for first in range(0, max(total, 1), size):
            count = min(size, total - first)

            def padded(array: np.ndarray, first: int = first, count: int = count) -> np.ndarray:
                block = np.zeros((size, *array.shape[1:]), self._dtype_for(array))
                with np.errstate(over="ignore"):
                    block[:count] = array[first : first + count]
                return block

            parts.append(_over_rows(self.function, shared, jax.tree.map(padded, rows), count))
        return jax.tree.map(lambda *blocks: np.concatenate([np.asarray(b, float) for b in blocks])[:total], *parts)
