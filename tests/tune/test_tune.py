"""benchmarks/tuning.py runs the whole catalogue at three scales. These are its hardest cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from tests.reference import box, flat


def tuned(game):
    return lrsga.solve(game, lrsga.tune(game).optimizer, max_steps=100_000)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dtype", "scale", "centre"),
    [("f8", 1e-8, 1), ("f8", 1e8, 1), ("f4", 1e-8, 1), ("f4", 1e8, 1), ("f4", 1, 10), ("f4", 1, 1000)],
)
def test_any_units_and_either_precision(dtype, scale, centre):
    def gradient(w, scale, target):
        return scale * (np.array([[1, 3], [-3, 0.5]], dtype) @ w - target)

    root = centre * np.array([1.1, 0.7])
    args = np.array(scale, dtype), np.array(np.array([[1, 3], [-3, 0.5]]) @ root, dtype)
    solution = tuned(lrsga.Game(w0=np.zeros(2, dtype), gradient=gradient, args=args))
    assert solution.status == lrsga.Status.CONVERGED and solution.steps < 40
    np.testing.assert_allclose(solution.w, root, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_a_number_for_tol_is_not_met_on_a_plateau(tol):
    game = lrsga.games.dirac_gan()
    solution = lrsga.solve(game, lrsga.tune(game, tol=tol).optimizer, tol=tol)
    np.testing.assert_allclose(flat(solution.w), 0, atol=10 * tol)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_shared_constraints(tol):
    game = lrsga.Game(lambda w: w**2 / 2 - w, jnp.zeros(2), inequalities=lambda w: w.sum() - 1)
    tuning = lrsga.tune(game, tol=tol)
    assert "not Nash" not in tuning.message
    np.testing.assert_allclose(lrsga.solve(game, tuning.optimizer, tol=tol).w, 0.5, atol=2 * (tol or 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_scaled_matrix_game_and_its_optimizer_repeats_the_run(scale):
    game = lrsga.games.matrix_game(scale * lrsga.games.unused_action().args[0])
    solution = lrsga.solve(game, lrsga.tune(game, tol=1e-6 * scale).optimizer, tol=1e-6 * scale)
    assert solution.steps <= 58  # twice the best cell of a fine sweep
    np.testing.assert_allclose(solution.w[0], [0, 1 / 3, 1 / 3, 1 / 3], atol=1e-5)


@pytest.mark.slow
def test_it_does_not_leap_onto_a_plateau():
    solution = tuned(lrsga.games.dirac_gan())
    np.testing.assert_allclose(flat(solution.w), 0, atol=1e-5)
    assert solution.steps <= 20


@pytest.mark.slow
def test_it_leaves_no_single_player_on_a_plateau():
    game = lrsga.Game(lambda p: (1 - p) * jnp.exp(2 - p) / (1 + jnp.exp(2 - p).sum()), jnp.array([1.0, 8.0, 3.0]))
    price = np.asarray(tuned(game).w)
    share = np.exp(2 - price) / (1 + np.exp(2 - price).sum())
    np.testing.assert_allclose(price - 1, 1 / (1 - share), atol=1e-4)  # the markup under logit demand


@pytest.mark.slow
def test_a_start_where_the_losses_are_far_steeper_than_at_the_end():
    game = lrsga.Game(lambda x: x - jnp.log(x), jnp.array([0.0, 2.0]), projections=box(1e-6, 9))
    np.testing.assert_allclose(tuned(game).w, 1, atol=1e-5)


@pytest.mark.slow
def test_it_prefers_a_nash_point_to_a_nearer_maximum():
    game = lrsga.Game(w0=(0.05, 0.02), gradient=lrsga.games.several_equilibria().gradient)
    assert lrsga.diagnose(game, tuned(game).w).is_local_nash


@pytest.mark.slow
def test_a_stiff_game():
    game = lrsga.Game(
        (lambda w: 1000 * (w[0] - 1) ** 2 + w[0] * w[1], lambda w: (w[1] - 2) ** 2 / 2 - w[0] * w[1]), (0.0, 0.0)
    )
    np.testing.assert_allclose(flat(tuned(game).w), np.linalg.solve([[2000, 1], [-1, 1]], [2000, 2]), atol=1e-5)


@pytest.mark.slow
def test_a_contest_in_the_thousands_whose_losses_are_undefined_outside_the_bounds():
    game = lrsga.Game(
        lambda x: x - 16_000 * jnp.sqrt(x) / jnp.sqrt(x).sum(), jnp.array([1.0, 50.0]), projections=box(1e-3, 1e5)
    )
    np.testing.assert_allclose(tuned(game).w, 2000, rtol=1e-4)


@pytest.mark.slow
def test_it_does_not_leap_to_where_a_loss_is_undefined():
    game = lrsga.Game(lambda x: -jnp.log(x) - jnp.log(10 - x.sum()), jnp.ones(4), projections=box(1e-6, 9))
    np.testing.assert_allclose(tuned(game).w, 2, rtol=1e-4)


def test_a_start_that_leaves_nothing_to_tune():
    def game(start):
        return lrsga.Game(lambda x: x - jnp.sqrt(x), jnp.full(2, start))

    assert "rates are arbitrary" in lrsga.tune(game(0.25)).message
    with pytest.warns(RuntimeWarning, match="not finite at the start"):
        lrsga.tune(game(0.0))


@pytest.mark.slow
def test_the_cost_and_the_gain_that_the_readme_gives():
    game = lrsga.games.paper()
    tuning = lrsga.tune(game)
    assert "11,354 times" in tuning.message and lrsga.solve(game, tuning.optimizer).evaluations == 18


@pytest.mark.slow
def test_long_trials_run_outside_jit_where_ctrl_c_reaches_them(monkeypatch, x64_off):
    monkeypatch.setattr("lrsga_jax._compare.conditions.BRIEF_WORK", -1)
    monkeypatch.setattr("lrsga_jax._compare.tune.BRIEF_WORK", -1)
    monkeypatch.delattr("lrsga_jax._compare.conditions.Runner.prepared")
    game = lrsga.games.paper()
    assert lrsga.solve(game, lrsga.tune(game, tol=1e-4).optimizer, tol=1e-4).steps <= 20


@pytest.mark.slow
def test_many_variables_get_the_limited_memory_form():
    game = lrsga.games.ring(10, 13)
    tuning = lrsga.tune(game)
    assert tuning.memory == 5 and lrsga.solve(game, tuning.optimizer).steps < 200


@pytest.mark.slow
def test_failure_says_what_was_tried():
    game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w: 2 + jnp.sin(w))
    with pytest.warns(
        RuntimeWarning, match=r"no rates that converge in \d+ trials, with learning_rate from .* 300 steps"
    ):
        lrsga.tune(game, max_steps=300)


def test_under_a_transformation_the_error_says_to_tune_first():
    game = lrsga.games.bilinear()
    for transformed in (
        jax.jit(lambda _: lrsga.tune(game).tau),
        jax.grad(lambda c: lrsga.tune(lrsga.Game(w0=(1.0, 1.0), gradient=lambda w: (w[0] - c, w[1]))).tau),
    ):
        with pytest.raises(TypeError, match=r"Call tune\(game\) first"):
            transformed(1.0)
