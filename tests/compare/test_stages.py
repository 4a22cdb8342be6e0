"""A comparison tunes in stages, so that a method with two rates is as near its best as one with a single rate."""

import jax
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._compare.methods import finer, stage_sizes


def test_the_stages_never_pass_the_settings():
    assert stage_sizes(256) == [144, 36, 36, 36]
    assert all(0.75 * side**2 <= sum(stage_sizes(side**2)) <= side**2 for side in range(2, 257))


def test_a_fine_grid_stays_within_the_ranges_and_keeps_whole_numbers():
    coarse = {"momentum": np.linspace(0, 0.9, 4), "steps": np.array([1, 5, 9])}
    grid = finer(coarse, {"momentum": 0.9, "steps": 5}, 1, 36)
    assert grid["steps"].tolist() == [5] and len(grid["momentum"]) == 36
    assert 0.6 < grid["momentum"][0] < 0.65 and grid["momentum"][-1] == 0.9


@pytest.mark.slow
def test_a_further_grid_gains_little_from_the_users_own_starts():
    game = lrsga.games.random_monotone(3, 2, seed=4)
    starts = jax.tree.map(lambda x: np.multiply.outer([1.0, -0.5, 2.0], x), game.w0)
    result = lrsga.compare(game, {"optimistic": optax.optimistic_gradient_descent}, starts=starts)
    row = result.table.loc["optimistic"]
    runs = result.runs["optimistic"]
    assert row.starts == 3 and runs.status.count() <= 3 * 256
    np.testing.assert_array_equal(runs.w0[1], -0.5 * jax.flatten_util.ravel_pytree(game.w0)[0])
    best = {row.rate: row.rate_value, row.second_rate: row.second_rate_value}
    assert runs.evaluations.sel(best).median() == pytest.approx(row.evaluations, rel=0.02)

    grid = {name: value * np.geomspace(0.5, 2, 16) for name, value in best.items()}
    fine = lrsga.sweep(game, optax.optimistic_gradient_descent, grid, starts=starts, max_steps=2000)
    assert fine.evaluations.median("start").where((fine.status == 0).all("start")).min() > 0.9 * row.evaluations


@pytest.mark.slow
def test_the_fine_grids_find_a_region_that_the_coarse_one_misses():
    """The best setting of a 16 × 16 grid takes 115 steps, and that of the coarse grid 162."""
    table = lrsga.compare(lrsga.games.ring(), ["optimistic_gradient_descent"], starts=1, tol=1e-6, max_steps=115).table
    assert (table.share_of_settings.item(), table.starts_solved.item()) == (0, 1)


@pytest.mark.slow
def test_a_fine_setting_beside_the_end_of_a_range_gets_its_note():
    def descent(learning_rate):
        return optax.sgd(learning_rate)

    descent.ranges = {"learning_rate": (0.001, 1.02)}
    game = lrsga.Game(w0=np.ones(2), gradient=lambda w: w)
    row = lrsga.compare(game, [descent], starts=1, tol=1e-9).table.iloc[0]
    assert row.rate_value == pytest.approx(1, abs=0.005) and "learning_rate is the highest" in row.notes
