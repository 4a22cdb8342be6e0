"""`record=`: the residual at chosen steps."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import MOST_STEPS, whole_number
from lrsga_jax._solve.solver import REVIEW_EVERY

MOST_RECORDS = 10**6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Record:
    steps: Any  # in ascending order
    densest: int = dataclasses.field(metadata={"static": True})  # the most that one burst can pass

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
        within_a_burst = np.searchsorted(steps, steps + REVIEW_EVERY) - np.arange(len(steps))
        return cls(steps.astype(np.int32), int(within_a_burst.max()))

    def write(
        self, curves: jax.Array, runs: jax.Array, before: jax.Array, after: jax.Array, residuals: jax.Array
    ) -> jax.Array:
        """Fill the rows `runs` from a burst, whose `residuals` have a row a step and a column a lane."""
        first = jnp.searchsorted(self.steps, before, side="right").astype(jnp.int32)
        slots = first[None] + jnp.arange(self.densest, dtype=jnp.int32)[:, None]
        due = self.steps.at[slots].get(mode="clip")
        values = jnp.take_along_axis(residuals, due - before[None] - 1, 0, mode="clip")
        return curves.at[jnp.where(due <= after[None], runs[None], len(curves)), slots].set(values, mode="drop")
