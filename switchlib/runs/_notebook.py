"""Read a notebook: its parameters before a run, and what went wrong after one."""

import ast
import re
from pathlib import Path

from nbformat import NotebookNode, ValidationError
from papermill.iorw import load_notebook_node

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


def find_notebooks(folder: Path) -> list[Path]:
    """List the notebooks under `folder`, leaving out hidden ones such as Jupyter's checkpoints."""
    return sorted(
        path
        for path in folder.rglob("*.ipynb")
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )


def read_notebook(path: Path) -> NotebookNode:
    """Load a notebook, with the metadata that papermill expects."""
    try:
        return load_notebook_node(str(path))
    except (ValueError, AttributeError, ValidationError) as error:
        raise ValueError(
            f"{path} is not a valid notebook ({error}). Restore it, or save it again from Jupyter."
        ) from error


def declared_parameters(path: Path) -> set[str]:
    """Return the names assigned in the cell tagged ``parameters``."""
    # papermill's own inspection loses any parameter with a second "=" on its line.
    cells = [cell for cell in read_notebook(path).cells if "parameters" in cell.metadata.tags]
    if len(cells) > 1:
        raise ValueError(f"{path} has {len(cells)} cells tagged 'parameters'. Merge them into one.")
    try:
        tree = ast.parse(cells[0].source if cells else "")
    except SyntaxError as error:
        raise ValueError(
            f"{path}, line {error.lineno} of the parameters cell: {error.msg}. "
            "Keep that cell to plain assignments."
        ) from error
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def authored_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """Return every cell but the one that papermill injected."""
    return [cell for cell in notebook.cells if "injected-parameters" not in cell.metadata.tags]


def find_problems(notebook: NotebookNode, crash: str = "") -> list[str]:
    """Describe each error and warning in an executed notebook, numbering cells as in its source.

    `crash` says what befell the kernel, and is laid to the last cell that started.
    """
    numbers = {cell.id: number for number, cell in enumerate(authored_cells(notebook), start=1)}
    problems, place = [], "start-up"
    for cell in (cell for cell in notebook.cells if cell.metadata.papermill.start_time):
        first_line = cell.source.strip().partition("\n")[0]
        place = f"cell {numbers[cell.id]} ({first_line})" if cell.id in numbers else "parameters"
        outputs = cell.get("outputs", [])
        if warnings := "".join(out.text for out in outputs if out.get("name") == "stderr"):
            problems.append(f"{place} gave a warning:\n{warnings.rstrip()}")
        if error := next((out for out in outputs if out.output_type == "error"), None):
            problems.append("\n".join([f"{place} raised {error.ename}:", *error.traceback]))
        elif cell.metadata.papermill.exception:
            problems.append(f"{place} failed, and hid its traceback.")
    if crash:
        problems.append(f"{place} did not finish: {crash}")
    return [_COLOUR_CODE.sub("", problem) for problem in problems]
