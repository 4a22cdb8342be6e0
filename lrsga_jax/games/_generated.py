"""Families of games with any number of players."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import check_scalar, whole_number
from lrsga_jax._common.linear import matmul
from lrsga_jax._game.game import Game
from lrsga_jax._game.players import Players, PyTree


def random_monotone(players: int = 5, sizes: int | Sequence[int] = 3, rotation: float = 3.0, seed: int = 0) -> Game:
    """A random quadratic game F(w) = (S + A) w, with chosen players, sizes and strength of rotation.

    The eigenvalues of S spread evenly from 0.1 to 1, and ‖A‖₂ = `rotation`. With one size for all players,
    w is an array with a row for each; with a list of sizes, it is a tuple.

    Source: this library.

    Solution: 0, the only Nash point, stable.

    Example:
        >>> [part.shape for part in lrsga.games.random_monotone(3, sizes=[1, 2, 4], seed=7).w0]
        [(1,), (2,), (4,)]
    """
    count = whole_number(players, "players", 2)
    check_scalar(rotation, "rotation", least=0)
    if np.ndim(sizes) == 0:
        zeros: PyTree = jnp.zeros((count, whole_number(sizes, "sizes", 1)))
    else:
        zeros = tuple(jnp.zeros(whole_number(size, "sizes", 1)) for size in np.ravel(sizes))
        if len(zeros) != count:
            raise ValueError(f"Got {len(zeros)} sizes for {count} players. Pass players={len(zeros)}.")
    layout = Players.of(zeros)
    d = layout.dimension
    owners = layout.owners

    # NumPy keeps this generator's stream fixed across versions, so a seed always names the same game.
    random = np.random.RandomState(whole_number(seed, "seed", 0))
    basis, _ = np.linalg.qr(random.standard_normal((d, d)))
    mixed = random.standard_normal((d, d)) * (owners[:, None] != owners)
    skew = mixed - mixed.T
    matrix = (basis * np.linspace(0.1, 1, d)) @ basis.T + rotation * skew / np.linalg.norm(skew, 2)

    def gradient(w: PyTree, matrix: jax.Array) -> PyTree:
        layout = Players.of(w)
        return layout.unflatten(jnp.matmul(matrix, layout.flatten(w), precision="highest"))

    w0 = layout.unflatten(jnp.asarray(random.standard_normal(d)))
    return Game(w0=w0, gradient=gradient, args=(jnp.asarray(matrix),))


def ring(players: int = 6, size: int = 1, rotation: float = 3.0) -> Game:
    """A nonlinear ring, where each player chases one neighbour and flees the other.

    Player i minimises ‖x_i‖²/2 + Σ_k c_k x_ik (tanh x_{i+1,k} − tanh x_{i−1,k}). The couplings c_k spread
    evenly up to `rotation`. w is an array of shape (players, size).

    Source: this library.

    Solution: 0, a stable Nash point.

    Example:
        >>> lrsga.games.ring(players=100, size=2).w0.shape
        (100, 2)
    """
    shape = whole_number(players, "players", 3), whole_number(size, "size", 1)
    check_scalar(rotation, "rotation")

    def gradient(w: jax.Array, couplings: jax.Array) -> jax.Array:
        pull = jnp.tanh(w)
        return w + couplings * (jnp.roll(pull, -1, 0) - jnp.roll(pull, 1, 0))

    w0 = jnp.asarray(np.random.RandomState(0).uniform(-1, 1, shape))
    return Game(w0=w0, gradient=gradient, args=(rotation * jnp.arange(1, shape[1] + 1) / shape[1],))


def finite_sum(
    players: int = 3, size: int = 2, rows: int = 1000, batch: int = 32, rotation: float = 3.0, seed: int = 0
) -> Game:
    """A quadratic game that is a mean over rows of data, of which `sample` draws a minibatch.

    A row has features u and a target t_i for each player, who predicts p_i = u·x_i. Player i minimises the mean of
    (p_i − t_i)²/2 + c p_i Σ_j sign(j − i) p_j, with c = `rotation` / (players − 1). The targets are noise that no
    prediction can explain. w is an array of shape (players, size), and the one argument is the data.

    Source: this library.

    Solution: 0, the only Nash point, stable. A minibatch's gradient is not 0 there.

    Example:
        >>> game = lrsga.games.finite_sum()
        >>> ends = [lrsga.solve(game, lrsga.extragradient(0.05), max_steps=500, seed=seed) for seed in (0, None)]
        >>> [end.status.name for end in ends]
        ['MAX_STEPS', 'CONVERGED']
    """
    count = whole_number(players, "players", 2)
    size = whole_number(size, "size", 1)
    rows = whole_number(rows, "rows", size + 1)
    batch = whole_number(batch, "batch", 1)
    check_scalar(rotation, "rotation")
    random = np.random.RandomState(whole_number(seed, "seed", 0))
    features = random.standard_normal((rows, size))
    targets = random.standard_normal((rows, count))
    targets -= features @ np.linalg.lstsq(features, targets)[0]
    signs = np.sign(np.arange(count) - np.arange(count)[:, None]) / (count - 1)

    def gradient(w: jax.Array, data: jax.Array) -> jax.Array:
        moments = matmul(data.T, data[:, :size]) / len(data)  # of the features, and of the targets with them
        pull = w + rotation * matmul(jnp.asarray(signs, w.dtype), w)
        return matmul(pull, moments[:size]) - moments[size:]

    def sample(key: jax.Array, data: jax.Array) -> jax.Array:
        # With 32 bits, both precisions draw the same rows.
        return data[jax.random.randint(key, (batch,), 0, len(data), jnp.int32)]

    w0 = jnp.asarray(random.standard_normal((count, size)))
    data = jnp.asarray(np.hstack([features, targets]))
    return Game(w0=w0, gradient=gradient, args=(data,), sample=sample)
