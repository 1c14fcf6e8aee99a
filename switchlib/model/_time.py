"""The breakpoints of time-dependent rates, slices of time without a pulse, and a check of a period.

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
from switchlib._numerics.constants import CACHED_MODELS, GOLDEN, MAX_COUNT, RESOLUTION, ROUNDING
from switchlib.model import _functions
from switchlib.model._intervals import rate_bounds
from switchlib.model._network import ALMOST_ZERO, TIME, Network, ReactionError
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

#: On one slice, a part of a rate covers at most this share of its whole range.
_MAX_SHARE = 0.3
#: An exponential or a reciprocal can hide a faint pulse beside a strong one. So on one slice it
#: changes by at most this factor, wherever it is more than `_FAINTEST_PULSE` of its greatest value.
_MAX_RATIO, _FAINTEST_PULSE = 30.0, 1e-10
#: A part whose range is less than this share of its size is constant but for rounding.
_FLAT = 1e-3
#: A search for sign changes tries about this many stretches at once, to take few NumPy calls.
_STRETCHES = 512
#: A slice is bounded in this many pieces, since bounds on a narrow one are closer to the truth.
_PIECES = 8
#: A rate may be infinite at the start if it fires about this seldom before `ALMOST_ZERO`.
_MISSED_FIRINGS = 1e-9
#: Within this many periods, any part of a rate that repeats has taken all its values.
_EARLY_PERIODS = 100
#: The shares of a period at which it is checked.
_TEST_PHASES = np.arange(1, 65) * GOLDEN % 1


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
    breakpoints = parts.breakpoints(end)
    starts, steady = parts.resolve(np.concatenate([[0.0], breakpoints, [end]]))
    # With no breakpoint between them, two steady slices have the same rates.
    needed = np.append(True, ~(steady[1:] & steady[:-1])) | np.isin(starts, breakpoints)
    return TimeSlices(np.append(starts[needed], end), steady[needed])


def require_integrable(process: Process) -> None:
    """Refuse a rate that grows so fast towards t = 0 that the first instant counts, as 1/t does."""
    for environment, channels in enumerate(process.network.channels):
        rates = process.rates(np.ones(len(process.species)), environment, 0.0)
        for channel, rate in zip(channels, rates, strict=False):
            if rate * ALMOST_ZERO > _MISSED_FIRINGS and channel.law.has(symbol(TIME)):
                raise ReactionError(
                    channel.line,
                    "the rate is not finite at t = 0, and nor is its integral within reach. Bound "
                    "it, for example with min(...), or shift the time.",
                )


def breakpoints(process: Process, end: float, x: np.ndarray | None = None) -> np.ndarray:
    """Those of the inner edges of the `time_slices` at which a rate jumps or has a kink."""
    return (
        _NonlinearParts(process, x).breakpoints(end)
        if process.time_dependent and end
        else np.empty(0)
    )


def moves_with_counts(process: Process) -> bool:
    """Whether the `time_slices` depend on the concentrations."""
    variables = process.network.variables
    return process.time_dependent and any(
        node.has(*variables) for node in _nonlinear(process.network)
    )


@lru_cache(maxsize=CACHED_MODELS)
def _nonlinear(network: Network) -> list[sympy.Expr]:
    """The functions and powers in the rates that depend on the time."""
    nodes = {node for c in network.all_channels for node in _functions.nonlinear_parts(c.law)}
    return [node for node in nodes if node.has(symbol(TIME))]


@lru_cache(maxsize=CACHED_MODELS)
def _signals(network: Network) -> list[sympy.Expr]:
    """The largest parts of the rates that depend on the time and on no species."""
    found, pending = set(), [channel.law for channel in network.all_channels]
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


def require_periodic(process: Process, period: float) -> None:
    """Refuse a `period` after which the rates do not repeat."""
    if line := _first_to_differ(process, period) or _first_to_change_late(process, period):
        raise ValueError(
            f"The rate of {line!r} does not repeat with period={period:.10g}. Give the exact "
            "period, or follow the model in time with simulate or evolve."
        )


def _first_to_differ(process: Process, period: float) -> str | None:
    """A reaction whose rate is not the same at the same phase of some later periods."""
    # The slices of the later periods find a pulse that comes only once.
    edges = time_slices(process, 3 * period).edges
    middles = ((edges[:-1] + edges[1:]) / 2)[np.diff(edges) > ROUNDING * period]
    phases = np.append(_TEST_PHASES * period, middles % period)
    cycles = np.append([0, 1, 2], 3.0 ** np.arange(1, 9))
    sizes = np.geomspace(0.1, 100, 4) / min(process.omega, 1)
    x = np.outer(np.linspace(1, 1.3, len(process.species)), sizes)[..., None, None]
    for environment, channels in enumerate(process.network.channels):
        rates = process.rates(x, environment, phases + period * cycles[:, None])
        rates = np.nan_to_num(rates, posinf=0, neginf=0)
        # A period typed with seven digits drifts a little further with each cycle.
        slack = 1e-5 * cycles[:, None] * abs(rates[:, :, :1]).max(axis=3, keepdims=True)
        differs = abs(rates - rates[:, :, :1]) > slack
        # Late on, that drift can also carry a sample across a jump, so allow a few to differ.
        wrong = differs[:, :, :3].any(axis=(2, 3)) | (differs.mean(axis=3) > 0.1).any(axis=2)
        if wrong.any():
            return channels[int(np.argmax(wrong.any(axis=1)))].line
    return None


def _first_to_change_late(process: Process, period: float) -> str | None:
    """A reaction with a part whose range over all time is not its range over the first periods."""
    network, nowhere = process.network, np.zeros((2, len(process.species), 1))
    parts = [node for node in _nonlinear(network) if not node.has(*network.variables)]
    parts += _signals(network)
    windows = np.full(2, period), period * np.array([_EARLY_PERIODS, MAX_COUNT])
    ranges = rate_bounds(process, parts, windows, nowhere)[:, :, 0].transpose(1, 2, 0)
    for part, (early, ever) in zip(parts, ranges, strict=True):
        # A part that grows for ever can only be the phase of another.
        is_phase = abs(ever).max() > 1e-3 * MAX_COUNT * period and part not in _signals(network)
        if type(part) is _functions.floor:  # it may count the periods, but nothing slower
            is_phase = np.ptp(early) >= _EARLY_PERIODS - 2
        elif part.has(_functions.floor):  # intervals cannot see that t − floor(t) is bounded
            continue
        if not is_phase and not np.allclose(early, ever, rtol=1e-9, atol=0, equal_nan=True):
            return next(c.line for c in network.all_channels if c.law.has(part))
    return None


class _NonlinearParts:
    """The nonlinear parts of the rates that depend on the time."""

    def __init__(self, process: Process, x: np.ndarray | None) -> None:
        self.process, network = process, process.network
        self.nodes = _nonlinear(network)
        if x is None:
            self.nodes = [node for node in self.nodes if not node.has(*network.variables)]
        mixed = np.array([any(node.has(v) for node in self.nodes) for v in network.variables])
        points = np.zeros((len(mixed), 1))
        if x is not None and mixed.any():
            points = np.unique(x * mixed[:, None], axis=1)
        self.points = points

    def _bounds(
        self, expressions: list[sympy.Expr], starts: np.ndarray, stops: np.ndarray
    ) -> np.ndarray:
        """Lower and upper bounds, each by (expression and point, slice)."""
        size = len(starts) * self.points.shape[1]
        require("states", size, "The rates change too often to follow", "Stop earlier.")
        boxes = np.array([self.points, self.points])
        found = rate_bounds(self.process, expressions, (starts, stops), boxes)
        return found.reshape(2, -1, len(starts))

    def breakpoints(self, end: float) -> np.ndarray:
        """The times at which a rate jumps or has a kink."""
        tests = [
            test for node in self.nodes if (test := _functions.breakpoint_test(node)) is not None
        ]
        # A breakpoint at time 0, as in step(t), is none. Bisecting towards it would take long.
        starts, stops, found = np.array([RESOLUTION**2 * end]), np.array([end]), [np.empty(0)]
        while tests and len(starts):
            cuts = np.linspace(starts, stops, max(8, _STRETCHES // len(starts)) + 1)
            starts, stops = cuts[:-1].ravel(), cuts[1:].ravel()
            low, high = self._bounds(tests, starts, stops)
            crossing = ((low <= 0) & (high > 0)).any(axis=0)
            located = stops - starts <= RESOLUTION / 4 * np.maximum(stops, RESOLUTION * end)
            found.append(stops[crossing & located])
            starts, stops = starts[crossing & ~located], stops[crossing & ~located]
        times = np.sort(np.concatenate(found))
        times = times[(times > RESOLUTION**2 * end) & (times < end * (1 - RESOLUTION))]
        return times[np.diff(times, prepend=0) > RESOLUTION * times]

    def resolve(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Halve the slices between `edges` until each part varies little on every one.

        Returns the start of each slice, and whether it is steady.
        """
        starts, stops = edges[:-1], edges[1:]
        if not self.nodes:
            return starts, np.zeros(len(starts), bool)
        steep = [type(node) is _functions.exp or _is_negative_power(node) for node in self.nodes]
        steep_rows = np.repeat(steep, self.points.shape[1])[:, None]
        least, greatest, finished = np.inf, -np.inf, []
        while len(starts):
            values, low, high, steady = self._examine(starts, stops)
            # A part's range is judged by values that it really takes, since bounds can be too wide.
            finite = {"axis": 1, "keepdims": True, "where": np.isfinite(values)}
            least = np.minimum(least, values.min(initial=np.inf, **finite))
            greatest = np.maximum(greatest, values.max(initial=-np.inf, **finite))
            size = np.maximum(abs(least), abs(greatest))
            with np.errstate(invalid="ignore", over="ignore"):
                busy = high - low > _MAX_SHARE * np.maximum(greatest - least, _FLAT * size)
                busy |= steep_rows & (high > np.maximum(_MAX_RATIO * low, _FAINTEST_PULSE * size))
            floor = 100 * RESOLUTION * np.maximum(stops, RESOLUTION * edges[-1])
            split = busy.any(axis=0) & ~steady & (stops - starts > floor)
            finished.append((starts[~split], steady[~split]))
            middles = (starts[split] + stops[split]) / 2
            starts, stops = np.append(starts[split], middles), np.append(middles, stops[split])
        starts, steady = map(np.concatenate, zip(*finished, strict=True))
        return np.sort(starts), steady[np.argsort(starts)]

    def _examine(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, ...]:
        """Some values of the parts, their bounds on each slice, and whether that is steady."""
        first, last = inside(starts, starts, stops), inside(stops, starts, stops)
        cuts = np.linspace(first, last, _PIECES + 1)
        samples = [first, last, first + _TEST_PHASES[0] * (last - first)]
        ranges = np.vstack([cuts[:-1], *samples]), np.vstack([cuts[1:], *samples])
        expressions = self.nodes + _signals(self.process.network)
        found = self._bounds(expressions, ranges[0].ravel(), ranges[1].ravel())
        lows, highs = found.reshape(2, -1, *ranges[0].shape)
        low, high = lows[:, :_PIECES].min(axis=1), highs[:, :_PIECES].max(axis=1)
        rows = len(self.nodes) * self.points.shape[1]  # the signals follow these
        steady = (low[rows:] == high[rows:]).all(axis=0)
        return lows[:rows, _PIECES:].reshape(rows, -1), low[:rows], high[:rows], steady


def _is_negative_power(node: sympy.Expr) -> bool:
    return type(node) in (sympy.Pow, _functions.power) and bool(node.args[1].is_negative)
