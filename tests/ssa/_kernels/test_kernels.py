"""Each kernel alone, and the interpreter against the formulas that the other solvers use."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import switchlib as sw
from switchlib._numerics.compiling import entry_point
from switchlib.model._process import Process
from switchlib.ssa._kernels import simulator
from switchlib.ssa._kernels.random import exponential, load, new_streams, store, uniform

from .reference import final_state

ALPHA = 1e-4
BINDING = sw.Model(["-> A; 40", "A -> ; 1", "2 A -> B; 0.1", "B -> 2 A; 3", "A + B -> B; 0.1"])


def ring(size):
    return sw.Model([f"X{i} -> X{(i + 1) % size}; 1" for i in range(size)])


def test_each_kernel_matches_the_plain_algorithm(kernel):
    def rates(counts, _):
        a, b = counts
        return [40, a, 0.05 * a * (a - 1), 3 * b, 0.1 * a * b]

    rng, changes = np.random.default_rng(1), [(1, 0), (-1, 0), (-2, 1), (2, -1), (-1, 0)]
    plain = np.array([final_state(rates, changes, [0, 0], 1, rng) for _ in range(200)])
    paths = sw.ssa.simulate(BINDING, [1], x0=0, runs=5000, rng=1)
    for column, name in zip(plain.T, "AB", strict=True):
        assert stats.ttest_ind(column, paths.counts(name)[:, 0]).pvalue > ALPHA


def test_each_kernel_matches_the_master_equation(kernel):
    paths = sw.ssa.simulate(BINDING, [1], x0=0, runs=50_000, rng=2)
    found = np.bincount(np.clip(paths.counts("A")[:, 0], 10, 26))[10:]
    for time, passes in [(1, True), (0.95, False)]:
        law = sw.master.evolve(BINDING, [time], x0=0)[0].marginal("A")
        shares = np.diff(law.cdf(np.arange(10, 26)), prepend=0, append=1)
        assert (stats.chisquare(found, shares * 50_000).pvalue > ALPHA) == passes


@pytest.mark.parametrize("model", [BINDING, sw.Model(["-> A; 40*(1 + sin(t))", "A -> ; 1"])])
def test_pauses_and_outputs_do_not_change_a_path(kernel, model, monkeypatch):
    whole = sw.ssa.simulate(model, [3], x0=0, runs=20, rng=3, threads=1)
    monkeypatch.setattr(simulator, "EVENTS_PER_CALL", 7)
    paused = sw.ssa.simulate(model, np.arange(61) / 10, x0=0, runs=20, rng=3, threads=2)
    assert (whole["A"][:, 0] == paused["A"][:, 30]).all()


@entry_point
def wait_and_share(stored, rate):
    wait, stream = exponential(load(stored))
    share, stream = uniform(stream)
    store(stored, stream)
    return wait / rate, share


@pytest.mark.parametrize("molecules", [1, 300])
def test_the_direct_method_picks_what_the_plain_algorithm_does_with_the_same_words(molecules):
    """So no guess has changed an event, whether guesses are mostly wrong or mostly right."""
    stored, end = new_streams(np.random.default_rng(7), 1)[0], 1000 / molecules
    path = sw.ssa.simulate(ring(7), [end], x0=molecules, rng=7)
    found = [path.counts(name)[0] for name in path.species]
    counts, (t, share) = np.full(7, molecules), wait_and_share(stored, 7 * molecules)
    while t <= end:
        index = np.sum(np.cumsum(counts) <= share * counts.sum())
        counts[[index, (index + 1) % 7]] += -1, 1
        wait, share = wait_and_share(stored, counts.sum())
        t += wait
    assert found == counts.tolist()


@pytest.mark.parametrize(("size", "molecules"), [(200, 20_000), (1000, 20_000), (200, 1)])
def test_molecules_go_round_a_ring_in_poisson_steps(size, molecules):
    runs = 20_000 // molecules // 10 or 1
    paths = sw.ssa.simulate(ring(size), [40], x0={"X0": molecules}, runs=runs, rng=4)
    found = np.array([paths.counts(f"X{i}").sum() for i in range(size)])
    edges = np.arange(28, 53, 3)
    observed = np.diff(np.cumsum(found)[edges], prepend=0, append=runs * molecules)
    shares = np.diff(stats.poisson.cdf(edges, 40), prepend=0, append=1)
    assert stats.chisquare(observed, shares * runs * molecules).pvalue > ALPHA


def test_a_fast_intermediate_does_not_stall_a_kernel(kernel):
    model = sw.Model(["-> X; 1", "X -> Y; 1e12", "Y -> ; 1e-9"])
    final = sw.ssa.simulate(model, [1000], x0=0, rng=5).counts("Y")[0]
    assert abs(final - 1000) < 4 * np.sqrt(1000)


FACTORS = ["A", "t", "(A - 20)", "(t - 1)", "(A*t)", "0.3"]
FORMS = ["{}*{}", "{} + {}", "{} - {}", "{}/(1 + {}^2)", "sin({}) + cos({})", "max({}, {})"]
FORMS += [
    "min({}, {})^3",
    "abs({})^1.5*step({})",
    "tanh({}) + exp(-{}^2)",
    "log(2 + {}^2)*sqrt({}^2)",
]


@given(st.lists(st.sampled_from(FORMS), min_size=2, max_size=2), st.permutations(FACTORS))
def test_any_rate_fires_as_its_formula_says(forms, factors):
    """A goes to 20 at once and stays there, with a range about it. So B is Poisson."""
    inner = forms[0].format(*factors)
    rate = f"20*(1 + tanh({forms[1].format(f'({inner})', factors[2])}))"
    model = sw.Model([f"-> B; {rate}", "-> A; 1e9*step(19.5 - A)"])
    moments = (np.arange(20_000) + 0.5) / 10_000
    mean = 2 * Process(model).rates(np.array([[0.0], [20.0]]), 0, moments)[0].mean()
    total = sw.ssa.simulate(model, [2], x0=0, runs=500, rng=6).counts("B").sum()
    assert abs(total - 500 * mean) < 4.5 * np.sqrt(500 * mean) + 1
