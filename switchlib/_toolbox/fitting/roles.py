"""What the parameters do in the rates, found by trying values: rounding, the unit of time, bursts.

The telegraph gene is recognised, under any names, by its propensities. It switches between two
environments at constant rates, makes single molecules at a constant rate in just one, and loses
each at the same rate in both.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import numpy as np
import sympy
from numpy.typing import ArrayLike

from switchlib._checks import suggest
from switchlib._numerics.constants import CACHED_MODELS, GOLDEN, LAST_DIGITS, ROUNDING
from switchlib.model import Model
from switchlib.model._formulas import Formulas
from switchlib.model._functions import add, nonlinear_parts
from switchlib.model._network import Channel, Network, ReactionError
from switchlib.model._parsing import symbol
from switchlib.model._process import Process

#: A value at which a rate such as k*(1 - p) neither vanishes nor turns negative.
_GENERIC_VALUE = 0.9
_PARAMETER_NUDGE = 1e-7  # of a parameter, to find the power with which it enters a rate
_HIGHEST_POWER = 9  # a higher one is an accident of the values tried
#: The last two digits of a difference may change a rate by this share. The last bit then changes
#: ln L by far less than a descent resolves.
_MAX_ROUNDING = 1e-8
#: Shares of a range, none of which is round enough to lie on a threshold.
_ODD_SHARES = np.append(np.arange(1, 30) * GOLDEN % 1, GOLDEN ** np.arange(2, 16))


def free_names(model: Model, free: Iterable[str]) -> list[str]:
    """The free parameters in the model's order, if they and the model can be fitted."""
    if not isinstance(model, Model):
        raise ValueError(f"fit takes a Model first, and then the counts, not {model!r:.60}.")
    if len(model.species) > 1:
        raise ValueError(
            f"fit needs one species, and this model has {', '.join(model.species)}. If some are "
            "the states of a promoter, make them environments."
        )
    names = list(free) if isinstance(free, Iterable) and not isinstance(free, str) else [free]
    if not names:
        raise ValueError(f"free must name one or more of: {', '.join(model.parameters)}.")
    for name in names:
        if not isinstance(name, str) or name not in model.parameters:
            choices = suggest(name, model.parameters)
            raise ValueError(f"free names {name!r}, which is no parameter of the rates. {choices}")
        if names.count(name) > 1:
            raise ValueError(f"free names {name!r} twice; list it once.")
    return [name for name in model.parameters if name in names]


def rates_at(
    model: Model, counts: ArrayLike, values: Mapping[str, ArrayLike], time: ArrayLike = 0.0
) -> np.ndarray:
    """`Process.propensities` with other `values` of the parameters, which may vary by point."""
    process, given = Process(model), {symbol(name): value for name, value in values.items()}
    slots = zip(process.network.slots, process.values, strict=True)
    process.values = [np.asarray(given.get(slot, own), float) for slot, own in slots]  # type: ignore[assignment]
    return process.propensities(np.array(counts, float, ndmin=2), time)[0]


def channel_of(model: Model, name: str) -> Channel:
    """The first reaction whose rate depends on a parameter."""
    return max(
        Process(model).network.all_channels, key=lambda channel: channel.law.has(symbol(name))
    )


def require_precise_rates(model: Model, largest: int, times: np.ndarray | None) -> None:
    """Refuse parameters at which a difference in a rate cancels, at all counts and times."""
    process = Process(model)
    x = _ODD_SHARES[None, :, None] * (largest + 1) / model.omega
    when = _ODD_SHARES * (0 if times is None else times[-1])
    for line, formulas in _with_and_without_rounding(process.network):
        rates = process.evaluate(formulas, x, 0, when)
        plain, changed = np.where(np.isfinite(rates).all(axis=0), rates, 0)
        if abs(changed - plain).max() > _MAX_ROUNDING * abs(plain).max():
            raise ReactionError(line, "at these parameters, a difference is lost to rounding.")


@lru_cache(maxsize=CACHED_MODELS)
def _with_and_without_rounding(network: Network) -> list[tuple[str, Formulas]]:
    """Each rate that has a difference, and the same with the last digits of its terms changed."""

    def rounded(*terms: sympy.Expr) -> sympy.Expr:
        """In 1 − p nothing has been rounded, whereas in 1 − e⁻ʳᵗ the second term has."""
        errors = (
            n * LAST_DIGITS * term for n, term in enumerate(terms, 1) if nonlinear_parts(term)
        )
        return add(*terms) + sympy.Add(*errors)

    found = []
    for line, law in {(channel.line, channel.law) for channel in network.all_channels}:
        changed = law.replace(add, rounded)
        if changed != law:
            found.append((line, network.formulas([[law, changed]])))
    return found


def unit_of_time(model: Model, names: list[str]) -> tuple[str | None, list[str]]:
    """If some of `names` can scale all rates alike: the one to hold fixed, and all of them."""
    counts = np.unique(np.geomspace(1, 100 * max(model.omega, 1), 20).round())
    # Generic values come first. The given ones serve where those make the rates negative.
    for trial in (
        dict.fromkeys(names, _GENERIC_VALUE),
        {name: model.parameters[name] for name in names},
    ):
        if scaling := _scaling_parameters(model, counts, trial):
            # Any of them would do, and by custom it is a rate of loss.
            return min(scaling, key=lambda name: channel_of(model, name).change[0]), scaling
    return None, []


def _scaling_parameters(model: Model, counts: np.ndarray, values: dict[str, float]) -> list[str]:
    """Parameters that double every rate when each is multiplied by its own power of 2."""
    rates = rates_at(model, counts, values)
    if not values or not rates.any():
        return []
    nudged = [
        rates_at(model, counts, values | {n: v * (1 + _PARAMETER_NUDGE)}) for n, v in values.items()
    ]
    slopes = (np.array(nudged)[:, rates > 0] / rates[rates > 0] - 1).T / _PARAMETER_NUDGE
    powers = np.linalg.lstsq(slopes, np.ones(len(slopes)), rcond=10 * _PARAMETER_NUDGE)[0].round(4)
    doubled = {
        name: value * 2**power
        for (name, value), power in zip(values.items(), powers, strict=True)
        if 0 < abs(power) < _HIGHEST_POWER
    }
    twice = np.allclose(rates_at(model, counts, values | doubled), 2 * rates, rtol=1e-3, atol=0)
    return list(doubled) if twice else []


# Bursts -------------------------------------------------------------------------------------------


#: What each quantity is, in the words of the printed result.
MEANINGS = {"size": "synthesis/off", "frequency": "on/decay"}
_TEST_COUNTS = np.array([1.0, 2.0, 7.0, 1000.0])  # at which the rates are compared


def burst_values(model: Model, values: Mapping[str, float] | None = None) -> dict[str, float]:
    """The mean size synthesis/off, and the frequency on/decay. Empty for other models."""
    process = Process(model)
    if process.time_dependent or process.environment_count != 2:
        return {}
    rates, change = rates_at(model, _TEST_COUNTS, values or {}), process.stoichiometry[..., 0]
    kinds = [
        process.switches & (change == 0),
        ~process.switches & (change == 1),
        ~process.switches & (change == -1),
    ]
    # Each by (count, environment).
    leaving, made, lost = ((rates * kind).sum(axis=2) for kind in kinds)
    decay = lost / _TEST_COUNTS[:, None]
    active = int(np.argmax(made[0]))
    other_jumps = rates[:, ~np.any(kinds, axis=0)].any() or made[:, 1 - active].any()
    pairs = [(leaving, leaving[0]), (made, made[0]), (decay, decay[0, 0])]
    constant = all(np.allclose(rate, first, rtol=ROUNDING, atol=0) for rate, first in pairs)
    if other_jumps or not (constant and leaving.all() and decay.all() and made.any()):
        return {}
    size, frequency = made[0, active] / leaving[0, active], leaving[0, 1 - active] / decay[0, 0]
    return {"size": float(size), "frequency": float(frequency)}


def burst_powers(model: Model, names: list[str]) -> dict[str, np.ndarray]:
    """For each quantity that is a product of powers of these parameters, those powers."""
    generic = np.linspace(0.6, 0.9, len(names))

    def logs_at(values: np.ndarray) -> dict[str, float]:
        found = burst_values(model, dict(zip(names, values, strict=True)))
        return {quantity: np.log2(value) for quantity, value in found.items()}

    base, estimates = logs_at(generic), np.array([model.parameters[name] for name in names])
    halved = [logs_at(generic / (1 + axis)) for axis in np.eye(len(names))]
    fitted = logs_at(estimates)
    if not (base and fitted and all(halved)):
        return {}
    powers = {q: np.round([base[q] - other[q] for other in halved], 9) for q in base}
    shift = np.log2(estimates / generic)
    return {
        q: p for q, p in powers.items() if np.isclose(base[q] + p @ shift, fitted[q], atol=1e-6)
    }
