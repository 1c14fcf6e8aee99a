import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

import switchlib as sw

from .elements import assignments, functions, rules

pytestmark = pytest.mark.filterwarnings("error")
MODELS = Path(__file__).parents[4] / "book/models"
BIRTH_DEATH = ["-> A; 5", "A -> ; A"]
CONCENTRATION = {"hasOnlySubstanceUnits": "false"}
BOUNDARY = {"boundaryCondition": "true"}


def test_the_gene_of_the_book_is_that_of_its_model_file():
    found = sw.read_sbml(MODELS / "self_repression.xml", environments=["off", "on"])
    assert (found.x0, found.environment0, found.volume) == ({"P": 0.2}, "off", 100)
    written = sw.load_model(MODELS / "self_repression.yaml")
    for method in (sw.master, sw.lna, sw.pdmp):
        assert sw.total_variation(*map(method.stationary, (found.model, written))) < 1e-9
    plain = sw.read_sbml(MODELS / "self_repression.xml")
    assert plain.model == sw.load_model(MODELS / "self_repression.xml")
    law = sw.master.stationary(plain.model, x0=plain.x0)
    assert law.var("P") == approx(sw.master.stationary(written).var())


def test_a_law_that_names_no_species_is_still_the_whole_rate(read):
    with pytest.warns(UserWarning, match=r"stop at zero.*A \(in r2\)"):
        queue = read(["-> A; 1", "A -> ; k"], {"A": 0}, {"k": 2}).model
    assert sw.master.stationary(queue).pmf([0, 1, 2]) == approx([1 / 2, 1 / 4, 1 / 8])


def test_a_catalyst_does_not_gate_a_law(read):
    model = read(["2 A -> 3 A; 5", "A -> ; A"], {"A": 0}).model
    assert sw.master.stationary(model).mean() == approx(5)


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("2*A - 3*B", 2, 6),
        ("cell*(2*A - 3*B)/(1 + A + B)", 1 / 2, 6 / 4),
        ("-(3*B - 2*A)", 2, 6),
        ("A*(1 - B/(A*4))", 1, 1 / 2),
        ("(9 - B)*A - B", 7, 2),
        ("2*A + minus*B", 2, 6),
        ("minus*(B - A)", 3, 6),
        ("(4 + minus)*A", 1, 0),
        ("piecewise(A - B, time < 1, 0)", 1, 2),
        ("net", 2, 6),
    ],
)
def test_a_reversible_law_is_split_by_the_signs_of_its_terms(read, law, forward, backward):
    parameters, extra = {"minus": -3, "net": None}, rules(net="2*A - 3*B")
    model = read([f"A <-> B; {law}"], {"A": 1, "B": 2}, parameters, extra=extra).model
    (soon,) = sw.master.evolve(model, [1e-7], x0={"A": 1, "B": 2})
    assert soon.marginal("A").pmf([0, 2]) / 1e-7 == approx([forward, backward], rel=1e-4)


def test_pairs_and_caps_are_no_reverse_reaction(read):
    pairs = read(["2 A <-> B; A*(A - 1)/2"], {"A": 9, "B": 0}).model
    assert pairs.reactions == ("2 A -> B; 0.5*A*max(0, A - 1)",)
    capped = ["-> A; 10 - A", "A -> ; A"]
    assert sw.master.stationary(read(capped, {"A": 0}).model).var() == approx(2.5)
    model = read(capped, {"A": 0}, units="mole", omega=1).model
    assert sw.master.stationary(model).var() == approx(2.5)
    assert sw.pdmp.simulate(model, [1], x0=20)["A"] == approx(5 + 15 * math.exp(-2), rel=1e-5)


def test_a_net_law_that_is_marked_irreversible(read):
    found = read(["A -> B; A - B"], {"A": 8, "B": 0})
    assert sw.master.stationary(found.model, x0=found.x0).var("A") == approx(2)


@pytest.mark.parametrize("size", [2, 49, 1e-15])
@pytest.mark.parametrize("is_amount", [True, False])
def test_counts_do_not_depend_on_the_volume(read, size, is_amount):
    count = "A" if is_amount else "(A*cell)"
    species = {"A": {"initialAmount": 3} | ({} if is_amount else CONCENTRATION)}
    lines = [f"-> A; piecewise(0, {count} >= 7, 5)", f"A -> ; {count}"]
    found = read(lines, species, sizes={"cell": size})
    assert (found.volume, found.model.omega, found.x0["A"] * size) == approx((size, size, 3))
    weights = np.array([5**n / math.factorial(n) for n in range(8)] + [0])
    assert sw.master.stationary(found.model).pmf(range(9)) == approx(weights / weights.sum())
    paths = sw.ssa.simulate(found.model, [5], x0=found.x0, runs=200, rng=1)
    assert paths.counts("A").max() == 7


def test_two_compartments_and_moles(read):
    inside = {"initialConcentration": 0, "compartment": "nucleus"} | CONCENTRATION
    species = {"A": {"initialConcentration": 3} | CONCENTRATION, "B": inside, "C": inside}
    sizes = {"cell": 4e-20, "nucleus": 1e-20}
    lines = ["A <-> B; nucleus*(A - B)", "B <-> C; nucleus*(B - C)"]
    found = read(lines, species, sizes=sizes, units="mole")
    assert (found.volume, found.model.omega) == approx((1e-20, 6022.14076), rel=1e-12, abs=0)
    assert found.x0 == approx({"A": 12, "B": 0, "C": 0})
    end = sw.pdmp.simulate(found.model, [99], x0=found.x0)
    assert [end[name][0] for name in "ABC"] == approx([8, 2, 2], rel=1e-5)
    assert read(lines, species, sizes=sizes, units="mole", omega=7).model == found.model.replace(
        omega=7
    )


def test_whatever_can_be_written_out(read):
    found = read(
        [
            "Source + G -> G + A; scaled(k*Source*G); k = 2",
            "A -> Sink; k*twice; k = 0.5",
            "-> B; r2/j; j = 4",
        ],
        {
            "A": 0,
            "B": 0,
            "G": 1,
            "twice": 0,
            "Source": {"initialAmount": 3} | BOUNDARY,
            "Sink": {"initialAmount": 0} | BOUNDARY,
        },
        {"base": 2, "derived": None, "first": None, "unused": 1},
        extra=functions(scaled="lambda(base, base*1)")
        + assignments(derived="base^2", A="derived + 1", first="A")
        + rules(twice="A*derived/2 + first - 5"),
    )
    assert found.x0 == {"A": 5, "B": 0}
    assert found.model.parameters == {
        "G": 1,
        "Source": 3,
        "base": 2,
        "first": 5,
        "j": 4,
        "r1_k": 2,
        "r2_k": 0.5,
    }
    end = sw.pdmp.simulate(found.model.replace(base=4), [50], x0=found.x0)
    assert (end["A"][0], end["B"][0]) == approx((1.5, (6 * 50 + 5 - 1.5) / 4), rel=1e-5)


def test_conversion_factors(read):
    doubled = {"A": {"initialAmount": 0, "conversionFactor": "c"}}
    assert read(["-> A; 3"], doubled, {"c": 2}).model.reactions == ("-> 2 A; 3",)
    assert read(["-> A; 3"], doubled, {"c": 0.5}).model.reactions == ("-> A; 1.5",)
    in_moles = 'extentUnits="mole" conversionFactor="c"'
    model = read(["-> A; 1e-23"], {"A": 0}, {"c": 6.02214076e23}, attributes=in_moles).model
    assert (model.drift(0), model.noise(0)) == approx((6.02214076, 6.02214076))


def test_ids_keep_their_meaning(sbml_file):
    names = {"t": 2, "PI": 3, "lambda": 5, "EXP": 7, "omega": 11, "t_": 13}
    file = sbml_file(
        ["-> A; t*PI_*lambda*EXP*omega*t_*exp(time)*pi", "a -> ; a"], {"A": 0, "a": 1}, names
    )
    file.write_text(file.read_text().replace("PI_", "pi").replace("PI", "pi").replace("EXP", "exp"))
    found = sw.read_sbml(file)
    assert set(found.model.parameters) == {"t__", "pi", "lambda", "exp", "omega_", "t_"}
    made = sw.pdmp.simulate(found.model, [1], x0=found.x0)["A"]
    assert made == approx(30030 * math.pi * (math.e - 1), rel=1e-5)


def test_a_branch_not_taken_may_be_undefined(read):
    law = "piecewise(0, time <= 1, 10*sqrt(time - 1), time < 9 || A < 0, ln(-1 - A))"
    model = read([f"-> A; {law}", "A -> ; A"], {"A": 0}).model
    assert sw.master.evolve(model, [3], x0=0)[0].mean() == approx(9.616737, abs=1e-5)
    assert sw.pdmp.simulate(model, [3], x0=0)["A"] == approx(9.616737, abs=1e-4)


def _formulas(parts):
    truths = st.builds(
        "({} {} {})".format, parts, st.sampled_from(["<", "<=", "==", "!=", ">"]), parts
    )
    truths |= st.builds(
        "{}({}, {})".format, st.sampled_from(["and", "or", "xor", "implies"]), truths, truths
    )
    return (
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts)
        | st.builds("({} / (1 + {}^2))".format, parts, parts)
        | st.builds("{}({})".format, st.sampled_from(["-", "abs", "sin", "sech", "tanh"]), parts)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts)
        | st.builds("piecewise({}, {}, {})".format, parts, truths, parts)
    )


ATOMS = [
    "A",
    "k",
    "2",
    "0.25",
    "ceil(k)",
    "floor(k)",
    "log(A)",
    "log(2, A)",
    "root(3, A)",
    "cosh(k)",
]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.recursive(st.sampled_from(ATOMS), _formulas, max_leaves=8))
def test_a_formula_has_the_value_that_libsbml_gives_it(sbml_file, formula):
    import libsbml

    file = sbml_file([f"-> A; 1e4 + {formula}"], {"A": 2}, {"k": -1.5})
    sbml = libsbml.readSBMLFromFile(str(file))
    law = sbml.getModel().getReaction(0).getKineticLaw().getMath()
    libsbml.SBMLTransforms.clearComponentValues()
    expected = libsbml.SBMLTransforms.evaluateASTNode(law, sbml.getModel())
    assert sw.load_model(file).drift(2) == approx(expected, abs=1e-9)


def test_a_long_law_and_a_long_sum(read):
    names = {f"constant{i}": i for i in range(1500)}
    assert read([f"-> A; {' + '.join(names)}"], {"A": 0}, names).model.drift(0) == sum(range(1500))


EVENT = (
    '<listOfEvents><event id="dose" name="First dose" useValuesFromTriggerTime="true">'
    '<trigger initialValue="true" persistent="true">{{time > 1}}</trigger></event></listOfEvents>'
)
DOUBLING = {"f0": "lambda(x, x + sin(x))"}
DOUBLING |= {f"f{i + 1}": f"lambda(x, f{i}(x) + f{i}(x + 1))" for i in range(40)}
SQUARING = {"f0": "lambda(x, x*sin(x))"} | {
    f"f{i + 1}": f"lambda(x, f{i}(f0(x)))" for i in range(40)
}


@pytest.mark.parametrize(
    ("line", "extra", "message"),
    [
        ("-> A; 1", EVENT, r"the event 'dose' \('First dose'\)"),
        ("-> A; k", rules(k="1").replace("assignment", "rate"), "a rate rule for 'k'"),
        (
            "-> A; k",
            '<listOfRules><algebraicRule id="sum">{{k - A}}</algebraicRule></listOfRules>',
            "algebraic rule 'sum'",
        ),
        ("-> A; delay(A, 1)", "", "a delay in the reaction 'r3'"),
        ("-> A; 1", rules(k="delay(A, 1)"), "a delay in the rule for 'k'"),
        ("-> A; rateOf(A)", "", "'r3'.*rateOf"),
        ("-> 1.5 A; 1", "", "'r3'.*fractional stoichiometry 1.5 for 'A'"),
        ("A <-> ; ln(A/k)", "", "'r3'.*does not split"),
        ("-> A; arctan(A)", "", "'r3'.*arctan"),
        ("-> A; q", "", "'r3'.*'q' is not defined"),
        ("-> Q; 1", "", "'Q' is not a species"),
        ("-> A; f(1)", "", "'f' is not defined"),
        ("-> A; k", rules(k="2*k"), "'k'.*depends on itself"),
        ("-> A; 1", rules(A="1"), "changes 'A', which is constant or has a rule"),
        ("-> A; 1", rules(cell="1 + time"), "'cell'.*changes with the time"),
        ("Empty -> A; 1", "", "'r3' takes 'Empty' below zero"),
        ("-> A; f(1)", functions(f="lambda(x, f(x))"), "nested too deeply"),
        ("-> A; f40(A)", functions(**DOUBLING), "limit of 10000 parts"),
        ("-> A; f40(A)", functions(**SQUARING), "limit of 10000 parts"),
        ("-> A; 9^9^9^9", "", "too large"),
    ],
    ids=lambda text: text[:20],
)
def test_what_a_model_cannot_hold_is_refused_by_name(read, line, extra, message):
    with pytest.raises(ValueError, match=rf"model\.xml: .*{message}"):
        read([*BIRTH_DEATH, line], {"A": 1, "Empty": 0}, {"k": 1}, extra=extra)


@pytest.mark.parametrize(
    ("amounts", "line", "names", "message"),
    [
        ((1, 1), "off -> on; off", ["off", "on"], "exactly one molecule"),
        ((2, 0), "off -> on; off", ["off", "on"], "exactly one molecule"),
        ((0, 0), "off -> on; off", ["off", "on"], "exactly one molecule"),
        ((1, 0), "off -> ; off", ["off", "on"], "'r3'.*exactly one of the environments"),
        ((1, 0), "off -> on; off", ["off"], "'r3'.*exactly one of the environments"),
        ((1, 0), "off -> on; off", ["off", "On"], "Did you mean 'on'"),
        ((1, 0), "off -> on; off", "off", "list of strings"),
    ],
)
def test_environments_that_are_not_exclusive(read, amounts, line, names, message):
    with pytest.raises(ValueError, match=message):
        read(
            [*BIRTH_DEATH, line], {"A": 0, "off": amounts[0], "on": amounts[1]}, environments=names
        )


def test_a_switch_that_binds_a_molecule_in_a_small_cell(read):
    lines = ["-> A; 20*on", "A -> ; A*cell", "on + A <-> off; on*A*cell/10 - off"]
    species = {"A": {"initialAmount": 0} | CONCENTRATION, "on": 1, "off": 0}
    found = read(lines, species, sizes={"cell": 1e-15}, environments=["on", "off"])
    lines = ["-> A; 20*on", "A -> ; 1", "on + A -> off; 0.1", "off -> on + A; 1"]
    laws = map(sw.master.stationary, (found.model, sw.Model(lines, ["on", "off"])))
    assert next(laws).pmf(range(40)) == approx(next(laws).pmf(range(40)))


NESTED = "<apply><abs/>" * 100_000 + "<cn>1</cn>" + "</apply>" * 100_000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: "", "not SBML"),
        (lambda text: "reactions: [-> A; 1]", "not SBML"),
        (lambda text: text[:-30], "cut short"),
        (lambda text: "<html/>", "begins with <html>"),
        (lambda text: text.replace('"A"', '"__import__(1)"'), "not valid SBML"),
        (lambda text: text.replace('id="r2"', 'id="A"'), "'A' is defined twice"),
        (lambda text: text.replace("<listOfRe", "<listOfEvent/><listOfRe", 1), "listOfEvent"),
        (
            lambda text: text.replace(" level=", ' xmlns:new="urn:new" new:required="true" level='),
            "package 'new'",
        ),
        (lambda text: text.replace("<sbml", '<!DOCTYPE s [<!ENTITY a "b">]><sbml'), "entity 'a'"),
        (lambda text: text.replace("<ci> A </ci>", NESTED), "limit of 300 levels"),
        (
            lambda text: text.replace(
                "<ci> A </ci>", f"<apply><plus/>{'<ci>A</ci>' * 10**5}</apply>"
            ),
            "10000 parts",
        ),
        (lambda text: text + " " * 20_000_001, "sw.limits.file"),
    ],
)
def test_a_bad_file(sbml_file, change, message):
    file = sbml_file(BIRTH_DEATH, {"A": 0})
    file.write_text(change(file.read_text()))
    with pytest.raises(ValueError, match=rf"model\.xml: .*{message}"):
        sw.load_model(file)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_the_other_suffix(sbml_file, encoding):
    file = sbml_file(BIRTH_DEATH, {"A": {"initialAmount": 0, "name": "µ; import os"}})
    (other := file.with_name("MODEL.SBML")).write_text(file.read_text(), encoding, newline="\r\n")
    assert sw.load_model(other).reactions == ("-> A; 5", "A -> ; A")


def test_without_the_extra_the_message_gives_the_command(tmp_path):
    code = "import sys; sys.modules['libsbml'] = None; from switchlib import *; load_model('a.xml')"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert run.stderr.endswith("Install it with: pip install python-libsbml\n")


@pytest.mark.parametrize("units", ["item", "mole"])
def test_a_condition_is_no_reverse_reaction(read, units):
    model = read(["<-> A; piecewise(1e-17, time > 5, 10)"], {"A": 0}, units=units).model
    assert [model.at(time).drift(1) for time in (5, 6)] == [10, 1e-17]
    assert len(model.reactions) == 1


@pytest.mark.parametrize("line", ["2 A <-> A; A*(A - 1)/2", "3 A <-> 2 A; A*(A - 1)*(A - 2)/6"])
def test_pairs_of_which_one_is_a_catalyst(read, line):
    plain = sw.Model(["-> A; 2", line.replace("<", "").partition(";")[0] + "; 1"])
    laws = map(sw.master.stationary, (read(["-> A; 2", line], {"A": 5}).model, plain))
    assert sw.total_variation(*laws) < 1e-12


@pytest.mark.parametrize(
    ("law", "value"),
    [
        ("piecewise(2, k, 7)", 2),
        ("piecewise(2, !k, 7)", 7),
        ("piecewise(2, k && A, 7)", 2),
        ("piecewise(2, A < 5, NaN)", 2),
        ("piecewise(INF, k < 0, 1/0, k < 1, 2)", 2),
    ],
)
def test_numbers_as_conditions_and_branches_that_are_no_numbers(read, law, value):
    assert read([f"-> A; {law}"], {"A": 0}, {"k": 3}).model.drift(4) == value


def test_level_2_and_its_fractions(tmp_path, sbml_file):
    import libsbml

    document = libsbml.readSBMLFromFile(str(sbml_file(["-> 4 A; 1"], {"A": 0})))
    assert document.setLevelAndVersion(2, 4, False)
    document.getModel().getReaction(0).getProduct(0).setDenominator(2)
    libsbml.writeSBMLToFile(document, str(file := tmp_path / "two.xml"))
    assert sw.load_model(file).reactions == ("-> 2 A; 1",)


def test_a_start_of_no_molecules_asks_for_omega(read):
    with pytest.warns(UserWarning, match="Give omega="):
        read(BIRTH_DEATH, {"A": {"initialConcentration": 5}}, sizes={"cell": 1e-15})
