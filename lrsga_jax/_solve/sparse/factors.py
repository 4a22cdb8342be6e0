"""SuperLU's factors, with every pivot on the diagonal, and Newton's matrix of a problem with sets.

Exchanging rows would ruin the order, and with it the forecast of the memory. A monotone game needs no exchange once its
diagonal is positive. So a diagonal entry near zero, as a multiplier's is, is raised for the factors, and GMRES then
finds the solution for the true matrix. In a mixed set the diagonal does not show the small pivots, since the set's own
stiffness fills it. So there every entry is raised.
"""

import dataclasses
import functools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

from lrsga_jax._game.jacobian import Dense, System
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
        self.diagonal = np.where(ordering.is_mixed[self.places], 0, self.matrix.diagonal())


class Factors:
    """Of a block plus a diagonal, which is in the block's order and units. A singular one gives NaN."""

    def __init__(self, block: Block, added: np.ndarray | float = 0.0) -> None:
        self.block = block
        self.added = added
        pivots = block.diagonal + added
        raised = added + np.where(np.abs(pivots) < _LEAST_PIVOT, _LEAST_PIVOT - pivots, 0)
        work = functools.partial(_factorised, sparse.csc_array(block.matrix + sparse.diags_array(raised)))
        self._held = Background(work) if block.is_long else work()

    @property
    def _lu(self) -> SuperLU | None:
        return self._held.value if isinstance(self._held, Background) else self._held

    def has_positive_determinant(self) -> bool:
        lu = self._lu
        size = len(self.block.places)
        if lu is None:
            return not size
        # A pivot that cancels to exactly zero is exchanged after all.
        exchanges = sparse.csr_array((np.ones(size), (lu.perm_r, lu.perm_c)), shape=(size, size))
        return bool(((lu.U.diagonal() < 0).sum() + size - connected_components(exchanges)[0]) % 2 == 0)

    def solve(self, target: np.ndarray, accuracy: float = _ACCURACY) -> np.ndarray:
        """In the block's order and units."""
        lu = self._lu
        if lu is None or not np.isfinite(target).all():
            return np.full_like(target, np.nan)
        matrix = self.block.matrix

        def times(vector: np.ndarray) -> np.ndarray:
            return matrix @ vector + self.added * vector

        solution = lu.solve(target)
        goal = accuracy * np.linalg.norm(target)
        left = target - times(solution)
        if not goal < np.linalg.norm(left) < np.inf:
            return solution
        operator = LinearOperator(matrix.shape, lambda vector: times(lu.solve(vector)), dtype=float)
        refined = solution + lu.solve(gmres(operator, left, rtol=0, atol=goal, restart=_REFINEMENTS, maxiter=1)[0])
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
    """Of K = M J + S (I − J). A variable that its set holds has nothing but S in its column, and so drops out."""

    def __init__(self, matrix: sparse.csr_array, system: System, ordering: Ordering) -> None:
        slopes: Slopes = system.slopes  # type: ignore[assignment]
        self.stiffness = system.stiffness
        self.matrix = matrix @ slopes.matrix + slopes.reaction(system.stiffness)
        self.is_free = slopes.matrix.diagonal() > 0
        self.free = Factors(Block(self.matrix, self.is_free, system.units, ordering))

    def solve(self, target: np.ndarray) -> np.ndarray:
        block = self.free.block
        move = np.zeros(len(target))
        move[block.places] = block.variable * self.free.solve(target[block.places] / block.row)
        return np.where(self.is_free, move, (target - self.matrix @ move) / self.stiffness)


@dataclasses.dataclass(frozen=True)
class Sparse(Dense):
    """H as SciPy's sparse matrix, whose arithmetic is that of a dense one."""

    ordering: Ordering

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
