"""The fit's descent beside SciPy's optimisers: python tests/benchmarks/optimisers.py

Each takes the descent's place in the same search, with the same solves, the same gradient and, if
it can use it, the same Fisher information. It needs SWITCHLIB_DATA.
"""

import math
import os
import time
import warnings
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from fitting import GENES, TELEGRAPH
from scipy import optimize

import switchlib as sw
from switchlib._toolbox.fitting import search as _search
from switchlib._toolbox.fitting import trust_region as _trust_region


def with_scipy(method, likelihood, start, tolerance, goal=math.inf):
    size, costs, solved = len(start.at), [start.cost], {tuple(start.at): start}
    if start.cost == math.inf:
        return start

    def point(at):  # on the states of the best point so far, as in the descent
        if at not in solved:
            solved[at] = likelihood(np.array(at), min(solved.values(), key=lambda p: p.cost))
        return solved[at]

    @cache
    def derivatives(at):
        if point(at).cost == math.inf:
            return np.zeros(size), np.eye(size)
        return likelihood.derivatives(point(at), np.eye(size))

    def stop(intermediate_result):  # by the descent's own rules
        if intermediate_result.fun < costs[-1]:
            costs.append(intermediate_result.fun)
            if costs[-2] - costs[-1] < tolerance or _trust_region.is_too_slow(costs, goal):
                raise StopIteration

    options = {"maxiter": 300} | {
        "trust-exact": {"max_trust_radius": 3, "gtol": tolerance},
        "L-BFGS-B": {"ftol": 0, "gtol": tolerance},
        "BFGS": {"gtol": tolerance},
    }[method]
    with warnings.catch_warnings(action="ignore"):
        found = optimize.minimize(
            lambda at: min(point(tuple(at)).cost, 1e12),
            start.at,
            method=method,
            jac=lambda at: derivatives(tuple(at))[0],
            hess=lambda at: derivatives(tuple(at))[1],
            callback=stop,
            options=options,
        )
    return likelihood.checked(min(start, point(tuple(found.x)), key=lambda end: end.cost))


def problems():
    data = Path(os.environ["SWITCHLIB_DATA"])
    genes = pd.read_csv(data / GENES).iloc[:, 1:-1:4]
    yield "sequenced genes", TELEGRAPH, [genes[name] for name in genes]
    path = data / "singer2014/singer_transcript_counts.csv"
    imaged = [sw.read_counts(path, column) for column in range(4)]
    yield "imaged genes", TELEGRAPH, imaged
    reactions = ["G0 -> G1; on + feedback*A", *TELEGRAPH.reactions[1:], "-> A; leak"]
    values = {**TELEGRAPH.parameters, "feedback": 0, "leak": 0}
    yield "five parameters", sw.Model(reactions, TELEGRAPH.environments, values), imaged


def measure(descend, model, samples):
    start = time.process_time()
    with patch.object(_search, "descend", descend):
        fits = [sw.fit(model, counts, free=model.parameters) for counts in samples]
    solves = np.mean([vars(fit)["_likelihood"].solves for fit in fits])
    seconds = (time.process_time() - start) / len(fits)
    return np.array([fit.log_likelihood for fit in fits]), solves, seconds


if __name__ == "__main__":
    methods = {name: partial(with_scipy, name) for name in ("trust-exact", "BFGS", "L-BFGS-B")}
    for title, model, samples in problems():
        sw.fit(model, samples[0], free=["on"])  # loads the kernels
        print(f"{title} ({len(samples)})")
        results = {
            name: measure(descend, model, samples)
            for name, descend in ({"switchlib": _trust_region.descend} | methods).items()
        }
        best = np.max([found for found, _, _ in results.values()], axis=0)
        for name, (found, solves, seconds) in results.items():
            short = np.sum(found < best - 0.01)
            print(f"  {name:12} {solves:6.0f} solves, {seconds:.3f} s, {short} short of the best")
