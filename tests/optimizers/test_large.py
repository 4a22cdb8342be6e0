"""The code that only large games reach, on small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from lrsga_jax._common import linear
from lrsga_jax._optimizers import dense
from tests import reference
from tests.reference import RandomGame, flat, iterate


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr(linear, "_LARGE", 0)
    monkeypatch.setattr(dense, "_LARGEST_CACHED", 0)
    monkeypatch.setattr(dense, "_FEWEST_ROWS", 0)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[22, 3, 12], [10, 10, 10]], ids=["leaves", "rows"])
def test_the_step_for_a_large_m_matches_the_formulas(sizes, all_large):
    plain = RandomGame(0, sizes, curvature=0)
    matrix = plain.random.standard_normal((sum(sizes),) * 2) / 10
    shaped = plain.split if len(set(sizes)) > 1 else lambda x: x.reshape(len(sizes), -1)

    def run(tau):
        def gradient(w):
            return shaped(plain.jacobian @ jnp.concatenate([part.ravel() for part in w]))

        return iterate(gradient, lrsga.multi_lrsga(0.1, tau, initial_matrix=matrix), shaped(plain.start), 8)[2]

    def expected(tau):
        return reference.multi_lrsga(plain.gradient, plain.start, sizes, 0.1, tau, 8, matrix)

    if len(set(sizes)) > 1:
        np.testing.assert_allclose(run(0.7), expected(0.7), rtol=0, atol=1e-12)
        return
    np.testing.assert_allclose(jax.vmap(run)(np.array([0.7, 0.2])), [expected(0.7), expected(0.2)], rtol=0, atol=1e-12)
    slope = (expected(0.7 + 1e-6) - expected(0.7 - 1e-6)).sum() / 2e-6
    np.testing.assert_allclose(jax.grad(lambda tau: run(tau).sum())(0.7), slope, rtol=1e-6)


def test_one_pair_through_solve_matches_the_formulas(all_large):
    plain = RandomGame(0, [5, 2, 6])
    solution = lrsga.solve(plain.game(), lrsga.multi_lrsga(0.1, 0.7, memory=1), max_steps=12)
    expected = reference.multi_lrsga(plain.gradient, plain.start, plain.sizes, 0.1, 0.7, 12, memory=1)
    np.testing.assert_allclose(flat(solution.w), expected[-1], rtol=0, atol=1e-12)


def test_a_step_is_judged_by_the_coordinates_that_moved(all_large):
    optimizer = lrsga.scale_by_multi_lrsga(1.0, memory=2)
    update, start = jax.jit(optimizer.update), np.array([1e20, 1.0])
    _, state = update(start, optimizer.init(start), start)
    for end, usable in [([2e20, 1], True), ([1e20, 2], True), ([1e20, 1 + 2e-16], False), ([1e20, np.nan], False)]:
        assert update(start, state, np.array(end))[1].estimate.oldest == usable


@pytest.mark.parametrize(("memory", "size"), [(5, 2**17), (None, 2**11)])
def test_a_donated_state_is_updated_in_place(memory, size):
    optimizer, w = lrsga.scale_by_multi_lrsga(1.0, memory=memory), (jax.ShapeDtypeStruct((size,), np.float32),) * 2
    compiled = jax.jit(optimizer.update, donate_argnums=1).lower(w, jax.eval_shape(optimizer.init, w), w).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < (4 * size if memory else size**2)
