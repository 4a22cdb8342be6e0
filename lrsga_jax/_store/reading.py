"""From a store to a lazy dataset that shows no damaged or half-written chunk."""

from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from lrsga_jax._store.growth import standing
from lrsga_jax._store.header import is_saved_copy
from lrsga_jax._store.store import Store

_MOST_NAMED = 5


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        found = (path / "status/zarr.json").stat()
    except FileNotFoundError:
        return None
    return found.st_ino, found.st_mtime_ns


class _View(zarr.storage.WrapperStore):  # type: ignore[type-arg]
    def __init__(self, path: Path, hidden: frozenset[str]) -> None:
        super().__init__(zarr.storage.LocalStore(path, read_only=True))
        self.folder, self.hidden, self.stamp = path, hidden, _stamp(path)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if _stamp(self.folder) != self.stamp:  # the same keys would now give other cells
            raise RuntimeError(
                f"{self.folder} has been extended, moved or replaced since this dataset was opened. Open it again "
                "with load_sweep, or call .load() on a dataset that you want to keep."
            )
        return None if key in self.hidden else await self._store.get(key, prototype, byte_range)


def open_dataset(path: Path, partial: bool) -> xr.Dataset:
    path = standing(path.resolve())
    if is_saved_copy(path):
        return xr.open_zarr(path, chunks=None)  # type: ignore[arg-type]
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
    return runs[store.variables]
