"""Three cars that cross, with many variables at zero and places that cost nothing, against the KKT conditions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from lrsga_jax._solve import sparse

STEPS = 8
LIMIT = np.broadcast_to([np.inf] * 4 + [2, 1], (3, STEPS, 6))  # of place, speed, heading, acceleration and turning


def draw(seed, decades=0):
    random = np.random.default_rng(seed)
    angles, distances = 2 * np.pi * np.arange(3) / 3 + random.uniform(-0.4, 0.4, 3), random.uniform(2.5, 4, (3, 1))
    places = distances * np.c_[np.cos(angles), np.sin(angles)]
    return {
        "first": np.c_[places, random.uniform(0, 2, 3), angles + np.pi],
        "goals": random.normal(0, 0.3, (3, 2)) - places,
        "units": 10 ** random.uniform(-decades, decades, 6),
        "weight": 10 ** random.uniform(-decades, decades, 1),
    }


def losses(w, data):
    plans = w / data["units"]
    return data["weight"] * (((plans[:, -1, :2] - data["goals"]) ** 2).sum(1) + (plans[..., 4:] ** 2).sum(2).mean(1))


def slips(w, data, xp=jnp):
    plans = w / data["units"]
    before = xp.concatenate([data["first"][:, None], plans[:, :-1, :4]], 1)
    speed, heading = before[..., 2], before[..., 3]
    rates = xp.stack([speed * xp.cos(heading), speed * xp.sin(heading), plans[..., 4], plans[..., 5]], -1)
    return plans[..., :4] - before - 4 / STEPS * rates


def overlaps(w, data, xp=jnp):
    places = (w / data["units"])[..., :2]
    return xp.stack([1 - ((places[i] - places[j]) ** 2).sum(1) for i, j in itertools.combinations(range(3), 2)])


def crossing(data):
    standing = np.pad(data["first"], ((0, 0), (0, 2)))[:, None].repeat(STEPS, 1)
    start, limit, data = jax.tree.map(jnp.asarray, (standing * data["units"], LIMIT * data["units"], data))
    return lrsga.Game(losses, start, args=(data,), bounds=(-limit, limit), equalities=slips, inequalities=overlaps)


def kkt_error(solution, data):
    """In the plain units, with derivatives by complex steps."""
    w, prices, forces = (np.asarray(one, float) for one in (solution.w, *solution.multipliers))
    slopes = np.zeros_like(w)
    for index in np.ndindex(w.shape):
        moved = w.astype(complex)
        moved[index] += 1e-30j * data["units"][index[2]]
        shared = (prices * overlaps(moved, data, np)).sum() + (forces * slips(moved, data, np)).sum()
        slopes[index] = (losses(moved, data)[index[0]] + shared).imag / 1e-30 / data["weight"][0]
    plans, slack = w / data["units"], np.minimum(prices / data["weight"], -overlaps(w, data, np))
    parts = plans - np.clip(plans - slopes, -LIMIT, LIMIT), slips(w, data, np), slack
    return max(np.abs(part).max() for part in parts)


@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("dtype", "decades", "error"), [("float64", 0, 1e-5), ("float64", 3, 1e-5), ("float32", 0, 1e-3)]
)
def test_it_is_solved_and_a_run_from_the_answer_ends_at_once(is_sparse, dtype, decades, error, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(sparse, "LARGEST_ALWAYS_DENSE", 0)
    with jax.enable_x64(dtype == "float64"):
        for seed in range(3):
            game = crossing(data := draw(seed, decades))
            solution = lrsga.solve(game, max_steps=100)
            assert solution.status == 0 and ("sparse" in solution.message) == is_sparse
            assert kkt_error(solution, data) < error
            again = lrsga.solve(game, w0=solution)
            assert (again.status, again.steps) == (0, 0)


@pytest.mark.parametrize("seed", [4, 26])
def test_rounding_in_most_rows_and_zeros_in_the_rest_is_converged(seed, x64_off):
    # In these, the rounding alone makes Newton's step long.
    solution = lrsga.solve(crossing(data := draw(seed)), max_steps=100)
    assert solution.status == 0 and kkt_error(solution, data) < 1e-5


@pytest.mark.slow
def test_a_chain_of_warm_starts_does_not_keep_the_sizes_of_its_first_game():
    def game(scale):
        def gradient(w, scale):
            return 1e-9 * (jnp.sinh(w / scale - 1) + (w[::-1] / scale - 1) * jnp.array([1, -1]))

        return lrsga.Game(gradient=gradient, w0=jnp.zeros(2), args=scale, inequalities=lambda w, s: w.sum() / s - 3)

    solution = None
    for scale in jnp.asarray(np.geomspace(1e6, 1e-6, 25)):
        solution = lrsga.solve(game(scale), w0=solution)
        np.testing.assert_allclose(solution.w / scale, 1, rtol=1e-6)
