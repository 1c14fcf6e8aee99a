"""Model files.

The YAML is read only as far as its tree of text. So `on` stays a name, nothing in the file runs,
and every piece still knows its line when a fault is found in it.
"""

import os
import re
from collections.abc import Container
from itertools import chain
from typing import Any, NamedTuple

import yaml

from switchlib._checks import number, suggest
from switchlib._toolbox.files.sbml.verbs import is_sbml, read_sbml
from switchlib._toolbox.files.text import checked_file, lines_in, naming, text_blocks
from switchlib.model import Model
from switchlib.model._errors import ModelError
from switchlib.model._network import TIME
from switchlib.model._parsing import NAME, names_in, parse_number

#: The keys of a model file, each with what it holds, in words for a message.
_EXAMPLES = {
    "reactions": "one on each line, as in '- A -> B; k'",
    "environments": "a list of names, as in [off, on], or of groups, as in [[a0, a1], [b0, b1]]",
    "parameters": "one on each line, indented, as in 'k: 0.5'",
    "definitions": "one on each line, indented, as in 'free: 1/(1 + A/K)'",
    "omega": "a number",
}
#: Keys that people add to a file, though they belong to the question and not to the model.
_ARGUMENTS = ("period", "x0", "environment0", "within", "times")
#: Any other tag asks YAML to build an object.
_PLAIN_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "seq", "map")}
_DECIMAL_COMMA = "Write numbers with a decimal point and no comma, as in 0.5 or 1000."


class _Entry(NamedTuple):
    """One ``key: value`` of the file."""

    key: yaml.Node
    value: yaml.Node


#: The entries of a mapping, by the text of their keys.
_Entries = dict[str, _Entry]


class _Fault(ValueError):
    """A problem, and the line of the node that has it."""

    def __init__(self, node: yaml.Node, problem: object) -> None:
        super().__init__(str(problem))
        self.line = _line_of(node)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model from a YAML file whose keys are the arguments of `Model`.

    Only ``reactions`` is required. Names are kept as typed, so ``on`` and ``off`` can be
    environments, and numbers may be arithmetic, such as ``1/3``, ``1e3`` or ``2*pi``. Nothing in
    the file is executed. "Writing a model" describes the format. A name that ends in ``.xml`` or
    ``.sbml`` is SBML, and gives the model of `read_sbml`.

    Parameters
    ----------
    path
        The file to read.

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        For any fault, with the name of the file and the line.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import switchlib as sw
    >>> text = '''
    ... reactions:
    ...   - -> A; 1 + sin(w*t)
    ...   - A -> ; 1
    ... parameters:
    ...   w: 2*pi/24
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "daily.yaml")
    ...     _ = file.write_text(text)
    ...     round(sw.load_model(file).parameters["w"], 4)
    0.2618
    """
    if is_sbml(path):
        return read_sbml(path).model
    with naming(path):
        blocks = text_blocks(checked_file(path, "file"))
        text = _with_plain_spaces("\n".join(lines_in(blocks)))
    try:
        root = yaml.compose(text, yaml.BaseLoader)
        if root is None:
            raise ValueError(f"{path}, line 1: the file is empty; it needs 'reactions:'.")
        return _model(root)
    except _Fault as fault:
        line = fault.line
        problem = str(fault)
    except yaml.MarkedYAMLError as error:
        line, problem = _explain_syntax(error, text)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        problem = f"delete the control character U+{error.character:04X}."
    except RecursionError:
        raise ValueError(f"{path}: its lists are nested too deeply for a model file.") from None
    raise ValueError(f"{path}, line {line}: {problem}")


def _with_plain_spaces(text: str) -> str:
    # Text pasted from a web page is often indented with no-break spaces.
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    # PyYAML refuses tabs that YAML allows: after a line's indentation, and on an empty line.
    allowed = r"(?m)(?<=\S)[ \t]+|^[ \t]+(?=#|$)"
    return re.sub(allowed, lambda gap: gap[0].replace("\t", " "), text)


def _explain_syntax(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    """The line to look at, and what to look for."""
    # An unclosed bracket or quote, or a key with no colon, shows only on a later line.
    # PyYAML has one class for all of these, and tells them apart only in words.
    if re.search("flow|quoted|simple key", error.context or ""):
        mark = error.context_mark
    else:
        mark = error.problem_mark
    line = mark.line + 1 if mark else 1
    lines_so_far = text.split("\n")[:line]
    content = lines_so_far[-1]
    if "\t" in content:
        return line, "indent with spaces, not tabs."
    if content.startswith("```"):
        return line, "delete the lines of backticks, which came with the pasted text."
    found = ", ".join(filter(None, [error.context, error.problem]))
    return line, (
        f"this is not valid YAML ({found}). Check here and just above for uneven indentation, "
        "an unclosed bracket or quote, or a missing space after ':' or '-'."
    )


def _model(root: yaml.Node) -> Model:
    sections = _sections(root)
    given = {name: entry.value for name, entry in sections.items() if not _is_empty(entry.value)}
    place = sections["reactions"].key if "reactions" in sections else root
    if "reactions" not in given:
        raise _Fault(place, f"the file needs 'reactions:', with {_EXAMPLES['reactions']}.")
    reactions = _listed(given["reactions"], "reactions")
    environments, names = _environments(given.get("environments"))
    parameters = _named(given, "parameters")
    definitions = _named(given, "definitions")
    declared = parameters | definitions

    values = {name: _number(name, entry.value, declared) for name, entry in parameters.items()}
    omega: float = 1
    if "omega" in sections:
        omega = _number("omega", sections["omega"].value, declared)
    advice = f"give definitions {_EXAMPLES['definitions']}."
    formulas = {name: _text(entry.value, advice) for name, entry in definitions.items()}
    lines = [node.value for node in reactions]
    try:
        return Model(lines, names, values, omega, formulas)
    except ModelError as error:
        # Of equal lines the first is to blame, and of equal names the last.
        nodes = {node.value: node for node in [*reversed(reactions), *environments]}
        nodes |= {name: entry.key for name, entry in declared.items()}
        raise _Fault(nodes.get(error.part, place), error) from None
    except ValueError as error:
        raise _Fault(place, error) from None


def _sections(root: yaml.Node) -> _Entries:
    sections = _entries(root, "A model file holds keys such as 'reactions:', each on a new line.")
    for name, entry in sections.items():
        if name in _ARGUMENTS:
            problem = f"{name} is no part of a model. Give it to the solver or the notebook."
            raise _Fault(entry.key, problem)
        if name not in _EXAMPLES:
            raise _Fault(entry.key, f"unknown key {name!r:.60}. {suggest(name, _EXAMPLES)}")
    return sections


def _listed(node: yaml.Node, section: str) -> list[yaml.Node]:
    """The items of a list under ``reactions`` or ``environments``."""
    advice = f"give {section} as {_EXAMPLES[section]}."
    items = _expect(node, yaml.SequenceNode, advice).value
    return [_expect(item, yaml.ScalarNode, advice) for item in items]


def _environments(node: yaml.Node | None) -> tuple[list[yaml.Node], list[Any]]:
    """The node of each name, and the argument for `Model`: those names, or groups of them."""
    if node is None:
        return [], []
    if not all(isinstance(item, yaml.SequenceNode) for item in node.value):
        names = _listed(node, "environments")
        return names, [name.value for name in names]
    groups = [_listed(item, "environments") for item in node.value]
    return list(chain.from_iterable(groups)), [[name.value for name in group] for group in groups]


def _named(given: dict[str, yaml.Node], section: str) -> _Entries:
    """The entries under ``parameters`` or ``definitions``."""
    if section not in given:
        return {}
    entries = _entries(given[section], f"give {section} {_EXAMPLES[section]}.")
    for name, entry in entries.items():
        if name == "omega":
            problem = f"omega is a key of its own; move it out of {section}, unindented."
            raise _Fault(entry.key, problem)
        if not re.fullmatch(NAME, name):
            kind = section.removesuffix("s")
            hint = "Write 'k: 0.5', with the space."
            if _follows_decimal_comma(name):
                hint = _DECIMAL_COMMA
            raise _Fault(entry.key, f"{name!r:.60} is not a {kind}'s name. {hint}")
    return entries


def _line_of(node: yaml.Node) -> int:
    return node.start_mark.line + 1  # PyYAML counts from 0


def _is_empty(node: yaml.Node) -> bool:
    return node.value in ("", "~", "null", [])


def _expect(node: yaml.Node, kind: type[yaml.Node], advice: str) -> yaml.Node:
    if node.tag not in _PLAIN_TAGS:
        raise _Fault(node, f"remove the tag {node.tag!r:.60}; a model file holds plain text.")
    if not isinstance(node, kind):
        raise _Fault(node, advice)
    return node


def _text(node: yaml.Node, advice: str) -> str:
    return _expect(node, yaml.ScalarNode, advice).value


def _entries(node: yaml.Node, advice: str) -> _Entries:
    entries: _Entries = {}
    for key, value in _expect(node, yaml.MappingNode, advice).value:
        name = _text(key, advice)
        if name in entries and not _follows_decimal_comma(name):
            first = _line_of(entries[name].key)
            raise _Fault(key, f"{name!r:.60} is already given on line {first}; keep one of them.")
        entries[name] = _Entry(key, value)
    return entries


def _follows_decimal_comma(key: str) -> bool:
    """YAML reads ``{k: 0,5}`` as the two keys ``k`` and ``5``."""
    return key[:1].isdigit()


def _number(name: str, node: yaml.Node, declared: Container[str]) -> float:
    advice = f"{name} must be a number, such as 0.5, 1/3, 1e3 or 2*pi"
    text = _text(node, f"{advice}.")
    if "pi" in declared and "pi" in names_in(text):
        raise _Fault(node, f"{name} must be a number in digits, since this file has its own pi.")
    try:
        value = parse_number(text)
    except ValueError:
        raise _Fault(node, f"{advice}, not {text!r:.60}.{_hint(text, declared)}") from None
    try:
        return number(name, value, positive=name == "omega", signed=name != "omega")
    except ValueError as error:
        raise _Fault(node, error) from None


def _hint(text: str, declared: Container[str]) -> str:
    """Why a value is not a number, where that can be guessed."""
    names = names_in(text)
    if any(name in declared for name in names):
        return " A value cannot use another parameter; move that formula under definitions."
    if TIME in names:
        return " A parameter is constant; move what depends on the time t under definitions."
    if "," in text:
        return f" {_DECIMAL_COMMA}"
    return ""
