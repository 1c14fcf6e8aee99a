"""Measure whether p-values are uniform: python tests/benchmarks/p_values.py

The counts are drawn from closed forms, without switchlib. The last model is wrong on purpose.
"""

import numpy as np
from scipy import stats

import switchlib as sw

REACTIONS = ["G0 -> G1; on", "G1 -> G0; off", "G1 -> G1 + A; synthesis", "A -> ; 1"]
GENE = sw.Model(REACTIONS, ["G0", "G1"], {"on": 1, "off": 1, "synthesis": 10})
INDUCED = sw.Model(["-> A; k", "A -> ; d"], parameters={"k": 5, "d": 1})
DATA_SETS = 200
rng = np.random.default_rng(0)


def telegraph(on, off, synthesis, cells=500):
    return rng.poisson(synthesis * rng.beta(on, off, cells))


def induction():
    return {time: rng.poisson(10 * (1 - np.exp(-time)), 100) for time in (0.3, 1, 3)}


CASES = {
    "telegraph gene": (GENE, lambda: telegraph(0.5, 1, 40), {}),
    "short bursts, low counts": (GENE, lambda: rng.negative_binomial(0.4, 1 / 3, 3000), {}),
    "100 cells, capture 0.3": (
        GENE,
        lambda: rng.binomial(telegraph(0.5, 1, 40, 100), 0.3),
        {"capture": 0.3},
    ),
    "time course": (INDUCED, induction, {"x0": 0}),
    "a leak that the model lacks": (GENE, lambda: telegraph(0.3, 1, 40) + rng.poisson(3, 500), {}),
}

if __name__ == "__main__":
    for name, (model, draw, options) in CASES.items():
        fits = (sw.fit(model, draw(), free=model.parameters, **options) for _ in range(DATA_SETS))
        p = np.array([fit.p_value for fit in fits])
        shares = ", ".join(f"{np.mean(p < level):.1%} below {level}" for level in (0.01, 0.05, 0.5))
        uniform = stats.kstest(p, "uniform").pvalue
        print(f"{name}: {shares}; Kolmogorov–Smirnov p = {uniform:.2g}", flush=True)
