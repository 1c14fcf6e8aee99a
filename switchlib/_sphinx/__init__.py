"""The book's Sphinx extension: it executes the notebooks, and adds the book's directives.

Every copy of the book names this package in its _config.yml, so it cannot be renamed.

- `extension` connects all the parts to Sphinx, and is the place to start.
- `notebooks` has the notebooks executed, and leads Sphinx to their results.
- `figures` moves a notebook's figure to the top of its page, and shows it on other pages.
- `solutions` runs the code in the solutions of exercises.
- `verdict` judges the paper's claims by recorded numbers, and `sliders` makes plots with sliders.
- `about` gives pages the version, the book's reference, the changelog and the licence.
- `api_links` turns the names and the chapters' titles in docstrings into links.
- `site` adds the downloads to the finished pages, among them the source, which `archive` packs.
"""

from switchlib._sphinx.extension import setup

__all__ = ["setup"]
