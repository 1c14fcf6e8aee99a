"""Finite state projection (FSP): solve on finitely many states, bound the error, grow, and repeat.

A *projection* is a finite set of counts. The truncated master equation differs from the true one
only in the jumps that would cross its boundary. So a solver returns its answer with the *boundary
flux*: for each such jump, a bound on what leaving it out can do to the answer.
`solve_by_projection` accepts an answer only if their sum is within a tolerance, and that sum is
reported as `cutoff_mass`. The first projection is a guess, but a poor one costs only more rounds.

A projection is a mask on a grid, with one axis for each species that the conserved totals leave
free. The rule for its growth is our own. It gains a small box around each jump whose bound
matters, which is larger the further the probability still has to fall there. So a few rounds
suffice, and it takes the shape of the law.

- `state_space` is the process on the states of one projection, with its closed classes.
- `steady_state`, `periodic`, `transient` and `first_passage` each solve one kind of problem there,
  and say why their bound holds.
- `coarse_grid` guesses which states several species will need.

References
----------
Munsky and Khammash (2006), Journal of Chemical Physics 124, 044104.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from switchlib._analysis import conservation
from switchlib._analysis.drift import Survey
from switchlib._analysis.rate_equations import FOREVER, RoughRun, follow, unbounded, uncountable
from switchlib._common import MAX_COUNT, TINY, WHOLE
from switchlib._common.checks import TooLargeError, limits, require
from switchlib._common.computing import entry_point
from switchlib._common.markov import reachable
from switchlib.distribution._initial import InitialLaw
from switchlib.master._fsp.state_space import OUTSIDE, TOO_LARGE, TRUNCATED, Exits, StateSpace
from switchlib.model._arguments import count_bounds
from switchlib.model._process import Process, longest_jumps

Answer = TypeVar("Answer")

#: One species with fewer states than this is cheap enough to follow far into its tails.
SMALL_LINE = 20_000
#: Rows of (states, error bound allowed below that many), for one axis, two, and more. A small space
#: follows the tails a long way, so that they keep their relative accuracy. On several axes the
#: bound is thousands of times the true error, and depth is dear.
_TOLERANCES = (
    ((SMALL_LINE, 1e-200), (np.inf, 1e-16)),
    ((8_000, 1e-40), (100_000, 1e-9), (np.inf, 1e-7)),
    ((3_000, 1e-40), (100_000, 1e-9), (np.inf, 1e-7)),
)
#: A bound above this says that the projection has not yet found where the probability goes.
_LOST = 0.03
#: On several axes, a bound that twice falls by less than this factor is falling as a power of the
#: size. Once the space has this share of the states allowed, that is not worth following.
_SLOW_FALL, _LARGE_SHARE = 5, 0.005
#: The same for a bound that has not begun to fall, which may be only a very poor first guess.
_LARGE_SHARE_IF_LOST = 0.025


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


class TruncatedSolution(NamedTuple, Generic[Answer]):
    """An answer on one state space."""

    answer: Answer
    fluxes: list[BoundaryFlux]
    #: What the error is compared with, where that is not 1: the size of a small answer, say.
    scale: float = 1.0
    #: An error that will do, even if it is above the usual tolerance.
    acceptable: float = 0.0

    @property
    def error_bound(self) -> float:
        return float(sum(flux.bounds.sum() for flux in self.fluxes))


class FSPResult(NamedTuple, Generic[Answer]):
    """An answer whose truncation error is within the tolerance, and the states that it needed."""

    answer: Answer
    error_bound: float
    projection: "Projection"
    space: StateSpace


def solve_by_projection(
    projection: "Projection", solve: Callable[[StateSpace, Any], TruncatedSolution[Answer]]
) -> FSPResult[Answer]:
    """Grow `projection` until the error bound of ``solve(space, start)`` is small enough.

    Where the problem has a start, the space holds only what can be reached from it, and `start`
    is its law. Otherwise that is None.
    """
    space, bounds = projection.space(), []
    while True:
        space, start = _from_the_start(projection.problem, space)
        solution = solve(space, start)
        tolerance = max(_usual_tolerance(space), solution.acceptable) * solution.scale + TINY
        if solution.error_bound <= tolerance:
            return FSPResult(solution.answer, solution.error_bound, projection, space)
        bounds.append(solution.error_bound / (solution.scale or 1))
        try:
            _require_falling(space, bounds)
            projection = projection.grown(solution.fluxes, tolerance)
            space = projection.space()
        except TooLargeError as error:
            raise TooLargeError(
                f"With {len(space):.3g} states the truncation still matters, by up to "
                f"{min(solution.error_bound, 1):.2g}: the law is wide, has a slow tail, or does "
                f"not exist. {error}"
            ) from None


def _usual_tolerance(space: StateSpace) -> float:
    rows = _TOLERANCES[min(len(space.axes), len(_TOLERANCES)) - 1]
    return next(tolerance for states, tolerance in rows if len(space) < states)


def _require_falling(space: StateSpace, bounds: list[float]) -> None:
    """Refuse a large space on which the error bound has all but stopped falling."""
    share = _LARGE_SHARE if bounds[-1] < _LOST else _LARGE_SHARE_IF_LOST
    is_large = len(space.axes) > 1 and len(space) > share * limits.states
    if is_large and len(bounds) > 2 and min(bounds[-1], 1) > min(bounds[-3], 1) / _SLOW_FALL**2:
        raise TooLargeError(
            f"Bound it with within= or a threshold. {TOO_LARGE} To go on regardless, raise "
            "sw.limits.states."
        )


def _from_the_start(problem: FSPProblem, space: StateSpace) -> tuple[StateSpace, np.ndarray | None]:
    """The states that the process can reach, and the law of its start if it has one."""
    process = problem.process
    if problem.initial is not None:
        start = space.place(problem.initial)
        reached = reachable(space.graph, np.flatnonzero(start))
        return space.keep(reached), start[reached]
    if not len(space):
        raise process.bad_propensity(problem.allowed[0], 0)
    if len(process.species) > 1 or len(space) == space.points.size * process.environment_count:
        return space, None
    # For one species, valid states beyond a stretch of impossible rates are not the process's.
    gaps = np.flatnonzero(np.diff(space.counts()[0]) > 1)
    return space.keep(reachable(space.graph, np.arange(gaps[0] + 1))) if gaps.size else space, None


def tail_bounds(space: StateSpace, law: np.ndarray) -> np.ndarray:
    """The probability beyond each truncated jump, if the tail went on as long again at its height.

    The height counts every environment, since the one that makes the jump may be a fleeting one.
    """
    environments, leaving = space.process.environment_count, space.exits(TRUNCATED).states
    first = space.states[leaving] // environments * environments
    low, high = np.searchsorted(space.states, [first, first + environments])
    alike = low[:, None] + np.arange(environments)
    height = (law[np.minimum(alike, len(law) - 1)] * (alike < high[:, None])).sum(axis=1)
    return height * (1 + space.counts(leaving).max(axis=0))


def refuse_escape(space: StateSpace, drift: Survey, *, from_anywhere: bool = False) -> None:
    """Refuse one species that drifts upward for ever, unless a vanishing rate bars the way."""
    if not drift.escapes.any():
        return
    process, leaving = space.process, space.exits(TRUNCATED).states
    if from_anywhere:
        counts = space.counts()[0]
        lowest = np.flatnonzero(counts <= counts[0] + process.network.max_reactants)
        leaving = leaving[reachable(space.graph, lowest)[leaving]]
    if drift.escapes[space.environment(leaving)].any():
        raise uncountable(process, np.array([MAX_COUNT]))


def refuse_runaway(problem: FSPProblem, solution: TruncatedSolution) -> None:
    """Refuse several species that flow off to infinity from where most probability is lost."""
    for flux in solution.fluxes:
        if flux.bounds.sum() < _LOST:
            continue
        # Besides the worst jump, try the worst at which each species is extinct.
        merits = flux.bounds * np.vstack([flux.bounds > 0, flux.counts == 0])
        for worst in set(np.argmax(merits, axis=1)[merits.any(axis=1)].tolist()):
            run = problem.rough_run(flux.counts[:, worst], flux.environments[worst])
            if np.isinf(run.final).any() and (run.counts >= problem.allowed[0]).all():
                raise unbounded(problem.process.species[int(np.argmax(run.final))])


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
