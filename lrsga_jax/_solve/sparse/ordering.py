"""The order in which variables are eliminated, and what the factors will then cost, known before any is computed.

Pivots stay on the diagonal, so the factors of every matrix of a run lie within those of the symmetric pattern.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from lrsga_jax._solve.sparse.pattern import UnaffordableError
from lrsga_jax._solve.sparse.threads import Background

TOO_COSTLY = "H is sparse, but its factors would have taken too much memory or time."
_BYTES = 60  # for each entry of L: it and U's with their indices, SuperLU's spare room, and a copy to read the pivots
_HUB = 3  # times the root of the size: the neighbours from which a variable goes last. It would stall minimum degree.
_WIDE = 100  # times the most operations: the cube of a bandwidth that minimum degree is not expected to mend


class Ordering(NamedTuple):
    order: np.ndarray
    is_mixed: np.ndarray  # for each variable, whether its set is more than a box
    operations: float  # of one factorisation
    memory: float  # in bytes

    @classmethod
    def of(cls, pattern: sparse.sparray, is_mixed: np.ndarray, most_operations: float, is_patient: bool) -> "Ordering":
        """Unless it `is_patient`, it gives up on a graph with no narrow cut, which takes long even to order."""
        graph = sparse.csr_array(pattern + pattern.T, dtype=bool)
        is_hub = np.diff(graph.indptr) > _HUB * graph.shape[0] ** 0.5
        rest = np.flatnonzero(~is_hub)
        if len(rest):
            inner = graph[rest][:, rest]
            if not is_patient and _bandwidth(inner) ** 3 > _WIDE * most_operations:
                raise UnaffordableError(TOO_COSTLY)
            rest = rest[Background(lambda: _minimum_degree(inner)).value]
        order = np.concatenate([rest, np.flatnonzero(is_hub)]).astype(np.int32)
        entries, operations, parents = _fill(sparse.triu(graph[order][:, order], 1, format="csr"), most_operations)
        return cls(order[_postorder(parents)], is_mixed, operations, _BYTES * entries)


def _bandwidth(graph: sparse.csr_array) -> float:
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    rows, columns = graph.nonzero()
    return float(abs(places[rows] - places[columns]).max(initial=0))


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SciPy gives SuperLU's order only with factors, so these are incomplete ones that drop every entry."""
    size = graph.shape[0]
    matrix = sparse.csc_array(graph.astype(float) + sparse.eye_array(size) * size**2)
    options = {"SymmetricMode": True}
    factors = spilu(matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    return np.argsort(factors.perm_c)


def _fill(later: sparse.csr_array, most_operations: float) -> tuple[int, float, np.ndarray]:
    """The entries of L, the operations, and each variable's parent in the elimination tree, or else the size.

    When a variable goes, its later neighbours pass to the first of them, which is its parent.
    """
    inherited: dict[int, set[int]] = {}
    size = later.shape[0]
    entries = size
    operations = 0.0
    parents = np.full(size, size)
    for variable, (start, stop) in enumerate(itertools.pairwise(later.indptr.tolist())):
        neighbours = inherited.pop(variable, None) or set()
        neighbours.update(later.indices[start:stop].tolist())
        neighbours.discard(variable)
        entries += len(neighbours)
        operations += 2 * len(neighbours) ** 2
        if operations > most_operations:
            raise UnaffordableError(TOO_COSTLY)
        if neighbours:
            parents[variable] = parent = min(neighbours)
            if (held := inherited.setdefault(parent, neighbours)) is not neighbours:
                held |= neighbours
    return entries, operations, parents


def _postorder(parents: np.ndarray) -> np.ndarray:
    """Each subtree in one stretch. The factors are the same, and SuperLU finds wider blocks in them."""
    size = len(parents)
    tree = sparse.csr_array((np.ones(size), (parents, np.arange(size))), shape=(size + 1, size + 1))
    return depth_first_order(tree, size, return_predecessors=False)[:0:-1]
