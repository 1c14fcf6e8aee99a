"""Projection."""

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
from switchlib.master._state_space import OUTSIDE, TOO_LARGE, TRUNCATED, Exits, StateSpace
from switchlib.model._arguments import count_bounds
from switchlib.model._process import Process, longest_jumps


class FSPProblem(NamedTuple):
    """Where a process starts, and where it is followed."""

    process: Process
    #: Its jumps, without the species that have no bearing on the answer.
    stoichiometry: np.ndarray
    #: The lowest and highest counts, by (2, species). A jump out of this range is an exit.
    allowed: np.ndarray
    #: One state of the start. Where none was given, it is only the lowest state.
    origin: np.ndarray
    initial: InitialLaw | None

    @classmethod
    def starting(cls, process: Process, initial: InitialLaw) -> "FSPProblem":
        """That of following the whole process, without limits."""
        allowed = count_bounds(process.model)
        return cls(process, process.stoichiometry, allowed, initial.counts[:, 0], initial)

    def rough_run(
        self, counts: np.ndarray, environment: int, duration: float = FOREVER
    ) -> RoughRun:
        """Follow the rate equations from one state."""
        start = counts, environment
        return follow(self.process, self.stoichiometry, *start, duration, ceiling=self.allowed[1])


class BoundaryFlux(NamedTuple):
    """Truncated jumps, with what each may add to the error of an answer."""

    #: The states that they leave: counts by (species, jump), and environments.
    counts: np.ndarray
    environments: np.ndarray
    bounds: np.ndarray
    #: How far ln p has fallen there from its peak, and the counts at that peak.
    fallen: np.ndarray
    peak: np.ndarray

    @classmethod
    def through(
        cls, space: StateSpace, exits: Exits, bounds: np.ndarray, weights: np.ndarray
    ) -> "BoundaryFlux":
        """That through `exits`, from a law or from times spent, given as `weights`."""
        top, states = int(np.argmax(weights)), exits.states
        fallen = -np.log(np.maximum(weights[states] / weights[top], TINY))
        return cls(
            space.counts(states), space.environment(states), bounds, fallen, space.counts(top)
        )


# The projection and its growth --------------------------------------------------------------------

#: Poisson standard deviations of margin in a first guess, for one axis, two, three, and more. On
#: many axes the corners of a box are most of it, and growth finds a better shape.
_MARGIN_SIGMAS = (10.0, 6.5, 4.0, 1.0)
#: Conserved totals that allow fewer cells than these, on one axis or on more, are covered whole.
_WHOLE_LINE, _WHOLE_GRID = 1e6, 1e5
#: Bytes that a space holds for each jump (a rate and a target), and a grid for each cell.
_JUMP_BYTES, _CELL_BYTES = 12, 20
#: The distance at which ln p has fallen by L grows as L to this power: ½ in a Gaussian tail, and 1
#: in an exponential one. Overshooting a little costs less than another round.
_TAIL_POWER = 0.75
#: Growth aims this far below the tolerance, since a near miss costs a whole round.
_HEADROOM = 0.03
#: A new box also spreads sideways, by this share of what it would add to the whole width.
_SIDEWAYS = 0.12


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
        process, stoichiometry, allowed, origin, _ = problem
        low, high = seeds.min(axis=0), seeds.max(axis=0)
        basis = conservation.ONE_SPECIES if len(origin) == 1 else _basis(problem, high)
        axes = len(basis.free)
        sigmas = sigmas or _MARGIN_SIGMAS[min(axes, len(_MARGIN_SIGMAS)) - 1]
        jump = longest_jumps(stoichiometry)
        low = 0 * low if from_zero else low - _margin(low, jump, sigmas)
        high = high + _margin(high, jump, sigmas)
        if axes < len(origin):
            most = np.minimum(conservation.ceilings(basis.laws, origin), allowed[1])
            whole = np.prod(most[basis.free] + 1.0) < (_WHOLE_LINE if axes == 1 else _WHOLE_GRID)
            low, high = (0 * low, most) if whole else (low, np.minimum(high, most))
        low, high = np.clip([low, high], *allowed).astype(np.int64)[:, basis.free]
        shape = (high - low + 1).tolist()
        require_room(process, math.prod(shape))
        return cls(problem, basis, low, np.ones(shape, bool))

    def space(self, time: float = 0.0, *, valid_only: bool = True) -> StateSpace:
        """Its states and their jumps, with the rates as they are at `time`."""
        (process, stoichiometry, allowed, _, _), axes = self.problem, self.basis.free
        require_room(process, int(np.count_nonzero(self.mask)))
        cells, points = self._points()
        index = np.full(self.mask.size, -1, np.int32)
        index[cells] = np.arange(len(cells))
        strides = np.array(self.mask.strides) // self.mask.itemsize
        grid = allowed.copy()
        grid[:, axes] = self.corner, self.corner + self.mask.shape - 1
        shifts = stoichiometry[..., axes] @ strides
        targets = np.empty((len(cells) * len(shifts), shifts.shape[1]), np.int32)
        jumps = stoichiometry, shifts, process.targets
        _connect(points, cells, index, *jumps, allowed, grid, targets)
        rates, valid = process.propensities(points, time)
        if stoichiometry is not process.stoichiometry:  # some channels may now change nothing
            rates *= stoichiometry.any(axis=2) | process.switches
        states, rates = np.arange(len(targets)), rates.reshape(targets.shape)
        space = StateSpace(process, stoichiometry, axes, points, states, rates, targets)
        return space.keep(valid.ravel()) if valid_only else space

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells of the mask at which every species has an allowed count, and those counts."""
        cells, origin = np.flatnonzero(self.mask), self.problem.origin
        if len(origin) == 1:
            return cells, (cells + self.corner[0])[None]
        offsets = np.array(np.unravel_index(cells, self.mask.shape))
        offsets += (self.corner - origin[self.basis.free])[:, None]
        exact = origin[:, None] + self.basis.slopes @ offsets
        points = np.round(exact).astype(np.int64)
        low, high = self.problem.allowed[..., None]
        kept = ((low <= points) & (points <= high) & (abs(exact - points) < WHOLE)).all(axis=0)
        return cells[kept], np.ascontiguousarray(points[:, kept])

    def grown(self, fluxes: list[BoundaryFlux], tolerance: float) -> "Projection":
        """A larger projection, on which the error bound should fall below `tolerance`."""
        # If each jump is held to an equal share, their sum is within the tolerance.
        share = _HEADROOM * tolerance / sum(len(flux.bounds) for flux in fluxes)
        boxes = [self._boxes_around(flux, share) for flux in fluxes]
        return self.with_boxes(*np.concatenate(boxes, axis=2))

    def with_boxes(self, low: np.ndarray, high: np.ndarray, *, keep: bool = True) -> "Projection":
        """The boxes with these ends by (axis, box), and with `keep` the present states too."""
        corner = np.minimum(self.corner, low.min(axis=1))
        shape = (np.maximum(self.corner + self.mask.shape, high.max(axis=1) + 1) - corner).tolist()
        size = float(_CELL_BYTES * math.prod(shape))
        require("memory", size, "The master equation's grid takes too many bytes", TOO_LARGE)
        mask = _paint(shape, low - corner[:, None], high - corner[:, None])
        first = self.corner - corner
        mask[tuple(map(slice, first, first + self.mask.shape))] |= self.mask & keep
        return replace(self, corner=corner, mask=mask)

    def _boxes_around(self, flux: BoundaryFlux, share: float) -> np.ndarray:
        """The lowest and highest counts, by (axis, box), around each jump above its `share`."""
        axes, matters = self.basis.free, flux.bounds > share
        counts = flux.counts[axes][:, matters]
        to_fall = np.log(flux.bounds[matters]) - math.log(share)
        stretch = (1 + to_fall / np.maximum(flux.fallen[matters], 1)) ** _TAIL_POWER - 1
        width = np.array(self.mask.shape)[:, None]
        outwards = stretch * (counts - flux.peak[axes, None])
        sideways = stretch * _SIDEWAYS * width
        # Growing each width by 1/axes multiplies the states by about e, whatever the dimension.
        least = longest_jumps(self.problem.stoichiometry)[axes, None]
        most = np.maximum(width / len(axes), least)
        down, up = (np.clip(np.maximum(s * outwards, sideways), least, most) for s in (-1, 1))
        ends = np.array([np.floor(counts - down), np.ceil(counts + up)], np.int64)
        return np.clip(ends, *self.problem.allowed[:, axes, None])


def _basis(problem: FSPProblem, sizes: np.ndarray) -> conservation.Basis:
    """The axes: the smallest species that the conserved totals leave free, or all if those vary."""
    basis = conservation.basis(problem.stoichiometry, np.argsort(sizes, kind="stable"))
    units = np.eye(len(sizes), dtype=int)
    if problem.initial and (np.ptp(basis.laws @ problem.initial.counts, axis=1) > WHOLE).any():
        return conservation.basis(units)
    return basis if len(basis.free) else conservation.basis(units[:1])  # even if nothing changes


def _margin(counts: np.ndarray, jump: np.ndarray, sigmas: float) -> np.ndarray:
    """That many standard deviations of a Poisson law with bursts, allowing for its skew."""
    return sigmas * np.sqrt(counts * (jump + 1) / 2) + sigmas**2 / 6 * np.sqrt(jump) + jump


def require_room(process: Process, points: float) -> None:
    states = float(points) * process.environment_count
    require("states", states, "The master equation has too many states", TOO_LARGE)
    size = states * _JUMP_BYTES * process.targets.shape[1]
    require("memory", size, "The master equation's rates take too many bytes", TOO_LARGE)


def _paint(shape: list[int], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A mask of the cells in any of the boxes. Marks at their corners, summed, count the boxes."""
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
    index: np.ndarray,
    stoichiometry: np.ndarray,
    shifts: np.ndarray,
    next_environment: np.ndarray,
    allowed: np.ndarray,
    grid: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Fill in the `targets`. `index` has the point in each cell; `shifts` are jumps in cells."""
    environments, channels = shifts.shape
    for environment in range(environments):
        for channel in range(channels):
            column = targets[environment::environments, channel]
            shift, after = shifts[environment, channel], next_environment[environment, channel]
            for point in range(len(cells)):
                landing = index[min(max(cells[point] + shift, 0), len(index) - 1)]
                column[point] = landing * environments + after if landing >= 0 else TRUNCATED
            for species in range(len(points)):  # mend the jumps that left the grid
                change = stoichiometry[environment, channel, species]
                low, high = grid[0, species] - change, grid[1, species] - change
                for point in range(len(cells) if change else 0):
                    count = points[species, point]
                    if count < low or count > high or column[point] == TRUNCATED:
                        is_allowed = allowed[0, species] <= count + change <= allowed[1, species]
                        if column[point] != OUTSIDE:
                            column[point] = TRUNCATED if is_allowed else OUTSIDE
