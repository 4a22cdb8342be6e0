"""Constraints with an owner, on problems from Facchinei and Kanzow's collection (2009) and on exchange economies."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lrsga_jax as lrsga
from lrsga_jax import Status
from lrsga_jax._game.constraints import Multipliers
from tests.reference import flat


def limits(x):
    return jnp.array([x[0] + x[1] - 1, x[2] - x[0] - x[1]])


def a8_losses(x):
    return jnp.array([-x[0], (x[1] - 0.5) ** 2, (x[2] - 1.5 * x[0]) ** 2])


def a8():
    """The equilibria are (a, 1 − a, 1.5 a) for a from 1/2 to 2/3. None has equal multipliers for the two owners."""
    return lrsga.Game(a8_losses, jnp.zeros(3), bounds=(0, [np.inf, np.inf, 2]), own_inequalities=(limits, limits, None))


def chase(target=2.0, room=0.0, cap=9.0):
    """x wants 3 and y wants `target`. x alone must keep x ≤ y + room, and y alone y₁ = x. Both keep x + y₀ ≤ cap."""
    return lrsga.Game(
        {"x": lambda w, *_: (w["x"] - 3) ** 2 / 2, "y": lambda w, target, *_: ((w["y"] - target) ** 2).sum() / 2},
        {"x": jnp.zeros(()), "y": jnp.zeros(2)},
        args=tuple(map(jnp.asarray, (target, room, cap))),
        bounds=(-5, 5),
        inequalities=lambda w, target, room, cap: {"cap": w["x"] + w["y"][0] - cap},
        own_inequalities={"x": lambda w, target, room, cap: w["x"] - w["y"][0] - room, "y": None},
        own_equalities=lambda w, *_: {"x": None, "y": w["y"][1:] - w["x"]},
    )


def economy(consumers):
    """Row 0 holds prices, which adjust to excess demand. The others are consumers of Cobb and Douglas's kind."""
    random = np.random.RandomState(0)
    tastes, endowments = random.dirichlet(np.ones(3), consumers), random.uniform(0.5, 2, (consumers, 3))
    (prices,) = scipy.linalg.null_space(tastes.T @ endowments - np.diag(endowments.sum(0))).T
    prices /= prices.sum()
    tastes, endowments = (np.vstack([np.zeros(3), table]) for table in (tastes, endowments))
    is_market = np.arange(consumers + 1) == 0

    def losses(w):
        excess = (w - endowments).sum(0) - w[0]
        return jnp.where(is_market, -w @ excess, -(tastes * jnp.log(w)).sum(1))

    def budgets(w):
        return jnp.where(is_market, w.sum(1) - 1, (w - endowments) @ w[0])

    start = np.where(is_market[:, None], 1 / 3, endowments)
    answer = np.where(is_market[:, None], prices, tastes * (endowments @ prices)[:, None] / prices)
    return lrsga.Game(losses, start, bounds=(1e-6, None), own_equalities=budgets), answer, tastes, endowments


@pytest.mark.slow
def test_a8_needs_unequal_multipliers():
    solution = lrsga.solve(a8())
    share = solution.w[0]
    assert solution.status == Status.CONVERGED and 0.5 <= share <= 2 / 3 and "least squares" in solution.message
    np.testing.assert_allclose(solution.w, [share, 1 - share, 1.5 * share], atol=1e-6)
    first, second, third = solution.own_multipliers.inequalities
    np.testing.assert_allclose([first @ np.array([1, -1]), second @ np.array([1, -1])], [1, 2 * share - 1], atol=1e-6)
    assert third is None and solution.multipliers == (None, None) and solution.own_multipliers.equalities is None
    assert (
        flat(pickle.loads(pickle.dumps(a8())).gradient(solution.w)).tolist() == flat(a8().gradient(solution.w)).tolist()
    )


@pytest.mark.slow
def test_a8_from_other_starts_and_in_other_units():
    def own(w, units, weights):
        return weights[3] * limits(w / units)

    def losses(w, units, weights):
        return weights[:3] * a8_losses(w / units)

    random = np.random.default_rng(0)
    for _ in range(16):
        units, weights = jnp.split(jnp.asarray(10 ** random.uniform(-3, 3, 7)), [3])
        bounds = 0, units * np.array([np.inf, np.inf, 2])
        start = units * random.uniform(0, 2, 3)
        game = lrsga.Game(losses, start, args=(units, weights), bounds=bounds, own_inequalities=(own, own, None))
        solution = lrsga.solve(game)
        x = solution.w / units
        assert solution.status == Status.CONVERGED and 0.5 - 1e-6 <= x[0] <= 2 / 3 + 1e-6
        np.testing.assert_allclose(x, [x[0], 1 - x[0], 1.5 * x[0]], atol=1e-6)


@pytest.mark.slow
def test_the_checks_bind_only_the_owners():
    # As shared constraints they would give (1, 0, 1), where the third player is free to go to 1.5.
    np.testing.assert_allclose(lrsga.best_responses(a8(), [1.0, 0.0, 1.0]).gains, [0, 0, 0.25], atol=1e-9)
    assert lrsga.diagnose(a8(), [1.0, 0.0, 1.0]).improving_player == "w[2]"
    assert lrsga.diagnose(a8(), [0.6, 0.4, 0.9]).is_local_nash
    with pytest.raises(ValueError, match=r"breaks an own constraint, own_inequalities\[0\]\[1\]"):
        lrsga.best_responses(a8(), [0.5, 0.0, 1.0])


@pytest.mark.slow
@pytest.mark.parametrize("owner", [0, 1])
def test_curvature_counts_only_along_a_players_own_constraints(owner, monkeypatch):
    """The first player's loss curves down in their second variable. That matters unless they own the equality."""
    monkeypatch.setattr("lrsga_jax._solve.host.flat.LARGEST_FORMED", 0)  # as in a large game
    owners = [None, None]
    owners[owner] = lambda w: w[0, 1] + w[1, 0]
    game = lrsga.Game(lambda w: (jnp.array([[1, -1], [1, 1]]) * w**2).sum(1), jnp.ones((2, 2)), own_equalities=owners)
    assert lrsga.diagnose(game, jnp.zeros((2, 2))).is_local_nash is (owner == 0)


@pytest.mark.slow
def test_a1_internet_switching():
    """The first user sends at least 0.3, and the others keep the buffer from overflowing. Published: 0.06943."""
    game = lrsga.Game(
        lambda x: -x / x.sum() * (1 - x.sum()),
        jnp.full(10, 0.1),
        bounds=([0.3] + [0.01] * 9, [0.5] + [np.inf] * 9),
        own_inequalities=[None] + [lambda x: x.sum() - 1] * 9,
    )
    np.testing.assert_allclose(lrsga.solve(game).w, [0.3] + [0.06943] * 9, atol=1e-5)


@pytest.mark.slow
def test_they_mix_with_shared_ones_under_jit_vmap_and_grad():
    def end(target, cap):
        solution = lrsga.solve(chase(target, cap=cap))
        own = solution.own_multipliers
        parts = solution.w, solution.multipliers, own.inequalities["x"], own.equalities["y"]
        return (values := jax.flatten_util.ravel_pytree(parts)[0]), values

    slopes, values = jax.jit(jax.vmap(jax.jacfwd(end, has_aux=True)))(jnp.array([2.0, 2.0]), jnp.array([9.0, 3.0]))
    np.testing.assert_allclose(values, [[2, 2, 2, 0, 1, 0], [1.5, 1.5, 1.5, 0.5, 1, 0.5]], atol=1e-6)
    np.testing.assert_allclose(slopes, [[1, 1, 1, 0, -1, 0], [0, 0, 0, 1, -1, 1]], atol=1e-6)


def test_optimizers_samples_and_sweeps():
    game = lrsga.Game(
        lambda w, noise: (w - jnp.array([3, 2]) - noise) ** 2 / 2,
        jnp.zeros(2),
        args=jnp.zeros(2),
        sample=lambda key, noise: 0.01 * jax.random.normal(key, (2,)),
        own_inequalities=(lambda w, _: w[0] - w[1], None),  # if it were shared, both would end at 2.5
    )
    solution = lrsga.solve(game, lrsga.multi_lrsga(0.1, 1.0, same_batch=True), max_steps=500)
    np.testing.assert_allclose(flat((solution.w, solution.own_multipliers)), [2, 2, 1], atol=0.03)
    runs = lrsga.sweep(game, lrsga.extragradient, {"learning_rate": [0.2]}, max_steps=500)
    np.testing.assert_allclose(runs.w.values.ravel(), [2, 2], atol=0.03)


@pytest.mark.slow
def test_an_economy_of_many_rows():
    game, answer, tastes, endowments = economy(19)
    solution = lrsga.solve(game)
    np.testing.assert_allclose(solution.w, answer, atol=1e-6)
    np.testing.assert_allclose(solution.own_multipliers.equalities[1:], 1 / (endowments[1:] @ answer[0]), rtol=1e-5)

    start, incomes = np.asarray(game.w0), endowments[1:].sum(1, keepdims=True)
    gains = (tastes[1:] * np.log(tastes[1:] * incomes / start[1:])).sum(1)
    np.testing.assert_allclose(lrsga.best_responses(game, start).gains[1:], gains, atol=1e-7)


@pytest.mark.slow
def test_rows_may_have_a_dict_of_constraints():
    game = lrsga.Game(
        lambda w: ((w - 2) ** 2).sum(1), jnp.zeros((3, 2)), own_inequalities=lambda w: {"cap": w[:, 0] - jnp.arange(3)}
    )
    solution = lrsga.solve(game)
    np.testing.assert_allclose(solution.w, [[0, 2], [1, 2], [2, 2]], atol=1e-6)
    np.testing.assert_allclose(solution.own_multipliers.inequalities["cap"], [4, 2, 0], atol=1e-5)


@pytest.mark.slow
def test_constraints_that_cannot_hold_are_named():
    infeasible = lrsga.solve(chase(cap=-20.0, room=20.0))
    assert infeasible.status == Status.DIVERGED and "infeasible" in infeasible.message
    assert "conflict lies in inequalities['cap']." in infeasible.message
    # Here they could hold, but y does not care that x cannot get below −5.
    blocked = lrsga.solve(chase(target=-4.0, room=-3.0))
    assert blocked.status != Status.CONVERGED and "infeasible" not in blocked.message
    assert "own_inequalities['x'] cannot hold, whatever the owners do alone" in blocked.message


@pytest.mark.parametrize(
    ("w0", "given", "message"),
    [
        ((1.0, 1.0), [lambda w: w[0]], "Got 1 own_inequalities for 2 players"),
        ((1.0, 1.0), 3.0, "one function that gives the values of all players"),
        ((1.0, 1.0), [None, [abs, abs]], r"of player w\[1\] must be one function"),
        ((1.0, 1.0), [None, lambda w: w[0] <= 1], r"For player w\[1\], own_inequalities\(w\) .* it is bool"),
        ((1.0, 1.0), [lambda w: None, None], r"For player w\[0\], .* it is NoneType"),
        ((1.0, 1.0), lambda w: (w[0],) * 3, "Got 3 values of own_inequalities for 2 players"),
        ({"a": 1.0, "b": 1.0}, {"a": None}, r"keys \['a', 'b'\]"),
        ({"a": 1.0, "b": 1.0}, lambda w: jnp.ones(2), r"keys \['a', 'b'\]"),
        (np.ones((3, 2)), lambda w: w.sum(0), r"shape \(2,\), but needs one row for each of the 3 players"),
    ],
)
def test_mistakes_show_at_once(w0, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrsga.Game(w0=w0, gradient=lambda w: w, own_inequalities=given)


def test_a_warm_start_brings_its_multipliers_and_compiles_nothing(compilations):
    game, changed = chase(cap=3.0), chase(2.01, cap=3.01)
    first, cold = lrsga.solve(game), lrsga.solve(changed)
    compilations.clear()
    again, warm = lrsga.solve(game, w0=first), lrsga.solve(changed, w0=first)
    assert not compilations
    assert again.status == warm.status == Status.CONVERGED and again.steps == 0 and warm.steps <= cold.steps / 2
    np.testing.assert_allclose(flat(warm.w), [1.505] * 3, atol=1e-7)
    # The multipliers of an infeasible game have run away, and are left behind.
    np.testing.assert_allclose(flat(lrsga.solve(game, w0=lrsga.solve(chase(room=-20.0))).w), [1.5] * 3, atol=1e-6)


def test_a_warm_start_under_vmap_with_other_scales():
    def disc(w0):
        return lrsga.Game(lambda w: (w - 2) ** 2 / 2, w0, inequalities=lambda w: w @ w - 2)

    def restarted(w0):
        answer = lrsga.Solution(jnp.ones(2), Status.CONVERGED, 0, 0.0, multipliers=Multipliers(jnp.array(0.5)))
        return lrsga.solve(disc(w0), lrsga.extragradient(0.1), w0=answer, record_every=1, max_steps=2)

    solutions = jax.jit(jax.vmap(restarted))(jnp.array([[1.0, 0.0], [30.0, 40.0]]))
    assert not solutions.steps.any() and solutions.trace.residual[:, 0].max() < 1e-12
    with pytest.raises(ValueError, match="batch of solutions"):
        lrsga.solve(disc(jnp.ones(2)), w0=solutions)


def test_a_solution_of_another_shape_is_refused():
    solution = lrsga.Solution(jnp.ones(3), Status.CONVERGED, 0, 0.0)
    with pytest.raises(
        ValueError, match=r"own_inequalities\[0\] has shape \(2,\) in this game, and is absent.*solution.w"
    ):
        lrsga.solve(a8(), w0=solution)
    with pytest.raises(ValueError, match=r"w0.w must be shaped as the players' strategies"):
        lrsga.solve(chase(), w0=solution)
