"""A sweep into a store: a new one, one to resume or mend, or one to extend."""

import contextlib
import dataclasses
import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from lrsga_jax._common.checks import local_devices
from lrsga_jax._sweep.dataset import coordinates, settings, variables
from lrsga_jax._sweep.engine import blank_chunk, run_chunks
from lrsga_jax._sweep.grid import Axis
from lrsga_jax._sweep.identity import Identity, records
from lrsga_jax._sweep.job import Job
from lrsga_jax._sweep.plan import plan_chunks
from lrsga_jax._sweep.store import growth, header
from lrsga_jax._sweep.store.files import explaining_disk_errors, is_vacant
from lrsga_jax._sweep.store.growth import Source
from lrsga_jax._sweep.store.layout import Layout, Results, padded
from lrsga_jax._sweep.store.reading import dataset_of
from lrsga_jax._sweep.store.store import Store
from lrsga_jax._sweep.store.writers import Writers
from lrsga_jax._sweep.track import at_end

_OF_ONE_GRID = ("probes", "continued", "starts_fingerprint")  # attributes that an extension does not inherit


def _refusal(path: Path, differences: list[str], could_extend: bool = False) -> ValueError:
    remedy = "pass extend=True (--extend) to add the new runs to it, " * could_extend
    return ValueError(
        f"{path} holds another sweep, and was left as it is. What differs: {'; '.join(differences)}. "
        f"Restore the settings to resume it, {remedy}or write this sweep to a new folder."
    )


@dataclasses.dataclass
class StoredSweep:
    job: Job
    job_with: Callable[[list[Axis], np.ndarray | None, np.ndarray | None], Job]  # on other axes, flat starts and seeds
    path: Path
    extend: bool
    assume_unchanged: bool
    report: Callable[[int], None]

    def __post_init__(self) -> None:
        self.device = local_devices()[0]
        self.layout = Layout(variables(self.job), coordinates(self.job), settings(self.job, self.device))
        self.identity = Identity(self.job, self.device)
        self.writers = Writers(self.path, jax.process_index(), jax.process_count())

    def run(self) -> xr.Dataset:
        # Before any lock, so that a refusal writes nothing and a finished store needs no write access.
        path = growth.standing(self.path)
        old = None
        if not is_vacant(path):
            old = self._matched(Store(path), self.extend)
            self._check_vouched()
            if self._is_the_job(old) and path == self.path and not old.store.unfinished() + old.store.damaged_frame:
                self.report(math.prod(self.job.shape))
                return dataset_of(old.store)

        with contextlib.ExitStack() as stack:
            with explaining_disk_errors(self.path):
                stack.enter_context(self.writers.joined(self._admit))
                if self._needs_vouching:  # a process that came late would take its peers' runs for older ones
                    self.writers.meet(self._holds_runs)
                with self.writers.gate():
                    old = self._opened(old)
                    # Format 1 is never written. It migrates as a store grows: into a draft that takes its place.
                    is_in_place = self._is_the_job(old) and old.store.is_sealed
                    target, sources = (old.store, []) if is_in_place else self._draft(old)
                    target.mend_frame(self.layout)
                    self.identity.note_in(target)
            self._complete(target, sources)
            if target is old.store:
                return dataset_of(target)
            with explaining_disk_errors(self.path), self.writers.gate():
                if target.path.exists():  # or another process was first
                    growth.replace(old.store, target.path, [source.store.path for source in sources[1:]])
        return dataset_of(Store(self.path))

    @property
    def _needs_vouching(self) -> bool:
        return self.identity.is_partial and not self.assume_unchanged

    def _holds_runs(self) -> bool:
        path = growth.standing(self.path)
        return not is_vacant(path) and next(Store(path).finished(), None) is not None

    def _check_vouched(self) -> None:
        if self._needs_vouching and self._holds_runs():
            raise ValueError(
                f"{self.path} cannot tell whether it holds this sweep, and was left as it is. The sweep calls code "
                "outside JAX, such as a host callback, which may have changed. If that code and its data are as they "
                "were, pass assume_unchanged=True (--assume-unchanged). Otherwise write this sweep to a new folder. "
                "To read the stored results, use load_sweep (lrsga plot)."
            )

    def _admit(self) -> None:
        """Without the user's word, no earlier run may be used, not even one of an unfinished extension."""
        self._check_vouched()
        if self._needs_vouching:
            for draft in growth.drafts(self.path):
                growth.discard(draft)

    def _is_the_job(self, source: Source) -> bool:
        return source.store.chunks.shape == self.job.shape

    def _create(self, path: Path, attrs: dict[str, Any], names: Iterable[str]) -> Store:
        path.parent.mkdir(parents=True, exist_ok=True)
        layout = self.layout._replace(attrs=attrs, variables={name: self.layout.variables[name] for name in names})
        header.create(path, layout, plan_chunks(self.job, self.device.platform))
        return Store(path)

    def _opened(self, checked: Source | None) -> Source:
        """The store as it is now that no other process can change it."""
        if (standing := growth.standing(self.path)) != self.path:
            standing.rename(self.path)
        if is_vacant(self.path):
            self._create(self.path, self.layout.attrs | self.identity.record, self.layout.variables)
        store = Store(self.path)
        is_same = checked is not None and checked.store.path == store.path and checked.store.attrs == store.attrs
        return checked if checked is not None and is_same else self._matched(store, self.extend)

    def _draft(self, old: Source) -> tuple[Store, list[Source]]:
        """The store that will take the old one's place, and all that holds runs for it."""
        path, sources, target = growth.draft_for(self.path, self.layout), [old], None
        for other in growth.drafts(self.path):
            with contextlib.suppress(ValueError):  # it belongs to another call
                source = self._matched(Store(other), extend=True)
                if self._is_the_job(source):  # on another processor, its name may differ by rounding
                    target = source.store
                elif source.store.variables == old.store.variables:
                    sources.append(source)
        if target is None:
            growth.discard(path)
            # The user's own attributes and the old runs' versions stay. Their digests were of a smaller sweep.
            earlier = [{key: one.get(key) for key in self.identity.setting} for one in records(old.store.attrs)]
            earlier = [one for one in earlier if one != self.identity.setting]
            kept = {key: value for key, value in old.store.attrs.items() if key not in _OF_ONE_GRID}
            history = {"extended_from": json.dumps(json.loads(kept.get("extended_from", "[]")) + earlier)}
            target = self._create(path, kept | self.layout.attrs | self.identity.record | history, old.store.variables)
        return target, sources

    def _complete(self, store: Store, sources: list[Source]) -> None:
        job, writers, chunks, unfinished = self.job, self.writers, store.chunks, store.unfinished()

        def known(chunk: int) -> tuple[np.ndarray, Results]:
            is_known, results = blank_chunk(job, chunks, chunk)
            for source in reversed(sources):  # the store itself has the last word
                source.fill(chunks.region(chunk), is_known, results)
            return is_known, results

        def is_finished(chunk: int) -> bool:
            return store.is_finished(chunk) or (bool(sources) and not store.path.exists())

        self.report(math.prod(job.shape) - sum(map(chunks.size, unfinished)))
        mine = [chunk for chunk in unfinished if writers.owner(chunk) == writers.rank]
        with contextlib.closing(run_chunks(job, chunks, mine, self.report, known=known)) as finished:
            for chunk, results in finished:
                store.write(chunk, results)
        theirs = [chunk for chunk in unfinished if writers.owner(chunk) != writers.rank]
        writers.wait_for(theirs, is_finished, lambda chunk: self.report(chunks.size(chunk)))

    def _matched(self, store: Store, extend: bool) -> Source:
        """The places of a store's runs in this job. Refuses a store of any other sweep, and names what differs."""
        job, attrs = self.job, self.layout.attrs
        differences = [
            f"{key} (stored {store.attrs[key]}, now {attrs[key]})"
            for key in ("tol", "max_steps", "precision")
            if store.attrs[key] != attrs[key]
        ]
        differences += self._other_records(store)
        if store.dims != job.dims:
            then, now = (
                ", ".join(name for name in dims if name != "start") or "none" for dims in (store.dims, job.dims)
            )
            raise _refusal(store.path, [f"the grid's names (stored {then}, now {now})", *differences])
        if store.attrs["precision"] != attrs["precision"]:  # the starts then differ too, which says nothing
            raise _refusal(store.path, differences)

        found: dict[str, np.ndarray | None] = {}
        for name in job.dims:
            found[name] = self._start_places(store, [*found.values()]) if name == "start" else self._places(store, name)
        sizes = dict(zip(found, job.shape, strict=True))
        changed = [name for name, places in found.items() if places is None or len(places) < sizes[name]]
        places = [one for one in found.values() if one is not None]
        is_larger = len(places) == len(found) and not differences
        if differences or (changed and not (is_larger and extend)):
            named = [
                f"the grid's values of {name}" if name in job.dims[: len(job.axes)] else f"the {name}s"
                for name in changed
            ]
            if extend and len(places) < len(found):
                named[-1] += " (an extension must keep all the stored ones, in their order)"
            raise _refusal(store.path, named + differences, is_larger)

        identity = Identity(self._stored_job(store, places), self.device) if changed else self.identity
        if (difference := identity.difference(store)) is not None:
            raise _refusal(store.path, [difference])
        return Source(store, places)

    def _other_records(self, store: Store) -> list[str]:
        differences, now = [], None if self.job.record is None else self.job.record.steps
        has_curve = "curve" in store.variables
        if has_curve != (now is not None) or (now is not None and store.denies("step", now)):
            with np.printoptions(threshold=8):
                differences.append(f"record (stored {store.coordinates['step'] if has_curve else None}, now {now})")
        stored = sorted(store.users_variables)
        wanted = sorted(name for name, one in self.layout.variables.items() if one.attrs["long_name"] == name)
        if stored != wanted:
            what = (
                "metrics"
                if self.job.track is None and not any(at_end(name) in stored for name in stored)
                else "metrics or track"
            )
            differences.append(f"{what} (stored {', '.join(stored) or 'none'}; now {', '.join(wanted) or 'none'})")
        return differences

    def _start_places(self, store: Store, on_axes: list[np.ndarray | None]) -> np.ndarray | None:
        job, old = self.job, store.coordinates["w0"]
        if old is not None and old.ndim != job.starts.ndim:
            return None
        if not job.start_axes:
            return self._places(store, "w0")
        along = [places for axis in job.start_axes if (places := on_axes[axis]) is not None]
        if len(along) < len(job.start_axes):  # the grid's difference is the one to name
            return np.arange(1)
        new = job.starts[np.ix_(*along)]  # each game's own
        if old is None:
            return None if store.denies("w0", new) else np.arange(1)
        if old.shape[:-1] != new.shape[:-1] or old.shape[-1] > new.shape[-1]:
            return None
        old, new = (starts.reshape(-1, new.shape[-1]) for starts in (padded(old, new.shape[-1]), new))
        are_equal = (np.isnan(old) == np.isnan(new)).all() and growth.are_equal(*map(np.nan_to_num, (old, new)))
        return np.arange(1) if are_equal else None

    def _places(self, store: Store, name: str) -> np.ndarray | None:
        old, new = store.coordinates[name], self.layout.coordinates[name][1]
        if old is None:
            if not store.can_tell(name) or store.denies(name, new):
                remedy = "Run the call that made it to restore that" if store.can_tell(name) else "Use a new folder"
                raise ValueError(f"{store.path} is damaged: {name} cannot be read, and this call may differ. {remedy}.")
            old = new
        if len(old) == len(new):
            return np.arange(len(new)) if growth.are_equal(old, new) else None
        return growth.places_in(old, new)

    def _stored_job(self, store: Store, places: list[np.ndarray]) -> Job:
        """The call that made the store, with today's game and method."""
        axes = []
        for axis, chosen in zip(self.job.axes, places, strict=False):
            labels = store.coordinates[axis.name]
            is_numeric = labels is not None and labels.dtype.kind in "fiub"
            axes.append(Axis.checked(axis.name, labels if is_numeric else [axis.value(place) for place in chosen]))
        starts = store.coordinates["w0"]
        seeds = None if self.job.seeds is None else self.job.seeds[places[-1]]
        return self.job_with(
            axes, None if self.job.start_axes else self.job.starts if starts is None else starts, seeds
        )
