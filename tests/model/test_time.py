import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import switchlib as sw
from switchlib.model._arguments import checked_period
from switchlib.model._intervals import rate_bounds
from switchlib.model._process import Process
from switchlib.model._time import time_slices

RATES = [
    "1 + sin(3*t)*cos(t)",
    "exp(-(t - 5)^2/0.1) + tanh(t - 2)^2",
    "abs(t - 3)^1.5 + max(0, 2 - t) + min(t, 1/t)",
    "step(sin(pi*t))*log(1 + t) + sqrt(t)",
    "1/(1 + (t - 4)^2) + 2^(-t) + (t - 1)^3/(t - 20)^2 + 1",
]


def births(rate):
    return Process(sw.Model([f"-> A; {rate}"]))


def test_t_and_pi_are_built_in_unless_the_model_declares_them():
    model = sw.Model(["A -> ; 1 + sin(pi*t)"])
    assert model.at(0.5).drift(3) == approx(-6)  # still mass action
    assert pickle.loads(pickle.dumps(model.at(0.5))).at(9) == model.at(0.5)
    assert sw.Model(["-> A; t*pi"], parameters={"t": 2, "pi": 3}).at(7).drift(0) == 6
    assert sw.Model(["-> t; 4 - t"]).drift(1) == 3
    assert all(part in model._repr_latex_() for part in (r"\pi", r"\sin"))
    with pytest.raises(ValueError, match=r"constant rates.*model\.at"):
        model.drift(1)


def test_step_is_zero_at_zero():
    model = sw.Model(["-> A; step(t - 2) + 10*step(0)"])
    assert [model.at(t).drift(0) for t in (1, 2, 2.001)] == [0, 0, 1]


@pytest.mark.parametrize("rate", RATES)
@given(start=st.floats(0.01, 10), width=st.floats(1e-6, 5))
def test_bounds_hold_every_value(rate, start, width):
    process, x = births(rate), np.zeros((1, 1))
    law = process.network.channels[0][0].law
    low, high = rate_bounds(process, [law], [[start], [start + width]], np.array([x, x])).ravel()
    values = process.rates(x, 0, np.linspace(start, start + width, 500))
    assert low - 1e-12 <= values.min() and values.max() <= high + 1e-12


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("step(t - 700)*step(700.001 - t)", 1e-3),
        ("exp(-((t - 700)/1e-3)^2)", 1e-3 * np.pi**0.5),
        ("max(0, 1 - abs(t - 700)/1e-3)", 1e-3),
        ("tanh(1e5*(t - 700)) - tanh(1e5*(t - 700.001))", 2e-3),
        ("1/(1 + ((t - 700)/1e-5)^2)", 1e-5 * np.pi),
        ("step(sin(pi*t) - 0.9999)", 1000 * np.arccos(0.9999) / np.pi),
        ("sin(pi*t/100)^2", 500),
    ],
)
def test_a_few_samples_in_each_slice_find_a_late_and_narrow_pulse(rate, area):
    process = births(rate)
    edges = time_slices(process, 1000).edges
    nodes, weights = np.polynomial.legendre.leggauss(30)
    half = np.diff(edges)[:, None] / 2
    values = process.rates(np.zeros((1, 1, 1)), 0, edges[:-1, None] + half * (1 + nodes))
    assert (values * half * weights).sum() == approx(area, rel=0.02)
    assert len(edges) < 10_000


def test_a_pulse_that_moves_with_the_count():
    edges = time_slices(births("step(t - A)"), 10, np.array([[2.0, 7.0]])).edges
    assert edges == approx([0, 2, 7, 10])


@pytest.mark.parametrize("rate", ["1 + sin(t)", "step(sin(t))", "abs(cos(t/2))"])
def test_a_period_is_checked(rate):
    for period in (2 * np.pi, 6.283185, 4 * np.pi):
        assert checked_period(births(rate), period) == period
    for period in (None, 5, 6.28, -1):
        with pytest.raises(ValueError, match="period"):
            checked_period(births(rate), period)


@pytest.mark.parametrize("once", ["step(t - 100)", "exp(-t)", "step(t - 9)*step(9.001 - t)"])
def test_rates_that_only_seem_to_repeat(once):
    with pytest.raises(ValueError, match="does not repeat with period"):
        sw.master.stationary(sw.Model([f"-> A; 1 + sin(t) + {once}"]), period=2 * np.pi)


@pytest.mark.parametrize("period", [0.1, 0.7, 1, 86400])
def test_a_dose_that_floor_repeats_has_a_period(period):
    dose = ["-> A; exp(-(t - T*floor(t/T))/T)/T", "A -> ; 1/T"]
    law = sw.master.stationary(sw.Model(dose, parameters={"T": period}), period=period)
    assert law.mean() == pytest.approx(1 - np.exp(-1), rel=1e-5)
    slow_stair = sw.Model([*dose, "-> A; floor(t/T/1e6)"], parameters={"T": period})
    with pytest.raises(ValueError, match="does not repeat"):
        sw.master.stationary(slow_stair, period=period)


def test_a_jump_may_fall_on_the_end_of_the_period():
    model = sw.Model(["-> A; 20*step(sin(2*pi*t/4 + pi/4) - sqrt(0.5))", "A -> ; 1"])
    assert sw.master.stationary(model, period=4).mean() == pytest.approx(5, rel=1e-5)
