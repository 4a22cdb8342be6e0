"""A sweep on disk, as Zarr.

Each file appears by a rename. A chunk is finished when its seal, written last, holds the digests of its files. So a
writer may die at any moment, and there is no journal to repair. Format 1 has no seals: there a chunk must decode,
and nothing is written.
"""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from lrsga_jax._jaxpr.code import array_digest
from lrsga_jax._sweep.store.files import explaining_disk_errors, file_digest, read_json, values_digest, write_json
from lrsga_jax._sweep.store.header import SEALS, arrays_in, mend_header, read_header, write_header
from lrsga_jax._sweep.store.layout import Chunks, Layout, Results, selectable

FIRST_VARIABLES = ["status", "steps", "residual", "rate", "w"]  # of a store that does not list its own


class Store:
    """An existing store. Opening one changes nothing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header, self.damaged_metadata = read_header(path)
        self.attrs = self.header["attributes"]
        self.is_sealed = (path / SEALS).is_dir()
        self.variables: list[str] = json.loads(self.attrs.get("variables", "null")) or FIRST_VARIABLES
        self.folders: dict[str, str] = {}  # of the dimensions, whose names may differ on disk
        status = self._array("status")
        on_disk = status.metadata.dimension_names
        self.folders = {selectable(name, [*on_disk, *self.variables]): name for name in on_disk}
        self.dims = tuple(self.folders)
        self.chunks = Chunks(status.shape, status.chunks)
        # Written in this order, so that a status implies the rest.
        self._arrays = {name: self._array(name) for name in reversed(self.variables)}
        self._whole: set[int] = set()

    def _array(self, name: str) -> Any:
        """By the root's copy of its metadata, so that its own may be damaged."""
        name = self.folders.get(name, name)
        metadata = arrays_in(self.header).get(name) or read_json(self.path / name / "zarr.json")
        if metadata is None:
            raise ValueError(f"{self.path} is damaged: its array {name} is missing. Write the sweep to a new folder.")
        array = zarr.Array.from_dict(zarr.storage.StorePath(zarr.storage.LocalStore(self.path), name), metadata)
        # A chunk that is all NaN needs its file too, to count as finished.
        return array.with_config({"write_empty_chunks": True})

    @property
    def users_variables(self) -> list[str]:
        """Metrics and tracked values, which have their own names for a description."""
        return [name for name in self.variables if self._arrays[name].attrs.get("long_name") == name]

    def files(self, chunk: int) -> list[str]:
        key = "/".join(map(str, self.chunks.position(chunk)))
        return [f"{name}/c/{key}" + "/0" * (array.ndim - len(self.dims)) for name, array in self._arrays.items()]

    def _seal_file(self, chunk: int) -> Path:
        return self.path.joinpath(SEALS, *map(str, self.chunks.position(chunk)))

    def _digests(self, chunk: int) -> dict[str, str | None]:
        return {file: file_digest(self.path / file, self.attrs["store_id"] + file) for file in self.files(chunk)}

    def faults(self, chunk: int) -> list[str] | None:
        """The damaged files of a chunk, or `None` if it was never finished."""
        if chunk in self._whole:
            return []
        files = self.files(chunk)
        if not (self._seal_file(chunk) if self.is_sealed else self.path / files[-1]).exists():
            return None
        if not self.is_sealed:
            faults = [file for file in files if not self._decodes(chunk, file)]
        elif (seal := read_json(self._seal_file(chunk))) is None:
            faults = [self._seal_file(chunk).relative_to(self.path).as_posix()]
        else:
            faults = [
                file for file, digest in self._digests(chunk).items() if digest is None or digest != seal.get(file)
            ]
        if not faults:
            self._whole.add(chunk)
        return faults

    def _decodes(self, chunk: int, file: str) -> bool:
        array = self._arrays[file.partition("/")[0]]
        values = _decoded(array, self.chunks.region(chunk)) if (self.path / file).is_file() else None
        return values is not None and (values.dtype.kind != "i" or values.min() > array.fill_value)

    def is_finished(self, chunk: int) -> bool:
        return self.faults(chunk) == []

    def finished(self) -> Iterator[int]:
        return filter(self.is_finished, range(len(self.chunks)))

    def unfinished(self) -> list[int]:
        """Damaged chunks too."""
        return [chunk for chunk in range(len(self.chunks)) if not self.is_finished(chunk)]

    def read(self, chunk: int) -> Results:
        return {name: np.asarray(array[self.chunks.region(chunk)]) for name, array in self._arrays.items()}

    def write(self, chunk: int, results: Results) -> None:
        with explaining_disk_errors(self.path):
            self._seal_file(chunk).unlink(missing_ok=True)
            for (name, array), file in zip(self._arrays.items(), self.files(chunk), strict=True):
                (self.path / file).unlink(missing_ok=True)  # or Zarr would read a damaged one to fill its margin
                array[self.chunks.region(chunk)] = results[name]
            write_json(self._seal_file(chunk), self._digests(chunk))
        self._whole.add(chunk)

    @functools.cached_property
    def coordinates(self) -> dict[str, np.ndarray | None]:
        """The axes, the starts and any recorded steps. A damaged one is `None`."""
        names = [*self.dims, "coordinate", "w0"] + ["step"] * ("curve" in self.variables)
        found = {name: _decoded(self._array(name), ...) for name in names}
        return {name: None if values is None or self.denies(name, values) else values for name, values in found.items()}

    def denies(self, name: str, values: np.ndarray) -> bool:
        """Whether what the store knows of a coordinate rules these values out."""
        name = self.folders.get(name, name)
        if "coordinate_digests" in self.attrs:
            return values_digest(values) != json.loads(self.attrs["coordinate_digests"])[name]
        if name == "w0":
            return array_digest(values) != self.attrs["starts_fingerprint"]
        if name in ("start", "coordinate"):
            return not np.array_equal(values, np.arange(self._array(name).shape[0]))
        # Format 1 keeps no digest of an axis, and wrote no file for a lone zero.
        return len(values) > 1 and not any((self.path / name / "c").glob("*"))

    def can_tell(self, name: str) -> bool:
        return "coordinate_digests" in self.attrs or name not in self.dims[:-1]

    @property
    def damaged_frame(self) -> list[str]:
        """What is damaged besides the results."""
        return self.damaged_metadata + [name for name, values in self.coordinates.items() if values is None]

    def mend_frame(self, layout: Layout) -> None:
        """`layout` must be the store's own."""
        mend_header(self.path)
        for name, values in self.coordinates.items():
            if values is None:
                for file in (self.path / self.folders.get(name, name) / "c").rglob("*"):
                    if file.is_file():
                        file.unlink()
                self._array(name)[:] = self.coordinates[name] = layout.coordinates[name][1]
        self.damaged_metadata = []

    def add_attrs(self, attrs: dict[str, Any]) -> None:
        self.attrs |= attrs
        write_header(self.path, self.header)


def _decoded(array: Any, region: Any) -> np.ndarray | None:
    try:
        return np.asarray(array[region])
    except OSError:
        raise
    except Exception:  # each codec has errors of its own
        return None
