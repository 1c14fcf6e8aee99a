import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from click.testing import CliRunner

from switchlib.__main__ import main
from switchlib._toolbox.commands import fit_table

OUT = Path("fits.csv")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ["cell,a,silent,broken,huge,=1+1,SEPT2,βact,batch", "x,1,0,1,1,2,3,4,1"]
    rows += ["y,3,0,1.5,900,4,5,6,1", "z,9,9,9,9,9,9,9,2"]
    Path("genes.csv").write_text("\n".join(rows), "utf-8")
    Path("model.yaml").write_text("reactions: ['-> A; k*(50-A)', 'A -> ; 1']\nparameters: {k: 1}")


def run(options=""):
    arguments = f"genes.csv --all --model model.yaml --where batch=1 --jobs 1 {options}"
    return CliRunner().invoke(main, ["fit", *arguments.split()], catch_exceptions=False)


def test_every_gene_gets_a_row_and_its_name_stays_text():
    done = run("--intervals")
    table = pd.read_csv(OUT, index_col="gene")
    assert list(table.index) == ["a", "silent", "broken", "huge", "'=1+1", "'SEPT2", "βact"]
    assert list(table.status) == ["ok", "all zeros", "unreadable", "failed", "ok", "ok", "ok"]
    fitted, means = table[table.status == "ok"], np.array([2, 3, 4, 5])
    assert list(fitted.k) == pytest.approx(means / (50 - means), rel=1e-3)  # a binomial law
    assert all((fitted.k_low < fitted.k) & (fitted.k < fitted.k_high))
    assert "line 3" in table.note["broken"]
    assert "rules out a count of 900" in table.note["huge"]
    assert "4 ok, 1 all zeros" in done.stdout


@pytest.mark.parametrize("name", ["@x", "-x", " +x", "Oct4", "MARCH1", "2310009E13", "007", "1-2"])
def test_names_that_a_spreadsheet_would_change(name):
    assert fit_table.as_text(name) == f"'{name}"


@pytest.mark.parametrize("name", ["Sox2", "MT-ND1", "MARCKS", "AC093323.1", "DECR1", "7SK"])
def test_names_that_it_would_not(name):
    assert fit_table.as_text(name) == name


@pytest.mark.parametrize("lost", [0, 1, 5, 30])
def test_a_table_cut_anywhere_is_completed_without_fitting_again(lost, monkeypatch):
    run()
    whole, fitted, real = OUT.read_bytes(), [], fit_table.fit
    OUT.write_bytes(whole[: whole.index(b"'SEPT2") - 2 - lost])
    monkeypatch.setattr(fit_table, "fit", lambda *a, **k: fitted.append(a[1][0]) or real(*a, **k))
    assert "were there already" in run().stdout
    assert OUT.read_bytes() == whole
    assert fitted == ([1, 2, 3, 4] if lost else [1, 3, 4])  # the first is the gene that fails


@pytest.mark.parametrize(
    "options", ["--capture 0.5", "--intervals", "--where batch=2", "--set omega=2"]
)
def test_other_settings_neither_reuse_nor_destroy_a_table(options):
    run()
    before = OUT.read_bytes()
    assert "Choose another --out" in run(options).stderr
    assert OUT.read_bytes() == before


@pytest.mark.parametrize("gene", ["a", "silent", "broken", "huge"])
def test_a_remark_in_the_note_is_kept(gene):
    run()
    table = pd.read_csv(OUT, dtype=str, na_filter=False, index_col="gene")
    table.loc[gene, "note"] = "dim, so count again"
    table.to_csv(OUT)
    assert run().exit_code == 0
    once = OUT.read_bytes()
    assert "dim, so count again" in pd.read_csv(OUT, index_col="gene").note[gene]
    run()
    assert OUT.read_bytes() == once


@pytest.mark.parametrize(
    "edit",
    [
        lambda lines: [*lines, "check these again"],
        lambda lines: [*lines[:2], "# the good ones end here", *lines[2:]],
        lambda lines: [lines[0], lines[1] + ",looks good", *lines[2:]],
        lambda lines: [*lines[:-1], lines[-1] + " looks good"],
        lambda lines: [line.replace(",ok,", ",ok but dim,") for line in lines],
        lambda lines: [line.replace("zeros,,", "zeros,dead,") for line in lines],
        lambda lines: [line + ",remark" for line in lines],
    ],
)
def test_a_remark_anywhere_else_is_refused(edit):
    run()
    edited = "\n".join(edit(OUT.read_text("utf-8").splitlines()))
    OUT.write_text(edited, "utf-8")
    assert "Choose another --out" in run().stderr
    assert OUT.read_text("utf-8") == edited


def test_another_file_is_not_overwritten():
    OUT.write_text("gene,notes\na,mine\n")
    assert run().exit_code == 1
    assert OUT.read_text() == "gene,notes\na,mine\n"


def test_a_second_command_on_the_same_table_is_refused(monkeypatch):
    def fit_and_intrude(*arguments, **options):
        if not refusals:
            refusals.append("")
            refusals.append(run("--out sub/../fits.csv --capture 0.5").stderr)
        return real(*arguments, **options)

    real, refusals = fit_table.fit, []
    monkeypatch.setattr(fit_table, "fit", fit_and_intrude)
    Path("sub").mkdir()
    assert "4 ok" in run().stdout
    assert "Another fit is running" in refusals[1]
    assert len(pd.read_csv(OUT)) == 7
    assert not list(Path().glob(".*"))


def test_a_table_that_a_spreadsheet_opens_meanwhile_is_complete(monkeypatch):
    def unless_open(source, target):
        if OUT.exists():
            raise PermissionError(errno.EACCES, "It is being used by another process")
        replace(source, target)

    replace = os.replace
    monkeypatch.setattr(os, "replace", unless_open)
    assert "4 ok" in run().stdout
    assert "if it is open in a spreadsheet, close it" in run().stderr
    assert len(pd.read_csv(OUT)) == 7


def has_a_finished_row():
    return OUT.exists() and b",ok," in OUT.read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="signals a group of processes")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
def test_ctrl_c_on_two_cores_keeps_the_finished_rows(stop):
    rng = np.random.default_rng(0)
    genes = pd.DataFrame(rng.poisson(20 * rng.beta(0.5, 1, (16, 200)))).add_prefix("cell")
    genes.rename(index="g{}".format).to_csv("rows.csv", index_label="gene")
    arguments = ["rows.csv", "--all", "--genes-in-rows"]
    command = [sys.executable, "-m", "switchlib", "fit", *arguments, "--jobs", "2"]
    stop = signal.Signals[stop]
    with psutil.Popen(
        command,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL),  # a runner may ignore it
    ) as process:
        while process.poll() is None and not has_a_finished_row():
            time.sleep(0.005)
        os.killpg(process.pid, stop)
        errors = process.communicate(timeout=30)[1].decode()
    assert process.returncode == 130
    assert errors.startswith("Stopped. The finished rows are in fits.csv")
    assert "Traceback" not in errors
    kept = len(pd.read_csv(OUT))
    assert 0 < kept < 16
    done = CliRunner().invoke(main, ["fit", *arguments, "--jobs", "1"], catch_exceptions=False)
    assert f"16 ok. {kept} were there already" in done.stdout
    table = pd.read_csv(OUT)
    assert list(table.gene) == [f"g{i}" for i in range(16)]
    assert list(table.burst_size) == pytest.approx(list(table.synthesis / table.off))
