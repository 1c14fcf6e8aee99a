"""A run sees the user's files, changes none of them, and is repeated when what it read changes."""

import json
import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from switchlib.__main__ import main
from switchlib._saving import read_tree, write_tree
from switchlib._toolbox.execution import jobs as _execution
from switchlib._toolbox.execution import originals
from switchlib._toolbox.execution.jobs import Outcome

FILES = {
    "work/rep1.csv": b"1",
    "work/rep2.csv": b"2",
    "work/.hidden": b"3",
    "work/deep/er/a.txt": b"4",
    "work/helper.py": b"VALUE = 5",
    "data/b.txt": b"6",
    "lib/tools.py": b"VALUE = 7",
    "far/c.txt": b"8",
    "far/remote.py": b"VALUE = 9",
}
IMPORTS = "import ctypes, glob, os, pathlib, shutil, sqlite3, subprocess, sys\n"


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    write_tree(tmp_path, FILES)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def sweep(write_notebook):
    """Sweep work/a.ipynb, and return the first line of the report, and the rows."""

    def run(code, *flags, parameters="x = 1", out="out"):
        write_notebook(Path("work/a.ipynb"), IMPORTS + code, parameters=parameters)
        result = CliRunner().invoke(main, ["sweep", "work/a.ipynb", "--out", out, *flags])
        return result.output.partition(".")[0], list(pd.read_csv(f"{out}/results.csv").itertuples())

    return run


def start_no_more_kernels(monkeypatch):
    """For a last sweep, of which only the report matters."""
    monkeypatch.setattr(
        _execution, "execute", lambda job, *_, **__: Outcome.failure(job, "not run")
    )


def needs_access_times():
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_text("x")
        os.utime(file.name, (0, 1))
        Path(file.name).read_text()
        if sys.platform != "linux" or Path(file.name).stat().st_atime == 0:
            pytest.skip("the temporary folder keeps no access times")


LOOKS = """
sys.path.append("../lib")
import helper, tools
gene = "rep1"
seen = [
    sorted(glob.glob("rep?.csv")),
    sorted(set(os.listdir(".")) - {"__pycache__"}),
    open(f"{gene}.csv").read(),
    pathlib.Path(".hidden").read_text(),
    sorted(str(path) for path in pathlib.Path().rglob("*.txt")),
    [os.path.exists(name) for name in ("../data/b.txt", "../data/none", "none")],
    (pathlib.Path.cwd().parent / "data/b.txt").read_text(),
    (pathlib.Path.cwd().name, os.path.getmtime("rep1.csv"), os.access("rep2.csv", os.X_OK)),
    [os.path.getctime("rep1.csv"), os.path.getmtime("deep"), os.path.islink("linked")],
    [pathlib.Path("linked").resolve().name, open("linked/../a.txt").read()],
    sorted(folder for folder, _, _ in os.walk("deep")),
    [open(f"../subject{n}/x").read() for n in range(12)],
    helper.VALUE + tools.VALUE,
    subprocess.getoutput("cat rep2.csv ../far/c.txt"),
]
"""


def test_a_run_sees_what_python_sees_in_the_notebooks_folder(sweep):
    needs_access_times()
    Path("work/rep2.csv").chmod(0o755)
    Path("work/broken").symlink_to("nowhere")
    write_tree(Path(), {"store/raw/x": b"", "store/a.txt": b"stored"})
    write_tree(Path(), {f"subject{n}/x": b"%d" % n for n in range(12)})
    Path("work/linked").symlink_to("../store/raw")
    Path("work/deep/again").symlink_to("er")
    _, (row,) = sweep(LOOKS + "open('seen', 'w').write(repr(seen))")

    script = IMPORTS + LOOKS + "print(seen, end='')"
    in_place = subprocess.check_output([sys.executable, "-c", script], cwd="work", text=True)
    assert Path("out", row.run, "seen").read_text() == in_place


def test_folders_of_many_or_large_files_are_read_whole(sweep, monkeypatch):
    monkeypatch.setattr(originals, "_FOLDER_BUDGET", 150e6)
    write_tree(Path("work/many"), {f"{n}.txt": b"1" for n in range(2000)})
    Path("work/large").mkdir()
    for name in "abc":
        with Path("work/large", name).open("wb") as file:
            file.truncate(70_000_000)
    code = """
sizes = [sum(len(p.read_bytes()) for p in pathlib.Path(f).iterdir()) for f in ("many", "large")]
open("sizes", "w").write(str(sizes))
"""
    _, (row,) = sweep(code)
    assert Path("out", row.run, "sizes").read_text() == "[2000, 210000000]"


@pytest.mark.parametrize(
    ("limit", "message"),
    [((originals, "MAX_COPIED", 1e7), "more than"), ((_execution, "_MAX_RESTARTS", 0), "lacked")],
)
def test_a_file_past_a_limit_fails_only_a_run_that_wants_it(sweep, monkeypatch, limit, message):
    monkeypatch.setattr(*limit)
    Path("big.bin").write_bytes(bytes(20_000_000))
    _, (without, reading) = sweep("x and open('../big.bin')", "--vary", "x=0,1")
    assert (without.status, reading.status) == ("ok", "failed")
    assert all(words in reading.reason for words in ("big.bin", message, "absolute paths"))


def test_only_the_first_run_starts_twice(sweep, tmp_path):
    code = f"open({str(tmp_path / 'starts')!r}, 'a').write(str(x))\nopen('../data/b.txt')"
    sweep(code, "--vary", "x=1,2,3", "--jobs", "1")
    assert Path("starts").read_text() == "1123"


def test_a_start_that_lacked_a_file_leaves_nothing_wrong_behind(sweep, tmp_path):
    code = f"""
open({str(tmp_path / "early")!r}, "w").write("begun")
found = len(glob.glob("../data/*.txt"))
open({str(tmp_path / "late")!r}, "a").write(str(found))
"""
    _, (row,) = sweep(code)
    assert (row.status, Path("early").read_text(), Path("late").read_text()) == ("ok", "begun", "1")


def test_a_database_at_an_absolute_path_is_watched_and_only_read(sweep, tmp_path, monkeypatch):
    with closing(sqlite3.connect("lab.db", isolation_level=None)) as database:
        database.execute("create table cells (n)")
        code = f"""
database = sqlite3.connect("file:{tmp_path}/lab.db", uri=True)
database.execute(["select * from cells", "drop table cells"][x])
"""
        _, (reading, writing) = sweep(code, "--vary", "x=0,1")
        assert reading.status == "ok"
        assert "readonly database" in writing.reason
        database.execute("insert into cells values (1)")
    start_no_more_kernels(monkeypatch)
    assert sweep(code, "--vary", "x=0")[0] == "1 to run, 0 already done"


def test_what_a_run_writes_is_kept_and_overwrites_nothing(sweep):
    needs_access_times()
    code = """
open("rep1.csv", "w").write(f"new {x}")
open("rep2.csv", "a").write(" more")
os.rename("deep/er/a.txt", "moved.txt")
os.remove("helper.py")
os.system(f"echo shell {x} > ../data/b.txt; echo shell >> .hidden")
shutil.rmtree("../lib")
os.mkdir("etc..")
open("etc../note", "w").write("kept")
"""
    _, rows = sweep(code, "--vary", "x=1,2")

    assert {name: Path(name).read_bytes() for name in FILES} == FILES
    for row in rows:
        kept = read_tree(Path("out", row.run), lambda path: path.stem in ("_run", "a"))
        assert kept == {
            "rep1.csv": b"new %d" % row.x,
            "rep2.csv": b"2 more",
            "moved.txt": b"4",
            "etc../note": b"kept",
            "_up/data/b.txt": b"shell %d\n" % row.x,
            ".hidden": b"3shell\n",
        }


def test_a_change_by_an_absolute_path_is_stopped_and_named(sweep, tmp_path):
    code = f"""
far = pathlib.Path({str(tmp_path / "far")!r})
changes = [
    lambda: (far / "c.txt").write_text("lost"),
    lambda: open(far / "c.txt", "r+").write("lost"),
    lambda: shutil.move("rep1.csv", far / "c.txt"),
    lambda: (far / "c.txt").unlink(),
    lambda: shutil.rmtree(far),
    lambda: os.symlink(far, "link") or open("link/c.txt", "w"),
]
(far / "own").mkdir()  # as joblib does in /dev/shm
os.system(f"touch {{far}}/own/part")
shutil.rmtree(far / "own")
for change in changes:
    try:
        change()
    except OSError:
        pass
"""
    _, (row,) = sweep(code)
    assert (row.status, Path("far/c.txt").read_text()) == ("failed", "8")
    assert f"would have changed {tmp_path / 'far/c.txt'}" in row.reason
    assert "far/own" not in row.reason


def test_a_run_is_repeated_when_what_it_read_has_changed_and_only_then(
    sweep, tmp_path, monkeypatch
):
    needs_access_times()
    far = str(tmp_path / "far")
    code = f"""
sys.path.append({far!r})
reads = [
    lambda: open({far!r} + "/c.txt").read(),
    lambda: __import__("remote"),
    lambda: __import__("helper"),
    lambda: open("../data/b.txt").read(),
    lambda: glob.glob("deep/*.csv"),
    lambda: os.path.exists("flag"),
    lambda: ctypes.CDLL(None).read(ctypes.CDLL(None).open(b"rep1.csv", 0), bytes(2), 1),
    lambda: os.path.isdir("empty"),
    lambda: pathlib.Path("latest").resolve().name,
    lambda: os.access("own", os.R_OK) or open("own", "w").write("default"),
    lambda: os.system("ls"),
    lambda: (open("rep2.csv", "w").write("own"), open("rep2.csv").read()),
]
reads[x]()
"""
    edited = ["far/c.txt", "far/remote.py", "work/helper.py", "data/b.txt", "work/deep/new.csv"]
    edited += ["work/flag", "work/rep1.csv", "work/own"]
    Path("work/empty").mkdir()
    Path("work/latest").symlink_to("deep")
    subprocess.run([sys.executable, "-m", "compileall", "-q", "far", "work"], check=True)
    flags = ("--vary", "x=lin:0:11:12")
    _, before = sweep(code, *flags)
    assert [row.status for row in before] == ["ok"] * 12

    write_tree(Path(), dict.fromkeys(["work/rep2.csv", "work/unread", "far/unread"], b"other"))
    os.utime("far/c.txt")
    assert sweep(code, *flags)[0] == "1 to run, 11 already done"  # that of ls

    write_tree(Path(), dict.fromkeys(edited, b"VALUE = 10"))
    Path("work/empty").rmdir()
    Path("work/latest").unlink()
    Path("work/latest").symlink_to("deep/er")
    start_no_more_kernels(monkeypatch)
    assert sweep(code, *flags)[0] == "11 to run, 1 already done"


@pytest.mark.parametrize("out", ["work", "work/runs/first"])
def test_a_sweep_does_not_see_its_own_results(sweep, out):
    code = "open('found.csv', 'w').write(str(len(glob.glob('**/*.csv', recursive=True))))"
    write_tree(Path("work/runs"), {"mine.csv": b""})
    sweep(code, out=out)
    report, rows = sweep(code, "--vary", "x=1,2", out=out)
    assert report == "1 to run, 1 already done"
    assert [Path(out, row.run, "found.csv").read_text() for row in rows] == ["4", "4"]


def test_an_input_file_has_its_neighbours_and_an_output_is_no_input(sweep):
    code = """
beside = pathlib.Path(data_file).with_name("remote.py")
pathlib.Path(table_file).write_text(open(data_file).read() + beside.read_text())
"""
    parameters = "data_file = ''\ntable_file = 'rep1.csv'"
    _, (row,) = sweep(code, "--set", "data_file=far/c.txt", parameters=parameters)

    assert Path("out", row.run, "rep1.csv").read_text() == "8VALUE = 9"
    assert read_tree(Path("out", row.run, "inputs")) == {"data_file/c.txt": b"8"}
    inputs = json.loads(Path("out", row.run, "_run.json").read_bytes())["inputs"]
    assert inputs.keys() == {"inputs/data_file/c.txt", "../far/remote.py"}
