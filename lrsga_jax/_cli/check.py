"""`lrsga check`: evidence that this installation computes the right numbers on each of its devices.

Each check runs on JAX's default device, in its default precision, and compares a result with one that was found in
another way. It gives whether it passed, and what it measured.
"""

import os
import platform
import tempfile
import time
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import typer

from lrsga_jax import games
from lrsga_jax._cli.settings import Precision, use_precision
from lrsga_jax._cli.text import say
from lrsga_jax._common.provenance import VERSION
from lrsga_jax._game.game import Game
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve import solve
from lrsga_jax._solve.solution import Status
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.engine import run_all
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.kernel import Tiling
from lrsga_jax._sweep.request import Request, checked_axes
from lrsga_jax._sweep.sweep import load_sweep, sweep

Finding = tuple[bool, str]  # whether it passed, and what was measured

# The paper's game at η = 0.001 and τ = 1, from a NumPy transcription of its formulas.
PAPER_VALUES = (
    *(0.9965892117, -0.797357656077, 0.900158434351, -0.698240824436),  # w after 2 steps
    *(0.048211582191, -0.171031011577, 0.451632185305, -0.094509428247),  # and after 1000
    *(1.748152884312, 0.998606038507),  # the norms of H(w*) and of DT(w*)
)
PAPER_STEPS = [14821, 9864, 10224]  # to ‖F‖ ≤ 1e-6: gradient descent, from M = 0, from M = H(w*)

GRID = {"learning_rate": np.geomspace(0.02, 0.5, 32), "tau": np.linspace(0, 1, 16)}
# Half of the runs converge. No residual comes within 0.2 % of this tol, so rounding cannot decide where a run ends.
LIMITS: dict[str, Any] = {"tol": 2e-3, "max_steps": 60}
TIMED_RUNS = 2**16
TIMED_STEPS = 256


def check(precision: Precision = None) -> None:
    """Test this installation on each local device. The exit status is 1 if a check fails."""
    say(f"lrsga-jax {VERSION}, Python {platform.python_version()}, {platform.platform()}")
    packages = ["jax", "jaxlib", "optax", "numpy", "xarray", "zarr", "jax-cuda12-plugin", "jax-cuda13-plugin", "libtpu"]
    say(", ".join(f"{name} {found.version}" for name in packages for found in metadata.distributions(name=name)))
    for name in "XLA_FLAGS", "JAX_PLATFORMS", "JAX_DEFAULT_MATMUL_PRECISION", "NVIDIA_TF32_OVERRIDE":
        if os.environ.get(name):
            say(f"{name}={os.environ[name]}")
    if not _passes("JAX starts", lambda: (True, f"{jax.local_device_count()} local {jax.default_backend()}")):
        raise typer.Exit(1)
    use_precision(precision)

    passed: list[bool] = []
    for device in jax.local_devices():
        say(f"\n{device.platform}:{device.id} ({device.device_kind}), {jax.dtypes.canonicalize_dtype(float)}")
        with jax.default_device(device):
            passed += map(_passes, CHECKS, CHECKS.values())
    say("\nAll devices together")
    passed.append(_passes("throughput", throughput))
    say(f"\n{sum(passed)} passed, {passed.count(False)} failed")
    raise typer.Exit(int(not all(passed)))


def _passes(name: str, function: Callable[[], Finding]) -> bool:
    try:
        passed, detail = function()
    except Exception as error:
        passed = False
        detail = f"{type(error).__name__}: {' '.join(str(error).split())[:500]}"
    say(f"  {'pass' if passed else 'FAIL'}  {name:<19}  {detail}")
    return passed


def _limit(in_float64: float, in_float32: float) -> float:
    return in_float64 if jax.config.read("jax_enable_x64") else in_float32


def _finding(differences: Any, limit: float, remark: str, holds: Any = True) -> Finding:
    """A check passes if no difference is over the limit, and what the remark is about holds too."""
    error = np.abs(differences).max()
    return bool(error <= limit and holds), f"error {error:.0e} (limit {limit:.0e}), {remark}"


def paper_values() -> Finding:
    game = games.paper()
    jacobian = np.asarray(jax.jit(game.jacobian)(optax.tree.zeros_like(game.w0)))

    def run(tau: float = 1.0, matrix: Any = 0 * jacobian, max_steps: int = 20_000) -> Any:
        return solve(game, multi_lrsga(1e-3, tau, initial_matrix=matrix), tol=1e-6, max_steps=max_steps)

    frozen_map = np.eye(4) - 1e-3 * (np.eye(4) - (jacobian - jacobian.T) / 2) @ jacobian
    norms = np.linalg.matrix_norm([jacobian, frozen_map], ord=2)
    values = np.hstack([*run(max_steps=2).w, *run(max_steps=1000).w, norms])
    steps = [int(solution.steps) for solution in (run(tau=0.0), run(), run(matrix=jacobian))]
    steps_agree = np.allclose(steps, PAPER_STEPS, rtol=_limit(0, 0.01))
    # Float32 is off by 4e-6 on a CPU. The limit leaves room for a device with a coarser tanh.
    return _finding(values - PAPER_VALUES, _limit(1e-10, 1e-3), f"steps {steps}, expected {PAPER_STEPS}", steps_agree)


def float32_products() -> Finding:
    """A product in a game's own code, which asks for no precision. TensorFloat-32 would be off by 3e-4."""
    matrix, *w0 = np.random.default_rng(0).standard_normal((3, 128, 128), np.float32)
    game = Game(w0=w0, gradient=lambda w: [jnp.matmul(matrix, part) for part in w])
    moves = np.subtract(w0, solve(game, optax.sgd(1.0), max_steps=1).w, dtype=float)
    expected = matrix.astype(float) @ w0
    return _finding(np.linalg.norm(moves - expected) / np.linalg.norm(expected), 1e-5, "relative")


def default_solver() -> Finding:
    """A market in closed form. One firm stays out, and a unit of another's cost takes ¼ off the total output."""

    def total_output(costs: jax.Array) -> Any:
        solution = solve(Game(lambda q: (costs - 100 + q.sum()) * q, jnp.ones(4), bounds=(0, jnp.inf)))
        return solution.w.sum(), solution

    slopes, solution = jax.jit(jax.grad(total_output, has_aux=True))(jnp.array([10.0, 20.0, 30.0, 70.0]))
    differences = np.hstack([solution.w / 10, slopes]) - [3, 2, 1, 0, -0.25, -0.25, -0.25, 0]
    status = Status(int(solution.status))
    return _finding(differences, _limit(1e-6, 1e-4), f"with its derivative, {status}", status == Status.CONVERGED)


def fused_against_plain() -> Finding:
    """The two forms of an accelerator's sweep, after a fixed number of steps."""
    job = build_job(Request(games.paper(), multi_lrsga, checked_axes(GRID), Limits(0.0, 40)))
    fused, plain = (run_all(job, tiling=Tiling(512, 512, form))["w"] for form in (Form.FUSED, Form.PLAIN))
    return _finding(fused - plain, _limit(1e-9, 1e-4), "in 512 runs")


def _swept(**options: Any) -> Any:
    return sweep(games.paper(), multi_lrsga, GRID, progress=False, **LIMITS, **options)


def sweep_against_solve() -> Finding:
    swept = _swept().stack(run=[*GRID, "start"]).transpose("run", ...)
    solve_all = jax.jit(jax.vmap(lambda *rates: solve(games.paper(), multi_lrsga(*rates), **LIMITS)))
    solved = solve_all(swept.learning_rate.values, swept.tau.values)
    unlike = np.sum((swept.status.values != solved.status) | (swept.steps.values != solved.steps))
    converged = np.sum(solved.status == Status.CONVERGED)
    differences = np.column_stack([swept.w, swept.residual]) - np.column_stack([*solved.w, solved.residual])
    remark = f"{unlike} of {len(differences)} runs end differently, {converged} converge"
    return _finding(differences, _limit(1e-9, 1e-4), remark, converged and not unlike)


def store_round_trip() -> Finding:
    with tempfile.TemporaryDirectory() as folder:
        store = f"{folder}/runs.zarr"
        copies = [_swept(store=store), load_sweep(store), _swept(store=store)]
        changed = [
            name
            for name, values in _swept().variables.items()
            if not all(values.equals(copy.variables.get(name)) for copy in copies)
        ]
    return not changed, f"changed: {', '.join(changed)}" if changed else "written, read and reopened without a change"


def throughput() -> Finding:
    """A sweep against the loop that a user would write. Both must end at the same points."""
    game = games.paper()
    rates = np.geomspace(1e-4, 1e-3, TIMED_RUNS)

    @jax.jit
    @jax.vmap
    def by_hand(rate: jax.Array) -> jax.Array:
        optimizer = multi_lrsga(rate, 1.0)

        def step(carry: Any, _: None) -> Any:
            w, state = carry
            updates, state = optimizer.update(game.gradient(w), state, w)
            return (optax.apply_updates(w, updates), state), None

        (w, _), _ = jax.lax.scan(step, (game.w0, optimizer.init(game.w0)), length=TIMED_STEPS)
        return jnp.hstack(w)

    def swept(rates: np.ndarray) -> np.ndarray:
        runs = sweep(game, multi_lrsga, {"learning_rate": rates, "tau": [1.0]}, max_steps=TIMED_STEPS, progress=False)
        return runs.w.where(runs.steps == TIMED_STEPS).values[:, 0, 0]

    def timed(function: Callable[..., Any]) -> tuple[np.ndarray, float]:
        np.asarray(function(rates))  # the first call compiles
        began = time.perf_counter()
        return np.asarray(function(rates)), time.perf_counter() - began

    w, seconds = timed(swept)
    expected, seconds_by_hand = timed(by_hand)
    speed = (
        f"{TIMED_RUNS * TIMED_STEPS / seconds / 1e6:.3g} million steps a second in {TIMED_RUNS:,} runs, "
        f"{seconds_by_hand / seconds:.2g} times as fast as jit(vmap(scan)) on one device"
    )
    return _finding(np.quantile(np.abs(w - expected).max(1), 0.9), np.finfo(w.dtype).eps ** 0.5, speed)


CHECKS = {
    "paper's values": paper_values,
    "float32 products": float32_products,
    "default solver": default_solver,
    "fused against plain": fused_against_plain,
    "sweep against solve": sweep_against_solve,
    "store round trip": store_round_trip,
}
