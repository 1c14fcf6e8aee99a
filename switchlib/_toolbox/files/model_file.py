"""Model files.

The YAML is read only as far as its tree of text. So `on` stays a name, nothing in the file runs,
and every piece still knows its line when a fault is found in it.
"""

import os
import re
from collections.abc import Container

import yaml

from switchlib._checks import number, suggest
from switchlib._toolbox.files.sbml.verbs import is_sbml, read_sbml
from switchlib._toolbox.files.text import checked_file, lines_in, naming, text_blocks
from switchlib.model import Model
from switchlib.model._network import TIME, ReactionError
from switchlib.model._parsing import NAME, names_in, parse_number

_EXAMPLES = {
    "reactions": "one on each line, as in '- A -> B; k'",
    "environments": "a list of names, as in [off, on]",
    "parameters": "one on each line, indented, as in 'k: 0.5'",
    "definitions": "one on each line, indented, as in 'free: 1/(1 + A/K)'",
    "omega": "a number",
}
#: Keys that people add to a file, though they belong to the question and not to the model.
_ARGUMENTS = ("period", "x0", "environment0", "within", "times")
_PLAIN_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "seq", "map")}
_DECIMAL_COMMA = "Write numbers with a decimal point and no comma, as in 0.5 or 1000."
_Entries = dict[str, tuple[yaml.Node, yaml.Node]]


class _Fault(ValueError):
    """A problem, and the line of the node that has it."""

    def __init__(self, node: yaml.Node, problem: object) -> None:
        super().__init__(str(problem))
        self.line = node.start_mark.line + 1


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model from a YAML file whose keys are the arguments of `Model`.

    Only ``reactions`` is required. Names are kept as typed, so ``on`` and ``off`` can be
    environments, and numbers may be arithmetic, such as ``1/3``, ``1e3`` or ``2*pi``. Nothing in
    the file is executed. "Writing a model" describes the format. A name that ends in ``.xml`` or
    ``.sbml`` is SBML, and gives the model of `read_sbml`.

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
        line, problem = fault.line, str(fault)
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
    unclosed = re.search("flow|quoted|simple key", error.context or "")
    mark = error.context_mark if unclosed else error.problem_mark
    line = mark.line if mark else 0
    content = text.split("\n")[: line + 1][-1]
    if "\t" in content:
        return line + 1, "indent with spaces, not tabs."
    if content.startswith("```"):
        return line + 1, "delete the lines of backticks, which came with the pasted text."
    found = ", ".join(filter(None, [error.context, error.problem]))
    return line + 1, (
        f"this is not valid YAML ({found}). Check here and just above for uneven indentation, "
        "an unclosed bracket or quote, or a missing space after ':' or '-'."
    )


def _model(root: yaml.Node) -> Model:
    sections = _sections(root)
    given = {name: node for name, (_, node) in sections.items() if not _is_empty(node)}
    if "reactions" not in given:
        place = sections.get("reactions", [root])[0]
        raise _Fault(place, f"the file needs 'reactions:', with {_EXAMPLES['reactions']}.")
    reactions, environments = (_items(given.get(key), key) for key in ("reactions", "environments"))
    parameters, definitions = (_named(given.get(key), key) for key in ("parameters", "definitions"))
    declared = parameters | definitions
    values = {name: _number(name, node, declared) for name, (_, node) in parameters.items()}
    omega = _number("omega", sections["omega"][1], declared) if "omega" in sections else 1
    advice = f"give definitions {_EXAMPLES['definitions']}."
    texts = {
        n: _expect(node, yaml.ScalarNode, advice).value for n, (_, node) in definitions.items()
    }
    lines, names = ([node.value for node in nodes] for nodes in (reactions, environments))
    try:
        return Model(lines, names, values, omega, texts)
    except ValueError as error:
        blamed = _blamed(error, reactions, environments, declared)
        raise _Fault(blamed or sections["reactions"][0], error) from None


def _sections(root: yaml.Node) -> _Entries:
    sections = _entries(root, "A model file holds keys such as 'reactions:', each on a new line.")
    for name, (key, _) in sections.items():
        if name in _ARGUMENTS:
            problem = f"{name} is no part of a model. Give it to the solver or the notebook."
            raise _Fault(key, problem)
        if name not in _EXAMPLES:
            raise _Fault(key, f"unknown key {name!r:.60}. {suggest(name, _EXAMPLES)}")
    return sections


def _named(node: yaml.Node | None, section: str) -> _Entries:
    """The entries under ``parameters`` or ``definitions``."""
    if node is None:
        return {}
    entries = _entries(node, f"give {section} {_EXAMPLES[section]}.")
    for name, (key, _) in entries.items():
        if name == "omega":
            raise _Fault(key, f"omega is a key of its own; move it out of {section}, unindented.")
        if not re.fullmatch(NAME, name):
            hint = _DECIMAL_COMMA if name[:1].isdigit() else "Write 'k: 0.5', with the space."
            raise _Fault(key, f"{name!r:.60} is not a {section[:-1]}'s name. {hint}")
    return entries


def _blamed(
    error: ValueError,
    reactions: list[yaml.Node],
    environments: list[yaml.Node],
    declared: _Entries,
) -> yaml.Node | None:
    """The node that `Model` objects to. Its message opens with what it blames."""
    if isinstance(error, ReactionError):
        return next((node for node in reactions if node.value == error.line), None)
    suspects = {f"Environment {node.value!r}": node for node in environments}
    for kind in ("Parameter", "Definition"):
        suspects |= {f"{kind} {name!r}": key for name, (key, _) in declared.items()}
    return next((node for start, node in suspects.items() if str(error).startswith(start)), None)


def _is_empty(node: yaml.Node) -> bool:
    return node.value in ("", "~", "null", [])


def _expect(node: yaml.Node, kind: type[yaml.Node], advice: str) -> yaml.Node:
    if node.tag not in _PLAIN_TAGS:
        raise _Fault(node, f"remove the tag {node.tag!r:.60}; a model file holds plain text.")
    if not isinstance(node, kind):
        raise _Fault(node, advice)
    return node


def _entries(node: yaml.Node, advice: str) -> _Entries:
    entries: _Entries = {}
    for key, value in _expect(node, yaml.MappingNode, advice).value:
        name = _expect(key, yaml.ScalarNode, advice).value
        if name in entries and not name[:1].isdigit():  # digits come from decimal commas
            first = entries[name][0].start_mark.line + 1
            raise _Fault(key, f"{name!r:.60} is already given on line {first}; keep one of them.")
        entries[name] = key, value
    return entries


def _items(node: yaml.Node | None, key: str) -> list[yaml.Node]:
    advice = f"give {key} as {_EXAMPLES[key]}."
    items = [] if node is None else _expect(node, yaml.SequenceNode, advice).value
    return [_expect(item, yaml.ScalarNode, advice) for item in items]


def _number(name: str, node: yaml.Node, declared: Container[str]) -> float:
    advice = f"{name} must be a number, such as 0.5, 1/3, 1e3 or 2*pi"
    text = _expect(node, yaml.ScalarNode, f"{advice}.").value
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
    return f" {_DECIMAL_COMMA}" if "," in text else ""
