"""Who may write to a store: the processes of one launch, each with a lock that dies with it."""

import contextlib
import ctypes
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import jax

VISIBILITY = 90.0  # seconds until another host's file shows: NFS caches a folder for up to 60 by default


class Writers:
    """Process `rank` of `count`. The locks lie beside the store, so that the store is plain Zarr."""

    patience = 300.0  # seconds that the other processes of a launch get to show up

    def __init__(self, store: Path, rank: int, count: int) -> None:
        self.store, self.rank, self.count = store, rank, count
        self.folder = store.with_name(f".{store.name}.locks")
        self.seen: set[int] = set()
        self.has_written = False
        self.old_notes = [self._read_note(rank) for rank in range(count)]

    def _file(self, rank: int) -> Path:
        return self.folder / f"{rank}-of-{self.count}"

    def _note(self, rank: int) -> Path:
        """Gets a new content each time that process gives up on its share, so that nobody waits for it."""
        return self.folder / f"stopped-{rank}"

    def _read_note(self, rank: int) -> bytes:
        try:
            return self._note(rank).read_bytes()
        except OSError:
            return b""

    def gate(self) -> filelock.BaseFileLock:
        """Held to create the store and to take or probe a lock, since a probe takes the lock for a moment."""
        self.folder.mkdir(parents=True, exist_ok=True)
        return _lock(self.folder / "gate")

    @contextlib.contextmanager
    def joined(self, check: Callable[[], None] = lambda: None) -> Iterator[None]:
        """`check` may refuse. It runs when no other launch is writing, and before this process counts as present."""
        lock = _lock(self._file(self.rank))
        with self.gate():
            rivals = [file for file in self.folder.glob("*-of-*") if not file.name.endswith(f"-of-{self.count}")]
            if any(map(_is_held, [self._file(self.rank), *rivals])):
                raise RuntimeError(
                    f"Another process is writing to {self.store}. Wait for it or stop it. "
                    "To share one sweep among processes, start them together with jax.distributed."
                )
            check()
            lock.acquire()
        self.since = time.monotonic()
        try:
            with ending_on_sigterm():
                yield
        except BaseException:
            if self.count > 1 and not self.has_written:
                with contextlib.suppress(OSError):
                    self._note(self.rank).write_text(uuid.uuid4().hex)
            raise
        finally:
            lock.release()

    def meet(self, have_met: Callable[[], bool]) -> None:
        """Wait until all processes have joined. `have_met` tells that from their work, once some may have left."""
        while True:
            with self.gate():
                absent = [rank for rank in range(self.count) if rank != self.rank and not _is_held(self._file(rank))]
            if not absent or have_met():
                return
            for rank in absent:
                self._check_peer(rank, is_overdue=time.monotonic() > self.since + self.patience)
            time.sleep(0.2)

    def _check_peer(self, rank: int, is_overdue: bool) -> None:
        if is_overdue or self._read_note(rank) not in (b"", self.old_notes[rank]):
            raise RuntimeError(
                f"Process {rank} of {self.count} is not writing its share of {self.store}. It has stopped, "
                "or it does not see the same folder. Finished chunks are kept: run the sweep again to resume."
            )

    def owner(self, chunk: int) -> int:
        return chunk % self.count

    def wait_for(self, chunks: list[int], is_finished: Callable[[int], bool], report: Callable[[int], None]) -> None:
        """Wait until the other processes have written their chunks, and fail if one of them is gone."""
        self.has_written = True
        free_since: dict[int, float] = {}
        while chunks:
            with self.gate():
                alive = {rank for rank in set(map(self.owner, chunks)) if _is_held(self._file(rank))}
            self.seen |= alive
            now = time.monotonic()  # before the chunks are looked for, which can be slow
            finished = set(filter(is_finished, chunks))
            for chunk in finished:
                report(chunk)
            chunks = [chunk for chunk in chunks if chunk not in finished]
            free_since = {rank: free_since.get(rank, now) for rank in set(map(self.owner, chunks)) - alive}
            for rank, since in free_since.items():
                # A lock is asked of the server and a file of the cache, so a free lock can come before its chunks.
                is_overdue = now > since + VISIBILITY and (rank in self.seen or now > self.since + self.patience)
                self._check_peer(rank, is_overdue)
            time.sleep(0.2 if chunks else 0)


@contextlib.contextmanager
def ending_on_sigterm() -> Iterator[None]:
    """Give SIGTERM the effect that the program chose for it, by default the end of the process.

    `jax.distributed` sets a native handler that only takes note of the signal. The `signal` module neither sees
    that handler nor can put it back, so this goes through Python's C interface.
    """
    if not jax.distributed.is_initialized() and jax.process_count() == 1:
        yield
        return
    get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
    native, chosen = get_handler(signal.SIGTERM), signal.getsignal(signal.SIGTERM)
    if chosen is signal.SIG_DFL:
        set_handler(signal.SIGTERM, None)
    elif chosen is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, chosen)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is chosen:
            set_handler(signal.SIGTERM, native)


def _lock(file: Path) -> filelock.BaseFileLock:
    # A soft lock is a file that outlives a killed process, and that a process on another host cannot judge.
    return filelock.FileLock(file, fallback_to_soft=False)


def _is_held(file: Path) -> bool:
    try:
        with _lock(file).acquire(blocking=False):
            return False
    except filelock.Timeout:
        return True
