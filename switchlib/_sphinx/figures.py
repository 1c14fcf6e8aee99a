"""Show a notebook's figure at the top of its own page, and on other pages.

A notebook must compute before it draws, and stays in that order so that it runs in Jupyter. Its
main figure is the output of the cell tagged ``figure``, saved under the notebook's name, and the
paragraph after that cell is the caption. A notebook without the tag is left as it is.
"""

import json
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.docutils import SphinxDirective

from switchlib._toolbox.book.sources import OUTPUT, RESULTS
from switchlib._toolbox.book.written import written_in

_TAG = "figure"
_DISCUSSION = "What to see"  # the title of the section that follows the figure to the top


class FigureFrom(SphinxDirective):
    """Show a figure of the notebook that the first argument names, with its caption.

    A second argument is the name under which the figure was saved, if it is not the main one.
    """

    required_arguments = 1
    optional_arguments = 1

    def run(self) -> list[nodes.Node]:
        notebook = PurePosixPath(self.arguments[0])
        saved_as = None
        wanted = f"tagged {_TAG!r}"
        if len(self.arguments) == 2:
            saved_as = self.arguments[1]
            wanted = f"that saves {saved_as!r}"
        name, path = self.env.relfn2path(str(notebook))
        self.env.note_dependency(name)
        try:
            description, caption = _description_and_caption(Path(path), saved_as)
        except FileNotFoundError:
            raise self.error(f"There is no notebook {name}.") from None
        except (LookupError, ValueError):
            raise self.error(
                f"{name} needs one cell {wanted}, with alt text, and a caption after it."
            ) from None
        picture = notebook.parent / OUTPUT / f"{saved_as or notebook.stem}.png"
        image = nodes.image(uri=str(picture), alt=description)
        text = f"{caption} [Code and data]({notebook})."
        words, messages = self.state.inline_text(text, self.lineno)
        return [_plate(image, nodes.paragraph("", "", *words)), *messages]


def _description_and_caption(notebook: Path, saved_as: str | None) -> tuple[str, str]:
    """A figure's alt text and caption. Raises a LookupError or a ValueError if there are none."""

    def draws_it(cell: dict[str, Any]) -> bool:
        if saved_as:
            return f'"{saved_as}"' in "".join(cell["source"])
        return _TAG in cell["metadata"].get("tags", [])

    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    found = [(cell, following) for cell, following in pairwise(cells) if draws_it(cell)]
    [(drawing, text)] = found  # there must be just one
    caption, _, _ = "".join(text["source"]).partition("\n\n")
    return drawing["metadata"]["mystnb"]["image"]["alt"], caption


def _plate(picture: nodes.Node, *small_print: nodes.Node) -> nodes.container:
    return nodes.container("", picture, *small_print, classes=["plate"])


def lift_figure(app: Sphinx, page: nodes.document) -> None:
    """Move a notebook's main figure below its opening paragraph, and offer its files there."""
    cells = [cell for cell in page.findall(nodes.container) if f"tag_{_TAG}" in cell["classes"]]
    if not cells:
        return
    cell = cells[0]
    figure = cell[-1]  # a cell holds its code, and then its output if it has any
    if figure.get("nb_element") != "cell_code_output":
        return
    small_print = [_downloads(app.env)]
    caption = cell.next_node(descend=False, siblings=True)
    if isinstance(caption, nodes.paragraph):
        small_print.insert(0, _taken_out(caption))
    body = page.next_node(nodes.section)
    # The position of the opening paragraph or, if there is none, of the title.
    opening = body.first_child_matching_class(nodes.paragraph) or 0
    body.insert(opening + 1, _plate(_taken_out(figure), *small_print))
    _lift_discussion(body)


def _lift_discussion(body: nodes.section) -> None:
    """Put the section that discusses the figure before those that compute it."""
    sections = [part for part in body.children if isinstance(part, nodes.section)]
    for section in sections[1:]:
        title = section[0]
        if title.astext() == _DISCUSSION:
            body.insert(body.index(sections[0]), _taken_out(section))


def _taken_out(node: nodes.Element) -> nodes.Element:
    node.parent.remove(node)
    return node


def _downloads(env: BuildEnvironment) -> nodes.paragraph:
    """Links to each PDF and CSV that the notebook saved, named by what follows its own name."""
    page = PurePosixPath(env.docname)
    notebook = page.name
    saved = map(PurePosixPath, sorted(written_in(Path(env.srcdir, RESULTS))))
    files = [file for file in saved if file.parent == page.parent / OUTPUT]
    line = nodes.paragraph(classes=["downloads"])
    for kind, heading in [("pdf", "PDF:"), ("csv", "CSV:")]:
        line += nodes.strong(text=heading)
        for file in files:
            if not file.match(f"{notebook}*.{kind}"):
                continue
            name = file.stem.removeprefix(notebook).replace("_", " ").strip() or "figure"
            link = addnodes.download_reference(reftarget=f"{OUTPUT}/{file.name}")
            link += nodes.inline(text=name)
            line += [nodes.Text(" "), link, nodes.Text(" ")]
    return line
