"""The parameters that the cells of a notebook declare, with their types and ranges."""

import ast
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from switchlib._checks import suggest
from switchlib.model import Model
from switchlib.model._parsing import parse_number
from switchlib.runs._values import convert

MODEL_PREFIX = "model."
_RANGE = re.compile(r"\bin ([(\[])([-+.\de]+|-inf), ?([-+.\de]+|inf)([)\]])\s*$")
_KINDS = ("float", "int", "str", "bool", "list", "list[float]", "list[int]", "list[str]")


@dataclass(frozen=True)
class Parameter:
    """A name, with the type, range and default of its values. An empty `kind` takes any value."""

    name: str
    kind: str = ""
    interval: str = ""
    default: Any = ...  # unknown, when the notebook computes it
    optional: bool = False
    used_in: tuple[ast.stmt, ...] = ()  # the statements of its cell that compute with it

    @property
    def is_computed(self) -> bool:
        """Whether only the running notebook knows the type of the default."""
        return self.default is ... or not self.kind

    def read(self, value: Any) -> Any:
        """Convert a value, or text that spells it, to this parameter's type."""
        if self.optional and (value is None or str(value) == "None"):
            return None
        try:
            return convert(value, self.kind)
        except ValueError as error:
            raise ValueError(f"Parameter {self.name!r} cannot be {value!r:.80}: {error}") from None

    def check(self, value: Any) -> None:
        """Refuse a value, already read, that is out of range."""
        if value is None or not re.search("float|int", self.kind):
            return
        if value == [] and self.default != []:
            raise ValueError(f"Parameter {self.name!r} needs at least one number.")
        text = self.interval or "in (-inf, inf)"
        interval = _Range.parse(text)
        if not isinstance(value, list):
            value = [value]
        for number in value:
            if not interval.holds(number):
                raise ValueError(
                    f"Parameter {self.name!r} must be {interval.in_words()}, "
                    f"that is {text}, not {number!r}."
                )


class _Range(NamedTuple):
    low: float
    high: float
    includes_low: bool
    includes_high: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        ((opening, low, high, closing),) = _RANGE.findall(text)
        return cls(float(low), float(high), opening == "[", closing == "]")

    def holds(self, number: float) -> bool:
        above = number > self.low or (self.includes_low and number == self.low)
        below = number < self.high or (self.includes_high and number == self.high)
        return above and below

    def in_words(self) -> str:
        words = []
        if self.low > -math.inf:
            relation = "at least" if self.includes_low else "greater than"
            words.append(f"{relation} {self.low:g}")
        if self.high < math.inf:
            relation = "at most" if self.includes_high else "less than"
            words.append(f"{relation} {self.high:g}")
        return " and ".join(words) or "finite"


def declare(source: str) -> dict[str, Parameter]:
    """Read lines such as ``omega: float = 150.0  # system size, in (0, inf)``."""
    source = re.sub(r"(?m)^[%!].*", "", source)  # IPython's magics
    lines = source.split("\n")
    tree = ast.parse(source)
    # Any name that the cell sets can be passed, but only a plain assignment says more about it.
    found = {name: Parameter(name) for name in _names(tree, ast.Store)}
    for node in tree.body:
        last_line = lines[(node.end_lineno or 0) - 1]
        _, _, comment = last_line.partition("#")
        match node:
            case ast.Assign([ast.Name(name), *_], value):
                found[name] = _parameter(name, None, value, comment)
            case ast.AnnAssign(ast.Name(name), annotation, value) if value is not None:
                found[name] = _parameter(name, annotation, value, comment)
    for node in tree.body:
        for name in found.keys() & _names(node, ast.Load):
            found[name] = replace(found[name], used_in=(*found[name].used_in, node))
    return found


def _names(code: ast.AST, use: type[ast.expr_context]) -> list[str]:
    names = (node for node in ast.walk(code) if isinstance(node, ast.Name))
    return [name.id for name in names if isinstance(name.ctx, use)]


def require_independent(passed: Mapping[str, Any], declared: Mapping[str, Parameter]) -> None:
    """Refuse a value that would come too late: papermill passes it after the parameters cell."""
    for name, parameter in declared.items():
        if name not in passed or passed[name] == parameter.default:
            continue
        for statement in parameter.used_in:
            assigned = set(_names(statement, ast.Store))
            if not assigned or assigned - passed.keys():
                raise ValueError(
                    f"The parameters cell uses {name!r} in {ast.unparse(statement)!r:.80}, and its "
                    "new value is set only after that cell. Move that line to a later cell."
                )


def as_type_of(default: object, value: object, name: str) -> object:
    """A value that was passed for a parameter, in the type of its default."""
    # This function is copied into executed notebooks, so it brings its own imports.
    from numbers import Number
    from pathlib import PurePath

    import numpy as np

    match default, value:
        case (None, _) | (Number(), Number()) | (str(), str()) | (list(), list()):
            return value
        case dict() as table, dict() if all(isinstance(key, str) for key in table):
            return value  # papermill turns any key into text
        case np.ndarray(), list() | Number():
            array = np.array(value, ndmin=1)
            return array.astype(np.result_type(array, default))
        case (PurePath(), str()) | (tuple() | set(), list()):
            return type(default)(value)  # type: ignore[call-arg]
    raise ValueError(
        f"Parameter {name!r} cannot be {value!r}, since its default is a {type(default).__name__}. "
        "Give it a plain default, such as a number or a text, and convert that in a later cell."
    )


def declarations(cell: str) -> dict[str, Parameter]:
    """As `declare`, but empty unless the cell holds only assignments, some with types."""
    with suppress(SyntaxError, ValueError):
        kinds = {type(node) for node in ast.parse(cell).body}
        if kinds - {ast.Assign, ast.Import, ast.ImportFrom} == {ast.AnnAssign}:
            return declare(cell)
    return {}


def _parameter(name: str, annotation: ast.expr | None, value: ast.expr, comment: str) -> Parameter:
    default = _constant(value)
    if re.match(r"(pathlib\.)?Path\b", ast.unparse(value)):  # so that 2024-01 is no difference
        kind = "str"
    elif annotation is not None:
        kind = re.sub(r"^Optional\[(.*)\]$| \| None$", r"\1", ast.unparse(annotation))
    elif type(default) is int:  # an unannotated 150 does not rule out 150.5
        kind = "number"
    else:
        kind = type(default).__name__
    if kind not in (*_KINDS, "number"):
        kind = ""
    parameter = Parameter(name, kind, optional=default is None)
    if interval := _RANGE.search(comment):
        parameter = replace(parameter, interval=interval[0])
    if default is not ...:
        with suppress(ValueError):  # a default that is not of its own type stays unknown
            parameter = replace(parameter, default=parameter.read(default))
    return parameter


def model_parameters(model: Model, declared: Iterable[str]) -> dict[str, Parameter]:
    """A model's parameters, by the names that a notebook which declares `declared` takes."""
    found = {}
    for name, value in {**model.parameters, "omega": model.omega}.items():
        interval = "in (0, inf)" if name == "omega" else ""
        key = MODEL_PREFIX + name if name in declared else name
        found[key] = Parameter(key, "float", interval, value)
    return found


def read_values(given: Mapping[str, Any], known: Mapping[str, Parameter]) -> dict[str, Any]:
    """Check the names in `given`, and convert its values."""
    for name in given:
        if name not in known:
            raise ValueError(f"There is no parameter {name!r}. {suggest(name, known)}")
    return {name: known[name].read(value) for name, value in given.items()}


def _constant(node: ast.expr) -> Any:
    """The value of a literal or of plain arithmetic, and ``...`` for anything else."""
    with suppress(ValueError, TypeError):
        return ast.literal_eval(node)
    with suppress(ValueError):
        if isinstance(node, ast.List):
            return [parse_number(ast.unparse(item)) for item in node.elts]
        return parse_number(ast.unparse(node))
    return ...


# Cells --------------------------------------------------------------------------------------------


INJECTED_HEADING = "# Parameters\n"  # how papermill begins its cell of values
RECORD_KEY = "switchlib"  # where a run's record is, in the metadata of an output


def parse_cell(source: str) -> ast.Module:
    """The syntax tree of a cell without IPython's magics. It is empty if that is not Python."""
    try:
        return ast.parse(re.sub(r"(?m)^([ \t]*)[%!][%!\w./].*", r"\1pass", source))
    except (SyntaxError, ValueError):
        return ast.Module([], [])
