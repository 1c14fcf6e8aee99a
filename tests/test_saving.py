"""A file that is saved over an old one is whole, or else the old one is."""

import stat
from contextlib import contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import switchlib as sw
from switchlib.__main__ import main

resource = pytest.importorskip("resource")


@contextmanager
def full_disk():
    """No file can grow past 100 bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def save_sbml():
    pytest.importorskip("libsbml")
    sw.write_sbml(sw.paper.dimer(), "out/a.xml", x0=1)


def save_figure():
    sw.plot.save(Figure(), "a", "out", line={"x": range(100)})


def save_fit():
    Path("counts.csv").write_text("n\n0\n1\n5\n9\n2\n0\n")
    result = CliRunner().invoke(main, "fit counts.csv --free synthesis --plot out/a.png")
    if result.exit_code:
        raise ValueError(result.output)


@pytest.mark.parametrize("save", [save_sbml, save_figure, save_fit])
def test_a_full_disk_leaves_the_old_files_whole(save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save()
    before = {path: path.read_bytes() for path in Path("out").iterdir()}

    with pytest.raises((OSError, ValueError), match="too large"), full_disk():
        save()

    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_a_link_stays_a_link_and_a_private_file_private(tmp_path):
    (file := tmp_path / "file").touch(mode=0o600)
    (link := tmp_path / "a.pdf").symlink_to(file)
    sw.plot.save(Figure(), "a", tmp_path)
    assert (link.is_symlink(), file.read_bytes()[:4]) == (True, b"%PDF")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
