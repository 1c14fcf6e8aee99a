"""A flow that comes to rest is solved for its root, and one that does not is never taken for it."""

from functools import partial

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import brentq

import switchlib as sw
from switchlib.pdmp._paths.ensemble import Effort

DECADES = st.floats(-7, 3).map(lambda exponent: 10**exponent)
BUFFERED = sw.Model(
    ["-> P; 50*d", "P -> ; d", "P -> C; on", "C -> P; off"], None, {"d": 1, "on": 1e3, "off": 1e2}
)
PREDATORS = ["X -> 2 X; 1", "X + Y -> 2 Y; 1", "Y -> ; 1"]
EPIDEMIC = ["S + I -> 2 I; 3", "I -> R; 1"]
OUTBREAK = {"S": 0.99, "I": 0.01, "R": 0}


@pytest.mark.parametrize(("decay", "x0"), [(1e-8, 5), (1e-4, None)])
def test_a_slow_drift_under_fast_binding_is_not_rest(decay, x0):
    model = BUFFERED.replace(d=decay)
    limit, theory = sw.pdmp.stationary(model, x0=x0), sw.lna.stationary(model, x0=x0)
    assert limit.mean() == approx([50, 500], rel=1e-9) and limit.var() == approx([0, 0])
    assert theory.cov() == approx(np.diag([50, 500]), rel=1e-9, abs=1e-7)


@given(DECADES, DECADES, DECADES)
def test_rates_over_ten_decades_give_poisson_moments(d, on, off):
    theory = sw.lna.stationary(BUFFERED.replace(d=d, on=on, off=off), x0=5)
    assert theory.mean() == approx([50, 50 * on / off], rel=1e-6)
    assert theory.var() == approx(theory.mean(), rel=1e-6)


def test_the_final_size_of_an_epidemic_and_its_variance():
    theory = sw.lna.stationary(sw.Model(EPIDEMIC, omega=1000), x0=OUTBREAK)
    left = brentq(lambda s: s - 0.99 * np.exp(-3 * (1 - s)), 0, 0.5)
    assert theory.mean() == approx([left, 0, 1 - left], abs=1e-7)
    # Sellke's construction: independent thresholds of infection against exponential lifetimes.
    variance = (left * (1 - left / 0.99) + 9 * left**2 * (1 - left)) / (1 - 3 * left) ** 2
    assert theory.var("S") == approx(variance / 1000, rel=1e-4)


def test_an_epidemic_returns_from_a_trough_that_no_float_can_hold():
    law = sw.pdmp.stationary(sw.Model([*EPIDEMIC, "R -> S; 1e-4"]), x0=OUTBREAK)
    assert law.mean() == approx(np.array([10_001, 2, 20_000]) / 30_003, rel=1e-8)


def test_the_sampler_does_not_take_such_a_trough_for_extinction(monkeypatch):
    monkeypatch.setattr("switchlib.pdmp._stationary.Effort", lambda: Effort(steps=1e6))
    reactions = ["a -> b; 1", "b -> a; 1", "S + I -> 2 I; 3 + a", "I -> R; 1", "R -> S; 1e-4"]
    with pytest.raises(ValueError, match="I has all but died out"):
        sw.pdmp.stationary(sw.Model(reactions, ["a", "b"]), x0=OUTBREAK, rng=1)


def test_a_weakly_damped_spiral():
    law = sw.pdmp.stationary(sw.Model([*PREDATORS, "X -> ; 1e-4*X^2"]), x0=2)
    assert law.mean() == approx([1, 1 - 1e-4], rel=1e-9) and not law.var().any()


def test_a_stable_point_inside_a_cycle_is_not_reached_from_outside():
    # About (5, 5) the radius grows at a rate that is negative up to 0.33 and beyond 0.94.
    squared = "((X - 5)^2 + (Y - 5)^2)"
    growth = f"(X - 5)*({squared}*(1 - {squared}) - 0.1)"
    model = sw.Model([f"-> X; 40 + {growth}", "X -> ; X*(35 + Y)/(X + 1e-9)", "-> Y; 35 + X",
                      "Y -> ; 40*Y/(Y + 1e-9)"])  # fmt: skip
    assert sw.lna.stationary(model, x0={"X": 5.1, "Y": 5}).mean() == approx([5, 5])
    with pytest.raises(ValueError, match="limit cycle"):
        sw.lna.stationary(model, x0={"X": 6.5, "Y": 5})


def test_closed_orbits_need_a_start():
    model = sw.Model(PREDATORS)
    for solver in (sw.pdmp, sw.lna):
        with pytest.raises(ValueError, match="x0"):
            solver.stationary(model, rng=1)
    orbit = sw.pdmp.stationary(model, x0={"X": 1.1, "Y": 1}, duration=2e4, rng=1)
    assert orbit.mean() == approx([1, 1], abs=1e-3)  # Volterra's law of averages
    assert orbit.var() == approx([0.1 - np.log(1.1)] * 2, rel=0.01)  # a small orbit's energy


def test_a_line_of_fixed_points_needs_a_start_and_damps_no_noise():
    model = sw.Model(["X -> 2 X; 1", "Y -> 2 Y; 1", "X -> ; X*(X + Y)", "Y -> ; Y*(X + Y)"])
    with pytest.raises(ValueError, match=r"line of fixed points.*x0"):
        sw.pdmp.stationary(model)
    assert sw.pdmp.stationary(model, x0=[0.1, 0.3]).mean() == approx([0.25, 0.75], rel=1e-5)
    with pytest.raises(ValueError, match="does not damp"):
        sw.lna.stationary(model, x0=[0.1, 0.3])


def test_an_enzyme_below_saturation_above_it_and_out_of_substrate():
    reactions = ["-> S; v", "E + S -> C; 1e6", "C -> E + S; 1e3", "C -> E + P; 10", "P -> ; 1"]
    model, x0 = sw.Model(reactions, None, {"v": 1e-6}, 1e9), {"E": 1e-6, "S": 1e-3}
    michaelis = 1010 / 1e6
    assert sw.pdmp.stationary(model, x0=x0).mean("S") == approx(michaelis / 9, rel=1e-9)
    with pytest.raises(ValueError, match="S can grow without bound"):
        sw.pdmp.stationary(model.replace(v=2e-5), x0=x0)
    spent = sw.lna.stationary(model.replace(v=0), x0=x0)
    assert spent.mean("E") == approx(1e-6) and not spent.var().any()


def test_a_slight_advantage_wins_in_the_end():
    model = sw.Model(["A + B -> 2 A; 1.000001", "A + B -> 2 B; 1"], omega=1e6)
    assert sw.lna.stationary(model, x0={"A": 30, "B": 70}).mean() == approx([100, 0])


def test_a_species_that_dies_out_has_no_noise():
    law = sw.lna.stationary(sw.Model(["A -> ; 1"]), x0=3)
    assert (law.mean(), law.var(), law.pmf(0)) == (0, 0, 1)


@given(*[st.floats(-1.5, 1.5).map(lambda power: 10**power)] * 3, st.integers(0, 99))
@example(1.54, 0.77, 0.43, 10)
@example(0.33, 2.06, 2.59, 10)
@settings(max_examples=4)
def test_closed_orbits_need_a_start_at_any_constants(a, b, c, seed):
    reactions = ["X -> 2 X; a", "X + Y -> 2 Y; b", "Y -> ; c"]
    model = sw.Model(reactions, None, {"a": a, "b": b, "c": c}, omega=100)
    with pytest.raises(ValueError, match="x0=") as refusal:
        sw.pdmp.stationary(model, rng=seed)
    assert "without bound" not in str(refusal.value)
    orbit = sw.pdmp.stationary(model, x0=[1.05 * c / b, a / b], rng=seed)
    assert orbit.mean() == approx([c / b, a / b], rel=0.01)


def toggle(strength, *more):
    return [
        f"-> A; {strength}/(1 + B^2)",
        f"-> B; {strength}/(1 + A^2)",
        "A -> ; 1",
        "B -> ; 1",
        *more,
    ]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sw.Model(toggle(4)), {"x0": 0}),
        (sw.Model(toggle("(4 + sin(t))")), {"x0": 0, "period": 2 * np.pi}),
        (sw.Model(toggle("(3 + 2*a)", "a -> b; 1", "b -> a; 1"), ["a", "b"]), {"x0": 0}),
        (sw.Model(["A + B -> 2 A; A*A*B", "A + B -> 2 B; A*B*B"]), {"x0": 0.5}),
    ],
)
def test_a_saddle_or_a_ridge_is_no_stationary_law(model, options):
    with pytest.raises(ValueError, match="unstable point or ridge"):
        sw.pdmp.stationary(model, rng=1, duration=2e4, **options)


def test_a_symmetry_that_is_stable_and_a_start_beside_a_saddle():
    model = sw.Model(toggle("(1 + a)/2", "a -> b; 1", "b -> a; 1"), ["a", "b"])
    law = sw.pdmp.stationary(model, x0=0, rng=1, duration=2e4)
    assert law.mean("A") == approx(law.mean("B"))
    assert sw.pdmp.stationary(sw.Model(toggle(4)), x0=[1, 0]).mean("A") == approx(2 + 3**0.5)


def test_rounding_does_not_choose_the_side_of_an_unstable_point():
    with pytest.raises(ValueError, match="x0=2 leads to no whole mode"):
        sw.pdmp.stationary(sw.Model(["-> X; 6 + 6*X^2", "X -> ; 11*X + X^3"]), x0=2)


@pytest.mark.parametrize("rate", ["step(B - 3)", "max(0, B - 3)", "A^(n - 1)"])
def test_a_flow_makes_nothing_from_nothing(rate):
    def model(rate):
        return sw.Model([f"A -> C; {rate}", "-> B; n", "B -> ; 0.1"], parameters={"n": 1})

    x0 = {"A": 1, "B": 5}
    for solve in (partial(sw.pdmp.simulate, times=[3]), sw.pdmp.stationary):
        with pytest.raises(ValueError, match=r"runs out of A.*step\(A\)"):
            solve(model(rate), x0=x0)
    assert sw.pdmp.simulate(model(f"{rate}*step(A)"), [3], x0=x0)["C"] == approx(1)
    assert sw.pdmp.stationary(model(f"{rate}*step(A)"), x0=x0).mean("C") == approx(1)


def test_a_closed_population_does_not_grow_without_bound():
    model, x0 = sw.Model(["S + 2 I -> 3 I; 20", "I -> R; 1"]), {"S": 0.7, "I": 0.3}
    end = sw.pdmp.simulate(model, [100], x0=x0)["R"]
    assert sw.pdmp.stationary(model, x0=x0).mean("R") == approx(end[0])
