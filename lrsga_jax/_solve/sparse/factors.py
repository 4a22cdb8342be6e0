"""SuperLU's factors, with every pivot on the diagonal, and Newton's matrix of a problem with sets.

Exchanging rows would ruin the order, and with it the forecast of the memory. A monotone game needs no exchange once its
diagonal is positive. So a diagonal entry near zero, as a multiplier's is, is raised for the factors, and GMRES then
finds the solution for the true matrix.
"""

import dataclasses
import functools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

from lrsga_jax._common.linear import positive
from lrsga_jax._game.jacobian import System
from lrsga_jax._game.scaling import Units
from lrsga_jax._solve.sparse.ordering import Ordering
from lrsga_jax._solve.sparse.sets import Slopes
from lrsga_jax._solve.sparse.threads import Background

# In the game's own units. A pivot p leaves rounding of ε/p in later ones, so p² must be well above ε.
_LEAST_PIVOT = 1e-7
_ACCURACY = 1e-10  # the relative residual of a solve
_REFINEMENTS = 20  # steps of GMRES, at most
_LONG = 1e9  # operations, from which a factorisation may keep Ctrl-C waiting
_PANEL = 4  # columns that SuperLU updates together. Its default needs more workspace than narrow factors repay.


class Block:
    """The rows and columns `chosen` of a matrix, in the order of elimination and in the game's own units."""

    def __init__(self, matrix: sparse.csr_array, chosen: np.ndarray, units: Units, ordering: Ordering) -> None:
        self.places = ordering.order[chosen[ordering.order]]
        self.is_long = ordering.operations > _LONG
        self.variable = units.variable[self.places]
        self.row = units.row[self.places]
        self.matrix = sparse.csc_array(matrix[self.places][:, self.places])
        self.matrix.data *= np.repeat(self.variable, np.diff(self.matrix.indptr)) / self.row[self.matrix.indices]
        self.diagonal = self.matrix.diagonal()


class Factors:
    """Of a block plus a diagonal, which is in the block's order and units. A singular one gives NaN."""

    def __init__(self, block: Block, added: np.ndarray) -> None:
        self.block = block
        self.added = added
        pivots = block.diagonal + added
        raised = added + np.where(np.abs(pivots) < _LEAST_PIVOT, _LEAST_PIVOT - pivots, 0)
        work = functools.partial(_factorised, sparse.csc_array(block.matrix + sparse.diags_array(raised)))
        self._held = Background(work) if block.is_long else work()

    @property
    def _lu(self) -> SuperLU | None:
        return self._held.value if isinstance(self._held, Background) else self._held

    @functools.cached_property
    def has_positive_determinant(self) -> bool:
        if self._lu is None:
            return not len(self.added)
        size = len(self.added)  # a pivot that cancels to exactly zero is exchanged after all
        exchanges = sparse.csr_array((np.ones(size), (self._lu.perm_r, self._lu.perm_c)), shape=(size, size))
        return bool(((self._lu.U.diagonal() < 0).sum() + size - connected_components(exchanges)[0]) % 2 == 0)

    def solve(self, target: np.ndarray, accuracy: float = _ACCURACY) -> np.ndarray:
        """In the block's order and units."""
        if self._lu is None or not np.isfinite(target).all():
            return np.full_like(target, np.nan)
        matrix = self.block.matrix
        inverse = self._lu.solve

        def times(vector: np.ndarray) -> np.ndarray:
            return matrix @ vector + self.added * vector

        solution = inverse(target)
        goal = accuracy * np.linalg.norm(target)
        left = target - times(solution)
        if not goal < np.linalg.norm(left) < np.inf:
            return solution
        operator = LinearOperator(matrix.shape, lambda vector: times(inverse(vector)), dtype=float)
        refined = solution + inverse(gmres(operator, left, rtol=0, atol=goal, restart=_REFINEMENTS, maxiter=1)[0])
        return refined if np.linalg.norm(target - times(refined)) < np.linalg.norm(left) else solution


def _factorised(matrix: sparse.csc_array) -> SuperLU | None:
    if not matrix.shape[0] or not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(matrix, "NATURAL", diag_pivot_thresh=0.0, panel_size=_PANEL, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise MemoryError(str(error)) from error  # SuperLU's other complaints are of allocations


class NewtonFactors:
    """Of K = M J + S (I − J). Along the axes of J, what the sets hold drops out of the factors."""

    def __init__(self, matrix: sparse.csr_array, system: System, ordering: Ordering) -> None:
        self.matrix = matrix
        self.system = system
        units = system.units
        shares, axes = system.slopes  # type: ignore[misc]
        if axes is not None:
            free_axes = axes @ sparse.diags_array((shares > 0) * 1.0)
            matrix = sparse.csr_array(free_axes.T @ (matrix @ free_axes))
            units = Units(*(axes.T.power(2) @ unit for unit in units))
        block = Block(matrix, shares > 0, units, ordering)
        self.free = Factors(block, (system.stiffness * (1 / positive(shares) - 1) / units.metric)[block.places])

    @property
    def has_positive_determinant(self) -> bool:
        return self.free.has_positive_determinant

    def solve(self, target: np.ndarray) -> np.ndarray:
        slopes: Slopes = self.system.slopes  # type: ignore[assignment]
        block = self.free.block
        move = np.zeros(len(target))
        move[block.places] = block.variable * self.free.solve(slopes.to_axes(target)[block.places] / block.row)
        held = slopes.to_axes(target - self.matrix @ slopes.from_axes(move)) / self.system.stiffness
        return slopes.from_axes(np.where(slopes.shares > 0, move / positive(slopes.shares), held))


@dataclasses.dataclass(frozen=True)
class Sparse:
    """H, with the methods of `Dense`."""

    matrix: sparse.csr_array
    ordering: Ordering

    @functools.cached_property
    def _magnitudes(self) -> sparse.csr_array:
        return abs(self.matrix)

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix @ vector

    def spread(self, sizes: np.ndarray) -> np.ndarray:
        return self._magnitudes @ sizes

    def spread_back(self, weights: np.ndarray) -> np.ndarray:
        return self._magnitudes.T @ weights

    def squared(self, units: Units) -> "Sparse":
        return Sparse((self.matrix * units.variable / units.row[:, None]).power(2).tocsr(), self.ordering)

    def own_times(self, owners: np.ndarray, vector: np.ndarray) -> np.ndarray:
        entries = self.matrix.tocoo()
        is_own = owners[entries.row] == owners[entries.col]
        return np.bincount(entries.row, is_own * entries.data * vector[entries.col], len(vector))

    def damped(self, system: System) -> sparse.csr_array:
        return sparse.csr_array(self.matrix + sparse.diags_array(system.damping))

    def blank_factors(self) -> None:
        return None

    def factorise(self, system: System) -> tuple[NewtonFactors, None]:
        """The sign of the determinant takes time, so the factors give it only when asked."""
        return NewtonFactors(self.damped(system), system, self.ordering), None

    def solve(self, factors: NewtonFactors | None, system: System, target: np.ndarray) -> np.ndarray:
        return target if factors is None else factors.solve(target)
