"""Mehrotra's interior-point method for a linear model in a box: 0 ∈ q + M s + N(s), with lower ≤ s ≤ upper.

Newton's method frees or holds few bounds at a time, so its steps grow with the problem. This one takes ten to thirty at
any size. Each finite bound has a gap and a force, and their products are led to zero together.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lrsga_jax._solve.sparse.factors import Block, Factors

_MOST_STEPS = 60
_TO_BOUNDARY = 0.995  # the share of the way to a bound that a step may go
_ACCURACY = 1e-6  # of a linear solve. The next step mends the rest.
_FINER = 0.01  # and as a share of the model's error
_CORRECTORS = 3
_FURTHER = 0.3
_SPREAD = 10  # the gain in length that one aims at, and the range of the products about the centre


class _Direction(NamedTuple):
    move: np.ndarray
    gaps: np.ndarray
    forces: np.ndarray
    length: float  # the share of it that can be taken


def interior_points(block: Block, offset: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Iterator[np.ndarray]:
    """Each iterate s, in the block's order and units."""
    size = len(offset)
    below = np.flatnonzero(lower > -np.inf)
    above = np.flatnonzero(upper < np.inf)
    places = np.concatenate([below, above])
    signs = np.repeat([1.0, -1.0], [len(below), len(above)])
    ends = np.concatenate([lower[below], upper[above]])

    def spread(values: np.ndarray) -> np.ndarray:
        return np.bincount(places, values, size)

    # A step in which springs stand for the bounds tells how far to start from them.
    move = Factors(block, np.minimum(spread(np.ones(len(places))), 1.0)).solve(-offset, accuracy=_ACCURACY)
    reach = max(np.abs(move[places]).max(), np.finfo(float).tiny ** 0.25)
    margin = np.minimum(reach, (upper - lower) / 2)
    move = np.clip(move, lower + margin, upper - margin)
    gaps = signs * (move[places] - ends)
    forces = reach**2 / gaps

    def direction(factors: Factors, aims: np.ndarray) -> _Direction:
        """Newton's, towards those products."""
        force = offset + block.matrix @ move
        target = spread(signs * aims / gaps) - force
        # The target stays as large as the forces on the bounds, while the error that is left goes to zero.
        error = np.linalg.norm(move - np.clip(move - force, lower, upper)) / np.linalg.norm(target)
        change = factors.solve(target, accuracy=min(_ACCURACY, _FINER * error))
        gap_changes = signs * change[places]
        force_changes = (aims - forces * gap_changes) / gaps - forces
        steepest = max((-gap_changes / gaps).max(), (-force_changes / forces).max())
        return _Direction(change, gap_changes, force_changes, _TO_BOUNDARY / max(steepest, _TO_BOUNDARY))

    def products_after(along: _Direction, length: float) -> np.ndarray:
        return (gaps + length * along.gaps) * (forces + length * along.forces)

    for _ in range(_MOST_STEPS):
        factors = Factors(block, spread(forces / gaps))
        mean = (gaps * forces).mean()
        # The predictor aims at products of zero. How far it gets sets the aim of the corrector.
        best = direction(factors, np.zeros(len(places)))
        centre = min(1, products_after(best, best.length).mean() / mean) ** 3 * mean
        aims = centre - best.length * best.gaps * best.forces
        best = direction(factors, aims)
        # Gondzio's correctors pull in the few products that keep the step short. A solve costs far less than factors.
        for _ in range(_CORRECTORS if best.length < 1 - _FURTHER / 2 else 0):
            products = products_after(best, min(1, best.length + _FURTHER))
            aims = aims + np.maximum(
                np.clip(products, centre / _SPREAD, centre * _SPREAD) - products, -centre * _SPREAD
            )
            other = direction(factors, aims)
            if not other.length > best.length:
                break
            best = other
        if not np.isfinite(best.move).all():
            return
        move = move + best.length * best.move
        gaps = gaps + best.length * best.gaps
        forces = forces + best.length * best.forces
        del factors  # before the next are made
        yield move
