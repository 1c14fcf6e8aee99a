"""The site's downloads: the executed notebooks, and the archive of the source."""

import json
import shutil
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.matching import get_matching_files

from switchlib._saving import write_tree
from switchlib._sphinx.archive import shown_files, source_archive
from switchlib._toolbox.book.sources import INCLUDED, OUTPUT, RESULTS
from switchlib._toolbox.book.written import note_written, write_list, written_in

ARCHIVE = f"book/{OUTPUT}/switchlib-source.zip"  # as pages link to it


def start_site(app: Sphinx) -> None:
    """Give the links to the archive a file to find. It is filled once the pages are known."""
    write_tree(Path(app.srcdir, RESULTS), {ARCHIVE: b""})
    site = Path(app.outdir)
    foreign = _files_in(site) - written_in(site)  # what the user has put there
    # Note the rest as ours, so that ``switchlib build`` may delete pages that Jupyter Book wrote.
    app.connect("build-finished", lambda app, error: note_written(site, _files_in(site) - foreign))


def finish_site(app: Sphinx, error: Exception | None) -> None:
    """Note which files the pages were made from, and fill in the downloads."""
    site = Path(app.outdir)
    results = Path(app.srcdir, RESULTS)
    included = set().union(*app.env.dependencies.values())
    write_list(Path(app.srcdir, INCLUDED), map(str, included))
    # Each page's download button gives the executed notebook, in place of its source.
    for name in written_in(results):
        download = site / "_sources" / name
        if name.endswith(".ipynb") and download.is_file():
            shutil.copyfile(results / name, download)
            # A page that is opened from a folder can load a script, but cannot fetch a file.
            text = json.dumps(download.read_text(encoding="utf-8"))
            Path(f"{download}.js").write_text(f"saveNotebook({text});", encoding="ascii")
    if linked := app.env.dlfiles.get(f"{RESULTS}/{ARCHIVE}"):
        archive = source_archive(Path(app.srcdir), shown_files(app))
        _, address = linked
        write_tree(site / "_downloads", {address: archive})
        write_tree(results, {ARCHIVE: archive})


def _files_in(folder: Path) -> set[str]:
    return set(get_matching_files(folder, exclude_patterns=[".git"]))
