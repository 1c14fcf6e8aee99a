"""Capture, the test of the fit, bursts, and likelihoods that no cut-off flatters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import switchlib as sw
from switchlib._toolbox.fitting.experiment import checked_experiment
from switchlib._toolbox.fitting.likelihood import Likelihood
from switchlib._toolbox.fitting.trust_region import descend

RATES = ["a", "b", "s"]
POISSON = sw.Model(["-> A; k", "A -> ; 1"], parameters={"k": 1})


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    return rng.poisson(30 * rng.beta(0.6, 1.2, 500))


@pytest.fixture(scope="module")
def result(telegraph, counts):
    return sw.fit(telegraph(1, 1, 1), counts, free=RATES)


def test_capture_only_rescales_the_synthesis_of_a_telegraph_gene(telegraph, counts, result):
    thinned = sw.fit(telegraph(1, 1, 1), counts, free=RATES, capture=0.25)
    assert thinned.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-4)
    expected = result.parameters | {"s": 4 * result.parameters["s"]}
    assert thinned.parameters == pytest.approx(expected, rel=1e-3)


@settings(max_examples=5)
@given(st.floats(0.05, 0.99), st.integers(1, 3))
def test_capture_of_a_model_that_no_rescaling_mimics(capture, copies):
    model = sw.Model(["-> A; k", "2 A -> ; 1", "A -> ; 0.1"], parameters={"k": 30})
    found = sw.fit(model, [0, 2, 3, 5], free=["k"], capture=capture, copies=copies)
    n = np.arange(400)
    seen = stats.binom.pmf(n[:6, None], n, capture) @ sw.master.stationary(found.model).pmf(n)
    total = np.polynomial.polynomial.polypow(seen, copies)[:6]
    assert found.pmf(n[:6]) == pytest.approx(total, rel=1e-8)
    assert found.log_likelihood == pytest.approx(np.log(total[[0, 2, 3, 5]]).sum())


@pytest.mark.parametrize("capture", [0, -0.1, 30, np.nan, None])
def test_an_impossible_capture(capture):
    with pytest.raises(ValueError, match="capture"):
        sw.fit(POISSON, [1], free=["k"], capture=capture)


def test_p_values_are_uniform_under_the_true_model_and_small_under_a_wrong_one():
    rng = np.random.default_rng(0)
    right = [sw.fit(POISSON, rng.poisson(3, 300), free=["k"]).p_value for _ in range(100)]
    assert stats.kstest(right, "uniform").pvalue > 0.003
    wrong = sw.fit(POISSON, rng.negative_binomial(3, 0.5, 300), free=["k"])
    assert wrong.p_value < 1e-6
    assert "The model misses the data" in str(wrong)


def test_a_good_fit_is_not_blamed_and_a_tiny_sample_is_not_tested(result):
    assert result.p_value > 0.05
    assert "misses" not in str(result)
    assert "too few cells" in str(sw.fit(POISSON, [1, 2, 30], free=["k"]))


def test_bursts_match_a_fit_in_which_they_are_the_parameters(result, counts):
    reactions = ["P -> Q; 4*frequency", "Q -> P; off", "-> M; size*off*Q", "M -> ; 4"]
    model = sw.Model(reactions, ["Q", "P"], {"frequency": 1, "size": 1, "off": 1})
    direct = sw.fit(model, counts, free=model.parameters)
    for name in ("size", "frequency"):
        expected = (direct.parameters[name], *direct.intervals[name])
        assert result.bursts[name] == pytest.approx(expected, rel=2e-3)
        assert direct.bursts[name] == pytest.approx(expected, rel=1e-6)
        assert f"burst {name} {result.bursts[name][0]:.5g} (" in str(result)


def test_a_leaky_gene_has_no_bursts(counts):
    model = sw.paper.linear(omega=20)
    assert sw.fit(model, counts, free=["b1"]).bursts == {}


def test_intervals_never_lead_to_a_truncated_likelihood(telegraph):
    """The best fit is the negative binomial law of short bursts."""
    sample = np.array([50, 100, 150, 200, 300, 1000])
    best = optimize.minimize_scalar(
        lambda r: -stats.nbinom.logpmf(sample, r, r / (r + 300)).sum(), bounds=(0.1, 10)
    )
    found = sw.fit(telegraph(1, 1, 10), sample, free=RATES)
    before = found.parameters
    assert found.intervals["b"][1] == np.inf
    assert found.parameters == before
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert found.log_likelihood == pytest.approx(-40.163098, abs=1e-5)
    assert found.bursts["size"][0] == pytest.approx(245.85, rel=1e-3)


def test_a_descent_is_not_fooled_by_a_mode_beyond_its_states():
    """Above k = 3.5 a mode at 2000 takes all the probability, behind a deep valley."""
    model = sw.Model(["-> A; k + 2000*step(k - 3.5)*step(A - 100)", "A -> ; 1"], None, {"k": 3})
    likelihood = Likelihood(model, ["k"], checked_experiment(model, [3, 4, 5], 1, 1))
    start = likelihood(np.log([3.0]))
    assert likelihood(np.log([4.0]), near=start).cost < start.cost < likelihood(np.log([4.0])).cost
    end = descend(likelihood, start, 1e-5)
    assert np.exp(end.at) == pytest.approx(3.5, rel=1e-3)
    assert end.cost == pytest.approx(-stats.poisson.logpmf([3, 4, 5], 3.5).sum(), abs=0.01)
