import numpy as np
import pytest
from pytest import approx
from scipy import linalg, stats

import switchlib as sw


def dense_generator(size, jumps):
    """Rates between the counts below `size`, written out by hand; jumps beyond them are lost."""
    matrix = np.zeros((size, size))
    for change, rate in jumps:
        for n in range(size):
            matrix[n, n] -= rate(n)
            if 0 <= n + change < size:
                matrix[n, n + change] += rate(n)
    return matrix


def test_telegraph_values(telegraph):
    law = sw.master.stationary(telegraph(1, 1, 10))
    assert (law.pmf(0), law.mean(), law.var()) == approx((0.09999546, 5, 40 / 3), rel=1e-7)
    law = sw.master.stationary(telegraph(1, 1, 1000))
    assert law.pmf([0, 500, 1000]) == approx([0.001, 0.001, 4.91590633e-4], rel=1e-8)


@pytest.mark.parametrize("mean", [1e-3, 1, 300, 1e5])
def test_tails_keep_their_relative_accuracy(mean):
    law = sw.master.stationary(sw.paper.linear(b0=mean, b1=mean, omega=1))
    n = np.arange(int(mean + 40 * mean**0.5 + 200))
    n = n[stats.poisson.logpmf(n, mean) > -350]
    assert law.pmf(n) == approx(stats.poisson.pmf(n, mean), rel=1e-8, abs=0)
    assert law.cutoff_mass < 1e-100


@pytest.mark.parametrize("omega", [1, 1e3, 1e6])
@pytest.mark.parametrize(("on", "off"), [(1e-4, 1e-4), (1e4, 1e-4), (1e-4, 1e4), (1e4, 1e4)])
def test_linear_moments(omega, on, off):
    law = sw.master.stationary(
        sw.paper.linear(b0=0.5, b1=0, lambda_plus=on, lambda_minus=off, omega=omega)
    )
    mean = 0.5 * off / (on + off)
    variance = mean / omega + 0.25 * on * off / (on + off) ** 2 / (1 + on + off)
    assert (law.mean(), law.var()) == approx((mean, variance), rel=1e-8, abs=0)


def test_a_slowly_falling_tail():
    law = sw.master.stationary(sw.Model(["-> A; 1", "A -> 2 A; 0.999", "A -> ; 1"]))
    n = np.array([0, 1000, 20_000])
    assert law.pmf(n) == approx(stats.nbinom.pmf(n, 1 / 0.999, 0.001), rel=1e-9, abs=0)


def test_bursts():
    law = sw.master.stationary(sw.Model(["-> 50 A; 0.1", "A -> ; 1"]))
    assert (law.mean(), law.var()) == approx((5, 5 * 51 / 2), rel=1e-10)


def test_a_distant_mode_is_found():
    model = sw.Model(["-> A; 1 + 1e5*A^8/(2000^8 + A^8)", "A -> ; 1"])
    assert sw.master.stationary(model).mean() == approx(100_001, rel=1e-9)
    assert sw.master.stationary(model, within=(0, 100)).mean() == approx(1, rel=1e-9)


def test_binding_that_takes_a_molecule():
    model = sw.Model(
        ["free + A -> bound; 2", "bound -> free + A; 3", "-> A; 4", "A -> ; 1"], ["free", "bound"]
    )
    law, n = sw.master.stationary(model), np.arange(30)  # detailed balance holds
    assert law.pmf(n, "bound") == approx(8 / 11 * stats.poisson.pmf(n, 4), rel=1e-10, abs=0)


def test_parity_classes_need_a_start():
    model = sw.Model(["-> 2 A; 3", "2 A -> ; 1"])
    with pytest.raises(ValueError, match=r"no unique stationary law.*x0"):
        sw.master.stationary(model)
    for x0 in (4, 7):
        law = sw.master.stationary(model, x0=x0)
        assert law.pmf(np.arange(x0 % 2, 60, 2)).sum() == approx(1)
        assert law.pmf(x0 + 2) / law.pmf(x0) == approx(6 / (x0 + 2) / (x0 + 1))


def test_two_absorbing_states_share_the_mass():
    model = sw.Model(["A -> 2 A; 1.1*A*(20 - A)", "A -> ; A*(20 - A)"])
    fixation = (1 - 1.1**-5) / (1 - 1.1**-20)
    assert sw.master.stationary(model, x0=5).pmf([0, 20]) == approx([1 - fixation, fixation])


def test_rates_may_be_negative_where_the_process_never_goes():
    model = sw.Model(["-> A; 3*(1 - A/0.3)", "A -> ; 10"], omega=100)
    assert sw.master.stationary(model).pmf(np.arange(32)) == approx(
        stats.binom.pmf(range(32), 30, 0.5)
    )


def test_no_switching():
    model = sw.paper.linear(lambda_plus=0, lambda_minus=0)
    for method in (sw.master, sw.pdmp, sw.lna):
        with pytest.raises(ValueError, match="no unique stationary law"):
            method.stationary(model)
        assert method.stationary(model, x0=0, environment0="G1").mean() == approx(5 / 3)
        assert method.stationary(model.replace(lambda_minus=1)).occupancy == approx([1, 0])


@pytest.mark.parametrize("within", [(1, np.inf), (3, 12), (9, 40)])
def test_quasi_stationary_law_is_the_leading_eigenvector(within):
    model = sw.Model(["A -> 2 A; 2", "A -> ; 1", "2 A -> A; 0.2"])
    kept = slice(within[0], int(min(within[1], 79)) + 1)
    matrix = dense_generator(80, [(1, lambda n: 2 * n), (-1, lambda n: n + 0.1 * n * (n - 1))])
    values, vectors = linalg.eig(matrix[kept, kept].T)
    expected = vectors[:, values.real.argmax()].real
    found = sw.master.stationary(model, within=within).pmf(np.arange(80)[kept])
    assert found == approx(expected / expected.sum(), abs=1e-9)


def test_the_survivors_of_a_dying_population_are_geometric():
    law = sw.master.stationary(sw.Model(["A -> 2 A; 0.6", "A -> ; 1"]), within=(1, np.inf))
    assert law.pmf([1, 2, 30]) == approx(stats.geom.pmf([1, 2, 30], 0.4), rel=1e-8)


def test_quasi_stationary_law_of_a_mode_that_outlives_a_float():
    model = sw.Model(["A -> 2 A; 2", "A -> ; 1", "2 A -> A; 2"], omega=1e5)
    assert sw.master.stationary(model).pmf(0) == 1
    assert sw.master.stationary(model, within=(1e-5, np.inf)).mean() == approx(1, abs=1e-4)


def test_passage_times():
    death = sw.Model(["A -> ; 2"])
    assert sw.master.passage_time(death, x0=10, to=0) == approx(sum(1 / np.arange(2, 21, 2)))
    assert sw.master.passage_time(death, x0=10, to=10) == 0
    assert sw.master.passage_time(death, x0=10, to=11) == np.inf
    assert sw.master.passage_time(sw.Model(["-> 3 A; 2"]), x0=0, to=10) == approx(4 / 2)
    branching = sw.Model(["A -> 2 A; b", "A -> ; 1"], parameters={"b": 0.9})
    assert sw.master.passage_time(branching, x0=1, to=0) == approx(-np.log(0.1) / 0.9)
    assert sw.master.passage_time(branching.replace(b=1.1), x0=1, to=0) == np.inf
    with pytest.raises(ValueError, match="too long"):
        sw.master.passage_time(sw.paper.linear(), x0=1, to=20)


def test_a_very_long_passage_time_keeps_its_digits():
    n = np.arange(100)
    expected = np.sum(stats.poisson.cdf(n, 3) / stats.poisson.pmf(n, 3)) / 3
    found = sw.master.passage_time(sw.Model(["-> A; 3", "A -> ; 1"]), x0=0, to=100)
    assert expected > 1e100 and found == approx(expected, rel=1e-11)


def test_a_distant_mode_with_a_conserved_total():
    """From either mode, the law is the one that weighs more."""
    reactions = ["A -> B; A*(0.05 + 4*B^4/(1 + B^4))", "B -> C; 2", "C -> A; 50"]
    model = sw.Model(reactions, omega=400)
    low, high = (sw.master.stationary(model, x0={name: 2.25}).mean("B") for name in "AB")
    assert low == pytest.approx(high, rel=1e-6)
