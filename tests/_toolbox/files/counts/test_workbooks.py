"""A workbook is read as a spreadsheet shows it, or a message says where it is not."""

import re
from zipfile import ZipFile

import openpyxl
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import switchlib as sw
from switchlib.__main__ import main

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = [["cell", "n"], ["a", 3], ["b", 0], ["c", 12]]
OLD = [["cell", "n"], ["a", 99]]
NOTES = [["Column", "Meaning"], ["cell", "a label"], ["n", "transcripts"], ["Dishes", 2]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cells.xlsx"


def workbook(*merged, **sheets):
    book = openpyxl.Workbook()  # whose first sheet stays empty
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merged_cells.add(cells)  # keeps what is covered, as LibreOffice may
    return book


def store_value(path, value, flag):
    """Give each formula this value, and say whether that is yet to be computed."""
    with ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with ZipFile(path, "w") as archive:
        for name, xml in members.items():
            xml = re.sub("<v ?/>|<v></v>", f"<v>{value}</v>", xml)
            archive.writestr(name, xml.replace('OnLoad="1"', f'OnLoad="{flag}"'))


def test_lines_are_the_rows_of_the_sheet(read):
    rows = [["Day 2, dish 1"], [], [None, "note", "b"], [None, 'a "b"\nc', 3], [None, "x", 0.0]]
    assert read(workbook(cells=rows), "b") == [3, 0]
    with pytest.raises(ValueError, match="line 6"):
        read(workbook(cells=[*rows, [None, "y", 2.5]]), "b")


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(read, state):
    book = workbook(old=OLD, new=COUNTS)
    book["old"].sheet_state = state
    assert read(book, "n") == read(book) == [3, 0, 12]
    assert read(book, "n", sheet="old") == [99]
    book["new"]["B1"] = "m"
    with pytest.raises(ValueError, match="no column"):
        read(book, "n")
    del book["new"]
    with pytest.raises(ValueError, match=r"one visible sheet.*old"):
        read(book, "n")


def test_the_sheet_that_has_the_column_is_read(read):
    assert read(workbook(notes=NOTES, cells=COUNTS)) == [3, 0, 12]
    assert read(workbook(notes=NOTES, zeros=[[0], [0]])) == [0, 0]
    assert read(workbook(notes=NOTES, other=[["m"], [1]], cells=COUNTS), "N") == [3, 0, 12]
    settings = [["Setting", "Value"], ["Exposure", 200], ["Lens", 60], ["Probe", "n"]]
    assert read(workbook(settings=settings, cells=COUNTS), "n") == [3, 0, 12]
    genes = {
        "means": [["Oct4", "Sox2"], [1.5, 1.5]],
        "first": [["Oct4", 1, 2]],
        "second": [["Sox2", 3, 0]],
    }
    assert read(workbook(notes=[["Sox2", "a gene"]], **genes), "Sox2", genes_in_rows=True) == [3, 0]
    courses = {"m": [["time", "m"], [0, 1]], "n": [["time", "n"], [0, 3]]}
    assert read(workbook(**courses), "n", by="time") == {0: [3]}


@pytest.mark.parametrize("column", ["n", None, 1])
def test_two_sheets_that_have_the_column_are_refused(read, column):
    book = workbook(notes=NOTES, first=COUNTS, second=[*OLD, ["b", 1]])
    with pytest.raises(ValueError, match=r"\['first', 'second'\].*--sheet"):
        read(book, column)
    assert read(book, column, sheet="second") == [99, 1]
    with pytest.raises(ValueError, match="Did you mean 'second'"):
        read(book, column, sheet="secnod")


@pytest.mark.parametrize("options", [[], ["--all", "--out=fits.csv"]])
def test_the_command_takes_a_sheet(path, monkeypatch, options):
    monkeypatch.chdir(path.parent)
    workbook(old=OLD, new=COUNTS).save(path)
    done = CliRunner().invoke(main, ["fit", path.name, "--sheet=new", "--free=synthesis", *options])
    assert (
        ",3,5.0," in path.with_name("fits.csv").read_text("utf-8")
        if options
        else "mean count 5," in done.stdout
    )


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=4), min_size=1, max_size=4),
    st.booleans(),
)
def test_times_that_are_merged_over_their_cells(read, groups, turned):
    rows, merged = [["time", "n"]], []
    for time, counts in enumerate(groups):
        first, last = len(rows) + 1, len(rows) + len(counts)
        letters = [openpyxl.utils.get_column_letter(end) for end in (first, last)]
        merged.append("{}1:{}1".format(*letters) if turned else f"A{first}:A{last}")
        rows += [[99 if covered else time, n] for covered, n in enumerate(counts)]
    book = workbook(*merged, cells=list(zip(*rows, strict=True)) if turned else rows)
    assert read(book, "n", by="time", genes_in_rows=turned) == dict(enumerate(groups))


@pytest.mark.parametrize(
    ("rows", "merged"),
    [
        ([["Dish 1"], ["Day 1", "Day 2"], [1, 3], [2, 0]], ["A1:F1"]),
        ([["cell", "Nanog"], [None, "0 h", "2 h"], ["a", 3, 1], ["b", 0, 1]], ["A1:A2", "B1:C1"]),
        ([["cell", "n"], ["a", 3], ["b", 0]], ["B1:C1", "B2:C2", "B3:C3"]),
        ([["cell", "n", None, "m"], ["a", 3, None, 1], ["b", 0, None, 1]], ["B1:C1"]),
        ([["cell", "n"], [], ["a", 3], ["b", 0]], ["A1:A2", "B1:B2"]),
    ],
    ids=["title", "subheadings", "wide column", "wide heading", "tall header"],
)
def test_cells_that_are_merged_for_the_look(read, rows, merged):
    book = workbook(*merged, cells=rows)
    assert read(book, 1) == [3, 0]
    if "n" in rows[0]:
        assert read(book, "n") == [3, 0]


def test_a_header_of_two_rows(read):
    rows = [["time", "Counts"], [None, "n", "m"], [0, 3, 1], [5, 12, 1]]
    assert read(workbook("A1:A2", "B1:C1", cells=rows), "n", by="time") == {0: [3], 5: [12]}


def test_a_heading_over_two_columns_does_not_stand_for_the_first(read):
    book = workbook("B1:C1", cells=[["cell", "n"], ["a", 6, 4], ["b", 0, 5]])
    with pytest.raises(ValueError, match=r"columns \[1, 2\] are all called 'n'"):
        read(book, "n")
    assert read(book, 2) == [4, 5]


def test_a_merged_footnote_is_a_missing_entry(read):
    rows = [["time", "n"], [0, 3], [], [None, 12], ["* by eye"]]
    with pytest.warns(UserWarning, match=r"1 missing entry \(first on line 5"):
        assert read(workbook("A2:A4", "A5:B5", cells=rows), "n", by="time") == {0: [3, 12]}


@pytest.mark.parametrize(
    ("rows", "merged", "turned"),
    [
        ([["spot", "n"], [1, 3], [2], [3, 0]], ["B2:B3"], False),
        ([["spot", 1, 2, 3], ["n", 3, None, 0], ["m", 1, 1, 1]], ["B2:C2"], True),
        ([["m", "n"], [30], [5, 3], [7, 0]], ["A2:B2"], False),
        ([["n", "m"], [3, 5], [30], [0, 7]], ["A3:B3"], False),
        ([["m", "n"], [5, 3], ["out of focus"], [7, 0]], ["A3:B3"], False),
        ([["area", "n"], ["(px)"], [5, 3], [7, 0]], ["B1:B2"], False),
    ],
    ids=["count", "turned", "section", "later section", "remark", "units"],
)
def test_merging_adds_no_cells(read, recwarn, rows, merged, turned):
    counts = read(workbook(*merged, cells=rows), "n", genes_in_rows=turned)
    assert counts == [3, 0]
    assert "missing entr" in str(recwarn.pop().message)


def test_hidden_cells_are_refused_unless_they_cannot_matter(read):
    book = workbook(cells=COUNTS)
    sheet = book["cells"]
    sheet.row_dimensions[9].hidden = True  # an empty row
    sheet.column_dimensions["A"].hidden = True
    assert read(book, "n") == [3, 0, 12]
    with pytest.raises(ValueError, match="column A: this is hidden"):
        read(book, 1)
    sheet.row_dimensions[3].hidden = True
    with pytest.raises(ValueError, match=r"line 3: this is hidden.*filter"):
        read(book, "n")


def test_a_sum_below_the_counts_needs_no_label_to_be_refused(path):
    workbook(cells=[["n"], [3], [12], ["=SUM(A2:A3)"]]).save(path)
    store_value(path, "15", "0")
    with pytest.raises(ValueError, match="line 4: this formula sums up its column"):
        sw.read_counts(path)


def test_a_workbook_past_the_limit(read, monkeypatch):
    book = workbook(cells=COUNTS)
    book["cells"]["XFD1000000"] = 1
    with pytest.raises(ValueError, match=r"spans too many cells.*limits\.workbook"):
        read(book, "n")
    with pytest.raises(ValueError, match="merged cells take too many bytes"):
        read(workbook("C1:XFD1000000", cells=COUNTS), "n")
    monkeypatch.setattr(sw.limits, "workbook", 10_000)
    with pytest.raises(ValueError, match=r"unpacks to too many bytes.*limits\.workbook"):
        read(workbook(cells=[[0]] * 1000))


@pytest.mark.parametrize(
    ("value", "flag", "computed"), [("", "1", False), ("0", "1", False), ("0", "0", True)]
)
def test_a_formula_that_was_never_computed(path, value, flag, computed):
    workbook(cells=[*COUNTS, ["d", "=B2*B3"]]).save(path)
    store_value(path, value, flag)
    if computed:
        assert sw.read_counts(path, "n").tolist() == [3, 0, 12, 0]
    else:
        with pytest.raises(ValueError, match="line 5: a formula has no value yet"):
            sw.read_counts(path, "n")


@pytest.mark.parametrize(
    ("member", "message"),
    [
        ("cells.csv", "Unpack a ZIP archive"),
        ("content.xml", r"\.ods.*as \.xlsx or CSV"),
        ("xl/workbook.bin", r"\.xlsb"),
        ("Index/Document.iwa", "Numbers"),
        ("xl/workbook.xml", "damaged"),
    ],
)
def test_other_archives_are_named(path, member, message):
    with ZipFile(path, "w") as archive:
        archive.writestr(member, "n\n3\n")
    with pytest.raises(ValueError, match=message):
        sw.read_counts(path)
