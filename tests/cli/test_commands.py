import csv
import errno
import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import lrsga_jax as lrsga
from lrsga_jax._cli import main
from lrsga_jax._common.output import Output, save_figure
from tests.processes import snapshot


@pytest.fixture
def lrsga_command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        with pytest.raises(SystemExit) as exit:
            main(line.split())
        out, err = capsys.readouterr()
        assert exit.value.code == code, out + err
        return err if code == 2 else out

    return run


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_reproduce(lrsga_command, tmp_path, long_sweeps):
    printed, out = lrsga_command("reproduce --out paper --seed 3"), tmp_path / "paper"
    assert "14821" in printed and str(out) in printed
    record = json.loads((out / "record.json").read_text())
    assert (record["seed"], record["precision"], record["device"]) == (3, "float64", jax.devices()[0].device_kind)
    descent, ours, seeds, best_descent, best = (row["steps"] for row in record["results"])
    assert descent == [14821] and ours == seeds[:1] and len(set(seeds)) > 10 and max(seeds) < 14821
    assert best_descent == [73] and best[0] < 25
    assert [row["step"] for row in rows(out / "paper.csv") if row["method"] == "MultiLRSGA"][-1] == str(ours[0])
    assert {row["status"] for row in rows(out / "region.csv")} == {"CONVERGED", "MAX_STEPS", "DIVERGED"}

    first = {path: content for path, (content, _) in snapshot(out).items() if path.name[0] != "."}
    assert sorted(path.suffix for path in first) == [".csv"] * 3 + [".json"] + [".pdf"] * 3 + [".png"] * 3
    lrsga_command("reproduce --out paper --seed 3")
    assert all(path.read_bytes() == content for path, content in first.items())

    (out / "region.csv").write_text("edited")
    before = snapshot(out)
    assert "region.csv was not made by lrsga, or has been changed" in lrsga_command("reproduce --out paper", 2)
    assert snapshot(out) == before


@pytest.mark.slow
def test_with_no_tol_tiny_losses_are_solved_and_do_not_converge_at_their_start(lrsga_command, tmp_path):
    (tmp_path / "tiny.py").write_text(
        "import lrsga_jax, numpy\ndef game(): return lrsga_jax.Game(lambda w: 1e-9 * (w - 3) ** 2, numpy.ones(2))"
    )
    result = json.loads(lrsga_command("solve tiny.py:game --method multi_lrsga --json"))
    assert result["tol"] is None
    np.testing.assert_allclose([*result["w"].values()], 3, rtol=1e-4)

    (tmp_path / "sweep.toml").write_text('game = "tiny.py:game"\nmethod = "sgd"\n[grid]\nlearning_rate = [0.1, 1e8]')
    lrsga_command("sweep sweep.toml --out out")
    assert lrsga.load_sweep("out/results.zarr").status.values.ravel().tolist() == [1, 0]


def test_sweep_plot_and_csv(lrsga_command, tmp_path):
    (tmp_path / "mine.py").write_text("import optax\ndef method(learning_rate, label): return optax.sgd(learning_rate)")
    (tmp_path / "sweep.toml").write_text(
        'game = "several_equilibria"\nmethod = "mine.py:method"\n'
        "[grid]\nlearning_rate = [0.1, 0.2]\nlabel = '=$\\oops$'\n[starts]\nplane = { count = 4 }"
    )
    assert "32 runs: 32 CONVERGED" in lrsga_command("sweep sweep.toml --out out --csv --precision float32")
    runs, table = lrsga.load_sweep("out/results.zarr"), rows("out/results.csv")
    assert runs.w.dtype == np.float32 and (tmp_path / "out/basins.png").exists()
    assert [int(row["steps"]) for row in table] == runs.steps.values.ravel().tolist()
    assert [float(row["w_1"]) for row in table] == runs.w.values[..., 1].ravel().tolist()
    assert (table[17]["learning_rate"], table[17]["label"], table[17]["start"]) == ("0.2", "'=$\\oops$", "1")

    (tmp_path / "mine.py").unlink()
    assert "region.pdf" in lrsga_command("plot out --value rate")
    (tmp_path / "out/region.png").write_text("mine")
    assert "not made by lrsga" in lrsga_command("plot out", 2)


@pytest.mark.slow
def test_recorded_residuals_and_metrics_are_drawn(lrsga_command, tmp_path, monkeypatch):
    drawn = {}
    monkeypatch.setattr(Output, "figure", lambda _, stem, figure: drawn.update({stem: figure.axes[0]}))
    (tmp_path / "mine.py").write_text("def metrics(w): return {'first': w[0]}")
    (tmp_path / "sweep.toml").write_text(
        'game = "bilinear"\nmethod = "sgd"\nmax_steps = 16\nrecord = [0, 16]\nmetrics = "mine.py:metrics"\n'
        "[grid]\nlearning_rate = [0.5, 1.0]"
    )
    lrsga_command("sweep sweep.toml --out out")
    ends = (1 + 1j) * (1 + 1j * np.array([0.5, 1])) ** 16  # a step multiplies x + iy by 1 + iη
    np.testing.assert_allclose(drawn["curves"].lines[0].get_ydata(), [2**0.5, abs(ends[0])])
    lrsga_command("plot out --value first")
    np.testing.assert_allclose(drawn["region"].lines[0].get_ydata(), ends.real)
    lrsga_command("plot out --value late_rate")
    assert "late contraction" in drawn["region"].get_ylabel()
    assert "Did you mean 'first'" in lrsga_command("plot out --value frist", 2)


@pytest.mark.slow
def test_solve_needs_no_rates(lrsga_command, tmp_path):
    result = json.loads(lrsga_command("solve cournot --method implicit_lrsga --json --plot run.png"))
    assert result["evaluations"] <= 50 and f"{result['evaluations']} evaluations" in lrsga_command(
        "solve cournot --method implicit_lrsga"
    )
    assert "CONVERGED" in lrsga_command("solve cournot")
    assert result["status"] == "CONVERGED" and result["diagnosis"]["is_local_nash"] is True
    np.testing.assert_allclose(
        np.ravel(list(result["w"].values())), [36.9325, 41.8181, 43.7066, 42.6592, 39.1790], atol=6e-5
    )
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_solve_replaces_only_its_own_figure(lrsga_command, tmp_path):
    (tmp_path / "run.svg").write_text("mine")
    assert "run.svg was not made by lrsga" in lrsga_command("solve none.py:game --plot run.svg", 2)
    assert (tmp_path / "run.svg").read_text() == "mine"

    (tmp_path / "run.svg").unlink()
    first, second = Output(tmp_path, ["run.svg"]), Output(tmp_path, ["other.svg"])
    for output, name in (first, "run.svg"), (second, "other.svg"):
        with output.file(name) as draft:
            draft.write_text("drawn earlier")
    lrsga_command("solve bilinear --method sgd --learning-rate 0.1 --max-steps 2 --plot run.svg", 1)
    assert "<svg" in (tmp_path / "run.svg").read_text()


def test_json_is_alone_on_standard_output(capfd, tmp_path):
    (tmp_path / "loud.py").write_text(
        "import jax, lrsga_jax\nprint('import')\n"
        "def gradient(w):\n    print('trace')\n    jax.debug.print('run')\n    return w\n"
        "game = lrsga_jax.Game(w0=(1.0, 1.0), gradient=gradient)"
    )
    with pytest.raises(SystemExit):
        main(["solve", f"{tmp_path}/loud.py:game", "--method", "sgd", "--learning-rate", "1", "--json"])
    out, err = capfd.readouterr()
    assert json.loads(out)["status"] == "CONVERGED"
    assert all(word in err for word in ("import", "trace", "run"))


def test_solve_prints_users_text_as_text_and_fails_without_convergence(lrsga_command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import lrsga_jax\ngame = lrsga_jax.Game(w0={'[/red]': 1.0, 'b': 2.0}, gradient=lambda w: w)"
    )
    printed = lrsga_command("solve mine.py:game --method sgd --learning-rate 4", 1)
    assert (
        "w['[/red]']" in printed
        and "DIVERGED after 17 steps and 18 evaluations" in printed
        and "local Nash      no" in printed
    )


def test_games_lists_sources_and_solutions(lrsga_command):
    printed = lrsga_command("games")
    assert all(f"{name}: " in printed for name in lrsga.games.__all__)
    assert printed.count("Source:") == printed.count("Solution:") == len(lrsga.games.__all__)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve papr", "Did you mean 'paper'"),
        ("solve paper --tol -1", "tol must be"),
        ("solve paper --method sga", "Give --learning-rate"),
        ("solve paper --method sga --tau 1", "Give --learning-rate"),
        ("solve paper --method sgd --learning-rate 1 --tau 1", "takes no --tau"),
        ("solve paper --method implicit_lrsga --learning-rate 1", "takes no --learning-rate"),
        ("solve paper --plot notes.txt", ".png"),
        ("solve none.py:game", "Cannot read"),
        ("solve broken.py:game", "broken.py, line 2"),
        ("sweep none.toml --out out", "Cannot read none.toml"),
        ("sweep none.toml --out out --processes 2", "together"),
        ("plot nowhere", "no stored sweep"),
        ("reproduce --out broken.py", "is a file"),
    ],
)
def test_errors_are_messages(lrsga_command, tmp_path, line, message):
    (tmp_path / "broken.py").write_text("x = 1\ngame = {}['\\x1b[2J']")
    printed = lrsga_command(line, 2)
    assert message in printed and "Traceback" not in printed and "\x1b" not in printed


@pytest.mark.slow
def test_a_sweep_file_of_the_implicit_step_needs_no_grid(lrsga_command, tmp_path):
    (tmp_path / "sweep.toml").write_text(
        'game = "several_equilibria"\nmethod = "implicit_lrsga"\n[starts]\nplane = { count = 4 }'
    )
    assert "16 runs: 16 CONVERGED" in lrsga_command("sweep sweep.toml --out out --csv")
    assert (tmp_path / "out/basins.png").exists()
    np.testing.assert_allclose(
        [np.hypot(float(row["w_0"]), float(row["w_1"])) for row in rows("out/results.csv")], 1.3615, atol=1e-4
    )


@pytest.mark.slow
def test_solve_shows_multipliers_gains_and_every_equilibrium(lrsga_command, tmp_path):
    printed = lrsga_command("solve river_basin --plot run.png")
    assert "0.57436" in printed and "could gain" in printed and "NashConv" in printed
    (tmp_path / "mine.py").write_text(
        "import lrsga_jax\ngame = lrsga_jax.games.matrix_game([[-3, 0], [0, -2]], [[-2, 0], [0, -3]])"
    )
    assert "The search found 3" in lrsga_command("solve mine.py:game --all")
    listed = json.loads(lrsga_command("solve mine.py:game --all --json"))["equilibria"]
    assert [one["w"]["w[0]"][0] for one in listed] == pytest.approx([0, 0.6, 1])


@pytest.mark.slow
def test_an_answer_stands_though_f_has_no_derivative(lrsga_command, tmp_path):
    (tmp_path / "outside.py").write_text(
        "import jax, numpy as np, lrsga_jax as lrsga\n"
        "slope = lambda w: jax.pure_callback(lambda x: np.asarray(x) - 1, w, w, vmap_method='sequential')\n"
        "game = lrsga.Game(w0=np.zeros(2), gradient=slope)\n"
    )
    assert "cannot differentiate F" in lrsga_command("solve outside.py:game")
    assert "The search found 1." in lrsga_command("solve outside.py:game --all")


def test_a_url_is_no_folder_for_output(lrsga_command, tmp_path):
    assert "looks like a URL" in lrsga_command("reproduce --out gs://bucket/out", 2)
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_file_that_is_too_large_is_named(lrsga_command, monkeypatch):
    def too_large(figure, path):
        raise OSError(errno.EFBIG, "File too large")

    monkeypatch.setattr("lrsga_jax._cli.solve.save_figure", too_large)
    printed = lrsga_command("solve bilinear --learning-rate 0.3 --plot run.png", 2)
    assert "Cannot write run.png: File too large" in printed and "ulimit" in printed


def test_json_changes_only_the_format(lrsga_command):
    text = " ".join(lrsga_command("solve bilinear").split())
    result = json.loads(lrsga_command("solve bilinear --json"))
    assert "The method was the exact step" in result["message"] and result["message"] in text
    assert f"after {result['steps']} steps and {result['evaluations']} evaluations" in text


@pytest.mark.slow
def test_solve_reports_the_rates_that_it_tuned(lrsga_command):
    result = json.loads(lrsga_command("solve bilinear --method multi_lrsga --tol 1e-6 --json"))
    again = lrsga.solve(lrsga.games.bilinear(), lrsga.multi_lrsga(result["learning_rate"], result["tau"]), tol=1e-6)
    assert result["steps"] == again.steps < 10 and ". tune chose" in result["message"]


def test_solve_knows_a_method_however_it_is_spelled(lrsga_command):
    line = "solve bilinear --learning-rate 0.3 --json --method"
    assert lrsga_command(f"{line} MultiLRSGA") == lrsga_command(f"{line} multi_lrsga")


@pytest.mark.slow
def test_compare_records_wrapped_files_and_what_they_import(lrsga_command, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/a_neighbour.py").write_text("from optax import sgd")
    (tmp_path / "mine/method.py").write_text("from a_neighbour import sgd")
    line = "compare bilinear --out out --method ours=lookahead(mine/method.py:sgd) --budget 20 --settings 4 --starts 1"
    assert "ours" in lrsga_command(line)
    record = json.loads((tmp_path / "out/record.json").read_text())
    assert set(record["files"]) == {"mine/method.py", "mine/a_neighbour.py"}
    assert "ours" in lrsga_command(record["command"].removeprefix("lrsga ").replace("'", ""))


def test_an_svg_repeats_byte_for_byte(tmp_path):
    for name in "first.svg", "second.svg":
        figure = Figure()
        figure.add_subplot().plot([0, 1])
        save_figure(figure, tmp_path / name)
    assert (tmp_path / "first.svg").read_bytes() == (tmp_path / "second.svg").read_bytes()
