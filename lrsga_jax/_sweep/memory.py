"""Fits tiles into a device's memory, which a game's temporaries may need far more of than its runs' state."""

import contextlib
import dataclasses
import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import jax

from lrsga_jax._common import checks
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._sweep.kernel import Kernel
from lrsga_jax._sweep.plan import FEW_LANES

ADVICE = "A single run must fit: make the game's arrays smaller, or limit the method's with memory=."
_CPU_TEMPORARIES = 2**28  # bytes. A larger tile is no faster on a CPU, unless it has very few lanes.


class Footprint(NamedTuple):
    """In bytes, by the compiler's analysis."""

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


def narrowed(kernel: Kernel, excess: float = 2) -> Kernel:
    """With fewer lanes, by the power of two that covers `excess`."""
    lanes = max(1, kernel.tiling.lanes // 2 ** math.ceil(math.log2(excess)))
    form = Form.LANES_FIRST if kernel.tiling.form.is_for_cpu and lanes < FEW_LANES else kernel.tiling.form
    return dataclasses.replace(kernel, tiling=dataclasses.replace(kernel.tiling, lanes=lanes, form=form))


class Room:
    """The memory of each accelerator, or that which all threads on a CPU share."""

    def __init__(self, device: jax.Device) -> None:
        self.is_shared = device.platform == "cpu"
        self.capacity = checks.device_memory(device)
        # The rest is for results, fragmentation and the user's own arrays.
        self.budget = max(1, self.capacity // 2 if self.is_shared else self.capacity * 3 // 4)
        self._taken = 0
        self._freed = threading.Condition()

    def excess(self, lanes: int, need: Footprint) -> float:
        """How many times too wide a tile is. A single lane may take more than the budget."""
        if lanes == 1 and need.total > self.capacity:
            raise MemoryError(
                f"One run of this sweep takes {checks.gigabytes(need.total)}, too large for the "
                f"{checks.gigabytes(self.capacity)} of memory here. {ADVICE}"
            )
        wasted = min(need.temporaries / _CPU_TEMPORARIES, lanes / FEW_LANES) if self.is_shared else 0
        return min(lanes, max(need.total / self.budget, wasted))

    @contextlib.contextmanager
    def reserved(self, need: Footprint) -> Iterator[None]:
        """Threads wait for each other before their tiles shrink, since a tile's width can change the rounding."""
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
