"""Rates that depend on the time."""

from functools import reduce

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm, null_space

import switchlib as sw
from switchlib.master._fsp import periodic
from switchlib.master._integrators import esdirk

FORCED = sw.Model(["-> A; 10*(1 + sin(t))", "A -> ; 1"])


def distance_from_poisson(law, mean):
    counts = np.arange(int(2 * mean + 100))
    return abs(law.pmf(counts) - stats.poisson.pmf(counts, mean)).sum() / 2


def test_the_implicit_method_has_its_orders():
    a, c = esdirk._TABLEAU, esdirk.STAGE_TIMES
    trees = np.array([c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c])
    exact = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
    assert trees @ esdirk.STAGE_WEIGHTS == approx(exact, abs=1e-14)
    assert trees[:4] @ esdirk._THIRD_ORDER == approx(exact[:4], abs=1e-14)


def test_a_signal_is_not_frozen():
    model = sw.Model(["-> A; 20*step(t - 2)", "A -> ; 1"])
    before, after = sw.master.evolve(model, [2, 3], x0=0)
    assert before.pmf(0) == approx(1) and distance_from_poisson(after, 12.642411) < 1e-7
    for frozen in (model.at(0), model.at(3)):
        assert distance_from_poisson(sw.master.evolve(frozen, [3], x0=0)[0], 12.642411) > 0.5


@pytest.mark.parametrize(
    ("rate", "end"),
    [
        ("1000*step(t - 5)*step(5.01 - t)", 10),
        ("1e5*step(t - 9000)*step(9000.0001 - t)", 1e4),
        ("1e4/sqrt(pi)*exp(-((t - 700)/1e-3)^2)", 1e3),
        ("1e3*max(0, 1 - 100*abs(t - 77))", 1e3),
        ("500*(tanh(1e4*(t - 50)) - tanh(1e4*(t - 50.01)))", 1e3),
    ],
)
def test_no_pulse_is_stepped_over(rate, end):
    (law,) = sw.master.evolve(sw.Model([f"-> A; {rate}"]), [end], x0=0)
    assert distance_from_poisson(law, 10) < 1e-6


def test_a_rate_that_mixes_the_time_and_the_count():
    """The first molecule can come after t = 1, and the second after t = 2."""
    (law,) = sw.master.evolve(sw.Model(["-> A; 3*step(t - A - 1)"]), [2.5], x0=0)
    two = (1 - np.exp(-3)) * stats.expon.cdf(1.5) + np.exp(-3) * stats.gamma.cdf(1.5, 2)
    assert law.pmf([0, 2]) == approx([np.exp(-4.5), two], abs=1e-7)


def test_two_species_under_smooth_forcing():
    model = sw.Model(["-> A; 30*(1 + sin(3*t))", "A -> B; 1 + t", "B -> ; 1"])
    means = solve_ivp(
        lambda t, y: [30 * (1 + np.sin(3 * t)) - (1 + t) * y[0], (1 + t) * y[0] - y[1]],
        (0, 2), [0, 0], rtol=1e-11, atol=1e-11,
    ).y[:, -1]  # fmt: skip
    (law,) = sw.master.evolve(model, [2], x0=0)
    assert law.cov() == approx(np.diag(means), abs=1e-5)
    assert distance_from_poisson(law.marginal("B"), means[1]) < 1e-7


@pytest.mark.parametrize("rate", ["5 - t", "sqrt(5 - t)", "1 - 2*step(t - 5)"])
def test_a_rate_that_turns_impossible_later(rate):
    model = sw.Model([f"-> A; {rate}"])
    assert sw.master.evolve(model, [5], x0=0)[0].mean() > 4
    with pytest.raises(ValueError, match=r"'-> A; .*(negative|not finite).* at t = 5(\.0|,)"):
        sw.master.evolve(model, [10], x0=0)


def test_a_rate_that_becomes_infinite():
    with pytest.raises(ValueError, match=r"t = (0\.9999|1)|explode|too many states"):
        sw.master.evolve(sw.Model(["-> A; 1/(1 - t)^2"]), [2], x0=0)


def test_starting_from_a_law(telegraph, two_stage):
    for model in (telegraph(1, 2, 30), two_stage.replace(k=0.5)):
        law = sw.master.stationary(model)
        assert sw.total_variation(sw.master.evolve(model, [0.3], x0=law)[0], law) < 1e-9
    start = sw.master.stationary(FORCED.at(0))
    (law,) = sw.master.evolve(FORCED, [2], x0=start)
    assert distance_from_poisson(law, 10 + 5 * (np.sin(2) - np.cos(2) + np.exp(-2))) < 1e-7


def test_a_start_whose_conserved_total_varies():
    start = sw.master.stationary(sw.Model(["-> B; 1", "B -> ; 1", "-> A; 6", "A -> ; 1"]))
    (law,) = sw.master.evolve(sw.Model(["A -> B; 1"]), [np.log(2)], x0=start)
    assert law.cov() == approx(np.diag([3, 4]), abs=1e-8)


def test_a_start_that_does_not_fit(two_stage):
    model = sw.paper.linear()
    for start, message in [
        (sw.lna.stationary(model), "whole counts"),
        (sw.master.stationary(model.replace(omega=10)), "omega"),
        (sw.master.stationary(sw.Model(["-> B; 1", "B -> ; 1"], omega=150)), "law of B"),
    ]:
        with pytest.raises(ValueError, match=message):
            sw.master.evolve(model, [1], x0=start)


def test_smooth_forcing_averaged_over_a_period():
    law = sw.master.stationary(FORCED, period=2 * np.pi)
    assert (law.mean(), law.var()) == approx((10, 35), rel=1e-7)
    empty = quad(lambda t: np.exp(-10 - 50**0.5 * np.sin(t)), 0, 2 * np.pi)[0] / (2 * np.pi)
    assert law.pmf(0) == approx(empty, abs=1e-8)


def test_a_square_wave(square_wave):
    law = sw.master.stationary(square_wave, period=2)
    assert (law.mean(), law.var()) == approx((1, 0.04034030), abs=1e-8)


def test_stays_that_are_nearly_regular():
    stages = [f"s{i}" for i in range(6)]
    cycle = [f"s{i} -> s{(i + 1) % 6}; 3" for i in range(6)]
    model = sw.Model(["-> A; 1/3 + 4/3*(s0 + s1 + s2)", "A -> ; 1", *cycle], stages, omega=150)
    assert sw.master.stationary(model).var() == approx(0.08969475, abs=1e-8)


@pytest.mark.parametrize("frequency", [1e-2, 1e5])
def test_forcing_far_slower_or_faster_than_the_decay(frequency):
    model = sw.Model(["-> A; 3*(1 + sin(w*t))", "A -> ; 1 + 0*w"], parameters={"w": frequency})
    law = sw.master.stationary(model, period=2 * np.pi / frequency)
    assert (law.mean(), law.var()) == approx((3, 3 + 4.5 / (1 + frequency**2)), rel=1e-7)


@pytest.mark.parametrize("period", [None, 5])
def test_a_wrong_or_missing_period(period):
    with pytest.raises(ValueError, match="period"):
        sw.master.stationary(FORCED, period=period)


def test_the_choice_between_closed_classes_feels_the_phase():
    model = sw.Model(["A -> B; 2*step(sin(pi*t))", "A -> C; 2*step(-sin(pi*t))"])
    law = sw.master.stationary(model, x0={"A": 1}, period=2)
    assert law.mean("B") == approx(1 / (1 + np.exp(-2)), abs=1e-8)


def test_the_survivors_under_periodic_rates():
    """Scaling all rates alike only changes the clock, so the survivors' law is as without it."""
    rates = ["A -> 2 A; 2*{}", "A -> ; {}", "2 A -> A; 0.4*{}"]
    driven, constant = (sw.Model([r.format(f) for r in rates]) for f in ("(1 + cos(t)/2)", "1"))
    law = sw.master.stationary(driven, period=2 * np.pi, within=(1, np.inf))
    assert sw.total_variation(law, sw.master.stationary(constant, within=(1, np.inf))) < 1e-7


@pytest.mark.parametrize(
    "late", ["step(t - 1e6)", "exp(-t/1e7)", "exp(-(t - 1e5)^2)", "sqrt(t)/1e9"]
)
def test_a_rate_that_stops_repeating_much_later_is_refused(late):
    with pytest.raises(ValueError, match="does not repeat with period"):
        sw.master.stationary(sw.Model([f"-> A; 2 + sin(t) + {late}", "A -> ; 1"]), period=2 * np.pi)


def test_a_part_of_a_rate_may_have_a_longer_period():
    rate = "10 + 10*(4*cos(t/3)^3 - 3*cos(t/3))"  # which is 10 + 10 cos(t)
    law = sw.master.stationary(sw.Model([f"-> A; {rate}", "A -> ; 1"]), period=2 * np.pi)
    assert (law.mean(), law.var()) == approx((10, 35), rel=1e-6)


def test_a_signal_far_slower_than_the_molecules():
    model = sw.Model(["-> A; 100000*(1 + sin(2*pi*t/86400))", "A -> ; 1000"])
    law, counts = sw.master.stationary(model, period=86400), np.arange(300)
    means = 100 * (1 + np.sin(np.arange(2000) / 2000 * 2 * np.pi))  # the lag changes nothing
    assert law.pmf(counts) == approx(
        stats.poisson.pmf(counts[:, None], means).mean(axis=1), abs=1e-7
    )
    assert law.pmf(1) == approx(0.02002263, abs=1e-7)


def test_the_periodic_law_of_mrna_and_protein():
    model = sw.Model(["-> M; 1 + sin(t)", "M -> ; 1", "M -> M + P; 1", "P -> ; 2"])
    law = sw.master.stationary(model, period=2 * np.pi)
    # The variance at constant rates, plus that of the mean, whose swing each stage filters.
    assert law.var() == approx([1 + 1 / 4, 1 / 2 * (1 + 1 / 3) + 1 / 20], rel=1e-7)


def test_a_poor_jacobian_is_given_up_for_the_exact_one(monkeypatch):
    correction = periodic._PeriodMap._correction

    def spoilt(self, law, steps, accuracy):
        step, failed = correction(self, law, steps, accuracy)
        return step * (0.2 if accuracy is periodic._ROUGH_ACCURACY else 1), failed

    monkeypatch.setattr(periodic._PeriodMap, "_correction", spoilt)
    model = sw.Model(["-> A; 1 + sin(t)", "A -> ; 0.02"])
    law = sw.master.stationary(model, period=2 * np.pi)
    assert law.var() == approx(50 + 0.5 / (1 + 0.02**2), rel=1e-7)


def test_slow_modes_get_the_weights_that_the_signal_gives_them():
    """Against the eigenvector of a dense propagator. The averaged rates give other weights."""
    rates = "0.25*(1 + 1.6*(step(sin(pi*t/8)) - 0.5)) + 1.25*A^2", "A + 0.4*A^3"
    model, x = sw.Model([f"-> A; {rates[0]}", f"A -> ; {rates[1]}"], omega=40), np.arange(220) / 40

    def generator(source):
        q = np.diag(40 * (source + 1.25 * x[:-1] ** 2), 1) + np.diag(40 * (x + 0.4 * x**3)[1:], -1)
        return q - np.diag(q.sum(axis=1))

    def average_mean(*sources):
        ticks = np.repeat([expm(generator(source) / 20) for source in sources], 160, axis=0)
        law, means = null_space(reduce(np.matmul, ticks).T - np.eye(220), 1e-10)[:, 0], []
        for tick in ticks:
            means.append((law := law @ tick) @ x / law.sum())
        return np.mean(means)

    mean = sw.master.stationary(model, period=16).mean()
    assert mean == approx(average_mean(0.45, 0.05), rel=1e-4)
    assert mean != approx(average_mean(0.25, 0.25), rel=1e-2)
