"""A progress bar on the standard error stream."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm


def is_watched() -> bool:
    """Whether a person sees that stream, on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(unit: str, total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. With `shown=None` it shows only where it is watched, and goes after."""
    is_shown = is_watched() if shown is None else shown
    with tqdm(total=total, unit=f" {unit}", disable=not is_shown, leave=bool(shown)) as bar:
        yield bar.update
