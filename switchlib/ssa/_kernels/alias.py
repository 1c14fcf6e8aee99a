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
from switchlib.ssa._kernels.random import ULP, exponential, load, random_bits, store
from switchlib.ssa._kernels.system import (
    Batch,
    Status,
    System,
    fire,
    get_state,
    impossible_rate,
    is_allowed,
    next_run,
    rate_of,
    record_until,
    restart,
    set_state,
)

#: The *volume* of a state is the product of (count + `SPREAD`) over its species. That estimates the
#: states around it, which should fit the processor's cache.
SPREAD = 4
#: Runs that `alias_visits` interleaves, to fill the wait for each look-up, and the streams from
#: which it draws a round of random words for each of them at a time.
LANES, GENERATORS = 8, 32
WORDS = LANES * GENERATORS
COLUMN = np.dtype([("threshold", "u8"), ("choices", "u4", 2)])
#: An odd multiplier that scatters nearby states over the buckets: 2**64 over the golden ratio.
_HASH_MULTIPLIER = uint64(0x9E3779B97F4A7C15)


class AliasTable(NamedTuple):
    """A row for each state met so far, with ``2**depth`` columns for the choice of the next.

    A row is known by its *place*, the index of its first column. The top bits of a random word pick
    a column, and the word picks one of that column's two `choices` by comparison with its
    threshold. A row whose columns are not filled in has NaN for `holding` and -1 for `visits`.
    Row 0 is never filled in.
    """

    depth: int
    largest: float  # the volume past which a state is not tabled
    size: np.ndarray  # the number of rows in use, as its one entry
    buckets: np.ndarray  # a hash table from a state to 1 + its row
    states: np.ndarray
    holding: np.ndarray  # the mean time that a visit lasts
    visits: np.ndarray
    columns: np.ndarray
    weights: np.ndarray  # room to work in, by column
    targets: np.ndarray


@subroutine
def _find(system: System, table: AliasTable) -> Any:
    """The place of the state in the registers, which gets a row if it is new."""
    state = table.states[table.size[0]]
    get_state(system, state)
    key = uint64(0)
    for count in state:
        key = (key + uint64(count)) * _HASH_MULTIPLIER
    bucket = np.int64(key >> uint64(32))
    while True:
        bucket = (bucket + 1) & (len(table.buckets) - 1)
        row = table.buckets[bucket] - 1
        if row < 0:
            row = table.size[0]
            table.size[0] = table.buckets[bucket] = row + 1
            table.holding[row], table.visits[row] = np.nan, -1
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
        volume *= system.registers[i].value + SPREAD
    if not is_allowed(system):
        return Status.LEFT
    if volume > table.largest:
        return Status.OUTGROWN
    if table.size[0] + len(table.weights) + LANES >= len(table.states):
        return Status.FULL
    column, total, doubtful = 0, 0.0, False
    for reaction in system.reactions:
        if reaction.first > system.species and system.registers[reaction.first].value == 0:
            continue  # it belongs to another environment, whose flag comes first
        rate = rate_of(system, reaction)
        doubtful |= not 0 <= rate < np.inf
        table.weights[column], table.targets[column] = 0.0, row << table.depth
        if rate > 0:
            fire(system, reaction, 1)
            table.weights[column], table.targets[column] = rate, _find(system, table)
            fire(system, reaction, -1)
            total += rate
        column += 1
    if doubtful and impossible_rate(system)[0] >= 0:
        return Status.INVALID
    for unused in range(column, len(table.weights)):
        table.weights[unused], table.targets[unused] = 0.0, row << table.depth
    _fill_columns(table, row, total)
    table.holding[row], table.visits[row] = 1 / total, 0
    return Status.FINE


@inline_early
def _fill_columns(table: AliasTable, row: int, total: float) -> None:
    """Walker's method: top up the emptiest column from the fullest, until all are level."""
    weights, width = table.weights, len(table.weights)
    for column in range(width):
        weights[column] = weights[column] * width / total if total > 0 else 1.0
    for _ in range(width):
        poor = rich = -1
        for column in range(width):
            if weights[column] >= 0:  # not yet level
                poor = column if poor < 0 or weights[column] < weights[poor] else poor
                rich = column if rich < 0 or weights[column] >= weights[rich] else rich
        kept, filled = min(weights[poor], 1 - ULP), table.columns[row * width + poor]
        span = uint64(1) << uint64(64 - table.depth)
        filled.threshold = uint64(poor) * span + uint64(kept * span)
        filled.choices[0], filled.choices[1] = table.targets[poor], table.targets[rich]
        weights[rich] = max(weights[rich] - (1 - kept), 0.0)
        weights[poor] = -1.0


@inline
def _jump(table: AliasTable, place: Any, bits: Any) -> Any:
    column = table.columns[place | (bits >> uint64(64 - table.depth))]
    return uint64(column.choices[uint64(bits >= column.threshold)])


@subroutine
def _enter(system: System, table: AliasTable, batch: Batch, run: int) -> tuple[Status, Any]:
    """The place of a run's state, explored if that is possible. It restarts if it must."""
    while True:
        if table.size[0] + 1 >= len(table.states):
            return Status.FULL, uint64(0)
        set_state(system, batch.states[run])
        place = _find(system, table)
        row = np.int64(place) >> table.depth
        status = Status.FINE if table.visits[row] >= 0 else _explore(system, table, row)
        if status != Status.LEFT or not len(batch.restarts):
            return status, place
        store(batch.streams[run], restart(batch, run, load(batch.streams[run])))


@inline
def _leave(table: AliasTable, place: Any, state: np.ndarray) -> None:
    """Copy out the state at a place. The place 0 leaves it as it was."""
    for i in range(len(state) if place else 0):
        state[i] = table.states[place >> uint64(table.depth), i]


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
    run, stream = batch.runs[cursor.run], load(batch.streams[cursor.run])
    t, wait, events, depth = run.time, run.wait, 0, uint64(table.depth)
    if wait == 0:
        wait, stream = exponential(stream)
    while run.output < len(batch.times):
        until, arrival = batch.times[run.output], t + wait * table.holding[place >> depth]
        while arrival <= until and events < budget:
            bits, stream = random_bits(stream)
            place = _visit(table, place, bits)
            wait, stream = exponential(stream)
            t, events = arrival, events + 1
            arrival = t + wait * table.holding[place >> depth]
        if not arrival > until:
            break
        record_until(batch, cursor.run, table.states[place >> depth], arrival)
    run.time, run.wait = t, wait
    cursor.events += events
    store(batch.streams[cursor.run], stream)
    _leave(table, place, batch.states[cursor.run])
    return events


class Lanes(NamedTuple):
    """`LANES` runs that take turns to jump."""

    places: np.ndarray  # 0 between calls, when the batch has their states
    words: np.ndarray  # random words, of which the cursor's `events` say how many are used
    generators: np.ndarray  # the first part of each stream, then the second, and so on


@entry_point
def alias_visits(
    system: System, table: AliasTable, batch: Batch, lanes: Lanes, cursor: Record, jumps: int
) -> Status:
    """Count the states that the lanes visit, until they have made `jumps` between them.

    No waiting times are drawn, so the runs keep no time and give no output.
    """
    status = Status.FINE
    while status == Status.FINE and cursor.events < jumps:
        lane = 0
        while lane < LANES and table.visits[lanes.places[lane] >> uint64(table.depth)] >= 0:
            lane += 1
        if lane < LANES:
            _leave(table, lanes.places[lane], batch.states[lane])
            status, lanes.places[lane] = _enter(system, table, batch, lane)
        else:
            _take_turns(table, lanes, cursor, jumps)
    for lane in range(LANES):
        _leave(table, lanes.places[lane], batch.states[lane])
        lanes.places[lane] = 0
    return status


@subroutine
def _take_turns(table: AliasTable, lanes: Lanes, cursor: Record, jumps: int) -> None:
    """Make the jumps, in whole rounds, but stop when a lane is in an unexplored row.

    The lanes have a name each, so that they stay in the processor's registers.
    """
    a, b, c, d, e, f, g, h = lanes.places
    done, drawn, words = cursor.events, cursor.words, lanes.words
    while done < jumps:
        if done == drawn:
            _draw_words(lanes.generators, words)
            drawn += WORDS
        # Reading `visits` here would make each round wait for the counts of the last.
        holding = _holding(table, a, b) + _holding(table, c, d)
        if np.isnan(holding + (_holding(table, e, f) + _holding(table, g, h))):
            break
        i = uint64(done) % uint64(WORDS)
        a, b = _visit(table, a, words[i]), _visit(table, b, words[i + uint64(1)])
        c, d = _visit(table, c, words[i + uint64(2)]), _visit(table, d, words[i + uint64(3)])
        e, f = _visit(table, e, words[i + uint64(4)]), _visit(table, f, words[i + uint64(5)])
        g, h = _visit(table, g, words[i + uint64(6)]), _visit(table, h, words[i + uint64(7)])
        done += LANES
    for lane, place in enumerate((a, b, c, d, e, f, g, h)):
        lanes.places[lane] = place
    cursor.events, cursor.words = done, drawn


@inline
def _holding(table: AliasTable, one: Any, other: Any) -> float:
    return table.holding[one >> uint64(table.depth)] + table.holding[other >> uint64(table.depth)]


@inline
def _visit(table: AliasTable, place: Any, word: Any) -> Any:
    """Count a visit, and return the next place."""
    table.visits[place >> uint64(table.depth)] += 1
    return _jump(table, place, word)


@inline_early
def _draw_words(generators: np.ndarray, words: np.ndarray) -> None:
    """The streams are independent, so the compiler can advance several with each instruction."""
    row = uint64(GENERATORS)
    for a in range(uint64(len(words)) // uint64(WORDS // GENERATORS)):
        b, c, counter = a + row, a + uint64(2) * row, a + uint64(3) * row
        stream = generators[a], generators[b], generators[c], generators[counter]
        for turn in range(WORDS // GENERATORS):
            words[uint64(turn) * row + a], stream = random_bits(stream)
        generators[a], generators[b], generators[c], generators[counter] = stream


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
