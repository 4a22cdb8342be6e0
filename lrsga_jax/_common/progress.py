"""A progress bar on the standard error stream."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(unit: str, total: int, shown: bool | None) -> Iterator[Callable[[int], None]]:
    """Gives a thread-safe function that advances the bar. With `shown=None`, only a terminal shows it."""
    if not (sys.stderr is not None and sys.stderr.isatty() if shown is None else shown):
        yield lambda count: None
        return

    from rich import console, progress

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), unit, progress.TimeRemainingColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=shown is None) as bar:
        task = bar.add_task(unit, total=total)
        yield lambda count: bar.advance(task, count)
