"""Arguments as people hold them give the answer of the plain form, with no warning."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import switchlib as sw
from switchlib.model import _arguments as arguments

pytestmark = pytest.mark.filterwarnings("error")

# Species are in order of appearance, which here is not that of the alphabet.
DECAY = sw.Model(["P -> ; 1", "M -> ; 2"])
BIRTHS = sw.Model(["-> A; 1", "A -> ; 1"], omega=10)
STARTS = {
    "list": [7, 3],
    "tuple": (7.0, np.int8(3)),
    "array": np.array([7, 3], np.uint8),
    "float32": np.array([7, 3], np.float32),
    "series in order": pd.Series([7, 3], index=[10, 11]),
    "series by name": pd.Series({"M": 3, "P": 7}),
    "nullable series": pd.Series({"M": 3, "P": 7}, dtype="Int64"),
    "mapping of scalars": {np.str_("M"): np.float16(3), "P": np.array(7)},
}


@pytest.mark.parametrize("x0", STARTS.values(), ids=STARTS)
def test_a_start_in_any_container(x0):
    path = sw.pdmp.simulate(DECAY, [0], x0=x0)
    assert [path["P"][0], path["M"][0]] == [7, 3]


def test_every_solver_takes_a_list_and_single_precision_times():
    x0, times = [7, 3], np.array([0, 0.5], np.float32)
    means = np.array([7, 3]) * np.exp([-0.5, -1])
    assert sw.master.evolve(DECAY, times, x0=x0)[-1].mean() == approx(means)
    assert sw.pdmp.simulate(DECAY, times, x0=x0)["M"][-1] == approx(means[1], rel=1e-5)
    path = sw.ssa.simulate(DECAY, times, x0=x0, runs=np.int16(2), rng=np.uint8(1))
    assert list(path["P"][:, 0]) == [7, 7]


@pytest.mark.parametrize(
    ("x0", "words"),
    [
        ([7], "in the order P, M, and has 1"),
        (np.ones((2, 2)), r"x0\['P'\] must be a finite number"),
        ([7, np.nan], r"x0\['M'\] must be a finite number"),
        ([7, None], "Nothing makes 'M'"),
        (pd.Series({"P": 7, "m": 3}), "Did you mean 'M'"),
        (pd.Series([7, 3], index=["P", "P"]), r"x0\['P'\] must be a finite number"),
        ({7, 3}, "x0 must be a finite number"),
        ("73", "x0 must be a finite number"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(x0, words):
    with pytest.raises(ValueError, match=words):
        sw.pdmp.simulate(DECAY, [0], x0=x0)


@pytest.mark.parametrize(
    "within",
    [[None, (1, 2)], np.array([[0, np.inf], [1, 2]]), pd.Series({"M": [1, 2]}), {"M": range(1, 3)}],
)
def test_ranges_in_any_container(within):
    fed = sw.Model([*DECAY.reactions, "-> P; 5", "-> M; 3"], omega=4)
    law = sw.master.stationary(fed, within=within)
    assert list(np.flatnonzero(law.marginal("M").pmf(range(20)))) == [4, 5, 6, 7, 8]
    assert law.marginal("P").pmf(range(40)) == approx(stats.poisson.pmf(range(40), 20))


def test_one_range_is_not_shared_out_among_two_species():
    with pytest.raises(ValueError, match="name those to confine"):
        sw.pdmp.stationary(DECAY, within=(1, 2))


@pytest.mark.parametrize("to", [[None, 0], {"M": 0}, pd.Series({"M": 0.0})])
def test_thresholds_in_any_container(to):
    # The three molecules of M decay one after another, at the rates 6, 4 and 2.
    assert sw.master.passage_time(DECAY, x0=[7, 3], to=to) == approx(1 / 6 + 1 / 4 + 1 / 2)


@given(st.integers(0, 999), st.sampled_from([np.array, pd.Series, tuple]))
def test_a_single_precision_threshold_falls_on_the_count_that_it_shows(count, container):
    level = np.float32(count / 10)
    pair = container(np.array([level, level]))
    assert arguments.count_bounds(BIRTHS, pair).tolist() == [[count], [count]]
    assert arguments.thresholds(BIRTHS, "to", level) == {"A": count / 10}


def test_parameters_in_single_precision_or_a_series():
    values = pd.Series({"b": 2.5, "d": 0.5}, dtype=np.float32)
    model = sw.Model(["-> A; b", "A -> ; d"], parameters=values, omega=np.float32(2))
    law = sw.master.stationary(model.replace(d=np.float16(0.25)))
    assert law.pmf(20) == approx(stats.poisson.pmf(20, 20))


@pytest.mark.parametrize(
    "seed",
    [np.random.RandomState, lambda key: np.random.Generator(np.random.Philox(key=key))],
    ids=["RandomState", "keyed"],
)
def test_a_generator_that_cannot_spawn_still_seeds_a_histogram(seed):
    means = [sw.ssa.stationary(BIRTHS, events=1e5, rng=seed(key)).mean() for key in (1, 1, 2)]
    assert means[0] == means[1] != means[2]


def test_one_seed_sequence_gives_one_answer():
    seed = np.random.SeedSequence(1)
    first, second = (sw.ssa.stationary(BIRTHS, events=1e5, rng=seed) for _ in range(2))
    assert first.mean() == second.mean()


def test_the_ends_of_a_range_may_bear_any_labels():
    within = pd.Series([1, 3, 2]).describe()[["min", "max"]]
    law = sw.master.stationary(BIRTHS, within=within)
    assert list(np.flatnonzero(law.pmf(range(50)))) == list(range(10, 31))
