"""The book's directives. The sliders' drawing is tested in tests/browser."""

import io
import json
import unicodedata

import numpy as np
import pytest
from bs4 import BeautifulSoup
from docutils import nodes
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

import switchlib as sw
from switchlib._sphinx.sliders import _curves
from switchlib._sphinx.verdict import _check, _verdict

RECORD = {"parameters": {"d": 2}, "results": {"tv_1": 0.01, "tv_2": 0.08, "kl_1": "inf", "kl_2": 0}}


@pytest.mark.parametrize(
    ("lines", "verdict"),
    [
        (["a; tv_1; under 5%", "b; d; exactly 2"], "Confirmed"),
        (["a; tv_1; under 5%", "b; tv_2; under 5%"], "Partly confirmed"),
        (['a; max(each("tv_*")); under 0.05', "b; tv_1 * d; over 2%"], "Not confirmed"),
        (["a; tv_1; under 5%", "b; tv_3; under 5%"], "Undecided"),
        (['a; max(each("kl_*")); under 1'], "Undecided"),
        ([], "Undecided"),
        (["a; tv_1; under 5%; a control; tv_2"], "Confirmed"),
        (["a; tv_1; under 10%; a control that passes too; tv_2"], "Undecided"),
        (["a; tv_1; under 5%; a control that was not measured; tv_3"], "Undecided"),
        (["a; tv_2; under 5%; a control that does better; tv_1"], "Not confirmed"),
    ],
)
def test_the_verdict_follows_from_the_numbers(lines, verdict):
    assert _verdict([_check(line, RECORD).outcome for line in lines]) == verdict


@given(st.floats(0.0499, 0.0501) | st.floats(0, 1))
def test_the_number_shown_never_contradicts_its_test(value):
    check = _check("a; x; under 5%", {"parameters": {}, "results": {"x": value}})
    shown = unicodedata.normalize("NFKC", check.value)  # superscripts become digits
    shown = shown.rstrip("%").replace(" × 10", "e").replace("−", "-")
    assert (float(shown) < 5) == (check.outcome == "passed")


def test_slider_curves_are_the_closed_forms():
    curves = _curves(sw.paper.linear(lambda_plus=3, lambda_minus=2, omega=30), None, axis=3)
    beta = stats.beta(3, 2, loc=1 / 3, scale=4 / 3)
    x, density = np.array(curves["pdmp"])
    assert density == pytest.approx(beta.pdf(x), abs=0.005)

    phi = beta.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    x, density = np.array(curves["exact"])
    poisson = 30 * stats.poisson.pmf(np.round(30 * x), 30 * phi)
    assert density == pytest.approx(poisson.mean(axis=0), abs=0.002)
    x, density = np.array(curves["theory"])
    assert density == pytest.approx(
        stats.norm.pdf(x, phi, (phi / 30) ** 0.5).mean(axis=0), abs=0.005
    )


def built(folder, page):
    """Build a one-page book, and return the page as Sphinx read it, and the warnings."""
    (folder / "run.json").write_text(json.dumps(RECORD))
    (folder / "index.md").write_text(page, encoding="utf-8")
    settings, log = {"extensions": ["myst_parser", "switchlib._sphinx"]}, io.StringIO()
    with docutils_namespace():
        out = folder / "out"
        app = Sphinx(folder, None, out, out, "dummy", settings, status=None, warning=log)
        app.build()
    return app.env.get_doctree("index"), log.getvalue()


def solution(*blocks):
    code = "".join(f"```python\n{block}\n```\n\n" for block in blocks)
    return f"<details><summary>Solution</summary>\n\n{code}</details>\n\n"


def test_a_solution_shows_what_it_prints_and_other_code_is_not_run(tmp_path):
    text = solution("x = 6", "print(7 * x)") + "```python\nprint('outside')\n```\n"
    page, log = built(tmp_path, text)
    blocks = [block.astext().strip() for block in page.findall(nodes.literal_block)]
    assert blocks == ["x = 6", "print(7 * x)", "42", "print('outside')"]
    assert "solution" not in log


def test_a_solution_that_fails_or_warns_is_reported(tmp_path):
    text = solution("x = 1") + solution("print(x)") + solution("import numpy; numpy.log(0)")
    _, log = built(tmp_path, text)
    assert "NameError" in log
    assert "divide by zero" in log


def summary(folder, checks):
    """A page with a table of verdicts, and the words in the table's one row."""
    section = f"## Title\n\n**The claim.** It is near.\n\n```{{verdict}} run.json\n{checks}\n```\n"
    page, _ = built(folder, "# All\n```{verdict-table}\n```\n" + section)
    _, row = page.findall(nodes.row)
    return page, [cell.astext() for cell in row]


def test_a_row_has_the_claim_the_test_that_failed_and_its_threshold(tmp_path):
    _, row = summary(tmp_path, "Near; tv_1; under 5%\nFar; tv_2; over 10%")
    verdict = "Partly confirmed 1 of 2 tests passed"
    assert row == ["Title It is near.", "Far: 8%", "10% or less", verdict]


def test_a_control_is_shown_beside_its_check_and_not_in_the_table(tmp_path):
    page, row = summary(tmp_path, "Near; tv_1; under 5%; the old way; tv_2")
    assert row[1:] == ["Near: 1%", "5% or more", "Confirmed"]
    assert page.astext().count("This test can fail: it gives 8% for the old way.") == 1


@pytest.mark.parametrize(
    ("rates", "diverges"),
    [((0.9, 3), [True, False]), ((1, 1), [False, False]), ((1.1, 0.03), [False, True])],
)
def test_sliders_mark_an_end_as_divergent_only_if_its_exponent_is_below_one(rates, diverges):
    model = sw.paper.linear(lambda_plus=rates[0], lambda_minus=rates[1], omega=10)
    _, density = _curves(model, None, axis=4)["pdmp"]
    assert [density[1] == 1e9, density[-2] == 1e9] == diverges


def test_sliders_take_their_curves_from_a_table(tmp_path):
    rows = [f"{k},{x},{k * x},{k + x},{k / 100}\n" for k in (10, 1) for x in (0, 2)]
    (tmp_path / "curves.csv").write_text("".join(["k,x,exact,theory,tv_theory\n", *rows]))
    body = "axis: 2\nsliders: {Rate: {column: k, start: 8}}"
    page, _ = built(tmp_path, f"```{{sliders}} curves.csv\n{body}\n```\n")

    html = BeautifulSoup(page.next_node(nodes.raw).astext(), "html.parser")
    data = json.loads(html.script.string)
    assert (data["values"], html.input["value"]) == ([[1, 10]], "1")
    expected = {"exact": [[0, 2], [0, 20]], "theory": [[0, 2], [10, 12]], "distances": [0.1]}
    assert data["frames"][1] == [expected]


def test_mistakes_in_a_page_are_named(tmp_path):
    slider = "axis: 3\nsliders: {Size: {sets: [omega], values: [10, 20]}}"
    mistakes = {
        f"{{sliders}} linear\n{slider}": "add the paper's omega, 150",
        f"{{sliders}} cubic\n{slider}": "cubic",
        f"{{sliders}} absent.csv\n{slider}": "No notebook saved absent.csv",
        "{verdict} absent.json\na; tv_1; under 5%": "No notebook recorded absent.json",
        "{verdict} run.json\ntv_1 < 0.05": "what is measured; expression; under 5%",
        "{figure-from} absent.ipynb": "There is no notebook absent.ipynb",
        "{figure-from} empty.ipynb": "needs one cell tagged 'figure'",
        "{figure-from} empty.ipynb other": "needs one cell that saves 'other'",
    }
    (tmp_path / "empty.ipynb").write_text('{"cells": []}')
    _, log = built(tmp_path, "".join(f"```{block}\n```\n" for block in mistakes))
    assert [message for message in mistakes.values() if message not in log] == []
