import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from lrsga_jax._game.game import losses_of
from tests.reference import flat

THIRDS = [1 / 3] * 3
# The documented solution, and the answers to "local Nash?" and "stable?".
KNOWN = {
    "bilinear": (0, True, True),
    "braess": (2, True, True),
    "river_basin": ([21.1448, 16.0279, 2.7260], True, True),
    "cournot": ([36.9325, 41.8181, 43.7066, 42.6592, 39.1790], True, True),
    "dirac_gan": (0, True, True),
    "false_attractor": (0, False, False),
    "finite_sum": (0, True, True),
    "forsaken": ([0.0780267, 0.411934], False, False),
    "four_player": (0, True, True),
    "matrix_game": (0.5, True, True),
    "paper": (0, True, True),
    "random_monotone": (0, True, True),
    "ring": (0, True, True),
    "rock_paper_scissors": (THIRDS * 2, True, True),
    "several_equilibria": ([0.8163, 1.0896], True, True),
    "tandem": ([0, 1], True, False),
    "unused_action": ([0, *THIRDS] * 2, True, True),
}
STARTS = {"forsaken": (0.1, 0.4)}  # from its own, play ends on a cycle
AT_INFINITY = {"iterated_prisoners_dilemma"}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(lrsga.games.__all__) - AT_INFINITY))
def test_each_game_has_its_documented_solution(name):
    game, (expected, nash, stable) = getattr(lrsga.games, name)(), KNOWN[name]
    solution = lrsga.solve(game, lrsga.multi_lrsga(0.1, 0.3), w0=STARTS.get(name), tol=1e-8, seed=None)
    np.testing.assert_allclose(flat(solution.w), expected, atol=6e-5)
    diagnosis = lrsga.diagnose(game, solution.w)
    assert (diagnosis.is_stationary, diagnosis.is_local_nash, diagnosis.is_stable) == (True, nash, stable)


def test_the_prisoners_losses_are_the_discounted_sums_of_the_rounds():
    def played(logits, discount):
        cooperates, total = 1 / (1 + np.exp(-logits)), np.zeros(2)
        costs = {"CC": (1, 1), "CD": (3, 0), "DC": (0, 3), "DD": (2, 2)}
        chances = np.eye(5)[0]  # of the first round, and of each outcome
        for turn in range(900):
            first, second = ({"C": row, "D": 1 - row} for row in cooperates)
            chances = np.array([0, *(chances @ (first[one] * second[other]) for one, other in costs)])
            total += discount**turn * chances[1:] @ np.array(list(costs.values()))
        return total

    usual = lrsga.games.iterated_prisoners_dilemma()
    plain = lrsga.games.iterated_prisoners_dilemma(0.5, normalized=False)
    both = jax.jit(lambda w: (losses_of(usual, tuple(w)), losses_of(plain, tuple(w))))
    logits = np.random.default_rng(0).standard_normal((2, 5))
    np.testing.assert_allclose(both(logits), [0.04 * played(logits, 0.96), played(logits, 0.5)], rtol=1e-12)
    tit_for_tat = 40.0 * np.array([[1, 1, -1, 1, -1], [1, 1, 1, -1, -1]])
    np.testing.assert_allclose([both(tit_for_tat)[0], both(np.full((2, 5), -40.0))[0]], [[1, 1], [2, 2]])
    with pytest.raises(ValueError, match="below 1"):
        lrsga.games.iterated_prisoners_dilemma(1.0)


def test_hand_written_gradients_are_those_of_the_stated_losses():
    def profits(q):
        cost, beta = jnp.array([10, 8, 6, 4, 2]), jnp.array([1.2, 1.1, 1.0, 0.9, 0.8])
        return cost * q + beta / (beta + 1) * 5 ** (-1 / beta) * q ** (1 + 1 / beta) - q * (5000 / q.sum()) ** (1 / 1.1)

    def ring(w):
        return (w**2 / 2 + jnp.array([1.5, 3]) * w * (jnp.tanh(jnp.roll(w, -1, 0)) - jnp.tanh(jnp.roll(w, 1, 0)))).sum(
            1
        )

    for game, losses in (lrsga.games.cournot(), profits), (lrsga.games.ring(4, 2), ring):
        np.testing.assert_allclose(
            *(jax.jit(f)(game.w0) for f in (game.gradient, lrsga.game_gradient(losses))), atol=1e-12
        )


def test_several_equilibria_has_four_among_nine_stationary_points():
    x = np.polynomial.Polynomial([0, 1])
    y = 4 * (x - x**3)  # from the first player's condition
    roots = (y**3 - y - x / 4).roots()
    assert np.isrealobj(roots) and len(set(roots.round(6))) == 9
    points, game = np.stack([roots, y(roots)], 1), lrsga.games.several_equilibria()
    np.testing.assert_allclose(jax.vmap(game.gradient)(tuple(points.T)), 0, atol=1e-9)
    are_minima = (3 * points**2 > 1).all(1)
    assert [lrsga.diagnose(game, tuple(point)).is_local_nash for point in points] == are_minima.tolist()
    assert are_minima.sum() == 4 and np.abs(points[are_minima] - KNOWN["several_equilibria"][0]).max(1).min() < 5e-5


def test_random_monotone_has_the_chosen_parts():
    game = lrsga.games.random_monotone(3, [1, 2, 4], rotation=7.0, seed=5)
    jacobian = np.asarray(jax.jit(game.jacobian)(game.w0))
    assert np.linalg.norm(jacobian - jacobian.T, 2) / 2 == pytest.approx(7)
    np.testing.assert_allclose(np.linalg.eigvalsh(jacobian + jacobian.T) / 2, np.linspace(0.1, 1, 7))
    np.testing.assert_allclose(jacobian[3:, 3:], jacobian[3:, 3:].T, atol=1e-14)
    with pytest.raises(ValueError, match="2 sizes for 5 players"):
        lrsga.games.random_monotone(sizes=[1, 2])


@pytest.mark.slow
def test_the_finite_sum_is_the_mean_of_its_stated_losses():
    game = lrsga.games.finite_sum(players=3, size=2, rows=50, batch=7, rotation=4.0)

    def losses(w, data):
        p, targets = data[:, :2] @ w.T, data[:, 2:]
        others = jnp.stack([p[:, 1] + p[:, 2], p[:, 2] - p[:, 0], -p[:, 0] - p[:, 1]], 1)
        return ((p - targets) ** 2 / 2 + 2 * p * others).mean(0)

    np.testing.assert_allclose(game.gradient(game.w0), lrsga.game_gradient(losses)(game.w0, *game.args), atol=1e-12)
    batch = np.asarray(game._sample(jax.random.key(0), *game.args))
    assert batch.shape == (7, 5) and np.isin(batch, game.args[0]).all()


def test_the_finite_sum_draws_from_all_the_data_that_it_is_given():
    game = lrsga.games.finite_sum(rows=3, batch=100)
    assert np.unique(game._sample(jax.random.key(0), jnp.arange(6))).tolist() == [*range(6)]


def test_play_on_the_forsaken_game_circles_its_stationary_point():
    path = lrsga.solve(lrsga.games.forsaken(), lrsga.extragradient(0.02), max_steps=6000, record_every=10).trace.w
    x, y = np.array(path)[:, 300:] - [[0.078], [0.412]]
    assert np.hypot(x, y).min() > 0.5 and np.ptp(np.unwrap(np.arctan2(y, x))) > 4 * np.pi
