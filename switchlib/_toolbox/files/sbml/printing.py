"""Expressions as text, which reads the same as a rate and as one of libSBML's formulas."""

from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

import sympy

from switchlib.model._functions import PRODUCTS, SUMS, distinct_parts, power

# How tightly a piece of text holds together. Where a tighter one is needed, it gets brackets.
_AS_SUM = 0  # a + b
_AS_PRODUCT = 1  # a*b, or a negative number
_AS_POWER = 2  # a^b
_AS_ATOM = 3  # a name, a call, or any other number

#: The templates of functions that both languages call otherwise than their classes are called.
_SHORT_NAMES = {"absolute": "abs({})", "minimum": "min({}, {})", "maximum": "max({}, {})"}
#: Given a part of an expression and its text, returns a name or a call to put in its place, if any.
Respell = Callable[[sympy.Expr, str], str | None]


class _Piece(NamedTuple):
    text: str
    tightness: int


class TextPrinter:
    """Prints with few brackets. `calls` has the template of each function that is not plain."""

    def __init__(self, calls: Mapping[str, str], respell: Respell) -> None:
        self._calls = {**_SHORT_NAMES, **calls}
        self._respell = respell
        self._pieces: dict[sympy.Expr, _Piece] = {}

    def __call__(self, expression: sympy.Expr, tightness: int = _AS_SUM) -> str:
        """The text, in brackets unless it holds together at least this tightly."""
        if expression not in self._pieces:
            # The innermost parts come first, so a deep expression needs no deep recursion.
            for node in distinct_parts([expression]):
                if node not in self._pieces:
                    self._pieces[node] = self._respelt(node)
        piece = self._pieces[expression]
        if piece.tightness < tightness:
            return f"({piece.text})"
        return piece.text

    def _respelt(self, node: sympy.Expr) -> _Piece:
        piece = self._print(node)
        if _is_divisor(node):  # a product prints this as a division, and would not use its name
            return piece
        if other := self._respell(node, piece.text):
            return _Piece(other, _AS_ATOM)
        return piece

    def _print(self, node: sympy.Expr) -> _Piece:
        if node.is_Symbol:
            return _Piece(node.name, _AS_ATOM)
        if node.is_Number:
            digits = repr(float(node)).removesuffix(".0")
            return _Piece(digits, _AS_PRODUCT if node < 0 else _AS_ATOM)
        if type(node) in SUMS:
            return _Piece(self._sum(node), _AS_SUM)
        if type(node) in PRODUCTS or _is_divisor(node):
            return _Piece(self._product(node), _AS_PRODUCT)
        if node.is_Pow or type(node) is power:
            return _Piece("^".join(self(part, _AS_ATOM) for part in node.args), _AS_POWER)
        name = type(node).__name__
        arguments = list(map(self, node.args))
        if name in self._calls:
            return _Piece(self._calls[name].format(*arguments), _AS_ATOM)
        return _Piece(f"{name}({', '.join(arguments)})", _AS_ATOM)

    def _sum(self, node: sympy.Expr) -> str:
        terms = [self(term, _AS_PRODUCT) for term in node.args]
        if node.is_Add:  # in SymPy's own sums the order is free, so negative terms go last
            terms.sort(key=lambda term: term.startswith("-"))
        return " + ".join(terms).replace(" + -", " - ")

    def _product(self, node: sympy.Expr) -> str:
        factors = [node] if node.is_Pow else list(node.args)
        if node.is_Mul:  # in SymPy's own products the order is free, so divisors go last
            factors.sort(key=_is_divisor)
        text = "1"
        for factor in factors:
            if _is_divisor(factor):
                text += "/" + self(factor.base**-factor.exp, _AS_POWER)
            elif factor.is_Number:
                text += "*" + self(factor, _AS_PRODUCT)
            else:
                text += "*" + self(factor, _AS_POWER)
        text = text.removeprefix("1*")
        if text.startswith("-1*"):
            return "-" + text.removeprefix("-1*")
        return text


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _is_divisor(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_negative)
