"""Random states about a file's start, at which its formulas are tried."""

from collections.abc import Mapping
from copy import copy

import numpy as np
import sympy

from switchlib._analysis import conservation
from switchlib._numerics.constants import ROUNDING
from switchlib._toolbox.files.sbml.mathml import CLOCK
from switchlib._toolbox.files.sbml.symbols import Symbols
from switchlib.model._formulas import Formulas
from switchlib.model._functions import absolute, maximum
from switchlib.model._network import ALMOST_ZERO

#: Conserved totals are found in whole counts, so the least amount is made this many.
_LEAST_COUNT = 1e9


class Trials:
    """The start, and a random state for each of `decades`, up to that many from the start.

    Attributes
    ----------
    times, environments
        The time, and the index of the environment, by state.
    values
        Those of each changing species, by its id.
    """

    def __init__(self, symbols: Symbols, decades: np.ndarray) -> None:
        self._symbols, rng = symbols, np.random.default_rng(0)
        names = [name for name in symbols.changing if name not in symbols.environments]
        start = np.array([symbols.value(name) for name in names])
        typical = np.median(start[start > 0]) if (start > 0).any() else 1.0
        shares = 10 ** (decades * rng.uniform(-1, 1, (len(names), len(decades))))
        shares[:, ::3] *= rng.random(shares[:, ::3].shape) < 0.5  # some species are absent
        values = np.column_stack([start, np.where(start > 0, start, typical)[:, None] * shares])
        self.values = dict(zip(names, values, strict=True))
        self.times = np.append(ALMOST_ZERO, 10 ** (decades * rng.uniform(-1, 2, len(decades))))
        self.environments = np.arange(len(self.times)) % max(len(symbols.environments), 1)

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
        most = conservation.ceilings(conservation.basis(jumps).laws, scale * start) / scale
        capped = np.minimum(list(self.values.values()), most[:, None])
        return self.with_values(dict(zip(self.values, capped, strict=True)))

    def can_be_negative(self, part: sympy.Expr) -> bool:
        """By more than rounding."""
        values, gross = self._evaluate([part, _gross(part)])
        return bool((values < -ROUNDING * gross).any())

    def goes_on_without(self, rate: sympy.Expr, species: str) -> bool:
        absent = self.with_values({species: 0 * self.times})
        return absent.can_be_negative(-rate)

    def rounding(self, part: sympy.Expr) -> np.ndarray:
        """By state, how far rounding may move it."""
        return ROUNDING * np.nan_to_num(self._evaluate([_gross(part)])[0], posinf=0)

    def _evaluate(self, parts: list[sympy.Expr]) -> np.ndarray:
        names = list(parts[0].free_symbols)
        points = np.reshape([self._tried(name) for name in names], (-1, len(self.times)))
        return Formulas([parts], names, [])(1.0 * points, 0, [])

    def _tried(self, name: sympy.Symbol) -> np.ndarray:
        if name == CLOCK:
            return self.times
        if name.name in self.values:
            return self.values[name.name]
        if name.name in self._symbols.environments:
            return self.environments == self._symbols.environments.index(name.name)
        if value := self._symbols.value(name.name):
            return np.full(len(self.times), value)
        # A parameter of 0 may hide a reverse reaction that `replace` brings back, so try 1 too.
        return np.arange(len(self.times)) // 2 % 2


def _gross(part: sympy.Expr) -> sympy.Expr:
    """Its size if none of its terms cancelled."""
    if part.is_Add or type(part) is maximum:
        return sympy.Add(*map(_gross, part.args))
    return sympy.Mul(*map(_gross, part.args)) if part.is_Mul else absolute(part)
