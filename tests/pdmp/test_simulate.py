import numpy as np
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
