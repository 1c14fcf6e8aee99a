"""Sample paths of the PDMP. Each run has its own random stream, so threads change nothing."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from switchlib._common import checks
from switchlib._common.checks import Seed
from switchlib._common.computing import run_jobs
from switchlib._common.progress import Progress
from switchlib.model import Model
from switchlib.model import _arguments as arguments
from switchlib.model._arguments import Environment0, Start
from switchlib.model._process import Process
from switchlib.pdmp._paths import MAX_SWITCHES, PathIntegrator
from switchlib.pdmp._paths.equations import flow_equations
from switchlib.pdmp._paths.runge_kutta import Outputs
from switchlib.trajectory import Trajectory

#: The relative error allowed in one step.
_PATH_TOLERANCE = 1e-10
#: Runs are dealt among this many jobs, which keeps every thread busy.
_JOBS = 16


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
    """Paths of the infinite population, φ′ = v_σ(φ, t), from time 0.

    The switching rate is integrated along with the flow, to a relative error of about 1e-9. Any
    rate may depend on the time, and no pulse in time is stepped over.

    Parameters
    ----------
    times
        When to record the state, in increasing order.
    x0, environment0
        The start. `x0` is not rounded to whole counts, since Ω plays no part.
    runs, rng, threads
        As in `switchlib.ssa.simulate`.

    Returns
    -------
    Trajectory
        With a leading axis for the runs, if `runs` is given.

    Raises
    ------
    ValueError
        If a rate is negative or undefined where the path goes, or the flow explodes.

    Examples
    --------
    >>> import switchlib as sw
    >>> pulse = sw.Model(["-> A; 1000*step(t - 5)*step(5.01 - t)"])
    >>> sw.pdmp.simulate(pulse, [1, 10], x0=0)["A"].round(6).tolist()
    [0.0, 10.0]
    """
    process = Process(model)
    t, environments, phi = arguments.blank_paths(model, times, runs, float)
    x = arguments.start(model, x0)
    first = arguments.start_environment(model, environment0)
    process.require_valid_rates(x[:, None], first)
    seeds = checks.generator(rng).integers(0, 2**63, (len(phi), 2))
    integrator = PathIntegrator(process, flow_equations, t[-1])
    log = [np.array([[0.0, first]])] if runs is None else None

    def job(offset: int) -> Iterator[float]:
        for run in range(offset, len(phi), _JOBS):
            outputs = Outputs(t, phi[run], environments[run])
            stream = np.random.default_rng(seeds[run])
            yield from integrator.run(x, first, outputs, stream, _PATH_TOLERANCE, log)

    with Progress("simulating", len(phi)) as progress:
        run_jobs(map(job, range(min(_JOBS, len(phi)))), progress, threads)
    if log is None:
        return Trajectory(model, "pdmp", t, environments, phi)
    when, where = np.vstack(log).T
    complete = integrator.switches <= MAX_SWITCHES
    switches = (when.copy(), where.astype(np.int64)) if complete else None
    return Trajectory(model, "pdmp", t, environments[0], phi[0], switches)
