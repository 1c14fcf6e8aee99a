import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import switchlib as sw

THREE_STAGE = """
reactions:
  - off -> on; kappa0
  - on -> off; kappa1
  - -> M; transcription
  - M -> ; gamma
  - M -> M + P; translation
  - P -> ; 1
environments: [off, on]
definitions:
  translation: b*gamma
  transcription: a*on
parameters: {a: 40, b: 2, kappa0: 0.6, kappa1: 0.2, gamma: 10}
"""


def test_the_three_stage_gene_in_dimensionless_groups(tmp_path):
    (file := tmp_path / "gene.yaml").write_text(THREE_STAGE)
    gene = sw.load_model(file)
    law = sw.master.stationary(gene)
    assert (law.mean("P"), law.var("P")) == approx((60, 831.2682379), rel=1e-8)
    assert sw.master.stationary(gene.replace(b=1)).mean("P") == approx(30)
    assert pickle.loads(pickle.dumps(gene)) == gene == eval(repr(gene), {"Model": sw.Model})
    with pytest.raises(ValueError, match=r"defined as b\*gamma"):
        gene.replace(translation=3)


def test_a_species_in_a_definition_makes_the_whole_rate():
    named = sw.Model(["-> A; 9", "A -> ; loss"], definitions={"loss": "A*half", "half": "A/2"})
    plain = sw.Model(["-> A; 9", "A -> ; A*(A/2)"])
    assert sw.total_variation(sw.master.stationary(named), sw.master.stationary(plain)) == 0
    assert named._repr_latex_() == plain._repr_latex_()
    assert named != sw.Model(named.reactions, definitions={"loss": "A*half", "half": "A/3"})


def test_the_time_in_a_definition():
    definitions = {"signal": "gate*sqrt(t - 1)", "gate": "step(t - 1)"}
    model = sw.Model(["-> A; 10*signal", "A -> ; 1"], definitions=definitions)
    assert sw.master.evolve(model, [3], x0=0)[0].mean() == approx(9.616737, abs=1e-5)
    assert sw.master.stationary(model.at(5)).mean() == approx(20)


@given(st.sampled_from("+-*/^"), st.sampled_from("+-*/^"), st.sampled_from(["e", "exp", "e1", "t"]))
def test_a_definition_binds_as_if_in_brackets(outer, inner, name):
    model = sw.Model([f"-> A; 1e1*exp(3 {outer} {name})"], definitions={name: f"A {inner} 0.8"})
    value = eval(f"3 {outer} (1.1 {inner} 0.8)".replace("^", "**"))
    assert model.drift(1.1) == approx(10 * np.exp(value))


def test_a_fit_goes_through_them():
    model = sw.Model(["-> A; k", "A -> ; d"], None, {"mean": 1, "d": 2}, 1, {"k": "mean*d"})
    result = sw.fit(model, [4, 5, 6], free=["mean"])
    assert result.parameters["mean"] == approx(5, rel=1e-4)
    assert result.model.definitions == model.definitions


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"k": "2*j", "j": "k + 1"}, "uses itself: k → j → k"),
        ({"k": "1) + (2"}, "Definition 'k': unexpected"),
        ({"k": "K"}, "Definition 'k': 'K' is not a parameter"),
        ({"K": "1"}, "Did you mean 'K'"),
        ({"k": "1", "A": "2"}, "'A' is also a"),
        ({"k": "1", "spare": "2"}, "'spare' appears in no rate"),
        ({"k": "omega", "omega": "2"}, "other than omega"),
        ({"k": "-1"}, "negative"),
        (["k"], "definitions must map names"),
        ({"k": "d60", "d0": "A"} | {f"d{i + 1}": f"d{i}*d{i}" for i in range(60)}, "limits.expr"),
    ],
)
def test_bad_definitions(definitions, message):
    with pytest.raises(ValueError, match=message):
        sw.Model(["-> A; k"], definitions=definitions)
