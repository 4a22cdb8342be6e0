"""What all methods of a comparison share: the options, the starts, the units of the rates and the judge of the ends.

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
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lrsga_jax._analysis.flat import FlatProblem, largest_slope
from lrsga_jax._analysis.judge import Judge, distances
from lrsga_jax._common.checks import MOST_STEPS, whole_number
from lrsga_jax._game.game import Game, exact, has_constraints
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.points import flat_starts
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
from lrsga_jax._optimizers.by_name import Build
from lrsga_jax._solve import solve
from lrsga_jax._solve.choice import LARGEST_SEED, implicit_for
from lrsga_jax._solve.solver import DEFAULT_TOL, Limits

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

    def __init__(self, game: Game, build: Build) -> None:
        self.game = game
        self.build = build
        self.players = Players.of(game.w0)
        self.compile_seconds = 0.0
        # By the whole numbers of a setting, which may set sizes, and by whether there is a tol.
        self._compiled: dict[str, jax.stages.Compiled] = {}

    def __call__(self, setting: Setting, start: np.ndarray, limits: Limits, is_long: bool = False) -> End:
        """A long run stays outside `jit`, where Ctrl-C can end it. For a short one, tracing it anew would dominate."""
        if is_long:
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
        w0 = self.players.unflatten(start[: self.players.dimension])  # without any multipliers
        end = solve(self.game, self.build(**setting), w0=w0, tol=tol, max_steps=max_steps, seed=None)
        return End(end.status, end.steps, end.evaluations, end.residual, self.players.flatten(end.w))


def with_multipliers(flat: FlatProblem, x: np.ndarray) -> np.ndarray:
    """The strategies x as a point of the whole problem, whose multipliers are zero."""
    return np.pad(x, (0, flat.players.dimension - len(x)))


class Units(NamedTuple):
    steep: float  # the largest slope of F, at the starts and the equilibria
    gentle: float  # its typical slope at the equilibria
    size: float  # of a variable


class Conditions:
    """Draws the starts, sends out the scouts, and settles the limits of a run. Points are in flat coordinates."""

    def __init__(self, game: Game, options: Options) -> None:
        self.game = game
        self.options = options
        game = exact(game)
        self.problem = Problem.of(game)
        self.flat = FlatProblem(self.problem.unconstrained())  # a start has no multipliers
        self.players = self.flat.players
        self.sizes = self._variable_sizes()
        self.starts = self._given_or_drawn_starts()
        self.scouted = self.starts[:_SCOUTS]
        self.implicit = Runner(game, functools.partial(implicit_for, game))

        self.first_residuals = np.array([self.implicit({}, start, Limits(0.0, 0)).residual for start in self.starts])
        unsolved = self.first_residuals[self.first_residuals > (options.tol or 0)]
        if not unsolved.size:
            raise ValueError(
                "Every start already meets the tolerance, so there is nothing to compare. "
                "Lower tol, use more starts, or give the game another w0."
            )
        self.first_residual = typical = float(np.median(unsolved))
        ends = [self.implicit({}, start, Limits(1e-9 * min(1, typical), _SCOUT_STEPS)) for start in self.scouted]
        self.equilibria = [end.w for end in ends if end.residual <= 1e-4 * typical]  # stationary, but maybe not Nash
        self.units = self._measure_units()
        if options.budget:
            self.limits = Limits(options.tol or 0.0, options.budget, budget=options.budget)
        else:
            self.limits = Limits.checked(options.tol, options.max_steps)

    def _variable_sizes(self) -> np.ndarray:
        """Each variable's start. One that starts at zero gets the largest of its player's, or else 1."""
        sizes = np.abs(self.flat.start)
        for rows in self.players.slices:
            sizes[rows] = np.where(sizes[rows] > 0, sizes[rows], sizes[rows].max(initial=0) or 1.0)
        return sizes

    def _given_or_drawn_starts(self) -> np.ndarray:
        """For a count, the game's own and random ones around it. A move is halved until the game is defined there."""

        def is_usable(x: np.ndarray) -> Any:
            return np.isfinite(self.flat.gradient(x)).all() and self.flat.problem.is_defined(self.players.unflatten(x))

        given = self.options.starts
        is_count = given is None or np.isscalar(given)
        starts = [*map(self.flat.project, flat_starts(self.game, None if is_count else given)[1].astype(float))]
        count = whole_number(given if is_count else len(starts), "starts", 1, _MOST_STARTS)
        for number, start in enumerate(starts):
            if not is_usable(start):
                place = "the game's start. Give it a w0" if is_count else f"start {number}. Give starts"
                raise ValueError(f"F or a loss is not finite at {place} where they are.")
        own = starts[0]
        random = np.random.RandomState(self.options.seed)  # NumPy keeps this generator's stream fixed
        while len(starts) < count:
            move = _SPREAD * self.sizes * random.uniform(-1, 1, len(own))
            candidates = (self.flat.project(own + move / 2**halvings) for halvings in range(60))
            starts.append(next(filter(is_usable, candidates), own))
        return np.array(starts, self.players.dtype).astype(float)

    def _measure_units(self) -> Units:
        flat = FlatProblem(self.problem)  # the methods see the multipliers play too
        size = np.median(self.sizes)
        starts = [with_multipliers(flat, x) for x in self.scouted]
        ends = [with_multipliers(flat, x) for x in self.equilibria]

        def slopes(function: Callable[..., Any], points: list[np.ndarray]) -> list[float]:
            return [slope for x in points if (slope := largest_slope(flat, function, x)) > 0]

        at_starts = slopes(flat.gradient, starts)
        at_ends = slopes(flat.gradient, ends)
        steep = max(at_starts + at_ends, default=0.0)
        # Linear losses have no slope but for rounding, and then the length of F sets the pace.
        norm = np.linalg.norm
        pace: Any = np.median([norm(flat.gradient(x)) / max(norm(x), size) for x in starts])
        if steep > flat.players.epsilon**0.5 * pace:
            gentle: Any = np.median(at_ends or at_starts)
        else:
            steep = gentle = pace or 1.0
        # In a corner of the sets the methods see the natural residual's slope of 1, however steep F is.
        gentle = min(gentle, np.median(slopes(flat.residual, ends) or gentle))
        # Rounded, so that another machine's rounding gives the same grids.
        return Units(*(float(f"{x:.2g}") for x in (steep, max(gentle, steep / _WIDEST), size)))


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
        self.judge = Judge(conditions.game)
        self.flat = flat = conditions.flat
        forces = np.abs([flat.gradient(x) for x in conditions.scouted]).max(0)
        self.negligible_gains = max(1e-5, flat.players.epsilon**0.5) * forces * conditions.sizes
        self.is_shared = has_constraints(conditions.game)
        self.radius = self.judge.leeway(self.tol / conditions.first_residual)
        self.closeness = max(1e-4, 4 * flat.players.epsilon**0.5)  # within which the residual tells nothing
        self.points = conditions.starts[:0]  # a row for each end that has a verdict
        self.verdicts: list[Outcome] = []
        for point in conditions.equilibria:
            self.examine(point)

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
        # A loose tol stops short of the equilibrium, where the tests would find the losses still sloping.
        tighter = min(1e-3 * self.tol, 1e-9 * self.conditions.first_residual)
        refined = self.conditions.implicit({}, x, Limits(tighter, _SCOUT_STEPS))
        if refined.residual <= self.tol and self.are_same(x, refined.w):
            x = refined.w
        self.verdicts.append(self._verdict(x))
        self.points = np.vstack([self.points, x])
        return self.verdicts[-1]

    def _verdict(self, x: np.ndarray) -> Outcome:
        """By derivatives, and where they cannot decide, by a search for best replies."""
        is_nash = self.judge.is_local_nash(x, self.radius)
        if is_nash is None:
            try:
                is_nash = self.judge.is_nash(x, self.negligible_gains)
            except NO_DERIVATIVE:  # or x is not quite feasible
                is_nash = None
        return {True: Outcome.NASH, False: Outcome.NOT_NASH, None: Outcome.UNDECIDED}[is_nash]
