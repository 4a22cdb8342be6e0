"""What `lrsga check` runs. Each check works on JAX's default device, in its default precision."""

import functools
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lrsga_jax import games
from lrsga_jax._game.game import Game
from lrsga_jax._game.players import PyTree
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve import solve
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.engine import run_all
from lrsga_jax._sweep.grid import checked_axes
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.kernel import Tiling
from lrsga_jax._sweep.run import load_sweep, sweep

Finding: TypeAlias = tuple[bool, str]  # whether it passed, and what was measured

# The paper's game at η = 0.001 and τ = 1, from a NumPy transcription of its formulas.
POINTS = {
    2: (0.9965892117, -0.797357656077, 0.900158434351, -0.698240824436),
    1000: (0.048211582191, -0.171031011577, 0.451632185305, -0.094509428247),
}
STEPS = (14821, 9864, 10224)  # to ‖F‖ ≤ 1e-6: gradient descent, from M = 0, from M = H(w*)
NORMS = (1.748152884312, 0.998606038507)  # of H(w*) and of DT(w*)

GRID = {"learning_rate": np.geomspace(0.02, 0.5, 32), "tau": np.linspace(0, 1, 16)}
LIMITS: dict[str, Any] = {"tol": 1e-3, "max_steps": 60}  # some runs converge, and some run out of steps
TIMED_RUNS, _TIMED_STEPS = 2**16, 256
_COMPARED_STEPS = 40


def paper_values() -> Finding:
    game = games.paper()
    jacobian = np.asarray(jax.jit(game.jacobian)(optax.tree.zeros_like(game.w0)))
    zero, exact = np.zeros_like(jacobian), jacobian.dtype == np.float64

    def run(tau: float, matrix: np.ndarray, max_steps: int = 20_000) -> Any:
        optimizer = multi_lrsga(1e-3, jnp.asarray(tau), initial_matrix=jnp.asarray(matrix))
        return solve(game, optimizer, tol=1e-6, max_steps=max_steps)

    points = [np.hstack(jax.device_get(run(1.0, zero, count).w)) for count in POINTS]
    steps = [int(run(tau, matrix).steps) for tau, matrix in ((0.0, zero), (1.0, zero), (1.0, jacobian))]
    frozen = np.eye(4) - 1e-3 * (np.eye(4) - (jacobian - jacobian.T) / 2) @ jacobian
    norms = [np.linalg.norm(matrix, 2) for matrix in (jacobian, frozen)]
    error = np.abs(np.hstack([*points, norms]) - np.hstack([*POINTS.values(), NORMS])).max()
    # Float32 is off by 4e-6 on a CPU. The limit leaves room for a device with a coarser tanh.
    limit, slack = (1e-10, 0.0) if exact else (1e-3, 0.01)
    counts = f"steps {_listed(steps)} (expected {_listed(STEPS)}{f', within {slack:.0%}' if slack else ''})"
    return bool(error <= limit) and np.allclose(steps, STEPS, slack, 0), f"{_against(error, limit)}, {counts}"


def float32_products() -> Finding:
    """A product in a game's own code, which asks for no precision. TensorFloat-32 would be off by 3e-4."""
    matrix, *w0 = np.random.default_rng(0).standard_normal((3, 128, 128)).astype(np.float32)
    game = Game(w0=tuple(w0), gradient=lambda w: tuple(jnp.matmul(matrix, part) for part in w))
    moves = np.array(w0, float) - np.array(jax.device_get(solve(game, optax.sgd(1.0), max_steps=1).w))
    expected = matrix.astype(float) @ np.array(w0, float)
    error = np.linalg.norm(moves - expected) / np.linalg.norm(expected)
    return bool(error <= 1e-5), f"relative {_against(error, 1e-5)}"


def sweep_against_solve() -> Finding:
    game = games.paper()
    runs = sweep(game, multi_lrsga, GRID, progress=False, **LIMITS)
    rates = [axis.ravel() for axis in np.meshgrid(*GRID.values(), indexing="ij")]
    solved = jax.device_get(jax.jit(jax.vmap(lambda *point: solve(game, multi_lrsga(*point), **LIMITS)))(*rates))
    w, residual = np.column_stack(solved.w), runs.residual.values.ravel()
    limit = 1e-9 if w.dtype == np.float64 else 1e-4
    same_end = (runs.status.values.ravel() == solved.status) & (runs.steps.values.ravel() == solved.steps)
    # Rounding decides whether a residual that is all but equal to tol ends the run.
    is_tie = np.abs(np.array([residual, solved.residual]) / LIMITS["tol"] - 1).min(axis=0) <= 10 * limit
    is_tie &= np.abs(runs.steps.values.ravel() - solved.steps) <= 1
    error = np.abs(np.column_stack([runs.w.values.reshape(w.shape) - w, residual - solved.residual]))
    worst, others = error[same_end].max(initial=0), np.count_nonzero(~same_end & ~is_tie)
    converged = np.count_nonzero(solved.status == Status.CONVERGED)
    detail = f"{_against(worst, limit)}, {others} of {len(w)} runs end differently, {converged} converge"
    return bool(worst <= limit and not others and converged), detail


def store_round_trip() -> Finding:
    game = games.paper()
    expected = sweep(game, multi_lrsga, GRID, progress=False, **LIMITS)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "runs.zarr"
        sweep(game, multi_lrsga, GRID, store=store, progress=False, **LIMITS)
        loaded = load_sweep(store).load()
        again = sweep(game, multi_lrsga, GRID, store=store, progress=False, **LIMITS).load()
    changed = [
        str(name)
        for name, values in expected.variables.items()
        if not all(values.equals(runs.variables.get(name)) for runs in (loaded, again))
    ]
    return not changed, f"changed: {_listed(changed)}" if changed else "written, read and reopened without a change"


def default_solver() -> Finding:
    """A market in closed form. One firm stays out, and a unit of another's cost takes ¼ off the total output."""

    def outputs(costs: jax.Array) -> tuple[jax.Array, Solution]:
        solution = solve(Game(lambda q: (costs - 100 + q.sum()) * q, jnp.ones(4), bounds=(0, jnp.inf)))
        return solution.w.sum(), solution

    slopes, solution = jax.device_get(jax.jit(jax.grad(outputs, has_aux=True))(jnp.array([10.0, 20.0, 30.0, 70.0])))
    error = np.abs(np.hstack([solution.w / 10, slopes]) - [3, 2, 1, 0, -0.25, -0.25, -0.25, 0]).max()
    limit, status = 1e-6 if slopes.dtype == np.float64 else 1e-4, Status(int(solution.status))
    passed = bool(error <= limit) and status == Status.CONVERGED
    return passed, f"{status}, {_against(error, limit)} with its derivative"


def fused_against_plain() -> Finding:
    """The two forms of an accelerator's sweep, after a fixed number of steps."""
    job = build_job(games.paper(), multi_lrsga, checked_axes(GRID), None, Limits(0.0, _COMPARED_STEPS))
    runs = math.prod(job.shape)
    fused, plain = (run_all(job, tiling=Tiling(runs, runs, form))["w"] for form in (Form.FUSED, Form.PLAIN))
    error, limit = np.abs(fused - plain).max(), 1e-9 if plain.dtype == np.float64 else 1e-4
    return bool(error <= limit), f"{_against(error, limit)} in {runs} runs"


def throughput() -> Finding:
    game, rates = games.paper(), np.geomspace(1e-4, 1e-3, TIMED_RUNS)

    def by_hand(rate: jax.Array) -> jax.Array:
        optimizer = multi_lrsga(rate)

        def step(carry: tuple[PyTree, PyTree], _: None) -> tuple[tuple[PyTree, PyTree], None]:
            updates, state = optimizer.update(game.gradient(carry[0]), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        return jnp.hstack(jax.lax.scan(step, (game.w0, optimizer.init(game.w0)), length=_TIMED_STEPS)[0][0])

    def swept() -> np.ndarray:
        runs = sweep(game, multi_lrsga, {"learning_rate": rates}, max_steps=_TIMED_STEPS, progress=False)
        return runs.w.where(runs.steps == _TIMED_STEPS).values[:, 0]

    def timed(function: Callable[[], Any]) -> tuple[np.ndarray, float]:
        jax.block_until_ready(function())  # the first call compiles
        began = time.perf_counter()
        return np.asarray(function()), time.perf_counter() - began

    (w, seconds), (expected, plain) = timed(swept), timed(functools.partial(jax.jit(jax.vmap(by_hand)), rates))
    speed = f"{TIMED_RUNS * _TIMED_STEPS / seconds / 1e6:.3g} million steps a second in {TIMED_RUNS:,} runs"
    are_equal = np.quantile(np.abs(w - expected).max(1), 0.9) <= np.finfo(w.dtype).eps ** 0.5
    return bool(are_equal), f"{speed}, {plain / seconds:.2g} times as fast as jit(vmap(scan)) on one device"


CHECKS = {
    "paper's values": paper_values,
    "float32 products": float32_products,
    "default solver": default_solver,
    "fused against plain": fused_against_plain,
    "sweep against solve": sweep_against_solve,
    "store round trip": store_round_trip,
}


def _against(error: Any, limit: float) -> str:
    return f"error {error:.0e} (limit {limit:.0e})"


def _listed(values: Any) -> str:
    return ", ".join(map(str, values))
