"""What the two kinds of comparison share: the methods' turns, and where their sweeps are kept."""

import hashlib
import itertools
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from lrsga_jax._compare.methods import Grid, Method
from lrsga_jax._game.game import Game
from lrsga_jax._jaxpr.code import array_digest
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.grid import checked_axes
from lrsga_jax._sweep.job import Job, build_job, fingerprints, observed
from lrsga_jax._sweep.run import sweep_within

_Entry = TypeVar("_Entry")


class Host(NamedTuple):
    folder: Path | None = None  # for the sweeps
    tell: Callable[[str], object] = lambda text: None  # hears of the progress
    explain: Callable[[Exception], str] = str  # words the error of a method
    progress: bool | None = False

    def in_turn(
        self,
        methods: Sequence[Method],
        settings: int,
        turn: Callable[[Method], _Entry],
        failed: Callable[[Method, str], _Entry],
    ) -> list[_Entry]:
        """One method's error costs the others nothing."""
        entries = []
        for number, method in enumerate(methods, 1):
            self.tell(
                f"[{number}/{len(methods)}] {method.label}: {f'{settings} settings' if method.ranges else 'untuned'}"
            )
            try:
                entries.append(turn(method))
            except OSError:  # the disk's fault, and not the method's
                raise
            except Exception as error:
                entries.append(failed(method, self.explain(error)))
                self.tell(f"{method.label} failed: {self.explain(error)}")
        return entries

    def sweep(self, limits: Limits, game: Game, method: Method, grid: Grid, **options: Any) -> tuple[Any, str | None]:
        """The runs, and the name of their store."""
        path = None
        if self.folder is not None:
            job = build_job(
                game, method.build, checked_axes(grid), options["starts"], limits, seeds=options.get("seeds")
            )
            job = observed(job, options.get("record"), None, options.get("track"))
            path = store_path(self.folder, method, grid, job)
        runs = sweep_within(limits, game, method.build, grid, path, self.progress, **options).load()
        return runs, None if path is None else path.name


def store_path(folder: Path, method: Method, grid: Grid, job: Job) -> Path:
    """Each sweep has its own store, so that changing one method or option neither mixes results nor loses any."""
    tracks = [] if job.track is None else [program.fingerprint() for program in job.track.programs]
    arrays = [job.starts, *grid.values(), job.seeds, None if job.record is None else job.record.steps]
    digests = [None if array is None else array_digest(array) for array in arrays]
    prints = [*fingerprints(job), *tracks]
    identity = [prints, list(grid), digests, job.limits]
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]
    stem = f"{re.sub(r'[^A-Za-z0-9]+', '_', method.name.rpartition(':')[2])[:40]}-{digest}"
    if not any(one.is_partial for one in prints):
        return folder / f"{stem}.zarr"
    # A host callback may have changed under the same digest, so its runs are never used again.
    paths = (folder / f"{stem}-{number}.zarr" for number in itertools.count(1))
    return next(path for path in paths if not path.exists())
