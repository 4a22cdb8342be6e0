import itertools

import jax.numpy as jnp
import nashpy
import numpy as np
import optax
import pytest
import scipy.optimize

import lrsga_jax as lrsga
from tests.reference import flat


def points(game, **options):
    found = [flat(solution.w) for solution in lrsga.equilibria(game, **options)]
    assert not any(np.allclose(a, b, atol=1e-4) for a, b in itertools.combinations(found, 2))
    return np.array(found)


def nash_conv(rows, columns, x, y):
    return x @ (rows + columns) @ y - (rows @ y).min() - (x @ columns).min()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(?s).*even number")
@pytest.mark.parametrize(("seed", "scales"), [(1, (1, 1)), (2, (1e-9, 1e-9)), (3, (1e12, 1e12)), (4, (1e3, 1e-3))])
def test_random_tables_against_support_enumeration(seed, scales):
    rows, noise = np.random.default_rng(seed).standard_normal((2, 5, 6))
    columns = rows + noise / 3  # common interests make for many equilibria
    game = lrsga.games.matrix_game(scales[0] * rows, scales[1] * columns)
    found, known = points(game), list(nashpy.Game(-rows, -columns).support_enumeration())
    assert len(known) >= 2 and all(np.abs(found - np.concatenate(w)).max(1).min() < 1e-7 for w in known)
    assert all(nash_conv(rows, columns, *np.split(w, [5])) < 1e-8 for w in found)
    supports = (found > 0).sum(1)
    for x, y in (np.split(w, [5]) for w in found[[supports.argmin(), supports.argmax()]]):  # a pure and a mixed one
        assert lrsga.diagnose(game, (x, y)).is_local_nash is True
        assert lrsga.diagnose(game, (0.99 * x + 0.002, y)).is_local_nash is False


def test_three_players_of_a_stag_hunt():
    """The stag pays 4 if all hunt it, and a hare pays 1. So all hunt it with chance 0, 1/2 or 1."""

    def losses(w):
        return -(4 * w[:, 0].prod() + w[:, 1])

    game = lrsga.Game(losses, jnp.full((3, 2), 0.5), projections=optax.projections.projection_simplex)
    np.testing.assert_allclose(points(game)[:, ::2], [[0] * 3, [0.5] * 3, [1] * 3], atol=1e-8)


@pytest.mark.slow
def test_a_continuum_gives_a_few_and_says_so(x64_off):
    rows, columns = np.array([[3.0, -3], [3, -5]]), np.array([[-2.0, -7], [-4, -2]])
    game = lrsga.games.matrix_game(rows, columns)
    found = lrsga.equilibria(game)
    assert 2 <= len(found) <= 10 and sum("continuum" in solution.message for solution in found) >= 2
    for solution in found:
        assert nash_conv(rows, columns, *solution.w) < 1e-5 and lrsga.diagnose(game, solution.w).is_local_nash


@pytest.mark.slow
def test_a_continuum_along_which_an_unused_action_ties_gives_only_a_few():
    rows = np.array([[-1, 0, 0], [0, 1, 1], [-3, -2, 0]])
    columns = np.array([[0, 0, 0], [2, -1, 0], [2, 1, 1]])
    found = lrsga.equilibria(lrsga.games.matrix_game(rows, columns))
    assert len(found) <= 10 and sum("continuum" in solution.message for solution in found) == 6
    assert all(nash_conv(rows, columns, *solution.w) < 1e-8 for solution in found)


@pytest.mark.slow
def test_two_players_on_simplices_need_not_have_a_table():
    """With entropy, each mix is the softmax of its payoffs, and F is infinite at the corners."""

    def losses(w):
        return -4 * w[0] @ w[1] + (w * jnp.log(w)).sum(1)

    game = lrsga.Game(losses, jnp.full((2, 2), 0.5), projections=optax.projections.projection_simplex)
    share = scipy.optimize.brentq(lambda p: np.log(p / (1 - p)) - 4 * (2 * p - 1), 0.6, 0.999)
    np.testing.assert_allclose(points(game)[:, ::2], [[1 - share] * 2, [0.5] * 2, [share] * 2], atol=1e-7)


@pytest.mark.slow
def test_a_continuous_game_with_an_equilibrium_that_play_leaves():
    game = lrsga.Game(lambda w: w**2 / 2 - 2 * w * jnp.tanh(w[::-1]), jnp.ones(2))
    np.testing.assert_allclose(points(game), np.outer([-1.915008, 0, 1.915008], [1, 1]), atol=1e-6)
    np.testing.assert_allclose(points(game, starts=jnp.array([[0.1, -0.1], [0.0, 0.2]])), [[0, 0]], atol=1e-9)
    np.testing.assert_array_equal(points(game, starts=50, seed=3), points(game, starts=50, seed=3))


@pytest.mark.slow
def test_a_local_nash_point_of_a_contest_is_not_listed():
    game = lrsga.Game(lambda x: x - x**3 / (x**3).sum(), jnp.array([0.7, 0.8]), bounds=(1e-6, 2))
    assert lrsga.diagnose(game, [0.75, 0.75]).is_local_nash and lrsga.equilibria(game) == []


@pytest.mark.slow
def test_with_shared_constraints_and_with_no_losses():
    (river,), (market,) = lrsga.equilibria(lrsga.games.river_basin()), lrsga.equilibria(lrsga.games.cournot())
    np.testing.assert_allclose(
        [*river.w, *river.multipliers.inequalities], [21.1448, 16.0279, 2.726, 0.5744, 0], atol=1e-4
    )
    assert river.status == 0 and river.residual < 1e-9 and "no gain" in river.message
    assert market.w[0] == pytest.approx(36.9325, abs=1e-4) and "no losses" in market.message


def test_bad_arguments():
    with pytest.raises(ValueError, match="at most 500 variables"):
        lrsga.equilibria(lrsga.games.ring(501))
    with pytest.raises(ValueError, match="starts must be at least 1"):
        lrsga.equilibria(lrsga.games.paper(), starts=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "units", "constant"), [("f4", [1e-4, 1e5], 0), ("f8", [1e-9, 1e-9], 0), ("f4", [1, 1], 1e9)]
)
def test_the_list_is_the_same_in_any_units_and_with_any_constant(dtype, units, constant):
    def losses(w, units, constant):
        """The first player has a maximum at 0 and a lower minimum at 1 than at −1. The second follows."""
        x, y = w / units
        return constant + jnp.array([x**4 / 4 - x**2 / 2 + 0.1 * (x**3 / 3 - x), (y - 2 * jnp.tanh(x)) ** 2])

    units = jnp.array(units, dtype)
    game = lrsga.Game(losses, units * jnp.array([0.5, 0], dtype), args=(units, jnp.array(constant, dtype)))
    np.testing.assert_allclose([one.w / units for one in lrsga.equilibria(game)], [[1, 2 * np.tanh(1)]], atol=1e-4)


@pytest.mark.slow
def test_close_equilibria_in_small_units_stay_apart(x64_off):
    game = lrsga.Game(lambda w: (w / 1e-4 - 2 * jnp.tanh(w[::-1] / 1e-4)) ** 2, jnp.full(2, 1e-4))
    np.testing.assert_allclose([one.w[0] / 1e-4 for one in lrsga.equilibria(game)], [-1.915, 0, 1.915], atol=1e-3)


@pytest.mark.slow
def test_a_shared_constraint_in_large_units_gives_the_variational_equilibrium_alone(x64_off):
    game = lrsga.Game(
        lambda q: 1e-3 * (jnp.array([10.0, 20.0, 30.0]) + q.sum() / 1e4 - 100) * q / 1e4,
        jnp.full(3, 1e5),
        bounds=(0, jnp.inf),
        inequalities=lambda q: jnp.array([2.0, 1.0, 0.5]) @ q - 60e4,
    )
    np.testing.assert_allclose([one.w * 7e-4 for one in lrsga.equilibria(game)], [[120, 130, 100]], rtol=1e-4)


@pytest.mark.slow
def test_von_stengels_game_has_75_equilibria():
    """The payoffs and the count are from B. von Stengel, Discrete and Computational Geometry 21 (1999)."""
    rows = np.array(
        [
            [9504, -660, 19976, -20526, 1776, -8976],
            [-111771, 31680, -130944, 168124, -8514, 52764],
            [397584, -113850, 451176, -586476, 29216, -178761],
            [171204, -45936, 208626, -263076, 14124, -84436],
            [1303104, -453420, 1227336, -1718376, 72336, -461736],
            [737154, -227040, 774576, -1039236, 48081, -300036],
        ]
    )
    columns = rows[[4, 5, 2, 3, 0, 1]][:, [4, 5, 2, 3, 0, 1]].T
    found = points(lrsga.games.matrix_game(-rows, -columns))
    assert len(found) == 75 and all(nash_conv(-rows, -columns, *np.split(w, 2)) < 1e-6 for w in found)
