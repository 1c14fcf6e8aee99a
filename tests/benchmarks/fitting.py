"""Fits and files of counts, measured for `make bench`. Alone: python tests/benchmarks/fitting.py"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import switchlib as sw
from switchlib._toolbox.fitting.experiment import checked_experiment
from switchlib._toolbox.fitting.likelihood import Likelihood

GENES = "ssit/Raw_DEX_UpRegulatedGenes_ForSSIT.csv"
TELEGRAPH = sw.Model(
    ["G0 -> G1; on", "G1 -> G0; off", "G1 -> G1 + A; synthesis", "A -> ; 1"],
    ["G0", "G1"],
    {"on": 1, "off": 1, "synthesis": 10},
)
#: Prints the seconds, the rise of the peak memory in MB, and the sum of the column.
READER = """
import sys, time
import pandas as pd, switchlib as sw
def peak():
    return next(int(s.split()[1]) for s in open("/proc/self/status") if "VmHWM" in s) / 1000
read_counts, path = sw.read_counts, sys.argv[2]
readers = {
    "ours": lambda: read_counts(path, "GLUL", where={"time": "*"}),
    "pandas": lambda: pd.read_csv(path, usecols=["GLUL"]),
}
before, seconds = peak(), []
for _ in range(3):
    start = time.process_time()
    counts = readers[sys.argv[1]]()
    seconds.append(time.process_time() - start)
    total = int(counts.sum().item())
    del counts
print(min(seconds), peak() - before, total)
"""


def closed_form_optimum(counts):
    """The best ln L of the beta-Poisson law and of its two limits, by SciPy alone."""
    n, cells = np.unique(counts, return_counts=True)

    def beta_poisson(on, off, synthesis):
        logs = stats.poisson.logpmf(n, synthesis) + special.betaln(on + n, off)
        return logs - special.betaln(on, off) + np.log(special.hyp1f1(off, on + off + n, synthesis))

    def slow(odds, synthesis):
        return np.log((odds * (n == 0) + stats.poisson.pmf(n, synthesis)) / (1 + odds))

    def bursts(on, size):
        return stats.nbinom.logpmf(n, on, 1 / (1 + size))

    def best(law, *start):
        def cost(logs):
            value = -cells @ law(*np.exp(logs))
            return value if np.isfinite(value) else np.inf

        bounds = [(-12, 6.5)] * len(start)  # beyond which hyp1f1 overflows
        start = np.minimum(np.log(start), 6)
        with np.errstate(all="ignore"):
            return -optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds).fun

    mean = counts.mean()
    return max(best(slow, 0.1, mean), best(bursts, 1, mean), best(beta_poisson, 0.5, 3, n.max()))


def many_genes(path):
    genes = pd.read_csv(path).iloc[:, 1:-1].astype(int)
    sw.fit(TELEGRAPH, genes.iloc[:, 0], free=TELEGRAPH.parameters)  # loads the kernels
    start = time.process_time()
    fits = {name: sw.fit(TELEGRAPH, genes[name], free=TELEGRAPH.parameters) for name in genes}
    seconds = (time.process_time() - start) / len(fits)
    gaps = {name: closed_form_optimum(genes[name]) - fits[name].log_likelihood for name in genes}
    assert max(gaps.values()) < 0.01, f"{max(gaps, key=gaps.get)} fell short of its optimum"
    yield (
        f"A telegraph fit, over {len(fits)} genes in {len(genes):,} cells",
        f"{seconds:.3f} s a gene on one core; none worse than a fit of the exact formula",
    )
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "switchlib", "fit", path, "--all", "--out", "fits.csv"]
        command += ["--where", "time=0,1,2,4,8,18"]
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        seconds = time.perf_counter() - start
        found = pd.read_csv(Path(folder, "fits.csv")).log_likelihood
    assert np.allclose(found, [fit.log_likelihood for fit in fits.values()], rtol=0, atol=1e-3)
    yield "The same by `switchlib fit --all`, on every core", f"{seconds:.1f} s in all"


def time_course(path):
    model = sw.load_model(Path(__file__).parents[1] / "_toolbox/fitting/stl1.yaml")
    counts = sw.read_counts(path, "RNA_STL1_total_TS3Full", by="time", where={"Replica": 1})
    likelihood, seconds = Likelihood(model, [], checked_experiment(model, counts, 1, 1)), []
    for _ in range(3):
        start = time.process_time()
        cost = likelihood(np.empty(0)).cost
        seconds.append(time.process_time() - start)
    assert abs(cost - 24777.446) < 0.002, f"STL1 has ln L = {-cost} at the published values"
    yield "The likelihood of the STL1 time course, 13,227 cells", f"{min(seconds):.2f} s"


def timed_reading(who, path):
    return [*map(float, subprocess.check_output([sys.executable, "-c", READER, who, path]).split())]


def big_tables(path):
    header, body = path.read_bytes().split(b"\n", 1)
    for repeats in (10, 100):
        with tempfile.TemporaryDirectory() as folder:
            with (big := Path(folder, "big.csv")).open("wb") as file:
                file.writelines([header + b"\n", *[body] * repeats])
            ours, theirs = (timed_reading(who, big) for who in ("ours", "pandas"))
        assert ours[2] == theirs[2], "read_counts and pandas read different counts"
        yield (
            f"One column of a {len(body) * repeats / 1e6:.0f} MB table",
            f"{ours[0]:.2f} s and {ours[1]:.0f} MB; "
            f"pandas {theirs[0]:.2f} s and {theirs[1]:.0f} MB",
        )


def rows():
    """Pairs of what was done, and what it took."""
    path = Path(os.environ.get("SWITCHLIB_DATA", ""), GENES).resolve()
    if not path.is_file():
        yield "Fits to published counts", f"skipped, since SWITCHLIB_DATA does not lead to {GENES}"
        return
    yield from many_genes(path)
    yield from time_course(path.with_name("filtered_data_2M_NaCl_Step.csv"))
    if Path("/proc/self/status").exists():
        yield from big_tables(path)
    else:
        yield "One column of a large table", "skipped, since memory is measured as on Linux"


if __name__ == "__main__":
    for work, result in rows():
        print(f"{work}: {result}", flush=True)
