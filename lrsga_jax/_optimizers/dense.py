"""The paper's estimate: every M_i in full, with Â never formed.

M is stored in *bands* of rows. A band is one player's rows or, where the players are many or small, all rows. It is
cut into *groups* of equal height, each with one owner. So a product leaves out the diagonal blocks by masking a vector
for each group, and never masks M. In the subscripts below, g is a group, r a row of it, and d a column.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lrsga_jax._common.checks import check_scalar, device_memory, gigabytes, is_traced
from lrsga_jax._game.players import Players, PyTree, as_strategies
from lrsga_jax._jaxpr.xla import copy_after
from lrsga_jax._optimizers.secant import InitialMatrix, Pair, Parts

SecantRule: TypeAlias = Callable[[jax.Array, jax.Array, jax.Array], jax.typing.ArrayLike]  # M, s and y give the new M

# Accelerators round float32 products unless told not to, and secant differences need every digit.
_einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

_SMALL_PLAYER = 8  # variables, up to which a band for each player costs more operations than it saves
_LARGEST_CACHED = 2**24  # bytes of M, up to which fetching it again costs little
_FEWEST_ROWS = 128  # of the average group, for two vectors a group to cost less than a fetch of M
_PIECES = 4  # of a group's rows, since XLA spreads a batch of vector-matrix products over the cores, but not one


def _bands(players: Players) -> list[tuple[slice, np.ndarray]]:
    """How the rows of M are stored: for each band, its rows and the owner of each of its equal groups."""
    if players.are_rows or players.dimension <= _SMALL_PLAYER * players.count:
        return [(slice(0, players.dimension), players.owners[:: math.gcd(*players.sizes)])]
    return [(rows, np.array([player])) for player, rows in enumerate(players.slices) if players.sizes[player]]


def is_beyond_cache(players: Players) -> bool:
    """Whether M is so large, and in so few groups, that `absorb_and_multiply` pays."""
    d = players.dimension
    groups = sum(len(owners) for _, owners in _bands(players))
    return d**2 * players.dtype.itemsize > _LARGEST_CACHED and d >= _FEWEST_ROWS * groups


def check_fits(players: Players, matrices: int = 2) -> None:
    """Refuse a game for which a step's d × d `matrices` do not fit."""
    size = players.dimension**2 * players.dtype.itemsize
    if matrices * size > (capacity := device_memory()):
        raise MemoryError(
            f"The dense M for {players.dimension:,} variables takes {gigabytes(size)} in {players.dtype}, and "
            f"a step may need {matrices} times that, but the device has {gigabytes(capacity)}. "
            "Use the limited-memory form, such as memory=5."
        )


def initial_estimate(w: PyTree, initial: InitialMatrix) -> jax.Array:
    players = Players.of(w)
    d = players.dimension
    if initial is None:
        return jnp.zeros((d, d), players.dtype)
    return _checked_matrix(initial(w) if callable(initial) else initial, players, "initial_matrix")


def matrices_of(estimate: PyTree, w: PyTree) -> tuple[jax.Array, ...]:
    """The M_i, from any estimate that holds the stacked M. A state from `vmap` or `scan` keeps its leading axes."""
    if (matrix := getattr(estimate, "matrix", None)) is None:
        raise AttributeError("The limited-memory form holds no matrices. Use memory=None to have them.")
    players = Players.of(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[matrix.ndim - 2 :], x.dtype), w))
    return tuple(matrix[..., rows, :] for rows in players.slices)


def _checked_matrix(given: PyTree, players: Players, what: str) -> jax.Array:
    d = players.dimension
    matrix = None if given is None else jnp.asarray(given)
    if matrix is None or matrix.shape != (d, d) or jnp.iscomplexobj(matrix):
        found = None if matrix is None else f"{matrix.dtype} of shape {matrix.shape}"
        raise ValueError(
            f"{what} must be the stacked M, real and of shape {(d, d)} for {d} variables, but it is {found}."
        )
    return matrix.astype(players.dtype)


class DenseEstimate(NamedTuple):
    """The stacked M, as bands of shape (groups, rows of a group, d)."""

    bands: tuple[jax.Array, ...]

    @classmethod
    def start(cls, w: PyTree, initial: InitialMatrix) -> "DenseEstimate":
        players = Players.of(w)
        check_fits(players)
        if initial is not None:
            return cls.of(players, initial_estimate(w, initial))
        # Cutting the bands out of a whole matrix of zeros would take up to three times the memory.
        shapes = jax.eval_shape(lambda: cls.of(players, initial_estimate(w, None)))
        return optax.tree.zeros_like(shapes)

    @classmethod
    def of(cls, players: Players, matrix: jax.Array) -> "DenseEstimate":
        """From the stacked M."""
        return cls(tuple(matrix[rows].reshape(len(owners), -1, len(matrix)) for rows, owners in _bands(players)))

    @property
    def matrix(self) -> jax.Array:
        """The stacked M, after any leading axes."""
        *batch, _, _, d = self.bands[0].shape
        return jnp.concatenate([band.reshape(*batch, -1, d) for band in self.bands], -2)

    def split(self, players: Players, tree: PyTree, what: str = "w") -> Parts:
        return [players.flatten(tree, what)]

    def join(self, players: Players, parts: Parts) -> PyTree:
        return players.unflatten(parts[0])

    def absorb(self, players: Players, pair: Pair) -> "DenseEstimate":
        """M + (y − M s) sᵀ / ‖s‖²."""
        (step,) = pair.step
        (change,) = pair.gradient_change
        squared_length = _squared_length(pair)
        bands = []
        for band, (rows, _) in zip(self.bands, _bands(players), strict=True):
            miss = change[rows].reshape(band.shape[:2]) - _einsum("grd,d->gr", band, step)
            bands.append(band + (miss / squared_length)[..., None] * step[None, None])
        return DenseEstimate(tuple(bands))

    def revised(self, players: Players, pair: Pair, rule: SecantRule) -> "DenseEstimate":
        """`absorb` by a user's rule, which gets the stacked M and the pair at its true length."""

        def by_rule() -> "DenseEstimate":
            with jax.default_matmul_precision("highest"):
                new = rule(self.matrix, pair.length * pair.step[0], pair.length * pair.gradient_change[0])
            return DenseEstimate.of(players, _checked_matrix(new, players, "The result of secant_update"))

        if is_traced(pair.usable):
            return jax.lax.cond(pair.usable, by_rule, lambda: self)
        return by_rule() if pair.usable else self  # outside jit, a `cond` would compile at every step

    def skew_product(self, players: Players, parts: Parts) -> Parts:
        """Â times a vector."""
        (vector,) = parts
        products = []
        transposed = []
        for band, (rows, owners) in zip(self.bands, _bands(players), strict=True):
            foreign = _foreign(players, owners)
            own = vector[rows].reshape(band.shape[:2])
            products.append(_einsum("grd,gd->gr", band, jnp.where(foreign, vector[None], 0)))
            transposed.append(jnp.where(foreign, _einsum("gr,grd->gd", own, band), 0).sum(0))
        return [(jnp.concatenate(products, None) - sum(transposed)) / 2]

    def saved(self, players: Players, w: PyTree, gradient: Parts) -> tuple[PyTree, Parts]:
        return jax.tree.map(jnp.copy, (w, gradient))

    def condensed(self, players: Players, pair: Pair) -> tuple["DenseEstimate", Players, Pair]:
        return self, players, pair

    def absorb_and_multiply(self, players: Players, pair: Pair, vector: jax.Array) -> tuple["DenseEstimate", Parts]:
        """`absorb` and then `skew_product`, in two reads and one rewrite of each band.

        That is 2.5 times faster once M leaves the cache. The products are taken with the old M, and then get
        what the update of rank one adds to them.
        """
        (step,) = pair.step
        (change,) = pair.gradient_change
        bands: list[jax.Array] = []
        products = []
        transposed = []
        for band, (rows, owners) in zip(self.bands, _bands(players), strict=True):
            groups, height, d = band.shape
            foreign = _foreign(players, owners)
            own = vector[rows].reshape(groups, height)
            others = jnp.where(foreign, vector[None], 0)
            vectors = jnp.stack([jnp.broadcast_to(step, others.shape), others], 1)
            weights = own.reshape(groups * math.gcd(height, _PIECES), -1)
            if bands:  # finish with one band while it is in the cache
                vectors, weights = copy_after((vectors, weights), bands[-1][0, 0, 0])
            predicted, product = jnp.unstack(_einsum("grd,gkd->grk", band, vectors), axis=-1)
            pieces = _einsum("pr,prd->pd", weights, band.reshape(*weights.shape, d))
            gain = (change[rows].reshape(groups, height) - predicted) / _squared_length(pair)
            bands.append(band + copy_after(gain, pieces[0, 0])[..., None] * step[None, None])
            products.append(product + gain * _einsum("gd,d->g", others, step)[:, None])
            by_group = pieces.reshape(groups, -1, d).sum(1) + (own * gain).sum(1, keepdims=True) * step[None]
            transposed.append(jnp.where(foreign, by_group, 0).sum(0))
        return DenseEstimate(tuple(bands)), [(jnp.concatenate(products, None) - sum(transposed)) / 2]


def _squared_length(pair: Pair) -> jax.Array:
    return jnp.where(pair.usable, jnp.square(*pair.step).sum(), 1)


def _foreign(players: Players, owners: np.ndarray) -> jax.Array:
    """For each group, the columns outside its diagonal block."""
    return jnp.asarray(owners, jnp.int32)[:, None] != players.owners[None]


def random_mixed_blocks(key: jax.Array, w: PyTree, scale: jax.typing.ArrayLike = 1.0) -> jax.Array:
    """The paper's start for M: random mixed blocks, and zero diagonal blocks.

    The paper names no distribution. Here the entries are normal with standard deviation `scale`.

    Example:
        >>> matrix = lrsga.random_mixed_blocks(jax.random.key(0), (jnp.zeros(2), jnp.zeros(1)))
        >>> (matrix != 0).tolist()
        [[False, False, True], [False, False, True], [True, True, False]]
        >>> optimizer = lrsga.multi_lrsga(0.1, initial_matrix=matrix)
    """
    check_scalar(scale, "scale")
    players = Players.of(as_strategies(w))
    check_fits(players)
    entries = jax.random.normal(key, (players.dimension,) * 2, players.dtype)
    return jnp.where(_foreign(players, players.owners), jnp.asarray(scale, players.dtype) * entries, 0)
