"""The commands ``init`` and ``build``: execute the book's notebooks, and make its pages.

A build is ``jupyter-book build`` made strict: a warning fails it, it starts from no earlier pages,
and it replaces them only when it has succeeded. Both come through `update_results`. Each notebook
runs in a private copy of ``book/``, unless the cache has its result. The executed notebooks and
the files that they saved go to `RESULTS`, at the paths that they would have among the sources.

A result is stored apart from the notebook's prose, which can so be edited at no cost. Jupyter's own
cache does not serve: it misses once papermill has injected parameters, and it does not watch the
library or the data.
"""

import json
import os
import re
import subprocess
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple, Self

import click
from nbformat import NotebookNode, from_dict

from switchlib._common.progress import TaskCounter
from switchlib.runs._book import (
    BUILD,
    EXECUTED_VARIABLE,
    OUTPUT,
    RESULTS,
    SETTINGS,
    is_data,
    link_options,
    missing_parts,
    read_settings,
    read_sources,
)
from switchlib.runs._book.archive import source_archive
from switchlib.runs._execution import Job, Outcome, executing
from switchlib.runs._files import (
    SHIPPED,
    digest,
    environment_digest,
    only_one,
    publish,
    read_tree,
    remove,
    versions,
    write_tree,
)
from switchlib.runs._inputs import read_mentioned, scan
from switchlib.runs._notebook import (
    code_cells,
    code_digest,
    declared_parameters,
    read_notebook,
    to_bytes,
)

#: A cell that gave no warning but the theory's own. A page may well show the theory where it fails.
_ONLY_ACCURACY = re.compile(r".* gave a warning:(\n.*: AccuracyWarning: .*(\n  .*)?)+")
#: Sphinx keeps most of what it allocates, so looking for garbage seldom, and not at all at the
#: exit, saves a fifth of its time.
_JUPYTER_BOOK = """
import atexit, gc
gc.set_threshold(100_000)
atexit.register(gc.freeze)
from jupyter_book.cli.main import main
main()
"""


def init_book(target: Path) -> None:
    """Copy the book that came with the library into a new or empty folder."""
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise ValueError(f"{target} already exists. Name a new or empty folder.")
    write_tree(target, read_sources(SHIPPED) | {".gitignore": b"_build/\noutput/\n"})


def build_book(
    root: Path, *, quick: bool = False, cores: int | None = None, force: bool = False
) -> Path:
    """Build the book in `root`, and return its first page."""
    if missing := missing_parts(root):
        raise ValueError(
            f"{root.resolve()} has no {', '.join(missing)}. "
            "Run this command in the top folder of the book, or make one with 'switchlib init'."
        )
    # Faults in the settings are found now, and not after the notebooks have run.
    config, _ = (read_settings(root / name) for name in SETTINGS)
    links = link_options(config)

    build = root / BUILD
    html, stamp = build / "html", build / "cache" / "pages"
    with only_one("build", build):
        if force:
            remove(build / "cache")
        sources = read_sources(root)
        results = update_results(root, sources, quick=quick, cores=cores)
        origin = digest([sources, results, links, quick, environment_digest()])
        if not stamp.exists() or stamp.read_bytes() != _stamp(html, origin):
            _replace_pages(root, html, quick)
            publish(stamp, _stamp(html, origin), stamp.with_name(".partial"))
    return html / "index.html"


def _stamp(html: Path, origin: str) -> bytes:
    """A fingerprint of the pages, and of all that they are made from."""
    return digest([read_tree(html), origin]).encode()


def _replace_pages(root: Path, html: Path, quick: bool) -> None:
    draft = html.with_name("draft")
    remove(draft)
    try:
        pages = _render(root.resolve(), draft.resolve(), quick)
        remove(html.with_name(".doctrees"))  # what a plain Jupyter Book remembers of the old pages
        remove(html)
        pages.rename(html)
    finally:
        remove(draft)


def _render(root: Path, draft: Path, quick: bool) -> Path:
    """Run Jupyter Book, and return the folder of pages that it made inside `draft`."""
    # Sphinx patches global state, so it gets a process of its own.
    jupyter_book = [sys.executable, "-P", "-c", _JUPYTER_BOOK]
    strictly = ["--warningiserror", "--nitpick", "--keep-going", "--quiet"]
    variables = {"PYTHONUTF8": "1", EXECUTED_VARIABLE: "quick" if quick else "full"}
    result = subprocess.run(
        [*jupyter_book, "build", root, "--path-output", draft, *strictly],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        env=os.environ | variables,
    )
    if result.returncode:
        # Name each file as the author does.
        report = click.unstyle(result.stderr or result.stdout).replace(f"{root}{os.sep}", "")
        report = report.replace(f"{RESULTS}/", "")
        # MyST-NB gives a place in a notebook as 10000 × cell + line.
        report = re.sub(r"\.ipynb:(\d+)\d{4}:", r".ipynb: cell \1:", report)
        raise ValueError(f"The book was not built.\n\n{report.strip()}")
    return draft / "_build" / "html"


# Executing the notebooks --------------------------------------------------------------------------


_SHOWN_FILE, _CHECKSUM = ".outputs", ".checksum"
_NAME_LENGTH = 32  # half of a key is unique enough, and Windows limits the length of a path


class NotebookResult(NamedTuple):
    """All that a run of a notebook made."""

    outputs: bytes  # what the code cells showed, and the state of any widgets, as JSON
    files: dict[str, bytes]

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        cells = [(cell.execution_count, cell.outputs) for cell in code_cells(outcome.notebook)]
        widgets = outcome.notebook.metadata.get("widgets")
        return cls(json.dumps([cells, widgets]).encode(), outcome.files)

    def shown_in(self, notebook: NotebookNode) -> NotebookNode:
        """Put the outputs under the code cells of `notebook`, and return it."""
        cells, widgets = from_dict(json.loads(self.outputs))
        for cell, (count, outputs) in zip(code_cells(notebook), cells, strict=True):
            cell.execution_count, cell.outputs = count, outputs
        language = {"name": "python", "pygments_lexer": "ipython3"}
        notebook.metadata.setdefault("language_info", language)
        if widgets:
            notebook.metadata.widgets = widgets
        return notebook


class Cache:
    """A folder of results, each under the fingerprint of what it was made from."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, key: str) -> NotebookResult | None:
        """The result, if it is there and whole."""
        files = read_tree(self._entry(key))
        if files.pop(_CHECKSUM, None) != digest(files).encode():
            return None
        return NotebookResult(files.pop(_SHOWN_FILE), files)

    def put(self, key: str, result: NotebookResult) -> None:
        files = result.files | {_SHOWN_FILE: result.outputs}
        files[_CHECKSUM] = digest(files).encode()
        remove(self._entry(key))
        publish(self._entry(key), files, self._folder / ".partial")

    def keep_only(self, keys: Iterable[str]) -> None:
        for entry in set(self._folder.glob("*")) - set(map(self._entry, keys)):
            remove(entry)

    def _entry(self, key: str) -> Path:
        return self._folder / key[:_NAME_LENGTH]


_QUICK_EFFORT = 0.1  # the share of the sampling that ``build --quick`` promises


class _Page(NamedTuple):
    job: Job
    key: str  # a fingerprint of all that the job's result depends on


def update_results(
    root: Path,
    sources: Mapping[str, bytes],
    *,
    quick: bool = False,
    cores: int | None = None,
) -> dict[str, bytes]:
    """Bring `RESULTS` up to date with `sources`, and return its files.

    Raises a ValueError that describes every error and warning of every notebook.
    """
    cache = Cache(root / BUILD / "cache" / ("quick" if quick else "full"))
    offered = {"output_dir": OUTPUT} | ({"effort": _QUICK_EFFORT} if quick else {})
    pages = _plan(root, sources, offered)
    results, failures = _recall_or_execute(pages, cache, cores)

    made = source_archive(sources)
    for name, page in pages.items():
        for path, content in results[name].files.items():
            if made.setdefault(path, content) != content:
                failures.append(f"{name}: another notebook also writes {path}. Rename one of them.")
        made[name] = to_bytes(results[name].shown_in(page.job.notebook))
    if read_tree(root / RESULTS) != made:  # Sphinx reads again whatever has a new date
        remove(root / RESULTS)
        write_tree(root / RESULTS, made)
    if failures:
        raise ValueError("\n\n".join(["The book was not built.", *failures]))
    cache.keep_only(page.key for page in pages.values())
    return made


def _plan(
    root: Path, sources: Mapping[str, bytes], offered: Mapping[str, object]
) -> dict[str, _Page]:
    """A job for each notebook, with those of the `offered` parameters that it declares."""
    # Any notebook may read any of the book's data, but only the pages that its code names.
    data = {name: content for name, content in sources.items() if is_data(name)}
    common = digest([data, environment_digest()])
    pages = {}
    for name in sorted(name for name in sources if name.endswith(".ipynb")):
        notebook, folder = read_notebook(root / name), str(PurePosixPath(name).parent)
        declared = declared_parameters(root / name)
        parameters = {key: value for key, value in offered.items() if key in declared}
        mentions = scan([cell.source for cell in code_cells(notebook)])
        named = read_mentioned(mentions.read, [root / folder])
        key = digest([name, code_digest(notebook), parameters, named, common])
        pages[name] = _Page(Job(notebook, parameters, sources, folder), key)
    return pages


def _recall_or_execute(
    pages: Mapping[str, _Page], cache: Cache, cores: int | None
) -> tuple[dict[str, NotebookResult], list[str]]:
    """The result of each notebook, as far as it got, and what went wrong."""
    results = {name: found for name, page in pages.items() if (found := cache.get(page.key))}
    missing = [name for name in pages if name not in results]
    # Longer notebooks tend to be slower, and started last would leave the other cores idle.
    missing.sort(key=lambda name: -len(pages[name].job.notebook.cells))
    software = versions()
    failures = []
    with (
        TaskCounter("notebooks", len(missing)) as counter,
        executing([pages[name].job for name in missing], cores) as outcomes,
    ):
        for position, outcome in outcomes:
            name = missing[position]
            results[name] = NotebookResult.of(outcome)
            problems = [p for p in outcome.problems if not _ONLY_ACCURACY.fullmatch(p.summary)]
            for problem in problems:
                failures.append(f"{name}: {problem.summary}\n{problem.traceback}".rstrip())
            # If the library was edited during the run, the key no longer describes the result.
            if not problems and outcome.versions == software:
                cache.put(pages[name].key, results[name])
            counter.advance()
    return results, failures
