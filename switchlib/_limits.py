"""The sizes past which a call refuses, before it takes the time or the memory."""

import math
from dataclasses import dataclass

from switchlib._numerics.constants import MAX_COUNT


class TooLargeError(ValueError):
    """The problem passes one of `switchlib.limits`."""


@dataclass(slots=True)
class Limits:
    """The library's limits. Raise one by assignment: ``sw.limits.states = 50_000_000``.

    Attributes
    ----------
    states
        States (counts and environment) of a master equation or a histogram.
    memory
        Bytes in any one large array: a factorised master equation or a set of paths.
    events
        Reactions, or integration steps, in one simulated path or histogram.
    reactions
        Reaction lines in one model, also once its bursts or its groups are written out.
    expression
        Characters in one reaction line. Its definitions, written out, may make it 25 times as long.
    nesting
        Depth of brackets and powers in one rate.
    file
        Bytes in a model file, as YAML or SBML, or in a table of parameters.
    table
        Bytes in a table of counts, once it is unpacked.
    workbook
        Bytes in a workbook once it is unpacked, and cells that its sheet spans.

    Examples
    --------
    >>> import switchlib as sw
    >>> sw.Model(["-> A; 1"] * 6000)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    switchlib._limits.TooLargeError: The model has too many reactions: 6,000 is past ...
    """

    states: float = 2e7
    memory: float = 2e9
    events: float = 1e11
    expression: float = 2000
    nesting: float = 30
    reactions: float = 5000
    file: float = 2e7
    table: float = 1e9
    workbook: float = 1e8


limits = Limits()


def require(setting: str, needed: float, what: str, advice: str = "") -> None:
    """Refuse `what` if it needs more than the limit called `setting`."""
    allowed = getattr(limits, setting)
    if needed > allowed:
        excess = f"{what}: {_in_full(needed)} is past the limit of {_in_full(allowed)}."
        remedy = f"{advice} To go on regardless, raise sw.limits.{setting}."
        raise TooLargeError(f"{excess} {remedy.strip()}")


def _in_full(size: float) -> str:
    """Rounded, a size just past a limit would look like the limit itself."""
    if size < MAX_COUNT:
        return f"{math.ceil(size):,}"
    return f"{size:.3g}"
