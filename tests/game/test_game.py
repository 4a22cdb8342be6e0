import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from tests.reference import RandomGame, flat

PAIR = (lambda w: w[0] * w[1], lambda w: -w[0] * w[1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Duel:
    y: object
    x: object


def test_gradient_and_jacobian_match_the_closed_form():
    plain = RandomGame(0, [2, 1, 3])
    game = plain.game()
    np.testing.assert_allclose(flat(jax.jit(game.gradient)(game.w0)), plain.gradient(plain.start), atol=1e-13)
    expected = plain.jacobian + np.diag(plain.curvature * np.sin(2 * plain.start))
    np.testing.assert_allclose(jax.jit(game.jacobian)(game.w0), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("losses", "w", "expected"),
    [
        (PAIR, [2.0, 3.0], [3.0, -2.0]),
        (PAIR, np.array([2.0, 3.0]), np.array([3.0, -2.0])),
        (lambda w: (w[0] * w[1], -w[0] * w[1]), (2, 3), (3.0, -2.0)),
        (lambda w: jnp.array([1, -1]) * w[0] * w[1], (2.0, 3.0), (3.0, -2.0)),
        (lambda w: jnp.array([1, -1]) * w[0] * w[1], np.array([2.0, 3.0]), np.array([3.0, -2.0])),
        (
            {"y": lambda w: -w["x"] * w["y"], "x": lambda w: w["x"] * w["y"]},
            {"y": 3.0, "x": 2.0},
            {"x": 3.0, "y": -2.0},
        ),
        (Duel(x=lambda w: w.x * w.y, y=lambda w: -w.x * w.y), Duel(x=2.0, y=3.0), Duel(x=3.0, y=-2.0)),
        ((*PAIR, None), (2.0, 3.0, None), (3.0, -2.0, None)),
    ],
)
def test_every_container_of_players(losses, w, expected):
    chex.assert_trees_all_close(lrsga.game_gradient(losses)(w), expected)


def test_shared_losses_run_once_and_do_not_leak_infinite_slopes():
    calls = []

    def losses(w, scale):
        calls.append(1)
        return scale * w[0] ** 2, w[1] ** 2 + jnp.sqrt(w[0])

    assert flat(lrsga.game_gradient(losses)((0.0, 1.0), 2.0)).tolist() == [0.0, 2.0]
    assert len(calls) == 1


def test_code_size_does_not_grow_with_the_rows():
    def size(rows, tol):
        game = lrsga.Game(lambda w: w * (w + jnp.roll(w, 1)), jnp.ones(rows))
        return len(str(jax.make_jaxpr(lambda: lrsga.solve(game, lrsga.multi_lrsga(0.1, 1.0), tol=tol))()).splitlines())

    assert size(1000, 1e-6) < 1.2 * size(3, 1e-6)
    # The test of stationarity forms H up to 200 variables, and has GMRES beyond.
    assert size(200, None) < 1.2 * size(3, None)
    assert size(2000, None) < 1.2 * size(201, None)


def test_a_game_is_an_immutable_pytree():
    game = lrsga.Game(lambda w, c: (c * w[0] * w[1], -w[0] * w[1]), (1.0, 2.0), args=3.0)
    assert flat(jax.jit(lambda game: game.gradient(game.w0))(game)).tolist() == [6.0, -1.0]
    with pytest.raises(AttributeError, match="immutable"):
        game.w0 = (0.0, 0.0)


@pytest.mark.filterwarnings("error")
def test_numpy_starts_become_float32_without_a_warning(x64_off):
    assert [leaf.dtype for leaf in lrsga.Game(PAIR, (np.float64(1), 2)).w0] == [np.float32] * 2


def test_python_numbers_take_the_precision_of_their_neighbours():
    assert [leaf.dtype for leaf in lrsga.Game(PAIR, (jnp.float32(1), 2)).w0] == [np.float32] * 2
    assert [leaf.dtype for leaf in lrsga.Game(PAIR, (1, 2.0)).w0] == [np.float64] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"w0": (1.0, 1.0, 1.0)}, "2 losses for 3 players"),
        ({"losses": (), "w0": ()}, "no players"),
        ({"w0": jnp.array(1.0)}, "at least two players"),
        ({"w0": (jnp.ones(2), 1.0)}, r"w\[0\] must be a scalar.*\(2,\)"),
        ({"losses": lambda w: w[0] * w[1]}, "one scalar for each player"),
        ({"w0": (jnp.array(1), 1.0)}, r"w0\[0\] has dtype int"),
        ({"w0": (1.0, jnp.array(1j))}, "complex"),
        ({"w0": (1.0, {"activation": jnp.tanh})}, "equinox.partition"),
        ({"w0": {"a": 1.0, "b": 1.0}}, "must be a dict with the keys"),
        ({"w0": None}, "needs w0"),
        ({"gradient": lambda w: w}, "not both"),
        ({"losses": None, "gradient": lambda w: w[0]}, "game gradient must be shaped"),
        ({"projections": (None,) * 3}, "3 projections for 2 players"),
        ({"projections": jnp.abs}, "must mirror"),
        ({"projections": ((0, 1), None)}, "projection_box"),
        ({"projections": (jnp.atleast_1d, None)}, "projected point must be shaped"),
    ],
)
def test_bad_games_are_refused_at_once(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrsga.Game(**{"losses": PAIR, "w0": (1.0, 1.0)} | arguments)
