"""One meaning of `CONVERGED`: near a stationary point, for every method, in any units and either precision."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import softmax

import lrsga_jax as lrsga
from lrsga_jax import Status

SIMPLEX = optax.projections.projection_simplex


def over(run, *columns):
    return jax.device_get(jax.jit(jax.vmap(run))(*map(jnp.asarray, columns)))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1)], ids=["exact", "sgd"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_closed_road_excuses_no_other(dtype, optimizer):
    def run(closed):
        free = jnp.array([1, 2, 4, closed], dtype)
        game = lrsga.Game(gradient=lambda w: (free + 8 * w[0],), w0=(jnp.full(4, 0.25, dtype),), projections=(SIMPLEX,))
        return lrsga.solve(game, optimizer)

    found = over(run, [1e2, 1e6, 1e9, 1e12])
    assert not found.status.any()
    np.testing.assert_allclose(found.w[0], [[1 / 2, 3 / 8, 1 / 8, 0]] * 4, atol=2e-5)  # each open road takes 5


@pytest.mark.slow
def test_a_run_does_not_end_on_its_way_along_a_tail(method):
    def run(power, root):
        game = lrsga.Game(gradient=lambda w: root**-power - w**-power, w0=jnp.ones(2), bounds=(0.1, jnp.inf))
        return lrsga.solve(game, method)

    roots = np.array([300.0, 1e4, 1e9])
    found = over(run, [12.0, 6.0, 2.0], roots)
    assert not found.status.any()
    np.testing.assert_allclose(found.w / roots[:, None], 1, rtol=1e-6)


@pytest.mark.slow
def test_what_a_newton_step_removes_is_no_rounding(x64_off):
    def run(offset):
        return lrsga.solve(lrsga.Game(gradient=lambda w: w - 2.0**20, w0=2.0**20 + offset * jnp.array([1, -0.5])))

    found = over(run, [2.0, 20.0, 60.0])
    assert not found.status.any() and (found.w == 2.0**20).all()
    # With rates, a start that the steps cannot leave is no answer either.
    stuck = lrsga.solve(lrsga.Game(gradient=lambda w: w - 2.0**20, w0=jnp.full(2, 2.0**20 + 40)), optax.sgd(1e-4))
    assert stuck.status == Status.STALLED


@pytest.mark.slow
def test_constraints_that_miss_each_other_by_little_do_not_converge(x64_off, method):
    def run(gap):
        def limits(w):
            return jnp.stack([w.sum() - 4e5, 4e5 + gap - w.sum()])

        return lrsga.solve(lrsga.Game(lambda w: (w - 2e5) ** 2, jnp.full(2, 2e5), inequalities=limits), method)

    assert (over(run, [0.0, 4.0, 400.0]).status == Status.CONVERGED).tolist() == [True, False, False]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_scale_of_the_losses_changes_no_status(dtype):
    def run(scale, rate):
        game = lrsga.Game(gradient=lambda w: scale * (w - jnp.array([30, 7], dtype)), w0=jnp.ones(2, dtype))
        return lrsga.solve(game, optax.sgd(rate / scale), max_steps=1000)

    scales, rates = np.array(np.meshgrid([1e-8, 1, 1e8], [1e-3, 0.1, 1.5, 2.1]), dtype).reshape(2, -1)
    found = over(run, scales, rates)
    assert found.status.reshape(4, 3).tolist() == [[status] * 3 for status in (1, 0, 0, 2)]
    np.testing.assert_allclose(found.w[found.status == 0], [[30, 7]] * 6, rtol=2e-5)


def test_a_run_goes_on_when_a_small_residual_hides_a_slow_player():
    game = lrsga.Game(gradient=lambda w: jnp.array([1, 1e-8]) * (w - 2), w0=jnp.ones(2))
    assert lrsga.solve(game, optax.sgd(0.5), max_steps=500).status == Status.MAX_STEPS
    solution = lrsga.solve(game, optax.chain(optax.sgd(0.5), optax.scale(jnp.array([1, 1e7]))))
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.w, 2, atol=1e-5)


def bump(w):
    return (jax.nn.sigmoid(w) - 0.6) ** 2


def test_an_overshoot_onto_a_flat_tail_is_no_convergence():
    found = over(
        lambda rate: lrsga.solve(lrsga.Game(bump, jnp.zeros(2)), optax.sgd(rate), max_steps=2000), [5, 600, 1e5]
    )
    assert (found.status == Status.CONVERGED).tolist() == [True, False, False]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("optimizer", [None, optax.sgd(5.0), lrsga.implicit_lrsga()], ids=["exact", "sgd", "implicit"])
def test_a_start_on_a_plateau_is_no_answer_but_an_idle_variable_is(optimizer, x64_off):
    def run(start, weight):
        return lrsga.solve(lrsga.Game(lambda w: bump(w) * jnp.array([1, weight]), start), optimizer)

    found = over(run, [[25.0, 25.0], [0.0, 25.0], [0.0, 25.0]], [1.0, 1.0, 0.0])
    assert found.status.tolist() == [Status.STALLED, Status.STALLED, Status.CONVERGED]
    assert "vanished" in jax.tree.map(lambda x: x[1], found).message


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-5), ("float64", 1e-12)])
def test_an_entropy_on_a_simplex_with_tiny_probabilities(dtype, error):
    table = np.array([[0, 1, -1, -2], [-1, 0, 1, -2], [2, -1, 0, -2], [2, 2, 2, 0]], dtype)

    def run(precision):
        def gradient(w):
            return jnp.stack([table @ w[1], -w[0] @ table]) + jnp.log(w) / precision

        return lrsga.solve(lrsga.Game(gradient=gradient, w0=jnp.full((2, 4), 0.25, dtype), projections=SIMPLEX))

    precisions = np.array([1, 5, 15], dtype)
    found = over(run, precisions)
    assert not found.status.any() and found.w[-1].min() < 1e-6
    for (p, q), precision in zip(found.w.astype(float), precisions, strict=True):
        replies = softmax(-precision * table @ q), softmax(precision * p @ table)
        np.testing.assert_allclose([p, q], replies, atol=error * precision)


@pytest.mark.slow
def test_the_test_without_a_matrix_sees_one_slow_row_among_thousands():
    def run(slope):
        game = lrsga.Game(gradient=lambda w: (w - 2).at[7].multiply(slope), w0=jnp.ones(3000))
        return lrsga.solve(game, optax.sgd(0.5), max_steps=200)

    assert over(run, [1.0, 1e-8]).status.tolist() == [Status.CONVERGED, Status.MAX_STEPS]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("copies", [1, 650], ids=["with a matrix", "with products"])
@pytest.mark.parametrize("start", [1.0, 0.0])
@pytest.mark.parametrize(("dtype", "unit"), [("float32", 1e-6), ("float64", 1e-12)])
def test_a_variable_in_tiny_units_excuses_no_other(dtype, unit, start, copies):
    """The equilibrium is (unit, 2). A rate that suits the first variable leaves the second where it started."""

    def gradient(w):
        first, second = w[0] / unit - 1, w[1] - 2
        return jnp.stack([(first + second / 4) / unit, second - first / 4])

    with jax.enable_x64(dtype == "float64"):
        game = lrsga.Game(w0=np.outer([start, 1.9], np.ones(copies)), gradient=gradient)
        solution = lrsga.solve(game, optax.sgd(unit**2 / 2), max_steps=500)
        np.testing.assert_allclose(solution.w[:, 0], [1.025 * unit, 1.9], rtol=1e-3)
        assert solution.status != lrsga.Status.CONVERGED
        assert lrsga.diagnose(game, solution.w).is_stationary is False
        assert lrsga.diagnose(game, np.outer([unit, 2], np.ones(copies))).is_stationary
