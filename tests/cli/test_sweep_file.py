import numpy as np
import pytest

import lrsga_jax as lrsga
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._optimizers.by_name import METHODS
from lrsga_jax._sweep.request import Request, checked_axes
from tests.processes import ROOT

HEAD = 'game = "bilinear"\n[grid]\nlearning_rate = 0.1\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "sweep.toml").write_bytes(text.encode(encoding))
        return load_sweep_file(tmp_path / "sweep.toml")

    return load


@pytest.mark.parametrize("path", sorted((ROOT / "sweeps").glob("*.toml")), ids=lambda path: path.name)
def test_the_ready_files_load(path):
    assert "learning_rate" in load_sweep_file(path)["grid"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_ranges_in_any_encoding(load, encoding):
    text = '# café\r\ngame = "bilinear"\r\nmax_steps = 1e3\r\n[grid]\r\n'
    text += 'learning_rate = { from = 0.01, to = 1, count = 3, scale = "log" }\r\n'
    text += "tau = { from = 0, to = 1, count = 3 }\r\n"
    found = load(text, encoding)
    np.testing.assert_allclose(list(found["grid"].values()), [[0.01, 0.1, 1], [0, 0.5, 1]])
    assert found["max_steps"] == 1000


def test_names_in_any_case_and_numbers_in_quotes(load):
    found = load(
        'game = "PAPER"\nmethod = ["Multi-LRSGA", " SGA"]\nmax_steps = "50"\ntol = "1e-3"\n[grid]\n'
        'learning_rate = { from = "0.1", to = 10, count = "3", scale = "Log" }\n'
        '[starts]\nrandom = { count = "2", low = "-1", high = ["1", 1, 1, 1] }'
    )
    assert (found["max_steps"], found["tol"], [*found["method"]]) == (50, 1e-3, ["multi_lrsga", "sga"])
    np.testing.assert_allclose(found["grid"]["learning_rate"], [0.1, 1, 10])


def test_every_kind_of_starts(load, tmp_path):
    def starts(line):
        return np.transpose(load(f"{HEAD}[starts]\n{line}")["starts"]).tolist()

    np.save(tmp_path / "starts.npy", [[1, 2]])
    (tmp_path / "starts.csv").write_text("1,2\n")
    assert starts("points = [[1, 2]]") == starts('file = "starts.npy"') == starts('file = "starts.csv"') == [[1, 2]]
    assert starts("plane = { coordinates = [1, 0], low = [0, 5], high = [1, 6], count = 2 }") == [
        [5, 0],
        [6, 0],
        [5, 1],
        [6, 1],
    ]
    assert (
        starts("random = { count = 3, low = 2, high = 4, seed = 1 }")
        == np.random.RandomState(1).uniform(2, 4, (3, 2)).tolist()
    )


def test_the_users_own_game_beside_the_file_is_read_afresh(load, tmp_path):
    for start in (1.0, 2.0):
        (tmp_path / "mine.py").write_text(
            f"import lrsga_jax\ngame = lrsga_jax.Game(w0=({start}, 0.0), gradient=lambda w: w)"
        )
        assert load(HEAD.replace("bilinear", "mine.py:game"))["game"].w0[0] == start
    with pytest.raises(ValueError, match="line 1, game: .* defines no 'gam'. Did you mean 'game'"):
        load(HEAD.replace("bilinear", "mine.py:gam"))


def test_columns_named_after_the_players_are_taken_by_name(load, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import lrsga_jax\ngame = lrsga_jax.Game(w0=dict(b=0, a=0), gradient=lambda w: w)"
    )
    (tmp_path / "starts.csv").write_text("b,a\n1,2\n")
    starts = load(HEAD.replace("bilinear", "mine.py:game") + '[starts]\nfile = "starts.csv"')["starts"]
    assert (starts["a"].tolist(), starts["b"].tolist()) == ([2], [1])


def test_compared_methods_each_get_their_own_hyperparameters(load):
    found = load(f"method = {list(METHODS)}\n{HEAD}tau = 2.0\ngamma = 3.0\nextrapolation = 0.3")
    request = Request(found["game"], None, checked_axes(found["grid"]), None).with_methods(found["method"])
    assert request.axes[0].labels.tolist() == list(METHODS)
    for name in METHODS:
        point = {"optimizer": name, "learning_rate": 0.1, "tau": 2.0, "gamma": 3.0, "extrapolation": 0.3}
        assert hasattr(request.optimizer_at(point), "update")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_step = 3\n" + HEAD, "line 1, max_step: unknown key. Did you mean 'max_steps'"),
        (HEAD.replace("bilinear", "bilinar"), "line 1, game: Unknown game 'bilinar'. Did you mean 'bilinear'"),
        ('method = "sgaa"\n' + HEAD, "line 1, method: .*Did you mean 'sga'"),
        (HEAD + "taus = 1", "line 4, grid.taus: .*Did you mean 'tau'"),
        (HEAD + "tol = 1e-3", r"Move it above \[grid\]"),
        (HEAD + "tau = { from = 0, to = 1, cont = 3 }", "line 4, grid.tau.cont: .*Did you mean 'count'"),
        (HEAD + "tau = { from = 0, to = 1 }", "grid.tau.count: this key is missing"),
        (HEAD + 'tau = { from = 0, to = 1, count = 3, scale = "log" }', "above zero"),
        (HEAD + "tau = { from = 0, to = 1, count = 0 }", "count must be at least 1"),
        (HEAD + "tau = { from = 0, to = 1, count = 9e8 }", "line 4, grid.tau: count must be at most"),
        (HEAD + "tau = []", "line 4, grid.tau: .*empty"),
        (HEAD + "tau = [nan]", "NaN"),
        (HEAD + 'tau = ["0.5"]', "without quotes"),
        (HEAD + "tau = [0,5, 1,5]", "line 4, grid.tau: .*decimal commas"),
        (HEAD + "tau = 0,5", "not valid TOML.*line 4"),
        ("theory = true\n" + HEAD + "tau = [0.5, 1.0]", "line 1, theory: .*several values"),
        ("refine = True\n" + HEAD, "not valid TOML.*line 1.*true and false are in lower case"),
        (HEAD + "theory = true", r"theory is no hyperparameter. Move it above \[grid\]"),
        ("refine = 3\n" + HEAD, "line 1, refine: .*true or false"),
        ("method = [3]\n" + HEAD, "line 1, method: .*must be a name"),
        ("tol = -1\n" + HEAD, "line 1, tol: .*at least 0"),
        ('game = "bilinear"\nmethod = "sga"\n[grid]\ntau = 1', "grid.learning_rate: this key is missing"),
        (HEAD + "[starts]\nrandm = { count = 2 }", "line 5, starts.randm: .*Did you mean 'random'"),
        ('max_steps = "5.000"\n' + HEAD, "line 1, max_steps: .*decimals or thousands"),
        ('max_steps = "many"\n' + HEAD, "line 1, max_steps: .*number"),
        (HEAD + "[starts]\nrandom = { count = 3, low = 'x' }", "line 5, starts.random.low: .*number"),
        (HEAD + "[starts]\nplane = { count = 10000 }", "starts.plane: .*too many.*limit is"),
        (HEAD + "[starts]\nrandom = { count = 1e12 }", "starts.random: .*too many.*limit"),
        ("max_steps = true\n" + HEAD, "line 1, max_steps: .*number"),
        ("max_steps = 1.5\n" + HEAD, "line 1, max_steps: .*whole number"),
        ("starts = 3\n" + HEAD, "line 1, starts: this must be a table"),
        ("method = []\n" + HEAD, "line 1, method: There is no method"),
        ("[grid]\nlearning_rate = 0.1", "game: this key is missing"),
        (HEAD + "[starts]", "exactly one"),
        (HEAD + "[starts]\npoints = [[1, 2], [3]]", "line 5, starts.points: point 2 has 1 numbers"),
        (HEAD + "[starts]\nplane = { coordinates = [0, 2], count = 3 }", "indices from 0 to 1"),
        (HEAD + "[starts]\nrandom = { count = 3, low = 2, high = 1 }", "low must be below high"),
        (HEAD + '[starts]\nfile = "none.csv"', "Cannot read .*none.csv"),
    ],
)
def test_mistakes_get_their_place(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize("word", ["none", "None", " NONE "])
def test_tol_may_be_none(load, word):
    assert load(f'tol = "{word}"\n{HEAD}')["tol"] is None


@pytest.mark.slow
def test_a_name_that_args_takes_too_reaches_each_method_of_a_list(load, tmp_path):
    (tmp_path / "spin.py").write_text(
        "import optax, lrsga_jax as lrsga\n"
        "game = lrsga.Game(w0=(1.0, 1.0), gradient=lambda w, t: (w[1] + 0 * t, -w[0]), args=0.0)\n"
        "def args(tau):\n    return (tau,)\n"
        "def own(**rates):\n    return optax.sgd(**rates)\n"
    )
    text = 'game = "spin.py:game"\nargs = "spin.py:args"\nmethod = ["sga", "spin.py:own"]\nmax_steps = 1\n'
    runs = lrsga.sweep(**load(text + "[grid]\nlearning_rate = [0.5]\ntau = [0.0, 2.0]\n"))
    # One step of w − η (I − τA) F from (1, 1), where F = (1, −1) and AF = (−1, −1).
    assert runs.w.squeeze().values.tolist() == [[[0.5, 1.5], [-0.5, 0.5]], [[0.5, 1.5]] * 2]


def test_a_name_that_args_takes_does_not_replace_a_default_of_the_game(load, tmp_path):
    (tmp_path / "taxed.py").write_text(
        "import lrsga_jax\n"
        "def game(tax=1.0):\n    return lrsga_jax.Game(w0=(tax, 0.0), gradient=lambda w, t: w, args=0.0)\n"
        "def args(tax):\n    return (tax,)\n"
    )
    text = HEAD.replace("bilinear", "taxed.py:game") + "tax = 5.0"
    assert load('args = "taxed.py:args"\n' + text)["game"].w0[0] == 1
    assert load(text)["game"](tax=5.0).w0[0] == 5


def test_commas_need_no_spaces(load):
    assert list(load(HEAD + "tau = [1,2, 4]")["grid"]["tau"]) == [1, 2, 4]


def test_a_python_file_is_read_as_python_reads_it(load, tmp_path):
    source = "import lrsga_jax\ngame = lrsga_jax.Game(w0={'Süd': 1.0, 'Sød': 2.0}, gradient=lambda w: w)\n"
    text = HEAD.replace("bilinear", "mine.py:game")
    for content in source.encode("utf-8-sig"), f"# coding: latin-1\n{source}".encode("latin-1"):
        (tmp_path / "mine.py").write_bytes(content)
        assert load(text)["game"].w0 == {"Süd": 1, "Sød": 2}
    (tmp_path / "mine.py").write_bytes(source.encode("latin-1"))
    with pytest.raises(ValueError, match=r"mine.py, line 2.*save the file as UTF-8"):
        load(text)


@pytest.mark.parametrize(("label", "encoding"), [("Юг", "cp1251"), ("Łódź", "cp1250"), ("Süd", "cp1252")])
def test_a_label_in_a_code_page_is_refused_and_not_garbled(tmp_path, label, encoding):
    source = f'game = "paper"\n[method]\n"{label}" = "sgd"\n[grid]\nlearning_rate = 0.1\n'
    (tmp_path / "sweep.toml").write_bytes(source.encode())
    assert label in load_sweep_file(tmp_path / "sweep.toml")["method"]
    (tmp_path / "sweep.toml").write_bytes(source.encode(encoding))
    with pytest.raises(ValueError, match="UTF-8"):
        load_sweep_file(tmp_path / "sweep.toml")
