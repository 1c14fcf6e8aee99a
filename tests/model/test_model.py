import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import switchlib as sw


def birth_rate(rate, **parameters):
    return float(sw.Model([f"-> A; {rate}"], parameters=parameters).drift(2.0))


@pytest.mark.parametrize(
    ("rate", "value"),
    [
        ("1/3 + 1e-1", 1 / 3 + 0.1),
        ("2^3^2", 512),
        ("10 - A**2 - -1", 7),
        ("2**-A", 0.25),
        ("8/A/2", 2),
        ("exp(-A) * sqrt(A) + log(A) + log10(100)", math.exp(-2) * 2**0.5 + math.log(2) + 2),
        ("max(0, 1 - A, 0.5) + min(A, 7) + abs(1 - A)", 3.5),
        ("0.1234567890123456", 0.1234567890123456),
    ],
)
def test_arithmetic(rate, value):
    assert birth_rate(rate) == approx(value, rel=1e-15)


@pytest.mark.parametrize(
    "name", ["S", "N", "E", "I", "beta", "lambda", "λ", "Ω", "exp", "x", "p", "self"]
)
def test_any_name_is_ordinary(name):
    assert birth_rate(f"2*{name}", **{name: 3}) == 6
    model = sw.Model([f"-> {name}; 2", f"{name} -> ; {name}"])
    assert sw.master.stationary(model).mean() == approx(2)


def test_one_name_inside_another():
    law = sw.master.stationary(sw.Model(["-> S; Sa", "S -> ; 1"], parameters={"Sa": 2}))
    assert law.pmf(0) == approx(math.exp(-2))


def test_three_ways_to_write_one_model():
    whole = sw.Model(
        ["∅ → A; G0/3 + 5*G1/3", "A -> 0; A", "G0 -> G1; 1", "G1 -> G0; 1"], ["G0", "G1"], omega=150
    )
    exact = sw.master.stationary(sw.paper.linear())
    assert sw.total_variation(sw.master.stationary(whole), exact) < 1e-13
    assert (
        sw.total_variation(sw.master.stationary(pickle.loads(pickle.dumps(whole))), exact) < 1e-13
    )


def test_drift_noise_and_switching():
    x, dimer = np.array([0.5, 1.0]), sw.paper.dimer()
    assert dimer.drift(x, "G1") == approx(4.048 - 2 * x**2)
    assert dimer.noise(x, 0) == approx(0.667 + 4 * x**2)
    assert sw.paper.feedback(alpha_minus=2).switching_rate(x, "G1", "G0") == approx(2 + x)
    assert r"\frac{d\,n\,\left(n - 1\right)}{2\,\Omega}" in dimer._repr_latex_()


def test_models_are_immutable():
    values = {"b": 2}
    model = sw.Model(["-> A; b", "A -> ; 1"], parameters=values)
    copy, values["b"] = model.replace(b=0), 9
    assert [sw.master.stationary(m).mean() for m in (model, copy)] == approx([2, 0])
    assert copy.replace(b=2) == model and hash(copy.replace(b=2)) == hash(model)
    with pytest.raises(AttributeError):
        model.omega = 3
    with pytest.raises(TypeError):
        model.parameters["b"] = 3


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        (["A -> B"], "';'"),
        (["A <-> B; 1"], "two lines"),
        (["A + -> B; 1"], "term"),
        (["1.5 A -> B; 1"], "1.5 A"),
        (["-> A; 2 A"], r"product with '\*'"),
        (["-> A; 0,5"], "decimal point"),
        (["-> A; (1"], "ends too soon"),
        (["-> A; -1"], "negative"),
        (["-> A; 1/0"], "zero"),
        (["-> A; sqrt(-1)"], "real"),
        (["-> A; 1e999"], "too large"),
        (["-> A; 9**9**9"], "too large"),
        (["-> A; exp(exp(exp(exp(9))))"], "too large"),
        (["-> A; ((9*A)**99)**99"], "too large"),
        (["-> A; 99**(99**(99*G1))"], "too large"),
        (["-> A; " + "(" * 500 + "1" + ")" * 500], "limits.nesting"),
        (["-> A; " + "1+" * 5000 + "1"], "limits.expression"),
        (["-> A; __import__('os')"], "not a function"),
        (["-> A; A.real"], "unexpected"),
        (["-> A; birth"], "'birth' is not a parameter"),
        (["-> A; 1/(1 + a)"], "'a' is not a parameter.*Did you mean 'A'"),
        (["-> A; floor(A)"], "for a species, use step"),
        (["G0 -> A; 1"], "one on each side"),
        (["A -> ; 1/(1 + A)"], r"Did you mean 'A\*\(1/\(1 \+ A\)\)'"),
        (["G0 -> G1; 1"], "no species"),
        ("-> A; 1", "list of strings"),
    ],
)
def test_bad_reactions(reactions, message):
    with pytest.raises(ValueError, match=message):
        sw.Model(reactions, ["G0", "G1"])


@pytest.mark.parametrize("value", [-1, math.nan, math.inf, "1", None, True, [1], 10**400])
def test_bad_values(value):
    with pytest.raises(ValueError, match="'d'"):
        sw.paper.linear(d=value)
    with pytest.raises(ValueError, match="omega"):
        sw.paper.linear(omega=value)


@pytest.mark.parametrize("layer", ["tanh(# + 1)", "sqrt(1/(A + #))", "abs(# - 1)", "max(#, 1)^0.5"])
def test_deep_rates_within_the_limit_are_solved(layer):
    rate = "A"
    for _ in range(14):
        rate = layer.replace("#", rate)
    model = sw.Model([f"-> A; 1 + {rate}", "A -> ; 9"], omega=1e4)
    assert sw.lna.stationary(model).var() == approx(sw.master.stationary(model).var(), rel=1e-3)


@pytest.mark.parametrize(
    "rate", ["exp(-A)", "log(A)", "sqrt(A)", "sin(A)*cos(A)", "A^A", "min(A, 3 - A)"]
)
def test_derivatives_of_the_functions(rate):
    """Births at f(A), and deaths that balance them at 0.7, give the variance f / (f/0.7 − f′)."""
    births = f"-> A; 2 + {rate}"
    f = sw.Model([births]).drift
    slope = (f(0.7 + 1e-6) - f(0.7 - 1e-6)) / 2e-6
    model = sw.Model([births, "A -> ; d"], parameters={"d": f(0.7) / 0.7})
    variance = sw.lna.variance(model, 0.7, within=(0.6, 0.8))
    assert variance == approx(f(0.7) / (f(0.7) / 0.7 - slope), rel=1e-7)


def test_a_parameter_may_be_negative_but_not_a_rate():
    gate = sw.Model(["-> A; 10/(1 + exp(V/5))", "A -> ; d"], parameters={"V": -20, "d": 1})
    for method in (sw.master, sw.lna, sw.pdmp):
        assert method.stationary(gate).mean() == approx(9.820138, abs=1e-6)
    with pytest.raises(ValueError, match="'d' is -1, which makes the rate of 'A -> ; d' negative"):
        gate.replace(d=-1)
    falling = sw.Model(["-> A; 5 + s*A", "A -> ; 1"], parameters={"s": -0.5})
    assert sw.master.stationary(falling).mean() == approx(10 / 3)
    with pytest.raises(ValueError, match="negative"):
        sw.master.stationary(falling.replace(s=-2))


def test_species_may_differ_in_case_alone():
    law = sw.master.stationary(sw.Model(["-> A; 4", "A -> a; 2", "a -> ; 1"]))
    assert (law.mean("A"), law.mean("a")) == approx((2, 4))
    with pytest.raises(ValueError, match=r"Nothing makes 'a'.*Did you mean 'A'"):
        sw.master.stationary(sw.Model(["-> A; 4", "a -> ; 1"]))


def test_floor_repeats_a_pulse_in_every_solver():
    model = sw.Model(["-> A; 1000*step(0.01 - (t - 24*floor(t/24))) + floor(t/50)"])
    expected = 50 + 50  # five pulses, and the second stair
    assert sw.pdmp.simulate(model, [100 - 1e-9], x0=0)["A"] == approx([expected])
    assert sw.master.evolve(model, [100], x0=0)[0].mean() == approx(expected, rel=1e-6)
    counts = sw.ssa.simulate(model, [100], x0=0, runs=400, rng=1).counts("A")
    assert abs(counts.mean() - expected) < 4 * (expected / 400) ** 0.5


def test_misspelt_names():
    with pytest.raises(ValueError, match="Did you mean 'lambda_plus'"):
        sw.paper.linear(lamda_plus=2)
    with pytest.raises(ValueError, match="'bb' appears in no rate"):
        sw.Model(["-> A; b"], parameters={"b": 1, "bb": 2})


PIECES = ["A", "B", "G0", "k", "2", "9", "0", ".5", "1e300", "+", "-", "*", "/", "**", "(", ")"]
PIECES += ["exp(", "log(", "max(", "sqrt(", "sin(", ",", "->", ";", " ", "'", "[", "²", "\n"]


@settings(max_examples=400)
@given(
    st.sampled_from(["", "A -> B; ", "G0 + A -> G1; k*"]),
    st.lists(st.sampled_from(PIECES), max_size=9) | st.lists(st.text(max_size=8), max_size=2),
)
def test_a_malformed_line_is_refused_by_name(head, pieces):
    line = head + "".join(pieces)
    try:
        model = sw.Model([line, "-> A + B; k"], ["G0", "G1"], {"k": 1})
    except ValueError as error:
        assert repr(line) in str(error) or "'k'" in str(error)
    else:
        assert {"A", "B"} <= set(model.species) and model._repr_latex_()


def test_import_is_light():
    heavy = "{'matplotlib', 'pandas', 'papermill', 'jupyter_book'}"
    names = ", ".join(set(sw.__all__) - {"read_counts", "NameOrPosition"})  # which stand on pandas
    code = f"import sys; from switchlib import {names}; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
