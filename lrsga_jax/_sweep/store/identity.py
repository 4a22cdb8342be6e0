"""Whether a store holds runs of a given sweep, and where they belong in it.

Settings, grid, starts and seeds are in the store, and are compared as they are. The store may have fewer values along
any dimension, and then the sweep extends it.

The code of the game, the method, `args`, `metrics` and `track` is not in the store, and gets one of two tests. Under
the versions and on the kind of processor that wrote the store, a digest of the lowered code decides. That digest
changes with every upgrade and with the last bit of a constant, so elsewhere the sweep must repeat a sample of the
stored runs. Neither test can answer for a host callback, whose data may change for a single run.
"""

import dataclasses
import json

import jax
import numpy as np
from scipy.spatial import KDTree

from lrsga_jax._common.checks import local_devices
from lrsga_jax._common.provenance import processor, provenance, source_digest
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import Program, array_digest
from lrsga_jax._sweep.dataset import coordinates, settings, variables
from lrsga_jax._sweep.grid import Axis
from lrsga_jax._sweep.job import Job, build_job
from lrsga_jax._sweep.request import Point
from lrsga_jax._sweep.store import replay
from lrsga_jax._sweep.store.store import Json, Store
from lrsga_jax._sweep.variant import Variant

_NUMERIC = set("fiub")  # kinds of dtype

Places = list[list[int]]  # for each dimension, where a store's values stand among a job's


class Identity:
    """All that a store keeps of a job, besides its runs."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.variables = variables(job)
        self.coordinates = coordinates(job)
        self.device = local_devices()[0]
        self.settings = settings(job, self.device)

        problem = Problem.of(job.game)
        functions = problem.gradient, problem.project, problem.is_defined
        game = Program.trace(lambda x: [function(x) for function in functions], problem.join(problem.w0))
        # The method's digest covers the game too. The game has its own so that a refusal can say which has changed.
        prints = {"game": [game.fingerprint()], "method": [_run_of(job, one).fingerprint() for one in job.variants]}
        for name in filter(job.names_of, ["metrics", "track"]):
            prints[name] = [getattr(variant, name).fingerprint() for variant in job.variants]
        self.has_callback = any(one.is_partial for some in prints.values() for one in some)
        # What the digests depend on, besides the code.
        self.platform = provenance(self.device) | {"source_digest": source_digest(), "processor": processor()}
        self.record = self.platform | {
            f"{name}_fingerprint": array_digest(np.array([one.digest for one in some])) for name, some in prints.items()
        }

    def record_in(self, store: Store) -> Json | None:
        """The store's digests for this platform, if it has written to the store."""
        return next((record for record in records(store) if self.platform.items() <= record.items()), None)

    def places_of(self, store: Store, extend: bool) -> Places:
        """Refuses a store of another sweep, and one of a smaller sweep unless the job may `extend` it."""
        job = self.job
        stored = dict(store.coordinates)
        for name, (_, values) in self.coordinates.items():
            if name in store.frame_faults:  # the job's own values stand in, if the store's digest confirms them
                stored[name] = values
                if name not in ("start", "coordinate") and not store.confirms(name, values):
                    raise ValueError(
                        f"{store.path} is damaged: {name} cannot be read, and this call may differ. "
                        "Run the call that made it to restore that or, if this is that call, use a new folder."
                    )
        _refuse(store, self._other_settings(store, stored))

        places: Places = []
        grown = []
        for dim, length in zip(job.dims, job.shape, strict=True):
            # Starts are known by their values. Where each game brings its own, those are compared below.
            name = "w0" if dim == "start" and not job.start_axes else dim
            found = places_in(stored[name], self.coordinates[name][1])
            label = f"the {dim}s" if len(places) >= len(job.axes) else f"the grid's values of {dim}"
            if not found:
                _refuse(store, [label + " (an extension must keep all the stored ones, in their order)" * extend])
            if len(found) < length:
                grown.append(label)
            places.append(found)
        if not extend:
            _refuse(store, grown, "pass extend=True (--extend) to add the new runs to it, ")

        smaller = self
        if grown:  # the code is tested on the call that made the store, with today's game and method
            axes = [
                Axis.checked(
                    axis.name, stored[axis.name] if stored[axis.name].dtype.kind in _NUMERIC else map(axis.value, some)
                )
                for axis, some in zip(job.axes, places, strict=False)
            ]
            seeds = None if job.seeds is None else stored["seed"]
            starts = None if job.start_axes else job.players.unflatten(stored["w0"])
            record = None if job.record is None else job.record.steps
            request = dataclasses.replace(job.request, axes=axes, starts=starts, seeds=seeds, record=record)
            smaller = Identity(build_job(request))
        if not places_in(*(starts.reshape(-1, starts.shape[-1]) for starts in (stored["w0"], smaller.job.starts))):
            _refuse(store, ["the starts"])
        _refuse(store, smaller._other_code(store))
        return places

    def _other_settings(self, store: Store, stored: Json) -> list[str]:
        # The user's own variables have their names for a description.
        measured = [name for name, array in store.arrays.items() if array.attrs.get("long_name") == name]
        wanted = [name for name, variable in self.variables.items() if variable.attrs["long_name"] == name]
        recorded = stored.get("step", "damaged") if "curve" in store.arrays else None
        pairs: Json = {key: (store.attrs[key], self.settings[key]) for key in ("tol", "max_steps", "precision")} | {
            "the grid's names": (", ".join(store.dims), ", ".join(self.job.dims)),
            "record": (recorded, self.job.record and self.job.record.steps),
            "track or metrics": (sorted(measured), sorted(wanted)),
        }
        with np.printoptions(threshold=8):
            return [
                f"{key} (stored {old}, now {new})" for key, (old, new) in pairs.items() if not np.array_equal(old, new)
            ]

    def _other_code(self, store: Store) -> list[str]:
        """The store's grid, starts and variables must be the job's."""
        stored = self.record_in(store)
        if stored is None:
            return replay.differences(self.job, store, has_slow_steps=self.has_callback)
        changed = [key.removesuffix("_fingerprint") for key, value in self.record.items() if stored[key] != value]
        if "method" not in changed:
            return [f"the code or constants of {name}" for name in changed if name != "game"]
        if "game" in changed:
            return ["the game's code or constants"]
        names = f"stored {store.attrs['method']}, now {self.settings['method']}"
        return [f"the method, its fixed arguments or the args function ({names})"]


def _run_of(job: Job, variant: Variant) -> Program:
    """All the code that a variant gives a run."""

    def run(point: Point, start: jax.Array) -> object:
        scales, state, _ = variant.setup.begin(point, start)
        solver, problem = variant.setup.build(point, scales)
        state, _ = solver.step(problem, state)
        return state, solver.result(problem, state, job.limits)

    return Program.trace(run, job.first_point, np.zeros(variant.players.dimension, job.players.dtype))


def records(store: Store) -> list[Json]:
    """Of the platform that made a store, and of each other that has written to it."""
    return [store.attrs, *json.loads(store.attrs.get("continued", "[]"))]


def _refuse(store: Store, differences: list[str], remedy: str = "") -> None:
    """Does nothing if there are no differences."""
    if differences:
        raise ValueError(
            f"{store.path} holds another sweep, and was left as it is. What differs: {'; '.join(differences)}. "
            f"Restore the settings to resume it, {remedy}or write this sweep to a new folder."
        )


def places_in(old: np.ndarray, new: np.ndarray) -> list[int]:
    """Where each old value or row stands among the new ones. Empty unless all are there, and in their order.

    Floats need agree only to rounding. `geomspace` and `exp` differ in the last bits of float64 between processors,
    and a finer grid meets the old one only to the rounding of its own precision.
    """
    if np.array_equal(old, new):
        return [*range(len(old))]
    if old.shape[1:] != new.shape[1:]:
        return []
    kinds = {old.dtype.kind, new.dtype.kind}
    own_spacing = np.finfo(new.dtype).eps if kinds == {"f"} else 0
    spacing = own_spacing if len(old) < len(new) else min(own_spacing, 2**-52)
    if "f" not in kinds or kinds - _NUMERIC:  # they are compared as text, which is how a mixed axis labels its numbers
        _, codes = np.unique([*map(str, old.tolist() + new.tolist())], return_inverse=True)
        old, new = np.split(codes, [len(old)])
    old, new = (np.nan_to_num(values.astype(float)).reshape(len(values), -1) for values in (old, new))

    # An evenly spaced value is rounded like the largest, as is a zero between two signs. That must not blur the small
    # values of a `geomspace`, which are rounded by themselves, though a power magnifies the rounding of its exponent.
    largest = abs(new).max(0)
    is_sum = (new.min(0) * new.max(0) < 0) | (abs(old) > largest / 1000)
    blur = spacing * np.where(is_sum, 8 * largest, 64 * abs(old)) + 4 * own_spacing * abs(old)

    tree = KDTree(new)
    distances, _ = tree.query(old, p=np.inf)
    places = [-1]
    for nearest in tree.query_ball_point(old, distances, p=np.inf):  # there are several if a value is repeated
        places.append(min((place for place in nearest if place > places[-1]), default=-1))
    del places[0]
    return places if -1 not in places and (abs(new[places] - old) <= blur).all() else []
