"""GTH elimination on a grid of states: multifrontal, in the order that `separators` finds.

Each separator is removed from its front, a dense matrix of rates with one more column for the loss.
The rates that are left among its border are handed on to the front of its parent.

A separator goes a block at a time. First find the mean time G that a path entering the block spends
in each of its states. With R the rates out of the block and C those into it, GR is the chance of
each way out, and the states that remain gain the rates C(GR). All of these are products of positive
matrices, so BLAS does the work and every result keeps its relative accuracy.

References
----------
Duff and Reid (1983), ACM Transactions on Mathematical Software 9, 302.
"""

from typing import NamedTuple

import numpy as np

from switchlib._limits import require
from switchlib._numerics.compiling import entry_point, inline, inline_early, subroutine, uint64
from switchlib._numerics.constants import OPERATIONS_PER_CALL
from switchlib._numerics.progress import Progress
from switchlib._numerics.rows import VECTOR, add_scaled, matrix_at, set_scaled
from switchlib.master._linalg.separators import (
    Blocks,
    Fronts,
    GroupedJumps,
    SeparatorTree,
    divide_into_blocks,
    find_fronts,
    find_separators,
    group_jumps,
)
from switchlib.master._state_space import TOO_LARGE, StateSpace

#: Rows of a front that gain their new rates together, so that the product stays in the cache.
_STRIP = 128
#: BLAS does some twenty operations while a plain loop does one.
_BLAS_OPERATIONS_PER_CALL = 20 * OPERATIONS_PER_CALL


class BlockFactors(NamedTuple):
    """The matrices G, GR and C: those of one block, or those of all laid end to end."""

    times: np.ndarray
    #: Its last column is the chance of being lost.
    ways_out: np.ndarray
    ways_in: np.ndarray


class Workspace(NamedTuple):
    """Room for the present front, and a stack of the rates that finished separators hand on."""

    front: np.ndarray
    product: np.ndarray
    #: The row in the present front of each place, and of each state that one half hands on.
    row: np.ndarray
    border_rows: np.ndarray
    stack: np.ndarray
    #: Where each separator's rates go on the stack.
    stacked_at: np.ndarray


class NestedDissection:
    """The order of elimination for a state space, and what it will cost."""

    def __init__(self, space: StateSpace) -> None:
        self.tree = find_separators(space)
        self.jumps = group_jumps(space.targets, self.tree.order)
        self.fronts = find_fronts(self.tree, self.jumps)
        self.blocks = divide_into_blocks(self.tree, self.fronts)
        size = self.blocks.size
        block_work = 2.0 * size * (size + self.blocks.remaining) ** 2
        work_so_far = np.append(0, np.cumsum(block_work))
        #: The operations that come before each separator, and last of all their total.
        self._work_before = work_so_far[self.blocks.begin]
        self.operations = float(work_so_far[-1])

    def _workspace(self) -> Workspace:
        widths = np.diff(self.fronts.begin)
        borders = widths - (self.tree.stop - self.tree.start)
        handed_on = borders * (borders + 1)
        # A separator's rates replace those of its halves, which are on top of the stack. A missing
        # half has the index -1, and so frees the appended zero.
        freed = np.append(handed_on, 0)[self.fronts.children].sum(axis=1)
        top = np.cumsum(handed_on - freed)
        most_columns = widths.max() + VECTOR
        return Workspace(
            front=np.empty(most_columns**2),
            product=np.empty(most_columns * _STRIP),
            row=np.empty(len(self.tree.order), np.uint32),
            border_rows=np.empty(most_columns, np.uint32),
            stack=np.empty(top.max()),
            stacked_at=top - handed_on,
        )

    def factorise(self, rates: np.ndarray, loss: np.ndarray) -> "DissectionFactors":
        inner = self.blocks.inner[-1]
        outer = self.blocks.outer[-1]
        require("memory", 8.0 * outer, "The master equation takes too many bytes", TOO_LARGE)
        factors = BlockFactors(np.empty(inner), np.empty(outer), np.empty(outer))
        rates = rates.ravel()
        loss = loss[self.tree.order]
        work = self._workspace()
        before = self._work_before
        first = 0
        with Progress("master equation", self.operations) as progress:
            while first < len(self.tree.start):
                stop = int(np.searchsorted(before[:-1], before[first] + _BLAS_OPERATIONS_PER_CALL))
                _remove_separators(
                    self.tree,
                    self.jumps,
                    self.fronts,
                    self.blocks,
                    rates,
                    loss,
                    work,
                    factors,
                    first,
                    stop,
                )
                progress.advance(before[stop] - before[first])
                first = stop
        return DissectionFactors(self, factors)


class DissectionFactors:
    """A factorised state space, which solves for any number of sources."""

    def __init__(self, plan: NestedDissection, factors: BlockFactors) -> None:
        self._members = plan.tree.order[plan.fronts.members]  # as states, and not places
        self._blocks = plan.blocks
        self._factors = factors
        self._scratch = np.empty(np.diff(plan.fronts.begin).max() + 1)  # for a row of any front
        self._size = len(plan.tree.order)

    def time_spent(self, source: np.ndarray) -> np.ndarray:
        times = source.copy()
        _time_spent(self._members, self._blocks, self._factors, times, self._scratch)
        return times

    def integrals(self, values: np.ndarray) -> np.ndarray:
        integrals = values.copy()
        _integrate(self._members, self._blocks, self._factors, integrals, self._scratch)
        return integrals

    @property
    def lifetimes(self) -> np.ndarray:
        return self.integrals(np.ones(self._size))


# Elimination --------------------------------------------------------------------------------------


@entry_point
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
        border = len(front) - removed
        _copy(front, removed, removed, _handed_on(work, separator, border))


@inline
def _matrices(blocks: Blocks, factors: BlockFactors, block: int) -> BlockFactors:
    """The factors of one block, as views into those of all."""
    size = blocks.size[block]
    remaining = blocks.remaining[block]
    outer = blocks.outer[block]
    return BlockFactors(
        matrix_at(factors.times, blocks.inner[block], (size, size)),
        matrix_at(factors.ways_out, outer, (size, remaining + 1)),
        matrix_at(factors.ways_in, outer, (remaining, size)),
    )


@inline_early
def _handed_on(work: Workspace, separator: int, border: int) -> np.ndarray:
    """The room on the stack for the rates and the losses that a separator leaves its border."""
    return matrix_at(work.stack, work.stacked_at[separator], (border, border + 1))


@inline
def _copy(front: np.ndarray, top: int, left: int, out: np.ndarray) -> None:
    """Fill `out` from the part of `front` with that corner."""
    rows, columns = out.shape
    for i in range(rows):
        set_scaled(out[i], 1.0, front[top + i][left : left + columns])


@inline_early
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
    columns = (width // VECTOR + 1) * VECTOR  # padded with zeros, since whole vectors are quickest
    for entry in range(width * columns):
        work.front[entry] = 0.0
    front = matrix_at(work.front, 0, (width, columns))
    for i in range(width):
        work.row[members[i]] = i
    for i, place in enumerate(range(tree.start[separator], tree.stop[separator])):
        front[i, width] = loss[place]
        for jump in range(jumps.begin[place], jumps.begin[place + 1]):
            j = work.row[jumps.other[jump]]
            rate = rates[jumps.slot[jump]]
            if jumps.outward[jump]:
                front[i, j] += rate
            else:
                front[j, i] += rate
    for child in fronts.children[separator]:
        if child >= 0:
            border_begin = fronts.begin[child] + tree.stop[child] - tree.start[child]
            border = fronts.members[border_begin : fronts.begin[child + 1]]
            # Where each state of that border is in this front. The extra entry is for the loss.
            rows = work.border_rows[: len(border) + 1]
            for i, place in enumerate(border):
                rows[i] = work.row[place]
            rows[-1] = width
            handed = _handed_on(work, child, len(border))
            for i in range(len(border)):
                into = front[rows[i]]
                added = handed[i]
                for j in range(len(rows)):
                    into[rows[j]] += added[j]
    return front


@subroutine(_nrt=True, fastmath={"contract"})  # np.dot counts references
def _remove_block(
    front: np.ndarray,
    first: int,
    times: np.ndarray,
    ways_out: np.ndarray,
    ways_in: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill in G, GR and C for the block that starts at the row `first`, and add C(GR) below it."""
    stop = first + len(times)
    _invert(front, first, stop)
    _copy(front, first, first, times)
    _copy(front, first, stop, ways_out)
    _copy(front, stop, first, ways_in)
    for top in range(0, len(ways_in), _STRIP):
        strip = ways_in[top : top + _STRIP]
        gain = matrix_at(scratch, 0, (len(strip), ways_out.shape[1]))
        np.dot(strip, ways_out, gain)
        for i in range(len(strip)):
            add_scaled(front[stop + top + i][stop:], 1.0, gain[i])


@inline(fastmath={"contract", "reassoc"})
def _invert(front: np.ndarray, first: int, stop: int) -> None:
    """Turn a block's rows of the `front` into G and GR, by Gauss–Jordan steps that never subtract.

    With B the generator of the rates within the block, G = (diag(R 1) − B)⁻¹. A pivot is the total
    rate to states not yet removed, so a path's returns need no cancelling.
    """
    for k in range(uint64(first), uint64(stop)):
        total = 0.0
        for j in range(k + uint64(1), uint64(front.shape[1])):
            total += front[k, j]
        holding = 1 / total
        pivot_row = front[k][first:]
        set_scaled(pivot_row, holding, pivot_row)
        for i in range(uint64(first), uint64(stop)):
            rate = front[i, k]
            if i != k and rate > 0:
                add_scaled(front[i][first:], rate, pivot_row)
                front[i, k] = rate * holding
        front[k, k] = holding


# Solving with the factors -------------------------------------------------------------------------


@inline
def _states(members: np.ndarray, blocks: Blocks, block: int) -> tuple[np.ndarray, np.ndarray]:
    """A block's own states, and the rest of its front."""
    start = blocks.member[block]
    middle = start + blocks.size[block]
    stop = middle + blocks.remaining[block]
    return members[start:middle], members[middle:stop]


@inline(fastmath={"contract"})
def _spread(
    y: np.ndarray,
    sources: np.ndarray,
    matrix: np.ndarray,
    targets: np.ndarray,
    beta: float,
    total: np.ndarray,
) -> None:
    """y[targets] = β y[targets] + y[sources] @ matrix, as in BLAS. `total` is room for that."""
    for j in range(matrix.shape[1]):
        total[j] = 0.0
    for i, source in enumerate(sources):
        if y[source] != 0:
            add_scaled(total, y[source], matrix[i])
    for j, target in enumerate(targets):
        y[target] = beta * y[target] + total[j]


@inline(fastmath={"contract", "reassoc"})
def _gather(
    y: np.ndarray,
    targets: np.ndarray,
    matrix: np.ndarray,
    sources: np.ndarray,
    beta: float,
    amounts: np.ndarray,
) -> None:
    """y[targets] = β y[targets] + matrix @ y[sources], as in BLAS. `amounts` is spare room."""
    for j, source in enumerate(sources):
        amounts[j] = y[source]
    for i, target in enumerate(targets):
        total = beta * y[target]
        for j in range(len(sources)):
            total += matrix[i, j] * amounts[j]
        y[target] = total


@entry_point
def _time_spent(
    members: np.ndarray, blocks: Blocks, factors: BlockFactors, y: np.ndarray, scratch: np.ndarray
) -> None:
    """Turn the source `y` into the times spent x.

    In the order of removal, each block passes on what starts in it: y_rest += y_own GR. In the
    reverse order, x_own = (y_own + x_rest C) G.
    """
    for block in range(len(blocks.size)):
        own, rest = _states(members, blocks, block)
        ways_out = _matrices(blocks, factors, block).ways_out
        _spread(y, own, ways_out, rest, 1.0, scratch)
    for block in range(len(blocks.size) - 1, -1, -1):
        own, rest = _states(members, blocks, block)
        times, _, ways_in = _matrices(blocks, factors, block)
        _spread(y, rest, ways_in, own, 1.0, scratch)
        _spread(y, own, times, own, 0.0, scratch)


@entry_point
def _integrate(
    members: np.ndarray, blocks: Blocks, factors: BlockFactors, y: np.ndarray, scratch: np.ndarray
) -> None:
    """Turn the values in `y` into their mean integrals g along a path, until it is lost.

    In the order of removal, u_own = G y_own is the integral until a path leaves the block, and the
    states that lead into it are charged for that: y_rest += C u_own. In the reverse order,
    g_own = u_own + GR g_rest.
    """
    for block in range(len(blocks.size)):
        own, rest = _states(members, blocks, block)
        times, _, ways_in = _matrices(blocks, factors, block)
        _gather(y, own, times, own, 0.0, scratch)
        _gather(y, rest, ways_in, own, 1.0, scratch)
    for block in range(len(blocks.size) - 1, -1, -1):
        own, rest = _states(members, blocks, block)
        ways_out = _matrices(blocks, factors, block).ways_out
        _gather(y, own, ways_out, rest, 1.0, scratch)
