"""`sweep` against `jit(vmap(while_loop))` over the plain formulas, a C loop and an earlier revision of itself.

Each contender runs in processes of its own, so that a first call is a true one. "sweep" has the default settings, so
its time includes the test of stationarity. The others stop at a plain threshold, and must agree with `sweep` at that.
"""

import argparse
import contextlib
import ctypes
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _timing import print_table, timed
from jax.flatten_util import ravel_pytree

import lrsga_jax as lrsga

JOBS = ("region", "sgd", "large")
PROCESSES, WARM_CALLS = 3, 2  # of each contender, and in each process
TOL, MAX_STEPS = 1e-6, 5000
PLAIN = f"sweep, tol={TOL}"


def paper_gradient(w: jax.Array) -> jax.Array:
    a, b, y, z = jnp.tanh(w)
    return w + jnp.array([y, 0.9 * z, -a + 0.8 * z, -0.9 * b - 0.8 * y])


def baseline(
    gradient: Callable[[jax.Array], jax.Array], owners: np.ndarray, max_steps: int = MAX_STEPS
) -> Callable[..., jax.Array]:
    """What a JAX user would write. Without `tau` it is gradient descent."""

    def run(w: jax.Array, rate: jax.Array, tau: jax.Array | None = None) -> jax.Array:
        ceiling = 1e8 * jnp.maximum(1, jnp.linalg.norm(gradient(w)))

        def goes_on(carry: Any) -> jax.Array:
            residual = jnp.linalg.norm(carry[2])
            return (carry[0] < max_steps) & (residual > TOL) & (residual <= ceiling)

        def step(carry: Any) -> Any:
            count, w, g, matrix = carry
            if tau is None:
                return count + 1, w - rate * g, gradient(w - rate * g), None
            mixed = matrix * (owners[:, None] != owners)
            s = -rate * (g - tau * (mixed - mixed.T) @ g / 2)
            new = gradient(w + s)
            return count + 1, w + s, new, matrix + jnp.outer(new - g - matrix @ s, s) / (s @ s)

        matrix = None if tau is None else jnp.zeros((len(w), len(w)))
        return jax.lax.while_loop(goes_on, step, (0, w, gradient(w), matrix))[0]

    return jax.jit(jax.vmap(run))


def c_loop(starts: np.ndarray, rates: np.ndarray, taus: np.ndarray) -> Callable[[], np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), f"{folder}/region.so"
        flags = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        region = ctypes.CDLL(library).region

    def run() -> np.ndarray:
        steps = np.empty(len(rates), np.intc)
        region(len(rates), rates.ctypes, taus.ctypes, starts.ctypes, ctypes.c_double(TOL), MAX_STEPS, steps.ctypes)
        return steps

    return run


def contender(job: str, code: str) -> Callable[[], Any]:
    """A call that gives the steps of all runs."""
    game, gradient, owners = lrsga.games.paper(), paper_gradient, np.array([0, 0, 1, 2])
    method, grid = lrsga.multi_lrsga, {"learning_rate": np.geomspace(1e-3, 2, 32), "tau": np.linspace(0, 4, 32)}
    if job == "sgd":
        method, grid = optax.sgd, {"learning_rate": np.geomspace(1e-3, 2, 1024)}
    elif job == "large":
        game, owners = lrsga.games.random_monotone(players=10, sizes=5), np.repeat(np.arange(10), 5)
        gradient = game.args[0].__matmul__
        grid = {"learning_rate": np.geomspace(1e-3, 2, 8), "tau": np.linspace(0, 4, 4)}
    flat, unravel = ravel_pytree(game.w0)
    starts = np.random.default_rng(0).uniform(-2, 2, (8, len(flat)))
    *values, index = (mesh.ravel() for mesh in np.meshgrid(*grid.values(), np.arange(8), indexing="ij"))
    tol = None if code == "sweep" else TOL
    options = {"starts": jax.vmap(unravel)(starts), "tol": tol, "max_steps": MAX_STEPS, "progress": False}
    if code == "C loop":
        return c_loop(starts[index], *values)
    if code in ("baseline", "nudged"):
        plain, moved = baseline(gradient, owners), starts if code == "baseline" else np.nextafter(starts, np.inf)
        return lambda: plain(moved[index], *values)
    return lambda: lrsga.sweep(game, method, grid, **options).steps.values.ravel()


def serve(job: str, code: str) -> None:
    """One timed call for each line of input."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    call = contender(job, code)
    for _ in sys.stdin:
        seconds, steps = timed(call)
        print(json.dumps([seconds, steps.tolist()]), flush=True)


def started(job: str, code: str, source: str | None = None) -> subprocess.Popen[str]:
    command, environment = [sys.executable, __file__, job, "--serve", code], {"PYTHONPATH": source} if source else {}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    )


def asked(process: Any) -> tuple[float, np.ndarray]:
    print(file=process.stdin, flush=True)
    seconds, steps = json.loads(process.stdout.readline())
    return seconds, np.array(steps)


def compare(job: str, codes: dict[str, str | None]) -> list[Any]:
    """`codes` has the folder of each contender's library, if that is not the installed one."""
    cold, warm, steps = {code: [] for code in codes}, {code: [] for code in codes}, {}
    for _ in range(PROCESSES):
        with contextlib.ExitStack() as stack:
            processes = {}
            for code, source in codes.items():
                processes[code] = stack.enter_context(started(job, code, source))
                seconds, steps[code] = asked(processes[code])
                cold[code].append(seconds)
            for code in [*codes] * WARM_CALLS:  # in turns, so that a noisy spell hits them all
                warm[code].append(asked(processes[code])[0])
    # Rounding decides some counts. Moving the starts by one spacing shows how many.
    with started(job, "nudged") as process:
        by_rounding = np.count_nonzero(asked(process)[1] != steps["baseline"])
    print(f"{job}: a nudge of the starts changes {by_rounding} of the baseline's {len(steps['sweep'])} step counts")

    def beside_sweep(times: dict[str, list[float]], code: str) -> str:
        ratio = statistics.median(np.divide(times[code], times["sweep"]))
        return f"{statistics.median(times[code]):.2f}" + f" ({ratio:.2f})" * (code != "sweep")

    rows = []
    for code in codes:
        equal = steps[code] == steps[PLAIN]
        # The test may send a run on past the threshold, but at these sizes nothing stops one before it.
        is_off = steps[code] < steps[PLAIN] if code == "sweep" else ~equal
        assert np.count_nonzero(is_off) <= 2 * by_rounding + 2, f"{code} disagrees with {PLAIN}"
        rows.append([job, code, beside_sweep(cold, code), beside_sweep(warm, code), f"{equal.mean():.1%}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS, help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--against", metavar="REVISION", help="a git revision of this library to race too")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    given, rows = parser.parse_args(), []
    if given.serve:
        return serve(given.jobs[0], given.serve)
    with tempfile.TemporaryDirectory() as folder:
        codes: dict[str, str | None] = {"baseline": None, "sweep": None, PLAIN: None}
        if given.against:
            root = Path(__file__).parents[1]
            subprocess.run(["git", "archive", "-o", f"{folder}/old.zip", given.against], cwd=root, check=True)
            shutil.unpack_archive(f"{folder}/old.zip", folder)
            codes[given.against] = folder
        for job in given.jobs:
            rows += compare(job, codes | ({"C loop": None} if job == "region" and shutil.which("cc") else {}))
    print_table(["job", "code", "cold, s (times sweep's)", "warm, s (times sweep's)", "same steps"], rows)


if __name__ == "__main__":
    main()
