"""What a reader waits for, beside an earlier release. Alone: python tests/benchmarks/waiting.py"""

import io
import os
import subprocess
import sys
import time
import zipfile
from pathlib import Path
from subprocess import DEVNULL, PIPE
from tempfile import TemporaryDirectory

import numpy as np

ROOT = Path(__file__).parents[2]
VERSION, COMMIT = "0.2.0", "30b43a6"
FIRST_RUN = """
import switchlib as sw
model, times = sw.paper.feedback(), range(11)
sw.ssa.simulate(model, times, x0=1, rng=1), sw.ssa.stationary(model, events=1e6, rng=1)
sw.master.evolve(model, times, x0=1), sw.master.stationary(model)
sw.pdmp.simulate(model, times, x0=1, rng=1), sw.pdmp.stationary(model).pdf(1)
sw.lna.stationary(model).pdf(1)
"""
# The same rates on far fewer states come first, and compile what is needed.
PERIODIC = """
import math, time
import switchlib as sw
model = sw.Model(["-> M; 5*(1 + sin(t))", "M -> ; 1", "M -> M + P; 4", "P -> ; 0.5"])
sw.master.stationary(model.replace(omega=0.02), period=2 * math.pi)
start = time.perf_counter()
law = sw.master.stationary(model, period=2 * math.pi)
print(time.perf_counter() - start)
assert abs(law.var() / [11.25, 680 / 3] - 1).max() < 1e-7
"""


def run(source, scratch, *arguments, **variables):
    """Python's output with that source's library, and the processor time of all that it started."""
    variables |= {"PYTHONPATH": str(source), "JUPYTER_PATH": str(Path(sys.prefix, "share/jupyter"))}
    variables["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command, before = [sys.executable, *arguments], os.times()
    done = subprocess.run(command, cwd=scratch, env=os.environ | variables, capture_output=True)
    if done.returncode:
        sys.exit(f"{command} failed:\n{(done.stdout + done.stderr).decode()[-3000:]}")
    after = os.times()
    spent = after.children_user + after.children_system
    return done.stdout, spent - before.children_user - before.children_system


def first_run(source, scratch):
    with TemporaryDirectory() as cache:
        return run(source, scratch, "-c", FIRST_RUN, NUMBA_CACHE_DIR=cache)[1]


def figure(source, scratch, name):
    return run(source, scratch, "-m", "papermill", source / "book/figures" / name, "out.ipynb")[1]


def shares(own, earlier):
    return f"{own:.1f} s of processor time; {VERSION} {earlier:.1f} s: {own / earlier:.2f} of it"


def beside(sources, scratch):
    times = np.min([[first_run(source, scratch) for source in sources] for _ in range(2)], axis=0)
    yield "With nothing compiled, all four methods on the feedback model", shares(*times)
    names = sorted(path.name for path in (ROOT / "book" / "figures").glob("fig*.ipynb"))
    # The better of two rounds, of which the first also compiles.
    rounds = [[[figure(s, scratch, name) for s in sources] for name in names] for _ in range(2)]
    yield "The eleven figures through papermill", shares(*np.min(rounds, axis=0).sum(axis=0))
    own, earlier = (float(run(source, scratch, "-c", PERIODIC)[0]) for source in sources)
    yield (
        "The periodic law of mRNA and protein",
        f"{own:.1f} s; {VERSION} {earlier:.1f} s: {earlier / own:.1f}× its speed",
    )


def rows():
    """Pairs of what was done, and what it took."""
    archive = subprocess.run(["git", "archive", "--format=zip", COMMIT], cwd=ROOT, stdout=PIPE)
    if archive.returncode:
        yield f"Beside version {VERSION}", "unmeasured, for want of the git history"
    else:
        with TemporaryDirectory() as scratch:
            release = Path(scratch, "release")
            zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(release)
            for source in (ROOT, release):
                run(source, scratch, "-m", "compileall", "-q", source / "switchlib")
            yield from beside((ROOT, release), scratch)
    with TemporaryDirectory() as cache:
        start = time.perf_counter()
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run(["make", "test"], cwd=ROOT, env=variables, check=True, stdout=DEVNULL)
        yield "`make test`, with nothing compiled", f"{time.perf_counter() - start:.0f} s"


if __name__ == "__main__":
    for work, result in rows():
        print(f"{work}: {result}", flush=True)
