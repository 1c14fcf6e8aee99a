import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from click.testing import CliRunner
from filelock import FileLock
from nbformat.v4 import new_markdown_cell

from switchlib.runs.cli import main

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
def test_the_book_shows_the_executed_notebooks(book, write_notebook, flags, events):
    source = write_notebook(book / "book/figures/sampled.ipynb", SAVE, parameters=SAMPLING)
    write_notebook(book / "book/figures/exact.ipynb", "assert 'effort' not in globals()")
    write(book / "book/index.md", "# Ω\n\n$x^2$\n\n![A figure](figures/output/sampled.png)\n")
    removed_page = write(book / "_build/html/removed.html", "")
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
    assert not removed_page.exists()
    assert source.read_bytes() == original
    assert not (source.parent / "output").exists()
    local = os.fsencode(book.parent)
    assert [file for file in html.rglob("*") if file.is_file() and local in file.read_bytes()] == []


def test_every_error_and_warning_is_reported_and_the_last_book_is_kept(book, write_notebook):
    write_notebook(book / "book/figures/fails.ipynb", "x = 0", "1 / x")
    write_notebook(book / "book/figures/warns.ipynb", "import warnings\nwarnings.warn('drift')")
    write_notebook(book / "book/figures/works.ipynb", "print(6 * 7)")
    earlier = write(book / "_build/html/index.html", "earlier")

    result = build()

    assert result.exit_code == 1
    assert "fails.ipynb: cell 4 (1 / x) raised ZeroDivisionError" in result.output
    assert "warns.ipynb: cell 3 (import warnings) gave a warning" in result.output
    assert "UserWarning: drift" in result.output
    assert "works.ipynb" not in result.output
    assert "\x1b" not in result.output
    assert "42" in (book / "_build/src/book/figures/works.ipynb").read_text()
    assert earlier.read_text() == "earlier"


def test_a_warning_in_a_page_fails_and_leftover_figures_do_not_hide_it(book, write_notebook):
    write_notebook(book / "book/figures/a.ipynb", "x = 1", new_markdown_cell("See {eq}`absent`."))
    write(book / "book/index.md", "# Book\n\n![A figure](figures/output/old.png)\n")
    write(book / "book/figures/output/old.png", "")
    write(book / "_build/src/book/figures/output/old.png", "")

    result = build()

    assert result.exit_code == 1
    assert "a.ipynb: cell 4: WARNING: equation not found: absent" in result.output
    assert "image file not readable: book/figures/output/old.png" in result.output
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


def wait_until(condition):
    for _ in range(600):
        if condition():
            return True
        time.sleep(0.1)
    return False


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stopped_build_leaves_no_kernel_and_starts_no_more(book, write_notebook, name):
    for stem in "ab":
        sleep = f"import time; open('{stem}.started', 'w').close(); time.sleep(600)"
        write_notebook(book / f"book/figures/{stem}.ipynb", sleep)
    staged = book / "_build/src/book/figures"
    with subprocess.Popen(
        [sys.executable, "-m", "switchlib", "build", "--jobs", "1"],
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, "TMPDIR": str(book.parent)},
        # A shell's background jobs inherit an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as command:
        try:
            assert wait_until((staged / "a.started").exists)
            kernels = psutil.Process(command.pid).children()
            command.send_signal(getattr(signal, name))
            _, errors = command.communicate(timeout=60)
        finally:
            command.kill()

    assert command.returncode != 0
    assert "Traceback" not in errors
    assert kernels
    assert wait_until(lambda: all(map(has_ended, kernels)))
    assert not (staged / "b.started").exists()
