import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax import Status
from tests.reference import flat
from tests.solve.test_sets import METHODS


def capped(weight=1.0, scale=1.0, cap=1.0, w0=(3.0, 3.0)):
    """The players want (1, 2) and share x + y ≤ cap, twice over. So w = (cap ∓ 1)/2, and λ sums to (3 − cap)/2."""
    return lrsga.Game(
        (lambda w, k, *_: k * (w[0] - 1) ** 2 / 2, lambda w, k, *_: k * (w[1] - 2) ** 2 / 2),
        w0,
        inequalities=lambda w, _, scale, cap: {"twice": jnp.array([scale, 3]) * (w[0] + w[1] - cap), "idle": w[0] - 9},
        args=tuple(map(jnp.asarray, (weight, scale, cap))),
    )


@pytest.mark.slow
def test_the_river_basin_and_its_derivatives():
    pollution = np.array([6.5, 5.0, 5.5]) * [0.5, 0.25, 0.75]
    system = np.block([[0.01 + np.diag([0.03, 0.11, 0.03]), pollution[:, None]], [pollution, 0]])

    def end(limit):
        solution = lrsga.solve(lrsga.games.river_basin(limit))
        return (values := jnp.concatenate([solution.w, solution.multipliers.inequalities])), (values, solution)

    slopes, (values, solution) = jax.jit(jax.vmap(jax.jacrev(end, has_aux=True)))(jnp.array([100.0, 110.0]))
    assert not solution.status.any() and solution.evaluations.max() <= 60
    np.testing.assert_allclose(values[0], [*np.linalg.solve(system, [2.9, 2.88, 2.85, 100]), 0], atol=1e-5)
    np.testing.assert_allclose(slopes, [[*np.linalg.inv(system)[3], 0]] * 2, atol=1e-8)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("weight", [1.0, 1e-9, 1e12])
@pytest.mark.parametrize("scale", [1.0, 1e-10, 1e10])
def test_redundant_constraints_of_any_scale_from_an_infeasible_start(weight, scale):
    game = capped(weight, scale)
    solution = lrsga.solve(game)
    assert solution.status == Status.CONVERGED and solution.multipliers.equalities is None
    np.testing.assert_allclose(solution.w, [0, 1], atol=1e-6)
    multipliers = solution.multipliers.inequalities
    assert multipliers["twice"] @ np.array([scale, 3]) == pytest.approx(weight, rel=1e-5) and multipliers["idle"] == 0
    assert lrsga.diagnose(game, solution.w).is_local_nash


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_derivatives_at_any_scale_of_the_losses(dtype):
    def end(cap, weight):
        target, caps = jnp.array([1, 2], dtype), lambda w: jnp.array([w.sum() - cap, w[0] - 9])
        game = lrsga.Game(w0=jnp.zeros(2, dtype), gradient=lambda w: weight * (w - target), inequalities=caps)
        solution = lrsga.solve(game)
        return jnp.concatenate([solution.w, solution.multipliers.inequalities / weight])

    slopes = jax.jit(jax.vmap(jax.jacfwd(end), (None, 0)))(jnp.ones((), dtype), jnp.array([1, 1e-9, 1e12], dtype))
    np.testing.assert_allclose(slopes, [[0.5, 0.5, -0.5, 0]] * 3, atol=1e-4)


@pytest.mark.slow
def test_redundant_constraints_leave_w_its_derivative_but_not_their_multipliers():
    def end(cap):
        solution = lrsga.solve(capped(cap=cap), lrsga.extragradient(0.3), tol=1e-10)
        return jnp.array([*solution.w, *solution.multipliers.inequalities["twice"]])

    np.testing.assert_allclose(jax.jit(jax.jacrev(end))(1.0), [0.5, 0.5, np.nan, np.nan], atol=1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", METHODS)
def test_every_method_with_a_curved_constraint_and_an_equality(name):
    """The point of the unit sphere with x₀ = x₁ that is nearest to a target."""
    target = np.array([1.0, 2.0, 1.5])
    game = lrsga.Game(
        w0=jnp.zeros(3),
        gradient=lambda w: w - target,
        inequalities=lambda w: 1e6 * (w @ w - 1),
        equalities=lambda w: 1e-6 * (w[0] - w[1]),
    )
    solution = lrsga.solve(game, METHODS[name], tol=1e-8)
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.w, 3**-0.5, atol=1e-6)
    np.testing.assert_allclose(solution.multipliers, [(1.5 * 3**0.5 - 1) / 2e6, -0.5e6], rtol=1e-5)


def test_a_trace_and_a_sweep_hold_the_strategies():
    solution = lrsga.solve(capped(), lrsga.multi_lrsga(0.3, 1.0), record_every=5)
    assert flat(jax.tree.map(lambda x: x[0], solution.trace.w)).tolist() == [3, 3]
    assert lrsga.plot.trajectories(solution).get_ylabel() == "w[1]"
    grid = {"learning_rate": [0.3], "cap": [1.0, 2.0, 5.0]}
    runs = lrsga.sweep(
        capped(), lambda learning_rate: lrsga.multi_lrsga(learning_rate, 1.0), grid, args=lambda cap: (1.0, 1.0, cap)
    )
    np.testing.assert_allclose(runs.w[0, :, 0], [[0, 1], [0.5, 1.5], [1, 2]], atol=1e-5)
    assert runs.steps[0, 0, 0] == solution.steps


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, lrsga.extragradient(0.3)])
def test_constraints_that_cannot_all_hold(optimizer):
    def game_of(least, scale):
        constraints = lambda w, least, scale: scale * jnp.array([least - w.sum(), w[0] - w[1]])  # noqa: E731
        args = jnp.asarray(least), jnp.asarray(scale)
        return lrsga.Game(
            w0=jnp.zeros((2, 1)),
            gradient=lambda w, *_: w,
            bounds=(0, 1),
            inequalities=lambda w, *a: constraints(w[:, 0], *a),
            args=args,
        )

    for least, scale in (3.0, 1.0), (2.01, 1e-9):
        solution = lrsga.solve(game_of(least, scale), optimizer)
        assert solution.status == Status.DIVERGED and "cannot all hold" in solution.message
    assert lrsga.solve(game_of(2.0, 1.0), optimizer).status == Status.CONVERGED
    assert "cannot" not in lrsga.solve(game_of(1.9, 1.0), optimizer, max_steps=3).message


@pytest.mark.slow
def test_one_player_is_a_variational_inequality():
    matrix = np.array([[0.0, 1, -1], [-1, 0, 2], [1, -2, 0]])
    game = lrsga.Game(
        gradient=lambda w: (matrix @ w[0],), w0=(jnp.eye(3)[0],), projections=(optax.projections.projection_simplex,)
    )
    np.testing.assert_allclose(lrsga.solve(game).w[0], [0.5, 0.25, 0.25], atol=1e-7)
    (found,) = lrsga.equilibria(game)
    np.testing.assert_allclose(found.w[0], [0.5, 0.25, 0.25], atol=1e-7)
