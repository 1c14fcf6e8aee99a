"""GTH elimination for several species: multifrontal, in nested-dissection order.

A *separator* as thick as the longest jump cuts the states into two halves that no jump joins. Each
half is cut in the same way, and is removed before the separator. Removing a separator then touches
only its *front*: its own states and the *border* of the part that it cut. For n states on two axes
that takes about n^1.5 operations, where a band takes n².

Fronts are dense, and are removed a block at a time. First find the mean time G that a path entering
the block spends in each of its states. With R the rates out of the block and C those into it, GR is
the chance of each way out, and the states that remain gain the rates C(GR). All of these are
products of positive matrices, so BLAS does the work and every result keeps its relative accuracy.

References
----------
George (1973), SIAM Journal on Numerical Analysis 10, 345.
Duff and Reid (1983), ACM Transactions on Mathematical Software 9, 302.
"""

from typing import NamedTuple

import numpy as np

from switchlib._limits import require
from switchlib._numerics.compiling import array_subroutine, kernel
from switchlib._numerics.constants import OPERATIONS_PER_CALL
from switchlib._numerics.progress import Progress
from switchlib.master._state_space import TOO_LARGE, StateSpace
from switchlib.model._process import longest_jumps

#: A part this small is not cut, since a dense block is then cheaper than the bookkeeping.
_LEAF = 16


class SeparatorTree(NamedTuple):
    """The separators, each after those inside the part that it cuts. States go by new places."""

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

    begin: np.ndarray
    members: np.ndarray
    #: The separators of the two halves, or -1.
    children: np.ndarray


def _directions_to_cut(jumps: np.ndarray) -> np.ndarray:
    """The axes, or the diagonals if all jumps fit a smaller box along those.

    Where each reaction changes one species, a diamond holds twice the states of a square that has
    as many on its border, and takes half the work.
    """
    axes = np.eye(jumps.shape[-1], dtype=np.int64)
    diagonals = 1 - 2 * axes * (np.arange(len(axes)) > 0)
    density = 2 ** (len(axes) - 1)  # of whole points along the axes, beside those along diagonals
    is_smaller = longest_jumps(jumps @ diagonals.T).prod() < density * longest_jumps(jumps).prod()
    return diagonals if is_smaller else axes


@kernel
def _dissect(coordinates: np.ndarray, longest_jump: np.ndarray) -> SeparatorTree:
    """Cut states with `coordinates` by (axis, state), each time across the most jumps' lengths."""
    size = coordinates.shape[1]
    order, scratch = np.arange(size).astype(np.int32), np.empty(size, np.int32)
    separators, parts = [(0, 0, 0)][:0], [(0, size)]
    while parts:
        first, stop = parts.pop()
        axis, level = _best_cut(coordinates, order[first:stop], longest_jump)
        if axis < 0:
            separators.append((first, first, stop))
            continue
        place, middle, start = first, first, first
        for side in range(3):  # below the separator, above it, and inside it
            middle, start = start, place
            for old in range(first, stop):
                height = coordinates[axis, order[old]] - level
                if side == (0 if height < 0 else 1 if height >= longest_jump[axis] else 2):
                    scratch[place] = order[old]
                    place += 1
        for place in range(first, stop):
            order[place] = scratch[place]
        separators.append((first, start, stop))
        for half in ((first, middle), (middle, start)):
            if half[0] < half[1]:
                parts.append(half)
    table = np.empty((3, len(separators)), np.int64)
    for index, separator in enumerate(separators):
        table[0, -1 - index], table[1, -1 - index], table[2, -1 - index] = separator
    return SeparatorTree(order, table[0], table[1], table[2])


@array_subroutine
def _best_cut(coordinates: np.ndarray, part: np.ndarray, longest: np.ndarray) -> tuple[int, int]:
    """The axis and the lower level of a separator through the middle of `part`, or -1 for none."""
    best, level, max_jumps = -1, 0, 1.0
    for axis in range(len(coordinates) if len(part) > _LEAF else 0):
        low = high = coordinates[axis, part[0]]
        total = 0.0
        for state in part:
            count = coordinates[axis, state]
            low, high, total = min(low, count), max(high, count), total + count
        if (high - low) / longest[axis] > max_jumps:
            best, max_jumps = axis, (high - low) / longest[axis]
            middle = int(total / len(part) + 1 - longest[axis] / 2)
            level = min(max(middle, low + 1), high - longest[axis])
    return best, level


@kernel
def _group_jumps(targets: np.ndarray, order: np.ndarray) -> GroupedJumps:
    """A counting sort: one pass finds the size of each group, and a second fills them."""
    size, channels = targets.shape
    places, begin = np.empty(size, np.int32), np.zeros(size + 2, np.int64)
    for place, state in enumerate(order):
        places[state] = place
    for state in range(size):
        for target in targets[state]:
            if target >= 0 and target != state:
                begin[min(places[state], places[target]) + 2] += 1
    for place in range(size):
        begin[place + 2] += begin[place + 1]
    other, slot = np.empty(begin[-1], np.int32), np.empty(begin[-1], np.int64)
    outward = np.empty(begin[-1], np.bool_)
    for state in range(size):
        for channel, target in enumerate(targets[state]):
            if target >= 0 and target != state:
                here, there = places[state], places[target]
                jump = begin[min(here, there) + 1]
                other[jump], outward[jump] = max(here, there), here < there
                slot[jump] = state * channels + channel
                begin[min(here, there) + 1] += 1  # ends as the start of the next group
    return GroupedJumps(begin, other, outward, slot)


@kernel
def _find_fronts(tree: SeparatorTree, jumps: GroupedJumps) -> Fronts:
    """A separator's border is what its own jumps, or the borders of its halves, reach beyond it."""
    separators, size = len(tree.start), len(tree.order)
    begin, children = np.zeros(separators + 1, np.int64), np.full((separators, 2), -1)
    members, listed_for = np.empty(4 * size, np.int32), np.full(size, -1, np.int32)
    orphans, end = [0][:0], 0
    for separator in range(separators):
        if end + size > len(members):
            members = np.concatenate((members, members))
        start, stop = tree.start[separator], tree.stop[separator]
        for place in range(start, stop):
            members[end] = place
            end += 1
        neighbours = [jumps.other[jumps.begin[start] : jumps.begin[stop]]]
        while orphans and tree.first[orphans[-1]] >= tree.first[separator]:
            child = children[separator, len(neighbours) - 1] = orphans.pop()
            neighbours.append(members[begin[child] : begin[child + 1]])
        for group in neighbours:
            for place in group:
                if place >= stop and listed_for[place] != separator:
                    listed_for[place], members[end] = separator, place
                    end += 1
        begin[separator + 1] = end
        orphans.append(separator)
    return Fronts(begin, members, children)


# Elimination on dense fronts ----------------------------------------------------------------------


#: States removed together: enough for fast matrix products, and few enough to invert by loops.
_BLOCK_STATES = 48
#: Rows of a front that gain their new rates together, so that the product stays in the cache.
_STRIP = 128
#: BLAS does some twenty operations while a plain loop does one.
_BLAS_OPERATIONS_PER_CALL = 20 * OPERATIONS_PER_CALL


class Blocks(NamedTuple):
    """The blocks, in the order of their removal."""

    #: The first block of each separator.
    begin: np.ndarray
    #: A block's states and then those that remain in its front start here in `Fronts.members`.
    member: np.ndarray
    size: np.ndarray
    remaining: np.ndarray
    #: Where its matrices start in the arrays of `BlockFactors`.
    inner: np.ndarray
    outer: np.ndarray


class BlockFactors(NamedTuple):
    """The matrices G, GR and C of all blocks. The loss is a last column of R."""

    times: np.ndarray
    ways_out: np.ndarray
    ways_in: np.ndarray


class Workspace(NamedTuple):
    """Room for the present front, and a stack of the rates that finished separators hand on."""

    front: np.ndarray
    product: np.ndarray
    #: The row of each place in the present front.
    row: np.ndarray
    stack: np.ndarray
    #: Where each separator's rates go on the stack.
    stacked_at: np.ndarray


class NestedDissection:
    """The order of elimination for a state space, and what it will cost."""

    def __init__(self, space: StateSpace) -> None:
        jumps = space.stoichiometry[..., space.axes]
        directions = _directions_to_cut(jumps)
        coordinates = directions @ space.counts()[space.axes]
        self.tree = _dissect(coordinates, longest_jumps(jumps @ directions.T))
        self.jumps = _group_jumps(space.targets, self.tree.order)
        self.fronts = _find_fronts(self.tree, self.jumps)
        self.blocks = blocks = self._plan_blocks()
        work = np.append(0, np.cumsum(2.0 * blocks.size * (blocks.size + blocks.remaining) ** 2))
        self._work_before = work[blocks.begin]
        self.operations = float(work[-1])
        self.bytes = 8.0 * blocks.outer[-1]  # in each of the two large arrays of `BlockFactors`

    def _plan_blocks(self) -> Blocks:
        separator_sizes = self.tree.stop - self.tree.start
        per_separator = -(-separator_sizes // _BLOCK_STATES)
        begin = np.append(0, np.cumsum(per_separator))
        separator = np.repeat(np.arange(len(per_separator)), per_separator)
        removed = (np.arange(len(separator)) - begin[separator]) * _BLOCK_STATES
        size = np.minimum(separator_sizes[separator] - removed, _BLOCK_STATES)
        member = self.fronts.begin[separator] + removed
        remaining = self.fronts.begin[separator + 1] - member - size
        inner, outer = (np.append(0, np.cumsum(size * n)) for n in (size, remaining + 1))
        return Blocks(begin, member, size, remaining, inner, outer)

    def _workspace(self) -> Workspace:
        widths = np.diff(self.fronts.begin)
        borders, widest = widths - (self.tree.stop - self.tree.start), widths.max() + 1
        lengths = borders * (borders + 1)
        # A separator's rates replace those of its halves, which are on top of the stack.
        freed = np.append(lengths, 0)[self.fronts.children].sum(axis=1)
        top = np.cumsum(lengths - freed)
        row = np.empty(len(self.tree.order), np.int64)
        front, product = np.empty(widest**2), np.empty(widest * _STRIP)
        return Workspace(front, product, row, np.empty(top.max()), top - lengths)

    def factorise(self, rates: np.ndarray, loss: np.ndarray) -> "DissectionFactors":
        require("memory", self.bytes, "The master equation takes too many bytes", TOO_LARGE)
        inner, outer = self.blocks.inner[-1], self.blocks.outer[-1]
        factors = BlockFactors(np.empty(inner), np.empty(outer), np.empty(outer))
        plan = self.tree, self.jumps, self.fronts, self.blocks
        data = rates.ravel(), loss[self.tree.order], self._workspace(), factors
        first, work = 0, self._work_before
        with Progress("master equation", self.operations) as progress:
            while first < len(work) - 1:
                stop = int(np.searchsorted(work[:-1], work[first] + _BLAS_OPERATIONS_PER_CALL))
                _remove_separators(*plan, *data, first, stop)
                progress.advance(work[stop] - work[first])
                first = stop
        return DissectionFactors(self, factors)


class DissectionFactors:
    """A factorised state space, which solves for any number of sources."""

    def __init__(self, plan: NestedDissection, factors: BlockFactors) -> None:
        self._order, self._parts = plan.tree.order, (plan.fronts.members, plan.blocks, factors)

    def time_spent(self, source: np.ndarray) -> np.ndarray:
        return self._by_state(_time_spent(*self._parts, source[self._order]))

    @property
    def lifetimes(self) -> np.ndarray:
        return self._by_state(_lifetimes(*self._parts, np.ones(len(self._order))))

    def _by_state(self, by_place: np.ndarray) -> np.ndarray:
        result = np.empty_like(by_place)
        result[self._order] = by_place
        return result


@kernel
def _remove_separators(
    tree: SeparatorTree,
    jumps: GroupedJumps,
    fronts: Fronts,
    blocks: Blocks,
    rates: np.ndarray,
    loss: np.ndarray,
    work: Workspace,
    factors: BlockFactors,
    first: int,
    stop: int,
) -> None:
    for separator in range(first, stop):
        front = _assemble(tree, jumps, fronts, rates, loss, work, separator)
        removed = 0
        for block in range(blocks.begin[separator], blocks.begin[separator + 1]):
            times, ways_out, ways_in = _matrices(blocks, factors, block)
            _remove_block(front, removed, times, ways_out, ways_in, work.product)
            removed += len(times)
        _copy(front, removed, removed, _handed_on(work, separator, len(front) - removed))


@array_subroutine
def _matrix(flat: np.ndarray, start: int, rows: int, columns: int) -> np.ndarray:
    return flat[start : start + rows * columns].reshape(rows, columns)


@array_subroutine
def _matrices(blocks: Blocks, factors: BlockFactors, block: int) -> tuple[np.ndarray, ...]:
    size, remaining, outer = blocks.size[block], blocks.remaining[block], blocks.outer[block]
    return (
        _matrix(factors.times, blocks.inner[block], size, size),
        _matrix(factors.ways_out, outer, size, remaining + 1),
        _matrix(factors.ways_in, outer, remaining, size),
    )


@array_subroutine
def _handed_on(work: Workspace, separator: int, border: int) -> np.ndarray:
    return _matrix(work.stack, work.stacked_at[separator], border, border + 1)


@array_subroutine
def _copy(front: np.ndarray, top: int, left: int, out: np.ndarray) -> None:
    """Fill `out` from the part of `front` with that corner."""
    for i in range(len(out)):
        row = front[top + i][left:]
        for j in range(out.shape[1]):
            out[i, j] = row[j]


@array_subroutine
def _assemble(
    tree: SeparatorTree,
    jumps: GroupedJumps,
    fronts: Fronts,
    rates: np.ndarray,
    loss: np.ndarray,
    work: Workspace,
    separator: int,
) -> np.ndarray:
    """The rates within a front: the separator's own jumps, and what its halves handed on."""
    members = fronts.members[fronts.begin[separator] : fronts.begin[separator + 1]]
    width = len(members)
    front = _matrix(work.front, 0, width, width + 1)
    for i in range(width):
        work.row[members[i]] = i
        for j in range(width + 1):
            front[i, j] = 0.0
    for i, place in enumerate(range(tree.start[separator], tree.stop[separator])):
        front[i, width] = loss[place]
        for jump in range(jumps.begin[place], jumps.begin[place + 1]):
            j = work.row[jumps.other[jump]]
            source, target = (i, j) if jumps.outward[jump] else (j, i)
            front[source, target] += rates[jumps.slot[jump]]
    for child in fronts.children[separator]:
        if child >= 0:
            skipped = fronts.begin[child] + tree.stop[child] - tree.start[child]
            border = fronts.members[skipped : fronts.begin[child + 1]]
            rows = np.full(len(border) + 1, width, np.uint32)
            for i, place in enumerate(border):
                rows[i] = work.row[place]
            handed = _handed_on(work, child, len(border))
            for i in range(len(border)):
                into, added = front[rows[i]], handed[i]
                for j in range(len(rows)):
                    into[rows[j]] += added[j]
    return front


@array_subroutine(fastmath={"contract", "reassoc"})
def _remove_block(
    front: np.ndarray,
    first: int,
    times: np.ndarray,
    ways_out: np.ndarray,
    ways_in: np.ndarray,
    scratch: np.ndarray,
) -> None:
    stop, columns = first + len(times), ways_out.shape[1]
    rates_out = _matrix(scratch, 0, len(times), columns)
    _copy(front, first, first, times)
    _copy(front, first, stop, rates_out)
    _copy(front, stop, first, ways_in)
    leaving = np.zeros(len(times))
    for i in range(len(times)):
        for j in range(columns):
            leaving[i] += rates_out[i, j]
    _invert(times, leaving)
    np.dot(times, rates_out, ways_out)
    for top in range(0, len(ways_in), _STRIP):
        strip = ways_in[top : top + _STRIP]
        gain = np.dot(strip, ways_out, _matrix(scratch, 0, len(strip), columns))
        for i in range(len(strip)):
            row, added = front[stop + top + i][stop:], gain[i]
            for j in range(columns):
                row[j] += added[j]


@array_subroutine(fastmath={"contract"})
def _invert(block: np.ndarray, leaving: np.ndarray) -> None:
    """Turn the rates within a block into G, by Gauss–Jordan steps that never subtract.

    A pivot is the total rate to states not yet removed, so a path's returns need no cancelling.
    """
    size = len(block)
    pivot_row = np.empty(size)
    for k in range(size):
        total = leaving[k]
        for j in range(k + 1, size):
            total += block[k, j]
        block[k, k], holding = 1.0, 1 / total
        for j in range(size):
            pivot_row[j] = block[k, j] = block[k, j] * holding
        left = leaving[k] * holding
        for i in range(size):
            rate = block[i, k]
            if i != k and rate > 0:
                block[i, k] = 0.0
                leaving[i] += rate * left
                for j in range(size):
                    block[i, j] += rate * pivot_row[j]


@array_subroutine
def _places(members: np.ndarray, blocks: Blocks, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of a block, and of what remains in its front."""
    middle = blocks.member[block] + blocks.size[block]
    return members[blocks.member[block] : middle], members[middle:][: blocks.remaining[block]]


@array_subroutine(fastmath={"contract"})
def _spread(
    y: np.ndarray, sources: np.ndarray, matrix: np.ndarray, targets: np.ndarray, keep: float
) -> None:
    """y[targets] = keep × y[targets] + y[sources] @ matrix"""
    total = np.zeros(len(targets))
    for i, source in enumerate(sources):
        amount = y[source]
        for j in range(len(targets)):
            total[j] += amount * matrix[i, j]
    for j, target in enumerate(targets):
        y[target] = keep * y[target] + total[j]


@array_subroutine(fastmath={"contract", "reassoc"})
def _gather(
    y: np.ndarray, targets: np.ndarray, matrix: np.ndarray, sources: np.ndarray, keep: float
) -> None:
    """y[targets] = keep × y[targets] + matrix @ y[sources]"""
    amounts = np.empty(len(sources))
    for j, source in enumerate(sources):
        amounts[j] = y[source]
    for i, target in enumerate(targets):
        total = keep * y[target]
        for j in range(len(sources)):
            total += matrix[i, j] * amounts[j]
        y[target] = total


@kernel
def _time_spent(
    members: np.ndarray, blocks: Blocks, factors: BlockFactors, y: np.ndarray
) -> np.ndarray:
    for block in range(len(blocks.size)):  # pass on what starts in each block
        own, rest = _places(members, blocks, block)
        _spread(y, own, _matrices(blocks, factors, block)[1], rest, 1.0)
    for block in range(len(blocks.size) - 1, -1, -1):
        own, rest = _places(members, blocks, block)
        times, _, ways_in = _matrices(blocks, factors, block)
        _spread(y, rest, ways_in, own, 1.0)
        _spread(y, own, times, own, 0.0)
    return y


@kernel
def _lifetimes(
    members: np.ndarray, blocks: Blocks, factors: BlockFactors, y: np.ndarray
) -> np.ndarray:
    for block in range(len(blocks.size)):  # the time that passes before leaving each block
        own, rest = _places(members, blocks, block)
        times, _, ways_in = _matrices(blocks, factors, block)
        _gather(y, own, times, own, 0.0)
        _gather(y, rest, ways_in, own, 1.0)
    for block in range(len(blocks.size) - 1, -1, -1):
        own, rest = _places(members, blocks, block)
        _gather(y, own, _matrices(blocks, factors, block)[1], rest, 1.0)
    return y
