"""The inner loops of the stochastic simulation.

Random numbers come from SFC64, bit for bit NumPy's, written out so that its state stays in
registers. One species jumps through alias tables; several evaluate compiled propensities.
Unsigned indices spare the loops numba's check for negative ones.
"""

import math
from typing import Any

import numba
import numpy as np

Stream = tuple[Any, Any, Any, Any]
uint64: Any = np.uint64
kernel: Any = numba.njit(cache=True, nogil=True, error_model="numpy")
inlined = numba.njit(inline="always", error_model="numpy")

#: Chains that one histogram kernel interleaves, to fill the wait for each table look-up.
LANES = 4
FINISHED, PAUSED, STUCK, OVERFLOW = range(4)


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    """Right edges and heights of 256 equal areas under exp(-x) (Marsaglia and Tsang, 2000)."""
    tail = 7.69711747013104972
    area = (tail + 1) * math.exp(-tail)
    edges = [tail + 1, tail]
    while len(edges) < 256:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0]), np.exp(-np.array([*edges, 0.0]))


_EDGES, _HEIGHTS = _ziggurat()
_ULP = 2.0**-53


def streams(rng: np.random.Generator, count: int) -> np.ndarray:
    """Independent SFC64 states. The counter gives each a period of at least 2**64."""
    states = np.ones((count, 4), np.uint64)
    states[:, :3] = rng.integers(0, 2**64, (count, 3), np.uint64)
    return states


@inlined
def _load(state: np.ndarray) -> Stream:
    return state[0], state[1], state[2], state[3]


@inlined
def _store(state: np.ndarray, stream: Stream) -> None:
    state[0], state[1], state[2], state[3] = stream


@kernel
def _bits(stream: Stream) -> tuple[Any, Stream]:
    a, b, c, counter = stream
    out = a + b + counter
    rotated = (c << uint64(24)) | (c >> uint64(40))
    return out, (b ^ (b >> uint64(11)), c + (c << uint64(3)), rotated + out, counter + uint64(1))


@kernel
def _unit(bits: Any) -> float:
    return np.int64(bits >> uint64(11)) * _ULP


@kernel
def _exponential(stream: Stream) -> tuple[float, Stream]:
    offset = 0.0
    while True:
        bits, stream = _bits(stream)
        layer = bits & uint64(255)
        x = _unit(bits) * _EDGES[layer]
        if x < _EDGES[layer + uint64(1)]:  # 98% of draws
            return offset + x, stream
        if layer == 0:  # the tail is another exponential
            offset += _EDGES[1]
            continue
        bits, stream = _bits(stream)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + uint64(1)]
        if low + _unit(bits) * (high - low) < math.exp(-x):
            return offset + x, stream


@kernel
def alias_tables(rates: np.ndarray, targets: np.ndarray, depth: int) -> tuple[np.ndarray, ...]:
    """Walker's tables with 2**depth columns a state, and each state's mean holding time.

    A state is named by its first column, ``row << depth``. The top bits of a random word pick a
    column; the word picks one of that column's two targets by comparison with its threshold.
    """
    width, span = 1 << depth, 2.0 ** (64 - depth)
    thresholds = np.empty(len(rates) * width, np.uint64)
    choices = np.empty(len(rates) * width * 2, np.uint32)
    holding, share, target = np.empty(len(rates)), np.empty(width), np.empty(width, np.int64)
    for row in range(len(rates)):
        total = 0.0
        for column in range(width):
            share[column] = rates[row, column] if column < rates.shape[1] else 0.0
            target[column] = targets[row, column] if share[column] > 0 else row
            total += share[column]
        holding[row] = 1 / total
        for column in range(width):
            share[column] = share[column] * width / total if total > 0 else 1.0
        for _ in range(width):  # fill the emptiest column from the fullest
            poor = rich = -1
            for column in range(width):
                if share[column] >= 0:
                    poor = column if poor < 0 or share[column] < share[poor] else poor
                    rich = column if rich < 0 or share[column] >= share[rich] else rich
            kept, index = min(share[poor], 1 - _ULP), row * width + poor
            thresholds[index] = (uint64(poor) << uint64(64 - depth)) + uint64(kept * span)
            choices[2 * index], choices[2 * index + 1] = (
                target[poor] << depth,
                target[rich] << depth,
            )
            share[rich] = max(share[rich] - (1 - kept), 0.0)
            share[poor] = -1.0
    return thresholds, choices, holding


@inlined
def _jump(state: Any, bits: Any, thresholds: np.ndarray, choices: np.ndarray, shift: Any) -> Any:
    column = state + (bits >> shift)
    return uint64(choices[uint64(2) * column + uint64(bits >= thresholds[column])])


@kernel
def table_paths(
    thresholds: np.ndarray,
    choices: np.ndarray,
    holding: np.ndarray,
    depth: int,
    first: int,
    times: np.ndarray,
    states: np.ndarray,
    cursor: np.ndarray,
    clock: np.ndarray,
    out: np.ndarray,
    budget: int,
) -> tuple[int, int]:
    """Continue paths of one species for `budget` events, or until one leaves the table.

    `cursor` holds the run, its next output, its state (count * environments + environment) and the
    initial state; `clock` holds its time and the exponential that it has drawn, or -1. Row 0 of
    the table is state `first`. A holding time of NaN marks rows that are not filled in.
    """
    down, shift = uint64(depth), uint64(64 - depth)
    run, index, t, draw, left = cursor[0], cursor[1], clock[0], clock[1], budget
    while run < len(out):
        if not 0 <= cursor[2] - first < len(holding):
            return STUCK, budget - left
        state, stream = uint64(cursor[2] - first) << down, _load(states[run])
        if draw < 0:
            draw, stream = _exponential(stream)
        status = FINISHED
        while index < len(times):
            until, arrival = times[index], t + (draw + 1e-300) * holding[state >> down]
            while arrival <= until and left > 0:
                bits, stream = _bits(stream)
                state = _jump(state, bits, thresholds, choices, shift)
                draw, stream = _exponential(stream)
                t, left = arrival, left - 1
                arrival = t + (draw + 1e-300) * holding[state >> down]
            if not arrival > until:
                status = STUCK if math.isnan(arrival) else PAUSED
                break
            out[run, index] = first + np.int64(state >> down)
            index += 1
        _store(states[run], stream)
        if status != FINISHED:
            cursor[1], cursor[2] = index, first + np.int64(state >> down)
            clock[0], clock[1] = t, draw
            return status, budget - left
        run, index, t, draw = run + 1, 0, 0.0, -1.0
        cursor[0], cursor[1], cursor[2], clock[0], clock[1] = run, index, cursor[3], t, draw
    return FINISHED, budget - left


@kernel
def table_visits(
    thresholds: np.ndarray,
    choices: np.ndarray,
    depth: int,
    rng_state: np.ndarray,
    rows: np.ndarray,
    visits: np.ndarray,
    steps: int,
    snapshots: np.ndarray,
    restarts: np.ndarray,
) -> None:
    """Count the states that four chains visit, noting their rows after every `steps` jumps.

    No waiting times are drawn: the caller weights each visit by its mean holding time. If there
    are `restarts`, a chain that enters the last row goes on from a random one of them.
    """
    down, shift, stream = uint64(depth), uint64(64 - depth), _load(rng_state)
    a, b = uint64(rows[0]) << down, uint64(rows[1]) << down
    c, d = uint64(rows[2]) << down, uint64(rows[3]) << down
    outside = uint64(len(visits) - 1) << down
    for snapshot in range(len(snapshots)):
        for _ in range(steps):
            visits[a >> down] += 1
            visits[b >> down] += 1
            visits[c >> down] += 1
            visits[d >> down] += 1
            bits, stream = _bits(stream)
            a = _jump(a, bits, thresholds, choices, shift)
            bits, stream = _bits(stream)
            b = _jump(b, bits, thresholds, choices, shift)
            bits, stream = _bits(stream)
            c = _jump(c, bits, thresholds, choices, shift)
            bits, stream = _bits(stream)
            d = _jump(d, bits, thresholds, choices, shift)
            while len(restarts) and max(a, b, c, d) == outside:
                bits, stream = _bits(stream)
                fresh = uint64(restarts[int(_unit(bits) * len(restarts))]) << down
                if a == outside:
                    a = fresh
                elif b == outside:
                    b = fresh
                elif c == outside:
                    c = fresh
                else:
                    d = fresh
        rows[0], rows[1], rows[2], rows[3] = a >> down, b >> down, c >> down, d >> down
        for lane in range(LANES):
            snapshots[snapshot, lane] = rows[lane]
    _store(rng_state, stream)


@inlined
def _accumulate(rates: np.ndarray) -> float:
    """Turn propensities into running sums. The total is NaN if any of them is impossible."""
    total = least = 0.0
    for channel in range(len(rates)):
        rate = rates[channel]
        least = rate if rate < least else least
        total += rate
        rates[channel] = total
    return total if least >= -1e-12 * total and total < np.inf else np.nan


@inlined
def _choose(sums: np.ndarray, level: float) -> Any:
    channel = uint64(0)
    for index in range(len(sums) - 1):
        channel += uint64(sums[index] <= level)
    return channel


@kernel
def network_paths(
    propensities: Any,
    values: np.ndarray,
    changes: np.ndarray,
    targets: np.ndarray,
    forced_times: np.ndarray,
    forced: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    cursor: np.ndarray,
    clock: np.ndarray,
    origin: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    out_environment: np.ndarray,
    budget: int,
) -> tuple[int, int]:
    """As `table_paths` for any species, by Gillespie's direct method on the counts `x`.

    `cursor` holds the run, its next output, its environment, the initial environment and the next
    entry of `forced_times`, at which the environment is set to `forced`. The last one is infinite.
    """
    sums = np.empty(targets.shape[1])
    run, index, environment, switch = cursor[0], cursor[1], uint64(cursor[2]), cursor[4]
    t, draw, left = clock[0], clock[1], budget
    while run < len(out):
        stream, status = _load(states[run]), FINISHED
        if draw < 0:
            draw, stream = _exponential(stream)
        until = min(times[index], forced_times[switch])
        while True:
            propensities(x.ctypes, np.int64(environment), values.ctypes, sums.ctypes)
            total = _accumulate(sums)
            arrival = t + (draw + 1e-300) / total
            if not arrival <= until:
                if math.isnan(total):
                    status = STUCK
                    break
                while index < len(times) and times[index] < min(arrival, forced_times[switch]):
                    for species in range(len(x)):
                        out[run, index, species] = x[species]
                    out_environment[run, index] = environment
                    index += 1
                if index == len(times):
                    break
                if forced_times[switch] < arrival:
                    t, environment, switch = (
                        forced_times[switch],
                        uint64(forced[switch]),
                        switch + 1,
                    )
                    draw, stream = _exponential(stream)
                until = min(times[index], forced_times[switch])
                continue
            if left == 0:
                status = PAUSED
                break
            bits, stream = _bits(stream)
            channel = _choose(sums, _unit(bits) * total)
            for species in range(len(x)):
                x[species] += changes[environment, channel, species]
            environment = uint64(targets[environment, channel])
            draw, stream = _exponential(stream)
            t, left = arrival, left - 1
        _store(states[run], stream)
        if status != FINISHED:
            cursor[0], cursor[1], cursor[2], cursor[4] = run, index, environment, switch
            clock[0], clock[1] = t, draw
            return status, budget - left
        run, index, environment, switch, t, draw = run + 1, 0, uint64(cursor[3]), 0, 0.0, -1.0
        for species in range(len(x)):
            x[species] = origin[species]
    cursor[0], clock[0] = run, 0.0
    return FINISHED, budget - left


@kernel
def network_visits(
    propensities: Any,
    values: np.ndarray,
    changes: np.ndarray,
    targets: np.ndarray,
    allowed: np.ndarray,
    restarts: np.ndarray,
    rng_state: np.ndarray,
    state: np.ndarray,
    first: np.ndarray,
    dwell: np.ndarray,
    samples: np.ndarray,
    gap: int,
    cursor: np.ndarray,
    steps: int,
) -> int:
    """Add mean holding times to `dwell`, by (species, count - first, environment).

    `state` holds the counts and then the environment. Each row of `samples` takes a state and its
    holding time at a random step within the next `gap`. `cursor` holds the steps done and the
    step of the next sample. A chain that leaves `allowed` goes on from one of `restarts`.
    """
    size, stream, sums = len(first), _load(rng_state), np.empty(targets.shape[1])
    environment, step, due, status = uint64(state[size]), cursor[0], cursor[1], FINISHED
    while step < steps:
        outside = overflow = False
        for species in range(size):
            outside |= (state[species] < allowed[0, species]) | (
                state[species] > allowed[1, species]
            )
            overflow |= uint64(np.int64(state[species]) - first[species]) >= uint64(dwell.shape[1])
        if outside:
            bits, stream = _bits(stream)
            fresh = int(_unit(bits) * len(restarts))
            for species in range(size):
                state[species] = restarts[fresh, species]
            environment = uint64(restarts[fresh, size])
            continue
        propensities(state.ctypes, np.int64(environment), values.ctypes, sums.ctypes)
        total = _accumulate(sums)
        if overflow or not total > 0:
            status = OVERFLOW if total > 0 else STUCK
            break
        for species in range(size):
            dwell[species, uint64(np.int64(state[species]) - first[species]), environment] += (
                1 / total
            )
        if step == due and step // gap < len(samples):
            row = step // gap
            for species in range(size):
                samples[row, species] = state[species]
            samples[row, size], samples[row, size + 1] = environment, 1 / total
            bits, stream = _bits(stream)
            due = (row + 1) * gap + int(_unit(bits) * gap)
        bits, stream = _bits(stream)
        channel = _choose(sums, _unit(bits) * total)
        for species in range(size):
            state[species] += changes[environment, channel, species]
        environment, step = uint64(targets[environment, channel]), step + 1
    state[size], cursor[0], cursor[1] = environment, step, due
    _store(rng_state, stream)
    return status
