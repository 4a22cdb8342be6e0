"""Seeds, tracked values, costs and games that depend on the grid."""

import csv
import functools
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._cli.sweep import write_runs
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._common.output import Output, progress_bar
from lrsga_jax._sweep import identity, kernel
from lrsga_jax._sweep.plan import Footprint, plan_tiling
from tests.solve.test_noise import MATRIX, draws, noisy
from tests.sweep import forms

RECORD, RATES = [0, 1, 7, 32, 50, 70, 99], [0.05, 0.1, 3.0]


def track(run):
    velocity = run.state[0].trace
    return {"x": run.w[0], "mean": run.average[1], "velocity": velocity[0], "more": run.step * run.args[1]}


def heavy(learning_rate):
    return optax.sgd(learning_rate, momentum=0.3)


def experiment(**changes):
    options = {"starts": np.array([[1.0, 1.0], [-2.0, 0.5]]), "seeds": [3, 1], "record": RECORD, "track": track}
    return lrsga.sweep(noisy(), heavy, {"learning_rate": RATES}, **{"max_steps": 70, **options, **changes})


def test_a_noisy_run_and_its_curves_are_those_of_a_plain_loop():
    runs = experiment()
    assert runs.x.dims == ("learning_rate", "start", "seed", "step") and runs.seed.values.tolist() == [3, 1]
    for place in np.ndindex(runs.status.shape):
        run, (rate, _, _) = runs.isel(dict(zip(runs.status.dims, place, strict=True))), place
        steps, path, velocities = 32 if rate == 2 else 70, [run.w0.values], [np.zeros(2)]
        for noise in draws(int(run.seed), range(70))[:steps]:
            velocities.append(0.3 * velocities[-1] + MATRIX @ path[-1] + noise)
            path.append(path[-1] - RATES[rate] * velocities[-1])
        path, counts = np.array(path), np.arange(steps + 1)
        curves = {"x": path[:, 0], "velocity": np.array(velocities)[:, 0], "more": counts}
        curves["mean"] = [path[0, 1], *np.cumsum(path[1:, 1]) / counts[1:]]
        np.testing.assert_allclose([run[f"{name}_at_end"] for name in curves], [x[-1] for x in curves.values()])
        for name, values in (
            curves | {"curve": np.linalg.norm(path @ MATRIX.T, axis=1), "curve_evaluations": counts}
        ).items():
            np.testing.assert_allclose(run[name], [values[k] if k <= steps else np.nan for k in RECORD])
        assert (run.status, run.trend, run.evaluations) == ((2, 1, 32) if rate == 2 else (1, 0, 70))
    assert np.isnan(runs.late_rate).all()
    solution = lrsga.solve(noisy(), heavy(0.1), w0=jnp.array([-2.0, 0.5]), seed=1, max_steps=70)
    np.testing.assert_allclose([*runs.w[1, 1, 1], runs.residual[1, 1, 1]], [*solution.w, solution.residual])


@pytest.mark.slow
def test_a_noisy_store_extends_exports_and_knows_its_track(tmp_path, monkeypatch):
    store = tmp_path / "runs.zarr"
    experiment(store=store, seeds=[1])
    with pytest.raises(ValueError, match="the seeds.*extend=True"):
        experiment(store=store)
    runs, fresh = experiment(store=store, extend=True), experiment()
    for name in fresh.data_vars:
        np.testing.assert_allclose(runs[name], fresh[name], rtol=1e-12)
    write_runs(Output(tmp_path, []), "runs.csv", runs)
    row = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))[1]
    assert (row["seed"], row["evaluations"], float(row["mean_50"])) == ("1", "70", runs["mean"][0, 0, 1, 4])

    other = functools.partial(experiment, store=store, track=lambda run: track(run) | {"x": 2 * run.w[0]})
    with pytest.raises(ValueError, match="code or constants of track"):
        other()
    monkeypatch.setattr(identity, "source_digest", lambda: "of another release")
    with pytest.raises(ValueError, match="track or metrics, which gives other values of x"):
        other()
    assert experiment(store=store).status.shape == (3, 2, 2)


def hesitant(learning_rate):
    """It looks again while the gradient is large."""

    def update(gradient, state, w, *, gradient_fn, **_):
        again = jax.lax.cond(optax.tree.norm(gradient) > 1, gradient_fn, lambda _: gradient, w)
        return optax.tree.scale(-learning_rate, again), state

    return optax.GradientTransformationExtraArgs(lambda w: (), update)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tracked"),
    [(hesitant, None), (lambda learning_rate: lrsga.implicit_lrsga(), lambda run: {"x": run.w[1]})],
)
def test_the_costs_are_those_of_solve_also_where_they_vary(method, tracked):
    game, record = lrsga.games.paper(), [0, 3, 5, 500]
    runs = lrsga.sweep(game, method, {"learning_rate": [0.2, 0.4]}, record=record, track=tracked).isel(start=0)
    for rate in runs.learning_rate.values:
        run = runs.sel(learning_rate=rate)
        ends = [lrsga.solve(game, method(float(rate)), tol=1e-6, max_steps=steps) for steps in record]
        np.testing.assert_array_equal(run.curve_evaluations, [*(end.evaluations for end in ends[:-1]), np.nan])
        assert run.evaluations == ends[-1].evaluations
        if tracked:
            np.testing.assert_allclose([*run.x[:-1], run.x_at_end], [end.w[1] for end in ends], atol=1e-9)


def market(firms, limit):
    return lrsga.Game(gradient=lambda q: q + q.sum() - 12, w0=jnp.full(firms, limit / 2), bounds=(0, limit))


def markets(firms, **options):
    grid = {"firms": firms, "limit": [2.5, 9.0], "learning_rate": [0.2]}
    return lrsga.sweep(market, optax.sgd, grid, tol=1e-10, metrics=lambda q: {"total": q.sum()}, **options)


@pytest.mark.slow
def test_the_game_may_follow_the_grid_in_its_size_bounds_and_start(tmp_path, monkeypatch):
    markets([2], store=tmp_path / "runs")
    runs = markets([2, 3], store=tmp_path / "runs", extend=True).squeeze()
    np.testing.assert_allclose(runs.w, [[[2.5, 2.5, np.nan], [4, 4, np.nan]], [[2.5] * 3, [3] * 3]])
    np.testing.assert_array_equal(runs.w0, [[[1.25, 1.25, np.nan], [4.5, 4.5, np.nan]], [[1.25] * 3, [4.5] * 3]])
    np.testing.assert_allclose(runs.total, [[5, 8], [7.5, 9]])
    monkeypatch.setattr(identity, "source_digest", lambda: "of another release")
    assert markets([2, 3], store=tmp_path / "runs").w.shape[-1] == 3
    with pytest.raises(ValueError, match="differ in size"):
        markets([2, 3], starts=np.ones((1, 2)))


def test_a_game_may_be_built_with_numpy():
    def game(level):
        return lrsga.Game(gradient=lambda w, target: w - target, w0=jnp.zeros(2), args=np.sqrt(np.full(2, level)))

    runs = lrsga.sweep(game, optax.sgd, {"level": [4.0, 9.0], "learning_rate": [1.0]})
    assert runs.w.values.ravel().tolist() == [2, 2, 3, 3]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_file_names_seeds_labels_composed_methods_and_the_games_size(tmp_path):
    (tmp_path / "mine.py").write_text("def track(run): return {'size': abs(run.w).sum()}")
    (tmp_path / "sweep.toml").write_text("""
        game = "finite_sum"
        seeds = 2
        track = "mine.py:track"
        record = [0, 6]
        max_steps = 6
        [method]
        "look ahead" = "Lookahead(extragradient(same_batch=false), steps=3)"
        turns = "alternating"
        [grid]
        players = [2]
        learning_rate = [0.1]
    """)
    runs, game = lrsga.sweep(**load_sweep_file(tmp_path / "sweep.toml")), lrsga.games.finite_sum(2)
    optimizer = lrsga.lookahead(lrsga.extragradient(0.1, same_batch=False), 3)
    expected = abs(lrsga.solve(game, optimizer, seed=1, max_steps=6).w).sum()
    np.testing.assert_allclose(runs.sel(optimizer="look ahead", seed=1, step=6)["size"], [[[expected]]])
    runs.to_zarr(tmp_path / "copy")
    assert lrsga.load_sweep(tmp_path / "copy").sel(optimizer="turns").evaluations.values.ravel().tolist() == [12, 12]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seeds": [1, 2, 1]}, "repeated seed 1"),
        ({"seeds": []}, "seeds is empty"),
        ({"seeds": [0.5]}, "whole number"),
        ({"seeds": jax.random.split(jax.random.key(0))}, "seed in seeds= must be a whole number"),
        ({"record": None}, "needs the steps"),
        ({"track": lambda run: {"w2": run.w}}, r"track, 'w2' must be a real scalar.*shape \(2,\)"),
        ({"track": lambda run: run.step}, "gives a dict.*but it gave"),
        ({"track": lambda run: {"seed": 1}}, "clashes with 'seed'"),
        ({"track": lambda run: {"a": 1, "a_7": 2}}, "clashes"),
        ({"track": lambda w, args: {}}, "track=lambda run: .*but: .*missing 1"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        experiment(**changes)


def test_the_papers_name_for_the_rate_gets_a_hint():
    with pytest.raises(ValueError, match="Did you mean 'learning_rate'"):
        lrsga.sweep(lrsga.games.paper(), optax.optimistic_gradient_descent, {"eta": [0.1]})


def test_a_notebook_shows_the_progress_as_plain_text(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", types.SimpleNamespace())
    with progress_bar(1000, None):
        assert "0/1000" in capsys.readouterr().err


@pytest.mark.slow
def test_large_data_is_checked_run_by_run_and_held_once():
    game, starts = lrsga.games.finite_sum(rows=20_000), np.random.default_rng(0).normal(size=(2, 3, 2))
    grid = {"learning_rate": [0.01, 0.02]}
    runs = lrsga.sweep(game, optax.sgd, grid, starts=starts, seeds=16, max_steps=3, record=[0])
    for w, found in (runs.w.values, runs.residual), (runs.w0.values[:, None], runs.curve[..., 0]):
        exact = jax.vmap(game.gradient)(w.reshape(-1, 3, 2)).reshape(w.shape)
        np.testing.assert_allclose(found, np.broadcast_to(np.linalg.norm(exact, axis=-1), found.shape))
    job = forms.job_of(game, optax.sgd, grid, 1e-6, 3, starts=starts, seeds=16)
    tiling = plan_tiling(job, "cpu")
    need = Footprint.of(kernel.traced(job.variants[0], tiling).lower().compile())
    assert tiling.lanes >= 32 and need.total < 4 * game.args[0].nbytes
