"""Source and Binder links appear when the repository has an address, and only then."""

import re

import pytest
import yaml

from switchlib._toolbox.book.build import build_book
from switchlib._toolbox.book.sources import link_options

ADDRESS = "https://github.com/OWNER/NAME"


@pytest.fixture(autouse=True)
def outside_a_workflow(monkeypatch):
    monkeypatch.delenv("SWITCHLIB_REPOSITORY", raising=False)


def test_the_pages_link_to_the_configured_repository_and_to_no_other(book, write_notebook):
    def links_with(address):
        settings = yaml.safe_load((book / "_config.yml").read_text())
        settings["repository"] = {"url": address}
        (book / "_config.yml").write_text(yaml.safe_dump(settings))
        html = build_book(book).parent
        pages = (html / "book/index.html", html / "book/figures/a.html")
        pattern = r'(?:href|src)="(https?://[^"]*(?:github|binder)[^"]*)"'
        return [set(re.findall(pattern, page.read_text(encoding="utf-8"))) for page in pages]

    write_notebook(book / "book/figures/a.ipynb", "x = 1")
    assert links_with("") == [set(), set()]
    chapter, notebook = links_with(f"{ADDRESS}.git")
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
def test_an_address_that_would_give_dead_links_is_refused(repository):
    with pytest.raises(ValueError, match=r"_config\.yml"):
        link_options({"repository": repository})
