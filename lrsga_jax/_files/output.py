"""Files in an output folder. A command replaces only what it made, and only if nobody has changed it."""

import contextlib
import csv
import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lrsga_jax._common.files import local_path, written_atomically
from lrsga_jax._solve.result import Status
from lrsga_jax._sweep.store.layout import Chunks

_DPI = 200  # unless a style sets it
_NO_DATE = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_LEDGER = ".lrsga-files.json"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Output:
    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        """Refuses at once, before any work, if one of the names is taken."""
        local_path(folder)
        self.folder, self.written = folder, list[Path]()
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file. Name a folder for the output.")
        for name in names:
            self._check(name)

    def _made(self) -> dict[str, list[str]]:
        """Read afresh, since other commands may write into the folder while this one computes."""
        try:
            return dict(json.loads((self.folder / _LEDGER).read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def _check(self, name: str) -> None:
        path = self.folder / name
        if path.is_symlink() or (
            path.exists() and not (path.is_file() and _digest(path) in self._made().get(name, []))
        ):
            raise ValueError(f"{path} was not made by lrsga, or has been changed since. Move it, or write elsewhere.")

    @contextlib.contextmanager
    def file(self, name: str) -> Iterator[Path]:
        self._check(name)
        self.folder.mkdir(parents=True, exist_ok=True)
        with written_atomically(self.folder / name) as draft:
            yield draft
            # The ledger goes first and keeps the old digests, so a kill in between disowns no file.
            made = self._made()
            made[name] = [*made.get(name, [])[-3:], _digest(draft)]
            with written_atomically(self.folder / _LEDGER) as ledger:
                ledger.write_text(json.dumps(made), "utf-8")
        self.written.append(self.folder / name)

    def figure(self, stem: str, figure: Any) -> None:
        for name in figure_files(stem):
            with self.file(name) as path:
                save_figure(figure, path)

    def table(self, name: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
        with self.file(name) as path, path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(_cell, header))
            writer.writerows(map(_cell, row) for row in rows)

    def sweep_table(self, name: str, runs: Any) -> None:
        """One row a run, read block by block, so that a large store fits in memory."""
        dims = runs.status.dims
        # The variables that take several columns come last.
        names = sorted(runs.drop_vars("status").data_vars, key=lambda key: runs[key].ndim)
        header = [*dims, "status"]
        for key in names:
            header += [key] if runs[key].dims == dims else [f"{key}_{j}" for j in runs[runs[key].dims[-1]].values]
        blocks = Chunks.of_about(2**18 // len(header), runs.status.shape)

        def rows() -> Iterator[list[Any]]:
            for block in range(len(blocks)):
                part = runs.isel(dict(zip(dims, blocks.region(block), strict=True)))
                labels = np.meshgrid(*(part[dim].values for dim in dims), indexing="ij")
                status = np.array([member.name for member in Status])[part.status.values]
                columns = [*labels, status, *(part[key].values for key in names)]
                for cells in zip(*(column.reshape(status.size, -1).tolist() for column in columns), strict=True):
                    yield [*itertools.chain(*cells)]

        self.table(name, header, rows())


def _cell(value: Any) -> Any:
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def figure_files(*stems: str) -> list[str]:
    return [f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf")]


def save_figure(figure: Any, path: Path) -> None:
    import matplotlib

    # Journals refuse Type 3 fonts. A date, or random ids in an SVG, would make equal figures differ.
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "lrsga"}):
        figure.savefig(
            path,
            dpi=_DPI if matplotlib.rcParams["savefig.dpi"] == "figure" else None,
            metadata=_NO_DATE.get(path.suffix.lower()),
        )


def as_json(value: Any) -> str:
    """Strict JSON, with `null` for what is not finite."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=2)
