"""A kinetic law is a net rate, and a jump process needs a rate for each direction.

A reversible law is split by the signs of its terms. That decides the noise, so it goes no deeper
than it must: in k₁(E − C)S − k₂C the free enzyme E − C stays whole, whereas V(S − P/K)/(1 + S) is
multiplied out. An irreversible law stays whole, so that a capped birth k(1 − A/K) is no death.
So does one that is never negative, since many programs mark every reaction as reversible.
"""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import sympy

from switchlib._common import ROUNDING
from switchlib.model._formulas import Formulas, absolute, gates, maximum
from switchlib.model._parsing import symbol
from switchlib.model._process import reactants_ignored
from switchlib.model._sbml.mathml import CLOCK
from switchlib.model._sbml.symbols import Symbols

_ZERO = sympy.S.Zero
#: A law's sign is tried at this many states, up to this many decades from the start.
_SIGN_STATES, _SIGN_DECADES = 2000, 6
Rates = tuple[sympy.Expr, sympy.Expr]


class Signs:
    """Finds the signs that formulas can take, by trying them at many states."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        states = symbols.states(_SIGN_STATES, _SIGN_DECADES)
        self._values = {symbol(name): values for name, values in states.values.items()}
        for index, name in enumerate(symbols.environments):
            self._values[symbol(name)] = 1.0 * (states.environments == index)
        self._values[CLOCK] = states.times
        self._halves = np.arange(len(states.times)) % 2

    def can_be_negative(self, part: sympy.Expr) -> bool:
        """By more than the rounding of its terms."""
        gross = part.replace(sympy.Add, lambda *terms: sympy.Add(*map(absolute, terms)))
        values, sizes = self._evaluate([part, gross])
        return bool((values < -ROUNDING * abs(sizes)).any())

    def goes_on_without(self, rate: sympy.Expr, species: str) -> bool:
        return bool((self._evaluate([rate], absent=species) > 0).any())

    def _evaluate(self, parts: list[sympy.Expr], absent: str = "") -> np.ndarray:
        names = list(parts[0].free_symbols)
        points = [self._tried(name) * (name != symbol(absent)) for name in names]
        return Formulas([parts], names, [])(np.reshape(points, (-1, len(self._halves))), 0, [])

    def _tried(self, name: sympy.Symbol) -> np.ndarray:
        """A parameter of 0 may hide a reverse reaction that `replace` brings back, so try 1 too."""
        if name in self._values:
            return self._values[name]
        value = self._symbols.value(name.name)
        return np.full(len(self._halves), value) if value else self._halves


class Directions:
    """The forward and the backward rate of a reaction with this net `change`.

    `taken` is its left side as the file has it, catalysts included.
    """

    def __init__(
        self, change: Mapping[str, int], taken: Mapping[str, float], symbols: Symbols, signs: Signs
    ) -> None:
        self._change, self._taken, self._symbols = change, taken, symbols
        self._can_be_negative = signs.can_be_negative

    def of(self, law: sympy.Expr, *, reversible: bool, in_items: bool) -> Rates:
        """Two rates whose difference is `law`."""
        if in_items:  # n(n − 1) is negative between 0 and 1, where no count lies but a flow passes
            factors = sympy.Mul.make_args(law)
            law = sympy.Mul(*(maximum(0, f) if self._counts_pairs(f) else f for f in factors))
        if not self._can_be_negative(law):
            return law, _ZERO
        forward, backward = self._split(law) if reversible else (law, _ZERO)
        if not reversible and not self._vanishes(law, -1):
            with suppress(ValueError):
                ahead, back = self._split(law)
                if back != 0 and self._vanishes(ahead, -1) and self._vanishes(back, 1):
                    forward, backward = ahead, back
        # A file in items is meant for simulation, where a negative rate is a mistake.
        if not in_items:
            (ahead, lost), (back, gained) = map(self._positive_and_negative, (forward, backward))
            forward, backward = ahead + gained, back + lost
        return forward, backward

    def _positive_and_negative(self, rate: sympy.Expr) -> Rates:
        if self._can_be_negative(rate):
            return maximum(0, rate), maximum(0, -rate)
        return rate, _ZERO

    def _vanishes(self, rate: sympy.Expr, side: int) -> bool:
        """Whether it needs each reactant, for the side −1, or each product."""
        names = [name for name, amount in self._change.items() if amount * side > 0]
        return not reactants_ignored(rate, names, self._symbols.changing)

    def _split(self, rate: sympy.Expr) -> Rates:
        if rate.is_Add and self._symbols.varies(rate):
            mixed = len(set(map(self._is_negated, rate.args))) > 1
            # A branch of a piecewise law is a law of its own.
            terms = (
                self._by_sign(t) if mixed and not gates(t) else self._split(t) for t in rate.args
            )
            forward, backward = (sympy.Add(*side) for side in zip(*terms, strict=True))
            return forward, backward
        own = list(map(symbol, self._change))
        factors = list(filter(self._symbols.varies, sympy.Mul.make_args(rate)))
        for factor in sorted(factors, key=lambda factor: not factor.has(*own)):
            may_be_net = factor.is_Add and not self._counts_pairs(factor)
            if may_be_net and all(parts := self._split(factor)):
                rest = rate / factor
                forward, backward = [-p for p in parts[::-1]] if self._is_negated(rest) else parts
                return rest * forward, rest * backward
        functions = [factor for factor in factors if factor.is_Function and factor.has(*own)]
        if any(map(self._can_be_negative, functions)):
            raise ValueError(
                "it is reversible, and its law does not split into a forward and a backward rate "
                "by the signs of its terms. Write it as two reactions, or mark it irreversible."
            )
        return self._by_sign(rate)

    def _by_sign(self, term: sympy.Expr) -> Rates:
        return (_ZERO, -term) if self._is_negated(term) else (term, _ZERO)

    def _is_negated(self, term: sympy.Expr) -> bool:
        """Whether the product of its constant factors is negative."""
        constants = [each for each in sympy.Mul.make_args(term) if not self._symbols.varies(each)]
        return sum(self._symbols.initial(constant) < 0 for constant in constants) % 2 == 1

    def _counts_pairs(self, factor: sympy.Expr) -> bool:
        """Whether it is the n − 1 in a number of pairs, or the n − 2 in one of triples."""
        offset, count = factor.as_coeff_Add()
        return (
            factor.is_Add and offset.is_Integer and not count.is_Add and not self._is_negated(count)
        ) and any(
            0 < -offset < taken and not self._symbols.varies(count / symbol(name))
            for name, taken in self._taken.items()
        )
