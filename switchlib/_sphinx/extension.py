"""Connect the book's directives, and the steps that finish a page, to Sphinx."""

from typing import Any

from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from sphinx.application import Sphinx

from switchlib._sphinx.about import add_facts
from switchlib._sphinx.api_links import link_name, link_titles
from switchlib._sphinx.figures import FigureFrom, lift_figure
from switchlib._sphinx.notebooks import show_notebooks
from switchlib._sphinx.sliders import Sliders
from switchlib._sphinx.solutions import run_solutions
from switchlib._sphinx.verdict import Verdict, VerdictTable, fill_tables

_BEFORE_COLLECTORS = 400  # Sphinx gathers a page's contents and downloads at priority 500


def setup(app: Sphinx) -> dict[str, bool]:
    """Sphinx calls this when it loads the extension."""
    show_notebooks(app)
    app.add_directive("sliders", Sliders)
    app.add_directive("verdict", Verdict)
    app.add_directive("verdict-table", VerdictTable)
    app.add_directive("figure-from", FigureFrom)
    for finish_page in (lift_figure, run_solutions, fill_tables):
        app.connect("doctree-read", finish_page, priority=_BEFORE_COLLECTORS)
    app.connect("config-inited", add_facts)
    app.connect("missing-reference", link_name)
    app.connect("doctree-resolved", link_titles)
    app.connect("html-page-context", _add_scripts)
    app.connect("html-page-context", _drop_repeated_scripts)
    return {"parallel_read_safe": True}


def _add_scripts(app: Sphinx, page: str, template: str, context: Any, tree: Any) -> None:
    """Give each of the book's scripts to the pages that need it. An index has no `tree`."""
    if page == "search":
        app.add_js_file("search.js", loading_method="defer")
    elif tree and any(node.get("sliders") for node in tree.findall(nodes.raw)):
        app.add_js_file("sliders.js", loading_method="defer")


def _drop_repeated_scripts(app: Sphinx, page: str, template: str, context: Any, tree: Any) -> None:
    """Thebe's inline script is added twice, and declaring its constants again is an error."""
    scripts = context["script_files"]
    distinct = {script.filename or script.attributes["body"]: script for script in scripts}
    scripts[:] = distinct.values()
