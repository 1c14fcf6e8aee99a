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
from switchlib._numerics.simd import count_up_to, last_of, put, running_sums, vector_of, with_entry
from switchlib.model._network import ALMOST_ZERO
from switchlib.ssa._kernels.random import exponential, load, store, uniform
from switchlib.ssa._kernels.system import (
    BRANCHES,
    Batch,
    Status,
    System,
    ceiling_of,
    clock,
    factor_of,
    get_state,
    impossible_rate,
    max_combinations,
    next_run,
    record_until,
    restart,
    set_state,
    ways_of,
)

#: Bounds are tightened once the accepted candidates fall `_CREDIT` short of this share of them all.
_MIN_ACCEPTED, _CREDIT = 0.65, 4.0
#: A candidate between the bounds on a factor is *doubtful*, since the factor must be worked out. A
#: window of time should hold about two of them, which cost as much as opening it.
_MIN_DOUBT, _MAX_DOUBT = 0.7, 4.0
#: Bounds cannot show that a rate such as sin t + |sin t| never dips below zero. A dip that would
#: amount to fewer events than this, within one window, counts as zero.
_HARMLESS_DIP = 1e-5


@entry_point
def rssa_paths(system: System, batch: Batch, cursor: Record, budget: int) -> Status:
    """Continue the unfinished runs for `budget` steps, each a candidate event or a window."""
    while cursor.run < len(batch.runs):
        run, state = batch.runs[cursor.run], batch.states[cursor.run]
        if run.output == len(batch.times):
            next_run(cursor)
            continue
        if budget <= 0:
            return Status.PAUSED
        if not cursor.begun:
            cursor.begun, run.wait = True, 0.0
            budget -= len(system.reactions)
            if not _begin(system, cursor, state, run.time):
                return Status.INVALID
        last = cursor.events + budget
        status = _follow_bounds(system, batch, cursor, last)
        budget = last - cursor.events
        get_state(system, state)
        if status == Status.LEFT and len(batch.restarts):
            stored = batch.streams[cursor.run]
            store(stored, restart(batch, cursor.run, load(stored)))
            cursor.begun = False
        elif status != Status.FINE:
            return status
        elif run.time == batch.switch_times[cursor.switch]:
            state[-1] = batch.switch_targets[cursor.switch]
            cursor.switch, cursor.begun = cursor.switch + 1, False
    return Status.FINE


@inline_early
def _begin(system: System, cursor: Record, state: np.ndarray, t: float) -> bool:
    """Set every range and bound for a new state. Returns whether its rates are possible."""
    set_state(system, state)
    for i in range(len(state) + system.environments):
        count = system.registers[i]
        count.low = count.high = count.value
    time = clock(system)
    time.value = time.low = time.high = t
    cursor.horizon = t if len(system.time_dependent) else np.inf
    cursor.width, cursor.credit = 1.0, _CREDIT
    possible = True
    for index in range(len(system.reactions)):
        possible = possible and _tighten(system, cursor, uint64(index), t)
    return possible


@inline_early
def _follow_bounds(system: System, batch: Batch, cursor: Record, last: int) -> Status:
    """Take one run to its end, an imposed switch, or the step `last`."""
    run, state = batch.runs[cursor.run], batch.states[cursor.run]
    switch_time, status = batch.switch_times[cursor.switch], Status.FINE
    while status == Status.FINE and cursor.events < last:
        if run.time == cursor.horizon and not _open_window(system, cursor, run.time):
            return Status.INVALID
        end = min(cursor.horizon, switch_time)
        until = min(batch.times[run.output], end)
        index, moved = _race(system, cursor, run, batch.streams[cursor.run], until, last)
        if not run.wait:
            status = _mend_bounds(system, cursor, index, moved, run.time)
            continue
        arrival = min(run.time + run.wait * (1 / _total(system.tree)), end)
        if batch.times[run.output] < arrival:
            get_state(system, state)
            record_until(batch, cursor.run, state, arrival)
        if arrival == end:  # waits have no memory, so the next is drawn afresh
            run.time, run.wait = end, 0.0
        if run.output == len(batch.times) or run.time == switch_time:
            break
    return status


@inline_early
def _race(
    system: System, cursor: Record, run: Record, stored: np.ndarray, until: float, last: int
) -> tuple[Any, bool]:
    """Try candidates while the bounds serve. Returns the last, and whether it left a range.

    The run keeps its `wait` only if the next candidate comes after `until`.
    """
    stream, t, wait, credit = load(stored), run.time, run.wait, cursor.credit
    steps_left, total = last - cursor.events, _total(system.tree)
    index, moved, mean_wait = uint64(0), False, 1 / total
    if wait == 0:
        wait, stream = exponential(stream)
    while t + wait * mean_wait <= until:
        share, stream = uniform(stream)
        index, level = _choose(system, share * total)
        t, reaction = t + wait * mean_wait, system.reactions[index]
        # A number, since a branch on it would often be mispredicted.
        firings = 1.0 if _is_accepted(system, reaction, level, t) else 0.0
        moved = _apply(system, reaction, firings)
        credit, steps_left = credit + (firings - _MIN_ACCEPTED), steps_left - 1
        if moved or credit < 0 or steps_left <= 0:
            wait = 0.0
            break
        wait, stream = exponential(stream)
    store(stored, stream)
    run.time, run.wait, cursor.credit, cursor.events = t, wait, credit, last - steps_left
    return index, moved


@inline
def _is_accepted(system: System, reaction: Record, level: float, t: float) -> bool:
    """Whether the true rate is above `level`. The bounds on its factor mostly settle that."""
    factor, ways = reaction.factor_low, ways_of(system, reaction)
    if (level < factor * ways) != (level < reaction.factor_high * ways):
        clock(system).value = t
        factor = factor_of(system.registers, system.code, reaction)
    return level < factor * ways


@inline
def _apply(system: System, reaction: Record, times: float) -> bool:
    """Fire a reaction once or not at all. Returns whether a count has left its range.

    Every reaction has at least two changes, some of them zero.
    """
    reaction.firings += times
    i = uint64(reaction.changes_start)
    moved = _change(system, i, times) | _change(system, i + uint64(1), times)
    i += uint64(2)
    while i < reaction.changes_stop:
        moved |= _change(system, i, times)
        i += uint64(1)
    return moved


@inline
def _change(system: System, index: Any, times: float) -> bool:
    change = system.changes[index]
    register = system.registers[change.register]
    value = register.value = register.value + times * change.amount
    return (value < register.low) | (value > register.high)


# Keeping the bounds true and close ----------------------------------------------------------------


@inline_early
def _mend_bounds(system: System, cursor: Record, index: Any, moved: bool, t: float) -> Status:
    """Act on why `_race` stopped at a candidate."""
    if moved:
        cursor.credit = min(cursor.credit, _CREDIT)
        return _follow_counts(system, cursor, system.reactions[index], t)
    if cursor.credit < 0:
        cursor.credit = _CREDIT / 2
        return Status.FINE if _tighten(system, cursor, index, t) else Status.INVALID
    return Status.FINE


@inline_early
def _follow_counts(system: System, cursor: Record, reaction: Record, t: float) -> Status:
    """Move the ranges that a reaction's changes have left, and bound their readers anew."""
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
                index = uint64(system.readers[j].reaction)
                system.reactions[index].stale |= system.readers[j].in_factor
                if not _refresh(system, index) and not _tighten(system, cursor, index, t):
                    return Status.INVALID
    return Status.FINE


@inline
def _centre(count: Record) -> None:
    """Make a count's range n ± √n. A wider one would be left less often, but waste more.

    A lone molecule gets no slack, since it mostly leaves a bound behind for nothing.
    """
    slack = np.floor(math.sqrt(count.value)) if count.value > 1 else 0.0
    count.low = max(count.value - slack, count.floor)
    count.high = min(count.value + slack, count.ceiling)


@inline
def _refresh(system: System, index: Any) -> bool:
    """Bound a rate anew. Returns whether the bounds show that it is a possible one."""
    reaction = system.reactions[index]
    ceiling = ceiling_of(system, reaction)
    _set_bound(system.tree, index, ceiling)
    return ceiling < np.inf and (reaction.factor_low >= 0 or reaction.stale != 0)


@subroutine
def _tighten(system: System, cursor: Record, index: Any, t: float) -> bool:
    """Mend bounds that are too loose or impossible. Returns False if the rate itself is."""
    reaction = system.reactions[index]
    _pin_counts(system, reaction)
    if _refresh(system, index):
        return True
    _set_bound(system.tree, index, 0.0)
    if reaction.time_dependent:  # a new window will bound it
        cursor.horizon = t
        return True
    clock(system).value = t
    return impossible_rate(system)[0] < 0  # it may be below zero by rounding only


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

    The window is halved until its bounds are close, so it closes in on a pulse, or on the time at
    which a rate turns negative. It never depends on the output times.
    """
    time = clock(system)
    t = max(t, ALMOST_ZERO)
    while True:
        cursor.events += 1
        time.low, time.high = t, t + cursor.width
        instant = time.high == t
        doubt = 0.0
        for index in system.time_dependent:
            reaction = system.reactions[index]
            reaction.stale = True
            if not _refresh(system, index) and not _excuse_dip(system, index, instant):
                doubt = np.inf
            elif not reaction.stale:
                gap = reaction.factor_high - reaction.factor_low
                doubt += gap * max_combinations(system, reaction) * cursor.width
        if doubt <= _MAX_DOUBT or instant:
            cursor.horizon = np.nextafter(t, np.inf) if instant else time.high
            cursor.width *= 2.0 if doubt < _MIN_DOUBT or instant else 1.0
            time.value = t
            return not instant or impossible_rate(system)[0] < 0
        cursor.width /= 2


@subroutine
def _excuse_dip(system: System, index: Any, instant: bool) -> bool:
    """Cut a time-dependent rate's bounds off at zero, if what lies below is harmless."""
    reaction, time = system.reactions[index], clock(system)
    _pin_counts(system, reaction)
    if _refresh(system, index):
        return True
    ceiling = ceiling_of(system, reaction)
    time.value = time.high
    dip = -reaction.factor_low * (time.high - time.low)
    harmless = dip < _HARMLESS_DIP and ceiling < np.inf
    if not instant and not (harmless and impossible_rate(system)[0] < 0):
        return False
    reaction.factor_low, reaction.factor_high = 0.0, np.fmax(reaction.factor_high, 0.0)
    _refresh(system, index)
    return True


# The tree of sums ---------------------------------------------------------------------------------


@inline
def _set_bound(tree: np.ndarray, index: Any, bound: float) -> None:
    """Put a reaction's bound in its leaf, and add up afresh above it, so no rounding builds up."""
    slot = uint64(len(tree) // 2 * BRANCHES) + uint64(index)
    while slot > 1:
        node = tree[slot // uint64(BRANCHES)]
        bounds = with_entry(vector_of(node.bounds), slot % uint64(BRANCHES), bound)
        sums = running_sums(bounds)
        put(node.bounds, bounds)
        put(node.sums, sums)
        slot, bound = slot // uint64(BRANCHES), last_of(sums)


@inline
def _total(tree: np.ndarray) -> float:
    return tree[1].sums[BRANCHES - 1]


@inline
def _choose(system: System, level: float) -> tuple[Any, float]:
    """The reaction in whose bound the running sum passes `level`, and how far into that bound."""
    slot, leaves = uint64(1), uint64(len(system.tree) // 2 * BRANCHES)
    while True:
        node = system.tree[slot]
        branch = min(count_up_to(vector_of(node.sums), level), uint64(BRANCHES - 1))
        level -= node.sums[branch] - node.bounds[branch]
        slot = slot * uint64(BRANCHES) + branch
        if slot >= leaves:  # rounding could lead past the last reaction
            return min(slot - leaves, uint64(len(system.reactions) - 1)), max(level, 0.0)
