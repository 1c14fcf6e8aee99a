"""The flow dφ/dt = v(φ) = S r(φ) of one environment, followed from one start to a root of v.

A stiff integrator runs until Newton's method says that a root is close by, much as in
pseudo-transient continuation. That test measures the distance to the root, not the speed, so a slow
drift cannot pass it. Newton's method then gives the root to rounding. On a line of fixed points, as
at the end of an epidemic, the path itself decides which point is reached. A few thousand steps
suffice however stiff the flow is.

A weakly damped spiral would need millions of turns. Its root is accepted if a Poincaré map
contracts at each of a ladder of sizes, from the present one downwards. That test is our own. Only a
pair of cycles that lies wholly between two rungs can be missed.
"""

import math
import warnings
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from switchlib._analysis.conservation import basis, ceilings
from switchlib._analysis.rate_equations import RUNAWAY_FACTOR, lsoda_steps, unbounded
from switchlib._numerics.constants import ALMOST_ZERO, LAST_DIGITS, TRACE
from switchlib.model._closed_sets import can_be_present
from switchlib.model._process import Process
from switchlib.pdmp._paths.ensemble import FLOW_TOLERANCE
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
#: A root is close by if each species is within this share of itself.
_CLOSE = 1e-6
#: A species that is dying out need only be within this share of its peak.
_CLOSE_TO_PEAK = 1e-10
#: Two paths have reached the same root if they end this close, relative to its size.
_SAME_STEADY_STATE = 1e-7
#: A species that can die out gets this share of the largest flux as immigration. Otherwise the
#: trough between two epidemics could underflow, and the second would never come.
_IMMIGRATION = 1e-40
#: For any other species, an error below this share of the largest start does not matter.
_ABSOLUTE_ERROR = 1e-20
#: The integrator stops at this amount, before a rate can overflow.
_MAX_AMOUNT = 1e40
#: It also stops at this time.
_MAX_TIME = 1e90
#: A species that is this share of the largest one below zero is not there by an error.
_OVERDRAWN = 1e-3
#: Passes of Newton's method from close to a root, where each doubles the digits.
_NEWTON_PASSES = 3
#: A species that the last of them still changes by this share is on its way to zero.
_CONVERGED = 1e-3
#: The most passes from a point that may be far from a root.
_FAR_PASSES = 30
#: The sizes at which a spiral must shrink, as shares of its present size. Below, it is near linear.
_LADDER = 0.75 ** np.arange(10)
#: A turn shrinks if it loses this share of its diameter, which is well above the integrator's
#: error.
_SHRINKING = 1e-6
#: A spiral is followed through this many crossings of a plane, which is two and a half turns.
_CROSSINGS = 5
#: Those turns, however large, take no longer than this many small ones.
_SMALL_TURNS = 100


class Arrival(NamedTuple):
    """The root that a flow reaches, when it gets there, and whether the root is isolated."""

    x: np.ndarray
    time: float
    isolated: bool


def same_point(first: np.ndarray, second: np.ndarray) -> bool:
    allowed = _SAME_STEADY_STATE * first + LAST_DIGITS * first.max()
    return bool((abs(first - second) <= allowed).all())


class Flow:
    """The flow of one environment from one start.

    Attributes
    ----------
    active
        Which channels can ever fire from the start, as one row.
    stoichiometry
        S by (species, channel), with zeros for the other channels.
    """

    def __init__(self, process: Process, start: np.ndarray, environment: int) -> None:
        self.process = process
        self.start = start
        self.environment = environment
        self.active = active_channels(process, start, [environment])
        self.stoichiometry = np.where(self.active, stoichiometry_in(process, environment), 0)
        # For each species, the channels that change it, and by how much.
        self._terms = [(np.flatnonzero(row), row[row != 0]) for row in self.stoichiometry]
        self._peak = start
        # Species that are made, but not from the empty state, may regrow from a trace.
        is_made = np.any(self.stoichiometry > 0, axis=1)
        is_self_made = is_made & ~can_be_present(process, 0 * start, [environment])
        largest_flux = (abs(self.stoichiometry) @ self.rates(start)).max()
        self._inflow = np.where(is_self_made, _IMMIGRATION * largest_flux, 0)
        self._atol = (start.max() or 1) * np.where(is_self_made, _IMMIGRATION, _ABSOLUTE_ERROR)

    def rates(self, x: np.ndarray) -> np.ndarray:
        """r(x), with zero for a channel that is not active or whose rate is not finite."""
        rates = self.process.rates(np.maximum(x, ALMOST_ZERO), self.environment)
        return np.where(self.active[0] & np.isfinite(rates), rates, 0)

    def drift(self, x: np.ndarray) -> np.ndarray:
        """S r(x), summed exactly, so that rounding in a fast flux cannot leak into a slow total."""
        rates = self.rates(x)
        return np.array([math.fsum(rates[channels] * changes) for channels, changes in self._terms])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.stoichiometry @ gradients_at(self.process, x, self.environment)

    def linearised(self, x: np.ndarray) -> Linearisation:
        return Linearisation(self.process, x, [self.environment], self.active)

    def leads_to(self, x: np.ndarray) -> bool:
        """Whether the flow ends at `x`."""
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
            spectrum = self.linearised(root).spectrum
            if spectrum.is_stable:
                return Arrival(root, time, spectrum.is_isolated)
            if ((root > 0) == (x > 0)).all():  # an unstable point, and no species waits to invade
                return None

        # The integrator has stopped without coming near a stable root.
        is_still_growing = x.max() == self._peak.max()
        if is_still_growing and x.max() > RUNAWAY_FACTOR * max(self.start.max(), 1):
            largest = int(np.argmax(x))
            laws = basis(self.stoichiometry.T).laws
            if ceilings(laws, self.start)[largest] < np.inf:  # only our own immigration has grown
                return None
            raise unbounded(self.process.species[largest])
        later_half = np.array(points[len(points) // 2 :])
        return self._centre_of_spiral(later_half, time)

    def root_near(self, x: np.ndarray) -> np.ndarray | None:
        """The root that Newton's method finds from a point that may be far from it."""
        for _ in range(_FAR_PASSES):
            if self._is_near_root(x):
                return self._polish(x)
            step = self.linearised(x).newton_step()
            if step is None:
                break
            # No species may fall by more than half. Shortening the whole step keeps the totals.
            falling = step < -x / 2
            share = (x[falling] / -step[falling] / 2).min(initial=1)
            x = x + step * share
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
        steps = lsoda_steps(self.start, _MAX_TIME, **self._equations())
        steps = takewhile(self._in_range, islice(steps, MAX_STIFF_STEPS))
        while batch := list(islice(steps, _STEPS_PER_TEST)):
            times, path = zip(*batch, strict=True)
            visited = np.maximum(np.transpose(path), ALMOST_ZERO)
            self.process.require_valid_rates(visited, self.environment)
            yield times[-1], np.maximum(path[-1], 0)

    def _in_range(self, step: tuple[float, np.ndarray]) -> bool:
        """Whether the integrator may go on: nothing is near overflow, or clearly below zero.

        A species that runs out at a steady pace is stopped only by a step function in its rate.
        This integrator runs past that, so such a model is left to `_paths`.
        """
        _, x = step
        has_run_out = x.min() < -_OVERDRAWN * max(self._peak.max(), x.max())
        return abs(x).max() < _MAX_AMOUNT and not has_run_out

    def _centre_of_spiral(self, points: np.ndarray, time: float) -> Arrival | None:
        """The stable root about which the latest `points` turn, if they close in on it."""
        root = self.root_near(points.mean(axis=0))
        if root is None:
            return None
        spectrum = self.linearised(root).spectrum
        turning = spectrum.eigenvalues[spectrum.eigenvalues.imag > 0]
        if not (spectrum.is_stable and spectrum.is_isolated and len(turning)):
            return None
        least_damped = turning[np.argmax(turning.real)]
        longest = _SMALL_TURNS * 2 * np.pi / least_damped.imag
        for share in _LADDER:
            rung = root + share * (points[-1] - root)
            if not self._turn_shrinks(rung, root, longest):
                return None
        return Arrival(root, time, isolated=True)

    def _turn_shrinks(self, start: np.ndarray, root: np.ndarray, longest: float) -> bool:
        """Whether the path from `start` crosses a plane through `root` ever closer together."""
        from scipy.integrate import solve_ivp  # which is slow to import

        unit = np.where(root > 0, root, np.inf)
        species = np.argmax(abs(start - root) / unit)  # the plane is where it has its root's value

        def crossing(_: float, x: np.ndarray) -> float:
            return x[species] - root[species]

        crossing.terminal = _CROSSINGS  # type: ignore[attr-defined]
        with warnings.catch_warnings(action="ignore"):
            [crossings] = solve_ivp(
                t_span=(0, longest),
                y0=start,
                method="LSODA",
                events=crossing,
                **self._equations(),
            ).y_events
        if len(crossings) < _CROSSINGS:
            return False
        # The first half turn lets faster modes die away. The others give a diameter, and the next.
        _, before, _, after = np.linalg.norm(np.diff(crossings, axis=0) / unit, axis=1)
        return bool(after < (1 - _SHRINKING) * before)

    def _is_near_root(self, x: np.ndarray) -> bool:
        step = self.linearised(x).newton_step()
        close = _CLOSE * x + _CLOSE_TO_PEAK * self._peak + LAST_DIGITS * x.max() + TRACE
        return step is not None and bool((abs(step) <= close).all())

    def _polish(self, x: np.ndarray) -> np.ndarray:
        """The root close to `x`, with exact zeros for the species that have died out."""
        last_step = np.zeros(len(x))
        for _ in range(_NEWTON_PASSES):
            step = self.linearised(x).newton_step()
            if step is None:
                break
            x = np.maximum(x + step, 0)
            last_step = step
        has_died_out = (abs(last_step) > _CONVERGED * x) | (x < TRACE)
        return np.where(has_died_out, 0, x)
