"""Faults in a model, with what a caller needs in order to act on one without reading its words."""

#: A message shortens a reaction line of this many characters or more.
_LONG_LINE = 120
_SHORTENED_LINE = 100


class ModelError(ValueError):
    """A fault in one `part` of a model: a reaction line, or a name. A file can point to that."""

    def __init__(self, message: str, part: str = "") -> None:
        super().__init__(message)
        self.part = part


class NegativeRateError(ModelError):
    """The parameters make a rate negative. To a fit, that is an end of their range."""


def reaction_error(line: str, problem: object, kind: type[ModelError] = ModelError) -> ModelError:
    shown = line
    if len(line) >= _LONG_LINE:
        shown = line[:_SHORTENED_LINE] + "..."
    return kind(f"Reaction {shown!r}: {problem}", line)
