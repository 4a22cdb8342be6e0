"""One small comparison through the command, checked against plain NumPy."""

import copy
import csv
import hashlib
import json
import shlex

import jax
import numpy as np
import optax
import pytest

from lrsga_jax._cli import main
from lrsga_jax._cli.games import find_game
from lrsga_jax._compare.conditions import Conditions, Ends, Options, Outcome
from lrsga_jax._compare.contest import Entry
from lrsga_jax._compare.methods import Method
from lrsga_jax._game.game import Game
from tests.processes import snapshot

FILE = "=a_b|c&%$,x.py"
# Player 0 has Nash points at ±1, a maximum at 0, and a plateau far out. Player 1 follows them.
SOURCE = """
import jax, jax.numpy as jnp
import optax, lrsga_jax

def game(scale=1000.0):
    losses = lambda w: -scale * jnp.exp(-((w[0] ** 2 - 1) ** 2) / 4), lambda w: scale * (w[1] - w[0] / 2) ** 2 / 2
    return lrsga_jax.Game(losses, (0.9, 1.0))

def _leap(x):
    return optax.stateless(lambda gradient, w: (x - w[0], x / 2 - w[1]))

def to_maximum(): return _leap(0.0)
def to_other(): return _leap(-1.0)
def broken(learning_rate): raise KeyError("no $such_key")

def uneven(learning_rate):
    def update(gradient, state, w, *, gradient_fn, **_):
        again = jnp.where(jnp.abs(gradient[1]) > 1, 5, 0)
        gradient = jax.lax.fori_loop(0, again, lambda *_: gradient_fn(w), gradient)
        return tuple(-learning_rate * part for part in gradient), state
    return optax.GradientTransformationExtraArgs(lambda w: (), update)

uneven.ranges = {"learning_rate": (1e-4, 3e-4)}
"""
OWN = {name: f"{FILE}:{name}" for name in ("to_maximum", "to_other", "broken", "uneven")}
TOL, MAX_STEPS, SETTINGS = 1e-6, 300, 9


def descend(x, rate):
    """The residuals of gradient descent, and the second player's slopes."""
    residuals, slopes = [], []
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEPS + 1):
            well = x[0] ** 2 - 1
            gradient = 1000 * np.array([x[0] * well * np.exp(-(well**2) / 4), x[1] - x[0] / 2])
            residuals.append(np.linalg.norm(gradient))
            slopes.append(abs(gradient[1]))
            if not TOL < residuals[-1] <= 1e8 * residuals[0]:
                break
            x = x - rate * gradient
    return np.array(residuals), np.array(slopes), x


def lrsga(*words):
    with pytest.raises(SystemExit) as exit:
        main(["compare", *map(str, words)])
    return exit.value.code


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    (folder / FILE).write_text(SOURCE, "utf-8")
    methods = [f"--method={name}" for name in ("implicit-lrsga,SGD", *OWN.values())]
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        budget = "--starts", 2, "--settings", SETTINGS, "--max-steps", MAX_STEPS, "--tol", TOL
        assert lrsga(f"{FILE}:game", "--out", "out", *methods, *budget) == 1  # since one method is broken
    return folder / "out"


@pytest.fixture(scope="module")
def record(out):
    record = json.loads((out / "record.json").read_text("utf-8"))
    return record | {"methods": {row["method"].rpartition(":")[2]: row for row in record["methods"]}}


@pytest.fixture(scope="module")
def judge(out):
    with jax.enable_x64(True):
        options = Options(starts=2, settings=SETTINGS, tol=TOL, max_steps=MAX_STEPS, out=out)
        return Ends(Conditions(find_game(f"{out.parent / FILE}:game"), options))


@pytest.mark.slow
def test_the_best_setting_its_share_and_the_cost_of_tuning(record):
    row, starts = record["methods"]["sgd"], np.array(record["start_points"])
    assert record["tol"] == TOL and starts[0].tolist() == [0.9, 1.0] and starts[1].tolist() != [0.9, 1.0]
    runs = {rate: [descend(start, rate) for start in starts] for rate in row["grid"]["learning_rate"]}
    costs = {
        rate: np.median([len(residuals) for residuals, *_ in both])
        for rate, both in runs.items()
        if all(residuals[-1] <= TOL and abs(abs(x[0]) - 1) < 1e-3 for residuals, _, x in both)
    }
    assert len(runs) == SETTINGS and 1 < len(costs) < SETTINGS
    assert (row["evaluations"], row["rate_value"]) == (min(costs.values()), min(costs, key=costs.get))
    assert row["share_of_settings"] == len(costs) / SETTINGS
    assert row["tuning_evaluations"] == sum(len(residuals) for both in runs.values() for residuals, *_ in both)
    assert row["result"] == "solved"
    assert 0 < row["seconds"] < row["compile_seconds"]


def test_a_varying_cost_is_counted_in_the_curve_and_in_the_tuning(out, record):
    row = record["methods"]["uneven"]
    residuals, slopes, _ = descend(np.array(record["start_points"][1]), row["rate_value"])
    counts = np.cumsum([1, *(1 + 5 * (slopes[:-1] > 1))])
    curve = [x for x in read_csv(out / "residuals.csv") if x["method"].endswith("uneven") and x["start"] == "1"]
    steps = [int(point["step"]) for point in curve]
    assert steps[0] == 0 and steps[-1] == len(residuals) - 1
    assert [int(point["evaluations"]) for point in curve] == counts[steps].tolist()
    np.testing.assert_allclose([float(point["residual"]) for point in curve], residuals[steps], rtol=1e-5)
    runs = (descend(np.array(x), rate) for x in record["start_points"] for rate in row["grid"]["learning_rate"])
    assert row["tuning_evaluations"] == sum(1 + (1 + 5 * (slopes[:-1] > 1)).sum() for _, slopes, _ in runs)
    assert "learning_rate is the highest" in row["notes"]


def test_a_doubtful_or_failed_method_is_no_plain_win(out, record):
    rows = record["methods"]
    assert (rows["implicit_lrsga"]["result"], rows["implicit_lrsga"]["tuning_evaluations"]) == ("solved", 0)
    assert rows["to_maximum"]["notes"] == "From every start it stopped at a point that is not a Nash equilibrium."
    assert [rows["to_maximum"][key] for key in ("result", "evaluations", "seconds")] == ["not Nash", None, None]
    assert (rows["to_other"]["evaluations"], rows["to_other"]["starts_at_other_equilibrium"]) == (2, 2)
    assert rows["broken"]["result"] == "failed" and f"{FILE}, line 14" in rows["broken"]["notes"]
    text = (out / "table.md").read_text("utf-8")
    assert " 2 (b) |" in text and "(b) From every start it reached an equilibrium that other" in text


def test_names_stay_text(out):
    assert [row["method"] for row in read_csv(out / "table.csv")][2:] == [f"'{name}" for name in OWN.values()]
    assert r"| =a\_b\|c\&%\$,x.py:uneven " in (out / "table.md").read_text("utf-8")
    assert r"=a\_b\textbar{}c\&\%\$,x.py:uneven &" in (out / "table.tex").read_text("utf-8")
    assert all((out / f"{stem}.pdf").stat().st_size > 5000 for stem in ("residuals", "regions"))


def test_the_record_names_the_files_and_every_option(record):
    assert record["files"] == {FILE: hashlib.sha256(SOURCE.encode()).hexdigest()}
    words = shlex.split(record["command"])
    assert words[:3] == ["lrsga", "compare", f"{FILE}:game"] and OWN["uneven"] in words
    assert " ".join(words[-12:]) == "--starts 2 --seed 0 --settings 9 --tol 1e-06 --max-steps 300 --precision float64"


@pytest.mark.slow
def test_a_stored_sweep_is_reused_only_for_the_same_game_and_options(out, record, judge):
    def store(grid=None, shift=0.0, **changes):
        conditions = copy.copy(judge.conditions)
        vars(conditions).update(changes)
        entry = Entry(Method("sgd", "sgd", optax.sgd), conditions)
        entry.sweep("stage0", grid or entry.grid, starts=tuple(conditions.starts.T + shift))
        return entry.stores

    before = snapshot(out)
    assert store() == record["methods"]["sgd"]["stores"] == ["sgd-stage0-1.zarr"] and snapshot(out) == before
    old = judge.conditions.game
    steeper = Game(gradient=lambda w: jax.tree.map(lambda x: 1.001 * x, old.gradient(w)), w0=old.w0)
    assert store(game=steeper) == ["sgd-stage0-2.zarr"]
    assert store(shift=1e-9) == ["sgd-stage0-3.zarr"]
    assert store(limits=judge.conditions.limits._replace(tol=1e-7)) == ["sgd-stage0-4.zarr"]
    assert store({"learning_rate": np.array([1e-4, 2e-4])}) == ["sgd-stage0-5.zarr"]
    assert store(game=steeper) == ["sgd-stage0-2.zarr"]


@pytest.mark.slow
def test_the_judge_and_the_units(judge):
    assert judge.conditions.units.gentle == pytest.approx(2000, rel=0.1)  # the spectral radius of H at the equilibrium
    assert judge.examine(np.array([-1 + 1e-10, -0.5])) is Outcome.NASH
    assert judge.examine(np.array([30.0, 15.0])) is Outcome.NOT_NASH  # F and the first player's curvature are 0
    assert judge.examine(np.array([-60.0, -30.0])) is Outcome.NOT_NASH
    assert not judge.are_same(np.array([1.0, 0.5]), np.array([1.001, 0.5]))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--settings 50", "Use 49 or 64"),
        ("--starts 0", "starts must be at least 1"),
        ("--tol nan", "tol must be a finite number"),
        ("--method sgd,sgaa", "Did you mean 'sga'"),
        ("--method ,", "--method is empty"),
        ("--out taken", "table.tex was not made by lrsga"),
    ],
)
def test_bad_input_is_refused_before_any_work(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken/table.tex").write_text("mine")
    assert lrsga("bilinear", "--out", "new", *words.split()) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "new").exists()
