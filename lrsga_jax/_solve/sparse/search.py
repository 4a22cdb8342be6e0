"""The backward Euler step on a sparse H, which is the root of the normal map N in `_optimizers/implicit/step.py`.

Newton's method comes first, from the last step's reaction: near the end of a run, one factorisation is all it needs.
If it does not find the bounds that hold, the interior-point method does.
"""

import numpy as np

from lrsga_jax._common.linear import Array
from lrsga_jax._game.residual import Sets
from lrsga_jax._game.scaling import Units
from lrsga_jax._optimizers.implicit.step import ARMIJO, NEWTON_STEPS, RETREAT, SHORTEST, Model, Step
from lrsga_jax._solve.sparse.factors import Block
from lrsga_jax._solve.sparse.interior import interior_points

_FULL_STEPS = 3  # of Newton's method in a box, and more only while each halves N
_MOST_RETREATS = 15
_CANCELLED = 1e-4  # the share of a variable that a step may leave and still mean zero
_FINER = 1e-3  # the share of the rounding of F that N is brought down to, where SciPy computes all of it
_PATIENCE = 15  # interior points that do not halve N


def search(sets: Sets, model: Model, rate: np.float64, reaction: np.ndarray, is_wanted: bool) -> Step:
    """The step at the given η, or at a smaller one if need be. `reaction` is a guess of the step's own."""
    for _ in range(_MOST_RETREATS if is_wanted else 0):
        root = _Root(sets, model, rate)
        is_found = root.by_newton(model.x + reaction / root.system.stiffness) or root.by_interior_points()
        step = root.step
        follows_play = is_found and model.follows_play(sets, root.system, step.point)
        if follows_play and step.factors.free.has_positive_determinant():
            # Damping leaves a trace of each variable that a step cancels, which would never fade.
            is_cancelled = (abs(step.point) <= _CANCELLED * abs(model.x)) & ~sets.is_mixed
            point: Array = np.where(is_cancelled, np.clip(0, *sets.box), step.point)
            return step._replace(point=point.astype(sets.players.dtype).astype(float), is_found=np.True_)
        rate = np.minimum(rate / RETREAT, max(rate**0.5, 1))  # while η is large, the step hardly depends on it
    return Step.blank(model.x, model.jacobian, rate)


class _Root:
    """The search for the root of N at one η. `step` is where it stands."""

    def __init__(self, sets: Sets, model: Model, rate: np.float64) -> None:
        self.sets = sets
        self.model = model
        self.is_box = not sets.is_mixed.any()
        self.system = model.system(sets, rate, model.x)
        self.step = Step.blank(model.x, model.jacobian, rate)

    def _move_to(self, lifted: np.ndarray) -> tuple[np.ndarray, float]:
        """N there, and its size."""
        value, point = self.model.normal_map(self.sets, self.system, lifted)
        self.step = self.step._replace(point=point, lifted=lifted, reaction=(lifted - point) * self.system.stiffness)
        return value, self.model.size_of(value)

    def _is_root(self, size: float) -> bool:
        epsilon = self.sets.players.epsilon
        epsilon = max(_FINER * epsilon, np.finfo(float).eps) if self.is_box else epsilon
        return self.model.is_root(self.system, self.step, size, epsilon)

    def _factorise(self) -> None:
        self.step = self.step._replace(factors=None)  # frees the last factors first
        self.system = self.model.system(self.sets, self.step.rate, self.step.lifted)
        self.step = self.step._replace(factors=self.model.jacobian.factorise(self.system)[0])

    def by_newton(self, lifted: np.ndarray) -> bool:
        value, size = self._move_to(lifted)
        for count in range(1, NEWTON_STEPS + 1):
            self._factorise()
            change = self.step.factors.solve(value)
            if not np.isfinite(change).all():
                return False
            start = self.step.lifted
            before = size
            share = 1.0
            value, size = self._move_to(start - change)
            while not self.is_box and share > SHORTEST and not size <= (1 - ARMIJO * share) * before:
                share /= 2
                value, size = self._move_to(start - share * change)
            if self._is_root(size):
                return True
            if self.is_box and count >= _FULL_STEPS and not size < before / 2:
                break
        return False

    def by_interior_points(self) -> bool:
        model = self.model
        lower, upper = self.sets.box
        is_free = lower < upper
        if not self.is_box or not (is_free & (np.isfinite(lower) | np.isfinite(upper))).any():
            return False
        self.step = self.step._replace(factors=None)
        # Rows and columns are scaled alike, which keeps a monotone model monotone.
        root = np.sqrt(model.units.metric)
        matrix = model.jacobian.damped(self.system)
        block = Block(matrix, is_free, Units(1 / root, root), model.jacobian.ordering)
        places = block.places
        room = ((end - model.x)[places] / block.variable for end in (lower, upper))
        record = np.inf
        idle = 0
        for move in interior_points(block, model.gradient[places] / block.row, *room):
            point = model.x.copy()
            point[places] += move * block.variable
            _, size = self._move_to(point - (model.gradient + matrix @ (point - model.x)) / self.system.stiffness)
            if self._is_root(size):
                self._factorise()
                return True
            idle += 1
            if size < record / 2:
                record = size
                idle = 0
            if idle >= _PATIENCE:
                break
        return self.by_newton(self.step.lifted)
