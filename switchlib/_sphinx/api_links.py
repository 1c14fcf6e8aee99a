"""Turn the names and the titles in docstrings into links.

A docstring says `Model`, or 'See the chapter "Nonlinear loss"', which also reads well in ``help``.
Sphinx's own kind of link would fail the build of a copy of the book that lacks the chapter.
"""

import re

from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.nodes import make_refnode

#: A figure, or a title in quotation marks, which Sphinx has curled by now.
_MENTION = re.compile(r"Fig\.\s+\d+|“.+?”", re.DOTALL)


def link_name(
    app: Sphinx, env: BuildEnvironment, reference: pending_xref, text: nodes.Element
) -> nodes.Element | None:
    """Look in ``switchlib`` for a name that Sphinx did not find in the docstring's own module."""
    name = f"switchlib.{reference['reftarget']}"
    found = env.domaindata["py"]["objects"].get(name)
    if reference.get("refdomain") != "py" or not found:
        return None
    return make_refnode(app.builder, reference["refdoc"], found.docname, found.node_id, text, name)


def link_titles(app: Sphinx, page: nodes.document, name: str) -> None:
    """Link each figure and each quoted title, on a page that documents modules."""
    if name not in {module.docname for module in app.env.domaindata["py"]["modules"].values()}:
        return
    pages = {title.astext(): other for other, title in app.env.titles.items()}
    for title, other in list(pages.items()):
        if figure := re.match(r"Figure (\d+):", title):
            pages[f"Fig. {figure[1]}"] = other
    for text in list(page.findall(nodes.Text)):
        pieces: list[nodes.Node] = []
        done = 0
        for mention in _MENTION.finditer(text):
            title = " ".join(mention[0].strip("“”").split())
            if title in pages:
                link = make_refnode(app.builder, name, pages[title], None, nodes.Text(title))
                pieces += [nodes.Text(text[done : mention.start()]), link]
                done = mention.end()
        if pieces:
            text.parent.replace(text, [*pieces, nodes.Text(text[done:])])
