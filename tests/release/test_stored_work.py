"""What users stored with a release opens whole, and what they left unfinished is resumed.

Each release's folder holds files that it wrote itself. Never make them again.
"""

import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import switchlib as sw
from switchlib.__main__ import main

from . import recipes

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/pickles.zip"))


def read_tree(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def archived(release, name):
    return zipfile.Path(HERE / release / "pickles.zip", name).read_bytes()


PICKLES = [
    pytest.param(release, kind, answers, id=f"{release}-{kind}")
    for release in RELEASES
    for kind, answers in json.loads(archived(release, "answers.json")).items()
]


@pytest.mark.parametrize(("release", "kind", "answers"), PICKLES)
def test_a_pickle_gives_the_answers_that_it_gave_then(release, kind, answers):
    result = pickle.loads(archived(release, f"{kind}.pickle"))
    # An interval that was not stored is profiled now, and its ends are found to about 1e-3.
    expected = pytest.approx(answers, rel=2e-3 if isinstance(result, sw.Fit) else 1e-8, nan_ok=True)
    assert recipes.answers(result) == expected
    assert recipes.answers(pickle.loads(pickle.dumps(result))) == expected
    assert repr(result)
    if hasattr(result, "plot") and kind != "time course":
        assert result.plot(Figure().subplots()).has_data()


@pytest.mark.parametrize("release", RELEASES)
def test_pickles_open_in_a_program_that_has_not_imported_the_library(release, tmp_path):
    shutil.unpack_archive(HERE / release / "pickles.zip", tmp_path)
    script = "import pickle; print(pickle.load(open('joint theory.pickle', 'rb')))"
    assert b"by lna" in subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)


def test_a_pickled_model_is_the_same_model():
    model = pickle.loads((HERE / "c0c44b4" / "model.pickle").read_bytes())
    assert model == sw.paper.feedback(omega=40, beta_plus=2)


def test_a_fit_of_the_first_release_gains_what_later_ones_offer():
    old = pickle.loads((HERE / "c0c44b4" / "fit.pickle").read_bytes())
    assert old.parameters == pytest.approx({"on": 0.13024, "off": 0.44914, "s": 8.485}, rel=1e-4)
    assert old.intervals["s"] == pytest.approx((6.637, 11.42), rel=1e-3)
    assert "108 cells, 2 copies, log-likelihood -249.935" in str(old)
    assert 0 < old.p_value < 1


@pytest.mark.parametrize("stored", sorted(HERE.glob("*/fits.zip")), ids=lambda p: p.parent.name)
def test_a_half_written_table_of_fits_is_completed(stored, tmp_path, monkeypatch):
    shutil.unpack_archive(stored, tmp_path)
    monkeypatch.chdir(tmp_path)
    finished = Path("fits.csv").read_bytes().rpartition(b"\n")[0]

    arguments = ["fit", "genes.csv", "--all", "--copies", "2", "--jobs", "1"]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)

    assert "4 ok. 2 were there already" in result.output
    assert Path("fits.csv").read_bytes().startswith(finished)
    pd.testing.assert_frame_equal(pd.read_csv("fits.csv"), pd.read_csv("whole.csv"), rtol=1e-2)


@pytest.fixture(params=RELEASES)
def sweep(request, tmp_path, monkeypatch):
    """Goes on with the folder of ``switchlib sweep decay.ipynb --vary rate=1,2,-1``."""
    shutil.unpack_archive(HERE / request.param / "sweep.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    command = ["sweep", "decay.ipynb", "--out", "swept"]
    return lambda *more: CliRunner().invoke(main, [*command, *more], catch_exceptions=False)


def test_a_sweep_executes_only_its_new_run(sweep):
    table, runs = pd.read_csv("swept/results.csv"), read_tree(Path("swept/runs"))

    result = sweep("--vary", "rate=1,2,3", "--if-changed", "keep")

    assert result.exit_code == 0, result.output
    assert "1 to run, 2 already done" in result.output
    assert runs.items() < read_tree(Path("swept/runs")).items()
    resumed = pd.read_csv("swept/results.csv")
    pd.testing.assert_frame_equal(resumed[:3], table)
    assert resumed.left[3] == 12 / (3 * 2)
    assert not list(Path("swept").glob("*edited*"))
    assert all(run in Path("swept/index.html").read_text("utf-8") for run in resumed.run[1:])


def test_a_sweep_is_left_alone_until_the_user_chooses_whether_to_mix_versions(sweep):
    before = read_tree(Path("swept"))

    result = sweep("--vary", "rate=1,2,3")

    assert result.exit_code == 1
    assert "--if-changed keep" in result.output
    assert "the notebook's code" not in result.output
    assert read_tree(Path("swept")) == before


def test_a_stored_run_is_repeated_only_once_a_file_beside_its_notebook_changes(
    tmp_path, monkeypatch
):
    def totals(values):
        command = f"sweep work/total.ipynb --vary x={values} --out swept --if-changed keep"
        output = CliRunner().invoke(main, command, catch_exceptions=False).output
        runs = pd.read_csv("swept/results.csv").run
        return output.partition(".")[0], [Path("swept", r, "total.txt").read_text() for r in runs]

    shutil.unpack_archive(HERE / "915f819" / "neighbours.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert totals("1,2") == ("0 to run, 2 already done", ["114", "128"])
    Path("base.txt").write_text("200")
    assert totals("2") == ("1 to run, 0 already done", ["114", "228"])


def test_sbml_that_version_0_3_0_wrote_gives_its_model_back():
    found = sw.read_sbml(HERE / "dimer-0.3.0.xml")
    assert found == (sw.paper.dimer(), {"A": 1}, "G1", 150)


def test_sbml_with_bursts_and_groups_gives_its_model_back(tmp_path):
    shutil.unpack_archive(HERE / "alleles-sbml.zip", tmp_path)
    assert sw.read_sbml(tmp_path / "alleles.xml") == (recipes.ALLELES, {"A": 1}, "a1+b0", 1)
