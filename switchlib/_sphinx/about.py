"""What the pages say of switchlib itself, as substitutions such as ``{{ version }}``.

Each is read from the files that came with the library, and not from the book's folder. So a copy of
the book, which lacks those files, still describes the version that built it.
"""

import yaml
from sphinx.application import Sphinx
from sphinx.config import Config

from switchlib import __version__
from switchlib.runs._provenance import SHIPPED

_REFERENCE = """\
{author} ({year}), *{title}*, version {version}.

```bibtex
@misc{{switchlib,
  author = {{{{{author}}}}},
  title = {{{title}}},
  note = {{Version {version}}},
  year = {{{year}}},
}}
```"""


def add_facts(app: Sphinx, config: Config) -> None:
    """Add the substitutions, unless the book's own settings have taken their names."""
    citation = yaml.safe_load((SHIPPED / "CITATION.cff").read_bytes())
    [author] = citation["authors"]
    reference = _REFERENCE.format(
        author=author["name"].capitalize(),
        title=citation["title"],
        version=__version__,
        year=citation["date-released"].year,
    )
    facts = {
        "version": __version__,
        "reference": reference,
        "changelog": (SHIPPED / "CHANGELOG.md").read_text(encoding="utf-8"),
        "licence": (SHIPPED / "LICENSE").read_text(encoding="utf-8"),
    }
    config.myst_substitutions = facts | config.myst_substitutions
