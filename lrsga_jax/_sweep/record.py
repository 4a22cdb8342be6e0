"""`record=`: the steps at which a run's residual and cost are kept."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import MOST_STEPS, whole_number
from lrsga_jax._solve.solver import REVIEW_EVERY

MOST_RECORDS = 10**6


class Curves(NamedTuple):
    """In a tile, each has a row for each run and a column for each record."""

    residual: jax.Array
    evaluations: jax.Array
    tracked: jax.Array | None = None  # with a last axis for the names

    def written(self, runs: jax.Array, slots: jax.Array, is_due: jax.Array, found: "Curves") -> "Curves":
        rows = jnp.where(is_due, runs, len(self.residual))
        return jax.tree.map(lambda curve, new: curve.at[rows, slots].set(new, mode="drop"), self, found)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Record:
    steps: Any  # in ascending order
    densest: int = dataclasses.field(metadata={"static": True})  # the most that one burst can pass
    stride: int = dataclasses.field(metadata={"static": True})  # which divides all the steps, and those of the reviews

    @classmethod
    def checked(cls, given: Any) -> "Record":
        example = "as in record=[0, 10, 100] or record=range(0, 1001, 10)"
        if isinstance(given, str | bytes) or not np.iterable(given):
            raise TypeError(f"record must list the steps to record, {example}, but got {given!r}.")
        items = [*itertools.islice(given.tolist() if hasattr(given, "tolist") else given, MOST_RECORDS + 1)]
        if not 0 < len(items) <= MOST_RECORDS:
            raise ValueError(f"record must list from 1 to {MOST_RECORDS:,} steps, {example}.")
        if any(isinstance(item, bool) for item in items):
            raise TypeError(f"record must list whole numbers, {example}, but it holds True or False.")
        steps = np.sort([whole_number(item, "Each step of record", 0, MOST_STEPS) for item in items])
        if len(repeated := steps[1:][np.diff(steps) == 0]):
            raise ValueError(f"record has the repeated step {repeated[0]}. List each once; numpy.unique does that.")
        within_a_burst = np.searchsorted(steps, steps + REVIEW_EVERY, side="right") - np.arange(len(steps))
        return cls(steps.astype(np.int32), int(within_a_burst.max()), int(np.gcd.reduce([*steps, REVIEW_EVERY])))

    def slots(self, steps: jax.Array) -> jax.Array:
        """Of the first records that are not before these steps."""
        return jnp.searchsorted(self.steps, steps).astype(jnp.int32)

    def step_in(self, slots: jax.Array) -> jax.Array:
        """Past the last record, one that no run reaches."""
        return self.steps.at[slots].get(mode="fill", fill_value=MOST_STEPS + REVIEW_EVERY)

    def write(self, curves: Curves, runs: jax.Array, before: jax.Array, after: jax.Array, passed: Curves) -> Curves:
        """Fill the rows `runs` from a burst. `passed` has a row a step, from `before` on, and a column a lane."""
        slots = self.slots(before)[None] + jnp.arange(self.densest, dtype=jnp.int32)[:, None]
        due = self.step_in(slots)
        found = jax.tree.map(lambda rows: jnp.take_along_axis(rows, due - before[None], 0, mode="clip"), passed)
        return curves.written(runs[None], slots, due <= after[None], found)
