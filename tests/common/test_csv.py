import pytest
from hypothesis import given
from hypothesis import strategies as st

from nfvpermit import InputError
from nfvpermit._common.csv_file import read_csv, write_csv

CLEAN = "name,rate_gbps\nfw,2.5\nnat,1300.25\n"
SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": b"name;rate_gbps\nfw;2,5\nnat;1300,25\n",
    "quoted decimal commas": b'name,rate_gbps\nfw,"2,5"\nnat,"1.300,25"\n',
    "thousands": b'name,rate_gbps\nfw,2.5\nnat,"1,300.25"\n',
    "spaced thousands": "name;rate_gbps\nfw;2,5\nnat;1\u00a0300,25\n".encode(),
    "header words": b"Name , Rate (Gbps)\nfw, 2.5\nnat, 1300.25\n",
    "title and empty rows": b"Rates, by name\n\nname,rate_gbps,\nfw,2.5,\n,,\nnat,1300.25,\n \n",
    "separator line": b"sep=;\nname;rate_gbps\nfw;2.5\nnat;1.30025e3\n",
    "code page": b"name,rate_gbps,note\nfw,2.5,caf\xe9 \x81\nnat,1300.25,\n",
    "another unit": b'name,Rate [Mbit/s]\nfw,"2,500"\nnat,"1,300,250"\n',
    "bytes": b"name;rate MB/s\nfw;312,5\nnat;162.531,25\n",
    "units in cells": b"name,rate_gbps\nfw,2500 Mbps\nnat,1300.25Gb/s\n",
    "other columns": b"note,rate_gbps,name\nx,2.5,fw\n,1300.25,nat\n",
}


def rates(path):
    sheet = read_csv(path, ["name", "rate_gbps"])
    found = [(sheet.text(row, "name"), sheet.number(row, "rate_gbps")) for row in sheet.rows]
    sheet.check()
    return found


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    (path := tmp_path / "t.csv").write_bytes(SAVED_AS[form])
    assert rates(path) == [("fw", 2.5), ("nat", 1300.25)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"name,rate_gbps\n", "no rows below the header"),
        (b"name,rate_gpbs\nfw,1\n", "rate_gbps is missing; add it, or rename 'rate_gpbs'"),
        (b"name,rate_gbps,Rate_Gbps,rate_gbps\nfw,1,1,1\n", "column 'rate_gbps' twice"),
        (b"\xef\xbb\xbfname,rate_gbps\ncaf\xe9,1\n", "line 2: byte 0xe9 is not UTF-8"),
        ("name,rate_gbps\nсеть,1\n".encode("cp1251"), "neither UTF-8 nor Windows-1252"),
        (b"name;rate_mbps\nfw;3.000\n", "column 'rate_mbps': '3.000' could hold a decimal mark"),
        (b"PK\x03\x04....", "a workbook"),
        (b"name,rate_gbps\nfw,2,5\n", "line 2: more cells than the header's 2"),
        (b"name;rate_gbps\nfw;1,234\n", "'1,234' could hold a decimal mark"),
        (b"name;rate_gbps\nfw;1.234\nnat;2,5\n", "'1.234' could hold a decimal mark"),
        (b"name,rate_gbps\nfw,nan\n", "line 2, column 'rate_gbps': 'nan' is not a number"),
        (b"name,rate_gbps\nfw,2 Mpps\n", "'2 Mpps' is not a number of gbps"),
        (b"name,rate_mpps\nfw,2\n", "the column rate_gbps is missing"),
        (b"name,rate_gbps\nfw,1e999\n", "out of range"),
        (b"name,rate_gbps\nfw,-1\n", "must be 0 or more"),
        (b"name,rate_gbps\nfw\n", "the cell is empty"),
        (b"name,rate_gbps\nfw,1\nTotal,1\n", "line 3: 'Total' marks a summary row"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    (path := tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(InputError) as refusal:
        rates(path)
    assert str(refusal.value).startswith(str(path))
    assert message in str(refusal.value)


def test_a_stray_byte_leaves_the_rest_in_utf8(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(b"name,rate_gbps\ncaf\xc3\xa9,1\ncaf\xe9,2\n")
    assert rates(path) == [("café", 1), ("café", 2)]


def test_a_single_column_may_have_decimal_commas(tmp_path):
    (path := tmp_path / "t.csv").write_text("fw\n2,5\n1,125\n")
    sheet = read_csv(path, ["fw"])
    assert [sheet.number(row, "fw") for row in sheet.rows] == [2.5, 1.125]


def test_too_many_rows_are_refused(tmp_path):
    (path := tmp_path / "t.csv").write_text("fw\n1\n2\n3\n")
    with pytest.raises(InputError, match="limit of 2 rows"):
        read_csv(path, ["fw"], max_rows=2)


def test_written_text_is_no_formula(tmp_path):
    write_csv(path := tmp_path / "t.csv", ["name", "rate_gbps"], [["=cmd()", 1.5]])
    assert path.read_text() == "name,rate_gbps\n'=cmd(),1.5\n"
    assert rates(path) == [("=cmd()", 1.5)]


def test_control_characters_are_spelt_out(tmp_path):
    write_csv(path := tmp_path / "t.csv", ["a\x1b[2J"], [["b\r\n\0\ud800"]])
    assert path.read_text() == "a\\x1b[2J\nb\\r\\n\\x00\\ud800\n"


def test_an_address_is_no_evidence_of_thousands(tmp_path):
    (path := tmp_path / "t.csv").write_text("name;rate_gbps\n192.168.100.200;1.250\n")
    assert rates(path) == [("192.168.100.200", 1.25)]


@given(
    st.lists(st.integers(0, 10**12), min_size=1),
    st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]),
)
def test_whole_numbers_read_back_in_any_locale_that_the_file_shows(tmp_path, numbers, marks):
    cells = [f"{number:,}" for number in numbers] + ["0.25", "12.5"]
    local = [cell.translate(str.maketrans(",.", marks)) for cell in cells]
    (path := tmp_path / "t.csv").write_text("name;rate_gbps\n" + "".join(f"x;{c}\n" for c in local))
    assert [rate for _, rate in rates(path)] == [*numbers, 0.25, 12.5]


names = st.text('abé ,;"=+-', min_size=1).map(str.strip).filter(bool)


@given(st.lists(st.tuples(names, st.floats(0, 1e15)), min_size=1))
def test_what_is_written_reads_back(tmp_path, rows):
    write_csv(path := tmp_path / "t.csv", ["name", "rate_gbps"], rows)
    assert rates(path) == rows


@given(st.binary(max_size=40) | st.text('fw12,;."\n\t\x00e-', max_size=40).map(str.encode))
def test_any_bytes_give_finite_numbers_or_an_input_error(tmp_path, tail):
    (path := tmp_path / "t.csv").write_bytes(b"name,rate_gbps\n" + tail)
    try:
        found = rates(path)
    except InputError as error:
        found = [(str(error), 0)]
        assert found[0][0].startswith(str(path))
    assert all(0 <= rate <= 1e18 for _, rate in found)
