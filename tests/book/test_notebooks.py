"""Every notebook of the book runs alone, from another folder, and saves its results."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import papermill
import pytest
from matplotlib.image import imread

from switchlib._saving import write_tree
from switchlib._toolbox.execution.notebook import declared_parameters, find_notebooks, read_notebook

BOOK = Path(__file__).parents[2] / "book"
NOTEBOOKS = find_notebooks(BOOK)
each_notebook = pytest.mark.parametrize("source", NOTEBOOKS, ids=lambda path: path.stem)


def run_quickly(run_notebook, source, folder):
    """Run with little sampling, into a folder that does not exist yet, and return that folder."""
    parameters = {"output_dir": "my results/new"}
    if "effort" in declared_parameters(source):
        parameters["effort"] = 0.1
    outcome = run_notebook(source, parameters, folder)
    assert not outcome.problems, "\n".join(map("\n".join, outcome.problems))
    write_tree(folder, outcome.files)
    return folder / parameters["output_dir"]


def test_each_figure_of_the_paper_has_one_notebook():
    numbers = [path.name[:6] for path in NOTEBOOKS if path.parent.name == "figures"]
    assert numbers == [f"fig{number:02}_" for number in range(1, 12)]


@each_notebook
def test_the_source_holds_no_outputs(source):
    assert not any(cell.get("outputs") for cell in read_notebook(source).cells)


@each_notebook
def test_papermill_lists_every_parameter_with_its_type_and_meaning(source):
    listed = papermill.inspect_notebook(source)
    assert "output_dir" in listed
    assert listed.keys() == declared_parameters(source).keys()
    for name, parameter in declared_parameters(source).items():
        parameter.check(parameter.default)
        assert parameter.interval or parameter.kind in ("str", "bool", "list[str]"), name
    for name, parameter in listed.items():
        assert parameter["inferred_type_name"] != "None", name
        assert parameter["help"], name


@each_notebook
def test_it_runs_elsewhere_and_saves_its_figure_and_data(run_notebook, source, tmp_path):
    output = run_quickly(run_notebook, source, tmp_path)

    assert list(tmp_path.iterdir()) == [output.parent]
    assert (output / f"{source.stem}.pdf").read_bytes().startswith(b"%PDF")
    assert imread(output / f"{source.stem}.png")[..., :3].std() > 0
    tables = [pd.read_csv(path) for path in output.glob(f"{source.stem}*.csv")]
    assert tables
    assert json.loads((output / f"{source.stem}.json").read_text())["results"]
    assert not any(table.empty for table in tables)


def test_plain_papermill_gives_the_same_numbers_for_the_same_seed(run_notebook, tmp_path):
    (source,) = BOOK.glob("figures/fig07_*.ipynb")
    # Prefer this environment's python3 kernel to one that the user has registered.
    environment = {**os.environ, "JUPYTER_PATH": str(Path(sys.prefix, "share", "jupyter"))}
    flags = ["-p", "effort", "1/10", "-p", "output_dir", "plain"]
    command = [sys.executable, "-m", "papermill", source, "out.ipynb", *flags]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    plain, ours = (
        {path.name: path.read_bytes() for path in folder.glob("*.csv")}
        for folder in (tmp_path / "plain", run_quickly(run_notebook, source, tmp_path))
    )
    assert plain
    assert plain == ours
