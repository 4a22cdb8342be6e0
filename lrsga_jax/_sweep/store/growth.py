"""Extending a store, or migrating one of format 1.

The new one is built beside it, and takes its place only when it is whole.
"""

import functools
import hashlib
import itertools
import shutil
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from lrsga_jax._sweep.store.files import values_digest
from lrsga_jax._sweep.store.layout import Layout, Results, padded
from lrsga_jax._sweep.store.store import Store

_SUM_ROUNDING, _POWER_ROUNDING = 4, 64  # in spacings. A power magnifies the rounding of its exponent.


def places_in(old: np.ndarray, new: np.ndarray) -> np.ndarray | None:
    """Where each old value or row stands among the new ones, if all are there and in their order."""
    if len(old) > len(new) or old.shape[1:] != new.shape[1:]:
        return None
    if np.array_equal(old, new[: len(old)]):
        return np.arange(len(old))
    if old.dtype.kind in "fiu" and new.dtype.kind in "fiu":
        candidates = _near(old, new)
    else:  # among text or None, numbers are labelled as text too
        texts = np.array([str(value) for value in new.tolist()])
        candidates = [np.flatnonzero(texts == str(value)).tolist() for value in old.tolist()]
    places = [-1]
    for some in candidates:
        if (place := min((place for place in some if place > places[-1]), default=None)) is None:
            return None
        places.append(place)
    return np.array(places[1:])


def are_equal(old: np.ndarray, new: np.ndarray) -> bool:
    """Up to the last bits, in which `geomspace` and `exp` differ between processors."""
    if old.shape != new.shape or not old.dtype.kind == new.dtype.kind == "f":
        return old.tolist() == new.tolist()
    spacings = max(_POWER_ROUNDING * np.finfo(float).eps, _SUM_ROUNDING * float(np.finfo(new.dtype).eps))
    return bool((np.abs(old - new) <= spacings * np.abs(old) + _blur_at_zero(new, np.finfo(float).eps)).all())


def _blur_at_zero(values: np.ndarray, epsilon: float) -> np.ndarray:
    """For each column that changes its sign, since a zero there may be the rounding of a sum."""
    return _SUM_ROUNDING * epsilon * np.abs(values).max(0) * ((values.min(0) < 0) & (values.max(0) > 0))


def _near(old: np.ndarray, new: np.ndarray) -> list[list[int]]:
    """A finer `linspace` or `geomspace` meets the old values only to rounding."""
    epsilon = float(np.finfo(new.dtype).eps) if new.dtype.kind == old.dtype.kind == "f" else 0.0
    old, new = (values.astype(float).reshape(len(values), -1) for values in (old, new))
    tree, sizes, tops = KDTree(new), np.abs(old), np.abs(new).max(0)
    # An evenly spaced value is rounded like the largest. That must not blur small values of a logarithmic axis.
    blur = epsilon * np.where(sizes > 1e-3 * tops, 2 * _SUM_ROUNDING * tops, _POWER_ROUNDING * sizes)
    blur = np.maximum(blur, _blur_at_zero(new, epsilon))
    nearest = tree.query_ball_point(old, tree.query(old, p=np.inf)[0], p=np.inf)
    return [[i for i in some if (np.abs(new[i] - old[row]) <= blur[row]).all()] for row, some in enumerate(nearest)]


class Source:
    """The finished runs of a smaller store, by their places in a larger one."""

    def __init__(self, store: Store, places: list[np.ndarray]) -> None:
        self.store, self.places = store, places
        self._read = functools.lru_cache(maxsize=4)(store.read)

    def fill(self, region: tuple[slice, ...], is_known: np.ndarray, results: Results) -> None:
        chunks, along = self.store.chunks, []
        for places, part, size in zip(self.places, region, chunks.block, strict=True):
            old = np.arange(*np.searchsorted(places, [part.start, part.stop]))
            groups = [(block, old[old // size == block]) for block in np.unique(old // size)]
            along.append([(block, some % size, places[some] - part.start) for block, some in groups])
        for pieces in itertools.product(*along):
            position, inside, target = zip(*pieces, strict=True)
            if self.store.is_finished(chunk := int(np.ravel_multi_index(position, chunks.counts))):
                is_known[np.ix_(*target)] = True
                for name, values in self._read(chunk).items():
                    values = values[np.ix_(*inside)]
                    results[name][np.ix_(*target)] = padded(values, results[name].shape[-1]) if name == "w" else values


def _drafts_folder(path: Path) -> Path:
    return path.with_name(f".{path.name}.extending")


def _replaced(path: Path) -> Path:
    return path.with_name(f".{path.name}.replaced")


def draft_for(path: Path, layout: Layout) -> Path:
    digests = "".join(values_digest(values) for _, values in layout.coordinates.values())
    return _drafts_folder(path) / hashlib.sha256(digests.encode()).hexdigest()[:16]


def drafts(path: Path) -> list[Path]:
    """Of extensions that were interrupted."""
    return sorted(_drafts_folder(path).glob("[0-9a-f]*"))


def standing(path: Path) -> Path:
    """Where the store is. A kill between the two renames of `replace` leaves it under another name."""
    return _replaced(path) if not path.exists() and _replaced(path).exists() else path


def discard(path: Path) -> None:
    """A folder that is half deleted must not keep a name that is looked for."""
    rubbish = path.with_name(f".{path.name}.rubbish")
    shutil.rmtree(rubbish, ignore_errors=True)
    if path.exists():
        path.rename(rubbish)
        shutil.rmtree(rubbish, ignore_errors=True)


def replace(old: Store, draft: Path, absorbed: list[Path]) -> None:
    path = old.path
    for entry in path.iterdir():  # what the user has put into the store's folder
        if entry.name not in ("zarr.json", *old.folders.values(), *old.coordinates, *old.variables):
            if entry.is_dir():
                shutil.copytree(entry, draft / entry.name, symlinks=True, dirs_exist_ok=True)
            else:
                shutil.copy2(entry, draft / entry.name)
    discard(_replaced(path))
    path.rename(_replaced(path))
    draft.rename(path)
    for folder in (_replaced(path), *absorbed):
        discard(folder)
    if not drafts(path):
        shutil.rmtree(_drafts_folder(path), ignore_errors=True)
