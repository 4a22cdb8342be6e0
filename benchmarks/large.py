"""`solve(game)` on large games with many constraints, beside NashOpt, Optimistix and `implicit_lrsga`, in float64.

Each entry is a first call in a fresh process, so it counts tracing, compilation and the search for the pattern, and not
the imports. An answer is right if the problem's own check, in NumPy and SciPy, finds an error below 1e-5. A solver that
fails at one size is not tried at the next.

NashOpt gets its general solver for the variational equilibrium, with its default method and with lm. Optimistix gets
the natural residual of the KKT conditions, for Newton's method and for Levenberg and Marquardt's.
"""

import argparse
import functools
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from _problems.large import Large, roads, storage, trajectories
from _timing import print_table

import lrsga_jax as lrsga
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve.choice import implicit_for

Answer = tuple[np.ndarray, np.ndarray]  # the strategies, and the flat multipliers with the inequalities' first

RIGHT = 1e-5
MOST_BYTES = 8e9
OURS = "solve(game)"
GAMES: dict[str, tuple[Callable[[int], Large], tuple[int, ...]]] = {
    "trajectories": (trajectories, (31, 310, 3100)),
    "roads": (roads, (8, 23, 71)),
    "storage": (storage, (64, 640, 6400)),
}


def ours(problem: Large, is_implicit: bool = False) -> Answer:
    game = problem.game()
    solution = lrsga.solve(game, implicit_for(game) if is_implicit else None)
    return np.asarray(solution.w), np.concatenate([np.ravel(part) for part in jax.tree.leaves(solution.multipliers)])


def with_optimistix(method: str, problem: Large) -> Answer:
    import optimistix

    view = Problem.of(problem.game())
    size, count = problem.start.size, view.constraints.count

    def point(x: jax.Array) -> jax.Array:
        return view.join(x[:size].reshape(problem.start.shape), x[size:])

    def residual(x: jax.Array, _: None) -> jax.Array:
        return view.residual(point(x), view.gradient(point(x))).ravel()[: size + count]

    start, solver = np.r_[problem.start.ravel(), np.zeros(count)], getattr(optimistix, method)(rtol=1e-9, atol=1e-9)
    x = np.asarray(optimistix.root_find(residual, solver, jnp.asarray(start), max_steps=1000, throw=False).value)
    return x[:size].reshape(problem.start.shape), x[size:] / np.asarray(view.scales)


def with_nashopt(method: str | None, problem: Large) -> Answer:
    from nashopt import GNEP

    shape, (inequalities, equalities) = problem.start.shape, counts(problem)

    def flat(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
        return lambda x: function(x.reshape(shape)).ravel()

    limits = {"lb": problem.lower.ravel(), "ub": problem.upper.ravel(), "h": flat(problem.equalities), "nh": equalities}
    if problem.inequalities:
        limits |= {"g": flat(problem.inequalities), "ng": inequalities}
    losses = [lambda x, i=i: flat(problem.losses)(x)[i] for i in range(shape[0])]
    game = GNEP([problem.start[0].size] * shape[0], losses, variational=True, **limits)
    found = game.solve(problem.start.ravel(), max_nfev=10_000, solver=method, verbose=0)
    # A player's multipliers are those of the inequalities, of their bounds, and of the equalities.
    return found.x.reshape(shape), np.r_[found.lam[0][:inequalities], found.lam[0][-equalities:]]


SOLVERS: dict[str, Callable[[Large], Answer]] = {
    OURS: ours,
    "implicit_lrsga": functools.partial(ours, is_implicit=True),
    "NashOpt default": functools.partial(with_nashopt, None),
    "NashOpt lm": functools.partial(with_nashopt, "lm"),
    "Optimistix Newton": functools.partial(with_optimistix, "Newton"),
    "Optimistix LM": functools.partial(with_optimistix, "LevenbergMarquardt"),
}


def counts(problem: Large) -> tuple[int, int]:
    inequalities, equalities = (
        jax.eval_shape(function, problem.start).size if function else 0
        for function in (problem.inequalities, problem.equalities)
    )
    return inequalities, equalities


def measure(game: str, size: int, solver: str, calls: int) -> None:
    """In a process of its own. The first line says that the clock has started, and the second that it has stopped."""
    problem, process = GAMES[game][0](size), psutil.Process()
    if solver.startswith(("NashOpt", "Optimistix")):
        __import__(solver.split()[0].lower())
    jnp.zeros(1).block_until_ready()
    idle, seconds = process.memory_info().rss, []
    print(flush=True)
    for _ in range(calls):
        began = time.perf_counter()
        answer = SOLVERS[solver](problem)
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    error = problem.error(*answer) if np.isfinite(answer[0]).all() else np.inf
    print(json.dumps({"seconds": seconds, "megabytes": (peak - idle) / 1e6, "error": float(error)}))


def entry(game: str, size: int, solver: str, cap: float, calls: int) -> dict | str:
    """The measurements, or why there are none."""
    command = [sys.executable, __file__, "--one", game, str(size), solver, str(calls)]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        child.stdout.readline()
        deadline = time.perf_counter() + cap * calls
        while child.poll() is None:
            if child.memory_info().rss > MOST_BYTES or time.perf_counter() > deadline:
                reason = "memory" if child.memory_info().rss > MOST_BYTES else f"over {cap:g}"
                child.kill()
                return reason
            time.sleep(0.1)
        lines = child.stdout.readlines()
    if child.returncode:
        return "failed"
    found = json.loads(lines[-1])
    return found if found["error"] < RIGHT else "wrong"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--games", nargs="+", choices=GAMES, default=list(GAMES))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--sizes", nargs="+", type=int, choices=range(3), default=range(3), help="0 is the smallest")
    parser.add_argument("--cap", type=float, default=300, help="seconds for a call")
    parser.add_argument("--calls", type=int, default=1, help="the later ones show the time without compilation")
    parser.add_argument("--one", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one:
        game, size, solver, calls = options.one
        return measure(game, int(size), solver, int(calls))

    def rows(game: str, solver: str) -> Iterator[tuple]:
        build, sizes = GAMES[game]
        for size in (sizes[place] for place in options.sizes):
            problem, found = build(size), entry(game, size, solver, options.cap, options.calls)
            names = game, problem.start.size + sum(counts(problem)), solver
            if isinstance(found, str):
                yield *names, found, "", "", ""
                return
            first, *later = (f"{seconds:.2f}" for seconds in found["seconds"])
            yield *names, first, later[-1] if later else "", f"{found['megabytes']:.0f}", f"{found['error']:.0e}"

    header = "game", "unknowns", "solver", "first call, s", "last call, s", "added memory, MB", "error"
    print_table(header, [])
    for game in options.games:
        for solver in options.solvers:
            for row in rows(game, solver):
                print("| " + " | ".join(map(str, row)) + " |", flush=True)


if __name__ == "__main__":
    main()
