"""Sweeps through the command, with real kernels."""

import json
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from click.testing import CliRunner

from switchlib.__main__ import main

OWN = """
import base64, io, os, time
from IPython.display import Image as Shown, display
from PIL import Image
import helper
assert not os.path.exists("answer.txt") and not hasattr(time, "seen")
time.seen = True
time.sleep(600 * (x == 9))
unclosed = open("answer.txt", "w")
unclosed.write(str(helper.FACTOR * int(open(f"data/{name}.txt").read()) / x))
Image.new("RGB", (8, 8)).save(picture := io.BytesIO(), "png")
display(Shown(picture.getvalue()))
"""


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sweep(*arguments):
    arguments = ["sweep", *map(str, arguments), "--out", "out"]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_a_figure_of_the_book():
    result = sweep("fig07", "--vary", "omega=50,-1", "--set", "effort=1/100")

    assert result.exit_code == 1
    impossible, good = pd.read_csv("out/results.csv").itertuples()
    assert (impossible.status, impossible.seconds) == ("failed", 0)
    assert "'omega' must be greater than 0" in impossible.reason
    record = json.loads(Path("out", good.run, "fig07_dimer.json").read_text())
    assert record["seed"] == good.seed
    assert record["parameters"]["omega"] == 50
    assert good.mean_exact == pytest.approx(record["results"]["mean_exact"], rel=1e-12)
    assert Path("out", good.run, "fig07_dimer.pdf").exists()
    assert 'alt="mean_exact against omega"' in Path("out/index.html").read_text()


def test_a_single_run_is_headed_by_its_values(write_notebook):
    source = write_notebook(Path("a.ipynb"), "x", parameters="x = 1")
    sweep(source, "--set", "x=50")
    assert "<h3>x=50</h3>" in Path("out/index.html").read_text()


def test_a_users_own_notebook_with_failures_resumption_and_edits(write_notebook):
    source = write_notebook(Path("my work/own.ipynb"), OWN, parameters="x = 1\nname = 'n'")
    Path("my work/helper.py").write_text("FACTOR = 2")
    Path("my work/data").mkdir()
    Path("my work/data/n.txt").write_text("3")

    assert sweep(source, "--vary", "x=0,1/2").exit_code == 1
    failed, good = pd.read_csv("out/results.csv").itertuples()
    assert "ZeroDivisionError" in failed.reason
    assert Path("out", good.run, "answer.txt").read_text() == "12.0"
    assert f'src="{good.run}/_thumbnail.png"' in Path("out/index.html").read_text()

    notebook = nbformat.read(source, 4)
    notebook.cells[0].source = "# Other words"
    nbformat.write(notebook, source)
    result = sweep(source, "--vary", "x=0.5,9", "--timeout", "2")
    assert "1 to run, 1 already done" in result.output
    assert list(pd.read_csv("out/results.csv").status) == ["failed", "ok", "timeout"]

    Path("my work/data/n.txt").write_text("4")
    assert sweep(source, "--vary", "x=0.5").exit_code == 0
    newer = pd.read_csv("out/results.csv").set_index("x").run[0.5]
    assert Path("out", newer, "answer.txt").read_text() == "16.0"
    assert Path("out", good.run, "answer.txt").read_text() == "12.0"


def test_values_take_the_types_of_their_defaults(write_notebook):
    parameters = """
import numpy as np
from pathlib import Path
rates = np.array([1, 2])
table = Path("a.csv")
ends = (0, 1)
period = 2 * np.pi
output_dir = Path("output")
"""
    code = "(output_dir / 'seen').write_text(repr([2 * rates, table.name, ends, period]))"
    source = write_notebook(Path("a.ipynb"), code, parameters=parameters)
    given = "--set rates=[3,1/2] --set period=1 --set table=2024-01 --vary ends=[2,3],4"

    assert sweep(source, *given.split()).exit_code == 1

    refused, good = pd.read_csv("out/results.csv").itertuples()
    assert Path("out", good.run, "seen").read_text() == "[array([6., 1.]), '2024-01', (2, 3), 1]"
    assert "'ends' cannot be 4, since its default is a tuple" in refused.reason
