"""A projection: the finite set of counts on which a problem is solved, and the rule for its growth.

It is a mask on a grid, with one axis for each species that the conserved totals leave free.
`Projection.around` makes the first guess, which is a box. `Projection.space` lists the states and
their jumps, and marks as `TRUNCATED` each jump to an allowed state that is not in the mask.

A solver reports those jumps in a `BoundaryErrors`, each with a bound b_j on the error that it
causes. `Projection.grown` adds a small box around each jump whose bound matters. The box is larger
the further the probability still has to fall there, so a few rounds suffice, and the mask takes the
shape of the law. This rule is our own. It decides only the cost, since the answer on the larger
projection has to meet the error bound in its turn.
"""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from switchlib._analysis import conservation
from switchlib._analysis.rate_equations import FOREVER, RoughRun, follow
from switchlib._limits import require
from switchlib._numerics.compiling import entry_point
from switchlib._numerics.constants import TINY, WHOLE
from switchlib.distribution._initial import InitialLaw
from switchlib.master._state_space import OUTSIDE, TOO_LARGE, TRUNCATED, StateSpace
from switchlib.model._arguments import count_bounds
from switchlib.model._bursts import INSTANT
from switchlib.model._process import Process, longest_jumps

#: Poisson standard deviations of margin in a first guess, for one axis, two, three, and more. On
#: many axes the corners of a box are most of it, and growth finds a better shape.
_MARGIN_SIGMAS = (10.0, 6.5, 4.0, 1.0)
#: Conserved totals that allow fewer cells than this, on one axis, are covered whole.
_WHOLE_LINE = 1e6
#: The same on several axes.
_WHOLE_GRID = 1e5
#: Bytes that a space holds for each jump: a rate and a target.
_JUMP_BYTES = 12
#: Bytes that a grid takes for each cell, whether or not that is in the mask.
_CELL_BYTES = 20
#: The distance at which ln p has fallen by L grows as L to this power: ½ in a Gaussian tail, and 1
#: in an exponential one. Overshooting a little costs less than another round.
_TAIL_POWER = 0.75
#: Growth aims at this share of the tolerance, since a near miss costs a whole round.
_HEADROOM = 0.03
#: A new box also spreads sideways, by this share of what it would add to the whole width.
_SIDEWAYS = 0.12


class FSPProblem(NamedTuple):
    """Where a process starts, and where it is followed."""

    process: Process
    #: Its jumps, without the species that have no bearing on the answer.
    stoichiometry: np.ndarray
    #: The lowest and highest counts, by (2, species). A jump out of this range is `OUTSIDE`: it is
    #: part of the question, as at a threshold, and is no error of truncation.
    allowed: np.ndarray
    #: One state of the start. Where none was given, it is only the lowest state.
    origin: np.ndarray
    initial: InitialLaw | None
    #: A mask of the environments in which the question ends. A jump into one is `OUTSIDE` too.
    ends: np.ndarray | None = None

    @classmethod
    def starting(cls, process: Process, initial: InitialLaw) -> "FSPProblem":
        """The problem of following the whole process from `initial`, wherever it goes."""
        allowed = count_bounds(process.model)
        return cls(process, process.stoichiometry, allowed, initial.counts[:, 0], initial)

    def rough_run(
        self, counts: np.ndarray, environment: int, duration: float = FOREVER
    ) -> RoughRun:
        """Follow the rate equations from one state."""
        return follow(
            self.process, self.stoichiometry, counts, environment, duration, ceiling=self.allowed[1]
        )


class BoundaryErrors(NamedTuple):
    """Truncated jumps, with what each may add to the error of an answer."""

    #: The states that they leave: counts by (species, jump), and environments.
    counts: np.ndarray
    environments: np.ndarray
    #: The bound b_j of each.
    bounds: np.ndarray
    #: How far ln p has fallen there from its peak, and the counts at that peak. These two only
    #: guide the growth.
    fallen: np.ndarray
    peak: np.ndarray

    @classmethod
    def through(
        cls, space: StateSpace, leaving: np.ndarray, bounds: np.ndarray, weights: np.ndarray
    ) -> "BoundaryErrors":
        """Those from the states `leaving`. The `weights` p are a law, or the times spent."""
        likeliest = int(np.argmax(weights))
        heights = weights[leaving] / weights[likeliest]
        heights[space.hidden[leaving]] *= INSTANT  # since a visit there is that much briefer
        return cls(
            counts=space.counts(leaving),
            environments=space.environment(leaving),
            bounds=bounds,
            fallen=-np.log(np.maximum(heights, TINY)),
            peak=space.counts(likeliest),
        )


@dataclass(frozen=True)
class Projection:
    """Counts that the `problem` allows, and that share the conserved totals of its origin."""

    problem: FSPProblem
    basis: conservation.Basis
    #: The counts of the free species at the first cell of `mask`.
    corner: np.ndarray
    mask: np.ndarray

    @classmethod
    def around(
        cls,
        problem: FSPProblem,
        seeds: np.ndarray,
        *,
        from_zero: bool = False,
        sigmas: float | None = None,
    ) -> "Projection":
        """A first guess: a box with a margin around `seeds`, counts by (seed, species)."""
        lowest, highest = problem.allowed
        low = seeds.min(axis=0)
        high = seeds.max(axis=0)
        basis = _basis(problem, sizes=high)
        axes = len(basis.free)
        if sigmas is None:
            sigmas = _MARGIN_SIGMAS[min(axes, len(_MARGIN_SIGMAS)) - 1]
        jump = longest_jumps(problem.stoichiometry)
        low = np.zeros_like(low) if from_zero else low - _margin(low, jump, sigmas)
        high = high + _margin(high, jump, sigmas)
        if axes < len(problem.origin):  # conserved totals may put a ceiling on the counts
            ceilings = np.minimum(conservation.ceilings(basis.laws, problem.origin), highest)
            few_cells = _WHOLE_LINE if axes == 1 else _WHOLE_GRID
            if np.prod(ceilings[basis.free] + 1.0) < few_cells:
                low = np.zeros_like(low)
                high = ceilings
            else:
                high = np.minimum(high, ceilings)
        low, high = np.clip([low, high], lowest, highest).astype(np.int64)[:, basis.free]
        shape = (high - low + 1).tolist()
        require_room(problem.process, math.prod(shape))
        return cls(problem, basis, corner=low, mask=np.ones(shape, bool))

    def grown(self, boundaries: list[BoundaryErrors], tolerance: float) -> "Projection":
        """A larger projection, on which the error bound should fall below `tolerance`."""
        # If each jump is held to an equal share, their sum is within the tolerance.
        share = _HEADROOM * tolerance / sum(len(boundary.bounds) for boundary in boundaries)
        boxes = [self._boxes_around(boundary, share) for boundary in boundaries]
        low, high = np.concatenate(boxes, axis=2)
        return self.with_boxes(low, high)

    def _boxes_around(self, boundary: BoundaryErrors, share: float) -> np.ndarray:
        """The lowest and highest counts, by (2, axis, box), around each jump above its `share`.

        Between the peak and the jump j, ln p has fallen by L. For b_j to meet its share, it has to
        fall by ln(b_j / share) more. The distance from the peak grows as a power a of the fall, so
        the box reaches outwards by that distance times

            stretch = (1 + ln(b_j / share) / L)ᵃ − 1.
        """
        axes = self.basis.free
        matters = boundary.bounds > share
        counts = boundary.counts[axes][:, matters]
        fallen = np.maximum(boundary.fallen[matters], 1)
        to_fall = np.log(boundary.bounds[matters]) - math.log(share)
        stretch = (1 + to_fall / fallen) ** _TAIL_POWER - 1
        width = np.array(self.mask.shape)[:, None]
        outwards = stretch * (counts - boundary.peak[axes, None])
        sideways = stretch * _SIDEWAYS * width
        least = longest_jumps(self.problem.stoichiometry)[axes, None]
        # Growing each width by 1/axes multiplies the states by about e, whatever the dimension.
        most = np.maximum(width / len(axes), least)
        down = np.clip(np.maximum(-outwards, sideways), least, most)
        up = np.clip(np.maximum(outwards, sideways), least, most)
        ends = np.array([np.floor(counts - down), np.ceil(counts + up)], np.int64)
        lowest, highest = self.problem.allowed[:, axes, None]
        return np.clip(ends, lowest, highest)

    def with_boxes(self, low: np.ndarray, high: np.ndarray, *, keep: bool = True) -> "Projection":
        """The boxes with these ends by (axis, box), and with `keep` the present states too."""
        corner = np.minimum(self.corner, low.min(axis=1))
        stop = np.maximum(self.corner + self.mask.shape, high.max(axis=1) + 1)
        shape = (stop - corner).tolist()
        size = float(_CELL_BYTES * math.prod(shape))
        require("memory", size, "The master equation's grid takes too many bytes", TOO_LARGE)
        mask = _paint(shape, low - corner[:, None], high - corner[:, None])
        if keep:
            offset = self.corner - corner
            present_grid = tuple(map(slice, offset, offset + self.mask.shape))
            mask[present_grid] |= self.mask
        return replace(self, corner=corner, mask=mask)

    def space(self, time: float = 0.0) -> StateSpace:
        """Its states and their jumps, with the rates as they are at `time`."""
        process = self.problem.process
        stoichiometry = self.problem.stoichiometry
        require_room(process, int(np.count_nonzero(self.mask)))
        cells, points = self._points()
        targets = self._targets(cells, points)
        rates, valid = process.propensities(points, time)
        if stoichiometry is not process.stoichiometry:
            # A channel that changes only species which were left out is no jump at all.
            is_jump = stoichiometry.any(axis=2) | process.switches
            rates[:, ~is_jump] = 0
        states = np.arange(len(targets))
        rates = rates.reshape(targets.shape)
        space = StateSpace(process, stoichiometry, self.basis.free, points, states, rates, targets)
        if process.time_dependent:  # a rate that is impossible now may be valid later
            return space
        if not valid.all():  # a burst cannot pass through such counts either
            valid = valid[:, process.shown]
        return space.keep(valid.ravel())

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells of the mask at which every species has an allowed count, and those counts."""
        cells = np.flatnonzero(self.mask)
        origin = self.problem.origin
        if len(origin) == 1:
            return cells, (cells + self.corner[0])[None]
        # The conserved totals give all the counts from how far the free ones are from the origin.
        offsets = np.array(np.unravel_index(cells, self.mask.shape))
        offsets += (self.corner - origin[self.basis.free])[:, None]
        exact = origin[:, None] + self.basis.slopes @ offsets
        points = np.round(exact).astype(np.int64)
        lowest, highest = self.problem.allowed[..., None]
        is_allowed = (lowest <= points) & (points <= highest)
        is_whole = abs(exact - points) < WHOLE
        kept = (is_allowed & is_whole).all(axis=0)
        return cells[kept], np.ascontiguousarray(points[:, kept])

    def _targets(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """By (state, channel): the state to which a jump leads, or `OUTSIDE` or `TRUNCATED`."""
        process, stoichiometry, allowed, *_ = self.problem
        axes = self.basis.free
        point_in = np.full(self.mask.size, -1, np.int32)
        point_in[cells] = np.arange(len(cells))
        strides = np.array(self.mask.strides) // self.mask.itemsize
        shifts = stoichiometry[..., axes] @ strides
        grid = allowed.copy()
        grid[0, axes] = self.corner
        grid[1, axes] = self.corner + self.mask.shape - 1
        environments, channels = shifts.shape
        targets = np.empty((len(cells) * environments, channels), np.int32)
        _connect(
            points, cells, point_in, stoichiometry, shifts, process.targets, allowed, grid, targets
        )
        if self.problem.ends is not None:
            by_point = targets.reshape(len(cells), environments, channels)
            by_point[:, self.problem.ends[process.targets]] = OUTSIDE
        return targets


def _basis(problem: FSPProblem, sizes: np.ndarray) -> conservation.Basis:
    """The axes of the grid: the smallest species that the conserved totals leave free."""
    if len(sizes) == 1:
        return conservation.ONE_SPECIES
    basis = conservation.basis(problem.stoichiometry, np.argsort(sizes, kind="stable"))
    unit_jumps = np.eye(len(sizes), dtype=int)
    if problem.initial is not None:
        totals = basis.laws @ problem.initial.counts
        if (np.ptp(totals, axis=1) > WHOLE).any():  # the start leaves them open, so all are free
            return conservation.basis(unit_jumps)
    if not len(basis.free):  # a grid needs an axis, even if no count ever changes
        return conservation.basis(unit_jumps[:1])
    return basis


def _margin(counts: np.ndarray, jump: np.ndarray, sigmas: float) -> np.ndarray:
    """That many standard deviations of a Poisson law with bursts, allowing for its skew."""
    deviation = np.sqrt(counts * (jump + 1) / 2)
    skew = sigmas**2 / 6 * np.sqrt(jump)
    return sigmas * deviation + skew + jump


def require_room(process: Process, points: float) -> None:
    """Refuse a space with so many points that it would pass `switchlib.limits`."""
    states = float(points) * process.environment_count
    require("states", states, "The master equation has too many states", TOO_LARGE)
    _, channels = process.targets.shape
    size = states * _JUMP_BYTES * channels
    require("memory", size, "The master equation's rates take too many bytes", TOO_LARGE)


def _paint(shape: list[int], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A mask of the cells in any of the boxes, whose ends are by (axis, box).

    On one axis, put +1 where each box starts and −1 just past its end. The running sum then counts
    the boxes that hold each cell. On several, the signs alternate over the corners of a box, and a
    running sum is taken along each axis in turn.
    """
    marks = np.zeros([length + 1 for length in shape], np.int32)
    for far_side in product([False, True], repeat=len(shape)):
        corners = np.where(np.array(far_side)[:, None], high + 1, low)
        np.add.at(marks, tuple(corners), (-1) ** sum(far_side))
    for axis in range(len(shape)):
        np.cumsum(marks, axis, out=marks)
    return marks[tuple(map(slice, shape))] > 0


@entry_point
def _connect(
    points: np.ndarray,
    cells: np.ndarray,
    point_in: np.ndarray,
    stoichiometry: np.ndarray,
    shifts: np.ndarray,
    next_environment: np.ndarray,
    allowed: np.ndarray,
    grid: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Fill in the `targets`.

    The cells of the grid are numbered in one row, along which each jump moves by its entry of
    `shifts`. `point_in` has the point in each cell, or −1. `grid` has the lowest and highest
    counts on the grid, as `allowed` has those of the problem.
    """
    environments, channels = shifts.shape
    last_cell = len(point_in) - 1
    for environment in range(environments):
        for channel in range(channels):
            column = targets[environment::environments, channel]
            shift = shifts[environment, channel]
            after = next_environment[environment, channel]
            for point in range(len(cells)):
                landing = point_in[min(max(cells[point] + shift, 0), last_cell)]
                column[point] = landing * environments + after if landing >= 0 else TRUNCATED
            # A jump over an edge of the grid has landed in a wrong cell, so find those. Of all the
            # jumps that have no target, those that pass a limit of any species are `OUTSIDE`.
            for species in range(len(points)):
                change = stoichiometry[environment, channel, species]
                if change == 0:
                    continue
                low = grid[0, species] - change
                high = grid[1, species] - change
                for point in range(len(cells)):
                    count = points[species, point]
                    if count < low or count > high or column[point] == TRUNCATED:
                        if not allowed[0, species] <= count + change <= allowed[1, species]:
                            column[point] = OUTSIDE
                        elif column[point] != OUTSIDE:
                            column[point] = TRUNCATED
