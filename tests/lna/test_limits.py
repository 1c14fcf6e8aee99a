import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import switchlib as sw

RATES = st.floats(0.05, 50)
# Three environments in a one-way cycle, with feedback and a nonlinear loss.
CYCLE = sw.Model(
    ["a -> b; k*(1 + A)", "b -> c; 2*k", "c -> a; 3*k*A", "-> A; a + 4*b + 2*c", "2 A -> ; 1"],
    ["a", "b", "c"],
    {"k": 1},
    omega=2000,
)


@given(RATES, RATES, RATES)
def test_the_linear_model_s_closed_forms(up, down, d):
    model = sw.paper.linear(lambda_plus=up, lambda_minus=down, d=d)
    fast, slow = sw.lna.fast_switching(model), sw.lna.slow_switching(model)
    on, ends = up / (up + down), np.array([1 / 3, 5 / 3]) / d
    mean = [1 - on, on] @ ends
    switching = on * (1 - on) * (4 / 3) ** 2 / (d * (up + down))
    assert (fast.mean(), fast.var()) == pytest.approx((mean, mean / 150 + switching), rel=1e-8)
    peaks = stats.norm.pdf(ends[:, None], ends, np.sqrt(ends / 150)) @ [1 - on, on]
    assert slow.pdf(ends) == pytest.approx(peaks)
    assert slow.occupancy == pytest.approx([1 - on, on])
    assert fast.occupancy == pytest.approx([1 - on, on])


def test_each_is_right_in_its_own_limit_and_wrong_in_the_other():
    for k, right, wrong in [
        (100, sw.lna.fast_switching, sw.lna.slow_switching),
        (1e-4, sw.lna.slow_switching, sw.lna.fast_switching),
    ]:
        model = CYCLE.replace(k=k)
        exact = sw.master.stationary(model)
        assert sw.total_variation(exact, right(model)) < 0.02  # what remains is about Ω^(-1/2)
        assert sw.total_variation(exact, wrong(model)) > 0.5
        assert right(model).var() == pytest.approx(exact.var(), rel=0.01)
        assert right(model).occupancy == pytest.approx(exact.occupancy, abs=2e-3)


@pytest.mark.parametrize("method", [sw.lna.fast_switching, sw.lna.slow_switching])
def test_modes_constant_environments_and_several_species(method, two_stage):
    with pytest.raises(ValueError, match="several modes"):
        method(sw.paper.multistable())
    assert 1.58 < method(sw.paper.multistable(), within=(1, np.inf)).mean() < 1.68
    assert method(sw.Model(["-> A; 7", "A -> ; 1"])).var() == pytest.approx(7)
    with pytest.raises(ValueError, match="one species"):
        method(two_stage)


def test_an_environment_without_loss_has_only_a_fast_limit():
    model = sw.Model(["a -> b; 50", "b -> a; 50", "-> A; 1", "A -> ; 2*b"], ["a", "b"], omega=100)
    assert sw.lna.fast_switching(model).var() == pytest.approx(1 / 100 + 1 / 100)
    with pytest.raises(ValueError, match="and a does not"):
        sw.lna.slow_switching(model)


def test_a_bistable_averaged_flow_has_only_a_slow_limit():
    reactions = ["a -> b; 0.01 + 4*A^4", "b -> a; 1", "-> A; 0.05*a + 2*b", "A -> ; 1"]
    model = sw.Model(reactions, ["a", "b"], omega=100)
    assert sw.lna.slow_switching(model).occupancy[1] == pytest.approx(0.010025 / 1.010025)
    with pytest.raises(ValueError, match="2 stable points"):
        sw.lna.fast_switching(model)


def test_slow_switching_refuses_a_constant_environment_with_no_stable_point():
    with pytest.raises(ValueError, match="exactly one linearly stable"):
        sw.lna.slow_switching(sw.Model(["A -> 2 A; 1"]))


def test_fast_switching_ignores_an_unstable_point_at_zero():
    logistic = ["A -> 2 A; 1 + 2*b", "A -> ; A^2", "a -> b; 100", "b -> a; 100"]
    assert sw.lna.fast_switching(sw.Model(logistic, ["a", "b"], omega=50)).mean() == pytest.approx(
        2
    )
