"""`multi_lrsga()`, which measures its rates, beside tuned rivals and beside another method without rates.

Each count is of the evaluations of F until the residual is a millionth of the first, in float64. With `--problems`, it
runs on the 33 games of `solve.py` instead, whose answers are checked independently.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _rivals import GAMES
from _timing import print_table

import lrsga_jax as lrsga
from lrsga_jax._game.problem import Problem

MAX_STEPS = 4000
GOLDEN = 1.5  # φ, as in Malitsky's experiments


class Golden(NamedTuple):
    w: Any
    gradient: Any
    average: Any  # z̄
    rate: Any  # λ
    ratio: Any  # θ
    count: Any


def golden_ratio() -> optax.GradientTransformation:
    """Algorithm 1 of Y. Malitsky, "Golden ratio algorithms for variational inequalities" (2020).

    It starts from two points. The second is the one that `multi_lrsga()` probes, and the first rate is the paper's.
    """

    def update(gradient: Any, last: Golden, w: Any) -> tuple[Any, Golden]:
        inverse_slope = optax.tree.norm(optax.tree.sub(w, last.w))
        inverse_slope /= optax.tree.norm(optax.tree.sub(gradient, last.gradient))
        before = jnp.where(last.count == 1, GOLDEN / 2 * inverse_slope, last.rate)
        rate = jnp.fmin((1 / GOLDEN + 1 / GOLDEN**2) * before, GOLDEN * last.ratio / (4 * before) * inverse_slope**2)
        rate = jnp.where(last.count == 0, 1e-3 * optax.tree.norm(w) / optax.tree.norm(gradient), rate)
        average = jax.tree.map(lambda x, mean: ((GOLDEN - 1) * x + mean) / GOLDEN, w, last.average)
        average = optax.tree.where(last.count <= 1, w, average)
        ratio = jnp.where(last.count == 0, 1.0, GOLDEN * rate / before)
        updates = jax.tree.map(lambda mean, x, g: mean - rate * g - x, average, w, gradient)
        return updates, Golden(w, gradient, average, rate, ratio, last.count + 1)

    return optax.GradientTransformation(lambda w: Golden(w, w, w, jnp.ones(()), jnp.ones(()), jnp.int32(0)), update)


def monotone(seed: int) -> lrsga.Game:
    """Three players of six variables. The conditioning, the rotation and a cubic term differ with the seed."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(18, 18)))[0]
    symmetric = basis * np.geomspace(10 ** random.uniform(-2, -0.5), 1, 18) @ basis.T
    skew = random.normal(size=(18, 18)) * (1 - np.kron(np.eye(3), np.ones((6, 6))))
    skew = (skew - skew.T) / np.linalg.norm(skew - skew.T, 2)
    args = symmetric + 10 ** random.uniform(-1, 1) * skew, random.normal(size=(3, 6)), np.array(0.1 * (seed % 2))
    return lrsga.Game(gradient=_monotone_gradient, w0=random.normal(size=(3, 6)), args=args)


def _monotone_gradient(w: jax.Array, matrix: jax.Array, root: jax.Array, cubic: jax.Array) -> jax.Array:
    return (matrix @ (w - root).ravel()).reshape(w.shape) + cubic * (w - root) ** 3


def counts(game: lrsga.Game) -> list[float]:
    problem = Problem.of(game)
    start = problem.project(problem.w0)
    first = optax.tree.norm(problem.residual(start, problem.gradient(start)))
    limits = {"tol": 1e-6 * float(first), "max_steps": MAX_STEPS}
    unit = 1 / np.linalg.norm(game.jacobian(game.w0), 2)

    def untuned(optimizer: optax.GradientTransformation) -> float:
        solution = lrsga.solve(game, optimizer, **limits)
        return int(solution.evaluations) if solution.status == lrsga.Status.CONVERGED else np.inf

    def tuned(method: Any, **grid: np.ndarray) -> float:
        runs = lrsga.sweep(game, method, {name: unit * axis for name, axis in grid.items()}, progress=False, **limits)
        return float(runs.evaluations.where(runs.status == lrsga.Status.CONVERGED, np.inf).min())

    extragradient = tuned(lrsga.extragradient, learning_rate=np.geomspace(0.01, 30, 256))
    papers = tuned(lrsga.multi_lrsga, learning_rate=np.geomspace(0.03, 10, 32), tau=np.geomspace(0.03, 100, 32))
    return [untuned(lrsga.multi_lrsga()), untuned(golden_ratio()), extragradient, papers]


def rivals() -> None:
    catalogue = {name: counts(getattr(lrsga.games, name)()) for name in GAMES}
    drawn = np.array([counts(monotone(seed)) for seed in range(40)])
    rows = [*catalogue.items(), ("40 random monotone, median", np.median(drawn, 0))]
    header = ["game", "`multi_lrsga()`", "golden ratio", "extragradient, tuned", "MultiLRSGA, tuned"]
    print_table(header, ([name, *(f"{n:.0f}" if np.isfinite(n) else "–" for n in row)] for name, row in rows))
    for name, table in {"catalogue": np.array([*catalogue.values()]), "random": drawn}.items():
        for rival, ratios in zip(header[2:], (table[:, :1] / table[:, 1:]).T, strict=True):
            print(f"{name}, {rival}: ahead on {(ratios < 1).sum()} of {len(ratios)}, ratio {np.median(ratios):.2f}")


def problems() -> None:
    import solve  # which needs the rival solvers to be installed

    rows = []
    for name, build in (solve.catalogue() | solve.PROBLEMS).items():
        problem = build()
        solution = lrsga.solve(problem.game, lrsga.multi_lrsga(), max_steps=10_000)
        rows.append([name, str(solution.status), solution.evaluations, problem.is_right(solution.w)])
    print_table(["game", "status", "evaluations", "right"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    problems() if "--problems" in sys.argv else rivals()
