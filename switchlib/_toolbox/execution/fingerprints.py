"""Whether two runs had the same software."""

import sys
from collections.abc import Mapping
from pathlib import Path

from switchlib.runs._provenance import digest, versions


def differences(theirs: Mapping[str, str], ours: Mapping[str, str], where: str) -> str:
    """List the `versions` that differ, as in ``numpy 2.0.0 (2.1.0 here)``."""
    return ", ".join(
        f"{name} {theirs.get(name)} ({version} {where})"
        for name, version in ours.items()
        if theirs.get(name) != version
    )


def environment_digest() -> str:
    """A fingerprint of the library and of every package installed beside it."""
    # Each package has a folder NAME-VERSION.dist-info.
    installed = {found.name for folder in sys.path for found in Path(folder).glob("*.dist-info")}
    return digest([versions(), sorted(installed)])
