"""The game near a point, linearised and restricted to the feasible directions.

A strategy set is known only through its projection P. Its Jacobian Π at w − γF tells the rest: it is 0 on
directions that a constraint blocks, 1 on free ones, and 1/(1 + γκ) along a boundary whose curvature adds
κ to the losses' own. So, with N = I − Π, the powers Nᵏ tend to the projector onto the blocked directions,
and their sum gives κ.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis import spectra
from lrsga_jax._analysis.flat import FlatProblem
from lrsga_jax._analysis.spectra import Operator
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve.stationarity import Stationarity

_POWERS = 32
_REACH = 8  # allowed lengths
_VANISHING = 0.01


def _powers(problem: Problem, z: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """N, its last power and the sum of its powers, each times the vector."""
    _, derivative = jax.linearize(problem.players.in_flat(problem.project), z)

    def next_power(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        power = carry[0] - derivative(carry[0])
        return power, carry[1] + power

    return vector - derivative(vector), *jax.lax.fori_loop(0, _POWERS, next_power, (vector, jnp.zeros_like(vector)))


def _free(problem: Problem, z: jax.Array, vector: jax.Array) -> jax.Array:
    return vector - _powers(problem, z, vector)[1]


def _bending(problem: Problem, z: jax.Array, vector: jax.Array) -> jax.Array:
    """γκ times a free vector."""
    first, last, total = _powers(problem, z, vector)
    # On a flat boundary this is rounding, which the caller's 1/γ would magnify.
    is_curved = jnp.abs(first).sum() > 64 * problem.players.epsilon * jnp.abs(vector).sum()
    return jnp.where(is_curved, total - _POWERS * last, 0)


class LocalGame:
    """Everything that the verdicts need to know about one point."""

    def __init__(self, flat: FlatProblem, w: PyTree, choosers: Players | None = None, binding: Any = ()) -> None:
        """In an extended game, `choosers` are the user's players, and `binding` the multipliers that hold w."""
        self.flat, self.players = flat, flat.players
        self.choosers, self.binding = choosers or flat.players, np.array(binding, int)
        self.given = np.asarray(self.players.flatten(w), float)
        self.point = flat.project(self.given)
        self.gradient = flat.gradient(self.point)
        self.reach = max(1.0, np.abs(self.point).max())
        # How far, relative to each variable's size, a point may lie from a stationary one and still count as one.
        self.closeness = max(1e-4, math.sqrt(self.players.epsilon))
        self.sizes = np.maximum(np.abs(self.point), flat.typical)
        self.allowed = self.closeness * self.sizes
        self._linearised_at = self.point
        self.full = flat.jacobian(self.point)
        if flat.problem.has_sets and not self.is_finite:
            # A loss like q^1.5 has an infinite curvature on the bound q = 0, where it does not matter.
            self._linearised_at = flat.project(self.point + self._inwards(self.closeness**2 * self.reach))
            self.full = flat.jacobian(self._linearised_at)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.full @ spectra.probe(len(self.point))).all())

    def _inwards(self, length: float) -> np.ndarray:
        """A short move off every constraint that the point touches. Elsewhere the opposite draws cancel."""
        draws = np.random.RandomState(0)
        moves = (length * draws.standard_normal(len(self.point)) for _ in range(8))
        ends = (self.flat.project(self.point + sign * move) for move in moves for sign in (1, -1))
        return sum((end - self.point for end in ends), np.zeros_like(self.point)) / 16

    @functools.cached_property
    def _restriction(self) -> tuple[Operator, Operator, float]:
        """The projector onto the free directions, the Jacobian on them, and γ."""
        flat, full = self.flat, self.full
        if not flat.problem.has_sets:
            return spectra.identity_like(full), full, 1.0
        step = 1 / (max(spectra.norm(full, 0.1), np.linalg.norm(self.gradient) / self.reach) or 1.0)
        probe = spectra.probe(len(self.point))
        for _ in range(8):
            # A constraint that pushes back no harder than the point's own error is treated as absent.
            error = step * np.abs(flat.residual(self.point, step)).max()
            nudge = min(30 * error, self.closeness * self.reach) + 100 * self.players.epsilon * self.reach
            trial = self.point - step * self.gradient + self._inwards(nudge)
            free = flat.operator(_free, trial)
            if np.linalg.norm(free @ (free @ probe) - free @ probe) < 1e3 * self.players.epsilon:
                break
            step /= 8  # the boundary is so curved that the powers have not converged
        return free, free @ (full + flat.operator(_bending, trial) / step) @ free, step

    @property
    def free(self) -> Operator:
        return self._restriction[0]

    @property
    def jacobian(self) -> Operator:
        return self._restriction[1]

    @property
    def step(self) -> float:
        return self._restriction[2]

    @functools.cached_property
    def is_blocked(self) -> bool:
        probe = spectra.probe(len(self.point))
        return bool(np.linalg.norm(self.free @ probe - probe) > 1e3 * self.players.epsilon)

    @functools.cached_property
    def scale(self) -> float:
        """‖H‖₂ on the free directions."""
        return spectra.norm(self.jacobian)

    @functools.cached_property
    def size(self) -> float:
        """The magnitude that rounding errors in `jacobian` are relative to."""
        inside = self._linearised_at is not self.point
        return max(self.scale, spectra.norm(self.full, 0.1) if self.is_blocked and not inside else 0) or 1.0

    @functools.cached_property
    def filled(self) -> Operator:
        """The Jacobian, with the blocked directions made harmless: they get a positive eigenvalue."""
        if not self.is_blocked:
            return self.jacobian
        return self.jacobian + self.size * (spectra.identity_like(self.free) - self.free)

    @functools.cached_property
    def stationarity(self) -> Stationarity:
        """A row counts as small if it is well within what moves of a few times the allowed length change it by.

        H cannot tell that: beside the pole of a logarithm it is huge, and Newton's step is tiny but leads to no root.
        """
        flat, draws = self.flat, np.random.RandomState(0)
        signs = draws.uniform(0.5, 1, (4, len(self.point))) * draws.choice([-1, 1], (4, len(self.point)))
        moves = (
            _REACH
            * self.closeness
            * np.maximum(self.sizes, np.minimum(self.sizes / self.closeness, 1) * self._is_tiny)
            * signs
        )
        changes = [flat.gradient(flat.project(self.point + move)) - self.gradient for move in (*moves, *-moves)]
        response = np.abs(np.nan_to_num(changes, posinf=0, neginf=0)).max(0)
        for rows in self.players.slices:  # a set that is no box spreads one entry's slope over the others
            response[rows] = np.where(flat.problem.is_mixed[rows], response[rows].max(initial=0), response[rows])
        return flat.stationarity(self.point, self.sizes, response / 2, self.closeness)

    @property
    def _is_tiny(self) -> np.ndarray:
        return np.abs(self.point) <= self.closeness

    @property
    def is_beside_zero(self) -> bool:
        """Whether Newton's step is short, except in tiny variables that it takes to zero, which has no size."""
        step = self.stationarity.step
        vanishes = self._is_tiny & (np.abs(self.point - step) <= _VANISHING * np.abs(self.point))
        return bool((vanishes | (np.abs(step) <= self.allowed)).all())

    @functools.cached_property
    def slack(self) -> float:
        """How wrong an eigenvalue may be, from rounding and from the point being only near a stationary one."""
        offset = np.clip(np.nan_to_num(self.stationarity.step), -self.allowed, self.allowed)
        moved = self.flat.project(self._linearised_at - self.free @ offset)
        drift = spectra.norm(self.free @ (self.flat.jacobian(moved) - self.full) @ self.free, 0.1)
        precision = 16 * self.players.epsilon + (0 if spectra.is_dense(self.full) else spectra.KRYLOV_TOLERANCE)
        return precision * self.size + (4 * drift if math.isfinite(drift) else 0)
