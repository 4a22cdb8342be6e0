"""The library keeps to the conventions of JAX, optax, Flax and SciPy."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from tests import flax_models, processes
from tests.reference import flat


def market(q, cost):
    return (cost + q.sum() - 100) * q


@pytest.mark.slow
def test_games_of_the_same_functions_can_be_stacked():
    games = [lrsga.Game(market, jnp.ones(2), args=jnp.array(cost), bounds=(0, jnp.inf)) for cost in (10.0, 40.0)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *games)
    np.testing.assert_allclose(jax.vmap(lrsga.solve)(stacked).w[:, 0], [30, 20])

    first, second = (lambda w: w[0] ** 2), (lambda w: w[1] ** 2)
    structures = [
        jax.tree.structure(lrsga.Game(pair, (1.0, 1.0))) for pair in ([first, second], (first, second), (second, first))
    ]
    assert structures[0] == structures[1] != structures[2] and len(set(structures)) == 2


def test_a_game_keeps_its_own_copy_of_the_bounds():
    capacity = np.ones(2)
    game = lrsga.Game(lambda w: (w - 5) ** 2, jnp.zeros(2), bounds=(0, capacity))
    capacity[:] = 2
    assert lrsga.solve(game, optax.sgd(1.0)).w.tolist() == [1, 1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bounds", [((0, 0), (10, 20)), ((0, 1), (1, 2)), (np.array([0, 1]), np.array([5, 6])), (0, 1)])
def test_bounds_that_can_be_read_in_one_way_are_accepted(bounds):
    assert "strategy sets" in repr(lrsga.Game(market, jnp.ones(2), args=1.0, bounds=bounds))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fields:
    D: object
    G: object


@pytest.mark.parametrize(
    ("start", "value"),
    [
        (flax_models.named_state, lambda w: w["G"][...] * w["D"][...]),
        (lambda: Fields(D=3.0, G=2.0), lambda w: w.G * w.D),
    ],
    ids=["a state of Flax", "a dataclass"],
)
def test_named_players_take_losses_by_name_only(start, value):
    by_name = {"G": value, "D": lambda w: -value(w)}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for losses in by_name, lambda w: {name: loss(w) for name, loss in by_name.items()}:
            game = lrsga.Game(losses, start())
            assert flat(game.gradient(game.w0)).tolist() == [-2, 3]
        jax.eval_shape(lambda: lrsga.solve(game, lrsga.sos(0.1)))
    with pytest.raises(ValueError, match="losses must be a dict with the keys"):
        lrsga.Game(tuple(by_name.values()), start())


@pytest.mark.parametrize(
    "optimizer",
    [
        lrsga.sga(0.1),
        lrsga.sos(0.1),
        lrsga.multi_lrsga(0.1, 1.0),
        lrsga.multi_lrsga(0.1, 1.0, memory=2),
        lrsga.multi_lrsga(),
        lrsga.multi_lrsga(0.1, memory=2),
        lrsga.implicit_lrsga(),
    ],
)
def test_tree_map_params_finds_what_is_shaped_as_the_parameters(optimizer):
    optimizer = optax.chain(optimizer, optax.trace(0.5))
    state = optimizer.init((jnp.ones(2), jnp.ones(3)))
    marked = optax.tree_map_params(optimizer, lambda x: x + 7, state)
    changed = [new.shape for new, old in zip(*map(jax.tree.leaves, (marked, state)), strict=True) if new is not old]
    assert changed == [(2,), (3,)] * (2 if "w=" in repr(state) else 1)


@pytest.mark.parametrize(("wrapper", "copies"), [(lrsga.projected, 1), (lrsga.alternating, 2), (lrsga.lookahead, 2)])
def test_tree_map_params_sees_through_a_wrapper(wrapper, copies):
    optimizer = wrapper(optax.chain(optax.trace(0.5), lrsga.sga(0.1)))
    state = optimizer.init((jnp.ones(2), jnp.ones(3)))
    marked = optax.tree_map_params(optimizer, lambda x: x + 7, state)
    assert (flat(marked) - flat(state)).sum() == 7 * 5 * copies


@pytest.mark.parametrize("method", [lrsga.extragradient, lrsga.sga, lrsga.lola])
def test_a_method_that_needs_all_players_says_why_it_cannot_be_masked(method):
    game = lrsga.games.bilinear()
    partition = optax.partition({"ours": method(0.1), "plain": optax.sgd(0.1)}, ("ours", "plain"))
    for optimizer in partition, optax.masked(method(0.1), (True, False)):
        with pytest.raises(ValueError, match=r"has hidden some.*first in a chain"):
            lrsga.solve(game, optimizer)


def test_the_remedy_for_masks_works():
    rates = optax.partition({"fast": optax.sgd(0.3), "slow": optax.sgd(0.2)}, ("fast", "slow"))
    assert lrsga.solve(lrsga.games.bilinear(), optax.chain(lrsga.scale_by_sga(), rates)).status == 0


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_strict_promotion(x64):
    optimizers = None, lrsga.implicit_lrsga(), lrsga.implicit_lrsga(memory=2), lrsga.multi_lrsga(0.2, 1.0, memory=2)

    def total(cap, optimizer):
        game = lrsga.Game(lambda w: (w - 1) ** 2, jnp.zeros(2), bounds=(0, 5), inequalities=lambda w: w.sum() - cap)
        return lrsga.solve(game, optimizer).w.sum()

    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        for optimizer in (*optimizers, lrsga.competitive_gradient_descent(0.2)):
            assert jax.eval_shape(lambda cap, one=optimizer: total(cap, one), 1.0).dtype == jnp.result_type(float)
        assert jax.eval_shape(jax.grad(lambda cap: total(cap, None)), 1.0).shape == ()


@pytest.mark.slow
def test_healthy_runs_pass_debug_nans():
    game = lrsga.games.paper()
    with jax.debug_nans(True):
        assert lrsga.solve(game, optax.sgd(0.3), record_every=1, max_steps=100).status == lrsga.solve(game).status == 0
        runs = lrsga.sweep(game, optax.sgd, {"learning_rate": [0.3]}, record=[0, 1000], max_steps=100)
    assert np.isnan(runs.curve.values.ravel()).tolist() == [False, True]


def test_every_product_asks_for_full_precision():
    @jax.custom_jvp
    def times(table, x):
        return table @ x

    times.defjvp(lambda inputs, moves: (times(*inputs), moves[0] @ inputs[1] + inputs[0] @ moves[1]))

    def game(table):
        return lrsga.Game(w0=jnp.ones(3), gradient=lambda w, table: w + times(table, w) - 1, args=table)

    slope = jax.jit(jax.grad(lambda table: lrsga.solve(game(table)).w.sum()))
    lines = slope.trace(jnp.eye(3)).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    assert {"HIGHEST" in line for line in lines if "stablehlo.dot_general" in line} == {True}

    seen = set()

    def args(weight):
        seen.add(jax.config.jax_default_matmul_precision)
        return weight * jnp.eye(3)

    lrsga.sweep(game(jnp.eye(3)), optax.sgd, {"learning_rate": [0.1], "weight": [1.0]}, args=args, max_steps=1)
    assert seen == {"highest"}


UNDER_A_MESH = """
import jax, jax.numpy as jnp, lrsga_jax as lrsga
with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Explicit,))):
    split = jax.device_put(jnp.arange(4.0), jax.P("x"))
    game = lrsga.Game(w0=(split, split), gradient=lambda w: (w[0] + w[1] - split, w[1] - w[0]))
    for optimizer in None, lrsga.multi_lrsga(0.2, 1.0), lrsga.competitive_gradient_descent(0.2):
        w = lrsga.solve(game, optimizer).w[0]
        assert w.sharding.spec == jax.P("x") and jnp.allclose(w, split / 2, atol=1e-4)
    print("statuses", lrsga.sweep(game, lrsga.multi_lrsga, {"learning_rate": [0.2, 30.0]}).status.values.ravel())
"""


@pytest.mark.slow
def test_solve_and_sweep_work_under_an_explicit_mesh():
    assert "statuses [0 2]" in processes.finish(processes.start("-c", UNDER_A_MESH, devices=2))
