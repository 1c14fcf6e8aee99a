"""Verdicts on the paper's claims, worked out from the numbers that the notebooks recorded.

A check is an expression in a record's results and parameters, with a threshold. Jinja evaluates
it, since Sphinx already brings Jinja and its expressions read like Python's. A check may name a
control, such as a simpler or a wrong theory: a test that the control passes too shows nothing.
"""

import json
import operator
import re
from collections.abc import Mapping
from fnmatch import filter as matching
from pathlib import Path
from typing import Any, Literal, NamedTuple

from docutils import nodes  # type: ignore[import-untyped, unused-ignore]
from jinja2 import StrictUndefined, TemplateSyntaxError, UndefinedError
from jinja2.sandbox import SandboxedEnvironment
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

_RELATIONS = {"under": operator.lt, "over": operator.gt, "exactly": operator.eq}
_FAILURES = {"under": "{} or more", "over": "{} or less", "exactly": "anything but {}"}
_LINE = re.compile(
    rf"""(?P<label>[^;]+) ; (?P<expression>[^;]+) ; [ ]*
    (?P<relation>{"|".join(_RELATIONS)}) [ ]
    (?P<limit>-?[\d.]+(?:e-?\d+)?) (?P<percent>%?) [ ]*
    (?: ; [ ]* (?P<control>[^;]+) ; (?P<control_expression>[^;]+) )?""",
    re.VERBOSE,
)
_DIGITS = 3  # significant digits shown: more would be sampling noise in the simulated results
_TIMES_TEN = "\N{NO-BREAK SPACE}×\N{NO-BREAK SPACE}10"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_HEADINGS = ("The claim", "What we measured", "What counts as failure", "Verdict")

#: A check is "skipped" if its number is lacking, and "inconclusive" if its control did not fail.
_Status = Literal["passed", "failed", "skipped", "inconclusive"]


class _Check(NamedTuple):
    """One line of a verdict, as it is shown."""

    label: str
    value: str
    outcome: _Status
    failure: str  # the values that count as one
    control: str  # a sentence on how it fared


class Verdict(SphinxDirective):
    """List checks on the record named by the argument, under a verdict that follows from them.

    A line reads ``what is measured; expression; under 5%``, or ``over``, or ``exactly``. The
    expression sees the record's results and parameters, ``abs``, ``max``, ``min``, and
    ``each("name_*")``, which lists the results that match. The line may go on with
    ``; a control; its expression``, and the test is then passed only if the control fails it.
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
        heading = nodes.paragraph("", "", nodes.strong(text="Our verdict: "), _badge(checks))
        items = nodes.bullet_list("", *map(_item, checks))
        return [nodes.container("", heading, items, classes=["verdict"], checks=checks)]


class VerdictTable(SphinxDirective):
    """Tabulate the verdicts of this page, each with the title and the claim of its section.

    The claim is the section's first paragraph, without its words in bold.
    """

    def run(self) -> list[nodes.Node]:
        # The verdicts further down have not been read yet, so `fill_tables` does the work.
        return [nodes.container(classes=["verdict-table"])]


def fill_tables(app: Sphinx, page: nodes.document) -> None:
    """Give each verdict a row, which shows its first failed check, or else its first."""
    boxes = list(page.findall(nodes.container))
    verdicts = [box for box in boxes if box.get("checks")]
    for place in (box for box in boxes if "verdict-table" in box["classes"]):
        headings = _row(*([nodes.Text(heading)] for heading in _HEADINGS))
        group = nodes.tgroup("", *(nodes.colspec(colwidth=1) for _ in headings), cols=len(headings))
        group += [nodes.thead("", headings), nodes.tbody("", *map(_summary, verdicts))]
        place += nodes.table("", group, classes=["colwidths-auto"])


def _summary(verdict: nodes.container) -> nodes.row:
    section = verdict.parent
    title = section[0]
    link = nodes.reference("", title.astext(), refid=section["ids"][0])
    opening = section.next_node(nodes.paragraph)
    claim = [part.deepcopy() for part in opening if not isinstance(part, nodes.strong)]
    checks = verdict["checks"]
    shown = next((check for check in checks if check.outcome != "passed"), checks[0])
    outcome = [_badge(checks)]
    if len(checks) > 1:
        passed = sum(check.outcome == "passed" for check in checks)
        outcome.append(nodes.inline(text=f" {passed} of {len(checks)} tests passed"))
    return _row([link, *claim], _measured(shown), [nodes.Text(shown.failure)], outcome)


def _row(*cells: list[nodes.Node]) -> nodes.row:
    return nodes.row("", *(nodes.entry("", nodes.paragraph("", "", *cell)) for cell in cells))


def _measured(check: _Check) -> list[nodes.Node]:
    return [nodes.Text(f"{check.label}: "), nodes.strong(text=check.value)]


def _check(line: str, record: Mapping[str, Any]) -> _Check:
    """Read one line of a verdict, and put the record's numbers to its test."""
    parts = _LINE.fullmatch(line)
    if not parts:
        raise ValueError(f"write {line!r} as 'what is measured; expression; under 5%'.")
    value, outcome = _score(parts["expression"], parts, record)
    control = ""
    if parts["control"]:
        score, its_outcome = _score(parts["control_expression"], parts, record)
        if outcome == "passed" and its_outcome != "failed":
            outcome = "inconclusive"
        lead = "This test can fail:" if outcome == "passed" else "For comparison,"
        control = f"{lead} it gives {score} for {parts['control']}."
    threshold = _typeset(parts["limit"]) + parts["percent"]
    failure = _FAILURES[parts["relation"]].format(threshold)
    return _Check(parts["label"], value, outcome, failure, control)


def _score(expression: str, test: re.Match[str], record: Mapping[str, Any]) -> tuple[str, _Status]:
    """The value of `expression` as it is shown, and how it fares in the `test`."""
    try:
        value = _evaluate(expression, record)
    except (UndefinedError, ZeroDivisionError, TypeError):
        # A reader who changes a notebook's defaults can still build the book.
        return "not measured in this build", "skipped"
    if test["percent"]:
        value *= 100
    # The test is made on the number as it is shown, so the two cannot disagree.
    shown = float(f"{value:.{_DIGITS}g}")
    text = _typeset(f"{shown:,g}") + test["percent"]
    holds = _RELATIONS[test["relation"]]
    if holds(shown, float(test["limit"])):
        return text, "passed"
    return text, "failed"


def _evaluate(expression: str, record: Mapping[str, Any]) -> float:
    """The value of `expression`, in which a result that is no finite number is undefined."""
    results = record["results"]
    numbers = {name: value for name, value in results.items() if isinstance(value, int | float)}

    def each(pattern: str) -> list[float]:
        names = matching(results, pattern)
        if not names or not all(name in numbers for name in names):
            raise UndefinedError(pattern)
        return [numbers[name] for name in names]

    jinja = SandboxedEnvironment(undefined=StrictUndefined)
    evaluate: Any = jinja.compile_expression(expression, undefined_to_none=False)
    functions = {"abs": abs, "max": max, "min": min, "each": each}
    return float(evaluate(record["parameters"] | numbers | functions))


def _typeset(text: str) -> str:
    """Write the numbers in `text` as print does: -2e-06 becomes −2 × 10⁻⁶."""

    def power(exponent: re.Match[str]) -> str:
        return _TIMES_TEN + str(int(exponent[1])).translate(_SUPERSCRIPTS)

    return re.sub(r"(?<=\d)e([-+]?\d+)", power, text).replace("-", "−")


def _item(check: _Check) -> nodes.list_item:
    remark = f" {check.outcome.capitalize()}, where {check.failure} counts as failure."
    small_print = nodes.inline(text=f"{remark} {check.control}")
    line = nodes.paragraph("", "", *_measured(check), small_print)
    return nodes.list_item("", line, classes=[check.outcome])


def _badge(checks: list[_Check]) -> nodes.strong:
    verdict = _verdict([check.outcome for check in checks])
    return nodes.strong(text=verdict, classes=[nodes.make_id(verdict)])


def _verdict(outcomes: list[_Status]) -> str:
    if not outcomes or "skipped" in outcomes or "inconclusive" in outcomes:
        return "Undecided"
    if "failed" not in outcomes:
        return "Confirmed"
    if "passed" in outcomes:
        return "Partly confirmed"
    return "Not confirmed"
