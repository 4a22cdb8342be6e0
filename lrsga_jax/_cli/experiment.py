"""The paper's experiment, its spread over seeds, and the convergence region around it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from lrsga_jax import games
from lrsga_jax._analysis.diagnose import Diagnosis, diagnose
from lrsga_jax._optimizers.dense import random_mixed_blocks
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve import solve
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._sweep.run import sweep

RATES = {"learning_rate": 1e-3, "tau": 1.0}
SETTINGS: dict[str, Any] = {
    **RATES,
    "tol": 1e-6,
    "max_steps": 20_000,
    "record_every": 10,
    "seed_count": 20,
    "mixed_blocks": "standard normal, from jax.random.key(seed)",
    "region": {"learning_rate": np.geomspace(5e-4, 4, 64), "tau": np.linspace(0, 4, 41)},
}
OURS, BASELINE = "MultiLRSGA", "gradient descent"


class Experiment(NamedTuple):
    runs: dict[str, Solution]
    seeds: Any  # sweeps
    region: Any
    theory: Diagnosis

    def summary(self) -> list[dict[str, Any]]:
        def row(method: str, setting: str, runs: Any, learning_rate: float, tau: float) -> dict[str, Any]:
            ends = zip(np.ravel(runs.status), np.ravel(runs.steps), strict=True)
            steps = [int(count) if status == Status.CONVERGED else None for status, count in ends]
            return {"method": method, "setting": setting, "learning_rate": learning_rate, "tau": tau, "steps": steps}

        def best(method: str, region: Any) -> dict[str, Any]:
            cell = region.isel(region.steps.where(region.status == Status.CONVERGED, np.inf).argmin(...))
            return row(method, "best on the grid", cell, float(cell.learning_rate), float(cell.tau))

        seeds = self.seeds.seed.values
        return [
            row(BASELINE, "paper", self.runs[BASELINE], RATES["learning_rate"], 0.0),
            row(OURS, f"paper, seed {seeds[0]}", self.runs[OURS], **RATES),
            row(OURS, f"paper, {len(seeds)} seeds", self.seeds, **RATES),
            best(BASELINE, self.region.sel(tau=[0.0])),
            best(OURS, self.region),
        ]


def run(seed: int) -> Experiment:
    game = games.paper()
    limits = {key: SETTINGS[key] for key in ("tol", "max_steps")}

    def method(learning_rate: Any = RATES["learning_rate"], tau: Any = RATES["tau"], seed: Any = seed) -> Any:
        return multi_lrsga(learning_rate, tau, initial_matrix=random_mixed_blocks(jax.random.key(seed), game.w0))

    optimizers = {OURS: method(), BASELINE: optax.sgd(RATES["learning_rate"])}
    theory = diagnose(game, optax.tree.zeros_like(game.w0))
    assert theory._frozen_map is not None
    return Experiment(
        {name: solve(game, one, record_every=SETTINGS["record_every"], **limits) for name, one in optimizers.items()},
        sweep(game, method, {"seed": seed + np.arange(SETTINGS["seed_count"])}, **limits),
        sweep(game, method, SETTINGS["region"], **limits),
        # Two figures draw the same boundaries.
        dataclasses.replace(theory, _frozen_map=functools.cache(theory._frozen_map)),
    )
