"""Damped Newton from many starts at once. Unlike gradient play, it is drawn to every stationary point.

It runs on Robinson's normal map, N(u) = F(P(u)) + (u − P(u))/γ. The *lifted* point u may lie outside the sets, and its
distance from them is the force with which they push back. P(u) is stationary exactly where N(u) = 0, and F is only ever
evaluated within the sets. The Jacobian of N comes from differences, so F and P need no derivative.

Each variable is measured by its size and each row of N by its slope, so the user's units do not matter.
"""

from typing import Any, NamedTuple

import numpy as np

from lrsga_jax._solve.host.flat import FlatProblem, Rows, Vector
from lrsga_jax._solve.host.region import Region, variable_sizes

_STEPS = 50
_PATIENCE = 4  # steps in a row that may fail to about halve the error
_SHARES = 3.0 ** -np.arange(5)  # of Newton's step, among which the longest that lowers the error is taken
_BATCH = 512  # starts at a time
_BATCH_NUMBERS = 2**19  # in their Jacobians together


class Roots(NamedTuple):
    """A row or a number for each root."""

    lifted: Rows  # u
    points: Rows  # P(u)
    steps: np.ndarray
    errors: np.ndarray  # the relative change of u that would explain what is left of N

    def take(self, which: Any) -> "Roots":
        return Roots(*(field[which] for field in self))


class Linearised(NamedTuple):
    """N at each of many points, scaled."""

    values: Rows  # N, over `slopes`
    jacobians: np.ndarray  # of `values` with respect to u over `sizes`, so no entry is above 1
    slopes: Rows  # of each row of N, per relative change of u
    sizes: Rows  # of the variables


def _median(values: Rows, default: Vector) -> Vector:
    """Of each column's positive, finite entries."""
    return np.ma.median(np.ma.masked_equal(np.nan_to_num(values, posinf=0), 0), 0).filled(default)


class NormalMap:
    def __init__(self, flat: FlatProblem) -> None:
        players = flat.players
        self.dtype = players.dtype
        self.epsilon = players.epsilon
        self.tolerance = max(1e-7, self.epsilon**0.6)  # the largest error of a root
        self.batch = int(np.clip(_BATCH_NUMBERS // players.dimension**2, 4, _BATCH))
        self.evaluate = flat.evaluate
        self.region = Region.of(self._project, flat.start, variable_sizes(flat), self.epsilon)

        # 1/γ of each variable is the usual slope of its row between random points, or else its usual F over its size.
        points, gradients = self.evaluate(self.region.draw(33, np.random.RandomState(0)))
        moves = abs(np.diff(points, axis=0) / self.region.sizes).max(1, keepdims=True)
        slopes = flat.pooled(abs(np.diff(gradients, axis=0))) / moves
        sizes = flat.pooled(self.region.sizes)
        forces = _median(flat.pooled(abs(gradients)), default=sizes)
        self.stiffness = _median(slopes, default=forces) / sizes

    def _project(self, lifted: Rows) -> Rows:
        return self.evaluate(lifted)[0]

    def lift(self, starts: Rows) -> Rows:
        """The u of points that are already close to a root."""
        points, gradients = self.evaluate(starts)
        pushed = points - np.nan_to_num(gradients) / self.stiffness
        return points + pushed - self._project(pushed)

    def _rounded(self, lifted: Rows) -> Rows:
        """As the game sees it."""
        return lifted.astype(self.dtype).astype(float)

    def __call__(self, lifted: np.ndarray) -> np.ndarray:
        """N, along the last axis."""
        rows = self._rounded(lifted).reshape(-1, len(self.stiffness))
        points, gradients = self.evaluate(rows)
        return (gradients + (rows - points) * self.stiffness).reshape(lifted.shape)

    def linearised(self, lifted: Rows, sides: tuple[int, ...] = (1,)) -> Linearised:
        """By forward differences, or with `sides=(1, -1)` by central ones."""
        values = self(lifted)
        sizes = np.maximum(abs(lifted), self.region.sizes)
        # Float64 has the digits for a shorter difference, which resolves roots that lie closer together.
        near = np.maximum(abs(lifted), sizes * (1 if self.epsilon > 1e-10 else 1e-2))
        moves = self._rounded(lifted + self.epsilon**0.4 * near) - lifted
        axes = moves[:, None] * np.eye(len(self.stiffness))
        changes = np.mean([side * (self(lifted[:, None] + side * axes) - values[:, None]) for side in sides], 0)
        jacobians = np.nan_to_num(changes, posinf=0, neginf=0).mT * (sizes / moves)[:, None]
        # A row that is only rounding beside its usual slope must not be blown up.
        slopes = np.maximum(abs(jacobians).max(2), self.epsilon**0.5 * self.stiffness * self.region.sizes)
        return Linearised(np.clip(values / slopes, -1e100, 1e100), jacobians / slopes[..., None], slopes, sizes)

    def _step(self, lifted: Rows) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The next points, and the errors before and after. A point stays where no share of its step does better."""
        values, jacobians, slopes, sizes = self.linearised(lifted)
        before = np.linalg.norm(values, axis=1)
        # The damping of Levenberg and Marquardt, since a wrong set of active constraints is often singular.
        damping = 1e-4 * np.minimum(before, 1) ** 2 + max(self.epsilon**0.9, 1e-13)
        normal = jacobians.mT @ jacobians + damping[:, None, None] * np.eye(len(self.stiffness))
        step = np.linalg.solve(normal, jacobians.mT @ values[..., None])[..., 0]
        step *= sizes / np.maximum(1, abs(step).max(1, keepdims=True) / 10)  # at most ten sizes long

        trials = self._rounded(lifted - np.multiply.outer(_SHARES, step))
        errors = np.linalg.norm(self(trials) / slopes, axis=2)
        is_better = (errors < before) & (before > self.epsilon / 4)
        return np.select(is_better[..., None], trials, lifted), before, np.select(is_better, errors, before)

    def roots(self, starts: Rows) -> Roots:
        """Those that the lifted starts lead to, with repeats."""
        lifted = self._rounded(starts)
        errors = np.full(len(lifted), np.inf)
        steps = np.zeros(len(lifted), int)
        slow_steps = steps.copy()  # in a row
        is_running = np.isfinite(self(lifted)).all(1)
        while is_running.any():
            batch = np.flatnonzero(is_running)[: self.batch]
            lifted[batch], before, after = self._step(lifted[batch])
            errors[batch] = after
            steps[batch] += after < before
            slow_steps[batch] = np.where(after < 0.6 * before, 0, slow_steps[batch] + 1)
            is_running[batch] = (after < before) & (slow_steps[batch] < _PATIENCE) & (steps[batch] < _STEPS)
        is_root = errors <= self.tolerance
        return Roots(lifted[is_root], self._project(lifted[is_root]), steps[is_root], errors[is_root])

    def flat_moves(self, lifted: Rows) -> Rows:
        """At each point, a move of about its size that hardly changes N. It is zero if there is none."""
        # A continuum often runs along a kink of P. Forward differences would mix its two sides, and hide the flat move.
        local = self.linearised(lifted, sides=(1, -1))
        _, singular, directions = np.linalg.svd(local.jacobians)
        # A mix of all flat directions, since one alone may move only redundant multipliers.
        is_flat = singular < self.epsilon**0.25
        return (is_flat[..., None] * directions).sum(1) * local.sizes
