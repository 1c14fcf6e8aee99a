"""What a user of a release might have computed, and what they could then ask of it.

`pin_release.py` stores the `results` with a release's own library, and the tests ask today's for
their `answers`.
"""

from pathlib import Path

import numpy as np

import switchlib as sw

GENE = sw.Model(
    ["off -> on; 1", "on -> off; 2", "-> M; off + 4*on", "M -> ; 2", "M -> M + P; 1", "P -> ; 1"],
    ["off", "on"],
)
PAIRS = sw.Model(["-> A + B; 2", "A -> ; 1", "B -> ; 2"], omega=5)
TELEGRAPH = sw.Model(
    ["off -> on; a", "on -> off; b", "on -> on + A; s", "A -> ; 1"],
    ["off", "on"],
    {"a": 1, "b": 1, "s": 10},
)
REPRESSED = sw.Model(
    ["G0 -> G1; 1", "G1 -> G0; 2", "-> A; 5*G1*free", "A -> ; 1"],
    ["G0", "G1"],
    {"energy": -0.5},
    definitions={"free": "1/(1 + A/K)", "K": "exp(-energy)"},
)
ALLELES = sw.Model(
    [
        "a0 -> a1; 1",
        "a1 -> a0; 2",
        "b0 -> b1; 1",
        "b1 -> b0; 2",
        "-> geometric(m) A; a1*b1",
        "A -> ; 1",
    ],
    [["a0", "a1"], ["b0", "b1"]],
    {"m": 0.7},
)
COUNTS = np.repeat(np.arange(12), [30, 12, 9, 8, 8, 7, 7, 6, 5, 3, 2, 1])
DIMER = sw.paper.dimer(omega=20)
TIMES = np.linspace(0, 5, 6)


def with_intervals(fit):
    assert fit.intervals
    return fit


def results():
    """One of each kind of object that a call returns."""
    induced = sw.Model(["-> A; 1 + k*step(t)", "A -> ; 1"], parameters={"k": 1})
    course = {0.5: [2, 3, 1], 2: [5, 4, 7]}
    start = sw.master.stationary(induced.at(0))
    return {
        "model": sw.paper.feedback(omega=40, beta_plus=2),
        "exact law": sw.master.stationary(DIMER),
        "exact joint law": sw.master.stationary(PAIRS.replace(omega=0.2)),
        "evolved laws": sw.master.evolve(DIMER, [0.5, 1], x0=0),
        "histogram": sw.ssa.stationary(DIMER, events=1e4, rng=1),
        "joint histogram": sw.ssa.stationary(GENE, events=1e4, rng=1),
        "density": sw.pdmp.stationary(DIMER),
        "point mass": sw.pdmp.stationary(PAIRS, rng=1),
        "sampled density": sw.pdmp.stationary(DIMER, method="paths", duration=20, rng=1),
        "theory": sw.lna.stationary(sw.paper.dimer(omega=1e5)),
        "joint theory": sw.lna.stationary(GENE, duration=20, rng=1),
        "fast switching": sw.lna.fast_switching(DIMER),
        "ssa paths": sw.ssa.simulate(GENE, TIMES, x0=1, runs=2, rng=1),
        "pdmp path": sw.pdmp.simulate(DIMER, TIMES, x0=1, rng=1),
        "fixed points": sw.pdmp.fixed_points(sw.paper.multistable()),
        "currents": sw.pdmp.currents(DIMER, [0.8, 1.2]),
        "measured variance": sw.lna.measure_variance(DIMER, duration=20, bins=2, runs=2, rng=1),
        "fit": sw.fit(TELEGRAPH, COUNTS, free=["s"]),
        "fit with intervals": with_intervals(sw.fit(TELEGRAPH, COUNTS, free=["a", "s"], copies=2)),
        "time course": with_intervals(sw.fit(induced, course, free=["k"], x0=start)),
        "model with definitions": REPRESSED,
        "its exact law": sw.master.stationary(REPRESSED),
        "conditional law": sw.ssa.stationary(ALLELES, events=1e4, rng=1).given("a0"),
        "model from SBML": sw.read_sbml(Path(__file__).with_name("dimer-0.3.0.xml")),
    }


def answers(result):
    """What can be read from a result, as a flat list of numbers."""
    if isinstance(result, sw.Model):
        parts = [result.omega, *result.parameters.values(), result.drift(1.0, "G1")]
    elif isinstance(result, sw.Distribution):
        parts = [result.cov(), result.occupancy, result.sampling_error, result.cutoff_mass]
        parts += [result.standard_error(), result.pdf(result.mean())]
        for law in map(result.marginal, result.species):
            x = law.mean() + law.std() * np.array([-1.1, 0.3, 0.7])
            parts += [law.pdf(x), law.cdf(x, 0), law.pmf((x * law.omega).round())]
    elif isinstance(result, sw.Trajectory):
        parts = [result.to_dataframe(), result.counts(result.species[0])]
    elif isinstance(result, sw.Fit):
        parts = [*result.parameters.values(), result.log_likelihood, result.aic, len(result.notes)]
        parts += result.intervals.values()
    elif hasattr(result, "volume"):  # what read_sbml gives
        parts = [answers(result.model), *result.x0.values(), result.volume]
    elif isinstance(result, dict):
        parts = [result[0], result["G1"]]
    else:
        parts = [part if isinstance(part, np.ndarray) else answers(part) for part in result]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float).tolist()


def seeded():
    """A call with a seed on each route that samples."""
    daily = sw.Model(["-> A; 10*(1 + sin(t))", "A -> ; 1"])
    pulsed = sw.Model(["-> A; 20*step(t - 1)/(1 + A^2)", "A -> ; 1"], omega=10)
    moran = sw.Model(["A + B -> 2 A; 1", "A + B -> 2 B; 1"])
    paths = {"method": "paths", "duration": 200, "rng": 1}
    return {
        "alias tables": lambda: sw.ssa.simulate(DIMER, TIMES, x0=1, rng=1),
        "direct method": lambda: sw.ssa.simulate(daily, TIMES, x0=1, rng=1),
        "rejection": lambda: sw.ssa.simulate(pulsed, TIMES, x0=1, rng=1),
        "histogram": lambda: sw.ssa.stationary(DIMER, events=1e5, rng=1),
        "joint histogram": lambda: sw.ssa.stationary(GENE, events=1e5, rng=1),
        "periodic histogram": lambda: sw.ssa.stationary(daily, events=1e5, period=2 * np.pi, rng=1),
        "absorption": lambda: sw.ssa.stationary(moran, events=1e5, x0=[3, 7], rng=1),
        "pdmp path": lambda: sw.pdmp.simulate(sw.paper.feedback(), TIMES, x0=1, rng=1),
        "pdmp average": lambda: sw.pdmp.stationary(DIMER, **paths),
        "lna average": lambda: sw.lna.stationary(GENE, **paths),
    }
