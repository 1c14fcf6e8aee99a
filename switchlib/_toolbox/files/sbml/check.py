"""The check on every translation: the model must have the file's start, and its net rates.

The reader rewrites laws, and a rewriting that misfires would give another model. So each reaction
is evaluated twice, in the finished model and by the `evaluator`, at the start and at other states.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from switchlib._toolbox.files.sbml.document import describe
from switchlib._toolbox.files.sbml.evaluator import Evaluator
from switchlib._toolbox.files.sbml.lines import Lines
from switchlib._toolbox.files.sbml.symbols import Symbols
from switchlib._toolbox.files.sbml.trials import Trials
from switchlib.model import Model
from switchlib.model._process import Process

#: Besides the start, there is a state within each of these decades of it.
_DECADES = np.full(11, 2)
#: Two values agree to this share of themselves, apart from rounding.
_AGREEMENT = 1e-5
#: Where they do not agree, the state is moved by up to this share, and they are compared again.
_MOVED = 1e-5
#: A real difference then changes by no more than this share.
_STEADY = 0.01


class _Mismatch(NamedTuple):
    """A reaction's net rate at one state, in the model and in the file."""

    ours: float
    theirs: float


def require_same_start(symbols: Symbols) -> None:
    file = Evaluator(symbols.model, np.zeros(1))
    for name in symbols.changing:
        ours = symbols.amount(name)
        [theirs] = file.amount(name)
        if not np.isclose(ours, theirs, rtol=_AGREEMENT, atol=0, equal_nan=True):
            raise ValueError(
                f"the start of {name!r} is {theirs:g}, and would here be {ours:g}. Give it as a "
                "number."
            )


def require_same_rates(symbols: Symbols, lines: Lines, model: Model) -> None:
    trials = Trials(symbols, _DECADES)
    mismatches = _mismatches(symbols, lines, model, trials)
    if not mismatches:
        return
    # At a threshold, or deep in a formula, the two may differ only in how they round. Such a
    # difference vanishes or jumps at a state close by, whereas a real one stays nearly the same.
    rng = np.random.default_rng(0)
    moved = {name: x * rng.uniform(1, 1 + _MOVED) for name, x in trials.values.items()}
    nearby = trials.with_values(moved)
    nearby.times = trials.times * (1 + _MOVED)
    mismatches_nearby = _mismatches(symbols, lines, model, nearby)
    for (reaction, state), here in mismatches.items():
        there = mismatches_nearby.get((reaction, state))
        if there is None:
            continue
        change = (there.ours - there.theirs) / (here.ours - here.theirs) - 1
        if abs(change) > _STEADY:
            continue
        place = "at the start"
        if state > 0:
            place = f"at one state, at t = {trials.times[state]:g}"
        raise ValueError(
            f"{describe('reaction', symbols.elements[reaction])}: its law is {here.theirs:g} "
            f"{place}, and would here be {here.ours:g}. Write that law in a plainer form."
        )


def _mismatches(
    symbols: Symbols, lines: Lines, model: Model, trials: Trials
) -> dict[tuple[str, int], _Mismatch]:
    """By the id of a reaction and the index of a state, where the net rates differ.

    Ours is Σ to_law × rate over the reaction's jumps. It agrees with theirs if
    |ours − theirs| ≤ `_AGREEMENT` × |theirs| + rounding. Nothing is compared where the file's law
    is not finite, or where a reactant has run out, since our rate is made to stop there.
    """
    volume = symbols.initial(symbols.volume)
    amounts = {name: values * volume for name, values in trials.values.items()}
    for index, name in enumerate(symbols.environments):
        is_present = trials.environments == index
        amounts[name] = np.where(is_present, float(symbols.environment_amount()), 0.0)
    file = Evaluator(symbols.model, trials.times, amounts)
    rates = _rates_by_line(model, lines.names, trials)
    by_reaction = defaultdict(list)
    for jump, line in zip(lines.jumps, lines.reactions, strict=True):
        by_reaction[jump.reaction.getId()].append((jump, line))

    mismatches = {}
    for reaction, parts in by_reaction.items():
        theirs = file.law(symbols.elements[reaction])
        with np.errstate(all="ignore"):
            ours = np.zeros_like(theirs)
            for jump, line in parts:
                ours += jump.to_law * rates[line]
            excess = abs(ours - theirs) - _AGREEMENT * abs(theirs)
            differs = np.isfinite(theirs) & ~(excess <= 0)  # which includes a NaN of ours
        for jump, _ in parts:
            for name, least in jump.needs.items():
                differs &= amounts[name] > least
        if differs.any():
            rounding = sum(abs(jump.to_law) * trials.rounding(jump.rate) for jump, _ in parts)
            differs &= ~(excess <= rounding)
            for state in np.flatnonzero(differs).tolist():
                mismatches[reaction, state] = _Mismatch(float(ours[state]), float(theirs[state]))
    return mismatches


def _rates_by_line(model: Model, names: Mapping[str, str], trials: Trials) -> dict[str, np.ndarray]:
    """The model's rates by state. `names` has the model's name for each id in the file."""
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
