"""The book's own Sphinx directives, ``sliders`` and ``verdict``."""

from sphinx.application import Sphinx

from ._sliders import Sliders, add_script
from ._verdict import Verdict


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("sliders", Sliders)
    app.add_directive("verdict", Verdict)
    app.connect("html-page-context", add_script)
    return {"parallel_read_safe": True}
