"""Execute the book's notebooks, unless the cache has their results.

Both ``switchlib build`` and a plain ``jupyter-book build`` come through `update_results`. The
executed notebooks and the files that they saved go to `RESULTS`, at the paths that they would have
among the sources.

A result is stored apart from the notebook's prose, which can so be edited at no cost. Jupyter's own
cache does not serve: it misses once papermill has injected parameters, and it does not watch the
library or the data.
"""

import pickle
import posixpath
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from nbformat import NotebookNode

from switchlib._numerics.progress import task_counter
from switchlib._saving import write_whole
from switchlib._toolbox.book.sources import BUILD, OUTPUT, RESULTS, notebooks_in
from switchlib._toolbox.book.written import update_folder
from switchlib._toolbox.execution.fingerprints import environment_digest
from switchlib._toolbox.execution.jobs import Job, Outcome, executing
from switchlib._toolbox.execution.mirror import kept_as
from switchlib._toolbox.execution.notebook import (
    Problem,
    code_cells,
    code_digest,
    declared_parameters,
    read_notebook,
    to_bytes,
)
from switchlib._toolbox.execution.originals import FOLDER, Inputs, Originals
from switchlib.runs._provenance import digest, versions

_QUICK_EFFORT = 0.1  # the share of the sampling that ``build --quick`` promises


class _Page(NamedTuple):
    """A notebook of the book, ready to run."""

    job: Job
    key: str  # a fingerprint of all that the job's result depends on, but for the files it reads


class _Result(NamedTuple):
    """All that a run of a notebook read and made."""

    executed: NotebookNode
    inputs: Inputs
    files: dict[str, bytes]  # by their paths from the book's top folder

    @classmethod
    def of(cls, name: str, outcome: Outcome) -> Self:
        """The result of the notebook whose path from the book's top folder is `name`."""
        files = {}
        for path, content in outcome.files.items():
            in_book = posixpath.normpath(posixpath.join(name, "..", path))
            files[kept_as(in_book)] = content
        return cls(outcome.notebook, outcome.inputs, files)

    def read_from(self, folder: Path) -> dict[Path, str | None]:
        """The files that the run in `folder` read and the folders that it listed, by full paths."""
        inputs = self.inputs.items()
        return {(folder / name).resolve(): then for name, then in inputs if then != FOLDER}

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


class _Cache:
    """A folder of results, each under the fingerprint of the code that made it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def get(self, key: str) -> _Result | None:
        """The result, if it is there and whole."""
        with suppress(FileNotFoundError, zlib.error):
            return pickle.loads(zlib.decompress(self._entry(key).read_bytes()))
        return None

    def put(self, key: str, result: _Result) -> None:
        # At level 0, zlib compresses nothing, but adds a checksum by which `get` finds damage.
        write_whole(self._entry(key), zlib.compress(pickle.dumps(result), level=0))

    def keep_only(self, keys: Iterable[str]) -> None:
        for entry in set(self._folder.glob("*.result")) - set(map(self._entry, keys)):
            entry.unlink()

    def _entry(self, key: str) -> Path:
        return self._folder / f"{key}.result"


def update_results(
    root: Path, *, quick: bool = False, cores: int | None = None, force: bool = False
) -> dict[str, bytes]:
    """Bring `RESULTS` up to date with the book in `root`, and return its files.

    Raises a ValueError that describes every error and warning of every notebook.
    """
    # Drafts have a cache of their own, so that a quick build leaves the full results in place.
    cache = _Cache(root / BUILD / "cache" / ("drafts" if quick else "results"))
    pages = _plan(root, quick)
    build = root.resolve() / BUILD
    originals = Originals(is_hidden=lambda path: path == build)

    results = {}
    if not force:
        for name, page in pages.items():
            found = cache.get(page.key)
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
    # Even a build that fails leaves its notebooks there, for their author to look at.
    update_folder(root / RESULTS, made)
    if failures:
        raise ValueError("\n\n".join(["The book was not built.", *failures]))
    cache.keep_only(page.key for page in pages.values())
    return made


def _plan(root: Path, quick: bool) -> dict[str, _Page]:
    """A job for each notebook, with those of the build's parameters that it declares."""
    offered: dict[str, object] = {"output_dir": OUTPUT}
    if quick:
        offered["effort"] = _QUICK_EFFORT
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


def _execute(
    pages: Mapping[str, _Page], originals: Originals, cache: _Cache, cores: int | None
) -> tuple[dict[str, _Result], list[str]]:
    """The result of each notebook, as far as it got, and what went wrong."""
    # Longer notebooks tend to be slower, and started last would leave the other cores idle.
    names = sorted(pages, key=lambda name: -len(pages[name].job.notebook.cells))
    software = versions()
    results = {}
    failures = []
    with (
        task_counter("notebooks", len(names)) as counter,
        executing([pages[name].job for name in names], originals, cores) as outcomes,
    ):
        for position, outcome in outcomes:
            name = names[position]
            results[name] = _Result.of(name, outcome)
            problems = list(filter(fails_the_build, outcome.problems))
            for problem in problems:
                failures.append(f"{name}: {problem.summary}\n{problem.traceback}".rstrip())
            # If the library was edited during the run, the key does not describe the result.
            if not problems and outcome.versions == software:
                cache.put(pages[name].key, results[name])
            counter.advance()
    return results, failures


def fails_the_build(problem: Problem) -> bool:
    """Any problem does but the theory's own warning: a page may show where the theory is poor."""
    return problem.category != "AccuracyWarning"


def _crossed_files(
    root: Path, pages: Mapping[str, _Page], results: Mapping[str, _Result]
) -> Iterator[str]:
    """Notebooks run apart, so name each that would have seen another's file in Jupyter."""
    read = {name: results[name].read_from(page.job.folder) for name, page in pages.items()}
    for writer in pages:
        for name, content in results[writer].files.items():
            path = (root / name).resolve()
            fingerprint = digest(content)
            # The file, and any folder made for it, would show in a listing of the folder above.
            # Nearly every notebook makes OUTPUT, and no listing is meant to find that.
            new = [each for each in (path, *path.parents) if not each.exists()]
            grown = {each.parent for each in new if each.name != OUTPUT}
            for reader, seen in read.items():
                read_another = seen.get(path, fingerprint) != fingerprint
                listed_without = not grown.isdisjoint(seen)
                if reader != writer and (read_another or listed_without):
                    yield (
                        f"{reader} reads {name} or lists its folder, and {writer} writes it. "
                        "Notebooks run apart: save it elsewhere, or keep an up-to-date copy of it "
                        "in the book."
                    )
