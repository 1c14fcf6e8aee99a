"""The check on every translation: the model must have the file's start, and its net rates.

The reader rewrites laws, and a rewriting that misfires would give another model. So each reaction
is evaluated twice, in the finished model and by the `evaluator`, at the start and at other states.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from switchlib._common import ROUNDING
from switchlib.model import Model
from switchlib.model._process import Process
from switchlib.model._sbml.document import describe
from switchlib.model._sbml.evaluator import Evaluator
from switchlib.model._sbml.symbols import States, Symbols

#: Besides the start, this many states, up to this many decades from it.
_STATES, _DECADES = 11, 2
#: Two values agree to this share of themselves, or to the rounding of a law's usual size.
_AGREEMENT = 1e-5
#: A real difference changes by less than the second share where the state is moved by the first.
_MOVED, _STEADY = 1e-5, 0.01


class Translated(NamedTuple):
    """What became of one reaction."""

    reaction: Any
    #: Its lines, each with the factor that turns that line's rate into a part of the file's law.
    lines: dict[str, float]
    #: The least amount of each species that it needs.
    needs: dict[str, float]


def require_same_start(symbols: Symbols) -> None:
    file = Evaluator(symbols.model, np.zeros(1))
    for name in symbols.changing:
        ours, theirs = symbols.amount(name), file.amount(name)[0]
        if not np.isclose(ours, theirs, _AGREEMENT, 0, equal_nan=True):
            raise ValueError(
                f"the start of {name!r} is {theirs:g}, and would here be {ours:g}. Give it as a "
                "number."
            )


def require_same_rates(
    symbols: Symbols, model: Model, ids: Mapping[str, str], reactions: list[Translated]
) -> None:
    """`ids` has the file's id for each name in the model."""
    states = symbols.states(_STATES, _DECADES)
    faults = _differences(symbols, model, ids, reactions, states)
    if not faults:
        return
    # At a threshold, or where terms cancel, the two may round differently, but not alike close by.
    shares = np.random.default_rng(0).uniform(1, 1 + _MOVED, len(states.values))
    moved = {n: v * share for (n, v), share in zip(states.values.items(), shares, strict=True)}
    nearby = states._replace(times=states.times * (1 + _MOVED), values=moved)
    again = _differences(symbols, model, ids, reactions, nearby)
    for (index, state), (ours, theirs) in faults.items():
        ours_nearby, theirs_nearby = again.get((index, state), (0.0, 0.0))
        change = (ours_nearby - theirs_nearby) / (ours - theirs) - 1
        if (index, state) in again and not abs(change) > _STEADY:
            place = (
                "at the start" if state == 0 else f"at one state, at t = {states.times[state]:g}"
            )
            raise ValueError(
                f"{describe('reaction', reactions[index].reaction)}: its law is {theirs:g} "
                f"{place}, and would here be {ours:g}. Write that law in a plainer form."
            )


def _differences(
    symbols: Symbols,
    model: Model,
    ids: Mapping[str, str],
    reactions: list[Translated],
    states: States,
) -> dict[tuple[int, int], tuple[float, float]]:
    """Our net rate and the file's, by the (reaction, state) at which they differ."""
    volume = symbols.initial(symbols.volume)
    amounts = {name: values * volume for name, values in states.values.items()}
    for index, name in enumerate(symbols.environments):
        amounts[name] = (states.environments == index) * float(symbols.environment_amount())
    file = Evaluator(symbols.model, states.times, amounts)
    rates = _rates_by_line(model, ids, states)
    faults = {}
    for index, (reaction, lines, needs) in enumerate(reactions):
        theirs = file.law(reaction)
        parts = np.array([factor * rates[line] for line, factor in lines.items()])
        counts = np.isfinite(theirs)
        rounding = ROUNDING * np.median(np.append(abs(theirs[counts]), 0))
        with np.errstate(all="ignore"):
            ours = parts.sum(axis=0)
            agrees = abs(ours - theirs) <= _AGREEMENT * abs(parts).sum(axis=0) + rounding
        for name, least in needs.items():
            counts &= amounts[name] > least
        for state in np.flatnonzero(counts & ~agrees).tolist():
            faults[index, state] = float(ours[state]), float(theirs[state])
    return faults


def _rates_by_line(model: Model, ids: Mapping[str, str], states: States) -> dict[str, np.ndarray]:
    process = Process(model)
    x = np.array([states.values[ids[name]] for name in model.species])
    rates = {line: np.zeros(len(states.times)) for line in model.reactions}
    for environment, channels in enumerate(process.network.channels):
        here = states.environments == environment
        found = process.rates(x[:, here], environment, states.times[here])
        for channel, rate in zip(channels, found, strict=False):
            rates[channel.line][here] = rate
    return rates
