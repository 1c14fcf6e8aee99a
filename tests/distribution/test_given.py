"""Conditional laws, and laws as tables."""

import pickle
from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy import stats

import switchlib as sw

METHODS = {
    "master": sw.master.stationary,
    "ssa": partial(sw.ssa.stationary, events=2e6, rng=1),
    "pdmp": partial(sw.pdmp.stationary, rng=1),
    "lna": partial(sw.lna.stationary, rng=1),
    "pdmp along paths": partial(sw.pdmp.stationary, method="paths", duration=1e5, rng=1),
    "lna along paths": partial(sw.lna.stationary, method="paths", duration=1e5, rng=1),
}


@pytest.fixture(scope="module", params=METHODS)
def law(request, telegraph):
    return METHODS[request.param](telegraph(1, 2, 30))


@pytest.mark.parametrize(("environment", "a", "b"), [("on", 2, 2), ("off", 1, 3)])
def test_the_telegraph_gene_is_a_beta_law_in_each_environment(law, environment, a, b):
    given, flow = law.given(environment), stats.beta(a, b, scale=30)
    intrinsic = 0 if law.method == "pdmp" else flow.mean()
    assert abs(given.mean() - flow.mean()) < 5 * given.standard_error() + 1e-7
    assert abs(given.mean() - law.mean()) > 20 * given.standard_error()
    assert given.var() == approx(flow.var() + intrinsic, rel=6 * given.sampling_error + 1e-7)
    assert given.method == law.method


def test_the_parts_add_up_to_the_whole(law):
    x, n = np.array([0.5, 7, 29, 99]), np.arange(40)
    for environment, share in zip(law.environments, law.occupancy, strict=True):
        given = pickle.loads(pickle.dumps(law.given(environment)))
        assert share * given.pdf(x) == approx(law.pdf(x, environment))
        assert share * given.cdf(x) == approx(law.cdf(x, environment))
        assert share * given.pmf(n) == approx(law.pmf(n, environment))
        assert given.given(environment).cdf(x, environment) == approx(given.cdf(x))
        assert given.cdf(given.quantile(0.5)) == approx(0.5, abs=0.06)
        assert given.plot(Figure().subplots()).has_data()
    assert law.mean() == approx(10, rel=0.02)  # it is itself unchanged


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["master", "ssa", "pdmp", "lna"])
def test_several_species(method, two_stage):
    law = METHODS[method](two_stage)
    given = law.given("on")
    # d⟨M on⟩/dt = 40 × 0.4 + 0.6 × 8.6 − 3.5 ⟨M on⟩, and likewise for P.
    m = (16 + 0.6 * 8.6) / 3.5
    p = (5 * m + 0.6 * 86) / 2
    assert (abs(given.mean() - np.array([m, p]) / 0.4) < 5 * given.standard_error() + 1e-5).all()
    assert given.occupancy == approx([0, 1])
    assert given.marginal("P").var() == approx(law.marginal("P").given("on").var())
    assert given.plot(Figure().subplots()).has_data()
    exact = sw.master.stationary(two_stage).given("on")
    if method != "pdmp":
        assert given.cov() == approx(exact.cov(), rel=0.06)


@pytest.mark.parametrize("solve", [METHODS["ssa"], METHODS["pdmp along paths"]])
def test_the_errors_are_those_of_the_conditional_law(solve, telegraph):
    laws = [solve(telegraph(0.1, 5, 30), rng=seed) for seed in range(20)]
    errors = np.array([law.given("on").mean() - 30 * 1.1 / 6.1 for law in laws])
    stated = np.mean([law.given("on").standard_error() for law in laws])
    # The root mean square of 20 errors is within a half of its mean, but for once in 500.
    assert np.sqrt(np.mean(errors**2)) == approx(stated, rel=0.5)
    assert stated > 3 * np.mean([law.standard_error() for law in laws])


def test_a_very_rare_environment_keeps_its_digits(telegraph):
    given = sw.master.stationary(telegraph(1e-60, 2, 30)).given("on")
    assert given.mean() == approx(10)
    assert given.pmf(given.likely_counts()).sum() == approx(1)


def test_an_environment_that_the_law_lacks_is_refused(telegraph):
    with pytest.raises(ValueError, match="'on' has no probability"):
        sw.master.stationary(telegraph(0, 2, 30)).given("on")
    with pytest.raises(ValueError, match="Did you mean 'off'"):
        sw.master.stationary(telegraph(1, 2, 30)).given("of")
    fleeting = sw.pdmp.stationary(telegraph(1, 3e4, 30), method="paths", duration=2e3, rng=1)
    with pytest.raises(ValueError, match=r"too rare in the sample|no probability"):
        fleeting.given("on")


def test_a_law_as_a_table(law):
    table = law.to_dataframe()
    by_environment = table.groupby("environment", sort=False).probability.sum()
    assert by_environment.to_dict() == approx(dict(zip(("off", "on"), law.occupancy, strict=True)))
    on = table[table.environment == "on"]
    if law.discrete:
        assert table.A.dtype == int
        assert on.probability.to_numpy() == approx(law.pmf(on.A, "on"))
    else:
        assert on.density.to_numpy() == approx(law.pdf(on.x, "on"))
        assert table.x @ table.probability == approx(law.mean(), rel=1e-3)


def test_tables_of_several_species_and_of_a_point():
    model = sw.Model(["-> A + probability; 2", "A -> ; 1", "probability -> ; 1"], omega=2)
    table = sw.master.stationary(model).to_dataframe()
    assert list(table) == ["environment", "A", "probability_", "probability"]
    assert (table.A * table.probability_) @ table.probability == approx(4 * 4 + 2)
    point = sw.pdmp.stationary(model)
    assert point.marginal("A").to_dataframe().to_numpy() == approx(np.array([[0, 2, np.inf, 1]]))
    with pytest.raises(ValueError, match=r"marginal\('A'\)"):
        point.to_dataframe()
