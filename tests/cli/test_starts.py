import collections
import itertools

import numpy as np
import pandas as pd
import pytest

from lrsga_jax._cli import starts, text

PAIR = (0.0, 0.0)
COMPASS = {"north": 0.0, "south": 0.0}
VECTORS = {"x": np.zeros(2), "y": 0.0}
NESTED = {"a": {"p": 0.0, "q": 0.0}, "b": {"p": 0.0}}
CLEAN = [[1.5, -2], [0.25, 3]]
PLAIN = "1.5,-2\n0.25,3\n"
SWAPPED = "-2,1.5\n3,0.25\n"
TURNED = "7,-2,1.5\n8,3,0.25\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "starts.csv"


def read(path, w0, content=None, say=len):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return starts.read_file(path, w0, say).tolist()


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";", ", "])
def test_what_numpy_writes(path, delimiter):
    headers = ["south,north", "south north", "seed 3\nsouth, north\nMW, MW", "South [MW]; North [MW]"]
    for header, form in itertools.product(headers, ["%.18e", "%g", "%8.3f"]):
        np.savetxt(path, np.fliplr(CLEAN), form, delimiter, header=header, footer="end")
        assert read(path, COMPASS) == CLEAN, path.read_text()
    np.savetxt(path, np.c_[[0, 1], CLEAN], delimiter=delimiter, header=delimiter.join(["index", "x", "y"]))
    assert read(path, PAIR) == CLEAN


STYLES = [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": "\t", "decimal": ","}, {"sep": " "}, {"quoting": 1}]


@pytest.mark.parametrize("style", STYLES)
def test_what_pandas_writes(path, style):
    indices = [
        pd.RangeIndex(2),
        pd.Index([7, 3]),
        pd.Index([7, 3], name="trial"),
        pd.Index(["low", "high"], name="case"),
        pd.date_range("2026-01-01", periods=2),
    ]
    frames = [(COMPASS, pd.DataFrame(np.fliplr(CLEAN), columns=["south", "north"]))]
    frames += [(PAIR, pd.DataFrame(CLEAN, columns=["x", "y"])), (PAIR, pd.DataFrame(CLEAN, dtype=float))]
    frames += [(COMPASS, pd.DataFrame(CLEAN, dtype=float))]
    for w0, frame in frames:
        frame.to_csv(path, index=False, **style)
        assert read(path, w0) == CLEAN, path.read_text()
        for index in indices:
            frame.set_index(index).to_csv(path, **style)
            assert read(path, w0) == CLEAN, path.read_text()
    frames[0][1].assign(note="ok", cost=9.5).to_csv(path, **style)
    assert read(path, COMPASS) == CLEAN


@pytest.mark.parametrize("style", STYLES)
def test_floats_come_back_exactly(path, style):
    random = np.random.default_rng(0)
    values = random.standard_normal((500, 2)) * 10.0 ** random.integers(-8, 8, (500, 2))
    values[-2:] = [[5e-324, 1.7976931348623157e308], [2.2250738585072011e-308, 0.1 + 0.2]]
    pd.DataFrame(values).to_csv(path, index=False, **style)
    assert read(path, PAIR) == values.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(path, encoding, end):
    for w0, content in (PAIR, PLAIN), ({"Nord": 0.0, "Süd": 0.0}, f"Größe, 2026 run\n\nSüd,Nord\n{SWAPPED}"):
        assert read(path, w0, content.replace("\n", end).encode(encoding)) == CLEAN


@pytest.mark.parametrize(
    ("w0", "content"),
    [
        (PAIR, f"# made by numpy\n,\n{PLAIN}\n,\n"),
        (PAIR, "1.5,-2\n# 9,9\n\n0.25,3"),
        (PAIR, "sep=;\nx;y\n1,5;-2\n;\n0,25;3E+00;\n"),
        (PAIR, '"1,5","-2"\n"0,25","3"\n'),
        (PAIR, " 1.5\t−2\n0.25\t 3"),
        (PAIR, "  1.5   -2\n .25  +3\n"),
        (PAIR, "1.5 | -2\n0.25 | 3\n"),
        (PAIR, "Starts,\n" + PLAIN),
        (PAIR, '"V1" "V2"\n"1" 1.5 -2\n"2" 0.25 3\n'),
        (PAIR, "#,x,y\n1,1.5,-2\n2,0.25,3\n"),
        (PAIR, "low,1.5,-2\nhigh,0.25,3\n"),
        (PAIR, "x,y,note\n1.5,-2,first\n0.25,3,\n"),
        (PAIR, "x,empty,y\n1.5,,-2\n0.25,,3\n"),
        (PAIR, "2026-01-01\nx,y\n[m],[m2]\n" + PLAIN),
        (PAIR, "short run,long run\n" + PLAIN),
        (PAIR, "w2,w1\n" + SWAPPED),
        (PAIR, "w[1],w[0]\n" + SWAPPED),
        (PAIR, "note,W_1,w_0\nfirst,-2,1.5\n,3,0.25\n"),
        (COMPASS, PLAIN),
        (COMPASS, '"south" "north"\n"1" -2 1.5\n"2" 3 0.25\n'),
        (COMPASS, '"";"south";"north"\n"1";-2;1,5\n"2";3;0,25\n'),
        (COMPASS, "south,north\nMW,-\n" + SWAPPED),
        (COMPASS, ",south,,north\n,(MW),,%\n,-2,,1.5\n,3,,0.25\n"),
        (COMPASS, "q_south,q_north\n" + SWAPPED),
        (COMPASS, "SOUTH (MW),North (MW)\n" + SWAPPED),
        ({2025: 0.0, 2030: 0.0}, "w_2030,w_2025\n" + SWAPPED),
        ({1: 0.0, 2: 0.0}, "# 2,1\n" + SWAPPED),
        ({"Nord": 0.0, "Süd": 0.0}, "Su\u0308d,Nord\n" + SWAPPED),
        ({"北": 0.0, "南": 0.0}, "南,北\n" + SWAPPED),
        (collections.namedtuple("Compass", "north south")(0.0, 0.0), "south,north\n" + SWAPPED),
    ],
)
def test_what_r_spreadsheets_and_people_write(path, w0, content):
    assert read(path, w0, content) == CLEAN


@pytest.mark.parametrize(
    ("w0", "header"),
    [
        *((VECTORS, header) for header in ("y,x_1,x_0", "y,x[1],x[0]", "y,x.2,x.1", "y,x2,x1", "w_2,w_1,w_0")),
        (NESTED, "b.p,a.q,a.p"),
        ((np.zeros(2), 0.0), "w[1],w[0][1],w[0][0]"),
        (np.zeros((3, 1)), "w[2],w[1],w[0]"),
    ],
)
def test_players_with_several_variables(path, w0, header):
    assert read(path, w0, f"{header}\n{TURNED}") == [[1.5, -2, 7], [0.25, 3, 8]]


@pytest.mark.parametrize("content", ["1.250,2.500", "1.250\t2.500", "1,250;2,500", "1.250;2.5", "1,250\t2,5"])
def test_three_decimals_are_no_thousands(path, content):
    assert read(path, PAIR, content) == [[1.25, 2.5]]


def test_a_start_of_0_and_1_below_a_header_is_kept(path):
    assert read(path, PAIR, "x,y\n0,1\n2.0,3.0\n") == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("w0", "content", "message"),
    [
        (COMPASS, "south,nroth\n" + SWAPPED, "'south nroth' may mean another order.*as in north,south"),
        *((COMPASS, f"{header}\n{SWAPPED}", "another order") for header in ("# suoth, nroth", "S,N", "south,south")),
        (COMPASS, "# column 2: north\n# column 1: south\n" + SWAPPED, "another order"),
        (COMPASS, "# first south and then north\n" + SWAPPED, "differ in length"),
        (COMPASS, "south,north\n-2,1,5\n3,0,25\n", "differ in length.*semicolons"),
        (COMPASS, "trial south north note\n1 -2 1.5 a\n3 0.25 b\n", "differ in length"),
        (COMPASS, f"# north,south\n{PLAIN}# south,north\n{SWAPPED}", "two ways"),
        (COMPASS, "south,north\n$2,(1.5)\n" + SWAPPED, "line 2.*not a finite number"),
        (COMPASS, "south,-2,3\nnorth,1.5,0.25\n", "Transpose"),
        ({"Q": 0.0, "q": 0.0}, "q,Q\n" + SWAPPED, "another order"),
        ({"Север": 0.0, "Юг": 0.0}, f"Юг,Север\n{SWAPPED}".encode("cp1251"), "another order"),
        (VECTORS, "y,x,x\n0,1,0\n" + TURNED, "another order"),
        ({"f1": 0.0, "f10": 0.0, "f2": 0.0}, "p1,p2,p10\n" + TURNED, "another order"),
        (PAIR, "V2,V1\n" + SWAPPED, "another order"),
        (PAIR, "w_1,cost\n" + SWAPPED, "another order"),
        (PAIR, "w_0,w_1,w_2\n" + TURNED, "two ways"),
        ({1: 0.0, 2: 0.0}, "2,1\n" + SWAPPED, "header or a start"),
        ({2025: 0.0, 2030: 0.0}, "2030,2052\n" + SWAPPED, "header or a start"),
        (PAIR, "1,0\n-2.0,1.5\n3.0,0.25\n", "header or a start"),
        (PAIR, "0,1\n1.5,2.5\n", "header or a start"),
        (PAIR, "0,1\n1.0,2\n", "header or a start"),
        (PAIR, "# by %.17g\n0,1\n0.54881350392732475,0.71518936637241948\n", "line 2 may be a header or a start"),
        (PAIR, ",0,1\n,1.5,2\n", "header or a start"),
        *((PAIR, f"{header}\n0,1.5\n1,0.25\n", "1 columns of numbers besides") for header in (",x", "trial,x")),
        (PAIR, ",0\n0,1.5\n1,0.25\n", "line 1, column 1"),
        (PAIR, '"x"\n"1" 1.5\n"2" 0.25\n', "1 columns of numbers besides"),
        (PAIR, "x,y,z\n0,1.5,-2\n1,0.25,3\n", "3 columns"),
        (PAIR, "1,5,2,5\n", "4 columns.*semicolons"),
        (PAIR, "a,long,title\n" + "1,2\n" * 300 + "1,5,2\n", "line 302"),
        (COMPASS, "south north cost\n" + "1 2 3\n" * 300 + "2 3\n", "differ in length"),
        (PAIR, f"```\n{PLAIN}```\n", "ends with a line of other text"),
        *((PAIR, content, "decimals or thousands") for content in ("1.250;2.500", "1.250\t750", '"1,234",2')),
        (PAIR, "1.234;2,5\n", "'1.234' is not a finite number.*thousands"),
        (PAIR, "1.250,5;2\n", "'1.250,5' is not a finite number.*thousands"),
        (PAIR, "1.5,abc\n1,2\n", "line 1, column 2: 'abc'"),
        *((PAIR, f"{row}\n1,2\n", "line 1, column 1") for row in ("l.5,2", "NA,NA", "1.5 MW,2 MW", "#REF!,#REF!")),
        *((PAIR, f"1,2\n{row}\n", "line 2, column 1") for row in ("#N/A,2", ",2", "x,y", "1e999,1", "True,1")),
        (PAIR, "w_0,w_1\nTrue,1\nFalse,2\n", "line 2, column 1"),
        (PAIR, ",x,y\na,1,2\nb,3,4\nTotal,4,6\n", "summary"),
        *((PAIR, content, "holds no starts") for content in ("", "x,y\n")),
        (PAIR, b"PK\x03\x04\x14\x00\x00\x00\x08\x00\x81", "plain text"),
    ],
)
def test_what_needs_a_guess_is_refused(path, w0, content, message):
    with pytest.raises(ValueError, match=message):
        read(path, w0, content)


def test_the_reading_is_reported(path):
    said = []
    read(path, COMPASS, "trial,south,north\n0,-2,1.5\n", said.append)
    read(path, PAIR, PLAIN, said.append)
    assert said == [
        f"Read 1 start from {path}: column 3 is north, column 2 is south.",
        f"Read 2 starts from {path}: column 1 is w[0], column 2 is w[1].",
    ]


@pytest.mark.parametrize("array", [np.ones((2, 3)), np.ones((0, 2)), np.ones((2, 2), complex), np.array([[{}, {}]])])
def test_a_wrong_npy_is_refused(array, tmp_path):
    np.save(tmp_path / "starts.npy", array)
    with pytest.raises(ValueError, match="numbers"):
        read(tmp_path / "starts.npy", PAIR)


def test_large_files_are_refused(path, monkeypatch):
    np.save(path.with_suffix(".npy"), np.ones((1000, 2)))
    path.write_text("1,2\n" * 1000)
    monkeypatch.setattr(starts, "host_memory", lambda: 50_000)
    for file in path, path.with_suffix(".npy"):
        with pytest.raises(ValueError, match="too many.*memory.*Use fewer"):
            read(file, PAIR)
    monkeypatch.setattr(text, "MOST_TEXT", 3999)
    with pytest.raises(ValueError, match="starts.csv is too large.*numpy.save"):
        read(path, PAIR)
