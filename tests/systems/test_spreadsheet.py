import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncs_sim import ScenarioError
from ncs_sim.core.spreadsheet import parse_sheet, read_sheet


@pytest.mark.parametrize(
    "text",
    [
        "time,w\n0,1.5\n0.5,-1234.25\n",
        "time;w\n0;1,5\n0,5;-1234,25\n",
        "time;w;;\n0;1,5;;\n;;;\n0,5;-1.234,25;;\n;;;\n",
        'sep=,\n"Time (s)","W"\n"0","1.5"\n"0.5","-1,234.25"\n',
        'time,w\n0,"1,5"\n"0,5","−1 234,25"',
        "Wind on the roof, 2024\n\ntime [ms]\tw (m/s)\n0\t1.5\n500\t-1.23425E+03\n",
        "Export,\nRows,2\n,\ntime,w\n0,1.5\n0.5,-1234.25\n",
        "# a logger\ntime_ms, w\n0, 1.5\n# a note\n500, -1234.25\n",
        ",,\n,time,w\n,0 ms,1.5\n,500 ms,-1234.25\n",
        "time,w\n[ms],m/s\n0,1.5\n500,-1234.25\n",
        "time  w\n 0    1.5\n 0.5  -1234.25\n",
        "time,w\n00:00:00,1.5\n00:00:00.5,-1234.25\n",
        "time,w\n2024-01-31 23:59:59.75,1.5\n2024-02-01T00:00:00.25,-1234.25\n",
    ],
)
def test_every_form_gives_the_same_table(text):
    sheet = parse_sheet(text, ["time"])
    assert sheet.seconds(sheet.column("time")).tolist() == [0, 0.5]
    assert sheet.numbers(sheet.column("w")).tolist() == [1.5, -1234.25]


@pytest.mark.parametrize(
    "text",
    [
        "delay\n0.25\n\n0.5\n\n",
        "delay\n0,25\n\n0,5\n",
        'Delay (ms)\n250\n""\n500',
        "delay,\n.25,\n,\n.5,",
    ],
)
def test_a_single_column_keeps_its_empty_cells(text):
    sheet = parse_sheet(text, ["delay"])
    assert sheet.seconds(sheet.column("delay")) == pytest.approx([0.25, math.nan, 0.5], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('t,w\n0,"1,234"\n', "line 2 .*decimal comma or a thousands separator"),
        ("t,w\n0,1\n1,2,5\n2,3\n", "line 3 has more cells"),
        ("t,w\n0,1\n1,#REF!\n", "line 3 has '#REF!' in column 'w'"),
        ("t,w\n0,1e999\n", "not a number"),
        ("t,w,w\n0,1,2\n", "2 columns are headed 'w'"),
        ("0,1\n1,2\n", "add a row of headings"),
        ("t,w\n", "no rows"),
        pytest.param("w\n" + "0\n" * 1_100_000, "limit of 1,000,000 rows", id="long"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(text, message):
    with pytest.raises(ScenarioError, match=message):
        sheet = parse_sheet(text)
        sheet.numbers(sheet.column("w"))


def test_files_are_decoded_and_workbooks_named(tmp_path):
    path = tmp_path / "table.csv"
    path.write_bytes("t (µs)\tw\r\n250\t2\r\n".encode("utf-16"))
    assert read_sheet(path).seconds(0).tolist() == [250e-6]
    path.write_bytes(b"PK\x03\x04")
    with pytest.raises(ScenarioError, match="save the table as CSV"):
        read_sheet(path)


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    st.sampled_from([",.", ";,", ";.", "\t."]),
)
def test_numbers_survive_a_round_trip(table, signs):
    lines = [signs[0].join(repr(x).replace(".", signs[1]) for x in row) for row in table]
    sheet = parse_sheet("\n".join([f"a{signs[0]}b", *lines]))
    assert np.array_equal(np.transpose([sheet.numbers(0), sheet.numbers(1)]), table)
