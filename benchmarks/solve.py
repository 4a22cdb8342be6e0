"""`solve(game)` beside NashOpt, Optimistix and SciPy, in float64, with every answer checked independently.

Optimistix and SciPy get the natural residual w − P(w − F(w)) and its exact Jacobian. NashOpt gets its general solver,
`GNEP`, and not those for linear-quadratic games. A Jacobian counts as d evaluations of F, and a product with it as one.
"""

import argparse
import functools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.linalg
import scipy.optimize
from _problems import PROBLEMS, Problem, Sets
from _problems.common import fixed_point, flat, is_near, with_known
from _timing import Timing, print_table, race, timed
from jax.flatten_util import ravel_pytree
from nashopt.nonlinear import gnep_base

import lrsga_jax as lrsga

TOL = 1e-6  # Optimistix has no default, so it gets ours. SciPy and NashOpt keep theirs, which are tighter.
MAX_STEPS, MAX_CALLS, MAX_SECONDS = 256, 2000, 5.0  # The first bounds Optimistix, and the others SciPy and NashOpt.
OURS, BATCH = "lrsga.solve", 10_000

Run = Callable[[lrsga.Game], tuple[Any, Any]]  # gives the point and the evaluations of F


def ours(_: Sets | None) -> Run:
    @jax.jit  # with the same two results as the rivals' code, since each further array costs a few microseconds
    def run(game: lrsga.Game) -> tuple[Any, Any]:
        solution = lrsga.solve(game)
        return ravel_pytree(solution.w)[0], solution.evaluations

    return run


def flat_gradient(x: jax.Array, game: lrsga.Game) -> jax.Array:
    return ravel_pytree(game.gradient(ravel_pytree(game.w0)[1](x)))[0]


def residual(sets: Sets | None, x: jax.Array, game: lrsga.Game) -> jax.Array:
    return flat_gradient(x, game) if sets is None else x - sets.project(x - flat_gradient(x, game))


def with_optimistix(method: type, sets: Sets | None) -> Run:
    """Newton with its optional bounds, and Levenberg–Marquardt in place of Dogleg, solve fewer of the large games."""
    is_newton = method is optimistix.Newton
    # On simplices the Jacobian is often singular, which the default LU cannot take.
    solver = method(TOL, TOL, linear_solver=lineax.SVD()) if sets and sets.sizes and not is_newton else method(TOL, TOL)

    @jax.jit
    def run(game: lrsga.Game) -> tuple[Any, Any]:
        start, function = ravel_pytree(game.w0)[0], functools.partial(residual, sets)
        found = optimistix.root_find(function, solver, start, game, max_steps=MAX_STEPS, throw=False)
        steps = found.stats["num_steps"]
        # A rejected step needs no new Jacobian.
        return found.value, steps + len(start) * (steps if is_newton else found.state[0].num_accepted_steps)

    return run


def bounded_root(function: Any, start: Any, jac: Any, **options: Any) -> scipy.optimize.OptimizeResult:
    """SciPy's `root`, with a deadline. It also stops on the residual, as relative tests pass late at a root of 0."""
    deadline = time.perf_counter() + MAX_SECONDS
    seen: dict[Any, dict[bytes, np.ndarray]] = {function: {}, jac: {}}

    def call(which: Any, x: np.ndarray) -> np.ndarray:
        if time.perf_counter() > deadline:
            raise TimeoutError
        # SciPy repeats calls to check shapes, which should cost it nothing.
        if (key := x.tobytes()) not in seen[which]:
            seen[which][key] = np.asarray(which(x))
        if which is function and np.abs(seen[which][key]).max() <= 1e-12:
            raise StopIteration(x.copy())
        return seen[which][key].copy()

    try:
        x = scipy.optimize.root(functools.partial(call, function), start, jac=functools.partial(call, jac), **options).x
    except StopIteration as stop:
        x = stop.value
    values = seen[function]
    return scipy.optimize.OptimizeResult(
        x=x, fun=values.get(x.tobytes(), np.nan), nfev=len(values), njev=len(seen[jac])
    )


def with_scipy(method: str, sets: Sets | None) -> Run:
    options = {"maxfev" if method == "hybr" else "maxiter": MAX_CALLS}

    # Plain leaves cost less a call than a Game does.
    @functools.cache
    def compiled(structure: Any) -> tuple[Any, Any]:
        def function(x: jax.Array, *leaves: jax.Array) -> jax.Array:
            return residual(sets, x, jax.tree.unflatten(structure, leaves))

        return jax.jit(function), jax.jit(jax.jacfwd(function))

    def run(game: lrsga.Game) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(game)
        function, jacobian = compiled(structure)
        found = bounded_root(
            lambda x: function(x, *leaves),
            flat(game.w0),
            lambda x: jacobian(x, *leaves),
            method=method,
            options=options,
        )
        return found.x, found.nfev + len(found.x) * found.njev

    return run


def as_gnep(game: lrsga.Game, sets: Sets | None) -> gnep_base.GNEP:
    """The game as one agent whose loss has the slope F.

    That gives the KKT equations of one agent a player, in another order. It also states the games that come as F
    alone, and spares NashOpt from compiling a function for each player.
    """
    loss = jax.custom_jvp(lambda x: jnp.zeros(()))
    loss.defjvp(lambda x, tangent: (jnp.zeros(()), flat_gradient(x[0], game) @ tangent[0]))
    d, limits = len(flat(game.w0)), {}
    if sets:
        limits |= {"lb": np.full(d, sets.lower), "ub": np.full(d, sets.upper)}
    if sets and sets.sizes:
        limits |= {"Aeq": scipy.linalg.block_diag(*map(np.ones, sets.sizes)), "beq": np.array(sets.totals)}
    return gnep_base.GNEP([d], [loss], **limits)


def with_nashopt(method: str, sets: Sets | None) -> Run:
    # NashOpt compiles in every solve. A warm run repeats only its call of SciPy, on what it compiled.
    calls: dict[lrsga.Game, Any] = {}

    def run(game: lrsga.Game) -> tuple[Any, Any]:
        start, results = flat(game.w0), []

        def recording_root(*args: Any, **options: Any) -> scipy.optimize.OptimizeResult:
            calls[game] = functools.partial(bounded_root, *args, **options)
            results.append(calls[game]())
            return results[0]

        if game in calls:
            results.append(calls[game]())
        else:
            with mock.patch.object(gnep_base, "root", recording_root):
                try:
                    as_gnep(game, sets).solve(start, max_nfev=MAX_CALLS, solver=method, verbose=0)
                except RuntimeError as error:  # It wraps whatever SciPy raises.
                    raise error.__cause__ or error from None
        return results[0].x[: len(start)], results[0].nfev + len(start) * results[0].njev

    return run


SOLVERS: dict[str, Callable[[Sets | None], Run]] = {
    OURS: ours,
    "NashOpt hybr": functools.partial(with_nashopt, "hybr"),  # its default for these games
    "NashOpt lm": functools.partial(with_nashopt, "lm"),
    "Optimistix Newton": functools.partial(with_optimistix, optimistix.Newton),
    "Optimistix Dogleg": functools.partial(with_optimistix, optimistix.Dogleg),
    "SciPy hybr": functools.partial(with_scipy, "hybr"),
    "SciPy lm": functools.partial(with_scipy, "lm"),
}
# The others cannot be vmapped, so they loop over this many games. NashOpt compiles for each, which is not timed.
SAMPLES = {"NashOpt hybr": 10, "NashOpt lm": 10, "SciPy hybr": 300, "SciPy lm": 300}


def catalogue() -> dict[str, Callable[[], Problem]]:
    def documented(name: str, *points: Any, sets: Sets | None = None) -> Problem:
        game = getattr(lrsga.games, name)()
        return with_known(game, *(points or [np.zeros_like(flat(game.w0))]), sets=sets)

    at_zero = "paper", "bilinear", "four_player", "dirac_gan", "random_monotone", "ring"
    x, y = 0.8163, 1.0896
    others = {
        "several_equilibria": ([(x, y), (-y, x), (-x, -y), (y, -x)], None),
        "cournot": ([(36.9325, 41.8181, 43.7066, 42.6592, 39.1790)], Sets(lower=0.0)),
        "matrix_game": ([[1 / 2] * 4], Sets.simplices([2, 2])),
        "rock_paper_scissors": ([[1 / 3] * 6], Sets.simplices([3, 3])),
        "unused_action": ([[0, 1 / 3, 1 / 3, 1 / 3] * 2], Sets.simplices([4, 4])),
    }
    return {name: functools.partial(documented, name) for name in at_zero} | {
        name: functools.partial(documented, name, *points, sets=sets) for name, (points, sets) in others.items()
    }


class Entry(NamedTuple):
    cold: float
    evaluations: int | None  # None if the answer is not right
    warm: list[float]
    timed_out: bool = False

    def __str__(self) -> str:
        if self.evaluations is None:
            return f"> {MAX_SECONDS:g} s" if self.timed_out else "–"
        milliseconds = 1e3 * statistics.median(self.warm)
        return f"{self.evaluations} / {milliseconds:.3g}"


def first_attempt(run: Run, problem: Problem) -> Entry:
    began = time.perf_counter()
    try:
        cold, (w, evaluations) = timed(lambda: run(problem.game))
    except TimeoutError:
        return Entry(time.perf_counter() - began, None, [], timed_out=True)
    # A root finder may end just outside the sets.
    x = problem.sets.project(flat(w)) if problem.sets else w
    return Entry(cold, int(evaluations) if problem.is_right(x) else None, [])


def contest(problem: Problem, solvers: list[str]) -> dict[str, Entry]:
    runs = {name: SOLVERS[name](problem.sets) for name in solvers}
    entries = {name: first_attempt(run, problem) for name, run in runs.items()}
    # In turns, so that a noisy spell hits them all. A slow solver gets fewer turns.
    for _ in range(25):
        for name, entry in entries.items():
            if entry.evaluations is not None and sum(entry.warm) < 0.2:
                try:
                    entry.warm.append(timed(functools.partial(runs[name], problem.game))[0])
                except TimeoutError:
                    entry.warm.append(MAX_SECONDS)
    return entries


def compare_games(problems: dict[str, Callable[[], Problem]], solvers: list[str]) -> None:
    rows, results, winners = [], [], []
    for title, build in problems.items():
        problem = build()
        assert problem.is_right(problem.reference) and not problem.is_right(problem.game.w0), title
        entries = contest(problem, solvers)
        warm = {name: statistics.median(entry.warm) for name, entry in entries.items() if entry.warm}
        winners.append(min(warm, key=warm.__getitem__, default=None))
        results.append(entries)
        rows.append([title, len(problem.reference), *entries.values()])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    for title, part in ("evaluations of F", 0), ("warm ms", -1):
        print_table([title, "d", *solvers], ([*row[:2], *(str(x).split(" / ")[part] for x in row[2:])] for row in rows))

    def summary(name: str) -> list[Any]:
        solved = sum(entries[name].evaluations is not None for entries in results)
        cold = statistics.median(entries[name].cold for entries in results)
        return [name, solved, f"{cold:.2f}", winners.count(name)]

    print_table(["solver", f"solved of {len(rows)}", "median cold s", "first when warm"], map(summary, solvers))


def compare_batches(solvers: list[str]) -> None:
    """Logit markets of four firms with random costs and qualities, from prices 50% above cost."""
    random = np.random.RandomState(0)
    costs, quality = random.uniform(1, 2, (BATCH, 4)), random.uniform(1, 4, (BATCH, 4))

    def shares(prices: Any, quality: Any, xp: Any) -> Any:
        weights = xp.exp(quality - prices)
        return weights / (1 + weights.sum(-1, keepdims=True))

    def losses(prices: jax.Array, costs: jax.Array, quality: jax.Array) -> jax.Array:
        return (costs - prices) * shares(prices, quality, jnp)

    known = fixed_point(lambda prices: costs + 1 / (1 - shares(prices, quality, np)), costs)
    games = jax.vmap(lambda *args: lrsga.Game(losses, 1.5 * args[0], args=args))(costs, quality)

    def contender(name: str) -> Callable[[], Any]:
        run = SOLVERS[name](None)
        if name not in SAMPLES:
            return functools.partial(jax.jit(jax.vmap(lambda game: run(game)[0])), games)
        sample = [jax.tree.map(lambda leaf, i=i: leaf[i], games) for i in range(SAMPLES[name])]
        return lambda: [run(game)[0] for game in sample]

    def row(name: str, timing: Timing) -> list[Any]:
        points = np.asarray(timing.result)
        how = f"a loop over {len(points)}" if name in SAMPLES else "jit(vmap)"
        solved = np.mean([is_near(*pair) for pair in zip(points, known[: len(points)], strict=True)])
        return [name, how, f"{len(points) / timing.warm:,.0f}", f"{100 * solved:.2f}"]

    timings = race({name: contender(name) for name in solvers}, rounds=15)
    header = f"{BATCH:,} logit markets", "run as", "games a second, warm", "% solved"
    print_table(header, (row(name, timing) for name, timing in timings.items()))


FIRST_CALL = """
import time, jax, lrsga_jax as lrsga
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
game = lrsga.games.paper()
began = time.perf_counter()
solution = jax.block_until_ready(lrsga.{})
print(time.perf_counter() - began)
assert solution.status == lrsga.Status.CONVERGED
"""


def compare_first_calls() -> None:
    calls = "solve(game)", "solve(game, lrsga.multi_lrsga(0.5, 0.8))"
    turns = [
        [float(subprocess.check_output([sys.executable, "-c", FIRST_CALL.format(call)])) for call in calls]
        for _ in range(5)
    ]
    medians = np.median(turns, axis=0)
    rows = [[f"`{call}`", f"{took:.2f}", f"{took / medians[1]:.2f}"] for call, took in zip(calls, medians, strict=True)]
    print_table(["first call on `paper` in a fresh process", "median s", "ratio"], rows)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problems, parts = catalogue() | PROBLEMS, ["games", "batch", "first"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--games", nargs="+", choices=problems, default=problems, metavar="GAME", help="%(choices)s")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=[*SOLVERS], metavar="NAME", help="%(choices)s")
    options = parser.parse_args()
    if "games" in options.parts:
        compare_games({name: problems[name] for name in options.games}, options.solvers)
    if "batch" in options.parts:
        compare_batches(options.solvers)
    if "first" in options.parts:
        compare_first_calls()


if __name__ == "__main__":
    main()
