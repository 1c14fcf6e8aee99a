"""`Run`, in an IPython shell that is given the cells that papermill would send."""

import json
import math
import sys
from pathlib import Path

import pytest
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
from papermill.translators import translate_parameters
from traitlets.config import Config

from switchlib.runs._sources import book_roots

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


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """Run a notebook's opening with some parameters, and return a way to run more cells."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # IPython replaces it
    (tmp_path / "gene.yaml").write_text(GENE)
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))

    def cell(source):
        result = shell.run_cell(source, store_history=True)
        result.raise_error()
        return result.result

    def start(**parameters):
        cell("from switchlib.runs import Run\nrun = Run('mine')")
        cell(PARAMETERS)
        if parameters:
            cell(translate_parameters("python3", "python", parameters))
        cell("run.check_parameters()")
        return cell

    yield start
    InteractiveShell.clear_instance()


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
        ({"lambda": -1}, "'lambda' must be at least 0"),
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
    root = book_roots(Path())[-1]
    example = next(root.glob("book/models/*.yaml"))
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
