"""Where noise can end the process elsewhere, or reach another mode, the theory says so."""

import re

import numpy as np
import pytest
from pytest import approx

import switchlib as sw

from ...agreement.random_models import distance, warned

TOGGLE = ["-> A; 4/(1 + B^2)", "-> B; 4/(1 + A^2)", "A -> ; 1", "B -> ; 1"]
CHAIN = ["A -> A + X0; 1", *(f"X{i} -> X{i + 1}; 1" for i in range(12)), "X12 -> ; 1"]
BRUSSELATOR = ["-> X; 1", "2 X + Y -> 3 X; 2", "X -> Y; 2*A*X", "X -> ; 1"]
REFUSAL = r"noise reaches .*sw\.master"


def epidemic(contact, infected, size=1000):
    model = sw.Model([f"S + I -> 2 I; {contact}", "I -> R; 1"], omega=size)
    return model, {"S": 1 - infected / size, "I": infected / size}


def moran(advantage, mutants):
    model = sw.Model([f"A + B -> 2 A; {1 + advantage}", "A + B -> 2 B; 1"])
    return model, {"A": mutants, "B": 100 - mutants}


@pytest.mark.parametrize(
    ("model", "x0", "species", "exact"),
    [
        (*epidemic(1.5, 1), "R", 0.191124),
        (*epidemic(1.5, 10), "R", 0.5710),
        (*epidemic(1.05, 1), "R", 0.0196),
        (*moran(0.1, 1), "A", 100 * (1 - 1 / 1.1) / (1 - 1.1**-100)),
        (*moran(-0.02, 30), "A", 100 * (1 - 0.98**-30) / (1 - 0.98**-100)),
    ],
)
def test_a_few_founders_are_left_to_the_master_equation(model, x0, species, exact):
    with pytest.raises(ValueError, match=REFUSAL):
        sw.lna.stationary(model, x0=x0)
    assert sw.master.stationary(model, x0=x0).mean(species) == approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("reactions", "omega", "x0"),
    [
        (["S + I -> E + I; 2", "E -> I; 1", "I -> R; 1"], 1e9, {"S": 1, "E": 1e-9}),
        (["S + I -> 2 I; 3", "I -> R; 1", "R -> S; 0.003"], 1e5, {"S": 0.9, "I": 0.1}),
        (["A -> 2 A; 2", "A -> ; A*(1 + A)"], 1000, 0.001),
        (["A -> 2 A; 2", "A -> ; A*(1 + A)"], 5, None),
        (["-> A; A*(1 - A)", "A -> ; 1.1*A*(1 - A)"], 100, 0.9),
        (["A + B -> A; 1", "A + B -> B; 1"], 1e4, {"A": 1, "B": 0.995}),
    ],
    ids=["latency", "a trough", "one colonist", "a small colony", "one type", "a duel"],
)
def test_other_ways_to_reach_a_trap(reactions, omega, x0):
    with pytest.raises(ValueError, match=REFUSAL):
        sw.lna.stationary(sw.Model(reactions, omega=omega), x0=x0)


@pytest.mark.parametrize(
    ("model", "x0"),
    [
        epidemic(1.5, 15),
        epidemic(1.5, 100),
        epidemic(3, 10),
        epidemic(0.5, 20),
        epidemic(1.5, 500, 2500),
        moran(0.1, 60),
        moran(-0.1, 1),
    ],
)
def test_a_process_that_stops_is_right_or_says_how_far_off(model, x0):
    law, warning = warned(sw.lna.stationary, model, x0=x0)
    error = distance(law, sw.master.stationary(model, x0=x0))
    stated = float(re.search(r"roughly (\S+) from", warning)[1]) if warning else 0
    assert stated == approx(error, abs=0.015)


@pytest.mark.parametrize(("infected", "size"), [(20, 1e6), (50, 1e8), (6e17, 6e23)])
def test_a_large_epidemic_gets_no_warning(infected, size):
    model, x0 = epidemic(2, infected, size)
    law, warning = warned(sw.lna.stationary, model, x0=x0)
    assert law.mean("R") == approx(0.7968, abs=1e-4) and not warning


@pytest.mark.parametrize("share", [0.53, 0.56, 0.6, 0.7])
def test_two_types_that_each_win_when_common(share):
    model = sw.Model(["2 A + B -> 3 A; 1", "A + 2 B -> 3 B; 1"], omega=200)
    x0 = {"A": share, "B": 1 - share}
    if sw.master.stationary(model, x0=x0).mean("B") > 0.01:
        with pytest.raises(ValueError, match=REFUSAL):
            sw.lna.stationary(model, x0=x0)
    else:
        assert warned(sw.lna.stationary, model, x0=x0)[0].mean("A") == approx(1)


def test_founders_that_cannot_die_and_one_type_that_is_sure_to_lose():
    immortal = sw.Model(["S + I -> 2 I; 1", "I -> I + P; 1", "P -> ; 1"], omega=1000)
    assert sw.lna.stationary(immortal, x0={"S": 0.999, "I": 0.001}).mean("I") == approx(1)
    loser = sw.Model(["-> A; A*(1 - A)", "A -> ; 1.1*A*(1 - A)"], omega=100)
    assert sw.lna.stationary(loser, x0=0.4).mean() == 0


def test_a_trap_that_changes_nothing_or_that_within_rules_out():
    infection = ["T + V -> I; 0.002", "I -> I + V; 100", "I -> ; 1", "V -> ; 1"]
    cleared = sw.Model(["-> T; 1", "T -> ; 1", *infection], omega=1e4)
    assert sw.lna.stationary(cleared, x0={"T": 1, "I": 1e-4}).mean() == approx([1, 0, 0])
    colony = sw.Model(["A -> 2 A; 2", "A -> ; A*(1 + A)"], omega=1e4)
    assert sw.lna.stationary(colony, x0=1e-4, within=(1e-4, np.inf)).mean() == approx(1)


@pytest.mark.parametrize(
    ("reactions", "options"),
    [
        (TOGGLE, {"x0": {"A": 4}}),
        ([*TOGGLE, *CHAIN], {"x0": {"A": 4}}),
        (["A -> B; A*(0.05 + 4*B^4/(1 + B^4))", "B -> A; 2"], {"x0": {"A": 2.2}}),
        (["-> M; 0.05 + 2*P^4/(1 + P^4)", "M -> M + P; 1", "M -> ; 1", "P -> ; 1"], {"x0": 2}),
        (["-> P; 0.05 + (2 + sin(t)/9)*P^4/(1 + P^4)", "P -> ; 1"], {"x0": 2, "period": 2 * np.pi}),
        (["-> A; 0.3 + 2*A^4/(1 + A^4)", "A -> ; 1", *BRUSSELATOR], {"x0": 0}),
    ],
    ids=["a toggle", "many species", "a conserved total", "a low mode", "a period", "a cycle"],
)
def test_one_mode_of_two(reactions, options):
    warning = warned(sw.lna.stationary, sw.Model(reactions, omega=300), rng=1, **options)[1]
    assert "one mode of 2" in warning and "roughly" not in warning


def test_a_mode_that_is_asked_for_or_is_the_only_one():
    toggle = sw.Model(TOGGLE, omega=3000)
    law, warning = warned(sw.lna.stationary, toggle, x0={"A": 4}, within={"A": (1.5, np.inf)})
    assert law.mean("A") == approx(2 + 3**0.5) and not warning
    weak = sw.Model([line.replace("4/", "1/") for line in TOGGLE], omega=3000)
    assert not warned(sw.lna.stationary, weak, x0={"A": 4})[1]


@pytest.mark.parametrize("solver", [sw.pdmp, sw.lna])
def test_many_species_with_two_modes_need_a_start(solver):
    with pytest.raises(ValueError, match="several modes"):
        solver.stationary(sw.Model([*TOGGLE, *CHAIN], omega=300))
