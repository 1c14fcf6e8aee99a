"""The breakpoints of time-dependent rates, and slices of time that hide no pulse.

An integrator sees a rate only at the times that it samples, so it can step over a pulse.
`time_slices` cuts the time axis so that it cannot. First every breakpoint (a jump or a kink) is
located, to within rounding, by bisecting the stretches on which the argument of a `step`, `abs`,
`min` or `max` may change sign. That is root isolation by interval bisection. Then the pieces are
halved until interval arithmetic shows that no nonlinear part of a rate does much inside any of
them, which is a rule of our own. A feature of width w costs about log(duration / w) slices.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import ArrayLike

from switchlib._limits import require
from switchlib._numerics.constants import ALMOST_ZERO, CACHED_MODELS, GOLDEN, RESOLUTION
from switchlib.model import _functions
from switchlib.model._errors import reaction_error
from switchlib.model._intervals import rate_bounds
from switchlib.model._network import TIME, Network
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

#: On one slice, a part of a rate covers at most this share of its whole range.
_MAX_SHARE = 0.3
#: An exponential or a reciprocal can hide a faint pulse beside a strong one. So on one slice it
#: changes by at most this factor.
_MAX_RATIO = 30.0
#: That holds wherever it is more than this share of its greatest value.
_FAINTEST_PULSE = 1e-10
#: A part whose range is less than this share of its size is constant but for rounding.
_FLAT = 1e-3
#: A search for sign changes tries about this many stretches at once, to take few NumPy calls.
_STRETCHES = 512
#: A slice is bounded in this many pieces, since bounds on a narrow one are closer to the truth.
_PIECES = 8
#: A rate may be infinite at the start if it fires about this seldom before `ALMOST_ZERO`.
_MISSED_FIRINGS = 1e-9


class TimeSlices(NamedTuple):
    """The edges of the slices, and for each slice whether every rate is provably constant on it."""

    edges: np.ndarray
    steady: np.ndarray


def time_slices(process: Process, end: float, x: np.ndarray | None = None) -> TimeSlices:
    """Slices from 0 to `end`, on each of which every rate is smooth and has no hidden pulse.

    A rate may jump at an edge, so evaluate it a little `inside` the slice. Parts of a rate that mix
    the time with a species, as in ``step(A - t)``, are resolved at each of the concentrations `x`,
    by (species, point). Without `x` they are left to the caller.
    """
    if not process.time_dependent or end == 0:
        return TimeSlices(np.array([0.0, end]), np.array([True]))
    require_integrable(process)
    parts = _NonlinearParts(process, x)
    breaks = parts.breakpoints(end)
    starts, steady = parts.resolve(np.concatenate([[0.0], breaks, [end]]))
    # With no breakpoint between them, two steady slices have the same rates, and become one.
    continues = np.append(False, steady[1:] & steady[:-1])
    needed = ~continues | np.isin(starts, breaks)
    return TimeSlices(np.append(starts[needed], end), steady[needed])


def require_integrable(process: Process) -> None:
    """Refuse a rate that grows so fast towards t = 0 that the first instant counts, as 1/t does."""
    for environment, channels in enumerate(process.network.channels):
        rates = process.rates(np.ones(len(process.species)), environment, time=0.0)
        for channel, rate in zip(channels, rates, strict=False):
            if rate * ALMOST_ZERO > _MISSED_FIRINGS and channel.law.has(symbol(TIME)):
                raise reaction_error(
                    channel.line,
                    "the rate is not finite at t = 0, and nor is its integral within reach. Bound "
                    "it, for example with min(...), or shift the time.",
                )


def breakpoints(process: Process, end: float) -> np.ndarray:
    """Those of the inner edges of the `time_slices` at which a rate jumps or has a kink."""
    if not process.time_dependent or end == 0:
        return np.empty(0)
    return _NonlinearParts(process, x=None).breakpoints(end)


def moves_with_counts(process: Process) -> bool:
    """Whether the `time_slices` depend on the concentrations."""
    if not process.time_dependent:
        return False
    network = process.network
    return any(node.has(*network.variables) for node in nonlinear_in_time(network))


@lru_cache(maxsize=CACHED_MODELS)
def nonlinear_in_time(network: Network) -> list[sympy.Expr]:
    """The functions and powers in the rates that depend on the time."""
    nodes: set[sympy.Expr] = set()
    for channel in network.all_channels:
        nodes |= _functions.nonlinear_parts(channel.law)
    return [node for node in nodes if node.has(symbol(TIME))]


@lru_cache(maxsize=CACHED_MODELS)
def signals(network: Network) -> list[sympy.Expr]:
    """The largest parts of the rates that depend on the time and on no species."""
    found = set()
    pending = [channel.law for channel in network.all_channels]
    while pending:
        node = pending.pop()
        if node.has(*network.variables):
            pending += node.args
        elif node.has(symbol(TIME)):
            found.add(node)
    return list(found)


def inside(times: ArrayLike, start: Any, stop: Any) -> np.ndarray:
    """The `times`, moved just off the ends of a slice, where a rate may belong to the next one."""
    margin = np.minimum(4 * RESOLUTION * stop, (stop - start) / 2)
    return np.minimum(np.maximum(times, start + margin), stop - margin)


class _Survey(NamedTuple):
    """What is known of some slices. There is a row for each nonlinear part at each point."""

    samples: np.ndarray  # values that the part really takes, by (row, sample)
    low: np.ndarray  # a lower bound on it, by (row, slice)
    high: np.ndarray  # an upper bound
    steady: np.ndarray  # whether all the `signals` are provably constant, by slice


class _NonlinearParts:
    """The nonlinear parts of the rates that depend on the time, at some concentrations."""

    def __init__(self, process: Process, x: np.ndarray | None) -> None:
        self.process = process
        variables = process.network.variables
        self.nodes = nonlinear_in_time(process.network)
        self.points = np.zeros((len(variables), 1))  # by (species, point)
        if x is None:
            self.nodes = [node for node in self.nodes if not node.has(*variables)]
            return
        # Points that differ only in species which no part uses count as one.
        used = np.array([any(node.has(species) for node in self.nodes) for species in variables])
        if used.any():
            self.points = np.unique(np.where(used[:, None], x, 0.0), axis=1)

    def _bounds(
        self, expressions: list[sympy.Expr], starts: np.ndarray, stops: np.ndarray
    ) -> np.ndarray:
        """Lower and upper bounds. Each has a row for each expression at each point.

        Its other axes are those of `starts` and `stops`, the ends of the ranges of time.
        """
        size = starts.size * self.points.shape[1]
        require("states", size, "The rates change too often to follow", "Stop earlier.")
        boxes = np.array([self.points, self.points])
        found = rate_bounds(self.process, expressions, (starts.ravel(), stops.ravel()), boxes)
        return found.reshape(2, -1, *starts.shape)

    def breakpoints(self, end: float) -> np.ndarray:
        """The times at which a rate jumps or has a kink."""
        tests = [_functions.breakpoint_test(node) for node in self.nodes]
        tests = [test for test in tests if test is not None]
        # A breakpoint at time 0, as in step(t), is none. Bisecting towards it would take long.
        earliest = RESOLUTION**2 * end
        starts = np.array([earliest])
        stops = np.array([end])
        found = [np.empty(0)]
        while tests and len(starts):
            pieces = max(8, _STRETCHES // len(starts))
            cuts = np.linspace(starts, stops, pieces + 1)
            starts = cuts[:-1].ravel()
            stops = cuts[1:].ravel()
            low, high = self._bounds(tests, starts, stops)
            crossing = ((low <= 0) & (high > 0)).any(axis=0)
            located = stops - starts <= RESOLUTION / 4 * np.maximum(stops, RESOLUTION * end)
            found.append(stops[crossing & located])
            starts = starts[crossing & ~located]
            stops = stops[crossing & ~located]
        times = np.sort(np.concatenate(found))
        times = times[(times > earliest) & (times < end * (1 - RESOLUTION))]
        # Neighbouring stretches may each have found the same breakpoint.
        is_new = np.diff(times, prepend=0) > RESOLUTION * times
        return times[is_new]

    def resolve(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Halve the slices between `edges` until each part varies little on every one.

        Returns the start of each slice, and whether it is steady.
        """
        starts = edges[:-1]
        stops = edges[1:]
        if not self.nodes:
            return starts, np.zeros(len(starts), bool)
        steep = np.repeat([_is_steep(node) for node in self.nodes], self.points.shape[1])[:, None]
        least = np.inf
        greatest = -np.inf
        final_starts = []
        final_steady = []
        while len(starts):
            samples, low, high, steady = self._survey(starts, stops)
            # A part's range is judged by values that it really takes, since bounds can be too wide.
            finite = {"axis": 1, "keepdims": True, "where": np.isfinite(samples)}
            least = np.minimum(least, samples.min(initial=np.inf, **finite))
            greatest = np.maximum(greatest, samples.max(initial=-np.inf, **finite))
            size = np.maximum(abs(least), abs(greatest))
            with np.errstate(invalid="ignore", over="ignore"):
                whole_range = np.maximum(greatest - least, _FLAT * size)
                busy = high - low > _MAX_SHARE * whole_range
                busy |= steep & (high > np.maximum(_MAX_RATIO * low, _FAINTEST_PULSE * size))
            narrowest = 100 * RESOLUTION * np.maximum(stops, RESOLUTION * edges[-1])
            split = busy.any(axis=0) & ~steady & (stops - starts > narrowest)
            final_starts.append(starts[~split])
            final_steady.append(steady[~split])
            middles = (starts[split] + stops[split]) / 2
            starts = np.append(starts[split], middles)
            stops = np.append(middles, stops[split])
        starts = np.concatenate(final_starts)
        order = np.argsort(starts)
        return starts[order], np.concatenate(final_steady)[order]

    def _survey(self, starts: np.ndarray, stops: np.ndarray) -> _Survey:
        first = inside(starts, starts, stops)
        last = inside(stops, starts, stops)
        cuts = np.linspace(first, last, _PIECES + 1)
        # One call bounds the pieces and takes the samples, which are ranges without width.
        sample_times = [first, last, first + GOLDEN * (last - first)]
        lows, highs = self._bounds(
            self.nodes + signals(self.process.network),
            starts=np.vstack([cuts[:-1], *sample_times]),
            stops=np.vstack([cuts[1:], *sample_times]),
        )
        low = lows[:, :_PIECES].min(axis=1)
        high = highs[:, :_PIECES].max(axis=1)
        rows = len(self.nodes) * self.points.shape[1]  # those of the signals follow these
        samples = lows[:rows, _PIECES:].reshape(rows, -1)
        steady = (low[rows:] == high[rows:]).all(axis=0)
        return _Survey(samples, low[:rows], high[:rows], steady)


def _is_steep(node: sympy.Expr) -> bool:
    """Whether it is an exponential or a negative power, which can span many orders of magnitude."""
    if type(node) in _functions.POWERS:
        _, exponent = node.args
        return bool(exponent.is_negative)
    return type(node) is _functions.exp
