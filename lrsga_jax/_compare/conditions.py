"""What the runs of `compare` or `tune` share: the options, the starts, the units of rates and the judge of ends.

No range of rates suits all games, since a rate has the units of one over F's slope. So before any method runs, the
implicit step, which needs no rates, solves the game from a few starts. These runs are the *scouts*. The slopes of F at
their starts and ends give the units in which every method's grid is laid out.

A run converges as it does in `solve`. It may do so at a maximum, and with a number for tol on a plateau, so a race must
also judge each end. That is costly, but the thousands of runs of a sweep end at a few points. So `Ends` keeps each
verdict, which then holds for every later end at the same point.
"""

import dataclasses
import enum
import functools
import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._common.checks import MOST_STEPS, whole_number
from lrsga_jax._game.game import Game, exact, has_constraints
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.points import flat_starts
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
from lrsga_jax._optimizers.by_name import Build
from lrsga_jax._solve import solve
from lrsga_jax._solve.choice import LARGEST_SEED, implicit_for
from lrsga_jax._solve.host.flat import FlatProblem
from lrsga_jax._solve.host.region import without_zeros
from lrsga_jax._solve.solver import DEFAULT_TOL, Limits

BRIEF_WORK = 2**29  # steps × the numbers that a step reads. That takes about a second.
_MOST_STARTS = 10_000
_SCOUTS = 8
_SCOUT_STEPS = 2000
_SPREAD = 0.5  # of the random starts, in sizes of a variable
_WIDEST = 1e3  # ratio of the slopes that one grid spans
_WHOLE_OPTIONS = {  # each with its least and its largest value
    "seed": (0, LARGEST_SEED),
    "max_steps": (1, MOST_STEPS),
    "settings": (4, 256**2),
    "seeds": (1, 10_000),
}

Setting = dict[str, Any]  # a value for each tuned rate


@dataclasses.dataclass
class Options:
    """The keywords of `compare`, whose docstring explains them."""

    starts: PyTree = 8
    seed: int = 0
    settings: int = 256
    tol: float | None = None
    max_steps: int = 2000
    budget: int | None = None
    seeds: int = 16
    metric: Callable[..., Any] | None = None
    out: Path | None = None
    progress: bool | None = None
    style: Any = None  # of the figures
    size: Any = None

    def __post_init__(self) -> None:
        for name, ends in _WHOLE_OPTIONS.items():
            setattr(self, name, whole_number(getattr(self, name), name, *ends))
        if self.budget is not None:
            self.budget = whole_number(self.budget, "budget", 2, MOST_STEPS)
        side = math.isqrt(self.settings)
        if side**2 != self.settings:
            raise ValueError(
                "settings must be a square, so that a method with two rates gets as many as a method with one. "
                f"Use {side**2} or {(side + 1) ** 2}."
            )
        if self.tol is not None and not 0 < self.tol < math.inf:
            raise ValueError(f"tol must be a finite number above 0, but got {self.tol}.")
        if not (self.metric is None or callable(self.metric)):
            raise TypeError("metric must be a function of a run, as in lambda run: optax.tree.norm(run.w).")


class End(NamedTuple):
    """How a run ended, under the names that a sweep uses."""

    status: Any
    steps: Any
    evaluations: Any
    residual: Any
    w: Any  # in flat coordinates


class Runner:
    """Single runs of one method, by `solve`. One compiled function serves every setting, start and limit."""

    def __init__(self, conditions: "Conditions", build: Build) -> None:
        self.conditions = conditions
        self.build = build
        self.players = conditions.players
        self.compile_seconds = 0.0
        # By the whole numbers of a setting, which may set sizes, and by whether there is a tol.
        self._compiled: dict[str, jax.stages.Compiled] = {}

    def __call__(self, setting: Setting, start: np.ndarray, limits: Limits) -> End:
        """A long run stays outside `jit`, where Ctrl-C can end it. For a short one, tracing it anew would dominate."""
        if limits.max_steps * self.conditions.step_work > BRIEF_WORK:
            *numbers, w = self._solve(setting, start, limits.tol, limits.max_steps)
        else:
            *numbers, w = self.prepared(setting, start, limits)()
        return End._make([*(np.asarray(number).item() for number in numbers), np.asarray(w, float)])

    def prepared(self, setting: Setting, start: np.ndarray, limits: Limits) -> Callable[[], End]:
        """A call that does nothing but run, and so can be timed: it is compiled, and its inputs are on the device."""
        whole = {name: value for name, value in setting.items() if isinstance(value, int)}
        reals = jax.tree.map(lambda x: np.asarray(x, self.players.dtype), (setting, start, limits.tol))
        inputs = jax.device_put((*reals, np.int32(limits.max_steps)))
        key = str((whole, limits.tol is None))
        if key not in self._compiled:
            began = time.perf_counter()
            run = jax.jit(lambda rates, *rest: self._solve(rates | whole, *rest))
            self._compiled[key] = run.lower(*inputs).compile()
            self.compile_seconds = time.perf_counter() - began
        return functools.partial(self._compiled[key], *inputs)

    def _solve(self, setting: Setting, start: Any, tol: Any, max_steps: Any) -> End:
        w0 = self.players.unflatten(start)
        end = solve(self.conditions.game, self.build(**setting), w0=w0, tol=tol, max_steps=max_steps, seed=None)
        return End(end.status, end.steps, end.evaluations, end.residual, self.players.flatten(end.w))


def limited_memory(dimension: int) -> int | None:
    """The pairs that MultiLRSGA keeps where it runs hundreds of times, or `None` where it can afford all of M."""
    return 5 if dimension > 128 else None


class Units(NamedTuple):
    steep: float  # the largest slope of F, at the starts and the equilibria
    gentle: float  # its typical slope at the equilibria
    size: float  # of a variable


class Conditions:
    """Draws the starts and settles the limits of a run. Points are in flat coordinates.

    The scouts go out when the `units` are first asked for. `tune` never asks, since they take seconds to compile.
    """

    def __init__(self, game: Game, options: Options) -> None:
        self.game = game
        self.options = options
        self.judge = judge = Judge(exact(game))
        self.flat = judge.flat  # a start has no multipliers
        extended = judge.extended
        self.players = judge.players
        self.sizes = without_zeros(abs(self.flat.start), self.players)
        self.starts = self._given_or_drawn_starts()
        if options.budget:
            self.limits = Limits(options.tol or 0.0, options.budget, budget=options.budget)
        else:
            self.limits = Limits.checked(options.tol, options.max_steps)
        # A step reads its estimate of H and the game's own arrays, and has an overhead.
        dimension = extended.players.dimension
        self.memory = limited_memory(dimension)
        self.step_work = (
            dimension * (4 * self.memory if self.memory else dimension) + optax.tree.size(judge.problem) + 128
        )
        self._implicit = Runner(self, functools.partial(implicit_for, judge.game))

        first_residuals = np.array([np.linalg.norm(extended.residual(x)) for x in map(extended.padded, self.starts)])
        # The residuals of the starts that do not meet the tolerance yet.
        self.unsolved = first_residuals[np.isfinite(first_residuals) & (first_residuals > (options.tol or 0))]
        self.first_residual = float(np.median(self.unsolved)) if self.unsolved.size else 1.0

    def check(self) -> None:
        """Refuses starts from which no method can be told from another."""
        for number, start in enumerate(self.starts):
            if not self._is_usable(start):
                raise ValueError(
                    f"F or a loss is not finite at start {number}. Give the game a w0, or give starts, where they are."
                )
        if not self.unsolved.size:
            raise ValueError(
                "Every start already meets the tolerance, so there is nothing to compare. "
                "Lower tol, use more starts, or give the game another w0."
            )

    def _is_usable(self, x: np.ndarray) -> np.bool:
        return np.isfinite(self.flat.gradient(x)).all()

    def _given_or_drawn_starts(self) -> np.ndarray:
        """For a count, the game's own and random ones around it. A move is halved until the game is defined there."""
        given = self.options.starts
        is_count = given is None or np.isscalar(given)
        starts = [*map(self.flat.project, flat_starts(self.game, None if is_count else given)[1].astype(float))]
        count = whole_number(given if is_count else len(starts), "starts", 1, _MOST_STARTS)
        own = starts[0]
        random = np.random.RandomState(self.options.seed)  # NumPy keeps this generator's stream fixed
        while len(starts) < count:
            move = _SPREAD * self.sizes * random.uniform(-1, 1, len(own))
            candidates = (self.flat.project(own + move / 2**halvings) for halvings in range(60))
            starts.append(next(filter(self._is_usable, candidates), own))
        return np.array(starts, self.players.dtype).astype(float)

    def scout(self, start: np.ndarray) -> End:
        """The implicit step's run to a far lower residual than a method has to reach."""
        tol = min(1e-9 * min(1, self.first_residual), 1e-3 * (self.options.tol or math.inf))
        return self._implicit({}, start, Limits(tol, _SCOUT_STEPS))

    @functools.cached_property
    def units(self) -> Units:
        flat = self.judge.extended  # the methods see the multipliers play too
        size = np.median(self.sizes)
        starts = self.starts[:_SCOUTS]
        ends = [end.w for end in map(self.scout, starts) if end.residual <= 1e-4 * self.first_residual]
        at_starts = largest_slopes(flat, flat.gradient, starts)
        at_ends = largest_slopes(flat, flat.gradient, ends)
        steep = max(at_starts + at_ends, default=0.0)
        # Linear losses have no slope but for rounding, and then the length of F sets the pace.
        norm = np.linalg.norm
        pace: Any = np.median([norm(flat.gradient(x)) / max(norm(x), size) for x in map(flat.padded, starts)])
        if steep > flat.players.epsilon**0.5 * pace:
            gentle: Any = np.median(at_ends or at_starts)
        else:
            steep = gentle = pace or 1.0
        # In a corner of the sets the methods see the natural residual's slope of 1, however steep F is.
        gentle = min(gentle, np.median(largest_slopes(flat, flat.residual, ends) or gentle))
        # Rounded, so that another machine's rounding gives the same grids.
        return Units(*(float(f"{x:.2g}") for x in (steep, max(gentle, steep / _WIDEST), size)))


def largest_slopes(flat: FlatProblem, function: Callable, points: Iterable[np.ndarray]) -> list[float]:
    """About the 2-norm of the function's Jacobian at each point where it has one, by six steps of the power method.

    It uses differences, so F needs no derivative.
    """
    found = []
    for x in map(flat.padded, points):
        value = function(x)
        slopes = []
        lengths = flat.players.epsilon ** (1 / 3) * np.maximum(1, abs(x))  # generous, since the scales are only guessed
        direction = np.random.RandomState(0).standard_normal(len(x))
        for sign in (1, -1) * 3:
            moved = flat.project(x + sign * lengths * direction / abs(direction).max())
            change = function(moved) - value
            if (moved != x).any() and change.any() and np.isfinite(change).all():
                slopes.append(np.linalg.norm(change) / np.linalg.norm(moved - x))
                direction = change
        if slopes:
            found.append(float(max(slopes)))
    return found


class Outcome(enum.IntEnum):
    """The first two count as solved."""

    NASH = 0
    UNDECIDED = 1  # stationary, and no test tells whether it is Nash
    NOT_NASH = 2
    UNCHECKED = 3
    NOT_CONVERGED = 4


class Ends:
    """Whether a run that converged has reached a Nash equilibrium, and whether two have reached the same one."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.tol = conditions.limits.tol or DEFAULT_TOL * conditions.first_residual  # about the residual at an end
        self.judge = conditions.judge
        self.flat = flat = conditions.flat
        forces = np.abs([flat.gradient(x) for x in conditions.starts[:_SCOUTS]]).max(0)
        self.negligible_gains = max(1e-5, flat.players.epsilon**0.5) * forces * conditions.sizes
        self.is_shared = has_constraints(conditions.game)
        # The share of its way by which a run may be short. The root is generous, for equilibria at which H is singular.
        # It is less so with constraints, where only the distance tells two ends apart.
        self.radius = np.clip((self.tol / conditions.first_residual) ** (1 / 3 if self.is_shared else 1 / 4), 1e-3, 0.2)
        self.closeness = max(1e-4, 4 * flat.players.epsilon**0.5)  # within which the residual tells nothing
        self.points = conditions.starts[:0]  # a row for each end that has a verdict
        self.verdicts: list[Outcome] = []

    def are_same(self, x: np.ndarray, y: np.ndarray) -> bool:
        """They are close, and the residual does not rise between them."""
        sizes = self.conditions.sizes
        largest = np.maximum(sizes, np.abs(x)).max()
        if self.is_shared:  # the residual between them would need multipliers
            return bool(distances(y, x, np.maximum(sizes, 0.01 * largest)) <= self.radius)
        if distances(y, x, largest) > self.radius:
            return False
        between = x + 0.382 * (y - x)  # off the middle, where symmetry may put a third stationary point
        return bool(
            distances(y, x, sizes) <= self.closeness or np.linalg.norm(self.flat.residual(between)) <= 4 * self.tol
        )

    def examine(self, x: np.ndarray, most: float = math.inf) -> Outcome:
        """The verdict on x. A new point is left unchecked once there are `most` verdicts."""
        if self.verdicts:
            nearest = np.abs(self.points - x).max(1).argmin()
            if self.are_same(x, self.points[nearest]):
                return self.verdicts[nearest]
        if len(self.verdicts) >= most:
            return Outcome.UNCHECKED
        is_nash = self.judge.is_local_nash(x, self.radius) or self._is_nash_once_settled(x)
        self.verdicts.append({True: Outcome.NASH, False: Outcome.NOT_NASH, None: Outcome.UNDECIDED}[is_nash])
        self.points = np.vstack([self.points, x])
        return self.verdicts[-1]

    def _is_nash_once_settled(self, x: np.ndarray) -> bool | None:
        """By derivatives, and where they cannot decide, by a search for best replies.

        A loose tol stops short of the equilibrium, where the tests may find the losses still sloping. So a scout
        finishes the run first. Most ends pass without that, which spares `tune` the scout's compilation.
        """
        settled = self.conditions.scout(x)
        if settled.residual <= self.tol and self.are_same(x, settled.w):
            x = settled.w
        if (is_nash := self.judge.is_local_nash(x, self.radius)) is not None:
            return is_nash
        try:
            return self.judge.is_nash(x, self.negligible_gains)
        except NO_DERIVATIVE:  # or x is not quite feasible
            return None
