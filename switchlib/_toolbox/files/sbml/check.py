"""The check on every translation: the model must have the file's start, and its net rates.

The reader rewrites laws, and a rewriting that misfires would give another model. So each reaction
is evaluated twice, in the finished model and by the `evaluator`, at the start and at other states.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy

from switchlib._toolbox.files.sbml.document import describe
from switchlib._toolbox.files.sbml.evaluator import Evaluator
from switchlib._toolbox.files.sbml.symbols import Symbols
from switchlib._toolbox.files.sbml.trials import Trials
from switchlib.model import Model
from switchlib.model._process import Process

#: Besides the start, there is a state within each of these decades of it.
_DECADES = np.full(11, 2)
#: Two values agree to this share of themselves, apart from rounding.
_AGREEMENT = 1e-5
#: A real difference changes by less than the second share where the state is moved by the first.
_MOVED, _STEADY = 1e-5, 0.01


class Translated(NamedTuple):
    """What became of one reaction."""

    reaction: Any
    #: Its lines, each with its rate, and the factor that turns that into a part of the file's law.
    parts: list[tuple[str, sympy.Expr, float]]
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
    symbols: Symbols, model: Model, names: Mapping[str, str], reactions: list[Translated]
) -> None:
    """`names` has the model's name for each id in the file."""
    trials = Trials(symbols, _DECADES)
    faults = _differences(symbols, model, names, reactions, trials)
    if not faults:
        return
    # At a threshold, or deep in a formula, the two may round differently, but not alike close by.
    rng = np.random.default_rng(0)
    moved = {name: x * rng.uniform(1, 1 + _MOVED) for name, x in trials.values.items()}
    nearby = trials.with_values(moved)
    nearby.times = trials.times * (1 + _MOVED)
    again = _differences(symbols, model, names, reactions, nearby)
    for (index, state), (ours, theirs) in faults.items():
        if (index, state) not in again:
            continue
        ours_nearby, theirs_nearby = again[index, state]
        change = (ours_nearby - theirs_nearby) / (ours - theirs) - 1
        if not abs(change) > _STEADY:
            place = f"at one state, at t = {trials.times[state]:g}" if state else "at the start"
            raise ValueError(
                f"{describe('reaction', reactions[index].reaction)}: its law is {theirs:g} "
                f"{place}, and would here be {ours:g}. Write that law in a plainer form."
            )


def _differences(
    symbols: Symbols,
    model: Model,
    names: Mapping[str, str],
    reactions: list[Translated],
    trials: Trials,
) -> dict[tuple[int, int], tuple[float, float]]:
    """Our net rate and the file's, by the (reaction, state) at which they differ."""
    volume = symbols.initial(symbols.volume)
    amounts = {name: values * volume for name, values in trials.values.items()}
    for index, name in enumerate(symbols.environments):
        amounts[name] = (trials.environments == index) * float(symbols.environment_amount())
    file = Evaluator(symbols.model, trials.times, amounts)
    rates = _rates_by_line(model, names, trials)
    faults = {}
    for index, (reaction, parts, needs) in enumerate(reactions):
        theirs = file.law(reaction)
        with np.errstate(all="ignore"):
            ours = sum(factor * rates[line] for line, _, factor in parts)
            error = abs(ours - theirs) - _AGREEMENT * abs(theirs)
            differs = np.isfinite(theirs) & ~(error <= 0)
        for name, least in needs.items():
            differs &= amounts[name] > least
        if differs.any():
            rounding = sum(abs(factor) * trials.rounding(rate) for _, rate, factor in parts)
            for state in np.flatnonzero(differs & ~(error <= rounding)).tolist():
                faults[index, state] = float(np.take(ours, state)), float(theirs[state])
    return faults


def _rates_by_line(model: Model, names: Mapping[str, str], trials: Trials) -> dict[str, np.ndarray]:
    process = Process(model)
    values = {names[own]: x for own, x in trials.values.items()}
    x = np.array([values[name] for name in model.species])
    rates = {line: np.zeros(len(trials.times)) for line in model.reactions}
    for environment, channels in enumerate(process.network.channels):
        here = trials.environments == environment
        found = process.rates(x[:, here], environment, trials.times[here])
        for channel, rate in zip(channels, found, strict=False):
            rates[channel.line][here] = rate
    return rates
