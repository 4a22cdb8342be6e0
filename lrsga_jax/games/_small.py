"""Games of a few variables, without strategy sets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from lrsga_jax._common.checks import check_scalar, is_traced
from lrsga_jax._common.linear import matmul
from lrsga_jax._game.game import Game
from lrsga_jax._game.players import PyTree

_ROUND_LOSSES = ((1, 3, 0, 2), (1, 0, 3, 2))  # of each prisoner, in the outcomes CC, CD, DC and DD


def _zero_sum(value: Callable[..., jax.Array]) -> Game:
    """The first player minimises `value(x, y)`, and the second maximises it. Both start at 1."""
    return Game((lambda w: value(*w), lambda w: -value(*w)), (1.0, 1.0))


def paper() -> Game:
    """The three-player example of the MultiLRSGA paper, with players x = (x₁, x₂), y and z.

    Source: Foglia, Colao and Borzì, arXiv:2605.03263.

    Solution: 0, a stable Nash point.

    Example:
        >>> int(lrsga.solve(lrsga.games.paper(), lrsga.multi_lrsga(0.5, tau=0.8)).steps) < 30
        True
    """

    def first(w: PyTree) -> jax.Array:
        x, y, z = w
        return (x[0] ** 2 + x[1] ** 2) / 2 + x[0] * jnp.tanh(y) + 0.9 * x[1] * jnp.tanh(z)

    def second(w: PyTree) -> jax.Array:
        x, y, z = w
        return y**2 / 2 - y * jnp.tanh(x[0]) + 0.8 * y * jnp.tanh(z)

    def third(w: PyTree) -> jax.Array:
        x, y, z = w
        return z**2 / 2 - 0.9 * z * jnp.tanh(x[1]) - 0.8 * z * jnp.tanh(y)

    return Game((first, second, third), (jnp.array([1.0, -0.8]), 0.9, -0.7))


def bilinear() -> Game:
    """The zero-sum game f₁ = xy = −f₂: pure rotation, on which gradient descent spirals outwards.

    Source: a textbook example.

    Solution: 0, the only Nash point, stable with S = 0.

    Example:
        >>> lrsga.games.bilinear().jacobian((0.0, 0.0)).tolist()
        [[0.0, 1.0], [-1.0, 0.0]]
    """
    return _zero_sum(lambda x, y: x * y)


def four_player(epsilon: float = 0.01) -> Game:
    """Four players with a zero-sum coupling between each pair, and a weak pull ε to zero.

    Player i minimises ε w_i²/2 + w_i (Σ_{j>i} w_j − Σ_{j<i} w_j).

    Source: Balduzzi et al. 2018, arXiv:1802.05642. The start is ours.

    Solution: 0, a stable Nash point.

    Example:
        >>> lrsga.games.four_player(epsilon=0.5).jacobian(jnp.zeros(4))[1].tolist()
        [-1.0, 0.5, 1.0, 1.0]
    """

    def losses(w: jax.Array) -> jax.Array:
        up_to = jnp.cumsum(w)
        return epsilon * w**2 / 2 + w * ((w.sum() - up_to) - (up_to - w))

    return Game(losses, jnp.ones(4))


def dirac_gan() -> Game:
    """A GAN whose generator is one point θ, whose data is 0, and whose discriminator is ψx.

    The generator minimises log sigmoid(θψ), and the discriminator maximises it.

    Source: Mescheder, Geiger and Nowozin 2018, arXiv:1801.04406.

    Solution: 0, the only Nash point, stable with S = 0.

    Example:
        >>> lrsga.solve(lrsga.games.dirac_gan(), lrsga.sga(0.5, tau=2.0)).status.name
        'CONVERGED'
    """
    return _zero_sum(lambda theta, psi: jax.nn.log_sigmoid(theta * psi))


def several_equilibria() -> Game:
    """Two players, each in a double well, with a zero-sum coupling that twists the basins.

    f₁ = (x² − 1)²/4 + xy/4 and f₂ = (y² − 1)²/4 − xy/4.

    Source: this library.

    Solution: four stable local Nash points, (0.8163, 1.0896) and its quarter turns about 0. Five more
    stationary points are not Nash.

    Example:
        >>> game = lrsga.games.several_equilibria()
        >>> lrsga.diagnose(game, lrsga.solve(game, lrsga.multi_lrsga(0.2)).w).is_local_nash
        True
    """
    return Game(
        (lambda w: (w[0] ** 2 - 1) ** 2 / 4 + w[0] * w[1] / 4, lambda w: (w[1] ** 2 - 1) ** 2 / 4 - w[0] * w[1] / 4),
        (1.5, 0.5),
    )


def false_attractor() -> Game:
    """A zero-sum game whose only stationary point attracts gradient play but is not Nash.

    f₁ = −x²/4 + 2xy − y² = −f₂. The first player sits on a maximum of their own loss, yet both
    eigenvalues of H have a positive real part.

    Source: this library.

    Solution: none. The point 0 is stationary, and not Nash.

    Example:
        >>> lrsga.diagnose(lrsga.games.false_attractor(), (0.0, 0.0)).is_local_nash
        False
    """
    return _zero_sum(lambda x, y: -(x**2) / 4 + 2 * x * y - y**2)


def forsaken() -> Game:
    """A zero-sum game in which gradient play ends on a limit cycle, and not at the stationary point inside it.

    f₁ = x (y − 0.45) + φ(x) − φ(y) = −f₂, with φ(z) = z²/4 − z⁴/2 + z⁶/6.

    Source: Hsieh, Mertikopoulos and Cevher, "The limits of min-max optimization algorithms", arXiv:2006.09065.

    Solution: the stationary point (0.0780, 0.4119), which attracts gradient play from close by. It is not Nash, since
    the second player sits on a maximum of their own loss.

    Example:
        >>> lrsga.solve(lrsga.games.forsaken(), lrsga.extragradient(0.05), max_steps=5000).status.name
        'MAX_STEPS'
    """

    def well(z: jax.Array) -> jax.Array:
        return z**2 / 4 - z**4 / 2 + z**6 / 6

    return _zero_sum(lambda x, y: x * (y - 0.45) + well(x) - well(y))


def tandem() -> Game:
    """Two riders of a tandem, on which LOLA misses the equilibria: f₁ = (x + y)² − 2x and f₂ = (x + y)² − 2y.

    Source: Letcher et al. 2019, arXiv:1811.08469. The start is ours.

    Solution: every point of the line x + y = 1 is Nash. With a look-ahead α below 1/4, SOS ends there, and LOLA
    on x + y = (1 − 2α)/(1 − 4α), where the losses have a larger sum.

    Example:
        >>> [float(part) for part in lrsga.games.tandem().gradient((0.25, 0.75))]
        [0.0, 0.0]
    """
    return Game((lambda w: (w[0] + w[1]) ** 2 - 2 * w[0], lambda w: (w[0] + w[1]) ** 2 - 2 * w[1]), (-0.5, 0.5))


def iterated_prisoners_dilemma(discount: float = 0.96, *, normalized: bool = True) -> Game:
    """The prisoner's dilemma, repeated for ever, between two players who remember the last round.

    Each has five logits of the chance to cooperate: in the first round, and after the outcomes CC, CD, DC and DD,
    where the first letter is always the first player's move. A round costs each player 1 if both cooperate and 2 if
    both defect. Otherwise it costs the one who cooperates 3, and the other 0. A loss is the exact discounted sum,
    times 1 − `discount` if `normalized`. The rates of the SOS paper are for `normalized=False`. The game's `args`
    are `(discount,)`.

    Source: Letcher et al. 2019, arXiv:1811.08469. The start, even chances throughout, is ours.

    Solution: many, with logits at infinity. Always defecting has a normalised loss of 2, and tit for tat of 1.

    Example:
        >>> game = lrsga.games.iterated_prisoners_dilemma(normalized=False)
        >>> w = lrsga.solve(game, lrsga.sos(1.0), max_steps=200).w
        >>> [bool(logits[1] > 0) for logits in w]  # after CC, both cooperate again
        [True, True]
    """
    check_scalar(discount, "discount")
    if not is_traced(discount) and not 0 <= discount < 1:
        raise ValueError(f"discount must be at least 0 and below 1, but got {discount}. The usual one is 0.96.")

    def losses(w: PyTree, discount: jax.Array) -> jax.Array:
        first, second = (jax.nn.sigmoid(jnp.stack([logits, -logits], 1)) for logits in w)
        chances = (first[:, :, None] * second[:, None, :]).reshape(5, 4)  # of each outcome, in each state
        discount = jnp.asarray(discount, chances.dtype)
        visits = jnp.linalg.solve(jnp.eye(4, dtype=chances.dtype) - discount * chances[1:].T, chances[0])
        totals = matmul(jnp.asarray(_ROUND_LOSSES, chances.dtype), visits)
        return (1 - discount) * totals if normalized else totals

    return Game(losses, (jnp.zeros(5), jnp.zeros(5)), args=(discount,))
