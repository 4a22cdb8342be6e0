"""Who may write to a store: the processes of one launch, each with a lock that dies with it.

The processes share nothing but the file system. Each holds a lock on a file of its own while it writes. That keeps a
second launch out, and tells a process that waits for its peers whether they are still alive.
"""

import contextlib
import ctypes
import errno
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import jax

from lrsga_jax._common.output import disk_remedy

VISIBILITY = 90.0  # seconds until another host's file shows: NFS caches a folder for up to 60 by default


class Writers:
    """The launch, as process `rank` of `count` sees it."""

    patience = 300.0  # seconds that the other processes get to show up

    def __init__(self, store: Path, rank: int, count: int) -> None:
        self.store = store
        self.rank = rank
        self.count = count
        self.folder = store.with_name(f".{store.name}.locks")
        self.has_done_its_share = False
        self.old_notes = [*map(self._note, range(count))]

    def _note(self, rank: int) -> str:
        """It changes each time that a process gives up on its share, so that nobody waits for that."""
        with contextlib.suppress(OSError):
            return (self.folder / f"stopped-{rank}").read_text()
        return ""

    def _lock(self, name: str) -> filelock.BaseFileLock:
        # A soft lock is a file that outlives a killed process, and that a process on another host cannot judge.
        return filelock.FileLock(self.folder / name, fallback_to_soft=False)

    def gate(self) -> filelock.BaseFileLock:
        """Held to change the store's frame, and to take or probe a lock, since a probe takes it for a moment."""
        return self._lock("gate")

    def _is_held(self, name: str) -> bool:
        with contextlib.suppress(filelock.Timeout), self._lock(name).acquire(blocking=False):
            return False
        return True

    def absent(self) -> set[int]:
        """The other processes that do not hold their locks."""
        peers = set(range(self.count)) - {self.rank}
        with self.gate():
            return {rank for rank in peers if not self._is_held(f"{rank}-of-{self.count}")}

    @contextlib.contextmanager
    def joined(self, admit: Callable[[], None] = lambda: None) -> Iterator[None]:
        """`admit` may refuse. It runs when no other launch is writing, and before this process counts as present."""
        own = f"{self.rank}-of-{self.count}"
        with _explaining_disk_errors(self.store), contextlib.ExitStack() as held:
            with self.gate():
                rivals = [file.name for file in self.folder.glob("*-of-*") if not file.match(f"*-of-{self.count}")]
                if any(map(self._is_held, [own, *rivals])):
                    raise RuntimeError(
                        f"Another process is writing to {self.store}. Wait for it or stop it. "
                        "To share one sweep among processes, start them together with jax.distributed."
                    )
                admit()
                held.enter_context(self._lock(own))
            self.joined_at = time.monotonic()
            try:
                yield
            except BaseException:
                if self.count > 1 and not self.has_done_its_share:
                    with contextlib.suppress(OSError):
                        (self.folder / f"stopped-{self.rank}").write_text(uuid.uuid4().hex)
                raise

    def wait(self, awaited: Callable[[], set[int]]) -> None:
        """Wait until `awaited` names no more processes, and fail if one that it names is gone.

        A lock is asked of the server and a file of the cache, so a lock can be free before its owner's chunks show.
        A process is therefore gone only when its lock has been free for a while.
        """
        first_deadline = max(self.joined_at + self.patience, time.monotonic() + VISIBILITY)
        deadlines = dict.fromkeys(range(self.count), first_deadline)  # of those that were absent at the last look
        now = time.monotonic()  # always taken before `awaited` looks, which can be slow
        while ranks := awaited():
            deadlines = {rank: deadlines.get(rank, time.monotonic() + VISIBILITY) for rank in ranks & self.absent()}
            for rank, deadline in deadlines.items():
                if now > deadline or self._note(rank) not in ("", self.old_notes[rank]):
                    raise RuntimeError(
                        f"Process {rank} of {self.count} is not writing its share of {self.store}. It has stopped, "
                        "or it does not see the same folder. Finished chunks are kept: run the sweep again to resume."
                    )
            time.sleep(0.2)
            now = time.monotonic()


@contextlib.contextmanager
def _explaining_disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = disk_remedy(error) or "Make the folder writable or copy the store elsewhere"
        advice = f"Finished chunks are kept. {remedy}, then run the same sweep again to resume."
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
            advice = (
                "A store needs file locks (flock) to keep other writers out. Mount this file system with them, "
                "as with -o flock on Lustre, or put the store on another disk."
            )
        raise OSError(error.errno, f"Cannot write to {path}: {error.strerror or error}. {advice}") from error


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
    native = get_handler(signal.SIGTERM)
    chosen = signal.getsignal(signal.SIGTERM)
    if chosen is signal.SIG_DFL:
        set_handler(signal.SIGTERM, None)
    elif chosen is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, chosen)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGTERM) is chosen:
            set_handler(signal.SIGTERM, native)
