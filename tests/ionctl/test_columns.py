import math

import pytest

from ionctl.design.columns import Column, read_columns
from plants import InputError

COLUMNS = [
    Column("x", "m"),
    Column("time", "s", aliases=("tau",), sign="positive"),
    Column("stop", holds="flag", required=False),
    Column("heading", "rad", required=False),
    Column("name", holds="text", required=False),
]


@pytest.fixture
def read(tmp_path):
    def values(text, **options):
        (tmp_path / "legs.csv").write_text(text, "utf-8")
        return [row.values for row in read_columns(tmp_path / "legs.csv", COLUMNS, **options)]

    return values


@pytest.mark.parametrize(
    "text",
    [
        "x,time\n0.5,90",
        "TAU,X\n90,0.5",
        "x (cm),Time [min]\n50,1.5",
        "X (MM),Time (Min)\n500,1.5",
        "X (M),TIME (S)\n0.5,90",
        "x_mm,time in min\n500,1.5",
        "x / km;time, s\n5e-4;90",
        "x,time\ncm,[min]\n50,1.5",
        "x [km];time\n50 cm;1,5min",
        "Legs of run 3, x\n\nx,time,notes,# mass,crew\n0.5,90,3,20,day shift\n,,",
        "x,time,stop,heading\n0.5,90,,",
    ],
)
def test_every_spelling_gives_the_same_si_values(read, text):
    assert read(text) == [pytest.approx({"x": 0.5, "time": 90.0})]


def test_flags_angles_and_text(read):
    (row,) = read("name,x,time,Stop?,heading (°)\n2010 UE51,1,2,YES,90")
    assert row.pop("heading") == pytest.approx(math.pi / 2)
    assert row == {"x": 1, "time": 2, "stop": True, "name": "2010 UE51"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,tiem\n1,2", "unknown column 'tiem'; did you mean 'time'"),
        ("x,time,stpo\n1,2,yes", "unknown column 'stpo'; did you mean 'stop'"),
        ("x,time,halt\n1,2,yes", "unknown column 'halt'"),
        ("x,when\n1,2", "no column 'time'; add it, or rename one of 'when'"),
        ("1,2\n3,4", "no header row with the columns x, time"),
        ("x,time,tau\n1,2,3", "'time' and 'tau' both give time"),
        ("x (kg),time\n1,2", r"row 2, column 'x \(kg\)': 'kg' has the wrong dimension"),
        ("x,time\n1,2\n1,2 m", "row 3, column 'time': 'm' has the wrong dimension"),
        ("x,time\n1,2 blinks", "row 2, column 'time': 'blinks' is not a known unit"),
        ("X (Mm),Time\n1,2", "means mega, not milli"),
        ("x,time\n1,0", "row 2, column 'time': must be positive"),
        ("x,time\n,2", "row 2, column 'x': the cell is empty"),
        ("x;time\n1,500 m;2", "row 2, column 'x': '1,500' could be thousands"),
        ("x (m),time\ncm,s\n1,2", "row 2, column 'x .m.': the unit 'cm' differs"),
        ("x,time\nm,s", "no rows under its header"),
        ("x (km),time\n1e307,1", "too large"),
    ],
)
def test_doubt_is_refused_with_its_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_other_columns_can_be_skipped_but_not_misspelt_ones(read):
    assert read("x,time,albedo\n1,2,0.3", skip_others=True) == [{"x": 1, "time": 2}]
    with pytest.raises(InputError, match="did you mean 'heading'"):
        read("x,time,headng\n1,2,0.3", skip_others=True)
