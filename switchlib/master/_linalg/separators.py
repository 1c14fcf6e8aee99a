"""The order in which nested dissection removes the states, and which states each removal touches.

A *separator* as thick as the longest jump cuts the states into two halves that no jump joins. Each
half is cut in the same way, and is removed before the separator. Removing a separator then touches
only its *front*: its own states and the *border* of the part that it cut. For n states on two axes
that takes about n^1.5 operations, where a band takes n².

A state's *place* is its position in this order. Nothing here depends on the values of the rates, so
one order serves for every matrix on a state space.

References
----------
George (1973), SIAM Journal on Numerical Analysis 10, 345.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numba
import numpy as np

from switchlib._numerics.compiling import inline, kernel, uint64
from switchlib.master._state_space import StateSpace
from switchlib.model._process import longest_jumps

#: A part this small is not cut, since a dense block is then cheaper than the bookkeeping.
_LEAF = 16
#: States removed together: enough for fast matrix products, and few enough to invert by loops.
_BLOCK_STATES = 32


class SeparatorTree(NamedTuple):
    """The separators, each after those inside the part that it cuts."""

    #: The state at each place.
    order: np.ndarray
    #: The part that each cuts starts at `first`. The separator itself runs from `start` to `stop`.
    first: np.ndarray
    start: np.ndarray
    stop: np.ndarray


class GroupedJumps(NamedTuple):
    """All jumps, grouped by the place of whichever end is removed first."""

    #: Where the group of each place begins.
    begin: np.ndarray
    #: The place of the other end, whether the jump leads there, and its index in the flat rates.
    other: np.ndarray
    outward: np.ndarray
    slot: np.ndarray


class Fronts(NamedTuple):
    """For each separator, the places of its states and then of its border."""

    #: Where the list of each separator begins in `members`.
    begin: np.ndarray
    members: np.ndarray
    #: The separators of the two halves, or -1.
    children: np.ndarray


class Blocks(NamedTuple):
    """The blocks into which the separators are divided, in the order of their removal."""

    #: The first block of each separator.
    begin: np.ndarray
    #: A block's states and then those that remain in its front start here in `Fronts.members`.
    member: np.ndarray
    #: The numbers of both.
    size: np.ndarray
    remaining: np.ndarray
    #: Where its matrices start, if those of all blocks are laid end to end: the square one within
    #: the block, and those between it and what remains, which have room for the loss too.
    inner: np.ndarray
    outer: np.ndarray


def find_separators(space: StateSpace) -> SeparatorTree:
    coordinates = []
    thicknesses = []
    for positions, jumps in _grids(space):
        directions = _directions_to_cut(jumps)
        positions -= positions.min(axis=1, keepdims=True)  # so that they fit in 32 bits
        coordinates += [np.einsum("a,as->s", direction, positions) for direction in directions]
        thicknesses += list(longest_jumps(jumps @ directions.T))
    order = np.arange(len(space), dtype=np.uint32)
    separators = _dissect(order, np.array(coordinates, np.int32), np.array(thicknesses))
    # Each separator was found before those of its halves, and is to be removed after them.
    first, start, stop = separators[::-1].T.copy()
    return SeparatorTree(order, first, start, stop)


def _grids(space: StateSpace) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ways to lay the states on a grid: positions by (axis, state), and the jumps on those axes."""
    counts = space.counts()[space.axes]
    jumps = space.stoichiometry[..., space.axes]
    if not space.has_axis_of_environments:
        yield counts, jumps
        return
    for distances in space.process.network.from_landmarks:
        steps = distances[space.process.targets] - distances[:, None]
        yield np.vstack([counts, distances[space.environment()]]), np.dstack([jumps, steps])


def _directions_to_cut(jumps: np.ndarray) -> np.ndarray:
    """The axes, or the diagonals if all jumps fit a smaller box along those.

    Where each reaction changes one species, a diamond holds twice the states of a square that has
    as many on its border, and takes half the work.
    """
    dimension = jumps.shape[-1]
    axes = np.eye(dimension, dtype=np.int64)
    # The diagonals are (1, 1, 1, ...), (1, −1, 1, ...), (1, 1, −1, ...), and so on.
    diagonals = 1 - 2 * axes
    diagonals[0] = 1
    # Along the diagonals, only one in this many points with whole coordinates has whole counts.
    sparseness = 2 ** (dimension - 1)
    diagonal_box = longest_jumps(jumps @ diagonals.T).prod()
    if diagonal_box < sparseness * longest_jumps(jumps).prod():
        return diagonals
    return axes


@kernel
def _dissect(order: np.ndarray, coordinates: np.ndarray, longest_jump: np.ndarray) -> np.ndarray:
    """Cut the states, whose `coordinates` are by (axis, state), until every part is small.

    This rearranges the `order`, and returns a row (first, start, stop) for each separator.
    """
    size = len(order)
    sides = np.empty((3, size), np.uint32)
    separators = [(0, 0, 0)][:0]  # an empty list whose type numba can tell
    parts = [(0, size)]
    while parts:
        first, stop = parts.pop()
        part = order[first:stop]
        axis, level = _best_cut(coordinates, part, longest_jump)
        if axis < 0:  # a part that is not cut is all separator
            separators.append((first, first, stop))
            continue
        below, above = _sort(part, coordinates[axis], level, level + longest_jump[axis], sides)
        middle = first + below
        start = middle + above
        separators.append((first, start, stop))
        parts.append((first, middle))
        parts.append((middle, start))
    return np.array(separators)


@inline
def _sort(
    part: np.ndarray, heights: np.ndarray, low: int, high: int, sides: np.ndarray
) -> tuple[int, int]:
    """Put first the states below `low`, then those from `high` on, and count both.

    Each state is written to all three `sides` and counted on one, which takes no branch.
    """
    below = above = inside = uint64(0)
    for state in part:
        sides[0, below] = sides[1, above] = sides[2, inside] = state
        below += uint64(heights[state] < low)
        above += uint64(heights[state] >= high)
        inside += uint64((low <= heights[state]) & (heights[state] < high))
    place = uint64(0)
    for side, count in enumerate((below, above, inside)):
        for index in range(count):
            part[place + index] = sides[side, index]
        place += count
    return numba.int64(below), numba.int64(above)


@inline
def _best_cut(
    coordinates: np.ndarray, part: np.ndarray, longest_jump: np.ndarray
) -> tuple[int, int]:
    """The axis and the lower level of a separator through the middle of `part`.

    The axis is the one that takes the most jumps to cross, or -1 if the part is not to be cut.
    """
    best = -1
    level = 0
    if len(part) <= _LEAF:
        return best, level
    most_jumps = 1.0
    for axis in range(len(coordinates)):
        low = high = coordinates[axis, part[0]]
        total = 0
        for state in part:
            count = coordinates[axis, state]
            low = min(low, count)
            high = max(high, count)
            total += count
        thickness = longest_jump[axis]
        jumps_across = (high - low) / thickness
        if jumps_across > most_jumps:
            best = axis
            most_jumps = jumps_across
            centred = math.floor(total / len(part) + 1 - thickness / 2)
            level = min(max(centred, low + 1), high - thickness)  # leaves a state on either side
    return best, level


@kernel
def group_jumps(targets: np.ndarray, order: np.ndarray) -> GroupedJumps:
    """A counting sort: one pass finds the size of each group, and a second fills them.

    The size of the group g is counted at ``begin[g + 2]``, so running sums leave its start at
    ``begin[g + 1]``. Filling the group moves that entry on to its end, where the next one starts.
    """
    size, channels = targets.shape
    places = np.empty(size, np.int32)
    for place, state in enumerate(order):
        places[state] = place
    begin = np.zeros(size + 2, np.int64)
    for state in range(size):
        for target in targets[state]:
            if target >= 0 and target != state:
                group = min(places[state], places[target])
                begin[group + 2] += 1
    for group in range(size):
        begin[group + 2] += begin[group + 1]
    other = np.empty(begin[-1], np.uint32)
    outward = np.empty(begin[-1], np.bool_)
    slot = np.empty(begin[-1], np.int64)
    for state in range(size):
        for channel, target in enumerate(targets[state]):
            if target >= 0 and target != state:
                here = places[state]
                there = places[target]
                group = min(here, there)
                jump = begin[group + 1]
                other[jump] = max(here, there)
                outward[jump] = here < there
                slot[jump] = state * channels + channel
                begin[group + 1] += 1
    return GroupedJumps(begin, other, outward, slot)


@kernel
def find_fronts(tree: SeparatorTree, jumps: GroupedJumps) -> Fronts:
    """A separator's border is what its own jumps, or the borders of its halves, reach beyond it."""
    separators = len(tree.start)
    size = len(tree.order)
    begin = np.zeros(separators + 1, np.int64)
    children = np.full((separators, 2), -1)
    members = np.empty(4 * size, np.uint32)
    end = 0
    # The last separator whose border took each place, so that none takes a place twice.
    listed_for = np.full(size, -1, np.int32)
    # A stack of the separators whose parent is still to come. The slice tells numba its type.
    orphans = [0][:0]
    for separator in range(separators):
        if end + size > len(members):  # make room for the largest front that there could be
            members = np.concatenate((members, members))
        start = tree.start[separator]
        stop = tree.stop[separator]
        for place in range(start, stop):
            members[end] = place
            end += 1
        neighbours = [jumps.other[jumps.begin[start] : jumps.begin[stop]]]
        if tree.first[separator] < start:  # it has two halves
            for half in range(2):
                child = orphans.pop()
                children[separator, half] = child
                neighbours.append(members[begin[child] : begin[child + 1]])
        for group in neighbours:
            for place in group:
                if place >= stop and listed_for[place] != separator:
                    listed_for[place] = separator
                    members[end] = place
                    end += 1
        begin[separator + 1] = end
        orphans.append(separator)
    return Fronts(begin, members[:end], children)


def divide_into_blocks(tree: SeparatorTree, fronts: Fronts) -> Blocks:
    separator_sizes = tree.stop - tree.start
    per_separator = (separator_sizes + _BLOCK_STATES - 1) // _BLOCK_STATES
    begin = np.append(0, np.cumsum(per_separator))
    # For each block: its separator, and how many states of that are removed before it.
    separator = np.repeat(np.arange(len(per_separator)), per_separator)
    removed = (np.arange(len(separator)) - begin[separator]) * _BLOCK_STATES
    size = np.minimum(separator_sizes[separator] - removed, _BLOCK_STATES)
    member = fronts.begin[separator] + removed
    remaining = fronts.begin[separator + 1] - member - size
    inner = np.append(0, np.cumsum(size * size))
    outer = np.append(0, np.cumsum(size * (remaining + 1)))
    return Blocks(begin, member, size, remaining, inner, outer)
