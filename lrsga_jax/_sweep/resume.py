"""A sweep into a store. To start, resume, mend, extend and migrate are all one task: to finish a target's chunks.

The *target* is the store itself if it has the job's shape, and seals. Otherwise it is a *draft* beside the store, which
takes the store's place once it is whole. The runs that the store holds are copied into it, and only the
rest are computed. A draft is a store like any other, so it resumes like one, and the old store is never changed.

The processes of one *launch* divide the chunks among them, and share nothing but the file system. Each holds a lock on
a file of its own while it writes, which dies with it. That keeps a second launch out, and tells a process that waits
for its peers whether they are still alive.
"""

import contextlib
import ctypes
import dataclasses
import errno
import json
import math
import shutil
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import filelock
import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from lrsga_jax._common.checks import local_devices
from lrsga_jax._common.output import disk_remedy
from lrsga_jax._jaxpr.batching import rows_of
from lrsga_jax._sweep import dataset, plan
from lrsga_jax._sweep.engine import run_batches
from lrsga_jax._sweep.identity import Identity, own_signature, platform, signatures
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.refine import run_refined
from lrsga_jax._sweep.store import Json, Store, beside, create, standing, values_digest, write_header

VISIBILITY = 90.0  # seconds until another host's file shows: NFS caches a folder for up to 60 by default
_OF_ONE_GRID = "probes", "continued", "starts_fingerprint"  # attributes that a draft does not inherit


@dataclasses.dataclass
class StoredSweep:
    job: Job
    path: Path
    extend: bool
    assume_unchanged: bool
    bar: tqdm

    def __post_init__(self) -> None:
        self.identity = Identity(self.job)
        self.coordinates = dataset.coordinates(self.job)
        self.writers = Writers(self.path, jax.process_index(), jax.process_count())
        # Each grid has its own draft, so that another extension leaves an interrupted one as it is.
        digests = [values_digest(values) for _, values in self.coordinates.values()]
        self.draft = beside(self.path, "extending") / values_digest(np.array(digests))[:16]

    def run(self) -> xr.Dataset:
        path = self.path
        writers = self.writers
        needs_vouching = self.identity.has_callback and not self.assume_unchanged
        # This comes before any lock, so that a refusal writes nothing and a finished store needs no write access.
        if first := _existing(standing(path)):
            places = self.identity.places_of(first, self.extend)
            if needs_vouching and self._holds_runs():
                raise ValueError(
                    f"{path} cannot tell whether it holds this sweep, and was left as it is. The sweep calls code "
                    "outside JAX, such as a host callback, which may have changed. If that code and its data are as "
                    "they were, pass assume_unchanged=True (--assume-unchanged). Otherwise write this sweep to a new "
                    "folder. To read the stored results, use load_sweep (lrsga plot)."
                )
            if first.path == path and first.shape == self.job.shape and not (first.frame_faults or first.unfinished()):
                self.report(self.job.size)
                return first.dataset()

        with _explaining_disk_errors(path), writers.joined():
            if needs_vouching:  # a process that came late would take its peers' runs for older ones
                writers.wait(lambda: set() if self._holds_runs() else writers.absent())
            with writers.gate():
                if standing(path) != path:
                    standing(path).rename(path)
                store = _existing(path) or self._create(path, {}, dataset.variables(self.job))
                if not first or first.attrs != store.attrs:  # another process may have been here meanwhile
                    places = self.identity.places_of(store, self.extend)
                target = store if store.is_sealed and store.shape == self.job.shape else self._draft_for(store)
                target.mend_frame(self.coordinates)
                if not own_signature(target):
                    target.attrs["continued"] = json.dumps([*signatures(target)[1:], self.identity.signature])
                    write_header(target.path, target.header)
            self._complete(target, store, places)
            if target is store:
                return store.dataset()
            with writers.gate():
                if self.draft.exists():  # or another process was first
                    _replace(store, self.draft)
        return Store(path).dataset()

    def report(self, runs: int) -> None:
        """Count runs that need not be made. The bar of a refined sweep counts only those that are."""
        self.bar.update(0 if self.job.refined else runs)

    def _results_of(self, batches: Iterator[np.ndarray]) -> Generator[dataset.Results]:
        """A refined sweep is made whole, by every process, since its runs depend on each other."""
        if not self.job.refined:
            return run_batches(self.job, batches, self.bar.update)
        whole = run_refined(self.job, self.bar)
        return (rows_of(whole, tuple(cells)) for cells in batches)

    def _holds_runs(self) -> bool:
        stores = filter(None, map(_existing, [standing(self.path), self.draft]))
        return any(len(store.unfinished()) < len(store.regions) for store in stores)

    def _create(self, path: Path, inherited: Json, variables: Json) -> Store:
        attrs = inherited | dataset.settings(self.job) | self.identity.signature
        return create(path, variables, self.coordinates, attrs, plan.plan_chunks(self.job, local_devices()[0].platform))

    def _draft_for(self, store: Store) -> Store:
        """The one that an interrupted call has left, or a new one. It has only the variables that the store has."""
        with contextlib.suppress(FileNotFoundError, ValueError):  # there is none, or it is of an earlier store here
            draft = Store(self.draft)
            self.identity.places_of(draft, False)
            if set(draft.arrays) <= set(store.arrays):
                draft.unfinished()  # learn that while the gate is held, since a peer may take a whole draft away
                return draft
        shutil.rmtree(self.draft, ignore_errors=True)
        # It inherits the user's own attributes, and the platforms of the old runs without their digests.
        inherited = {key: value for key, value in store.attrs.items() if key not in _OF_ONE_GRID}
        here = platform()
        earlier = [{key: signature.get(key) for key in here} for signature in signatures(store)]
        history = json.loads(store.attrs.get("extended_from", "[]")) + [one for one in earlier if one != here]
        inherited["extended_from"] = json.dumps(history)
        variables = dataset.variables(self.job)
        return self._create(self.draft, inherited, {name: variables[name] for name in store.arrays})

    def _complete(self, target: Store, store: Store, places: list[np.ndarray]) -> None:
        """Write this process's share of the unfinished chunks, and wait for the others' shares."""
        job = self.job
        writers = self.writers
        mine = [chunk for chunk in target.unfinished() if chunk % writers.count == writers.rank]
        batch = plan.runs_between_writes(job, local_devices()[0].platform)
        count = max(1, batch // math.prod(target.arrays["status"].chunks))
        groups = plan.pieces(mine, count)
        read = store.reader()
        waiting = {}  # for each chunk that is under way, the results that the store has of it

        def missing_cells(chunk: int) -> np.ndarray:
            cells = target.cells(chunk)
            # Along each dimension, the index of the stored value that is the cell's, or else of one next to it.
            nearest = [np.searchsorted(along[:-1], row) for along, row in zip(places, cells, strict=True)]
            results = waiting[chunk] = read(np.array(nearest))
            results["w"] = dataset.padded(results["w"], job)
            is_new = (cells != [*map(np.take, places, nearest)]).any(0)
            results["status"][is_new] = -1
            self.report(int(np.sum(results["status"] >= 0)))
            return cells[:, results["status"] < 0]

        # The bar counts the peers' shares as done.
        self.report(job.size - sum(target.cells(chunk).shape[1] for chunk in mine))
        batches = (np.hstack([*map(missing_cells, group)]) for group in groups)
        with writers.computing(), contextlib.closing(self._results_of(batches)) as computed:
            for group, found in zip(groups, computed, strict=True):
                for chunk in group:
                    results = waiting.pop(chunk)
                    is_missing = results["status"] < 0
                    for name, rows in results.items():  # the chunk takes its rows from the front of those found
                        rows[is_missing], found[name] = np.split(found[name], [is_missing.sum()])
                    target.write(chunk, results)
        # A draft is gone once a peer has found it whole.
        writers.wait(lambda: {chunk % writers.count for chunk in target.unfinished() if target.path.exists()})


def _existing(path: Path) -> Store | None:
    """Only a folder that is missing or empty is free for a new store."""
    return Store(path) if path.is_file() or any(path.glob("*")) else None


def _replace(store: Store, draft: Path) -> None:
    """Put a whole draft in a store's place. Whatever else the user has put into the store's folder stays there."""
    path = store.path
    own = "zarr.json", *store.arrays, *(array.path for array in store.frame.values())
    shutil.copytree(path, draft, True, lambda folder, _: own * (folder == str(path)), dirs_exist_ok=True)
    replaced = beside(path, "replaced")
    shutil.rmtree(replaced, ignore_errors=True)
    path.rename(replaced)
    draft.rename(path)
    shutil.rmtree(replaced, ignore_errors=True)
    with contextlib.suppress(OSError):  # it may hold other drafts
        draft.parent.rmdir()


class Writers:
    """The launch, as process `rank` of `count` sees it."""

    patience = 300.0  # seconds that the other processes get to show up

    def __init__(self, store: Path, rank: int, count: int) -> None:
        self.store = store
        self.rank = rank
        self.count = count
        self.folder = beside(store, "locks")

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
    def joined(self) -> Iterator[None]:
        """Holds this process's lock, unless another launch is writing."""
        own = f"{self.rank}-of-{self.count}"
        with self.gate():
            rivals = [file.name for file in self.folder.glob("*-of-*") if not file.match(f"*-of-{self.count}")]
            if any(map(self._is_held, [own, *rivals])):
                raise RuntimeError(
                    f"Another process is writing to {self.store}. Wait for it or stop it. "
                    "To share one sweep among processes, start them together with jax.distributed."
                )
            for note in self.folder.glob("stopped-*"):  # of an earlier launch
                note.unlink(missing_ok=True)
            held = self._lock(own).acquire()
        self.joined_at = time.monotonic()
        with held:
            yield

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """A process that gives up on its share leaves a note, so that nobody waits for that share."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(OSError):
                (self.folder / f"stopped-{self.rank}").touch()
            raise

    def wait(self, awaited: Callable[[], set[int]]) -> None:
        """Wait until `awaited` names no more processes, and fail if one that it names is gone.

        A lock is asked of the server and a file of the cache, so a lock can be free before its owner's chunks show.
        A process is therefore gone only when its lock has been free for a while.
        """
        deadlines = [max(self.joined_at + self.patience, time.monotonic() + VISIBILITY)] * self.count
        now = time.monotonic()  # always taken before `awaited` looks, which can be slow
        while ranks := awaited():
            absent = self.absent() | {self.rank}  # its own share may have been damaged since it was written
            for rank in ranks:
                if rank not in absent:
                    deadlines[rank] = time.monotonic() + VISIBILITY
                elif now > deadlines[rank] or (self.folder / f"stopped-{rank}").exists():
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
