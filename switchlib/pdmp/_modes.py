"""The phase line of one species: its fixed points, and the modes that the PDMP never leaves.

The fixed points of all environments cut the half-line into stretches, on each of which no drift
changes sign. A run of stretches that the flow can cross in both directions, and can leave in
neither, is a mode: the paper's trapping interval. So is a point at which a closed class of
environments is at rest, if it attracts on average. Only signs are compared, so the speed of the
flow cannot mislead.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from switchlib._analysis.drift import (
    GRID,
    averaged_coefficients,
    roots,
    signs_at,
    switching_rates,
    switching_rates_at,
)
from switchlib._analysis.rate_equations import RUNAWAY_FACTOR
from switchlib._checks import environment_index
from switchlib._numerics.markov import (
    class_occupancy,
    closed_classes,
    communicating_classes,
    reachable,
)
from switchlib.model import Model
from switchlib.model._arguments import Request, Within, read_request
from switchlib.model._network import ALMOST_ZERO, DRIFT
from switchlib.model._process import Process

WHAT_WORKS = "sw.master.stationary and sw.ssa.stationary do not need the theory."
CHOOSE = "Give a start with x0=, or choose a mode with within=."

#: Fixed points closer than this, relative to their size, are one.
SAME_ROOT = 1e-11
#: Whether a point attracts is judged this share of the way to the middle of the next stretch.
_BESIDE = 1e-5
#: Where to look for a switch that is possible at all: a dozen points in each decade.
_COARSE_GRID = GRID[None, ::8]
_BELOW, _ABOVE = -1, 1  # the sides of a point


class FixedPoint(NamedTuple):
    """A zero of the drift in one environment. It is stable if it attracts from both sides."""

    phi: float
    stable: bool


class _ByEnvironment(dict[str | int, list[FixedPoint]]):
    def __missing__(self, environment: str | int) -> list[FixedPoint]:
        return list(self.values())[environment_index(tuple(map(str, self)), environment)]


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
    names: tuple[str | int, ...] = model.environments or (0,)
    for environment, name in enumerate(names):
        coefficients = partial(process.coefficients, environment=environment)
        found = roots(coefficients)
        signs = signs_at(coefficients, _points_between(found))
        result[name] = [
            FixedPoint(phi, bool((phi == 0 or signs[i] > 0) and signs[i + 1] < 0))
            for i, phi in enumerate(found)
        ]
    return result


def modes(model: Model) -> list[tuple[float, float]]:
    """The smallest intervals that trap the PDMP of one species.

    See the chapter "More than one mode".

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
    """The process of a model for `what`, which needs one species and constant rates."""
    process = Process(model)
    process.require_one_species(what)
    process.require_constant(
        what, "sw.pdmp.simulate follows such rates, and the stationary functions take period=."
    )
    return process


def _points_between(points: list[float]) -> np.ndarray:
    """A concentration below, between and above all the sorted `points`."""
    ends = np.array([0.0, *points, 3 * max(points, default=0) or 2.0])
    return (ends[1:] + ends[:-1]) / 2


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
    """The mode, which is known in advance only for one species with constant rates."""
    if len(request.process.species) > 1 or request.process.time_dependent:
        return None
    return choose_mode(request, bounded=bounded)


def occupancy_at_point(process: Process, mode: Mode) -> np.ndarray:
    """The occupancy of the environments on a mode that is a single point."""
    for environment in mode.environments:
        process.require_valid_rates(np.array([[mode.low or ALMOST_ZERO]]), environment)
    return class_occupancy(switching_rates_at(process, mode.low), mode.environments)


def choose_mode(request: Request, *, bounded: bool = True) -> Mode:
    """The one mode that the arguments leave. If `bounded`, it must be a trapping interval."""
    line, within, x0 = _PhaseLine(request.process), request.within, request.x0
    found = [mode for mode in line.modes if request.allows([mode.low, mode.high])]
    if x0 is not None:
        reached = line.reached_from(x0[0], request.environment0)
        found = [mode for mode in found if mode in reached]
    if len(found) == 1 and bounded and found[0].high == math.inf:
        raise ValueError(
            f"There is no trapping interval: above {found[0].low:.6g} the flow can grow without "
            f"bound. If a stationary law exists, method='paths' can sample it. {WHAT_WORKS}"
        )
    if len(found) == 1:
        return found[0]
    if not line.modes:
        raise ValueError(f"The flow has no trapping interval and no stable point. {WHAT_WORKS}")
    listed = ", ".join(map(str, found or line.modes))
    if not found:
        place = f"within={within} holds" if x0 is None else f"x0={x0[0]:g} leads to"
        raise ValueError(f"{place} no whole mode. The modes are: {listed}.")
    if found[-1].high == math.inf:
        raise ValueError(
            f"There is no stationary law: above {found[-1].low:.6g} the flow can grow without "
            f"bound. Choose one of the modes with within=(low, high): {listed}."
        )
    connect = communicating_classes(line.possible)[0] == 1
    apart = "" if connect else " The environments do not all connect, so give x0 and environment0."
    raise ValueError(
        f"There is no unique stationary law: the flow has several modes, {listed}. Choose one "
        f"with within=(low, high), or use sw.master.stationary.{apart}"
    )


class _PhaseLine:
    """The half-line, cut at every fixed point. Stretch i lies between cuts i and i + 1.

    Attributes
    ----------
    cuts, resting
        Zero and the fixed points, and for each the environments whose drift vanishes there.
    middles, signs
        A point of each stretch, and the sign of the drift by (environment, stretch).
    possible
        The highest rate of switching between each pair of environments, at any concentration.
    modes
        In ascending order.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        environments = range(process.environment_count)
        drifts = [partial(process.coefficients, environment=e) for e in environments]
        self.cuts, self.resting = [0.0], [set[int]()]
        for root, environment in sorted(
            (root, e) for e in environments for root in roots(drifts[e])
        ):
            if root > self.cuts[-1] * (1 + SAME_ROOT):
                self.cuts.append(root)
                self.resting.append(set())
            self.resting[-1].add(environment)
        self.middles = _points_between(self.cuts)[1:]
        self.signs = np.array([signs_at(drift, self.middles) for drift in drifts])
        motionless = np.flatnonzero(~self.signs.any(axis=1)).tolist()
        for resting in self.resting:
            resting.update(motionless)
        self.possible = switching_rates(process, _COARSE_GRID).max(axis=0)
        self.modes = self._find_modes(closed_classes(self.possible))

    def _find_modes(self, classes: list[tuple[int, ...]]) -> list[Mode]:
        sinks = [(cut, *sink) for cut in range(len(self.cuts)) for sink in self._sinks(cut)]
        points = dict.fromkeys((cut, members) for cut, members, _ in sinks)
        found = [Mode(self.cuts[cut], self.cuts[cut], members) for cut, members in points]
        for members in classes:
            draining = {(cut, side) for cut, held, side in sinks if held[0] in members}
            found += self._intervals(members, draining)
        return sorted(found, key=lambda mode: mode.low)

    def _sinks(self, cut: int) -> list[tuple[tuple[int, ...], int]]:
        """Environments that can stay at a cut for ever, with each side from which they attract."""
        if not self.resting[cut]:
            return []
        phi, found = self.cuts[cut], []
        switching = switching_rates_at(self.process, phi)
        for members in filter(self.resting[cut].issuperset, closed_classes(switching)):
            for side in (_BELOW, _ABOVE) if cut else (_ABOVE,):
                middle = self.middles[cut - 1 if side == _BELOW else cut]
                beside = phi + _BESIDE * (middle - phi)
                drift = averaged_coefficients(self.process, members, switching, beside)[DRIFT]
                if side * drift < 0:
                    found.append((members, side))
        return found

    def _walls(self, members: tuple[int, ...]) -> list[bool]:
        """For each cut, whether none of these environments can cross it."""
        return [resting.issuperset(members) for resting in self.resting]

    def _intervals(self, members: tuple[int, ...], draining: set[tuple[int, int]]) -> list[Mode]:
        """The modes of one closed class. `draining` holds the (cut, side) of its sinks."""
        signs, wall = self.signs[list(members)], self._walls(members)
        up, down = signs.max(axis=0) > 0, signs.min(axis=0) < 0
        both_ways, ends, last = up & down, [*self.cuts, math.inf], len(self.cuts) - 1
        found, first = [], 0
        for i in range(last + 1):
            if not both_ways[i]:
                first = i + 1
            elif i == last or wall[i + 1] or not both_ways[i + 1]:  # the run ends with stretch i
                closed_below = first == 0 or wall[first] or not down[first - 1]
                closed_above = i == last or wall[i + 1] or not up[i + 1]
                drains = (first, _ABOVE) in draining or (i + 1, _BELOW) in draining
                if closed_below and closed_above and not drains:
                    found.append(Mode(ends[first], ends[i + 1], members))
                first = i + 1
        if not (found and found[-1].high == math.inf) and self._escapes(members):
            found.append(Mode(ends[last], math.inf, members))
        return found

    def _escapes(self, members: tuple[int, ...]) -> bool:
        """Whether the flow runs off to infinity from beyond the last fixed point."""
        signs = self.signs[list(members), -1]
        if signs.max() <= 0 or signs.min() >= 0:
            return bool(signs.max() > 0)
        far = RUNAWAY_FACTOR * self.middles[-1]
        switching = switching_rates_at(self.process, far)
        return averaged_coefficients(self.process, members, switching, far)[DRIFT] > 0

    def reached_from(self, x: float, environment: int) -> list[Mode]:
        """The modes to which the flow can carry a start."""
        joined = reachable(self.possible, [environment])
        signs, wall = self.signs[joined], self._walls(tuple(np.flatnonzero(joined)))
        ends = [*self.cuts, math.inf]
        # Rounding must not decide to which side a start on an unstable point falls.
        left = right = next((cut for cut in self.cuts if abs(x - cut) <= SAME_ROOT * cut), x)
        for i in range(len(self.cuts)):
            held = right == ends[i] and wall[i]
            if ends[i] <= right < ends[i + 1] and (signs[:, i] > 0).any() and not held:
                right = ends[i + 1]
        for i in reversed(range(len(self.cuts))):
            if ends[i] < left <= ends[i + 1] and (signs[:, i] < 0).any():
                held = left == ends[i + 1] and wall[i + 1]
                left = left if held else ends[i]
        return [
            mode
            for mode in self.modes
            if left <= mode.high and mode.low <= right and joined[mode.environments[0]]
        ]
