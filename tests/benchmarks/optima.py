"""Count the fits that miss their optimum: python tests/benchmarks/optima.py

Small samples have flat likelihoods, whose peak often lies on a boundary. Each fit is compared with
its own profiles, and with SciPy's optimum of the closed form and of its two limits.
"""

import time

import numpy as np
from fitting import TELEGRAPH, closed_form_optimum

import switchlib as sw

SAMPLES, TIE = 500, 1e-3


def sample(seed):
    rng = np.random.default_rng(seed)
    cells = rng.choice([8, 12, 20, 30, 50, 100])
    on, off = 10 ** rng.uniform(-1.3, 1.7, 2)
    mean = 10 ** rng.uniform(-0.3, 1.7)
    return rng.poisson(mean * (on + off) / on * rng.beta(on, off, cells))


if __name__ == "__main__":
    samples = [counts for counts in map(sample, range(SAMPLES)) if counts.any()]
    sw.fit(TELEGRAPH, samples[0], free=TELEGRAPH.parameters)  # loads the kernels
    start = time.process_time()
    fits = [sw.fit(TELEGRAPH, counts, free=TELEGRAPH.parameters) for counts in samples]
    print(f"{len(fits)} fits, {(time.process_time() - start) / len(fits):.3f} s each")
    print("The profiles beat", sum("missed a better fit" in str(fit) for fit in fits))
    gaps = [
        closed_form_optimum(c) - fit.log_likelihood for c, fit in zip(samples, fits, strict=True)
    ]
    print("SciPy beats", sum(gap > TIE for gap in gaps))
