"""When, and whether, a threshold is reached."""

from switchlib.master._fsp.first_passage import (
    mean_passage_time,
    problem_until,
    splitting_probability,
)
from switchlib.model import Model
from switchlib.model._arguments import Start
from switchlib.model._process import Process

_IN_TIME = "sw.master.survival and sw.master.evolve follow rates that change."


def passage_time(model: Model, *, x0: Start, to: Start, environment0: str | int = 0) -> float:
    """The exact mean time for the concentration to reach or pass `to`, starting from `x0`.

    It is the solution of QT = −1 with T = 0 past the threshold, as in
    "Escape between modes". Species that affect nothing cost nothing.

    Parameters
    ----------
    model
        A model with constant rates.
    x0, environment0
        The start, which is rounded to whole counts.
    to
        A concentration. With several species, a mapping of names to thresholds, and the clock
        stops at the first one met.

    Returns
    -------
    float
        The mean time, which is infinite if the process may never get there.

    Raises
    ------
    ValueError
        If the rates depend on the time, a rate is impossible where the process goes, the time is
        too long for a float, or the states pass `switchlib.limits`.

    Examples
    --------
    The last of three molecules decays after 1/3 + 1/2 + 1 lifetimes:

    >>> import switchlib as sw
    >>> round(sw.master.passage_time(sw.Model(["A -> ; 1"]), x0=3, to=0), 6)
    1.833333
    """
    Process(model).require_constant("passage_time", _IN_TIME)
    problem, [goal] = problem_until(model, x0, environment0, to=to)
    return 0.0 if goal.reached(problem.origin) else mean_passage_time(problem, goal)


def passage_probability(
    model: Model, *, x0: Start, to: Start, before: Start, environment0: str | int = 0
) -> float:
    """The exact probability of reaching `to` before `before`, such as that of fixation.

    It is the solution of Qh = 0, with h = 1 past `to` and h = 0 past `before`. A rare event keeps
    its relative accuracy. A path that reaches neither, or both in one jump, does not count.

    Parameters
    ----------
    model
        A model with constant rates.
    x0, environment0
        The start, which is rounded to whole counts.
    to, before
        Thresholds, as in `passage_time`.

    Returns
    -------
    float

    Raises
    ------
    ValueError
        If the rates depend on the time, a rate is impossible where the process goes, both
        thresholds are reached at the start, or the states pass `switchlib.limits`.

    Examples
    --------
    A fair gambler with 3 coins reaches 10 before ruin three times in ten:

    >>> import switchlib as sw
    >>> gambler = sw.Model(["A -> 2 A; 1", "A -> ; 1"])
    >>> round(sw.master.passage_probability(gambler, x0=3, to=10, before=0), 6)
    0.3
    """
    Process(model).require_constant("passage_probability", _IN_TIME)
    problem, [goal, rival] = problem_until(model, x0, environment0, to=to, before=before)
    won, lost = goal.reached(problem.origin), rival.reached(problem.origin)
    if won and lost:
        raise ValueError(f"Both to={to} and before={before} are reached at the start; move one.")
    return float(won) if won or lost else splitting_probability(problem, goal, rival)
