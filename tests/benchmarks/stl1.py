"""Fit all thirteen parameters of the STL1 time course: python tests/benchmarks/stl1.py

SciPy's BDF method then computes the likelihood at the estimates again, with no help from switchlib.
It needs SWITCHLIB_DATA, and takes a minute or two.
"""

import os
import time
from pathlib import Path

import numpy as np
from scipy import integrate, sparse
from scipy.sparse.linalg import spsolve

import switchlib as sw

SIZE = 400  # counts


def log_likelihood(counts, t0, k12, k21o, k21i, k23, k32, k34, k43, kr1, kr2, kr3, kr4, dr):
    def generator(rates):
        return (rates - sparse.diags(np.ravel(rates.sum(axis=1)))).T.tocsc()

    def switching(up, down):
        return sparse.kron(sparse.eye(SIZE), sparse.diags([up, down], [1, -1]))

    births = sparse.kron(sparse.eye(SIZE, k=1), sparse.diags([kr1, kr2, kr3, kr4]))
    deaths = sparse.kron(sparse.diags(dr * np.arange(1, SIZE), -1), sparse.eye(4))
    fixed = generator(births + deaths + switching([k12, k23, k34], [0, k32, k43]))
    driven = generator(switching([0.0, 0, 0], [1.0, 0, 0]))

    def matrix(t, _=None):
        u = max(t - t0, 0)
        f = (1 - np.exp(-0.00414 * u)) * np.exp(-0.426 * u)
        return fixed + driven * max(0, k21o * (1 - k21i * 9.3e9 * (f / (1 + f / 6.4e-4)) ** 3.1))

    start = np.append(1, spsolve(matrix(0)[1:, 1:], -matrix(0)[1:, 0].toarray()))
    options = {"jac": matrix, "rtol": 1e-7, "atol": 1e-12, "max_step": 0.2}
    laws = integrate.solve_ivp(
        lambda t, p: matrix(t) @ p,
        (0, max(counts)),
        start / start.sum(),
        "BDF",
        [*counts],
        **options,
    ).y.T
    marginals = laws.reshape(-1, SIZE, 4).sum(axis=2)
    return sum(np.log(law[n]).sum() for law, n in zip(marginals, counts.values(), strict=True))


if __name__ == "__main__":
    model = sw.load_model(Path(__file__).parents[1] / "_toolbox/fitting/stl1.yaml")
    path = Path(os.environ["SWITCHLIB_DATA"], "ssit/filtered_data_2M_NaCl_Step.csv")
    counts = sw.read_counts(path, "RNA_STL1_total_TS3Full", by="time", where={"Replica": 1})
    wall, processor = time.perf_counter(), time.process_time()
    result = sw.fit(model, counts, free=model.parameters)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    print(f"{result}\n\n{wall:.0f} s, and {processor:.0f} s of processor time", flush=True)
    check = log_likelihood(counts, **result.parameters)
    print(f"By SciPy, ln L = {check:.3f}")
    assert abs(check - result.log_likelihood) < 0.01
