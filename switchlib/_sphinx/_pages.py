"""What a page gains from its code: its figure at the top, and the output of its solutions.

A notebook must compute before it draws, and stays in that order so that it runs in Jupyter. Its
main figure is the output of the cell tagged ``figure``, saved under the notebook's name, and the
paragraph after that cell is the caption. A notebook without the tag is left as it is.

A solution is plain Markdown between ``<details><summary>Solution</summary>`` and ``</details>``,
so it is folded in Jupyter as well as in the book. Its code is no cell of the notebook: it runs
here, from the book's top folder, and so costs a sweep nothing and ignores a run's parameters.
"""

import io
import json
import warnings
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from itertools import pairwise, takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

from switchlib._toolbox.book.sources import OUTPUT, RESULTS
from switchlib._toolbox.book.written import written_in
from switchlib.lna import AccuracyWarning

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
        saved_as = self.arguments[1] if self.arguments[1:] else None
        name, path = self.env.relfn2path(str(notebook))
        self.env.note_dependency(name)
        try:
            description, caption = _description_and_caption(Path(path), saved_as)
        except FileNotFoundError:
            raise self.error(f"There is no notebook {name}.") from None
        except (LookupError, ValueError):
            cell = f"that saves {saved_as!r}" if saved_as else f"tagged {_TAG!r}"
            raise self.error(
                f"{name} needs one cell {cell}, with alt text, and a caption after it."
            ) from None
        picture = notebook.parent / OUTPUT / f"{saved_as or notebook.stem}.png"
        image = nodes.image(uri=str(picture), alt=description)
        text = f"{caption} [Code and data]({notebook})."
        words, messages = self.state.inline_text(text, self.lineno)
        return [_plate(image, nodes.paragraph("", "", *words)), *messages]


def _description_and_caption(notebook: Path, saved_as: str | None) -> tuple[str, str]:
    def draws_it(cell: dict[str, Any]) -> bool:
        if saved_as:
            return f'"{saved_as}"' in "".join(cell["source"])
        return _TAG in cell["metadata"].get("tags", [])

    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    [(drawing, text)] = [pair for pair in pairwise(cells) if draws_it(pair[0])]
    caption, _, _ = "".join(text["source"]).partition("\n\n")
    return drawing["metadata"]["mystnb"]["image"]["alt"], caption


def _plate(picture: nodes.Node, *small_print: nodes.Node) -> nodes.container:
    return nodes.container("", picture, *small_print, classes=["plate"])


def lift_figure(app: Sphinx, page: nodes.document) -> None:
    """Move a notebook's main figure below its opening paragraph, and offer its files there."""
    cells = [cell for cell in page.findall(nodes.container) if f"tag_{_TAG}" in cell["classes"]]
    if not cells or cells[0][-1].get("nb_element") != "cell_code_output":
        return
    cell, body = cells[0], page.next_node(nodes.section)
    small_print = [_downloads(app.env)]
    caption = cell.next_node(descend=False, siblings=True)
    if isinstance(caption, nodes.paragraph):
        small_print.insert(0, _taken_out(caption))
    question = body.first_child_matching_class(nodes.paragraph) or 0  # or else the title
    body.insert(question + 1, _plate(_taken_out(cell[-1]), *small_print))

    sections = [part for part in body.children if isinstance(part, nodes.section)]
    for section in sections[1:]:
        if section[0].astext() == _DISCUSSION:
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
        for file in (file for file in files if file.match(f"{notebook}*.{kind}")):
            name = file.stem.removeprefix(notebook).replace("_", " ").strip() or "figure"
            link = addnodes.download_reference(reftarget=f"{OUTPUT}/{file.name}")
            link += nodes.inline(text=name)
            line += [nodes.Text(" "), link, nodes.Text(" ")]
    return line


# Solutions ----------------------------------------------------------------------------------------


_OPENING, _CLOSING = "<summary>Solution</summary>", "</details>"
_LOGGER = logging.getLogger(__name__)


def run_solutions(app: Sphinx, page: nodes.document) -> None:
    """Put each block's output after it. The blocks of one solution share their variables."""
    for opening in [raw for raw in page.findall(nodes.raw) if _OPENING in raw.astext()]:
        variables: dict[str, Any] = {}
        for block in list(_python_blocks(opening)):
            try:
                with chdir(app.srcdir):
                    printed = _printed_by(block.astext(), variables)
            except Exception as error:  # the author's code may raise anything
                _LOGGER.warning(f"A solution failed: {error!r}", location=block)
                break
            if printed:
                output = nodes.literal_block(printed, printed, language="none", classes=["printed"])
                block.parent.insert(block.parent.index(block) + 1, output)


def _python_blocks(opening: nodes.raw) -> Iterator[nodes.literal_block]:
    def is_inside(node: nodes.Node) -> bool:
        return not (isinstance(node, nodes.raw) and _CLOSING in node.astext())

    following = opening.parent[opening.parent.index(opening) + 1 :]
    for node in takewhile(is_inside, following):
        if isinstance(node, nodes.literal_block) and node.get("language") == "python":
            yield node


def _printed_by(code: str, variables: dict[str, Any]) -> str:
    """Run `code`. A warning is an error, as it is in the book's notebooks."""
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        warnings.simplefilter("ignore", AccuracyWarning)
        exec(compile(code, "<solution>", "exec"), variables)
    for warning in caught:
        if issubclass(warning.category, UserWarning | RuntimeWarning):
            raise warning.category(str(warning.message))
    return printed.getvalue().rstrip()
