"""A model's definitions, which are named expressions that its rates may use.

They are written out, in brackets, before a rate is read. So a rate means just what it would without
them, and no solver knows of them.
"""

import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from switchlib._limits import require
from switchlib.model._errors import ModelError
from switchlib.model._parsing import NAME, TOKEN, names_in, parse_rate

#: Written out, a rate may be as long as this many lines. Definitions that each use the last one
#: twice would otherwise fill the memory.
LINES_WRITTEN_OUT = 25


def resolve(definitions: Mapping[str, str]) -> dict[str, str]:
    """Each definition without any other in it. One comes after those that it uses."""
    for name in definitions:
        if not re.fullmatch(NAME, name) or name == "omega":
            problem = "needs a name such as K2, other than omega."
            raise ModelError(f"Definition {name!r:.60} {problem}", name)
    uses = {name: definitions.keys() & names_in(text) for name, text in definitions.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        _, circle = error.args
        circle.reverse()  # so that each definition uses the next
        name = circle[0]
        raise ModelError(f"Definition {name!r} uses itself: {' → '.join(circle)}.", name) from None
    resolved: dict[str, str] = {}
    for name in order:
        try:
            resolved[name] = write_out(definitions[name], resolved)
            # Each must be readable on its own, since "a) + (b" would pass once it is in brackets.
            parse_rate(definitions[name])
        except ValueError as error:
            raise ModelError(f"Definition {name!r}: {error}", name) from None
    return resolved


def write_out(text: str, resolved: Mapping[str, str]) -> str:
    """A rate, with each of the `resolved` definitions in place of its name."""

    def meaning(token: re.Match[str]) -> str:
        name = token.group()
        if name in resolved and not text[token.end() :].lstrip().startswith("("):  # no function
            return f"({resolved[name]})"
        return name

    length = len(text) + sum(len(resolved.get(name, "")) for name in names_in(text))
    problem = f"written out, it has too many characters for each of {LINES_WRITTEN_OUT} lines"
    require("expression", length / LINES_WRITTEN_OUT, problem)
    return TOKEN.sub(meaning, text)
