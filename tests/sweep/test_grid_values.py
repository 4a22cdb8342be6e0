"""What the user's functions get from a grid: Python's own whole numbers, and only the names that are theirs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._sweep.lane import Inputs
from tests.sweep import forms

TABLE = np.arange(128.0).reshape(64, 2)


def pulled_to(target):
    """One step at a rate of 1 ends at the target."""
    return lrsga.Game(gradient=lambda w: w - target(), w0=jnp.zeros(2))


def job_of(game, grid, method=lambda: optax.sgd(1.0), args=None):
    return forms.job_of(game, method, grid, 0.0, 1, args=args)


def first_steps(job):
    """The first coordinate of each run after a step, with no kernel to compile."""
    ends = []
    for place in np.ndindex(job.shape):
        indices = np.array(place)
        [(variant, _)] = job.by_variant(indices[:, None])
        runner = job.variants[variant].runner
        point = jax.tree.map(jnp.asarray, job.points_at(indices))
        lane = runner.step(runner.load(Inputs.first(point, job.starts_at(indices))), True)
        ends.append(float(lane.state.progress.x[0]))
    return ends


EXPRESSIONS = {
    "10**-k": [1, 3],
    "k * (k - 1)": [3, 70_000, 2**32 - 5],
    "k * k * k * k * k": [2, 70_000],
    "2**k": [3, 31, 70],
    "1 << k": [3, 40, 70],
    "k**3": [2, 3_000_000],
    "-k // 3 + k % -4": [5, 7],
    "(k > 1) + (k > 2)": [1, 3],
    "1 / k": [3, 7],
    "(k + 0.5) - k": [1, 2**24 + 1],
    "(1 + 10.0**-k) - 1": [1, 9],
    "10.0**k / 10.0**(k - 1)": [2, 50],
    "0.999**k": [1, 5000],
    "0.1 * k > 0.3": [2, 3],
    "(np.array([70_000]) * k)[0] * 1.0": [1, 70_000],
    "k.bit_length()": [1, 9],
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_a_whole_number_gives_what_pythons_gives(expression, x64):
    function = eval(f"lambda k: 1.0 * ({expression})", {"np": np})
    values = [k for k in EXPRESSIONS[expression] if x64 or k < 2**31]
    with jax.enable_x64(x64):
        job = job_of(lambda k: pulled_to(lambda: function(k)), {"k": values})
        np.testing.assert_allclose(first_steps(job), [*map(function, values)], rtol=1e-14 if x64 else 1e-6)


def in_a_loop(k):
    return jax.lax.while_loop(lambda x: x == 0, lambda x: x + 1 + 10**-k, 0.0) - 1


@pytest.mark.parametrize(
    "options",
    [
        {"game": pulled_to(lambda: 1), "method": lambda k: optax.sgd(10**-k)},
        {"game": lrsga.Game(gradient=lambda w, k: w - 10**-k, w0=jnp.zeros(2), args=1), "args": lambda k: k},
        {"game": lambda k: lrsga.Game(gradient=lambda w: 0 * w, w0=jnp.zeros(2) + 10**-k)},
        {"game": lambda k: pulled_to(lambda: in_a_loop(k))},
        {"game": lambda k: pulled_to(lambda: jax.lax.cond(jnp.ones(2).sum() > 0, lambda: 1.0 * 10**-k, lambda: 0.0))},
    ],
    ids=["method", "args", "start", "loop", "branch"],
)
def test_wherever_it_is_used(options):
    np.testing.assert_allclose(first_steps(job_of(grid={"k": [1, 2]}, **options)), [0.1, 0.01], rtol=1e-6)


def test_two_axes_may_overflow_only_together(x64_off):
    job = job_of(lambda n, m: pulled_to(lambda: 1.0 * (n * m)), {"n": [1, 70_000], "m": [1, 70_000]})
    np.testing.assert_allclose(first_steps(job), [1, 7e4, 7e4, 4.9e9], rtol=1e-6)


def test_a_sample_gets_it_too():
    game = lrsga.Game(gradient=lambda w, k: w - k, w0=jnp.zeros(2), args=1, sample=lambda key, k: 10**-k)
    np.testing.assert_allclose(first_steps(job_of(game, {"k": [1, 2]}, args=lambda k: k)), [0.1, 0.01])


def test_metrics_get_it_too():
    game = lrsga.Game(gradient=lambda w, k: w, w0=jnp.zeros(2), args=1)
    grid = {"learning_rate": [1.0], "k": [1, 2]}
    runs = lrsga.sweep(game, optax.sgd, grid, args=lambda k: k, metrics=lambda w, k: {"power": 10**-k})
    np.testing.assert_allclose(runs.power.values.ravel(), [0.1, 0.01])


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "target",
    [
        lambda i: jax.random.normal(jax.random.key(i)),
        lambda i: jax.random.normal(jax.random.fold_in(jax.random.PRNGKey(1000 * i + 7), i)),
        lambda i: jnp.asarray(TABLE)[i],
        lambda i: jnp.take(TABLE, i - 1, axis=0),
        lambda i: (40 + i) / 10,
    ],
)
def test_seeds_indices_and_exact_sums_are_traced_once(target, x64):
    with jax.enable_x64(x64):
        job = job_of(lambda i, k: pulled_to(lambda: target(i) * 10**-k), {"i": range(64), "k": [1]})
    assert job.static == (1,) and len(job.variants) == 1


WARM = """
import jax.numpy as jnp
import lrsga_jax as lrsga

def game(tau=0.5):
    return lrsga.Game(gradient=lambda w: w - tau, w0=jnp.zeros(2))
"""


def test_a_name_of_the_method_does_not_replace_a_default_of_the_game(tmp_path):
    (tmp_path / "warm.py").write_text(WARM)
    names = {}
    exec(WARM, names)
    grid = {"learning_rate": [1.0], "tau": [2.0]}

    def from_file(method):
        text = f'game = "warm.py:game"\nmethod = {method}\n[grid]\nlearning_rate = 1.0\ntau = 2.0'
        (tmp_path / "sweep.toml").write_text(text)
        found = load_sweep_file(tmp_path / "sweep.toml")
        return job_of(found["game"], found["grid"], found["method"])

    for method in lrsga.sga, lambda **rates: lrsga.sga(**rates):
        with pytest.raises(ValueError, match="'tau' could be the method's or the game's"):
            job_of(names["game"], grid, method)

    assert first_steps(job_of(lambda: names["game"](), grid, lrsga.sga)) == [0.5]
    assert first_steps(job_of(names["game"], grid, lambda learning_rate: lrsga.sga(learning_rate))) == [2]
    assert first_steps(from_file('["sgd", "sga"]')) == [0.5, 0.5]
    assert first_steps(from_file('["sgd", "sga(tau=1.0)"]')) == [2, 2]
