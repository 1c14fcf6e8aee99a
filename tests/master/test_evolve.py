import numpy as np
import pytest
from pytest import approx
from scipy import stats

import switchlib as sw


def test_poisson_at_every_time_and_into_the_tail():
    times, n = np.array([0, 0.01, 0.5, 0.5, 3]), np.arange(70)
    laws = sw.master.evolve(sw.Model(["-> A; 20", "A -> ; 1"]), times, x0=0)
    for law, mean in zip(laws, -20 * np.expm1(-times), strict=True):
        assert law.pmf(n) == approx(stats.poisson.pmf(n, mean), rel=1e-9, abs=1e-30)


def test_occupancy(telegraph):
    (law,) = sw.master.evolve(telegraph(0.1, 1, 3), [5], x0=0, environment0="off")
    assert law.occupancy[1] == approx(0.090538, abs=1e-6)


def test_the_truncation_follows_the_population():
    (law,) = sw.master.evolve(sw.Model(["A -> 2 A; 1"]), [4], x0=1)
    assert law.pmf([1, 50, 900]) == approx(stats.geom.pmf([1, 50, 900], np.exp(-4)), rel=1e-8)


@pytest.mark.parametrize(("rate", "times"), [(1e4, [1, 1e3]), (1e-4, [10, 5e3, 1e9])])
def test_stiff_and_long_runs(rate, times):
    model = sw.paper.linear(lambda_plus=rate, lambda_minus=rate, omega=50)
    laws, t = sw.master.evolve(model, times, x0=0), np.array(times)
    means = -np.expm1(-t) - 2 / 3 * (np.exp(-2 * rate * t) - np.exp(-t)) / (1 - 2 * rate)
    assert [law.mean() for law in laws] == approx(means, rel=1e-7)
    assert sw.total_variation(laws[-1], sw.master.stationary(model)) < 1e-7
    assert (laws[-1].pmf(np.arange(1000)) >= 0).all()


def test_a_long_drift():
    (law,) = sw.master.evolve(sw.Model(["-> A; 1000"]), [60], x0=0)
    assert (law.mean(), law.var()) == approx((60_000, 60_000), rel=1e-9)


def test_nothing_can_fire():
    assert sw.master.evolve(sw.Model(["X -> ; 0"]), [0, 7], x0=5)[1].pmf(5) == 1
