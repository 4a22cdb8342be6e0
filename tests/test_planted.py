"""On games with a planted equilibrium, an answer may fail honestly, but is never wrong. A benchmark runs more."""

import collections

import jax
import numpy as np
import pytest
from scipy import optimize

import lrsga_jax as lrsga
from tests import planted, traps
from tests.planted import Shape


def outcomes(check, shape, count, *options):
    with jax.enable_x64(shape.dtype == "float64"):
        return [check(shape, seed, *options) for seed in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "count", "method"),
    [
        (Shape("free", 2, 4, "float32"), 60, None),
        (Shape("box", 3, 3, "float64"), 60, None),
        (Shape("simplex", 2, 3, "float32"), 60, None),
        (Shape("shared", 2, 3, "float64"), 60, None),
        (Shape("shared", 2, 3, "float32"), 60, lrsga.implicit_lrsga),
        (Shape("box", 7, 172, "float64"), 5, None),
    ],
)
def test_solve_and_its_derivative(shape, count, method):
    points, slopes = map(collections.Counter, zip(*outcomes(planted.check_solve, shape, count, method), strict=True))
    assert points["wrong"] == slopes["wrong"] == 0
    assert points["right"] >= (0.95 if method is None and not planted.is_large(shape) else 0.6) * count
    assert slopes["right"] >= 0.8 * points["right"]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [Shape("box", 2, 3, "float32"), Shape("shared", 2, 3, "float64")], ids=str)
def test_best_responses(shape):
    assert set(outcomes(planted.check_gains, shape, 4)) == {"right"}


def test_an_overshoot_does_not_loosen_the_test_of_stationarity():
    # On the way to this reply, a multiplier overshoots to 1e10, in a game whose losses are of the order of 1e-8.
    with jax.enable_x64():
        assert planted.check_gains(Shape("shared", 2, 3, "float64"), 2903) == "right"


def projected(trap, y):
    if trap.shape.kind != "simplex":
        return np.clip(y, trap.data.lower, getattr(trap.data, "upper", np.inf))
    levels = (np.cumsum(-np.sort(-y), 1) - 1) / np.arange(1, y.shape[1] + 1)
    return np.maximum(y - levels.max(1, keepdims=True), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["idle_box", "idle_simplex", "offset_box", "warm_simplex", "tail_free", "tail_box", "entropy", "rates_overshoot"],
)
def test_the_answer_of_a_trap_is_an_equilibrium(kind):
    for seed in range(10):
        trap = traps.draw(Shape(kind, 2, 3, "float64"), seed)
        game = trap.game()
        w = trap.answer * trap.data.units
        gradient = np.asarray(game.gradient(tuple(w) if isinstance(game.w0, tuple) else w))
        force = gradient * trap.data.units / trap.data.weight[:, None]
        np.testing.assert_allclose(projected(trap, trap.answer - force), trap.answer, rtol=1e-14, atol=1e-12)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_infeasible_trap_has_no_feasible_point(dtype):
    for seed in range(20):
        data = traps.draw(Shape("infeasible", 2, 3, dtype), seed).data
        data = jax.tree.map(lambda part: part.astype(float), data)
        y = data.planted.ravel()
        bounds = np.c_[data.lower.ravel() - y, data.upper.ravel() - y]
        search = optimize.linprog(0 * y, data.normals, data.levels - data.normals @ y, bounds=bounds)
        assert "infeasible" in search.message


def test_the_judge_of_traps_tells_the_outcomes_apart():
    trap = traps.draw(Shape("rates_free", 2, 3, "float32"), 0)
    statuses = lrsga.Status.CONVERGED, lrsga.Status.STALLED
    assert [traps.judge(trap, trap.answer, status) for status in statuses] == ["right", "failed"]
    assert [traps.judge(trap, trap.answer + 1, status) for status in statuses] == ["wrong", "refused"]
    assert traps.judge(trap, trap.answer * np.nan, lrsga.Status.CONVERGED) == "wrong"


@pytest.mark.slow
@pytest.mark.parametrize("kind", traps.KINDS)
@pytest.mark.parametrize(("dtype", "method"), [("float32", None), ("float64", None), ("float32", lrsga.implicit_lrsga)])
def test_no_trap_ends_converged_at_a_wrong_point(kind, dtype, method):
    found = outcomes(traps.check, Shape(kind, 2, 3, dtype), 30, method, False)
    assert [seed for seed, outcome in enumerate(found) if outcome == "wrong"] == []
    # Nothing leads off a plateau. A tiny probability may stall a run, as may a constraint over units 1e12 apart. Even
    # there, the easier games are solved.
    is_hard = kind in ("tail_plateau", "entropy", "tiny_shared")
    assert found.count("failed") <= (24 if is_hard else 3 if method is None else 12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["idle_box", "offset_box", "warm_free", "warm_box", "warm_simplex"])
def test_limited_memory_is_never_wrong_and_solves_games_in_like_units(kind):
    shape = Shape(kind, 2, 3, "float32")
    found = outcomes(traps.check, shape, 200, traps.limited_memory, False)
    assert [seed for seed, outcome in enumerate(found) if outcome == "wrong"] == []
    in_like_units = [found[seed] for seed in range(200) if (traps.draw(shape, seed).data.units == 1).all()]
    assert in_like_units.count("right") >= 0.9 * len(in_like_units) > 40


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tiny_free", "tiny_shared", "offset_box", "offset_shared"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_steps_that_fail_on_differences_excuse_no_residual(kind, dtype):
    found = outcomes(traps.check, Shape(kind, 3, 3, dtype), 60, planted.by_differences, False)
    assert [seed for seed, outcome in enumerate(found) if outcome == "wrong"] == []
    assert found.count("failed") <= (20 if kind == "tiny_shared" else 5)


@pytest.mark.slow
def test_limited_memory_takes_no_far_root_for_an_endless_tail():
    with jax.enable_x64(False):
        shape = Shape("tail_box", 2, 3, "float32")
        assert "wrong" not in [traps.check(shape, seed, traps.limited_memory, False) for seed in (1030, 1141, 1197)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", traps.KINDS_WITH_RATES)
@pytest.mark.parametrize(
    ("dtype", "method"),
    [
        ("float32", "multi_lrsga"),
        ("float64", "multi_lrsga"),
        ("float32", "measured_tau"),
        ("float64", "measured_tau"),
        ("float32", "extragradient"),
        ("float32", "sgd"),
    ],
)
def test_a_run_with_rates_converges_if_and_only_if_it_arrives(kind, dtype, method):
    shape = Shape(kind, 2, 3, dtype)
    found = outcomes(traps.check, shape, 40, traps.METHODS_WITH_RATES[method])
    assert [seed for seed, outcome in enumerate(found) if outcome == "wrong"] == []
    failed = [seed for seed, outcome in enumerate(found) if outcome == "failed"]
    if method == "multi_lrsga" and kind in ("rates_box", "rates_simplex"):
        # Given rates keep the iterates of 0.3.0, whose natural residual has γ = 1. So other units make another method.
        failed = [seed for seed in failed if traps.draw(shape, seed).data.weight[0] == 1]
    assert failed == []
    assert {"right", "refused"} <= set(found)
