"""Whether a store holds runs of a given sweep, and where they belong in it.

Settings, grid, starts and seeds are in the store, and are compared as they are. The store may have fewer values along
any dimension, and then the sweep extends it.

The code of the game, the method, `args`, `metrics` and `track` is not in the store, and gets one of two tests. On the
*platform* that wrote the store, which is its versions and its kind of processor, a digest of the lowered code decides.
That digest changes with every upgrade and with the last bit of a constant. So elsewhere the test is a *replay*: a
sample of the stored runs is made again, and must agree to rounding. Neither test can answer for a host callback, whose
data may change for a single run.

How far rounding can move a run depends on the run, so it is measured. A run that does not agree at once is repeated
from inputs that are nudged by a few roundings. A stored number is *off* if it lies much further from its replay than
the nudges have moved that.

The rule: the sweep is another one if a number is off in a single run where it is *sharp*, or in most of the runs in
which it differs at all. A number is sharp if the nudges leave it half of its digits, and leave the run its length. One
that is not, as at the end of a chaotic run, can be off by chance, but seldom is. The steps, the status and what is
tracked are never sharp: a run whose residual sinks into rounding, as is usual in float32, stops at a moment of luck.
"""

import dataclasses
import json

import jax
import numpy as np
from scipy.spatial import KDTree

from lrsga_jax._common.provenance import processor, provenance, source_digest
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.batching import rows_of
from lrsga_jax._jaxpr.program import Program, array_digest
from lrsga_jax._sweep.dataset import Results, coordinates, settings, variables
from lrsga_jax._sweep.engine import run_batches
from lrsga_jax._sweep.job import Job, Variant, build_job
from lrsga_jax._sweep.lane import Inputs
from lrsga_jax._sweep.observables import at_end
from lrsga_jax._sweep.request import Axis
from lrsga_jax._sweep.store import Json, Store

# The limits of a replay's sample:
_MOST_CHUNKS = 64
_MOST_RUNS = 2**12
_MOST_BYTES = 2**28  # of the sampled runs
_MOST_WORK = 2**31  # bytes of a run × steps, which take a CPU some seconds
_SLOW_SHARE = 1 / 32  # of the sampled steps, where their bytes say nothing of their time

_NUDGES = 4, -16, 256, -256  # in roundings: what another compiler might do to a run, and more
_OF_THE_STOP = "steps", "status"
_MARGIN = 8  # times the effect of the nudges


def platform() -> Json:
    """What a digest depends on, besides the user's code."""
    return provenance() | {"source_digest": source_digest(), "processor": processor()}


def signatures(store: Store) -> list[Json]:
    """Those of the platform that made a store, and of each other that has written to it."""
    return [store.attrs, *json.loads(store.attrs.get("continued", "[]"))]


def own_signature(store: Store) -> Json | None:
    """That of this platform, if it has written to the store."""
    here = platform().items()
    return next((signature for signature in signatures(store) if here <= signature.items()), None)


class Identity:
    """A job as a store knows it."""

    def __init__(self, job: Job) -> None:
        self.job = job
        problem = Problem.of(job.game)
        functions = problem.gradient, problem.project, problem.is_defined
        programs = {
            # The method's digest covers the game too. The game has its own so that a refusal can say which has changed.
            "game": [Program.trace(lambda x: [function(x) for function in functions], problem.join(problem.w0))],
            "method": [*map(_run_of, job.variants)],
        }
        for name in filter(job.names_of, ["metrics", "track"]):
            programs[name] = [getattr(variant, name) for variant in job.variants]
        self.signature = platform()  # and the digests of the job's code on it
        self.has_callback = False
        for name, some in programs.items():
            digests, are_partial = zip(*map(Program.fingerprint, some), strict=True)
            self.signature[f"{name}_fingerprint"] = array_digest(np.array(digests))
            self.has_callback |= any(are_partial)

    def places_of(self, store: Store, extend: bool) -> list[np.ndarray]:
        """For each dimension, where the store's values stand among the job's.

        It refuses a store of another sweep, and one of a smaller sweep unless the job may `extend` it.
        """
        job = self.job
        wanted = {name: values for name, (_, values) in coordinates(job).items()}
        for name in (wanted.keys() & store.frame_faults) - {"start", "coordinate"}:
            if not store.confirms(name, wanted[name]):
                raise ValueError(
                    f"{store.path} is damaged: {name} cannot be read, and this call may differ. "
                    "Run the call that made it to restore that or, if this is that call, use a new folder."
                )
        stored = wanted | store.coordinates  # the job's own values stand in for damaged ones
        _refuse(store, _other_settings(job, store, stored))

        places: list[np.ndarray] = []
        grown = []
        for dim, labels in job.labels.items():
            # Starts are known by their values. Where each game brings its own, those are compared below.
            name = "w0" if dim == "start" and not job.start_axes else dim
            found = places_in(stored[name], wanted[name])
            subject = f"the grid's values of {dim}" if len(places) < len(job.axes) else f"the {dim}s"
            if not found:
                _refuse(store, [subject + " (an extension must keep all the stored ones, in their order)" * extend])
            if len(found) < len(labels):
                grown.append(subject)
            places.append(np.array(found))
        if not extend:
            _refuse(store, grown, "pass extend=True (--extend) to add the new runs to it, ")

        smaller = Identity(_stored_part(job, stored, places)) if grown else self
        if not places_in(*(starts.reshape(-1, starts.shape[-1]) for starts in (stored["w0"], smaller.job.starts))):
            _refuse(store, ["the starts"])
        _refuse(store, smaller._other_code(store))
        return places

    def _other_code(self, store: Store) -> list[str]:
        """The store's grid, starts and variables must be the job's."""
        stored = own_signature(store)
        if stored is None:
            with np.errstate(all="ignore"):
                return _not_repeated(self.job, store, self.has_callback)
        changed = [key.removesuffix("_fingerprint") for key, value in self.signature.items() if stored[key] != value]
        if "method" not in changed:
            return [f"the code or constants of {name}" for name in changed if name != "game"]
        if "game" in changed:
            return ["the game's code or constants"]
        return [f"the method, its fixed arguments or the args function (the store's method is {store.attrs['method']})"]


def _run_of(variant: Variant) -> Program:
    """All of the game's and the method's code in a run. The test of stationarity adds only the library's."""
    runner = variant.runner._replace(track=None)

    def run(inputs: Inputs, running: jax.Array) -> object:
        lane = runner.step(runner.load(inputs), running)
        return lane, runner.end(runner.review(lane, running))

    return Program.trace(run, variant.example, True)


def _other_settings(job: Job, store: Store, stored: Json) -> list[str]:
    def named_by_user(arrays: Json) -> list[str]:
        return sorted(name for name, array in arrays.items() if array.attrs.get("long_name") == name)

    wanted = settings(job)
    pairs: Json = {key: (store.attrs.get(key), wanted.get(key)) for key in ("max_steps", "precision", "budget")}
    pairs["refine"] = "refined" in store.attrs, bool(job.refined)
    pairs["the grid's names"] = store.dims, [*job.labels]
    pairs["record"] = (
        stored.get("step", "damaged") if "curve" in store.arrays else None,
        job.record and job.record.steps,
    )
    pairs["track or metrics"] = named_by_user(store.arrays), named_by_user(variables(job))
    with np.printoptions(threshold=8):
        found = [
            f"{key} (stored {old}, now {new})" for key, (old, new) in pairs.items() if not np.array_equal(old, new)
        ]
    tol = store.attrs.get("tol")
    if tol == "None" and "convergence" not in store.attrs:  # in release 0.3.0, that stood for a plain threshold
        tol = 1e-6
    if tol != wanted["tol"]:
        found.append(f"tol (stored {tol}, now {wanted['tol']}: pass tol={tol})")
    return found


def _stored_part(job: Job, stored: Json, places: list[np.ndarray]) -> Job:
    """The call that made the store, with today's game and method.

    It is traced anew, since the type and the range of an axis decide whether its values are traced.
    """
    axes = []
    for axis, along in zip(job.axes, places, strict=False):
        labels = stored[axis.name]
        axes.append(Axis.checked(axis.name, labels if labels.dtype.kind in "fiub" else axis.values[along]))
    seeds = None if job.seeds is None else stored["seed"]
    starts = None if job.start_axes else job.players.unflatten(stored["w0"])
    record = job.record.steps if job.record else None  # the user's may be an iterator that is used up
    return build_job(dataclasses.replace(job.request, axes=axes, starts=starts, seeds=seeds, record=record))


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
    if "f" in kinds and kinds <= set("fiub"):
        spacing = np.finfo(new.dtype).eps if kinds == {"f"} else 0
        old, new = (np.nan_to_num(values.astype(float)).reshape(len(values), -1) for values in (old, new))
        nearest = new[KDTree(new).query(old, p=np.inf)[1]]
        # An evenly spaced value is rounded like the largest, as is a zero between two signs. That must not blur the
        # small values of a `geomspace`, which are rounded by themselves, though a power magnifies their rounding.
        largest = abs(new).max(0)
        is_sum = (new.min(0) * new.max(0) < 0) | (abs(old) > largest / 1000)
        of_formula = spacing if len(old) < len(new) else min(spacing, 2**-52)
        blur = of_formula * np.where(is_sum, 8 * largest, 64 * abs(old)) + 4 * spacing * abs(old)
        if (abs(nearest - old) > blur).any():
            return []
        old = nearest
    # Values are compared as text, which is how an axis of mixed types labels its numbers.
    remaining = enumerate(map(str, new.tolist()))
    places = []
    for text in map(str, old.tolist()):
        places.append(next((place for place, other in remaining if other == text), -1))
    return [] if -1 in places else places


def _not_repeated(job: Job, store: Store, has_slow_steps: bool) -> list[str]:
    """What a replay shows to differ, if anything."""
    random = np.random.default_rng(0)
    chunks = random.permutation(np.setdiff1d(range(len(store.regions)), store.unfinished()))[:_MOST_CHUNKS]
    if not len(chunks):
        return []
    quota = max(1, min(_MOST_RUNS, _MOST_BYTES // job.run_bytes) // len(chunks))
    parts = [random.permutation(made, axis=1)[:, :quota] for made in map(store.cells_run, chunks) if made.size]
    cells = np.hstack(parts)
    sample = jax.tree.map(lambda *rows: np.concatenate(rows), *map(store.reader(), parts))

    steps = sample["steps"] + 1.0
    data_size = sum(array.size for array in job.variants[0].runner.build.constants)
    affordable = _MOST_WORK / (job.run_bytes + data_size)
    if has_slow_steps:
        affordable = min(affordable, _SLOW_SHARE * steps.sum())
    order = random.permutation(len(steps))
    chosen = [*order[steps[order].cumsum() <= affordable]]
    # Whatever it costs, each piece of code repeats its shortest run that is long enough to show the method.
    for _, columns in job.by_variant(cells):
        chosen.append(min(columns, key=lambda run: (steps[run] <= 3, steps[run])))
    runs = np.unique(chosen)

    names = _refuted(job, cells[:, runs], rows_of(sample, runs))
    if set(names) & {"rate", "w", *_OF_THE_STOP}:
        return ["the game, the method or the args function, which do not repeat the stored runs under these versions"]
    return [f"track or metrics, which gives other values of {name} for the stored runs" for name in names]


def _replayed(job: Job, cells: np.ndarray, ends: np.ndarray, nudge: int) -> Results:
    """The numbers of these runs, with their starts and the grid's floats moved by so many roundings.

    Metrics are taken at the stored `ends`, so that they are sharp in chaotic runs too.
    """
    shift = nudge * job.players.epsilon
    uneven_shift = shift * np.cos(np.arange(job.players.dimension))  # so that it leaves a line of symmetry too
    axes = [
        dataclasses.replace(axis, labels=axis.labels * (1 + shift)) if axis.labels.dtype.kind == "f" else axis
        for axis in job.axes
    ]
    starts = (job.starts * (1 + uneven_shift)).astype(job.starts.dtype)
    [results] = run_batches(dataclasses.replace(job, starts=starts, axes=axes), [cells])
    return _numbers(job, results | job.metrics_at(cells, ends + uneven_shift * np.maximum(abs(ends), 1)))


def _numbers(job: Job, results: Results) -> Results:
    """What is compared, with a row for each run."""
    rows = {name: values.reshape(len(values), -1).astype(float) for name, values in results.items()}
    numbers = {name: rows[name] for name in ("w", *_OF_THE_STOP, *job.names_of("metrics"))}
    # The rate stands for the first residual, which is as sharp in a chaotic run as in any other.
    numbers["rate"] = rows["residual"] / rows["rate"] ** rows["steps"]
    for name in job.names_of("track"):
        numbers[name] = np.hstack([rows[name], rows[at_end(name)]])
    return numbers


def _refuted(job: Job, cells: np.ndarray, sample: Results) -> list[str]:
    """The names of the numbers that show the sweep to be another one."""
    epsilon = job.players.epsilon
    tracked = job.names_of("track")
    stored = _numbers(job, sample)
    found = _replayed(job, cells, sample["w"], 0)
    half_digits = {name: epsilon**0.5 * _largest(values) for name, values in stored.items()}
    half_digits["w"] += epsilon**0.5 * _largest(job.starts_at(cells))
    # By so much a number may differ, even if no nudge moves it.
    floor = half_digits | {
        "steps": 2 + sample["steps"] / 50,
        "rate": 8 * epsilon * (8 + _largest(stored["steps"] + found["steps"])) * _largest(stored["rate"]),
    }
    gap = {name: _gap(stored[name], found[name]) for name in stored}
    gap["rate"] = _largest(stored["rate"] - found["rate"])  # whether a huge norm overflows is up to the compiler
    for name in tracked:  # a run of another length has other values to show
        gap[name][gap["steps"] > 0] = 0
    doubted = np.any([gap[name] > floor[name] for name in gap], 0)
    if not doubted.any():
        return []

    found, half_digits, floor, gap = (rows_of(rows, doubted) for rows in (found, half_digits, floor, gap))
    nudged = [_replayed(job, cells[:, doubted], sample["w"][doubted], nudge) for nudge in _NUDGES]
    spread = {name: np.max([_gap(one[name], found[name]) for one in nudged], 0) for name in gap}

    def refutes(name: str) -> bool:
        is_off = gap[name] > floor[name] + _MARGIN * spread[name]
        is_sharp = (spread[name] <= half_digits[name]) & (spread["steps"] <= floor["steps"])
        if name not in (*_OF_THE_STOP, *tracked) and (is_off & is_sharp).any():
            return True
        # One or two runs are no majority, unless the sample is as small as that.
        return is_off.sum() > max((gap[name] > floor[name]).sum(), min(4, len(doubted))) / 2

    return [*filter(refutes, gap)]


def _largest(rows: np.ndarray) -> np.ndarray:
    """The largest finite magnitude in each row."""
    return abs(rows).max(1, where=np.isfinite(rows), initial=0)


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row. Numbers that are not finite count as equal to each other, and as far from all others."""
    is_apart = (np.isfinite(first) != np.isfinite(second)).any(1)
    return np.where(is_apart, np.inf, _largest(first - second))
