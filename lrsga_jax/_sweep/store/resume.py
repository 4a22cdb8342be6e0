"""A sweep into a store. To start, resume, mend, extend and migrate are all one task: to finish a target's chunks.

The *target* is the store itself if it has the job's shape, and seals. Otherwise it is a *draft* beside the store, which
takes the store's place once it is whole. The runs that the store holds are copied into it, and only the
rest are computed. A draft is a store like any other, so it resumes like one, and the old store is never changed.
"""

import bisect
import contextlib
import dataclasses
import json
import math
import shutil
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from lrsga_jax._sweep.engine import blank_chunk, run_chunks
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.plan import plan_chunks
from lrsga_jax._sweep.store.identity import Identity, Places, records
from lrsga_jax._sweep.store.layout import Results, padded
from lrsga_jax._sweep.store.store import Json, Store, beside, create, standing, values_digest, write_header
from lrsga_jax._sweep.store.writers import Writers

_OF_ONE_GRID = "probes", "continued", "starts_fingerprint"  # attributes that a draft does not inherit


@dataclasses.dataclass
class StoredSweep:
    job: Job
    path: Path
    extend: bool
    assume_unchanged: bool
    report: Callable[[int], None]  # hears of finished runs

    def __post_init__(self) -> None:
        self.identity = Identity(self.job)
        self.writers = Writers(self.path, jax.process_index(), jax.process_count())
        self.needs_vouching = self.identity.has_callback and not self.assume_unchanged
        # Each grid has its own draft, so that another extension leaves an interrupted one as it is.
        digests = [values_digest(values) for _, values in self.identity.coordinates.values()]
        self.draft = beside(self.path, "extending") / values_digest(np.array(digests))[:16]

    def run(self) -> xr.Dataset:
        # This comes before any lock, so that a refusal writes nothing and a finished store needs no write access.
        if store := _existing(standing(self.path)):
            places = self._places_of(store)
            self._check_vouched()
            is_whole = store.path == self.path and not store.frame_faults and not store.unfinished()
            if is_whole and store.chunks.shape == self.job.shape:
                self.report(math.prod(self.job.shape))
                return store.dataset()

        writers = self.writers
        with writers.joined(self._check_vouched):
            if self.needs_vouching:  # a process that came late would take its peers' runs for older ones
                writers.wait(lambda: set() if self._holds_runs() else writers.absent())
            with writers.gate():
                if standing(self.path) != self.path:
                    standing(self.path).rename(self.path)
                current = _existing(self.path) or self._create(self.path, {}, self.identity.variables)
                if store is None or (store.path, store.attrs) != (current.path, current.attrs):
                    store = current
                    places = self._places_of(store)
                target = self._target(store)
            self._complete(target, store, places)
            if target is store:
                return store.dataset()
            with writers.gate():
                if self.draft.exists():  # or another process was first
                    _replace(store, self.draft)
        return Store(self.path).dataset()

    def _places_of(self, store: Store) -> Places:
        return self.identity.places_of(store, self.extend)

    def _holds_runs(self) -> bool:
        stores = filter(None, map(_existing, [standing(self.path), self.draft]))
        return any(len(store.unfinished()) < len(store.chunks) for store in stores)

    def _check_vouched(self) -> None:
        if self.needs_vouching and self._holds_runs():
            raise ValueError(
                f"{self.path} cannot tell whether it holds this sweep, and was left as it is. The sweep calls code "
                "outside JAX, such as a host callback, which may have changed. If that code and its data are as they "
                "were, pass assume_unchanged=True (--assume-unchanged). Otherwise write this sweep to a new folder. "
                "To read the stored results, use load_sweep (lrsga plot)."
            )

    def _create(self, path: Path, inherited: Json, names: Json) -> Store:
        identity = self.identity
        variables = {name: identity.variables[name] for name in names}
        attrs = inherited | identity.settings | identity.record
        return create(path, variables, identity.coordinates, attrs, plan_chunks(self.job, identity.device.platform))

    def _target(self, store: Store) -> Store:
        """With a whole frame, and a record of this platform."""
        target = store if store.is_sealed and store.chunks.shape == self.job.shape else self._draft_for(store)
        target.mend_frame(self.identity.coordinates)
        if self.identity.record_in(target) is None:
            target.attrs["continued"] = json.dumps([*records(target)[1:], self.identity.record])
            write_header(target.path, target.header)
        return target

    def _draft_for(self, store: Store) -> Store:
        """The one that an interrupted call has left, or a new one."""
        with contextlib.suppress(FileNotFoundError, ValueError):  # there is none, or it is of an earlier store here
            draft = Store(self.draft)
            self._places_of(draft)
            if set(draft.arrays) <= set(store.arrays):
                return draft
        _discard(self.draft)
        # It inherits the user's own attributes, and the platforms of the old runs without their digests.
        platform = self.identity.platform
        earlier = [{key: record.get(key) for key in platform} for record in records(store)]
        history = json.loads(store.attrs.get("extended_from", "[]")) + [one for one in earlier if one != platform]
        inherited = {key: value for key, value in store.attrs.items() if key not in _OF_ONE_GRID}
        return self._create(self.draft, inherited | {"extended_from": json.dumps(history)}, store.arrays)

    def _complete(self, target: Store, store: Store, places: Places) -> None:
        """Write this process's share of the unfinished chunks, and wait for the others' shares."""
        writers = self.writers
        chunks = target.chunks
        unfinished = target.unfinished()
        mine = [chunk for chunk in unfinished if chunk % writers.count == writers.rank]
        theirs = set(unfinished) - set(mine)

        def known(chunk: int) -> tuple[np.ndarray, Results]:
            is_known, results = blank_chunk(self.job, chunks, chunk)
            if target is not store:
                _copy_runs(store, places, chunks.region(chunk), is_known, results)
            return is_known, results

        def owing() -> set[int]:
            """The processes whose chunks are still missing."""
            is_in_place = target is not store and not target.path.exists()  # a peer has found the draft whole
            for chunk in [*theirs]:
                if is_in_place or target.is_finished(chunk):
                    theirs.remove(chunk)
                    self.report(chunks.size(chunk))
            return {chunk % writers.count for chunk in theirs}

        self.report(math.prod(chunks.shape) - sum(map(chunks.size, unfinished)))
        with contextlib.closing(run_chunks(self.job, chunks, mine, self.report, known=known)) as finished:
            for chunk, results in finished:
                target.write(chunk, results)
        writers.has_done_its_share = True
        writers.wait(owing)


def _existing(path: Path) -> Store | None:
    """Only a folder that is missing or empty is free for a new store."""
    return Store(path) if path.is_file() or any(path.glob("*")) else None


def _copy_runs(store: Store, places: Places, region: tuple[slice, ...], is_known: np.ndarray, results: Results) -> None:
    """Put a store's finished runs into the results for a region of the job, and mark them as known."""
    box = []  # the store's runs keep their order, so those in the region form a box
    offsets = []
    for along, part in zip(places, region, strict=True):
        box.append(slice(bisect.bisect_left(along, part.start), bisect.bisect_left(along, part.stop)))
        offsets.append(np.array(along[box[-1]], int) - part.start)
    found = {name: array[*box] for name, array in store.finished_arrays.items()}
    found["w"] = padded(found["w"], results["w"].shape[-1])
    is_finished = found["status"] >= 0
    cells = tuple(map(np.take, offsets, is_finished.nonzero()))
    is_known[cells] = True
    for name, values in found.items():
        results[name][cells] = values[is_finished]


def _replace(store: Store, draft: Path) -> None:
    """Put a whole draft in a store's place. Whatever else the user has put into the store's folder stays there."""
    path = store.path
    own = "zarr.json", *store.arrays, *(array.path for array in store.frame.values())
    shutil.copytree(path, draft, True, lambda folder, _: own * (folder == str(path)), dirs_exist_ok=True)
    replaced = beside(path, "replaced")
    _discard(replaced)
    path.rename(replaced)
    draft.rename(path)
    _discard(replaced)
    with contextlib.suppress(OSError):  # it may hold other drafts
        draft.parent.rmdir()


def _discard(path: Path) -> None:
    """Delete a folder. It is renamed first, since one that is half deleted must not be taken for a store."""
    rubbish = beside(path, "rubbish")
    shutil.rmtree(rubbish, ignore_errors=True)
    if path.exists():
        shutil.rmtree(path.rename(rubbish), ignore_errors=True)
