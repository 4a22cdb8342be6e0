"""On games with a planted equilibrium, an answer may fail honestly, but is never wrong. A benchmark runs more."""

import collections

import jax
import pytest

import lrsga_jax as lrsga
from tests import planted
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
