"""Damped Newton from many starts at once, on the normal map N(u) = F(P(u)) + (u − P(u))/γ.

Unlike gradient play it is drawn to every root. Its Jacobian comes from differences, so F and P need no derivative.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from lrsga_jax._analysis.flat import projection_and_gradient
from lrsga_jax._analysis.region import Region
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.batches import Batched

_STEPS = 50
_HALVINGS = 5
_PATIENCE = 4  # steps that may fail to halve the residual, in a row


class Roots(NamedTuple):
    lifted: np.ndarray  # u
    points: np.ndarray  # P(u)
    gradients: np.ndarray
    steps: np.ndarray
    errors: np.ndarray  # the relative change of u that would explain what is left of N
    slopes: np.ndarray  # of each row of N, per relative change of u
    weakest: np.ndarray  # the move that changes N least; zero where even that changes it clearly

    def take(self, index: object) -> "Roots":
        return Roots(*(field[index] for field in self))  # type: ignore[call-overload]

    def __add__(self, other: tuple) -> "Roots":
        return Roots(*map(np.concatenate, zip(self, other, strict=True)))


class NormalMap:
    def __init__(self, problem: Problem, typical: np.ndarray) -> None:
        players = problem.players
        start = np.asarray(players.flatten(problem.join(problem.w0)), float)
        self.players, self.epsilon = players, players.epsilon
        self.batched = Batched(projection_and_gradient, players.dtype)
        self.evaluate = functools.partial(self.batched, jax.device_put(problem))
        self.region = Region.of(self.project, self.project(start[None])[0], typical, self.epsilon)
        self.tolerance = max(1e-7, self.epsilon**0.6)
        # 1/γ of each variable is the typical slope of its row. A set that is no box needs one for all its coordinates.
        points, gradients = self.evaluate(self.region.draw(33, np.random.RandomState(0)))
        sizes, self.stiffness = self.region.sizes, np.ones(len(start))
        moves = np.abs(np.diff(points, axis=0) / sizes).max(1)
        groups = [rows for rows in players.slices if problem.is_mixed[rows].any()]
        for rows in groups + [slice(j, j + 1) for j in np.flatnonzero(~problem.is_mixed)]:
            for guess in np.abs(np.diff(gradients[:, rows], axis=0)).max(1) / moves, np.abs(gradients[:, rows]).max(1):
                if (usable := (guess > 0) & (guess < np.inf)).any():
                    self.stiffness[rows] = np.median(guess[usable]) / sizes[rows].max()
                    break

    def project(self, lifted: np.ndarray) -> np.ndarray:
        return self.evaluate(lifted)[0]

    def lift(self, starts: np.ndarray) -> np.ndarray:
        """The u of points that are already close to a root."""
        points, gradients = self.evaluate(starts)
        pushed = points - np.nan_to_num(gradients) / self.stiffness
        return points + pushed - self.project(pushed)

    def _at(self, lifted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points, gradients = self.evaluate(lifted)
        return gradients + (self._rounded(lifted) - points) * self.stiffness, points, gradients

    def _rounded(self, lifted: np.ndarray) -> np.ndarray:
        return lifted.astype(self.players.dtype).astype(float)

    def _linearised(self, lifted: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Jacobians with rows of length one, those rows' lengths, and the sizes that scale the columns."""
        count, size = lifted.shape
        sizes = np.maximum(np.abs(lifted), self.region.sizes)
        near = np.maximum(np.abs(lifted), sizes * (1 if self.epsilon > 1e-10 else 1e-2))
        moves = self._rounded(lifted + self.epsilon**0.4 * near) - lifted
        beside = self._at((lifted[:, None] + moves[:, None] * np.eye(size)).reshape(-1, size))[0]
        changes = np.nan_to_num(beside.reshape(count, size, size) - values[:, None], posinf=0, neginf=0)
        jacobians = changes.transpose(0, 2, 1) * (sizes / moves)[:, None]
        tops = np.abs(jacobians).max(2)
        # A row that is only rounding beside its usual slope must not be blown up.
        rows = np.maximum(tops, self.epsilon**0.5 * self.stiffness * self.region.sizes)
        rows = np.where(rows > 0, rows, 1e-300)
        return jacobians / rows[..., None], rows, sizes

    def roots(self, starts: np.ndarray) -> Roots:
        """Those that the starts lead to, with repeats."""
        lifted = self._rounded(starts)
        values, points, gradients = self._at(lifted)
        count, size = lifted.shape
        steps, slow, errors = np.zeros(count, int), np.zeros(count, int), np.full(count, np.inf)
        slopes, live = np.ones_like(lifted), np.flatnonzero(np.isfinite(values).all(1))
        for _ in range(_STEPS):
            if not len(live):
                break
            jacobians, slopes[live], sizes = self._linearised(lifted[live], values[live])
            scaled = np.clip(values[live] / slopes[live], -1e100, 1e100)
            before, transposed = np.linalg.norm(scaled, axis=1), jacobians.transpose(0, 2, 1)
            # The damping of Levenberg and Marquardt, since a wrong set of active constraints is often singular.
            damping = 1e-4 * np.minimum(before, 1) ** 2 + max(self.epsilon**0.9, 1e-13)
            change = np.linalg.solve(
                transposed @ jacobians + damping[:, None, None] * np.eye(size), transposed @ scaled[..., None]
            )[..., 0]
            change *= sizes * np.minimum(1, 10 / np.maximum(np.abs(change).max(1, keepdims=True), 1e-300))
            after, waiting = before.copy(), np.flatnonzero(before > self.epsilon / 4)
            for halving in range(_HALVINGS):
                if not len(waiting):
                    break
                trial = self._rounded(lifted[live[waiting]] - change[waiting] / 3**halving)
                found = self._at(trial)
                left = np.linalg.norm(found[0] / slopes[live[waiting]], axis=1)
                better = left < before[waiting]
                for field, new in zip((lifted, values, points, gradients), (trial, *found), strict=True):
                    field[live[waiting[better]]] = new[better]
                after[waiting[better]], waiting = left[better], waiting[~better]
            steps[live] += after < before
            errors[live], slow[live] = after, np.where(after < 0.6 * before, 0, slow[live] + 1)
            live = live[(after < before) & (slow[live] < _PATIENCE)]
        found_roots = Roots(lifted, points, gradients, steps, errors, slopes, np.zeros_like(lifted))
        return found_roots.take(errors <= self.tolerance)

    def with_weakest(self, roots: Roots) -> Roots:
        jacobians, _, sizes = self._linearised(roots.lifted, self._at(roots.lifted)[0])
        _, singular, directions = np.linalg.svd(jacobians)
        # A mix of all weak directions, since one alone may move only redundant multipliers.
        weak = (singular < self.epsilon**0.25)[..., None] * directions
        return roots._replace(weakest=weak.sum(1) * sizes)
