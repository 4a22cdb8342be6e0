import numpy as np
import pytest

import lrsga_jax as lrsga
from lrsga_jax._cli._files.tables import read_starts
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._optimizers.by_name import METHODS
from tests.processes import ROOT

HEAD = 'game = "bilinear"\n[grid]\nlearning_rate = 0.1\n'
CLEAN = "1.5,-2\n0.25,3e-1\n"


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
    assert (found["max_steps"], found["tol"], found["grid"]["optimizer"]) == (50, 1e-3, ["multi_lrsga", "sga"])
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
    assert found["grid"]["optimizer"] == list(METHODS)
    for name in METHODS:
        assert hasattr(
            found["method"](optimizer=name, learning_rate=0.1, tau=2.0, gamma=3.0, extrapolation=0.3), "update"
        )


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
        (HEAD + "tau = { from = 0, to = 1, count = 1e12 }", "the limit is"),
        (HEAD + "tau = { from = 0, to = 1, count = 9e8 }", "line 4, grid.tau: count must be at most"),
        (HEAD + "tau = []", "line 4, grid.tau: .*empty"),
        (HEAD + "tau = [nan]", "NaN"),
        (HEAD + 'tau = ["0.5"]', "without quotes"),
        (HEAD + "tau = [0,5, 1,5]", "line 4, grid.tau: .*decimal commas"),
        (HEAD + "tau = 0,5", "not valid TOML.*line 4"),
        ("tol = -1\n" + HEAD, "line 1, tol: .*greater than or equal to 0"),
        ('game = "bilinear"\n[grid]\ntau = 1', "'learning_rate' is missing"),
        (HEAD + "[starts]\nrandm = { count = 2 }", "line 5, starts.randm: .*Did you mean 'random'"),
        ('max_steps = "5.000"\n' + HEAD, "line 1, max_steps: .*decimals or thousands"),
        ('max_steps = "many"\n' + HEAD, "line 1, max_steps: .*integer"),
        (HEAD + "[starts]\nrandom = { count = 3, low = 'x' }", "line 5, starts.random.low: .*number"),
        (HEAD + "[starts]\nplane = { count = 10000 }", "plane is too large.*limit is 100,000,000. Lower its count"),
        (HEAD + "[starts]\nrandom = { count = 1e12 }", "starts.random: .*too large.*limit"),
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


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        f"Größe, 2026 run\n\nx,y\n{CLEAN}".encode("cp1252"),
        f"# made by numpy\n,\n{CLEAN}\n,\n".encode(),
        b"sep=;\nx;y\n1,5;-2\n;\n0,25;3E-01;\n",
        b'"1,5","-2"\n"0,25","0,3"\n',
        " 1.5\t−2\n0.25\t 0.3".encode(),
        b"  1.5   -2\n .25  +0.3\n",
        b",x,y\n0,1.5,-2\n1,0.25,0.3\n",
        b"note,W_1,w_0\nfirst,-2,1.5\n,0.3,0.25\n",
        b"x,,y\n1.5,,-2\n0.25,,0.3\n",
        b",0,1\n0,1.5,-2\n1,0.25,0.3\n",
    ],
)
def test_csv_as_people_save_it(content, tmp_path):
    (tmp_path / "starts.csv").write_bytes(content)
    assert read_starts(tmp_path / "starts.csv", 2).tolist() == [[1.5, -2], [0.25, 0.3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5,2,5\n", "line 1: found 4 numbers.*semicolons"),
        ("1.5,abc\n1,2\n", "line 1, column 2: 'abc'"),
        ("l.5,2\n1,2\n", "line 1, column 1"),
        ("NA,NA\n1,2\n", "line 1, column 1"),
        ("1,2\n#N/A,2\n", "line 2, column 1"),
        ("1,2\n,2\n", "line 2, column 1"),
        ("1,2\nx,y\n", "line 2, column 1"),
        ("1,2\n3,1e999\n", "not a finite number"),
        ("0,1\n1.5,2\n", "header or a start"),
        ('"1,234",2\n', "decimals or thousands"),
        ("1.234;2,5\n", "decimals or thousands"),
        ("note,w_1,w_0\na,1,oops\n", "line 2, column 3: 'oops'"),
        ("note,w_0,w_1\na,1,2\nb,3,4\nTotal,4,6\n", "line 4: the row 'Total' may be a summary"),
        ("x,y\n", "holds no starts"),
        ("PK\x03\x04", "spreadsheet"),
    ],
)
def test_a_doubtful_csv_is_refused(content, message, tmp_path):
    (tmp_path / "starts.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_starts(tmp_path / "starts.csv", 2)


@pytest.mark.parametrize("array", [np.ones((2, 3)), np.ones((2, 2), complex), np.array([[{}, {}]])])
def test_a_wrong_npy_is_refused(array, tmp_path):
    np.save(tmp_path / "starts.npy", array)
    with pytest.raises(ValueError, match="numbers"):
        read_starts(tmp_path / "starts.npy", 2)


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
