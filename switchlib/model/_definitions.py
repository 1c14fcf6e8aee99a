"""Named expressions. They are written out, in brackets, before a rate is read.

So a rate means just what it would without them, and no solver knows of them.
"""

import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from switchlib._limits import require
from switchlib.model._parsing import NAME, TOKEN, names_in, parse_rate

#: Written out, a rate may be as long as this many lines. Definitions that each use the last one
#: twice would otherwise fill the memory.
LINES_WRITTEN_OUT = 25


def resolve(definitions: Mapping[str, str]) -> dict[str, str]:
    """Each definition without any other in it. One comes after those that it uses."""
    for name in definitions:
        if not re.fullmatch(NAME, name) or name == "omega":
            raise ValueError(f"Definition {name!r:.60} needs a name such as K2, other than omega.")
    uses = {name: definitions.keys() & names_in(text) for name, text in definitions.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        raise ValueError(f"Definition {circle[0]!r} uses itself: {' → '.join(circle)}.") from None
    resolved: dict[str, str] = {}
    for name in order:
        try:
            resolved[name] = write_out(definitions[name], resolved)
            parse_rate(definitions[name])  # alone, since "a) + (b" would pass within brackets
        except ValueError as error:
            raise ValueError(f"Definition {name!r}: {error}") from None
    return resolved


def write_out(text: str, resolved: Mapping[str, str]) -> str:
    """A rate, with each of the `resolved` definitions in place of its name."""

    def meaning(token: re.Match[str]) -> str:
        is_function = text[token.end() :].lstrip().startswith("(")
        return f"({resolved[token[0]]})" if token[0] in resolved and not is_function else token[0]

    used = names_in(text) if resolved else []
    length = len(text) + sum(len(resolved.get(name, "")) for name in used)
    problem = f"written out, it has too many characters for each of {LINES_WRITTEN_OUT} lines"
    require("expression", length / LINES_WRITTEN_OUT, problem)
    return TOKEN.sub(meaning, text) if used else text
