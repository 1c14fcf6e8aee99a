"""One column of counts from a text file, however it was laid out, encoded or packed."""

import bz2
import gzip
import lzma
import os
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import switchlib as sw
from switchlib._toolbox.files import text as plain_text
from switchlib._toolbox.files.table.reader import FileTable

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("a,b\n1,3\n2,0\n5,12\n", "b"),
        ("a,b\n1,3\n2,0\n5,12\n", 1),
        ("a,Nanog\n1,3\n2,0\n5,12\n", "nanog"),
        (",0\n0,3\n1,0\n2,12\n", 1),
        ("3\n0\n12\n\n\n", None),
        ("3.000\n0.000\n12.000", None),
        ("3.0e+00\n0.0e+00\n1.2e+01", None),
        ("b\n3,0\n0,0\n12,0\n", None),
        ("a;b\n1,5;3,0\n2,5;0,0\n5;12,0\n", "b"),
        ("Experiment 3\n  a   b\n  1   3\n  2   0\n  5  12\n", "b"),
        ("Counts, day 2\n\ncell,b\nc1,3\nc2,0\nc3,12\n", None),
        ("Date,2024,\n,,\na,b,c\n1,3,1\n2,0,1\n5,12,1\n", "b"),
        ("RNA counts\nb\n3\n# dim\n0\n12\n", None),
        ("# a b\n1 3\n2 0\n5 12\n", "b"),
        ('"a" "b"\n"1" 7 3\n"2" 7 0\n"3" 7 12\n', "b"),
        ("cell,0,24\n1,1,3\n2,2,0\n3,5,12\n", "24"),
        ('note,b\n"two\nlines",3\n"x, y",0\n,12\n', "b"),
        ("a,b\n1,3\n,\n\n2,0\n5,12\n,\n", "b"),
        ("a,b\r\r\n1,3\r2,0\r\n5,12", "b"),
        pytest.param("# a note\n" * 500 + "a,b\n1,3\n2,0\n5,12\n", "b", id="long comment"),
        ("Run 7,,\na,b,c\nx,3,1\ny,0,1\nz,12,1\n", 1),
        ('"a" "b"\n"AAC" 7 3\n"AAG" 7 0\n"ACT" 7 12\n', "b"),
        ('"b"\n"AAC" 3\n"AAG" 0\n"ACT" 12\n', "b"),
        ("a\tb\n4\t7\t3\n9\t7\t0\n11\t7\t12\n", "b"),
        ("b,a\nc1,3,7\nc2,0,1\nc3,12,7\n", "b"),
        ("b, smFISH, 3 May\ncell,b\n1,3\n2,0\n3,12\n", "b"),
        ("b counts\ncell b\n1 3\n2 0\n3 12\n", "b"),
        ('"a","b"\n"4",7,3\n"9",7,0\n"11",7,12\n', "b"),
        ("Experiment 3\n#,b\n1,3\n2,0\n3,12\n", "b"),
        (",3\n,0\n,12\n", None),
        ("sep=;\na;b;\n1;3;\n2;0;\n5;12;\n", "b"),
    ],
)
def test_layouts(read, text, column):
    assert read(text, column) == [3, 0, 12]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    counts=st.lists(st.integers(0, 10**6), min_size=1, max_size=8),
    delimiter=st.sampled_from(",;\t "),
    end=st.sampled_from(["\n", "\r", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    above=st.sampled_from(["", '# a "comment, here', "Counts of the second day"]),
    floats=st.booleans(),
)
def test_what_pandas_writes(read, counts, delimiter, end, encoding, above, floats):
    frame = pd.DataFrame({"area": 1.5, "Größe": np.array(counts, float if floats else int)})
    decimal = "," if delimiter == ";" else "."
    text = frame.to_csv(sep=delimiter, decimal=decimal, lineterminator=end, index=False)
    assert read((above + end + text).encode(encoding), "Größe") == counts


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("a,b\n1,3\n2,\n3,NA\n4,0\n", 3),
        ("a,b\n1,3\n2,null\n\n3,#N/A\n4,0\n,\n", 3),
        ("b\n3\n\n\n0\n\n", 3),
        ('b\n""\n3\n#N/A\n0\n', 2),
    ],
)
def test_missing_is_not_zero(read, text, line):
    with pytest.warns(UserWarning, match=rf"2 missing entries \(first on line {line}\); 2 cells"):
        assert read(text, "b") == [3, 0]


def test_histograms_in_either_order(read):
    assert read("2\t0\n0\t1\n1\t5\n", frequencies=0) == [0, 0, 5]
    assert read("0\t2\n1\t0\n5\t1\n", frequencies=1) == [0, 0, 5]
    assert read(",count\n0,2\n5,1\n", frequencies="count") == [0, 0, 5]
    assert read("n,wt,ko\n0,9,2\n5,9,1\n", "n", frequencies="ko") == [0, 0, 5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("b\n3\n-1\n", {}, "line 3: '-1' is negative"),
        ("b\r3\r2.5\r", {}, "line 3: '2.5' is not a whole"),
        ("b\n3,0\n2,5\n", {"column": "b"}, "line 3: '2,5' is not a whole"),
        ("b\n3\n1.000\n", {}, "line 3.*thousands"),
        ("b\n3\n1e99\n", {}, "line 3.*too large"),
        ("b\ninf\n3\n", {}, "line 2: 'inf' is not a number"),
        ("b\nabout 5\n3\n4\n", {"column": "b"}, "line 2.*not a number"),
        ("a,b\n1,2\n3\n4,5\n", {"column": "a"}, "line 3: the row is cut short"),
        ("1\n3,4\n4,5\n6,7\n", {"column": 0}, "line 1: the row is cut short"),
        ("a,b\n1,2\n3,4,5\n4,5\n", {"column": "a"}, "line 3: the row is too long"),
        ('a,b\n1,"x\n3,y\n', {"column": "a"}, "line 2: a quotation mark"),
        ("a,b\nx,2\ny,3\nTotal,5\n", {}, "line 4: 'Total' marks a summary"),
        ("a,b\n1,2\n", {}, "say which column.*'a', 'b'"),
        ("411\t0\n493\t1\n", {}, "which column.*histogram"),
        ("x,0\ny,1\nz,2\n", {"column": 1}, "line 1: this may be a header"),
        ("1,2\n3,4\n", {"column": 1, "header": 0}, "True or False"),
        ("cell,n\nc1,3\n#2,5\nc3,12\n", {"column": "n"}, "line 3: this # may start a label"),
        ("cell,n\na,3\nb,0\nc,6\nn,3\n", {"column": "n"}, "line 5: 'n' marks a summary"),
        ("cell,n\na,3\nb,6\nMax,6\n", {"column": "n"}, "line 4: 'Max' marks a summary"),
        ("n,\n3,\n6,\n2.1,Std. dev.\n", {"column": "n"}, "line 4: 'Std. dev.' marks a summary"),
        ("cell,n\na,3\nb,6\nSum of n,9\n", {}, "line 4: 'Sum of n' marks a summary"),
        ("cell,n\nc1,3,120\nc2,0,130\n", {"column": "n"}, "line 2: the row is too long"),
        ("area,n\n1,5,3\n2,5,0\n", {"column": "area"}, "line 2: the row is too long"),
        ("area,n\n1,5,3\n7,5,0\n", {"column": "n"}, "line 2: the row is too long"),
        ("n,,m,\n0,30,0,30\n3,1,1,1\n", {"column": "n"}, "also stand over the next column"),
        ("n\n3\n#VALUE!\n", {}, "line 3: #VALUE! is a spreadsheet's error"),
        ("%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 1 5\n", {}, "Matrix Market"),
        (b"\x89HDF\r\n\x1a\n\0\0", {}, "HDF5"),
        (b"{\\rtf1\\ansi 3}", {}, "rich text"),
        ("n\n3\n".encode("utf-16-be"), {}, "byte-order mark"),
        ("n\n3\n", {"sheet": "cells"}, "has no sheets"),
        ("a,a\n1,2\n", {"column": "a"}, "all called 'a'"),
        ("Rex1,Nanog\n1,2\n", {"column": "Nanoq"}, "Did you mean 'Nanog'"),
        ("1,2\n3,4\n", {"column": 2}, "no column 2"),
        ("1,2\n3,4\n", {"frequencies": True}, "no column True"),
        ("1,2\n3,4\n", {"column": 0, "frequencies": 0}, "different columns"),
        ("7,0\n7,1\n", {"frequencies": 1}, "line 2: this count comes twice"),
        ("0,1e14\n1,1\n", {"frequencies": 1}, "limits.memory"),
        ("a,b\n1,\n2,\n", {"column": "b"}, "no counts"),
        ("a,b\n", {"column": "b"}, "no rows"),
        ("# nothing\n", {}, "no data"),
        (",,\n,,\n", {}, "no data"),
        (b"PK\x03\x04\x14\x00", {}, "not plain text"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_what_is_no_file(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path, "~$cells.xlsx", os.devnull):
        with pytest.raises(ValueError, match="no such file"):
            sw.read_counts(path)


def test_text_is_a_name_and_a_number_is_a_position(read):
    text = "1,2,3\n7,8,9\n"
    assert read(text, "1") == [7]
    assert read(text, 1) == [2, 8]
    assert read(text, 1, header=True) == [8]
    assert read("1000,100,10\n3,1,0\n", 0, header=True) == [3]
    assert read("x,0\ny,1\n", 1, header=False) == [0, 1]
    with pytest.raises(ValueError, match="no column '1'"):
        read("a,b\n7,8\n", "1")


def test_a_label_that_recurs_is_no_summary(read):
    assert read("budded,n\nN,3\nY,0\nN,12\n", "n") == [3, 0, 12]
    assert read("part,n\nnuclear,3\ntotal,7\ntotal,9\n", "n", where={"part": "total"}) == [7, 9]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed(read, pack):
    packed = pack(b"a,b\n1,3\n2,0\n")
    assert read(packed, "b") == [3, 0]
    with pytest.raises(ValueError, match="damaged"):
        read(packed[:-9], "b")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_past_the_limit(read, monkeypatch, pack):
    monkeypatch.setattr(sw.limits, "table", 1000)
    with pytest.raises(ValueError, match=r"too many bytes.*limits\.table"):
        read(pack(b"3\n" * 1000))


ODD_LINES = ["", "# note", "#2,5,x", ",,", "c,,x", "c,NA,x", "c,4", "c,4,x,y", "c,4,x,", "c,-1,x"]
ODD_LINES += ['"c,d",4,x', '"c\nd",4,x', '"c,4,x', 'c, "4",x', "é,4,x", '5",4,x', "Total,9,x"]
ODD_LINES += ["c,4.000,x", "c,4.000000001,x", "  c,  5 ,x ", "# a,b,c", "c,4,x\rc,5,x", "c,04,x"]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)
@given(
    odd=st.dictionaries(st.integers(215, 259), st.sampled_from(ODD_LINES), max_size=2),
    delimiter=st.sampled_from(",;\t "),
    end=st.sampled_from(["\n", "\r", "\r\n", "\r\r\n"]),
    block=st.integers(200, 700),
)
def test_blocks_and_pandas_change_nothing(read, monkeypatch, odd, delimiter, end, block):
    """Counts, warnings and errors are those of the csv module, when it sees the file whole."""
    rows = [odd.get(i, f'"c{i}",{i % 7},x') for i in range(300)]
    text = end.join(["cell,n,note", *rows, ""]).replace(",", delimiter)

    def outcome():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                return read(text, "n"), [str(warning.message) for warning in caught]
            except ValueError as error:
                return str(error)

    with monkeypatch.context() as patch:
        patch.setattr(FileTable, "_read_regular", lambda *_: None)
        whole = outcome()
    assert outcome() == whole
    with monkeypatch.context() as patch:
        patch.setattr(plain_text, "BLOCK", block)
        assert outcome() == whole


def test_a_data_frame(read):
    frame = pd.DataFrame({"time": [0, 0, 5], "n": [3, 0, 12.0]}, index=["a", "b", "c"])
    assert read(frame, "n", by="time") == {0: [3, 0], 5: [12]}
    assert read(frame.set_index("time"), where={"time": 5}) == [12]
    assert read(frame[["n"]].T, "n", genes_in_rows=True) == [3, 0, 12]
    assert read(pd.DataFrame({"n": [7, 9], "cells": [1, 2]}), frequencies="cells") == [7, 9, 9]
    assert read(pd.DataFrame([[1, 2], [3, 4]], columns=[1, 0]), "0") == [2, 4]
    with pytest.warns(UserWarning, match="1 missing entry"):
        assert read(pd.DataFrame({"n": pd.array([3, None], "Int64")})) == [3]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"n": [3, 2.5]}), "row 1: '2.5' is not a whole"),
        (pd.DataFrame({"n": [True, False]}), "row 0: 'True' is not a number"),
        (pd.DataFrame({"n": [3, 9], "time": [0, 5]}), "pooled"),
        (pd.DataFrame({"n": [3, 9, 12]}, index=["a", "b", "Total"]), "summary"),
        (pd.DataFrame({"n": []}), "no counts"),
    ],
)
def test_a_data_frame_is_checked_like_a_file(read, frame, message):
    with pytest.raises(ValueError, match=message):
        read(frame, "n")


def test_fit_takes_a_table_of_one_column():
    model = sw.Model(["-> A; k", "A -> ; 1"], parameters={"k": 1})
    result = sw.fit(model, pd.DataFrame({"n": [3, 0, 12]}), free=["k"])
    assert result.model.parameters["k"] == pytest.approx(5, rel=1e-4)
