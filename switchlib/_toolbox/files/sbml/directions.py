"""A kinetic law is a net rate, and a jump process needs a rate for each direction.

A reversible law is split by the signs of its terms. That decides the noise, so it goes no deeper
than it must: in k₁(E − C)S − k₂C the free enzyme E − C stays whole, whereas V(S − P/K)/(1 + S) is
multiplied out. An irreversible law stays whole, so that a capped birth k(1 − A/K) is no death.
So does one that is never negative, since many programs mark every reaction as reversible.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import sympy

from switchlib._toolbox.files.sbml.symbols import Symbols
from switchlib._toolbox.files.sbml.trials import Trials
from switchlib.model._functions import gates, maximum
from switchlib.model._network import reactants_ignored
from switchlib.model._parsing import symbol

_ZERO = sympy.S.Zero


class Rates(NamedTuple):
    """The net rate is the first of these minus the second."""

    forward: sympy.Expr
    backward: sympy.Expr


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
        *,
        in_items: bool,
    ) -> None:
        self._change = change
        self._taken = taken
        self._symbols = symbols
        self._trials = trials
        self._in_items = in_items

    def of(self, law: sympy.Expr, *, reversible: bool, possible: Callable[[], Trials]) -> Rates:
        """Two rates whose difference is `law`.

        `possible` gives trials within the conserved totals. Those are slow to find, so it is
        called only if they are needed.
        """
        if self._in_items:
            law = self._with_pairs_cut_off(law)
        if not self._trials.can_be_negative(law):
            return Rates(law, _ZERO)
        if reversible and self._counted(possible()).can_be_negative(law):
            rates = self._split(law)
        else:
            rates = self._split_if_plainly_net(law)
        if self._in_items:  # such a file is meant for simulation, where a negative rate is a fault
            return Rates(self._between_counts(rates.forward), rates.backward)
        # Wherever one rate is still negative, that much counts towards the other direction.
        ahead = self._cut_at_zero(rates.forward)
        back = self._cut_at_zero(rates.backward)
        return Rates(ahead.forward + back.backward, back.forward + ahead.backward)

    def _with_pairs_cut_off(self, law: sympy.Expr) -> sympy.Expr:
        """n(n − 1) is negative between 0 and 1. No count lies there, but the PDMP passes by."""
        factors = []
        for factor in sympy.Mul.make_args(law):
            if self._counts_pairs(factor):
                factor = maximum(0, factor)
            factors.append(factor)
        return sympy.Mul(*factors)

    def _split_if_plainly_net(self, law: sympy.Expr) -> Rates:
        """A law that is not taken as reversible stays whole, unless it clearly has two directions.

        It has if it goes on without its reactants, and splits into a part that needs the reactants
        and a part that needs the products.
        """
        reactants = [name for name, amount in self._change.items() if amount < 0]
        products = [name for name, amount in self._change.items() if amount > 0]
        if not self._needs(law, reactants):
            with suppress(ValueError):
                forward, backward = self._split(law)
                if (
                    backward != 0
                    and self._needs(forward, reactants)
                    and self._needs(backward, products)
                ):
                    return Rates(forward, backward)
        return Rates(law, _ZERO)

    def _counted(self, trials: Trials) -> Trials:
        """In items, the same with whole counts of what is taken more than once."""
        if not self._in_items:
            return trials
        volume = self._symbols.initial(self._symbols.volume)
        whole = {}
        for name, count in self._taken.items():
            if count > 1:
                whole[name] = np.floor(trials.values[name] * volume) / volume
        return trials.with_values(whole)

    def _between_counts(self, rate: sympy.Expr) -> sympy.Expr:
        """A rate that is negative only between counts, as n² − n is, is zero there."""
        trials = self._trials
        if trials.can_be_negative(rate) and not self._counted(trials).can_be_negative(rate):
            return maximum(0, rate)
        return rate

    def _cut_at_zero(self, rate: sympy.Expr) -> Rates:
        """Forward where it is positive, and backward where it is negative."""
        if self._trials.can_be_negative(rate):
            return Rates(maximum(0, rate), maximum(0, -rate))
        return Rates(rate, _ZERO)

    def _needs(self, rate: sympy.Expr, species: list[str]) -> bool:
        """Whether it stops once any of these species has run out."""
        return not reactants_ignored(rate, species, self._symbols.changing)

    def _split(self, rate: sympy.Expr) -> Rates:
        if rate.is_Add and self._symbols.varies(rate):
            return self._split_sum(rate)
        return self._split_product(rate)

    def _split_sum(self, rate: sympy.Expr) -> Rates:
        """If the terms differ in sign, that decides. Otherwise each may be a net rate itself."""
        signs = set(map(self._is_negated, rate.args))
        parts = []
        for term in rate.args:
            # A term with gates is a branch of a piecewise law, and so a law of its own.
            if len(signs) > 1 and not gates(term):
                parts.append(self._by_sign(term))
            else:
                parts.append(self._split(term))
        forward_terms, backward_terms = zip(*parts, strict=True)
        return Rates(sympy.Add(*forward_terms), sympy.Add(*backward_terms))

    def _split_product(self, rate: sympy.Expr) -> Rates:
        """Multiply out one factor that has both directions, and if possible one in its species."""
        own = list(map(symbol, self._change))
        factors = list(filter(self._symbols.varies, sympy.Mul.make_args(rate)))
        for factor in sorted(factors, key=lambda factor: not factor.has(*own)):
            if not factor.is_Add or self._counts_pairs(factor):
                continue
            forward, backward = self._split(factor)
            if forward and backward:
                rest = rate / factor
                if self._is_negated(rest):
                    forward, backward = -backward, -forward
                return Rates(rest * forward, rest * backward)
        # A function such as log(S/P) changes sign, and has no terms by which to split it.
        functions = [factor for factor in factors if factor.is_Function and factor.has(*own)]
        if any(map(self._trials.can_be_negative, functions)):
            raise ValueError(
                "it is reversible, and its law does not split into a forward and a backward rate "
                "by the signs of its terms. Write it as two reactions, or mark it irreversible."
            )
        return self._by_sign(rate)

    def _by_sign(self, term: sympy.Expr) -> Rates:
        if self._is_negated(term):
            return Rates(_ZERO, -term)
        return Rates(term, _ZERO)

    def _is_negated(self, term: sympy.Expr) -> bool:
        """Whether the product of its constant factors is negative."""
        constants = [each for each in sympy.Mul.make_args(term) if not self._symbols.varies(each)]
        minus_signs = sum(self._symbols.initial(constant) < 0 for constant in constants)
        return minus_signs % 2 == 1

    def _counts_pairs(self, factor: sympy.Expr) -> bool:
        """Whether it is the n − 1 in a number of pairs, or the n − 2 in one of triples."""
        if not factor.is_Add:
            return False
        offset, count = factor.as_coeff_Add()
        if not offset.is_Integer or count.is_Add or self._is_negated(count):
            return False
        # The count must be a constant times a species, of which more than −offset are taken.
        return any(
            0 < -offset < taken and not self._symbols.varies(count / symbol(name))
            for name, taken in self._taken.items()
        )
