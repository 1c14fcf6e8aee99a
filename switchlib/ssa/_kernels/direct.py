"""Gillespie's direct method for a small mass-action model, with all reactions in one vector.

Each rate is ``scale * first * second``, and the three are vectors with an entry for each reaction.
An event multiplies them, picks a reaction from the running sums, and adds that reaction's jump to
the vectors.

Each of those steps would wait for the last. So the reaction is first guessed from the *guide*,
which holds the running sums of an earlier state, and the processor goes on to the next events while
it checks the guess against the true rates. A wrong guess is corrected, and renews the guide. That
is our own device, and it changes no path.

A rate constant that depends on the time is handled by thinning, as in `rssa`. It is bounded over a
window of time, and its upper bound is the scale. A candidate event that falls between the two
bounds is *doubtful*, and is accepted in proportion to the true rate at its own time. That is exact.
Windows never depend on the output times.

References
----------
Gillespie (1977), Journal of Physical Chemistry 81, 2340.
Lewis and Shedler (1979), Naval Research Logistics Quarterly 26, 403.
"""

from typing import Any

import numba
import numpy as np

from switchlib._numerics.compiling import Record, entry_point, inline, inline_early, uint64
from switchlib._numerics.constants import MAX_SAFE
from switchlib._numerics.simd import (
    count_up_to,
    entry_of,
    last_of,
    plus,
    product,
    put,
    running_sums,
    sum_of,
    usually,
    vector_of,
    whole_shares,
    with_entry,
)
from switchlib.ssa._kernels.random import (
    Stream,
    exponential,
    load,
    random_bits,
    store,
    uniform,
    unit,
)
from switchlib.ssa._kernels.system import (
    Batch,
    Status,
    System,
    bound_factor,
    clock,
    factor_of,
    next_run,
    record_until,
    set_state,
)

#: Each window is wider than the last, but each doubtful candidate narrows the next. That settles at
#: about two in a window, where working them out costs as much as finding the bounds.
_WIDER, _NARROWER = 1.25, 0.9
#: A window ends early after this many doubtful candidates, and so closes in on a pulse.
_MAX_DOUBTS = 10
#: A run whose window must be narrower than this share of its time is left to `rssa`.
_NARROWEST_WINDOW = 1e-9
_NO_DOUBT = -1
#: The guide holds shares as whole numbers of this many bits, which are quicker to compare.
_GUIDE_BITS = 30
_GUIDE_WHOLE = 1 << _GUIDE_BITS


@entry_point
def direct_paths(
    system: System,
    jumps: np.ndarray,
    time_dependent: np.ndarray | None,
    batch: Batch,
    cursor: Record,
    budget: int,
) -> Status:
    """Continue the unfinished runs for `budget` steps, each a candidate event or a window.

    Row j of `jumps` is what reaction j adds to the vectors, and the last row holds those of the
    current run. `time_dependent` is the system's, or None, which compiles no code for windows.
    A run is left unfinished where no bounds show that its rates are possible.
    """
    work = jumps[len(jumps) - 1]
    while cursor.run < len(batch.runs):
        run, state = batch.runs[cursor.run], batch.states[cursor.run]
        last, going = cursor.events + budget, run.output < len(batch.times)
        if going and not cursor.begun:
            _begin(system, work, state)
            cursor.begun, cursor.width = True, 1.0
            cursor.horizon = np.inf if time_dependent is None else run.time
        while going and cursor.events < last:
            going = _advance(system, jumps, time_dependent, batch, cursor, last)
        for i in range(len(state) if cursor.begun else 0):
            state[i] = work.state[i]
        if going:
            return Status.PAUSED
        budget = last - cursor.events - 1
        next_run(cursor)
    return Status.FINE


@inline
def _begin(system: System, work: Record, state: np.ndarray) -> None:
    set_state(system, state)
    for i in range(len(state)):
        work.state[i] = state[i]
    for i in range(len(system.reactions)):
        reaction = system.reactions[i]
        work.scale[i], work.first[i] = reaction.scale, system.registers[reaction.first].value
        work.second[i] = system.registers[reaction.second].value - reaction.offset
    for i in range(len(work.guide)):
        work.guide[i] = _GUIDE_WHOLE  # so that not even rounding depends on an earlier run


@inline_early
def _advance(
    system: System,
    jumps: np.ndarray,
    time_dependent: np.ndarray | None,
    batch: Batch,
    cursor: Record,
    last: int,
) -> bool:
    """Take a run to its next output, doubt or window. Returns whether there is more to do."""
    run, stored, work = batch.runs[cursor.run], batch.streams[cursor.run], jumps[len(jumps) - 1]
    if time_dependent is not None and run.time == cursor.horizon:  # noqa: SIM102  (numba prunes it so)
        if not _open_window(system, work, cursor, run.time):
            return False
    until = min(batch.times[run.output], cursor.horizon)
    doubtful = _race(system.reactions, jumps, time_dependent, cursor, run, stored, until, last)
    if time_dependent is not None and doubtful != _NO_DOUBT:
        _accept_or_reject(system, jumps, cursor, doubtful, run.time, stored)
        return True
    arrival = run.time + run.wait / cursor.rate
    record_until(batch, cursor.run, work.state, min(arrival, cursor.horizon))
    if arrival >= cursor.horizon:  # waits have no memory, so the next is drawn afresh
        run.time, run.wait = cursor.horizon, 0.0
    return run.output < len(batch.times)


@inline
def _race(
    reactions: np.ndarray,
    jumps: np.ndarray,
    time_dependent: np.ndarray | None,
    cursor: Record,
    run: Record,
    stored: np.ndarray,
    until: float,
    last: int,
) -> int:
    """Fire reactions up to the time `until`, the step `last`, or a doubtful one: the result."""
    work, stream, doubtful = jumps[len(jumps) - 1], load(stored), _NO_DOUBT
    scales, firsts, seconds = vector_of(work.scale), vector_of(work.first), vector_of(work.second)
    state, t, wait, step = vector_of(work.state), run.time, run.wait, cursor.events
    if wait == 0:
        wait, stream = exponential(stream)
    guess = _next_guess(work, stream)
    while True:
        rates = product(product(scales, firsts), seconds)
        total = sum_of(rates)
        arrival = t + wait / total
        if not usually((arrival <= until) & (step < last)):
            break
        bits, stream = random_bits(stream)
        wait, stream = exponential(stream)
        t, step, level, sure = arrival, step + 1, unit(bits) * total, rates
        if time_dependent is not None:
            sure = plus(rates, product(product(vector_of(work.dip), firsts), seconds))
        index, guess = guess, _next_guess(work, stream)
        if not usually(_surely_fires(jumps, index, rates, sure, level)):
            sums = running_sums(rates)
            put(work.guide, whole_shares(sums, _GUIDE_WHOLE))
            index = count_up_to(sums, unit(bits) * last_of(sums))
            guess = _next_guess(work, stream)
            if time_dependent is not None and not _surely_fires(jumps, index, rates, sure, level):
                doubtful = numba.int64(index)
                break
        firsts = plus(firsts, vector_of(jumps[index].first))
        seconds = plus(seconds, vector_of(jumps[index].second))
        state = plus(state, vector_of(jumps[index].state))
        reactions[index].firings += 1
    put(work.first, firsts)
    put(work.second, seconds)
    put(work.state, state)
    store(stored, stream)
    run.time, run.wait, cursor.events, cursor.rate = t, wait, step, total
    return doubtful


@inline
def _next_guess(work: Record, stream: Stream) -> Any:
    """The reaction that the stream's next word would pick from the guide."""
    return count_up_to(vector_of(work.guide), random_bits(stream)[0] >> uint64(64 - _GUIDE_BITS))


@inline
def _surely_fires(jumps: np.ndarray, index: Any, rates: Any, sure: Any, level: float) -> bool:
    """Whether the running sum of the `rates` passes `level` in the `sure` part of this one."""
    excess = level - sum_of(product(rates, vector_of(jumps[index].earlier)))
    return (excess >= 0) & (excess < entry_of(sure, index))


@inline
def _accept_or_reject(
    system: System, jumps: np.ndarray, cursor: Record, index: int, t: float, stored: np.ndarray
) -> None:
    """Fire a doubtful reaction in proportion to where its true rate lies between its bounds."""
    reaction, jump, work = system.reactions[index], jumps[index], jumps[len(jumps) - 1]
    share, stream = uniform(load(stored))
    store(stored, stream)
    clock(system).value = t
    level = work.scale[index] + share * work.dip[index]
    if level <= factor_of(system.registers, system.code, reaction):
        put(work.first, plus(vector_of(work.first), vector_of(jump.first)))
        put(work.second, plus(vector_of(work.second), vector_of(jump.second)))
        put(work.state, plus(vector_of(work.state), vector_of(jump.state)))
        reaction.firings += 1
    cursor.width *= _NARROWER
    cursor.credit -= 1
    if cursor.credit <= 0:
        cursor.horizon = t


@inline
def _open_window(system: System, work: Record, cursor: Record, t: float) -> bool:
    """Bound the time-dependent scales from `t` on. Returns whether a window shows them possible."""
    time = clock(system)
    cursor.width = min(cursor.width * _WIDER, MAX_SAFE)
    while cursor.width > _NARROWEST_WINDOW * (t or 1.0):
        cursor.events += 1
        time.low, time.high, possible = t, t + cursor.width, True
        for index in system.time_dependent:
            reaction = system.reactions[index]
            bound_factor(system.registers, system.code, reaction)
            low, high = reaction.factor_low, reaction.factor_high
            put(work.scale, with_entry(vector_of(work.scale), index, high))
            put(work.dip, with_entry(vector_of(work.dip), index, low - high))
            possible &= low >= 0 and high < MAX_SAFE
        if possible:
            cursor.horizon, cursor.credit = time.high, _MAX_DOUBTS
            return True
        cursor.width /= 2
    return False
