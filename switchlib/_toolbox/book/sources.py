"""The files and settings of a book: its sources, and where a build puts what it makes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from sphinx.util.matching import get_matching_files, patmatch
from sphinx_external_toc.parsing import MalformedError, parse_toc_data

SETTINGS = ("_config.yml", "_toc.yml")
BUILD = "_build"
RESULTS = f"{BUILD}/src"  # the executed notebooks, and the files that they saved
INCLUDED = f"{BUILD}/cache/included.json"  # the files that Sphinx read for the pages
OUTPUT = "output"  # a notebook's output_dir; relative, so that no local path reaches a page

#: Set to "full" or "quick" by ``switchlib build``, to tell Sphinx that the notebooks have run.
EXECUTED_VARIABLE = "SWITCHLIB_EXECUTED"

#: Hidden files, and what a run in Jupyter left.
NOT_SOURCES = [".*", "**/.*", f"book/{OUTPUT}", f"book/**/{OUTPUT}"]


def missing_parts(root: Path) -> list[str]:
    """What the folder `root` lacks to be a book."""
    return [name for name in (*SETTINGS, "book") if not (root / name).exists()]


def excluded_patterns(root: Path) -> list[str]:
    """What Sphinx leaves out of the book in `root`."""
    config = read_settings(root / "_config.yml")
    patterns = list(NOT_SOURCES)
    for part in (config, section(config, "sphinx", "config")):
        patterns += part.get("exclude_patterns") or []
    return patterns


def notebooks_in(root: Path) -> list[str]:
    """The notebooks that are pages of the book, by their paths from `root`."""
    names = get_matching_files(root, ["book/**.ipynb"], excluded_patterns(root))
    try:
        contents = parse_toc_data(read_settings(root / "_toc.yml"))
    except MalformedError as error:
        raise ValueError(f"Correct _toc.yml: {error}") from None
    if not read_settings(root / "_config.yml").get("only_build_toc_files"):
        return sorted(names)

    def is_listed(name: str) -> bool:
        page = name.removesuffix(".ipynb")
        matched = any(patmatch(page, pattern) for pattern in contents.globs())
        return matched or page in contents or name in contents

    return sorted(filter(is_listed, names))


def read_settings(path: Path) -> dict[str, Any]:
    """The content of _config.yml or _toc.yml. A fault raises a ValueError that names the file."""
    try:
        settings = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"Correct the YAML in {path.name}: {error}") from error
    if not isinstance(settings, dict):
        raise ValueError(f"{path.name} must hold lines of the form 'key: value'.")
    return settings


def section(settings: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    """What the settings hold under these nested keys. A part that is absent counts as empty."""
    for key in keys:
        settings = settings.get(key) or {}
    return dict(settings)
