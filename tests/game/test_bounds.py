import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._game.game import project
from tests.reference import flat

W = {"a": jnp.array([-5.0, 5.0]), "b": (jnp.array(5.0), jnp.array([-5.0, 0.5, 5.0]))}
PAIR = (jnp.array([-5.0, 5.0]),) * 2


def game_of(w0, **options):
    return lrsga.Game(w0=w0, **{"gradient": lambda w: w} | options)


@pytest.mark.parametrize(
    ("w0", "bounds", "expected"),
    [
        (W, (0, jnp.inf), [0, 5, 5, 0, 0.5, 5]),
        (W, (None, {"a": [-6, 1], "b": (2, np.zeros(3))}), [-6, 1, 2, -5, 0, 0]),
        (W, ({"a": 1, "b": -np.inf}, {"a": 1, "b": 4}), [1, 1, 4, -5, 0.5, 4]),
        (PAIR, ([0, -1], (np.array([1, 2]), 3)), [0, 2, -1, 3]),
        ((5.0, 5.0), (0, np.array([1, 2])), [1, 2]),
        (jnp.stack(PAIR), ([-1, -2], [[1], [2]]), [-1, 1, -1, 2]),
    ],
)
def test_the_forms_of_bounds(w0, bounds, expected):
    game = game_of(w0, bounds=bounds)
    assert flat(jax.jit(project)(game, game.w0)).tolist() == expected


@pytest.mark.parametrize(
    ("w0", "options", "message"),
    [
        (W, {"bounds": ({"a": 0, "b": (0, [0, 2, 0])}, 1)}, r"w\['b'\]\[1\]\[1\] are 2 below and 1 above"),
        (W, {"bounds": (np.inf, np.inf)}, "no number between"),
        (W, {"bounds": (0, {"a": [1, np.nan], "b": 1})}, r"upper bound of w\['a'\]\[1\] is NaN"),
        (W, {"bounds": ({"a": np.zeros(3), "b": 0}, 1)}, r"lower bound of w\['a'\] .* shape \(2,\)"),
        (W, {"bounds": ({"a": 0}, 1)}, r"an entry for each of w\['a'\], w\['b'\]"),
        (W, {"bounds": ("0", 1)}, "real number"),
        (W, {"bounds": 0}, "a pair"),
        (PAIR, {"bounds": (np.zeros(2), 1)}, "as a tuple"),
        (PAIR, {"bounds": (0, 1), "projections": (None, jax.nn.relu)}, r"w\[1\]\[0\] come on top of a projection"),
        (PAIR, {"inequalities": lambda w: {"cap": w[0] <= 1}}, r"inequalities\(w\)\['cap'\] must be a real floating"),
        (PAIR, {"equalities": lambda w: None}, r"equalities\(w\) must be a real floating"),
        (PAIR, {"equalities": [lambda w: w[0]]}, "one function"),
    ],
)
def test_mistakes_are_named_at_once(w0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        game_of(w0, **options)


def test_bounds_beside_another_players_projection_have_derivatives():
    def end(fixed):
        sets = {"bounds": ((fixed, None), (fixed, None)), "projections": (None, optax.projections.projection_l2_ball)}
        game = game_of((jnp.zeros(1), jnp.zeros(1)), gradient=lambda w: (w[0] + 1, 4 * w[1] - w[0]), **sets)
        return jnp.concatenate(lrsga.solve(game, optax.sgd(0.2)).w)

    np.testing.assert_allclose(jax.jit(jax.jacfwd(end))(2.0), [1, 0.25])
