"""The exact solvers beside SciPy's, for `make bench`. Alone: python tests/benchmarks/exact.py"""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numba
import numpy as np
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import LinearOperator, bicgstab, splu
from simulation import PROTEIN, seconds

import switchlib as sw
from switchlib._analysis.conservation import basis
from switchlib.master._fsp.projection import FSPProblem, Projection
from switchlib.model._arguments import count_bounds
from switchlib.model._process import Process

ROOT = Path(__file__).parents[2]
GENE = sw.load_model(ROOT / "book" / "models" / "mrna_protein.yaml")
TOGGLE = sw.Model(
    [
        *["-> A; 2 - 1.9*onlyB", "A -> ; 1", "free -> onlyA; 2*A^2", "onlyA -> free; 1"],
        *["-> B; 2 - 1.9*onlyA", "B -> ; 1", "free -> onlyB; 2*B^2", "onlyB -> free; 1"],
    ],
    ["free", "onlyA", "onlyB"],
    omega=150,
)
NASCENT = sw.Model(
    [
        *["off -> on; 1", "on -> off; 1", "on -> on + N; 30"],
        *["N -> M; 3", "M -> ; 1", "M -> M + P; 1", "P -> ; 1"],
    ],
    ["off", "on"],
)
#: Each model, with the mean and the variance of its last species in counts.
SEVERAL = {
    "mRNA and protein at Ω = 3": (GENE.replace(omega=3), 258, 18597.085714),
    "mRNA and protein at Ω = 10": (GENE.replace(omega=10), 860, 200614.28571),
    "100 mRNA and 2,000 proteins": (PROTEIN, 2000, 13428.571429),
    "A toggle at Ω = 150": (TOGGLE, 172.85411, 15515.900),
    "A promoter and three species": (NASCENT, 15, 70.3125),
}
#: SciPy's box leaves out this much of each marginal, which is about what moments to 1e-6 allow.
BOX_TAIL = 1e-9


def against(own, peer, theirs):
    """Our time beside that of one of SciPy's solvers."""
    unit, scale = ("s", 1) if theirs > 0.6 else ("ms", 1e3)
    times = f"{own * scale:.3g} {unit}, against {theirs * scale:.3g} {unit} for {peer}"
    return f"{times}: speed-up {theirs / own:.1f}×"


def box(model, ends):
    """The states between two rows of counts."""
    process, (low, high) = Process(model), np.array(ends)
    problem = FSPProblem(process, process.stoichiometry, count_bounds(model), 0 * low, None)
    return Projection(problem, basis(process.stoichiometry), low, np.ones(high - low + 1, bool))


def generator(space):
    """The transposed generator, in which jumps out of the box are ignored."""
    rows, columns = np.nonzero((space.targets >= 0) & (space.rates > 0))
    entries = space.rates[rows, columns], (rows, space.targets[rows, columns])
    jumps = sparse.csr_array(entries, (len(space), len(space)))
    return (jumps - sparse.diags_array(jumps.sum(axis=1))).T.tocsc()


def pinned(space, law):
    """A regular system whose solution is a multiple of the law, pinned at its likeliest state."""
    points = space.counts().T if len(law.species) > 1 else space.counts()[0]
    pin = np.zeros(len(space))
    pin[np.argmax(law.pmf(points, 0 if law.environments else None))] = 1
    return (sparse.diags_array(pin) - generator(space)).tocsc(), pin


@numba.njit(cache=True)
def incomplete_factors(begin, columns, values, diagonal):
    """ILU(0), which SciPy lacks, in place on compressed rows with sorted columns."""
    for row in range(len(diagonal)):
        for entry in range(begin[row], diagonal[row]):
            pivot = columns[entry]
            values[entry] /= values[diagonal[pivot]]
            for right in range(diagonal[pivot] + 1, begin[pivot + 1]):
                for own in range(entry + 1, begin[row + 1]):
                    if columns[own] == columns[right]:
                        values[own] -= values[entry] * values[right]


@numba.njit(cache=True)
def substitute(begin, columns, values, diagonal, x):
    for row in range(len(x)):
        for entry in range(begin[row], diagonal[row]):
            x[row] -= values[entry] * x[columns[entry]]
    for row in range(len(x) - 1, -1, -1):
        for entry in range(diagonal[row] + 1, begin[row + 1]):
            x[row] -= values[entry] * x[columns[entry]]
        x[row] /= values[diagonal[row]]
    return x


def ilu_bicgstab(matrix, right):
    matrix = matrix.tocsr()
    rows = np.repeat(np.arange(len(right)), np.diff(matrix.indptr))
    diagonal = np.flatnonzero(matrix.indices == rows)
    factors = matrix.indptr, matrix.indices, matrix.data.copy(), diagonal
    incomplete_factors(*factors)
    rough = LinearOperator(matrix.shape, lambda x: substitute(*factors, x.copy()), dtype=float)
    start = np.full(len(right), 1 / len(right))  # from zero, a point source makes it break down
    return bicgstab(matrix, right, start, M=rough, rtol=1e-8, maxiter=1000)[0]


def sparse_lu(matrix, right):
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}  # its fastest here
    return splu(matrix, "MMD_AT_PLUS_A", **options).solve(right)


def smallest_box(law):
    """The states that leave out `BOX_TAIL` on either side of each species."""
    cumulative = [np.cumsum(law.marginal(s).pmf(np.arange(5000))) for s in law.species]
    ends = [np.searchsorted(c, [BOX_TAIL, c[-1] - BOX_TAIL]) for c in cumulative]
    return box(law.model, np.transpose(ends)).space()


def several_species():
    sw.master.stationary(GENE)  # loads the kernels
    ilu_bicgstab(sparse.eye_array(2, format="csc"), np.ones(2))
    for name, (model, *moments) in SEVERAL.items():
        law = sw.master.stationary(model)
        found = law.mean()[-1] * model.omega, law.var()[-1] * model.omega**2
        assert np.allclose(found, moments, rtol=1e-6), f"{name}: the moments are {found}"
        (own,) = seconds(lambda model=model: sw.master.stationary(model), repeats=2)
        space = smallest_box(law)
        system, counts, times = pinned(space, law), space.counts()[-1], {}
        peers = {"BiCGSTAB with ILU(0)": ilu_bicgstab}
        if len(model.species) == 2:  # with three, the factors do not fit in memory
            peers["`splu`"] = sparse_lu
        for peer, solve in peers.items():
            start = time.perf_counter()
            weights = solve(*system)
            elapsed, mean = time.perf_counter() - start, weights @ counts / weights.sum()
            variance = weights @ (counts - mean) ** 2 / weights.sum()
            if np.allclose([mean, variance], moments, rtol=1e-6):
                times[peer] = elapsed
        peer = min(times, key=times.get)
        yield (
            f"{name} ({len(space):,} states for SciPy)",
            against(own, peer, times[peer]),
        )


def one_species():
    """SciPy is given the assembled matrix of the same states, and the better of two orderings."""
    model = sw.paper.linear(omega=1e4)
    law = sw.master.stationary(model)
    space = box(model, [[0], [np.flatnonzero(law.pmf(np.arange(50_000)))[-1]]]).space()
    matrix, pin = pinned(space, law)
    peers = [lambda order=o: splu(matrix, order).solve(pin) for o in ("NATURAL", "COLAMD")]
    found = np.bincount(space.counts()[0], peers[0]())
    assert abs(found / found.sum() - law.pmf(np.arange(len(found)))).sum() < 1e-6
    own, *peer = seconds(lambda: sw.master.stationary(model), *peers, repeats=20)
    yield (
        f"The linear model at Ω = 10⁴ ({len(space):,} states)",
        against(own, "`splu`", min(peer)),
    )


def beside_splu(name, model):
    """One species, for which SciPy gets the best of three orderings."""
    law = sw.master.stationary(model)
    space = smallest_box(law)
    matrix, pin = pinned(space, law)
    peers = [partial(sparse_lu, matrix, pin)]
    peers += [lambda order=o: splu(matrix, order).solve(pin) for o in ("NATURAL", "COLAMD")]
    found = np.bincount(space.counts()[0], peers[0]())
    assert abs(found / found.sum() - law.pmf(np.arange(len(found)))).sum() < 1e-6, name
    quickest = peers[np.argmin(seconds(*peers, repeats=1))]
    own, peer = seconds(lambda: sw.master.stationary(model), quickest, repeats=15)
    return (
        f"{name} ({len(space):,} states for SciPy)",
        against(own, "`splu`", peer),
    )


def seasons(size, ring=True):
    """Births that follow a sine as the environment diffuses, in the same time for any `size`."""
    names = [f"E{i}" for i in range(size)]
    lines = ["A -> ; 1"]
    for i, name in enumerate(names):
        lines.append(f"{name} -> {name} + A; {1 + 0.6 * np.sin(2 * np.pi * i / size)}")
        if ring or i > 0:
            lines.append(f"{name} -> {names[i - 1]}; {size**2 / 40}")
            lines.append(f"{names[i - 1]} -> {name}; {size**2 / 40}")
    return sw.Model(lines, names, omega=50)


def many_environments():
    for size in (20, 60, 200, 500):
        yield beside_splu(f"A ring of {size} environments at Ω = 50", seasons(size))
    yield beside_splu("An open chain of 200 environments", seasons(200, ring=False))


def bursts():
    model = sw.Model(["-> geometric(b) A; a", "A -> ; 1"], parameters={"a": 3, "b": 40})
    yield beside_splu("Geometric bursts of mean 40", model)
    counts = stats.nbinom(3, 1 / 41).rvs(1000, random_state=1)
    start = model.replace(a=1, b=2)
    found = sw.fit(start, counts, free=["a", "b"]).parameters
    assert np.isclose(found["a"] * found["b"], counts.mean(), rtol=1e-4)  # as at the optimum
    (own,) = seconds(lambda: sw.fit(start, counts, free=["a", "b"]).intervals)
    yield (
        "A fit of the rate and size of such bursts to 1,000 cells, with its intervals",
        f"{own:.2f} s",
    )


def periodic():
    model = sw.Model(["-> M; 5*(1 + sin(t))", "M -> ; 1", "M -> M + P; 4", "P -> ; 0.5"])
    solve = partial(sw.master.stationary, model, period=2 * np.pi)
    assert np.allclose(solve().var(), [11.25, 680 / 3], rtol=1e-7, atol=0)
    yield "The periodic law of mRNA and protein", f"{seconds(solve, repeats=1)[0]:.1f} s"


def peak_megabytes(model):
    """Of a whole process that solves the model which this text makes."""
    if sys.platform != "linux":
        return "unmeasured"
    code = f"import switchlib as sw; sw.master.stationary({model})\n"
    code += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return f"{int(subprocess.check_output([sys.executable, '-c', code], cwd=ROOT)) / 1024:,.0f}"


def scaling():
    models = [sw.paper.linear(omega=omega) for omega in (1e5, 1e6)]
    times = seconds(*(lambda m=m: sw.master.stationary(m) for m in models), repeats=5)
    yield (
        "The linear model at Ω = 10⁵ and 10⁶",
        f"{' and '.join(f'{t * 1e3:.1f}' for t in times)} ms",
    )
    gene = "sw.load_model('book/models/mrna_protein.yaml').replace(omega=10)"
    yield (
        "Peak memory: the linear model at Ω = 10⁶; mRNA and protein at Ω = 10",
        f"{peak_megabytes('sw.paper.linear(omega=1e6)')} MB; {peak_megabytes(gene)} MB",
    )


def salt_shock():
    """Each is compared with BDF at 1e-10. BDF gets the loosest tolerance that is as accurate."""
    model = sw.load_model(ROOT / "tests/_toolbox/fitting/stl1.yaml")
    times, counts = [1, 2, 4, 6, 8, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55], np.arange(320)
    start, values = sw.master.stationary(model.at(0)), model.parameters
    fixed, full = (generator(box(model, [[0], [319]]).space(time)) for time in (7, 0))
    driven = full - fixed  # at t = 7 the signal has cut k21 to zero

    def signal(t):
        u = max(t - values["t0"], 0)
        f = (1 - np.exp(-0.00414 * u)) * np.exp(-0.426 * u)
        return max(0, 1 - values["k21i"] * 9.3e9 * (f / (1 + f / 6.4e-4)) ** 3.1)

    def slope(t, p):
        return fixed @ p + signal(t) * (driven @ p)

    def matrix(t, _):
        return fixed + signal(t) * driven

    def bdf(rtol):
        first = np.transpose([start.pmf(counts, name) for name in model.environments]).ravel()
        options = {"jac": matrix, "rtol": rtol, "atol": rtol * 1e-5}
        laws = integrate.solve_ivp(slope, (0, times[-1]), first, "BDF", times, **options).y
        return laws.reshape(len(counts), -1, len(times)).sum(axis=1).T

    def own():
        return sw.master.evolve(model, times, x0=start)

    truth = bdf(1e-10)

    def error(laws):
        return abs(np.array(laws) - truth).sum(axis=1).max() / 2

    reached = error([law.pmf(counts) for law in own()])
    assert reached < 1e-6, f"evolve is off by {reached:.1e} on the STL1 model"
    rtol = next(rtol for rtol in 10 ** np.arange(-4, -10, -0.5) if error(bdf(rtol)) <= reached)
    ours, theirs = seconds(own, lambda: bdf(rtol), repeats=5)
    yield (
        f"`master.evolve` on the STL1 model, to {reached:.0e} in total variation",
        against(ours, "BDF", theirs),
    )


def rows():
    """Pairs of what was done, and what it took."""
    parts = one_species, scaling, many_environments, bursts, several_species, periodic, salt_shock
    for part in parts:
        yield from part()


if __name__ == "__main__":
    for work, result in rows():
        print(f"{work}: {result}", flush=True)
