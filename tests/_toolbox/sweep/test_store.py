"""The sweep's folder. Kernels are replaced here by a function that records twice its x."""

import csv
import errno
import json
import os
import shutil
import subprocess
import sys
from copy import deepcopy
from html.parser import HTMLParser
from pathlib import Path

import pytest
from click.testing import CliRunner
from filelock import FileLock
from nbformat.v4 import new_output

import switchlib
from switchlib.__main__ import main
from switchlib._saving import read_tree
from switchlib._toolbox.execution import jobs as _execution
from switchlib._toolbox.sweep import plan as _plan
from switchlib.runs._provenance import library_digest, versions

PARAMETERS = "x: float = 1.0\nlabel: str = ''\nseed: int = 1"
# Written out in full: a release that cannot resume this folder has broken users' folders.
FORMAT_1 = {
    "id": "5cbf29509defc0d58c1f710bbd8da371ba50ab3207d14233ae81b0c8e3e876fe",
    "notebook": "a.ipynb",
    "given": {"x": 3.0},
    "sweep_seed": 1,
    "parameters": {"x": 3.0, "label": "", "seed": 1001661744},
    "inputs": {},
    "version": "v0123456789a",
    "code": "0" * 64,
    "versions": {"switchlib": "0.1.0"},
    "status": "ok",
    "reason": "",
    "results": {"twice": 6.0},
    "seconds": 1.5,
    "finished": "2026-01-01T00:00:00.000000+00:00",
    "files": {"a.ipynb": "44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a"},
}


@pytest.fixture(autouse=True)
def executed(tmp_path, monkeypatch, write_notebook):
    monkeypatch.chdir(tmp_path)
    write_notebook(Path("a.ipynb"), "x", parameters=PARAMETERS)
    seen = []

    def execute(job, parcels, threads, cancelled):
        seen.append(x := job.parameters.get("x", 1.0))
        results = {"twice": 2 * x}
        if label := job.parameters.get("label"):
            results |= {label: 1, "status": label}
        notebook = deepcopy(job.notebook)
        record = new_output("display_data", metadata={"switchlib": {"results": results}})
        notebook.cells[-1].outputs = [record]
        return _execution.Outcome(notebook, [], {}, 1.0, versions())

    monkeypatch.setattr(_execution, "execute", execute)
    return seen


def sweep(*arguments):
    return CliRunner().invoke(
        main, ["sweep", "a.ipynb", "--out", "out", *arguments], catch_exceptions=False
    )


def rows():
    with Path("out/results.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_format_1_is_what_is_written():
    sweep("--set", "x=3")
    run = f"runs/{FORMAT_1['id'][:12]}"
    files = read_tree(Path("out"), skip=lambda path: path.name == ".lock")
    top = {"sweep.json", "results.csv", "index.html"}
    assert files.keys() == top | {f"{run}/_run.json", f"{run}/a.ipynb"}
    manifest, entry = json.loads(files["sweep.json"]), json.loads(files[f"{run}/_run.json"])
    assert manifest["format"] == 1
    assert manifest["written"].keys() == {"results.csv", "index.html"}
    assert {k: type(v) for k, v in entry.items()} == {k: type(v) for k, v in FORMAT_1.items()}
    assert entry["parameters"] == FORMAT_1["parameters"]
    assert ",".join(rows()[0]) == "run,x,label,seed,status,twice,reason,seconds,version,inputs"


def test_a_format_1_folder_is_resumed(executed):
    Path("out/runs/any").mkdir(parents=True)
    Path("out/sweep.json").write_text('{"format": 1, "written": {}}')
    Path("out/runs/any/_run.json").write_text(json.dumps(FORMAT_1))
    Path("out/runs/any/a.ipynb").write_text("{}")
    result = sweep("--vary", "x=3,4", "--if-changed", "keep")
    assert executed == [4]
    assert [row["twice"] for row in rows()] == ["6.0", "8.0"]
    assert "mix different versions" in result.output
    assert "mix different versions" in Path("out/index.html").read_text()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sweep.json", '{"format": 2}', "newer switchlib"),
        ("sweep.json", '{"mine": 1}', "not a sweep's"),
        ("sweep.json", "", "damaged"),
        ("results.csv", "mine", "not a sweep's"),
        ("index.html", "mine", "not a sweep's"),
    ],
)
def test_a_folder_that_is_not_ours_to_change_is_refused_untouched(name, text, message):
    Path("out").mkdir()
    Path("out", name).write_text(text)
    result = sweep()
    assert result.exit_code == 1
    assert message in result.output
    assert list(Path("out").iterdir()) == [Path("out", name)]
    assert Path("out", name).read_text() == text


def test_users_edits_and_files_are_kept(executed):
    sweep("--vary", "x=1,2")
    damaged = Path("out", rows()[0]["run"])
    (damaged / "a.ipynb").rename(damaged / "mine.ipynb")
    Path("out/results.csv").write_text("my notes")
    result = sweep("--vary", "x=1,2")
    assert executed[2:] == [1]
    assert (damaged / "mine.ipynb").exists()
    assert "results-edited.csv" in result.output
    assert Path("out/results-edited.csv").read_text() == "my notes"
    assert len(rows()) == 2


@pytest.mark.parametrize("changed", ["notebook", "library"])
def test_versions_are_not_mixed_silently(executed, write_notebook, monkeypatch, changed):
    sweep("--set", "x=1")
    before = read_tree(Path("out"))
    if changed == "notebook":
        write_notebook(Path("a.ipynb"), "x + 1", parameters=PARAMETERS)
    else:
        monkeypatch.setattr(_plan, "library_digest", lambda: "another")
    result = sweep("--vary", "x=1,2")
    assert (result.exit_code, read_tree(Path("out"))) == (1, before)
    assert "another version" in result.output

    sweep("--vary", "x=1,2", "--if-changed", "rerun")
    assert sorted(executed) == [1, 1, 2]
    assert len(rows()) == 2
    assert len({row["version"] for row in rows()}) == 1
    assert "0 to run" in sweep("--vary", "x=1,2").output


@pytest.mark.parametrize("choice", ["stop", "rerun", "keep"])
def test_another_notebook_is_kept_out_but_a_new_name_is_not(executed, write_notebook, choice):
    sweep("--set", "x=1")
    before = read_tree(Path("out"))
    write_notebook(Path("b.ipynb"), "-x", parameters=PARAMETERS)
    Path("a.ipynb").rename("renamed.ipynb")
    flags = f"--set x=1 --out out --if-changed {choice}"

    result = CliRunner().invoke(main, f"sweep b.ipynb {flags}")

    assert (result.exit_code, read_tree(Path("out"))) == (1, before)
    assert "holds results of another notebook, a.ipynb" in result.output
    assert "1 already done" in CliRunner().invoke(main, f"sweep renamed.ipynb {flags}").output


def test_the_librarys_fingerprint_follows_its_source_and_not_its_place():
    copy = shutil.copytree(Path(switchlib.__file__).parent, Path("switchlib"))
    code = """
from switchlib.runs._provenance import library_digest
print(library_digest())
with open("switchlib/ssa/__init__.py", "a") as file:
    file.write("x = 1")
print(library_digest())
"""
    same, edited = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert (copy / "ssa/__init__.py").read_text().endswith("x = 1")
    assert same == library_digest() != edited


def test_a_second_sweep_is_kept_out(executed):
    Path("out").mkdir()
    with FileLock("out/.lock"):
        assert "Another sweep is running" in sweep().output
    assert executed == []


@pytest.mark.parametrize("writes", range(8))
def test_a_full_disk_leaves_whole_runs_and_can_be_resumed(monkeypatch, executed, writes):
    left = iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left" in sweep("--vary", "x=1,2").output
    saved = list(Path("out").glob("runs/*"))
    assert all(read_tree(run).keys() == {"_run.json", "a.ipynb"} for run in saved)

    monkeypatch.setattr("switchlib._toolbox.sweep.charts.charts", lambda points: [])
    assert f"{2 - len(saved)} to run" in sweep("--vary", "x=1,2").output
    assert [row["twice"] for row in rows()] == ["2.0", "4.0"]
    assert not list(Path("out").glob("*edited*"))


@pytest.mark.parametrize("edited", [False, True])
def test_a_table_that_a_spreadsheet_has_locked_loses_nothing(monkeypatch, executed, edited):
    def refusing(move):
        def unless_locked(*paths):
            if Path("out/results.csv") in map(Path, paths):
                raise PermissionError(errno.EACCES, "It is being used by another process")
            return move(*paths)

        return unless_locked

    sweep("--set", "x=1")
    if edited:
        Path("out/results.csv").write_text("my notes")
    before = Path("out/results.csv").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refusing(os.replace))
        patch.setattr(os, "rename", refusing(os.rename))
        result = sweep("--vary", "x=1,2,3")

    assert result.exit_code == 0
    assert "see results-new.csv" in result.output
    assert Path("out/results.csv").read_bytes() == before
    assert "3 of 3 runs" in Path("out/index.html").read_text("utf-8")
    stand_in = Path("out/results-new.csv").read_bytes()

    assert "0 to run" in sweep("--set", "x=1").output
    assert Path("out/results.csv").read_bytes() == stand_in
    assert [path.read_bytes() for path in Path("out").glob("results-*")] == [before] * edited


def test_a_console_in_windows_1252_stops_nothing(monkeypatch):
    def execute(job, parcels, threads, cancelled):
        return _execution.Outcome.failure(job, "Ω is too small")

    monkeypatch.setattr(_execution, "execute", execute)
    arguments = ["sweep", "a.ipynb", "--vary", "label=λ,μ", "--out", "out"]
    result = CliRunner(charset="cp1252").invoke(main, arguments, catch_exceptions=False)

    assert "Failed with label=\\u03bb" in result.output
    assert [(row["label"], row["reason"]) for row in rows()] == [
        (label, "Ω is too small") for label in "λμ"
    ]


def test_users_text_stays_text():
    labels = ["=1+1", "@a;=b", "<script>$\\x{$</script>", 'é" onload="x']
    Path("runs.csv").write_text("label,x\n" + "".join(f"{label},-1\n" for label in labels), "utf-8")
    assert sweep("--table", "runs.csv").exit_code == 0

    assert {row["label"] for row in rows()} == {"'=1+1", "'@a;'=b", *labels[2:]}
    assert {(row["status"], row["x"]) for row in rows()} == {("ok", "-1.0")}
    assert {"'=1+1", "result.status"} <= rows()[0].keys()
    names, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: names.update([tag, *dict(attributes)])
    parser.handle_data = texts.append
    parser.feed(Path("out/index.html").read_text(encoding="utf-8"))
    assert names.isdisjoint({"script", "onload"})
    assert set(labels) <= set(texts)
