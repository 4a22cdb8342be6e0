"""A sweep on disk, as Zarr. docs/sweeps.md describes the format.

A store appears by one rename, and so does each of its chunk files. A chunk is finished when all its files
exist. So a writer may die at any moment, and there is no journal to repair.
"""

import contextlib
import errno
import functools
import json
import shutil
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from lrsga_jax._store.layout import Chunks, Layout, Results

FORMAT = "lrsga-jax sweep"
FORMAT_VERSION = 1
_VARIABLES = ("w", "residual", "rate", "steps", "status")  # written in this order, so a status implies the rest


@contextlib.contextmanager
def explaining_disk_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space" if full else "Make the folder writable or copy the store elsewhere"
        raise OSError(
            error.errno,
            f"Cannot write to {path}: {error.strerror or error}. Finished chunks are kept. "
            f"{remedy}, then run the same sweep again to resume.",
        ) from error


def is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


class Store:
    """An existing store. Opening one changes nothing."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise FileNotFoundError(f"There is no stored sweep at {path}.")
        try:
            self.attrs = json.loads((path / "zarr.json").read_text("utf-8"))["attributes"]
            recognised = self.attrs["format"] == FORMAT and isinstance(self.attrs["format_version"], int)
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            recognised = False
        if not recognised:
            inner = path / "results.zarr"
            advice = f"Did you mean {inner}?" if inner.exists() else "Name a store, or a new folder for a new sweep."
            raise ValueError(f"{path} is not a sweep store, and was left as it is. {advice}")
        if self.attrs["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {self.attrs['format_version']}, and this release knows up to "
                f"{FORMAT_VERSION}. Upgrade lrsga-jax to open it."
            )
        self.path = path
        self.arrays = {name: zarr.open_array(path / name, mode="r") for name in _VARIABLES}
        self.chunks = Chunks(self.arrays["status"].shape, self.arrays["status"].chunks)

    @classmethod
    def create(cls, path: Path, layout: Layout, chunks: Chunks) -> "Store":
        draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
        try:
            header = {"format": FORMAT, "format_version": FORMAT_VERSION}
            group = zarr.create_group(draft, zarr_format=3, attributes=header | layout.attrs)
            for name, (dims, values) in layout.coordinates.items():
                dtype = str if values.dtype == object else values.dtype
                block = (min(len(values), max(1, 2**18 // max(1, np.size(values[0])))), *values.shape[1:])
                array = group.create_array(name, shape=values.shape, dtype=dtype, chunks=block, dimension_names=dims)
                array[:] = values
            for name, variable in layout.variables.items():
                whole = variable.dtype.kind == "i"
                # With _FillValue, plain xarray shows an unfinished cell as NaN and not as −1.
                extra: dict[str, Any] = {"_FillValue": -1} if whole else {"coordinates": "w0"} if name == "w" else {}
                group.create_array(
                    name,
                    shape=variable.shape,
                    dtype=variable.dtype,
                    chunks=chunks.block + variable.shape[len(chunks.block) :],
                    fill_value=-1 if whole else np.nan,
                    dimension_names=variable.dims,
                    attributes=variable.attrs | extra,
                )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray expects it
                zarr.consolidate_metadata(draft)
            if path.exists():
                path.rmdir()
            draft.rename(path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return cls(path)

    def check_same(self, layout: Layout) -> None:
        """Refuse a sweep other than the stored one, and name what differs."""
        attrs, differences = layout.attrs, self._grid_differences(layout)
        comparable = not differences

        def differs(key: str) -> bool:
            return self.attrs[key] != attrs[key]

        for key in ("tol", "max_steps", "precision", "jax_version", "device"):
            if differs(key):
                differences.append(f"{key} (stored {self.attrs[key]}, now {attrs[key]})")
        # A trace changes with the precision and with JAX, and then says nothing about the code.
        if not differs("precision") and differs("starts_fingerprint"):
            differences.append("the starts")
        if not differs("precision") and not differs("jax_version"):
            if differs("game_fingerprint"):
                differences.append("the game's code or constants")
            elif differs("method_fingerprint") and (comparable or differs("method")):
                names = f"stored {self.attrs['method']}, now {attrs['method']}"
                differences.append(f"the method, its fixed arguments or the args function ({names})")
        if differences:
            raise ValueError(
                f"{self.path} holds another sweep, and was left as it is. What differs: {'; '.join(differences)}. "
                "Restore the settings to resume it, or write this sweep to a new folder."
            )

    def _grid_differences(self, layout: Layout) -> list[str]:
        dims = tuple(self.arrays["status"].metadata.dimension_names)  # type: ignore[union-attr,arg-type]
        wanted = layout.variables["status"].dims
        if dims != wanted:
            return [f"the grid's names (stored {', '.join(map(str, dims[:-1]))}, now {', '.join(wanted[:-1])})"]
        return [
            f"the grid's values of {name}"
            for name, (_, values) in layout.coordinates.items()
            if name in wanted[:-1]
            and np.asarray(zarr.open_array(self.path / name, mode="r")[:]).tolist() != values.tolist()
        ]

    def is_finished(self, chunk: int) -> bool:
        key = "/".join(map(str, self.chunks.position(chunk)))
        files = (self.path / name / "c" / (f"{key}/0" if name == "w" else key) for name in reversed(_VARIABLES))
        return all(file.is_file() and file.stat().st_size > 0 for file in files)

    def unfinished(self) -> list[int]:
        return [chunk for chunk in range(len(self.chunks)) if not self.is_finished(chunk)]

    @functools.cached_property
    def _writable(self) -> dict[str, Any]:
        # A chunk that is all NaN needs its file too, to count as finished.
        return {
            name: zarr.open_array(self.path / name, mode="r+").with_config({"write_empty_chunks": True})
            for name in _VARIABLES
        }

    def write(self, chunk: int, results: Results) -> None:
        with explaining_disk_errors(self.path):
            for name, array in self._writable.items():
                array[self.chunks.region(chunk)] = results[name]

    def load(self, partial: bool = False) -> xr.Dataset:
        missing = len(self.unfinished())
        if missing and not partial:
            raise ValueError(
                f"The sweep in {self.path} is unfinished: {missing} of {len(self.chunks)} chunks are missing. Run it "
                "again to resume, or use load_sweep(store, partial=True) to see NaN in the missing cells."
            )
        runs = xr.open_zarr(self.path, chunks=None, mask_and_scale=bool(missing))  # type: ignore[arg-type]
        for variable in runs.variables.values():
            variable.attrs.pop("_FillValue", None)
        return runs[["status", "steps", "residual", "rate", "w"]]
