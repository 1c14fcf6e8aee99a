"""The site's archive of the source publishes nothing that the site or switchlib does not."""

import io
import shutil
import subprocess
from pathlib import Path
from zipfile import ZipFile

import nbformat
import pytest
from click.testing import CliRunner
from nbformat.v4 import new_code_cell, new_output

from switchlib.__main__ import main
from switchlib._saving import write_tree
from switchlib._sphinx.archive import source_archive
from switchlib._toolbox.book import shipped
from switchlib._toolbox.book.sources import notebooks_in

ROOT = Path(__file__).parents[3]
SECRET = b"patient 17"
INDEX = b"""# Book

[Source](output/switchlib-source.zip) and [a table](data/public.csv).

```{literalinclude} data/quoted.csv
:lines: 1
```

```{only} internal
![Not for visitors](data/internal.svg)
```
"""


def unpacked(content):
    with ZipFile(io.BytesIO(content)) as zipped:
        return {n.removeprefix("switchlib-source/"): zipped.read(n) for n in zipped.namelist()}


def test_of_a_readers_book_it_holds_what_the_site_shows(book, write_notebook, tmp_path):
    private = ["data/patients.csv", "draft.md", "index.md~", "_static/.env", "output/old.csv"]
    private += ["data/internal.svg", "_static/excluded.csv"]
    settings = (book / "_config.yml").read_text()
    (book / "_config.yml").write_text(settings.replace("[_build,", "[book/_static/ex*, _build,"))
    private += ["gallery.md", "models/mrna_protein.yaml"]  # names that came with switchlib
    write_tree(book / "book", dict.fromkeys(private, SECRET))
    write_tree(tmp_path / "outside", {"notes.txt": SECRET, "notes.md": SECRET})
    (book / "book/link").symlink_to(tmp_path / "outside")
    shown = {"index.md": INDEX, "data/public.csv": b"1", "_static/mine.css": b"a {}"}
    write_tree(book / "book", shown | {"data/quoted.csv": b"heading\n" + SECRET})
    code = "len(open('../data/patients.csv').read())"
    stale = new_code_cell(code, outputs=[new_output("stream", text=SECRET.decode())])
    write_notebook(book / "book/figures/a.ipynb", stale)

    result = CliRunner().invoke(main, ["build"])

    assert result.exit_code == 0, result.output
    html = book / "_build/html"
    (file,) = html.glob("_downloads/*/switchlib-source.zip")
    files = unpacked(file.read_bytes())
    in_book = {name.removeprefix("book/"): files[name] for name in files if name[:5] == "book/"}
    assert [name for name, content in in_book.items() if SECRET in content] == []
    assert [path for path in html.rglob("*.*") if SECRET in path.read_bytes()] == []
    assert shown.items() <= in_book.items()
    assert nbformat.reads(in_book["figures/a.ipynb"], 4).cells[-1].source == code
    assert in_book.keys().isdisjoint(private)
    assert {"pyproject.toml", "_toc.yml", "switchlib/_toolbox/sweep/index.html"} <= files.keys()


def test_files_put_into_a_checkout_did_not_come_with_it(tmp_path, monkeypatch):
    write_tree(checkout := tmp_path / "checkout", shipped.shipped_files())
    added = ["book/data/patients.csv", "book/models/mine.yaml", "tests/mine.py", "switchlib/x.py~"]
    write_tree(checkout, dict.fromkeys(added, SECRET))
    monkeypatch.setattr(shipped, "SHIPPED", checkout)
    monkeypatch.setattr(shipped, "PACKAGE", checkout / "switchlib")

    files = unpacked(source_archive(checkout, notebooks_in(checkout)))
    assert CliRunner().invoke(main, ["init", str(tmp_path / "copy")]).exit_code == 0

    assert files.keys().isdisjoint(added)
    assert not (tmp_path / "copy/book/data").exists()
    assert {name for name in shipped.shipped_files() if not name.endswith(".md")} <= files.keys()
    assert all(content == (checkout / name).read_bytes() for name, content in files.items())


def test_the_list_of_shipped_files_is_up_to_date():
    """Renew it with the command on the contributing page. What a user adds to book/ is theirs."""
    if not ((ROOT / ".git").exists() and shutil.which("git")):
        pytest.skip("this is no git checkout")
    tracked = subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines()
    listed = shipped.shipped_files()
    assert [name for name in tracked if name not in listed and name[:5] != "book/"] == []
