"""What a sweep decides before any kernel starts."""

from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from switchlib._toolbox.sweep.grid import expand
from switchlib._toolbox.sweep.run import plan_sweep

GENE = 'reactions: ["-> A; lambda", "A -> ; d"]\nparameters: {lambda: 1, d: 1}\n'


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plan(*vary, notebook="fig07", fix=(), table=None, seed=1):
    return plan_sweep(str(notebook), vary, fix, table, seed, None)


def seeds(plans):
    values = (each.entry["parameters"] for each in plans)
    return {(each["omega"], each["d"]): each["seed"] for each in values}


def test_a_seed_follows_from_the_sweeps_seed_and_the_runs_values_alone():
    narrow = seeds(plan("omega=50,150"))
    wide = seeds(plan("d=1,4/2", "omega=500,1.5e2,50"))
    assert narrow.items() < wide.items()
    assert len(set(wide.values())) == 6
    assert set(seeds(plan("omega=50,150", seed=2)).values()).isdisjoint(wide.values())
    assert [each.job.parameters["seed"] for each in plan("seed=3,4")] == [3, 4]


def test_ranges():
    assert expand("x", "lin:0:1:5") == ["0", "0.25", "0.5", "0.75", "1"]
    assert expand("x", "0,log:1/10:100:4") == ["0", "1/10", "1", "10", "100"]
    assert expand("x", "lin:-0.1:0.2:4")[1] == "0"


@given(st.sampled_from(["lin", "log"]), st.integers(2, 20))
def test_a_finer_range_meets_the_same_points(scale, count):
    assert expand("x", f"{scale}:1:7:{2 * count - 1}")[::2] == expand("x", f"{scale}:1:7:{count}")


def test_lists_are_varied_or_fixed():
    varied = plan("switching_rates=[0.1,1],[1/2, 10],3", notebook="fig01")
    assert [each.job.parameters["switching_rates"] for each in varied] == [[0.1, 1], [0.5, 10], [3]]
    (fixed,) = plan(notebook="fig1", fix=["switching_rates=[1,2]"])
    assert fixed.job.parameters["switching_rates"] == [1, 2]


@pytest.mark.parametrize(
    ("vary", "fix", "message"),
    [
        (["omgea=1,2"], [], "Did you mean 'omega'"),
        (["omega"], [], "NAME=VALUE"),
        (["omega=1,,2"], [], "empty value"),
        (["omega=1", "omega=2"], [], "twice"),
        (["omega=1"], ["omega=2"], "only one of"),
        (["d=0,5;1,5"], [], "'d' cannot be"),
        ([], ["d=0,5"], "'d' cannot be '0,5'"),
        (["d=1:2:3"], [], "lin:FIRST:LAST:COUNT"),
        (["d=log:0:1:3"], [], "positive"),
        (["d=lin:0:1:2.5"], [], "count must be whole"),
        (["d=lin:1:2:1000", "b0=lin:1:2:1000"], [], "1,000,000 runs"),
        ([], ["output_dir=x"], "--out"),
    ],
)
def test_mistakes_are_refused(vary, fix, message):
    with pytest.raises(ValueError, match=message):
        plan(*vary, fix=fix)


def test_an_unknown_notebook_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'fig07_dimer'"):
        plan(notebook="fig07_dimmer")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_as_a_spreadsheet_saves_it(encoding):
    text = "Größen;\r\n\r\nomega;d\r\n50;0,5\r\n;\r\n1e2;\r\n"
    Path("runs.csv").write_bytes(text.encode(encoding))
    assert list(seeds(plan(table=Path("runs.csv")))) == [(50, 0.5), (100, 2)]


def test_remarks_are_skipped_and_text_in_a_code_page_is_read(write_notebook):
    source = write_notebook(Path("a.ipynb"), parameters="x = 1\nlabel = ''")
    Path("runs.csv").write_bytes("x,label,# why\n1,groß,to see\n".encode("cp1252"))
    (only,) = plan(notebook=source, table=Path("runs.csv"))
    assert only.job.parameters == {"x": 1, "label": "groß"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("omega,d\n50,1\n60,fast\n", "line 3: Parameter 'd'"),
        ("omega,dd\n50,1\n", "no parameter 'dd'"),
        ("omega,omega\n50,1\n", "two columns"),
        ("50,1\n60,2\n", "needs a header"),
        ("omega\td\n1.500\t0,5\n", "line 2: .*'1.500'.*thousands"),
        ("omega;d\n50;0,5\n1.500;1\n", "line 3: .*'1.500'.*thousands"),
        ("omega,d\n50,#DIV/0!\n", "line 2: #DIV/0! is a spreadsheet's error"),
        ("# why,omega,d\nfirst,50,1\n#2 again,60,3\n", "line 3: this # may start a label"),
        pytest.param("omega\n" + "5\n" * 100_001, "100,001 rows", id="long"),
    ],
)
def test_a_faulty_table_is_refused(text, message):
    Path("runs.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        plan(table=Path("runs.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "OMEGA,D\n50,1\n60,3\n",
        "omega,d,# why\n50,1,first\n60,3,\n",
        "omega,# why,d\n50,first,1\n60,#2,3\n",
        "# why,omega,d\nfirst,50,1\n,60,3\n",
        "# why;Omega;d\nfirst, and best;50;1\nagain;60;3\n",
        '"# why",omega,d\n7,50,1\n8,60,3\n',
        "#,omega,d\n1,50,1\n2,60,3\n",
        "Remarks,omega,d\nfirst,50,1\nsecond,60,3\n",
        "# omega,d\n50,1\n60,3\n",
    ],
)
def test_letter_case_and_remarks_make_no_difference_to_a_table(text):
    Path("runs.csv").write_text(text)
    assert seeds(plan(table=Path("runs.csv"))) == seeds(
        plan(fix=["omega=50", "d=1"]) + plan(fix=["omega=60", "d=3"])
    )


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("omega\td\n1,500\t0,5\n", None),
        ("omega\td\n50\t1.500\n", (50, 1.5)),
        ("omega;d\n50;1,500\n", (50, 1.5)),
        ("omega\td\n50\t0,5\n", (50, 0.5)),
    ],
)
def test_a_mark_before_three_digits_is_decimal_only_if_it_is_the_table_s_own(text, values):
    Path("runs.csv").write_text(text)
    if values is None:
        with pytest.raises(ValueError, match="thousands"):
            plan(table=Path("runs.csv"))
    else:
        assert list(seeds(plan(table=Path("runs.csv")))) == [values]


def save_workbook(**sheets):
    with pd.ExcelWriter("runs.xlsx") as book:
        for title, rows in sheets.items():
            pd.DataFrame(rows).to_excel(book, sheet_name=title, header=False, index=False)
    return Path("runs.xlsx")


def test_a_workbook_beside_a_sheet_of_notes():
    notes = [["Column", "Meaning"], ["omega", "the size"]]
    table = save_workbook(notes=notes, runs=[["omega", "d"], [50, 0.5], [60, "1/4"]])
    assert list(seeds(plan(table=table))) == [(50, 0.5), (60, 0.25)]


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": [["omega", "d"], [50, "=1+2"]]}, "line 2: a formula has no value"),
        ({"a": [["omega", "d"], ["1.500", "0,5"]]}, "line 2: .*thousands"),
        ({"a": [["d"], [2]], "b": [["d", "omega"], [7, 50]]}, r"may be on \['a', 'b'\]"),
    ],
)
def test_a_faulty_workbook_is_refused(sheets, message):
    with pytest.raises(ValueError, match=message):
        plan(table=save_workbook(**sheets))


def test_cells_stay_text(write_notebook):
    source = write_notebook(Path("a.ipynb"), parameters="label = ''")
    Path("runs.csv").write_text("label\n007\n1.500\nmy a\nTRUE\n")
    runs = plan(notebook=source, table=Path("runs.csv"))
    assert [run.job.parameters["label"] for run in runs] == ["007", "1.500", "my a", "TRUE"]


def test_letter_case_counts_where_it_tells_two_parameters_apart(write_notebook):
    source = write_notebook(Path("a.ipynb"), parameters="kA = 1\nKa = 2\nnotes = ''")
    Path("runs.csv").write_text("Ka,kA,Notes\n3,4,mine\n")
    (only,) = plan(notebook=source, table=Path("runs.csv"))
    assert only.job.parameters == {"Ka": 3, "kA": 4, "notes": "mine"}
    Path("runs.csv").write_text("ka\n3\n")
    with pytest.raises(ValueError, match="'ka' could be 'kA' or 'Ka'"):
        plan(notebook=source, table=Path("runs.csv"))


@pytest.mark.parametrize(
    ("line", "vary"),
    [
        ("tau = 1 / k", "k=4"),
        ("rates = [k * n for n in range(3)]", "k=4"),
        ("settings = {}\nsettings['k'] = k", "k=1,4"),
        ("np.random.seed(seed)", "k=4"),
    ],
)
def test_a_value_that_would_come_too_late_is_refused(write_notebook, line, vary):
    source = write_notebook(Path("a.ipynb"), parameters=f"k = 1.0\nseed = 1\n{line}")
    with pytest.raises(ValueError, match=r"uses '(k|seed)' in.* a later cell"):
        plan(vary, notebook=source)


def test_a_derived_value_may_be_given_itself(write_notebook):
    source = write_notebook(Path("a.ipynb"), parameters="k = 1.0\ntau = 1 / k")
    assert [each.job.parameters for each in plan("tau=3", notebook=source)] == [{"tau": 3}]
    (both,) = plan("k=4", "tau=3", notebook=source)
    assert both.job.parameters == {"k": 4, "tau": 3}


def test_a_model_file_gives_parameters(write_notebook):
    source = write_notebook(
        Path("a.ipynb"), "run.check_parameters()", parameters='model_file: str = "gene.yaml"'
    )
    Path("gene.yaml").write_text(GENE)
    (only,) = plan("lambda=2", notebook=source)
    assert only.entry["parameters"] == {"model_file": "gene.yaml", "lambda": 2, "d": 1, "omega": 1}
    with pytest.raises(ValueError, match="Did you mean 'lambda'"):
        plan("lamda=2", notebook=source)
    with pytest.raises(ValueError, match="'model_file' must name a file"):
        plan("model_file=absent.yaml", notebook=source)
