import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import switchlib as sw
from switchlib._toolbox.fitting import experiment

RATES = ["a", "b", "s"]
BIRTH_DEATH = sw.Model(["-> A; k", "A -> ; d"], parameters={"k": 1, "d": 1})


def beta_poisson(cells, a, b, s, seed=0):
    """Telegraph counts, drawn without the library."""
    rng = np.random.default_rng(seed)
    return rng.poisson(s * rng.beta(a, b, cells))


def closed_form(counts, a, b, s):
    n = np.asarray(counts)
    weight = n * np.log(s) - s - special.gammaln(n + 1) + special.betaln(a + n, b)
    return np.sum(weight - special.betaln(a, b) + np.log(special.hyp1f1(b, a + b + n, s)))


@pytest.fixture(scope="module")
def counts():
    return beta_poisson(500, 0.6, 1.2, 30)


@pytest.fixture(scope="module")
def result(telegraph, counts):
    return sw.fit(telegraph(1, 1, 1), counts, free=RATES)


def test_optimum_and_interval_match_the_closed_form(result, counts):
    def best(cost, start):
        return optimize.minimize(cost, np.log(start), method="Nelder-Mead").fun

    lowest = best(lambda x: -closed_form(counts, *np.exp(x)), [0.6, 1.2, 30])
    assert result.log_likelihood == pytest.approx(-lowest, abs=1e-3)
    assert result.aic == pytest.approx(6 + 2 * lowest, abs=2e-3)
    for end in result.intervals["s"]:
        rise = best(lambda x, s=end: -closed_form(counts, *np.exp(x), s), [0.6, 1.2]) - lowest
        assert 2 * rise == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)
    assert result.notes == result.undetermined == []
    assert pickle.loads(pickle.dumps(result)).parameters == result.parameters


@settings(max_examples=6)
@given(st.tuples(*[st.sampled_from([0, 1e-9, 1e-3, 1e3, 1e9])] * 3))
def test_any_start(telegraph, counts, result, start):
    found = sw.fit(telegraph(*start), counts, free=RATES)
    assert found.parameters == pytest.approx(result.parameters, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "free"),
    [
        (sw.paper.dimer(omega=30), ["b1", "lambda_plus", "lambda_minus"]),
        (sw.paper.feedback(omega=30), ["b0", "b1", "beta_plus"]),
        (
            sw.Model(
                ["G0 -> G1; a", "G1 -> G2; 1e-4", "G2 -> G0; c", "-> A; s*G2", "A -> ; 1e-4"],
                ["G0", "G1", "G2"],
                {"a": 5e-5, "c": 1e-4, "s": 4e-3},
            ),
            ["a", "c", "s"],
        ),
        (
            sw.Model(["-> A; 0.2 + v*A^4/(K^4 + A^4)", "A -> ; 1"], None, {"v": 1.6, "K": 0.9}, 20),
            ["v", "K"],
        ),
    ],
)
def test_other_models_from_poor_starts(model, free):
    law = sw.master.stationary(model).pmf(np.arange(400))
    sample = np.random.default_rng(1).choice(400, 3000, p=law / law.sum())
    start = {name: model.parameters[name] * 1e3 ** (-1) ** i for i, name in enumerate(free)}
    found = sw.fit(model.replace(**start), sample, free=free)
    # Twice the gain over the truth is χ², and passes this bound once in 1000.
    gain = found.log_likelihood - np.log(law[sample]).sum()
    assert 0 <= 2 * gain < stats.chi2.ppf(0.999, len(free))


@pytest.mark.parametrize("copies", [1, 2, 5])
def test_copies_of_a_poisson_law_far_into_the_tail(copies):
    sample = [0, 1, 2, 3] * 200 + [400]  # the last has a probability below 1e-700
    found = sw.fit(BIRTH_DEATH, sample, free=["k"], copies=copies)
    mean = np.mean(sample)
    assert found.parameters["k"] == pytest.approx(mean / copies, rel=1e-4)
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(sample, mean).sum())
    assert found.pmf([0, 3]) == pytest.approx(stats.poisson.pmf([0, 3], mean), rel=1e-3)


def test_coverage(telegraph):
    """Of 30 intervals at 95%, more than 5 miss once in 300. Those for a wrong truth mostly do."""
    truth, samples = (
        telegraph(0.6, 1.2, 20),
        (beta_poisson(400, 0.6, 1.2, 20, i) for i in range(30)),
    )
    low, high = np.array([sw.fit(truth, x, free=["a", "b"]).intervals["a"] for x in samples]).T
    assert np.sum((low < 0.6) & (high > 0.6)) >= 25
    assert np.sum((low < 0.8) & (high > 0.8)) < 15


def test_burst_ridge(telegraph):
    sample = np.random.default_rng(2).negative_binomial(2, 1 / 11, 1000)  # bursts of mean size 10
    found = sw.fit(telegraph(1, 1, 1), sample, free=RATES)
    assert found.intervals["b"][1] == found.intervals["s"][1] == math.inf
    assert 1.5 < found.intervals["a"][0] < 2 < found.intervals["a"][1] < 3
    assert found.parameters["s"] / found.parameters["b"] == pytest.approx(10, rel=0.25)
    assert found.undetermined == ["b", "s"]
    assert "b is not determined" in str(found)
    assert "ratio s/b, which sets the burst size, is determined" in found.notes[-1]


def test_only_a_product_is_determined():
    model = sw.Model(["-> A; p*q", "A -> ; 1"], parameters={"p": 1, "q": 1})
    found = sw.fit(model, [4, 5, 6], free=["p", "q"])
    assert found.intervals == {"p": (0, math.inf), "q": (0, math.inf)}
    assert "product p*q is determined: 5 " in found.notes[-1]


def test_unit_of_time():
    found = sw.fit(BIRTH_DEATH.replace(d=2), [4, 5, 6], free=["k", "d"])
    assert found.parameters == pytest.approx({"k": 10, "d": 2}, rel=1e-4)
    assert found.intervals == {"k": (0, math.inf), "d": (0, math.inf)}
    assert "unit of time" in found.notes[0]
    assert found.aic == pytest.approx(2 - 2 * found.log_likelihood)


def test_a_parameter_that_only_sets_the_unit_of_time():
    model = sw.Model(["-> A; 5*k", "A -> ; k"], parameters={"k": 1})
    assert sw.fit(model, [4, 5], free=["k"]).intervals == {"k": (0, math.inf)}


def test_interval_open_at_zero():
    found = sw.fit(BIRTH_DEATH, [0] * 10, free=["k"])
    assert found.intervals["k"] == pytest.approx((0, stats.chi2.ppf(0.95, 1) / 20), rel=3e-3)
    assert "may be 0" in found.notes[0]


@pytest.mark.parametrize("name", ["r", "negative"])
def test_a_parameters_name_does_not_change_its_interval(name):
    model = sw.Model([f"-> A; 1 + a*(1 - exp(-{name}))", "A -> ; 1"], parameters={"a": 1, name: 1})
    assert sw.fit(model, [4, 5, 6], free=["a", name]).intervals[name] == (0, np.inf)


def test_a_model_in_which_nothing_happens_is_refused():
    with pytest.raises(ValueError, match="nothing to fit"):
        sw.fit(sw.Model(["A -> A; k"], parameters={"k": 1}), {1: [2, 2]}, free=["k"], x0=2)


def test_interval_stops_where_a_rate_turns_negative():
    model = sw.Model(["-> A; 1 - p", "A -> ; 1"], parameters={"p": 0.5})
    assert sw.fit(model, [0] * 10, free=["p"]).intervals["p"] == pytest.approx((0.808, 1), rel=1e-3)


def test_interval_stops_where_a_negative_parameter_turns_a_rate_negative():
    model = sw.Model(["-> A; 1 + p", "A -> ; 1"], parameters={"p": -0.5})
    found = sw.fit(model, [0] * 10, free=["p"])
    assert found.intervals["p"] == pytest.approx((-1, -0.808), rel=1e-3)


def test_a_mirror_image_is_reported():
    sample = 3 + beta_poisson(500, 0.4, 0.8, 40)
    free = ["b0", "b1", "lambda_plus", "lambda_minus"]
    found = sw.fit(sw.paper.linear(omega=20), sample, free=free)
    assert found.parameters["b0"] < found.parameters["b1"]
    assert "separate optimum" in found.notes[-1]


def test_a_better_point_that_the_intervals_meet_is_told_and_changes_nothing(monkeypatch):
    monkeypatch.setattr(
        "switchlib._toolbox.fitting.fit.find_optima",
        lambda likelihood: (likelihood(np.zeros(1)), [], False),
    )
    found = sw.fit(BIRTH_DEATH, [4, 5, 6], free=["k"])
    assert "The search missed a better fit" in str(found)
    assert found.parameters == {"k": 1} and found.intervals["k"][1] > 5


@pytest.mark.parametrize(
    "histogram", [[1, 0, 2, 7, 6, 2, 1, 0, 1], [2, 1, 1, 3, 3, 2], [4, 4, 6, 4, 1, 1]]
)
def test_a_fit_is_finished_when_it_returns(telegraph, histogram):
    """These fit best with switching so slow that the law is Poisson's, with extra zeros."""
    sample = np.repeat(np.arange(len(histogram)), histogram)

    def cost(shares):
        silent, mean = shares
        return -np.log(
            silent * (sample == 0) + (1 - silent) * stats.poisson.pmf(sample, mean)
        ).sum()

    best = optimize.minimize(cost, [0.1, 3], bounds=[(0, 0.9), (0.1, 9)])
    found = sw.fit(telegraph(1, 1, 10), sample, free=RATES)
    before = found.log_likelihood, found.parameters, found.p_value
    assert before[0] == pytest.approx(-best.fun, abs=1e-3)
    assert "missed" not in str(found)
    assert (found.log_likelihood, found.parameters, found.p_value) == before


def test_work_does_not_grow_with_the_cells(telegraph, counts, monkeypatch):
    solves, solve = [], experiment.stationary_logs
    monkeypatch.setattr(experiment, "stationary_logs", lambda *a: solves.append(a) or solve(*a))
    sw.fit(telegraph(1, 1, 1), counts, free=RATES)
    few = len(solves)
    sw.fit(telegraph(1, 1, 1), np.tile(counts, 2000), free=RATES)
    assert len(solves) - few < 1.5 * few


def test_plot(result):
    ax = result.plot(Figure().subplots(), label="telegraph")
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    n, drawn = ax.lines[0].get_data()
    assert drawn == pytest.approx(sw.master.stationary(result.model).pmf(n))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"free": ["K"]}, "Did you mean 'k'"),
        ({"free": ["omega"]}, "no parameter of the rates"),
        ({"free": []}, "one or more"),
        ({"free": ["k", "k"]}, "twice"),
        ({"copies": 0}, "copies"),
        ({"copies": 1.5}, "copies"),
        ({"counts": []}, "flat list"),
        ({"counts": [[1, 2]]}, "flat list"),
        ({"counts": "counts.csv"}, "read_counts"),
        ({"counts": [1, -2]}, "entry 1 is -2"),
        ({"counts": [1, 2.5]}, "entry 1 is 2.5"),
        ({"counts": [1, None]}, "entry 1 is nan"),
        ({"counts": np.ma.masked_equal([1, 2], 2)}, "masked"),
        ({"counts": [1e12]}, "too large"),
        ({"model": sw.Model(["-> 2 A; k", "2 A -> ; 1"], None, {"k": 1})}, "no unique"),
        ({"model": sw.Model(["-> A; k*(3-A)", "A -> ; 1"], None, {"k": 1})}, "count of 4"),
        ({"model": sw.Model(["-> A; 1e9+k", "A -> ; 1"], None, {"k": 1})}, "far more molecules"),
        ({"model": sw.Model(["-> A; k", "A -> B; 1"], None, {"k": 1})}, "one species"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        sw.fit(**{"model": BIRTH_DEATH, "counts": [1, 4], "free": ["k"]} | change)


@pytest.mark.parametrize(
    ("gene", "rates", "cost"),
    [("Rex1", [1.2088, 2.324, 396.2], 1616.514), ("Nanog", [1.0725, 4.600, 459.9], 1518.430)],
)
def test_singer(outside_data, telegraph, gene, rates, cost):
    sample = sw.read_counts(outside_data / "singer2014/singer_transcript_counts.csv", gene)
    found = sw.fit(telegraph(1, 1, 1), sample, free=RATES)
    assert found.log_likelihood == pytest.approx(-cost, abs=0.01)
    assert list(found.parameters.values()) == pytest.approx(rates, rel=1e-3)


def test_myc(outside_data, telegraph):
    sample = sw.read_counts(outside_data / "stochasticgene/MYC_MOCK.txt", frequencies=0)
    found = sw.fit(telegraph(1, 1, 1), sample, free=RATES, copies=2)
    assert found.log_likelihood == pytest.approx(-21755.30, abs=0.01)
    rates = [0.032430526 * rate for rate in found.parameters.values()]
    assert rates == pytest.approx([0.020966, 0.1420, 1.1014], rel=1e-3)


def test_a_ratio_is_not_called_determined_on_one_branch_of_a_ridge(outside_data):
    sample = sw.read_counts(outside_data / "stochasticgene/MYC_MOCK.txt", frequencies=0)
    reactions = ["G0 -> G1; a + k*A", "G1 -> G0; b", "G1 -> G1 + A; s", "A -> ; 1"]
    model = sw.Model(reactions, ["G0", "G1"], {"a": 1, "k": 0, "b": 1, "s": 1})
    found = sw.fit(model, sample, free=[*RATES, "k"], copies=2)
    # No feedback fits about as well, so k/b may be 0.
    assert sw.fit(model, sample, free=RATES, copies=2).log_likelihood > found.log_likelihood - 1
    assert found.intervals["k"][0] == 0
    assert not any("k/b" in note for note in found.notes)


@pytest.mark.parametrize("counts", [[8, 9, 10] * 20, [1, 2, 3] * 20, [4, 5, 6] * 20])
def test_a_negative_parameter_may_take_either_sign(counts):
    """The estimate and the interval are those of the Poisson mean, mapped to the voltage."""
    gate = sw.Model(["-> A; 10/(1 + exp(V/5))", "A -> ; 1"], parameters={"V": -20})
    result = sw.fit(gate, counts, free=["V"])
    plain = sw.fit(sw.Model(["-> A; k", "A -> ; 1"], parameters={"k": 1}), counts, free=["k"])
    means = np.array([np.mean(counts), *plain.intervals["k"][::-1]])
    found = [result.parameters["V"], *result.intervals["V"]]
    assert found == pytest.approx(5 * np.log(10 / means - 1), abs=0.02)
    assert result.notes == []


def test_a_negative_parameter_may_have_no_lower_limit():
    gate = sw.Model(["-> A; 10/(1 + exp(V/5))", "A -> ; 1"], parameters={"V": -20})
    result = sw.fit(gate, [9, 10, 11] * 5, free=["V"])
    assert result.intervals["V"][0] == -np.inf and "no lower limit" in str(result)
