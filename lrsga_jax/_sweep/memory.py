"""Fits tiles into a device's memory, which a game's temporaries may need far more of than its runs' state."""

import contextlib
import importlib
import math
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from lrsga_jax._common import checks
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._sweep.kernel import Kernel, Queue, Tiling, compiled_advance, empty_tile

ADVICE = "A single run must fit: make the game's arrays smaller, or limit the method's with memory=."
_CPU_TEMPORARIES = 2**28  # a larger tile is no faster on a CPU, unless it has very few lanes
_FEW_LANES = 8


class Footprint(NamedTuple):
    total: int
    temporaries: int

    @classmethod
    def of(cls, program: jax.stages.Compiled) -> "Footprint":
        analysis = program.memory_analysis()
        # JAX promises neither an analysis nor its fields. Without them, exhaustion still halves the tile.
        inputs, outputs, shared, temporaries = (
            getattr(analysis, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "alias", "temp")
        )
        return cls(inputs + outputs - shared + temporaries, temporaries)


def lowered(kernel: Kernel, queue: Queue, sharding: jax.sharding.Sharding) -> jax.stages.Lowered:
    """With the arguments placed as in the real call, so that this compiles nothing more."""
    tile = empty_tile(kernel, queue)

    def placed(array: Any) -> jax.ShapeDtypeStruct:
        like = jax.typeof(array)
        return jax.ShapeDtypeStruct(like.shape, like.dtype, weak_type=like.weak_type, sharding=sharding)

    arguments = (*jax.tree.map(placed, (kernel, tile, queue)), 1)
    with full_precision():
        return compiled_advance(kernel.tiling.form).jitted(*arguments).lower(*arguments)


def footprint(kernel: Kernel, queue: Queue, device: Any) -> Footprint:
    """By the compiler's analysis."""
    program = lowered(kernel, queue, jax.device_put(0, device).sharding)
    if "xarray" not in sys.modules:  # the results need it, and XLA leaves Python free while it compiles
        threading.Thread(target=importlib.import_module, args=["xarray"]).start()
    return Footprint.of(program.compile())


def shrunk(tiling: Tiling, excess: float = 2) -> Tiling:
    """Smaller by the power of two that covers `excess`, and at least by half."""
    factor = min(tiling.lanes, 2 ** math.ceil(math.log2(max(excess, 2))))
    lanes = tiling.lanes // factor
    form = Form.LANES_FIRST if tiling.form.is_for_cpu and lanes < _FEW_LANES else tiling.form
    return Tiling(lanes, tiling.queue // factor, form)


class Room:
    """The memory of each accelerator, or that which all threads on a CPU share."""

    def __init__(self, device: Any) -> None:
        self.is_shared, self.capacity = device.platform == "cpu", checks.device_memory(device)
        # The rest is for results, fragmentation and the user's own arrays.
        self.budget = max(1, self.capacity // 2 if self.is_shared else self.capacity * 3 // 4)
        self._taken, self._freed = 0, threading.Condition()

    def smaller(self, tiling: Tiling, need: Footprint) -> Tiling | None:
        """The tiling to try next, or None if this one fits."""
        excess = need.total / self.budget
        if self.is_shared:
            excess = max(excess, min(need.temporaries / _CPU_TEMPORARIES, tiling.lanes / _FEW_LANES))
        if excess > 1 and tiling.lanes > 1:
            return shrunk(tiling, excess)
        if need.total > self.capacity:
            raise MemoryError(
                f"One run of this sweep takes {checks.gigabytes(need.total)}, too large for the "
                f"{checks.gigabytes(self.capacity)} of memory here. {ADVICE}"
            )
        return None

    @contextlib.contextmanager
    def reserved(self, need: Footprint) -> Iterator[None]:
        """Threads wait for each other before their tiles shrink, since a tile's size can change the rounding."""
        size = need.total if self.is_shared else 0
        with self._freed:
            self._freed.wait_for(lambda: not self._taken or self._taken + size <= self.budget)
            self._taken += size
        try:
            yield
        finally:
            with self._freed:
                self._taken -= size
                self._freed.notify_all()
