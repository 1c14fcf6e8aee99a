import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import switchlib as sw

GROUPS = [["a0", "a1"], ["b0", "b1"]]
SWITCHES = ["a0 -> a1; 1", "a1 -> a0; 1", "b0 -> b1; 1", "b1 -> b0; 1"]
GENES = sw.Model([*SWITCHES, "a1 -> a1 + X; 20", "-> Y; 20*b1", "X -> ; 1", "Y -> ; 1"], GROUPS)
ALLELES = sw.Model([*SWITCHES, "-> X; s*(a1 + b1)", "X -> ; 1"], GROUPS, {"s": 20})


@pytest.mark.parametrize(
    ("solver", "options", "variance", "tolerance"),
    [
        (sw.master, {}, 130 / 3, 1e-6),
        (sw.ssa, {"events": 1e7, "rng": 1}, 130 / 3, 1),
        (sw.lna, {"duration": 1e5, "rng": 1}, 130 / 3, 1),
        (sw.pdmp, {"duration": 1e5, "rng": 1}, 100 / 3, 1),
    ],
)
def test_two_promoters_switch_apart(solver, options, variance, tolerance):
    law = solver.stationary(GENES, **options)
    assert law.cov() == approx(variance * np.eye(2), abs=tolerance)
    assert law.given("a1").mean() == approx([40 / 3, 10], abs=tolerance / 4)
    assert law.given(["b0", "a1"]).mean() == approx([40 / 3, 20 / 3], abs=tolerance / 4)
    assert law.environments == ("a0+b0", "a0+b1", "a1+b0", "a1+b1")


def test_groups_mean_one_environment_for_each_combination():
    lines = ["a0 + b1 -> a1 + b0; 2", "a1 -> a0; 1 + 3*b1", "b0 + X -> b1; 1", "b1 -> b0; a0"]
    grouped = sw.Model([*lines, "-> X; 1 + 5*a1*b0", "X -> ; 1"], GROUPS)
    switches = [
        "q -> r; 2",
        "r -> p; 1",
        "s -> q; 4",
        "p + X -> q; 1",
        "r + X -> s; 1",
        "q -> p; 1",
    ]
    flat = sw.Model([*switches, "-> X; 1 + 5*r", "X -> ; 1"], list("pqrs"))
    law, expected, n = sw.master.stationary(grouped), sw.master.stationary(flat), np.arange(9)
    assert law.occupancy == approx(expected.occupancy)
    assert law.pmf(n, "b1") == approx(expected.pmf(n, "q") + expected.pmf(n, "s"))
    assert grouped.drift(1, ["a1", "b0"]) == 5
    assert grouped.switching_rate(1, "a1+b1", "a0+b1") == 4


def test_two_alleles_are_two_copies_of_a_gene(telegraph):
    n = np.arange(70)
    one = sw.master.stationary(telegraph(1, 1, 20)).pmf(n)
    assert sw.master.stationary(ALLELES).pmf(n) == approx(np.convolve(one, one)[:70])
    counts = stats.poisson(12 * np.random.default_rng(1).random((400, 2)).sum(axis=1)).rvs(400, 1)
    by_copies = sw.fit(telegraph(1, 1, 20), counts, free=["s"], copies=2).model.parameters["s"]
    assert sw.fit(ALLELES, counts, free=["s"]).model.parameters["s"] == approx(by_copies, rel=1e-5)


@pytest.mark.parametrize("start", [["a1", "b0"], ("b0", "a1"), "a1+b0", "a1, b0", 2])
def test_a_start_has_one_name_from_each_group(start):
    for solver in (sw.ssa, sw.pdmp):
        path = solver.simulate(ALLELES, [0], x0=0, environment0=start, rng=1)
        assert path.environments[path.environment[0]] == "a1+b0"
    (law,) = sw.master.evolve(ALLELES, [1], x0=0, environment0=start)
    assert law.cdf(99, "a1") == approx((1 + np.exp(-2)) / 2)


def test_waiting_for_one_promoter_or_for_both():
    assert sw.master.passage_time(GENES, x0=0, to="b1") == approx(1)
    assert sw.master.passage_time(GENES, x0=0, to=["a1", "b1"]) == approx(2)
    start = sw.master.stationary(GENES).given("a0")
    assert sw.master.passage_time(GENES, x0=start, to="a1") == approx(1)


@pytest.mark.parametrize(
    ("start", "message"),
    [("a1", "one from each group"), (["a0", "a1"], "never present"), (["a1", "c"], "no .* 'c'")],
)
def test_a_bad_start(start, message):
    with pytest.raises(ValueError, match=message):
        sw.ssa.simulate(ALLELES, [1], x0=0, environment0=start)


def test_they_stay_as_they_were_written():
    assert ALLELES.environments == (("a0", "a1"), ("b0", "b1"))
    assert f"environments={GROUPS}" in repr(ALLELES)
    assert pickle.loads(pickle.dumps(ALLELES)) == ALLELES
    assert ALLELES._repr_latex_().count(r"\to") == len(ALLELES.reactions)


@pytest.mark.parametrize(
    "text",
    ["[[a0, a1], [b0, b1]]", "\n - [a0, a1]\n - [b0, b1]", "\n - - a0\n   - a1\n - [b0, b1]"],
)
def test_in_a_model_file(text, tmp_path):
    lines = "".join(f"\n - {line}" for line in GENES.reactions)
    (file := tmp_path / "genes.yaml").write_text(f"reactions:{lines}\nenvironments: {text}")
    assert sw.load_model(file) == GENES
    file.write_text(f"reactions:{lines}\nenvironments:\n - [a0, a1]\n - [b0, a1]")
    with pytest.raises(ValueError, match="line 12: Environment 'a1'"):
        sw.load_model(file)
    file.write_text(f"reactions:{lines}\nenvironments: [a0, a1, [b0, b1]]")
    with pytest.raises(ValueError, match=r"line 10: .* or of groups"):
        sw.load_model(file)


@pytest.mark.parametrize(
    ("line", "groups", "message"),
    [
        ("a0 -> b0; 1", GROUPS, "name one on each side or none.*a0, a1"),
        ("a0 -> a1; 1", ["a0", ["a1"]], "Each group"),
        ("a0 -> a1; 1", [["a0", "a1"], []], "is empty"),
        ("a0 -> a1; 1", [[f"{s}0", f"{s}1"] for s in "abcdefghijklmnopqrstuvwxyz"], "combinations"),
    ],
)
def test_bad_groups(line, groups, message):
    with pytest.raises(ValueError, match=message):
        sw.Model([line, "-> X; 1"], groups)


def test_ten_promoters_pass_the_limit_on_reactions():
    switches = [f"{s}{i} -> {s}{1 - i}; 1" for s in "abcdefghij" for i in (0, 1)]
    with pytest.raises(ValueError, match=r"each combination.*limits.reactions"):
        sw.Model([*switches, "-> X; 1"], [[f"{s}0", f"{s}1"] for s in "abcdefghij"])
