"""Flow."""

import math
import warnings
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from switchlib._analysis.conservation import basis, ceilings
from switchlib._analysis.rate_equations import RUNAWAY_FACTOR, lsoda_steps, unbounded
from switchlib._numerics.constants import LAST_DIGITS
from switchlib.model._network import ALMOST_ZERO, TRACE
from switchlib.model._process import Process
from switchlib.pdmp._paths.ensemble import (
    FLOW_TOLERANCE,
)
from switchlib.pdmp._steady.newton import (
    Linearisation,
    active_channels,
    gradients_at,
    stoichiometry_in,
)

#: The stiff integrator's steps: about fifty turns of a spiral, in half a second.
MAX_STIFF_STEPS = 8000
#: The test for a root costs as much as this many steps.
_STEPS_PER_TEST = 25
#: A root is close by if each species is within this share of itself, or of its peak.
_CLOSE, _CLOSE_TO_PEAK = 1e-6, 1e-10
#: Two paths have reached the same root if they end this close, relative to its size.
_SAME_STEADY_STATE = 1e-7
#: A species that can die out gets this share of the largest flux as immigration. Otherwise the
#: trough between two epidemics could underflow, and the second would never come.
_IMMIGRATION = 1e-40
#: For any other species, an error below this share of the largest start does not matter.
_ABSOLUTE_ERROR = 1e-20
#: The integrator stops at this amount, before a rate can overflow, and at this time.
_MAX_AMOUNT, _MAX_FLOW_TIME = 1e40, 1e90
#: A species that is this share of the largest one below zero is not there by an error.
_OVERDRAWN = 1e-3
#: Newton's method doubles the digits in each pass, unless a species is on its way to zero.
_NEWTON_PASSES, _FAR_PASSES, _CONVERGED = 3, 30, 1e-3
#: The sizes at which a spiral must shrink, as shares of its present size. Below, it is near linear.
_LADDER = 0.75 ** np.arange(10)
#: A turn shrinks if it loses this share of its diameter, which is well above the integrator's
#: error.
_SHRINKING = 1e-6
#: Two and a half large turns take no longer than this many small ones.
_SMALL_TURNS = 100


class Arrival(NamedTuple):
    """The root that a flow reaches, when it gets there, and whether the root is isolated."""

    x: np.ndarray
    time: float
    isolated: bool


def same_point(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(
        (abs(first - second) <= _SAME_STEADY_STATE * first + LAST_DIGITS * first.max()).all()
    )


class Flow:
    """The flow of one environment from one start."""

    def __init__(self, process: Process, start: np.ndarray, environment: int) -> None:
        self.process, self.start, self.environment = process, start, environment
        self.active = active_channels(process, start, [environment])
        self.stoichiometry = stoichiometry_in(process, environment) * self.active
        self._terms = [(np.flatnonzero(row), row[row != 0]) for row in self.stoichiometry]
        self._peak, self_made = start, self._self_made()
        self._inflow = (
            _IMMIGRATION * self_made * (abs(self.stoichiometry) @ self.rates(start)).max()
        )
        self._atol = (start.max() or 1) * np.where(self_made, _IMMIGRATION, _ABSOLUTE_ERROR)

    def rates(self, x: np.ndarray) -> np.ndarray:
        rates = self.process.rates(np.maximum(x, ALMOST_ZERO), self.environment)
        return np.where(self.active[0] & np.isfinite(rates), rates, 0)

    def drift(self, x: np.ndarray) -> np.ndarray:
        """The sums are exact, so that rounding in a fast flux cannot leak into a slow total."""
        rates = self.rates(x)
        return np.array(
            [math.fsum(rates[places] * stoichiometry) for places, stoichiometry in self._terms]
        )

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.stoichiometry @ gradients_at(self.process, x, self.environment)

    def linearised(self, x: np.ndarray) -> Linearisation:
        return Linearisation(self.process, x, [self.environment], self.active)

    def leads_to(self, x: np.ndarray) -> bool:
        if not self._is_near_root(x):  # which is far cheaper to find out
            return False
        arrival = self.steady_state()
        return arrival is not None and same_point(arrival.x, x)

    def steady_state(self) -> Arrival | None:
        """Follow the flow to a stable root. Raises an error on a bad rate or runaway growth."""
        points = []
        for time, x in self._checkpoints():
            points.append(x)
            self._peak = np.maximum(self._peak, x)
            if not self._is_near_root(x):
                continue
            root = self._polish(x)
            if (local := self.linearised(root)).is_stable:
                return Arrival(root, time, local.is_isolated)
            if ((root > 0) == (x > 0)).all():  # an unstable point, and no species waits to invade
                return None
        if x.max() == self._peak.max() > RUNAWAY_FACTOR * max(self.start.max(), 1):
            largest, laws = int(np.argmax(x)), basis(self.stoichiometry.T).laws
            if ceilings(laws, self.start)[largest] < np.inf:  # only our own immigration has grown
                return None
            raise unbounded(self.process.species[largest])
        return self._centre_of_spiral(np.array(points[len(points) // 2 :]), time)

    def root_near(self, x: np.ndarray) -> np.ndarray | None:
        """The root that Newton's method finds from a point that may be far from it."""
        for _ in range(_FAR_PASSES):
            if self._is_near_root(x):
                return self._polish(x)
            if (step := self.linearised(x).newton_step()) is None:
                break
            falling = step < -x / 2  # a shorter step in the same direction keeps the totals
            x = x + step * (x[falling] / -step[falling] / 2).min(initial=1)
        return None

    def _equations(self) -> dict[str, object]:
        """The arguments that SciPy's integrators take for this flow."""
        return {
            "fun": lambda _, x: self.drift(x) + self._inflow,
            "jac": lambda _, x: self.jacobian(x),
            "rtol": FLOW_TOLERANCE,
            "atol": self._atol,
        }

    def _checkpoints(self) -> Iterator[tuple[float, np.ndarray]]:
        """The time and the point after every few steps, for as long as the integrator goes on."""
        yield 0.0, self.start
        steps = islice(
            lsoda_steps(self.start, _MAX_FLOW_TIME, **self._equations()), MAX_STIFF_STEPS
        )
        steps_in_range = takewhile(lambda step: self._in_range(step[1]), steps)
        while batch := list(islice(steps_in_range, _STEPS_PER_TEST)):
            times, path = zip(*batch, strict=True)
            visited = np.maximum(np.transpose(path), ALMOST_ZERO)
            self.process.require_valid_rates(visited, self.environment)
            yield times[-1], np.maximum(path[-1], 0)

    def _in_range(self, x: np.ndarray) -> bool:
        """Only a step can stop a species that runs out at a steady pace, and paths follow those."""
        has_run_out = x.min() < -_OVERDRAWN * max(self._peak.max(), x.max())
        return abs(x).max() < _MAX_AMOUNT and not has_run_out

    def _centre_of_spiral(self, points: np.ndarray, time: float) -> Arrival | None:
        """The stable root about which the latest `points` turn, if they close in on it."""
        root = self.root_near(points.mean(axis=0))
        if root is None or not ((local := self.linearised(root)).is_stable and local.is_isolated):
            return None
        turning = local.eigenvalues[local.eigenvalues.imag > 0]
        if not len(turning):
            return None
        longest = _SMALL_TURNS * 2 * np.pi / turning[np.argmax(turning.real)].imag
        rungs = (root + share * (points[-1] - root) for share in _LADDER)
        shrinks = all(self._turn_shrinks(start, root, longest) for start in rungs)
        return Arrival(root, time, isolated=True) if shrinks else None

    def _turn_shrinks(self, start: np.ndarray, root: np.ndarray, longest: float) -> bool:
        """Whether the path from `start` crosses a plane through `root` ever closer together."""
        from scipy.integrate import solve_ivp

        unit = np.where(root > 0, root, np.inf)
        species = np.argmax(abs(start - root) / unit)

        def crossing(_: float, x: np.ndarray) -> float:
            return x[species] - root[species]

        crossing.terminal = 5  # type: ignore[attr-defined]
        with warnings.catch_warnings(action="ignore"):
            [crossings] = solve_ivp(
                t_span=(0, longest),
                y0=start,
                method="LSODA",
                events=crossing,
                **self._equations(),
            ).y_events
        if len(crossings) < 5:
            return False
        # The first half turn lets faster modes die away. The others give a diameter, and the next.
        _, before, _, after = np.linalg.norm(np.diff(crossings, axis=0) / unit, axis=1)
        return bool(after < (1 - _SHRINKING) * before)

    def _self_made(self) -> np.ndarray:
        """The species that are made, but not from the empty state. They may regrow from a trace."""
        from_nothing = active_channels(self.process, 0 * self.start, [self.environment])[0]
        made = self.stoichiometry > 0
        return made.any(axis=1) & ~made[:, from_nothing].any(axis=1)

    def _is_near_root(self, x: np.ndarray) -> bool:
        step = self.linearised(x).newton_step()
        close = _CLOSE * x + _CLOSE_TO_PEAK * self._peak + LAST_DIGITS * x.max() + TRACE
        return step is not None and bool((abs(step) <= close).all())

    def _polish(self, x: np.ndarray) -> np.ndarray:
        """The root close to `x`, with exact zeros for the species that have died out."""
        step = np.zeros(len(x))
        for _ in range(_NEWTON_PASSES):
            if (found := self.linearised(x).newton_step()) is None:
                break
            x, step = np.maximum(x + found, 0), found
        return np.where((abs(step) > _CONVERGED * x) | (x < TRACE), 0, x)
