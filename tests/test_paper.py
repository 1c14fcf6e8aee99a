"""The paper's models against values from a separate implementation, and its closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad

import switchlib as sw

MODELS = {
    "slow": sw.paper.linear(lambda_plus=0.1, lambda_minus=0.1),
    "middle": sw.paper.linear(),
    "fast": sw.paper.linear(lambda_plus=10, lambda_minus=10),
    "dimer": sw.paper.dimer(),
    "feedback": sw.paper.feedback(),
}
# Exact mean, variance and P(σ = 1); the PDMP's mean and variance; the theory's density at 1.
STATIONARY = {
    "slow": (1, 0.37703704, 0.5, 1, 0.3703704, 0.1343894),
    "middle": (1, 0.15481481, 0.5, 1, 0.1481481, 0.75),
    "fast": (1, 0.02783069, 0.5, 1, 0.0211640, 2.3376968),
    "dimer": (1.03209334, 0.12041396, 0.5, 1.0312415, 0.1152910, 0.4805965),
    "feedback": (0.79950258, 0.16562822, 0.34962693, 0.8004032, 0.1597579, 0.6063026),
}
DIVERGENCE = {
    "slow": (6.694e-3, 4.645e-4, 6.122e-5),
    "middle": (2.906e-3, 4.121e-5, 2.212e-6),
    "fast": (5.698e-3, 1.092e-5, 1.765e-8),
    "dimer": (2.778e-3, 1.130e-4, 1.262e-5),
    "feedback": (8.725e-3, 4.298e-4, 4.191e-5),
}
PRINTED, STATED = sw.paper.multistable(), sw.paper.multistable(**sw.paper.STATED_CONSTANTS)


@pytest.mark.parametrize("name", MODELS)
def test_stationary_values(name):
    exact, limit, theory = (m.stationary(MODELS[name]) for m in (sw.master, sw.pdmp, sw.lna))
    assert (exact.mean(), exact.var(), exact.occupancy[1]) == approx(STATIONARY[name][:3], abs=1e-8)
    assert (limit.mean(), limit.var(), theory.pdf(1)) == approx(STATIONARY[name][3:], abs=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_divergence_from_the_exact_law(name):
    for omega, expected in zip((10, 150, 1000), DIVERGENCE[name], strict=True):
        model = MODELS[name].replace(omega=omega)
        found = sw.kl_divergence(sw.master.stationary(model), sw.lna.stationary(model))
        assert found == approx(expected, rel=5e-4)


@pytest.mark.parametrize("name", MODELS)
def test_histograms_match_the_exact_law(name, within_sampling_error):
    sample, exact = (
        sw.ssa.stationary(MODELS[name], events=1e8, rng=1),
        sw.master.stationary(MODELS[name]),
    )
    assert within_sampling_error(sample, exact)
    assert sw.total_variation(sample, exact) < 0.01


def normalised(low, high, flux, speeds):
    total = sum(quad(lambda x, v=v: flux(x) / v(x), low, high, epsrel=1e-10)[0] for v in speeds)
    return [lambda x, v=v: flux(x) / v(x) / total for v in speeds]


def assert_density(model, low, high, flux, speeds):
    law, phi = sw.pdmp.stationary(model), np.linspace(low, high, 23)[1:-1]
    for environment, density in enumerate(normalised(low, high, flux, speeds)):
        assert law.pdf(phi, environment) == approx(density(phi), rel=1e-7)


def test_linear_density():
    model = sw.paper.linear(b0=0.5, b1=4, d=2, lambda_plus=1.4, lambda_minus=5)
    speeds = [lambda x: x - 0.25, lambda x: 2 - x]
    assert_density(model, 0.25, 2, lambda x: (x - 0.25) ** 0.7 * (2 - x) ** 2.5, speeds)


def test_dimer_density():
    model, (a, b) = sw.paper.dimer(lambda_plus=2, lambda_minus=7), np.sqrt([0.667 / 2, 4.048 / 2])

    def flux(x):
        return ((x - a) / (x + a)) ** (2 / (4 * a)) * ((b - x) / (b + x)) ** (7 / (4 * b))

    assert_density(model, a, b, flux, [lambda x: x**2 - a**2, lambda x: b**2 - x**2])


def feedback_form(kappa_minus):
    a, b = 1 / 3, 5 / 3

    def flux(x):
        return np.exp(2 * x) * (x - a) ** a * (b - x) ** kappa_minus

    return a, b, flux, [lambda x: x - a, lambda x: b - x]


def test_feedback_density_needs_b1_in_the_upper_exponent():
    assert_density(MODELS["feedback"], *feedback_form(5 / 3))


def test_simulation_rejects_the_printed_exponent():
    sample = sw.ssa.stationary(sw.paper.feedback(omega=1000), events=2e7, rng=2)
    means = []
    for kappa_minus in (5 / 3, 1 / 3):
        low, high, *form = feedback_form(kappa_minus)
        densities = normalised(low, high, *form)
        means.append(sum(quad(lambda x, p=p: x * p(x), low, high)[0] for p in densities))
    assert means == approx([0.800, 1.420], abs=1e-3)
    assert [abs(sample.mean() - mean) < 5 * sample.standard_error() for mean in means] == [
        True,
        False,
    ]


def test_simulation_rejects_a_dimer_rate_without_its_half(within_sampling_error):
    sample = sw.ssa.stationary(sw.paper.dimer(), events=1e7, rng=3)
    assert within_sampling_error(sample, sw.master.stationary(sw.paper.dimer()))
    assert not within_sampling_error(sample, sw.master.stationary(sw.paper.dimer(d=4)))
    assert not within_sampling_error(sample, sw.master.stationary(sw.paper.dimer(d=2.2)))


@pytest.mark.parametrize(("name", "slope"), [("slow", 1), ("feedback", 1), ("dimer", 0.75)])
def test_closure_variance(name, slope):
    phi = np.linspace(*sw.pdmp.modes(MODELS[name])[0], 41)
    assert sw.lna.variance(MODELS[name], phi) == approx(slope * phi, rel=1e-10)


def test_multistable_fixed_points():
    for model, expected in [
        (PRINTED, [0.1938, 0.8943, 1.5869, 0.3910, 1.1819, 1.6771]),
        (STATED, [0.2, 0.9, 1.6, 0.4, 1.1, 1.8]),
    ]:
        points = sw.pdmp.fixed_points(model)
        phi, stable = zip(*points["G0"], *points[1], strict=True)
        assert phi == approx(expected, abs=5e-5)
        assert stable == (True, False, True) * 2
        assert sw.pdmp.modes(model) == [(phi[0], phi[3]), (phi[2], phi[5])]


@pytest.mark.parametrize(
    ("model", "mass", "down", "up"),
    [(PRINTED, 5.0803e-10, 2657.92, 5.23675e12), (STATED, 9.7022e-8, 55528.2, 5.72307e11)],
)
def test_escapes_between_modes(model, mass, down, up):
    assert sw.master.stationary(model).pmf(np.arange(1000, 4000)).sum() == approx(mass, rel=2e-5)
    assert sw.master.passage_time(model, x0=1.7, to=0.4) == approx(down, rel=2e-6)
    assert sw.master.passage_time(model, x0=0.3, to=1.6) == approx(up, rel=2e-6)


@pytest.mark.parametrize(
    ("model", "within", "expected"),
    [
        (PRINTED, (0, 1), (0.3054, 0.3041, 0.017)),
        (PRINTED, (1, np.inf), (1.5935, 1.6238, 0.085)),
        (STATED, (0, 1), (0.3127, 0.3112, 0.018)),
        (STATED, (1, np.inf), (1.6679, 1.6888, 0.065)),
    ],
)
def test_single_modes(model, within, expected, within_sampling_error):
    exact, theory = (method.stationary(model, within=within) for method in (sw.master, sw.lna))
    assert (exact.mean(), theory.mean()) == approx(expected[:2], abs=1e-4)
    assert sw.total_variation(exact, theory) == approx(expected[2], abs=6e-4)
    assert within_sampling_error(sw.ssa.stationary(model, within=within, events=1e8, rng=4), exact)
