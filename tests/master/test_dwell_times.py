"""An environment as the target of a waiting time."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

import switchlib as sw

LINES = ["off -> on; 1", "on -> off; 0.2*M", "-> M; 30*on", "M -> ; 1"]
REPRESSED = sw.Model(LINES, ["off", "on"])
ON = {"x0": 0, "environment0": "on"}


def still_on(t):
    """Molecules arrive as a Poisson process, and each ends the stay at 0.2 while it lives."""
    return np.exp(-5 * (t - (1 - np.exp(-1.2 * t)) / 1.2))


def test_a_stay_under_feedback():
    times = np.array([0.1, 1, 8])
    assert sw.master.survival(REPRESSED, times, to="off", **ON) / still_on(times) == approx(1)
    assert sw.master.passage_time(REPRESSED, to="off", **ON) == approx(quad(still_on, 0, 20)[0])


def test_a_start_in_the_target_has_arrived():
    law = sw.master.stationary(REPRESSED)
    from_on = sw.master.passage_time(REPRESSED, x0=law.given("on"), to="off")
    assert sw.master.passage_time(REPRESSED, x0=law, to="off") == approx(from_on * law.occupancy[1])
    assert sw.master.passage_time(REPRESSED, to="on", **ON) == 0


def test_a_race_between_a_count_and_an_environment():
    gene = sw.Model(["on -> off; 2", "off -> on; 1", "-> M; 6*on"], ["off", "on"])
    assert sw.master.passage_probability(gene, to=3, before="off", **ON) == approx(0.75**3)
    assert sw.master.passage_probability(gene, to="off", before=3, **ON) == approx(1 - 0.75**3)
    assert sw.master.passage_time(gene, to=3, before="off", **ON) == approx(3 / 8)


def test_a_race_between_two_environments():
    fates = sw.Model(["s -> u; 1", "s -> v; 3", "-> A; 1", "A -> ; 1"], ["s", "u", "v"])
    assert sw.master.passage_probability(fates, x0=0, to="u", before="v") == approx(1 / 4)
    assert sw.master.passage_time(fates, x0=0, to="u", before="v") == approx(1 / 4)
    assert sw.master.passage_time(fates, x0=0, to="u") == np.inf


@pytest.mark.parametrize("more", [[], ["M -> M + P; 1", "on -> off; 1e-12*P"]])
def test_counts_that_grow_for_ever_do_not_make_the_stay_endless(more):
    gene = sw.Model(["on -> off; 2*M", "off -> on; 1", "-> M; 3", *more], ["off", "on"])
    expected, _ = quad(lambda t: np.exp(-3 * (t - (1 - np.exp(-2 * t)) / 2)), 0, 30)
    assert sw.master.passage_time(gene, to="off", **ON) == approx(expected)


def test_a_switch_that_needs_a_species_which_can_die_out_may_never_come():
    gene = sw.Model(["on -> off; M", "off -> on; 1", "M -> ; 1"], ["off", "on"])
    assert sw.master.passage_time(gene, x0=2, environment0="on", to="off") == np.inf
    assert sw.master.survival(gene, [50], x0=2, environment0="on", to="off") == approx([1 / 4])


def test_a_rate_that_changes_in_time():
    gene = sw.Model(["on -> off; 2*t", "off -> on; 1", "-> M; 3", "M -> ; 1"], ["off", "on"])
    assert sw.master.survival(gene, [1, 2], to="off", **ON) == approx(np.exp([-1, -4]), rel=1e-5)


@pytest.mark.parametrize(
    ("to", "message"),
    [("of", "Did you mean 'off'"), ("M", "M is a species"), (["on", "off"], "never present")],
)
def test_a_wrong_name(to, message):
    with pytest.raises(ValueError, match=message):
        sw.master.passage_time(REPRESSED, to=to, **ON)
