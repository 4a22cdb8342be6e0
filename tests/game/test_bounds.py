import dataclasses
import re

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
        (W, {"bounds": (0, {"a": [1, np.nan], "b": 1})}, r"w\['a'\]\[1\] are 0 below and nan above"),
        (W, {"bounds": ({"a": np.zeros(3), "b": 0}, 1)}, r"lower bound of w\['a'\] .* shape \(2,\)"),
        (W, {"bounds": ({"a": 0}, 1)}, r"bound of w .* an entry for each of \['a'\], \['b'\]"),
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
        sets = {"bounds": dict.fromkeys(["lower", "upper"], (fixed, None))}
        sets["projections"] = (None, optax.projections.projection_l2_ball)
        game = game_of((jnp.zeros(1), jnp.zeros(1)), gradient=lambda w: (w[0] + 1, 4 * w[1] - w[0]), **sets)
        return jnp.concatenate(lrsga.solve(game, optax.sgd(0.2)).w)

    np.testing.assert_allclose(jax.jit(jax.jacfwd(end))(2.0), [1, 0.25])


@pytest.mark.parametrize("w0", [(5.0, 5.0), jnp.ones(2), PAIR, (jnp.ones((4, 3)), jnp.ones(3)), jnp.ones((5, 2))])
@pytest.mark.parametrize(
    "bounds", [[(0, 10), (0, 20)], ((0, None), (0, None)), [[-1, 1], [0, 2]], [(1, 1), (2, 3)], [(0, 10), (-5, 5)]]
)
def test_two_pairs_that_may_be_intervals_are_refused(w0, bounds):
    with pytest.raises(ValueError, match="two readings"):
        game_of(w0, bounds=bounds)


def test_so_are_pairs_of_arrays_and_of_traced_values():
    with pytest.raises(ValueError, match="two readings"):
        game_of(PAIR, bounds=((np.zeros(2), np.ones(2)), (np.zeros(2), np.full(2, 3))))
    with pytest.raises(ValueError, match="two readings"):
        jax.jit(lambda cap: game_of(PAIR, bounds=((0, cap), (0, 20))))(10.0)


def test_the_refusal_spells_out_both_readings():
    with pytest.raises(ValueError) as refusal:
        game_of(PAIR, bounds=[(0, 1), (0, 2)])
    games = [game_of(PAIR, bounds=eval(text)) for text in re.findall(r"dict\(.*?\)\)", str(refusal.value))]
    assert [flat(project(game, PAIR)).tolist() for game in games] == [[0, 1, 0, 2], [0, 0, 1, 2]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Firms:
    south: object
    north: object


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Swapped:
    north: object
    south: object


@pytest.mark.parametrize(
    "options",
    [
        {"projections": (jax.nn.relu, None)},
        {"own_inequalities": (lambda w: w.south, None)},
        {"own_equalities": lambda w: (w.south, w.north)},
        {"gradient": None, "losses": lambda w: jnp.stack([w.south, w.north])},
        {"bounds": (0, (1, 2))},
    ],
)
def test_named_players_take_nothing_by_position(options):
    with pytest.raises(ValueError, match=r"dict with the keys|by name"):
        game_of(Firms(5.0, 5.0), **options)


@pytest.mark.parametrize("container", [dict, Firms, Swapped])
def test_they_take_it_by_name_from_any_container(container):
    sets = {"bounds": (None, container(north=1, south=np.inf)), "projections": container(north=None, south=jax.nn.relu)}
    game = game_of(Firms(south=-5.0, north=5.0), **sets)
    assert project(game, game.w0) == Firms(south=0, north=1)
