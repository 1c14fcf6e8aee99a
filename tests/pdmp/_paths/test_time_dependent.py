"""Rates that depend on the time, in the PDMP and in the theory about it."""

import numpy as np
import pytest
from pytest import approx

import switchlib as sw
from switchlib.pdmp._paths.ensemble import Effort

FORCED = sw.Model(["-> A; 10*(1 + sin(t))", "A -> ; 1"])


def test_a_rate_that_starts_later():
    model = sw.Model(["-> A; 20*step(t - 2)", "A -> ; 1"])
    assert sw.pdmp.simulate(model, [2, 3], x0=0)["A"] == approx([0, 12.642411], abs=1e-6)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("1000*step(t - 5)*step(5.01 - t)", 10),
        ("1e4*exp(-(1e4*(t - 777))^2)", np.pi**0.5),
        ("1e3*exp(-(1e3*(t + C - 600))^2)", np.pi**0.5 / 2),  # its time depends on the path
    ],
)
def test_no_pulse_is_stepped_over(pulse, area):
    path = sw.pdmp.simulate(sw.Model([f"-> A; {pulse}", "-> C; 1"]), [1000], x0=0)
    assert path["A"] == approx([area], rel=1e-6)


def test_a_pulse_in_a_switch():
    model = sw.Model(["a -> b; 1e3*step(t - 5)*step(5.001 - t)", "-> A; b"], ["a", "b"])
    paths = sw.pdmp.simulate(model, [10], x0=0, runs=2000, rng=1)
    switched = paths.environment[:, 0] == 1
    assert switched.mean() == approx(1 - np.exp(-1), abs=4 * 0.5 / 2000**0.5)
    assert paths["A"][switched] == approx(4.9995, abs=5e-4)


def test_a_rate_that_turns_negative():
    with pytest.raises(ValueError, match=r"'-> A; 5 - t'.*negative.*t = 5,"):
        sw.pdmp.simulate(sw.Model(["-> A; 5 - t"]), [10], x0=0)


def test_smooth_forcing():
    limit, theory = (solver.stationary(FORCED, period=2 * np.pi) for solver in (sw.pdmp, sw.lna))
    assert (limit.mean(), limit.var()) == approx((10, 25), rel=1e-6)
    assert (theory.mean(), theory.var()) == approx((10, 35), rel=1e-6)


def test_a_square_wave():
    model = sw.Model(["-> A; 1/3 + 4/3*step(sin(pi*t))", "A -> ; 1"], omega=150)
    limit, theory = (solver.stationary(model, period=2) for solver in (sw.pdmp, sw.lna))
    assert (limit.var(), theory.var()) == approx((0.03367364, 0.04034030), rel=1e-6)
    assert limit.quantile([1e-9, 1 - 1e-9]) == approx([0.691922, 1.308078], abs=1e-4)


def test_stays_that_are_nearly_regular():
    names = list("abcdef")
    ring = [f"{names[i - 1]} -> {names[i]}; 3" for i in range(6)]
    model = sw.Model([*ring, "-> A; 1/3 + 4/3*(d + e + f)", "A -> ; 1"], names, omega=150)
    theory = sw.lna.stationary(model, duration=1e5, rng=1)
    assert theory.var() == approx(0.08969475, rel=0.02)  # some five standard errors


def test_a_time_dependent_switch():
    reactions = ["a -> b; 1 + sin(t)", "b -> a; 1", "-> A; 10*b", "A -> ; 1"]
    model = sw.Model(reactions, ["a", "b"])
    exact = sw.master.stationary(model, period=2 * np.pi)
    theory = sw.lna.stationary(model, period=2 * np.pi, duration=1e5, rng=1)
    assert abs(theory.mean() - exact.mean()) < 5 * theory.standard_error()
    assert abs(theory.mean() - 5) > 20 * theory.standard_error()  # as with the mean rate


@pytest.mark.parametrize("solver", [sw.pdmp, sw.lna])
@pytest.mark.parametrize("period", [None, 5])
def test_a_wrong_or_missing_period(solver, period):
    with pytest.raises(ValueError, match="period"):
        solver.stationary(FORCED, period=period)


@pytest.mark.parametrize(
    "call",
    [
        sw.pdmp.fixed_points,
        sw.pdmp.modes,
        sw.lna.fast_switching,
        sw.lna.slow_switching,
        lambda model: sw.pdmp.currents(model, 1),
        lambda model: sw.lna.variance(model, 1),
        lambda model: sw.lna.measure_variance(model, duration=1),
    ],
)
def test_what_needs_constant_rates_names_what_to_use(call):
    with pytest.raises(ValueError, match=r"constant rates.*pdmp\.simulate.*model\.at"):
        call(FORCED)


def test_a_period_far_longer_than_the_fastest_reaction_is_refused(monkeypatch):
    monkeypatch.setattr("switchlib.pdmp._stationary.Effort", lambda: Effort(steps=1e5))
    model = sw.Model(["-> A; 1e7*(1 + sin(t))", "A -> ; 1e7"])
    with pytest.raises(ValueError, match="fastest process"):
        sw.pdmp.stationary(model, period=2 * np.pi)
