"""Expressions as text, which reads the same as a rate and as one of libSBML's formulas."""

from collections.abc import Callable, Container, Mapping

import sympy

from switchlib.model._functions import PRODUCTS, SUMS, distinct_parts, power

# How tightly a piece of text holds together.
_AS_SUM, _AS_PRODUCT, _AS_POWER, _AS_ATOM = range(4)

_SHORT_NAMES = {"absolute": "abs({})", "minimum": "min({}, {})", "maximum": "max({}, {})"}
#: Given a part of an expression and its text, returns a name or a call to put in its place, if any.
Respell = Callable[[sympy.Expr, str], str | None]


class TextPrinter:
    """Prints with few brackets. `calls` has the template of each function that is not plain."""

    def __init__(self, calls: Mapping[str, str], respell: Respell) -> None:
        self._calls, self._respell = {**_SHORT_NAMES, **calls}, respell
        self._done: dict[sympy.Expr, tuple[str, int]] = {}

    def __call__(self, expression: sympy.Expr, tightness: int = _AS_SUM) -> str:
        if expression not in self._done:
            for node in distinct_parts([expression]):
                if node not in self._done:
                    text, own = self._print(node)
                    other = None if _is_divisor(node) else self._respell(node, text)
                    self._done[node] = (other, _AS_ATOM) if other else (text, own)
        text, own = self._done[expression]
        return text if own >= tightness else f"({text})"

    def _print(self, node: sympy.Expr) -> tuple[str, int]:
        if node.is_Symbol:
            return node.name, _AS_ATOM
        if node.is_Number:
            return repr(float(node)).removesuffix(".0"), _AS_PRODUCT if node < 0 else _AS_ATOM
        if type(node) in SUMS:
            terms = [self(term, _AS_PRODUCT) for term in node.args]
            if node.is_Add:  # the order is free
                terms.sort(key=lambda term: term.startswith("-"))
            return " + ".join(terms).replace(" + -", " - "), _AS_SUM
        if type(node) in PRODUCTS or _is_divisor(node):
            return self._product(node), _AS_PRODUCT
        if node.is_Pow or type(node) is power:
            return "^".join(self(part, _AS_ATOM) for part in node.args), _AS_POWER
        name, parts = type(node).__name__, list(map(self, node.args))
        template = self._calls.get(name)
        return template.format(*parts) if template else f"{name}({', '.join(parts)})", _AS_ATOM

    def _product(self, node: sympy.Expr) -> str:
        factors = [node] if node.is_Pow else list(node.args)
        if node.is_Mul:
            factors.sort(key=_is_divisor)
        text = "1"
        for factor in factors:
            if _is_divisor(factor):
                text += f"/{self(factor.base**-factor.exp, _AS_POWER)}"
            else:
                text += f"*{self(factor, _AS_PRODUCT if factor.is_Number else _AS_POWER)}"
        text = text.removeprefix("1*")
        return "-" + text[3:] if text.startswith("-1*") else text


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _is_divisor(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_negative)
