"""Regions with a trend, the late rate and metrics, and panels that are compared."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import lrsga_jax as lrsga
from tests.plot.test_plot import TEXT, dataset, is_paler, legend

FORECAST = "forecast to converge later"
STEADY = "not converged, residual steady"
GROWING = "not converged, residual growing"
SOME = "only some runs converged"
NAN = np.nan


def trended():
    """By learning rate, for tau = 1 and 2: converged, falling; level, rising; diverged, converged and falling."""
    status = [[[0, 0], [1, 1]], [[1, 1], [1, 1]], [[2, 2], [0, 1]]]
    steps = [[[10, 30], [99, 99]], [[99, 99], [99, 99]], [[5, 5], [80, 99]]]
    runs = dataset(status, steps, {"learning_rate": [0.1, 0.2, 0.3], "tau": [1.0, 2.0]})
    trend = [[[-1, -1], [-1, -1]], [[0, 0], [1, 1]], [[1, 1], [-1, -1]]]
    late = [[[0.5, 0.7], [0.999, 0.999]], [[1, 1], [1.01, 1.01]], [[9, 9], [0.9, 0.98]]]
    return runs.assign(trend=(runs.status.dims, np.int8(trend)), late_rate=(runs.status.dims, late))


def shown(ax):
    return np.ma.filled(ax.collections[0].get_array(), NAN).T


def covered(ax, label):
    """The cells of `trended` that lie under the pattern with this label."""
    paths = [patch.get_path() for patch in ax.patches if patch.get_label() == label]
    cells = [(eta, tau) for eta in (0.1, 0.2, 0.3) for tau in (1, 2)]
    return [cell for cell in cells if any(path.contains_point(cell) for path in paths)]


def hatched(ax):
    """The cells that keep their colour under a pattern."""
    return covered(ax, "")


def test_by_default_a_map_shows_only_what_was_measured():
    ax = lrsga.plot.region(trended().assign_attrs(max_steps=5000), Figure().add_subplot())
    assert legend(ax) == ["not converged in 5,000 steps", "diverged", SOME]
    assert covered(ax, legend(ax)[0]) == [(0.1, 2), (0.2, 1), (0.2, 2)]
    assert hatched(ax) == [(0.3, 2)]


def test_slow_runs_are_a_forecast_with_a_pattern_of_their_own():
    ax = lrsga.plot.region(trended(), Figure().add_subplot(), forecast=True)
    np.testing.assert_array_equal(shown(ax), [[20, NAN], [NAN, NAN], [NAN, 80]])
    labels = [FORECAST, STEADY, GROWING, "diverged"]
    assert [covered(ax, label) for label in labels] == [[(0.1, 2)], [(0.2, 1)], [(0.2, 2)], [(0.3, 1)]]
    assert len({patch.get_hatch()[0] for patch in ax.patches if patch.get_label()}) == 5
    assert legend(ax) == [*labels, SOME]
    assert hatched(ax) == [(0.3, 2)]


def test_a_cell_is_a_forecast_only_if_half_of_its_runs_fall():
    runs = trended().isel(start=[0, 0, 1])
    runs.trend[1] = [[-1, -1, 0], [-1, 1, 1]]
    ax = lrsga.plot.region(runs, Figure().add_subplot(), forecast=True)
    assert covered(ax, FORECAST) == [(0.1, 2), (0.2, 1)] and covered(ax, GROWING) == [(0.2, 2)]


def test_a_forecast_adds_nothing_to_the_share_that_converged():
    ax = lrsga.plot.region(trended(), Figure().add_subplot(), value="converged", forecast=True)
    np.testing.assert_array_equal(shown(ax), [[1, 0], [0, 0], [0, 0.5]])
    assert hatched(ax) == [(0.1, 2), (0.3, 2)] and legend(ax) == ["more are forecast to converge"]


def test_the_late_rate_shares_its_scale_with_the_theory():
    axes, theory = Figure().subplots(1, 3), lrsga.diagnose(lrsga.games.bilinear(), (0.0, 0.0))
    runs = trended().assign_coords(tau=[0.15, 4.0])
    measured, theorem, frozen = lrsga.plot.region(runs, axes, value="late_rate", theory=theory, forecast=True)
    np.testing.assert_allclose(shown(measured), [[0.6, 0.999], [NAN, NAN], [NAN, 0.94]])
    eta, tau = np.meshgrid(runs.learning_rate, runs.tau, indexing="ij")
    rate = np.hypot(1 - eta * tau, eta)
    np.testing.assert_allclose(shown(frozen), np.where(rate < 1, rate, NAN))
    np.testing.assert_allclose(shown(theorem), np.where((rate < 1) & (eta * tau < 1), rate, NAN))
    assert np.isnan(shown(theorem)).sum() > np.isnan(shown(frozen)).sum() > 0
    (norm,) = {id(ax.collections[0].norm): ax.collections[0].norm for ax in axes}.values()
    assert np.diff(norm(np.array([10 / 11, 100 / 101, 1000 / 1001])), 2) == pytest.approx(0, abs=1e-9)
    assert sum(ax.get_legend() is not None for ax in axes) == 1


@pytest.mark.parametrize("constant", [-3.5, 0, True, 7, NAN])
def test_a_constant_metric_lies_on_its_scale(constant):
    runs = trended()
    runs[TEXT] = runs.status.dims, np.full(runs.status.shape, constant)
    ax = lrsga.plot.region(runs, Figure().add_subplot(), value=TEXT)
    np.testing.assert_array_equal(shown(ax), np.where([[1, 1], [1, 1], [0, 1]], constant, NAN))
    if constant is NAN:
        assert "no finite value" in legend(ax)
        ax.figure.savefig(io.BytesIO(), dpi=30)
    else:
        assert ax.collections[0].norm(float(constant)) == pytest.approx(0.5)


def test_a_metric_counts_unconverged_runs_but_a_rising_one_does_not_set_the_scale():
    runs = trended()
    runs["gap"] = runs.status.dims, [[[-1, -3], [1, 1]], [[2, 2], [1e9, 1e9]], [[1e30, NAN], [0, 1]]]
    ax = lrsga.plot.region(runs, Figure().add_subplot(), value="gap", forecast=True)
    np.testing.assert_array_equal(shown(ax), [[-2, 1], [2, 1e9], [NAN, 0.5]])
    assert (ax.collections[0].norm.vmin, ax.collections[0].norm.vmax) == (-2, 2)
    assert hatched(ax) == [(0.1, 2), (0.2, 1), (0.2, 2), (0.3, 2)] and STEADY in legend(ax)


@pytest.mark.parametrize("value", ["steps", "late_rate", "converged"])
def test_a_partial_store_shows_its_gaps(value):
    runs = trended()
    runs = runs.where((runs.learning_rate != 0.3) | (runs.tau != 2) | (runs.start == 0))
    ax = lrsga.plot.region(runs, Figure().add_subplot(), value=value)
    assert covered(ax, "not computed") == [(0.3, 2)] and np.isnan(shown(ax)[2, 1]) and shown(ax)[0, 0] > 0


def test_an_old_sweep_has_no_forecast_even_with_axes_of_the_new_names():
    runs = trended().drop_vars(["trend", "late_rate"]).rename(learning_rate="late_rate", tau="trend")
    runs = runs.assign_coords(trend=[-1, 1])
    assert legend(lrsga.plot.region(runs, Figure().add_subplot(), forecast=True)) == ["not converged", "diverged", SOME]
    with pytest.raises(ValueError, match="no late_rate"):
        lrsga.plot.region(runs, value="late_rate")


def test_regions_with_different_axes_share_one_scale_and_one_legend():
    runs, before = trended(), dict(matplotlib.rcParams)
    runs["evaluations"] = 2 * runs.steps
    panels = {TEXT: runs.rename(tau="alpha"), "slow": runs * 1, "curve": runs.isel(tau=1)}
    panels["slow"]["evaluations"] = 50 * runs.steps
    first, second, curve, bar = lrsga.plot.region(panels, value="evaluations", forecast=True)[0].figure.axes
    np.testing.assert_array_equal(shown(first), [[40, NAN], [NAN, NAN], [NAN, 160]])
    for ax in first, second:
        assert (ax.collections[0].norm.vmin, ax.collections[0].norm.vmax) == (40, 4000)
    assert curve.get_ylim()[0] < 40 < 4000 < curve.get_ylim()[1]
    assert bar.get_ylabel() == "evaluations" and legend(first).count(FORECAST) == 1
    assert dict(matplotlib.rcParams) == before


def test_a_point_has_one_colour_in_all_basin_panels():
    starts = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], float)
    both = dataset([0, 0, 0, 0], [10, 10, 10, 1000], {}, np.array([[-5.0, 0], [5, 0], [5, 0], [5, 0]]), starts)
    one = dataset([0, 0, 0, NAN], [10, 10, 20, NAN], {}, np.array([[5.0, 0], [5, 0], [5, 0], [NAN, NAN]]), starts)
    axes = lrsga.plot.basins({"both": both, "one": one})
    left, right = (np.asarray(ax.collections[0].get_array()) for ax in axes)
    assert (left[0, 1] == right[0, 0]).all() and (left[0, 0] != right[0, 0]).any()
    assert is_paler(right[1, 0], right[0, 0]) and is_paler(left[1, 1], right[1, 0])
    assert legend(axes[0]) == ["($-$5, 0)", "(5, 0)", "not computed"] and len(axes[0].figure.axes) == 3
