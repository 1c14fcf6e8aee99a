"""Gillespie's direct method for a small mass-action model, with all reactions in one vector.

Each rate is ``scale * first * second``, and the three are vectors with an entry for each reaction.
(Here `second` includes its offset.) With the rates aⱼ, their total a, an exponential `wait` of mean
1 and a uniform number u, the next event comes after the time wait/a, and is the reaction j with

    a₁ + … + aⱼ₋₁ ≤ u a < a₁ + … + aⱼ.

Its jump is then added to the vectors.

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
    put,
    running_sums,
    sum_of,
    usually,
    vector_of,
)
from switchlib.ssa._kernels.batch import Batch, Status, next_run, record_until
from switchlib.ssa._kernels.random import (
    Stream,
    exponential,
    load,
    random_bits,
    store,
    uniform,
    unit,
)
from switchlib.ssa._kernels.system import System, bound_factor, clock, factor_of, set_state

#: Each window is wider than the last by this factor.
_WIDER = 1.25
#: Each doubtful candidate narrows the next window by this one. The two balance at about two doubts
#: in a window, where working them out costs as much as finding the bounds.
_NARROWER = 0.9
#: A window ends early after this many doubtful candidates, and so closes in on a pulse.
_MAX_DOUBTS = 10
#: A run whose window must be narrower than this share of its time is left to `rssa`.
_NARROWEST_WINDOW = 1e-9
#: Stands for the index of a doubtful reaction, where there is none.
_NO_DOUBT = -1
#: The guide holds running sums of the rates, scaled so that their total is 2 to this power. The top
#: bits of a random word then compare with them as they are.
_GUIDE_BITS = 30
_GUIDE_WHOLE = 2.0**_GUIDE_BITS


def jump_record(reactions: int, state_size: int) -> np.dtype:
    """The type of a row of `jumps`, which is a record of vectors.

    Row j is what reaction j adds to `first`, `second` and `state`. The last row holds the vectors
    of the current run.
    """
    width = _vector_width(reactions)
    return np.dtype(
        [
            ("first", "f8", width),
            ("second", "f8", width),
            ("scale", "f8", width),
            ("dip", "f8", width),  # the lower bound on each scale minus the upper one
            ("earlier", "f8", width),  # 1 for each reaction before that of this row
            ("state", "f8", _vector_width(state_size)),
            ("guide", "f8", width),
        ]
    )


def _vector_width(entries: int) -> int:
    """The least power of two, from 4 on, that has room for the entries."""
    return max(4, 1 << (entries - 1).bit_length())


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

    `jumps` is as in `jump_record`. `time_dependent` is the system's, or None, for which numba
    compiles no code for windows. A run is left unfinished where no bounds show that its rates are
    possible.
    """
    current = jumps[-1]
    while cursor.run < len(batch.runs):
        run = batch.runs[cursor.run]
        state = batch.states[cursor.run]
        last_step = cursor.events + budget
        going = run.output < len(batch.times)
        if going and not cursor.begun:
            _begin(system, current, state)
            cursor.begun = True
            cursor.width = 1.0
            if time_dependent is None:
                cursor.horizon = np.inf
            else:  # the first window is opened at once
                cursor.horizon = run.time
        while going and cursor.events < last_step:
            going = _advance(system, jumps, time_dependent, batch, cursor, last_step)
        if cursor.begun:
            for i in range(len(state)):
                state[i] = current.state[i]
        if going:
            return Status.PAUSED
        budget = last_step - cursor.events - 1  # a run without events costs a step too
        next_run(cursor)
    return Status.FINE


@inline
def _begin(system: System, current: Record, state: np.ndarray) -> None:
    """Set the `current` vectors for a new state."""
    set_state(system, state)
    for i in range(len(state)):
        current.state[i] = state[i]
    for i in range(len(system.reactions)):
        reaction = system.reactions[i]
        current.scale[i] = reaction.scale
        current.first[i] = system.registers[reaction.first].value
        current.second[i] = system.registers[reaction.second].value - reaction.offset
    for i in range(len(current.guide)):
        current.guide[i] = _GUIDE_WHOLE  # so that not even rounding depends on an earlier run


@inline_early
def _advance(
    system: System,
    jumps: np.ndarray,
    time_dependent: np.ndarray | None,
    batch: Batch,
    cursor: Record,
    last_step: int,
) -> bool:
    """Take a run to its next output, doubt or window. Returns whether there is more to do."""
    run = batch.runs[cursor.run]
    stored = batch.streams[cursor.run]
    current = jumps[-1]
    # The call has an `if` of its own, so that numba can drop it where there are no windows.
    if time_dependent is not None and run.time == cursor.horizon:  # noqa: SIM102
        if not _open_window(system, current, cursor, run.time):
            return False
    until = min(batch.times[run.output], cursor.horizon)
    doubtful = _race(system.reactions, jumps, time_dependent, cursor, run, stored, until, last_step)
    if time_dependent is not None and doubtful != _NO_DOUBT:
        _accept_or_reject(system, jumps, cursor, doubtful, run.time, stored)
        return True
    arrival = run.time + run.wait / cursor.rate
    record_until(batch, cursor.run, current.state, min(arrival, cursor.horizon))
    if arrival >= cursor.horizon:  # waits have no memory, so the next is drawn afresh
        run.time = cursor.horizon
        run.wait = 0.0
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
    last_step: int,
) -> int:
    """Fire reactions up to the time `until`, the `last_step`, or a doubtful candidate.

    Returns that candidate's reaction, or `_NO_DOUBT`. All that the loop changes is copied into
    local names and back, so that it can stay in the processor's registers.
    """
    current = jumps[-1]
    stream = load(stored)
    scales = vector_of(current.scale)
    firsts = vector_of(current.first)
    seconds = vector_of(current.second)
    state = vector_of(current.state)
    t = run.time
    wait = run.wait
    step = cursor.events
    doubtful = _NO_DOUBT
    if wait == 0:
        wait, stream = exponential(stream)
    guess = _next_guess(current, stream)

    while True:
        rates = scales * firsts * seconds
        total = sum_of(rates)
        arrival = t + wait / total
        if not usually((arrival <= until) & (step < last_step)):
            break
        bits, stream = random_bits(stream)
        wait, stream = exponential(stream)
        t = arrival
        step += 1
        u = unit(bits)
        level = u * total
        sure = rates  # the lower bounds on the rates
        if time_dependent is not None:
            dips = vector_of(current.dip) * firsts * seconds
            sure = rates + dips

        index = guess
        guess = _next_guess(current, stream)
        if not usually(_surely_fires(jumps, index, rates, sure, level)):
            # Choose by the true rates, and guess again with them as the guide.
            sums = running_sums(rates)
            put(current.guide, sums / last_of(sums) * _GUIDE_WHOLE)
            index = count_up_to(sums, u * last_of(sums))
            guess = _next_guess(current, stream)
            if time_dependent is not None and not _surely_fires(jumps, index, rates, sure, level):
                doubtful = numba.int64(index)
                break

        jump = jumps[index]
        firsts = firsts + vector_of(jump.first)
        seconds = seconds + vector_of(jump.second)
        state = state + vector_of(jump.state)
        reactions[index].firings += 1

    put(current.first, firsts)
    put(current.second, seconds)
    put(current.state, state)
    store(stored, stream)
    run.time = t
    run.wait = wait
    cursor.events = step
    cursor.rate = total
    return doubtful


@inline
def _next_guess(current: Record, stream: Stream) -> Any:
    """The reaction that the stream's next word would pick from the guide. No word is used up."""
    bits, _ = random_bits(stream)
    top_bits = numba.int64(bits >> uint64(64 - _GUIDE_BITS))
    return count_up_to(vector_of(current.guide), top_bits)


@inline
def _surely_fires(jumps: np.ndarray, index: Any, rates: Any, sure: Any, level: float) -> bool:
    """Whether `level` is past the `rates` before this reaction by less than its own `sure` rate."""
    before = sum_of(rates * vector_of(jumps[index].earlier))
    excess = level - before
    return (excess >= 0) & (excess < entry_of(sure, index))


@inline
def _accept_or_reject(
    system: System, jumps: np.ndarray, cursor: Record, index: int, t: float, stored: np.ndarray
) -> None:
    """Fire a doubtful reaction with the probability (true − lower) / (upper − lower).

    Those are its scale at the time `t`, and the bounds on that.
    """
    reaction = system.reactions[index]
    jump = jumps[index]
    current = jumps[-1]
    share, stream = uniform(load(stored))
    store(stored, stream)
    clock(system).value = t
    level = current.scale[index] + share * current.dip[index]
    if level <= factor_of(system.registers, system.code, reaction):
        put(current.first, vector_of(current.first) + vector_of(jump.first))
        put(current.second, vector_of(current.second) + vector_of(jump.second))
        put(current.state, vector_of(current.state) + vector_of(jump.state))
        reaction.firings += 1
    cursor.width *= _NARROWER
    cursor.credit -= 1
    if cursor.credit <= 0:
        cursor.horizon = t


@inline
def _open_window(system: System, current: Record, cursor: Record, t: float) -> bool:
    """Bound the time-dependent scales from `t` on. Returns whether a window shows them possible."""
    time = clock(system)
    narrowest = _NARROWEST_WINDOW
    if t != 0:
        narrowest *= t
    cursor.width = min(cursor.width * _WIDER, MAX_SAFE)
    while cursor.width > narrowest:
        cursor.events += 1
        time.low = t
        time.high = t + cursor.width
        possible = True
        for index in system.time_dependent:
            reaction = system.reactions[index]
            bound_factor(system.registers, system.code, reaction)
            low = reaction.factor_low
            high = reaction.factor_high
            current.scale[index] = high
            current.dip[index] = low - high
            possible &= low >= 0 and high < MAX_SAFE
        if possible:
            cursor.horizon = time.high
            cursor.credit = _MAX_DOUBTS
            return True
        cursor.width /= 2
    return False
