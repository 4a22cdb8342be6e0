import collections
import itertools

import numpy as np
import pandas as pd
import pytest

from lrsga_jax._cli._files import limits
from lrsga_jax._cli._files.coordinates import names_of
from lrsga_jax._cli._files.tables import read_starts
from lrsga_jax._game.players import Players, as_strategies

PAIR, COMPASS = (0.0, 0.0), {"north": 0.0, "south": 0.0}
VECTORS, NESTED = {"x": np.zeros(2), "y": 0.0}, {"a": {"p": 0.0, "q": 0.0}, "b": {"p": 0.0}}
CLEAN, THREE = [[1.5, -2], [0.25, 3]], [[1.5, -2, 7], [0.25, 3, 8]]
PLAIN, SWAPPED, TURNED = "1.5,-2\n0.25,3\n", "-2,1.5\n3,0.25\n", "7,-2,1.5\n8,3,0.25\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "starts.csv"


def read(path, w0, content=None, say=None):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    players = Players.of(as_strategies(w0))
    return read_starts(path, players.dimension, names_of(players), say).tolist()


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";", ", "])
def test_what_numpy_writes(path, delimiter):
    swapped = np.fliplr(CLEAN)
    headers = ["south,north", "south north", "seed 3\nsouth, north\nMW, MW", "columns: south [MW]  north [MW]"]
    for header, comments, form in itertools.product(headers, ["# ", "#", ""], ["%.18e", "%g", "%8.3f"]):
        np.savetxt(path, swapped, form, delimiter, header=header, footer="# end", comments=comments)
        if (delimiter, form) != (";", "%8.3f"):
            assert read(path, COMPASS) == CLEAN, path.read_text()
    np.savetxt(path, np.c_[[0, 1], CLEAN], delimiter=delimiter, header=delimiter.join(["index", "x", "y"]))
    assert read(path, PAIR) == CLEAN


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " "}, {"quoting": 1}])
def test_what_pandas_writes(path, style):
    indices = [
        pd.RangeIndex(2),
        pd.Index([7, 3]),
        pd.Index([7, 3], name="trial"),
        pd.Index(["low", "high"], name="case"),
        pd.date_range("2026-01-01", periods=2),
        pd.MultiIndex.from_tuples([("a", 0), ("a", 1)]),
    ]
    frames = [(COMPASS, pd.DataFrame(np.fliplr(CLEAN), columns=["south", "north"]))]
    frames += [(PAIR, pd.DataFrame(CLEAN, columns=columns)) for columns in (["x", "y"], None)]
    for (w0, frame), index in itertools.product(frames, indices):
        frame.set_index(index).to_csv(path, **style)
        assert read(path, w0) == CLEAN, path.read_text()
    for frame in frames[0][1].assign(empty=None, note="ok"), frames[0][1].reset_index():
        frame.to_csv(path, **style)
        assert read(path, COMPASS) == CLEAN
    pd.DataFrame(CLEAN).to_csv(path, header=False, **style)
    assert read(path, PAIR) == CLEAN


def test_two_levels_of_pandas_columns(path):
    for w0, columns in (VECTORS, [("y", 0), ("x", 1), ("x", 0)]), (NESTED, [("b", "p"), ("a", "q"), ("a", "p")]):
        pd.DataFrame(np.fliplr(THREE), columns=pd.MultiIndex.from_tuples(columns)).rename_axis("run").to_csv(path)
        assert read(path, w0) == THREE
    units = pd.MultiIndex.from_tuples([("south", "MW"), ("north", "1/s")])
    pd.DataFrame(np.fliplr(CLEAN), columns=units).to_csv(path)
    assert read(path, COMPASS) == CLEAN


@pytest.mark.parametrize(
    ("w0", "content"),
    [
        (COMPASS, '"south" "north"\n"1" -2 1.5\n"2" 3 0.25\n'),
        (COMPASS, '"south","north"\n"9",-2,1.5\n"4",3,0.25\n'),
        (COMPASS, '"";"south";"north"\n"1";-2;1,5\n"2";3;0,25\n'),
        (COMPASS, "south north\n1 -2 1.5\n2 3 0.25\n"),
        (PAIR, '"V1" "V2"\n"1" 1.5 -2\n"2" 0.25 3\n'),
        (PAIR, '"","X","V1","V2"\n"1",1,1.5,-2\n"2",2,0.25,3\n'),
        (PAIR, "#,x,y\n1,1.5,-2\n2,0.25,3\n"),
        (PAIR, "low,1.5,-2\nhigh,0.25,3\n"),
        (PAIR, "x,y,note\n1.5,-2,first\n0.25,3,\n"),
        (PAIR, "x,empty,y\n1.5,,-2\n0.25,,3\n"),
        (PAIR, "2026-01-01\nx,y\n[1],[m2]\n" + PLAIN),
        (PAIR, "short run,long run\n" + PLAIN),
        ({2025: 0.0, 2030: 0.0}, "2030 MW,2025 MW\n" + SWAPPED),
        ({1: 0.0, 2: 0.0}, "# 2.5,1.5\n" + PLAIN),
        (PAIR, "w2,w1\n" + SWAPPED),
        (PAIR, "w[1],w[0]\n" + SWAPPED),
        (PAIR, "w_0,w_1\n1.5,-2 # a remark\n0.25,3\n"),
        (COMPASS, "# starts for the north, made in 2026\n" + PLAIN),
        (COMPASS, "nroth,south\n" + PLAIN),
        (COMPASS, "x,y\n" + PLAIN),
        (COMPASS, "south,north\nMW,-\n" + SWAPPED),
        (COMPASS, ",south,,north\n,(MW),,%\n,-2,,1.5\n,3,,0.25\n"),
        (COMPASS, "q_south_MW,qNorthMW\n" + SWAPPED),
        (COMPASS, '"South\n(MW)","North\n(MW)"\n' + SWAPPED),
        (COMPASS, '"south..MW.","north..MW."\n' + SWAPPED),
        (COMPASS, '"# south,north",\n' + SWAPPED),
        ({"Q": 0.0, "q": 0.0}, "q (t),Q (t)\n" + SWAPPED),
        ({2025: 0.0, 2030: 0.0}, "2030,2025\n" + SWAPPED),
        ({2025: 0.0, 2030: 0.0}, "X2030,X2025\n" + SWAPPED),
        ({1: 0.0, 2: 0.0}, "# 2,1\n" + SWAPPED),
        *(({"Nord": 0.0, "Süd": 0.0}, f"Süd,Nord\n{SWAPPED}".encode(page)) for page in ("cp1252", "mac_roman")),
        ({"Nord": 0.0, "Süd": 0.0}, "Su\u0308d,Nord\n" + SWAPPED),
        (collections.namedtuple("Compass", "north south")(0.0, 0.0), "south,north\n" + SWAPPED),
    ],
)
def test_what_r_spreadsheets_and_people_write(path, w0, content):
    assert read(path, w0, content) == CLEAN


@pytest.mark.parametrize(
    ("w0", "header"),
    [
        *((VECTORS, header) for header in ("y,x_1,x_0", "y,x[1],x[0]", "y,x.2,x.1", "y1,x2,x1", "w_2,w_1,w_0")),
        (NESTED, "b.p,a.q,a.p"),
        ((np.zeros(2), 0.0), "w[1],w[0][1],w[0][0]"),
    ],
)
def test_players_with_several_variables(path, w0, header):
    assert read(path, w0, f"{header}\n{TURNED}") == THREE


@pytest.mark.parametrize(
    ("content", "starts"),
    [
        ("1.250,5;2.500\n", [1250.5, 2500]),
        ('"1,250.5","2,500"\n', [1250.5, 2500]),
        ("1\u202f250,5;2 500\n", [1250.5, 2500]),
        ("1'250.5;2'500\n", [1250.5, 2500]),
        ("1.250,2.500\n", [1.25, 2.5]),
        ("1.250\t2.500\n", [1.25, 2.5]),
        ("1,250;2,500\n", [1.25, 2.5]),
        ("1.250;0.500\n", [1.25, 0.5]),
    ],
)
def test_thousands(path, content, starts):
    assert read(path, PAIR, content) == [starts]


@pytest.mark.parametrize(
    ("w0", "content", "message"),
    [
        (COMPASS, "south,nroth\n" + SWAPPED, r"two ways.*2 \('nroth'\) is north. By position, column 1 is north"),
        (COMPASS, "# suoth, nroth\n" + SWAPPED, "two ways"),
        (COMPASS, "S,N\n" + SWAPPED, "two ways"),
        (COMPASS, "south,other\n" + SWAPPED, "two ways"),
        (COMPASS, "north,suoth,cost\n1.5,,9.5\n", "two ways"),
        (COMPASS, "# column 2: north\n# column 1: south\n" + SWAPPED, "two ways"),
        (COMPASS, "# suoth nroth cost\n" + SWAPPED, "two ways"),
        (COMPASS, "south,\n" + SWAPPED, "two ways"),
        (COMPASS, "south,north\n$2,(1.5)\n" + SWAPPED, "line 2.*not a finite number"),
        ({"北": 0.0, "南": 0.0}, f"南,北\n{SWAPPED}".encode("euc_jp"), "UTF-8"),
        (COMPASS, "south,south\n" + SWAPPED, "two ways"),
        (COMPASS, "# first south and then north\n" + SWAPPED, "two ways"),
        (COMPASS, f"# north,south\n{PLAIN}# south,north\n{SWAPPED}", "line 4: .*two ways"),
        (COMPASS, "south,nroth,cost\n-2,1.5,9.5\n", "nroth"),
        (COMPASS, "south,cost\n0,1.5\n1,2.5\n", "two ways"),
        (COMPASS, "south,-2,3\nnorth,1.5,0.25\n", "Transpose"),
        (VECTORS, "y,x,x\n0,1,0\n" + TURNED, "header or a start"),
        (VECTORS, "y,x_a,x_b\n" + TURNED, "two ways"),
        ({"f1": 0.0, "f10": 0.0, "f2": 0.0}, "p1,p2,p10\n" + TURNED, "two ways"),
        ({1: 0.0, 2: 0.0}, "2,1\n" + SWAPPED, "header or a start"),
        ({2025: 0.0, 2030: 0.0}, "2030,2052\n" + SWAPPED, "header or a start"),
        (PAIR, "V2,V1\n" + SWAPPED, "two ways"),
        (PAIR, "1,0\n-2.0,1.5\n3.0,0.25\n", "header or a start"),
        (PAIR, ",x\n0,1.5\n1,0.25\n", "looks like an index"),
        (PAIR, ",0\n0,1.5\n1,0.25\n", "looks like an index"),
        (PAIR, "trial,x\n0,1.5\n1,0.25\n", "looks like an index"),
        (PAIR, '"x"\n"1" 1.5\n"2" 0.25\n', "looks like an index"),
        (PAIR, "x,y,z\n0,1.5,-2\n1,0.25,3\n", "may be an index"),
        (PAIR, "1,250,2.5\n2,500,3.5\n", "may be an index"),
        (PAIR, "1.250;2.500\n", "thousands, which gives 1.25 or 1250"),
        (PAIR, "1.250\t750\n", "thousands, which gives 1.25 or 1250"),
        (PAIR, "1.5 MW,2 MW\n" + PLAIN, "line 1, column 1"),
        (PAIR, ",x,y\na,1,2\nb,3,4\nTotal,4,6\n", "summary"),
    ],
)
def test_two_readings_are_refused(path, w0, content, message):
    with pytest.raises(ValueError, match=message):
        read(path, w0, content)


def test_the_reading_is_reported(path):
    said = []
    read(path, COMPASS, "trial,south,north\n0,-2,1.5\n", said.append)
    read(path, PAIR, PLAIN, said.append)
    assert "by name: column 2 ('south') is south, column 3 ('north') is north. Left out: column 1 ('trial')" in said[0]
    assert "by position: column 1 is w[0], column 2 is w[1]" in said[1]


def test_large_files_are_refused_unread(path, monkeypatch):
    with path.open("wb") as file:
        file.truncate(limits.MOST_TEXT + 1)
    with pytest.raises(ValueError, match="starts.csv is too large.*200 MB.*numpy.save"):
        read(path, PAIR)
    array = path.with_suffix(".npy")
    with array.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 2)})
    with pytest.raises(ValueError, match="starts.npy is too large.*limit"):
        read(array, PAIR)

    monkeypatch.setattr(limits, "host_memory", lambda: 50_000)
    np.save(array, np.ones((1000, 2)))
    path.write_text("1,2\n" * 1000)
    for file in path, array:
        with pytest.raises(ValueError, match="too large.*this process may use.*use fewer"):
            read(file, PAIR)
