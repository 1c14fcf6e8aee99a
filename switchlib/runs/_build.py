"""Build the book: copy its sources, execute the notebooks in the copy, and render that."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import yaml
from filelock import FileLock, Timeout
from tqdm import tqdm

from switchlib.runs._execute import Job, executing
from switchlib.runs._notebook import authored_cells, declared_parameters, find_notebooks

_SETTINGS = ("_config.yml", "_toc.yml")
_OUTPUT = "output"  # relative to each notebook, so that no local path reaches a page
_QUICK_EFFORT = 0.1
_QUICK_BANNER = "Quick build: the figures use a tenth of the stated sampling."


class BuildError(ValueError):
    """The book's sources could not be turned into a book."""


def build_book(root: Path, *, quick: bool = False, cores: int | None = None) -> Path:
    """Build the book in `root`, and return its first page.

    The pages of an earlier build are replaced only when this one has succeeded.
    """
    if missing := [name for name in (*_SETTINGS, "book") if not (root / name).exists()]:
        raise BuildError(
            f"{root.resolve()} has no {', '.join(missing)}. "
            "Run this command in the top folder of the book."
        )
    stage, html = root / "_build" / "src", root / "_build" / "html"
    stage.parent.mkdir(exist_ok=True)
    try:
        with FileLock(stage.parent / ".lock", blocking=False):
            jobs = [_plan(path, root, stage, quick) for path in find_notebooks(root / "book")]
            _copy_sources(root, stage, quick)
            _execute_notebooks(jobs, cores)
            pages = _render(stage)
            _remove(html)
            pages.rename(html)
    except Timeout:
        raise BuildError("Another build is running in this folder. Wait for it to end.") from None
    return html / "index.html"


def _plan(source: Path, root: Path, stage: Path, quick: bool) -> Job:
    offered = {"output_dir": _OUTPUT, "effort": _QUICK_EFFORT} if quick else {"output_dir": _OUTPUT}
    declared = declared_parameters(source)
    parameters = {name: value for name, value in offered.items() if name in declared}
    return Job(source, parameters, stage / source.parent.relative_to(root))


def _copy_sources(root: Path, stage: Path, quick: bool) -> None:
    _remove(stage)
    # Files left by a run in Jupyter must not stand in for those that the build should make.
    shutil.copytree(root / "book", stage / "book", ignore=shutil.ignore_patterns(".*", _OUTPUT))
    for name in _SETTINGS:
        try:
            settings = yaml.safe_load((root / name).read_bytes())
        except yaml.YAMLError as error:
            raise BuildError(f"Correct the YAML in {name}: {error}") from error
        if not isinstance(settings, dict):
            raise BuildError(f"{name} must hold lines of the form 'key: value'.")
        if quick and name == "_config.yml":
            settings["html"] = {**(settings.get("html") or {}), "announcement": _QUICK_BANNER}
        (stage / name).write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")


def _execute_notebooks(jobs: list[Job], cores: int | None) -> None:
    failures = []
    hidden = os.environ.get("SWITCHLIB_PROGRESS") == "0"
    with executing(jobs, cores) as outcomes:
        for outcome in tqdm(outcomes, "Notebooks", len(jobs), unit="notebook", disable=hidden):
            job, notebook = outcome.job, outcome.notebook
            notebook.cells = authored_cells(notebook)
            nbformat.write(notebook, job.folder / job.source.name)
            failures += [f"{job.source}: {problem}" for problem in outcome.problems]
    if failures:
        raise BuildError("\n\n".join(["The book was not built.", *failures]))


def _render(stage: Path) -> Path:
    """Run Jupyter Book on `stage`, and return the folder of pages."""
    # Sphinx patches global state, so it gets a process of its own.
    jupyter_book = [sys.executable, "-P", "-c", "from jupyter_book.cli.main import main; main()"]
    result = subprocess.run(
        [*jupyter_book, "build", str(stage.resolve()), "-W", "-n", "--keep-going", "-q"],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        env={**os.environ, "NO_COLOR": "1", "PYTHONUTF8": "1"},
    )
    if result.returncode:
        # Point at the files that the author edits, not at their copies.
        report = (result.stderr or result.stdout).replace(f"{stage.resolve()}{os.sep}", "")
        # MyST-NB gives a place in a notebook as 10000 × cell + line.
        report = re.sub(r"\.ipynb:(\d+)\d{4}:", r".ipynb: cell \1:", report)
        raise BuildError(f"The book was not built.\n\n{report.strip()}")
    return stage / "_build" / "html"


def _remove(folder: Path) -> None:
    if folder.exists():
        shutil.rmtree(folder)
