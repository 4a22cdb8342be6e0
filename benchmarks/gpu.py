"""The very program and batch that `sweep` would choose on an A100, compiled for it beside `jit(vmap(scan))`.

Nothing runs on a GPU. The runs' lengths, from which the steps in sequence follow, come from a sweep on the CPU.
"""

import argparse
import dataclasses
import functools
import json
import math
import time
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import _a100
import jax
import numpy as np
import optax
from _timing import print_table

import lrsga_jax as lrsga
from lrsga_jax._game.game import sampled
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve.solver import REVIEW_EVERY, Limits
from lrsga_jax._sweep import engine, kernel, plan
from lrsga_jax._sweep.job import Job, build_job
from lrsga_jax._sweep.request import Request, checked_axes

_SAMPLED_STARTS = 8  # whose runs stand for those of all the starts
GRID = {"learning_rate": np.geomspace(1e-3, 2, 32), "tau": np.linspace(0, 4, 32)}
SMALL_GRID = {"learning_rate": np.geomspace(1e-3, 2, 8), "tau": np.linspace(0, 4, 4)}


class Case(NamedTuple):
    game: Callable[[], lrsga.Game]
    grid: dict[str, np.ndarray] = GRID
    starts: int = 8
    max_steps: int = 5000
    method: Callable[..., Any] = lrsga.multi_lrsga


def bounded() -> lrsga.Game:
    paper = lrsga.games.paper()
    return lrsga.Game(gradient=paper.gradient, w0=paper.w0, bounds=(-0.5, 2))


CASES = {
    "region": Case(lrsga.games.paper),
    "million": Case(lrsga.games.paper, starts=1024),
    "sampled": Case(
        lrsga.games.finite_sum, SMALL_GRID, 256, 500, functools.partial(lrsga.multi_lrsga, same_batch=True)
    ),
    "bounds": Case(bounded, starts=1024),
    "d = 50": Case(lambda: lrsga.games.random_monotone(players=10, sizes=5), SMALL_GRID),
}


def job_of(case: Case, **more: Any) -> Job:
    game = case.game()
    players = Problem.of(game).players
    starts = players.unflatten(np.random.default_rng(0).uniform(-2, 2, (case.starts, players.dimension)))
    return build_job(Request(game, case.method, checked_axes(case.grid), Limits(1e-6, case.max_steps), starts, **more))


def compiled_sweep(job: Job) -> tuple[kernel.Tiling, _a100.Module, float]:
    """The tiling that fits the device, its program, and the seconds to trace and compile that."""
    began = time.perf_counter()
    [variant] = job.variants
    tiling = kernel.suited(variant, plan.plan_tiling(job, "gpu"))
    variant = dataclasses.replace(variant, runner=_a100.placed(variant.runner))
    room = plan.Room(types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": _a100.MEMORY}))
    while True:
        program = kernel.traced(variant, tiling).lower().compile()
        if (excess := room.excess(tiling.lanes, plan.Footprint.of(program))) <= 1:
            return tiling, _a100.Module(program.as_text()), time.perf_counter() - began
        tiling = plan.narrowed(tiling, excess)


def steps_in_sequence(job: Job, tiling: kernel.Tiling) -> int:
    """The engine's queues, and the kernel's refills, played through on the runs' true lengths."""
    few = dataclasses.replace(job, starts=job.starts[:_SAMPLED_STARTS])
    steps = engine.run_all(few)["steps"].take(np.arange(len(job.starts)) % _SAMPLED_STARTS, len(job.axes))
    bursts = -(-steps.ravel() // REVIEW_EVERY)
    idle, total = tiling.lanes if job.seeds is not None else 1 + tiling.lanes // kernel.IDLE_SHARE, 0
    for first in range(0, len(bursts), tiling.queue):
        (queue,) = plan.dealt(bursts[first : first + tiling.queue], tiling, 1, 1)
        ends, waiting = queue[: tiling.lanes], queue[tiling.lanes :]
        while len(waiting):
            now = np.sort(ends)[min(idle, len(ends)) - 1]
            fresh, waiting = np.split(waiting, [np.count_nonzero(ends <= now)])
            ends = np.concatenate([ends[ends > now], now + fresh])
        total += int(ends.max())
    return total * REVIEW_EVERY


def of_sweep(job: Job) -> dict[str, Any]:
    tiling, module, seconds = compiled_sweep(job)
    burst = module.turn(module.main_loop(module.main_loop()))
    form = tiling.form.name.lower()
    return figures(
        form, tiling.lanes, _a100.Cost().plus(burst, 1 / REVIEW_EVERY), steps_in_sequence(job, tiling), seconds
    )


def of_baseline(case: Case, job: Job) -> dict[str, Any]:
    """The same optimizer for all the steps, with no stopping rule and no residual."""
    game, runs = job.game, math.prod(job.shape)
    problem = Problem.of(game)

    def run(point: dict[str, jax.Array], start: jax.Array, key: jax.Array) -> jax.Array:
        optimizer, w = case.method(**point), problem.players.unflatten(start)

        def step(carry: tuple[Any, Any], count: jax.Array) -> tuple[tuple[Any, Any], None]:
            w, state = carry
            played = game if job.seeds is None else sampled(game, jax.random.fold_in(jax.random.key(key), count))
            updates, state = optimizer.update(
                problem.residual(w, played.gradient(w)), state, w, gradient_fn=played.gradient
            )
            return (problem.project(optax.apply_updates(w, updates)), state), None

        return jax.lax.scan(step, (w, optimizer.init(w)), np.arange(case.max_steps, dtype=np.uint32))[0][0]

    began, point = time.perf_counter(), {name: np.zeros(runs) for name in case.grid}
    inputs = _a100.placed((point, np.zeros((runs, job.players.dimension)), np.zeros(runs, np.uint32)))
    module = _a100.Module(jax.jit(jax.vmap(run)).lower(*inputs).compile().as_text())
    return figures(
        "jit(vmap(scan))", runs, module.body(module.main_loop()), case.max_steps, time.perf_counter() - began
    )


def figures(form: str, batch: int, step: _a100.Cost, steps: int, seconds: float) -> dict[str, Any]:
    return {
        "form": form,
        "batch": batch,
        "kernels_per_step": round(step.kernels, 2),
        "bytes_per_run_step": round(step.bytes / batch),
        "waits_per_step": round(step.waits, 3),
        "sequential_steps": steps,
        "compile_seconds": round(seconds, 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--json", action="store_true")
    options, found = parser.parse_args(), {}
    if unknown := [name for name in options.jobs if name not in CASES]:
        parser.error(f"unknown job {unknown[0]!r}")
    jax.config.update("jax_enable_x64", True)
    jax.jit(jax.numpy.sin).lower(_a100.placed(np.ones(2))).compile()  # the compiler's own start is nobody's time
    for name in options.jobs:
        job = job_of(CASES[name])
        found[name] = of_sweep(job) | {"baseline": of_baseline(CASES[name], job)}
    if options.json:
        print(json.dumps(found, indent=2))
        return
    keys = [key for key in next(iter(found.values())) if key != "baseline"]
    rows = ([name, *(one[key] for key in keys)] for name, ours in found.items() for one in (ours, ours["baseline"]))
    print_table(["job, compiled for an A100", *(key.replace("_", " ") for key in keys)], rows)


if __name__ == "__main__":
    main()
