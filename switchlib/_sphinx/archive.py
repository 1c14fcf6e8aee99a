"""The archive of the source that the built site offers, so that a reader needs no repository.

It is public. Of the book it holds only what came with switchlib, and what the site shows anyway.
"""

import io
from collections.abc import Collection
from pathlib import Path, PurePosixPath
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import nbformat
from sphinx.application import Sphinx
from sphinx.util.matching import get_matching_files

from switchlib._toolbox.book.shipped import shipped_files
from switchlib._toolbox.book.sources import SETTINGS, excluded_patterns

_PAGES = (".ipynb", ".md")
# The Unix modes of files, which a zip keeps in the upper 16 bits of their attributes.
_PLAIN_FILE = 0o100644 << 16
_SCRIPT = 0o100755 << 16


def shown_files(app: Sphinx) -> list[str]:
    """The files in ``book/`` that a visitor can fetch whole. A page may quote part of another."""
    site = Path(app.outdir)
    pages = [Path(app.env.doc2path(page, base=False)).as_posix() for page in app.env.found_docs]
    names = [name for name in pages if (site / "_sources" / name).is_file()]
    names += [f"book/_static/{name}" for name in get_matching_files(site / "_static")]
    for folder, files in [("_images", app.env.images), ("_downloads", app.env.dlfiles)]:
        for name, (_, address) in files.items():
            if (site / folder / address).is_file():
                names.append(Path(name).as_posix())
    in_book = [name for name in names if PurePosixPath(name).is_relative_to("book")]
    return [name for name in in_book if Path(app.srcdir, name).is_file()]


def source_archive(root: Path, shown: Collection[str]) -> bytes:
    """The library, and the book in `root`, of which the site shows the files `shown`, as a zip."""
    shipped = shipped_files()
    files = {name: data for name, data in shipped.items() if not name.startswith("book/")}
    for name in get_matching_files(root, ["book/**"], excluded_patterns(root)):
        # Beyond what the site shows, only a file that is still as it was shipped is safe to
        # publish, and no page is: one that the site leaves out may be meant as a draft.
        is_shipped = name in shipped and (root / name).read_bytes() == shipped[name]
        if is_shipped and not name.endswith(_PAGES):
            files[name] = shipped[name]
    for name in (*SETTINGS, *shown):
        files[name] = _without_outputs(root / name)

    buffer = io.BytesIO()
    with ZipFile(buffer, "w") as archive:
        for name, content in sorted(files.items()):
            entry = ZipInfo(f"switchlib-source/{name}")  # with no date, so that a rebuild is equal
            entry.external_attr = _SCRIPT if content.startswith(b"#!") else _PLAIN_FILE
            archive.writestr(entry, content, ZIP_DEFLATED)
    return buffer.getvalue()


def _without_outputs(path: Path) -> bytes:
    """A file's content. Outputs that Jupyter left in a notebook are not those that a page shows."""
    if path.suffix != ".ipynb":
        return path.read_bytes()
    notebook = nbformat.read(path, as_version=4)
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = []
            cell.execution_count = None
    return (nbformat.writes(notebook) + "\n").encode()
