"""The direct method with Walker's alias tables, for states that a path meets again and again.

On its first visit to a state, a path stores the choice of the next state as an alias table, which
takes about a microsecond. After that a jump costs one random word and one comparison, whatever the
rates. A table holds only what could be worked out again, so no result depends on what is already in
it. Keeping a table for each state is our own use of the method.

References
----------
Walker (1977), ACM Transactions on Mathematical Software 3, 253.
"""

from typing import Any, NamedTuple

import numpy as np

from switchlib._numerics.compiling import (
    Record,
    entry_point,
    inline,
    inline_early,
    subroutine,
    uint64,
)
from switchlib.ssa._kernels.batch import Batch, Status, next_run, record_until, restart
from switchlib.ssa._kernels.random import (
    ULP,
    WORDS,
    draw_words,
    exponential,
    load,
    random_bits,
    store,
)
from switchlib.ssa._kernels.system import (
    System,
    fire,
    get_state,
    rate_of,
    rates_are_possible,
    set_state,
)

#: The *volume* of a state is the product of (count + `SPREAD`) over its species. That estimates the
#: states around it, which should fit the processor's cache.
SPREAD = 4
#: Runs that `alias_visits` interleaves, to fill the wait for each look-up.
LANES = 8
#: A word below the column's `threshold` picks the first of its `choices`, and any other the second.
_COLUMN = np.dtype([("threshold", "u8"), ("choices", "u4", 2)])
#: The `visits` of a row whose columns are not filled in.
_UNEXPLORED = -1
#: An odd multiplier that scatters nearby states over the buckets: 2**64 over the golden ratio.
_HASH_MULTIPLIER = uint64(0x9E3779B97F4A7C15)


class AliasTable(NamedTuple):
    """A row for each state met so far, with ``2**depth`` columns for the choice of the next.

    A row is known by its *place*, the index of its first column, which is ``row << depth``. The top
    bits of a random word pick a column, and the whole word then picks one of the two places in it.
    A state gets its row when a neighbour is explored, and is itself explored when a run arrives.
    Row 0 is never used, so that the place 0 can stand for none.
    """

    depth: int
    largest: float  # the volume past which a state is not tabled
    size: np.ndarray  # the number of rows in use, as its one entry
    buckets: np.ndarray  # a hash table from a state to 1 + its row
    states: np.ndarray
    holding: np.ndarray  # the mean time that a visit lasts, or NaN until the row is explored
    visits: np.ndarray
    columns: np.ndarray
    weights: np.ndarray  # room to work in: by column, the rate of a jump
    targets: np.ndarray  # and the place to which it leads


def new_table(species: int, depth: int, largest: float, columns: int) -> AliasTable:
    """An empty table with this many `columns` in all its rows."""
    rows = columns >> depth
    width = 1 << depth
    return AliasTable(
        depth=depth,
        largest=largest,
        size=np.ones(1, np.int64),
        buckets=np.zeros(2 * rows, np.int32),
        states=np.empty((rows, species + 1), np.int64),
        holding=np.empty(rows),
        visits=np.full(rows, _UNEXPLORED),
        columns=np.empty(columns, _COLUMN),
        weights=np.empty(width),
        targets=np.empty(width, np.uint32),
    )


# Filling the table --------------------------------------------------------------------------------


@subroutine
def _find(system: System, table: AliasTable) -> Any:
    """The place of the state in the registers, which gets a row if it is new."""
    # The state is written to the first free row, where it can stay if it proves to be new.
    free_row = table.size[0]
    state = table.states[free_row]
    get_state(system, state)
    key = uint64(0)
    for count in state:
        key = (key + uint64(count)) * _HASH_MULTIPLIER
    bucket = np.int64(key >> uint64(32))
    while True:
        bucket = (bucket + 1) & (len(table.buckets) - 1)  # the length is a power of two
        row = table.buckets[bucket] - 1
        if row < 0:
            row = free_row
            table.size[0] = row + 1
            table.buckets[bucket] = row + 1
            table.holding[row] = np.nan
            table.visits[row] = _UNEXPLORED
        same = True
        for i in range(len(state)):
            same &= table.states[row, i] == state[i]
        if same:
            return uint64(row << table.depth)


@subroutine
def _explore(system: System, table: AliasTable, row: int) -> Status:
    """Fill in the columns of a row, or say why not."""
    set_state(system, table.states[row])
    volume = 1.0
    for i in range(system.species):
        count = system.registers[i]
        if not count.floor <= count.value <= count.ceiling:
            return Status.LEFT
        volume *= count.value + SPREAD
    if volume > table.largest:
        return Status.OUTGROWN
    width = len(table.weights)
    if table.size[0] + width + LANES >= len(table.states):
        return Status.FULL

    for unused in range(width):
        table.weights[unused] = 0.0
        table.targets[unused] = row << table.depth
    column = 0
    total = 0.0
    doubtful = False
    for reaction in system.reactions:
        if reaction.first > system.species and system.registers[reaction.first].value == 0:
            continue  # its first count is the flag of another environment
        rate = rate_of(system, reaction)
        doubtful |= not 0 <= rate < np.inf
        if rate > 0:
            fire(system, reaction, 1.0)
            table.targets[column] = _find(system, table)
            fire(system, reaction, -1.0)
            table.weights[column] = rate
            total += rate
        column += 1
    if doubtful and not rates_are_possible(system):
        return Status.INVALID

    _fill_columns(table, row, total)
    table.holding[row] = 1 / total
    table.visits[row] = 0
    return Status.FINE


@inline_early
def _fill_columns(table: AliasTable, row: int, total: float) -> None:
    """Walker's method: top up the emptiest column from the fullest, until all are level.

    The weights are scaled to a mean of 1. The poorest column keeps its weight w as the chance of
    its own target, and gives the chance 1 − w to the target of the richest, whose weight falls by
    as much. Each column is picked by a `span` of words, which its threshold divides as w to 1 − w.
    """
    weights = table.weights
    width = len(weights)
    span = uint64(1) << uint64(64 - table.depth)
    for column in range(width):
        if total > 0:
            weights[column] = weights[column] * width / total
        else:  # nothing can happen, and every target is the state itself
            weights[column] = 1.0
    for _ in range(width):
        poor = rich = -1
        for column in range(width):
            if weights[column] >= 0:
                if poor < 0 or weights[column] < weights[poor]:
                    poor = column
                if rich < 0 or weights[column] >= weights[rich]:
                    rich = column
        kept = min(weights[poor], 1 - ULP)  # with 1, the last column's threshold would overflow
        filled = table.columns[row * width + poor]
        filled.threshold = uint64(poor) * span + uint64(kept * span)
        filled.choices[0] = table.targets[poor]
        filled.choices[1] = table.targets[rich]
        weights[rich] = max(weights[rich] - (1 - kept), 0.0)
        weights[poor] = -1.0  # marks it as level


# Moving through it --------------------------------------------------------------------------------


@subroutine
def _enter(system: System, table: AliasTable, batch: Batch, run: int) -> tuple[Status, Any]:
    """The place of a run's state, explored if that is possible. The run restarts if it must."""
    while True:
        if table.size[0] + 1 >= len(table.states):
            return Status.FULL, uint64(0)
        set_state(system, batch.states[run])
        place = _find(system, table)
        row = np.int64(place) >> table.depth
        if table.visits[row] != _UNEXPLORED:
            return Status.FINE, place
        status = _explore(system, table, row)
        if status != Status.LEFT or not len(batch.restarts):
            return status, place
        restart(batch, run)


@inline
def _leave(table: AliasTable, place: Any, state: np.ndarray) -> None:
    """Copy out the state at a place. The place 0 leaves it as it was."""
    if place:
        row = place >> uint64(table.depth)
        for i in range(len(state)):
            state[i] = table.states[row, i]


@inline
def _visit(table: AliasTable, place: Any, word: Any) -> Any:
    """Count a visit, and return the next place, as a random word picks it."""
    table.visits[place >> uint64(table.depth)] += 1
    top_bits = word >> uint64(64 - table.depth)
    column = table.columns[place | top_bits]
    # The comparison serves as an index, since a branch on a random word cannot be predicted.
    return uint64(column.choices[uint64(word >= column.threshold)])


@inline
def _holding(table: AliasTable, place: Any) -> float:
    return table.holding[place >> uint64(table.depth)]


@entry_point
def count_firings(system: System, table: AliasTable) -> None:
    """Turn the table's visits into the firings that they lead one to expect of each reaction."""
    for row in range(table.size[0]):
        if table.visits[row] > 0:
            set_state(system, table.states[row])
            time_spent = table.visits[row] * table.holding[row]
            for reaction in system.reactions:
                reaction.firings += time_spent * rate_of(system, reaction)
            table.visits[row] = 0


# Paths in time ------------------------------------------------------------------------------------


@entry_point
def alias_paths(
    system: System, table: AliasTable, batch: Batch, cursor: Record, budget: int
) -> Status:
    """Continue the runs for `budget` events. One that outgrows the table is left unfinished."""
    while cursor.run < len(batch.runs):
        status, place = _enter(system, table, batch, cursor.run)
        if status == Status.FINE:
            budget -= 1 + _follow_table(table, batch, cursor, place, budget)
        elif status != Status.OUTGROWN:
            return status
        if status == Status.OUTGROWN or batch.runs[cursor.run].output == len(batch.times):
            next_run(cursor)
        if budget <= 0:
            return Status.PAUSED
    return Status.FINE


@inline_early
def _follow_table(table: AliasTable, batch: Batch, cursor: Record, place: Any, budget: int) -> int:
    """Take one run to its end, an unexplored row or the end of the budget. Returns its events."""
    run = batch.runs[cursor.run]
    stream = load(batch.streams[cursor.run])
    t = run.time
    wait = run.wait
    events = 0
    if wait == 0:
        wait, stream = exponential(stream)
    while run.output < len(batch.times):
        until = batch.times[run.output]
        # In an unexplored row the arrival is NaN, which fails both comparisons with `until`.
        arrival = t + wait * _holding(table, place)
        while arrival <= until and events < budget:
            word, stream = random_bits(stream)
            place = _visit(table, place, word)
            wait, stream = exponential(stream)
            events += 1
            t = arrival
            arrival = t + wait * _holding(table, place)
        if not arrival > until:
            break
        row = place >> uint64(table.depth)
        record_until(batch, cursor.run, table.states[row], arrival)
    run.time = t
    run.wait = wait
    cursor.events += events
    store(batch.streams[cursor.run], stream)
    _leave(table, place, batch.states[cursor.run])
    return events


# Visits, without time -----------------------------------------------------------------------------


class Lanes(NamedTuple):
    """`LANES` runs that take turns to jump."""

    places: np.ndarray  # 0 between calls, when the batch has their states
    words: np.ndarray  # random words, of which the cursor's `events` say how many are used
    generators: np.ndarray


@entry_point
def alias_visits(
    system: System, table: AliasTable, batch: Batch, lanes: Lanes, cursor: Record, jumps: int
) -> Status:
    """Count the states that the lanes visit, until they have made `jumps` between them.

    No waiting times are drawn, so the runs keep no time and give no output.
    """
    status = Status.FINE
    while status == Status.FINE and cursor.events < jumps:
        for lane in range(LANES):
            place = lanes.places[lane]
            if table.visits[place >> uint64(table.depth)] == _UNEXPLORED:
                _leave(table, place, batch.states[lane])
                status, lanes.places[lane] = _enter(system, table, batch, lane)
                break
        else:  # every lane is in an explored row
            _take_turns(table, lanes, cursor, jumps)
    for lane in range(LANES):
        _leave(table, lanes.places[lane], batch.states[lane])
        lanes.places[lane] = 0
    return status


@subroutine
def _take_turns(table: AliasTable, lanes: Lanes, cursor: Record, jumps: int) -> None:
    """Make the jumps, in whole rounds, but stop when a lane is in an unexplored row."""
    places, words, generators = lanes
    done = cursor.events
    drawn = cursor.words
    while done < jumps:
        if done == drawn:
            draw_words(generators, words)
            drawn += WORDS
        # One unexplored row makes this sum NaN. Reading `visits` instead would make each round wait
        # for the counts of the last.
        total = 0.0
        for lane in range(LANES):
            total += _holding(table, places[lane])
        if np.isnan(total):
            break
        first_word = uint64(done) % uint64(WORDS)
        for lane in range(LANES):
            places[lane] = _visit(table, places[lane], words[first_word + uint64(lane)])
        done += LANES
    cursor.events = done
    cursor.words = drawn
