"""Rates that depend on the time. Each check is a false alarm once in about 10,000 seeds."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import switchlib as sw

from .reference import final_state

Z, ALPHA = 3.9, 1e-4
SMOOTH = sw.Model(["-> A; 10*(1 + sin(t))", "A -> ; 1"])
either_kernel = pytest.mark.parametrize("kernel", ["direct", "rssa"], indirect=True)


def is_poisson(counts, mean):
    edges = np.unique(stats.poisson.ppf(np.linspace(0.05, 0.95, 10), mean))
    found = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    shares = np.diff(stats.poisson.cdf(edges, mean), prepend=0, append=1)
    return stats.chisquare(found, shares * len(counts)).pvalue > ALPHA


@either_kernel
def test_a_rate_is_not_frozen_between_jumps(kernel):
    model = sw.Model(["-> A; 20*step(t - 2)", "A -> ; 1"])
    counts = sw.ssa.simulate(model, [2, 3], x0=0, runs=20_000, rng=1).counts("A")
    assert not counts[:, 0].any() and is_poisson(counts[:, 1], 12.642411)


@either_kernel
def test_smooth_forcing_is_exact_where_frozen_rates_are_not(kernel):
    def rates(counts, t):
        return [2 * (1 + np.sin(t)), counts[0]]

    def plain(**options):
        return [final_state(rates, [1, -1], [0], 7, rng, **options)[0] for _ in range(600)]

    rng, mean = np.random.default_rng(2), 2 + np.sin(7) - np.cos(7) - np.exp(-7)
    paths = sw.ssa.simulate(SMOOTH.replace(omega=0.2), [7], x0=0, runs=100_000, rng=2)
    assert is_poisson(paths.counts("A")[:, 0], mean)
    assert not is_poisson(paths.counts("A")[:, 0], 1.02 * mean)
    assert is_poisson(plain(ceiling=lambda counts: 4 + counts[0]), mean)
    assert not is_poisson(plain(), mean)


@either_kernel
@pytest.mark.parametrize(
    ("rate", "end", "mean"),
    [
        ("1000*step(t - 5)*step(5.01 - t)", 10, 10),
        ("1e6*step(t - 1e6)*step(1e6 + 1e-5 - t)", 1e9, 10),
        ("1e4*exp(-((t - 700)/1e-3)^2)", 1e3, 10 * np.sqrt(np.pi)),
        ("1e-3/(1e-8 + (t - 50)^2)", 100, 10 * np.pi),
        ("max(0, 1e4 - 1e7*abs(t - 30))", 100, 10),
        ("sin(t) + abs(sin(t))", 4 * np.pi, 8),
        ("3*sqrt(t)", 4, 16),
    ],
)
def test_no_pulse_is_stepped_over(kernel, rate, end, mean):
    paths = sw.ssa.simulate(sw.Model([f"-> A; {rate}"]), [end], x0=0, runs=1000, rng=3)
    assert is_poisson(paths.counts("A")[:, 0], mean)


@either_kernel
def test_a_time_dependent_decay_and_a_time_dependent_switch(kernel):
    model = sw.Model(["A -> ; 2*t", "off -> on; 1 + cos(5*t)"], ["off", "on"])
    paths = sw.ssa.simulate(model, [1], x0={"A": 300}, runs=4000, rng=4)
    alive, off = np.exp(-1), np.exp(-1 - np.sin(5) / 5)
    assert stats.binomtest(paths.counts("A").sum(), 300 * 4000, alive).pvalue > ALPHA
    assert stats.binomtest((paths.environment == 0).sum(), 4000, off).pvalue > ALPHA


def test_a_rate_that_mixes_the_time_with_a_count():
    model = sw.Model(["-> A; 30*(1 + cos(3*t))/(1 + A/10) + 50*step(10*t - A - 10)", "A -> ; 1"])

    def rates(counts, t):
        return [
            30 * (1 + np.cos(3 * t)) / (1 + counts[0] / 10) + 50 * (10 * t > counts[0] + 10),
            *counts,
        ]

    rng = np.random.default_rng(5)
    plain = [final_state(rates, [1, -1], [0], 3, rng, lambda n: 110 + n[0])[0] for _ in range(150)]
    fast = sw.ssa.simulate(model, [3], x0=0, runs=5000, rng=5).counts("A")[:, 0]
    assert stats.ttest_ind(plain, fast).pvalue > ALPHA


@either_kernel
def test_a_seed_fixes_the_paths_whatever_the_grid_or_threads(kernel):
    coarse = sw.ssa.simulate(SMOOTH, [5, 10], x0=0, runs=50, rng=6, threads=1)
    fine = sw.ssa.simulate(SMOOTH, np.arange(201) / 10, x0=0, runs=50, rng=6, threads=2)
    assert (coarse["A"] == fine["A"][:, [50, 100]]).all()


@either_kernel
def test_a_rate_that_turns_negative_is_refused_from_then_on(kernel):
    model = sw.Model(["-> A; 5 - t"])
    assert is_poisson(sw.ssa.simulate(model, [5], x0=0, runs=500, rng=7).counts("A")[:, 0], 12.5)
    with pytest.raises(ValueError, match=r"'-> A; 5 - t'.*negative.*t = 5\b"):
        sw.ssa.simulate(model, [10], x0=0, rng=7)
    with pytest.raises(ValueError, match=r"negative.*t = 7\b"):
        sw.ssa.simulate(sw.Model(["-> A; 1 - 2*step(t - 7)*step(7.001 - t)"]), [10], x0=0, rng=7)


def test_the_average_over_a_period():
    law = sw.ssa.stationary(SMOOTH, events=4e6, period=2 * np.pi, rng=8)
    assert law.mean() == approx(10, abs=5 * law.standard_error()) and law.standard_error() < 0.03
    assert law.var() == approx(35, rel=0.02)


def test_a_square_wave():
    model = sw.Model(["-> A; 1/3 + 4/3*step(sin(pi*t))", "A -> ; 1"], omega=150)
    law = sw.ssa.stationary(model, events=4e6, period=2, rng=9)
    assert law.mean() == approx(1, abs=5 * law.standard_error())
    assert law.var() == approx(0.04034030, rel=0.03)


@pytest.mark.parametrize("period", [None, 5])
def test_a_missing_or_wrong_period(period):
    with pytest.raises(ValueError, match="period"):
        sw.ssa.stationary(SMOOTH, events=1e5, period=period)
