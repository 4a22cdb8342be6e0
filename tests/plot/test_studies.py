"""Figures of sweeps with seeds, tracked values, evaluations, and games of several sizes."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import lrsga_jax as lrsga
from lrsga_jax._jaxpr.tally import UNKNOWN
from lrsga_jax.plot._pages import sweep_pages
from tests.plot.test_curves import NAN, converging, recorded
from tests.plot.test_forecast import shown, trended
from tests.plot.test_plot import SHOWN, TEXT, dataset, legend


def draw(runs, **options):
    return lrsga.plot.curves(runs, Figure().add_subplot(), **options)


def tracked(runs, curve, last):
    return runs.assign(gap=(("start", "step"), curve), gap_at_end=("start", last))


def costed(runs, prices):
    prices = np.array(prices)
    costs = np.where(np.isnan(runs.curve), NAN, prices[:, None] * runs.step.values)
    return runs.assign(evaluations=runs.steps * prices, curve_evaluations=(("start", "step"), costs))


def with_seeds(runs, seeds):
    return runs.expand_dims(seed=seeds).transpose(..., "start", "seed", "coordinate").assign_attrs(noise="sampled")


def test_bands_are_over_starts_and_seeds_only_under_noise():
    runs = with_seeds(recorded([1, 1], [30, 30], [0.0, 0.0], np.zeros((2, 4))), [3, 4, 5])
    values = np.random.default_rng(0).normal(size=(2, 3, 4))
    runs = runs.assign(gap=(("start", "seed", "step"), values), gap_at_end=(("start", "seed"), values[..., -1]))
    ax = draw(runs, value="gap")
    lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75], axis=(0, 1))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), median)
    np.testing.assert_allclose(np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]), np.sort([*lower, *upper]))
    assert legend(ax) == ["gap", "quartiles"] and (ax.get_ylabel(), ax.get_yscale()) == ("gap", "linear")
    assert ax.get_ylim()[0] < lower.min() < 0 < upper.max() < ax.get_ylim()[1]
    assert legend(draw(runs.drop_attrs(), value="gap"))[:3] == ["seed = 3", "seed = 4", "seed = 5"]


def test_a_tracked_value_keeps_its_end_and_diverges_with_its_sign():
    curve = [[-1, NAN, NAN, NAN], [-2, -50, NAN, NAN], [-3, 0, 2, NAN]]
    runs = tracked(recorded([2, 2, 0], [5, 15, 25], [NAN, NAN, 0], np.abs(curve)), curve, [NAN, -1e9, 4])
    ax = draw(runs, value="gap")
    median, cross, _ = ax.lines
    np.testing.assert_array_equal(median.get_ydata(), [-2, -50, -np.inf, -np.inf])
    assert cross.get_xydata().tolist() == [[20, ax.get_ylim()[0]]]
    assert draw(runs.isel(start=2), value="gap").lines[0].get_xydata().tolist() == [[0, -3], [10, 0], [20, 2], [25, 4]]


def test_a_tracked_nan_is_no_divergence_and_many_decades_are_logarithmic():
    ax = draw(tracked(converging().isel(start=[2]), [[NAN, 1, 1e-4, NAN]], [0]), value="gap")
    assert ax.get_yscale() == "log" and legend(ax) == ["gap (1 with NaN)", "0 or less"]


def test_each_run_counts_with_what_it_had_reached_at_that_cost():
    runs = costed(converging(), [3, 3, 3])
    np.testing.assert_allclose(
        draw(runs, x="evaluations").lines[0].get_xydata(), draw(runs).lines[0].get_xydata() * [3, 1]
    )
    runs = costed(recorded([1, 1], [30, 30], [1.0, 10], [[8, 4, 2, 1], [80, 40, 20, 10]]), [1, 2])
    ax = draw(runs, x="evaluations", legend=False)
    assert ax.lines[0].get_xydata().tolist() == [[0, 44], [20, (2 + 40) / 2], [40, (1 + 20) / 2], [60, (1 + 10) / 2]]
    assert ax.get_xlabel() == "evaluations" and ax.get_legend() is None and ax.get_xlim() == (0, 60)


@pytest.mark.parametrize("status", [1, 2])
def test_a_line_that_blows_up_does_not_flatten_the_rest(status):
    lost = recorded([status], [30], [1e90], [[1, 1e30, 1e60, 1e90]]).assign(rate=("start", [1e3]))
    steady = recorded([1], [30], [1e-6], [[1, 1e-2, 1e-4, 1e-6]])
    ax = draw({"lost": lost, "steady": steady})
    assert 1e-7 < ax.get_ylim()[0] < 1e-6 and 1e3 < ax.get_ylim()[1] < 1e4 and ax.lines[0].get_ydata()[2] == 1e60
    assert draw(lost).get_ylim()[1] > 1e60


def test_a_dict_gives_a_line_for_each_setting_of_each_sweep():
    ax = draw({TEXT: converging().expand_dims(tau=[1.0]), "b": converging().expand_dims(kind=["x", "y"])})
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert legend(ax)[:3] == [SHOWN, "b, kind = x", "b, kind = y"] and len(ax.lines) == 3


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (converging(), {"x": "evaluations"}, "before 0.3.0"),
        (
            costed(converging(), [1, 1, 1]).assign(evaluations=("start", [5, UNKNOWN, 25])),
            {"x": "evaluations"},
            "could not be counted",
        ),
        (converging(), {"x": "time"}, "'step' or 'evaluations'"),
        (tracked(converging(), np.ones((3, 4)), np.ones(3)), {"value": "gaps"}, "Did you mean 'gap'"),
        (dict.fromkeys(range(13), converging()), {}, "13 settings"),
    ],
)
def test_bad_curves(runs, options, message):
    with pytest.raises(ValueError, match=message):
        draw(runs, **options)


def test_a_sampled_region_pools_the_seeds_and_has_no_forecast():
    runs = with_seeds(trended(), [0, 1])
    ax = lrsga.plot.region(runs, Figure().add_subplot(), forecast=True)
    np.testing.assert_array_equal(shown(ax), [[20, NAN], [NAN, NAN], [NAN, 80]])
    assert legend(ax) == ["not converged", "diverged", "only some runs converged"] and not ax.get_title()
    with pytest.raises(ValueError, match="samples have none"):
        lrsga.plot.region(runs, value="late_rate")


def test_the_pages_draw_a_tracked_value_of_each_method():
    runs = costed(tracked(converging(), converging().curve.values, [1.0, 2, 6]), [2, 2, 2])
    runs = runs.expand_dims(optimizer=["sga", "sgd"], tau=[1.0, 2.0])
    pages = sweep_pages(runs, value="gap", x="evaluations")
    assert [(ax.get_title(), *ax.lines[0].get_ydata()) for ax in pages["region"].axes] == [("sga", 2, 2), ("sgd", 2, 2)]
    assert (pages["curves"].axes[0].get_xlabel(), pages["curves"].axes[0].get_ylabel()) == ("evaluations", "gap")
    assert len(draw(runs.sel(optimizer="sga")).lines) == 2
    assert sweep_pages(runs, x="optimizer")["region"].axes[0].get_xlabel() == "optimizer"


def test_games_of_several_sizes_are_drawn_without_their_padding():
    plane = np.array([[0, 0, 7], [1, 0, 7], [0, 1, 7], [1, 1, 7]], float)
    w0 = np.array([plane * [1, 1, NAN], plane])
    runs = dataset(np.zeros((2, 4), int), np.full((2, 4), 5), {"players": [2, 3]}, w=0 * w0)
    runs = runs.assign_coords(w0=(("players", "start", "coordinate"), w0))
    assert list(sweep_pages(runs)) == ["region"]
    assert legend(lrsga.plot.basins(runs.isel(players=0), Figure().add_subplot())) == ["(0, 0)"]
    small = with_seeds(runs.isel(players=[0]), [0, 1])
    assert [ax.get_title() for ax in sweep_pages(small)["basins"].axes[:2]] == ["seed = 0", "seed = 1"]
    with pytest.raises(ValueError, match=r"isel\(seed=0\)"):
        lrsga.plot.basins(small)
