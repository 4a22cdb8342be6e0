"""A store's metadata: making it, recognising it and mending it. docs/store.md describes the format."""

import errno
import json
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from lrsga_jax._common.files import draft_beside
from lrsga_jax._sweep.store.files import read_json, values_digest, write_json
from lrsga_jax._sweep.store.layout import Chunks, Layout

FORMAT = "lrsga-jax sweep"
FORMAT_VERSION = 3
SEALS = Path("status/seals")  # inside an array's folder, where Zarr does not look
_SPARE = SEALS / "zarr-copy.json"
_SHAPING = ("shape", "data_type", "chunk_grid", "codecs", "dimension_names")


def create(path: Path, layout: Layout, chunks: Chunks) -> None:
    """The store appears by one rename, unless another is there first."""
    draft = draft_beside(path)
    digests = {name: values_digest(values) for name, (_, values) in layout.coordinates.items()}
    own = {"format": FORMAT, "format_version": FORMAT_VERSION, "store_id": uuid.uuid4().hex}
    own["variables"] = json.dumps([*layout.variables])
    options: dict[str, Any] = {"compressors": (ZstdCodec(), Crc32cCodec()), "config": {"write_empty_chunks": True}}
    try:
        attrs = layout.attrs | own | {"coordinate_digests": json.dumps(digests)}
        group = zarr.create_group(draft, zarr_format=3, attributes=attrs)
        for name, (dims, values) in layout.coordinates.items():
            dtype = str if values.dtype == object else values.dtype
            block = (min(len(values), max(1, 2**18 // max(1, np.size(values[0])))), *values.shape[1:])
            array = group.create_array(
                name, shape=values.shape, dtype=dtype, chunks=block, dimension_names=dims, **options
            )
            array[:] = values
        for name, variable in layout.variables.items():
            whole = variable.dtype.kind == "i"
            fill = np.nan if not whole else -128 if name == "trend" else -1
            # With _FillValue, plain xarray shows an unfinished cell as NaN.
            extra: dict[str, Any] = {"_FillValue": fill} if whole else {"coordinates": "w0"} if name == "w" else {}
            group.create_array(
                name,
                shape=variable.shape,
                dtype=variable.dtype,
                chunks=chunks.block + variable.shape[len(chunks.block) :],
                fill_value=fill,
                dimension_names=variable.dims,
                attributes=variable.attrs | extra,
                **options,
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray expects it
            zarr.consolidate_metadata(draft)
        (draft / SEALS).mkdir()
        write_header(draft, json.loads((draft / "zarr.json").read_text("utf-8")))
        try:
            if path.exists():
                path.rmdir()
            draft.rename(path)
        except OSError as error:  # on NFS, another host's store can stay invisible until it is in the way
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def write_header(path: Path, header: dict[str, Any]) -> None:
    for file in _SPARE, Path("zarr.json"):
        write_json(path / file, header, durable=True)


def arrays_in(header: dict[str, Any]) -> dict[str, Any]:
    return (header.get("consolidated_metadata") or {}).get("metadata", {})


def _is_ours(header: dict[str, Any] | None) -> bool:
    attrs = (header or {}).get("attributes")
    return isinstance(attrs, dict) and attrs.get("format") == FORMAT and isinstance(attrs.get("format_version"), int)


def is_saved_copy(path: Path) -> bool:
    """Whether xarray's `to_zarr` wrote this from a sweep's results. Its chunks then follow xarray's rules."""
    header, status = read_json(path / "zarr.json") or {}, read_json(path / "status/zarr.json") or {}
    has_results = "lrsga_jax_version" in header.get("attributes", {}) and "shape" in status
    is_marked = (
        _is_ours(header) and arrays_in(header).get("status", status).get("attributes", {}).get("_FillValue") == -1
    )
    return has_results and not is_marked


def read_header(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The root's metadata, which holds that of every array too, and the metadata files that are damaged."""
    if not path.exists():
        raise FileNotFoundError(f"There is no stored sweep at {path}.")
    header, damaged = read_json(path / "zarr.json"), []
    if not _is_ours(header) and _is_ours(spare := read_json(path / _SPARE)):
        header, damaged = spare, ["zarr.json"]
    if header is None and (path / "status/zarr.json").exists() and (path / "w0").exists():
        raise ValueError(f"{path} is damaged: its zarr.json cannot be read. Restore that file, or use a new folder.")
    if header is None or not _is_ours(header) or is_saved_copy(path):
        inner = path / "results.zarr"
        advice = f"Did you mean {inner}?" if inner.exists() else "Name a store, or a new folder for a new sweep."
        raise ValueError(f"{path} is not a sweep store, and was left as it is. {advice}")
    if (version := header["attributes"]["format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release knows up to {FORMAT_VERSION}. "
            "Upgrade lrsga-jax to open it."
        )
    for name, expected in arrays_in(header).items():
        found = read_json(path / name / "zarr.json") or {}
        damaged += [f"{name}/zarr.json"] * any(found.get(key) != expected.get(key) for key in _SHAPING)
    return header, damaged


def mend_header(path: Path) -> None:
    header, damaged = read_header(path)
    for file in damaged:
        write_json(path / file, header if file == "zarr.json" else arrays_in(header)[file.split("/")[0]], durable=True)
