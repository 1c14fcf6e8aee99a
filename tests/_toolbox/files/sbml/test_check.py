"""A file means here what it means to other simulators, or is refused."""

import math
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

import switchlib as sw
from switchlib._toolbox.files.sbml import mathml

from .elements import assignments, functions, rules

pytestmark = pytest.mark.filterwarnings("error")
COMP = ' xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("law", "where"),
    [
        ("2 + sinh(A)", "at the start"),
        ("piecewise(2, time < 3, sinh(A))", "at one state"),
        ("piecewise(2, A < 9, sinh(1))", "at one state"),
    ],
)
def test_a_rewriting_that_misfires_is_refused(read, monkeypatch, law, where):
    monkeypatch.setitem(mathml._OPERATIONS, "sinh", lambda x: x)
    with pytest.raises(ValueError, match=f"reaction 'r2': its law is .* {where}"):
        read(["A -> ; A", f"-> A; {law}"], {"A": 1})


def test_a_start_that_misfires_is_refused(read, monkeypatch):
    monkeypatch.setitem(mathml._OPERATIONS, "sinh", lambda x: x)
    with pytest.raises(ValueError, match=r"the start of 'A' is 1\.175"):
        read(["A -> ; A"], {"A": 0}, extra=assignments(A="sinh(1)"))


def test_a_constant_with_a_minus_sign_is_no_number_of_pairs(read):
    extra = assignments(k="-ln(half)/T")
    parameters = {"k": None, "half": 0.5, "T": 3}
    found = read(["2 A -> B; k*A^2"], {"A": 10, "B": 0}, parameters, extra=extra)
    assert sw.pdmp.simulate(found.model, [1], x0=found.x0)["A"] == approx(1.779049)


@pytest.mark.parametrize(
    ("law", "value"),
    [
        ("piecewise(1, time < INF, 0)", 1),
        ("piecewise(1, time <= never, 0)", 1),
        ("piecewise(1, -INF < A, 0)", 1),
        ("1/(1 + A/never)", 1),
        ("piecewise(1, A/B > 2, 0)", 1),
        ("piecewise(1, A/B <= 2, 0)", 0),
        ("piecewise(1, B/C >= 2, 0)", 0),
        ("piecewise(1, B/C != 2, 0)", 1),
        ("piecewise(1, ln(B) < 2, 0)", 1),
        ("1 + rem(98, 49)", 1),
        ("1 + rem(twice, 49)", 1),
        ("1 + rem(2*N, M)", 1),
        ("floor(N/M)", 1),
        ("floor(N/49)", 1),
        ("floor(ratio)", 1),
        ("whole(N/M)", 1),
        ("quotient(N, M)", 1),
        ("5 + quotient(-7, 2) + rem(-N, 2)", 1),
        ("piecewise(B/(B + C), B + C > 0, 0)^2", 0),
        ("share*share + share^3", 0),
    ],
)
def test_infinities_whole_numbers_and_guards(read, law, value):
    parameters = {"N": 49, "M": 49, "twice": 98, "never": "INF", "ratio": None, "share": None}
    extra = rules(ratio="N/49", share="piecewise(B/(B + C), B + C > 0, 0)")
    extra += functions(whole="lambda(x, floor(x))")
    lines = [f"-> X; {law}", "A -> A + X; 0*A", "B + C -> A; B*C"]
    found = read(lines, {"X": 0, "A": 1, "B": 0, "C": 0}, parameters, extra=extra)
    path = sw.ssa.simulate(found.model, [100], x0=found.x0, runs=20, rng=1)
    assert path["X"].mean() == approx(100 * value, rel=0.1)


def test_a_start_that_is_rounded_down(read):
    found = read(["A -> ; A"], {"A": 0}, {"N": 49, "M": 49}, extra=assignments(A="floor(N/M)"))
    assert found.x0 == {"A": 1}


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(1, 500), st.integers(1, 5))
def test_whole_division_is_exact(read, divisor, multiple):
    law = f"floor(N/{divisor}) + rem(N, M)"
    model = read([f"-> A; {law}"], {"A": 0}, {"N": divisor * multiple, "M": divisor}).model
    assert model.drift(0) == multiple


def test_a_compartment_of_no_dimensions_has_its_size(sbml_file):
    species = {"A": {"initialConcentration": 3, "hasOnlySubstanceUnits": "false"}}
    file = sbml_file(["A -> ; A"], species, sizes={"cell": 2})
    file.write_text(file.read_text().replace('size="2"', 'size="2" spatialDimensions="0"'))
    found = sw.read_sbml(file)
    amount = sw.pdmp.simulate(found.model, [2], x0=found.x0)["A"] * found.volume
    assert amount == approx(6 / math.e)


def test_species_in_different_units(read):
    milli = '<unit kind="mole" exponent="1" scale="-3" multiplier="1"/>'
    extra = (
        f'<listOfUnitDefinitions><unitDefinition id="mmol"><listOfUnits>{milli}</listOfUnits>'
        "</unitDefinition></listOfUnitDefinitions>"
    )
    other = {"initialAmount": 0, "substanceUnits": "mmol"}
    converted = {"A": 1, "B": other | {"conversionFactor": "c"}}
    with pytest.raises(ValueError, match="different units of amount"):
        read(["A -> B; A"], converted, {"c": 1000}, units="mole", extra=extra)
    with pytest.warns(UserWarning, match="the same unit of amount"):
        read(["A -> B; A"], {"A": 1, "B": other}, units="mole", extra=extra)


@pytest.mark.parametrize("units", ["item", "mole"])
@pytest.mark.parametrize(
    "law", ["40*(1 - X^2/(100 + X^2))", "40 - 40*X^2/(100 + X^2)", "4000/(100 + X^2)"]
)
def test_a_law_that_is_never_negative_has_one_direction(read, law, units):
    model = read([f"<-> X; {law}", "X <-> ; X"], {"X": 0}, units=units, omega=1).model
    assert len(model.reactions) == 2
    assert sw.master.stationary(model).var() == approx(6.06, abs=0.005)


@pytest.mark.parametrize(
    ("lines", "species"),
    [
        (["C -> O; 30 - O", "O -> C; 2*O"], {"C": 30, "O": 0}),
        (["C -> O; C*(1 - O/30)", "O -> C; 2*O"], {"C": 30, "O": 0}),
        (["2 A -> B; (A^2 - A)/2", "B -> 2 A; B"], {"A": 10, "B": 0}),
    ],
)
def test_so_has_one_that_totals_or_whole_counts_keep_positive(read, lines, species):
    flagged = [line.replace("->", "<->") for line in lines]
    assert read(flagged, species) == read(lines, species)


def test_a_law_that_turns_negative_far_from_the_start_has_two(read):
    assert read(["<-> B; 1e12 - B"], {"B": 0}).model.reactions == (
        "-> B; 1000000000000",
        "B -> ; B",
    )


@pytest.mark.parametrize("law", ["1 - A^8/(1 + A^8)", "1 - tanh(A)", "1 - 1/(1 + exp(-A))"])
@pytest.mark.parametrize("start", [5, 10, 20, 50])
def test_rounding_is_no_difference(read, law, start):
    assert len(read([f"-> A; 10*({law})", "A -> ; A"], {"A": start}).model.reactions) == 2


def test_a_reverse_rate_of_zero_can_be_replaced(read):
    found = read(["A <-> B; A - back*B"], {"A": 8, "B": 0}, {"back": 0})
    assert sw.master.stationary(found.model.replace(back=1), x0=found.x0).var("A") == approx(2)


def test_a_law_that_ignores_its_reactant_only_somewhere(read):
    lines = ["A -> C; piecewise(1, B > 3, 0)", "-> B; 1"]
    found = read(lines, {"A": 1, "B": 5, "C": 0})
    assert sw.pdmp.simulate(found.model, [3], x0=found.x0)["C"] == approx(1)


def test_parameters_move_whatever_the_file_computes_from_them(sbml_file):
    lines = ["C -> O; N*C*Ligand", "O -> C; first*O"]
    species = {"C": 0, "O": 0, "Ligand": {"initialAmount": 1, "boundaryCondition": "true"}}
    extra = assignments(C="N*Ligand", first="C")
    file = sbml_file(lines, species, {"N": 5, "first": None}, extra=extra)
    found = sw.read_sbml(file, parameters={"N": 7, "Ligand": 2})
    assert (found.x0, found.model.parameters["first"]) == ({"C": 14, "O": 0}, 14)
    assert sw.read_sbml(file, parameters={"first": 1}).model.parameters["first"] == 1
    with pytest.raises(ValueError, match="no parameter 'n'"):
        sw.read_sbml(file, parameters={"n": 7})


def test_a_parameter_that_no_rate_uses_or_that_is_called_omega(sbml_file):
    file = sbml_file(
        ["A -> ; omega*A"], {"A": 0}, {"N": None, "omega": 1}, extra=assignments(A="N")
    )
    found = sw.read_sbml(file, parameters={"N": 7, "omega": 2})
    assert (found.x0, found.model.parameters, found.model.omega) == ({"A": 7}, {"omega_": 2}, 1)


def test_two_starts_for_one_species(read):
    with pytest.raises(ValueError, match=r"'A'.*both an initial amount and a concentration"):
        read(["A -> ; A"], {"A": {"initialAmount": 1, "initialConcentration": 2}})


def test_an_unknown_start_is_refused_when_it_is_needed(read):
    found = read(["-> A; 5", "A -> ; A"], {"A": {}})
    assert sw.master.stationary(found.model).mean() == approx(5)
    for solve in (sw.ssa.simulate, sw.pdmp.simulate, sw.master.evolve):
        with pytest.raises(ValueError, match=r"'A'.*unknown"):
            solve(found.model, [1], x0=found.x0)
    with pytest.raises(ValueError, match="no value for 'S'"):
        read(["S -> A; S"], {"A": 0, "S": {"boundaryCondition": "true"}})


def edited(sbml_file, pattern, replacement):
    """A file of Level 3 Version 1, which is stricter, with a change."""
    file = sbml_file(["-> A; 5*k", "A -> ; A"], {"A": 0}, {"k": 1})
    text = file.read_text().replace("version2", "version1").replace('version="2"', 'version="1"')
    changed, count = re.subn(pattern, replacement, text)
    assert count
    file.write_text(changed)
    return file


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r' (constant|boundaryCondition|reversible|stoichiometry)="\w+"', ""),
        (" level=", f"{COMP} level="),
        ("<listOfCompartments>", r"<notes>Plain text</notes>\g<0>"),
        ("<listOfCompartments>", r"<annotation>a<b/><b/></annotation><listOfEvents/>\g<0>"),
        ("</model>", assignments(k="1").replace("{{1}}", "") + "</model>"),
        ("</model>", rules(k="1").replace("{{1}}", "") + "</model>"),
        ("<model ", '<model id="my model" metaid="1" sboTerm="none" '),
        ('id="k"', 'id="k" units="1/s"'),
    ],
)
def test_an_invalid_file_with_one_meaning_is_read(sbml_file, pattern, replacement):
    model = sw.load_model(edited(sbml_file, pattern, replacement))
    assert model.reactions == ("-> A; 5*k", "A -> ; A") and model.parameters == {"k": 1}


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        ('boundaryCondition="false"', 'boundaryConditon="true"', "boundaryConditon="),
        ('boundaryCondition="false"', 'boundaryCondition="yes"', "boundaryCondition="),
        ('size="1"', 'size="1,5"', "size= in <compartment>"),
        (r"<cn[^>]*> 5 ", "<cn>5,5", "'5,5' is no number"),
        (r"(</?)reaction\b", r"\1Reaction", "<Reaction>"),
        ("<times/>", "<time/>", "not valid SBML"),
        (r"(?s)<math.*?</math>", r"\g<0>\g<0>", "a formula"),
        ('initialAmount="0"', r'\g<0> initialConcentration="2"', "initialConcentration"),
        (r"(?s)( level=.*?)(<listOfCompartments>)", rf"{COMP}\1<comp:submodel/>\2", "'comp'"),
    ],
)
def test_an_invalid_file_that_leaves_a_doubt_is_refused(sbml_file, pattern, replacement, message):
    with pytest.raises(ValueError, match=message):
        sw.load_model(edited(sbml_file, pattern, replacement))
