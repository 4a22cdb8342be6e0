"""Complementarity problems: x ≥ 0, F(x) ≥ 0 and x·F(x) = 0.

Each player's loss is convex in their own variables, so the solutions are the Nash equilibria.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lrsga_jax as lrsga

from .common import Problem, Sets, with_known


def _problem(gradient: Callable[[jax.Array], jax.Array], w0: jax.Array, *solutions: np.ndarray) -> Problem:
    game = lrsga.Game(w0=w0, gradient=gradient, projections=optax.projections.projection_non_negative)
    return with_known(game, *solutions, sets=Sets(lower=0.0))


def _pivot(matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The only solution for F(x) = matrix x + offset with a P-matrix, by principal pivoting."""
    free = np.zeros(len(offset), bool)
    for count in range(10_000):
        x = np.zeros(len(offset))
        x[free] = np.linalg.solve(matrix[np.ix_(free, free)], -offset[free])
        wrong = np.flatnonzero(np.where(free, x, matrix @ x + offset) < -1e-9)
        if not wrong.size:
            return x
        # Whole blocks are fast but may cycle. Murty's least-index rule ends.
        free[wrong if count < 30 else wrong[0]] ^= True
    raise RuntimeError("The pivoting did not end.")


def obstacle() -> Problem:
    """A membrane on the unit square, over a dome. The 400 variables are its heights above the dome."""
    n = 20
    grid = np.arange(1, n + 1) / (n + 1)
    dome = 0.5 - 4 * ((grid[:, None] - 0.4) ** 2 + (grid - 0.5) ** 2)

    def force(gap: jax.Array) -> jax.Array:
        u = jnp.pad(gap + dome, 1)
        return (4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]) * (n + 1) ** 2

    second = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) * (n + 1) ** 2
    laplacian = np.kron(second, np.eye(n)) + np.kron(np.eye(n), second)
    return _problem(force, jnp.zeros((n, n)), _pivot(laplacian, laplacian @ dome.ravel()))


def fathi() -> Problem:
    """The ill-conditioned problem of Fathi (1979) in 100 variables, built on Murty's triangular matrix."""
    n = 100
    triangle = np.eye(n) + 2 * np.tri(n, k=-1)
    matrix = jnp.asarray(triangle @ triangle.T)
    return _problem(lambda x: matrix @ x - 1, jnp.zeros(n), np.eye(n)[0])


def harker_pang() -> Problem:
    """A random monotone problem in 150 variables, after Harker and Pang (1990)."""
    n, random = 150, np.random.RandomState(0)
    factor, upper = random.uniform(-5, 5, (n, n)), np.triu(random.uniform(-5, 5, (n, n)), 1)
    matrix = factor.T @ factor + upper - upper.T + np.diag(random.uniform(0, 0.3, n))
    offset = random.uniform(-500, 500, n)
    return _problem(lambda x: jnp.dot(matrix, x) + offset, jnp.zeros(n), _pivot(matrix, offset))


def spatial_prices() -> Problem:
    """Shipments from 10 supply markets to 12 demand markets over congested routes, after Samuelson (1952)."""
    m, n, random = 10, 12, np.random.RandomState(0)
    supply, supply_slope = random.uniform(10, 30, m), random.uniform(0.1, 0.5, m)
    demand, demand_slope = random.uniform(80, 150, n), random.uniform(0.2, 1.0, n)
    freight, congestion = random.uniform(5, 40, (m, n)), random.uniform(0.01, 0.1, (m, n))

    def loss_on_a_unit(x: jax.Array) -> jax.Array:
        bought, sold = supply + supply_slope * x.sum(1), demand - demand_slope * x.sum(0)
        return bought[:, None] + freight + congestion * x - sold

    matrix = np.kron(np.diag(supply_slope), np.ones((n, n))) + np.kron(np.ones((m, m)), np.diag(demand_slope))
    solution = _pivot(matrix + np.diag(congestion.ravel()), (supply[:, None] + freight - demand).ravel())
    return _problem(loss_on_a_unit, jnp.zeros((m, n)), solution)


def kojima_shindo() -> Problem:
    """The nonlinear problem of Kojima and Shindo (1986). One of its two solutions is degenerate."""

    def gradient(x: jax.Array) -> jax.Array:
        a, b, c, d = x
        return jnp.array(
            [
                3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
                2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
                3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
                a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
            ]
        )

    return _problem(gradient, jnp.ones(4), np.array([1.0, 0, 3, 0]), np.array([np.sqrt(6) / 2, 0, 0, 0.5]))


BUILDERS = (obstacle, fathi, harker_pang, spatial_prices, kojima_shindo)
