"""Cells of different times and conditions are chosen, kept apart, or refused."""

import numpy as np
import pandas as pd
import pytest

import switchlib as sw
from switchlib._toolbox.files.counts.read import read_genes

pytestmark = pytest.mark.filterwarnings("error")
COURSE = "Replica,time,n\n1,30,12\n1,0,3\n2,0,7\n1,0.0,1\n1,7.5,4\n2,30,9\n"


def test_where_and_by(read):
    found = read(COURSE, "n", where={"Replica": 1}, by="time")
    assert list(found.items()) == [(0, [3, 1]), (7.5, [4]), (30, [12])]
    assert read(COURSE, where={"replica": "2", "time": [0, 30.0]}) == [7, 9]
    assert read("kind,n\nwt,1\n3,2\nwt,4\n", "n", by="kind") == {"wt": [1, 4], "3": [2]}
    assert read("time;n\n0,5;1\n1;2\n", by="time") == {0.5: [1], 1: [2]}
    assert read("ok,n\nTRUE,1\nFALSE,-1\n", "n", where={"ok": True}) == [1]
    assert read("kind,n\nwt,1\nnull,2\n", "n", by="kind") == {"wt": [1], "null": [2]}
    histograms = "time,n,cells\n0,0,2\n0,1,1\n5,0,1\n5,3,2\n"
    assert read(histograms, frequencies="cells", by="time") == {0: [0, 0, 1], 5: [0, 3, 3]}
    assert read(COURSE, "n", where={"Replica": "*"}, by="time") == {
        0: [3, 7, 1],
        7.5: [4],
        30: [12, 9],
    }


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (COURSE, {}),
        (COURSE, {"by": "time"}),
        (COURSE, {"where": {"time": 0}}),
        ("t [min],n\n0,1\n2,5\n", {}),
        ("SampleID,n\na,1\nb,5\n", {}),
        ("treatment,n\n,1\ndex,5\n", {}),
        ("Time (h),n\n0,1\n2,5\n", {}),
        ("line,n\n" + "wt,1\nko,5\n" * 3, {}),
        pytest.param("dose,n\n" + "0,1\n" * 900 + "200,5\n" + "0,1\n" * 900, {}, id="one in many"),
    ],
)
def test_pooling_is_refused(read, text, options):
    with pytest.raises(ValueError, match=r"line \d+: .*pooled.*where.*by"):
        read(text, "n", **options)


@pytest.mark.parametrize("label", ["WT", "wt.", "w t", "ｗｔ"])
def test_a_label_that_is_written_in_two_ways(read, label):
    text = f"line,n\nwt,3\n{label},5\nwt+,7\n"
    with pytest.raises(ValueError, match="line 3: line is written in several ways"):
        read(text, "n", where={"line": "wt"})
    assert read(text, "n", where={"line": ["wt", label]}) == [3, 5]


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
        "WT rep 1,KO rep 1,KO rep 2",
    ],
)
def test_a_column_for_each_time_or_condition_pools_nothing(read, header):
    assert read(f"{header}\n1,3,9\n0,0,14\n2,12,7\n", header.split(",")[1]) == [3, 0, 12]


@pytest.mark.parametrize(
    "header", ["IL6 dose,n", "Sample,Sample A", "Time (0-60 min),n", "Condition 1,n", "hr,2 hr"]
)
def test_a_condition_beside_such_headings_is_still_noticed(read, header):
    with pytest.raises(ValueError, match="pooled"):
        read(f"{header}\n1,3\n2,0\n1,12\n", 1)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,n\n0,1\n,2\n30,50\n,60\n", {"by": "time"}, "line 3: .*no entry.*Merged"),
        ("time,n\n0,1\n,2\n30,50\n,60\n", {"where": {"time": 30}}, "line 3: .*no entry"),
        ("time,n\n0,1\nNA,2\n", {"by": "time"}, "line 3: .*no entry"),
        ("time,n\n0,1\n#DIV/0!,2\n", {"by": "time"}, "line 3: #DIV/0! is a spreadsheet's error"),
        ("line,n\nwt,1\n#4,2\n", {"by": "line"}, "line 3: this # may start a label"),
        (COURSE, {"column": "n", "where": {"Replica": 3}}, r"no cell has Replica = 3.*\[1, 2\]"),
        (COURSE, {"where": {"Replica": 2, "time": 7.5}}, "all of where"),
        (COURSE, {"where": "Replica=1"}, "where must map"),
        (COURSE, {"by": "tiem"}, "Did you mean 'time'"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_a_hash_beyond_the_first_column_is_text(read):
    assert read("n,clone\n3,#1\n5,#2\n0,#1\n", "n", where={"clone": "#1"}) == [3, 0]


def test_every_gene(tmp_path):
    path = tmp_path / "genes.csv"
    path.write_text(",barcode,a,b,a,time\n0,AC,1,0.5,4,0\n1,AG,2,1,5,9\n")
    genes = read_genes(path, where={}, by="time", genes_in_rows=False, sheet=None, header=None)
    assert list(genes) == ["a (2)", "b", "a (4)"]
    assert genes["a (4)"] == {0: [4], 9: [5]}
    assert "line 2: '0.5' is not a whole" in str(genes["b"])


def test_the_published_time_course(outside_data):
    path, name = outside_data / "ssit/filtered_data_2M_NaCl_Step.csv", "RNA_STL1_total_TS3Full"
    found = sw.read_counts(path, name, where={"Replica": 1}, by="time")
    expected = pd.read_csv(path).query("Replica == 1").groupby("time")[name]
    assert {t: c.tolist() for t, c in found.items()} == {t: c.tolist() for t, c in expected}
    with pytest.raises(ValueError, match="pooled"):
        sw.read_counts(path, name)
