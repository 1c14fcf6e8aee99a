"""Reading a value however it arrives: from papermill, from a command line, or from a table."""

import ast
import json
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from switchlib.model._parsing import parse_number

#: Round brackets make a list only with a comma in them, since (1/3) is a number.
_IN_BRACKETS = re.compile(
    r"\s*(?:\[(?P<square>.*?),?\s*\]|\((?P<round>[^()]*,[^()]*)\))\s*", re.DOTALL
)
_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")


def split_assignment(option: str, text: str) -> tuple[str, str]:
    """The two sides of a NAME=VALUE that was given to a command's `option`."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise ValueError(f"Write {option} NAME=VALUE, with no spaces, not {option} {text}.")
    return name, value


def split_list(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items = [""]
    depth = 0
    for token in re.findall(r"""\B"[^"]*"|\B'[^']*'|.""", text, re.DOTALL):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [re.sub(r"""^(["'])(.*)\1$""", r"\2", item.strip()) for item in items]


def convert(value: Any, kind: str) -> Any:
    """A value, or text that spells it, as the type named `kind`. With none, text is guessed at."""
    if kind == "str":
        if value is None or isinstance(value, list | dict):
            raise ValueError("give text.")
        return str(value)  # papermill passes a folder called 2024 as a number
    if kind == "bool":
        word = str(value).strip().lower()
        if word not in _TRUE + _FALSE:
            raise ValueError("give true or false.")
        return word in _TRUE
    if kind.startswith("list"):
        item_kind = kind.removeprefix("list").strip("[]")
        return [convert(item, item_kind) for item in _items(value, words=item_kind == "str")]
    if kind == "float":
        return float(_number(value))
    if kind in ("int", "number"):
        number = _number(value)
        if number % 1 == 0:
            return int(number)
        if kind == "int":
            raise ValueError("give a whole number.")
        return number
    if isinstance(value, str):
        return _guess(value)
    return value


def _guess(text: str) -> Any:
    """The number, list or other literal that `text` spells, or else the text itself."""
    if re.fullmatch(r"\s*[-+]?\d+,\d+\s*", text):
        return _number(text)  # which refuses 0,5, where Python would see a pair
    for read in (ast.literal_eval, _number):
        with suppress(ValueError, SyntaxError, TypeError):
            return json.loads(json.dumps(read(text.strip())))  # as papermill can pass it
    if text.strip().startswith("["):
        return convert(text, "list")
    return text


def _items(value: Any, words: bool) -> list[Any]:
    """The items of a list. Unless they are `words`, a comma that may be decimal is refused."""
    if not isinstance(value, Iterable):
        return [value]
    if not isinstance(value, str):
        return list(value)
    if bracketed := _IN_BRACKETS.fullmatch(value):
        value = bracketed["square"] or bracketed["round"] or ""
        has_decimal_comma = re.search(r"(?<![.\d])\d+,\d", value)
        has_another_separator = re.search(r"\d(;|, )", value)
        if has_decimal_comma and has_another_separator and not words:
            raise ValueError("write decimal points, and commas between items, as in [0.5, 1].")
    elif "," in value and not words:
        raise ValueError("write a list in brackets, with decimal points, as in [0.5, 1].")
    if not value.strip():
        return []
    return split_list(value)


def _number(value: Any) -> int | float:
    if isinstance(value, str):
        for read in (int, float, parse_number):
            with suppress(ValueError):
                value = read(value)
                break
    if isinstance(value, Real) and not isinstance(value, bool):
        if isinstance(value, Integral) and abs(int(value)) < sys.float_info.max:
            return int(value)
        return float(str(value))  # by way of text, so that a float32 of 0.1 stays 0.1
    if isinstance(value, str) and re.search(r"\d,\d", value):
        raise ValueError("give one number, with a decimal point and no comma, as in 0.5.")
    raise ValueError("give a number, such as 0.5, 1/3 or 1e3.")
