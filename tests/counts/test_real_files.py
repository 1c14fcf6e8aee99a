"""Files as they come from experiments: with times and conditions, packed, turned or large."""

import bz2
import gzip
import lzma
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import switchlib as sw
from switchlib._common import table
from switchlib._common.table import _text
from switchlib.counts import read_genes

pytestmark = pytest.mark.filterwarnings("error")
COURSE = "Replica,time,n\n1,30,12\n1,0,3\n2,0,7\n1,0.0,1\n1,7.5,4\n2,30,9\n"
GENES = "gene,c1,c2,c3\nOct4,1,2,5\nSox2,3,0,12\nKlf4,7,7,8\n"


@pytest.fixture
def read(tmp_path):
    def run(content, *args, **kwargs):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found = sw.read_counts(path, *args, **kwargs)
        return {k: v.tolist() for k, v in found.items()} if "by" in kwargs else found.tolist()

    return run


def test_where_and_by(read):
    found = read(COURSE, "n", where={"Replica": 1}, by="time")
    assert list(found.items()) == [(0, [3, 1]), (7.5, [4]), (30, [12])]
    assert read(COURSE, where={"replica": "2", "time": [0, 30.0]}) == [7, 9]
    assert read("kind,n\nwt,1\n3,2\nwt,4\n", "n", by="kind") == {"wt": [1, 4], "3": [2]}
    assert read("time;n\n0,5;1\n1;2\n", by="time") == {0.5: [1], 1: [2]}
    assert read("ok,n\nTRUE,1\nFALSE,-1\n", "n", where={"ok": True}) == [1]
    histograms = "time,n,cells\n0,0,2\n0,1,1\n5,0,1\n5,3,2\n"
    assert read(histograms, frequencies="cells", by="time") == {0: [0, 0, 1], 5: [0, 3, 3]}
    with pytest.warns(UserWarning, match=r"1 cell with no time \(first on line 3"):
        assert read("time,n\n0,1\n,2\n", "n", by="time") == {0: [1]}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (COURSE, {}),
        (COURSE, {"by": "time"}),
        (COURSE, {"where": {"time": 0}}),
        ("Time (h),n\n0,1\n2,5\n", {}),
        ("line,n\n" + "wt,1\nko,5\n" * 3, {}),
        ("NaCl,n\n" + "0,1\n" * 300 + "200,5\n" * 9, {}),
    ],
)
def test_pooling_is_never_silent(read, text, options):
    with pytest.warns(UserWarning, match="pooled.*where.*by") as caught:
        read(text, "n", **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("label", ["WT", "wt.", "w t", "ｗｔ", ""])
def test_a_cell_that_may_belong_is_not_left_out_in_silence(read, label):
    with pytest.warns(UserWarning, match=rf"whose line is '{label}' \(first on line 3"):
        assert read(
            "line,n\nwt,3\n" + f"{label},5\n" * 3 + "wt+,7\n", "n", where={"line": "wt"}
        ) == [3]


def test_other_genes_and_labels_are_not_conditions(read):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.poisson([0.002, 0.1, 1, 5], (999, 4)), columns=[*"aTn", "TIMP1"])
    frame = frame.assign(cell=[f"c{i}" for i in frame.index], Condition="salt")
    assert read(frame.to_csv(), "n") == frame.n.tolist()


@pytest.mark.parametrize(
    "header",
    [
        "0 hrs,1 hrs,2 hrs",
        "0min,10min,30min",
        "Day 1,Day 2,Day 3",
        "rep_1,rep_2,rep_3",
        "time=0,time=5,time=9",
        "2 hr,control,Day 2",
        "Sample A,Sample B,Sample C",
    ],
)
def test_a_column_for_each_time_or_condition_pools_nothing(read, header):
    assert read(f"{header}\n1,3,9\n0,0,14\n2,12,7\n", header.split(",")[1]) == [3, 0, 12]


@pytest.mark.parametrize(
    "header", ["IL6 dose,n", "Sample,Sample A", "Time (0-60 min),n", "Condition 1,n", "hr,2 hr"]
)
def test_a_condition_beside_such_headings_is_still_noticed(read, header):
    with pytest.warns(UserWarning, match="pooled"):
        read(f"{header}\n1,3\n2,0\n1,12\n", 1)


def test_a_header_of_numbers(read):
    text = "0,30,60\n1,3,9\n0,0,14\n2,12,7\n4,1,5\n"
    assert read(text, "30") == [3, 0, 12, 1]
    assert read(text, "0") == [1, 0, 2, 4]
    with pytest.warns(UserWarning, match="line 1: this first row is counted as a cell"):
        assert read(text, 1) == [30, 3, 0, 12, 1]
    with pytest.warns(UserWarning, match="'2' is a name and not a position"):
        assert read("0,2,4,8\n1,3,9,4\n0,0,14,3\n", "2") == [3, 0]
    assert read("5,1,9\n1,3,9\n0,0,14\n", "1") == [1, 3, 0]


def test_a_cell_labelled_with_a_hash(read):
    with pytest.warns(UserWarning, match=r"1 row behind a # \(first on line 3"):
        assert read("cell,n\nc1,3\n#2,5\n# dim, so left out\nc3,12\n", "n") == [3, 12]


@pytest.mark.parametrize(
    "text",
    [
        '"a" "b"\n"AAC" 7 3\n"AAG" 7 0\n"ACT" 7 12\n',
        '"b"\n"AAC" 3\n"AAG" 0\n"ACT" 12\n',
        "a\tb\n4\t7\t3\n9\t7\t0\n11\t7\t12\n",
        "b,a\nc1,3,7\nc2,0,1\nc3,12,7\n",
    ],
)
def test_row_names_of_r(read, text):
    assert read(text, "b") == [3, 0, 12]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed(read, pack):
    packed = pack(b"a,b\n1,3\n2,0\n")
    assert read(packed, "b") == [3, 0]
    with pytest.raises(ValueError, match="damaged"):
        read(packed[:-9], "b")


def test_a_python_without_lzma_refuses_only_that_format(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"n\n3\n"))
    (tmp_path / "a.xz").write_bytes(lzma.compress(b"n\n3\n"))
    script = """
import sys
sys.modules.pop("lzma", None)
sys.modules["_lzma"] = None
import switchlib as sw
print(sw.read_counts("a.gz"))
sw.read_counts("a.xz")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.strip() == b"[3]"
    assert b"ValueError: a.xz is compressed, and this Python was built without _lzma" in done.stderr


@pytest.mark.parametrize(
    "text",
    [
        GENES,
        GENES.partition("\n")[2],
        GENES.removeprefix("gene"),
        GENES.removeprefix("gene,").replace(",", "\t"),
        GENES.replace("c", "").replace("Ot4", "Oct4"),
        "id,symbol,c1,c2,c3\nE1,Oct4,1,2,5\nE2,Sox2,3,0,12\n",
    ],
)
def test_genes_in_rows(read, text):
    assert read(text, "Sox2", genes_in_rows=True) == [3, 0, 12]
    assert read(text, "Oct4", genes_in_rows=True) == [1, 2, 5]
    for gene in ("Oct4", "Sox2"):
        with pytest.raises(ValueError, match="genes_in_rows"):
            read(text, gene)


def test_the_names_of_genes_may_come_last(read):
    text = "c1,c2,gene,note\n1,2,Oct4,\n3,0,Sox2,checked\n"
    assert read(text, "Sox2", genes_in_rows=True) == [3, 0]


def test_times_in_a_row(read):
    for text in ("time,0,0,9\nSox2,3,0,12\n", "gene,a,b,c\ntime,0,0,9\nSox2,3,0,12\n"):
        assert read(text, "Sox2", by="time", genes_in_rows=True) == {0: [3, 0], 9: [12]}
        with pytest.warns(UserWarning, match="pooled"):
            read(text, "Sox2", genes_in_rows=True)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 1 5\n", {}, "Matrix Market"),
        (gzip.compress(b"%%MatrixMarket matrix\n2 2 1\n", mtime=0), {}, "Matrix Market"),
        (b"\x89HDF\r\n\x1a\n", {}, "HDF5"),
        (b"{\\rtf1\\ansi 3}", {}, "rich text"),
        ("n\n3\n", {"sheet": "cells"}, "has no sheets"),
        (
            COURSE,
            {"column": "n", "where": {"Replica": 3}},
            "no cell has Replica = 3. The values are '1', '2'",
        ),
        (COURSE, {"where": {"Replica": 2, "time": 7.5}}, "all of where"),
        (COURSE, {"where": "Replica=1"}, "where must map"),
        (COURSE, {"by": "tiem"}, "Did you mean 'time'"),
        (GENES, {"column": "Sox3", "genes_in_rows": True}, "no row 'Sox3'.*mean 'Sox2'"),
        (GENES.replace("12", "1.5"), {"column": "Sox2", "genes_in_rows": True}, "line 3: '1.5'"),
        ("gene,a,Total\nx,1,1\n", {"column": "x", "genes_in_rows": True}, "summary"),
        ("a,b\n1,2\n", {"column": "a", "genes_in_rows": True}, "needs a name"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_every_gene(tmp_path):
    (path := tmp_path / "genes.csv").write_text(
        ",barcode,a,b,a,time\n0,AC,1,0.5,4,0\n1,AG,2,1,5,9\n"
    )
    genes = dict(read_genes(path, {}, "time", False))
    assert list(genes) == ["a (2)", "b", "a (4)"]
    assert genes["a (4)"] == {0: [4], 9: [5]}
    assert "line 2: '0.5' is not a whole" in str(genes["b"])


ODD_LINES = ["", "# note", "#2,5,x", ",,", "c,,x", "c,NA,x", "c,4", "c,4,x,y", "c,4,x,", "c,-1,x"]
ODD_LINES += ['"c,d",4,x', '"c\nd",4,x', '"c,4,x', 'c, "4" ,x', "é,4,x", '5",4,x', "Total,9,x"]
ODD_LINES += ["c,4.000000000,x", "c,4.000000001,x", "  c,  5 ,x "]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    odd=st.dictionaries(st.integers(215, 259), st.sampled_from(ODD_LINES), max_size=2),
    delimiter=st.sampled_from(",;\t "),
    end=st.sampled_from(["\n", "\r", "\r\n", "\r\r\n"]),
    block=st.integers(200, 700),
)
def test_blocks_and_pandas_change_nothing(read, monkeypatch, odd, delimiter, end, block):
    """Counts, warnings and errors are those of the plain reader that sees the file whole."""
    lines = ["cell,n,note", *(odd.get(i, f'"c{i}",{i % 7},x') for i in range(260)), ""]
    text = end.join(lines).replace(",", delimiter)

    def outcome():
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                return read(text, "n"), [str(warning.message) for warning in caught]
            except ValueError as error:
                return str(error)

    whole = outcome()
    with monkeypatch.context() as patch:
        patch.setattr(_text, "BLOCK", block)
        patch.setattr(table, "_SMALL_BLOCK", 0)
        assert outcome() == whole


def test_the_published_time_course(outside_data):
    path, name = outside_data / "ssit/filtered_data_2M_NaCl_Step.csv", "RNA_STL1_total_TS3Full"
    found = sw.read_counts(path, name, where={"Replica": 1}, by="time")
    expected = pd.read_csv(path).query("Replica == 1").groupby("time")[name]
    assert {t: c.tolist() for t, c in found.items()} == {t: c.tolist() for t, c in expected}
    with pytest.warns(UserWarning, match="'Replica' and 'time' are pooled"):
        sw.read_counts(path, name)
