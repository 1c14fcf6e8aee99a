import numpy as np
import pytest
from pytest import approx
from scipy import stats

import switchlib as sw

GENE = sw.Model(["off -> on; 0.5", "on -> off; 1", "on -> on + A; 20", "A -> ; 1"], ["off", "on"])
FITNESS = "(1 - 0.05*S/(S + F))"
CROWDING = "(S + F)/(10*poor + 60*rich)"
STRAINS = sw.Model(
    [
        *(f"S -> 2 S; 0.95*S/{FITNESS}", f"F -> 2 F; F/{FITNESS}"),
        *(f"S -> ; S*{CROWDING}", f"F -> ; F*{CROWDING}"),
        *("poor -> rich; 0.5", "rich -> poor; 0.5"),
    ],
    ["poor", "rich"],
)


def test_a_product_that_piles_up_needs_no_axis():
    model = sw.Model(["-> M; 5", "M -> W; 1", "W -> W + Z; 1e6"])
    assert sw.master.passage_time(model, x0=0, to={"M": 10}) == approx(13.214285, abs=1e-6)


def test_waiting_for_a_threshold():
    found = sw.master.survival(GENE, [0, 1, 3, 10], x0=0, to=12)
    assert found == approx([1, 0.938384, 0.609030, 0.129811], abs=1e-6)
    assert sw.master.passage_time(GENE, x0=0, to=12) == approx(5.273648, abs=1e-6)
    assert sw.master.survival(GENE, [0, 1], x0=12, to=12).tolist() == [0, 0]


def test_fixation_while_the_resources_switch():
    chance = sw.master.passage_probability(STRAINS, x0=15, to={"F": 0}, before={"S": 0})
    assert chance == approx(0.405836, abs=1e-6)
    assert sw.master.passage_time(STRAINS, x0=15, to={"F": 0, "S": 0}) == approx(
        10.347630, abs=1e-6
    )


@pytest.mark.parametrize("size", [10, 1000])
def test_fixation_of_a_harmful_mutant_keeps_its_digits(size):
    moran = sw.Model(["A + B -> 2 A; 0.8", "A + B -> 2 B; 1"])
    found = sw.master.passage_probability(
        moran, x0={"A": 1, "B": size - 1}, to={"B": 0}, before={"A": 0}
    )
    assert found == approx(0.25 / (1.25**size - 1), rel=1e-10, abs=0)


def test_a_rare_race_between_two_species():
    """Each event is A's with probability 0.01, so the number of B's is negative binomial."""
    model = sw.Model(["-> A; 1", "-> B; 99"])
    found = sw.master.passage_probability(model, x0=0, to={"A": 40}, before={"B": 30})
    assert found == approx(stats.nbinom.cdf(29, 40, 0.01), rel=1e-10, abs=0) and found < 1e-50


def test_a_path_that_reaches_neither_threshold_does_not_count():
    """The infection dies out while its hosts go on being born, so that trap is infinite."""
    model = sw.Model(["-> S; 20", "S -> ; 1", "I -> 2 I; 1", "I -> ; 1", "S + I -> I; 0.01"])
    start = {"x0": {"S": 20, "I": 2}, "to": {"I": 10}}
    assert sw.master.passage_probability(model, **start, before={"S": 400}) == approx(0.2)
    assert sw.master.passage_time(model, **start) == np.inf


def test_a_threshold_that_only_a_far_tail_unlocks():
    model = sw.Model(["-> B; 5", "B -> ; 1", "-> A; 1e12*step(B - 39.5)"])
    direct = sw.master.passage_time(sw.Model(["-> B; 5", "B -> ; 1"]), x0=0, to=40)
    assert sw.master.passage_time(model, x0=0, to={"A": 1}) == approx(direct, rel=1e-8)


def test_thresholds_at_the_start():
    walk = sw.Model(["-> A; 1", "A -> ; 1"])
    assert sw.master.passage_probability(walk, x0=3, to=3, before=5) == 1
    assert sw.master.passage_probability(walk, x0=3, to=5, before=3) == 0
    assert sw.master.passage_probability(walk, x0=3, to=6, before=5) == 0
    with pytest.raises(ValueError, match="at the start"):
        sw.master.passage_probability(walk, x0=3, to=3, before=3)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [("100", lambda t: 100 * t), ("100*(1 + sin(t))", lambda t: 100 * (t + 1 - np.cos(t)))],
)
def test_a_small_survival_probability_keeps_its_digits(rate, expected):
    times = np.array([0.3, 1, 1.5])
    found = sw.master.survival(sw.Model([f"-> A; {rate}"]), times, x0=0, to=40)
    assert found == approx(stats.poisson.cdf(39, expected(times)), rel=1e-6, abs=0)
    assert found[-1] < 1e-20


def test_survival_with_stiff_rates():
    model = sw.Model(["A -> B; 1e7", "B -> A; 1e7", "B -> C; 2"])
    found = sw.master.survival(model, [1, 60], x0={"A": 1}, to={"C": 1})
    assert found == approx(np.exp([-1, -60]), rel=1e-5, abs=0)


def test_waiting_needs_constant_rates_unless_it_is_survival():
    model = sw.Model(["-> A; 1 + sin(t)"])
    with pytest.raises(ValueError, match=r"constant rates.*survival"):
        sw.master.passage_time(model, x0=0, to=3)
    with pytest.raises(ValueError, match=r"constant rates.*survival"):
        sw.master.passage_probability(model, x0=1, to=3, before=0)


def test_prey_may_never_die_out_once_their_predators_have():
    model = sw.Model(["X -> 2 X; 1", "X + Y -> 2 Y; 1", "Y -> ; 1"], omega=4)
    assert sw.master.passage_time(model, x0=1, to={"X": 0}) == np.inf
    first = sw.master.passage_probability(model, x0=1, to={"X": 0}, before={"Y": 0})
    ever = sw.master.passage_probability(model, x0=1, to={"X": 0}, before={"Y": 1e4})
    assert 0.1 < first == approx(ever, rel=1e-8)


def test_two_types_that_multiply_may_never_die_out():
    model = sw.Model(["A -> A + B; 2", "B -> A + B; 2", "A -> ; 1", "B -> ; 1"])
    assert sw.master.passage_time(model, x0=5, to={"A": 0}) == np.inf


@pytest.mark.parametrize(
    "reactions",
    [
        ["A -> A + B; 1", "B -> ; 1"],
        ["A -> B; 1", "B -> A; 5", "A + C -> B; 1", "B -> A + C; 1", "-> 2 C; 0.1", "C -> ; 1"],
    ],
    ids=["it never changes", "a conserved total is too small"],
)
def test_a_threshold_that_is_out_of_reach(reactions):
    model, ends = sw.Model(reactions), {"x0": {"A": 3}, "to": {"A": 5}}
    assert sw.master.passage_time(model, **ends) == np.inf
    assert sw.master.passage_probability(model, **ends, before={"A": 0}) == 0
    assert sw.master.survival(model, [10], **ends) == approx([1])


def test_a_survival_probability_that_underflows():
    model = sw.Model(["-> A; 1e4", "A -> ; 1e4"])
    assert sw.master.survival(model, [1e5], x0=0, to=2) == approx([0], abs=1e-250)


def test_the_time_to_fixation_given_that_it_happens():
    moran = sw.Model(["A + a -> 2 A; 1", "A + a -> 2 a; 1"])
    start = {"x0": {"A": 1, "a": 49}, "to": {"A": 50}}
    assert sw.master.passage_time(moran, **start, before={"A": 0}) == approx(0.98, rel=1e-12)


def test_a_harmful_mutant_fixes_as_fast_as_a_helpful_one():
    """The symmetry of Maruyama and Kimura, where one of the two chances is 1e-97."""
    ends = {"x0": {"A": 1, "B": 999}, "to": {"B": 0}, "before": {"A": 0}}
    harmful, helpful = (
        sw.master.passage_time(sw.Model([f"A + B -> 2 A; {a}", f"A + B -> 2 B; {b}"]), **ends)
        for a, b in ((0.8, 1), (1, 0.8))
    )
    assert harmful == approx(helpful, rel=1e-10)


def test_the_two_conditional_times_make_up_the_whole():
    ends = [{"to": {one: 0}, "before": {other: 0}} for one, other in ("FS", "SF")]
    chances = [sw.master.passage_probability(STRAINS, x0=15, **end) for end in ends]
    times = [sw.master.passage_time(STRAINS, x0=15, **end) for end in ends]
    assert np.dot(chances, times) == approx(10.347630, abs=1e-5)


def test_extinction_of_a_growing_population_given_that_it_happens():
    """It takes as long as if birth and death were swapped, which from one is ln 2."""
    growing = sw.Model(["A -> 2 A; 2", "A -> ; 1"])
    assert sw.master.passage_time(growing, x0=1, to=0, before=500) == approx(np.log(2))


def test_a_conditional_time_at_the_ends():
    walk = sw.Model(["-> A; 1", "A -> ; 1"])
    assert sw.master.passage_time(walk, x0=3, to=3, before=5) == 0
    for ends in ({"to": 5, "before": 3}, {"to": 6, "before": 5}):
        with pytest.raises(ValueError, match="no mean time"):
            sw.master.passage_time(walk, x0=3, **ends)


def test_a_law_as_the_start_is_the_mixture_of_its_states():
    law, ends = sw.master.stationary(GENE), {"to": 12, "before": 1}
    starts = [{"x0": n, "environment0": e} for n in range(12) for e in GENE.environments]
    weights = np.array([law.pmf(s["x0"], s["environment0"]) for s in starts])
    times = [sw.master.passage_time(GENE, **s, to=12) for s in starts]
    assert sw.master.passage_time(GENE, x0=law, to=12) == approx(weights @ times, rel=1e-10)
    left = [sw.master.survival(GENE, [0, 2], **s, to=12) for s in starts]
    assert sw.master.survival(GENE, [0, 2], x0=law, to=12) == approx(weights @ left, rel=1e-8)

    wins = weights[4:] * [sw.master.passage_probability(GENE, **s, **ends) for s in starts[4:]]
    chance = wins.sum() + 1 - weights.sum()
    assert sw.master.passage_probability(GENE, x0=law, **ends) == approx(chance, rel=1e-10)
    times = [sw.master.passage_time(GENE, **s, **ends) for s in starts[4:]]
    assert sw.master.passage_time(GENE, x0=law, **ends) == approx(wins @ times / chance, rel=1e-10)


def test_a_rare_event_draws_on_the_far_tail_of_the_start():
    model = sw.Model(["-> A; 5", "A -> ; 1"])
    n = np.arange(3, 90)
    resistances = 1 / stats.poisson.pmf(np.arange(2, 90), 5)  # of the step from n to n + 1
    chances = np.cumsum(resistances)[:-1] / resistances.sum()
    expected = stats.poisson.pmf(n, 5) @ chances + stats.poisson.sf(89, 5)
    found = sw.master.passage_probability(model, x0=sw.master.stationary(model), to=90, before=2)
    assert found == approx(expected, rel=1e-9, abs=0) and found < 1e-70


def test_a_joint_law_with_several_totals_and_a_species_that_does_not_matter():
    law = sw.master.stationary(sw.Model(["-> A; 3", "A -> ; 1", "-> B; 2", "B -> ; 1"]))
    n = np.arange(1, 60)
    expected = stats.poisson.pmf(n, 3) @ np.cumsum(1 / n)
    decay = sw.Model(["A -> B; 1"])
    assert sw.master.passage_time(decay, x0=law, to={"A": 0}) == approx(expected)
    # B ends at the total, which is Poisson too.
    found = sw.master.passage_probability(decay, x0=law, to={"B": 7}, before={"A": 99})
    assert found == approx(stats.poisson.sf(6, 5))
