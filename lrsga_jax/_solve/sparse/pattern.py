"""Where a matrix has entries, from its products alone, and which of its columns can share a product.

The search is group testing. Each row keeps the blocks of columns that may hold its entries. A level splits the blocks,
deals them at random into groups, and takes one product a group: where a row of that is zero, the group's blocks are
struck off. So the products needed grow with the entries of a row, and only with the logarithm of the size.

Columns that share no row then get one colour, and the matrix costs one product a colour (Curtis, Powell and Reid).
A few long rows, such as a budget over all the variables, would spoil both. They are set aside, to be read whole.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

# From each column's group, or −1, and the number of groups: whether each group (first axis) reaches each row.
Probe = Callable[[np.ndarray, int], np.ndarray]

_SPLIT = 4  # parts of a block
_GROUPS = 3  # for each block of the fullest row. A round then strikes off about 70 % of the empty blocks.
_WORTH_A_ROUND = 0.4  # the share of blocks that a round must strike off for another to follow
_SHORT_ROW = 32  # entries. Up to here no row is set aside, which would cost the compilation of reverse mode.


class UnaffordableError(Exception):
    """The sparse step would cost too much. The text, if any, is for the user."""


class Budget(NamedTuple):
    products: int  # for one matrix
    entries: int
    operations: float = np.inf  # of one factorisation


class Pattern(NamedTuple):
    entries: sparse.csc_array  # of the rows that are not long
    colours: np.ndarray  # of the columns
    long_rows: np.ndarray

    @classmethod
    def of(cls, entries: sparse.csc_array, long_rows: np.ndarray, budget: Budget) -> "Pattern":
        pattern = cls(entries, _colours(entries), long_rows)
        if pattern.colour_count + len(long_rows) > budget.products or entries.nnz > budget.entries:
            raise UnaffordableError
        return pattern

    @property
    def colour_count(self) -> int:
        return int(self.colours.max()) + 1

    def joined(self, other: "Pattern", budget: Budget) -> "Pattern":
        long_rows = np.union1d(self.long_rows, other.long_rows)
        rows, columns = (self.entries + other.entries).nonzero()
        is_kept = ~np.isin(rows, long_rows)
        return Pattern.of(_matrix(rows[is_kept], columns[is_kept], len(self.colours)), long_rows, budget)


def search(probe: Probe, size: int, rows: np.ndarray, budget: Budget, can_read_rows: Callable[[], bool]) -> Pattern:
    """The pattern of those rows of a square matrix."""
    random = np.random.default_rng(0)
    columns = np.arange(size)
    rows = rows.astype(np.int32)
    long_rows = np.zeros(0, np.int32)
    blocks: np.ndarray = np.zeros(len(rows), np.int32)
    width = _SPLIT ** int(np.ceil(np.log(max(size, 2)) / np.log(_SPLIT)))
    fullest = 1
    while width > 1 and len(rows):
        width //= _SPLIT
        rows = np.repeat(rows, _SPLIT)
        blocks = (blocks[:, None] * _SPLIT + np.arange(_SPLIT, dtype=np.int32)).ravel()
        live = np.flatnonzero(np.bincount(blocks))
        is_exact = len(live) <= 2 * _GROUPS * fullest  # no dearer than two rounds
        count = len(live) if is_exact else _GROUPS * fullest
        while True:
            groups = np.full(size + _SPLIT, -1, np.int32)
            groups[live] = random.permutation(len(live)) % count
            is_reached = probe(groups[columns // width], count)[groups[blocks], rows] & (blocks * width < size)
            rows = rows[is_reached]
            blocks = blocks[is_reached]
            if is_exact or not len(rows) or is_reached.mean() > 1 - _WORTH_A_ROUND:
                break
        lengths = np.bincount(rows, minlength=size)
        fullest = _longest_kept(lengths)
        if fullest < lengths.max() and not can_read_rows():
            fullest = int(lengths.max())
        long_rows = np.union1d(long_rows, np.flatnonzero(lengths > fullest)).astype(np.int32)
        is_kept = lengths[rows] <= fullest
        rows = rows[is_kept]
        blocks = blocks[is_kept]
        if fullest + len(long_rows) > budget.products or len(rows) > 2 * budget.entries:
            raise UnaffordableError
    # One product a colour strikes off the rest.
    colours = _colours(_matrix(rows, blocks, size))
    is_reached = probe(colours, int(colours.max()) + 1)[colours[blocks], rows]
    return Pattern.of(_matrix(rows[is_reached], blocks[is_reached], size), long_rows, budget)


def _longest_kept(lengths: np.ndarray) -> int:
    """Rows are set aside if that halves the products: one each, and about one an entry of the longest left."""
    falling = np.maximum(np.sort(lengths)[::-1], _SHORT_ROW)
    costs = falling + np.arange(len(falling))
    return int(falling[costs.argmin()] if 2 * costs.min() <= costs[0] else lengths.max())


def _matrix(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))


def _colours(entries: sparse.csc_array) -> np.ndarray:
    """Each column takes the first colour that none of its rows has yet. A row's colours are the bits of an integer."""
    taken = [0] * entries.shape[0]
    colours = []
    indices = entries.indices
    for start, stop in itertools.pairwise(entries.indptr.tolist()):
        rows = indices[start:stop].tolist()
        forbidden = 0
        for row in rows:
            forbidden |= taken[row]
        first_free = ~forbidden & (forbidden + 1)
        for row in rows:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, np.int32)
