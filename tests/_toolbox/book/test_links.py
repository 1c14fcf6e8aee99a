"""Source and Binder links appear when the repository has an address, and only then.

That a book without an address has none is checked where test_build.py builds one.
"""

import pytest
import yaml
from click.testing import CliRunner

from switchlib.__main__ import main
from switchlib._toolbox.book.links import link_options

ADDRESS = "https://github.com/OWNER/NAME"


def build_with(book, repository):
    settings = yaml.safe_load((book / "_config.yml").read_text())
    settings["repository"] = repository
    (book / "_config.yml").write_text(yaml.safe_dump(settings))
    return CliRunner().invoke(main, ["build"], catch_exceptions=False)


def test_the_pages_link_to_the_configured_repository_and_to_no_other(
    book, write_notebook, repository_links
):
    write_notebook(book / "book/figures/a.ipynb", "x = 1")

    assert build_with(book, {"url": f"{ADDRESS}.git"}).exit_code == 0

    chapter = repository_links("book/index.html")
    notebook = repository_links("book/figures/a.html")
    assert chapter == {ADDRESS, f"{ADDRESS}/blob/main/book/index.md?plain=1"}
    assert notebook == {
        ADDRESS,
        f"{ADDRESS}/blob/main/book/figures/a.ipynb?plain=1",
        "https://mybinder.org/v2/gh/OWNER/NAME/main?urlpath=lab/tree/book/figures/a.ipynb",
    }


def test_the_variable_gives_the_address_and_the_authors_choices_stand(monkeypatch):
    monkeypatch.setenv("SWITCHLIB_REPOSITORY", f"{ADDRESS}/")
    own = {"repository": {"url": f"{ADDRESS}2", "branch": "draft"}, "html": None}
    options = link_options(own | {"launch_buttons": {"binderhub_url": ""}})
    assert (options["repository_url"], options["repository_branch"]) == (ADDRESS, "draft")
    assert options["use_repository_button"]
    assert not options["launch_buttons"]["binderhub_url"]


@pytest.mark.parametrize(
    "repository",
    [ADDRESS, *({"url": u} for u in ("OWNER/NAME", "git@github.com:O/N.git", f"{ADDRESS}/tree/a"))],
)
def test_an_address_that_would_give_dead_links_is_refused(book, repository):
    result = build_with(book, repository)
    assert result.exit_code == 1
    assert "_config.yml" in result.output
    assert not (book / "_build").exists()
