"""Several methods on one game, each tuned with the same budget from the same starts."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lrsga_jax._common.checks import MOST_STEPS, whole_number
from lrsga_jax._compare.conditions import Conditions, lay_out
from lrsga_jax._compare.ends import Ends
from lrsga_jax._compare.entry import Entry
from lrsga_jax._compare.methods import Method
from lrsga_jax._compare.runner import Runner
from lrsga_jax._compare.tuning import enter
from lrsga_jax._game.game import Game

_ROUNDS, _TIMING_SECONDS = 9, 3.0
_MOST_SETTINGS, _MOST_STARTS = 256**2, 10_000


@dataclasses.dataclass(frozen=True)
class Budget:
    starts: int = 8
    seed: int = 0
    settings: int = 256
    tol: float | None = None  # None follows the game's scale and precision
    max_steps: int = 2000

    def __post_init__(self) -> None:
        whole_number(self.starts, "--starts", 1, _MOST_STARTS)
        whole_number(self.seed, "--seed", 0, 2**32 - 1)
        whole_number(self.max_steps, "--max-steps", 1, MOST_STEPS)
        side = math.isqrt(whole_number(self.settings, "--settings", 4, _MOST_SETTINGS))
        if side**2 != self.settings:
            raise ValueError(
                "--settings must be a square, so that a method with two rates gets as many as a method with one. "
                f"Use {side**2} or {(side + 1) ** 2}."
            )
        if self.tol is not None and not 0 < self.tol < math.inf:
            raise ValueError(f"--tol must be a finite number above 0, but got {self.tol}.")


@dataclasses.dataclass(frozen=True)
class Comparison:
    budget: Budget
    conditions: Conditions
    entries: list[Entry]


def compare(
    game: Game,
    methods: Sequence[Method],
    budget: Budget,
    folder: Path | None = None,
    tell: Callable[[str], object] = lambda text: None,
    explain: Callable[[Exception], str] = str,
) -> Comparison:
    """Sweeps are kept in `folder`. `tell` hears of the progress, and `explain` words the error of a method."""
    tell("Measuring the game's scale")
    conditions = lay_out(game, budget.starts, budget.seed, budget.tol, budget.max_steps)
    known_ends, entries, finished = Ends(conditions), [], []
    for number, method in enumerate(methods, 1):
        work = f"{budget.settings} settings" if method.ranges else "untuned"
        tell(f"[{number}/{len(methods)}] {method.name}: {work}")
        try:
            entry, runner = enter(method, conditions, known_ends, budget.settings, folder)
            finished.append((entry, runner))
        except OSError:  # the disk's fault, and not the method's
            raise
        except Exception as error:
            entry = Entry(method, explain(error))
            tell(f"{method.name} failed: {entry.error}")
        entries.append(entry)
    _compare_ends(entries, known_ends, budget.starts)
    tell("Timing")
    _race(finished, conditions)
    return Comparison(budget, conditions, entries)


def _compare_ends(entries: list[Entry], known_ends: Ends, starts: int) -> None:
    """Count against a method each start from which another equilibrium than its own is at least as common."""
    for start in range(starts):
        groups: list[list[Entry]] = []
        for entry in (entry for entry in entries if start in entry.solved):
            alike = (group for group in groups if known_ends.are_same(entry.ends[start].w, group[0].ends[start].w))
            if (group := next(alike, None)) is None:
                groups.append([entry])
            else:
                group.append(entry)
        for group in groups:
            for entry in group:
                entry.elsewhere += any(len(other) >= len(group) for other in groups if other is not group)


def _race(finished: list[tuple[Entry, Runner]], conditions: Conditions) -> None:
    """The methods take turns, so that a busy spell of the machine hits them all."""
    racing, began = [pair for pair in finished if pair[0].solved], time.perf_counter()
    rounds: list[list[list[float]]] = []
    while len(rounds) < _ROUNDS and (not rounds or time.perf_counter() - began < _TIMING_SECONDS):
        rounds.append(
            [
                [runner.seconds(e.setting, conditions.starts[i], conditions.limits) for i in e.solved]
                for e, runner in racing
            ]
        )
    for (entry, _), times in zip(racing, zip(*rounds, strict=True), strict=True):
        entry.seconds = float(np.median(np.min(times, 0)))
