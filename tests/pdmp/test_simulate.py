import numpy as np
import pytest
from pytest import approx
from scipy import stats

import switchlib as sw


def test_the_flow_between_switches():
    times = np.linspace(0, 30, 61)
    path = sw.pdmp.simulate(sw.paper.dimer(lambda_plus=0, b0=2), times, x0=0)
    assert path["A"] == approx(np.tanh(2 * times), abs=1e-8)


def test_the_switching_rate_changes_along_the_flow():
    model = sw.Model(["-> X; 1", "G0 -> G1; X"], ["G0", "G1"])
    times = np.array([0.5, 1, 2])
    stayed = 1 - sw.pdmp.simulate(model, times, x0=0, runs=10_000, rng=1).environment.mean(axis=0)
    assert stayed == approx(np.exp(-(times**2) / 2), abs=4 * 0.5 / 100)


def test_paths_sample_the_stationary_density():
    model = sw.paper.feedback()
    phi = sw.pdmp.simulate(model, np.arange(1, 4000) * 25, x0=1, rng=2)["A"]
    assert stats.kstest(phi, sw.pdmp.stationary(model).cdf).pvalue > 1e-4
    assert stats.kstest(phi, sw.pdmp.stationary(model.replace(beta_minus=1.3)).cdf).pvalue < 1e-4


def test_regrowth_from_next_to_nothing():
    model = sw.Model(["A -> 2 A; 1", "2 A -> A; 2"])
    assert sw.pdmp.simulate(model, [60 * np.log(10)], x0=1e-60)["A"] == approx([0.5], rel=1e-6)


def test_an_epidemic_that_would_return_from_below_the_floats_is_refused():
    model = sw.Model(["S + I -> 2 I; 3", "I -> R; 1", "R -> S; w"], parameters={"w": 1e-4})
    x0 = {"S": 0.99, "I": 0.01}
    with pytest.raises(ValueError, match="I falls below 1e-290"):
        sw.pdmp.simulate(model, [2e4], x0=x0)
    assert sw.pdmp.simulate(model, [5e3], x0=x0)["S"] == pytest.approx(0.429, abs=1e-3)
    assert sw.pdmp.simulate(model.replace(w=0), [2e4], x0=x0)["I"] < 1e-290


def test_a_population_that_dies_out_under_switching_is_not_refused():
    model = sw.Model(["A -> 2 A; a", "A -> ; 2*b", "a -> b; 1", "b -> a; 1"], ["a", "b"])
    for seed in range(5):
        assert sw.pdmp.simulate(model, [1e4], x0=1, rng=seed)["A"] < 1e-290


def test_a_population_that_a_harvest_ends_is_not_refused():
    model = sw.Model(["A -> 2 A; 1", "A -> ; A^2", "A -> ; 0.5*step(A)"])
    assert sw.pdmp.simulate(model, [1000], x0=1)["A"] == 0
