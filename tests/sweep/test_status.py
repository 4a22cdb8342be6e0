"""With no `tol`, the test of stationarity gives a sweep's runs their status, as it does in `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr

import lrsga_jax as lrsga
from lrsga_jax import Status
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._jaxpr.batching import Form
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep import engine
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.request import Request, checked_axes
from tests.sweep.forms import job_of, swept

pytestmark = pytest.mark.slow

RATES = np.append(np.linspace(0.2, 1.8, 39), 3.0)
STEPS = 2000


def valley(w, *_):
    """From a start that is off along its steep side, the residual is small long before the flat side has settled."""
    return jnp.array([1, 0.01]) * (w - jnp.array([0, 0.001]))


VALLEY = {"gradient": valley, "w0": np.array([1.0, 0.0])}
KINDS = {
    "plain": lambda: lrsga.Game(**VALLEY),
    "callback": lambda: lrsga.Game(
        gradient=lambda w: jax.pure_callback(lambda w: [1, 0.01] * (np.asarray(w) - [0, 0.001]), w, w), w0=VALLEY["w0"]
    ),
    "samples": lambda: lrsga.Game(
        gradient=lambda w, weights: weights.mean() * valley(w),
        w0=VALLEY["w0"],
        args=(np.array([0.9, 1.1]),),
        sample=lambda key, weights: (jax.random.choice(key, weights, (1,)),),
    ),
}


def assert_as_solved(found, solve, values):
    for place, value in enumerate(values):
        solution = solve(value)
        for name in "status", "steps", "evaluations":
            assert np.asarray(found[name])[place].item() == getattr(solution, name), (name, value)
        np.testing.assert_allclose(np.ravel(found["w"][place]), solution.w, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "form"),
    [*(("plain", form) for form in Form), ("samples", Form.LANES_LAST), ("callback", Form.LANES_LAST)],
)
def test_runs_that_fail_the_test_and_are_repeated_end_as_in_solve(kind, form):
    game = KINDS[kind]()
    rates = RATES[-6:] if kind == "callback" else RATES
    found, _ = swept(job_of(game, optax.sgd, {"learning_rate": rates}, None, STEPS), form)
    solve = jax.jit(lambda rate, tol: lrsga.solve(game, optax.sgd(rate), tol=tol, max_steps=STEPS))
    assert_as_solved(found, lambda rate: solve(rate, None), rates)
    assert found["status"][-2] == Status.CONVERGED and found["steps"][-2] > solve(rates[-2], 1e-6).steps


@pytest.mark.parametrize("track", [None, lambda run: {"flat": run.w[1], "mean": run.average[1]}])
def test_the_curves_of_a_repeated_run_go_to_its_end(track):
    record = np.arange(0, STEPS, 8)
    runs = lrsga.sweep(KINDS["plain"](), optax.sgd, {"learning_rate": RATES[:-1]}, record=record, track=track)
    runs = runs.isel(start=0)
    steps = runs.step.where(runs.step <= runs.steps)
    flat = 0.001 * (1 - 0.01 * runs.learning_rate) ** steps
    residual = np.hypot(abs(1 - runs.learning_rate) ** steps, 0.01 * flat)
    np.testing.assert_allclose(runs.curve, residual, rtol=1e-6)
    np.testing.assert_array_equal(runs.curve_evaluations, steps.T + 1)
    assert (runs.residual < 6e-7).all() and (runs.status == Status.CONVERGED).all()
    if track:
        np.testing.assert_allclose(runs.flat, 0.001 - flat, atol=1e-14)
        np.testing.assert_array_equal(runs.flat_at_end, runs.w[:, 1])


@pytest.mark.parametrize("method", [None, lrsga.implicit_lrsga, lambda: lrsga.extragradient(0.2)])
def test_constraints_whose_scales_depend_on_the_point(method):
    def game(unit):
        return lrsga.Game(
            gradient=lambda w: w - jnp.array([1, 2]), w0=np.zeros(2), inequalities=lambda w: unit * (w.sum() - 1)
        )

    units = [1e-3, 1.0, 1e4]
    runs = lrsga.sweep(game, method, {"unit": units})
    np.testing.assert_allclose(runs.w[:, 0], [[0, 1]] * 3, atol=1e-4)
    assert_as_solved(runs, jax.jit(lambda unit: lrsga.solve(game(unit), method and method())), units)


def test_a_budget_ends_a_repeated_run_too():
    limits = Limits(None, STEPS, budget=1000)
    job = build_job(Request(KINDS["plain"](), optax.sgd, checked_axes({"learning_rate": RATES}), limits))
    solve = jax.jit(lambda rate: lrsga.solve(job.game, optax.sgd(rate), max_steps=999))
    found = engine.run_all(job)
    assert_as_solved(found, solve, RATES)
    assert set(found["status"].ravel()) == {Status.CONVERGED, Status.MAX_STEPS, Status.DIVERGED}


def test_large_data_narrow_the_batches_of_the_test(monkeypatch):
    widths = []

    class Watched(engine.Batched):
        def __call__(self, runner, rows):
            widths.append(len(rows[0].start))
            return super().__call__(runner, rows)

    monkeypatch.setattr(engine, "Batched", Watched)
    data = np.linspace(0, 2, engine._TEST_WORK // 8)
    game = lrsga.Game(gradient=lambda w: (w[:, None] - data).mean(1), w0=np.zeros(2))
    runs = lrsga.sweep(game, optax.sgd, {"learning_rate": np.linspace(0.9, 1.1, 8)})
    assert (runs.status == Status.CONVERGED).all() and sum(widths) == 8 and max(widths) <= 2


def rotating(centre, dtype="float64", scale=1.0):
    matrix = (scale * np.array([[1, 2, 0], [-2, 1, 1], [0, -1, 0.5]])).astype(dtype)
    target = (centre * np.array([1.0, 0.7, 1.3])).astype(dtype)
    return {"gradient": lambda w: matrix @ (w - target), "w0": np.zeros(3, dtype)}


@pytest.mark.parametrize("centre", [1, 10, 1000])
def test_a_float32_map_has_the_converged_cells_of_the_float64_map(centre):
    grid = {"learning_rate": np.geomspace(0.01, 1, 16), "tau": np.linspace(0, 1, 8)}
    single, double = (
        lrsga.sweep(lrsga.Game(**rotating(centre, dtype)), lrsga.multi_lrsga, grid) for dtype in ("float32", "float64")
    )
    has_converged = single.status == Status.CONVERGED
    wanted = double.status == Status.CONVERGED
    assert wanted.sum() > 60 and (has_converged & wanted).sum() >= 0.95 * wanted.sum()
    assert (abs(single.w / centre - [1.0, 0.7, 1.3]).where(has_converged, 0) < 1e-3).all()


SETS = {"none": {}, "box": {"bounds": (0.1, 1.0)}, "simplex": {"projections": optax.projections.projection_simplex}}


@pytest.mark.parametrize(
    ("method", "sets"),
    [
        (lambda eta, scale: lrsga.multi_lrsga(eta / scale, 0.2 / scale), "none"),
        *((lambda eta, scale: lrsga.extragradient(eta / scale), sets) for sets in ("box", "simplex")),
        *((lambda eta, scale: optax.sgd(eta / scale), sets) for sets in ("box", "simplex")),
    ],
)
def test_the_scale_of_the_losses_changes_no_status(method, sets):
    plain = rotating(0.8)
    game = lrsga.Game(
        gradient=lambda w, scale: (scale * plain["gradient"](w[0]),), w0=(plain["w0"],), args=(1.0,), **SETS[sets]
    )
    grid = {"scale": [1.0, 1e-8, 1e8], "eta": [1e-5, 0.02, 0.05, 0.1, 0.2, 5.0]}
    runs = lrsga.sweep(game, method, grid, args=lambda scale: (scale,), max_steps=3000).isel(start=0)
    np.testing.assert_array_equal(runs.status, runs.status[[0, 0, 0]])
    assert runs.status[0, 0] == Status.MAX_STEPS and (runs.status[0, 1:5] == Status.CONVERGED).all()
    np.testing.assert_allclose(runs.w[:, 1:5], runs.w[[0, 0, 0], 1:5], atol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_overshoot_onto_a_flat_tail_has_not_converged(dtype):
    game = lrsga.Game(gradient=lambda w: w * jnp.exp(-(w**2)), w0=np.array([0.5, -0.6], dtype))
    runs = lrsga.sweep(game, optax.sgd, {"learning_rate": [0.5, 12.0, 20.0, 50.0, 1e3, 1e6]}, max_steps=500)
    assert (runs.status == Status.CONVERGED).values.ravel().tolist() == [True] + [False] * 5


def taxed(tax):
    return lrsga.Game(gradient=lambda w: w + w.sum() - (10 - tax), w0=np.ones(2), bounds=(0, np.inf))


def test_the_default_solver_in_memory_and_into_a_store(tmp_path):
    taxes = np.array([1.0, 4.0, 12.0])
    runs = lrsga.sweep(taxed, None, {"tax": taxes})
    np.testing.assert_allclose(runs.w[:, 0, 0], [3, 2, 0], atol=1e-12)
    assert runs.attrs["method"] == "default"
    assert_as_solved(runs, lambda tax: lrsga.solve(taxed(tax)), taxes)

    store = tmp_path / "runs.zarr"
    lrsga.sweep(taxed, None, {"tax": taxes[:2]}, store=store)
    xr.testing.assert_allclose(lrsga.sweep(taxed, None, {"tax": taxes}, store=store, extend=True), runs)
    with pytest.raises(ValueError, match="the store's method is default"):
        lrsga.sweep(taxed, lrsga.implicit_lrsga, {"tax": taxes}, store=store)


def test_the_default_solver_has_curves_and_no_state():
    def track(run):
        assert run.state is None
        return {"total": run.w.sum()}

    game = lrsga.games.cournot()
    runs = lrsga.sweep(game, None, {"tax": [0.0, 5.0]}, args=lambda tax: (tax,), record=range(30), track=track)
    trace = lrsga.solve(game, record_every=1).trace
    length = len(trace.steps)
    np.testing.assert_allclose(runs.total[0, 0, :length], trace.w.sum(1))
    np.testing.assert_allclose(runs.curve[0, 0, :length], trace.residual, atol=1e-10)
    assert (runs.status == Status.CONVERGED).all() and runs.total_at_end[1] < runs.total_at_end[0]


@pytest.mark.parametrize("method", ['"default"', '["Default", "implicit_lrsga"]'])
def test_the_default_solver_from_a_sweep_file(tmp_path, method):
    file = tmp_path / "sweep.toml"
    file.write_text(f'game = "paper"\nmethod = {method}')
    runs = lrsga.sweep(**load_sweep_file(file))
    assert (runs.status == Status.CONVERGED).all()
    assert runs.steps.values.flat[0] == lrsga.solve(lrsga.games.paper()).steps


def test_a_method_that_forgets_to_return_is_not_the_default_solver():
    with pytest.raises(TypeError):
        lrsga.sweep(taxed(1.0), lambda: None, {})
