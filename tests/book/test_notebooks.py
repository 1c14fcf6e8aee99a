"""The notebooks' sources. `tests/browser` checks what they save, in the built book."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import papermill
import pytest

from switchlib._toolbox.execution.notebook import declared_parameters

BOOK = Path(__file__).parents[2] / "book"
NOTEBOOKS = sorted(BOOK.glob("*/*.ipynb"))
FIGURES = sorted(BOOK.glob("figures/*.ipynb"))
each_notebook = pytest.mark.parametrize("source", NOTEBOOKS, ids=lambda path: path.stem)
NO_TOOLBOX = "import sys; assert 'switchlib._toolbox' not in sys.modules"


def run_papermill(source, folder, *flags):
    # Prefer this environment's python3 kernel to one that the user has registered.
    environment = {**os.environ, "JUPYTER_PATH": str(Path(sys.prefix, "share", "jupyter"))}
    command = [sys.executable, "-m", "papermill", source, "out.ipynb", *flags]
    subprocess.run(command, cwd=folder, env=environment, check=True)


def test_each_figure_of_the_paper_has_one_notebook():
    assert [path.name[:6] for path in FIGURES] == [f"fig{number:02}_" for number in range(1, 12)]


@each_notebook
def test_the_source_holds_no_outputs(source):
    assert not any(cell.get("outputs") for cell in nbformat.read(source, 4).cells)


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


def test_no_figure_imports_the_toolbox():
    """`make lint` shows that no solver does. That leaves the names which the figures use."""
    cells = [cell for source in FIGURES for cell in nbformat.read(source, 4).cells]
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    imports = re.findall(r"(?m)^(?:from|import) switchlib.*", code)
    names = re.findall(r"\bsw(?:\.\w+)+", code)
    assert {"sw.lna.stationary", "sw.master.stationary"} <= set(names)
    assert "model_file" not in code  # for which `Run` would fetch a reader

    def exit_status(*more):
        script = "\n".join([*imports, *names, *more, NO_TOOLBOX])
        return subprocess.run([sys.executable, "-c", script], capture_output=True).returncode

    assert (exit_status(), exit_status("sw.load_model")) == (0, 1)


def test_plain_papermill_gives_the_numbers_of_a_sweep_without_the_toolbox(run_notebook, tmp_path):
    source = BOOK / "figures/fig07_dimer.ipynb"
    notebook = nbformat.read(source, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(NO_TOOLBOX))
    nbformat.write(notebook, tmp_path / source.name)
    run_papermill(source.name, tmp_path, "-p", "effort", "1/10", "-p", "output_dir", "my out/new")

    plain = {path.name: path.read_bytes() for path in tmp_path.glob("my out/new/*.csv")}
    swept = run_notebook(source, {"effort": 0.1, "output_dir": "."}).files
    assert plain
    assert plain == {name: content for name, content in swept.items() if name.endswith(".csv")}


@pytest.mark.slow
@each_notebook
def test_it_runs_from_another_folder_and_writes_only_its_results(source, tmp_path):
    flags = ["-p", "output_dir", "results"]
    if "effort" in declared_parameters(source):
        flags += ["-p", "effort", "0.1"]
    run_papermill(source, tmp_path, *flags)

    assert {path.name for path in tmp_path.iterdir()} == {"out.ipynb", "results"}
    assert json.loads((tmp_path / f"results/{source.stem}.json").read_bytes())["results"]
