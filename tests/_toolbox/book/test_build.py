import os
import shutil
import subprocess
import sys
from copy import deepcopy

import pytest
import yaml
from click.testing import CliRunner
from filelock import FileLock
from nbformat.v4 import new_markdown_cell, new_output

from switchlib.__main__ import main
from switchlib._saving import read_tree
from switchlib._toolbox.book import build as _build
from switchlib._toolbox.book.results import update_results
from switchlib._toolbox.book.sources import notebooks_in
from switchlib._toolbox.execution import jobs as _execution
from switchlib._toolbox.execution.jobs import Outcome
from switchlib.runs import _provenance as _files
from switchlib.runs._provenance import digest, versions

SAMPLING = 'output_dir: str = "elsewhere"\neffort: float = 1.0  # 1 = full sampling'
SAVE = """
from pathlib import Path
from PIL import Image
Path(output_dir).mkdir(exist_ok=True)
Image.new("RGB", (8, 8)).save(f"{output_dir}/sampled.png")
print("events:", round(1000 * effort))
"""


def build(*flags):
    return CliRunner().invoke(main, ["build", *flags], catch_exceptions=False)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(("flags", "events"), [((), 1000), (("--quick",), 100)])
def test_the_book_shows_the_executed_notebooks(
    book, write_notebook, repository_links, flags, events
):
    source = write_notebook(book / "book/figures/sampled.ipynb", SAVE, parameters=SAMPLING)
    write_notebook(book / "book/figures/exact.ipynb", "assert 'effort' not in globals()")
    write(book / "book/index.md", "# Ω\n\n$x^2$\n\n![A figure](figures/output/sampled.png)\n")
    original = source.read_bytes()

    result = build(*flags)

    assert result.exit_code == 0, result.output
    html = book / "_build/html"
    assert "book/index.html" in (html / "index.html").read_text()
    page = (html / "book/figures/sampled.html").read_text(encoding="utf-8")
    assert f"events: {events}\n" in page
    assert "# Parameters" not in page
    assert ("Quick build" in page) == bool(flags)
    assert (html / "_images/sampled.png").exists()
    assert (html / "_static/mathjax/tex-chtml.js").exists()
    assert not repository_links("book/index.html") | repository_links("book/figures/sampled.html")
    assert source.read_bytes() == original
    assert not (source.parent / "output").exists()
    local = os.fsencode(book.parent)
    assert [file for file in html.rglob("*") if file.is_file() and local in file.read_bytes()] == []


def jupyter_book():
    command = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build", "."]
    return subprocess.run(command, capture_output=True, encoding="utf-8")


def test_jupyter_book_alone_executes_caches_and_fails(book, write_notebook, tmp_path):
    count = f"open({str(tmp_path / 'count')!r}, 'a').write('x')"
    table = "Path(output_dir, 'a.csv').write_text(f'cell{6 * 7}')"
    source = write_notebook(book / "book/figures/a.ipynb", SAVE, count, table, parameters=SAMPLING)
    page = "# Book\n\n![A figure](figures/output/sampled.png) [Data](figures/output/a.csv)\n\n"
    write(book / "book/index.md", page + "```{csv-table}\n:file: figures/output/a.csv\n```\n")
    write(book / "book/figures/output/a.csv", "left by a run in Jupyter")
    write(book / ".hidden/README.md", "# No page")
    sources, html = read_tree(book / "book"), book / "_build/html"

    result = jupyter_book()

    assert (result.returncode, "WARNING" in result.stderr) == (0, False), result.stderr
    assert read_tree(book / "book") == sources
    assert (html / "_images/sampled.png").exists()
    assert [path.read_text() for path in html.glob("_downloads/*/a.csv")] == ["cell42"]
    assert "cell42" in (html / "book/index.html").read_text("utf-8")
    for shown in ("book/figures/a.html", "_sources/book/figures/a.ipynb"):
        assert "events: 1000" in (html / shown).read_text("utf-8")

    write_notebook(source.with_name("b.ipynb"), "1 / 0")
    result = jupyter_book()

    assert result.returncode == 1
    assert "b.ipynb: cell 3 (1 / 0) raised ZeroDivisionError" in result.stderr
    assert (tmp_path / "count").read_text() == "x"


def test_every_error_and_warning_is_reported_and_the_last_book_is_kept(book, write_notebook):
    write_notebook(book / "book/figures/fails.ipynb", "x = 0", "y = 1\n1 / x")
    write_notebook(
        book / "book/figures/warns.ipynb",
        "import warnings\nwarnings.warn('drift')",
        "warnings.warn('quoted: AccuracyWarning: poor')",
        "class AccuracyWarning(UserWarning): pass",
        "warnings.warn('poor', AccuracyWarning)\nwarnings.warn('and another class')",
        "import sys\nwarnings.warn('poorer', AccuracyWarning)\nprint('and text', file=sys.stderr)",
    )
    theory = "import switchlib as sw\nsw.lna.stationary(sw.paper.linear(omega=2));"
    write_notebook(book / "book/figures/works.ipynb", "print(6 * 7)", theory)
    earlier = write(book / "_build/html/index.html", "earlier")

    result = build()

    assert result.exit_code == 1
    assert "fails.ipynb: cell 4 (1 / x) raised ZeroDivisionError" in result.output
    assert "warns.ipynb: cell 3 gave a warning:\nUserWarning: drift\n" in result.output
    assert all(f"warns.ipynb: cell {number} gave" in result.output for number in (4, 6, 7))
    assert "works.ipynb" not in result.output
    assert "\x1b" not in result.output
    shown = (book / "_build/src/book/figures/works.ipynb").read_text()
    assert "42" in shown and "AccuracyWarning" in shown
    assert earlier.read_text() == "earlier"


def test_a_warning_in_a_page_fails_and_leftover_figures_do_not_hide_it(book, write_notebook):
    write_notebook(book / "book/figures/a.ipynb", "x = 1", new_markdown_cell("See {eq}`absent`."))
    write(book / "book/index.md", "# Book\n\n![A figure](figures/output/old.png)\n")
    write(book / "book/figures/output/old.png", "")
    write(book / "_build/src/book/figures/output/old.png", "")

    result = build()

    assert result.exit_code == 1
    assert "a.ipynb: cell 4: WARNING: equation not found: absent" in result.output
    assert (
        "image file not readable: not-saved-by-a-notebook/book/figures/output/old.png"
        in result.output
    )
    assert "_build" not in result.output
    assert not (book / "_build/html").exists()


def test_the_wrong_folder_is_refused_untouched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = build()
    assert result.exit_code == 1
    assert "has no _config.yml, _toc.yml, book" in result.output
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["_config.yml", "_toc.yml"])
@pytest.mark.parametrize("text", ["title: [", ""])
def test_damaged_settings_are_named(book, name, text):
    write(book / name, text)
    result = build()
    assert result.exit_code == 1
    assert name in result.output


def test_a_second_build_leaves_the_first_alone(book):
    in_use = write(book / "_build/src/book/index.md", "in use")
    with FileLock(book / "_build/.lock"):
        result = build()
    assert result.exit_code == 1
    assert "Another build is running" in result.output
    assert in_use.read_text() == "in use"


def test_a_rebuild_runs_only_what_changed_and_shows_nothing_stale(
    book, write_notebook, monkeypatch
):
    def execute(job, parcels, threads, cancelled):
        """Stand in for a kernel: show and save the last cell, the effort and the model."""
        notebook = deepcopy(job.notebook)
        ran.append(code := notebook.cells[-1].source)
        text = f"{code}:{job.parameters.get('effort')}:{model.read_text()}"
        notebook.cells[-1].outputs = [new_output("stream", text=text)]
        files = {f"output/{code}.txt": text.encode()}
        return Outcome(notebook, [], files, 0, versions(), {"m.yaml": digest(model.read_bytes())})

    def render(root, draft, quick):
        ran.append("pages")
        shutil.copytree(root / "book", draft)
        return shutil.copytree(root / "_build/src/book", draft, dirs_exist_ok=True)

    def rebuild(*flags):
        ran.clear()
        assert build(*flags).exit_code == 0
        return sorted(ran), "".join(map(bytes.decode, read_tree(book / "_build/html").values()))

    ran = []
    monkeypatch.setattr(_execution, "execute", execute)
    monkeypatch.setattr(_build, "_render", render)
    write(book / "_toc.yml", "format: jb-book\nroot: book/index\nchapters:\n- glob: book/*\n")
    model = write(book / "book/m.yaml", "k1")
    first = write_notebook(book / "book/first.ipynb", "aa", parameters=SAMPLING)
    second = write_notebook(book / "book/second.ipynb", "bb")
    assert rebuild()[0] == ["aa", "bb", "pages"]
    assert rebuild()[0] == []

    write_notebook(first, new_markdown_cell("New words"), "aa", parameters=SAMPLING)
    done, shown = rebuild()
    assert (done, "New words" in shown, "aa:None:k1" in shown) == (["pages"], True, True)

    assert "aa:0.1:k1" in rebuild("--quick")[1]
    done, shown = rebuild()
    assert (done, "aa:0.1" in shown) == (["pages"], False)

    write_notebook(second, "cc")
    done, shown = rebuild()
    assert (done, "bb:None" in shown) == (["cc", "pages"], False)

    model.write_text("k2")
    done, shown = rebuild()
    assert (done, "k1" in shown) == (["aa", "cc", "pages"], False)

    write(book / "book/unread.csv", "1")
    assert rebuild()[0] == ["pages"]
    write(book / "_config.yml", "repository: {url: https://github.com/OWNER/NAME}")
    assert rebuild()[0] == ["pages"]

    second.rename(second.with_name("third.ipynb")).with_name("first.ipynb").unlink()
    assert "aa:None" not in rebuild()[1]
    assert [path.name for path in book.glob("_build/html/*.ipynb")] == ["third.ipynb"]

    (book / "_build/html/index.md").unlink()
    assert rebuild()[0] == ["pages"]
    (entry,) = book.glob("_build/cache/results/*")
    entry.write_bytes(entry.read_bytes().replace(b"cc:None", b"dd:None"))
    assert rebuild()[0] == ["cc"]
    assert rebuild("--force")[0] == ["cc", "pages"]
    monkeypatch.setattr(_files, "library_digest", lambda: "another")
    assert rebuild()[0] == ["cc", "pages"]


def test_a_build_deletes_only_what_a_build_wrote(book, write_notebook):
    write_notebook(book / "book/figures/a.ipynb", "1")
    draft = write(book / "book/figures/draft.md", "# Draft")
    assert jupyter_book().returncode == 0
    assert (book / "_build/html/book/figures/draft.html").exists()
    names = [
        "html/CNAME",
        "html/.git/HEAD",
        "html/book/talk.pdf",
        "src/notes",
        "cache/results/mine",
    ]
    mine = [write(book / "_build" / name, "mine") for name in (*names, "draft/paper.tex")]
    draft.unlink()

    assert build("--force").exit_code == 0

    assert [path.read_text() for path in mine] == ["mine"] * len(mine)
    assert list(book.glob("_build/html/**/draft*")) == []


@pytest.mark.parametrize("only_listed", [True, False])
def test_only_the_notebooks_in_the_book_are_executed(book, write_notebook, only_listed):
    excluded = ["book/figures/old*", "book/attic"]
    settings = {"only_build_toc_files": only_listed, "exclude_patterns": excluded}
    write(book / "_config.yml", yaml.safe_dump(settings))
    chapters = "- file: book/b.ipynb\n- file: book/c\n- glob: book/figures/*"
    write(book / "_toc.yml", f"format: jb-book\nroot: book/index\nchapters:\n{chapters}")
    listed = ["book/b.ipynb", "book/c.ipynb", "book/figures/a.ipynb"]
    others = ["Untitled", "figures/old1", "attic/a", "output/out", ".ipynb_checkpoints/b"]
    for name in (*listed, *(f"book/{name}.ipynb" for name in others)):
        write(book / name, "not even a notebook")

    assert notebooks_in(book) == ["book/Untitled.ipynb"] * (not only_listed) + listed


JUPYTEXT = """---
jupytext: {text_representation: {extension: .md, format_name: myst}}
kernelspec: {name: python3, display_name: Python, language: python}
---
"""


@pytest.mark.parametrize("heading", ["", JUPYTEXT])
def test_a_code_cell_in_markdown_is_refused(book, heading):
    cell = "```{code-cell} python\n:tags: [hide-input]\nprint(42)\n```\n"
    write(book / "book/figures/a.md", f"{heading}# A page\n\n{cell}")
    write(book / "book/Untitled.ipynb", "broken, and no part of the book")

    result = build()

    assert result.exit_code == 1
    assert "book/figures/a.md has a code cell" in result.output
    assert "Save it as .ipynb" in result.output


def test_a_notebook_that_reads_anothers_file_fails_the_build(book, write_notebook):
    table = write(book / "book/table.csv", "old")
    write_notebook(book / "book/figures/writer.ipynb", "open('../table.csv', 'w').write('new')")
    write_notebook(book / "book/figures/reader.ipynb", "print(open('../table.csv').read())")

    with pytest.raises(ValueError, match=r"reader.ipynb reads book/table.csv .*/writer.ipynb wr"):
        update_results(book)

    assert table.read_text() == "old"
    table.write_text("new")
    assert b"new\\n" in update_results(book)["book/figures/reader.ipynb"]


@pytest.mark.parametrize(
    ("reader", "is_crossed"),
    [("glob.glob('**/*.csv', recursive=True)", True), ("os.system('echo')", False)],
)
def test_so_does_one_that_would_have_listed_it(book, write_notebook, reader, is_crossed):
    writer = "import os; os.makedirs('new/er'); open('new/er/a.csv', 'w')"
    write_notebook(book / "book/figures/writer.ipynb", writer)
    write_notebook(book / "book/figures/reader.ipynb", f"import glob, os; {reader}")
    if is_crossed:
        with pytest.raises(ValueError, match=r"reader\.ipynb reads book/figures/new/er/a\.csv"):
            update_results(book)
    else:
        assert "book/figures/new/er/a.csv" in update_results(book)


def test_a_page_follows_a_file_that_it_includes(book):
    write(book / "book/index.md", "# Book\n\n```{include} ../words.txt\n```\n")
    write(book / "book/figures/a.md", "# A page")
    for text in ("Earlier words", "Later words"):
        write(book / "words.txt", text)
        assert build().exit_code == 0
        assert text in (book / "_build/html/book/index.html").read_text("utf-8")


def test_a_file_outside_the_book_is_read_and_watched(book, write_notebook):
    write_notebook(book / "book/figures/a.ipynb", "print(open('../../../data.txt').read() * 2)")
    for text in ("first", "second"):
        write(book.parent / "data.txt", text)
        assert 2 * text in update_results(book)["book/figures/a.ipynb"].decode()


def test_init_copies_the_book_and_overwrites_nothing(tmp_path):
    command = ["init", str(tmp_path / "my book")]
    assert CliRunner().invoke(main, command).exit_code == 0
    assert (tmp_path / "my book/book/figures/fig07_dimer.ipynb").exists()
    mine = write(tmp_path / "my book/_toc.yml", "mine")
    assert "already exists" in CliRunner().invoke(main, command).output
    assert mine.read_text() == "mine"
