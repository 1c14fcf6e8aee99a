"""Stationary laws by simulation alone. The master equation is never solved.

A reachability search spreads sixteen chains over the states, and those burn in. If they all come to
one closed class, its law is their time average. If there are several, the law depends on the start,
and is the average over many independent runs from it, each followed until it has entered one.
"""

import math

import numpy as np

from switchlib import _checks as checks
from switchlib._analysis.conservation import require_no_conservation
from switchlib._analysis.drift import require_a_mode
from switchlib._checks import Seed
from switchlib._limits import require
from switchlib._numerics.threads import thread_count
from switchlib.distribution import Distribution
from switchlib.model import Model
from switchlib.model import _arguments as arguments
from switchlib.model._arguments import Environment0, Start, Within, checked_period
from switchlib.model._process import Process
from switchlib.ssa._average.burn_in import Chains
from switchlib.ssa._average.groups import GROUPS, ChainSetup
from switchlib.ssa._average.histograms import ensemble_average, point_mass, time_average
from switchlib.ssa._average.reachability import ReachabilitySearch, is_absorbing
from switchlib.ssa._kernels.reaction_table import ReactionTable
from switchlib.ssa._kernels.simulator import LeftRangeError, SimulatorPool

#: More chains cover more of the states, but each must be burnt in.
_EXPLORING_CHAINS = 2 * GROUPS
#: Events that a burn-in of one species may take even if fewer are asked for: a few seconds' worth.
_BURN_IN_OF_ONE = 4e8
#: The same for several species, whose events are slower.
_BURN_IN_OF_SEVERAL = 1e8


def stationary(
    model: Model,
    *,
    events: float,
    within: Within | None = None,
    rng: Seed = None,
    x0: Start | None = None,
    environment0: Environment0 = None,
    threads: int | None = None,
    period: float | None = None,
) -> Distribution:
    """The stationary law as a time-weighted histogram of exact simulations.

    P(n, σ) is the share of a long time that paths spend with the counts n in the environment σ. It
    solves the master equation in the chapter "From reactions to drift and noise". Choose this to
    check `switchlib.master.stationary`, which it does not use, or where that has too many states.

    The paths, or *chains*, start far apart. Their beginnings are discarded until they agree and
    every reaction that matters has fired often. Where the process can end in several ways, the law
    is the average over independent runs from `x0`.

    Parameters
    ----------
    model
        The `Model` to simulate.
    events
        The number of reactions to record, over all chains. The beginnings that are discarded come
        on top. If they were long, more reactions than this may be recorded.
    within
        A range of concentrations ``(low, high)``, or a mapping of them by species. The result is
        then the quasi-stationary law: that of the paths which have stayed in the range for a long
        time. A chain that leaves the range starts again from a state inside it that it, or another
        chain, has visited.
    rng
        A seed, or a NumPy Generator, for the random numbers.
    x0
        The concentrations to start from. They are needed only if the long-run law depends on the
        start, as it does when a total is conserved.
    environment0
        The environment in which `x0` starts, by name or index. The default is the first, if
        switches lead from it to all the others.
    threads
        How many threads to use. The default is ``SWITCHLIB_THREADS``, or else every core. The
        result does not depend on it.
    period
        The time after which rates that use ``t`` repeat. The result is then the long-run law
        averaged over one period.

    Returns
    -------
    Distribution
        On whole counts. Its `Distribution.sampling_error` and `Distribution.standard_error` come
        from the spread of eight independent groups of chains.

    Raises
    ------
    ValueError
        If the chains do not mix, a reaction that matters is too rare to sample, a species grows
        without bound, or the law depends on a start that is not given.

    Examples
    --------
    >>> import switchlib as sw
    >>> law = sw.ssa.stationary(sw.Model(["-> A; 10", "A -> ; 1"]), events=1e6, rng=1)
    >>> round(law.mean()), round(law.var())
    (10, 10)
    """
    process = Process(model)
    generator = checks.generator(rng)
    wanted = math.ceil(checks.number("events", events, positive=True))
    require("events", wanted, "Too many events")
    threads = thread_count(threads)
    period = checked_period(process, period)
    allowed, origin, environment = arguments.stationary_start(model, within, x0, environment0)
    start = None
    if environment is not None:
        start = np.append(origin, environment)
    if within is not None and period is None:
        require_a_mode(process, allowed)
    if x0 is None and len(origin) > 1:
        require_no_conservation(process)

    reactions = ReactionTable(process, allowed)
    min_budget = _BURN_IN_OF_ONE if len(origin) == 1 else _BURN_IN_OF_SEVERAL
    setup = ChainSetup(
        reactions=reactions,
        simulators=SimulatorPool(reactions),
        search=ReachabilitySearch(reactions, allowed, period, generator),
        period=period,
        confined=within is not None,
        budget=max(wanted, min_budget),
        rng=generator,
        threads=threads,
    )
    try:
        return _solve(setup, start, wanted)
    except LeftRangeError:
        raise ValueError(
            f"The paths leave within={within}. With period=, the range must hold a whole mode."
        ) from None


def _solve(setup: ChainSetup, start: np.ndarray | None, events: int) -> Distribution:
    """Find where the process ends from the state `start`, or from anywhere, and average there."""
    process = setup.reactions.process
    starts = setup.search.spread_starts(start, _EXPLORING_CHAINS)
    chains = Chains(setup, starts, exploring=True)
    chains.burn_in()

    closed_sets = chains.closed_sets()
    if chains.exits and (setup.search.closed_sets(starts) != closed_sets[0]).any():
        raise ValueError(
            "Inside the range there is a step that is never undone, so the law depends on which "
            "states leave it more slowly. Narrow within=, or use sw.master.stationary."
        )
    if start is None:
        chains.require_one_law()
    elif len(closed_sets) > 1:
        return ensemble_average(setup, start, chains.states, events)
    # From here on, all the chains are in one closed set.
    if is_absorbing(closed_sets, len(process.species)).all():
        return point_mass(process, chains.states[0])
    return time_average(chains, events)
