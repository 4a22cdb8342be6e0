"""Check and time this library on whatever device JAX finds, in under eight minutes and with no network.

    python benchmarks/device.py --out device.md

It runs `lrsga check`, and then times each job beside what a JAX user would write. Every contender has a process of its
own, so that its first call is a true one: that time includes tracing and compiling, but not starting the device.
Each row is written as soon as it is known. A CPU gets small sizes, which show only that the script works.
"""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import region
import step
from _timing import timed
from jax.flatten_util import ravel_pytree

import lrsga_jax as lrsga
from lrsga_jax._game.game import sampled
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._sweep import plan

SECONDS = 450  # for everything
WARM_CALLS = 3
STEPS_A_CALL = 20  # of an optimizer, so that the time is the device's and not Python's

Call = Callable[[], Any]


def swept(form: str, game: lrsga.Game, method: Any, grid: dict[str, np.ndarray], **options: Any) -> Call:
    """`sweep` in the form that it chooses, or held to the plain or the fused one."""
    if form != "sweep":
        planned = plan.plan_tiling

        def plan_tiling(*args: Any) -> Any:
            return planned(*args)._replace(form=Form[form.upper()])

        plan.plan_tiling = plan_tiling
    return functools.partial(lrsga.sweep, game, method, grid, progress=False, **options)


def region_map(side: int, starts: int, max_steps: int, contender: str) -> Call:
    """The steps to convergence on the paper's game, over η, τ and random starts."""
    game = lrsga.games.paper()
    grid = {"learning_rate": np.geomspace(1e-3, 2, side), "tau": np.linspace(0, 4, side)}
    points = np.random.default_rng(0).uniform(-2, 2, (starts, 4))
    if contender == "baseline":
        run = region.baseline(region.paper_gradient, np.array([0, 0, 1, 2]), max_steps)
        rates, taus, index = (mesh.ravel() for mesh in np.meshgrid(*grid.values(), range(starts), indexing="ij"))
        return functools.partial(run, points[index], rates, taus)
    trees = jax.vmap(ravel_pytree(game.w0)[1])(points)
    sweep = swept(contender, game, lrsga.multi_lrsga, grid, starts=trees, tol=region.TOL, max_steps=max_steps)
    return lambda: sweep().steps.values.ravel()


def sampled_runs(seeds: int, steps: int, contender: str) -> Call:
    """The last points of MultiLRSGA on minibatches, over η and the seeds."""
    game = lrsga.games.finite_sum()
    rates = np.geomspace(1e-3, 0.05, 32)
    method = functools.partial(lrsga.multi_lrsga, tau=0.1, same_batch=True)
    if contender != "baseline":
        sweep = swept(contender, game, method, {"learning_rate": rates}, seeds=seeds, tol=0, max_steps=steps)
        return lambda: sweep().w.values.ravel()

    def run(rate: jax.Array, seed: jax.Array) -> jax.Array:
        optimizer = method(rate)

        def one_step(carry: Any) -> Any:
            count, w, state = carry
            gradient = sampled(game, jax.random.fold_in(jax.random.key(seed), count)).gradient
            updates, state = optimizer.update(gradient(w), state, w, gradient_fn=gradient)
            return count + 1, optax.apply_updates(w, updates), state

        _, w, _ = jax.lax.while_loop(lambda carry: carry[0] < steps, one_step, (0, game.w0, optimizer.init(game.w0)))
        return ravel_pytree(w)[0]

    meshes = np.meshgrid(rates, np.arange(seeds), indexing="ij")
    return functools.partial(jax.jit(jax.vmap(run)), *(mesh.ravel() for mesh in meshes))


def training(method: optax.GradientTransformation, variables: int) -> Call:
    """Training steps in float32. The start repeats a small one, so a run of that size checks the first call."""
    train = step.trainer(method, variables // 2, STEPS_A_CALL)
    return lambda: [part[: step.TILE] for part in train()]


def dense_steps(variables: int, contender: str) -> Call:
    if contender != "baseline":
        return training(lrsga.scale_by_multi_lrsga(1.0), variables if contender == "dense" else 2 * step.TILE)
    passes = jax.jit(lambda m: jax.lax.fori_loop(0, STEPS_A_CALL, lambda _, m: m * 1.0001 + 1, m), donate_argnums=0)
    matrix = jnp.zeros((variables, variables), jnp.float32)

    def call() -> None:
        nonlocal matrix
        matrix = passes(matrix).block_until_ready()

    return call


def limited_steps(variables: int, contender: str) -> Call:
    if contender == "baseline":
        return training(optax.scale_by_lbfgs(5), variables)
    return training(lrsga.scale_by_multi_lrsga(1.0, memory=5), variables if contender == "memory=5" else 2 * step.TILE)


def markets(games: int, contender: str) -> Call:
    """The outputs of four firms, whose costs differ from game to game. Some firms stay out."""
    costs = np.random.default_rng(0).uniform(0, 60, (games, 4))

    def solved(costs: jax.Array) -> jax.Array:
        return lrsga.solve(lrsga.Game(lambda q: (costs - 100 + q.sum()) * q, jnp.ones(4), bounds=(0, jnp.inf))).w

    def closed_form() -> np.ndarray:
        prices = (100 + np.sort(costs).cumsum(1)) / np.arange(2, 6)  # if the cheapest one, two, ... firms produce
        return np.maximum(prices.min(1, keepdims=True) - costs, 0)

    return closed_form if contender == "reference" else functools.partial(jax.jit(jax.vmap(solved)), costs)


class Job(NamedTuple):
    build: Callable[..., Call]  # from the sizes and a contender's name
    sizes: tuple[int, ...]
    small_sizes: tuple[int, ...]
    contenders: tuple[str, ...]
    reference: str = "baseline"  # whose result the others must equal
    tolerance: float = 1e-6
    share: float = 1.0  # of the numbers that must agree. Rounding decides the end of a chaotic run.


FORMS = ("baseline", "sweep", "plain", "fused")
JOBS = {
    "region": Job(region_map, (32, 8, 5000), (4, 2, 100), FORMS, share=0.97),
    "million": Job(region_map, (1024, 1, 5000), (16, 1, 100), FORMS, share=0.97),
    "million-short": Job(region_map, (32, 1024, 500), (4, 16, 50), ("baseline", "sweep"), share=0.97),
    "sampled": Job(sampled_runs, (256, 5000), (2, 50), ("baseline", "sweep")),
    "dense": Job(dense_steps, (4096,), (256,), ("baseline", "dense"), "reference", 1e-3),
    "limited": Job(limited_steps, (10**7,), (1024,), ("baseline", "memory=5"), "reference", 1e-3),
    "solve": Job(markets, (10_000,), (20,), ("vmap(solve)",), "reference", 1e-5),
}


def measure(name: str, contender: str, folder: Path) -> None:
    """In a contender's own process: leave its result and its times in the folder."""
    job = JOBS[name]
    platform = jax.default_backend()
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", platform != "tpu")
    jax.config.update("jax_default_matmul_precision", "highest")
    jnp.zeros(1).block_until_ready()
    sizes = job.small_sizes if platform == "cpu" else job.sizes
    call = job.build(*sizes, contender)
    cold, result = timed(call)
    result = np.array(result, float).ravel()
    warm = statistics.median(timed(call)[0] for _ in range(WARM_CALLS))
    if job.reference == "reference":
        np.save(folder / f"{name} reference.npy", np.array(job.build(*sizes, "reference")(), float).ravel())
    np.save(folder / f"{name} {contender}.npy", result)
    (folder / f"{name} {contender}.json").write_text(json.dumps([cold, warm]))


def row_of(name: str, contender: str, folder: Path) -> tuple[list[str], bool]:
    """The cells of a contender that has been measured, and whether its result is right."""
    job = JOBS[name]
    times = np.array(json.loads((folder / f"{name} {contender}.json").read_text()))
    cells = [f"{seconds:.3g}" for seconds in times]
    if contender == "baseline":
        return [*cells, "", "", ""], True
    ratios = ["", ""]
    if "baseline" in job.contenders:
        ratios = [f"{ratio:.2f}" for ratio in json.loads((folder / f"{name} baseline.json").read_text()) / times]
    found, expected = (np.load(folder / f"{name} {one}.npy") for one in (contender, job.reference))
    share = np.isclose(found, expected, rtol=0, atol=job.tolerance).mean()
    return [*cells, *ratios, f"{share:.1%}"], share >= job.share


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", default=["check", *JOBS], help=f"any of check, {', '.join(JOBS)}")
    parser.add_argument("--out", type=Path, default=Path("device.md"), help="the file for the results")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.jobs[0], options.measure[0], Path(options.measure[1]))
    if unknown := [name for name in options.jobs if name not in ("check", *JOBS)]:
        parser.error(f"unknown job {unknown[0]!r}")
    deadline = time.monotonic() + SECONDS

    def child(*arguments: str) -> subprocess.CompletedProcess[str]:
        environment = os.environ | {"LRSGA_NO_CACHE": "1"}
        timeout = deadline - time.monotonic()
        return subprocess.run(
            [sys.executable, *arguments], env=environment, timeout=timeout, capture_output=True, text=True, check=True
        )

    def write(line: str) -> None:
        print(line, flush=True)
        with options.out.open("a", encoding="utf-8") as file:
            print(line, file=file)

    failed = []
    if "check" in options.jobs:
        try:
            write(f"```\n{child('-m', 'lrsga_jax', 'check').stdout}```\n")
        except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
            write(f"```\n{error.stdout}\n{error.stderr}\n```\n")
            failed.append("check")
    write("| job | code | cold, s | warm, s | times as fast, cold | times as fast, warm | equal results |")
    write("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name in options.jobs if name in JOBS):
            for contender in JOBS[name].contenders:
                try:
                    child(__file__, name, "--measure", contender, folder)
                    cells, is_right = row_of(name, contender, Path(folder))
                except (subprocess.CalledProcessError, subprocess.TimeoutExpired, FileNotFoundError) as error:
                    print(getattr(error, "stderr", error), file=sys.stderr)
                    cells = [f"failed: {type(error).__name__}"]
                    is_right = False
                write("| " + " | ".join([name, contender, *cells]) + " |")
                if not is_right:
                    failed.append(f"{name} ({contender})")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
