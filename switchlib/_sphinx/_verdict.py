"""A verdict on a figure, worked out from the numbers that its notebook recorded."""

import json
import operator
import re
from collections.abc import Mapping
from fnmatch import filter as matching
from pathlib import Path
from typing import Any, NamedTuple

from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from jinja2 import StrictUndefined, TemplateSyntaxError, UndefinedError
from jinja2.sandbox import SandboxedEnvironment
from sphinx.util.docutils import SphinxDirective

_RELATIONS = {"under": operator.lt, "over": operator.gt, "exactly": operator.eq}
_CHECK = re.compile(rf"([^;]+);([^;]+); *(({'|'.join(_RELATIONS)}) (-?[\d.]+(?:e-?\d+)?)(%?)) *")


class _Check(NamedTuple):
    label: str
    value: str
    outcome: str  # "met", "missed" or "skipped"
    test: str


class Verdict(SphinxDirective):
    """List checks on the record named by the argument, under a verdict that follows from them.

    A line reads ``what is measured; expression; under 5%``, or ``over``, or ``exactly``. The
    expression sees the record's results and parameters, ``abs``, ``max``, ``min``, and
    ``each("name_*")``, which lists the results that match.
    """

    required_arguments = 1
    has_content = True

    def run(self) -> list[nodes.Node]:
        name, path = self.env.relfn2path(self.arguments[0])
        self.env.note_dependency(name)
        try:
            record = json.loads(Path(path).read_text(encoding="utf-8"))
            checks = [_check(line, record) for line in self.content if line.strip()]
        except FileNotFoundError:
            raise self.error(f"No notebook recorded {name}. Use 'switchlib build'.") from None
        except (ValueError, TemplateSyntaxError) as error:
            raise self.error(f"The verdict could not be reached: {error}") from error
        verdict = _verdict([check.outcome for check in checks])
        items = [_item(check) for check in checks]
        badge = nodes.strong(text=verdict, classes=[nodes.make_id(verdict)])
        heading = nodes.paragraph("", "", nodes.strong(text="Our verdict: "), badge)
        return [nodes.container("", heading, nodes.bullet_list("", *items), classes=["verdict"])]


def _check(line: str, record: Mapping[str, Any]) -> _Check:
    if not (parts := _CHECK.fullmatch(line)):
        raise ValueError(f"write {line!r} as 'what is measured; expression; under 5%'.")
    label, expression, test, relation, limit, percent = parts.groups()
    results = {name: x for name, x in record["results"].items() if isinstance(x, int | float)}

    def each(pattern: str) -> list[float]:
        names = matching(record["results"], pattern)
        if not names or set(names) - set(results):
            raise UndefinedError(pattern)
        return [results[name] for name in names]

    jinja = SandboxedEnvironment(undefined=StrictUndefined)
    evaluate: Any = jinja.compile_expression(expression, undefined_to_none=False)
    functions = {"abs": abs, "max": max, "min": min, "each": each}
    try:
        value = float(evaluate(record["parameters"] | results | functions))
    except (UndefinedError, ZeroDivisionError, TypeError):
        # A reader who changes a notebook's defaults can still build the book.
        return _Check(label, "not measured in this build", "skipped", test)
    # The test is made on the number as it is shown, so the two cannot disagree.
    shown = float(f"{value * (100 if percent else 1):.3g}")
    outcome = "met" if _RELATIONS[relation](shown, float(limit)) else "missed"
    return _Check(label, f"{shown:,g}{percent}".replace("-", "−"), outcome, test.replace("-", "−"))


def _item(check: _Check) -> nodes.list_item:
    line = nodes.paragraph(text=f"{check.label}: ")
    line += nodes.strong(text=check.value)
    line += nodes.inline(text=f" (test {check.outcome}: {check.test})")
    return nodes.list_item("", line, classes=[check.outcome])


def _verdict(outcomes: list[str]) -> str:
    if not outcomes or "skipped" in outcomes:
        return "Undecided"
    if "missed" not in outcomes:
        return "Confirmed"
    return "Partly confirmed" if "met" in outcomes else "Not confirmed"
