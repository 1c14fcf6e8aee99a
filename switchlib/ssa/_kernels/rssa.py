"""The rejection-based SSA (RSSA): exact paths of any model, also where rates depend on the time.

Each count has a range about its value (its fluctuation interval), and the time has a window.
Interval arithmetic bounds every rate over those. An event is then drawn by thinning:

1. `_race` draws the time of a candidate from the sum of the upper bounds, which is constant within
   the window, and `_choose` picks its reaction from a tree of sums.
2. `_is_accepted` fires it with the probability (true rate at that time and state) / (upper bound).
3. `_open_window` bounds the time-dependent rates anew when the window ends, and `_follow_counts`
   does so for the rates that read a count when it leaves its range.

No rate is frozen between events, and no pulse can be missed. A candidate costs at most the
logarithm of the number of reactions. Ranges that waste too many candidates lose their slack. A rate
that may be negative or undefined within its ranges is examined at the state itself.

References
----------
Thanh, Priami and Zunino (2014), Journal of Chemical Physics 141, 134116.
Thanh and Priami (2015), Journal of Chemical Physics 143, 054104, for time-dependent rates.
Lewis and Shedler (1979), Naval Research Logistics Quarterly 26, 403, for thinning.
"""

import math
from typing import Any

import numpy as np

from switchlib._numerics.compiling import (
    Record,
    entry_point,
    inline,
    inline_early,
    subroutine,
    uint64,
)
from switchlib._numerics.constants import ALMOST_ZERO
from switchlib._numerics.simd import (
    count_up_to,
    last_of,
    put,
    running_sums,
    usually,
    vector_of,
    with_entry,
)
from switchlib.ssa._kernels.batch import Batch, Status, next_run, record_until, restart
from switchlib.ssa._kernels.random import exponential, load, store, uniform
from switchlib.ssa._kernels.system import (
    BRANCHES,
    System,
    clock,
    factor_of,
    get_state,
    max_rate,
    max_ways,
    rates_are_possible,
    set_state,
    ways_of,
)

#: At least this share of the candidates should be accepted.
_MIN_ACCEPTED = 0.65
#: Bounds are tightened once the accepted candidates fall this many short of that share.
_CREDIT = 4.0
#: A candidate between the bounds on a factor is *doubtful*, since the factor must be worked out. A
#: window of time should hold about two of them, which cost as much as opening it. It is halved if
#: it would hold more than this.
_MAX_DOUBTS = 4.0
#: If it would hold fewer than this, the next is twice as wide.
_MIN_DOUBTS = 0.7
#: Bounds cannot show that a rate such as sin t + |sin t| never dips below zero. A dip that would
#: amount to fewer events than this, within one window, counts as zero.
_HARMLESS_DIP = 1e-5


@entry_point
def rssa_paths(system: System, batch: Batch, cursor: Record, budget: int) -> Status:
    """Continue the unfinished runs for `budget` steps, each a candidate event or a window."""
    while cursor.run < len(batch.runs):
        run = batch.runs[cursor.run]
        state = batch.states[cursor.run]
        if run.output == len(batch.times):
            next_run(cursor)
            continue
        if budget <= 0:
            return Status.PAUSED
        if not cursor.begun:
            cursor.begun = True
            run.wait = 0.0
            budget -= len(system.reactions)
            if not _begin(system, cursor, state, run.time):
                return Status.INVALID

        last_step = cursor.events + budget
        status = _follow_bounds(system, batch, cursor, last_step)
        budget = last_step - cursor.events
        get_state(system, state)

        # After a restart or an imposed switch no bound holds, so the run begins anew from there.
        if status == Status.LEFT and len(batch.restarts):
            restart(batch, cursor.run)
            cursor.begun = False
        elif status != Status.FINE:
            return status
        elif run.time == batch.switch_times[cursor.switch]:
            state[-1] = batch.switch_targets[cursor.switch]
            cursor.switch += 1
            cursor.begun = False
    return Status.FINE


@inline_early
def _begin(system: System, cursor: Record, state: np.ndarray, t: float) -> bool:
    """Set every range and bound for a new state. Returns whether its rates are possible."""
    set_state(system, state)
    for i in range(len(state) + system.environments):
        register = system.registers[i]
        register.low = register.high = register.value
    time = clock(system)
    time.value = time.low = time.high = t
    if len(system.time_dependent):  # the first window is opened at once
        cursor.horizon = t
    else:
        cursor.horizon = np.inf
    cursor.width = 1.0
    cursor.credit = _CREDIT
    for index in range(len(system.reactions)):  # noqa: SIM110 (numba has no `all` for this)
        if not _tighten(system, cursor, uint64(index), t):
            return False
    return True


@inline_early
def _follow_bounds(system: System, batch: Batch, cursor: Record, last_step: int) -> Status:
    """Take one run to its end, an imposed switch, or the `last_step`."""
    run = batch.runs[cursor.run]
    state = batch.states[cursor.run]
    switch_time = batch.switch_times[cursor.switch]
    status = Status.FINE
    while status == Status.FINE and cursor.events < last_step:
        if run.time == cursor.horizon and not _open_window(system, cursor, run.time):
            return Status.INVALID
        end = min(cursor.horizon, switch_time)  # of the time in which the bounds hold
        until = min(batch.times[run.output], end)
        index, moved = _race(system, cursor, run, batch.streams[cursor.run], until, last_step)
        if run.wait == 0:  # it stopped at a candidate, before `until`
            status = _mend_bounds(system, cursor, index, moved, run.time)
            continue
        mean_wait = 1 / _total(system.tree)
        arrival = min(run.time + run.wait * mean_wait, end)
        if batch.times[run.output] < arrival:
            get_state(system, state)
            record_until(batch, cursor.run, state, arrival)
        if arrival == end:  # waits have no memory, so the next is drawn afresh
            run.time = end
            run.wait = 0.0
        if run.output == len(batch.times) or run.time == switch_time:
            break
    return status


@inline_early
def _race(
    system: System, cursor: Record, run: Record, stored: np.ndarray, until: float, last_step: int
) -> tuple[Any, bool]:
    """Try candidates while the bounds serve. Returns the last, and whether it left a range.

    With the upper bounds bⱼ and their `total` b, a candidate comes after the time wait/b, and is
    reaction j with the probability bⱼ/b. Its `level` is then uniform from 0 to bⱼ, and it fires if
    that is below the true rate aⱼ. So reaction j fires at the rate b × (bⱼ/b) × (aⱼ/bⱼ) = aⱼ.

    The run keeps its `wait` only if the next candidate comes after `until`.
    """
    stream = load(stored)
    t = run.time
    wait = run.wait
    credit = cursor.credit
    steps_left = last_step - cursor.events
    total = _total(system.tree)
    mean_wait = 1 / total
    index = uint64(0)
    moved = False
    if wait == 0:
        wait, stream = exponential(stream)

    while t + wait * mean_wait <= until:
        share, stream = uniform(stream)
        index, level = _choose(system, share * total)
        t += wait * mean_wait
        reaction = system.reactions[index]
        # A rejected candidate fires zero times, since a branch would often be mispredicted.
        firings = 1.0 if _is_accepted(system, reaction, level, t) else 0.0
        moved = _apply(system, reaction, firings)
        credit += firings - _MIN_ACCEPTED
        steps_left -= 1
        if moved or credit < 0 or steps_left <= 0:
            wait = 0.0
            break
        wait, stream = exponential(stream)

    store(stored, stream)
    run.time = t
    run.wait = wait
    cursor.credit = credit
    cursor.events = last_step - steps_left
    return index, moved


@inline
def _is_accepted(system: System, reaction: Record, level: float, t: float) -> bool:
    """Whether the true rate is above `level`. The bounds on its factor mostly settle that."""
    ways = ways_of(system, reaction)
    factor = reaction.factor_low
    surely = level < factor * ways
    possibly = level < reaction.factor_high * ways
    # The two mostly agree, so one branch on both is easier to predict than a branch on each.
    # Without `usually`, the compiler keeps the loop's variables in memory because of this call.
    if not usually(surely == possibly):
        clock(system).value = t
        factor = factor_of(system.registers, system.code, reaction)
    return level < factor * ways


@inline
def _apply(system: System, reaction: Record, times: float) -> bool:
    """Fire a reaction once or not at all. Returns whether a count has left its range.

    Every reaction has at least two changes, some of them zero, so those need no loop.
    """
    reaction.firings += times
    i = uint64(reaction.changes_start)
    moved = _change(system, i, times)
    moved |= _change(system, i + uint64(1), times)
    i += uint64(2)
    while i < reaction.changes_stop:
        moved |= _change(system, i, times)
        i += uint64(1)
    return moved


@inline
def _change(system: System, index: Any, times: float) -> bool:
    """Apply one change. Returns whether that takes its register out of its range."""
    change = system.changes[index]
    register = system.registers[change.register]
    value = register.value + times * change.amount
    register.value = value
    return (value < register.low) | (value > register.high)


# Keeping the bounds true and close ----------------------------------------------------------------


@inline_early
def _mend_bounds(system: System, cursor: Record, index: Any, moved: bool, t: float) -> Status:
    """Act on why `_race` stopped at a candidate: it left a range, or used up the credit."""
    if moved:
        cursor.credit = min(cursor.credit, _CREDIT)
        return _follow_counts(system, cursor, system.reactions[index], t)
    if cursor.credit < 0:
        cursor.credit = _CREDIT / 2
        if not _tighten(system, cursor, index, t):
            return Status.INVALID
    return Status.FINE


@inline_early
def _follow_counts(system: System, cursor: Record, reaction: Record, t: float) -> Status:
    """Move the ranges that a reaction's changes have left, and bound their readers anew."""
    # A rate may read several of the ranges, so all are moved before any rate is bounded.
    for i in range(reaction.changes_start, reaction.changes_stop):
        register = system.registers[system.changes[i].register]
        if not register.low <= register.value <= register.high:
            if not register.floor <= register.value <= register.ceiling:
                return Status.LEFT
            _centre(register)
            register.moved = True
    for i in range(reaction.changes_start, reaction.changes_stop):
        register = system.registers[system.changes[i].register]
        if register.moved:
            register.moved = False
            for j in range(register.readers_start, register.readers_stop):
                reader = system.readers[j]
                index = uint64(reader.reaction)
                system.reactions[index].stale |= reader.in_factor
                if not _refresh(system, index) and not _tighten(system, cursor, index, t):
                    return Status.INVALID
    return Status.FINE


@inline
def _centre(count: Record) -> None:
    """Make a count's range n ± √n. A wider one would be left less often, but waste more.

    A lone molecule gets no slack. If it did, its reactions would keep their bounds after it had
    gone, and all their candidates would be wasted.
    """
    slack = 0.0
    if count.value > 1:
        slack = np.floor(math.sqrt(count.value))
    count.low = max(count.value - slack, count.floor)
    count.high = min(count.value + slack, count.ceiling)


@inline
def _refresh(system: System, index: Any) -> bool:
    """Bound a rate anew. Returns whether the bounds show that it is a possible one."""
    reaction = system.reactions[index]
    bound = max_rate(system, reaction)
    _set_bound(system.tree, index, bound)
    # A reaction that is still stale lacks a reactant, so its rate is zero whatever its factor.
    return bound < np.inf and (reaction.factor_low >= 0 or reaction.stale != 0)


@subroutine
def _tighten(system: System, cursor: Record, index: Any, t: float) -> bool:
    """Mend bounds that are too loose or impossible. Returns False if the rate is impossible."""
    reaction = system.reactions[index]
    _pin_counts(system, reaction)
    if _refresh(system, index):
        return True
    _set_bound(system.tree, index, 0.0)
    if reaction.time_dependent:  # a new window will bound it
        cursor.horizon = t
        return True
    clock(system).value = t
    return rates_are_possible(system)  # it may be below zero by rounding only


@subroutine
def _pin_counts(system: System, reaction: Record) -> None:
    """Take all slack from the counts and flags that a reaction's rate uses."""
    for i in range(reaction.inputs_start, reaction.inputs_stop):
        count = system.registers[system.inputs[i]]
        count.low = count.high = count.value
    reaction.stale = True


@inline_early
def _open_window(system: System, cursor: Record, t: float) -> bool:
    """Bound the time-dependent rates from `t` on. Returns whether they are possible at `t`.

    The doubtful candidates to expect in a window are at most

        doubts = Σ (factor_high − factor_low) × ways × width,

    summed over those rates. The window is halved until they are few, so it closes in on a pulse, or
    on the time at which a rate turns negative. It never depends on the output times.
    """
    time = clock(system)
    t = max(t, ALMOST_ZERO)
    while True:
        cursor.events += 1
        time.low = t
        time.high = t + cursor.width
        instant = time.high == t  # the width is lost in rounding, so halving cannot help
        doubts = 0.0
        for index in system.time_dependent:
            reaction = system.reactions[index]
            reaction.stale = True
            if not _refresh(system, index) and not _excuse_dip(system, index, instant):
                doubts = np.inf
            elif not reaction.stale:
                gap = reaction.factor_high - reaction.factor_low
                doubts += gap * max_ways(system, reaction) * cursor.width
        time.value = t
        if instant:
            cursor.horizon = np.nextafter(t, np.inf)
            cursor.width *= 2
            return rates_are_possible(system)
        if doubts <= _MAX_DOUBTS:
            cursor.horizon = time.high
            if doubts < _MIN_DOUBTS:
                cursor.width *= 2
            return True
        cursor.width /= 2


@subroutine
def _excuse_dip(system: System, index: Any, instant: bool) -> bool:
    """Cut a time-dependent rate's bounds off at zero, if what lies below is harmless.

    Returns whether the bounds can be used. Those of an `instant` always can, since the caller then
    examines the rates themselves.
    """
    reaction = system.reactions[index]
    _pin_counts(system, reaction)
    if _refresh(system, index):
        return True
    bound = max_rate(system, reaction)
    time = clock(system)
    time.value = time.high  # a rate that is turning negative shows it at the window's end
    if not instant:
        dip = -reaction.factor_low * (time.high - time.low)
        if not (dip < _HARMLESS_DIP and bound < np.inf and rates_are_possible(system)):
            return False
    reaction.factor_low = 0.0
    reaction.factor_high = np.fmax(reaction.factor_high, 0.0)
    _refresh(system, index)
    return True


# The tree of sums ---------------------------------------------------------------------------------
#
# Branch b of node i has the *slot* BRANCHES × i + b, which is also the index of the node to which
# it leads. The branches of the second half of the nodes are the leaves, one for each reaction.


@inline
def _set_bound(tree: np.ndarray, index: Any, bound: float) -> None:
    """Put a reaction's bound in its leaf, and add up afresh above it, so no rounding builds up."""
    first_leaf = uint64(len(tree) // 2 * BRANCHES)
    slot = first_leaf + uint64(index)
    while slot > 1:
        branch = slot % uint64(BRANCHES)
        slot //= uint64(BRANCHES)
        node = tree[slot]
        bounds = with_entry(vector_of(node.bounds), branch, bound)
        sums = running_sums(bounds)
        put(node.bounds, bounds)
        put(node.sums, sums)
        bound = last_of(sums)


@inline
def _total(tree: np.ndarray) -> float:
    root = tree[1]
    return root.sums[BRANCHES - 1]


@inline
def _choose(system: System, level: float) -> tuple[Any, float]:
    """The reaction in whose bound the running sum passes `level`, and how far into that bound."""
    first_leaf = uint64(len(system.tree) // 2 * BRANCHES)
    slot = uint64(1)
    while True:
        node = system.tree[slot]
        branch = min(count_up_to(vector_of(node.sums), level), uint64(BRANCHES - 1))
        level -= node.sums[branch] - node.bounds[branch]
        slot = slot * uint64(BRANCHES) + branch
        if slot >= first_leaf:
            # Rounding could lead past the last reaction, or to a level just below zero.
            last_reaction = uint64(len(system.reactions) - 1)
            return min(slot - first_leaf, last_reaction), max(level, 0.0)
