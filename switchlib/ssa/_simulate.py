"""Exact sample paths.

Each run has a random stream of its own, and reads the output times without acting on them. So a
seed fixes the paths, whatever the times and threads. `_kernels` has the algorithms, of which
`rssa` is the general one.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from switchlib import _checks as checks
from switchlib._checks import Seed
from switchlib._limits import require
from switchlib._numerics.constants import HUGE
from switchlib._numerics.progress import Progress
from switchlib._numerics.threads import run_jobs, thread_count
from switchlib.distribution import Distribution
from switchlib.distribution._initial import InitialLaw, initial_law
from switchlib.model import Model
from switchlib.model import _arguments as arguments
from switchlib.model._arguments import Environment0, Start
from switchlib.model._process import Process
from switchlib.model._time import require_integrable
from switchlib.ssa._kernels.batch import NO_SWITCHES, Batch, Switches, new_batch
from switchlib.ssa._kernels.random import new_streams
from switchlib.ssa._kernels.reaction_table import ReactionTable
from switchlib.ssa._kernels.simulator import EVENTS_PER_CALL, Simulator
from switchlib.trajectory import Trajectory

#: A time-dependent rate may be high for a moment only, so it says nothing about the events still
#: to come until a path has had this many.
_EVENTS_BEFORE_FORECAST = 1 << 27


def simulate(
    model: Model,
    times: ArrayLike,
    *,
    x0: Start | Distribution,
    environment0: Environment0 = None,
    runs: int | None = None,
    rng: Seed = None,
    along: Trajectory | None = None,
    threads: int | None = None,
) -> Trajectory:
    """Exact sample paths from time 0, recorded at `times`.

    In the state n, reaction m fires in the next dt with probability aₘ(n, t) dt, where aₘ is its
    propensity. These are the paths of the master equation in the chapter "From reactions to drift
    and noise". A rate that depends on the time is followed between jumps too, and no pulse in it is
    missed. For a given seed the paths depend neither on `times` nor on `threads`.

    Parameters
    ----------
    model
        The `Model` to simulate.
    times
        The times at which to report, in increasing order and none before 0.
    x0
        The concentrations at time 0: a single number that all species share, or a mapping from each
        species to its own. They are rounded to whole counts. Or a `Distribution` on counts, from
        which both the counts and the environment are drawn.
    environment0
        The environment at time 0, by name or index. The default is the first, if switches lead from
        it to all the others. A law in `x0` brings its own.
    runs
        The number of independent paths. Without it there is one, and the result has no axis for the
        runs.
    rng
        A seed, or a NumPy Generator, for the random numbers.
    along
        One path from `switchlib.pdmp.simulate`, whose environment the population then follows,
        switch for switch, in place of `environment0` and the model's own switching. A law in `x0`
        is conditioned on the path's first environment.
    threads
        How many threads to use. The default is ``SWITCHLIB_THREADS``, or else every core. The
        result does not depend on it.

    Returns
    -------
    Trajectory
        The counts and the environment at each time.

    Raises
    ------
    ValueError
        If a path meets a rate that is negative or not finite, or would take more events than
        `switchlib.limits` allows, as one that explodes does.

    Examples
    --------
    A pulse that makes ten molecules on average, long before the only output:

    >>> import switchlib as sw
    >>> pulse = sw.Model(["-> A; 1000*step(t - 5)*step(5.01 - t)"])
    >>> paths = sw.ssa.simulate(pulse, [10], x0=0, runs=1000, rng=1)
    >>> round(paths.counts("A").mean())
    10
    """
    process = Process(model)
    t, environment, counts = arguments.blank_paths(model, times, runs, np.int64)
    if along is None:
        switches = NO_SWITCHES
        initial = initial_law(model, x0, environment0)
    else:
        switches = _imposed_switches(process, along, end=t[-1])
        _, entered = switches
        initial = _initial_law_given(model, x0, environment=int(entered[0]))
    generator = checks.generator(rng)
    paths = len(counts)
    streams = new_streams(generator, paths)
    states = _draw_states(initial, paths, generator)
    require_integrable(process)

    reactions = ReactionTable(process, switching=along is None)
    mean_count = states[:, :-1].mean()
    workers = min(paths, thread_count(threads))
    edges = np.linspace(0, paths, workers + 1).astype(int)
    jobs = []
    for start, stop in pairwise(edges):
        part = slice(start, stop)
        output = counts[part], environment[part]
        batch = new_batch(states[part], streams[part], t, output=output, switches=switches)
        jobs.append(_watched(Simulator(reactions), batch, mean_count, process.time_dependent))
    with Progress("simulating", paths) as progress:
        run_jobs(jobs, progress, threads)

    if runs is None:
        return Trajectory(model, "ssa", t, environment[0], counts[0])
    return Trajectory(model, "ssa", t, environment, counts)


def _imposed_switches(process: Process, along: Trajectory, end: float) -> Switches:
    """The switches of the path `along`, of which the first sets the environment at time 0."""
    switches = getattr(along, "switches", None)
    if switches is None:
        raise ValueError(
            "along must be one path from sw.pdmp.simulate, made without runs= and with at most "
            "ten million switches."
        )
    if along.environments != process.environments or along.t[-1] < end:
        raise ValueError("along must have the model's environments and last as long as times.")
    if process.stoichiometry[process.switches].any():
        raise ValueError("A switch that changes the counts cannot be imposed with along=.")
    return switches


def _initial_law_given(model: Model, x0: Start | Distribution, environment: int) -> InitialLaw:
    initial = initial_law(model, x0, environment)
    possible = initial.environments == environment
    if not possible.any():
        raise ValueError("The law in x0 rules out the environment in which along starts.")
    return initial.given(possible)


def _draw_states(initial: InitialLaw, runs: int, rng: np.random.Generator) -> np.ndarray:
    """A row for each run to start from: the counts, and then the environment."""
    choices = np.vstack([initial.counts, initial.environments]).T
    if len(choices) == 1:  # a start that is certain uses up no random numbers
        return choices.repeat(runs, axis=0)
    return choices.take(rng.choice(len(choices), runs, p=initial.weights), axis=0)


def _watched(
    simulator: Simulator, batch: Batch, mean_count: float, time_dependent: bool
) -> Iterator[float]:
    """Run a batch, yielding the progress in runs, and refuse a path that cannot end."""
    runs = batch.runs
    end = batch.times[-1]
    forecast_after = _EVENTS_BEFORE_FORECAST if time_dependent else EVENTS_PER_CALL
    reported = 0.0
    earlier_time = 0.0
    earlier_rate = np.inf
    for cursor in simulator.paths(batch, mean_count):
        current = min(cursor["run"], len(runs) - 1)  # the cursor may have passed the last run
        now = runs["time"][current]
        # The pace counts every step, since time can stand still without any event.
        rate = simulator.steps_per_call / max(abs(now - earlier_time), 1 / HUGE)
        if cursor["events"] >= forecast_after:
            expected = cursor["events"]
            # While the rate is falling, it says little about the events still to come.
            if rate >= earlier_rate:
                expected += rate * (end - now)
            problem = (
                f"At t = {now:.4g} there are {rate:.3g} events in unit time, too many to finish"
            )
            advice = "The population may be exploding, or a rate has no bound; or stop earlier."
            require("events", expected, problem, advice)
        earlier_time = now
        earlier_rate = rate

        finished = runs["output"] == len(batch.times)
        shares = runs["time"] / (end or 1)  # the only output may be at time 0
        done = np.where(finished, 1, shares).sum()
        yield done - reported
        reported = done
    yield len(runs) - reported
