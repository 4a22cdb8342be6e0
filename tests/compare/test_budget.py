"""`lrsga.compare` from Python, within a budget of evaluations."""

import csv
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._cli.compare import _split, _unlabelled
from lrsga_jax._compare.conditions import Units
from lrsga_jax._compare.methods import entrant
from lrsga_jax._optimizers.by_name import find_method
from tests.solve.test_noise import MATRIX, draws, noisy

BUDGET, LABEL = 61, "<b>=ours$"


def repeated(learning_rate, times):
    """So many steps of descent in one update."""

    def update(gradient, state, w, *, gradient_fn, **_):
        end = jax.lax.fori_loop(
            0, times - 1, lambda _, x: x - learning_rate * gradient_fn(x), w - learning_rate * gradient
        )
        return end - w, state

    return optax.GradientTransformationExtraArgs(lambda w: (), update)


repeated.ranges = {"learning_rate": (0.03, 0.1), "times": range(4, 6)}


def error(start, seed, learning_rate, times):
    w = np.array(start)
    for noise in draws(seed, range(BUDGET))[: BUDGET // times]:
        for _ in range(times):
            w = w - learning_rate * (MATRIX @ w + noise)
    return w @ w


def test_the_ranking_is_that_of_plain_loops_on_seeds_that_did_not_tune(tmp_path):
    methods = {"still": lambda: optax.sgd(0.0), "none": "implicit_lrsga", LABEL: repeated}
    options = {"budget": BUDGET, "metric": lambda run: run.w @ run.w, "starts": 2, "seeds": 5, "settings": 4}
    with pytest.warns(UserWarning, match="none failed.*cannot run on samples"):
        result = lrsga.compare(noisy(), methods, out=tmp_path, **options)
    starts = json.loads((tmp_path / "record.json").read_text())["start_points"]
    settings = [(rate, times) for rate in (0.03, 0.1) for times in (4, 5)]
    best = min(settings, key=lambda one: sum(error(x, seed, *one) for x in starts for seed in range(5, 9)))
    errors = [np.median([error(start, seed, *best) for start in starts]) for seed in range(5)]

    row = result.table.loc[LABEL]
    assert list(result.table.index) == [LABEL, "still", "none"] and list(result.runs) == [LABEL, "still"]
    assert (row.rate_value, row.second_rate_value, row.evaluations, row.tuning_evaluations) == (*best, 60, 4 * 8 * 60)
    found = row.error_lower_quartile, row.error, row.error_upper_quartile
    np.testing.assert_allclose(found, np.quantile(errors, [0.25, 0.5, 0.75]))
    assert result.runs[LABEL].error.dims == ("start", "seed", "step")
    assert "&lt;b&gt;=ours$" in result._repr_html_() and LABEL in repr(result)
    first = next(csv.DictReader((tmp_path / "errors.csv").read_text().splitlines()))
    assert (first["step"], first["error"]) == ("0", "2.0") and (tmp_path / "errors.pdf").exists()
    table_row = next(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert (first["method"], first["label"]) == (table_row["method"], table_row["label"])


@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("sgd", ["learning_rate"]),
        ("extragradient", ["learning_rate"]),
        ("extragradient_plus", ["learning_rate", "extrapolation"]),
        ("projected(optimistic_gradient_descent)", ["learning_rate", "beta"]),
        ("alternating", ["learning_rate"]),
        ("lookahead(sga)", ["learning_rate", "alpha"]),
        ("lookahead(alpha=0.5, steps=2)", ["learning_rate"]),
        ("two_timescale(adam)", ["learning_rate", "ratio"]),
        ("multi_lrsga(memory=5)", ["learning_rate", "tau"]),
    ],
)
def test_each_named_method_has_its_rates_tuned(name, rates):
    game = noisy(bounds=(-1, 1))
    method = entrant(game, name)
    grid = method.grid(Units(1.0, 1.0, 1.0), 16)
    assert (list(grid), np.prod([*map(len, grid.values())])) == (rates, 16)
    optimizer = method.build(**{key: values[1] for key, values in grid.items()})
    assert jax.eval_shape(lambda: lrsga.solve(game, optimizer)).w.shape == (2,)


@pytest.mark.slow
def test_an_error_that_is_not_finite_ranks_last_and_a_changed_metric_is_computed_again(tmp_path):
    game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w: w)
    methods = {"leaves": lambda: optax.sgd(-0.1), "stays": lambda: optax.sgd(0.0)}
    for lost, scale in (-jnp.inf, 1.0), (jnp.nan, 2.0):

        def metric(run, lost=lost, scale=scale):
            return jnp.where(run.w[0] > 1.5, lost, scale * run.w[0])

        table = lrsga.compare(game, methods, budget=10, metric=metric, starts=1, out=tmp_path).table
        assert table.error.to_dict() == {"stays": scale, "leaves": np.inf} and list(table["rank"]) == [1, 2]
        assert list(table.index) == ["stays", "leaves"] and "count as infinite" in table.notes["leaves"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 9, "metric": lambda run: jnp.stack(run.w), "methods": ["sgd"]}, "must be a real scalar"),
        ({"methods": {"nothing": lambda: None}}, "optimizer"),
    ],
)
def test_when_every_method_fails_the_files_say_why(options, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        result = lrsga.compare(lrsga.games.bilinear(), starts=1, settings=4, out=tmp_path, **options)
    assert not result.runs and message in (tmp_path / "table.md").read_text("utf-8")


def test_the_command_tells_labels_from_settings():
    given = _split(["ours (5)=multi_lrsga(memory=5, tau=1),sga(align=true)"])
    assert [*map(_unlabelled, given)] == [("ours (5)", "multi_lrsga(memory=5, tau=1)"), (None, "sga(align=true)")]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game: lrsga.compare(game, ["sga", lrsga.sga]), "Two methods are called 'SGA'"),
        (lambda game: lrsga.compare(game, [lrsga.sga(0.1)]), "function from rates"),
        (lambda game: lrsga.compare(game, lrsga.sga(0.1)), "function from rates"),
        (lambda game: lrsga.compare(game, metric=jnp.sum), "give that budget"),
        (lambda game: lrsga.compare(game, budget=0), "budget must be at least"),
        (lambda game: lrsga.compare(game, budget=9, metric=1), "must be a function"),
        (lambda game: find_method("sga(tua=1)", Path()), "Did you mean 'tau'"),
        (lambda game: find_method("sga(1)", Path()), "no setting of sga"),
        (lambda game: find_method("lookahead(sga", Path()), "brackets"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(lrsga.games.bilinear())
