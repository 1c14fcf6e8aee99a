"""What a result came from: where its input files are, and the fingerprints of files and code."""

import hashlib
import json
import platform
from importlib import metadata
from pathlib import Path

from switchlib import __version__

PACKAGE = Path(__file__).parents[1]
#: The folder of the book that came with switchlib: inside a wheel, or else the checkout.
SHIPPED = PACKAGE / "_book" if (PACKAGE / "_book").is_dir() else PACKAGE.parent
_DEPENDENCIES = ("numpy", "scipy", "numba", "sympy", "matplotlib", "pandas")


def find_input(name: str, value: str, *starts: Path) -> Path:
    """The file that a parameter names, from one of `starts`. ``book/…`` works anywhere."""
    path = Path(value).expanduser()
    for start in starts:
        folders = [start]
        if path.parts[:1] == ("book",):
            folders += [*start.resolve().parents, SHIPPED]
        for folder in folders:
            if (folder / path).is_file():
                return folder / path
    raise ValueError(f"Parameter {name!r} must name a file, and there is no {value!r}.")


def digest(content: object) -> str:
    """The SHA-256 of bytes, or of anything else as JSON."""
    if not isinstance(content, bytes):
        content = json.dumps(content, sort_keys=True, default=_describe).encode()
    return hashlib.sha256(content).hexdigest()


def _describe(value: object) -> str:
    if isinstance(value, bytes):
        return digest(value)
    return repr(value)


def library_digest() -> str:
    """A fingerprint of switchlib's source, which is the same wherever that is installed."""
    sources = {}
    for path in PACKAGE.rglob("[!.]*.py"):
        sources[path.relative_to(PACKAGE).as_posix()] = path.read_text(encoding="utf-8")
    return digest(sources)


def versions() -> dict[str, str]:
    """The versions of everything that the numbers and figures depend on."""
    ours = {"switchlib": __version__, "switchlib_source": library_digest()[:16]}
    others = {name: metadata.version(name) for name in _DEPENDENCIES}
    return ours | others | {"python": platform.python_version()}
