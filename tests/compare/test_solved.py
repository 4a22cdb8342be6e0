"""A race is won only near a Nash equilibrium, whatever the units and the precision."""

import json

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("dtype", "scale", "centre"), [("f8", 1e-8, 1), ("f8", 1e8, 1), ("f4", 1e-8, 1), ("f4", 1, 1000)]
)
def test_the_count_is_that_of_solve_with_no_tol(dtype, scale, centre):
    args = np.array(scale, dtype), np.array([1.1 * centre, 0.7 * centre], dtype)
    game = lrsga.Game(lambda w, k, c: k * ((w - c) ** 2 + (w - c).prod() / 2), np.zeros(2, dtype), args=args)
    row = lrsga.compare(game, ["sgd"], starts=1, settings=16).table.iloc[0]
    solution = lrsga.solve(game, optax.sgd(row.rate_value))
    assert (row.result, row.evaluations) == ("solved", solution.evaluations)
    np.testing.assert_allclose(solution.w, args[1], rtol=1e-4)


def test_a_player_with_tiny_losses_must_arrive_too(tmp_path):
    """No one rate suits both players, though the residual soon falls below 1e-6."""
    game = lrsga.Game(lambda w: jnp.array([1, 1e-9]) * (w - 1) ** 2, jnp.array([0.0, 0.99]))
    table = lrsga.compare(game, ["sgd", "implicit_lrsga"], starts=1, settings=9, out=tmp_path).table
    assert list(table.result) == ["not converged", "solved"]
    assert json.loads((tmp_path / "record.json").read_text())["tol"] is None
    assert "the test of stationarity passes" in (tmp_path / "table.md").read_text("utf-8")


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_tail_is_never_solved(tol):
    game = lrsga.Game(lambda w: jnp.exp(-w), jnp.ones(2))
    methods = {"leap": lambda: optax.sgd(100.0), "underflow": lambda: optax.sgd(1e4), "implicit": "implicit_lrsga"}
    assert list(lrsga.compare(game, methods, starts=1, tol=tol).table.starts_solved) == [0, 0, 0]
