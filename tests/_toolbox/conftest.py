import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def book(tmp_path, monkeypatch):
    """Enter a book with the real configuration. Notebooks in book/figures become its pages."""
    root = tmp_path / "my {book} Ω"
    (root / "book/_static").mkdir(parents=True)
    shutil.copy(ROOT / "book/_static/favicon.svg", root / "book/_static")
    shutil.copy(ROOT / "_config.yml", root)
    (root / "_toc.yml").write_text(
        "format: jb-book\nroot: book/index\nchapters:\n- glob: book/figures/*\n"
    )
    (root / "book/index.md").write_text("# A tiny book\n")
    (root / "book/references.bib").touch()
    monkeypatch.chdir(root)
    monkeypatch.delenv("SWITCHLIB_REPOSITORY", raising=False)  # which a workflow may have set
    return root


@pytest.fixture
def repository_links(book):
    """The links to GitHub and to Binder on a page of the built book."""

    def links(page):
        html = (book / "_build/html" / page).read_text(encoding="utf-8")
        return set(re.findall(r'(?:href|src)="(https?://[^"]*(?:github|binder)[^"]*)"', html))

    return links
