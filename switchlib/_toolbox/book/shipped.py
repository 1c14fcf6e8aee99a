"""The files that came with switchlib, for a copy of the book and for the site's archive.

A checkout cannot tell its own files from those that a user has put among them. So all but the
library's modules are listed in ``shipped.txt``, and nothing is passed on for lying in a folder.
"""

from pathlib import Path

from switchlib.runs._provenance import PACKAGE, SHIPPED


def shipped_files() -> dict[str, bytes]:
    """The project's own files, by their paths in a checkout. A wheel has no tests."""
    names = Path(__file__).with_name("shipped.txt").read_text(encoding="utf-8").splitlines()
    names += [path.relative_to(PACKAGE.parent).as_posix() for path in PACKAGE.rglob("[!.]*.py")]
    files = {}
    for name in names:
        # In a wheel, all that is no part of the package lies in a folder inside it.
        top = PACKAGE.parent if name.startswith("switchlib/") else SHIPPED
        path = top / name
        if path.is_file():
            files[name] = path.read_bytes()
    return files
