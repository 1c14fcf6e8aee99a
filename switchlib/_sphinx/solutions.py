"""Run the code in the solutions of exercises, and show what it prints.

A solution is plain Markdown between ``<details><summary>Solution</summary>`` and ``</details>``,
so it is folded in Jupyter as well as in the book. Its code is no cell of the notebook: it runs
here, from the book's top folder, and so costs a sweep nothing and ignores a run's parameters.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from typing import Any

from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from sphinx.application import Sphinx
from sphinx.util import logging

from switchlib.lna import AccuracyWarning

_OPENING = "<summary>Solution</summary>"
_CLOSING = "</details>"
_LOGGER = logging.getLogger(__name__)


def run_solutions(app: Sphinx, page: nodes.document) -> None:
    """Put each block's output after it. The blocks of one solution share their variables."""
    openings = [raw for raw in page.findall(nodes.raw) if _OPENING in raw.astext()]
    for opening in openings:
        variables: dict[str, Any] = {}
        for block in _python_blocks(opening):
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
    """The blocks of Python between the opening of a solution and its end."""
    position = opening.parent.index(opening)
    following = opening.parent[position + 1 :]  # a copy, which the inserted outputs leave alone
    for node in following:
        if isinstance(node, nodes.raw) and _CLOSING in node.astext():
            return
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
