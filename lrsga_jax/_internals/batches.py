"""A compiled function over the rows of NumPy arrays, for searches that are steered from the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lrsga_jax._internals.cache import Compiled
from lrsga_jax._internals.program import Program

_BLOCK_NUMBERS = 2**12


@Compiled
def _over_rows(program: Program, shared: Any, rows: Any, count: Any) -> Any:
    """A loop, and no vmap: it stops at `count`, and keeps branches and host callbacks as they are."""

    def one(index: jax.Array, results: Any) -> Any:
        found = program(shared, jax.tree.map(lambda array: array[index], rows))
        return jax.tree.map(lambda array, row: array.at[index].set(row), results, found)

    length = len(jax.tree.leaves(rows)[0])
    blank = jax.tree.map(lambda x: jax.numpy.zeros((length, *x.shape), x.dtype), program.shapes)
    return jax.lax.fori_loop(0, count, one, blank)


class Batched:
    """`function(shared, row)` for any number of rows, at one compilation. Results come as float64 arrays."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any, row: Any, dtype: Any) -> None:
        self.dtype, self.evaluations = dtype, 0
        row = jax.tree.map(lambda array: np.asarray(array, self._dtype_for(array)), row)
        self.program = jax.device_put(Program.trace(function, shared, row))
        self.block = int(np.clip(_BLOCK_NUMBERS // sum(array.size for array in jax.tree.leaves(row)), 1, 256))

    def _dtype_for(self, array: Any) -> Any:
        return array.dtype if array.dtype.kind in "iu" else self.dtype

    def __call__(self, shared: Any, rows: Any) -> Any:
        total, parts = len(jax.tree.leaves(rows)[0]), []
        self.evaluations += total
        for first in range(0, max(total, 1), self.block):
            count = min(self.block, total - first)

            def padded(array: np.ndarray, first: int = first, count: int = count) -> np.ndarray:
                block = np.zeros((self.block, *array.shape[1:]), self._dtype_for(array))
                with np.errstate(over="ignore"):
                    block[:count] = array[first : first + count]
                return block

            parts.append(_over_rows(self.program, shared, jax.tree.map(padded, rows), count))
        return jax.tree.map(lambda *blocks: np.concatenate([np.asarray(b, float) for b in blocks])[:total], *parts)
