"""Counts the evaluations of F in the code that is being traced."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from jax.extend import core

from lrsga_jax._common.checks import is_traced

_OPEN: contextvars.ContextVar[tuple[list[Any], Any] | None] = contextvars.ContextVar("tally", default=None)


@contextlib.contextmanager
def tally() -> Iterator[list[Any]]:
    """Gives the list that `count` adds to."""
    counts: list[Any] = []
    token = _OPEN.set((counts, core.get_opaque_trace_state()))
    try:
        yield counts
    finally:
        _OPEN.reset(token)


def count(evaluations: Any = 1) -> None:
    if (current := _OPEN.get()) is not None:
        counts, level = current
        # A traced number cannot leave the branch or loop of a wrapper around the optimizer.
        counts.append(1 if is_traced(evaluations) and level != core.get_opaque_trace_state() else evaluations)
