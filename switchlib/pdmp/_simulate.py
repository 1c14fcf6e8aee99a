"""Sample paths of the PDMP. Each run has its own random stream, so threads change nothing."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from switchlib import _checks as checks
from switchlib._checks import Seed
from switchlib._numerics.constants import ALMOST_ZERO, TRACE
from switchlib._numerics.progress import Progress
from switchlib._numerics.threads import run_jobs
from switchlib.model import Model
from switchlib.model import _arguments as arguments
from switchlib.model._arguments import Environment0, Start
from switchlib.model._closed_sets import can_be_present
from switchlib.model._process import Process
from switchlib.pdmp._average.diagnostics import Visits, growth_rate
from switchlib.pdmp._paths.equations import flow_equations
from switchlib.pdmp._paths.integrator import MAX_SWITCHES, PathIntegrator
from switchlib.pdmp._paths.state import Outputs
from switchlib.trajectory import Trajectory

#: The relative error allowed in one step.
_PATH_TOLERANCE = 1e-10
#: Runs are dealt among this many jobs, which keeps every thread busy.
_JOBS = 16
#: The integrator cannot follow a concentration below this.
_UNDERFLOW = 1e-290
#: What would have become of it is judged on this many legs of the path.
_LEGS = 16
#: Its growth rate is averaged over this many points of each leg.
_SAMPLES_IN_A_LEG = 128


def simulate(
    model: Model,
    times: ArrayLike,
    *,
    x0: Start,
    environment0: Environment0 = None,
    runs: int | None = None,
    rng: Seed = None,
    threads: int | None = None,
) -> Trajectory:
    """Paths of the infinite population, dφ/dt = v_σ(φ, t), from time 0.

    The switching rate is integrated along with the flow, to a relative error of about 1e-9. Any
    rate may depend on the time, and no pulse in time is stepped over.

    Parameters
    ----------
    model
        The `Model` to simulate. Its Ω plays no part.
    times
        The times at which to report, in increasing order and none before 0.
    x0
        The concentrations at time 0: a single number that all species share, or a mapping from each
        species to its own. They are not rounded.
    environment0
        The environment at time 0, by name or index. The default is the first, if switches lead from
        it to all the others.
    runs
        The number of independent paths. Without it there is one, and the result has no axis for the
        runs.
    rng
        A seed, or a NumPy Generator, for the random numbers.
    threads
        How many threads to use. The default is ``SWITCHLIB_THREADS``, or else every core. The
        result does not depend on it.

    Returns
    -------
    Trajectory
        With a leading axis for the runs, if `runs` is given.

    Raises
    ------
    ValueError
        If a rate is negative or undefined where the path goes, or goes on without its reactant; if
        the flow explodes; or if a species would come back from below the smallest float.

    Examples
    --------
    >>> import switchlib as sw
    >>> pulse = sw.Model(["-> A; 1000*step(t - 5)*step(5.01 - t)"])
    >>> sw.pdmp.simulate(pulse, [1, 10], x0=0)["A"].round(6).tolist()
    [0.0, 10.0]
    """
    process = Process(model)
    t, environments, phi = arguments.blank_paths(model, times, runs, float)
    start = arguments.start(model, x0)
    first_environment = arguments.start_environment(model, environment0)
    process.require_valid_rates(start[:, None], first_environment)
    count = len(phi)
    seeds = checks.generator(rng).integers(0, 2**63, (count, 2))
    integrator = PathIntegrator(process, flow_equations, span=t[-1])
    log = None
    if runs is None:  # a single path keeps its switches, as rows of (time, environment entered)
        log = [np.array([[0.0, first_environment]])]

    def job(offset: int) -> Iterator[float]:
        for run in range(offset, count, _JOBS):
            outputs = Outputs(t, phi[run], environments[run])
            stream = np.random.default_rng(seeds[run])
            yield from integrator.run(
                start, first_environment, outputs, stream, _PATH_TOLERANCE, log
            )

    with Progress("simulating", count) as progress:
        run_jobs(map(job, range(min(_JOBS, count))), progress, threads)
    is_log_complete = integrator.switches <= MAX_SWITCHES
    lost = _underflowed(process, start, phi)
    if lost.any():
        run = int(np.argmax(lost.any(axis=1)))
        _require_no_return(integrator, start, first_environment, t[-1], seeds[run], lost[run])
    if log is None:
        return Trajectory(model, "pdmp", t, environments, phi)
    switches = None
    if is_log_complete:
        when, entered = np.vstack(log).T
        switches = (when.copy(), entered.astype(np.int64))
    return Trajectory(model, "pdmp", t, environments[0], phi[0], switches)


def _underflowed(process: Process, x0: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """By (run, species), those that were there, could be made, and have fallen below the floats."""
    is_made = (process.stoichiometry > 0).any(axis=(0, 1))
    return is_made & can_be_present(process, x0) & (phi[:, -1] < _UNDERFLOW)


def _require_no_return(
    integrator: PathIntegrator,
    x0: np.ndarray,
    environment0: int,
    end: float,
    seed: np.ndarray,
    lost: np.ndarray,
) -> None:
    """Refuse a path on which the `lost` species would have grown back, as an epidemic can.

    The path is run again from its `seed`. Where they are below the floats, their logarithm is
    followed in their place: d ln x/dt is the rate at which a trace of them would grow.
    """
    process = integrator.process
    count = _LEGS * _SAMPLES_IN_A_LEG
    times = np.linspace(0, end, count)
    states = np.empty((count, len(x0)))
    environments = np.empty(count, np.int64)
    outputs = Outputs(times, states, environments)
    stream = np.random.default_rng(seed)
    for _ in integrator.run(x0, environment0, outputs, stream, _PATH_TOLERANCE):
        pass
    if _is_drained(process, states[-1], times[-1], lost):
        return

    is_below = states[:, lost].max(axis=1) < _UNDERFLOW
    logarithm = math.log(_UNDERFLOW)
    for leg in np.split(np.arange(count), _LEGS):
        below = leg[is_below[leg]]
        if len(below):
            visits = Visits(states[below].T, environments[below], times[below])
            logarithm += growth_rate(process, visits, lost) * len(below) * end / count
        if logarithm > math.log(TRACE):
            raise ValueError(
                f"{process.species[np.argmax(lost)]} falls below {_UNDERFLOW:g}, where the path "
                f"loses it, and would be back by t = {times[leg[-1]]:.3g}. A real population would "
                "have died out: give it a small source, or stop earlier."
            )


def _is_drained(process: Process, x: np.ndarray, time: float, lost: np.ndarray) -> bool:
    """Whether a loss that does not slow down took them, as a harvest does. Then zero is exact."""
    with_trace = np.where(lost, ALMOST_ZERO, x)
    rates = process.usable_rates(process.network.rates, with_trace, time)
    uses_them_up = (process.stoichiometry[..., lost] < 0).any(axis=2)
    return bool((rates[uses_them_up] > TRACE).any())
