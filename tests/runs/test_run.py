"""`Run`, in an IPython shell that is given the cells that papermill would send."""

import base64
import doctest
import json
import math
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from IPython.utils.capture import capture_output
from papermill.translators import translate_parameters

from switchlib.runs import Run

PARAMETERS = """# Parameters
d: float = 1.0  # in (0, inf)
model_file: str = "gene.yaml"
seed: int = 1
output_dir: str = "out"
"""
GENE = """
reactions: ["-> A; lambda", "A -> ; run + d"]
parameters: {lambda: 1, run: 2, d: 3}
"""


@pytest.fixture(autouse=True)
def gene_file(tmp_path):
    (tmp_path / "gene.yaml").write_text(GENE)


@pytest.fixture
def notebook(cell):
    """Run a notebook's opening with some parameters, and return a way to run more cells."""

    def start(**parameters):
        cell("from switchlib.runs import Run\nrun = Run('mine')")
        cell(PARAMETERS)
        if parameters:
            cell(translate_parameters("python3", "python", parameters))
        cell("run.check_parameters()")
        return cell

    return start


def test_a_later_error_names_the_values_that_were_passed(notebook):
    cell = notebook(**{"d": "1/4", "lambda": 0, "output_dir": "there"})
    with pytest.raises(ValueError, match=r"^With d=0.25, lambda=0: No law\.$"):
        cell("raise ValueError('No law.')")
    with pytest.raises(ValueError, match=r"^With d=0.25, lambda=0: Reaction '-> A; -1'"):
        cell("import switchlib; switchlib.Model(['-> A; -1'])")
    with pytest.raises(KeyError) as raised:
        cell("{}['absent']")
    assert raised.value.args == ("absent",)
    assert raised.value.__notes__ == ["The notebook was given d=0.25, lambda=0."]

    with pytest.raises(ValueError, match=r"^No law\.$"):
        notebook()("raise ValueError('No law.')")


def test_a_models_names_reach_the_model_and_not_the_notebook(notebook):
    cell = notebook(**{"lambda": "1/4", "run": 5, "d": "1e3", "model.d": 7, "omega": 50})
    model, d = cell("run.model, d")
    assert (dict(model.parameters), model.omega) == ({"lambda": 0.25, "run": 5, "d": 7}, 50)
    assert d == 1000


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"lamda": 1}, "Did you mean 'lambda'"),
        ({"my-rate": 1}, "no parameter 'my-rate'"),
        ({"lambda": -1}, "'lambda' is -1, which makes the rate .* negative"),
        ({"omega": 0}, "'omega' must be greater than 0"),
        ({"d": math.nan}, "'d' must be greater than 0"),
        ({"d": "0,5"}, "'d' cannot be '0,5'"),
        ({"model_file": "absent.yaml"}, "'model_file' must name a file"),
        ({"output_dir": "gene.yaml/out"}, "output_dir .* lies in a file"),
    ],
)
def test_bad_parameters_stop_the_run(notebook, parameters, message):
    with pytest.raises(ValueError, match=message):
        notebook(**parameters)


def test_the_books_files_are_found_from_any_folder(notebook):
    example = next(Path(__file__).parents[2].glob("book/models/*.yaml"))
    cell = notebook(model_file=f"book/models/{example.name}")
    assert cell("model_file") == str(example)


def test_a_cell_edited_by_hand_replaces_what_papermill_gave(notebook):
    cell = notebook(d=5)
    cell(PARAMETERS.replace("1.0", "2.0"))
    assert cell("run.check_parameters()\nd") == 2


def test_the_record_is_strict_json_in_the_file_and_in_the_notebook(notebook, tmp_path):
    cell = notebook(seed=7, output_dir=2024)
    with capture_output() as captured:
        cell("import numpy as np\nrun.record({'n': np.int64(3), 'time': np.inf})")
    record = json.loads((tmp_path / "2024/mine.json").read_text(), parse_constant=pytest.fail)
    assert record["results"] == {"n": 3, "time": "inf"}
    assert record["seed"] == 7
    assert record["parameters"]["lambda"] == 1
    assert {"switchlib", "numpy", "python"} <= record["versions"].keys()
    assert str(tmp_path) not in json.dumps(record)
    (output,) = captured.outputs
    assert (output.data, output.metadata) == ({"text/html": ""}, {"switchlib": record})
    with pytest.raises(ValueError, match="'law' must be one number"):
        cell("run.record({'law': [1, 2]})")


def saved(path="out/mine.json"):
    return json.loads(Path(path).read_text())


def test_the_example_in_the_docstring_gives_what_it_says(cell):
    for paragraph in Run.__doc__.split("\n\n"):
        if lines := doctest.DocTestParser().get_examples(paragraph):
            cell("".join(line.source for line in lines))
    record = saved("output/noise.json")
    assert (record["parameters"], record["results"]) == ({"omega": 100.0}, {"noise": 0.1})


EDITED, CHECK = PARAMETERS.replace("1.0", "2.0"), "run.check_parameters()"
RECORD = "run.record({'y': y})"


@pytest.mark.parametrize("change", [EDITED, "d = 2", "d: float = 2.0"])
def test_a_change_that_was_not_checked_stops_the_record(notebook, change):
    cell = notebook()
    for source in ("y = 10 * d", RECORD, change, "y = 10 * d"):
        cell(source)
    with pytest.raises(ValueError, match=r"d was changed .* rerun that cell and all"):
        cell(RECORD)
    assert (saved()["parameters"]["d"], saved()["results"]) == (1, {"y": 10})

    for source in (CHECK, "y = 10 * d", RECORD):
        cell(source)
    assert (saved()["parameters"]["d"], saved()["results"]) == (2, {"y": 20})


@pytest.mark.parametrize(
    "steps",
    [
        ["x = 5 * d", "y = 2 * x"],
        ["def f():\n    return 2 * x", "x = 5 * d", "y = f()"],
        ["found = {}", "found['x'] = 5 * d", "y = 2 * found['x']"],
        ["import numpy as np", "x = np.append([], 5 * d)", "y = np.sum([2 * k for k in x])"],
        ["y = 0", "x = 10 * d", "y += x"],
    ],
)
def test_a_result_of_the_old_parameters_is_not_recorded_with_the_new(notebook, steps):
    cell = notebook()
    for source in (*steps, RECORD, EDITED, CHECK, steps[-1]):
        cell(source)
    with pytest.raises(ValueError, match="'y' was computed before d changed"):
        cell(RECORD)

    for source in (*steps, RECORD):
        cell(source)
    assert (saved()["parameters"]["d"], saved()["results"]) == (2, {"y": 20})


def test_only_what_depends_on_a_change_has_to_be_rerun(notebook):
    cell = notebook()
    for source in ("y = 10 * seed", "unused = d", EDITED, CHECK, RECORD):
        cell(source)
    assert (saved()["parameters"]["d"], saved()["results"]) == (2, {"y": 10})


def test_an_edited_model_file_must_be_checked_and_used_again(notebook):
    cell = notebook()
    cell("y = run.model.parameters['d']")
    Path("gene.yaml").write_text(GENE.replace("d: 3", "d: 4"))
    os.utime("gene.yaml", (0, 0))  # the clock may not have moved
    with pytest.raises(ValueError, match="model_file was changed"):
        cell(RECORD)
    cell(CHECK)
    with pytest.raises(ValueError, match="'y' was computed before"):
        cell(RECORD)


def test_a_notebook_may_compute_with_a_parameters_name_and_the_record_says_so(notebook):
    cell = notebook()
    cell("d = 3 * d\ny = d")
    cell(RECORD)
    assert (saved()["parameters"]["d"], saved()["reassigned"]) == (1, {"d": "3"})


@pytest.mark.parametrize("position", range(4))
def test_a_scratch_cell_is_not_taken_for_the_parameters(cell, position):
    sources = ["from switchlib.runs import Run\nrun = Run('mine')", PARAMETERS, CHECK]
    sources.insert(position, "x: int = 3")
    for source in (*sources, CHECK, "run.record({})"):
        cell(source)
    assert {"d", "seed", "x"} & saved()["parameters"].keys() == {"d", "seed"}


@pytest.mark.parametrize(
    ("backend", "stays_open"), [("module://matplotlib_inline.backend_inline", False), ("agg", True)]
)
def test_a_saved_figure_is_shown_as_it_was_saved(notebook, monkeypatch, backend, stays_open):
    monkeypatch.setattr(plt, "get_backend", lambda: backend)
    cell = notebook(output_dir="http")
    figure = cell("import matplotlib.pyplot as plt\nfigure = plt.figure(None, (2, 1), 50)\nfigure")
    with capture_output() as captured:
        cell("run.save(figure, line={'x': [1, 2]})")
    assert {p.name for p in Path("http").iterdir()} == {"mine.pdf", "mine.png", "mine_line.csv"}
    shown = [(base64.b64decode(out.data["image/png"]), out.metadata) for out in captured.outputs]
    picture = Path("http/mine.png").read_bytes(), {"image/png": {"width": 100}}
    assert shown == ([] if stays_open else [picture])
    assert plt.fignum_exists(figure.number) == stays_open
    plt.close(figure)


@pytest.mark.parametrize("save", ["run.save(", "sw.plot.save(name='mine', output_dir=output_dir, "])
@pytest.mark.parametrize("change", [["d = 2", "y = 10 * d"], [EDITED, CHECK]])
def test_a_figure_that_the_record_would_refuse_is_not_saved(notebook, save, change):
    cell = notebook()
    draw = f"{save}figure=Figure(), line={{'y': [y]}})"
    for source in ("import switchlib as sw", "from matplotlib.figure import Figure", "y = 10 * d"):
        cell(source)
    cell(draw)
    before = {path: path.stat().st_mtime_ns for path in Path("out").iterdir()}
    for source in change:
        cell(source)

    with pytest.raises(ValueError, match=r"d (was )?changed"):
        cell(draw)

    assert {path: path.stat().st_mtime_ns for path in Path("out").iterdir()} == before
    cell("sw.plot.save(Figure(), 'trial', 'elsewhere', line={'y': [y]})")
    assert Path("elsewhere/trial.pdf").exists()


def opening(cell, declarations, **parameters):
    cell("import numpy as np, pathlib\nfrom switchlib.runs import Run\nrun = Run('mine')")
    cell(declarations)
    cell(translate_parameters("python3", "python", parameters))
    cell(CHECK)


def test_papermill_cannot_leave_a_derived_value_stale(cell):
    declarations = "k: float = 1.0\ntau: float = 1 / k"
    with pytest.raises(ValueError, match=r"uses 'k' in 'tau: float = 1 / k'"):
        opening(cell, declarations, k=4)
    opening(cell, declarations, k=4, tau=3)
    assert cell("k, tau") == (4, 3)


def test_papermills_values_take_the_types_of_computed_defaults(cell):
    declarations = "rates: np.ndarray = np.array([1.0, 2.0])\nplace = pathlib.Path('a')"
    opening(cell, declarations, rates="[3, 4]", place="b")
    assert cell("(2 * rates).tolist(), place") == ([6, 8], Path("b"))


def test_nothing_is_saved_before_the_parameters_are_checked(cell):
    with pytest.raises(ValueError, match=r"check_parameters.*before save"):
        cell("from switchlib.runs import Run\nRun('mine').save(None)")
