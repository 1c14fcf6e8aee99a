"""Every solver sees the rate that Python computes, also at steps and singularities."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import quad
from scipy.stats import poisson

import switchlib as sw

RUNS = 40_000


def means_at(model, time, x0=0):
    """The mean count by the three solvers that follow time. The sampled one is a Poisson mean."""
    exact = sw.master.evolve(model, [time], x0=x0)[0].mean()
    flow = sw.pdmp.simulate(model, [time], x0=x0)["A"][-1]
    sampled = sw.ssa.simulate(model, [time], x0=x0, runs=RUNS, rng=1)["A"].mean()
    assert sampled == approx(exact, abs=4 * (exact / RUNS) ** 0.5)
    return [exact, flow]


def test_a_capacity_is_not_passed_by_rounding(within_sampling_error):
    model = sw.Model(["-> A; 20*step(1 - A/K)", "A -> ; 0.1"], parameters={"K": 49})
    assert 49 * (1 / 49) < 1
    law, erlang = sw.master.stationary(model), poisson.pmf(np.arange(50), 200)
    assert law.mean() == approx(erlang @ np.arange(50) / erlang.sum()) == approx(48.681022)
    assert within_sampling_error(sw.ssa.stationary(model, events=1e5, rng=1), law)
    assert sw.master.evolve(model, [50], x0=0)[0].pmf(50) == 0
    assert sw.ssa.simulate(model, np.arange(100), x0=0, rng=1)["A"].max() == 49


@given(
    st.sampled_from(["1 - A/K", "K - A", "1 - A/K/3*3", "0.1*K - 0.1*A", "log(K/A)", "A*7/K - 7"]),
    st.integers(1, 300),
    st.sampled_from([1, 3, 49, 100]),
)
def test_a_threshold_lies_where_python_puts_it(test, count, omega):
    model = sw.Model([f"-> A; step({test})", "A -> ; 1"], None, {"K": count / omega}, omega)
    for n in (count, count + 1, 2 * count):
        below, x, above = np.array([n - 1, n, n + 1]) / omega
        can_rise = sw.master.passage_probability(model, x0=x, to=above, before=below) > 0
        assert can_rise == (eval(test, {"K": count / omega, "log": math.log, "A": n / omega}) > 0)


@pytest.mark.parametrize(
    ("text", "rate", "time", "mean"),
    [
        ("min(10, 1/t)", lambda t: min(10, 1 / t), 5, 0.288787),
        ("10*step(t - 1)*sqrt(t - 1)", lambda t: 10 * max(t - 1, 0) ** 0.5, 3, 9.616737),
        ("2*step(2 - t)*log(3 - t)", lambda t: 2 * math.log(3 - t) if t < 2 else 0, 4, 0.111570),
    ],
)
def test_a_part_of_a_rate_may_be_undefined_where_it_does_not_count(text, rate, time, mean):
    expected = quad(lambda t: rate(t) * math.exp(t - time), 0, time, points=[0.1, 1, 2])[0]
    assert expected == approx(mean, abs=1e-6)
    model = sw.Model([f"-> A; {text}", "A -> ; 1"])
    assert means_at(model, time) == approx([expected] * 2, abs=1e-5)


def test_a_hazard_that_is_infinite_at_first_but_integrable():
    weibull = sw.Model(["A -> ; 0.2*t**(-0.8)"])
    assert sw.master.survival(weibull, [1], x0=1, to=0)[0] == approx(math.exp(-1), abs=1e-6)
    assert means_at(weibull, 1, x0=1) == approx([math.exp(-1)] * 2, abs=1e-5)
    for solve in (sw.master.evolve, sw.pdmp.simulate, sw.ssa.simulate):
        with pytest.raises(ValueError, match="1/t"):
            solve(sw.Model(["-> A; 1/t"]), [1], x0=0)


def test_a_large_exponent_among_the_constants():
    reactions = ["-> A; 5", "A -> ; k*exp(50000*(1/T - 1/296)/R)*A"]
    model = sw.Model(reactions, parameters={"k": 1, "T": 300, "R": 8.314})
    assert sw.master.stationary(model).mean() == approx(6.555712)


def test_the_flow_slides_along_a_step():
    times = np.linspace(0, 20, 81)
    path = sw.pdmp.simulate(sw.Model(["-> A; 10*step(5 - A)", "A -> ; 1"]), times, x0=0)
    assert path["A"] == approx(np.minimum(10 * (1 - np.exp(-times)), 5), abs=1e-6)


def test_the_flow_leaves_a_step_that_no_longer_holds_it():
    model = sw.Model(["-> A; 10*step(5 - A)*step(3 - t)", "A -> ; 1"])
    assert sw.pdmp.simulate(model, [2, 4], x0=0)["A"] == approx([5, 5 / math.e], rel=1e-6)


def test_a_species_runs_out_in_finite_time():
    times = np.linspace(0, 5, 21)
    path = sw.pdmp.simulate(sw.Model(["A -> ; sqrt(A)"]), times, x0=1)
    assert path["A"] == approx(np.maximum(1 - times / 2, 0) ** 2, abs=1e-6)


def test_the_refusal_of_endless_growth_names_the_way_to_extinction():
    model = sw.Model(["A -> 2 A; 2", "A -> ; 1"])
    with pytest.raises(ValueError, match=r"passage_probability.*to=0.*far before="):
        sw.master.stationary(model, x0=3)
    assert sw.master.passage_probability(model, x0=3, to=0, before=100) == approx(1 / 8)
