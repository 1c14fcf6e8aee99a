"""A kinetic law is a net rate, and a jump process needs a rate for each direction.

A reversible law is split by the signs of its terms. That decides the noise, so it goes no deeper
than it must: in k₁(E − C)S − k₂C the free enzyme E − C stays whole, whereas V(S − P/K)/(1 + S) is
multiplied out. An irreversible law stays whole, so that a capped birth k(1 − A/K) is no death.
So does one that is never negative, since many programs mark every reaction as reversible.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
import sympy

from switchlib._toolbox.files.sbml.symbols import Symbols
from switchlib._toolbox.files.sbml.trials import Trials
from switchlib.model._functions import gates, maximum
from switchlib.model._network import reactants_ignored
from switchlib.model._parsing import symbol

_ZERO = sympy.S.Zero
Rates = tuple[sympy.Expr, sympy.Expr]


class Directions:
    """The forward and the backward rate of a reaction with this net `change`.

    `taken` is its left side as the file has it, catalysts included. The signs of its law are found
    by `trials`. If `in_items`, the file's amounts are counts.
    """

    def __init__(
        self,
        change: Mapping[str, int],
        taken: Mapping[str, float],
        symbols: Symbols,
        trials: Trials,
        in_items: bool,
    ) -> None:
        self._change, self._taken, self._symbols = change, taken, symbols
        self._trials = trials
        self._in_items = in_items

    def of(self, law: sympy.Expr, *, reversible: bool, possible: Callable[[], Trials]) -> Rates:
        """Two rates whose difference is `law`. `possible` gives trials within conserved totals."""
        if (
            self._in_items
        ):  # n(n − 1) is negative between 0 and 1, where no count lies but a flow passes
            factors = sympy.Mul.make_args(law)
            law = sympy.Mul(*(maximum(0, f) if self._counts_pairs(f) else f for f in factors))
        if not self._trials.can_be_negative(law):
            return law, _ZERO
        forward, backward = law, _ZERO
        if reversible and self._counted(possible()).can_be_negative(law):
            forward, backward = self._split(law)
        elif not self._vanishes(law, -1):
            with suppress(ValueError):
                ahead, back = self._split(law)
                if back != 0 and self._vanishes(ahead, -1) and self._vanishes(back, 1):
                    forward, backward = ahead, back
        if (
            self._in_items
        ):  # such a file is meant for simulation, where a negative rate is a mistake
            return self._between_counts(forward), backward
        (ahead, lost), (back, gained) = map(self._positive_and_negative, (forward, backward))
        return ahead + gained, back + lost

    def _counted(self, trials: Trials) -> Trials:
        """In items, the same with whole counts of what is taken more than once."""
        if not self._in_items:
            return trials
        volume = self._symbols.initial(self._symbols.volume)
        names = [name for name, count in self._taken.items() if count > 1]
        return trials.with_values({n: np.floor(trials.values[n] * volume) / volume for n in names})

    def _between_counts(self, rate: sympy.Expr) -> sympy.Expr:
        """A rate that is negative only between counts, as n² − n is, is zero there."""
        trials = self._trials
        if trials.can_be_negative(rate) and not self._counted(trials).can_be_negative(rate):
            return maximum(0, rate)
        return rate

    def _positive_and_negative(self, rate: sympy.Expr) -> Rates:
        if self._trials.can_be_negative(rate):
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
        if any(map(self._trials.can_be_negative, functions)):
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
        if not factor.is_Add:
            return False
        offset, count = factor.as_coeff_Add()
        if not offset.is_Integer or count.is_Add or self._is_negated(count):
            return False
        return any(
            0 < -offset < taken and not self._symbols.varies(count / symbol(name))
            for name, taken in self._taken.items()
        )
