"""When, and whether, a threshold is reached."""

from switchlib.distribution import Distribution
from switchlib.master._fsp.first_passage import chance_of_winning, mean_passage_time
from switchlib.master._fsp.race import set_up_race
from switchlib.model import Model
from switchlib.model._arguments import Environment0, Start, Target
from switchlib.model._bursts import BurstsAs
from switchlib.model._process import Process

_IN_TIME = "sw.master.survival and sw.master.evolve follow rates that change."


def passage_time(
    model: Model,
    *,
    x0: Start | Distribution,
    to: Target,
    before: Target | None = None,
    environment0: Environment0 = None,
) -> float:
    """The exact mean time for the concentration to reach or pass `to`, starting from `x0`.

    It is the solution of QT = −1 with T = 0 past the threshold, as in
    "Escape between modes". Species that affect nothing cost nothing.

    Parameters
    ----------
    model
        A `Model` with constant rates.
    x0
        The concentrations at time 0: a single number that all species share, or a mapping from each
        species to its own. They are rounded to whole counts. Or a `Distribution` on counts, from
        which both the counts and the environment are drawn. The part of such a law that is already
        past the threshold arrives at time 0.
    to
        The threshold, as a concentration. If it lies above the start, the concentration must rise
        to it, and otherwise fall to it. If `x0` is a law, the threshold is compared with its mean.
        With several species, a mapping of names to thresholds, of which any one will do. Or the
        name of an environment, which is reached on entering it.
    before
        A second threshold or environment, in the same forms as `to`. The mean is then over the
        paths that reach `to` first, whose share is `passage_probability`.
    environment0
        The environment at time 0, by name or index. The default is the first, if switches lead from
        it to all the others. A law in `x0` brings its own.

    Returns
    -------
    float
        The mean time. Without `before`, it is infinite if the process may never get there.

    Raises
    ------
    ValueError
        If the rates depend on the time, a rate is impossible where the process goes, the time is
        too long for a float, no path reaches `to` first, or the states pass `switchlib.limits`.

    Examples
    --------
    The last of three molecules decays after 1/3 + 1/2 + 1 lifetimes:

    >>> import switchlib as sw
    >>> round(sw.master.passage_time(sw.Model(["A -> ; 1"]), x0=3, to=0), 6)
    1.833333

    One neutral mutant among 50 takes this long to replace the rest, when it does:

    >>> moran = sw.Model(["A + a -> 2 A; 1", "A + a -> 2 a; 1"])
    >>> ends = {"to": {"A": 50}, "before": {"A": 0}}
    >>> round(sw.master.passage_time(moran, x0={"A": 1, "a": 49}, **ends), 6)
    0.98

    A promoter that its own product turns off stays on for this long:

    >>> lines = ["off -> on; 1", "on -> off; 0.2*M", "-> M; 30*on", "M -> ; 1"]
    >>> gene = sw.Model(lines, environments=["off", "on"])
    >>> round(sw.master.passage_time(gene, x0=0, environment0="on", to="off"), 6)
    0.590032
    """
    Process(model, BurstsAs.MEANS).require_constant("passage_time", _IN_TIME)
    race = set_up_race(model, x0, environment0, to, before)
    if before is None:
        if race.problem is None:  # every path starts past the threshold
            return 0.0
        return race.waiting * mean_passage_time(race.problem, race.goal)
    chance, time = chance_of_winning(race, timed=True)
    if chance == 0:
        raise ValueError(
            f"The chance of reaching to={to} ahead of before={before} is 0, or too small for a "
            "float, so there is no mean time for it. Move a threshold, or the start."
        )
    return time


def passage_probability(
    model: Model,
    *,
    x0: Start | Distribution,
    to: Target,
    before: Target,
    environment0: Environment0 = None,
) -> float:
    """The exact probability of reaching `to` before `before`, such as that of fixation.

    It is the solution of Qh = 0, with h = 1 past `to` and h = 0 past `before`. A rare event keeps
    its relative accuracy. A path that reaches neither, or both in one jump, does not count.

    Parameters
    ----------
    model
        A `Model` with constant rates.
    x0
        The concentrations at time 0: a single number that all species share, or a mapping from each
        species to its own. They are rounded to whole counts. Or a `Distribution` on counts, from
        which both the counts and the environment are drawn.
    to
        The threshold, as a concentration. If it lies above the start, the concentration must rise
        to it, and otherwise fall to it. If `x0` is a law, the threshold is compared with its mean.
        With several species, a mapping of names to thresholds, of which any one will do. Or the
        name of an environment, which is reached on entering it.
    before
        The threshold or environment that must not be reached first, in the same forms as `to`.
    environment0
        The environment at time 0, by name or index. The default is the first, if switches lead from
        it to all the others. A law in `x0` brings its own.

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
    Process(model, BurstsAs.MEANS).require_constant("passage_probability", _IN_TIME)
    race = set_up_race(model, x0, environment0, to, before)
    return chance_of_winning(race).chance
