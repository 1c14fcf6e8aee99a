import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import trapezoid
from scipy.linalg import expm

import switchlib as sw

from ..agreement.dense import Reaction, explore, long_run_law

PAPER = ["linear", "dimer", "feedback", "multistable"]


def dense(reactions, names, start, most, lags, frequencies):
    """C and S of the first species, from the exponential and the inverse of a dense generator."""
    states, rates = explore(reactions, names, start, most)
    generator, law = rates - np.diag(rates.sum(axis=1)), long_run_law(rates)
    f = states[:, 0] - law @ states[:, 0]
    # Taking the law from every row removes the zero eigenvalue, and changes nothing for f.
    solved = [np.linalg.solve(1j * w * np.eye(len(f)) - generator + law, f) for w in frequencies]
    autocovariance = [law * f @ expm(generator * lag) @ f for lag in lags]
    return autocovariance, [2 * (law * f @ g).real for g in solved]


def test_the_telegraph_gene(telegraph):
    gene = telegraph(1, 2, 30)
    assert sw.master.autocovariance(gene, [0, 0.5, 1]) == approx([60, 45.976852, 30.025076])
    assert sw.master.spectrum(gene, [0, 1, 3]) == approx([460 / 3, 70, 26 / 3])


@given(*[st.sampled_from([0.01, 0.3, 1, 4, 100])] * 2, st.sampled_from([0.5, 3, 8]))
def test_a_dimer_that_turns_its_gene_off_against_a_dense_matrix(on, off, synthesis):
    steps = [("g", "h", on), ("hA", "gA", off), ("h", "hA", synthesis), ("AA", "", 0.4)]
    reactions = [Reaction(*step) for step in [*steps, ("A", "", 0.2)]]
    model = sw.Model(map(str, reactions), ["g", "h"])
    lags, frequencies = [0, 0.02, 0.7, 9], [0, 1e-3, 0.5, 7, 300]
    autocovariance, spectrum = dense(reactions, "Agh", (0, 1, 0), 40, lags, frequencies)
    assert sw.master.autocovariance(model, lags) == approx(autocovariance, abs=1e-6)
    assert sw.master.spectrum(model, frequencies) == approx(spectrum, rel=1e-6)


def test_an_epidemic_that_oscillates_against_a_dense_matrix():
    steps = [("SI", "II", 0.5), ("I", "R", 1), ("R", "S", 0.3), ("S", "I", 0.01)]
    reactions = [Reaction(*step) for step in steps]
    model, start = sw.Model(map(str, reactions)), {"S": 20}
    lags, frequencies = np.linspace(0, 6, 7), np.linspace(0, 4, 9)
    autocovariance, spectrum = dense(reactions, "SIR", (20, 0, 0), 20, lags, frequencies)
    found = sw.master.autocovariance(model, lags, "S", x0=start)
    assert found == approx(autocovariance, abs=1e-6)
    assert sw.master.spectrum(model, frequencies, "S", x0=start) == approx(spectrum, rel=1e-6)


@pytest.mark.parametrize("name", PAPER)
def test_the_two_sum_rules(name):
    model = getattr(sw.paper, name)()
    law, frequencies = sw.master.stationary(model), np.geomspace(1e-9, 1e10, 400)
    spectrum = sw.master.spectrum(model, frequencies)
    assert trapezoid(spectrum * frequencies, np.log(frequencies)) / np.pi == approx(law.var())

    # Mass action has n(n − 1) where the w of large Ω has n², so they differ by O(1/Ω).
    n = law.likely_counts()
    noise = sum(law.pmf(n, e) @ model.noise(n / model.omega, e) for e in model.environments)
    tolerance = 1e-6 if name in ("linear", "feedback") else 3 / model.omega
    assert frequencies[-1] ** 2 * spectrum[-1] == approx(noise / model.omega, rel=tolerance)


@pytest.mark.parametrize(("omega", "k"), [(1, 1e-6), (150, 1e4), (150, 1e-6), (5000, 1)])
def test_the_linear_model_however_stiff(omega, k):
    model = sw.paper.linear(omega=omega, lambda_plus=k, lambda_minus=k)
    w, lags = np.append(0, np.geomspace(1e-9, 1e9, 50)), np.geomspace(1e-3, 1e8, 30)
    swing, rate = 4 / 9, 2 * k
    spectrum = 2 * (swing * rate / (rate**2 + w**2) + 1 / omega) / (1 + w**2)
    extrinsic = swing * (rate * np.exp(-lags) - np.exp(-rate * lags)) / (rate**2 - 1)
    assert sw.master.spectrum(model, w) == approx(spectrum, rel=1e-6, abs=0)
    found = sw.master.autocovariance(model, lags)
    assert found == approx(extrinsic + np.exp(-lags) / omega, abs=1e-7 * found[0])


def test_a_rare_crossing_between_two_modes_sets_the_power_at_zero():
    # For one-step jumps, S(0) = 2 Σ_n (Σ_{m>n} P(m) f(m))² / (P(n) birth(n)).
    model = sw.Model(["-> A; 0.06 + 2*A^2/(1 + A^2)", "A -> ; 1"], omega=3000)
    x = np.arange(9000) / model.omega
    births = model.omega * (0.06 + 2 * x**2 / (1 + x**2))
    logs = np.append(0, np.cumsum(np.log(births[:-1] / np.arange(1, len(x)))))
    law = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    weights = law * (x - law @ x)
    below, above = np.cumsum(weights), -np.cumsum(weights[::-1])[::-1] + weights
    flux = np.where(x < law @ x, below, above)[law > 0]
    expected = 2 * (flux**2 / (law * births)[law > 0]).sum()
    assert sw.master.spectrum(model, [0]) == approx([expected], rel=1e-6)


def test_three_species_by_iteration():
    model = sw.Model(
        ["-> A; 12", "A -> A + B; 1", "B -> B + C; 1", *(f"{s} -> ; 1" for s in "ABC")]
    )
    w = np.array([0, 0.4, 3, 1e4])
    gain = 1 / (1 + w**2)
    assert sw.master.spectrum(model, w, "C") == approx(24 * (gain + gain**2 + gain**3), rel=1e-5)


def test_paths_that_end_in_different_ways_stay_correlated():
    fates = sw.Model(["s -> u; 1", "s -> v; 1", "-> A; 12*u + 4*v", "A -> ; 1"], ["s", "u", "v"])
    assert sw.master.autocovariance(fates, [0, 1, 99], x0=0) == approx(
        16 + 8 * np.exp([0, -1, -99])
    )
    assert sw.master.spectrum(fates, [0, 1], x0=0) == approx([np.inf, 8])
    assert sw.master.spectrum(fates, [0, 1], x0=0, environment0="v") == approx([8, 4])
    with pytest.raises(ValueError, match="no unique stationary law"):
        sw.master.spectrum(fates, [1])

    moran, start = sw.Model(["A + B -> 2 A; 1", "A + B -> 2 B; 1"]), {"A": 3, "B": 7}
    assert sw.master.autocovariance(moran, [0, 5], "A", x0=start) == approx([21, 21])
    assert sw.master.spectrum(moran, [0, 5], "A", x0=start).tolist() == [np.inf, 0]


@pytest.mark.parametrize("function", [sw.master.autocovariance, sw.master.spectrum])
def test_the_arguments(function, telegraph, two_stage):
    gene = telegraph(1, 2, 30)
    zero, one, two = function(gene, range(3))
    assert function(gene, [[2, -1], [0, 1]]) == approx(np.array([[two, one], [zero, one]]))
    assert function(gene, 1) == approx([one])
    assert function(sw.Model(["A -> ; 1"]), [0, 1], x0=5).tolist() == [0, 0]
    for bad in ([], [np.nan], [np.inf], [1j], ["one"], None):
        with pytest.raises(ValueError, match=r"(lags|frequencies) must be"):
            function(gene, bad)
    with pytest.raises(ValueError, match="Name one of: M, P"):
        function(two_stage, [1])
    with pytest.raises(ValueError, match="no species 'B'"):
        function(gene, [1], "B")
    with pytest.raises(ValueError, match="needs constant rates"):
        function(sw.Model(["-> A; 1 + sin(t)", "A -> ; 1"]), [1])
