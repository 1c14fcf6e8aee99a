"""Fits to counts by time, against closed forms and a dense solution of the master equation."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import linalg, optimize, stats
from scipy.integrate import quad

import switchlib as sw
from switchlib._toolbox.fitting.experiment import checked_experiment
from switchlib._toolbox.fitting.likelihood import Likelihood

BIRTH_DEATH = sw.Model(["-> A; k", "A -> ; d"], parameters={"k": 1, "d": 1})
DELAYED = sw.Model(
    ["-> A; 2 + k*step(t - delay)", "A -> ; d"], None, {"k": 1, "delay": 1, "d": 0.5}
)


def delayed_mean(t, k, delay, d=0.5):
    return (2 - k * np.expm1(-d * max(t - delay, 0))) / d


def poisson_log_likelihood(counts, mean):
    return sum(stats.poisson.logpmf(cells, mean(time)).sum() for time, cells in counts.items())


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    return {t: rng.poisson(delayed_mean(t, 10, 1.6), 150) for t in (4, 0, 1, 2, 8)}


@pytest.fixture(scope="module")
def result(counts):
    return sw.fit(DELAYED, counts, free=["k", "delay"])


def test_a_delay_is_found_from_the_stationary_start(result, counts):
    def cost(x):
        return -poisson_log_likelihood(counts, lambda t: delayed_mean(t, *x))

    best = optimize.minimize(cost, [10, 1.6], method="Nelder-Mead", tol=1e-7)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert list(result.parameters.values()) == pytest.approx(best.x, rel=1e-3)
    for end in result.intervals["delay"]:
        refit = optimize.minimize_scalar(lambda k, delay=end: cost([k, delay]), (9, 11))
        assert refit.fun - best.fun == pytest.approx(1.921, abs=0.02)
    assert result.p_value > 0.01
    assert "750 cells at 5 times" in str(result)


def test_the_law_at_any_time_and_a_panel_for_each(result):
    mean = delayed_mean(3, **result.parameters)
    assert result.pmf([5, 12], 3) == pytest.approx(stats.poisson.pmf([5, 12], mean), rel=1e-4)
    assert result.pmf(4, 0) == pytest.approx(stats.poisson.pmf(4, 4))
    with pytest.raises(ValueError, match="Give the time"):
        result.pmf(3)
    axes = result.plot(Figure().subplots(1, 5))
    assert [ax.get_title() for ax in axes] == ["t = 0", "t = 1", "t = 2", "t = 4", "t = 8"]
    n, drawn = axes[3].lines[0].get_data()
    assert drawn == pytest.approx(result.pmf(n, 4), abs=1e-6)
    with pytest.raises(ValueError, match="each of its 5 times"):
        result.plot(Figure().subplots())


def test_a_pickle_is_small_and_whole(result):
    stored = pickle.dumps(result)
    assert str(pickle.loads(stored)) == str(result)
    assert len(stored) < 10_000


def test_times_fix_the_unit_of_time_with_copies_and_capture():
    def mean(t, k, d):
        return 2 * 0.4 * k / d * -np.expm1(-d * t)

    rng = np.random.default_rng(1)
    counts = {t: rng.poisson(mean(t, 0.3, 0.02), 200) for t in (0, 20, 150)}
    found = sw.fit(BIRTH_DEATH, counts, free=["k", "d"], x0=0, copies=2, capture=0.4)
    for time in (20, 150):  # two parameters match two means exactly
        assert mean(time, **found.parameters) == pytest.approx(counts[time].mean(), rel=1e-4)
    expected = poisson_log_likelihood(counts, lambda t: mean(t, **found.parameters))
    assert found.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_a_gene_that_starts_on_against_a_matrix_exponential(telegraph):
    def laws(on, off, synthesis, size=50):
        births, deaths = np.eye(size, k=1), np.diag(np.arange(1.0, size), -1)
        switches = np.kron([[0, on], [off, 0]], np.eye(size))
        rates = switches + linalg.block_diag(deaths, deaths + synthesis * births)
        generator = rates - np.diag(rates.sum(axis=1))
        return {t: linalg.expm(t * generator)[size + 3].reshape(2, -1).sum(0) for t in (0.5, 3)}

    rng = np.random.default_rng(2)
    counts = {t: rng.choice(50, 300, p=law) for t, law in laws(0.5, 1, 12).items()}
    found = sw.fit(telegraph(0.5, 9, 1), counts, free=["b", "s"], x0=3, environment0="on")
    at_fit, at_truth = (
        sum(np.log(law[counts[t]]).sum() for t, law in laws(0.5, *values).items())
        for values in (found.parameters.values(), (1, 12))
    )
    assert found.log_likelihood == pytest.approx(at_fit, abs=1e-3)
    assert 0 <= 2 * (at_fit - at_truth) < stats.chi2.ppf(0.999, 2)


def test_an_epidemic_dies_out_binomially():
    model = sw.Model(["I -> ; recovery"], parameters={"recovery": 1})
    found = sw.fit(model, {2: [3, 5, 10]}, free=["recovery"], x0=10)
    assert found.parameters["recovery"] == pytest.approx(-np.log(0.6) / 2, rel=1e-3)
    with pytest.raises(ValueError, match="rules out a count of 11 at time 2"):
        sw.fit(model, {2: [3, 11]}, free=["recovery"], x0=10)


@pytest.mark.parametrize("outlier", [22, 60, 100])
@pytest.mark.parametrize("model", [BIRTH_DEATH, sw.Model(["-> A; k*t"], parameters={"k": 4})])
def test_an_outlier_has_its_true_probability(model, outlier):
    counts = {1: [1, 2, 3] * 50 + [outlier]}
    found = pickle.loads(pickle.dumps(sw.fit(model, counts, free=["k"], x0=0)))
    expected = poisson_log_likelihood(counts, lambda _: np.mean(counts[1]))
    assert found.log_likelihood == pytest.approx(expected, abs=0.02)


def test_an_outlier_beyond_the_solver_is_refused():
    ramp = sw.Model(["-> A; k*t"], parameters={"k": 4})
    with pytest.raises(ValueError, match="count of 200 at time 1 is too unlikely"):
        sw.fit(ramp, {1: [1, 2, 3] * 50 + [200]}, free=["k"], x0=0)


def test_interval_stops_where_a_rate_of_the_stationary_start_turns_negative():
    model = sw.Model(["-> A; 1 - p + step(t - 5)", "A -> ; 1"], parameters={"p": 0.5})
    found = sw.fit(model, {1: [0] * 10}, free=["p"])
    assert found.intervals["p"] == pytest.approx((0.808, 1), rel=1e-3)


def test_a_costly_search_ends_early_and_says_so(counts, result, monkeypatch):
    monkeypatch.setattr("switchlib._toolbox.fitting.search._SEARCH_BUDGET", 1)
    found = sw.fit(DELAYED.replace(k=8, delay=1.5), counts, free=["k", "delay"])
    assert found.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-3)
    assert "slow to solve" in str(found)
    assert "95%" not in str(found)
    assert found.intervals["k"] == pytest.approx(result.intervals["k"], rel=1e-3)
    assert "95%" in str(found)


RISING = sw.Model(["-> A; 1 + a*(1 - exp(-r*t))"], parameters={"a": 1, "r": 1})


@pytest.mark.parametrize(("a", "r"), [(1, 1), (2e17, 1e-17)])
def test_a_ridge_is_not_followed_into_rounding(a, r, monkeypatch):
    rng = np.random.default_rng(1)  # the rate bends upwards, so the best r is none at all
    counts = {t: rng.poisson(t + t**2.1, 500) for t in (1, 2, 4)}
    monkeypatch.setattr("switchlib._toolbox.fitting.fit._WORK_TO_PRINT", 1)
    found = sw.fit(RISING.replace(a=a, r=r), counts, free=["a", "r"], x0=0)
    a, r = found.parameters.values()
    true = poisson_log_likelihood(
        counts, lambda t: t + a * quad(lambda s: -np.expm1(-r * s), 0, t)[0]
    )
    assert found.log_likelihood == pytest.approx(true, abs=1e-3) and r < 1e-3
    assert f"product a*r is determined: {a * r:.4g}." in str(found) and "95%" not in str(found)
    assert found.undetermined == ["a", "r"] and "product a*r" in found.notes[-1]


def test_the_dusp1_ridge(outside_data):
    turn_on = "G0 -> G1; 0.002267*(1 + a1*exp(-0.05344*t)*(1 - exp(-r2*t)))"
    reactions = [turn_on, "G1 -> G0; 0.1864", "G1 -> G1 + A; 3.682", "A -> ; 0.004941"]
    model = sw.Model(reactions, ["G0", "G1"], {"a1": 1, "r2": 1})
    path = outside_data / "ssit/DUSP1_Dex_100nM_Rep1_Rep2.csv"
    counts = sw.read_counts(path, "RNA_nuc", by="time", where={"Rep_num": [1, 2]})
    likelihood = Likelihood(model, ["a1", "r2"], checked_experiment(model, counts, 2, 1))
    assert -likelihood(np.log([2.231e6, 1e-6])).cost == pytest.approx(-44909.959, abs=5e-3)
    assert "rounding" in str(likelihood(np.log([2.231e17, 1e-17])).refusal)


def test_ctrl_c_tells_the_best_values_so_far(counts, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr("switchlib._toolbox.fitting.search.descend", interrupt)
    with pytest.raises(KeyboardInterrupt) as stop:
        sw.fit(DELAYED, counts, free=["k"])
    expected = poisson_log_likelihood(counts, lambda t: delayed_mean(t, 1, 1))
    assert f"ln L = {expected:.1f}"[:-2] in stop.value.__notes__[0]
    assert stop.value.__notes__[0].endswith("k=1")


def test_a_model_that_cannot_change_is_refused():
    with pytest.raises(ValueError, match=r"same law at every time.*x0"):
        sw.fit(BIRTH_DEATH, {0: [1, 2, 3] * 30, 5: [9, 10, 11] * 30}, free=["k"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"counts": [1, 2]}, "by time"),
        ({"counts": {}}, "empty"),
        ({"counts": {"0": [1], "10 min": [1]}}, "Each time .* not 10 min"),
        ({"counts": {-5: [1]}}, "Each time"),
        ({"counts": {1: [1], "1": [2]}}, "Each time"),
        ({"counts": {2: []}}, "at time 2"),
        ({"x0": -1}, "x0"),
        ({"x0": 0, "counts": {0: [1]}}, "rules out a count of 1 at time 0"),
        ({"model": BIRTH_DEATH, "counts": [1], "x0": 0}, "start of a time course"),
        ({"model": sw.Model(["-> A; k + t"], None, {"k": 1})}, "x0"),
        ({"model": sw.Model(["-> A; 1 - t", "A -> ; k"], None, {"k": 1})}, "negative"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        sw.fit(**{"model": DELAYED, "counts": {2: [1, 4]}, "free": ["k"]} | change)


def test_stl1_at_the_published_values(outside_data):
    model = sw.load_model(Path(__file__).with_name("stl1.yaml"))
    path = outside_data / "ssit/filtered_data_2M_NaCl_Step.csv"
    counts = sw.read_counts(path, "RNA_STL1_total_TS3Full", by="time", where={"Replica": 1})
    point = Likelihood(model, [], checked_experiment(model, counts, 1, 1))(np.empty(0))
    assert -point.cost == pytest.approx(-24777.446, abs=2e-3)
