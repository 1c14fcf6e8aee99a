"""The files and settings of a book: its sources, and where a build puts what it makes.

`build`, which is slow to import, executes the notebooks and makes the pages. `written` keeps its
folders, and `shipped` knows the files that came with switchlib.
"""

import os
import re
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
    for section in (config, _section(config, "sphinx", "config")):
        patterns += section.get("exclude_patterns") or []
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


# Links to the repository and to Binder ------------------------------------------------------------


_REPOSITORY_VARIABLE = "SWITCHLIB_REPOSITORY"
_BINDER = {"binderhub_url": "https://mybinder.org", "notebook_interface": "jupyterlab"}


def link_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The theme's options that turn the links on, if the repository has an address.

    `settings` is the content of _config.yml, and whatever the author chose there stands.
    """
    address = _address(settings)
    # Even an empty address is set, since Jupyter Book's default is that of its own repository.
    options: dict[str, Any] = {"repository_url": address}
    if not address:
        return options
    html = _section(settings, "html")
    links = {
        "repository_branch": _section(settings, "repository").get("branch") or "main",
        "launch_buttons": _BINDER | _section(settings, "launch_buttons"),
        "use_repository_button": html.get("use_repository_button", True),
        "use_source_button": True,
    }
    chosen = _section(settings, "sphinx", "config", "html_theme_options")
    return options | {name: value for name, value in links.items() if name not in chosen}


def _address(settings: Mapping[str, Any]) -> str:
    repository = settings.get("repository") or {}
    if not isinstance(repository, dict):
        raise ValueError("In _config.yml, put the address under 'repository:', as 'url: ADDRESS'.")
    address = str(os.environ.get(_REPOSITORY_VARIABLE) or repository.get("url") or "")
    address = address.strip().rstrip("/").removesuffix(".git")
    if address and not re.fullmatch(r"https://[\w.:-]+(/[\w.-]+){2}", address):
        place = (
            _REPOSITORY_VARIABLE
            if os.environ.get(_REPOSITORY_VARIABLE)
            else "the repository's url in _config.yml"
        )
        raise ValueError(f"Write {place} as https://github.com/OWNER/NAME, or leave it empty.")
    return address


def _section(settings: Any, *keys: str) -> dict[str, Any]:
    for key in keys:
        settings = settings.get(key) or {}
    return dict(settings)
