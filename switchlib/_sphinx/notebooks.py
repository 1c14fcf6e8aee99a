"""Execute the book's notebooks, and lead Sphinx to their results.

The sources hold no outputs, and a build never writes to them. It puts the executed notebooks and
their files in a folder of results, at the same paths. Sphinx reads the sources, and is led to the
results wherever a page is a notebook, or names a file that a notebook saved.
"""

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import NoReturn

from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.directives.patches import CSVTable
from sphinx.environment import BuildEnvironment
from sphinx.ext.autodoc.directive import DummyOptionSpec
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

from switchlib._sphinx.site import ARCHIVE, finish_site, start_site
from switchlib._toolbox.book.links import link_options
from switchlib._toolbox.book.sources import (
    BUILD,
    EXECUTED_VARIABLE,
    NOT_SOURCES,
    OUTPUT,
    RESULTS,
    missing_parts,
    read_settings,
)
from switchlib._toolbox.book.written import written_in
from switchlib._toolbox.execution.fingerprints import environment_digest
from switchlib._toolbox.files.lock import only_one
from switchlib.runs._provenance import digest

_QUICK_BANNER = "Quick build: the figures use a tenth of the stated sampling."
#: A folder that does not exist. Its name explains Sphinx's message that a file in it is missing.
_UNSAVED = "not-saved-by-a-notebook"
_FIRST = 100  # a priority ahead of Sphinx's default of 500, so other handlers see the results


def show_notebooks(app: Sphinx) -> None:
    """Connect the steps below, if the project is laid out as the book is."""
    if missing_parts(Path(app.srcdir)):
        return
    # When a value of the kind "env" changes, Sphinx reads every page again.
    app.add_config_value("switchlib_fingerprint", "", "env")
    app.add_directive("csv-table", _SavedTable, override=True)
    app.add_directive("code-cell", _CellInText, override=True)
    app.connect("config-inited", _prepare, priority=_FIRST)
    app.connect("builder-inited", _redirect_files, priority=_FIRST)
    app.connect("source-read", _read_executed, priority=_FIRST)
    app.connect("doctree-read", _refuse_code_in_text, priority=_FIRST)
    app.connect("builder-inited", start_site, priority=_FIRST)
    app.connect("build-finished", finish_site, priority=_FIRST)


def _prepare(app: Sphinx, config: Config) -> None:
    """Complete the settings, and execute the notebooks unless ``switchlib build`` has done so."""
    executed = os.environ.get(EXECUTED_VARIABLE)
    try:
        settings = read_settings(Path(app.srcdir, "_config.yml"))
        config.html_theme_options |= link_options(settings)
        if not executed:
            config.switchlib_fingerprint = _execute(app)
    except ValueError as error:
        # Jupyter Book would bury any other exception under tracebacks of its own.
        raise SystemExit(f"Error: {error}") from None
    if executed == "quick":
        config.html_theme_options["announcement"] = _QUICK_BANNER
    # Sphinx matches a static file by its path from the static folder.
    static = [pattern.removeprefix("book/_static/") for pattern in config.exclude_patterns]
    config.exclude_patterns = sorted({*config.exclude_patterns, *static, *NOT_SOURCES})


def _execute(app: Sphinx) -> str:
    """Update the results, keep other builds off them, and return their fingerprint."""
    # papermill is slow to import, and Sphinx does not need it under ``switchlib build``.
    from switchlib._toolbox.book.results import update_results

    root = Path(app.srcdir)
    # If the notebooks fail, the lock is released at once. If not, it is held until Sphinx ends.
    with ExitStack() as stack:
        stack.enter_context(only_one("build", root / BUILD))
        results = update_results(root)
        lock = stack.pop_all()
    app.connect("build-finished", lambda app, error: lock.close())
    # Some directives compute, so the pages depend on the library as well.
    return digest([results, environment_digest()])


def _redirect_files(app: Sphinx) -> None:
    saved = written_in(Path(app.srcdir, RESULTS)) | {ARCHIVE}
    # Images, downloads, links and includes all find their files through this one method.
    app.env.relfn2path = partial(_find_file, app.env, saved)  # type: ignore[method-assign]


def _find_file(
    env: BuildEnvironment, saved: set[str], filename: str, docname: str | None = None
) -> tuple[str, str]:
    """As Sphinx's `relfn2path`, but a file that a notebook `saved` is sought among the results."""
    name, path = BuildEnvironment.relfn2path(env, filename, docname)
    if name in saved and not name.endswith(".ipynb"):
        return f"{RESULTS}/{name}", str(Path(env.srcdir, RESULTS, name))
    if name.startswith("book/") and OUTPUT in PurePosixPath(name).parts:
        # Whatever lies there was left by a run in Jupyter, and must not stand in for a result.
        return f"{RESULTS}/{_UNSAVED}/{name}", str(Path(env.srcdir, RESULTS, _UNSAVED, name))
    return name, path


class _SavedTable(CSVTable):
    """The directive ``csv-table``, which unlike the others does not ask Sphinx for its file."""

    def run(self) -> list[nodes.Node]:
        if "file" in self.options:
            name, _ = self.state.document.settings.env.relfn2path(self.options["file"])
            if name.startswith(RESULTS):
                self.options["file"] = f"/{name}"
        return super().run()


def _read_executed(app: Sphinx, docname: str, source: list[str]) -> None:
    name = str(app.env.doc2path(docname, base=False))
    if not name.endswith(".ipynb"):
        return
    results = Path(app.srcdir, RESULTS)
    if name in written_in(results):
        source[0] = (results / name).read_text(encoding="utf-8")
    else:
        message = "Only the notebooks in book/ are executed. Move this one there."
        logging.getLogger(__name__).warning(message, location=docname)


def _refuse_code_in_text(app: Sphinx, page: nodes.document) -> None:
    """MyST takes a Markdown page with Jupytext's heading for a notebook, which nothing executes."""
    name = str(app.env.doc2path(app.env.docname, base=False))
    has_code = any(part.get("nb_element") == "cell_code" for part in page.findall(nodes.container))
    if has_code and not name.endswith(".ipynb"):
        _refuse_cell(name)


class _CellInText(SphinxDirective):
    """The directive ``code-cell`` on any other page."""

    has_content = True
    optional_arguments = 1
    option_spec = DummyOptionSpec()

    def run(self) -> NoReturn:
        _refuse_cell(str(self.env.doc2path(self.env.docname, base=False)))


def _refuse_cell(name: str) -> NoReturn:
    raise SystemExit(f"Error: {name} has a code cell, and only notebooks run. Save it as .ipynb.")
