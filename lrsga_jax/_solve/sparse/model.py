"""One backward Euler step on the linear model of F, with a sparse H. With z = P(u), it is the root of the normal map

    N(u) = F(x) + (H + G/η)(z − x) + (u − z)/γ.

Newton's method comes first, from the last step's reaction: near the end of a run, one factorisation is all it needs.
If it does not find the bounds that hold, the interior-point method does.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lrsga_jax._solve.exact import damping_shares
from lrsga_jax._solve.sparse.factors import Block, NewtonSystem, Units
from lrsga_jax._solve.sparse.interior import interior_points
from lrsga_jax._solve.sparse.ordering import Ordering
from lrsga_jax._solve.sparse.sets import Sets

_FULL_STEPS = 3  # of Newton's method in a box, and more only while each halves N
_NEWTON_STEPS = 12  # at one η
_SHORTEST, _ARMIJO = 2.0**-8, 1e-4  # of the line search, for other sets
_ROUNDING = 8  # spacings of its terms, within which N counts as zero
_INEXACTNESS = 100  # or when N is this far below the damping's own term
_RETREAT, _MOST_RETREATS = 4.0, 12  # divides η when the step is not found, or leads where play would not go
_CANCELLED = 1e-4  # the share of a variable that a step may leave and still mean zero
_FINER = 1e-3  # the share of the rounding of F that N is brought down to
_PATIENCE = 15  # interior points that do not halve N


class Model(NamedTuple):
    x: np.ndarray
    gradient: np.ndarray
    jacobian: sparse.csr_array
    units: Units
    sizes: np.ndarray
    sets: Sets
    ordering: Ordering


class Step:
    """The step at one η."""

    def __init__(self, model: Model, rate: float) -> None:
        self.model, self.rate, self.found = model, rate, False
        metric = model.units.row / model.units.variable
        self.damping = metric / rate * damping_shares(model.sets.problem)
        self.stiffness = model.sets.evened(metric) * (1 + 1 / rate)
        self.matrix = sparse.csr_array(model.jacobian + sparse.diags_array(self.damping))
        self.lifted = self.point = model.x
        self.system: NewtonSystem | None = None

    @classmethod
    def search(cls, model: Model, rate: float, reaction: np.ndarray) -> "Step":
        """At the given η, or at a smaller one if need be. `reaction` is a guess of the step's own."""
        for _ in range(_MOST_RETREATS):
            step = cls(model, rate)
            is_solved = step._by_newton(model.x + reaction / step.stiffness) or step._by_interior_points()
            step.found = is_solved and step._follows_play()
            if step.found:
                break
            # While η is large the step hardly depends on it.
            rate = min(rate / _RETREAT, max(rate**0.5, 1))
        return step

    @property
    def end(self) -> np.ndarray:
        """z, with exact zeros. Damping leaves a trace of each variable that a step cancels, which would never fade."""
        sets = self.model.sets
        is_cancelled = (np.abs(self.point) <= _CANCELLED * np.abs(self.model.x)) & ~sets.is_mixed
        return np.where(is_cancelled, np.clip(0, sets.lower, sets.upper), self.point)

    def correction(self, miss: np.ndarray) -> np.ndarray:
        """How the step's end would have moved, had the model known that F is off by `miss` there."""
        assert self.system is not None
        return self.point - self.model.sets.project(self.lifted - self.system.solve_lifted(miss))

    def _move_to(self, lifted: np.ndarray) -> tuple[np.ndarray, float]:
        """N there, and its length."""
        model = self.model
        self.lifted, self.point = lifted, model.sets.project(lifted)
        value = model.gradient + self.matrix @ (self.point - model.x) + (lifted - self.point) * self.stiffness
        return value, float(np.linalg.norm(value / model.units.row))

    def _is_solved(self, length: float) -> bool:
        model, (variable, row) = self.model, self.model.units
        terms = np.abs(model.gradient) + np.abs(model.x) * self.stiffness
        epsilon = model.sets.problem.players.epsilon
        if model.sets.is_box:  # nothing here is then computed in the game's precision
            epsilon = max(_FINER * epsilon, np.finfo(float).eps)
        rounding = _ROUNDING * epsilon * np.linalg.norm(terms / row)
        damping = np.linalg.norm((self.point - model.x) / variable) / self.rate
        return bool(length <= max(rounding, damping / _INEXACTNESS))

    def _factorise(self) -> NewtonSystem:
        model = self.model
        self.system = None  # frees the last factors first
        slopes = model.sets.slopes(self.lifted, model.sizes)
        self.system = NewtonSystem(self.matrix, slopes, self.stiffness, model.units, model.ordering)
        return self.system

    def _by_newton(self, lifted: np.ndarray) -> bool:
        is_box = self.model.sets.is_box
        value, length = self._move_to(lifted)
        for count in range(1, _NEWTON_STEPS + 1):
            start, before, share = self.lifted, length, 1.0
            change = self._factorise().solve_lifted(value)
            if not np.isfinite(change).all():
                return False
            value, length = self._move_to(start - change)
            while not is_box and share > _SHORTEST and not length <= (1 - _ARMIJO * share) * before:
                share /= 2
                value, length = self._move_to(start - share * change)
            if self._is_solved(length):
                return True
            if is_box and count >= _FULL_STEPS and not length < before / 2:
                break
        return False

    def _by_interior_points(self) -> bool:
        model, sets = self.model, self.model.sets
        is_free = sets.lower < sets.upper
        if not sets.is_box or not (is_free & (np.isfinite(sets.lower) | np.isfinite(sets.upper))).any():
            return False
        # Rows and columns are scaled alike, which keeps a monotone model monotone.
        root = np.sqrt(model.units.row / model.units.variable)
        self.system, block = None, Block(self.matrix, is_free, Units(1 / root, root), model.ordering)
        places = block.places
        lower, upper = ((end - model.x)[places] / block.variable for end in (sets.lower, sets.upper))
        offset = model.gradient[places] / block.row
        record, idle = np.inf, 0
        for move in interior_points(block, offset, lower, upper):
            point = model.x.copy()
            point[places] += move * block.variable
            force = model.gradient + self.matrix @ (point - model.x)
            _, length = self._move_to(point - force / self.stiffness)
            if self._is_solved(length):
                self._factorise()
                return True
            record, idle = (length, 0) if length < record / 2 else (record, idle + 1)
            if idle >= _PATIENCE:
                break
        return self._by_newton(self.lifted)

    def _follows_play(self) -> bool:
        """With det K ≤ 0 the step climbs to a root that play leaves, and so does one up a player's own loss."""
        assert self.system is not None
        entries, owners, move = self.matrix.tocoo(), self.model.sets.owners, self.point - self.model.x
        own = np.where(owners[entries.row] == owners[entries.col], entries.data, 0)
        bending = np.bincount(owners[entries.row], move[entries.row] * own * move[entries.col])
        return bool((bending >= 0).all()) and self.system.factors.has_positive_determinant
