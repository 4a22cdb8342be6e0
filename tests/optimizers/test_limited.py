import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from tests import processes, reference
from tests.reference import RandomGame, is_finite, iterate


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("sizes", "memory"), [([1, 1], 1), ([2, 1, 3], 4), ([3, 1, 1, 2, 4, 1, 2, 1], 6)], ids=str)
def test_equals_the_dense_form_until_full_and_then_a_replay(sizes, memory):
    plain = RandomGame(memory, sizes)
    game = plain.game()
    *_, path = iterate(game.gradient, lrsga.multi_lrsga(0.1, 0.7, memory=memory), game.w0, 30)
    dense, replay = (
        reference.multi_lrsga(plain.gradient, plain.start, sizes, 0.1, 0.7, 30, memory=m) for m in (None, memory)
    )
    np.testing.assert_allclose(path[: memory + 2], dense[: memory + 2], rtol=0, atol=1e-12)
    np.testing.assert_allclose(path, replay, rtol=0, atol=1e-10)
    assert np.abs(path - dense).max() > 1e-6


def test_a_long_memory_equals_the_dense_form():
    game = RandomGame(0, [2, 3]).game()
    dense, limited = (iterate(game.gradient, lrsga.multi_lrsga(0.1, 1.0, memory=m), game.w0, 20)[2] for m in (None, 40))
    np.testing.assert_allclose(limited, dense, atol=1e-10)


def test_nearly_parallel_zero_and_skipped_steps_in_float32(x64_off):
    random, optimizer = np.random.default_rng(0), lrsga.scale_by_multi_lrsga(1.0, memory=8)
    jacobian, line = np.float32(RandomGame(0, [3, 3]).jacobian), random.standard_normal((2, 3))
    w = jnp.ones((2, 3))
    state, update = optimizer.init(w), jax.jit(optimizer.update)
    for length in random.choice([0, 1e-9, 1e-3, 1e-2], 200):
        w += length * (line + 1e-6 * random.standard_normal((2, 3)))
        gradient = (jacobian @ w.ravel()).reshape(2, 3)
        direction, state = update(gradient, state, w)
        assert np.linalg.norm(direction) < 10 * np.linalg.norm(gradient)
    assert is_finite(state)


@pytest.mark.parametrize("shapes", [[(1000, 50)], [(50, 20)] * 50], ids=["rows", "leaves"])
def test_nothing_larger_than_the_history_is_formed(shapes):
    d, memory = 50_000, 5
    leaves = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    w, optimizer = leaves[0] if len(leaves) == 1 else leaves, lrsga.scale_by_multi_lrsga(1.0, memory=memory)
    state = jax.eval_shape(optimizer.init, w)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) <= (2 * memory + 2) * d + memory**2 + 2
    equations = jax.make_jaxpr(optimizer.update)(w, state, w).eqns
    assert max(variable.aval.size for equation in equations for variable in equation.outvars) <= memory * d


SHARDED = """
import re
from unittest import mock
import jax, jax.numpy as jnp, numpy as np, lrsga_jax as lrsga
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P

random = np.random.default_rng(0)
layouts = [({"a": (64, 24), "b": (24, 64)}, {"a": P("x", None), "b": P(None, "x")}), ((8, 96), P("x", None))]
optimizer = lrsga.OPTIMIZER
update = jax.jit(optimizer.update)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(kind,))
    for shapes, specs in layouts:
        draw = lambda: jax.tree.map(lambda _, shape: random.standard_normal(shape, np.float32), specs, shapes)
        shard = lambda tree: jax.tree.map(lambda x, spec: jax.device_put(x, NamedSharding(mesh, spec)), tree, specs)
        w = draw()
        state, plain = optimizer.init(shard(w)), optimizer.init(w)
        for _ in range(5):
            large = [leaf for leaf in jax.tree.leaves(state) if leaf.size > 100]
            assert large and all(leaf.addressable_shards[0].data.size * 4 == leaf.size for leaf in large)
            gradient, w = draw(), draw()
            (direction, state), (expected, plain) = update(shard(gradient), state, shard(w)), update(gradient, plain, w)
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), direction, expected)
        inputs = shard(gradient), state, shard(w)
        with mock.patch("lrsga_jax._common.linear._LARGE", 0):
            as_if_large = jax.jit(lambda *inputs: optimizer.update(*inputs)).lower(*inputs)
        for lowered in (update.lower(*inputs), as_if_large):
            code = lowered.compile().as_text()
            assert "all-reduce" in code and not re.search("all-gather|all-to-all|collective-permute", code)
print("sharded")
"""


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["scale_by_multi_lrsga(1.0, memory=3)", "multi_lrsga(memory=1)"])
def test_sharded_parameters_give_a_sharded_state_and_no_gather(optimizer):
    assert "sharded" in processes.finish(processes.start("-c", SHARDED.replace("OPTIMIZER", optimizer), devices=4))
