import numpy as np
import pytest
import sympy
from pytest import approx

import switchlib as sw
from switchlib.model._formulas import Formulas
from switchlib.model._process import Process


def test_a_sum_of_thousands_of_terms():
    names = sympy.symbols("x:4000")
    total = Formulas([[sympy.Add(*names)]], names, [])
    assert total(np.arange(4000.0), 0, []) == [4000 * 3999 / 2]


def test_a_shared_part_is_computed_once():
    x = part = sympy.Symbol("x")
    expected = 0.1
    for _ in range(60):  # as a tree, this has 2**60 leaves
        part = sympy.Mul(part, sympy.Add(part, 0.5, evaluate=False), evaluate=False)
        expected *= expected + 0.5
    assert Formulas([[part]], [x], [])(np.array([0.1]), 0, []) == approx([expected], abs=0)


def test_a_thousand_environments():
    names = [f"E{i}" for i in range(1100)]
    switches = [f"{a} -> {b}; 1" for a, b in zip(names, np.roll(names, -1), strict=True)]
    process = Process(sw.Model([*switches, "-> A; 1 + E7", "A -> ; 1"], names))
    rates, _ = process.propensities(np.array([[3]]))
    assert rates[0, 6:8].tolist() == [[1, 1, 3], [1, 2, 3]]


def test_too_many_reactions_are_refused_before_they_are_read():
    with pytest.raises(ValueError, match=r"too many reactions.*sw\.limits\.reactions"):
        sw.Model(["not even a reaction"] * 5001)


def test_a_number_may_use_pi(tmp_path):
    file = tmp_path / "model.yml"
    file.write_text("reactions: ['-> A; a + b']\nparameters: {a: 2*pi, b: 2*π}\n", encoding="utf-8")
    parameters = sw.load_model(file).parameters
    assert parameters["a"] == parameters["b"] == approx(2 * np.pi)
