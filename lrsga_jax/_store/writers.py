"""Who may write to a store: the processes of one launch, each with a lock that dies with it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

_PATIENCE = 300  # seconds that the other processes of a launch get to show up


class Writers:
    """Process `rank` of `count`. The locks lie beside the store, so that the store is plain Zarr."""

    def __init__(self, store: Path, rank: int, count: int) -> None:
        self.store, self.rank, self.count = store, rank, count
        self.folder = store.with_name(f".{store.name}.locks")
        self.seen: set[int] = set()

    def _file(self, rank: int) -> Path:
        return self.folder / f"{rank}-of-{self.count}"

    def gate(self) -> filelock.BaseFileLock:
        """Held to create the store and to take or probe a lock, since a probe takes the lock for a moment."""
        self.folder.mkdir(parents=True, exist_ok=True)
        return filelock.FileLock(self.folder / "gate")

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        lock = filelock.FileLock(self._file(self.rank))
        with self.gate():
            rivals = [file for file in self.folder.glob("*-of-*") if not file.name.endswith(f"-of-{self.count}")]
            if any(map(_is_held, [self._file(self.rank), *rivals])):
                raise RuntimeError(
                    f"Another process is writing to {self.store}. Wait for it or stop it. "
                    "To share one sweep among processes, start them together with jax.distributed."
                )
            lock.acquire()
        self.since = time.monotonic()
        try:
            yield
        finally:
            lock.release()

    def owner(self, chunk: int) -> int:
        return chunk % self.count

    def wait_for(self, chunks: list[int], is_finished: Callable[[int], bool], report: Callable[[int], None]) -> None:
        """Wait until the other processes have written their chunks, and fail if one of them is gone."""
        while chunks:
            with self.gate():
                alive = {rank for rank in set(map(self.owner, chunks)) if _is_held(self._file(rank))}
            self.seen |= alive
            finished = set(filter(is_finished, chunks))
            for chunk in finished:
                report(chunk)
            chunks = [chunk for chunk in chunks if chunk not in finished]
            for rank in set(map(self.owner, chunks)) - alive:
                if rank in self.seen or time.monotonic() > self.since + _PATIENCE:
                    raise RuntimeError(
                        f"Process {rank} of {self.count} is not writing its share of {self.store}. It has stopped, "
                        "or it does not see the same folder. Finished chunks are kept: run the sweep again to resume."
                    )
            time.sleep(0.2 if chunks else 0)


def _is_held(file: Path) -> bool:
    try:
        with filelock.FileLock(file, blocking=False):
            return False
    except filelock.Timeout:
        return True
