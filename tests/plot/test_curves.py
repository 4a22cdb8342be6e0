import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import lrsga_jax as lrsga
from lrsga_jax.plot._pages import sweep_pages
from tests.plot.test_plot import TEXT, dataset, legend

NAN = np.nan


def recorded(status, steps, residual, curve):
    runs = dataset(status, steps, {}, w0=np.zeros((len(status), 2)))
    return runs.assign(residual=("start", residual), curve=(("start", "step"), curve), step=[0, 10, 20, 30])


def converging():
    curve = [[1, NAN, NAN, NAN], [2, 1e-3, NAN, NAN], [3, 1e-1, 1e-2, NAN]]
    return recorded([0, 0, 0], [5, 15, 25], [1e-7, 2e-7, 3e-7], curve)


def test_runs_that_converged_stay_in_the_median_and_the_band():
    ax = lrsga.plot.curves(converging(), Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 2], [10, 1e-3], [20, 2e-7], [25, 2e-7]])
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 20, 1]), np.quantile([1e-7, 2e-7, 1e-2], [0.25, 0.75]))
    assert legend(ax)[-1] == "quartiles" and ax.get_ylim()[0] < 1e-7


def test_runs_that_diverged_count_as_infinite():
    curve = [[1, NAN, NAN, NAN], [1, 50, NAN, NAN], [1, 0.1, 0.01, 0.001]]
    ax = lrsga.plot.curves(recorded([2, 2, 1], [5, 15, 30], [NAN, 1e9, 0.001], curve), Figure().add_subplot())
    median, cross, _ = ax.lines
    np.testing.assert_array_equal(median.get_ydata(), [1, 50, np.inf, np.inf])
    assert cross.get_xydata().tolist() == [[20, ax.get_ylim()[1]]] and ax.get_xlim()[1] >= 20
    band = ax.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 10, 1].max() == ax.get_ylim()[1]
    assert legend(ax)[:2] == ["residual (2 diverged)", "median diverged"]


def test_a_residual_of_zero_is_marked_at_the_foot():
    ax = lrsga.plot.curves(recorded([0], [10], [0.0], [[1, 0, NAN, NAN]]), Figure().add_subplot())
    assert ax.lines[1].get_xydata().tolist() == [[10, ax.get_ylim()[0]]] and "0 or less" in legend(ax)


def test_missing_runs_are_left_out_and_labels_stay_text():
    runs = converging().expand_dims({"_name": [TEXT, "b"]})
    ax = lrsga.plot.curves(runs.where((runs["_name"] == TEXT) & (runs.start > 0)), Figure().add_subplot())
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert ax.lines[0].get_ydata()[0] == 2.5
    assert legend(ax)[:2] == [r"_name = _cost in \$\oops\$ (1 not computed)", "_name = b (not computed)"]


def test_many_settings_are_refused_but_the_commands_pick_some():
    runs = converging().expand_dims(tau=np.arange(20.0), seed=[1, 2, 3])
    with pytest.raises(ValueError, match=r"60 settings.*runs\.isel"):
        lrsga.plot.curves(runs)
    (ax,) = sweep_pages(runs)["curves"].axes
    assert ax.get_title() == "9 of 60 settings" and legend(ax)[0] == r"$\tau$ = 3, seed = 1"


def test_a_grid_axis_named_step_is_no_record():
    runs = dataset([[0], [0]], [[5], [6]], {"step": [0.1, 0.2]}, w0=np.zeros((1, 2)))
    assert list(sweep_pages(runs)) == ["region"]
    with pytest.raises(ValueError, match="record="):
        lrsga.plot.curves(runs)
