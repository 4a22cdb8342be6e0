"""A compiled function over the rows of NumPy arrays, for searches that are steered from the host."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lrsga_jax._common.checks import local_devices
from lrsga_jax._jaxpr.cache import Compiled, Static
from lrsga_jax._jaxpr.derivatives import largest_array, operations
from lrsga_jax._jaxpr.equations import can_be_vmapped, is_plain
from lrsga_jax._jaxpr.program import Program

_BLOCK_NUMBERS = 2**12  # in the rows of one call
_BLOCK_ROWS = 256
_LANES = 16  # rows that a CPU takes together, if the user's code is cheap
_CHEAP = 2**12  # operations
_DEVICE_BLOCK = 64  # times as large, on an accelerator
_SIDE_BY_SIDE = 2**24  # numbers in the largest array of a batch


@Compiled
def _over_rows(
    function: Static[Callable[[Any, Any], Any]], accelerated: Static[bool], shared: Any, rows: Any, count: Any
) -> Any:
    """A loop over groups of rows, which stops at `count`."""
    program = Program.trace(function.value, shared, _first_row(rows))
    one = functools.partial(program, shared)
    length = len(jax.tree.leaves(rows)[0])
    if accelerated.value and can_be_vmapped(program.code.jaxpr):  # each turn of the loop waits for the host
        width = math.gcd(length, 2 ** int(math.log2(max(1, _SIDE_BY_SIDE // largest_array(program.code)))))
    else:
        width = math.gcd(length, _LANES) if _is_cheap(shared) else 1

    def group(index: jax.Array, results: Any) -> Any:
        part = jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, index * width, width), rows)
        found = jax.vmap(one)(part) if width > 1 else jax.tree.map(lambda x: x[None], one(_first_row(part)))
        return jax.tree.map(functools.partial(_put, index * width), results, found)

    blank = jax.tree.map(lambda x: jax.numpy.zeros((length, *x.shape), x.dtype), program.shapes)
    return jax.lax.fori_loop(0, -(-count // width), group, blank)


def _is_cheap(shared: Any) -> bool:
    """Whether the user's code is a little plain arithmetic, which costs XLA less than starting its kernels does."""
    nodes = jax.tree.leaves(shared, is_leaf=lambda node: isinstance(node, Program))
    codes = [node.code for node in nodes if isinstance(node, Program)]
    return all(is_plain(code.jaxpr) for code in codes) and sum(map(operations, codes)) <= _CHEAP


def _first_row(rows: Any) -> Any:
    return jax.tree.map(lambda array: array[0], rows)


def _put(first: jax.Array, array: jax.Array, rows: jax.Array) -> jax.Array:
    return jax.lax.dynamic_update_slice_in_dim(array, rows, first, 0)


def is_accelerated() -> bool:
    return local_devices()[0].platform != "cpu"


class Batched:
    """`function(shared, row)` for any number of rows, at one compilation. Results come as float64 arrays.

    The function must read nothing but its arguments, so any code of a user has to be a `Program` in `shared`.
    Copies of the last row pad a batch, so the function sees no other rows than those given.
    """

    def __init__(self, function: Callable[[Any, Any], Any], dtype: Any) -> None:
        self.function = Static(function)
        self.dtype = dtype  # in which it gets floats
        self.evaluations = 0  # the rows so far

    def _block(self, rows: np.ndarray, first: int, count: int, size: int) -> np.ndarray:
        """So many rows from `first` on, padded to `size`."""
        block = np.zeros((size, *rows.shape[1:]), rows.dtype if rows.dtype.kind in "iu" else self.dtype)
        with np.errstate(over="ignore"):
            block[:count] = rows[first : first + count]
        block[count:] = block[count - 1]
        return block

    def __call__(self, shared: Any, rows: Any, one_a_call: bool = False) -> Any:
        """`one_a_call` is for rows that may each take long on a CPU, since Python sees Ctrl-C only between calls."""
        total = len(jax.tree.leaves(rows)[0])
        self.evaluations += total
        width = sum(math.prod(array.shape[1:]) for array in jax.tree.leaves(rows))
        size = min(2 ** int(math.log2(max(_BLOCK_NUMBERS // width, 1))), _BLOCK_ROWS)
        most = 1 if one_a_call and not _is_cheap(shared) else size
        if accelerated := is_accelerated():
            most = size = size * _DEVICE_BLOCK

        def results_from(first: int) -> Any:
            count = min(most, total - first)
            blocks = jax.tree.map(lambda array: self._block(array, first, count, size), rows)
            found = _over_rows(self.function, Static(accelerated), shared, blocks, count)
            return jax.tree.map(lambda block: np.asarray(block)[:count], found)

        parts = map(results_from, range(0, max(total, 1), most))
        return jax.tree.map(lambda *blocks: np.concatenate(blocks, dtype=float), *parts)
