"""The commands ``init`` and ``build``.

A build is ``jupyter-book build`` made strict: a warning fails it, it starts from no earlier pages,
and it replaces them only when it has succeeded.
"""

import os
import re
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import click
from sphinx.util.matching import get_matching_files

from switchlib._saving import read_tree, remove, write_tree, write_whole
from switchlib._toolbox.book.links import link_options
from switchlib._toolbox.book.results import update_results
from switchlib._toolbox.book.shipped import shipped_files
from switchlib._toolbox.book.sources import (
    BUILD,
    EXECUTED_VARIABLE,
    INCLUDED,
    NOT_SOURCES,
    RESULTS,
    SETTINGS,
    missing_parts,
    read_settings,
)
from switchlib._toolbox.book.written import read_list, update_folder, written_in
from switchlib._toolbox.execution.fingerprints import environment_digest
from switchlib._toolbox.execution.originals import Inputs, Originals
from switchlib._toolbox.files.lock import only_one
from switchlib.runs._provenance import digest

#: The command ``jupyter-book``, as a script. Sphinx keeps most of what it allocates, so to look for
#: garbage seldom, and not at all at the exit, saves a fifth of its time.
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
    html = build / "html"
    stamp = build / "cache" / "pages"  # holds the `_stamp` of the last build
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
    """A fingerprint of the pages, of the files that they include, and of the rest, `origin`."""
    html = root / BUILD / "html"
    pages = _fingerprints(html, written_in(html))
    included = _fingerprints(root, read_list(root / INCLUDED))
    return digest([pages, included, origin]).encode()


def _replace_pages(root: Path, html: Path, quick: bool) -> None:
    draft = html.with_name(".switchlib-draft")
    remove(draft)
    try:
        pages = _render(root.resolve(), draft.resolve(), quick)
        # A later ``jupyter-book build`` would go by its memory of the pages that are replaced here.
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
