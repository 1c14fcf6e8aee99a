"""The phase line of one species: its fixed points, and the modes that the PDMP never leaves.

The fixed points of all environments *cut* the half-line into *stretches*, on each of which no drift
changes sign. A run of stretches that the flow can cross in both directions, and can leave in
neither, is a mode: the paper's trapping interval. In its linear model there is one,

              0             φ₀*                 φ₁*
    v₀        |   → → → →    •    ← ← ← ← ← ←    |    ← ← ← ←
    v₁        |   → → → →    |    → → → → → →    •    ← ← ← ←
                             └──── the mode ─────┘

A point can be a mode too, if a closed class of environments (a set that switching never leaves) is
at rest there, and if it attracts on average. Only signs are compared, so the speed of the flow
cannot mislead.

`_PhaseLine` finds the modes, and `choose_mode` picks the one that a caller's arguments mean.
`_density` then gives the stationary law on it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from switchlib._analysis.drift import (
    GRID,
    averaged_coefficients,
    between_environments,
    coefficients_in,
    roots,
    signs_at,
    switching_rates,
    switching_rates_at,
)
from switchlib._analysis.rate_equations import RUNAWAY_FACTOR
from switchlib._numerics.constants import ALMOST_ZERO
from switchlib._numerics.markov import (
    class_occupancy,
    closed_classes,
    communicating_classes,
    reachable,
)
from switchlib.model import Model
from switchlib.model._arguments import Request, Within, read_request
from switchlib.model._environments import environment_index
from switchlib.model._network import DRIFT
from switchlib.model._process import Process

#: The advice that ends a refusal where the theory does not apply.
WHAT_WORKS = "sw.master.stationary and sw.ssa.stationary do not need the theory."
#: The advice where the law depends on the start.
CHOOSE = "Give a start with x0=, or choose a mode with within=."

#: Fixed points closer than this, relative to their size, are one.
SAME_ROOT = 1e-11
#: Whether a point attracts is judged this share of the way to the middle of the next stretch.
_BESIDE = 1e-5
#: Nearer by that share again, a flow that keeps this share of its speed arrives in a finite time.
_ARRIVES = 10 * _BESIDE
#: Where to look for a switch that is possible at all: a dozen points in each decade.
_COARSE_GRID = GRID[None, ::8]
#: The lower side of a point, as the sign of a displacement from it.
_BELOW = -1
#: Its upper side.
_ABOVE = 1


class FixedPoint(NamedTuple):
    """A zero of the drift in one environment. It is stable if it attracts from both sides."""

    phi: float
    stable: bool


class _ByEnvironment(dict[str | int, list[FixedPoint]]):
    """Lists under the names of the environments, which an index finds too."""

    def __missing__(self, environment: str | int) -> list[FixedPoint]:
        names = tuple(map(str, self))
        return list(self.values())[environment_index(names, environment)]


@dataclass(frozen=True)
class Mode:
    """An interval or point that the PDMP never leaves, and the environments that it visits."""

    low: float
    high: float
    environments: tuple[int, ...]

    @property
    def is_point(self) -> bool:
        return self.low == self.high

    @property
    def has_closed_form(self) -> bool:
        return self.is_point or len(self.environments) == 2

    def __str__(self) -> str:
        return f"({self.low:.6g}, {self.high:.6g})"


def fixed_points(model: Model) -> dict[str | int, list[FixedPoint]]:
    """The solutions of v_σ(φ) = 0 in each environment, for one species.

    Concentrations from 1e-18 to 1e18 are searched. See the chapter "The stationary PDMP".

    Parameters
    ----------
    model
        A `Model` of one species, with constant rates.

    Returns
    -------
    dict
        A list of `FixedPoint` in ascending order, under each environment's name. An index serves
        in place of a name; a constant environment is 0.

    Raises
    ------
    ValueError
        If the model has several species, or rates that depend on the time.

    Examples
    --------
    >>> import switchlib as sw
    >>> points = sw.pdmp.fixed_points(sw.paper.multistable())
    >>> [(round(phi, 3), stable) for phi, stable in points["G0"]]
    [(0.194, True), (0.894, False), (1.587, True)]
    """
    process = scalar_process(model, "fixed_points")
    result = _ByEnvironment()
    names: tuple[str | int, ...] = process.environments or (0,)
    for environment, name in enumerate(names):
        coefficients = partial(process.coefficients, environment=environment)
        found = roots(coefficients)
        signs = signs_at(coefficients, _points_between(found))
        result[name] = []
        for i, phi in enumerate(found):
            attracts_below = phi == 0 or signs[i] > 0
            attracts_above = signs[i + 1] < 0
            result[name].append(FixedPoint(phi, stable=bool(attracts_below and attracts_above)))
    return result


def modes(model: Model) -> list[tuple[float, float]]:
    """The smallest intervals that trap the PDMP of one species.

    See the chapter "More than one mode".

    Parameters
    ----------
    model
        A `Model` of one species, with constant rates.

    Returns
    -------
    list
        Pairs ``(low, high)`` in ascending order. A mode is a single point, ``low == high``, where
        the environments share an attracting fixed point or switching stops.

    Raises
    ------
    ValueError
        If the model has several species, or rates that depend on the time.

    Examples
    --------
    >>> import switchlib as sw
    >>> [(round(low, 2), round(high, 2)) for low, high in sw.pdmp.modes(sw.paper.multistable())]
    [(0.19, 0.39), (1.59, 1.68)]
    """
    line = _PhaseLine(scalar_process(model, "modes"))
    return sorted({(mode.low, mode.high) for mode in line.modes if mode.high < math.inf})


def scalar_process(model: Model, what: str) -> Process:
    """The process of a model for `what`, which needs one species and no rate in t."""
    process = Process(model)
    process.require_one_species(what)
    process.require_constant(
        what, "sw.pdmp.simulate follows such rates, and the stationary functions take period=."
    )
    return process


def closed_form_mode(model: Model, within: Within | None, what: str) -> Mode:
    """The mode for a function `what` that exists only in closed form."""
    scalar_process(model, what)
    mode = choose_mode(read_request(model, within))
    if not mode.has_closed_form:
        raise ValueError(
            f"{what} needs two environments; the stationary functions take any number."
        )
    return mode


def mode_for(request: Request, *, bounded: bool) -> Mode | None:
    """The mode, which is known in advance only for one species whose rates do not depend on t."""
    if len(request.process.species) > 1 or request.process.time_dependent:
        return None
    return choose_mode(request, bounded=bounded)


def occupancy_at_point(process: Process, mode: Mode) -> np.ndarray:
    """The occupancy of the environments on a mode that is a single point."""
    x = np.array([[mode.low or ALMOST_ZERO]])
    for environment in mode.environments:
        process.require_valid_rates(x, environment)
    return class_occupancy(switching_rates_at(process, mode.low), mode.environments)


def choose_mode(request: Request, *, bounded: bool = True) -> Mode:
    """The one mode that the arguments leave. If `bounded`, it must be a trapping interval."""
    line = _PhaseLine(request.process)
    found = [mode for mode in line.modes if request.allows([mode.low, mode.high])]
    if request.x0 is not None:
        reached = line.reached_from(request.x0[0], request.environment0)
        found = [mode for mode in found if mode in reached]
    if len(found) != 1:
        raise _no_single_mode(request, line, found)
    [mode] = found
    if bounded and mode.high == math.inf:
        raise ValueError(
            f"There is no trapping interval: above {mode.low:.6g} the flow can grow without "
            f"bound. If a stationary law exists, method='paths' can sample it. {WHAT_WORKS}"
        )
    return mode


def _no_single_mode(request: Request, line: "_PhaseLine", found: list[Mode]) -> ValueError:
    """The refusal where the arguments leave no mode, or several."""
    if not line.modes:
        return ValueError(f"The flow has no trapping interval and no stable point. {WHAT_WORKS}")
    listed = ", ".join(map(str, found or line.modes))
    if not found:
        if request.x0 is None:
            place = f"within={request.within} holds"
        else:
            place = f"x0={request.x0[0]:g} leads to"
        return ValueError(f"{place} no whole mode. The modes are: {listed}.")
    highest = found[-1]
    if highest.high == math.inf:
        return ValueError(
            f"There is no stationary law: above {highest.low:.6g} the flow can grow without "
            f"bound. Choose one of the modes with within=(low, high): {listed}."
        )
    message = (
        f"There is no unique stationary law: the flow has several modes, {listed}. Choose one "
        "with within=(low, high), or use sw.master.stationary."
    )
    classes, _ = communicating_classes(line.possible)
    if classes != 1:
        message += " The environments do not all connect, so give x0 and environment0."
    return ValueError(message)


# The phase line -----------------------------------------------------------------------------------


class _Sink(NamedTuple):
    """A closed class of environments that rests at a cut, and attracts from one side of it."""

    cut: int
    members: tuple[int, ...]
    side: int


class _Directions(NamedTuple):
    """Where some environments, taken together, can carry φ."""

    up: np.ndarray  # for each stretch, whether one of them moves up there
    down: np.ndarray  # and whether one moves down
    wall: list[bool]  # for each cut, whether all of them rest there, so that none can cross it


class _PhaseLine:
    """The half-line, cut at every fixed point. Stretch i lies between cuts i and i + 1.

    Attributes
    ----------
    cuts, resting
        Zero and the fixed points, and for each the environments whose drift vanishes there.
    ends
        The cuts and then infinity, where the last stretch ends.
    middles, signs
        A point of each stretch, and the sign of the drift by (environment, stretch).
    possible
        By (source, target), positive where the environment can switch so at any concentration.
    modes
        In ascending order. One whose upper end is infinity may hold no stationary law.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        environments = range(process.environment_count)
        drifts = [partial(process.coefficients, environment=e) for e in environments]
        zeros = []
        for environment, drift in enumerate(drifts):
            zeros += [(root, environment) for root in roots(drift)]

        self.cuts = [0.0]
        self.resting: list[set[int]] = [set()]
        for root, environment in sorted(zeros):
            if root > self.cuts[-1] * (1 + SAME_ROOT):
                self.cuts.append(root)
                self.resting.append(set())
            self.resting[-1].add(environment)
        self.ends = [*self.cuts, math.inf]

        self.middles = _points_between(self.cuts)[1:]  # no stretch lies below the cut at zero
        self.signs = np.array([signs_at(drift, self.middles) for drift in drifts])
        # A drift that is zero everywhere has no roots to list, but it rests at every cut.
        motionless = np.flatnonzero(~self.signs.any(axis=1)).tolist()
        for resting in self.resting:
            resting.update(motionless)
        highest = switching_rates(process, _COARSE_GRID).max(axis=0)
        self.possible = between_environments(process, highest)
        self.modes = self._find_modes()

    def _find_modes(self) -> list[Mode]:
        sinks = []
        for cut, rates in enumerate(switching_rates(self.process, np.array([self.cuts]))):
            sinks += self._sinks_at(cut, rates)
        found = []
        for sink in sinks:
            phi = self.cuts[sink.cut]
            point = Mode(phi, phi, sink.members)
            if point not in found:  # as it is if it attracts from both sides
                found.append(point)
        for members in closed_classes(self.possible):
            own_sinks = [sink for sink in sinks if sink.members[0] in members]
            found += self._intervals(members, own_sinks)
        return sorted(found, key=lambda mode: mode.low)

    def _sinks_at(self, cut: int, rates: np.ndarray) -> list[_Sink]:
        """Environments that can stay at a cut for ever, with each side from which they attract."""
        resting = self.resting[cut]
        # Most cuts are ruled out by the `rates` of leaving the few environments that rest there.
        leads_to = (self.process.targets[e, rates[e] > 0] for e in resting)
        if not any(map(resting.issuperset, leads_to)):
            return []
        switching = between_environments(self.process, rates)
        neighbours = [(_ABOVE, self.middles[cut])]
        if cut > 0:
            neighbours.append((_BELOW, self.middles[cut - 1]))
        sinks = []
        for members in filter(resting.issuperset, closed_classes(switching)):
            for side, middle in neighbours:
                if self._attracts(cut, members, middle):
                    sinks.append(_Sink(cut, members, side))
        return sinks

    def _attracts(self, cut: int, members: tuple[int, ...], middle: float) -> bool:
        """Whether a class that rests at a cut draws φ in from the side of `middle`, on average."""
        phi = self.cuts[cut]
        offset = _BESIDE * (middle - phi)
        beside = phi + offset
        near = phi + _BESIDE * offset
        switching = self._switching_on_approach(members, phi, near, beside)
        is_reached = reachable(switching, members)
        for final in closed_classes(switching):
            if is_reached[final[0]] and self.resting[cut].issuperset(final):
                occupancy = class_occupancy(switching, final)
                drift = averaged_coefficients(self.process, final, occupancy, beside)[DRIFT]
                if offset * drift < 0:
                    return True
        return False

    def _switching_on_approach(
        self, members: tuple[int, ...], phi: float, near: float, beside: float
    ) -> np.ndarray:
        """The rates of switching in the long run, as the flow closes in on a cut at `phi`.

        A rate may jump there, as ``step(A)`` does at zero. A drift that falls in proportion to the
        distance never arrives, so the rate keeps the value that it has `near` the cut.
        """
        points = np.array([phi, near, beside])
        at_cut, at_near, at_beside = (switching_rates_at(self.process, x) for x in points)
        _, speed_near, speed_beside = abs(coefficients_in(self.process, members, points)[DRIFT].T)
        if (speed_near > _ARRIVES * speed_beside).any():
            return at_cut
        jumps = abs(at_near - at_cut) > abs(at_beside - at_near)
        return np.where(jumps, at_near, at_cut)

    def _directions(self, members: Sequence[int]) -> _Directions:
        signs = self.signs[list(members)]
        return _Directions(
            up=signs.max(axis=0) > 0,
            down=signs.min(axis=0) < 0,
            wall=[resting.issuperset(members) for resting in self.resting],
        )

    def _intervals(self, members: tuple[int, ...], sinks: list[_Sink]) -> list[Mode]:
        """The modes of one closed class that are not points. `sinks` are those of the class."""
        up, down, wall = self._directions(members)
        both_ways = up & down
        attracting = {(sink.cut, sink.side) for sink in sinks}
        infinity = len(self.cuts)  # its index in `ends`
        found = []
        low = 0  # the present run of stretches goes from cut `low` to cut `high`
        for high in range(1, infinity + 1):
            if not both_ways[high - 1]:
                low = high
                continue
            is_barrier = high == infinity or wall[high]
            if not is_barrier and both_ways[high]:
                continue  # the run goes on through the next stretch
            closed_below = low == 0 or wall[low] or not down[low - 1]
            closed_above = is_barrier or not up[high]
            # If one of its ends attracts, all the probability gathers on that point.
            drains = (low, _ABOVE) in attracting or (high, _BELOW) in attracting
            if closed_below and closed_above and not drains:
                found.append(Mode(self.ends[low], self.ends[high], members))
            low = high

        reaches_infinity = any(mode.high == math.inf for mode in found)
        if not reaches_infinity and self._escapes(members):
            found.append(Mode(self.cuts[-1], math.inf, members))
        return found

    def _escapes(self, members: tuple[int, ...]) -> bool:
        """Whether the flow runs off to infinity from beyond the last fixed point."""
        signs = self.signs[list(members), -1]
        if signs.max() <= 0:
            return False
        if signs.min() >= 0:
            return True
        # The environments disagree, so their average decides.
        far = RUNAWAY_FACTOR * self.middles[-1]
        occupancy = class_occupancy(switching_rates_at(self.process, far), members)
        return averaged_coefficients(self.process, members, occupancy, far)[DRIFT] > 0

    def reached_from(self, x: float, environment: int) -> list[Mode]:
        """The modes to which the flow can carry a start."""
        is_reached = reachable(self.possible, [environment])
        up, down, wall = self._directions(np.flatnonzero(is_reached).tolist())
        # Rounding must not decide to which side a start on an unstable point falls.
        start = next((cut for cut in self.cuts if abs(x - cut) <= SAME_ROOT * cut), x)

        # Go as far up as any of the environments leads, and then as far down.
        ends = self.ends
        highest = start
        for i in range(len(self.cuts)):
            if ends[i] <= highest < ends[i + 1] and up[i]:
                if highest == ends[i] and wall[i]:
                    break
                highest = ends[i + 1]
        lowest = start
        for i in reversed(range(len(self.cuts))):
            if ends[i] < lowest <= ends[i + 1] and down[i]:
                if lowest == ends[i + 1] and wall[i + 1]:
                    break
                lowest = ends[i]
        in_range = [mode for mode in self.modes if lowest <= mode.high and mode.low <= highest]
        return [mode for mode in in_range if is_reached[mode.environments[0]]]


def _points_between(points: list[float]) -> np.ndarray:
    """A concentration below, between and above all the sorted `points`."""
    beyond = 3 * max(points, default=0) or 2.0
    ends = np.array([0.0, *points, beyond])
    return (ends[1:] + ends[:-1]) / 2
