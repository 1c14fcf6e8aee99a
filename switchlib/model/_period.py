"""A check that the rates repeat with the period that a stationary solver was given.

Two tests cover each other's gaps. One compares samples of the rates at equal phases of several
periods. The other uses interval arithmetic to find a change that comes too late for any sample.
"""

import numpy as np

from switchlib._numerics.constants import GOLDEN, MAX_COUNT, ROUNDING
from switchlib.model._functions import floor
from switchlib.model._intervals import rate_bounds
from switchlib.model._process import Process
from switchlib.model._time import nonlinear_in_time, signals, time_slices

#: The shares of a period at which the rates are sampled.
_TEST_PHASES = np.arange(1, 65) * GOLDEN % 1
#: In this many periods from the start, every sample must agree.
_STRICT_CYCLES = 3
#: The periods that are sampled, counting from 0: those, and then ever later ones.
_CYCLES = np.append(range(_STRICT_CYCLES), 3.0 ** np.arange(1, 9))
#: A period typed with seven digits drifts, so each cycle may add this share of a rate's peak.
_SLACK_PER_CYCLE = 1e-5
#: Late on, that drift can also carry a sample across a jump, so this share of them may differ.
_STRAY_SAMPLES = 0.1
#: Within this many periods, any part of a rate that repeats has taken all its values.
_EARLY_PERIODS = 100


def require_periodic(process: Process, period: float) -> None:
    """Refuse a `period` after which the rates do not repeat."""
    line = _first_to_differ(process, period) or _first_to_change_late(process, period)
    if line:
        raise ValueError(
            f"The rate of {line!r} does not repeat with period={period:.10g}. Give the exact "
            "period, or follow the model in time with simulate or evolve."
        )


def _first_to_differ(process: Process, period: float) -> str | None:
    """A reaction whose rate is not the same at the same phase of some later periods."""
    # The middles of the slices are sampled too, which finds a narrow pulse that comes only once.
    edges = time_slices(process, _STRICT_CYCLES * period).edges
    middles = (edges[:-1] + edges[1:]) / 2
    middles = middles[np.diff(edges) > ROUNDING * period]
    phases = np.append(_TEST_PHASES * period, middles % period)
    cycles = _CYCLES[:, None]
    times = phases + period * cycles
    sizes = np.geomspace(0.1, 100, 4) / min(process.omega, 1)
    x = np.outer(np.linspace(1, 1.3, len(process.species)), sizes)
    for environment, channels in enumerate(process.network.channels):
        rates = process.rates(x[..., None, None], environment, times)
        rates = np.nan_to_num(rates, posinf=0, neginf=0)  # by (channel, size, cycle, phase)
        first_cycle = rates[:, :, :1]
        slack = _SLACK_PER_CYCLE * cycles * abs(first_cycle).max(axis=3, keepdims=True)
        differs = abs(rates - first_cycle) > slack
        differs_early = differs[:, :, :_STRICT_CYCLES].any(axis=(1, 2, 3))
        differs_often = (differs.mean(axis=3) > _STRAY_SAMPLES).any(axis=(1, 2))
        wrong = differs_early | differs_often
        if wrong.any():
            return channels[int(np.argmax(wrong))].line
    return None


def _first_to_change_late(process: Process, period: float) -> str | None:
    """A reaction with a part whose range over all time is not its range over the first periods."""
    network = process.network
    parts = [node for node in nonlinear_in_time(network) if not node.has(*network.variables)]
    parts += signals(network)
    starts = [period, period]
    stops = [period * _EARLY_PERIODS, period * MAX_COUNT]
    any_box = np.zeros((2, len(process.species), 1))  # since no part depends on a species
    bounds = rate_bounds(process, parts, [starts, stops], any_box).squeeze(axis=2)
    for index, part in enumerate(parts):
        early, ever = bounds[:, index].T
        if type(part) is floor:  # it may count the periods, but nothing slower
            is_phase = np.ptp(early) >= _EARLY_PERIODS - 2
        elif part.has(floor):  # intervals cannot see that t − floor(t) is bounded
            continue
        else:  # a part may grow for ever only inside another, as its phase
            grows = abs(ever).max() > 1e-3 * MAX_COUNT * period
            is_phase = grows and part not in signals(network)
        if not is_phase and not np.allclose(early, ever, rtol=1e-9, atol=0, equal_nan=True):
            return next(channel.line for channel in network.all_channels if channel.law.has(part))
    return None
