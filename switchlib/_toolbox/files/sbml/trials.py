"""Random states about a file's start, at which its formulas are tried."""

from collections.abc import Mapping
from copy import copy

import numpy as np
import sympy

from switchlib._analysis import conservation
from switchlib._numerics.constants import ALMOST_ZERO, ROUNDING
from switchlib._toolbox.files.sbml.mathml import CLOCK
from switchlib._toolbox.files.sbml.symbols import Symbols
from switchlib.model._formulas import Formulas
from switchlib.model._functions import absolute, maximum

#: Conserved totals are found in whole counts, so the least amount is made this many.
_LEAST_COUNT = 1e9


class Trials:
    """The start, and a random state for each of `decades`, up to that many from the start.

    With d decades, a species has 10^(d·u) times its initial value, with u uniform in (−1, 1). The
    time is 10^(d·u), with u uniform in (−1, 2). The environments take turns.

    Attributes
    ----------
    times, environments
        The time, and the index of the environment, by state.
    values
        Those of each changing species, by its id.
    """

    def __init__(self, symbols: Symbols, decades: np.ndarray) -> None:
        self._symbols = symbols
        rng = np.random.default_rng(0)
        names = symbols.species
        start = np.array([symbols.value(name) for name in names])
        # A species that starts at zero, or has no start, is tried about a typical value instead.
        is_present = start > 0
        typical = 1.0
        if is_present.any():
            typical = np.median(start[is_present])
        centres = np.where(is_present, start, typical)

        exponents = decades * rng.uniform(-1, 1, (len(names), len(decades)))
        factors = 10**exponents
        # In every third state, about half of the species are absent.
        every_third = factors[:, ::3]
        every_third[rng.random(every_third.shape) >= 0.5] = 0
        values = np.column_stack([start, centres[:, None] * factors])
        self.values = dict(zip(names, values, strict=True))

        exponents = decades * rng.uniform(-1, 2, len(decades))
        self.times = np.append(ALMOST_ZERO, 10**exponents)
        environment_count = max(len(symbols.environments), 1)
        self.environments = np.arange(len(self.times)) % environment_count

    def with_values(self, values: Mapping[str, np.ndarray]) -> "Trials":
        other = copy(self)
        other.values = {**self.values, **values}
        return other

    def within_totals(self, changes: list[dict[str, int]]) -> "Trials":
        """The same, with no more of a species than the totals that these changes conserve allow."""
        start = np.array([values[0] for values in self.values.values()])
        if np.isnan(start).any() or not start.any():
            return self
        jumps = np.array([[change.get(name, 0) for name in self.values] for change in changes])
        scale = _LEAST_COUNT / start[start > 0].min()
        laws = conservation.basis(jumps).laws
        most = conservation.ceilings(laws, scale * start) / scale
        capped = np.minimum(list(self.values.values()), most[:, None])
        return self.with_values(dict(zip(self.values, capped, strict=True)))

    def can_be_negative(self, part: sympy.Expr) -> bool:
        """Whether it is negative at any of the states, by more than rounding."""
        values, gross = self._evaluate([part, _gross(part)])
        return bool((values < -ROUNDING * gross).any())

    def goes_on_without(self, rate: sympy.Expr, species: str) -> bool:
        """Whether a rate can be positive where that species is absent."""
        absent = self.with_values({species: np.zeros_like(self.times)})
        return absent.can_be_negative(-rate)

    def rounding(self, part: sympy.Expr) -> np.ndarray:
        """By state, how far rounding may move it."""
        [gross] = self._evaluate([_gross(part)])
        return ROUNDING * np.nan_to_num(gross, posinf=0)

    def _evaluate(self, parts: list[sympy.Expr]) -> np.ndarray:
        """Values by (part, state). The first part must hold the symbols of all."""
        free = list(parts[0].free_symbols)
        points = np.array([self._tried(each) for each in free], float)
        formulas = Formulas([parts], variables=free, parameters=[])
        return formulas(points.reshape(-1, len(self.times)), 0, [])

    def _tried(self, symbol: sympy.Symbol) -> np.ndarray:
        """The values of a symbol, by state."""
        if symbol == CLOCK:
            return self.times
        name = symbol.name
        if name in self.values:
            return self.values[name]
        if name in self._symbols.environments:
            return self.environments == self._symbols.environments.index(name)
        if value := self._symbols.value(name):
            return np.full(len(self.times), value)
        # A parameter of 0 may hide a reverse reaction that `replace` brings back, so try 1 too.
        # The values run 0, 0, 1, 1, so that each meets both of two environments.
        return np.arange(len(self.times)) // 2 % 2


def _gross(part: sympy.Expr) -> sympy.Expr:
    """Its size if none of its terms cancelled."""
    if part.is_Add or type(part) is maximum:
        return sympy.Add(*map(_gross, part.args))
    if part.is_Mul:
        return sympy.Mul(*map(_gross, part.args))
    return absolute(part)
