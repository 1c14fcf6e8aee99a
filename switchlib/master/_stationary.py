"""The exact law at long times.

This module only poses the problem. `_fsp.steady_state` solves it on a finite set of states, with a
bound on the error of leaving out the rest. `_fsp.truncation` grows the set until that bound is
within a tolerance, and the last bound becomes the law's `cutoff_mass`.
"""

from switchlib._analysis.conservation import require_no_conservation
from switchlib.distribution import Distribution
from switchlib.distribution._initial import InitialLaw
from switchlib.master._fsp.periodic import periodic_law
from switchlib.master._fsp.projection import FSPProblem
from switchlib.master._fsp.steady_state import SteadyStateSolver
from switchlib.model import Model
from switchlib.model import _arguments as arguments
from switchlib.model._arguments import Environment0, Start, Within, checked_period
from switchlib.model._bursts import BurstsAs
from switchlib.model._process import Process


def stationary(
    model: Model,
    *,
    within: Within | None = None,
    x0: Start | None = None,
    environment0: Environment0 = None,
    period: float | None = None,
) -> Distribution:
    """The exact stationary law P*(n, σ), by linear algebra.

    It solves P*Q = 0, where Q holds the rates of the master equation in
    "From reactions to drift and noise". Choose this whenever the states fit in memory: one species
    up to millions of molecules, two up to a thousand or so each, or three up to about sixty.
    The states are chosen by finite state projection: they grow until the truncation cannot matter.

    Parameters
    ----------
    model
        The `Model` to solve.
    within
        A range of concentrations ``(low, high)``, or a mapping of them by species. The result is
        then the quasi-stationary law: that of the paths which have stayed in the range for a long
        time.
    x0
        The concentrations to start from. They are needed only if the long-run law depends on the
        start, as it does when a total is conserved.
    environment0
        The environment in which `x0` starts, by name or index. The default is the first, if
        switches lead from it to all the others. It has no effect without `x0`.
    period
        The time after which rates that use ``t`` repeat. The result is then the long-run law
        averaged over one period.

    Returns
    -------
    Distribution
        The law on whole counts. Its `Distribution.cutoff_mass` estimates what the truncation can
        have changed, and includes all the probability lost on the way to an absorbing state.

    Raises
    ------
    ValueError
        If a species grows without bound, the answer depends on a start that was not given, a rate
        is impossible where the process goes, the rates depend on the time and do not repeat with
        `period`, or the states pass `switchlib.limits`.

    Examples
    --------
    >>> import switchlib as sw
    >>> law = sw.master.stationary(sw.paper.linear())
    >>> round(law.mean(), 6), round(law.var(), 6)
    (1.0, 0.154815)

    Neutral drift ends with one type, which is A as often as A was common at the start:

    >>> moran = sw.Model(["A + B -> 2 A; 1", "A + B -> 2 B; 1"])
    >>> round(float(sw.master.stationary(moran, x0={"A": 30, "B": 70}).pmf([100, 0])), 6)
    0.3
    """
    process = Process(model, BurstsAs.STEPS)
    period = checked_period(process, period)
    problem = stationary_problem(process, within, x0, environment0)
    confined = within is not None
    if period is not None:
        return periodic_law(problem, period, confined=confined)
    result = SteadyStateSolver(problem, confined=confined).solve()
    return result.space.distribution(result.answer, result.error_bound)


def stationary_problem(
    process: Process, within: Within | None, x0: Start | None, environment0: Environment0
) -> FSPProblem:
    """The problem of the long run, from `x0` or else from anywhere."""
    model = process.model
    allowed, origin, environment = arguments.stationary_start(model, within, x0, environment0)
    if x0 is None and len(process.species) > 1:
        require_no_conservation(process)
    initial = None
    if environment is not None:
        initial = InitialLaw.certain(origin, environment)
    return FSPProblem(process, process.stoichiometry, allowed, origin, initial)
