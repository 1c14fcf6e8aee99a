"""Measure how often the 95% intervals hold the truth: python tests/benchmarks/intervals.py"""

import numpy as np

import switchlib as sw

REACTIONS = ["G0 -> G1; on", "G1 -> G0; off", "G1 -> G1 + A; synthesis", "A -> ; 1"]
CELLS = 500

if __name__ == "__main__":
    gene = sw.Model(REACTIONS, ["G0", "G1"], {"on": 1, "off": 1, "synthesis": 1})
    for on, off, synthesis, data_sets in [(0.5, 1, 40, 300), (1, 20, 200, 100)]:
        rng = np.random.default_rng(0)
        truth = {"on": on, "off": off, "synthesis": synthesis}
        held = []
        for _ in range(data_sets):
            counts = rng.poisson(synthesis * rng.beta(on, off, CELLS))  # the law in closed form
            intervals = sw.fit(gene, counts, free=truth).intervals
            held.append([low <= truth[name] <= high for name, (low, high) in intervals.items()])
        print(truth, "coverage", np.mean(held, axis=0).round(3), flush=True)
