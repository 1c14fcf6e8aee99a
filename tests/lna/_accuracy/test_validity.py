"""The theory is right or says so, and its advice works."""

import re

import numpy as np
import pytest
from pytest import approx

import switchlib as sw

from ...agreement.random_models import distance, mode_of, random_model, warned

SWITCHING = ["a -> b; k", "b -> a; k"]


def switching(reactions, k, omega):
    return sw.Model([*SWITCHING, *reactions], ["a", "b"], {"k": k}, omega)


def assert_right_or_says_so(solve, model, **options):
    law, warning = warned(solve, model, **options)
    shared = {name: options[name] for name in options.keys() & {"within", "x0", "period"}}
    error = distance(law, sw.master.stationary(model, **shared))
    assert error > 0.01 if warning else error < 0.04
    return error, warning


def test_models_that_nobody_chose():
    results = []
    for seed in range(3000, 3040):
        model = random_model(seed, species=1)
        if len(model.environments) < 3:  # those would each compile their rates
            try:
                options = {"within": mode_of(model, seed)}
                results.append(assert_right_or_says_so(sw.lna.stationary, model, **options))
            except ValueError as refusal:
                assert "sw.master.stationary" in str(refusal)
    assert 5 < sum(bool(warning) for _, warning in results) < len(results) - 5


@pytest.mark.parametrize("seed", [3, 18])
def test_two_species_that_nobody_chose(seed):
    assert_right_or_says_so(
        sw.lna.stationary, random_model(seed, species=2).replace(omega=40), rng=1
    )


@pytest.mark.parametrize("omega", [2, 10, 50, 1000])
def test_the_stated_distance_is_the_true_one(omega):
    model = switching(["-> 3 A; 0.2 + b", "2 A -> ; 1"], 3, omega)
    error, warning = assert_right_or_says_so(sw.lna.stationary, model)
    assert bool(warning) == (omega <= 10)
    if warning:
        assert float(re.search(r"roughly (\S+) from", warning)[1]) == approx(error, abs=0.015)


@pytest.mark.parametrize("omega", [1e5, 1e9, 6e23])
@pytest.mark.parametrize("k", [0.1, 1, 1e3])
def test_a_large_population_gets_no_warning(omega, k):
    model = sw.paper.linear(omega=omega, lambda_plus=k, lambda_minus=k)
    assert not warned(sw.lna.stationary, model)[1]


@pytest.mark.parametrize("k", [0.001, 0.1, 10, 300])
@pytest.mark.parametrize("limit", [sw.lna.fast_switching, sw.lna.slow_switching])
def test_the_limiting_formulas(limit, k):
    model = sw.paper.linear(lambda_plus=k, lambda_minus=k, omega=400)
    warning = assert_right_or_says_so(limit, model)[1]
    assert bool(warning) == (k < 1 if limit is sw.lna.fast_switching else k > 0.01)
    assert not warning or f"{limit.__name__[:4]}er switching" in warning


@pytest.mark.parametrize(
    ("reactions", "omega", "options", "warns"),
    [
        (["-> A; 1 + 0.8*sin(t)", "A -> ; 1"], 200, {"period": 2 * np.pi}, False),
        (["-> A; (1 + sin(t))*(0.5 + step(1 - A))", "A -> ; 1"], 200, {"period": 2 * np.pi}, True),
        (["-> S; 1", "S + E -> C; 3", "C -> E + S; 1", "C -> E; 2"], 10, {"x0": {"E": 1}}, True),
        (["-> S; 1", "S + E -> C; 3", "C -> E + S; 1", "C -> E; 2"], 300, {"x0": {"E": 1}}, False),
        (["-> P; 0.01", "P -> ; 0.01", "2 P -> C; 1e3", "C -> 2 P; 1e3"], 10, {}, True),
        (["-> P; 0.01", "P -> ; 0.01", "2 P -> C; 1e3", "C -> 2 P; 1e3"], 300, {}, False),
    ],
)
def test_periods_conserved_totals_and_slow_totals(reactions, omega, options, warns):
    model = sw.Model(reactions, omega=omega)
    assert bool(assert_right_or_says_so(sw.lna.stationary, model, rng=1, **options)[1]) == warns


def test_a_flow_that_rests_on_a_step():
    model = sw.Model(["-> A; 2 + 8*step(5 - A)", "A -> ; 1"], omega=100)
    with pytest.warns(sw.lna.AccuracyWarning, match="too large.*step.*master"):
        sw.lna.stationary(model)
    assert sw.master.stationary(model).var() == approx(3.059608e-4)


def test_environments_that_share_a_fixed_point_keep_their_own_noise():
    mutation = "0.01*a + 0.05*b"
    reactions = [f"-> A; (1 - A)*({mutation} + A)", f"A -> ; A*({mutation} + 1 - A)"]
    model = switching(reactions, 0.001, 1e4)
    assert sw.master.stationary(model).var() * 1e4 == approx(7.621, abs=1e-3)
    for solve, variance in [(sw.lna.stationary, 7.653), (sw.lna.slow_switching, 7.75)]:
        law, warning = warned(solve, model)
        assert law.var() * 1e4 == approx(variance, abs=1e-3) and not warning
    assert "too small" in warned(sw.lna.fast_switching, model)[1]


def test_a_species_that_keeps_its_parity():
    model = sw.Model(["-> 2 A; 1", "2 A -> ; 1"], omega=1000)
    assert "multiples of 2" in assert_right_or_says_so(sw.lna.stationary, model, x0=1)[1]


def test_a_mode_that_only_the_noise_reaches():
    error, warning = assert_right_or_says_so(sw.lna.stationary, random_model(4, species=1))
    assert error > 0.99 and "wrong weights for the modes" in warning


def test_an_endemic_disease_dies_out_unless_one_asks_for_the_survivors():
    model, x0 = sw.Model(["S + I -> 2 I; 3", "I -> S; 1"], omega=1000), {"S": 0.5, "I": 0.5}
    warning = assert_right_or_says_so(sw.lna.stationary, model, x0=x0)[1]
    within = eval(re.search("within=({.*})", warning)[1])
    assert not assert_right_or_says_so(sw.lna.stationary, model, x0=x0, within=within)[1]


@pytest.mark.parametrize(
    ("turn_on", "k", "advised"),
    [("A", 30, True), ("(0.5 + step(A - 1))", 30, False), ("A", 1e6, False)],
)
def test_the_conditioned_theory_is_advised_only_where_it_works(turn_on, k, advised):
    reactions = [f"a -> b; k*{turn_on}", "b -> a; k", "-> A; a/3 + 5*b/3", "A -> ; 1"]
    model = sw.Model(reactions, ["a", "b"], {"k": k}, omega=40)
    warning = assert_right_or_says_so(sw.lna.stationary, model)[1]
    assert "no noise act on the switching" in warning and ("conditioned" in warning) == advised
    if advised:
        options = {"method": "conditioned", "duration": 1e4, "rng": 1}
        assert not assert_right_or_says_so(sw.lna.stationary, model, **options)[1]


def test_too_short_a_run_is_named_as_the_cause():
    law, warning = warned(sw.lna.stationary, sw.paper.linear(), method="paths", duration=100, rng=1)
    assert "sampling error" in warning and law.sampling_error > 0.02


def test_a_cycle_that_the_environment_hides():
    reactions = ["-> X; a + 1.02*b", "2 X + Y -> 3 X; 2", "X -> Y; c", "X -> ; 1"]
    model = sw.Model([*SWITCHING, *reactions], ["a", "b"], {"k": 1, "c": 3}, omega=1e4)
    with pytest.raises(ValueError, match="do not draw together"):
        sw.lna.stationary(model, rng=1, duration=2e4)
    assert warned(sw.lna.stationary, model.replace(c=1), rng=1, duration=2e4)[0].var("X") < 1e-3


def test_a_seasonal_epidemic():
    reactions = ["-> S; 0.02", "S -> ; 0.02", "S + I -> 2 I; 1250*(1 + a*cos(2*pi*t))", "I -> ; 73"]
    model = sw.Model(reactions, parameters={"a": 0.3}, omega=1e9)
    options = {"period": 1, "x0": [0.06, 2e-4], "within": {"I": (1e-300, 1)}, "rng": 1}
    with pytest.raises(ValueError, match="linear noise"):
        sw.lna.stationary(model, **options)
    law, warning = warned(sw.lna.stationary, model.replace(a=0.01), **options)
    assert law.mean("I") == approx(0.02 * (1 - 73 / 1250) / 73, rel=1e-3) and not warning


@pytest.mark.parametrize(
    ("loss", "dies_out"), [("2 A -> ; 1", True), ("3 A -> ; 2", True), ("2 A -> A; 2", False)]
)
def test_a_species_can_die_out_by_losing_its_last_few_at_once(loss, dies_out):
    model = sw.Model(["A -> 2 A; 1", loss], omega=200)
    _, warning = warned(sw.lna.stationary, model, x0=1)
    assert ("dies out" in warning) == dies_out == (sw.master.stationary(model, x0=1).mean() == 0)
