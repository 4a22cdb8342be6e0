"""A sweep on disk, as a Zarr group. docs/store.md describes the format.

A store has a frame and chunks. The *frame* is the metadata and the coordinates, and appears whole, by one rename. Each
part of it has a copy or a digest, so damage shows. The *chunks* hold the results, and come one by one. A chunk is
finished when its *seal*, which is written last, holds the digests of its files. So a writer may die at any moment and
leave nothing to repair: a chunk that is missing, half written or damaged is simply not finished, and reads as NaN.

Format 1 has no seals. There a chunk counts as finished if it decodes, and nothing is ever written.
"""

import errno
import hashlib
import json
import os
import shutil
import textwrap
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import LocalStore, StorePath, WrapperStore

from lrsga_jax._common.output import draft_beside, written_atomically
from lrsga_jax._jaxpr.program import array_digest
from lrsga_jax._sweep.dataset import Results, Variable, missing_mark
from lrsga_jax._sweep.plan import cells_in, regions
from lrsga_jax._sweep.request import SEL_KEYWORDS

FORMAT = "lrsga-jax sweep"
FORMAT_VERSION = 4
SEALS = "status/seals"  # inside an array's folder, where Zarr does not look
_SPARE_HEADER = f"{SEALS}/zarr-copy.json"
_FIRST_VARIABLES = '["status", "steps", "residual", "rate", "w"]'  # of a store that does not list its own
_SHAPING = "shape", "data_type", "chunk_grid", "codecs", "dimension_names"  # the metadata that reading depends on
_EVERY_CHUNK: Any = {"write_empty_chunks": True}  # a chunk that is all NaN needs its file too, to count as finished

Json = dict[str, Any]


class Store:
    """An existing store. Opening one changes nothing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header = header = _checked_header(path)
        self.attrs = header["attributes"]
        self.is_sealed = (path / SEALS).is_dir()
        # Arrays are opened by the header's copies of their metadata, so that their own may be damaged.
        self._metadata = (header.get("consolidated_metadata") or {}).get("metadata", {})
        self.arrays = {name: self._array(name) for name in json.loads(self.attrs.get("variables", _FIRST_VARIABLES))}
        status = self.arrays["status"]
        self.shape = status.shape  # of the runs
        self.regions = regions(status.shape, status.chunks)  # a chunk is known by its index in this list
        self._unfinished = [*range(len(self.regions))]  # as far as is known

        # The arrays of the coordinates, by the names under which they are shown.
        folders = status.metadata.dimension_names
        self.frame = {_selectable(folder, [*folders, *self.arrays]): self._array(folder) for folder in folders}
        self.dims = [*self.frame]  # of the runs
        self.frame |= {name: self._array(name) for name in ["coordinate", "w0"] + ["step"] * ("curve" in self.arrays)}
        # The values of the axes, the starts and any recorded steps, except for those that are damaged.
        self.coordinates = {
            name: values
            for name, array in self.frame.items()
            if (values := _decoded(array, ...)) is not None and self.confirms(name, values, is_read=True)
        }
        # Each damaged file of metadata, with what it should hold.
        self._lost = {} if _is_header(_read_json(path / "zarr.json")) else {"zarr.json": header}
        for name, expected in self._metadata.items():
            found = _read_json(path / name / "zarr.json")
            if any(found.get(key) != expected.get(key) for key in _SHAPING):
                self._lost[f"{name}/zarr.json"] = expected
        self.frame_faults = [*self._lost, *self.frame.keys() - self.coordinates]

    def _array(self, name: str, view: Any = None) -> Any:
        metadata = self._metadata.get(name) or _read_json(self.path / name / "zarr.json")
        if not metadata:
            raise ValueError(f"{self.path} is damaged: its array {name} is missing. Write the sweep to a new folder.")
        place = StorePath(view or LocalStore(self.path), name)
        return zarr.Array.from_dict(place, metadata).with_config(_EVERY_CHUNK)

    def confirms(self, name: str, values: np.ndarray, is_read: bool = False) -> bool:
        """Whether these are a coordinate's values. They were read from its files, or are offered in their place."""
        array = self.frame[name]
        if "coordinate_digests" in self.attrs:
            return values_digest(values) == json.loads(self.attrs["coordinate_digests"])[array.path]
        if name == "w0":
            return array_digest(values) == self.attrs["starts_fingerprint"]
        # Format 1 keeps no digest of an axis, and wrote no file for a lone zero.
        return is_read and (len(values) == 1 or array.nchunks_initialized > 0)

    def mend_frame(self, coordinates: Json) -> None:
        """The coordinates must be those of the store's own sweep."""
        for name in self.frame_faults:
            if name in self._lost:
                _write_json(self.path / name, self._lost[name], durable=True)
            else:
                # Zarr would read a damaged file to fill the margin of a chunk.
                shutil.rmtree(self.path / self.frame[name].path / "c", ignore_errors=True)
                self.frame[name][:] = coordinates[name][1]
        self.frame_faults = []

    def _files(self, chunk: int) -> tuple[str, list[str]]:
        """The seal of a chunk, and its file in each variable."""
        sizes = self.arrays["status"].chunks
        key = "/".join(str(part.start // size) for part, size in zip(self.regions[chunk], sizes, strict=True))
        files = [f"{name}/c/{key}" + "/0" * (array.ndim - len(self.dims)) for name, array in self.arrays.items()]
        return f"{SEALS}/{key}", files

    def _digest(self, file: str) -> str:
        """It ties the bytes to their place, so a file that is whole but belongs elsewhere shows too."""
        place = self.attrs["store_id"] + file
        return hashlib.sha256(place.encode() + _read(self.path / file)).hexdigest()[:32]

    def _decodes(self, chunk: int, file: str) -> bool:
        """Format 1's test of a file. No whole number in it may be the mark of a missing run."""
        array = self.arrays[file.partition("/")[0]]
        values = _decoded(array, self.regions[chunk]) if (self.path / file).is_file() else None
        return values is not None and not (values == array.fill_value).any()

    def _faults(self, chunk: int) -> list[str] | None:
        """The damaged files of a chunk, or `None` if it was never finished."""
        seal, files = self._files(chunk)
        if not (self.path / (seal if self.is_sealed else files[0])).exists():
            return None
        if not self.is_sealed:
            return [file for file in files if not self._decodes(chunk, file)]
        digests = _read_json(self.path / seal)
        return [file for file in files if self._digest(file) != digests.get(file)] if digests else [seal]

    def unfinished(self) -> list[int]:
        """The chunks that are missing or damaged by now. One that has been found whole is not checked again."""
        self._unfinished = [chunk for chunk in self._unfinished if self._faults(chunk) != []]
        return self._unfinished

    def cells(self, chunk: int) -> np.ndarray:
        return cells_in(self.regions[chunk])

    def cells_run(self, chunk: int) -> np.ndarray:
        """Those of a finished chunk that refining has not left out."""
        return self.cells(chunk)[:, self.arrays["status"][self.regions[chunk]].ravel() >= 0]

    def write(self, chunk: int, results: Results) -> None:
        """The results have a row for each of the chunk's cells."""
        seal, files = self._files(chunk)
        region = self.regions[chunk]
        shape = [part.stop - part.start for part in region]
        for file in seal, *files:
            (self.path / file).unlink(missing_ok=True)
        for name, array in reversed(self.arrays.items()):  # so for plain xarray too, a status implies the rest
            array[region] = results[name].reshape(*shape, *results[name].shape[1:])
        _write_json(self.path / seal, {file: self._digest(file) for file in files})

    def _view(self) -> Any:
        return _View(self.path, {file for chunk in self.unfinished() for file in self._files(chunk)[1]})

    def reader(self) -> Callable[[np.ndarray], Results]:
        """A function from cells to their results. A run that is not finished by now has the status -1 there.

        It reads the whole box that holds the cells, so they should lie close together.
        """
        view = self._view()
        arrays = {name: self._array(name, view) for name in self.arrays}

        def read(cells: np.ndarray) -> Results:
            corner = cells.min(1)
            box = tuple(map(slice, corner, cells.max(1) + 1))
            return {name: array[box][*cells - corner[:, None]] for name, array in arrays.items()}

        return read

    def dataset(self, partial: bool = False) -> xr.Dataset:
        """The results, read lazily. A store that is not whole is refused, unless a `partial` one will do."""
        unfinished = self.unfinished()
        if self.frame_faults or (unfinished and not partial):
            damaged = self.frame_faults + [file for chunk in unfinished for file in self._faults(chunk) or ()]
            state = f"unfinished: {len(unfinished)} of {len(self.regions)} chunks are missing"
            if damaged:
                named = textwrap.shorten(", ".join(damaged), 160)
                state = f"damaged, and so unfinished: {named} cannot be read or has changed"
            otherwise = ", or use load_sweep(store, partial=True) to see NaN in the missing cells"
            raise ValueError(
                f"The sweep in {self.path} is {state}. "
                f"Run the same sweep again to restore just that{'' if self.frame_faults else otherwise}."
            )
        runs = _opened(self._view(), mask_and_scale=bool(unfinished) or "refined" in self.attrs)[[*self.arrays]]
        if unfinished:  # or a figure would fill in the missing chunks
            runs.attrs.pop("refined", None)
        for variable in runs.variables.values():
            variable.attrs.pop("_FillValue", None)
        return runs


class _View(WrapperStore):  # type: ignore[type-arg]
    """A store's files, less the hidden ones, for as long as that very store is in its folder.

    Zarr reads a chunk with `get` or, in its fused codec pipeline, with `get_sync`.
    """

    def __init__(self, path: Path, hidden: set[str]) -> None:
        super().__init__(LocalStore(path, read_only=True))
        self.path = path
        self.hidden = hidden
        self.first_stamp = self._stamp()

    def _stamp(self) -> tuple[int, int] | None:
        try:
            found = (self.path / "status/zarr.json").stat()
        except FileNotFoundError:
            return None
        return found.st_ino, found.st_mtime_ns

    async def get(self, key: str, *args: Any, **options: Any) -> Any:
        return self._shown(key, await self._store.get(key, *args, **options))

    def get_sync(self, key: str, **options: Any) -> Any:
        return self._shown(key, self._store.get_sync(key, **options))

    def _shown(self, key: str, content: Any) -> Any:
        """Called after the read, so that no extension can come between the check and the read."""
        if self._stamp() != self.first_stamp:  # the same keys now give other runs
            raise RuntimeError(
                f"{self.path} has been extended, moved or replaced since this dataset was opened. Open it again "
                "with load_sweep, or call .load() on a dataset that you want to keep."
            )
        return None if key in self.hidden else content


def open_dataset(path: Path, partial: bool) -> xr.Dataset:
    """Of a store, or of results that xarray saved."""
    path = standing(path.resolve())
    return _opened(path) if _is_saved_copy(path) else Store(path).dataset(partial)


def create(path: Path, variables: dict[str, Variable], coordinates: Json, attrs: Json, chunk: tuple) -> Store:
    """A store whose chunks have the given shape, and are all missing, unless another process makes it first."""
    draft = draft_beside(path)
    own = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "store_id": uuid.uuid4().hex,
        "variables": json.dumps([*variables]),
        "coordinate_digests": json.dumps({name: values_digest(values) for name, (_, values) in coordinates.items()}),
    }
    try:
        group = zarr.create_group(draft, zarr_format=3, attributes=attrs | own)
        options: Json = {"compressors": (ZstdCodec(), Crc32cCodec()), "config": _EVERY_CHUNK}
        for name, (dims, values) in coordinates.items():
            dtype = str if values.dtype == object else values.dtype
            group.create_array(name, shape=values.shape, dtype=dtype, dimension_names=dims, **options)[:] = values
        for name, (dims, rows, described) in variables.items():
            fill = missing_mark(name, rows.dtype)
            if rows.dtype.kind == "i":
                described = described | {"_FillValue": fill}  # so plain xarray shows a missing run as NaN
            if name == "w":
                described = described | {"coordinates": "w0"}
            group.create_array(
                name,
                shape=[len(coordinates[dim][1]) for dim in dims],
                dtype=rows.dtype,
                chunks=chunk + rows.shape,
                fill_value=fill,
                dimension_names=dims,
                attributes=described,
                **options,
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray expects it
            zarr.consolidate_metadata(draft)
        write_header(draft, _read_json(draft / "zarr.json"))
        if path.exists():
            path.rmdir()
        draft.rename(path)
    except OSError as error:  # on NFS, another host's store can stay invisible until it is in the way
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return Store(path)


def beside(path: Path, role: str) -> Path:
    """A hidden folder that belongs to a store. It lies outside, so that the store is plain Zarr."""
    return path.with_name(f".{path.name}.{role}")


def standing(path: Path) -> Path:
    """Where the store is. A kill between the two renames that end an extension leaves it under another name."""
    replaced = beside(path, "replaced")
    return replaced if not path.exists() and replaced.exists() else path


def write_header(path: Path, header: Json) -> None:
    """The header is the group's metadata, which holds the attributes and a copy of each array's metadata."""
    for file in _SPARE_HEADER, "zarr.json":
        _write_json(path / file, header, durable=True)


def _checked_header(path: Path) -> Json:
    if not path.exists():
        raise FileNotFoundError(f"There is no stored sweep at {path}.")
    header = _read_json(path / "zarr.json")
    if not _is_header(header):
        header = _read_json(path / _SPARE_HEADER)
    if not _is_header(header) or _is_saved_copy(path):
        raise ValueError(
            f"{path} is not a sweep store, or its zarr.json is damaged. It was left as it is. "
            "Name a store, such as DIR/results.zarr after lrsga sweep, or a new folder for a new sweep."
        )
    if (version := header["attributes"]["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release knows up to {FORMAT_VERSION}. "
            "Upgrade lrsga-jax to open it."
        )
    return header


def _is_header(content: Json) -> bool:
    attrs = content.get("attributes", {})
    return attrs.get("format") == FORMAT and isinstance(attrs.get("format_version"), int)


def _is_saved_copy(path: Path) -> bool:
    """Whether xarray's `to_zarr` wrote this from a sweep's results.

    It may have a store's attributes, but its chunks follow xarray's rules. It has no seals, and no mark for a
    missing run.
    """
    root, status = (_read_json(folder / "zarr.json").get("attributes", {}) for folder in (path, path / "status"))
    is_marked = not status or status.get("_FillValue") == -1
    return "lrsga_jax_version" in root and not is_marked and not (path / SEALS).exists()


def _selectable(dimension: Any, taken: Any) -> str:
    """The name under which a stored dimension is shown, given the names of all the store's arrays."""
    name = SEL_KEYWORDS.get(dimension, dimension)
    while name != dimension and name in taken:
        name += "_"
    return name


def _opened(files: Any, mask_and_scale: bool = True) -> xr.Dataset:
    """Lazily, and with dimensions by which `sel` can select."""
    runs = xr.open_zarr(files, chunks=None, mask_and_scale=mask_and_scale, zarr_format=3)  # type: ignore[arg-type]
    if "optimizer" in runs.coords and runs["optimizer"].dims == ("method",):  # in a copy saved from 0.3.0's results
        runs = runs.drop_vars("optimizer")
    return runs.rename({name: _selectable(name, runs.variables) for name in SEL_KEYWORDS if name in runs.dims})


def values_digest(values: np.ndarray) -> str:
    """Of a coordinate, whatever type holds its numbers or its text. Whole numbers past 64 bits are stored as text."""
    if values.dtype.kind in "fiub":
        return array_digest(values.astype(float) + 0.0)
    return hashlib.sha256(json.dumps([*map(str, values)]).encode()).hexdigest()


def _decoded(array: Any, region: Any) -> np.ndarray | None:
    try:
        return array[region]
    except OSError:
        raise
    except Exception:  # each codec has errors of its own
        return None


def _read(file: Path) -> bytes:
    """A lost file reads as empty, which no whole one is."""
    try:
        return file.read_bytes()
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return b""


def _read_json(file: Path) -> Json:
    """Empty if the file is lost or damaged."""
    try:
        return dict(json.loads(_read(file)))
    except (TypeError, ValueError):
        return {}


def _write_json(file: Path, content: Json, durable: bool = False) -> None:
    """`durable` is for what could not be computed again after a power cut."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with written_atomically(file) as draft, draft.open("w") as stream:
        json.dump(content, stream)
        if durable:
            stream.flush()
            os.fsync(stream.fileno())
