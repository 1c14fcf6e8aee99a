"""Read a notebook: what it needs before a run, and what it gave or got wrong after one."""

import inspect
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import click
import nbformat
from nbformat import NotebookNode, ValidationError
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook
from papermill.translators import PythonTranslator

from switchlib._checks import suggest
from switchlib.runs._parameters import (
    INJECTED_HEADING,
    RECORD_KEY,
    Parameter,
    as_type_of,
    declare,
    require_independent,
)
from switchlib.runs._provenance import SHIPPED, digest

#: A warning as Python prints it: ``FILE:LINE: CATEGORY: MESSAGE``, and perhaps the line of code.
_PRINTED_WARNING = re.compile(
    r"^.*?:\d+: (?P<category>\w+): (?P<message>.*\n?)(?:  .*\n?)?", re.MULTILINE
)
#: IPython points at the line that raised an error, as in ``----> 3 x = 1 / 0``.
_MARKED_LINE = re.compile(r"^-*> *\d+ +(?P<code>.*)", re.MULTILINE)


class Problem(NamedTuple):
    """An error or a warning in a run."""

    kind: Literal["warning", "failed", "timeout"]
    summary: str
    traceback: str = ""
    category: str = ""  # the name of the warnings' class, if a cell gave those of one class alone


def find_notebooks(folder: Path) -> list[Path]:
    """List the notebooks under `folder`, leaving out hidden ones such as Jupyter's checkpoints."""
    return sorted(
        path
        for path in folder.rglob("*.ipynb")
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )


def locate(name: str) -> Path:
    """The notebook at a path, or the book's notebook of that name, as in ``fig07``."""
    for path in (Path(name), Path(f"{name}.ipynb")):
        if path.suffix == ".ipynb" and path.expanduser().is_file():
            return path.expanduser().absolute()
    wanted = re.sub(r"^fig(\d)$", r"fig0\1", name.removesuffix(".ipynb"))
    known: list[str] = []
    # The user's own copy of the book comes before the one that came with switchlib.
    here = Path.cwd()
    books = [root for root in (here, *here.parents) if (root / "_toc.yml").is_file()]
    for root in (*books, SHIPPED):
        paths = find_notebooks(root / "book")
        known += [path.stem for path in paths]
        found = [path for path in paths if wanted in (path.stem, path.relative_to(root).as_posix())]
        if not found:
            found = [path for path in paths if path.stem.startswith(f"{wanted}_")]
        if len(found) > 1:
            raise ValueError(f"{name!r} could be {' or '.join(map(str, found))}. Give the path.")
        if found:
            return found[0]
    raise ValueError(f"There is no notebook {name!r}. {suggest(wanted, dict.fromkeys(known))}")


def read_notebook(path: Path) -> NotebookNode:
    """Load a notebook, with the metadata that papermill expects."""
    try:
        notebook = load_notebook_node(str(path))
    except (ValueError, AssertionError, AttributeError, ValidationError) as error:
        raise ValueError(
            f"{path} is not a valid notebook ({error}). Restore it, or save it again from Jupyter."
        ) from error
    language = notebook.metadata.get("kernelspec", {}).get("language", "python")
    if not language.lower().startswith("python"):
        raise ValueError(f"{path} is in {language}, and only Python notebooks can be run.")
    notebook.cells = _authored_cells(notebook)
    return notebook


def declared_parameters(path: Path) -> dict[str, Parameter]:
    """Return what is assigned in the cell tagged ``parameters``."""
    # papermill's own inspection loses any parameter with a second "=" on its line.
    cells = _parameters_cells(read_notebook(path))
    if len(cells) > 1:
        raise ValueError(f"{path} has {len(cells)} cells tagged 'parameters'. Merge them into one.")
    if not cells:
        return {}
    try:
        return declare(cells[0].source)
    except SyntaxError as error:
        raise ValueError(
            f"{path}, line {error.lineno} of the parameters cell: {error.msg}. "
            "Keep that cell to plain assignments."
        ) from error


def _parameters_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if "parameters" in cell.metadata.tags]


def calls_run(notebook: NotebookNode) -> bool:
    """Whether `Run` checks the notebook's parameters."""
    return any(".check_parameters()" in cell.source for cell in code_cells(notebook))


def with_parameters(notebook: NotebookNode, values: Mapping[str, object]) -> NotebookNode:
    """Add papermill's cell of parameters."""
    if not values:
        return notebook
    declared = declare("".join(cell.source for cell in _parameters_cells(notebook)))
    require_independent(values, declared)
    heading = INJECTED_HEADING
    texts = {name: PythonTranslator.translate(value) for name, value in values.items()}
    # `Run` converts each value to the type of its default. Without it, the new cell has to.
    if not calls_run(notebook):
        for name in values.keys() & declared.keys():
            if declared[name].is_computed:
                heading = inspect.getsource(as_type_of)
                texts[name] = f"as_type_of({name}, {texts[name]}, {name!r})"
    # papermill only places the cell, and we fill it. It would pass its own text to Black, if that
    # is installed, and Black rejects a line such as `lambda = 2`.
    notebook = parameterize_notebook(notebook, {}, kernel_name="python3", language="python")
    (cell,) = (cell for cell in notebook.cells if "injected-parameters" in cell.metadata.tags)
    lines = [f"{name} = {text}\n" for name, text in texts.items()]
    cell.source = heading + "".join(lines)
    notebook.metadata.papermill.parameters = dict(values)
    return notebook


def _authored_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """Return every cell but the one that papermill injected."""
    return [cell for cell in notebook.cells if "injected-parameters" not in cell.metadata.tags]


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """The author's cells of code."""
    return [cell for cell in _authored_cells(notebook) if cell.cell_type == "code"]


def code_digest(notebook: NotebookNode) -> str:
    """A fingerprint of all in a notebook that can change its outputs, and so not of its prose."""
    return digest([(cell.source, sorted(cell.metadata.tags)) for cell in code_cells(notebook)])


def outputs(notebook: NotebookNode) -> list[NotebookNode]:
    """All that the author's cells showed, in order."""
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def find_record(notebook: NotebookNode) -> dict[str, Any]:
    """The last thing that `Run.record` left in an executed notebook."""
    for output in reversed(outputs(notebook)):
        if record := output.get("metadata", {}).get(RECORD_KEY):
            return record
    return {}


def to_bytes(notebook: NotebookNode) -> bytes:
    """The content of a notebook's file."""
    return nbformat.writes(notebook).encode(errors="replace")


def find_problems(notebook: NotebookNode, crash: Problem | None) -> list[Problem]:
    """Describe each error and warning in an executed notebook, numbering cells as in its source.

    `crash` says what befell the kernel, and is laid to the last cell that started.
    """
    numbers = {cell.id: number for number, cell in enumerate(_authored_cells(notebook), start=1)}
    started = [cell for cell in notebook.cells if cell.metadata.papermill.start_time]
    problems: list[Problem] = []
    place = "start-up"
    for cell in started:
        if cell.id in numbers:
            place = f"cell {numbers[cell.id]}"
        else:
            place = "parameters"
        problems += _problems_in(cell, place)
        place += f" ({_opening(cell)})"
    if crash:
        problems.append(Problem(crash.kind, f"{place} did not finish: {crash.summary}"))
    # IPython colours its messages with the codes of a terminal.
    return [problem._replace(summary=click.unstyle(problem.summary)) for problem in problems]


def _opening(cell: NotebookNode) -> str:
    """How a cell begins, to know it by where the line at fault is not known."""
    return re.sub(r"\n.*", " ...", cell.source.strip(), flags=re.DOTALL)


def _problems_in(cell: NotebookNode, place: str) -> Iterator[Problem]:
    shown = cell.get("outputs", [])
    stderr = "".join(output.text for output in shown if output.get("name") == "stderr")
    if stderr:
        text = stderr.rstrip()
        # The file that a warning names is a temporary one, which holds the cell.
        words = _PRINTED_WARNING.sub(r"\g<category>: \g<message>", text).rstrip()
        yield Problem("warning", f"{place} gave a warning:\n{words}", category=_sole_category(text))
    error = next((output for output in shown if output.output_type == "error"), None)
    if error and "raises-exception" not in cell.metadata.tags:
        traceback = click.unstyle("\n".join(error.traceback))
        marked = _MARKED_LINE.search(traceback)
        line = marked["code"] if marked else _opening(cell)
        yield Problem("failed", f"{place} ({line}) raised {error.ename}: {error.evalue}", traceback)
    elif cell.metadata.papermill.exception:
        yield Problem("failed", f"{place} failed, and hid its traceback.")


def _sole_category(stderr: str) -> str:
    """The name of the warnings' class, or nothing if they have several, or there is other text."""
    categories = {printed["category"] for printed in _PRINTED_WARNING.finditer(stderr)}
    other_text = _PRINTED_WARNING.sub("", stderr)
    if other_text or len(categories) != 1:
        return ""
    return categories.pop()
