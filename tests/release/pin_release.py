"""Keep files that a release writes, for the tests in this folder.

Run it once, with that release's library and never with a later one:

    PYTHONPATH=CHECKOUT python tests/release/pin_release.py COMMIT

It fills the folder COMMIT beside it, and replaces no file. The stored work is in archives, so that
no editor, formatter or line-end setting can change a byte.
"""

import json
import pickle
import runpy
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import nbformat
import numpy as np
from nbformat.v4 import new_code_cell, new_notebook

HERE = Path(__file__).parent
RECIPES = runpy.run_path(str(HERE / "recipes.py"))
results, answers = RECIPES["results"], RECIPES["answers"]


def write_pickles(path):
    stored = {name: pickle.dumps(result) for name, result in results().items()}
    expected = {name: answers(pickle.loads(data)) for name, data in stored.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("answers.json", json.dumps(expected))
        for name, data in stored.items():
            archive.writestr(f"{name}.pickle", data)


def write_sweep(path):
    with tempfile.TemporaryDirectory() as folder:
        shutil.unpack_archive(HERE / "c0c44b4" / "sweep.zip", folder)
        shutil.rmtree(Path(folder, "swept"))
        command(folder, "sweep decay.ipynb --vary rate=1,2,-1 --out swept")
        shutil.make_archive(path.with_suffix(""), "zip", folder)


def write_neighbours(path):
    """A sweep of a notebook that reads a module, a folder, and a file in the folder above."""
    code = """
from pathlib import Path
from helper import FACTOR
counts = [int(file.read_text()) for file in Path("data").glob("*.txt")]
Path("total.txt").write_text(str(x * FACTOR * sum(counts) + int(Path("../base.txt").read_text())))
"""
    cells = [new_code_cell("x = 1", metadata={"tags": ["parameters"]}), new_code_cell(code)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "work/data").mkdir(parents=True)
        nbformat.write(new_notebook(cells=cells), Path(folder, "work/total.ipynb"))
        Path(folder, "work/helper.py").write_text("FACTOR = 2\n")
        Path(folder, "work/data/a.txt").write_text("3")
        Path(folder, "work/data/b.txt").write_text("4")
        Path(folder, "base.txt").write_text("100")
        command(folder, "sweep work/total.ipynb --vary x=1,2 --out swept")
        shutil.make_archive(path.with_suffix(""), "zip", folder)


def write_fits(path):
    """A table of four genes, cut off in its third row as by a crash."""
    with tempfile.TemporaryDirectory() as folder:
        rng = np.random.default_rng(0)
        counts = rng.poisson(20 * rng.beta(0.5, 1, (100, 4)))
        np.savetxt(Path(folder, "genes.csv"), counts, "%d", ",", header="a,SEPT2,c,d", comments="")
        command(folder, "fit genes.csv --all --copies 2 --jobs 1")
        whole = Path(folder, "fits.csv").read_bytes()
        Path(folder, "whole.csv").write_bytes(whole)
        Path(folder, "fits.csv").write_bytes(whole[: whole.index(b"\nc,") + 30])
        shutil.make_archive(path.with_suffix(""), "zip", folder)


def command(folder, arguments):
    subprocess.run([sys.executable, "-m", "switchlib", *arguments.split()], cwd=folder)


if __name__ == "__main__":
    writers = {
        "pickles.zip": write_pickles,
        "sweep.zip": write_sweep,
        "neighbours.zip": write_neighbours,
        "fits.zip": write_fits,
    }
    (HERE / sys.argv[1]).mkdir(exist_ok=True)
    for name, write in writers.items():
        if not (HERE / sys.argv[1] / name).exists():
            write(HERE / sys.argv[1] / name)
