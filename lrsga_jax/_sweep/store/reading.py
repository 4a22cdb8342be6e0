"""From a store to a lazy dataset that shows no damaged or half-written chunk."""

from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from lrsga_jax._sweep.store.growth import standing
from lrsga_jax._sweep.store.header import is_saved_copy
from lrsga_jax._sweep.store.layout import selectable
from lrsga_jax._sweep.store.store import Store

_MOST_NAMED = 5


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        found = (path / "status/zarr.json").stat()
    except FileNotFoundError:
        return None
    return found.st_ino, found.st_mtime_ns


class _View(zarr.storage.WrapperStore):  # type: ignore[type-arg]
    """Zarr reads a whole chunk with `get` or, in its fused codec pipeline, with `get_sync`."""

    def __init__(self, path: Path, hidden: frozenset[str]) -> None:
        super().__init__(zarr.storage.LocalStore(path, read_only=True))
        self.folder, self.hidden, self.stamp = path, hidden, _stamp(path)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return self._shown(key, await self._store.get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Any:
        return self._shown(key, self._store.get_sync(key, **options))

    def _shown(self, key: str, content: Any) -> Any:
        """Called after the read, so that no extension can come between the check and the read."""
        if _stamp(self.folder) != self.stamp:  # the same keys now give other cells
            raise RuntimeError(
                f"{self.folder} has been extended, moved or replaced since this dataset was opened. Open it again "
                "with load_sweep, or call .load() on a dataset that you want to keep."
            )
        return None if key in self.hidden else content


def _with_selectable_dims(runs: xr.Dataset) -> xr.Dataset:
    if "optimizer" in runs.coords and runs["optimizer"].dims == ("method",):  # in a copy saved from 0.3.0's results
        runs = runs.drop_vars("optimizer")
    names = {name: selectable(str(name), runs.variables) for name in runs.dims}
    return runs.rename({old: new for old, new in names.items() if old != new})


def open_dataset(path: Path, partial: bool) -> xr.Dataset:
    path = standing(path.resolve())
    if is_saved_copy(path):
        return _with_selectable_dims(xr.open_zarr(path, chunks=None))  # type: ignore[arg-type]
    return dataset_of(Store(path), partial)


def dataset_of(store: Store, partial: bool = False) -> xr.Dataset:
    faults = {chunk: store.faults(chunk) for chunk in store.unfinished()}
    damaged = store.damaged_frame + [file for files in faults.values() for file in files or ()]
    showing = "use load_sweep(store, partial=True) to see NaN in the missing cells"
    if store.damaged_frame or (damaged and not partial):
        named = ", ".join(damaged[:_MOST_NAMED])
        if len(damaged) > _MOST_NAMED:
            named += f" and {len(damaged) - _MOST_NAMED} more"
        raise ValueError(
            f"The sweep in {store.path} is damaged, and so unfinished: {named} cannot be read or has changed. "
            f"Run the same sweep again to restore just that{'' if store.damaged_frame else ', or ' + showing}."
        )
    if faults and not partial:
        raise ValueError(
            f"The sweep in {store.path} is unfinished: {len(faults)} of {len(store.chunks)} chunks are missing. "
            f"Run it again to resume, or {showing}."
        )
    view = _View(store.path, frozenset(file for chunk in faults for file in store.files(chunk)))
    runs = xr.open_zarr(view, chunks=None, mask_and_scale=bool(faults), zarr_format=3)  # type: ignore[arg-type]
    for variable in runs.variables.values():
        variable.attrs.pop("_FillValue", None)
    return _with_selectable_dims(runs[store.variables])
