"""The commands ``init`` and ``build``: execute the book's notebooks, and make its pages.

A build is ``jupyter-book build`` made strict: a warning fails it, it starts from no earlier pages,
and it replaces them only when it has succeeded. Both come through `update_results`. Each notebook
runs in a mirror of its folder, unless the cache has its result. The executed notebooks and
the files that they saved go to `RESULTS`, at the paths that they would have among the sources.

A result is stored apart from the notebook's prose, which can so be edited at no cost. Jupyter's own
cache does not serve: it misses once papermill has injected parameters, and it does not watch the
library or the data.
"""

import os
import pickle
import posixpath
import re
import subprocess
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import click
from nbformat import NotebookNode
from sphinx.util.matching import get_matching_files

from switchlib._numerics.progress import task_counter
from switchlib._saving import read_tree, remove, write_tree, write_whole
from switchlib._toolbox.book.shipped import shipped_files
from switchlib._toolbox.book.sources import (
    BUILD,
    EXECUTED_VARIABLE,
    INCLUDED,
    NOT_SOURCES,
    OUTPUT,
    RESULTS,
    SETTINGS,
    link_options,
    missing_parts,
    notebooks_in,
    read_settings,
)
from switchlib._toolbox.book.written import read_list, update_folder, written_in
from switchlib._toolbox.execution.fingerprints import environment_digest
from switchlib._toolbox.execution.jobs import Job, Outcome, executing
from switchlib._toolbox.execution.notebook import (
    code_cells,
    code_digest,
    declared_parameters,
    read_notebook,
    to_bytes,
)
from switchlib._toolbox.execution.originals import FOLDER, Inputs, Originals
from switchlib._toolbox.files.lock import only_one
from switchlib.runs._provenance import digest, kept_as, versions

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
    shipped = shipped_files()
    book = {name: shipped[name] for name in shipped if name.startswith(("book/", *SETTINGS))}
    write_tree(target, book | {".gitignore": b"_build/\noutput/\n"})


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
    links = link_options(read_settings(root / "_config.yml"))

    build = root / BUILD
    html, stamp = build / "html", build / "cache" / "pages"
    with only_one("build", build):
        results = update_results(root, quick=quick, cores=cores, force=force)
        names = get_matching_files(root, ["book/**", *SETTINGS], NOT_SOURCES)
        sources = _fingerprints(root, names)
        origin = digest([sources, shipped_files(), results, links, quick, environment_digest()])
        if force or not stamp.exists() or stamp.read_bytes() != _stamp(root, origin):
            _replace_pages(root, html, quick)
            write_whole(stamp, _stamp(root, origin))
    return html / "index.html"


def _fingerprints(folder: Path, names: Iterable[str]) -> Inputs:
    originals = Originals()
    return {name: originals.fingerprint(folder / name) for name in names}


def _stamp(root: Path, origin: str) -> bytes:
    """A fingerprint of the pages, and of all that they are made from."""
    html = root / BUILD / "html"
    included = read_list(root / INCLUDED)
    pages = _fingerprints(html, written_in(html))
    return digest([pages, _fingerprints(root, included), origin]).encode()


def _replace_pages(root: Path, html: Path, quick: bool) -> None:
    draft = html.with_name(".switchlib-draft")
    remove(draft)
    try:
        pages = _render(root.resolve(), draft.resolve(), quick)
        # A plain Jupyter Book must forget the old pages.
        (html.with_name(".doctrees") / "environment.pickle").unlink(missing_ok=True)
        update_folder(html, read_tree(pages))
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


class NotebookResult(NamedTuple):
    """All that a run of a notebook read and made."""

    executed: NotebookNode
    inputs: Inputs
    files: dict[str, bytes]  # by their paths from the book's top folder

    @classmethod
    def of(cls, name: str, outcome: Outcome) -> Self:
        files = {}
        for path, content in outcome.files.items():
            in_book = posixpath.normpath(posixpath.join(name, "..", path))
            files[kept_as(in_book)] = content
        return cls(outcome.notebook, outcome.inputs, files)

    def shown_in(self, notebook: NotebookNode) -> NotebookNode:
        """Put the outputs under the code cells of `notebook`, whose text may be newer."""
        for cell, executed in zip(code_cells(notebook), code_cells(self.executed), strict=True):
            cell.execution_count = executed.execution_count
            cell.outputs = executed.outputs
        language = {"name": "python", "pygments_lexer": "ipython3"}
        notebook.metadata.setdefault("language_info", language)
        if widgets := self.executed.metadata.get("widgets"):
            notebook.metadata.widgets = widgets
        return notebook


class Cache:
    """A folder of results, each under the fingerprint of the code that made it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, key: str) -> NotebookResult | None:
        """The result, if it is there and whole."""
        with suppress(FileNotFoundError, zlib.error):
            return pickle.loads(zlib.decompress(self._entry(key).read_bytes()))
        return None

    def put(self, key: str, result: NotebookResult) -> None:
        write_whole(self._entry(key), zlib.compress(pickle.dumps(result), level=0))  # a checksum

    def keep_only(self, keys: Iterable[str]) -> None:
        for entry in set(self._folder.glob("*.result")) - set(map(self._entry, keys)):
            entry.unlink()

    def _entry(self, key: str) -> Path:
        return self._folder / f"{key}.result"


_QUICK_EFFORT = 0.1  # the share of the sampling that ``build --quick`` promises


class _Page(NamedTuple):
    job: Job
    key: str  # a fingerprint of all that the job's result depends on, but for the files it reads


def update_results(
    root: Path, *, quick: bool = False, cores: int | None = None, force: bool = False
) -> dict[str, bytes]:
    """Bring `RESULTS` up to date with the book in `root`, and return its files.

    Raises a ValueError that describes every error and warning of every notebook.
    """
    cache = Cache(root / BUILD / "cache" / ("drafts" if quick else "results"))
    offered = {"output_dir": OUTPUT} | ({"effort": _QUICK_EFFORT} if quick else {})
    pages = _plan(root, offered)
    build = root.resolve() / BUILD
    originals = Originals(lambda path: path == build)
    results = {}
    for name, page in pages.items():
        found = None if force else cache.get(page.key)
        if found and originals.unchanged(found.inputs, page.job.folder):
            results[name] = found
    missing = {name: page for name, page in pages.items() if name not in results}
    executed, failures = _execute(missing, originals, cache, cores)
    results |= executed

    made: dict[str, bytes] = {}
    for name, page in pages.items():
        for path, content in results[name].files.items():
            if made.setdefault(path, content) != content:
                failures.append(f"{name}: another notebook also writes {path}. Rename one of them.")
        made[name] = to_bytes(results[name].shown_in(page.job.notebook))
    failures += _crossed_files(root, pages, results)
    update_folder(root / RESULTS, made)
    if failures:
        raise ValueError("\n\n".join(["The book was not built.", *failures]))
    cache.keep_only(page.key for page in pages.values())
    return made


def _plan(root: Path, offered: Mapping[str, object]) -> dict[str, _Page]:
    """A job for each notebook, with those of the `offered` parameters that it declares."""
    environment = environment_digest()
    pages = {}
    for name in notebooks_in(root):
        source = root / name
        notebook = read_notebook(source)
        declared = declared_parameters(source)
        parameters = {key: value for key, value in offered.items() if key in declared}
        key = digest([name, code_digest(notebook), parameters, environment])
        pages[name] = _Page(Job(notebook, parameters, source.parent.resolve()), key)
    return pages


def _crossed_files(
    root: Path, pages: Mapping[str, _Page], results: Mapping[str, NotebookResult]
) -> Iterator[str]:
    """Notebooks run apart, so name each that would have seen another's file in Jupyter."""
    read: dict[str, dict[Path, str | None]] = {}
    for reader, page in pages.items():
        inputs = results[reader].inputs.items()
        folder = page.job.folder
        read[reader] = {(folder / name).resolve(): then for name, then in inputs if then != FOLDER}
    for writer in pages:
        for name, content in results[writer].files.items():
            path = (root / name).resolve()
            fingerprint = digest(content)
            # Nearly every notebook makes the folder for its results, which no listing is after.
            new = [p for p in (path, *path.parents) if not p.exists() and p.name != OUTPUT]
            for reader, seen in read.items():
                is_rewritten = seen.get(path, fingerprint) != fingerprint
                is_missed = any(each.parent in seen for each in new)
                if reader == writer or not (is_rewritten or is_missed):
                    continue
                yield (
                    f"{reader} reads {name} or lists its folder, and {writer} writes it. Notebooks "
                    "run apart: save it elsewhere, or keep an up-to-date copy of it in the book."
                )


def _execute(
    pages: Mapping[str, _Page], originals: Originals, cache: Cache, cores: int | None
) -> tuple[dict[str, NotebookResult], list[str]]:
    """The result of each notebook, as far as it got, and what went wrong."""
    # Longer notebooks tend to be slower, and started last would leave the other cores idle.
    missing = sorted(pages, key=lambda name: -len(pages[name].job.notebook.cells))
    results = {}
    software = versions()
    failures = []
    with (
        task_counter("notebooks", len(missing)) as counter,
        executing([pages[name].job for name in missing], originals, cores) as outcomes,
    ):
        for position, outcome in outcomes:
            name = missing[position]
            results[name] = NotebookResult.of(name, outcome)
            problems = [p for p in outcome.problems if not _ONLY_ACCURACY.fullmatch(p.summary)]
            for problem in problems:
                failures.append(f"{name}: {problem.summary}\n{problem.traceback}".rstrip())
            # If the library was edited during the run, the key no longer describes the result.
            if not problems and outcome.versions == software:
                cache.put(pages[name].key, results[name])
            counter.advance()
    return results, failures
