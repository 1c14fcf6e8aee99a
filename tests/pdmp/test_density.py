import numpy as np
import pytest
from pytest import approx
from scipy import stats

import switchlib as sw

RATES = [1e-4, 0.03, 1, 50, 1e4]


@pytest.mark.parametrize("on", RATES)
@pytest.mark.parametrize("off", RATES)
@pytest.mark.parametrize(("b0", "b1"), [(0, 3), (3, 0.5), (1, 1 + 1e-6)])
def test_the_linear_model_is_a_beta_law(on, off, b0, b1):
    model = sw.paper.linear(b0=b0, b1=b1, d=2, lambda_plus=on, lambda_minus=off)
    up, down = (on, off) if b1 > b0 else (off, on)
    beta = stats.beta(up / 2, down / 2, loc=min(b0, b1) / 2, scale=abs(b1 - b0) / 2)
    limit, theory = sw.pdmp.stationary(model), sw.lna.stationary(model)
    assert (limit.mean(), limit.var()) == approx((beta.mean(), beta.var()), rel=1e-7, abs=0)
    assert limit.occupancy[1] == approx(on / (on + off), rel=1e-7, abs=0)
    assert theory.var() == approx(beta.var() + beta.mean() / 150, rel=1e-7, abs=0)
    x = beta.support()[0] + abs(b1 - b0) / 2 * np.array([1e-3, 0.01, 0.3, 0.5, 0.999])
    assert limit.pdf(x) == approx(beta.pdf(x), rel=1e-4 if b0 == 1 else 1e-7, abs=1e-200)
    assert limit.cdf(x) == approx(beta.cdf(x), abs=1e-7)


def test_the_ends():
    for rate, value in [(0.1, np.inf), (1, 0.75), (10, 0)]:
        law = sw.pdmp.stationary(sw.paper.linear(lambda_plus=rate, lambda_minus=rate))
        assert law.pdf([0.2, *sw.pdmp.modes(law.model)[0], 2]) == approx([0, value, value, 0])


def test_a_shared_fixed_point_at_zero():
    # Growth at 2 - x or decay at 1 + x: 1/x is no longer linear, but d<ln x>/dt = 0 fixes the mean.
    reactions = ["G1 + A -> G1 + 2 A; 3", "A -> ; 1 * A + A^2", "G0 -> G1; a", "G1 -> G0; 1"]
    model = sw.Model(reactions, ["G0", "G1"], {"a": 0.6})
    assert sw.pdmp.modes(model) == [(0, 2)]
    assert sw.pdmp.stationary(model).mean() == approx(3 * 0.6 / 1.6 - 1, rel=1e-8)
    assert sw.pdmp.modes(model.replace(a=0.4)) == [(0, 0)]


def logistic(turning_on, growth):
    lines = [f"G0 -> G1; {turning_on}", "G1 -> G0; 1", f"A -> 2 A; {growth}*G1", "A -> ; 2*G0"]
    return sw.Model([*lines, "2 A -> A; 2"], ["G0", "G1"])


@pytest.mark.parametrize("stepped", ["10*step(A)", "1 + 9*step(A)"])
def test_a_step_at_zero_does_not_act_on_a_flow_that_never_gets_there(stepped):
    law = sw.pdmp.stationary(logistic(stepped, growth=1), x0=0.5)
    assert law.mean() == approx(8 / 11)  # the mean rate of growth, as ⟨d ln A/dt⟩ = 0
    assert sw.pdmp.modes(logistic(stepped, growth=0.1)) == [(0, 0)]


def test_a_step_at_zero_acts_on_a_flow_that_gets_there():
    lines = ["G0 -> G1; step(A)", "G1 -> G0; 1", "-> A; 2*G1", "A -> ; step(A)*(1 + A)"]
    assert sw.pdmp.modes(sw.Model(lines, ["G0", "G1"])) == [(0, 0)]


def test_a_double_root_at_zero():
    law = sw.pdmp.stationary(sw.paper.dimer(b0=0, b1=3, lambda_plus=2))
    assert 2 * (law.var() + law.mean() ** 2) == approx(3 * 2 / 3, rel=1e-9)  # deaths balance births


def test_a_flow_that_reaches_its_end_in_finite_time():
    reactions = ["G1 -> G1 + A; 1", "A -> ; sqrt(A)", "G0 -> G1; 1", "G1 -> G0; 1"]
    model = sw.Model(reactions, ["G0", "G1"], omega=1e5)
    limit, exact = sw.pdmp.stationary(model), sw.master.stationary(model)
    assert (limit.mean(), limit.cdf(1e-3)) == approx((exact.mean(), exact.cdf(1e-3)), abs=1e-3)


def test_currents_balance():
    for model in (sw.paper.feedback(), sw.paper.linear(b0=3, lambda_plus=0.05)):
        flow, switching = sw.pdmp.currents(model, np.linspace(*sw.pdmp.modes(model)[0], 30))
        assert abs(flow).max() > 0.01
        assert flow == approx(switching, abs=1e-10) and flow[0] == approx(-flow[1], abs=1e-10)
