"""The notebook for any model, on models unlike its default."""

import json
import math
from pathlib import Path

import pytest

import switchlib as sw

NOTEBOOK = Path(__file__).parents[2] / "book/beyond/your_model.ipynb"


def run_on(run_notebook, model, folder, warns=False, name="model.yaml", **parameters):
    """The recorded results for a model file, and the saved files by name."""
    (file := folder / name).write_text(model)
    outcome = run_notebook(NOTEBOOK, {"model_file": str(file), **parameters})
    assert [(p.kind, "AccuracyWarning" in p.summary) for p in outcome.problems] == [
        ("warning", True)
    ] * warns
    saved = {Path(name).name: content for name, content in outcome.files.items()}
    return json.loads(saved["your_model.json"])["results"], saved


def test_a_method_that_refuses_leaves_the_others_to_answer(run_notebook, tmp_path):
    # A hundred million molecules of each kind are too many for all but the approximations.
    model = "reactions: [-> A; 1, A -> B; lambda, B -> ; 1]\nparameters: {lambda: 1}\nomega: 1e8\n"
    results, saved = run_on(
        run_notebook, model, tmp_path, x0="A:1", species="B", effort=0.1, **{"lambda": 4}
    )
    assert results["refused"] == "exact, simulation"
    assert results["mean_theory_A"] == pytest.approx(1 / 4)
    assert results["variance_theory_B"] == pytest.approx(1e-8, rel=1e-5)
    assert b"sw.limits" in saved["your_model_methods.csv"]


def test_rates_that_repeat_get_the_law_over_a_period_and_the_course_in_time(run_notebook, tmp_path):
    model = "reactions:\n  - -> A; 10*(1 + sin(t))\n  - A -> ; 1\n"
    # The trough has too few molecules for the theory, which says so.
    results, _ = run_on(
        run_notebook,
        model,
        tmp_path,
        warns=True,
        rate_period="2*pi",
        x0="0",
        duration=3,
        effort=0.02,
    )
    assert results["refused"] == ""
    assert results["variance_exact_A"] == pytest.approx(35, rel=1e-5)
    mean = 10 + 5 * (math.sin(3) - math.cos(3) - math.exp(-3))
    assert results["final_mean_A"] == pytest.approx(mean, rel=1e-5)


def test_the_start_of_an_sbml_file_follows_a_parameter(run_notebook, tmp_path):
    """N channels start closed, and each is open for the share N/(N + 1) of the time."""
    import libsbml

    channels = sw.Model(["C -> O; N", "O -> C; 1"], parameters={"N": 1})
    sw.write_sbml(channels, file := tmp_path / "plain.xml", x0={"C": 1})
    document = libsbml.readSBMLFromFile(str(file))
    assignment = document.getModel().createInitialAssignment()
    assignment.setSymbol("C")
    assignment.setMath(libsbml.parseL3Formula("N"))
    text = libsbml.writeSBMLToString(document)
    results, _ = run_on(run_notebook, text, tmp_path, True, "channels.xml", N=9, effort=0.02)
    assert results["mean_exact_O"] == pytest.approx(9 * 0.9)


def test_an_sbml_file_brings_its_start_and_takes_parameters(run_notebook, tmp_path):
    """Its promoter is a conserved total, and with one molecule too small for the theory."""
    model = (NOTEBOOK.parents[1] / "models/self_repression.xml").read_text()
    results, _ = run_on(
        run_notebook, model, tmp_path, True, "gene.xml", k_off=0.5, K=1e-9, effort=0.02
    )
    assert results["refused"] == ""
    assert results["mean_exact_P"] == pytest.approx((0.2 + 2) / 2)
