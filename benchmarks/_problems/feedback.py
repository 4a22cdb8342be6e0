"""Linear-quadratic games in feedback gains, on plants that are unstable without control.

Player i has one input, sets it to −K_i x, and minimises the total of xᵀ Q_i x + r_i u_i² from a random x with unit
covariance. Row i of w is K_i. Every start stabilises the plant. The best responses come from Riccati equations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal

import lrsga_jax as lrsga

from .common import Problem, with_best_responses


class Plant(NamedTuple):
    a: np.ndarray
    b: np.ndarray  # a column for each player
    q: np.ndarray  # a matrix for each player
    r: np.ndarray
    continuous: bool = False

    def stage_costs(self, gains: jax.Array) -> jax.Array:
        return self.q + self.r[:, None, None] * gains[:, :, None] * gains[:, None, :]

    def lyapunov_losses(self, gains: jax.Array, if_unstable: float) -> jax.Array:
        closed, eye = self.a - self.b @ gains, jnp.eye(len(self.a))
        poles = jnp.linalg.eigvals(jax.lax.stop_gradient(closed))
        if self.continuous:
            operator, stable = -jnp.kron(closed, eye) - jnp.kron(eye, closed), poles.real.max() < 0
        else:
            operator, stable = jnp.eye(eye.size) - jnp.kron(closed, closed), jnp.abs(poles).max() < 1
        covariance = jnp.linalg.solve(operator, eye.ravel()).reshape(eye.shape)
        return jnp.where(stable, (self.stage_costs(gains) * covariance).sum((1, 2)), if_unstable)

    def best_responses(self, x: np.ndarray) -> np.ndarray:
        gains, best = x.reshape(len(self.r), -1), []
        for i, (q, r) in enumerate(zip(self.q, self.r, strict=True)):
            b = self.b[:, [i]]
            a = self.a - self.b @ gains + b @ gains[[i]]
            if self.continuous:
                best.append(b.T @ scipy.linalg.solve_continuous_are(a, b, q, r) / r)
            else:
                value = scipy.linalg.solve_discrete_are(a, b, q, r)
                best.append(b.T @ value @ a / (r + b.T @ value @ b))
        return np.ravel(best)


def _problem(plant: Plant, losses: Callable[[jax.Array], jax.Array], start: Any) -> Problem:
    return with_best_responses(lrsga.Game(losses, jnp.asarray(start)), plant.best_responses)


def lq_scalar() -> Problem:
    """Two players hold down one state that grows by 30% a period. Instability costs infinity."""
    plant = Plant(np.array([[1.3]]), np.array([[1.0, 0.5]]), np.array([[[1.0]], [[2.0]]]), np.array([1.0, 2.0]))

    def losses(gains: jax.Array) -> jax.Array:
        closed = 1.3 - gains[0] - 0.5 * gains[1]
        return jnp.where(jnp.abs(closed) < 1, (plant.q.ravel() + plant.r * gains**2) / (1 - closed**2), jnp.inf)

    return _problem(plant, losses, [0.3, 0.3])


def lq_cart_pole() -> Problem:
    """One player pushes a cart and another turns its upright pole, at 20 Hz. Instability costs infinity."""
    a = np.array([[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]])
    b = np.array([[0, 0], [1, -2], [0, 0], [-2, 44]])
    step = scipy.linalg.expm(0.05 * np.block([[a, b], [np.zeros((2, 6))]]))
    q = np.array([np.diag([10, 1, 1, 0.1]), np.diag([0.1, 0.1, 10, 1])])
    plant = Plant(step[:4, :4], step[:4, 4:], q, np.array([1.0, 5.0]))
    start = scipy.signal.place_poles(plant.a, plant.b, [0.8, 0.85, 0.9, 0.95]).gain_matrix
    return _problem(plant, lambda gains: plant.lyapunov_losses(gains, jnp.inf), start)


def lq_rollout() -> Problem:
    """Three players on a random plant of five states. The cost is summed over 200 periods, so it can be huge."""
    random = np.random.RandomState(0)
    a, b = random.standard_normal((5, 5)), random.standard_normal((5, 3))
    q = np.array([np.diag(random.uniform(0.1, 2, 5)) for _ in range(3)])
    plant = Plant(1.2 * a / np.abs(np.linalg.eigvals(a)).max(), b, q, np.array([1.0, 2.0, 0.5]))

    def losses(gains: jax.Array) -> jax.Array:
        closed = plant.a - plant.b @ gains
        _, covariances = jax.lax.scan(lambda s, _: (closed @ s @ closed.T, s), jnp.eye(5), length=200)
        return (plant.stage_costs(gains) * covariances.sum(0)).sum((1, 2))

    # The start is one planner's regulator with unit weights.
    value = scipy.linalg.solve_discrete_are(plant.a, b, np.eye(5), np.eye(3))
    return _problem(plant, losses, np.linalg.solve(np.eye(3) + b.T @ value @ b, b.T @ value @ plant.a))


def lq_pendulums() -> Problem:
    """Two upright pendulums on one spring, in continuous time, with a player each. Instability costs 1e10."""
    a = np.array([[0, 1, 0, 0], [7.8, 0, 2, 0], [0, 0, 0, 1], [2, 0, 7.8, 0]])
    b = np.array([[0, 0], [1, 0], [0, 0], [0, 0.5]])
    q = np.array([np.diag([10, 1, 1, 0]), np.diag([1, 0, 20, 1])])
    plant = Plant(a, b, q, np.array([1.0, 0.5]), continuous=True)
    return _problem(plant, lambda gains: plant.lyapunov_losses(gains, 1e10), [[15.0, 3, 0, 0], [0, 0, 30, 6]])


BUILDERS = (lq_scalar, lq_cart_pole, lq_rollout, lq_pendulums)
