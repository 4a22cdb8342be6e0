"""What all methods of a comparison share: the options, the starts, the tolerance and the units of the rates.

No range of rates suits all games, since a rate has the units of one over F's slope. So before any method runs, the
implicit step, which needs no rates, solves the game from a few starts. These runs are the *scouts*. The slopes of F at
their starts and ends give the units in which every method's grid is laid out.
"""

import dataclasses
import functools
import math
import time
import timeit
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lrsga_jax._analysis.flat import FlatProblem, largest_slope
from lrsga_jax._common.checks import MOST_STEPS, has_float64, whole_number
from lrsga_jax._game.game import Game, exact
from lrsga_jax._game.players import Players
from lrsga_jax._game.problem import Problem
from lrsga_jax._optimizers.by_name import Build
from lrsga_jax._solve import solve
from lrsga_jax._solve.choice import implicit_for
from lrsga_jax._solve.sampled import LARGEST_SEED
from lrsga_jax._solve.solver import DEFAULT_TOL, Limits

SCOUTS = 8
SCOUT_STEPS = 2000
_SPREAD = 0.5  # of the random starts, in sizes of a variable
_WIDEST = 1e3  # ratio of the slopes that one grid spans
_ABOVE_ROUNDING = 100  # the default tolerance keeps this factor from the residual's rounding

Setting = dict[str, float]  # a value for each tuned rate


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `compare`, whose docstring explains them."""

    starts: int = 8
    seed: int = 0
    settings: int = 256
    tol: float | None = None
    max_steps: int = 2000
    budget: int | None = None
    seeds: int = 16
    metric: Callable[..., Any] | None = None
    out: Path | None = None
    progress: bool | None = None

    def checked(self, as_flags: bool = False) -> "Options":
        """Errors name the options as the command's flags, or else as keywords."""

        def named(field: str) -> str:
            return "--" + field.replace("_", "-") if as_flags else field

        limits = {
            "starts": (1, 10_000),
            "seed": (0, LARGEST_SEED),
            "max_steps": (1, MOST_STEPS),
            "settings": (4, 256**2),
            "seeds": (1, 10_000),
        }
        if self.budget is not None:
            limits["budget"] = (2, MOST_STEPS)
        whole: dict[str, Any] = {
            field: whole_number(getattr(self, field), named(field), *ends) for field, ends in limits.items()
        }
        side = math.isqrt(whole["settings"])
        if side**2 != self.settings:
            raise ValueError(
                f"{named('settings')} must be a square, so that a method with two rates gets as many as a method with "
                f"one. Use {side**2} or {(side + 1) ** 2}."
            )
        if self.tol is not None and not 0 < self.tol < math.inf:
            raise ValueError(f"{named('tol')} must be a finite number above 0, but got {self.tol}.")
        if not (self.metric is None or callable(self.metric)):
            raise TypeError("metric must be a function of a run, as in lambda run: optax.tree.norm(run.w).")
        return dataclasses.replace(self, **whole)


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
        self._compiled: dict[str, jax.stages.Compiled] = {}  # by the whole numbers of a setting, which may set sizes

    def _prepared(self, setting: Setting, start: np.ndarray, limits: Limits) -> Callable[[], End]:
        """A call that does nothing but run: it is compiled, and its inputs are on the device."""
        whole = {name: value for name, value in setting.items() if isinstance(value, int)}
        reals = jax.tree.map(lambda x: np.asarray(x, self.players.dtype), (setting, start, limits.tol))
        inputs = jax.device_put((*reals, np.int32(limits.max_steps)))

        def run(rates: Setting, start: jax.Array, tol: Any, max_steps: Any) -> End:
            w0 = self.players.unflatten(start)
            end = solve(self.game, self.build(**rates | whole), w0=w0, tol=tol, max_steps=max_steps, seed=None)
            return End(end.status, end.steps, end.evaluations, end.residual, self.players.flatten(end.w))

        if str(whole) not in self._compiled:
            began = time.perf_counter()
            self._compiled[str(whole)] = jax.jit(run).lower(*inputs).compile()
            self.compile_seconds = time.perf_counter() - began
        return functools.partial(self._compiled[str(whole)], *inputs)

    def __call__(self, setting: Setting, start: np.ndarray, limits: Limits) -> End:
        *numbers, w = self._prepared(setting, start, limits)()
        return End._make([*(number.item() for number in numbers), np.asarray(w, float)])

    def timer(self, setting: Setting, start: np.ndarray, limits: Limits) -> timeit.Timer:
        call = self._prepared(setting, start, limits)
        return timeit.Timer(lambda: call().w.block_until_ready())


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
        self.starts = self._draw_starts()
        self.implicit = Runner(game, functools.partial(implicit_for, game))

        self.first_residuals = np.array([self.implicit({}, start, Limits(0.0, 0)).residual for start in self.starts])
        unsolved = self.first_residuals[self.first_residuals > (options.tol or 0)]
        if not unsolved.size:
            raise ValueError(
                "Every start already meets the tolerance, so there is nothing to compare. "
                "Lower tol, use more starts, or give the game another w0."
            )
        self.first_residual = typical = float(np.median(unsolved))
        ends = [self.implicit({}, start, Limits(1e-9 * min(1, typical), SCOUT_STEPS)) for start in self.starts[:SCOUTS]]
        self.equilibria = [end.w for end in ends if end.residual <= 1e-4 * typical]  # stationary, but maybe not Nash
        self.units = self._measure_units()
        if options.budget:
            self.limits = Limits(options.tol or 0.0, options.budget, budget=options.budget)
        else:
            self.limits = Limits.checked(options.tol or self._default_tol(), options.max_steps)

    def _default_tol(self) -> float:
        reach = np.linalg.norm(self.equilibria or self.starts, axis=1).max()
        # With sets the residual is a difference of points, so it has their rounding too.
        rounding = self.players.epsilon * reach * max(self.units.gentle, self.problem.has_sets)
        exponent = math.log10(max(DEFAULT_TOL * min(1, self.first_residual), _ABOVE_ROUNDING * rounding))
        tol = float(f"1e{round(exponent)}")
        if self.first_residuals.max() <= tol:
            raise ValueError(
                f"The starts are as stationary as {self.players.dtype} can tell. "
                f"{'Use float64, or give' if has_float64() else 'Give'} the game another w0."
            )
        return tol

    def _variable_sizes(self) -> np.ndarray:
        """Each variable's start. One that starts at zero gets the largest of its player's, or else 1."""
        sizes = np.abs(self.flat.start)
        for rows in self.players.slices:
            sizes[rows] = np.where(sizes[rows] > 0, sizes[rows], sizes[rows].max(initial=0) or 1.0)
        return sizes

    def _draw_starts(self) -> np.ndarray:
        """The game's own start and random ones around it. A move is halved until the game is defined at its end."""

        def is_usable(x: np.ndarray) -> Any:
            return np.isfinite(self.flat.gradient(x)).all() and self.flat.problem.is_defined(self.players.unflatten(x))

        own = self.flat.start
        if not is_usable(own):
            raise ValueError("F or a loss is not finite at the game's start. Give it a w0 where they are.")
        random = np.random.RandomState(self.options.seed)  # NumPy keeps this generator's stream fixed
        starts = [own]
        while len(starts) < self.options.starts:
            move = _SPREAD * self.sizes * random.uniform(-1, 1, len(own))
            candidates = (self.flat.project(own + move / 2**halvings) for halvings in range(60))
            starts.append(next(filter(is_usable, candidates), own))
        return np.array(starts, self.players.dtype).astype(float)

    def _measure_units(self) -> Units:
        flat = FlatProblem(self.problem)  # the methods see the multipliers play too
        starts = self.starts[:SCOUTS]
        size = np.median(self.sizes)

        def padded(x: np.ndarray) -> np.ndarray:
            return np.pad(x, (0, flat.players.dimension - len(x)))  # with multipliers of zero

        def slopes(function: Callable[..., np.ndarray], points: Iterable[np.ndarray]) -> list[float]:
            return [slope for x in points if (slope := largest_slope(flat, function, padded(x))) > 0]

        at_starts = slopes(flat.gradient, starts)
        at_ends = slopes(flat.gradient, self.equilibria)
        steep = max(at_starts + at_ends, default=0.0)
        # Linear losses have no slope but for rounding, and then the length of F sets the pace.
        forces = np.linalg.norm([flat.gradient(padded(x)) for x in starts], axis=1)
        pace = np.median(forces / np.maximum(np.linalg.norm(starts, axis=1), size))
        if steep > flat.players.epsilon**0.5 * pace:
            gentle: Any = np.median(at_ends or at_starts)
        else:
            steep = gentle = pace or 1.0
        # In a corner of the sets the methods see the natural residual's slope of 1, however steep F is.
        gentle = min(gentle, np.median(slopes(flat.residual, self.equilibria) or gentle))
        # Rounded, so that another machine's rounding gives the same grids.
        return Units(*(float(f"{x:.2g}") for x in (steep, max(gentle, steep / _WIDEST), size)))
