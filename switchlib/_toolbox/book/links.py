"""The pages' links to the book's repository and to Binder."""

import os
import re
from collections.abc import Mapping
from typing import Any

from switchlib._toolbox.book.sources import section

_REPOSITORY_VARIABLE = "SWITCHLIB_REPOSITORY"  # an address in it overrides that in _config.yml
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
    html = section(settings, "html")
    links = {
        "repository_branch": section(settings, "repository").get("branch") or "main",
        "launch_buttons": _BINDER | section(settings, "launch_buttons"),
        "use_repository_button": html.get("use_repository_button", True),
        "use_source_button": True,
    }
    chosen = section(settings, "sphinx", "config", "html_theme_options")
    return options | {name: value for name, value in links.items() if name not in chosen}


def _address(settings: Mapping[str, Any]) -> str:
    repository = settings.get("repository") or {}
    if not isinstance(repository, dict):
        raise ValueError("In _config.yml, put the address under 'repository:', as 'url: ADDRESS'.")
    address = os.environ.get(_REPOSITORY_VARIABLE)
    place = _REPOSITORY_VARIABLE
    if not address:
        address = str(repository.get("url") or "")
        place = "the repository's url in _config.yml"
    address = address.strip().rstrip("/").removesuffix(".git")
    if address and not re.fullmatch(r"https://[\w.:-]+(/[\w.-]+){2}", address):
        raise ValueError(f"Write {place} as https://github.com/OWNER/NAME, or leave it empty.")
    return address
